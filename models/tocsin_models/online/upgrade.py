"""Carries state of format 1, in which one record held all of a key, over to the stages.

Levels, weekly and yearly shapes, dispersions, branching and counts by type come over. Running
evidence starts afresh, and so does the record of past episodes, which that format did not keep.
"""

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.online.forecast import clocks, rhythms, state
from tocsin_models.online.forecast.stage import Forecast
from tocsin_models.online.forecast.visits import REGULAR
from tocsin_models.online.records import NEVER, SCALES, TOTAL, Record, Records, Rules
from tocsin_models.online.stage import Arrays
from tocsin_models.online.watch import Watch

_MOST_BLOCKS = 100.0  # that a dispersion is credited with: the new forecast soon has its own
_MOST_CYCLES = 4.0  # likewise for a phase
_CELL_PRIOR = 20.0  # events: a cell of the week with fewer goes mostly by the key's day
_BUSIEST = 24.0  # times the mean rate: a day's events in one hour
_KEYS_AT_ONCE = 4096


def from_format_1(old: Arrays, rules: Rules) -> Arrays:
    """What `Watch.arrays()` would hold. Open incidents are for the caller to reopen."""
    keys, shared, watch = old["keys"], old["shared"][0], Watch(rules)
    watch.reserve(len(keys), len(keys))
    watch.now = now = int(shared["bin"])
    series = watch.series.series
    for name in ("hash", "born", "last_event"):
        series[name] = keys[name]
    series["active_bins"] = np.maximum(keys["active_bins"], 1) * keys["in_use"]
    _copy(watch.series.shared, shared, "", "mark_sums", "mark_mean", "mark_deviation")
    if now:
        watch.series.shared["unit_stamps"] = shared["rung_stamps"]
        watch.series.shared["unit_chance"] = shared["rung_chance"]
    _copy(watch.hawkes.series["kernels"], keys, "hawkes_", "excitation", "branching", "information")
    _copy(watch.hawkes.series, keys, "hawkes_", "cohort")
    watch.hawkes.series["active_bins"] = keys["active_bins"]
    _copy(watch.hawkes.shared, shared, "hawkes_", *(watch.hawkes.SHARED.names or ()))
    if len(old["by_type"]):
        watch.attribution.expect_types()
        watch.attribution.by_type[:] = old["by_type"]
    alive = keys["in_use"] & ~keys["gone"]
    watch.readings.series["bin"] = now - 1
    watch.readings.series["expected"] = keys["level"] * keys["factor"] * shared["factors"][0]
    watch.rarity.series["since"] = now + 1
    watch.rarity.shared["reviewed"] = now
    watch.rarity.shared["tails"]["series"][1] = np.clip(keys["level"][1:][alive[1:]], 0, 1).sum()
    arrays = _forecast(watch.forecast, keys, shared, np.flatnonzero(alive))
    return watch.arrays() | arrays | {"clock": np.array([now, now])}


def _copy(new: Records, old: Records, prefix: str, *names: str) -> None:
    for name in names:
        new[name] = old[prefix + name]


def _forecast(forecast: Forecast, keys: Records, shared: Record, alive: Ints) -> Arrays:
    series, now, rules = forecast.series, int(shared["bin"]), forecast.rules
    age = np.maximum(now - keys["born"], 1)
    for name in ("born", "last_event", "level"):
        series[name] = keys[name]
    series["active_bins"][alive] = np.clip(keys["active_bins"][alive], 1, 2**30)
    series["mean_rate"] = keys["level"]
    series["level_events"] = keys["level"] * np.minimum(age, 4 * rules.horizon)
    series["independent"] = keys["shaped"]
    series["independent"][TOTAL] = True
    scales = [*range(SCALES - 1), SCALES - 2, 0]  # the longest scale is new, as is the short-term
    series["dispersion"] = series["own_dispersion"] = 1 + np.maximum(keys["excess"][:, scales], 0)
    series["blocks_seen"] = np.minimum(keys["blocks_seen"][:, scales], _MOST_BLOCKS)
    series["blocks_seen"][:, SCALES - 1] = 0
    regular = alive[(series["active_bins"][alive] >= REGULAR) | (alive == TOTAL)]
    forecast.due[:] = NEVER
    forecast.due[regular] = now
    # No highest count was kept. A key may have had jobs, with a whole hour's events in one bin.
    busiest = _BUSIEST * np.where(keys["lumpiness"] != 0, max(rules.bins_per_day / 24, 1), 1)
    series["highest"] = busiest * (keys["level"] + 1)
    pool: list[Records] = []
    if TOTAL in regular and rules.keyed:
        forecast.pooled[:] = series[:1]
        forecast.pooled["level"] = 1
        _give_rhythms(forecast.pooled, np.array([TOTAL]), keys, shared, rules, pool)
    for slots in np.array_split(regular, len(regular) // _KEYS_AT_ONCE + 1):
        _give_rhythms(series, slots, keys, shared, rules, pool)
    forecast.shared["pool_used"] = sum(map(len, pool))
    return {f"{forecast.NAME}.pool": np.concatenate([np.zeros(0, state.PHASE), *pool])}


def _decoded(codes: Records) -> Floats:
    """Format 1 kept positive numbers as 16 bits of their logarithm's pattern."""
    pattern = (codes.astype(np.int32) << 13) + ((127 - 24) << 23)
    return np.where(codes > 0, pattern.view(np.float32), 0).astype(np.float64)


def _weeks(keys: Records, shared: Record, own: Records) -> Floats:
    """For each key, its factor in each cell of the week. Flat unless it has its `own`."""
    hours = max(int(shared["hours"]), 1)
    week = np.ones((len(keys), 7, hours))
    week[own] = shared["week"][:, :hours]
    shaped = keys["shaped"] & (keys["hash"] != 0)
    if shaped.any() and shared["hours"]:
        keys = keys[shaped]
        prior = week[shaped] * _decoded(keys["today"])[:, None, :hours]
        seen = keys["cell_weeks"][:, None, :hours] >> 4 * np.arange(7)[:, None] & 15
        exposure = seen * shared["bins_per_hour"] * keys["level"][:, None, None]
        counts = _decoded(keys["cell_mean"])[..., :hours] * keys["cell_unit"][:, None, None]
        counts *= seen * shared["bins_per_hour"]
        week[shaped] = (counts + _CELL_PRIOR) / (exposure + _CELL_PRIOR / np.maximum(prior, 1e-3))
    return np.maximum(week, 1e-4)


def _years(keys: Records, total: Record, own: Records, phases: int) -> Floats:
    angles = np.outer(np.arange(6) // 2 + 1, 2 * np.pi * (np.arange(phases) + 0.5) / max(phases, 1))
    waves = keys["year_waves"] * (keys["hash"] != 0)[:, None] + total["year_waves"] * own[:, None]
    return np.asarray(np.exp(waves @ np.cos(angles - (np.arange(6) % 2 * np.pi / 2)[:, None])))


def _give_rhythms(
    series: Records, slots: Ints, old: Records, shared: Record, rules: Rules, pool: list[Records]
) -> None:
    """Split each weekly shape into the standard rhythms, and append their phases to the pool."""
    keys, own, now = old[slots], series["independent"][slots], int(shared["bin"])
    week = _weeks(keys, shared, own)
    hours, days = week.mean(axis=1), week.mean(axis=2) / week.mean(axis=(1, 2))[:, None]
    sizes = [clocks.phases_of(clock, rules.bin_width) for clock in range(state.FOUND)]
    minutes = shared["minute_factor"][: hours.shape[1], : shared["minutes"]].ravel()
    minutes = minutes[np.arange(sizes[state.BY_BIN]) * len(minutes) // max(sizes[state.BY_BIN], 1)]
    busy = own | (keys["level"] * rules.bins_per_day >= 1)
    factors = {
        state.BY_BIN: (own & (minutes != 1).any(), np.tile(minutes, (len(keys), 1))),
        state.BY_HOUR: (busy, hours),
        state.BY_WEEKDAY: (busy, days if hours.shape[1] > 1 else week[..., 0]),
        state.BY_WEEK_HOUR: (
            own,
            (week / hours[:, None] / days[..., None]).reshape(len(keys), week[0:1].size),
        ),
        state.BY_SEASON: (
            keys["has_year"] | own & old["has_year"][TOTAL],
            _years(keys, old[TOTAL], own, sizes[state.BY_SEASON]),
        ),
    }
    for clock, (has, factor) in factors.items():
        cycle = clocks.cycle_bins(clock, sizes[clock], rules.bins_per_day)
        has = has & (sizes[clock] > 0) & (now - keys["born"] >= min(cycle, rules.bins_per_day))
        if not has.any():
            continue
        pass_bins, rhythm = cycle / sizes[clock], np.zeros(has.sum(), state.RHYTHM)
        rhythm["first"] = sum(map(len, pool)) + sizes[clock] * np.arange(len(rhythm))
        rhythm["phases"], rhythm["clock"], rhythm["phase"] = sizes[clock], clock, -1
        rhythm["pass_bins"], rhythm["scale"] = pass_bins, rhythms.scale_of(pass_bins)
        rhythm["gain_sums"] = np.where(own[has, None], [10, 10], [0, 10])
        series["rhythms"][slots[has], clock] = rhythm
        series["gain"][slots[has], state.RHYTHM_GAINS - state.MEDIUM_GAIN + clock] = own[has]
        phases = np.zeros((len(rhythm), sizes[clock]), state.PHASE)
        cycles = (now - keys["born"][has]) / cycle
        phases["factor"] = factor[has]
        events = keys["level"][has] * pass_bins * cycles.clip(0, _MOST_CYCLES)
        noise = np.maximum(series["dispersion"][slots[has], rhythms.scale_of(pass_bins)], 1.0)
        phases["evidence"] = factor[has] * (events / noise)[:, None]
        if clock == state.BY_WEEKDAY:
            phases["moved"][cycles < 1, 5:] = rhythms.UNSEEN
        if clock == state.BY_HOUR:
            # An hour that held a job is judged loosely, until the job's own bins are known.
            lumpy = keys["lumpiness"][has, None] >> 2 * np.arange(sizes[clock]) & 3 >= 2
            phases["moved"][lumpy] = rhythms.FLUKE
        pool.append(phases.ravel())
