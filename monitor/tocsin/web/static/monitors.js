// A monitor's state, and its card on the overview.

const STATES = {
  failing: ["alarm", "Failing", "It tries again by itself."],
  starting: ["busy", "Starting", "The first run ever compiles for up to a minute."],
  empty: [
    "warn",
    "No event yet",
    "It has read nothing that it could use. “tocsin check” shows how events are read.",
  ],
  warming_up: [
    "busy",
    "Warming up",
    "It is learning what is usual, and raises no incident until it has.",
  ],
  backlog: [
    "warn",
    "Old events",
    "All events so far are old: incidents are recorded, but not delivered.",
  ],
  watching: ["good", "Watching", null],
};

/** The tone, name and explanation of a monitor's state. */
function stateOf({ state, warmed, bins_closed: closed, bin_seconds: width }) {
  const [tone, name, explanation] = STATES[state];
  if (state !== "warming_up" || !warmed) return [tone, name, explanation];
  const left = span(Math.max(Math.round(closed / warmed) - closed, 1) * width);
  const progress = `${name}, ${Math.floor(100 * warmed)}%`;
  return [tone, progress, `${explanation} That takes about ${left} more of events.`];
}

function monitorCard(monitor, status) {
  const [tone, state, explanation] = stateOf(monitor);
  const setting = liveSetting(status);
  const rejected = Object.values(monitor.rejected).reduce((sum, each) => sum + each, 0);
  const setAside = { href: url("api/rejected", { monitor: monitor.name }) };
  const watermark = seconds(monitor.watermark);
  const age = seconds(status.now) - watermark;
  const byEvents = monitor.clock === "event" || age < 0;
  const { lag, lag_unit: unit } = monitor;
  const name = el("a", { href: setting.keyUrl(monitor.name, {}) }, monitor.name);
  return el(
    ".card",
    el("header", el("h3", monitor.bins_closed ? name : monitor.name), pill(tone, state)),
    explanation && el("p.caption", explanation),
    monitor.state === "warming_up" && meter(monitor.warmed, tone),
    facts([
      [
        "Events",
        number(monitor.events),
        rejected ? el("a", setAside, `${number(rejected)} set aside`) : "none set aside",
      ],
      monitor.key.length
        ? ["Keys", number(monitor.keys), `judged every ${period(monitor.bin_seconds)}`]
        : ["Judged every", span(monitor.bin_seconds), "all events as one"],
      [
        "Judged up to",
        setting.clock(monitor.name).show(watermark),
        watermark != null && `${monitor.timezone}, ${byEvents ? "event time" : `${span(age)} ago`}`,
      ],
      [
        "Lag",
        lag == null ? "–" : lag ? counted(lag, unit.slice(0, -1)) : "Caught up",
        lag > 0 && "yet to be read",
      ],
      budgetFact(monitor.budget),
      verdictFact(monitor.budget),
    ]),
  );
}

function budgetFact(budget) {
  if (!budget) return ["Budget", "None", "the papers' thresholds"];
  const { incidents: fired, window_seconds: window } = budget;
  const allowed = `1 false alarm in ${span(budget.span_seconds)}`;
  if (!window) return ["Incidents", "None", `budget: ${allowed}`];
  return ["Incidents", `${number(fired)} in ${span(window)}`, `budget: ${allowed}`];
}

/** Only verdicts tell which incidents were false. */
function verdictFact(budget) {
  const { real = 0, expected = 0, allowed } = budget?.verdicts ?? {};
  const remark = `by verdict, where the budget allows ${number(allowed, 2)}; ${real} real`;
  return real + expected > 0 && ["False alarms", number(expected), remark];
}
