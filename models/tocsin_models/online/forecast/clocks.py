"""The clocks that rhythms follow, and the search for one in a series' peaks."""

from tocsin_models.jit import piece
from tocsin_models.online.forecast.state import PEAKS
from tocsin_models.online.records import DAY, HOUR, MINUTE, Record

# The first five are the standard clocks, numbered as a series' rhythms are.
BIN_OF_DAY, HOUR_OF_DAY, WEEKDAY, HOUR_OF_WEEK, SEASON, PERIOD, MONTH_START, MONTH_END = range(8)
# Occasions come round on no clock: each bin is told its phase. 0 is an ordinary bin, the next are
# a calendar's names, and then each holiday has one for itself and for each kind of day near it.
OCCASION = MONTH_END + 1
NAMED_SPANS, HOLIDAY_KINDS = 32, 10
# A month clock has a phase for each day. Its peak may go by days or by working days, and a few
# months may not tell which. So it has three more: the peak's day by one count, the other, or both.
BY_DAYS, BY_WORKING_DAYS, BY_BOTH, MONTH_PHASES = range(31, 35)
NO_DAY = -2
SEASONS = 40  # of nine days: shorter parts gain less in shape than they lose to noise
YEAR_DAYS = 365.2425
MONTH_DAYS = YEAR_DAYS / 12
LONGEST_PERIOD = 10_080  # bins: a week of minutes
ALIKE = 4.0  # the factor within which two peaks may be runs of one job
MONTH_SLIP = 7  # days by which a month clock may stray from an even step
_PUNCTUAL = 100  # bins: a longer period may slip by one
_YEAR = int(YEAR_DAYS * DAY)
_MONDAY = 4 * DAY  # 1970 began on a Thursday


@piece
def phases_of(clock: int, width: int) -> int:
    """How many phases a standard clock has in bins of that width. 0 if it is of no use."""
    hours = min(DAY // width, 24)
    if clock == BIN_OF_DAY:
        return DAY // max(width, MINUTE) if width < HOUR else 0
    if clock == HOUR_OF_DAY:
        return hours if hours > 1 else 0
    if clock == WEEKDAY:
        return 7 if hours else 0
    if clock == HOUR_OF_WEEK:
        return 7 * hours if hours > 1 else 0
    return min(SEASONS, _YEAR // width) if 4 * width < _YEAR else 0


@piece
def cycle_bins(clock: int, phases: int, bins_per_day: float) -> float:
    """The bins in which a clock comes round."""
    if clock == PERIOD:
        return float(phases)
    if clock >= MONTH_START:
        return MONTH_DAYS * bins_per_day
    if clock == SEASON:
        return YEAR_DAYS * bins_per_day
    return bins_per_day if clock <= HOUR_OF_DAY else 7 * bins_per_day


@piece
def pass_bins(clock: int, phases: int, bins_per_day: float) -> float:
    return (
        bins_per_day if clock >= MONTH_START else cycle_bins(clock, phases, bins_per_day) / phases
    )


@piece
def phase_in_week(rhythm: Record, local: int) -> int:
    """Where a local time lies on a clock of a day or a week."""
    if rhythm.clock <= HOUR_OF_DAY:
        return int(local % DAY * rhythm.phases // DAY)
    return int((local - _MONDAY) % (7 * DAY) * rhythm.phases // (7 * DAY))


@piece
def phase_at(rhythm: Record, bin: Record, hours_ahead: int, width: int) -> int:
    """Where a bin lies on a clock that runs some hours ahead of the monitor's."""
    clock, phases, local = rhythm.clock, rhythm.phases, bin.local + hours_ahead * HOUR
    if clock <= HOUR_OF_WEEK:
        return phase_in_week(rhythm, local)
    if clock == SEASON:
        return int((local + width // 2) % _YEAR * phases // _YEAR)
    if clock == OCCASION:
        return int(bin.occasion) if bin.occasion < phases else 0
    if clock == PERIOD:
        return int(local // width % phases)
    day, working_day = bin.month_day[clock - MONTH_START], bin.month_day[clock - MONTH_START + 2]
    matches = int(day == rhythm.peak_day[0]) + 2 * int(working_day == rhythm.peak_day[1])
    return BY_DAYS - 1 + matches if matches else int(day)


@piece
def _chance(agreeing: int, others: int, share: float) -> float:
    """At most the chance that so many of the other peaks fall on a given share of the time."""
    chance = 1.0
    for index in range(agreeing):
        chance *= share * (others - index) / (index + 1)
    return chance


@piece
def find_clock(state: Record, bins_per_day: float, most_chance: float) -> tuple[int, int]:
    """The clock and number of phases by which the newest peak has come three times running.

    Of several, it is the one that chance explains least. Returns no phases if peaks at random
    times would agree as well with each more often than `most_chance`.
    """
    best, clock, phases, newest, between = most_chance, PERIOD, 0, state.peaks[0], 0
    for other in state.peaks[1:]:
        period = newest.bin - other.bin
        if not alike(newest, other):
            continue
        between += 1
        if 2 <= period <= LONGEST_PERIOD:
            repeats, slip = 1, int(period >= _PUNCTUAL)
            for earlier in state.peaks[1:]:
                on_time = abs(newest.bin - earlier.bin - (repeats + 1) * period) <= slip
                repeats += on_time and alike(newest, earlier)
            # The first repeat only sets the period. Peaks in between make later ones likelier.
            chance = (between**2 * (1 + 2.0 * slip) / period) ** (repeats - 1)
            if chance < best or repeats == PEAKS - 1:
                best, phases = chance, period
    for end in range(2):
        months = max(
            months_running(state, end, bins_per_day), months_running(state, end + 2, bins_per_day)
        )
        # Days near the end that a clock counts from are the likelier, so it wins a tie.
        chance = _chance(months, between, 1 / 31) * (1 + newest.day[end]) / 31
        if months >= 2 and chance < best and bins_per_day >= 1:
            best, clock, phases = chance, MONTH_START + end, MONTH_PHASES
    return clock, phases


@piece
def alike(newest: Record, other: Record) -> bool:
    return bool(newest.size / ALIKE < other.size < newest.size * ALIKE)


@piece
def months_running(state: Record, count: int, bins_per_day: float) -> int:
    """In how many months just before it a peak came on the newest one's day, by that count."""
    months, newest = 0, state.peaks[0]
    for earlier in state.peaks[1:]:
        days = (newest.bin - earlier.bin) / bins_per_day
        same = earlier.day[count] == newest.day[count] >= 0 and alike(newest, earlier)
        months += same and abs(days - (months + 1) * MONTH_DAYS) < MONTH_SLIP
    return months
