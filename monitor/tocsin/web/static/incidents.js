// The list of incidents, and the page of one.

async function incidentsPage(status) {
  const query = { state: parameter("state"), monitor: parameter("monitor") };
  const page = await api("incidents", { ...query, after: parameter("after"), limit: 50 });
  const states = choices("state", [
    [null, "All"],
    ["open", "Open"],
    ["resolved", "Closed"],
  ]);
  const rows = async () => incidentRows(await everyPage("incidents", query, "incidents"));
  const content = [
    el("header", el("h1", "Incidents"), csvButton("Incidents", rows)),
    el(".choices", states, el("span.apart"), monitorChoices(status)),
    page.incidents.length
      ? incidentList(page.incidents, liveSetting(status), status.monitors.length > 1)
      : empty(
          "No incident",
          query.state || query.monitor ? "None fits these choices." : "None has fired yet.",
        ),
    pager(page.next),
  ];
  return { title: "Incidents", content };
}

async function incidentPage(status, id) {
  const setting = liveSetting(status);
  const incident = await api(`incidents/${id}`);
  const version = incident.resolved_at ?? setting.monitor(incident.monitor)?.bins_closed ?? 0;
  const { trace } = (await cachedSoon(`incidents/${id}/trace`, {}, version)) ?? {};
  const { mutes } = await api("mutes", { monitor: incident.monitor });
  const json = el("a", { href: url(`api/incidents/${id}`) }, "This incident as JSON");
  return {
    title: `${keyText(incident.key) || "All events"} ${whatHappened(incident)}`,
    content: [
      incidentView(incident, trace, setting, [
        incidentAnswers(incident, status, setting),
        muteList(mutesOn(mutes, incident.key), status, setting),
      ]),
      el("footer", json),
    ],
  };
}
