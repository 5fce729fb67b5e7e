"""What the engine shows of itself, for metrics and pages."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tocsin.units import SECOND
from tocsin_models.online.readings import DETECTOR_NAMES
from tocsin_models.online.records import AREA, COUNT, MEAN, NEVER, RATE_DOWN, REASONS, TOTAL, take
from tocsin_models.online.watch import Watch


@dataclass(frozen=True)
class EngineStatus:
    """The monitor as a whole."""

    keys: int
    evictions: int
    buffered_rows: int
    bins_closed: int
    warmed: float
    """The share of the warm-up that has passed."""
    thresholds: dict[str, float]
    """The score at which each detector reports a rise."""
    keys_come_and_go: bool
    """Keys leave so often that silence is not reported."""
    areas: int = 0
    unplaced: int = 0
    """Rows whose coordinates are missing, both zero or out of range."""
    swapped: int = 0
    """Those of them that would be in range the other way round."""

    @property
    def warming_up(self) -> bool:
        """Whether it is too early for any incident."""
        return self.warmed < 1


@dataclass(frozen=True)
class KeyView:
    """One key, as of the last closed bin. Rates are events a second."""

    key: dict[str, str]
    expected_rate: float
    intensity: float
    evidence: dict[str, float]
    """Each detector's score, as a share of its threshold."""
    in_incident: bool
    reason: str | None = None
    """Why a high score in its last bin raised no incident."""


def thresholds(watch: Watch) -> dict[str, float]:
    """The threshold of each detector in use, for a rise."""
    rises = np.delete(watch.rarity.thresholds(), RATE_DOWN).tolist()
    pairs = zip(DETECTOR_NAMES, rises, strict=True)
    return {name: threshold for name, threshold in pairs if name in watch.rules.detectors}


def notable(watch: Watch, most: int, key_of: Callable[[int], dict[str, str]]) -> list[KeyView]:
    """The total, then keys with an open incident, then those nearest to one."""
    if not watch.series.series["active_bins"][TOTAL] or most < 1:
        return []
    is_open = watch.incidents.series["open"]
    measure, forecast = watch.rules.measure, watch.forecast
    watched = forecast.due < NEVER if measure == COUNT else forecast.series["active_bins"] > 0
    if watch.rules.placed:
        watched &= watch.series.series["tier"] != AREA
    slots = np.union1d(np.flatnonzero(watched | is_open), [TOTAL])
    readings = take(watch.readings.series, slots)
    rank = np.minimum(readings["strength"].max(axis=1), 1e6) + 2e6 * is_open[slots]
    rank[slots == TOTAL] = np.inf
    order = np.lexsort((-watch.forecast.series["mean_rate"][slots], -rank))[:most]
    slots, readings = slots[order], take(readings, order)
    expected = readings["expected"].astype(np.float64)
    intensity = watch.hawkes.intensity(slots, expected, watch.now - 1.0 - readings["bin"])
    per_second = SECOND / watch.rules.bin_width
    if measure >= MEAN:
        expected = intensity = expected / watch.series.unit / np.maximum(readings["exposure"], 1)
        per_second = 1.0  # A value is no rate.
    return [
        KeyView(
            key=key_of(slot),
            expected_rate=float(expected[row] * per_second),
            intensity=float(intensity[row] * per_second),
            evidence={
                name: float(strength)
                for name, strength in zip(DETECTOR_NAMES, readings["strength"][row], strict=True)
                if name in watch.rules.detectors
            },
            in_incident=bool(is_open[slot]),
            reason=REASONS[readings["reason"][row]],
        )
        for row, slot in enumerate(slots.tolist())
    ]
