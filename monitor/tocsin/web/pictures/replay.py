"""A replay: the total over time, and its incidents with the same charts as on the live page."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from tocsin.incident import Incident
from tocsin.replay import Replayed
from tocsin.replay.record import Recording, rarest_first
from tocsin.units import DAY, SECOND, describe_span, from_datetime
from tocsin.web import blocks, traces
from tocsin.web.blocks import Block, Times

_INCIDENT_BYTES = 1_300_000
_TRACE_BYTES = 2_000_000
_MARKED = 25


def report(done: Replayed, clock: dict[str, Any]) -> list[Block]:
    """`clock` says how times are shown: see `Clock` in static/words.js."""
    assert done.recording is not None
    incidents = sorted(done.ledger.incidents, key=rarest_first)
    listed = blocks.within((incident.to_dict() for incident in incidents), _INCIDENT_BYTES)
    drawn = dict(blocks.within(_traces(done, incidents[: len(listed)]), _TRACE_BYTES))
    remarks = [f"Times are in {clock['zone']}."] if "zone" in clock else []
    if len(listed) < len(incidents):
        remarks.append(f"These are the {len(listed):,} most unusual: --json gives all.")
    if len(drawn) < len(listed):
        remarks.append(f"{len(drawn):,} of the most unusual open to show their charts.")
    end = (done.engine.closed_until or done.extent.last) / SECOND
    browser = {"incidents": listed, "traces": drawn, "clock": clock, "end": end}
    return [
        _figures(done, incidents, clock),
        _total(done.recording, incidents[:_MARKED], clock, end),
        {
            "kind": "incidents",
            "caption": " ".join(remarks),
            "keyed": bool(done.settings.key),
            **browser,
        },
        *_keys(done, incidents),
    ]


def _traces(done: Replayed, incidents: list[Incident]) -> Iterator[tuple[str, traces.Trace]]:
    assert done.recording is not None
    for incident in incidents:
        if trace := done.recording.traces.get(incident.id):
            found = [trace]
            if incident.resolved_at is None:
                unseen = (done.extent.last - trace["start"][-1]) // done.settings.bin_width
                found += filter(None, [done.engine.trace(incident.key, unseen + 3)])
            yield incident.id, traces.for_charts(traces.merged(found))


def _figures(done: Replayed, incidents: list[Incident], clock: dict[str, Any]) -> Block:
    settings, extent = done.settings, done.extent
    critical = sum(incident.severity == "critical" for incident in incidents)
    period = f"in {describe_span(extent.span)}"
    if "zone" in clock:
        period = Times(clock["zone"]).period(extent.first / DAY, extent.last / DAY)
    budget = ("Budget", "None", f"every look is tested at {settings.alpha:g}")
    if settings.thresholds == "calibrated":
        allowed = extent.span / settings.budget_span
        about = f"{allowed:,.0f}" if allowed >= 10 else f"{allowed:.2g}"
        one = f"1 in {describe_span(settings.budget_span)}"
        budget = ("False-alarm budget", one, f"allows {about} in this time")
    width = describe_span(settings.bin_width)
    judged = ("Keys", f"{done.engine.status().keys:,}", f"judged every {width}")
    return blocks.facts(
        ("Incidents", f"{len(incidents):,}", f"{critical:,} critical"),
        budget,
        ("Events", f"{done.events:,}", period),
        judged if settings.key else ("Judged every", width, "all events as one"),
    )


def _total(
    recording: Recording, marked: list[Incident], clock: dict[str, Any], end: float
) -> Block:
    spans = [
        {
            "from": from_datetime(incident.started_at) / SECOND,
            "to": from_datetime(incident.resolved_at) / SECOND if incident.resolved_at else end,
            "label": f"The {_MARKED} most unusual incidents"
            if len(marked) == _MARKED
            else "Incident",
            "colour": "alarm-wash",
        }
        for incident in marked
    ]
    return blocks.chart(
        f"All events per {describe_span(recording.width)}",
        {"values": (recording.edges / SECOND).tolist(), "clock": clock},
        [blocks.series("Events", recording.counts, "bar", "bars")],
        spans=spans,
        y=blocks.AUTO_SCALE,
    )


def _keys(done: Replayed, incidents: list[Incident]) -> list[Block]:
    names = list(dict.fromkeys(name for at in incidents for name in at.key))
    ways = Counter(
        (tuple(at.key.get(name, "") for name in names), at.direction) for at in incidents if at.key
    )
    keys = Counter(key for key, _ in ways.elements())
    rows = [[*key, total, ways[key, "up"], ways[key, "down"]] for key, total in keys.most_common()]
    columns = [*names, "Incidents", "Rises", "Drops"]
    return [blocks.table("Incidents by key", columns, rows)] if len(rows) > 1 else []
