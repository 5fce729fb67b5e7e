"""What a replay keeps for its report: the total over time, and the rarest incidents' traces."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tocsin.incident import Change, Incident
from tocsin.replay.plan import Extent
from tocsin.settings import Settings
from tocsin.units import DAY, HOUR, WEEK
from tocsin_connectors.batch import EventBatch

_MOST_BARS = 600
_MOST_TRACES = 500


def rarest_first(incident: Incident) -> tuple[float, float]:
    """For sorting. Chance is capped, so the Poisson deviance decides among the rarest."""
    observed, expected = incident.observed, max(incident.expected, 1e-6)
    deviance = (observed * math.log(observed / expected) if observed else 0) - observed + expected
    return -(incident.chance_once_in_days or 0), -deviance


class Recording:
    """Its size does not grow with the file."""

    def __init__(self, settings: Settings, extent: Extent) -> None:
        from tocsin.engine.bins import Bins

        least = extent.span / _MOST_BARS
        # Bars of whole days or weeks keep those rhythms from beating against the bars.
        rounded = (step for step in (WEEK, DAY, HOUR) if least > step / 2)
        step = next((at for at in rounded if at % settings.bin_width == 0), settings.bin_width)
        self.width = step * max(math.ceil(least / step), 1)
        bars = Bins(self.width, settings.timezone)
        numbers = range(bars.index(extent.first), bars.index(extent.last) + 2)
        self.edges = np.array([bars.start(number) for number in numbers])
        self.counts = np.zeros(len(self.edges) - 1)
        self.traces: dict[str, dict[str, Any]] = {}
        self._ranks: dict[str, tuple[float, float]] = {}

    def count(self, batch: EventBatch) -> None:
        """Add events within the extent."""
        bars = np.searchsorted(self.edges, batch.time, side="right") - 1
        counts = None if batch.count is None else np.nan_to_num(batch.count)
        self.counts += np.bincount(bars, counts, len(self.counts))

    def keep(self, changes: Iterable[Change]) -> None:
        """Keep the latest trace of each of the rarest incidents."""
        for change in changes:
            if change.trace:
                self.traces[change.incident.id] = change.trace
                self._ranks[change.incident.id] = rarest_first(change.incident)
        for dropped in sorted(self._ranks, key=self._ranks.__getitem__)[_MOST_TRACES:]:
            del self.traces[dropped], self._ranks[dropped]
