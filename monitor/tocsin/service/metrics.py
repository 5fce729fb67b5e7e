"""The service's metrics, made from immutable views."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, get_args

from tocsin.delivery import DestinationStats
from tocsin.refits.results import FindingKind, Refit, Verdict
from tocsin.service.views import NO_SHARD, MonitorView
from tocsin.units import SECOND
from tocsin_connectors.notify.alerts import label_names
from tocsin_connectors.prometheus import Family, Sample

MOST_INCIDENT_SERIES = 500

# Present from the start, because increase() cannot see the first step of a new series.
_USUAL_REASONS = ("bad_json", "bad_time", "future", "late", "missing_field")
_PARTS = ("source", "store", "engine")
_OWN_LABELS = ("monitor", "incident_id", "direction", "severity", "scope", "detector")
_TARGET_LABELS = ("job", "instance", "pod", "shard")

_HELP = {
    "events_total": "Events accepted.",
    "events_rejected_total": "Messages set aside.",
    "events_held": "Rows whose stamps leap ahead and wait for later events to confirm them.",
    "events_unplaced_total": "Rows whose coordinates are missing, zero or out of range.",
    "incidents_total": "Incidents that have fired.",
    "incidents_open": "Incidents that are open.",
    "incident_firing": "1 for each open incident, unless it belongs to a backlog.",
    "watermark_timestamp_seconds": "The event time up to which bins are closed.",
    "newest_event_timestamp_seconds": "The time of the newest trusted event.",
    "source_lag_messages": "Offsets of a partition that are yet to be read.",
    "source_lag_bytes": "Bytes of the file that are yet to be read.",
    "source_caught_up_timestamp_seconds": "All that the source held at this time has been read.",
    "source_gaps_total": "Times that messages were deleted before they were read.",
    "part_up": "1 if that part of the monitor works.",
    "checkpoint_timestamp_seconds": "When this process last committed the monitor.",
    "checkpoint_duration_seconds": "How long that took.",
    "warm_up_ratio": "The share of the warm-up that has passed. No incident fires below 1.",
    "keys": "Keys that are remembered.",
    "key_evictions_total": "Keys forgotten to stay within max_keys.",
    "threshold_score": "The score at which a detector reports a rise, unless a key is rough.",
    "key_expected_events_per_second": "A notable key's usual rate, or its usual value.",
    "key_intensity_events_per_second": "A notable key's Hawkes intensity.",
    "key_evidence_ratio": "A detector's evidence on a notable key, as a share of its threshold.",
    "refit_up": "0 if the refit's last attempt failed.",
    "refit_running": "1 while the service runs the refit.",
    "refit_version": "How many of the refit's models have been adopted.",
    "refit_attempts_total": "The refit's attempts, by how they ended.",
    "refit_last_success_timestamp_seconds": "When a fit last ran to its end.",
    "refit_duration_seconds": "How long the last attempt took.",
    "refit_findings_total": "New change points, and moves of keys to a riskier cohort.",
    "cohort_keys": "A cohort's size.",
    "cohort_risk": "Events of a key in a day. For Cox, the chance of failure within the horizon.",
    "cohort_parameter": "A parameter of a cohort's model.",
    "delivery_messages_total": "Messages that a destination has taken.",
    "delivery_failures_total": "Attempts that failed and will be made again.",
    "delivery_refused_total": "Messages that a destination has refused.",
    "delivery_refused_messages": "Refused messages that it still lacks, and is offered again.",
    "delivery_pending_messages": "Messages that wait in the outbox.",
    "delivery_oldest_pending_timestamp_seconds": "When the oldest of those was queued.",
    "delivery_last_success_timestamp_seconds": "When the destination last took a request.",
    "delivery_up": "0 if the last attempt failed, or a refused message is still owed.",
    "store_size_bytes": "The store's size on disk.",
    "config_up": "0 if the last reload was refused, so that an older config is running.",
    "config_problem": "1, with the cause, while that is so.",
}


def _family(name: str) -> Family:
    kind: Literal["counter", "gauge"] = "counter" if name.endswith("_total") else "gauge"
    return Family(f"tocsin_{name}", kind, _HELP[name])


FAMILIES = {name: _family(name) for name in _HELP}

_Row = tuple[str, Mapping[str, str], float | None]
"""A metric's short name, labels and value. There is no series while the value is None."""


def samples(
    views: Sequence[MonitorView],
    destinations: Iterable[DestinationStats],
    store_size: int,
    config_problem: str | None = None,
) -> Iterator[Sample]:
    """Every series."""
    leads = all(view.leads for view in views)
    rows: list[_Row] = [("store_size_bytes", {}, store_size if leads else None)]
    rows.append(("config_up", {}, config_problem is None))
    rows += [("config_problem", {"cause": config_problem}, 1)] if config_problem else []
    for view in views:
        own = list(_parts(view))
        if view.shard != NO_SHARD:
            own += [*_progress(view), *_health(view), *_incidents(view), *_keys(view)]
        if view.shard in (None, "all", "total"):
            own += _refits(view)
        whose = {"monitor": view.name} | ({"shard": view.shard} if view.shard else {})
        rows += [(name, {**whose, **labels}, value) for name, labels, value in own]
    for stats in destinations:
        rows += _delivery(stats, leads)
    return (Sample(FAMILIES[name], at, value) for name, at, value in rows if value is not None)


def _progress(view: MonitorView) -> Iterator[_Row]:
    committed = view.committed
    yield "events_total", {}, committed.events
    for reason, total in (dict.fromkeys(_USUAL_REASONS, 0) | dict(committed.rejected)).items():
        yield "events_rejected_total", {"reason": reason}, total
    yield "events_held", {}, committed.held
    yield "events_unplaced_total", {}, committed.engine.unplaced if view.config.place else None
    yield "watermark_timestamp_seconds", {}, _seconds(committed.watermark)
    yield "newest_event_timestamp_seconds", {}, _seconds(committed.newest)
    yield "warm_up_ratio", {}, committed.engine.warmed


def _parts(view: MonitorView) -> Iterator[_Row]:
    for part in _PARTS:
        yield "part_up", {"part": part}, part not in view.problems


def _health(view: MonitorView) -> Iterator[_Row]:
    for partition, lag in view.lag.items():
        if view.config.source.file:
            yield "source_lag_bytes", {}, lag
        else:
            yield "source_lag_messages", {"partition": str(partition)}, lag
    yield "source_caught_up_timestamp_seconds", {}, _seconds(view.caught_up_at)
    yield "source_gaps_total", {}, view.committed.gaps
    yield "checkpoint_timestamp_seconds", {}, _seconds(view.saved_at)
    yield "checkpoint_duration_seconds", {}, view.checkpoint_seconds


def _incidents(view: MonitorView) -> Iterator[_Row]:
    committed = view.committed
    yield "incidents_total", {}, committed.incidents
    yield "incidents_open", {}, len(committed.open_incidents)
    firing = [each for each in committed.open_incidents if each.id not in committed.withheld]
    # Oldest first, so that a new incident never displaces the series of one that is still open.
    firing.sort(key=lambda incident: (bool(incident.key), incident.fired_at, incident.id))
    for incident in firing[:MOST_INCIDENT_SERIES]:
        labels = {
            "severity": incident.severity,
            **view.config.labels,
            **_key_labels(view, incident.key),
            "incident_id": incident.id,
            "direction": incident.direction,
        }
        yield "incident_firing", labels, 1


def _keys(view: MonitorView) -> Iterator[_Row]:
    engine = view.committed.engine
    yield "keys", {}, engine.keys
    yield "key_evictions_total", {}, engine.evictions
    for detector, score in engine.thresholds.items():
        yield "threshold_score", {"detector": detector}, score
    for key in view.committed.notable:
        labels = _key_labels(view, key.key)
        yield "key_expected_events_per_second", labels, key.expected_rate
        yield "key_intensity_events_per_second", labels, key.intensity
        for detector, share in key.evidence.items():
            yield "key_evidence_ratio", {**labels, "detector": detector}, share


def _key_labels(view: MonitorView, key: Mapping[str, str]) -> dict[str, str]:
    """`scope` tells the total from an empty key, which Prometheus takes for no label."""
    names = label_names(
        key, [*_OWN_LABELS, *view.config.labels, *(["shard"] if view.shard else [])]
    )
    labels = {names[column]: value for column, value in key.items()}
    # Rules and dashboards drop these as the scrape's own, so the key needs a second name.
    for name in _TARGET_LABELS:
        if name in key and name in labels:
            labels.setdefault(f"key_{name}", key[name])
    return {**labels, "scope": _scope(view, key)}


def _scope(view: MonitorView, key: Mapping[str, str]) -> str:
    columns = view.config.key, view.config.group
    names, groups = ([each] if isinstance(each, str) else list(each) for each in columns)
    if not key or list(key) == names:
        return "key" if key else "total"
    return "group" if next(iter(key)) in groups else "area"


def _refits(view: MonitorView) -> Iterator[_Row]:
    for refit in view.refits.refits():
        rows = [("refit_running", {}, view.refits.running == refit.name), *_refit(refit)]
        yield from ((name, {"refit": refit.name, **labels}, at) for name, labels, at in rows)


def _refit(refit: Refit) -> Iterator[_Row]:
    _, status, result = refit
    yield "refit_up", {}, status.verdict != "failed"
    yield "refit_version", {}, result.version if result else 0
    yield "refit_last_success_timestamp_seconds", {}, _seconds(status.last_success_at)
    yield "refit_duration_seconds", {}, status.seconds if status.verdict else None
    for verdict in get_args(Verdict):
        yield "refit_attempts_total", {"verdict": verdict}, status.attempts.get(verdict, 0)
    for kind in get_args(FindingKind):
        yield "refit_findings_total", {"kind": kind}, status.findings.get(kind, 0)
    for cohort in result.cohorts if result else ():
        yield "cohort_keys", {"cohort": cohort.id}, cohort.size
        yield "cohort_risk", {"cohort": cohort.id}, cohort.risk
        for name, value in cohort.parameters.items():
            yield "cohort_parameter", {"cohort": cohort.id, "parameter": name}, value


def _delivery(stats: DestinationStats, leads: bool) -> list[_Row]:
    values = {
        "messages_total": stats.delivered,
        "failures_total": stats.failures,
        "refused_total": stats.refused,
        "refused_messages": stats.owed if leads else None,
        "pending_messages": stats.pending if leads else None,
        "oldest_pending_timestamp_seconds": stats.oldest_pending_at if leads else None,
        "last_success_timestamp_seconds": stats.last_success_at,
        "up": stats.problem is None if leads else None,
    }
    return [(f"delivery_{name}", {"destination": stats.name}, at) for name, at in values.items()]


def _seconds(instant: int | None) -> float | None:
    return None if instant is None else instant / SECOND
