// An incident, for the live page and for the report of a replay.
//
// A `setting` gives what differs between them: clock(monitor), now(monitor), isKeyed(monitor),
// and links that may be null: incidentUrl(incident), keyUrl(monitor, key) and
// cohortUrl(monitor, refit, id).

const LONGEST_CHANCE = 1000 * YEAR;
const DETECTORS = {
  rate: { colour: 0, meaning: "the count, over one bin or many, was far from usual" },
  scd: { colour: 1, meaning: "busy stretches were followed by more" },
  hawkes: { colour: 2, meaning: "events set each other off" },
  bernstein: { colour: 3, meaning: "events came unusually close together" },
};
const RESOLUTIONS = { recovered: "Recovered", new_normal: "New normal", gone: "Key gone" };

function keyText(key) {
  return Object.values(key).join(" / ");
}

/** A bare number says nothing without its column. */
function isNumbered(key) {
  const values = Object.values(key);
  return values.length === 1 && /^[\d.]+$/.test(values[0]);
}

function keyName(key, monitor) {
  const values = Object.values(key);
  if (!values.length) return monitor ? `All events in ${monitor}` : "All events";
  const column = (isNumbered(key) || /^@?area$/.test(Object.keys(key).join())) && `${Object.keys(key)[0]} `;
  return [column, values.map((value, at) => [at ? " / " : null, datum(value)])];
}

/** What to say under a key's name. */
function keyPlace(key, monitor) {
  const columns = Object.keys(key).join(" / ");
  if (!columns) return "the monitor's total";
  return isNumbered(key) ? `in monitor ${monitor}` : `${columns}, in monitor ${monitor}`;
}

function cohortLinks(setting, monitor, cohorts) {
  return Object.entries(cohorts).map(([refit, id]) => {
    const href = setting.cohortUrl(monitor, refit, id);
    return [
      el(href ? "a" : "span", { href }, "cohort ", datum(id)),
      " (refit “",
      datum(refit),
      "”)",
    ];
  });
}

function keyLink(setting, monitor, key) {
  const href = setting.keyUrl(monitor, key);
  return href ? el("a", { href }, keyName(key, monitor)) : keyName(key);
}

function whatHappened({ observed, expected, direction, exposure, aggregate, flushed }) {
  if (flushed) return "stalled, then flushed";
  if (!observed) return exposure || aggregate ? "fell to zero" : "fell silent";
  const ratio = observed / expected;
  if (direction === "down") return `fell to ${number(100 * ratio, 2)}% of usual`;
  if (ratio < 1.05 && !exposure && !aggregate) return "came in clusters";
  if (ratio < 2) return `rose ${number(100 * (ratio - 1), 2)}% above usual`;
  return ratio > 1000 ? "rose from almost nothing" : `rose to ${number(ratio, 2)}× usual`;
}

function rarity({ chance_once_in_days: days }) {
  if (days == null) return "Not calibrated";
  if (days * DAY >= LONGEST_CHANCE) return "Once in 1,000+ years";
  return `Once in ${days > 90 && days < 730 ? `${Math.round(days / 30.4)} months` : span(days * DAY)}`;
}

function standing(incident) {
  if (!incident.rank) return rarity(incident);
  const place = ["Largest", "2nd largest", "3rd largest"][incident.rank - 1];
  return `${place ?? `${incident.rank}th largest`} in ${span(incident.watched_days * DAY)}`;
}

function statePill(incident) {
  if (incident.resolved_at) return pill("calm", RESOLUTIONS[incident.resolution] ?? "Resolved");
  if (incident.acknowledgement) return pill("busy", "Acknowledged");
  return incident.severity === "critical" ? pill("alarm", "Critical") : pill("warn", "Warning");
}

function lasted(incident, setting) {
  const end = seconds(incident.resolved_at) ?? setting.now(incident.monitor);
  if (end == null) return "still open";
  const length = span(end - seconds(incident.started_at));
  return incident.resolved_at ? `closed after ${length}` : `${length} so far`;
}

function incidentList(incidents, setting, named = false) {
  const row = (incident) => {
    const { monitor, key, summary } = incident;
    const href = setting.incidentUrl(incident);
    const start = setting.clock(monitor).show(seconds(incident.started_at));
    const wasCritical =
      incident.resolved_at && incident.severity === "critical" && " · was critical";
    const title = el(
      "span.title",
      el("b", keyName(key, named && monitor)),
      " ",
      whatHappened(incident),
    );
    return el(
      href ? "a" : "div",
      { href },
      el(".state", statePill(incident)),
      el(
        ".what",
        title,
        el("span.muted", named && Object.keys(key).length > 0 && `${monitor} · `, datum(summary)),
      ),
      el(".when", el("span", start), el("span.muted", lasted(incident, setting))),
      el(
        ".rarity",
        el("span", standing(incident)),
        el("span.muted", incident.rank ? "by size" : "by chance", el("span.roomy", wasCritical)),
      ),
    );
  };
  return el(
    "ul.incidents",
    incidents.map((incident) => el("li", row(incident))),
  );
}

function incidentRows(incidents) {
  const fields = "id monitor key direction severity detectors started_at fired_at resolved_at";
  const names = `${fields} observed expected chance_once_in_days summary`.split(" ");
  const cell = (value) => (value instanceof Object ? Object.values(value).join("/") : value);
  return [names, ...incidents.map((incident) => names.map((name) => cell(incident[name])))];
}

function incidentView(incident, trace, setting, answers = null) {
  const { monitor, key, observed, expected, exposure } = incident;
  const isValue = Boolean(incident.aggregate);
  const outOf = exposure ? ` out of ${number(exposure)}` : "";
  const clock = setting.clock(monitor);
  const onset = seconds(incident.started_at);
  const chance =
    incident.chance_once_in_days == null
      ? "the papers' thresholds keep no budget"
      : `by chance alone${setting.isKeyed(monitor) ? ", on any key" : ""}`;
  return [
    el(
      ".headline",
      el("h1", keyName(key), " ", el("span.plain", whatHappened(incident))),
      statePill(incident),
    ),
    el("p.lead", datum(incident.summary), "."),
    facts([
      [
        "What",
        isValue ? number(observed, 4) : counted(observed, "event") + outOf,
        `where ${number(expected, isValue ? 4 : expected < 2 ? 2 : 1)} would be usual`,
      ],
      ["Where", keyLink(setting, monitor, key), keyPlace(key, monitor)],
      [
        "Since",
        clock.zone ? clock.show(onset) : clock.full(onset),
        [clock.zone && `${clock.name}, `, lasted(incident, setting)],
      ],
      ["How unusual", standing(incident), incident.rank ? `${rarity(incident)} ${chance}` : chance],
    ]),
    el("div", answers),
    el(".group", explanation(incident), trace?.map && areaMap(trace.map, setting.tiles)),
    el(
      "div",
      trace && traceCharts(trace, setting, incident, [incident]),
      trace === undefined && empty("Loading the charts…"),
      trace === null && empty("No chart", "The bins around this incident were not recorded."),
    ),
    el(".group", contributors(incident, setting), members(incident, setting), details(incident, setting)),
  ];
}

function explanation({ explanation: found = [], direction, aggregate }) {
  const headings = [
    "Rows with",
    `Share of the ${direction === "up" ? "excess" : "shortfall"}`,
    aggregate ? ">Mean" : ">Events",
    ">Usual",
  ];
  const words = (where, show) =>
    Object.entries(where).map(([name, value], at) => [at ? " and " : "", name, " = ", show(value)]);
  const line = ({ where, share, observed, expected }) => [
    words(where, datum),
    el(".gauge", meter(share, "alarm"), `${Math.round(100 * share)}%`),
    number(observed),
    number(expected),
  ];
  const rows = () => [
    ["Rows with", "Share", "Observed", "Usual"],
    ...found.map((at) => [words(at.where, String).flat().join(""), at.share, at.observed, at.expected]),
  ];
  return found.length > 0 && card("What explains it", null, rows, grid(headings, found.map(line)));
}

function members({ members: keys = [], monitor }, setting) {
  const list = keys.map((key) => el("li", keyLink(setting, monitor, key)));
  const rows = () => [["Key"], ...keys.map((key) => [keyText(key)])];
  return keys.length > 0 && card("Keys in this group", null, rows, el("ul.members", list));
}

function contributors(incident, setting) {
  const table = (title, heading, parts, name, text) => {
    const most = Math.max(...parts.map((part) => Math.abs(part.observed - part.expected)));
    const line = (part) => [
      name(part),
      meter(Math.abs(part.observed - part.expected) / most, "alarm"),
      number(part.observed),
      number(part.expected),
    ];
    const plain = parts.map((part) => [text(part), part.observed, part.expected]);
    const rows = () => [[heading, "Events", "Usual"], ...plain];
    const headings = [heading, "Departure", ">Events", ">Usual"];
    return parts.length > 0 && card(title, null, rows, grid(headings, parts.map(line)));
  };
  const link = (part) => keyLink(setting, incident.monitor, part.key);
  return [
    table("Keys that contribute most", "Key", incident.top_keys, link, (part) => keyText(part.key)),
    table(
      "Types that contribute most",
      "Type",
      incident.types,
      (at) => datum(at.type),
      (at) => at.type,
    ),
  ];
}

function details(incident, setting) {
  const clock = setting.clock(incident.monitor);
  const { started_at, fired_at, resolved_at, branching } = incident;
  const delay = span(seconds(fired_at) - seconds(started_at));
  const ending = {
    recovered: "the rate came back to usual",
    new_normal: "it lasted so long that it is now taken as usual",
    gone: "the key is no longer watched",
  }[incident.resolution];
  const detector = (name) => el("div", el("b", name), `: ${DETECTORS[name]?.meaning ?? "agrees"}`);
  const rows = [
    ["Fired", `${clock.full(seconds(fired_at))}, ${delay} after the estimated onset`],
    resolved_at && ["Closed", `${clock.full(seconds(resolved_at))}: ${ending}`],
    ["Severity", incident.severity],
    ["Detectors", incident.detectors.map(detector)],
    branching && [
      "Branching",
      `about ${number(100 * branching)}% of the events seem set off by earlier ones`,
    ],
    ...cohortLinks(setting, incident.monitor, incident.cohorts).map((link) => ["Member of", link]),
    ["Id", el("code", incident.id)],
  ];
  const pairs = rows.filter(Boolean).map(([name, value]) => [el("dt", name), el("dd", value)]);
  return el(".card", el("header", el("h3", "Details")), el("dl.pairs", pairs));
}
