"""The total's shape within the hour, for short bins: ramps, and jobs that run on the minute."""

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.jit import piece
from tocsin_models.online.lanes import load, store_row
from tocsin_models.online.records import Fields, Record

_MEMORY_DAYS = 60
_RAMP_PRIOR = 50.0  # events: with few, a ramp would be mostly noise

SHARED_FIELDS: Fields = [
    ("minutes", "i8"),  # parts of an hour
    ("minute_count", "f8", (24, 60)),
    ("minute_bins", "f8", (24, 60)),
    ("minute_factor", "f8", (24, 60)),
]


def start(shared: Record, minutes: int) -> None:
    """Begin with flat hours."""
    shared["minutes"], shared["minute_factor"] = minutes, 1


@piece
def learn(shared: Record, span: Record, count: float) -> None:
    """Take in the total's count for one bin."""
    kept = 1 - shared.minutes / (shared.bins_per_hour * _MEMORY_DAYS)
    cell = span.hour, span.minute
    shared.minute_count[cell] = kept * shared.minute_count[cell] + count
    shared.minute_bins[cell] = kept * shared.minute_bins[cell] + 1


@piece
def rescale(shared: Record, ratio: float) -> None:
    """Keep the shape across a change of level. Larger counts would pass their noise for shape."""
    for hour in range(24 if shared.minutes > 1 else 0):
        store_row(shared.minute_count, hour, load(shared.minute_count, hour) * min(ratio, 1.0))
        store_row(shared.minute_bins, hour, load(shared.minute_bins, hour) / max(ratio, 1.0))


def _ramps(counts: Floats, bins: Floats) -> Floats:
    """The rise in log rate through each hour, if the hours on both sides agree. A step has none."""
    logs = np.log((counts.sum(axis=1) + _RAMP_PRIOR) / np.maximum(bins.sum(axis=1), 1e-9))
    logs[bins.min(axis=1) == 0] = np.nan
    before, after = logs - np.roll(logs, 1), np.roll(logs, -1) - logs
    return np.where(before * after > 0, np.copysign(np.minimum(abs(before), abs(after)), after), 0)


def review(shared: Record, noise: float) -> None:
    """Refit. As in the week, each layer is shrunk by as much as noise could explain it."""
    minutes = shared["minutes"]
    if minutes < 2:
        return
    counts, bins = shared["minute_count"][:, :minutes], shared["minute_bins"][:, :minutes]
    hourly = counts.sum(axis=1) / np.maximum(bins.sum(axis=1), 1e-9)
    hour, minute = np.indices(counts.shape)
    factor = np.exp(np.outer(_ramps(counts, bins), (np.arange(minutes) + 0.5) / minutes - 0.5))
    factor /= factor.mean(axis=1, keepdims=True)
    for groups in (minute, hour * 6 + minute * 6 // minutes, hour * 60 + minute):
        observed = np.bincount(groups.ravel(), counts.ravel())
        expected = np.bincount(groups.ravel(), (bins * hourly[:, None] * factor).ravel())
        seen = np.count_nonzero(expected)
        signal = np.sum((observed - expected) ** 2 / (expected + 0.1)) / noise - seen
        if signal > 3 * np.sqrt(2 * seen):
            prior = expected.sum() / signal
            factor *= ((observed + prior) / (expected + prior))[groups]
    shared["minute_factor"][:, :minutes] = factor / factor.mean(axis=1, keepdims=True)
