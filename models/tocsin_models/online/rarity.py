"""The fourth stage: how often usual behaviour reaches a score.

An episode is a run of overlapping cases, and counts once. A case is an alarm if its score passes
the threshold of the pooled tail, or its size stands out in the series' own past. A series that
keeps reaching far beyond the pooled tail is rough, and is judged by its own past alone.
"""

import math

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.jit import piece, whole
from tocsin_models.online import own_past, pooled_tail
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.records import (
    CHANNELS,
    DOWN,
    GROUP,
    HOUR,
    KEY,
    NO_REASON,
    RATE_DOWN,
    RATING,
    TOTAL,
    USUAL_FOR_KEY,
    Record,
    Records,
    Rules,
    layout,
)
from tocsin_models.online.stage import Arrays, Stage

TOTAL_SHARE = 0.1  # of a keyed monitor's budget
# Of the budget, by channel. They add up to more than 1, because detectors often fire together.
_SHARES = (0.50, 0.41, 0.02, 0.08, 0.10)
_MOST_TOTAL_SHARE, _TOTAL_BESIDE_OTHERS = 0.5, 0.2
_TIER_WEIGHTS = (3.0, 3.0, 1.0)  # of the rest, for keys, areas and groups
# For the keys' two pools. On the scorecard's fleets the model's tail is passed less often than it
# says, and a fitted one more often, as real tails bend upward.
_POOL_FACTORS = (1.3, 0.75)
# Rough keys break their records more often than any share allows, and records must fire. Tidy keys
# make room for that, which costs them little: a quarter of the share is 1.4 nats.
_ROUGH_WEIGHT, _MOST_GIVEN_UP, _ROUGH_BY_CHANCE = 40.0, 4.0, 0.02
_OWN_SHARE = 0.7  # of its alarms: a threshold drawn from a few peaks is passed too often
_MEMORY_BUDGETS, _LEAST_MEMORY = 12.0, 2000.0  # for which a peak is remembered; the least in bins
_YOUTH_DAYS = 28  # four rounds of the week
_SPARSE = 0.05  # events a bin: below, episodes are pairs and threes, which thin out more slowly
_POISSON = 1.15  # the most dispersion that still counts as Poisson's
_BEYOND_CHANCE = 4.5  # the least score at which an episode may fire by its size
# Where the model is only rough, a moderate score is mostly its error. So a drop, a rise of less
# than double, or one that is not among the series' largest, needs a high score.
_SMALL_CHANGE_SCORE, _AMONG_LARGEST = 10.0, 6
# In a past that allows so few alarms, records are common, and need this share of the threshold.
_SHORT_PAST, _RECORD_SCORE = 0.1, 0.7
# Slow drifts are a rough series' largest episodes, and would hide a sharp change of less size. So a
# score of twice the threshold fires too, while those are rarer than its share. In bins under an
# hour such scores are mostly blips, which on real streams added false alarms.
_GLARING, _GLARING_SHARE = 2.0, 0.8
_BEYOND_EXPECTED = 1.3  # times the size of an episode that was judged expected: its like varies
_SETTLED = 48  # bins, before which a key may only have been starting up
_LEAST_SHAPE = 0.5  # beyond its threshold, no real stream is taken to have a lighter tail


class Rarity(Stage):
    """Owns the peaks of past episodes."""

    NAME = "rarity"
    SERIES = layout(
        [
            ("pasts", own_past.PAST, (2,)),
            ("since", "i4"),
            ("tier", "i1"),
            ("glaring", "f4"),  # a fading count of its episodes with such a score
            ("last_glaring", "i4"),
            ("peak", "f4", (len(CHANNELS),)),  # each channel's latest episode, for the pooled tail
            ("last", "i4", (len(CHANNELS),)),
        ]
    )
    SHARED = layout(
        [
            ("tails", pooled_tail.TAIL, (GROUP + 2, 2, len(CHANNELS))),  # by `_pool_of`
            ("rows", "f8", (GROUP + 2, 2)),  # since the last review
            ("reviewed", "i8"),
            ("memory", "f8"),
            ("youth", "f8"),
            ("glaring", "f8"),
            ("paper_threshold", "f8"),  # 0 unless the papers' tests are asked for
        ]
    )

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        self.shared["memory"] = max(_MEMORY_BUDGETS * rules.budget_bins, _LEAST_MEMORY)
        self.shared["youth"] = _YOUTH_DAYS * rules.bins_per_day
        self.shared["glaring"] = _GLARING if rules.bin_width >= HOUR else math.inf
        self.shared["paper_threshold"] = -math.log(rules.paper_alpha or 1)
        self._set_budget(refit=False)

    def rate(self, rows: Rows, cases: Records) -> Records:
        """A rating for each case."""
        ratings = np.empty(len(cases), RATING)
        _rate(self._series, self._shared, rows.rows, cases, ratings)
        return ratings

    def teach(self, slot: int, direction: int, span: tuple[float, float], real: bool) -> None:
        """Take an operator's word on what a series did in those bins."""
        own_past.teach(self._series["pasts"][slot, direction : direction + 1], *span, real)

    def thresholds(self) -> Floats:
        """By channel, for a tidy key, or for the only series."""
        if self.rules.paper_alpha:
            return np.full(len(CHANNELS), self.shared["paper_threshold"])
        pools = self.shared["tails"][int(self.rules.keyed)]
        return np.asarray(pools["threshold"][pools["rows"][:, 0].argmax()])

    def review(self, now: int, seen: int) -> None:
        shared = self.shared
        bins, shared["reviewed"] = now - shared["reviewed"], now
        pooled_tail.update(shared["tails"], shared["rows"], bins, 3 * shared["memory"])
        shared["rows"] = 0
        self._set_budget(refit=True)

    def _set_budget(self, refit: bool) -> None:
        """Share out the false alarms a bin. Those of channels that are off go to the others."""
        rules, tails = self.rules, self.shared["tails"]
        shares = np.where(rules.watched, _SHARES, 0)
        together = sum(_SHARES) if len(rules.detectors) > 1 else 1.0
        # With few keys the total matters as much as any, and mostly fires when they do.
        keys = max(tails["series"][1, 0, 0], 1)
        total = min(max(TOTAL_SHARE, 1 / math.sqrt(keys)), _MOST_TOTAL_SHARE)
        tiers = np.array(_TIER_WEIGHTS) * [rules.keyed, rules.placed, rules.group_columns > 0]
        total = total if rules.keyed else _TOTAL_BESIDE_OTHERS if tiers.any() else 1.0
        parts = [total, *(1 - total / 2 - TOTAL_SHARE / 2) * tiers / (tiers.sum() or 1)]
        allowed = np.outer(parts, shares * together / shares.sum())[:, None] / rules.budget_bins
        allowed = allowed * np.array([(1, 1), *[_POOL_FACTORS] * len(tiers)])[..., None]
        slots = np.flatnonzero(self._series["pasts"]["has_been_rough"][:, 0])
        rough = np.count_nonzero(self._series["tier"][slots] == KEY)
        beyond_chance = max((rough - 1) / keys - _ROUGH_BY_CHANCE, 0.0)
        allowed[1, 0] /= min(1 + _ROUGH_WEIGHT * beyond_chance, _MOST_GIVEN_UP)
        if refit or (tails["allowed"] != allowed).any():
            tails["allowed"] = allowed
            pooled_tail.fit(tails, max(rules.bins_per_day / 24, 1.0))


@piece
def _pool_of(row: Record) -> tuple[int, int]:
    """The total and each tier are apart, and overdispersed series from those that are Poisson's."""
    dispersed = max(row.dispersion[0], row.dispersion[2]) > _POISSON
    return int(row.slot != TOTAL) + int(min(row.tier, GROUP)), int(
        dispersed or row.mean_rate < _SPARSE
    )


@piece
def _past_allows(state: Record, shared: Record, row: Record, channel: int) -> tuple[float, float]:
    """The bins of its past that a series is judged by, and its share of their false alarms."""
    tails = shared.tails[_pool_of(row)]
    # A series that hardly ever drops may spend that part of its share on rises.
    spends_all = state.pasts[DOWN].sizes[own_past.HABIT - 1].value == 0 and channel != RATE_DOWN
    allowed = 0.0
    for other in range(len(tails)):
        if spends_all or (other == RATE_DOWN) == (channel == RATE_DOWN):
            allowed += tails[other].allowed
    allowed = _OWN_SHARE * allowed / max(tails[channel].series, 1.0) + 1e-30
    age = row.bin + 2.0 - state.since
    # What a young forecast got wrong says little of what a grown one will.
    grown = age - min(age / 5, shared.youth) * (age > shared.youth / 2)
    # The sizes that are kept must reach down to what the budget allows.
    watched = min(shared.memory, own_past.SIZES / allowed, grown)
    return watched, allowed * watched


@piece
def _pool(state: Record, tail: Record, now: int, case: Record, counts: bool) -> None:
    """Follow the channel's episode, and keep its peak in the pooled tail if it `counts`."""
    channel = case.channel
    if case.onset > state.last[channel] + own_past.LULL:
        state.peak[channel] = 0.0
    if case.score > state.peak[channel]:
        if counts:
            pooled_tail.move(tail, state.peak[channel], case.score)
        state.peak[channel] = min(case.score, 1e30)
    state.last[channel] = now


@piece
def _may_glare(state: Record, shared: Record, row: Record, case: Record, watched: float) -> bool:
    """Count an episode of a glaring score. Says whether the series' share covers all such."""
    state.glaring *= math.exp((state.last_glaring - row.bin) / watched)
    state.glaring += case.onset > state.last_glaring + own_past.LULL
    state.last_glaring, tails, allowed = row.bin, shared.tails[_pool_of(row)], 0.0
    for tail in tails:
        allowed += tail.allowed / max(tail.series, 1.0)
    return bool(state.glaring <= _GLARING_SHARE * allowed * watched)


@piece
def _rate_case(state: Record, shared: Record, row: Record, case: Record, rating: Record) -> None:
    channel, state.tier = case.channel, row.tier
    tail, past = shared.tails[_pool_of(row)][channel], state.pasts[int(channel == RATE_DOWN)]
    own_past.note(past, row.bin, case, (case.score - tail.threshold) / tail.scale)
    rating.watched, alarms = _past_allows(state, shared, row, channel)
    own_past.forget(past, -1.0, row.bin - rating.watched)
    rough = own_past.is_rough(past, alarms, (pooled_tail.LOWEST - tail.threshold) / tail.scale)
    _pool(state, tail, row.bin, case, not rough or row.slot == TOTAL)

    size, threshold, least = own_past.size_of(case, row.bin), tail.threshold, _BEYOND_CHANCE
    large = case.observed >= 2 * case.expected and size >= past.sizes[_AMONG_LARGEST - 1].value
    if _pool_of(row)[1] and not large:
        threshold, least = max(threshold, _SMALL_CHANGE_SCORE), _SMALL_CHANGE_SCORE
    if not rough and alarms < _SHORT_PAST:
        least = max(least, threshold * _RECORD_SCORE)
    needed, shape = own_past.needed_size(past, alarms, rough)
    by_size, by_score = min(size / needed, (case.score / least) ** 2), case.score / threshold
    rating.strength = by_size if rough else max(by_size if by_size >= 1 else 0.0, by_score)
    if by_score >= shared.glaring and _may_glare(state, shared, row, case, rating.watched):
        rating.strength = max(rating.strength, by_score / _GLARING)
    # Verdicts bound the threshold from both sides.
    if (
        past.real.bin > row.bin - shared.memory
        and past.real.value > 0
        and case.score >= _BEYOND_CHANCE
    ):
        rating.strength = max(rating.strength, size / past.real.value)
    if past.expected.bin > row.bin - shared.memory and past.expected.value > 0:
        rating.strength = min(rating.strength, size / (_BEYOND_EXPECTED * past.expected.value))
    rating.towers = False
    if channel != RATE_DOWN and rating.watched > _SETTLED:
        in_all, in_one_bin = own_past.dwarfs(past, row, case)
        rating.towers = in_one_bin >= 1 and not shared.paper_threshold
        if max(in_all, in_one_bin) >= 1:
            rating.strength = max(rating.strength, in_all, in_one_bin)
    rating.reason = USUAL_FOR_KEY if rating.strength < 1 <= by_score else NO_REASON
    if shared.paper_threshold:
        rating.strength, rating.reason = case.score / shared.paper_threshold, NO_REASON
    rating.rarity = math.log(rating.strength + 1e-30) / max(shape, _LEAST_SHAPE)
    rating.times_record, rating.larger = size / max(past.sizes[0].value, 1.0), 0
    for peak in past.sizes:
        rating.larger += peak.value > size
    if rating.larger == own_past.SIZES:
        rating.larger = -1


@whole
def _rate(
    series: Records, shareds: Records, rows: Records, cases: Records, ratings: Records
) -> None:
    shared, position = shareds[0], 0
    for index in range(len(rows)):
        row = rows[index]
        shared.rows[_pool_of(row)] += 1
        if row.first_seen:
            series[row.slot].since = row.bin + 1
        if row.recurs_every:
            for past in series[row.slot].pasts:
                own_past.forget_rhythm(past, row)
        while position < len(cases) and cases[position].row == index:
            _rate_case(series[row.slot], shared, row, cases[position], ratings[position])
            position += 1
