"""Each key's latest spacings between events, in time rescaled so that their usual mean is 1."""

import math

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.jit import piece
from tocsin_models.online.records import Fields, Record, Records

WINDOW = 48
_SPACINGS_PER_BIN = 16  # busier keys use every second event, every third, and so on

KEY_FIELDS: Fields = [
    ("spacing", "f4", (WINDOW,)),  # a ring
    ("spacings", "i1"),  # how many it holds
    ("spacing_head", "i1"),  # where the next one goes
    ("spacing_stride", "f4"),  # events in each spacing
    ("least_stride", "f4"),  # of those in the window
    ("least_stride_lasts", "i1"),  # for this many more spacings
    ("spacings_exact", "i1"),  # how many of the newest lie between single, timed events
    ("unspaced_events", "f8"),  # since the last spacing ended
    ("unspaced_expected", "f8"),
]


@piece
def forget(key: Record) -> None:
    """Empty the window."""
    key.spacings, key.unspaced_events, key.unspaced_expected = 0, 0.0, 0.0


@piece
def record(key: Record, step: Record, points: Records) -> None:
    """Add the spacings that end in this bin. Events without times are taken as evenly spread."""
    stride = max(1.0, np.ceil(step.high / _SPACINGS_PER_BIN))
    key.spacing_stride = stride
    key.unspaced_expected += step.gap_high
    event = max(stride - key.unspaced_events, 1.0)
    beyond = step.count - event
    ends = max(math.floor(beyond / stride if stride > 1 else beyond) + 1, 0)
    step.fresh = min(ends, WINDOW)
    key.least_stride_lasts -= step.fresh
    if stride <= key.least_stride or key.least_stride_lasts <= 0:
        key.least_stride, key.least_stride_lasts = stride, WINDOW
    before = 0.0
    # Of a flood, only as many spacings as the window holds are worked out.
    for end in range(max(ends - WINDOW - 1, 0), ends):
        rank = event + end * stride
        at = points[int(rank) - 1].at if step.points else (rank - 0.5) / step.count
        events = key.unspaced_events + event if end == 0 else stride
        key.spacing[key.spacing_head] = (key.unspaced_expected + (at - before) * step.high) / events
        key.spacing_head = key.spacing_head + 1 if key.spacing_head + 1 < WINDOW else 0
        key.unspaced_expected, before = 0.0, at
    if ends:
        key.unspaced_events = step.count - (event + (ends - 1) * stride)
    else:
        key.unspaced_events += step.count
    key.unspaced_expected += (1 - before) * step.high
    if ends:
        exact = step.points > 0 and stride == 1
        key.spacings_exact = min(key.spacings_exact + ends, WINDOW) if exact else 0
    key.spacings = min(key.spacings + ends, WINDOW)


def latest(key: Record, most: int) -> Floats:
    """The newest spacings between single, timed events, oldest first."""
    ordered = np.roll(key["spacing"], -key["spacing_head"])
    return np.array(
        ordered[WINDOW - int(min(key["spacings"], key["spacings_exact"], most)) :], float
    )
