"""One key's recent bins, for charts."""

from typing import Any

import numpy as np

from tocsin.calendars import CalendarRow
from tocsin.engine.bins import Bins
from tocsin.engine.measures import significant
from tocsin_models.arrays import Floats
from tocsin_models.online.readings import DETECTOR_NAMES
from tocsin_models.online.records import COUNT, MEAN, REASONS, TINY
from tocsin_models.online.watch import Watch

Trace = dict[str, Any]
"""JSON-ready lists with an entry for each bin, and None where nothing was recorded.

`start` (microseconds; one more entry, the end of the last bin), `observed`, `expected`, `spread`
(variance over mean), `intensity` (events a bin, at the bin's end), `reason` (why a high score did
not fire), and `evidence`, which has a list for each detector of its score as a share of its
threshold. `expected` and `spread` are never None: where they were not recorded, they come from the
forecast as it now stands. `measure` is there, as "value", if these are values and not counts.
"""


def trace(watch: Watch, bins: Bins, origin: int, slot: int, count: int) -> Trace:
    """The last `count` closed bins of a key. `origin` is the number of the monitor's first bin."""
    identity, stop = watch.series.series[slot], watch.now
    first = max(stop - count, 0)
    spans = bins.spans(origin + first, origin + stop)
    expected, spread = watch.forecast.usual(slot, spans)
    observed, intensity = np.full((2, len(spans)), np.nan)
    evidence = np.full((len(spans), len(DETECTOR_NAMES)), np.nan)
    reasons = np.zeros(len(spans), np.int8)
    entries = watch.readings.journal(identity["hash"], first, stop)
    rows = entries["bin"] - first
    measure, exposure = watch.rules.measure, np.ones(len(spans))
    if measure == COUNT:
        observed[max(identity["last_event"] + 1 - first, 0) :] = 0
    else:
        exposure[:] = watch.readings.series[slot]["exposure"] or 1
        expected *= exposure / np.maximum(spans["length"], TINY)
    exposure[rows] = entries["exposure"]
    observed[rows], expected[rows] = entries["count"], entries["expected"]
    for row, entry in zip(rows[entries["bins"] > 1.5], entries[entries["bins"] > 1.5], strict=True):
        gap = slice(max(row + 1 - round(entry["bins"]), 0), row + 1)
        observed[gap], expected[gap] = 0, entry["expected"] / entry["bins"]
    spread[rows], intensity[rows] = entries["dispersion"], entries["intensity"]
    evidence[rows], reasons[rows] = entries["strength"], entries["reason"]
    if measure >= MEAN:
        for column in (observed, expected, spread, intensity):
            column /= watch.series.unit * exposure
    return {
        **({"measure": "value"} if measure >= MEAN else {}),
        "start": [*spans["start"].tolist(), bins.start(origin + stop)],
        "observed": _listed(observed),
        "expected": _listed(expected),
        "spread": _listed(spread),
        "intensity": _listed(intensity),
        "reason": [REASONS[reason] for reason in reasons.tolist()],
        "evidence": {
            name: _listed(evidence[:, number])
            for number, name in enumerate(DETECTOR_NAMES)
            if name in watch.rules.detectors
        },
    }


def _listed(values: Floats) -> list[float | None]:
    small = np.nanmax(values, initial=0) < 1
    rounded = map(significant, values) if small else np.round(values, 4).tolist()
    return [None if value != value else value for value in rounded]


def mark_muted(trace: Trace, mutes: list[CalendarRow]) -> None:
    """Make these spans unknown, and list them in `muted`, so that nobody counts them again."""
    edges = np.array(trace["start"])
    trace["muted"] = [(row.start, row.end) for row in mutes]
    for start, end in trace["muted"]:
        for place in np.flatnonzero((edges[1:] > start) & (edges[:-1] < end)).tolist():
            trace["observed"][place] = None
