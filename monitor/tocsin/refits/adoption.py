"""A refit's result as an input to a monitor, and the drift that calls for the next."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from tocsin.engine import Engine
from tocsin.engine.feedback import Cohorts
from tocsin.engine.hashing import hash_keys
from tocsin.incident import Incident
from tocsin.refits.results import BRANCHING, Finding, Key, Result
from tocsin.units import to_datetime

_MOST_BINS_AT_ONCE = 4096
_FALSE_DRIFT = 0.01


@dataclass(frozen=True)
class Prepared:
    """A result in the form that a monitor uses. Making one is slow, and using it is quick."""

    result: Result
    cohort_of: Mapping[Key, str] = field(repr=False)
    priors: Cohorts | None

    @classmethod
    def of(cls, result: Result) -> Self:
        """Index the members."""
        cohort_of = {key: cohort.id for cohort in result.cohorts for key in cohort.members}
        return cls(result, cohort_of, _priors(result) if result.model == "dmhp" else None)


def _priors(result: Result) -> Cohorts:
    cohorts = result.cohorts
    columns = zip(*(key for cohort in cohorts for key in cohort.members), strict=True)
    return Cohorts(
        hashes=hash_keys(tuple(pa.array(column, pa.string()) for column in columns)),
        labels=np.repeat(np.arange(len(cohorts)), [cohort.size for cohort in cohorts]),
        branching=np.array([[each.parameters[name] for name in BRANCHING] for each in cohorts]),
    )


class Report(NamedTuple):
    """A finding of the named refit."""

    refit: str
    finding: Finding

    def as_incident(self, monitor: str) -> Incident:
        """In the form that every destination takes. It is over as soon as it is found."""
        finding = self.finding
        identity = " ".join([monitor, self.refit, finding.id]).encode()
        return Incident(
            id=hashlib.sha256(identity).hexdigest()[:16],
            monitor=monitor,
            key={"refit": self.refit, "cohort": finding.cohort},
            direction=finding.shift.direction if finding.shift else "up",
            detectors=(finding.kind,),
            started_at=to_datetime(finding.shift.at if finding.shift else finding.found_at),
            fired_at=to_datetime(finding.found_at),
            resolved_at=None,
            observed=finding.size,
            expected=0.0,
            summary=finding.summary,
            cohorts={self.refit: finding.cohort},
        )


class Adoption:
    """Which result of each refit a shard uses, and from which bin. No clock and no I/O."""

    def __init__(self, key_columns: Sequence[str], state: Mapping[str, Any]) -> None:
        self._key_columns = key_columns
        self._in_use: dict[str, dict[str, Any]] = state.get("in_use", {})
        self._steered_by: list[Any] | None = state.get("steered_by")
        self._prepared: Mapping[str, Prepared] = {}

    def state(self) -> dict[str, Any]:
        """For the checkpoint. The priors themselves are in the engine's state."""
        return {"in_use": self._in_use, "steered_by": self._steered_by}

    def adopt(self, prepared: Mapping[str, Prepared], engine: Engine) -> list[Report] | None:
        """Use these results from the next bin on. Returns their news, or None if nothing changed.

        The first DMHP among them steers the Hawkes detector.
        """
        self._prepared, before = prepared, self._in_use
        versions = {name: each.result.version for name, each in prepared.items()}
        steering = next((name for name, each in prepared.items() if each.priors), None)
        steered_by = None if steering is None else [steering, versions[steering]]
        known = {name: each["version"] for name, each in before.items()}
        if (versions, steered_by) == (known, self._steered_by):
            return None
        if steered_by != self._steered_by:
            engine.steer(None if steering is None else prepared[steering].priors)
        self._steered_by = steered_by
        self._in_use = {
            name: before[name]
            if known.get(name) == version
            else {"version": version, "since": engine.closed_until}
            for name, version in versions.items()
        }
        return [
            Report(name, finding)
            for name, each in prepared.items()
            for finding in each.result.findings
            if finding.version > known.get(name, versions[name] - 1)
        ]

    def named(self, incident: Incident) -> Incident:
        """The incident with its key's cohort under each refit."""
        if not (self._prepared and incident.key and set(incident.key) == set(self._key_columns)):
            return incident
        key = tuple(incident.key[column] for column in self._key_columns)
        found = {name: each.cohort_of.get(key) for name, each in self._prepared.items()}
        return replace(incident, cohorts={name: cohort for name, cohort in found.items() if cohort})


class Drift:
    """river's ADWIN on the residuals of a monitor's total. It starts afresh with the process."""

    def __init__(self, found_at: int | None) -> None:
        self.found_at = found_at
        """The end of the last bin at which the residuals' mean was seen to have moved."""

    @cached_property
    def _adwin(self) -> Any:
        from river.drift import ADWIN  # Slow to load, and most monitors have no refit.

        return ADWIN(delta=_FALSE_DRIFT, clock=4)

    def watch(self, engine: Engine, since: int | None) -> None:
        """Take in the bins that have closed since that time. The engine must be traced."""
        fresh = round(((engine.closed_until or 0) - (since or 0)) / engine.settings.bin_width)
        trace = engine.trace({}, min(max(fresh, 1), _MOST_BINS_AT_ONCE))
        if trace is None or engine.status().warming_up:
            return
        bins = (trace["start"][1:], trace["observed"], trace["expected"], trace["spread"])
        for end, observed, expected, spread in zip(*bins, strict=True):
            if observed is not None and expected:
                residual = (observed - expected) / math.sqrt(expected * spread)
                # ADWIN's bound is for values from 0 to 1.
                self._adwin.update(NormalDist().cdf(residual))
                if self._adwin.drift_detected:
                    self.found_at = end
