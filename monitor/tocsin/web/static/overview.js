// The overview.

const [OPEN_SHOWN, OPEN_RANKED] = [20, 200];
const CLOSED_SHOWN = 5;

async function overview(status) {
  const [open, closed, { mutes }] = await Promise.all([
    api("incidents", { state: "open", limit: OPEN_RANKED }),
    api("incidents", { state: "resolved", limit: CLOSED_SHOWN }),
    api("mutes"),
  ]);
  const { monitors, destinations } = status;
  const setting = liveSetting(status);
  const list = (found) => incidentList(found, setting, monitors.length > 1);
  const count = open.next ? Math.max(status.open_incidents, OPEN_RANKED) : open.incidents.length;
  const title = count ? counted(count, "open incident") : "No open incident";
  const named = ({ key }) => Object.keys(key).length;
  const worstFirst = (one, other) =>
    one.severity.localeCompare(other.severity) || named(one) - named(other);
  const all = (state, label) => el("a.more", { href: url("incidents", { state }) }, label);
  const content = [
    el(
      "div",
      el(".headline", el("h1", title)),
      !count && el("p.lead", quietRemark(monitors)),
      troubles(monitors, destinations).map((text) => el("p.notice.alarm", text)),
      status.config_problem &&
        el("p.notice.alarm", el("b", "The new config was refused: "), datum(status.config_problem)),
    ),
    el(
      "div",
      count > 0 && list(open.incidents.sort(worstFirst).slice(0, OPEN_SHOWN)),
      count > OPEN_SHOWN && all("open", "All open ones →"),
    ),
    el(
      "div",
      mutes.length > 0 &&
        section("Mutes", tokenField(status), muteList(mutes, status, setting), writeTrouble()),
    ),
    section(
      "Monitors",
      null,
      monitors.map((monitor) => monitorCard(monitor, status)),
    ),
    section(
      "Recently closed",
      closed.next && el("a", { href: url("incidents") }, "All incidents"),
      closed.incidents.length ? list(closed.incidents) : empty("No incident has closed yet"),
    ),
    notableKeys(monitors, setting),
  ];
  return { title, content };
}

function quietRemark(monitors) {
  const blind = monitors.filter((monitor) => monitor.state !== "watching");
  if (!blind.length) return "Every monitor is watching, and has nothing new to report.";
  const states = blind.map((monitor) => `${monitor.name}: ${stateOf(monitor)[1].toLowerCase()}`);
  return `That is no all-clear, since not every monitor is watching (${states.join("; ")}).`;
}

function troubles(monitors, destinations) {
  const failing = (monitor) =>
    Object.entries(monitor.problems).map(([part, cause]) => [
      el("b", `The ${part} of ${monitor.name} fails: `),
      datum(cause),
    ]);
  const undelivered = ({ name, problem, pending, refused }) => [
    el("b", `Delivery to ${name} fails: `),
    datum(problem),
    `. ${counted(pending, "message")} waiting.`,
    refused > 0 && ` It has refused ${counted(refused, "message")}, which will be offered again.`,
  ];
  return [
    ...monitors.flatMap(failing),
    ...destinations.filter((at) => at.problem).map(undelivered),
  ];
}

function notableKeys(monitors, setting) {
  const strongest = (view) =>
    Object.entries(view.evidence).sort((one, other) => other[1] - one[1])[0];
  const judged = monitors.filter((monitor) => monitor.state !== "warming_up");
  const views = judged.flatMap((monitor) => monitor.notable.map((view) => ({ ...view, monitor })));
  views.sort(
    (one, other) => other.in_incident - one.in_incident || strongest(other)[1] - strongest(one)[1],
  );
  const row = (view) => {
    const { monitor, key, in_incident: open } = view;
    const [detector, share] = strongest(view);
    const figure = share >= 1 ? `${number(share, 2)}×` : `${Math.round(100 * Math.max(share, 0))}%`;
    return [
      [
        keyLink(setting, monitor.name, key),
        monitors.length > 1 && monitor.key.length > 0 && el("span.muted", ` in ${monitor.name}`),
      ],
      el(".gauge", meter(share, open ? "alarm" : share > 0.5 ? "warn" : "calm"), figure),
      [
        el("span.muted", share > 0.005 ? `${detector} ` : ""),
        open && pill("alarm", "In an incident"),
      ],
      number(view.intensity * monitor.bin_seconds, 2),
      [
        number(view.expected_rate * monitor.bin_seconds, 2),
        el("span.muted", ` / ${period(monitor.bin_seconds)}`),
      ],
    ];
  };
  const headings = ["Key", "How near to firing", "Detector", ">Hawkes intensity", ">Usual events"];
  return section(
    "Most notable keys",
    el("a", { href: url("keys") }, "All keys"),
    views.length
      ? el(".card.notable", grid(headings, views.slice(0, 10).map(row)))
      : empty("No notable key", "Keys appear here once their monitor has warmed up."),
  );
}
