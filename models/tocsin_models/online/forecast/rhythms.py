"""One mechanism for every rhythm: a factor for each phase of a clock.

A pass is one stay in one phase, such as today's hour from 09:00. When it ends, the phase's factor
moves toward what was seen. A pass far from its forecast is clipped, unless the pass before was far
on the same side: what recurs is taken in full.
"""

import math

from tocsin_models.jit import piece
from tocsin_models.online.forecast import clocks, traits
from tocsin_models.online.forecast.state import (
    FOUND,
    MEDIUM_GAIN,
    RHYTHM_GAINS,
    RHYTHMS,
    SHORT_DISPERSION,
)
from tocsin_models.online.records import SCALES, Record, Records

SATURDAY = 5
UNSEEN = -1.0
UNSETTLED = 0.125  # a phase that has moved by half is not clipped in its next pass
FLUKE = 2.0  # the relative variance at which a peak that fails to come is no surprise
_LEAST_FACTOR = 1e-4  # a phase that has always been empty still expects something
FEW_BLOCKS = 3.0  # what an old dispersion is worth, once the forecast has changed
_FIRST_CYCLE = 8.0  # the information about its gain that a rhythm has from its own scatter
_STEADIEST = 0.1  # the least dispersion that learning believes
_SIGNIFICANT = 16.0  # a phase four standard errors from 1 counts whatever its rhythm's gain
_LEAST_MEMORY = 200.0  # events that a phase remembers, however many cycles they take
# By clock: the precision of a factor before any event, and the cycles that are remembered.
PRIORS = (16.0, 2.0, 30.0, 6.0, 8.0, 16.0, 30.0)
_CYCLES = (30.0, 40.0, 52.0, 20.0, 6.0, 60.0, 12.0)
_MOST_HELD_BACK = 3.0  # the gain up to which a prior is loosened
_LEAST_DOUBTED = 0.25  # of a phase's doubt counts even if its rhythm has earned no gain
_MOST_OF_CYCLE = 0.7  # a shift that has lasted so much of a cycle is no matter of phase
_ON_THE_CLIP = 0.9  # bins were clipped at the same reach, so a pass of one bin ends just on it
_USUAL_STEP = 4.0  # variances: such steps are in the precision already
_HAS_SHAPE = 2.0  # times the misfit that chance gives a flat first cycle
_INHERITED, _INHERITED_DOUBT = 4.0, 0.1  # the information in the peers' gain; a relative variance
_OCCASIONS_VARY = 0.3  # of their effect, from one to the next
_OTHER_KIND_OF_DAY = 1.5  # the precision of a weekend, to a series that began on a working day


@piece
def gain_of(state: Record, position: int) -> float:
    """The weight that a rhythm has earned. One that was found has none: only its peaks count."""
    return float(state.gain[RHYTHM_GAINS - MEDIUM_GAIN + position]) if position < FOUND else 0.0


@piece
def scale_of(bins: float) -> int:
    """The scale of dispersion that is nearest to so many bins."""
    return min(max(int(math.log2(2 * bins) / 2), 0), SCALES - 1)


@piece
def add(rhythm: Record, shared: Record, pool: Records, clock: int, phases: int, now: int) -> bool:
    """Give a series a rhythm that is flat so far. False if there is no room in this bin."""
    if phases == 0 or shared.pool_used + phases > shared.pool_limit:
        return False
    rhythm.first, rhythm.phases, rhythm.clock, rhythm.began = shared.pool_used, phases, clock, now
    rhythm.phase, rhythm.factor, rhythm.variance, rhythm.doubt = -1, 1.0, 0.0, 0.0
    rhythm.observed = rhythm.clipped = rhythm.expected = rhythm.noise = 0.0
    rhythm.gain_sums[0] = rhythm.gain_sums[1] = 0.0
    rhythm.recording = clock in (clocks.HOUR_OF_DAY, clocks.SEASON)
    bins = rhythm.pass_bins = clocks.pass_bins(clock, phases, shared.bins_per_day)
    rhythm.scale = scale_of(bins)
    shared.pool_used += phases
    for phase in pool[rhythm.first : shared.pool_used]:
        phase.factor, phase.evidence, phase.moved, phase.outlier = 1.0, 0.0, 0.0, 0.0
    return True


@piece
def expect_other_days(rhythm: Record, pool: Records, today: int) -> None:
    """Mark the weekend as unseen, or the working days if today is at a weekend."""
    for day in range(7):
        if (day >= SATURDAY) != (today >= SATURDAY):
            pool[rhythm.first + day].moved = UNSEEN


@piece
def add_occasions(rhythm: Record, shared: Record, pool: Records, now: int) -> None:
    """Give a series a phase for each occasion, and keep what it knows of any."""
    first, known = rhythm.first, rhythm.phases
    if add(rhythm, shared, pool, clocks.OCCASION, shared.occasions, now):
        for at in range(1, rhythm.phases):
            pool[rhythm.first + at].moved = UNSEEN
            if at < known:
                pool[rhythm.first + at] = pool[first + at]


@piece
def _borrow(state: Record, rhythm: Record, pool: Records, at: int) -> None:
    """Start a new holiday from the others, or from Sundays. Likewise the days near it."""
    kind = (at - 1 - clocks.NAMED_SPANS) % clocks.HOLIDAY_KINDS
    summed, seen = 0.0, 0
    for other in range(1 + clocks.NAMED_SPANS + kind, rhythm.phases, clocks.HOLIDAY_KINDS):
        if pool[rhythm.first + other].moved != UNSEEN:
            summed, seen = summed + pool[rhythm.first + other].factor, seen + 1
    days, phase = state.rhythms[clocks.WEEKDAY], pool[rhythm.first + at]
    if seen:
        phase.factor = summed / seen
    elif kind == 0 and days.phases:
        phase.factor = pool[days.first + SATURDAY + 1].factor / days.factor
    phase.moved = UNSETTLED


@piece
def _precision(rhythm: Record, phase: Record) -> float:
    if phase.moved == UNSEEN:
        return _OTHER_KIND_OF_DAY
    # Errors that run beyond what the rhythm proposes show that its prior has held it back.
    short = min(
        max(rhythm.gain_sums[0] / (rhythm.gain_sums[1] + _FIRST_CYCLE), 1.0), _MOST_HELD_BACK
    )
    sure = PRIORS[min(rhythm.clock, clocks.MONTH_START)] / short**3 + phase.evidence
    return float(sure / (1 + sure * phase.moved))


@piece
def applied(rhythm: Record, phase: Record, gain: float) -> tuple[float, float, float]:
    """A phase's factor as the forecast uses it, its relative variance, and the doubt about it."""
    if rhythm.recording:
        return 1.0, 0.0, 0.0
    if phase.moved == UNSEEN:
        return 1.0, 0.0, 1 / _OTHER_KIND_OF_DAY
    variance = 1 / (PRIORS[min(rhythm.clock, clocks.MONTH_START)] + phase.evidence)
    apart = phase.factor - 1.0
    gain = max(gain, 1 - (_SIGNIFICANT * variance * phase.factor / (apart * apart + 1e-12)) ** 2)
    if rhythm.clock == clocks.OCCASION:
        # No two holidays are alike, and none is even over its hours.
        varies = (_OCCASIONS_VARY * apart / phase.factor) ** 2
        return phase.factor, variance * (apart != 0), min(phase.moved + varies, FLUKE)
    factor = 1 + gain * apart
    doubt = min(
        phase.moved * (max(phase.factor, 1.0 * (phase.moved >= UNSETTLED)) / factor) ** 2,
        FLUKE / min(factor, 1.0) ** 2,
    )
    return factor, gain * variance * phase.factor / factor, doubt * max(gain, _LEAST_DOUBTED)


@piece
def factor_at(state: Record, shared: Record, pool: Records, bin: Record, hours: int) -> float:
    """The product of a series' rhythms, were its clock that many hours ahead."""
    product = 1.0
    for position in range(RHYTHMS):
        rhythm = state.rhythms[position]
        if rhythm.phases and rhythm.clock != clocks.PERIOD:
            at = clocks.phase_at(rhythm, bin, hours, shared.bin_width)
            product *= applied(rhythm, pool[rhythm.first + at], gain_of(state, position))[0]
    return product


@piece
def turn(state: Record, shared: Record, pool: Records, bin: Record, position: int) -> float:
    """Move a rhythm on to this bin. Returns its cycle if it has just taken up an outlier, or 0."""
    rhythm = state.rhythms[position]
    at = clocks.phase_at(rhythm, bin, state.clock_offset, shared.bin_width)
    if at == rhythm.phase:
        return 0.0
    cycle = clocks.cycle_bins(rhythm.clock, rhythm.phases, shared.bins_per_day)
    dispersion = max(state.dispersion[rhythm.scale], _STEADIEST)
    recurred = False
    occasion = rhythm.clock == clocks.OCCASION
    if rhythm.expected > 0 and not (occasion and rhythm.phase == 0):
        phase = pool[rhythm.first + rhythm.phase]
        if rhythm.recording:
            phase.evidence += rhythm.observed
            phase.outlier += rhythm.expected
        elif (not rhythm.spoiled or phase.moved == UNSEEN) and state.shift[
            2
        ] < _MOST_OF_CYCLE * cycle:
            first_of_its_kind = phase.moved == UNSEEN
            recurred = _end_pass(state, rhythm, phase, dispersion)
            if first_of_its_kind and not occasion:
                _extend_to_like_days(phase, pool[rhythm.first : rhythm.first + rhythm.phases])
    if rhythm.recording and bin.number - rhythm.began > cycle - rhythm.pass_bins:
        _end_first_cycle(state, rhythm, pool[rhythm.first : rhythm.first + rhythm.phases])
    if recurred:
        for other in range(RHYTHMS):
            state.rhythms[other].spoiled = True
    rhythm.phase, rhythm.spoiled = at, False
    rhythm.observed = rhythm.clipped = rhythm.expected = rhythm.noise = 0.0
    gain = gain_of(state, position)
    phase = pool[rhythm.first + at]
    if occasion and at > clocks.NAMED_SPANS and phase.moved == UNSEEN:
        _borrow(state, rhythm, pool, at)
    rhythm.factor, rhythm.variance, rhythm.doubt = applied(rhythm, phase, gain)
    return cycle if recurred else 0.0


@piece
def _end_pass(state: Record, rhythm: Record, phase: Record, dispersion: float) -> bool:
    """Learn from a pass. Says whether it repeated an outlier."""
    without = rhythm.expected / rhythm.factor
    expected = without * phase.factor
    noise = max(rhythm.noise / rhythm.expected, min(dispersion, 1.0))  # variance over mean
    precision = _precision(rhythm, phase)
    variance = expected * noise + expected * expected / precision
    unsure = phase.moved == UNSEEN or phase.moved >= UNSETTLED
    seen = rhythm.observed if unsure else rhythm.clipped
    taken = seen if unsure else traits.clipped(seen, expected, variance)
    shown, before = max(rhythm.observed / without, _LEAST_FACTOR), phase.factor
    far = not unsure and (
        abs(seen - expected) >= _ON_THE_CLIP * traits.CLIP * math.sqrt(variance)
        and (taken != seen or abs(rhythm.observed - seen) > 1e-5 * seen)
    )
    recurred = far and phase.outlier > 0 and (phase.outlier > before) == (shown > before)
    if phase.moved != UNSEEN:
        change = expected - without
        traits.regress(
            rhythm.gain_sums, change, taken - without, noise * max(without, rhythm.expected)
        )
    # Until the day has a shape, a multiplying rhythm would take that shape for its own.
    waits = state.rhythms[clocks.HOUR_OF_DAY].recording and rhythm.clock != clocks.PERIOD
    if recurred:
        phase.factor = min(shown, phase.outlier) if shown > before else max(shown, phase.outlier)
        phase.evidence = 2 * without * phase.factor / dispersion
    elif unsure or not (waits or (far and state.shift[2] > 0)):
        if unsure:
            # The errors that made the noise may be the very ones that this phase is to explain.
            noise = min(noise, max(state.dispersion[0], 1.0))
        after = before * (precision + taken / noise) / (precision + expected / noise)
        phase.factor = max(after, _LEAST_FACTOR)
        memory = max(_CYCLES[min(rhythm.clock, clocks.MONTH_START)] * expected, _LEAST_MEMORY)
        phase.evidence = min(phase.evidence + taken / max(noise, dispersion), memory / dispersion)
    step = (phase.factor - before) / phase.factor
    phase.moved = min(max(step * step - _USUAL_STEP / precision * (not unsure), 0.0) / 2, 1.0)
    if recurred:
        phase.moved = FLUKE * min(step * step, 1.0)
    phase.outlier = shown if far and not recurred else 0.0
    return recurred


@piece
def _extend_to_like_days(seen: Record, days: Records) -> None:
    """Sunday is taken to be much like Saturday, and other working days more like the first."""
    for day in range(len(days)):
        if days[day].moved == UNSEEN:
            days[day].factor, days[day].evidence = seen.factor, seen.evidence / 2
            days[day].moved = UNSETTLED if day >= SATURDAY else UNSETTLED / 8


@piece
def _end_first_cycle(state: Record, rhythm: Record, phases: Records) -> None:
    """Split what was recorded into a level and a shape. `outlier` has held each exposure."""
    events = exposure = 0.0
    for phase in phases:
        events += phase.evidence
        exposure += phase.outlier
    rhythm.recording = False
    for other in state.rhythms:
        other.spoiled = True
    level = (events + 0.5) / (exposure + 1e-30)
    prior = PRIORS[rhythm.clock]
    # Errors so far held the shape, except those of the short-term forecast.
    dispersion = max(state.dispersion[SHORT_DISPERSION], 1.0)
    misfit = 0.0
    for phase in phases:
        expected = level * phase.outlier
        misfit += (phase.evidence - expected) ** 2 / (expected * dispersion + 1e-9) / len(phases)
        phase.evidence /= dispersion
        phase.factor = (prior + phase.evidence) / (prior + expected / dispersion)
        phase.moved = min(((phase.factor - 1) / phase.factor) ** 2 / 2, 1.0)
        phase.outlier = 0.0
    rhythm.gain_sums[0] = _FIRST_CYCLE * max(1 - 1 / (misfit + 1e-9), 0.0)
    rhythm.gain_sums[1] = _FIRST_CYCLE
    if misfit > _HAS_SHAPE and exposure > 0:
        state.level = level
        state.level_events = min(state.level_events, events)
        state.medium[0] = state.medium[1] = state.shift[2] = state.drift[0] = 0.0
        state.tracker_sums[0, 0] = state.tracker_sums[0, 1] = 0.0
        forget_dispersion(state, dispersion, FEW_BLOCKS)


@piece
def forget_dispersion(state: Record, most: float, blocks: float) -> None:
    """The forecast has changed, so that its past errors say little of those to come."""
    for scale in range(len(state.dispersion)):
        state.dispersion[scale] = min(state.dispersion[scale], most)
        state.own_dispersion[scale] = min(state.own_dispersion[scale], most)
        state.blocks_seen[scale] = min(state.blocks_seen[scale], blocks)
    state.block[:] = 0.0


@piece
def inherit(state: Record, peers: Record, shared: Record, pool: Records, position: int) -> None:
    """Fold one of the peers' rhythms into a series' own."""
    own, theirs = state.rhythms[position], peers.rhythms[position]
    if own.phases == 0 or theirs.phases == 0 or theirs.recording:
        return
    for at in range(min(own.phases, theirs.phases)):
        phase = pool[own.first + at]
        factor = applied(theirs, pool[theirs.first + at], gain_of(peers, position))[0]
        if own.recording:
            phase.evidence = phase.outlier = 0.0
            phase.factor = 1.0
        phase.factor = max(phase.factor * factor, _LEAST_FACTOR)
        if phase.moved == UNSEEN and pool[theirs.first + at].moved != UNSEEN:
            phase.moved = _INHERITED_DOUBT
    own.recording, own.phase, own.expected = False, -1, 0.0
    # The peers' gain carries over as if the series had earned it.
    own.gain_sums[0] += _INHERITED * gain_of(peers, position)
    own.gain_sums[1] += _INHERITED
