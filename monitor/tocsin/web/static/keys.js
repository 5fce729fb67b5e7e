// Finding a key, and one key's page.

const RANGES = [
  MINUTE,
  5 * MINUTE,
  HOUR,
  6 * HOUR,
  DAY,
  7 * DAY,
  30 * DAY,
  180 * DAY,
  2 * YEAR,
  10 * YEAR,
  100 * YEAR,
];
const [FEWEST_BINS, USUAL_BINS, MOST_BINS] = [24, 100, 4096];

async function keySearch(status) {
  const setting = liveSetting(status);
  const query = { q: parameter("q"), monitor: parameter("monitor") };
  // A search takes the monitor's own time, so it is repeated only now and then.
  const version = `${status.monitors.map(({ keys }) => keys > 0)} ${Math.floor(Date.now() / 30_000)}`;
  const page = await cached("keys", { ...query, after: parameter("after"), limit: 50 }, version);
  const row = ({ monitor, key }) => [
    keyLink(setting, monitor, key),
    Object.keys(key).join(" / "),
    monitor,
  ];
  const total = ({ name }) => el("a", { href: setting.keyUrl(name, {}) }, `All events of ${name}`);
  const content = [
    el(".headline", el("h1", query.q ? ["Keys that hold “", datum(query.q), "”"] : "Keys")),
    el(
      "p.lead",
      page.keys.length > 1 && `${query.q ? "Exact matches, then the" : "The"} busiest first.`,
    ),
    el(".choices", monitorChoices(status) || null),
    page.keys.length
      ? el(".card", grid(["Key", "Column", "Monitor"], page.keys.map(row)))
      : empty(
          query.q ? "No key matches" : "No key",
          "A key is known from the end of the first bin in which it has an event.",
        ),
    pager(page.next),
    el(".choices", status.monitors.filter((monitor) => monitor.bins_closed).map(total)),
  ];
  return { title: "Keys", content };
}

async function keyPage(status) {
  const setting = liveSetting(status);
  const query = { monitor: parameter("monitor"), key: parameter("key") };
  const monitor = setting.monitor(query.monitor);
  const count = (length) => Math.round(length / monitor?.bin_seconds);
  const lengths = RANGES.filter(
    (length) => count(length) >= FEWEST_BINS && count(length) <= MOST_BINS,
  );
  const usual = lengths.map(count).find((each) => each >= USUAL_BINS) ?? USUAL_BINS;
  const bins = parameter("bins") ?? usual;
  const version = monitor?.bins_closed ?? 0;
  const { key, cohorts, trace } = await cached("key", { ...query, bins }, version);
  const page = await api("incidents", { ...query, after: parameter("after"), limit: 50 });
  const { mutes } = await api("mutes", { monitor: monitor.name });
  const open = page.incidents.find((incident) => !incident.resolved_at);
  const visible = page.incidents.filter(
    (at) => (seconds(at.resolved_at) ?? Infinity) > trace.edges[0],
  );
  const ranges = lengths.map((length) => [
    count(length) === usual ? null : count(length),
    span(length),
  ]);
  const [tone, state, explanation] = stateOf(monitor);
  const calm = monitor.state === "watching" ? pill("good", "No open incident") : pill(tone, state);
  const content = [
    el(
      ".headline",
      el("h1", keyName(key, monitor.name)),
      open ? pill("alarm", "In an incident") : calm,
    ),
    el(
      "p.lead",
      keyPlace(key, monitor.name),
      cohortLinks(setting, monitor.name, cohorts).map((link) => [" · ", link]),
    ),
    el("div", explanation && el(`p.notice.${tone}`, `${state}. ${explanation}`)),
    keyAnswers(status, monitor, key),
    el("div", muteList(mutesOn(mutes, key), status, setting)),
    el(".choices", choices("bins", ranges)),
    traceCharts(trace, setting, { monitor: monitor.name, key }, visible),
    section(
      "Its incidents",
      null,
      page.incidents.length ? incidentList(page.incidents, setting) : empty("None"),
      pager(page.next),
    ),
  ];
  return { title: keyText(key) || "All events", content };
}
