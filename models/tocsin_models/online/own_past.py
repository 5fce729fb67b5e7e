"""A series' own largest episodes in one direction, and the thresholds that they give.

An episode's size is its count less the expected count, over all the bins that it lasts, and
discounted for how many those are. Its surprise is how far its score passed the pooled threshold,
or fell short of it, in units of that tail's scale.
"""

import math

from tocsin_models.jit import piece, whole
from tocsin_models.online.records import Record, Records, layout

SIZES = 8
HABIT = 4  # so many surprises are a habit. Fewer are incidents, and raise no threshold.
LULL = 3  # bins without a case that end an episode
_DISCOUNT = 0.4  # a power of the length. Noise grows by 0.5, so long episodes still gain.
_MARGIN = 2.2  # nats: chance lifts the fourth surprise by so much in one tidy series of 900
_ALWAYS = 7.0  # times the largest size: whatever the past, this much is an alarm
_FEW_EVENTS = 4.0  # so that what dwarfs the past is beyond chance too
_STEEP = 2.0  # times the forecast: a slow drift can add up to any number of events
_RECORDS_COUNT = 0.3  # alarms allowed in the past, from which it is long enough to judge by
_STANDS_OUT = 1.5  # times the smallest size kept: a record that is less is only the usual noise
_LEAST_SHAPE, _SHAPE_MARGIN = 0.15, 1.3  # a shape from so few sizes is unsure by almost half
_FAR_BELOW = 64.0  # added to surprises, so that 0 is an empty place

_SIZE = layout([("value", "f4"), ("bin", "i4")])
PAST = layout(
    [
        ("sizes", _SIZE, (SIZES,)),  # the largest first
        ("surprises", _SIZE, (HABIT + 2,)),
        ("most", _SIZE),  # events in one episode
        ("expected", _SIZE),  # the largest that an operator has called expected
        ("real", _SIZE),  # the size of the latest that one has called real
        ("is_real", "?"),  # the episode in hand
        ("size", "f4"),  # of the episode in hand, which is not yet among those
        ("surprise", "f4"),
        ("events", "f4"),
        ("first", "i4"),
        ("last", "i4"),
        ("has_been_rough", "?"),
    ]
)


@piece
def _insert(peaks: Record, value: float, bin: int) -> None:
    for peak in peaks:
        if value > peak.value:
            peak.value, value = value, peak.value
            peak.bin, bin = bin, peak.bin


@piece
def _drop(peaks: Record, first: float, last: float) -> None:
    kept = 0
    for peak in peaks:
        value, peak.value = peak.value, 0.0
        if not first <= peak.bin <= last:
            peaks[kept].value, peaks[kept].bin = value, peak.bin
            kept += 1


@piece
def forget(past: Record, first: float, last: float) -> None:
    """Drop the episodes that began in these bins."""
    _drop(past.sizes, first, last)
    _drop(past.surprises, first, last)
    if first <= past.most.bin <= last:
        past.most.value, past.most.bin = past.sizes[0].value, past.sizes[0].bin


@whole
def teach(pasts: Records, first: float, last: float, real: bool) -> None:
    """An episode that was real is no part of what is usual. Either verdict marks its size."""
    past, first = pasts[0], first - LULL
    in_hand = past.size > 0 and past.last >= first and past.first <= last
    size = max(past.size * in_hand, past.real.value * (first <= past.real.bin <= last))
    for peak in past.sizes:
        size = max(size, peak.value * (first <= peak.bin <= last))
    if in_hand:
        past.is_real = real
    if real:
        forget(past, first, last)
        past.real.value, past.real.bin = size, last
        if past.expected.value >= size > 0 or first <= past.expected.bin <= last:
            past.expected.value = 0.0
    elif size > past.expected.value:
        past.expected.value, past.expected.bin = size, last


@piece
def forget_rhythm(past: Record, row: Record) -> None:
    """The forecast now expects these peaks, so they say nothing of its errors to come."""
    if past.first >= row.bin - row.recurs_within:
        past.size = past.surprise = past.events = 0.0
    for cycle in range(row.recurrences):
        then = row.bin - cycle * row.recurs_every
        forget(past, then - row.recurs_within, then + row.recurs_within / 2 - 1)


@piece
def size_of(case: Record, now: int) -> float:
    return float(
        min(abs(case.observed - case.expected), 1e30) / max(now + 1 - case.onset, 1.0) ** _DISCOUNT
    )


@piece
def dwarfs(past: Record, row: Record, case: Record) -> tuple[float, float]:
    """1 or more if a rise is so far beyond all before it that it must fire: in all, and in one bin.

    It holds even if the forecast has learned to expect a great deal.
    """
    highest = max(row.highest, _FEW_EVENTS) if row.highest > 0 else math.inf
    in_all = (case.observed - case.expected) / max(past.most.value, highest)
    steep = case.observed > _STEEP * case.expected
    return in_all * steep / _ALWAYS, row.count / highest / _ALWAYS


@piece
def note(past: Record, now: int, case: Record, surprise: float) -> None:
    """Count a case toward the episode in hand, or begin another."""
    size, quiet = size_of(case, now), now - past.last
    # A long window may take in an earlier spike. The leap in its size shows a new one.
    leaps = quiet > max(LULL, (past.last - past.first) / 2) and size > 2 * past.size
    if leaps or case.onset > past.last + LULL or past.size == 0:
        if past.is_real:
            past.size, past.surprise, past.events, past.is_real = 0.0, 0.0, 0.0, False
        _insert(past.sizes, past.size, past.first)
        _insert(past.surprises, past.surprise, past.first)
        if past.events > past.most.value:
            past.most.value, past.most.bin = past.events, past.first
        past.events = 0.0
        past.size, past.surprise, past.first = 0.0, 0.0, max(case.onset, past.last)
    past.size, past.last = max(past.size, size), now
    past.events = max(past.events, min(abs(case.observed - case.expected), 1e30))
    past.surprise = max(past.surprise, min(surprise + _FAR_BELOW, 1e30))


@piece
def is_rough(past: Record, alarms: float, least: float) -> bool:
    """Whether surprises come too often for the pooled tail, in a past that allowed so many alarms.

    `least` is the surprise of the lowest score that is ever noted.
    """
    usual = max(math.log(alarms / HABIT), least)
    if past.surprises[HABIT - 1].value - _FAR_BELOW > usual + _MARGIN:
        past.has_been_rough = True
    # A habit outlives a calm spell, but is none unless it brings scores near the threshold.
    past.has_been_rough &= past.surprises[1].value - _FAR_BELOW > -_MARGIN
    return bool(past.has_been_rough and past.sizes[HABIT - 1].value > 0)


@piece
def _record_size(past: Record, alarms: float) -> float:
    """The size that the past reached about as often as its alarms allow.

    It is never the very largest, which may have been the one great storm.
    """
    sizes = past.sizes
    rank = min(int(alarms + 1.5), SIZES - 1)
    reached = sizes[rank].value * max(_RECORDS_COUNT / alarms, 1.0)
    reached = min(reached, _ALWAYS * sizes[0].value)
    return float(max(reached, _STANDS_OUT * sizes[SIZES - 1].value))


@piece
def _pareto_size(past: Record, alarms: float) -> tuple[float, float]:
    """The size that a Pareto tail through the moderate episodes gives so many alarms; its shape.

    The shape is Hill's estimate. The two largest count as the third, so that they cannot bend it.
    """
    sizes, shape = past.sizes, 0.0
    least = max(sizes[SIZES - 1].value, sizes[HABIT - 1].value / 4, 1e-9)
    for place in range(SIZES - 1):
        shape += math.log(max(sizes[max(place, 2)].value, least) / least) / (SIZES - 3)
    size = sizes[HABIT - 1].value * (HABIT / alarms) ** (_LEAST_SHAPE + _SHAPE_MARGIN * shape)
    return max(size, _STANDS_OUT * sizes[SIZES - 1].value), shape


@piece
def needed_size(past: Record, alarms: float, rough: bool) -> tuple[float, float]:
    """The size at which an episode is an alarm, and the Pareto shape of a rough series."""
    if rough:
        fitted, shape = _pareto_size(past, alarms)
        return min(_record_size(past, alarms), fitted), shape
    return _record_size(past, alarms) if past.sizes[SIZES - 1].value > 0 else math.inf, 0.0
