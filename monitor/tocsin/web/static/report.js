// A report: draws the JSON that the file holds. An incident of a replay is at #incident-ID.

const report = JSON.parse(document.getElementById("report").textContent);
const replayed = report.blocks.find((each) => each.kind === "incidents");
const replaySetting = {
  clock: () => new Clock(replayed.clock),
  now: () => replayed.end,
  isKeyed: () => replayed.keyed,
  incidentUrl: ({ id }) => (id in replayed.traces ? `#incident-${id}` : null),
  keyUrl: () => null,
  cohortUrl: () => null,
};

class IncidentBrowser extends Widget {
  #shown = 25;
  #filter = "";
  #byTime = false;

  draw() {
    const { incidents, caption } = this.spec;
    const matches = ({ key, summary, started_at }) =>
      `${keyText(key)}\t${summary}\t${started_at}`.toLowerCase().includes(this.#filter);
    const found = incidents.filter(matches);
    if (this.#byTime) found.sort((one, other) => seconds(one.fired_at) - seconds(other.fired_at));
    const change = (step) => (event) => {
      step(event);
      this.draw();
    };
    const oninput = change((event) => (this.#filter = event.target.value.toLowerCase()));
    const order = { onclick: change(() => (this.#byTime = !this.#byTime)) };
    const tools = incidents.length > 0 && [
      el("input", {
        type: "search",
        placeholder: "Filter",
        "aria-label": "Filter incidents",
        oninput,
      }),
      el("button.quiet", order, this.#byTime ? "Sort by rarity" : "Sort by time"),
      csvButton("Incidents", () => incidentRows(found)),
    ];
    const more = { onclick: change(() => (this.#shown += ROWS_AT_A_TIME)) };
    patch(
      this,
      section(
        this.#byTime ? "Incidents, in order of firing" : "Incidents, most unusual first",
        tools,
        found.length
          ? incidentList(found.slice(0, this.#shown), replaySetting)
          : empty(incidents.length ? "No incident matches" : "No incident"),
        found.length > this.#shown &&
          el("button.more", more, `Show more of ${number(found.length)}`),
        caption && el("p.caption", caption),
      ),
    );
  }
}

customElements.define("tocsin-incidents", IncidentBrowser);
BLOCKS.incidents = (spec) => el("tocsin-incidents", { spec });

const whole = el(
  "div",
  el(".headline", el("h1", report.title)),
  report.warnings.map((text) => el("p.notice.warn", datum(text))),
  report.blocks.map(block),
  el("footer", el("p", `Made by Tocsin ${report.version} with`), el("code", datum(report.command))),
);
const detail = el("div");
let scrolled = 0;

function showPlace() {
  const incident = replayed?.incidents.find(({ id }) => location.hash === `#incident-${id}`);
  if (incident && !whole.hidden) scrolled = scrollY;
  whole.hidden = Boolean(incident);
  const view = incident && [
    el("p.crumbs", el("a", { href: "#report" }, "← The whole report")),
    incidentView(incident, replayed.traces[incident.id], replaySetting),
  ];
  detail.replaceChildren(...nodes(view));
  scrollTo(0, incident ? 0 : scrolled);
}

document.querySelector("main").replaceChildren(whole, detail);
addEventListener("hashchange", showPlace);
showPlace();
