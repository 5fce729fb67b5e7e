"""An incident, and a change to one."""

from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Literal

from tocsin.errors import UsageError
from tocsin.units import format_instant

VERDICTS = ("real", "expected")
_INSTANTS = ("started_at", "fired_at", "resolved_at")


def check_verdict(verdict: object) -> str:
    """The verdict. Raises UsageError if it is none of `VERDICTS`."""
    if verdict not in VERDICTS:
        raise UsageError('verdict must be "real" or "expected"')
    return str(verdict)


@dataclass(frozen=True)
class Incident:
    """A stretch of time in which one key, or the monitor's total, left its baseline."""

    id: str
    """The same for the same monitor, key, direction and firing time, in every run."""
    monitor: str
    key: dict[str, str]
    """Empty for the monitor's total. A group's has its column alone, and an area's has "area"."""
    direction: Literal["up", "down"]
    detectors: tuple[str, ...]
    """The detectors that agree, sorted."""
    started_at: datetime
    """The estimated onset."""
    fired_at: datetime
    """The event time at which the evidence was complete."""
    resolved_at: datetime | None
    observed: float
    """A whole number of events, unless a value is watched."""
    expected: float
    summary: str
    severity: Literal["warning", "critical"] = "warning"
    resolution: str | None = None
    """Why it closed: "recovered", "new_normal" or "gone"."""
    chance_once_in_days: float | None = None
    """Chance alone gives this much evidence, anywhere in the monitor, once in so many days."""
    branching: float | None = None
    """The share of its events that earlier events seem to have set off."""
    types: list[dict[str, Any]] = field(default_factory=list)
    """The event types that contribute most: type, observed, expected."""
    top_keys: list[dict[str, Any]] = field(default_factory=list)
    """For the total, the keys that contribute most: key, observed, expected."""
    cohorts: dict[str, str] = field(default_factory=dict)
    """The key's cohort under each refit."""
    rank: int | None = None
    """1 if no episode in this key's past was larger, 2 if one was, and so on, up to 8."""
    watched_days: float | None = None
    """How far back that past goes."""
    exposure: float | None = None
    """What `observed` and `expected` are out of, where a share or an exposure is watched."""
    aggregate: str | None = None
    """Where a value is watched: "mean", "sum" or "max". `observed` is that, for an average bin."""
    members: list[dict[str, str]] = field(default_factory=list)
    """For a group, the keys that it covers: at most 200."""
    explanation: list[dict[str, Any]] = field(default_factory=list)
    """The values that hold the excess, best first: where, observed, expected, share."""
    area: dict[str, float] | None = None
    """For a cluster in space: lat, lon, radius_km."""
    flushed: int | None = None
    """For a drop: the events beyond the usual that came as it ended, as after a stall."""
    acknowledgement: dict[str, str] | None = None
    """That somebody has it in hand: at, note."""
    verdict: dict[str, str] | None = None
    """What somebody made of it: verdict ("real" or "expected"), at, note."""

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        fields = asdict(self)
        fields["detectors"] = list(self.detectors)
        for name in _INSTANTS:
            fields[name] = fields[name] and format_instant(fields[name])
        return fields

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Incident":
        """The inverse of `to_dict`."""
        parsed = {name: fields[name] and datetime.fromisoformat(fields[name]) for name in _INSTANTS}
        return cls(**{**fields, **parsed, "detectors": tuple(fields["detectors"])})


@dataclass(frozen=True)
class Change:
    """A step in an incident's life, with the incident as it stood after that step."""

    kind: Literal["fired", "updated", "resolved"]
    incident: Incident
    trace: dict[str, Any] | None = field(default=None, compare=False, repr=False)
    """The key's bins from before the onset until now, if the engine was asked to trace."""
