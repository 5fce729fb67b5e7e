"""The forecast's kernel: which series are visited in a bin, and what a visit does.

A series is visited when it has events, and otherwise only when its silence could matter.
"""

import math
from typing import NamedTuple

from tocsin_models.arrays import Ints
from tocsin_models.jit import piece, whole
from tocsin_models.online.forecast import clocks, peers, periods, rhythms, step, traits
from tocsin_models.online.forecast.state import (
    BUCKETS,
    BY_BIN,
    BY_HOUR,
    BY_OCCASION,
    BY_SEASON,
    BY_WEEKDAY,
    FOUND,
    RHYTHMS,
)
from tocsin_models.online.records import (
    AREA,
    COUNT,
    DAY,
    GONE_AFTER,
    HOUR,
    KEY,
    MOST,
    NEVER,
    SUM,
    TINY,
    TOTAL,
    Record,
    Records,
)
from tocsin_models.online.series import Cells

BLOCK = 64  # slots that share one entry of `block_due`
ROWS_AT_ONCE = 16_384  # few enough to stay in the cache from one stage to the next
NEW_PHASES = 2**17  # that may be handed out in one bin; a series that finds no room asks again
REGULAR = 4  # bins with events, after which a series is missed when it is silent
_EVENTS_BETWEEN_VISITS = 0.5
_LEAST_DAILY_EVENTS = 0.5  # for a day and week of its own
_OWN_DAY = 5.0  # standard errors by which its own day must predict, for a key to leave its peers
_UNSURE = 8.0  # times the usual dispersion: more than a busy hour alone can give
_REFRESH = 12  # visits: a trait that rests on more blocks than that moves little in so many
_OWN_GAIN = 0.4  # and the gain that it must have earned
_LEAST_FOR_A_YEAR = 0.05  # events a day: half an event in each season
_UNEXPLAINED = 1.5  # the dispersion from which a rhythm finer than the hour is worth its memory
_STANDARD_PHASES = 2048  # room for all of a series' standard rhythms
_PEAK_EVENTS = 3  # from which a sparse series is watched bin by bin, to see where its peak ends
_LEAST_KNOWN = 0.8  # of a sum's usual count: with less, the rest is too much of a guess
_ROUNDING = 1e-3  # bins: what sums of unequal lengths may leave over
_NONE_YET = 0.5  # events: a level that began at 0 could never grow
_MISFIT = 20.0  # nats against the peers' fine rhythms, for the same


class Fleet(NamedTuple):
    """The forecast's arrays."""

    series: Records
    shared: Records
    pooled: Records  # one record: the peers' series
    pool: Records  # every rhythm's phases
    due: Ints  # the bin of each series' next visit
    block_due: Ints
    outlooks: Records  # scratch: for a series alone, one that follows its peers, a gap and an area
    pooled_row: Records


@whole
def forecast(
    fleet: Fleet, bins: Records, cells: Cells, first: int, rows: Records, bounds: Ints
) -> int:
    """Fill rows for the bins from `first` on, until space runs short. Returns the next bin."""
    shared, made = fleet.shared[0], 0
    for index in range(first, len(bins)):
        if made >= ROWS_AT_ONCE or shared.pool_used + NEW_PHASES > len(fleet.pool):
            return index
        bin, own = bins[index], cells.cells[cells.bounds[index] : cells.bounds[index + 1]]
        if bin.length > 0:
            shared.pool_limit = shared.pool_used + NEW_PHASES
            made = _forecast_bin(fleet, bin, own, cells.parents, rows, made)
        bounds[index - first + 1] = made
    return len(bins)


@piece
def _forecast_bin(
    fleet: Fleet, bin: Record, cells: Records, parents: Records, rows: Records, made: int
) -> int:
    shared, due, now = fleet.shared[0], fleet.due, bin.number
    for bucket in range(BUCKETS):
        shared.bucket_count[bucket] = 0.0
    measured, any_unknown = shared.measure != COUNT, False
    for cell in cells:
        due[cell.slot] = fleet.block_due[cell.slot // BLOCK] = now
        state, count = fleet.series[cell.slot], cell.count
        state.tier = cell.tier
        if cell.slot != TOTAL and cell.tier == KEY:
            if count != count:
                count, any_unknown = state.mean_rate, True
                fleet.series[TOTAL].unknown += count
                for column in range(parents.shape[1]):
                    if parents[cell.slot, column] > 0:
                        fleet.series[parents[cell.slot, column]].unknown += count
            shared.bucket_count[cell.slot % BUCKETS] += state.peer_weight * count
    for cell in cells[: len(cells) * any_unknown]:
        state = fleet.series[cell.slot]
        if state.unknown:
            cell.exposure, state.unknown = 1 - state.unknown / (state.mean_rate + TINY), 0.0
            cell.count = cell.count if cell.exposure >= _LEAST_KNOWN else math.nan
    _look_ahead(fleet, bin)
    position, total, forecast, high, low = 0, -1, 0.0, 0.0, 0.0
    for block in range(len(fleet.block_due)):
        if fleet.block_due[block] > now:
            continue
        soonest = NEVER
        for slot in range(block * BLOCK, (block + 1) * BLOCK):
            has_cell = position < len(cells) and cells[position].slot == slot
            if has_cell and cells[position].count != cells[position].count:
                _pass_over(fleet, bin, slot)
            elif due[slot] <= now:
                # Leave a row free, in case the series has a gap to account for.
                state, row = fleet.series[slot], rows[made]
                gap = shared.bins_seen - state.bins_mark if state.active_bins else 0.0
                if gap > _ROUNDING and not measured:
                    _begin(row, slot, now - 1, gap)
                    row.tier, made = state.tier, made + 1
                else:
                    gap = 0.0
                gap_row, row = row, rows[made]
                _begin(row, slot, now, bin.length)
                row.skipped, state.visited = max(now - 1 - state.visited - round(gap), 0), now
                if has_cell:
                    cell = cells[position]
                    row.count, row.exposure, row.timed = cell.count, cell.exposure, cell.timed
                    row.first, row.stop = cell.first, cell.stop
                row.tier, made = state.tier, made + 1
                _visit(fleet, bin, slot, gap_row, row)
                due[slot] = NEVER if measured else _next_visit(state, shared, bin, slot)
                if slot == TOTAL:
                    total = made - 1
                elif state.tier == KEY and (measured or (due[slot] == now + 1 and gap == 0)):
                    most, least = _usual_range(state, fleet.outlooks[1], row)
                    forecast, high, low = forecast + row.expected, high + most, low + least
            position += has_cell
            soonest = min(soonest, due[slot])
        fleet.block_due[block] = soonest
    if total >= 0 and forecast > 0 and shared.measure != MOST:
        _allow_for_keys(shared, rows[total], forecast, high, low)
    shared.located_since = shared.located_since if shared.located else shared.bins_seen
    shared.located += bin.located
    shared.bins_seen += bin.length
    shared.peer_exposure += fleet.outlooks[1].exposure * fleet.outlooks[1].common
    return made


@piece
def _pass_over(fleet: Fleet, bin: Record, slot: int) -> None:
    """Leave an unknown bin out of the gap that the series' next visit accounts for."""
    state, outlook = fleet.series[slot], fleet.outlooks[1]
    state.bins_mark += bin.length
    state.exposure_mark += outlook.exposure * outlook.common
    fleet.due[slot] = _next_visit(state, fleet.shared[0], bin, slot)


@piece
def _usual_range(state: Record, outlook: Record, row: Record) -> tuple[float, float]:
    """What a key may add to the total without news, the common factor aside."""
    common = 1.0 if state.independent else outlook.common
    high, low = row.high / max(common, 1.0), row.low / min(common, 1.0)
    if row.dispersion[0] > _UNSURE * max(state.dispersion[0], 1.0):
        return max(high, row.count), min(low, row.count)
    return high, low


@piece
def _allow_for_keys(
    shared: Record, total: Record, forecast: float, high: float, low: float
) -> None:
    """A job or a clock change that the busy keys expect is no surprise in their total either."""
    sums = shared.busy_sums
    kept = 1 - 1 / min(1 + shared.bins_seen / 4, shared.horizon)
    sums[0], sums[1] = kept * sums[0] + forecast, kept * sums[1] + total.expected
    others = total.expected * max(1 - sums[0] / sums[1], 0.0)
    total.high = max(total.high, others + high)
    total.low = min(total.low, max(others + low, low / 2))


@piece
def _begin(row: Record, slot: int, now: int, bins: float) -> None:
    row.slot, row.bin, row.bins, row.count, row.recurs_every = slot, now, bins, 0.0, 0.0
    row.after_doubt, row.skipped, row.exposure = False, 0.0, 1.0
    row.first, row.stop, row.timed, row.may_drop, row.first_seen = 0, 0, True, False, False


@piece
def _look_ahead(fleet: Fleet, bin: Record) -> None:
    """Set the outlooks for this bin, by forecasting the peers if there are enough."""
    shared, state, row = fleet.shared[0], fleet.pooled[0], fleet.pooled_row[0]
    for outlook in fleet.outlooks:
        outlook.exposure, outlook.variance = bin.length, 0.0
        outlook.common = outlook.other_clock = outlook.fine = 1.0
    outlook, scratch = fleet.outlooks[1], fleet.outlooks[2]
    if not peers.are_enough(shared):
        if state.active_bins:
            shape = rhythms.factor_at(state, shared, fleet.pool, bin, state.clock_offset)
            outlook.exposure *= state.level * shape
        return
    _begin(row, TOTAL, bin.number, bin.length)
    row.count, rate = peers.pooled(shared)
    if state.active_bins == 0:
        _start(state, bin.number, 1.0, rate)
        state.independent, state.active_bins = True, REGULAR
    state.active_bins = min(state.active_bins + 1, 2**30)
    state.last_event = bin.number
    scratch.exposure *= rate
    _add_rhythms(state, shared, fleet.pool, bin, True)
    step.turn_rhythms(state, shared, fleet.pool, bin, row)
    step.step(state, shared, scratch, row)
    outlook.other_clock = step.allow_for_clock_change(state, shared, fleet.pool, bin, row)
    periods.note(state, shared, fleet.pool, bin, row)
    traits.refresh(state, shared, False)
    peers.tell(outlook, state, row, rate)


@piece
def _start(state: Record, now: int, level: float, rate: float) -> None:
    state.born, state.level, state.level_events, state.mean_rate = now, level, 0.0, rate
    state.medium[0] = state.medium[1] = state.short[0] = state.short[1] = 0.0
    state.shift[0] = state.shift[1] = state.shift[2] = state.drift[0] = state.drift[1] = 0.0
    state.last_event, state.first_gap = now, 0.0
    periods.forget(state)
    for scale in range(len(state.dispersion)):
        state.dispersion[scale], state.blocks_seen[scale] = 1.0, 0.0


@piece
def _start_area(state: Record, shared: Record, bin: Record) -> None:
    """An area's level is its share of all events. It has been watched all along, and had none."""
    bins = shared.bins_seen - shared.located_since + 1
    _start(state, bin.number, _NONE_YET / (shared.located + 1), _NONE_YET / bins)
    state.born, state.active_bins = bin.number - int(bins), step.YOUNG + 1


@piece
def _visit(fleet: Fleet, bin: Record, slot: int, gap: Record, row: Record) -> None:
    state, shared, pool = fleet.series[slot], fleet.shared[0], fleet.pool
    new, measured = state.active_bins == 0, shared.measure != COUNT
    is_key, is_area = slot != TOTAL and state.tier == KEY, state.tier == AREA
    if new:
        state.independent = measured or not (is_key or is_area)
    outlook = fleet.outlooks[3 if is_area else 0 if state.independent else 1]
    exposed = shared.located if is_area else shared.peer_exposure
    if state.independent:
        outlook.exposure = row.exposure * (1.0 if measured else bin.length)
    elif is_area:
        # An area's own surge must not raise what it is compared with.
        usual = min(bin.located, fleet.series[TOTAL].mean_rate)
        outlook.exposure = max(bin.located - row.count, usual)
    count = row.count if row.count > 0 else _NONE_YET
    if new:
        if is_area:
            _start_area(state, shared, bin)
        else:
            _start(state, bin.number, count / (outlook.exposure * outlook.common), count)
        traits.refresh(state, shared, slot != TOTAL)
    step.turn_rhythms(state, shared, pool, bin, row)
    # Both rows of a visit go through one call, which keeps the compiled code small.
    for is_gap in range(int(gap.bin < row.bin), -1, -1):
        this, seen = (gap, fleet.outlooks[2]) if is_gap else (row, outlook)
        if is_gap:
            seen.exposure = gap.bins if state.independent else exposed - state.exposure_mark
        elif row.count > 0 or measured:
            state.active_bins, state.last_event = min(state.active_bins + 1, 2**30), bin.number
        step.step(state, shared, seen, this)
        this.may_drop &= state.active_bins >= REGULAR and (
            bin.whole or is_gap == 1 or (measured and shared.measure != SUM)
        )
        this.may_drop &= not is_area and not (slot != TOTAL and shared.churning and this.count == 0)
        periods.note(state, shared, pool, bin, this)
    if new and not is_area:
        # A first count is judged against what a busy key has, if that is known.
        row.first_seen = True
        busy = shared.typical_rate * outlook.common if is_key else 0.0
        row.expected = row.high = row.low = busy * bin.length if busy else count
        row.dispersion[:] = row.short_dispersion = row.usual_dispersion = 1 + row.high
    if state.independent:
        step.allow_for_clock_change(state, shared, pool, bin, row)
    else:
        peers.weigh_fine_rhythms(state, outlook, row)
    if state.visits == 0 or state.blocks_seen[0] < _REFRESH:
        traits.refresh(state, shared, slot != TOTAL)
        if _is_regular(state):
            _add_rhythms(state, shared, pool, bin, slot == TOTAL)
            if is_key and not state.independent:
                _consider_leaving(fleet, state, bin)
    state.visits, state.bins_mark = (state.visits + 1) % _REFRESH, shared.bins_seen + bin.length
    state.exposure_mark = exposed + (bin.located if is_area else outlook.exposure * outlook.common)
    if _has_gone(state, shared, bin.number):
        state.active_bins = 0
        for position in range(RHYTHMS):
            state.rhythms[position].phases = 0
    if is_key:
        member = state.active_bins >= REGULAR and not state.independent and state.shift[2] == 0
        peers.enrol(state, shared, slot, member and state.rhythms[FOUND].phases == 0)


@piece
def _add_rhythms(state: Record, shared: Record, pool: Records, bin: Record, fine: bool) -> None:
    """Give a series the standard rhythms that it is busy or rough enough to have a use for."""
    width, daily = shared.bin_width, state.mean_rate * shared.bins_per_day
    occasions = state.rhythms[BY_OCCASION]
    outgrown = occasions.clock == clocks.OCCASION and occasions.phases < shared.occasions
    if (outgrown or not occasions.phases) and daily >= _LEAST_DAILY_EVENTS:
        rhythms.add_occasions(occasions, shared, pool, bin.number)
    for clock in range(FOUND):
        rhythm = state.rhythms[clock]
        if rhythm.phases:
            continue
        if clock in (BY_HOUR, BY_WEEKDAY):
            wanted = daily >= _LEAST_DAILY_EVENTS
        elif clock == BY_BIN:
            wanted = fine or (state.independent and state.dispersion[0] > _UNEXPLAINED)
        else:
            wanted = state.independent or (
                clock == BY_SEASON and width >= DAY and daily > _LEAST_FOR_A_YEAR
            )
        phases = clocks.phases_of(clock, width) if wanted else 0
        if rhythms.add(rhythm, shared, pool, clock, phases, bin.number) and clock == BY_WEEKDAY:
            rhythms.expect_other_days(rhythm, pool, clocks.phase_at(rhythm, bin, 0, width))


@piece
def _consider_leaving(fleet: Fleet, state: Record, bin: Record) -> None:
    shared, sums = fleet.shared[0], state.rhythms[BY_HOUR].gain_sums
    own_day = state.rhythms[BY_HOUR].phases and sums[0] > max(
        _OWN_DAY * sums[1] ** 0.5, _OWN_GAIN * sums[1]
    )
    fits = state.peer_misfit < _MISFIT
    if (own_day or not fits) and shared.pool_used + _STANDARD_PHASES < shared.pool_limit:
        state.independent = True
        with_fine = fits and rhythms.gain_of(fleet.pooled[0], BY_BIN) > traits.EARNED
        _add_rhythms(state, shared, fleet.pool, bin, with_fine and fleet.pooled[0].active_bins > 0)
        peers.leave(state, fleet.pooled[0], shared, fleet.pool, with_fine)
        traits.refresh(state, shared, True)


@piece
def _is_regular(state: Record) -> bool:
    """Whether its silences are worth a visit. A second burst after a long gap may be a job."""
    return bool(state.active_bins >= (2 if state.first_gap > 0 else REGULAR))


@piece
def _has_gone(state: Record, shared: Record, now: int) -> bool:
    """Whether a series has been silent for very long, and against all odds."""
    silent = now - state.last_event
    missed = state.shift[1] - state.shift[0] > step.MISSED_FOR_GOOD or state.first_gap >= silent
    return bool(silent > GONE_AFTER * shared.horizon and missed)


@piece
def _next_visit(state: Record, shared: Record, bin: Record, slot: int) -> int:
    if state.active_bins == 0 or not (_is_regular(state) or slot == TOTAL):
        return NEVER
    wait = min(_EVENTS_BETWEEN_VISITS / (state.mean_rate + 1e-12), 1e12)
    if wait < 2 or slot == TOTAL or state.peak_run[0] >= _PEAK_EVENTS:
        return int(bin.number + 1)
    # A gap must lie within one pass of each rhythm, so a visit ends each hour.
    for position in range(RHYTHMS):
        rhythm = state.rhythms[position]
        if rhythm.phases and rhythm.pass_bins < 1.5:
            wait = 1.0
        elif rhythm.phases and position != BY_SEASON:
            left = HOUR - (bin.local + shared.bin_width) % HOUR
            wait = min(wait, max(left // shared.bin_width, 1))
    return int(bin.number + int(wait))
