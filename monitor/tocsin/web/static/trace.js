// A key's bins as charts: events, intensity and evidence. For a `setting`, see incident.js.

/** The first bin of an incident, and the bin after those that its counts cover.
 *
 * An incident stays open for a while after the cluster has ended, in case it comes back.
 */
function clusterBins({ edges, observed, expected, measure }, incident) {
  const onset = seconds(incident.started_at);
  const first = edges.findLastIndex((edge) => edge <= onset);
  const closed = edges.findLastIndex((edge) => edge <= (seconds(incident.resolved_at) ?? Infinity));
  if (first < 0 || measure || observed.slice(first, closed).includes(null))
    return [Math.max(first, 0), closed];
  let [events, usual, best, stop] = [0, 0, Infinity, closed];
  for (let bin = first; bin < closed; bin++) {
    events += observed[bin];
    usual += expected[bin] * Math.min((edges[bin + 1] - onset) / (edges[bin + 1] - edges[bin]), 1);
    const miss = Math.abs(events - incident.observed) + Math.abs(usual - incident.expected);
    if (miss <= best) [best, stop] = [miss, bin + 1];
  }
  return [first, stop];
}

/** The spans of an incident: its cluster, which `ended` then, and the calm until it closed. */
function incidentSpans(incident, ended, now) {
  const [began, closed] = [seconds(incident.started_at), seconds(incident.resolved_at) ?? now];
  const during = { from: began, to: ended, label: "Incident", colour: "alarm-wash" };
  const after = { from: ended, to: closed, label: "Calm before closing", colour: "alarm-faint" };
  return closed > ended ? [during, after] : [during];
}

/** "Events per hour". Days differ in length where clocks change, so it takes a middling bin. */
function eventsPerBin({ edges, measure }) {
  const widths = edges.slice(1, 4).map((end, at) => end - edges[at]);
  const width = widths.sort((one, other) => one - other)[widths.length >> 1];
  return `${measure ? "Value" : "Events"} per ${period(width)}`;
}

function usualSeries({ expected }) {
  return { name: "Usual", values: expected, style: "dashed", colour: "usual" };
}

/** The `subject` is an incident, or just a monitor and key. */
function traceCharts(trace, setting, subject, incidents) {
  const { edges, observed, low, high } = trace;
  const isSum = setting.isKeyed(subject.monitor) && !Object.keys(subject.key).length;
  const stressed = incidents.map((incident) => clusterBins(trace, incident));
  const spans = incidents.flatMap((incident, at) =>
    incidentSpans(incident, edges[stressed[at][1]], edges.at(-1)),
  );
  const unknown = { label: trace.pending ? "Still counting" : "Not known", colour: "gap" };
  const gaps = observed.flatMap((count, at) =>
    count == null ? { from: edges[at], to: edges[at + 1], ...unknown } : [],
  );
  const fired = { at: seconds(subject.fired_at), label: "fired", colour: "alarm" };
  const shared = {
    x: { values: edges, clock: setting.clock(subject.monitor) },
    spans: spans.map((each) => ({ ...each, label: null })),
    marks: subject.fired_at ? [fired] : [],
    y: { squeezed: "auto" },
  };
  const name = trace.measure ? "Value" : "Events";
  const events = { name, values: observed, style: "bars", colour: "bar", stressed };
  return [
    chart({
      ...shared,
      title: eventsPerBin(trace) + (trace.pending && gaps.length ? ": still counting…" : ""),
      caption:
        isSum && "The total of all keys. With shards, a key in an incident counts as usual.",
      tall: true,
      spans: [...gaps, ...spans],
      series: [events, usualSeries(trace)],
      band: { name: "Usual range (99%)", low, high },
    }),
    detectorCharts(trace, shared),
  ];
}

function detectorCharts(trace, shared) {
  if (trace.intensity.every((value) => value == null)) {
    const why =
      "Intensity and evidence are stored with each incident. For other bins only the process " +
      "that judged them has them, and in a large fleet only for keys with high scores.";
    return empty("No record of the detectors in these bins", why);
  }
  const score = ([name, values], at) => ({
    name,
    values,
    colour: DETECTORS[name]?.colour ?? 4 + at,
  });
  const intensity = chart({
    ...shared,
    title: "Hawkes intensity",
    caption: `${eventsPerBin(trace)} to expect, if recent events set off as many as usual.`,
    series: [{ name: "Intensity", values: trace.intensity, colour: 2 }, usualSeries(trace)],
  });
  const evidence = chart({
    ...shared,
    title: "Evidence against each threshold",
    caption: "Each detector's score as a multiple of the score at which it fires.",
    y: { squeezed: 0.5, suffix: "×" },
    series: Object.entries(trace.evidence).map(score),
    level: { at: 1, label: "threshold" },
  });
  return el(".group", intensity, evidence, heldBack(trace));
}

const REASONS = {
  warming_up: "the monitor was still warming up",
  usual_for_this_key: "this key often has episodes as large",
  below_floor: "the change was below min_count or min_ratio",
  explained_by_keys: "single keys, groups or an area explain it",
  part_of_group: "it is part of its group's incident",
  part_of_area: "it is part of an overlapping area's incident",
  held_back: "it made up for a stall just before it",
  part_of_total: "it is part of the total's incident",
  already_reported: "it continues an incident that was already reported",
};

function heldBack(trace) {
  const reasons = (trace.reason ?? []).filter(Boolean);
  const line = (reason) => {
    const bins = reasons.filter((each) => each === reason).length;
    return `A high score did not fire in ${bins} ${bins > 1 ? "bins" : "bin"}: ${REASONS[reason]}.`;
  };
  return reasons.length ? el("p", [...new Set(reasons)].map(line).join(" ")) : "";
}
