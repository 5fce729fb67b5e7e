// The live page: picks the view that the URL names, and keeps it up to date.
//
// A view is an async function of the status. It gives {title, content}.

const POLL_SECONDS = 2;
const VIEWS = {
  "": overview,
  incidents: incidentsPage,
  keys: keySearch,
  key: keyPage,
  cohorts: cohortsPage,
};

function pager(next) {
  const first = parameter("after") && el("a.more", { href: here({}) }, "← First page");
  return el("p.pager", first, next && el("a.more", { href: here({ after: next }) }, "Next page →"));
}

/** Links that set one parameter, from [value, label] pairs. */
function choices(name, options) {
  return options.map(([value, label]) => {
    const current = (parameter(name) ?? "") === String(value ?? "");
    return el("a", { href: here({ [name]: value }), "aria-current": current && "true" }, label);
  });
}

function monitorChoices({ monitors }) {
  const names = monitors.map(({ name }) => [name, name]);
  return monitors.length > 1 && choices("monitor", [[null, "All monitors"], ...names]);
}

function liveSetting(status) {
  const monitor = (name) => status.monitors.find((each) => each.name === name);
  return {
    monitor,
    tiles: status.tiles,
    clock: (name) =>
      new Clock({ zone: monitor(name)?.timezone ?? "UTC", precision: monitor(name)?.bin_seconds }),
    now: (name) => seconds(monitor(name)?.watermark),
    isKeyed: (name) => monitor(name)?.key.length > 0,
    incidentUrl: ({ id }) => url(`incidents/${encodeURIComponent(id)}`),
    keyUrl: (name, key) =>
      monitor(name) ? url("key", { monitor: name, key: JSON.stringify(key) }) : null,
    cohortUrl: (name, refit, cohort) => url("cohorts", { monitor: name, refit, cohort }),
  };
}

const [viewName, viewArgument] = location.pathname.slice(ROOT.pathname.length).split("/");
const main = document.querySelector("main");
const searchField = document.querySelector("input[name=q]");
let answeredAt = null;
let turn = 0;
let timer;

async function currentView(status) {
  try {
    return await (viewArgument ? incidentPage(status, viewArgument) : VIEWS[viewName](status));
  } catch (error) {
    if (![400, 404].includes(error.status)) throw error;
    const title = error.status === 404 ? "Not found" : "This address is wrong";
    return { title, content: empty(title, sentence(error.message)) };
  }
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  let view, failure;
  try {
    view = await currentView(await api("status"));
  } catch (error) {
    failure = error;
  }
  if (mine !== turn) return;
  if (view) {
    answeredAt = new Date();
    document.title = `${view.title} · Tocsin`;
    patch(main, view.content);
  }
  showConnection(failure);
  if (!document.hidden) timer = setTimeout(refresh, POLL_SECONDS * 1000);
}

function refreshSoon() {
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
}

function showConnection(failure) {
  const causes = {
    [NO_ANSWER]: "Tocsin cannot be reached.",
    401: "Tocsin no longer takes this token: reload to give another.",
    502: "The proxy cannot reach Tocsin.",
  };
  let cause = causes[failure?.status] ?? `Tocsin cannot answer: ${failure?.message}.`;
  if (failure && !(failure instanceof Refusal)) {
    console.error(failure);
    cause = "This page failed to draw itself. If Tocsin was upgraded, reload it.";
  }
  const since = answeredAt
    ? ` What you see is from ${answeredAt.toLocaleTimeString("en-GB", { timeStyle: "long" })}.`
    : "";
  patch(document.getElementById("trouble"), failure && el("p", `${cause}${since} Trying again…`));
  const state = failure
    ? pill("alarm", failure.status === 503 ? "Waiting" : "Disconnected")
    : pill("good", "Live");
  patch(document.getElementById("pulse"), state);
  main.classList.toggle("stale", Boolean(failure));
}

for (const link of document.querySelectorAll("nav a")) {
  if (link.pathname === url(viewName === "key" ? "keys" : viewName)) link.ariaCurrent = "page";
}

if (viewName === "keys") {
  searchField.value = parameter("q") ?? "";
  searchField.oninput = () => {
    history.replaceState(null, "", here({ q: searchField.value }));
    refreshSoon();
  };
}

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input") || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  searchField.select();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
