// Acknowledgements, verdicts and mutes on the page.

const OPERATOR_VERDICTS = { real: "Real", expected: "Expected" };
let writeProblem = null;

/** The write token stays in this tab alone, and is sent by hand: the browser never adds it. */
async function write(method, path, body) {
  const typed = document.querySelector("input[name=token]")?.value;
  if (typed) sessionStorage.setItem("token", typed);
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json" };
  try {
    if (token) headers.Authorization = `Bearer ${token}`;
    const request = { method, headers, body: body && JSON.stringify(body) };
    const response = await fetch(location.origin + url(`api/${path}`), request);
    const text = await response.text();
    if (response.status === 403) sessionStorage.removeItem("token");
    writeProblem = response.ok ? null : text.startsWith("{") ? JSON.parse(text).error : text;
  } catch {
    writeProblem = "Tocsin cannot be reached: nothing was saved.";
  }
  await refresh();
}

function typed(name) {
  return document.querySelector(`input[name=${name}]`).value;
}

function action(label, onclick) {
  return el("button", { onclick }, label);
}

function writeTrouble() {
  return el("div", writeProblem && el("p.notice.alarm", { role: "alert" }, datum(writeProblem)));
}

function tokenField({ writing }) {
  const wanted = writing === "token" && !sessionStorage.getItem("token");
  const field = { name: "token", type: "password", placeholder: "Write token" };
  return wanted && el("input", { ...field, "aria-label": "Write token" });
}

function muteControls(status, monitor, key) {
  const mute = () =>
    write("POST", "mutes", { monitor, key, duration: typed("duration"), note: typed("note") });
  const field = { name: "duration", value: "2h", "aria-label": "How long to mute" };
  const isArea = !Object.keys(key).every((name) => status.mutable.includes(name));
  return !isArea && [action("Mute for", mute), el("input.brief", field)];
}

function noteField() {
  return el("input", { name: "note", placeholder: "Note", "aria-label": "Note", maxlength: 1000 });
}

function incidentAnswers(incident, status, setting) {
  const { id, monitor, key, acknowledgement, verdict } = incident;
  const said = (what, { at, note }) =>
    el("p", el("b", what), ` at ${setting.clock(monitor).full(seconds(at))}`, note && [": ", datum(note)]);
  const answer = (route, more) => () =>
    write("POST", `incidents/${id}/${route}`, { note: typed("note"), ...more });
  const buttons = status.writing !== "off" && [
    noteField(),
    action("Acknowledge", answer("acknowledge")),
    Object.entries(OPERATOR_VERDICTS).map(([name, label]) => action(label, answer("verdict", { verdict: name }))),
    setting.monitor(monitor) && muteControls(setting.monitor(monitor), monitor, key),
    tokenField(status),
  ];
  if (!buttons && !acknowledgement && !verdict) return null;
  return el(
    ".card.answers",
    el("header", el("h3", "On call")),
    el(".actions", buttons),
    el("div", acknowledgement && said("Acknowledged", acknowledgement)),
    el("div", verdict && said(`Judged ${verdict.verdict}`, verdict)),
    writeTrouble(),
  );
}

function keyAnswers(status, monitor, key) {
  const controls = status.writing !== "off" && muteControls(monitor, monitor.name, key);
  return el("div", controls && [el(".actions", noteField(), controls, tokenField(status)), writeTrouble()]);
}

/** Null if there is none. */
function muteList(mutes, status, setting) {
  const row = ({ id, monitor, key, start, end, note }) => [
    [keyName(key, monitor), Object.keys(key).length > 0 && el("span.muted", ` in ${monitor}`)],
    setting.clock(monitor).show(seconds(start)),
    setting.clock(monitor).full(seconds(end)),
    note && datum(note),
    status.writing !== "off" && el("button.quiet", { onclick: () => write("DELETE", `mutes/${id}`) }, "Unmute"),
  ];
  const list = grid(["Muted", "From", "Until", "Note", ""], mutes.map(row));
  return mutes.length > 0 && el(".card.mutes", list);
}

function mutesOn(mutes, key) {
  return mutes.filter((mute) => Object.entries(mute.key).every(([name, at]) => key[name] === at));
}
