// The cohorts that scheduled refits have found.

const MODELS = {
  dmhp: { name: "DMHP", groups: "keys whose events set each other off in the same way" },
  rkmeans: { name: "RKmeans", groups: "keys whose rates changed at the same time" },
  cox: { name: "Cox mixture", groups: "keys that fail in the same way" },
};
const VERDICTS = {
  waiting: ["busy", "The data cannot give a model yet"],
  worse: ["calm", "The last refit did not beat this model"],
  failed: ["alarm", "The last refit failed"],
};

async function cohortsPage(status) {
  const { refits } = await api("cohorts");
  const heading = el(".headline", el("h1", "Cohorts"));
  if (!refits.length) {
    const how =
      "To group a monitor's keys by how they behave, add a [monitors.NAME.refits.NAME] table to the config.";
    return { title: "Cohorts", content: [heading, empty("No refit is configured", how)] };
  }
  const named = (each) => each.monitor === parameter("monitor") && each.name === parameter("refit");
  const refit = refits.find(named) ?? refits[0];
  const tab = (each) => {
    const href = url("cohorts", { monitor: each.monitor, refit: each.name });
    return el(
      "a",
      { href, "aria-current": each === refit && "true" },
      `${each.monitor} / ${each.name}`,
    );
  };
  const [tone, verdict] = VERDICTS[refit.verdict] ?? [];
  const content = [
    heading,
    el("p.lead", `In ${refit.monitor}, ${MODELS[refit.model].groups}.`),
    el(".choices", refits.length > 1 && refits.map(tab)),
    el(
      "div",
      verdict &&
        el(`p.notice.${tone}`, el("b", verdict), refit.detail ? [": ", datum(refit.detail)] : null),
      refit.result?.warnings.map((text) => el("p.notice.warn", datum(sentence(text)))),
    ),
    refit.result
      ? await fitted(refit, liveSetting(status))
      : empty("No model yet", "Cohorts appear here once the first refit has run."),
  ];
  return { title: "Cohorts", content };
}

async function fitted({ monitor, name, model, result }, setting) {
  const which = { monitor, refit: name };
  const query = { ...which, cohort: parameter("cohort") };
  const [{ blocks, colours }, page] = await Promise.all([
    cached("cohorts/picture", which, result.version),
    cached("cohorts/members", { ...query, after: parameter("after"), limit: 60 }, result.version),
  ]);
  const clock = setting.clock(monitor);
  const [start, end] = [seconds(result.start), seconds(result.end)];
  const keys = result.cohorts.reduce((sum, cohort) => sum + cohort.size, 0);
  const member = ({ key, cohort }) =>
    el(
      "li",
      swatch(colours[cohort] ?? "bar"),
      keyLink(setting, monitor, key),
      el("span.muted", ` ${cohort}`),
    );
  const finding = (each) => [
    clock.show(seconds(each.found_at)),
    each.cohort,
    datum(clock.within(each.summary)),
  ];
  const rows = async () => {
    const all = await everyPage("cohorts/members", query, "members");
    const columns = setting.monitor(monitor).key;
    return [
      [...columns, "cohort"],
      ...all.map(({ key, cohort }) => [...columns.map((at) => key[at]), cohort]),
    ];
  };
  return [
    facts([
      ["Cohorts", number(result.cohorts.length), `of ${counted(keys, "key")}`],
      ["Model", MODELS[model].name, `version ${result.version}`],
      [
        "Fitted to",
        counted(result.events, model === "cox" ? "failure" : "event"),
        `in ${span(end - start)}`,
      ],
      ["Up to", clock.show(end), clock.name],
    ]),
    sizes(result.cohorts, keys, colours, clock),
    blocks.map(block),
    section(
      "Members",
      csvButton("Members", rows),
      el(
        ".choices",
        choices("cohort", [[null, "All"], ...result.cohorts.map(({ id }) => [id, id])]),
      ),
      page.members.length ? el("ul.card.members", page.members.map(member)) : empty("No member"),
      pager(page.next),
    ),
    result.findings.length > 0 &&
      section(
        "Findings",
        null,
        el(".card", grid(["Found", "Cohort", "What"], result.findings.toReversed().map(finding))),
      ),
  ];
}

function sizes(cohorts, keys, colours, clock) {
  const row = ({ id, size, summary }) => [
    el("span.whole", swatch(colours[id] ?? "bar"), el("b", id)),
    el(
      ".gauge",
      { style: `--tone: var(${colourName(colours[id] ?? "bar")})` },
      meter(size / keys, "own"),
      number(size),
    ),
    clock.within(summary),
  ];
  const plain = cohorts.map((each) => [each.id, each.size, each.risk, each.summary]);
  const rows = () => [["Cohort", "Keys", "Risk", "Summary"], ...plain];
  return card(
    "Sizes",
    null,
    rows,
    el(".sizes", grid(["Cohort", "Keys", "Summary"], cohorts.map(row))),
  );
}
