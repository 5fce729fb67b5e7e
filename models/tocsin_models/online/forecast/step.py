"""One series in one bin: forecast it, then learn from what happened."""

import math

from tocsin_models.jit import piece
from tocsin_models.online.forecast import clocks, level, periods, rhythms, traits
from tocsin_models.online.forecast.state import (
    BY_HOUR,
    BY_SEASON,
    FOUND,
    RHYTHMS,
    SHORT_DISPERSION,
)
from tocsin_models.online.records import COUNT, HOUR, SCALES, TINY, Record, Records

YOUNG = 6  # bins with events. Until then nothing is clipped, as there is nothing to clip to.
MISSED_FOR_GOOD = 16.0  # events: chance leaves out so many once in ten million times
_UNSURE_HOUR = 0.05  # a relative variance
_ROUNDS = 4.5  # of a possible job: a rhythm is learned in four
_BLOCKS_TO_CLIP = 4.0  # with fewer, a dispersion may be far too low
_OUT_OF_REACH = 0.5  # the weight of a long sum that was clipped: it may well be an incident
_CLOCK_SLACK = 0.1  # bins: a day in which the clocks change is a little short
_SHIFT_TEACHES = 4  # bins: so that a dispersion which is too low can still grow
_CLOCK_EVIDENCE = 3.5  # hours that must speak for a change of clock, over those against
_NEARER = 1.5  # times: a count that is only a little nearer the other clock's is no vote for it
_LEVEL_ERROR_BINS = 16.0  # over longer spans the level corrects itself
_BINS_TO_FOLLOW = 8  # in which the short tracker has all but forgotten an earlier pass
_LEAST_SHARE = 0.01  # of the forecast, which stays however much a period takes away
_LOUDEST = 8.0  # times the mean rate: the dispersion was learned on few bins that were louder
_SETTLED_DOUBT = 4.0  # times: a doubt that falls by more has left errors that mean little
_MEAN_MEMORY = 2.0  # horizons, or a third of the series' life
_SPANS = tuple(4.0**scale for scale in range(SCALES))


@piece
def turn_rhythms(state: Record, shared: Record, pool: Records, bin: Record, row: Record) -> None:
    """Bring all rhythms to this bin, and note in its row if one has taken up an outlier."""
    hour = bin.local // HOUR + state.clock_offset
    new_hour, state.hour = hour != state.hour, hour
    for position in range(RHYTHMS):
        rhythm = state.rhythms[position]
        # Other passes end on the hour, so in short bins most visits need not look at the clock.
        fine = rhythm.clock == clocks.BIN_OF_DAY or rhythm.clock >= clocks.PERIOD
        if rhythm.phases and (new_hour or fine or rhythm.phase < 0):
            doubt, cycle = rhythm.doubt, rhythms.turn(state, shared, pool, bin, position)
            row.after_doubt |= doubt > 1 + _SETTLED_DOUBT * rhythm.doubt
            if cycle > 0:
                row.recurs_every, row.recurs_within = cycle, rhythm.pass_bins + 1
                row.recurrences = 2
            if position >= FOUND and rhythm.clock != clocks.OCCASION:
                periods.drop_if_unused(rhythm, shared, bin.number)
    hours = state.rhythms[BY_HOUR]
    if hours.recording and hours.began > shared.bins_per_day:
        # A newcomer may have as strong a day of its own as its peers have turned out to.
        hours.doubt = rhythms.gain_of(state, BY_HOUR) / 2


@piece
def _at_loudness(dispersion: float, loudness: float) -> float:
    """A series' dispersion in a bin that is louder or quieter than its average one."""
    return min(dispersion, 1.0) + max(dispersion - 1, 0.0) * loudness


@piece
def _predict(state: Record, shared: Record, outlook: Record, row: Record) -> tuple[float, float]:
    """Fill in the row's forecast. Returns it without jobs, and how noisy such a bin is."""
    medium, level_variance = level.medium_factor(state), level.variance(state)
    base, hour = state.level * medium * outlook.exposure, shared.bins_per_day / 24 + 1
    jobs, job_variance, fresh, peers_variance = 0.0, 0.0, 0.0, outlook.variance
    # First each scale's entry gathers the forecast's relative variance, summed over its span.
    for scale in range(SCALES):
        span = _SPANS[scale]
        row.dispersion[scale] = peers_variance * min(span, hour) + level_variance * min(
            span, _LEVEL_ERROR_BINS
        )
    for position in range(RHYTHMS):
        rhythm = state.rhythms[position]
        if rhythm.phases and rhythm.clock == clocks.PERIOD:
            jobs += rhythm.unit * (rhythm.factor - 1)
            job_variance += rhythm.doubt * (rhythm.unit * rhythm.factor) ** 2
        elif rhythm.phases:
            base *= rhythm.factor
            # Some bins into a pass, the short tracker has found what the phase did not know.
            fresh += rhythm.doubt * (rhythm.expected < _BINS_TO_FOLLOW * state.mean_rate)
            for scale in range(SCALES if rhythm.doubt else 0):
                row.dispersion[scale] += rhythm.doubt * min(_SPANS[scale], rhythm.pass_bins)
    base = max(base, TINY)
    expected = row.expected = max(base + jobs, base * _LEAST_SHARE)
    rate, usual = base / row.bins, max(state.mean_rate, TINY)
    share, from_jobs = base / expected, job_variance / expected
    # Clusters add variance in proportion to the mean, and a wavering rate to its square.
    loudness = (1 + min(rate / usual, _LOUDEST)) / 2
    followed = level.short_gain(state) > traits.EARNED
    unsure = (fresh if followed else row.dispersion[0]) * rate * share + from_jobs
    for scale in range(SCALES):
        relative = row.dispersion[scale] * (rate if scale < 2 else max(rate, usual))
        own = _at_loudness(state.dispersion[scale], loudness)
        row.dispersion[scale] = own + relative * share + from_jobs
    row.short_dispersion = _at_loudness(state.dispersion[SHORT_DISPERSION], loudness) + unsure
    # What makes one bin so much louder than the rest will hardly be spread evenly over it.
    row.timed &= row.count == 0 or expected < _LOUDEST * usual * row.bins
    row.usual_dispersion = max(state.dispersion[0], 1.0) * loudness + unsure
    row.short_term, row.mean_rate = 1 + (level.short_factor(state) - 1) * min(share, 1.0), usual
    # A return toward the long-term level is less of a change than a move away from it.
    back = 1 / math.sqrt(medium)
    high = max(outlook.common, 1.0) * max(outlook.other_clock, 1.0) * max(back, 1.0)
    low = min(outlook.common, 1.0) * min(outlook.other_clock, 1.0) * min(back, 1.0)
    row.high, row.low = expected * high, expected * low
    return base, loudness


@piece
def _learn_dispersion(
    state: Record, row: Record, error: float, expected: float, loudness: float
) -> None:
    """Add an error to each scale's block, and learn from the blocks that are full."""
    block = state.block
    for scale in range(SCALES):
        own = state.dispersion[scale]
        usual = _at_loudness(own, loudness)
        block[0, scale] += error
        block[1, scale] += expected * usual / own if own > 1 else expected
        block[2, scale] += expected * max(row.dispersion[scale] - usual, 0.0)
        block[3, scale] += row.bins
        if block[3, scale] < _SPANS[scale] - _CLOCK_SLACK:
            continue
        summed, usual, unsure, weight = block[0, scale], block[1, scale], block[2, scale], 1.0
        if scale and state.blocks_seen[scale] > _BLOCKS_TO_CLIP:
            own = max(state.dispersion[scale], state.own_dispersion[scale], 1.0)
            summed = traits.clipped(usual + summed, usual, usual * own + unsure) - usual
            weight = 1.0 if abs(summed - block[0, scale]) < 1e-3 * abs(summed) else _OUT_OF_REACH
        blocks = max(block[3, scale] / _SPANS[scale], 1.0)
        traits.learn_dispersion(state, scale, summed, usual, unsure, blocks, weight)
        block[0, scale] = block[1, scale] = block[2, scale] = block[3, scale] = 0.0


@piece
def _is_young(state: Record, row: Record) -> bool:
    """Whether too little is known to call any count an outlier.

    A series whose first burst is followed by a longer silence may be a job. It stays young for
    as many rounds as a rhythm takes to learn.
    """
    silent, age = row.bin - state.last_event, row.bin - state.born
    missed = silent * state.level > MISSED_FOR_GOOD or state.first_gap >= silent - row.bins - 1 > 0
    if silent > age / 2 and missed:
        state.first_gap = silent
    elif 0 < _ROUNDS * state.first_gap <= age:
        state.first_gap = 0.0
        rhythms.forget_dispersion(state, math.inf, 0.0)
    return bool((state.active_bins <= YOUNG and age < 2 * YOUNG) or age < _ROUNDS * state.first_gap)


@piece
def step(state: Record, shared: Record, outlook: Record, row: Record) -> None:
    """Forecast a row whose count and bins are set, and learn from it."""
    base, loudness = _predict(state, shared, outlook, row)
    count, expected = row.count, max(row.expected * outlook.common, TINY)
    young, noise = _is_young(state, row), max(row.dispersion[0], 1.0)
    clipped = count if young else traits.clipped(count, expected, expected * noise)
    if young:
        state.shift[0] = state.shift[1] = state.shift[2] = 0.0
    else:
        level.watch_shift(state, row, clipped, expected)
    row.may_drop = not young and state.last_event - state.born >= shared.warm_up / 3
    shifted = level.is_held(state)
    teaches = (
        not shifted or state.shift[2] <= _SHIFT_TEACHES or state.blocks_seen[2] < _BLOCKS_TO_CLIP
    )

    short = expected * row.short_term
    short_noise = max(row.short_dispersion, 1.0)
    near = count if young else traits.clipped(count, short, short * short_noise)
    if teaches and state.active_bins > 1:
        _learn_dispersion(state, row, clipped - expected, expected, loudness)
        traits.notice_calm(
            state, clipped - expected, expected * loudness, row.bins / shared.horizon
        )
        own = state.dispersion[SHORT_DISPERSION]
        usual = _at_loudness(own, loudness)
        unsure = short * max(row.short_dispersion - usual, 0.0)
        traits.learn_dispersion(
            state, SHORT_DISPERSION, near - short, short * usual / own, unsure, row.bins, 1.0
        )
    level.learn_short(state, row.bins, near, expected, teaches)

    # The level and the multiplying rhythms answer for the part of the count that is no job's.
    part, rate, variance, level_noise = min(base / row.expected, 1.0), base / row.bins, 0.0, 0.0
    for position in range(RHYTHMS):
        rhythm = state.rhythms[position]
        if rhythm.phases and rhythm.clock != clocks.PERIOD:
            variance += rhythm.variance
            level_noise += (
                rhythm.variance * min(rhythm.pass_bins, _LEVEL_ERROR_BINS)
                + rhythm.doubt * rhythm.pass_bins
            ) * rate
    for position in range(RHYTHMS):
        rhythm = state.rhythms[position]
        if not rhythm.phases:
            continue
        if rhythm.clock == clocks.PERIOD:
            added = rhythm.unit * rhythm.factor
            rhythm.observed += max(count - expected + added, 0.0)
            rhythm.clipped += max(clipped - expected + added, 0.0)
            rhythm.expected += added
            rhythm.noise += expected * max(state.dispersion[0], 1.0)
            continue
        if position > BY_HOUR and state.rhythms[BY_HOUR].doubt > rhythm.doubt + _UNSURE_HOUR:
            # What the day's own rhythm has yet to settle would come back a week or a year later.
            continue
        share = expected * part
        if rhythm.recording:
            share /= state.level * level.medium_factor(state)
        elif position == BY_SEASON:
            share /= level.medium_factor(state)
        rhythm.observed += count * part
        rhythm.clipped += clipped * part
        rhythm.expected += share
        span = min(_SPANS[rhythm.scale], rhythm.pass_bins)
        # Rhythms that are as unsure as this one must not each take up the whole of one error.
        others = (variance - rhythm.variance) * min(
            span, shared.bins_per_day / 24 + 1
        ) - rhythm.doubt * span
        rhythm.noise += share * (row.dispersion[rhythm.scale] + others * rate)
    if not shifted:
        level_noise += max(state.dispersion[1], 1.0) + outlook.variance * base / row.bins
        level.learn(state, shared.horizon, row.bins, clipped * part, expected * part, level_noise)
    row.restarted = level.take_up_shift(state, shared.horizon)
    load = max(base / row.bins / row.mean_rate, 1.0) if shared.measure != COUNT else 1.0
    level.note_highest(state, row, shared.horizon, load)
    memory = min((row.bin - state.born) / 3, _MEAN_MEMORY * shared.horizon)
    rate = (count if young else base) / row.bins
    state.mean_rate += (rate - state.mean_rate) * row.bins / (row.bins + memory)


@piece
def allow_for_clock_change(
    state: Record, shared: Record, pool: Records, bin: Record, row: Record
) -> float:
    """In the week after some zone has changed its clocks, test whether this series is there.

    Until that is decided, either forecast is usual. Returns the other one, as a factor.
    """
    if not bin.clock_change or not state.rhythms[BY_HOUR].phases:
        return 1.0
    if state.clock_day != bin.change_day:
        state.clock_day, state.clock_evidence = bin.change_day, 0.0
    if state.clock_evidence > _CLOCK_EVIDENCE:
        return 1.0
    here = rhythms.factor_at(state, shared, pool, bin, state.clock_offset)
    other = (
        rhythms.factor_at(state, shared, pool, bin, state.clock_offset + bin.clock_change) / here
    )
    undecided = state.clock_evidence > -_CLOCK_EVIDENCE / 2
    moved, noise = row.expected * other, max(row.dispersion[0], 1.0)
    # Only bins in which the two clocks clearly differ are evidence, and no few of them decide.
    if (math.sqrt(moved) - math.sqrt(row.expected)) ** 2 > noise:
        root = math.sqrt(row.count)
        vote = (
            1
            if abs(root - math.sqrt(row.expected)) > _NEARER * abs(root - math.sqrt(moved))
            else -1
        )
        state.clock_evidence += vote / math.sqrt(max(shared.bins_per_day / 24, 1.0))
        state.clock_evidence = max(state.clock_evidence, -_CLOCK_EVIDENCE)
        for rhythm in state.rhythms:
            rhythm.spoiled |= vote > 0
    if state.clock_evidence > _CLOCK_EVIDENCE:
        state.clock_offset += bin.clock_change
    if not undecided:
        return 1.0
    row.high *= max(other, 1.0)
    row.low *= min(other, 1.0)
    return other
