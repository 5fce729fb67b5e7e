"""Daily and weekly shape, from a running mean for each hour of the week.

The total's shape is fitted against a flat one, and each key's against the total's. Layers of ever
finer factors are each shrunk by as much as noise could explain them.
"""

import math

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online.lanes import (
    Lanes,
    astype,
    filled,
    load,
    maximum,
    minimum,
    store,
    store_row,
    total,
    where,
)
from tocsin_models.online.numerics import lengthen, shorten
from tocsin_models.online.records import Fields, Record

_MEMORY_WEEKS = 12  # at most 15: a cell's count of weeks has four bits
_LEAST_SEEN = 0.3

# The layers: hours of the day, weekend or not, days, hours of weekends and weekdays, and cells.
# Each puts days in groups, and takes their hours singly or together.
_BY_HOUR = np.array([1, 0, 0, 1, 1])
_WEEKEND, _EACH_DAY = np.array([0, 0, 0, 0, 0, 1, 1]), np.arange(7)
_DAY_GROUP = np.array([0 * _EACH_DAY, _WEEKEND, _EACH_DAY, _WEEKEND, _EACH_DAY])
_HOUR_BITS = tuple(np.int32(1 << hour) for hour in range(24))
_DAYS, _KINDS_OF_HOUR, _CELLS = 2, 3, 4

KEY_FIELDS: Fields = [
    ("cell_mean", "u2", (7, 24)),  # shortened, in units of `cell_unit`
    ("cell_unit", "f4"),
    ("cell_weeks", "i4", (24,)),  # four bits a day
    ("tentative", "i4"),  # a bit for each hour whose only cell was seen during an incident
    ("cell", "u1"),  # weekday * 24 + hour of the cell in progress
    ("cell_count", "f8"),
    ("cell_exposure", "f8"),
    ("cell_factor", "f4"),  # the shape that it was predicted with
    ("factors_used", "f4"),  # the sum of those, over the weeks that the cells hold
    ("cell_inflation", "f4"),  # by how much rescaling has overstated the counts, less 1
    ("today", "u2", (24,)),  # the key's own factor for each hour, shortened
    ("today_is", "i4"),
    ("days_shaped", "f4"),  # how many days' worth of cells stand behind `today`
]
SHARED_FIELDS: Fields = [
    ("hours", "i8"),  # cells in a day; 0 if bins are longer than a day
    ("bins_per_hour", "f8"),
    ("week", "f4", (7, 24)),  # the total's shape
    ("fitted", "f4", (7, 24)),  # scratch, as are the next four
    ("fit_counts", "f4", (7, 24)),
    ("fit_expected", "f4", (7, 24)),
    ("fit_group_counts", "f4", (7, 24)),
    ("fit_group_expected", "f4", (7, 24)),
]


def start(shared: Record, hours: int, bins_per_day: float) -> None:
    """Begin with a flat week."""
    shared["hours"], shared["bins_per_hour"] = hours, bins_per_day / max(hours, 1)
    shared["week"] = 1


@piece
def weeks_seen(packed: Lanes, day: int) -> Lanes:
    """That day's part of one or all entries of `cell_weeks`."""
    return packed >> 4 * day & 15


@piece
def end_cell(key: Record, shared: Record) -> None:
    """Fold the cell in progress into its running mean, unless little of it was seen."""
    day, hour = key.cell // 24, key.cell % 24
    seen = key.cell_exposure > _LEAST_SEEN * max(shared.bins_per_hour - 1, 0.0)
    if key.tentative >> hour & 1 and not (seen and is_new_hour(key)):
        key.tentative, key.cell_weeks[hour] = key.tentative & ~(1 << hour), 0
    if seen:
        weeks = weeks_seen(key.cell_weeks[hour], day)
        if weeks < _MEMORY_WEEKS:
            key.factors_used += 0.0 if key.tentative >> hour & 1 else key.cell_factor
            key.cell_weeks[hour] += 1 << 4 * day
            weeks += 1
        mean = key.cell_count / (key.cell_exposure * key.cell_unit)
        before = lengthen(key.cell_mean[day, hour])
        key.cell_mean[day, hour] = shorten(before + (mean - before) / weeks)
    forget_cell(key)


@piece
def forget_cell(key: Record) -> None:
    """Empty the cell in progress."""
    key.cell_count = key.cell_exposure = key.cell_squares = 0.0


@piece
def is_new_hour(key: Record) -> bool:
    """Whether the key has yet to show its usual count at this hour of the day."""
    return bool(key.cell_weeks[key.cell % 24] == 0)


@piece
def drop_tentative(key: Record) -> None:
    """Forget the cells that were seen during an incident."""
    store(key.cell_weeks, where(_is_tentative(key), 0, load(key.cell_weeks)))
    key.tentative = 0


@piece
def _is_tentative(key: Record) -> Lanes:
    return load(_HOUR_BITS) & key.tentative > 0


@piece
def rescale(key: Record, ratio: float) -> None:
    """Keep the shape across a change of level."""
    key.cell_count *= ratio
    key.cell_squares *= ratio * ratio
    key.cell_inflation = (1 + key.cell_inflation) * ratio - 1
    key.cell_unit *= ratio
    # Small changes gather in the unit, because rounding the means would lose them.
    if not 0.5 < key.cell_unit < 2:
        for day in range(7):
            means = lengthen(load(key.cell_mean, day)) * key.cell_unit
            store_row(key.cell_mean, day, shorten(means))
        key.cell_unit = 1.0


@piece
def _against(key: Record, shared: Record, is_total: bool, day: int) -> tuple[Lanes, Lanes]:
    """The weeks in each of a day's cells; and those weeks weighted by the shape to build on."""
    weeks = astype(weeks_seen(load(key.cell_weeks), day), np.float32)
    return weeks, weeks if is_total else weeks * load(shared.week, day)


@piece
def fit(key: Record, shared: Record, is_total: bool, hour_noise: float, day_noise: float) -> None:
    """Leave the key's factors in `shared.fitted`. The noises are variance over mean."""
    count = exposure = cells = 0.0
    for day in range(7):
        weeks, weighted = _against(key, shared, is_total, day)
        counts = weeks * lengthen(load(key.cell_mean, day)) * (shared.bins_per_hour * key.cell_unit)
        store_row(shared.fitted, day, 1)
        store_row(shared.fit_counts, day, counts)
        store_row(shared.fit_expected, day, weighted)
        count, exposure = count + total(counts), exposure + total(weighted)
        cells += total(weeks)
    key.days_shaped = cells / shared.hours
    key.cell_inflation *= 1 - 1 / (key.days_shaped + 1)
    overstated = 1 + max(key.cell_inflation, 0.0)
    if count <= 0:
        return
    for day in range(7):
        store_row(shared.fit_expected, day, load(shared.fit_expected, day) * (count / exposure))
    if key.days_shaped < 1.2:
        # One day cannot tell shape from noise. Believe it: the margins cover both until it repeats.
        hour_noise = max(hour_noise / 8, 1.0)
    shaped = False
    for layer in range(len(_BY_HOUR)):
        if shared.hours > 1 or not _BY_HOUR[layer]:
            noise = overstated * (hour_noise if _BY_HOUR[layer] else day_noise)
            shaped |= _fit_layer(shared, layer, count, noise)
    if shaped:
        _lift_troughs(shared)
    # The level was learned against the factors used so far. Keep their sum, and so its meaning.
    fitted = 0.0
    for day in range(7):
        weighted = where(_is_tentative(key), 0, _against(key, shared, is_total, day)[1])
        fitted += total(weighted * load(shared.fitted, day))
    scale = key.factors_used / fitted if fitted > 0 else 1.0
    for day in range(7):
        store_row(shared.fitted, day, maximum(load(shared.fitted, day) * scale, 1e-6))


@piece
def _lift_troughs(shared: Record) -> None:
    """Small factors multiply to less than the counts can vouch for, as on weekend nights."""
    _scatter(shared, _KINDS_OF_HOUR)
    for day in range(7):
        group, factor = _DAY_GROUP[_KINDS_OF_HOUR, day], load(shared.fitted, day)
        expected = load(shared.fit_group_expected, group)
        lift = where(expected > 0, 0.7 * (load(shared.fit_group_counts, group) + 1) / expected, 1)
        store_row(shared.fitted, day, maximum(factor, minimum(factor * lift, 0.2)))


@piece
def _scatter(shared: Record, layer: int) -> tuple[float, float]:
    """Total the counts and the fit so far in each group. Returns Pearson's sum, and the groups."""
    counts = expected = pearson = seen = nothing = filled(load(shared.fit_counts, 0), 0.0)
    for day in range(7):
        counts = counts + load(shared.fit_counts, day)
        expected = expected + load(shared.fit_expected, day)
        group = _DAY_GROUP[layer, day]
        if day == 6 or _DAY_GROUP[layer, day + 1] != group:
            if not _BY_HOUR[layer]:
                counts, expected = nothing + total(counts), nothing + total(expected)
            store_row(shared.fit_group_counts, group, counts)
            store_row(shared.fit_group_expected, group, expected)
            pearson = pearson + (counts - expected) * (counts - expected) / (expected + 0.1)
            seen = where(expected > 0, seen + 1, seen)
            counts = expected = nothing
    repeats = 1 if _BY_HOUR[layer] else 24
    return total(pearson) / repeats, total(seen) / repeats


@piece
def _fit_layer(shared: Record, layer: int, count: float, noise: float) -> bool:
    """Multiply in a factor for each group of cells, by empirical Bayes, if they differ at all."""
    finer = finer_seen = 0.0
    if noise > 1.5:
        finer, finer_seen = _scatter(shared, _CELLS if _BY_HOUR[layer] else _DAYS)
    pearson, seen = _scatter(shared, layer)
    # A shape not yet learned inflates the noise. The scatter within its groups is free of it.
    if finer_seen >= seen + 4:
        noise = min(noise, max(1.5 * (finer - pearson) / (finer_seen - seen), 1.0))
    signal = pearson / noise - (seen - 1)
    if signal <= 2 + 2 * math.sqrt(2 * seen):
        return False
    prior = count * (seen - 1) / seen / signal
    for day in range(7):
        group = _DAY_GROUP[layer, day]
        factor = (load(shared.fit_group_counts, group) + prior) / (
            load(shared.fit_group_expected, group) + prior
        )
        store_row(shared.fitted, day, load(shared.fitted, day) * factor)
        store_row(shared.fit_expected, day, load(shared.fit_expected, day) * factor)
    return True


@piece
def adopt(key: Record, shared: Record, is_total: bool, weekday: int) -> None:
    """Put the factors just fitted in force."""
    store(key.today, shorten(load(shared.fitted, weekday)))
    if is_total:
        for day in range(7):
            store_row(shared.week, day, load(shared.fitted, day))
