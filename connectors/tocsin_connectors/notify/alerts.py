"""Incidents as alerts of Alertmanager's API v2."""

import json
import re
from collections.abc import Collection, Iterable
from datetime import UTC, datetime
from typing import Any

from tocsin_connectors.errors import InputError
from tocsin_connectors.notify.destination import Notice
from tocsin_connectors.notify.webhooks import describe_subject

_LABEL_NAME = re.compile(r"(?!__)[a-zA-Z_][a-zA-Z0-9_]*")
_FIXED_LABELS = ("monitor", "incident_id", "direction")
_ANNOTATED = (
    "observed",
    "expected",
    "started_at",
    "fired_at",
    "resolved_at",
    "resolution",
    "chance_once_in_days",
    "branching",
    "flushed",
)


def check_labels(names: Iterable[str]) -> None:
    """Raise InputError unless a user may give labels of these names."""
    for name in names:
        if name in _FIXED_LABELS:
            raise InputError(f"the label {name!r} is set by Tocsin: choose another name")
        if not _LABEL_NAME.fullmatch(name):
            raise InputError(
                f"{name!r} is not a label name: use letters, digits and '_', "
                "and start with neither a digit nor '__'"
            )


def label_names(columns: Collection[str], taken: Iterable[str]) -> dict[str, str]:
    """A safe name for each key column, apart from the taken names and from each other."""
    used = set(taken)
    names = {name: name for name in columns if _LABEL_NAME.fullmatch(name) and name not in used}
    used.update(names)
    for column in sorted(set(columns) - set(names)):
        name = re.sub(r"[^a-zA-Z0-9_]", "_", column)
        while name in used or not _LABEL_NAME.fullmatch(name):
            name = f"key_{name}"
        names[column] = name
        used.add(name)
    return names


def alert(first: Notice, incident: Notice, starts_at: int, ends_at: int) -> dict[str, Any]:
    """The alert for an incident as it stands. Times are wall-clock microseconds.

    Labels are an alert's identity, so they come from the first notice and never change.
    """
    return {
        "labels": _labels(first),
        "annotations": _annotations(incident),
        "startsAt": _stamp(starts_at),
        "endsAt": _stamp(ends_at),
        **({"generatorURL": first["url"]} if first["url"] else {}),
    }


def _labels(notice: Notice) -> dict[str, str]:
    incident = notice["incident"]
    labels = {
        "alertname": "TocsinIncident",
        "severity": incident["severity"],
        **notice["labels"],
        "monitor": incident["monitor"],
        "incident_id": incident["id"],
        "direction": incident["direction"],
    }
    names = label_names(incident["key"], labels)
    labels.update((names[column], value) for column, value in incident["key"].items())
    return {name: value for name, value in labels.items() if value}


def _annotations(incident: Notice) -> dict[str, str]:
    annotations = {
        "summary": f"{describe_subject(incident)}: {incident['summary']}",
        "description": incident["summary"],
        "current_severity": incident["severity"],
        "detectors": ", ".join(incident["detectors"]),
    }
    for name in _ANNOTATED:
        if (value := incident.get(name)) is not None:
            annotations[name] = f"{value:.6g}" if isinstance(value, float) else str(value)
    for name in ("cohorts", "types", "top_keys", "members", "explanation", "area"):
        if incident.get(name):
            annotations[name] = json.dumps(incident[name], ensure_ascii=False)
    if acknowledgement := incident.get("acknowledgement"):
        annotations["acknowledged_at"] = acknowledgement["at"]
        annotations["acknowledged"] = acknowledgement["note"] or "yes"
    return annotations


def _stamp(instant: int) -> str:
    return datetime.fromtimestamp(instant / 1e6, UTC).isoformat(timespec="milliseconds")
