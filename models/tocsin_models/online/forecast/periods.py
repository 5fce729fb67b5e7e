"""Rhythms that a series' own peaks show: a job every seven minutes, a rush at the month's end."""

import math

from tocsin_models.jit import piece
from tocsin_models.online.forecast import clocks, rhythms
from tocsin_models.online.forecast.state import FOUND, PEAKS, RHYTHMS
from tocsin_models.online.records import HOUR, Record, Records

# A job that runs often inflates the dispersion until it is no outlier. So a peak need stand out
# only from Poisson noise, and the less clear it is, the more repeats a clock must explain.
_POISSON_DEVIATIONS, _LEAST_DEVIATIONS, _CLEAR_DEVIATIONS = 3.0, 1.2, 3.5
_CLEAR_CHANCE, _FAINT_CHANCE = 0.04, 2e-4
_UNUSED_CYCLES = 3.0  # as many as it took to find the rhythm
_LARGEST_FACTOR = 16.0  # at first, so that the prior of a period's phases suits its peaks
_TAKEN_IN = 0.2  # the share of the mean rate from which peaks have bent the level
_LARGE_PEAK_DAYS = 70  # for which a peak outlasts smaller ones: just over two months


@piece
def note(state: Record, shared: Record, pool: Records, bin: Record, row: Record) -> None:
    """Gather bins in a row into one peak. When it ends, look for a clock that explains it."""
    run = state.peak_run
    # A peak begins with a jump. Noise on top of a raised level is none.
    surplus = row.count - row.high * (max(row.short_term, 1.0) if run[2] == 0 else 1.0)
    # The dispersion of a series that is nothing but bursts is only those bursts.
    tidy = state.first_gap == 0
    spread = max(_POISSON_DEVIATIONS**2, _LEAST_DEVIATIONS**2 * row.dispersion[0] * tidy)
    so_far = (run[0] - run[1]) / max(run[2], 1.0)
    if surplus > max(row.high / 2, so_far / clocks.ALIKE) and surplus * surplus > spread * row.high:
        if surplus > so_far * clocks.ALIKE:
            run[0] = run[1] = run[2] = 0.0  # what came before was noise
        if run[2] == 0:
            for count in range(len(bin.month_day)):
                state.peak_day[count] = bin.month_day[count]
        run[0] += row.count
        run[1] += row.high
        run[2] += 1
    elif run[2] > 0:
        deviations = (run[0] - run[1]) / math.sqrt(
            run[1] * (state.dispersion[0] if tidy else 1) + 1
        )
        chance = _CLEAR_CHANCE if deviations > _CLEAR_DEVIATIONS else _FAINT_CHANCE
        _remember(
            state, int(row.bin + 1 - row.bins - run[2]), _LARGE_PEAK_DAYS * shared.bins_per_day
        )
        clock, phases = clocks.find_clock(state, shared.bins_per_day, chance)
        if phases and _adopt(state, shared, pool, bin, clock, phases):
            row.recurs_every = clocks.cycle_bins(clock, phases, shared.bins_per_day)
            slip = clocks.MONTH_SLIP * shared.bins_per_day * (clock != clocks.PERIOD)
            row.recurs_within, row.recurrences = run[2] + 1 + slip, PEAKS
            forget(state)
        run[0] = run[1] = run[2] = 0.0


@piece
def forget(state: Record) -> None:
    for peak in state.peaks:
        peak.size = 0.0


@piece
def _remember(state: Record, began: int, longest: float) -> None:
    """Keep the peak that has ended. The oldest of the small ones goes, or else the oldest."""
    peaks, largest, lost = state.peaks, 0.0, PEAKS - 1
    for peak in peaks:
        largest = max(largest, peak.size * (began - peak.bin < longest))
    for place in range(PEAKS):
        if peaks[place].size * clocks.ALIKE < largest or began - peaks[place].bin >= longest:
            lost = place
    for place in range(lost, 0, -1):
        peaks[place] = peaks[place - 1]
    peaks[0].bin, peaks[0].size = began, state.peak_run[0] - state.peak_run[1]
    for count in range(len(state.peak_day)):
        peaks[0].day[count] = state.peak_day[count]


@piece
def _adopt(
    state: Record, shared: Record, pool: Records, bin: Record, clock: int, phases: int
) -> bool:
    """Expect the peak that has just ended whenever that clock comes round."""
    position = -1
    for place in range(RHYTHMS - 1, FOUND - 1, -1):
        if state.rhythms[place].phases == 0:
            position = place
    for place in range(FOUND, RHYTHMS):
        if (
            state.rhythms[place].phases == phases
            and state.rhythms[place].clock == clock == clocks.PERIOD
        ):
            position = place
    if position < 0:
        return False
    rhythm = state.rhythms[position]
    if rhythm.phases and state.shift[2] > phases:
        return False  # A known job has grown with all else in a surge, and will shrink with it.
    observed, expected, bins = state.peak_run
    if rhythm.phases == 0:
        if not rhythms.add(rhythm, shared, pool, clock, phases, bin.number):
            return False
        rhythm.unit = max(expected, (observed - expected) / _LARGEST_FACTOR) / bins
    own = pool[rhythm.first : rhythm.first + phases]
    if clock == clocks.PERIOD:
        first = clocks.phase_at(rhythm, bin, state.clock_offset, shared.bin_width)
        first -= bin.number - state.peaks[0].bin
        for at in range(first, first + int(bins)):
            _expect(own[at % phases], (observed - expected) / bins / rhythm.unit, observed / bins)
        _unlearn_peaks(state, shared, pool, bin, (observed - expected) / phases)
    else:
        end, per_day = clock - clocks.MONTH_START, shared.bins_per_day
        by_days = clocks.months_running(state, end, per_day)
        by_working_days = clocks.months_running(state, end + 2, per_day)
        rhythm.peak_day[0] = state.peak_day[end] if by_days >= by_working_days else clocks.NO_DAY
        rhythm.peak_day[1] = (
            state.peak_day[end + 2] if by_working_days >= by_days else clocks.NO_DAY
        )
        for at in range(clocks.BY_DAYS, phases):
            _expect(own[at], (observed / expected - 1) * min(bins / per_day, 1.0), observed)
    rhythm.began, rhythm.phase, rhythm.expected = bin.number, -1, 0.0
    return True


@piece
def _expect(phase: Record, more: float, events: float) -> None:
    """Raise a phase's factor, as three peaks of so many events would have. The next settles it."""
    phase.factor = max(phase.factor, 1.0) + more
    phase.evidence, phase.moved = 3 * events, 1.0


@piece
def _unlearn_peaks(state: Record, shared: Record, pool: Records, bin: Record, rate: float) -> None:
    """The level and the other rhythms have taken in some of the peaks. Let them learn afresh."""
    if rate > _TAKEN_IN * state.mean_rate:
        state.level_events = min(state.level_events, 2.0)
        state.medium[0] = state.medium[1] = 0.0
        rhythms.forget_dispersion(state, math.inf, rhythms.FEW_BLOCKS)
    days = state.rhythms[clocks.WEEKDAY]
    days.observed = days.clipped = days.expected = days.noise = 0.0
    for day in pool[days.first : days.first + days.phases]:
        if day.moved >= rhythms.UNSETTLED:
            day.factor, day.evidence, day.moved = 1.0, 0.0, rhythms.UNSEEN
    for position in range(clocks.HOUR_OF_DAY, clocks.HOUR_OF_WEEK + 1, 2):
        rhythm = state.rhythms[position]
        for peak in state.peaks:
            if not (rhythm.phases and clocks.alike(state.peaks[0], peak)):
                continue
            then = (
                bin.local + state.clock_offset * HOUR - (bin.number - peak.bin) * shared.bin_width
            )
            at = clocks.phase_in_week(rhythm, then)
            phase = pool[rhythm.first + at]
            if not rhythm.recording:
                rhythm.spoiled, phase.moved = True, 1.0
            elif at == rhythm.phase:
                rhythm.observed = max(rhythm.observed - peak.size, 0.0)
            else:
                phase.evidence = max(phase.evidence - peak.size, 0.0)


@piece
def drop_if_unused(rhythm: Record, shared: Record, now: int) -> None:
    """Give up a found rhythm that has predicted nothing for some cycles."""
    if rhythm.factor > 1:
        rhythm.began = now
    cycle = clocks.cycle_bins(rhythm.clock, rhythm.phases, shared.bins_per_day)
    if now - rhythm.began > _UNUSED_CYCLES * cycle:
        rhythm.phases = 0
