"""An incident's life: it fires, gathers evidence, and recovers or becomes the new normal."""

import math

from tocsin_models.jit import piece
from tocsin_models.online import calibration, habits, tails
from tocsin_models.online.baseline import dispersion, level, minutes, steps, tide, week
from tocsin_models.online.detectors import COUNT, forget_all
from tocsin_models.online.records import DOWN, TOTAL, UP, Fields, Record, Records

NO_NEWS, FIRED, UPDATED, GREW, RECOVERED, NEW_NORMAL, GONE = range(7)

_CALM = 7.5  # nats in favour of the usual rate, for an incident to resolve
_SILENCE = 8.0  # events missed in a row, allowing for spread
_SUSPECT = 4.0  # a score from which the baseline holds off adapting
_LASTING_BINS = 48
_SILENT_HORIZONS = 7  # a silent key's incident stays open this many times as long as others
_FORMER_HORIZONS = 8  # and for this long after a new normal, the old one is still usual
_BRIEF_LIFE = 256  # bins
_LEAST_TOTAL = 1e-6  # events a bin, however many keys leave
_CRITICAL = 2.0  # times the threshold, and times (or a share of) the expected count

KEY_FIELDS: Fields = [
    ("strength", "f4", (COUNT,)),  # each detector's score over its threshold
    ("stirring", "?"),
    ("news", "u1"),
    ("open", "?"),
    ("excused", "?"),  # past the threshold, but within the key's habit
    ("held", "?"),  # a drop that waits to show whether the key has left
    ("critical", "?"),
    ("direction", "u1"),
    ("agreeing", "u1"),  # one bit a detector
    ("leader", "u1"),  # the detector that raised it
    ("peak", "f4"),
    ("rarity", "f4"),  # log of how much rarer than the budget allows
    ("onset", "f8"),
    ("fired", "i8"),
    ("observed", "f8"),
    ("expected", "f8"),
    ("observed_when_told", "f4"),
    ("calm", "f4"),
    ("calm_bins", "f4"),
    ("calm_observed", "f4"),
    ("calm_expected", "f4"),
    ("late_count", "f4"),  # in the second half of the time allowed: the new normal, if it is one
    ("late_exposure", "f4"),
    ("late_bins", "f4"),
    ("missed", "f4"),  # events expected since the last one
]
SHARED_FIELDS: Fields = [
    ("min_count", "f8"),
    ("min_ratio", "f8"),
    ("horizon", "i8"),  # bins until an incident is the new normal
    ("late_tide", "f8"),  # its mean over the total's `late_bins`
    ("strongest", "f8", (2,)),  # scratch: the key in hand's greatest strength, up and down
    ("explained", "u1", (2,)),  # one key accounts for the total's rise, or its drop
]


@piece
def weigh(key: Record, shared: Record, step: Record, cases: Records) -> None:
    """Set the evidence against the thresholds, and show it to calibration."""
    series = int(step.slot != TOTAL)
    shared.strongest[UP] = shared.strongest[DOWN] = 0.0
    key.stirring = key.suspect = False
    key.missed = (key.missed + step.gap_low + step.low) * (step.count == 0)
    evidence = 0.0
    for detector in range(COUNT):
        key.strength[detector] = 0.0
        evidence += cases[detector, UP].score + cases[detector, DOWN].score
    if evidence == 0 and not key.open:
        calibration.rest(key)
        return
    for detector in range(COUNT):
        for direction in range(2):
            score = cases[detector, direction].score
            follows = key.open and direction == key.direction and detector != key.leader
            if shared.bin >= shared.warm_up and not follows:
                calibration.note(key, shared, series, detector, direction, score)
            if score > 0:
                strength = score / shared.threshold[series, detector, direction]
                key.strength[detector] = max(key.strength[detector], strength)
                shared.strongest[direction] = max(shared.strongest[direction], strength)
                key.stirring |= key.levels_passed[detector, direction] > 0
                key.suspect |= score > _SUSPECT


@piece
def decide(key: Record, total: Record, shared: Record, step: Record, cases: Records) -> None:
    """Move the key's incident on, or open one. Sets `key.news`."""
    if key.open:
        _follow(key, shared, step)
        _gather(key, shared, step, cases)
        _maybe_close(key, total, shared, step)
        return
    if key.excused:
        key.peak = max(key.peak, shared.strongest[key.direction])
        if shared.strongest[key.direction] < 0.5:
            habits.end_episode(key, int(key.direction), float(key.peak))
            key.excused = False
    if step.slot != TOTAL and _has_left(key, shared, step):
        calibration.retract(key, shared, 1, DOWN, -1)
        _leave(key, total, shared)
        return
    direction = int(shared.strongest[DOWN] > shared.strongest[UP])
    was_held, key.held = key.held, False
    if shared.strongest[direction] < 1 or shared.bin < shared.warm_up:
        return
    if step.slot == TOTAL:
        if shared.explained[direction]:
            return
    elif direction == DOWN and habits.churn(shared) >= habits.CHURN:
        key.held = step.count == 0 or not was_held
        if key.held:
            return
    case = cases[_witness(shared, step, cases, direction), direction]
    if not _clears_floors(shared, case):
        return
    if not (key.excused and key.direction == direction):
        habits.begin_episode(key, shared, direction, int(case.start))
        key.direction, key.peak = direction, shared.strongest[direction]
    key.excused = (
        shared.strongest[direction] < habits.own_bar(key, shared, direction) and not shared.paper
    )
    if not key.excused:
        _fire(key, shared, step, case)
        _gather(key, shared, step, cases)
        key.news, key.leader = FIRED, 0
        while not key.agreeing >> key.leader & 1:
            key.leader += 1
        calibration.retract(key, shared, int(step.slot != TOTAL), direction, int(key.leader))


@piece
def _has_left(key: Record, shared: Record, step: Record) -> bool:
    """Count a silence that is beyond doubt. Returns whether such silences are no news."""
    if key.counted_as_stop and step.count > 0:
        habits.close_stop(key, shared, True)
    elif step.may_drop and key.missed**2 >= (2 * _SILENCE) ** 2 * (1 + step.excess[2]):
        usual = habits.churn(shared) >= habits.CHURN
        habits.note_stop(key, shared, usual or shared.bin - key.last_event >= _LASTING_BINS)
        return usual
    return False


@piece
def _witness(shared: Record, step: Record, cases: Records, direction: int) -> int:
    """The first detector whose evidence is near the strongest."""
    series = int(step.slot != TOTAL)
    for detector in range(COUNT):
        strength = cases[detector, direction].score / shared.threshold[series, detector, direction]
        if strength >= 0.7 * shared.strongest[direction]:
            break
    return detector


@piece
def _clears_floors(shared: Record, case: Record) -> bool:
    larger, smaller = max(case.observed, case.expected), min(case.observed, case.expected)
    return bool(larger - smaller >= shared.min_count and larger >= shared.min_ratio * smaller)


@piece
def _is_silent(key: Record, step: Record) -> bool:
    """Whether the key has stopped. A lull that the incident's own low rate explains is no stop."""
    enough, expected = _SILENCE * math.sqrt(1 + step.excess[0]), key.expected
    unexplained = 4 * key.missed >= expected or key.missed * key.observed >= enough * expected
    return bool(key.missed >= enough and unexplained)


@piece
def _fire(key: Record, shared: Record, step: Record, case: Record) -> None:
    key.open, key.critical, key.agreeing, key.rarity = True, False, 0, 0.0
    key.fired, key.onset = shared.bin, max(case.start, float(key.born))
    if step.lumped and key.direction == DOWN:
        key.onset = min(key.onset, shared.bin + 1 - shared.bins_per_hour)
    # The evidence was measured from the edge of what is usual; report from its middle.
    edge = step.high if key.direction == UP else step.low
    key.observed = key.observed_when_told = case.observed
    key.expected = case.expected * (step.expected / edge if edge > 0 else 1.0)
    key.calm = key.calm_bins = key.calm_observed = key.calm_expected = 0.0
    key.late_count = key.late_exposure = key.late_bins = 0.0
    level.roll_back(key, shared)
    dispersion.forget_blocks(key)
    week.forget_cell(key)


@piece
def _gather(key: Record, shared: Record, step: Record, cases: Records) -> None:
    """Note which detectors agree, and how rare the evidence has become."""
    series, direction = int(step.slot != TOTAL), key.direction
    agreeing, critical = key.agreeing, key.critical
    for detector in range(COUNT):
        bar = shared.threshold[series, detector, direction]
        strength = cases[detector, direction].score / bar
        if strength >= 1:
            key.agreeing |= 1 << detector
            key.peak = max(key.peak, strength)
            # Read as a power law, which errs toward "less rare".
            rarity = bar / shared.slope[series, detector, direction] * math.log(strength)
            key.rarity = max(key.rarity, rarity)
    larger, smaller = max(key.observed, key.expected), min(key.observed, key.expected)
    key.critical |= key.peak >= _CRITICAL and larger >= _CRITICAL * smaller
    if key.agreeing != agreeing or key.critical != critical:
        key.news = UPDATED
    elif key.observed > 1.5 * key.observed_when_told + 1:
        key.news, key.observed_when_told = GREW, key.observed


@piece
def _follow(key: Record, shared: Record, step: Record) -> None:
    """Weigh the usual rate against the incident's. Bins that favour the usual one are calm."""
    ratio = min(max(key.observed / max(key.expected, 1e-9), 0.0025), 1e4)
    # The incident's rate is measured from the edge of the band, as its evidence was. A first spike
    # overstates what follows, so it is taken as milder.
    if key.direction == UP:
        ratio = max(ratio * step.expected / max(step.high, 1e-30), min(ratio, 1.2))
        ratio, usual = max(math.sqrt(ratio), min(ratio, 3.0), 1.01), step.high + step.gap_high
    else:
        if step.low > 0:
            ratio = min(ratio * step.expected / step.low, max(ratio, 1 / 1.2))
        ratio, usual = min(math.sqrt(ratio), max(ratio, 1 / 3), 0.99), step.low + step.gap_low
    favour = (usual * (ratio - 1) - step.count * math.log(ratio)) / tails.fano(step, usual, 1.0)
    key.calm = max(key.calm + favour, 0.0)
    key.calm_bins += step.gap + 1
    key.calm_observed += step.count
    key.calm_expected += step.expected + step.gap_expected
    if key.calm == 0:
        key.observed += key.calm_observed
        key.expected += key.calm_expected
        key.calm_bins = key.calm_observed = key.calm_expected = 0.0
    if key.direction == DOWN and _is_silent(key, step):
        key.late_count = key.late_exposure = key.late_bins = 0.0
    elif 2 * (shared.bin - key.fired) > shared.horizon:
        key.late_bins += 1
        key.late_count += step.count
        key.late_exposure += step.exposure
        if step.slot == TOTAL and key.late_exposure > 0:
            shared.late_tide += (shared.tide - shared.late_tide) * step.exposure / key.late_exposure


@piece
def _maybe_close(key: Record, total: Record, shared: Record, step: Record) -> None:
    age, direction, is_key = shared.bin - key.fired, int(key.direction), step.slot != TOTAL
    silent = direction == DOWN and _is_silent(key, step)
    if silent and is_key:
        habits.note_stop(key, shared, shared.bin - key.last_event >= _LASTING_BINS)
    lasted = shared.bin + 1 - key.calm_bins - key.onset
    # A long incident has had many chances to look calm. A sparse key may never gather the nats.
    convincing = key.calm >= _CALM + math.log1p(lasted / 16) and key.calm_bins >= 3
    long_calm = (
        key.calm_bins >= max(24, min(3 * lasted, shared.horizon)) and key.calm > 2 * direction
    )
    reversed_ = shared.strongest[1 - direction] >= 1 and key.calm > 0
    ebbing = key.calm > 2 and age < 2 * shared.horizon
    if convincing or long_calm or reversed_:
        key.news = RECOVERED
    elif silent and is_key and age >= _SILENT_HORIZONS * shared.horizon:
        key.news = GONE
        _leave(key, total, shared)
    elif 2 * key.late_bins < shared.horizon or key.late_exposure <= 0 or ebbing:
        return
    else:
        key.news, before = NEW_NORMAL, key.level
        until = shared.bin + _FORMER_HORIZONS * shared.horizon
        steps.accept_level(key, shared, float(key.late_count), float(key.late_exposure), until)
        if is_key:
            _shift_total(total, shared, key.level - before, until)
        else:
            minutes.rescale(shared, 1 / key.former_ratio)
        forget_all(key, 1 - direction)
    key.open = False
    habits.close_stop(key, shared, key.news != GONE)
    habits.end_episode(key, direction, float(key.peak))
    forget_all(key, direction)


@piece
def spread_new_normal(keys: Records, shared: Record) -> None:
    """If most keys shared in the total's new normal, make it theirs."""
    total = keys[TOTAL]
    if math.log(shared.late_tide) / -math.log(total.former_ratio) > 0.5:
        for slot in range(1, len(keys)):
            key = keys[slot]
            if key.in_use and not (key.open or key.gone or key.born > total.fired):
                steps.follow(key, 1 / total.former_ratio, total.former_until)
                tide.set_rate(key, shared, slot, key.rate_in_group / total.former_ratio)


@piece
def _leave(key: Record, total: Record, shared: Record) -> None:
    steps.retire(key, shared)
    habits.close_stop(key, shared, False)
    dispersion.forget_blocks(key)
    for direction in range(2):
        forget_all(key, direction)
    # Where the total cannot learn of arrivals as fast as keys leave, it would dwindle away.
    outpaced = total.open or key.last_event - key.born < _BRIEF_LIFE
    if not (outpaced and habits.churn(shared) >= habits.CHURN):
        _shift_total(total, shared, -key.level, 0)


@piece
def _shift_total(total: Record, shared: Record, change: float, until: int) -> None:
    """A key's lasting change is no news for the total."""
    ratio = max(1 + change / total.level, 0.01, min(_LEAST_TOTAL / total.level, 1.0))
    minutes.rescale(shared, ratio)
    if until and abs(ratio - 1) > 0.2:
        steps.follow(total, ratio, until)
    else:
        level.rescale(total, ratio)
        week.rescale(total, ratio)
