"""Where the baseline is unsure, a band of counts is usual. Margins are factors, up and down."""

import math

from tocsin_models.jit import piece
from tocsin_models.online.baseline.week import weeks_seen
from tocsin_models.online.lanes import bits, load
from tocsin_models.online.records import Record

_SATURDAY = 5


@piece
def common(total: Record, shared: Record, span: Record) -> tuple[float, float]:
    """For all keys: until this hour has been seen twice, and this day of the week once."""
    shape, weekend = shared.week[span.weekday, span.hour], span.weekday >= _SATURDAY
    days = alike = 0
    for day in range(7):
        weeks = weeks_seen(total.cell_weeks[span.hour], day)
        days, alike = days + weeks, alike + weeks * ((day >= _SATURDAY) == weekend)
    high = low = 1.0
    if shared.hours > 1 and days < 2:
        high, low = 1.5 * max(1 / shape, 1.0), min(1 / shape, 1.0) / 2
    if days and not alike:
        high, low = 2.5 * high, low / 8
    elif days and not weeks_seen(total.cell_weeks[span.hour], span.weekday):
        high, low = 1.2 * high, low / 1.3
    elif not days and _first_day_has_turned(total, span.weekday):
        high, low = (high, low / 8) if weekend else (2 * high, low)
    return high, low


@piece
def _first_day_has_turned(total: Record, weekday: int) -> bool:
    """Whether a weekend has begun or ended since the first hours that were seen."""
    turns = weekday == 0 or weekday == _SATURDAY
    return turns and bits(weeks_seen(load(total.cell_weeks), (weekday + 6) % 7) > 0) > 0


@piece
def own(key: Record, shared: Record, is_total: bool) -> tuple[float, float]:
    """Allowance, up and down, for a shape not yet seen twice."""
    high = low = 1.0
    if not is_total and key.shaped and shared.hours > 1 and key.days_shaped < 1.9:
        high, low = max(1 / key.factor, 1.0), min(1 / key.factor, 1.0)
        if key.days_shaped < 0.9 and shared.margin[0] < 1.5:
            high, low = 1.5 * high, low / 2
    return high, low


@piece
def allow_for_former(key: Record, step: Record) -> None:
    """After a new normal the old one is still usual, and the seasons are known less well."""
    high = key.former_ratio if key.former_ratio > 1 else min(key.former_ratio**-0.25, 1.4)
    low = min(key.former_ratio, 1.0)
    step.high, step.gap_high = step.high * high, step.gap_high * high
    step.low, step.gap_low = step.low * low, step.gap_low * low
    # The spread at the new level must be learned, but not from a return to the old.
    if (step.count - step.expected * math.sqrt(key.former_ratio)) * (key.former_ratio - 1) > 0:
        step.slack = step.high - step.low
