"""Turns the watch's record of an incident into an `Incident`, and puts it into words."""

import hashlib
import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from tocsin.engine import findings, measures
from tocsin.engine.bins import Bins
from tocsin.engine.directory import TypeDirectory
from tocsin.engine.naming import Names
from tocsin.engine.sample import Sample
from tocsin.incident import Incident
from tocsin.settings import VALUES, Settings
from tocsin.units import DAY, describe_span, from_datetime, to_datetime
from tocsin_models.arrays import Floats
from tocsin_models.online.attribution import RECENT, USUAL
from tocsin_models.online.branching import branching
from tocsin_models.online.incidents import INCIDENT
from tocsin_models.online.records import AREA, CHANNELS, DOWN, GROUP, KEY, TOTAL, UP, Record
from tocsin_models.online.watch import Watch

_LISTED = 5
_OUT_OF = ("exposure", "share")
_LONGEST_CHANCE_DAYS = 365_000.0
_LAST_INSTANT = 2_932_897 * DAY - 1  # the end of the year 9999


class Narrator:
    """Builds incidents for one engine."""

    def __init__(
        self,
        settings: Settings,
        bins: Bins,
        watch: Watch,
        names: Names,
        types: TypeDirectory,
        sample: Sample,
    ) -> None:
        self._settings, self._bins, self._watch = settings, bins, watch
        self._names, self._types, self._sample = names, types, sample

    def fired(self, slot: int, state: Record, first_bin: int) -> Incident:
        """The incident that has just fired. `first_bin` is the number of the monitor's first."""
        key = self._names.key(slot)
        fired_at = self._bins.start(first_bin + int(state["fired"]) + 1)
        whole, part = divmod(float(state["onset"]), 1)
        onset = (
            self._bins.start(first_bin + int(whole)) + int(part * self._bins.width / 1e6) * 10**6
        )
        identity = json.dumps([self._settings.name, key, int(state["direction"]), fired_at])
        incident = Incident(
            id=hashlib.sha256(identity.encode()).hexdigest()[:16],
            monitor=self._settings.name,
            key=key,
            direction="up" if state["direction"] == UP else "down",
            detectors=(),
            started_at=to_datetime(onset),
            fired_at=to_datetime(min(fired_at, _LAST_INSTANT)),
            resolved_at=None,
            observed=0,
            expected=0.0,
            summary="",
            aggregate=self._settings.measure if self._settings.measure in VALUES else None,
        )
        return self.explained(incident, slot, state)

    def record_of(self, incident: Incident, first_bin: int) -> Record:
        """What the watch needs to go on with an open incident."""
        record, width = np.zeros(1, INCIDENT)[0], self._bins.width
        started = from_datetime(incident.started_at)
        onset = self._bins.index(started)
        record["open"], record["direction"] = True, UP if incident.direction == "up" else DOWN
        record["onset"] = onset - first_bin + (started - self._bins.start(onset)) / width
        record["fired"] = self._bins.index(from_datetime(incident.fired_at)) - 1 - first_bin
        record["elevated"] = self._watch.now - 1
        record["observed"] = record["events_since_fired"] = incident.observed
        record["expected"], record["critical"] = incident.expected, incident.severity == "critical"
        record["channels"] = sum(1 << CHANNELS.index(name) for name in incident.detectors)
        budget_days = self._settings.budget_span / DAY
        record["rarity"] = math.log((incident.chance_once_in_days or budget_days) / budget_days)
        record["strength"] = record["told_strength"] = max(math.exp(record["rarity"] / 2), 1)
        record["told_excess"] = abs(incident.observed - incident.expected) + 1
        record["larger"] = (incident.rank or 0) - 1
        record["watched"] = (incident.watched_days or 0) * DAY / width
        return record

    def explained(self, incident: Incident, slot: int, state: Record) -> Incident:
        """The incident with its contributors and branching worked out anew."""
        sign = 1 if state["direction"] == UP else -1
        share = incident.branching
        if sign > 0 and (estimate := branching(self._watch.attribution.spacings(slot))) is not None:
            share = round(estimate, 2)
        top_keys = self._top_keys(sign) if slot == TOTAL and self._settings.key else []
        types = self._top_types(slot, sign)
        incident = replace(incident, branching=share, types=types, top_keys=top_keys)
        identity = self._watch.series.series[slot]
        if identity["tier"] >= GROUP:
            incident = replace(incident, members=self._names.members(slot))
        rows = self._sample.rows_of(slot, identity, self._watch.now)
        if identity["tier"] == AREA:
            circle = self._watch.circles.circles[slot]
            incident = replace(incident, area=findings.area(rows, circle, state))
            rows = rows and findings.inside(rows, circle)
        if rows and self._settings.explain:
            explanation = findings.explanation(rows, self._settings, state)
            incident = replace(incident, explanation=explanation)
        return self.counted(incident, state)

    def counted(self, incident: Incident, state: Record) -> Incident:
        """The incident with its counts, detectors and summary as they now stand."""
        settings, width = self._settings, self._bins.width
        bins = int(state["elevated"]) + 1 - float(state["onset"])
        chance = settings.budget_span / DAY * math.exp(min(float(state["rarity"]), 50))
        agreeing = {name for bit, name in enumerate(CHANNELS) if state["channels"] >> bit & 1}
        incident = replace(
            incident,
            detectors=tuple(sorted(agreeing)),
            rank=int(state["larger"]) + 1 or None,
            watched_days=_rounded(float(state["watched"]) * width / DAY) or None,
            **self._figures(state["observed"], state["expected"], state["exposure"]),
            exposure=_rounded(state["exposure"]) if settings.measure in _OUT_OF else None,
            flushed=round(float(state["flushed"])) or None
            if settings.measure not in VALUES
            else None,
            severity="critical" if state["critical"] else "warning",
            chance_once_in_days=(
                None
                if settings.thresholds == "paper"
                else _rounded(min(chance, _LONGEST_CHANCE_DAYS))
            ),
        )
        return replace(incident, summary=_summary(incident, settings.measure, bins * width))

    def _figures(self, observed: float, expected: float, exposure: float = 1) -> dict[str, Any]:
        """Counts, or values in their own unit."""
        if self._settings.measure not in VALUES:
            return {"observed": round(float(observed)), "expected": _rounded(expected)}
        unit = self._watch.series.unit * (exposure or 1)
        pairs = ("observed", observed), ("expected", expected)
        return {name: measures.significant(value / unit) for name, value in pairs}

    def _largest(self, observed: Floats, expected: Floats, sign: int) -> dict[int, dict[str, Any]]:
        surplus = sign * (observed - expected)
        return {
            index: self._figures(observed[index], expected[index])
            for index in np.argsort(-surplus, kind="stable")[:_LISTED].tolist()
            if surplus[index] >= 1
        }

    def _top_types(self, slot: int, sign: int) -> list[dict[str, Any]]:
        attribution = self._watch.attribution
        if not len(attribution.by_type):
            return []
        counts = attribution.by_type[slot].astype(np.float64)
        # A new key is taken to have the mix of the whole monitor.
        fleet = attribution.by_type[TOTAL, USUAL].astype(np.float64)
        usual = counts[USUAL] + fleet / max(fleet.sum(), 1)
        expected = usual / max(usual.sum(), 1) * attribution.series["recent_expected"][slot]
        return [
            {"type": self._types.name(number), **figures}
            for number, figures in self._largest(counts[RECENT], expected, sign).items()
        ]

    def _top_keys(self, sign: int) -> list[dict[str, Any]]:
        keys = self._watch.attribution.series
        slots = np.flatnonzero(keys["part_spell"] == self._watch.attribution.shared["spell"])
        slots = slots[(slots != TOTAL) & (self._watch.series.series["tier"][slots] == KEY)]
        parts = self._largest(keys["part_observed"][slots], keys["part_expected"][slots], sign)
        return [
            {"key": self._names.key(slots[index]), **figures} for index, figures in parts.items()
        ]


def _rounded(value: float) -> float:
    return round(float(value), 1) if value >= 1 else float(f"{value:.2g}")


def _summary(incident: Incident, measure: str, span: float) -> str:
    figures = incident.observed, incident.expected, incident.exposure or 0
    summary = measures.comparison(measure, *figures, describe_span(span))
    if area := incident.area:
        summary += f", within {area['radius_km']:g} km of {area['lat']:.4f}, {area['lon']:.4f}"
    if incident.flushed:
        summary += f"; then {incident.flushed:,} more than usual at once, as if stalled and flushed"
    if incident.top_keys:
        columns = "/".join(incident.top_keys[0]["key"])
        *others, last = ("/".join(part["key"].values()) for part in incident.top_keys[:3])
        names = f"{', '.join(others)} and {last}" if others else last
        summary += f", over all keys; led by {columns} {names}"
    for found in incident.explanation[:1]:
        where = " and ".join(f"{name}={value}" for name, value in found["where"].items())
        change = "excess" if incident.direction == "up" else "shortfall"
        summary += f"; {found['share']:.0%} of the {change} has {where}"
    if incident.types and incident.types[0]["observed"] > incident.observed / 2:
        name = incident.types[0]["type"]
        summary += f"; mostly {name}" if name[:1].isalpha() else f"; mostly type {name}"
    if incident.branching:
        summary += "; events seem to set each other off"
    if incident.rank and incident.watched_days:
        place = {1: "", 2: "2nd ", 3: "3rd "}.get(incident.rank, f"{incident.rank}th ")
        change = "rise" if incident.direction == "up" else "drop"
        watched = describe_span(incident.watched_days * DAY)
        summary += f"; the {place}largest {change} in the last {watched}"
    return summary
