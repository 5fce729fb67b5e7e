"""Hours in which a key's events come in a lump, as from a nightly job, when bins are shorter.

A key's own shape has hourly steps, so it spreads the job over its hour: the job's bins look like a
burst and the rest like a lull. Once an hour is known for that, only its sum is judged.
"""

import math

from tocsin_models.jit import piece
from tocsin_models.online.records import UP, Fields, Record

_LEAST_EVENTS = 12
_HEADROOM = 2.0  # times the hour's usual count
_SUSPECTED, _KNOWN, _SURE = 1, 2, 3  # a weekday without a lump is a step down

KEY_FIELDS: Fields = [
    ("lumpiness", "i8"),  # two bits for each hour of the day
    ("cell_squares", "f8"),  # of the counts in the hour in progress, each over its exposure
]


@piece
def _lumpiness(key: Record) -> int:
    return int(key.lumpiness >> 2 * (key.cell % 24) & 3)


@piece
def allow(key: Record, shared: Record, step: Record, span: Record) -> None:
    """In such an hour, widen the band of usual counts to hold this one, while the sum allows."""
    rising = key.open and key.direction == UP
    step.lumped = key.shaped and _lumpiness(key) >= _KNOWN and not rising
    if step.lumped:
        bins = shared.bins_per_hour
        room = _HEADROOM * step.high * bins + 3 * math.sqrt(step.high * bins) - key.cell_count
        step.high = max(step.high, min(step.count, room))
        if span.bins_left_in_hour == 0 and step.count == 0 and shared.bin - key.last_event >= bins:
            step.gap_low = step.low * (bins - 1)  # the whole hour was empty
        else:
            step.low = step.gap_low = 0.0
        step.slack = step.high


@piece
def end_hour(key: Record, shared: Record, trusted: bool) -> None:
    """Judge the hour that was learned. If `trusted`, one lump is enough."""
    if key.cell_exposure > 0 and shared.bins_per_hour > 1:
        before, bins = _lumpiness(key), shared.bins_per_hour
        pearson = key.cell_squares * key.cell_exposure / max(key.cell_count, 1.0) - key.cell_count
        if key.cell_count >= _LEAST_EVENTS and pearson > (1 + key.excess[0]) * (2.5 * bins + 25):
            after = _SURE if before or trusted else _SUSPECTED
        else:
            # Many jobs rest at weekends.
            after = max(before - (key.cell < 5 * 24), 0)
        key.lumpiness += after - before << 2 * (key.cell % 24)
