"""The fifth stage: of the series that are in alarm together, the few that explain the rest.

- The total is explained by keys, or by groups, that stand out and hold most of its excess. They
  stand out if one holds most of it, or if they have changed far more than the total.
- A group is explained by one member that holds its excess. If several are in alarm, the group is
  the shorter answer.
- A total or a group that is not explained claims its members, which then raise nothing.
- Of overlapping areas, the one with the highest score claims the others.
"""

import math
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import piece, whole
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.membership import SPREAD
from tocsin_models.online.records import (
    AREA,
    EXPLAINED_BY_KEYS,
    GROUP,
    KEY,
    MAX_GROUP_COLUMNS,
    NO_REASON,
    PART_OF_AREA,
    PART_OF_GROUP,
    PART_OF_TOTAL,
    RATE_DOWN,
    TINY,
    TOTAL,
    UP,
    Record,
    Records,
    Rules,
    layout,
)
from tocsin_models.online.stage import Arrays, Stage, grown

_MOST = 0.6  # of an excess
_FAR_MORE = 2.5  # times the relative change of the whole
_CLEAR = 6.0  # the score at which a key can explain the total, though it is in no alarm itself
_LINGERS = 2  # bins: a lull so short does not part a key's change from the total's
_BY_CHANCE = 4.5  # the score of three standard deviations
_NEARLY_ALL = 0.9  # of a group's usual count, with which a member is as good as the group
_OUTGROWS = 5.0  # times the excess of a leading area, at twice its score: that is a new cause
_LEADING_AREAS = 64
_BLOCK = 64  # slots, which a search passes over if none has changed of late

_CHANGE = layout(
    [
        *((name, "f4") for name in ("onset", "excess", "steepest", "score", "expected", "bins")),
        ("end", "i4"),
        ("claims_from", "i4"),
        ("claims_until", "i4"),  # 0 if it does not
        ("alarmed", "?"),
    ]
)


class Relations(NamedTuple):
    """How series lie in one another."""

    parents: Records
    circles: Floats  # by slot, for areas: a unit vector to the centre, and a radius in radians


class Circles(Stage):
    """Owns the circle around each area. Whoever gives an area its slot fills that in."""

    NAME = "circles"
    SERIES = layout([("circle", "f8", (4,))])

    @property
    def circles(self) -> Floats:
        return np.asarray(self.series.view(np.float64).reshape(-1, 4))

    def reserve(self, slots: int, room: int) -> None:
        if self.rules.placed:
            super().reserve(slots, room)

    def release(self, slots: Ints) -> None:
        """The next area in the slot brings its own."""


class Causes(Stage):
    """Owns each series' latest clear change in each direction. The total's must be an alarm."""

    NAME = "causes"
    SERIES = layout([("changes", _CHANGE, (2,)), ("tier", "i1")])
    SHARED = layout(
        [
            ("leading", "i4", (_LEADING_AREAS,)),  # the areas that claim others, or 0
            ("explained", "f8", (GROUP + MAX_GROUP_COLUMNS,)),  # scratch, by tier
            ("alarmed", "i8", (GROUP + MAX_GROUP_COLUMNS,)),
        ]
    )

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        ends = self.series["changes"]["end"].max(axis=1)
        self._latest = np.maximum.reduceat(ends, np.arange(0, len(ends), _BLOCK))
        """For each block, a bin after which no change in it ends."""

    def reserve(self, slots: int, room: int) -> None:
        super().reserve(slots, room)
        if len(self._latest) * _BLOCK < len(self._series):
            self._latest = grown(self._latest, len(self._series) // _BLOCK + 1)

    def reasons(self, rows: Rows, cases: Records, ratings: Records, related: Relations) -> Records:
        """For each case, why another series answers for it, or `NO_REASON`."""
        reasons = np.zeros(len(cases), np.int8)
        if self.slots > 1 and len(cases):
            state = self.series, self._shared, self._latest
            _explain(state, related, rows.rows, cases, ratings, reasons)
        return reasons


@piece
def _note(change: Record, case: Record, row: Record, alarmed: bool) -> None:
    excess = abs(case.observed - case.expected)
    if case.onset > change.end:
        change.steepest, change.alarmed = 0.0, False
    longer = excess >= change.excess and case.onset >= change.onset - _LINGERS
    if case.onset > change.end or case.score >= change.score or longer or change.excess == 0:
        change.onset, change.excess, change.expected = case.onset, excess, case.expected
        change.score = min(max(case.score, change.score * (case.onset <= change.end)), 1e30)
        change.bins = max(row.bin + 1 - case.onset, 1.0)
    change.end, change.steepest = row.bin + 1, max(change.steepest, abs(row.count - row.expected))
    change.alarmed |= alarmed


@piece
def _held(part: Record, wider: Record) -> float:
    """The most that a part's excess may add in the span of a wider series' change."""
    if part.end + _LINGERS <= wider.onset or part.excess == 0:
        return 0.0
    shared = max(part.end - max(part.onset, wider.onset), 1.0)
    rate = max(part.excess / max(part.end - part.onset, 1.0), part.steepest)
    return float(min(rate * shared, part.excess))


@piece
def _far_more(part: Record, wider: Record) -> bool:
    return bool(part.excess * wider.expected > _FAR_MORE * wider.excess * part.expected)


@piece
def _stands_out(part: Record, total: Record, grouped: bool) -> bool:
    """With groups, ratios are compared by their logs: in a storm nothing then stands out."""
    held, far_more = _held(part, total), _far_more(part, total)
    if grouped:
        own, whole_rise = (
            part.excess / (part.expected + TINY),
            total.excess / (total.expected + TINY),
        )
        far_more &= whole_rise < 1 or math.log1p(own) > _FAR_MORE * math.log1p(whole_rise)
    return held > 0 and (far_more or held > _MOST * total.excess)


@piece
def _answers_for(member: Record, group: Record) -> bool:
    """Whether the rest of the group has changed far less, or by no more than chance."""
    held = min(_held(member, group) / (group.excess + TINY), 1.0)
    usual = member.expected * group.bins / (member.bins * group.expected + TINY)
    most = held > _MOST and (
        usual > _NEARLY_ALL or held * (1 - usual) > _FAR_MORE * (1 - held) * usual
    )
    by_chance = group.score * (1 - held) ** 2 < _BY_CHANCE
    return bool(most or (held > 0 and member.alarmed and by_chance and _far_more(member, group)))


@piece
def _claims(change: Record, case: Record, now: int) -> bool:
    return bool(change.claims_until > 0 and change.claims_until + _LINGERS > min(case.onset, now))


@piece
def _total_is_explained(series: Records, shared: Record, latest: Records, direction: int) -> bool:
    total, explained = series[TOTAL].changes[direction], shared.explained
    explained[:] = 0.0
    for block in range(len(latest)):
        if latest[block] == 0 or latest[block] + _LINGERS <= total.onset:
            continue
        for state in series[max(block * _BLOCK, 1) : (block + 1) * _BLOCK]:
            part, tier = state.changes[direction], state.tier
            if tier == AREA:
                explained[AREA] = max(explained[AREA], _held(part, total) * part.alarmed)
            elif (tier == KEY or part.alarmed) and _stands_out(part, total, tier != KEY):
                explained[tier] += _held(part, total)
    for held in explained:  # noqa: SIM110 (numba compiles no generators)
        if held > total.excess / 2:
            return True
    return False


@piece
def _group_is_explained(
    series: Records, shared: Record, parents: Records, slot: int, direction: int
) -> bool:
    group, tier = series[slot].changes[direction], series[slot].tier
    total = series[TOTAL].changes[direction]
    # A key that is spread over groups lifts them all alike.
    like_total = total.end >= group.end and not _far_more(group, total)
    shared.explained[:] = 0.0
    shared.alarmed[:] = 0
    for other in range(1, len(series)):
        parent = parents[other, tier - GROUP]
        if parent == slot or (parent == SPREAD and like_total):
            member, change = series[other], series[other].changes[direction]
            if member.tier <= tier or parents[slot, member.tier - GROUP] != other:
                shared.explained[member.tier] += _answers_for(
                    change, group if parent == slot else total
                )
                shared.alarmed[member.tier] += change.alarmed and change.end + _LINGERS > group.end
    for each in range(len(shared.alarmed)):
        if shared.explained[each] and shared.alarmed[each] < 2:
            return True
    return False


@piece
def _claimed_by(series: Records, parents: Records, row: Record, case: Record, now: int) -> int:
    direction = int(case.channel == RATE_DOWN)
    change, total = series[row.slot].changes[direction], series[TOTAL].changes[direction]
    for column in range(parents.shape[1]):
        parent = parents[row.slot, column]
        if parent > 0:
            group = series[parent].changes[direction]
            is_news = change.onset > group.claims_from and _answers_for(change, group)
            if _claims(group, case, now) and not is_news:
                return PART_OF_GROUP
    if _claims(total, case, now) and not _stands_out(change, total, parents.shape[1] > 0):
        return PART_OF_TOTAL
    return NO_REASON


@piece
def _area_is_claimed(
    series: Records, leading: Records, circles: Floats, slot: int, case: Record, now: int
) -> bool:
    """If it is not, it leads from now on, in place of the one that has been calm for longest."""
    change, own, oldest = series[slot].changes[UP], circles[slot], 0
    for place in range(len(leading)):
        other = series[leading[place]].changes[UP]
        if leading[place] == slot and _claims(change, case, now):
            change.claims_until = now + 1
            return False
        if leading[oldest] and (
            not leading[place]
            or other.claims_until < series[leading[oldest]].changes[UP].claims_until
        ):
            oldest = place
    for leader in leading:
        other, circle = series[leader].changes[UP], circles[leader]
        apart = (own[0] - circle[0]) ** 2 + (own[1] - circle[1]) ** 2 + (own[2] - circle[2]) ** 2
        # A cluster spills over the borders of its cell, so the smaller one's neighbours count too.
        reach = own[3] + circle[3] + 2 * min(own[3], circle[3])
        overlaps = series[leader].tier == AREA and apart < reach**2
        outgrows = change.excess > _OUTGROWS * other.excess and case.score > 2 * other.score
        if overlaps and _claims(other, case, now) and not outgrows:
            other.claims_until = now + 1
            return True
    leading[oldest], change.claims_until = slot, now + 1
    return False


@piece
def _settle_areas(
    series: Records,
    leading: Records,
    circles: Floats,
    rows: Records,
    cases: Records,
    reasons: Records,
) -> None:
    """Take one bin's alarms of areas, which are marked -1, from the highest score down."""
    while True:
        best = -1
        for index in range(len(cases)):
            if reasons[index] < 0 and (best < 0 or cases[index].score > cases[best].score):
                best = index
        if best < 0:
            return
        row = rows[cases[best].row]
        claimed = _area_is_claimed(series, leading, circles, row.slot, cases[best], row.bin)
        reasons[best] = PART_OF_AREA if claimed else NO_REASON


@whole
def _explain(
    state: tuple[Records, Records, Records],
    related: Relations,
    rows: Records,
    cases: Records,
    ratings: Records,
    reasons: Records,
) -> None:
    (series, shared, latest), first = state, 0
    while first < len(cases):
        now, stop = rows[cases[first].row].bin, first
        while stop < len(cases) and rows[cases[stop].row].bin <= now:
            row, case, alarmed = rows[cases[stop].row], cases[stop], ratings[stop].strength >= 1
            if row.slot != TOTAL and (case.score >= _CLEAR or alarmed):
                series[row.slot].tier = row.tier
                latest[row.slot // _BLOCK] = max(latest[row.slot // _BLOCK], row.bin + 1)
                _note(series[row.slot].changes[int(case.channel == RATE_DOWN)], case, row, alarmed)
            reasons[stop] = -1 if alarmed and row.tier == AREA else NO_REASON
            stop += 1
        own = slice(first, stop)
        _settle_areas(series, shared[0].leading, related.circles, rows, cases[own], reasons[own])
        for index in range(first, stop):
            row, case = rows[cases[index].row], cases[index]
            if ratings[index].strength >= 1 and (row.slot == TOTAL or row.tier >= GROUP):
                direction = int(case.channel == RATE_DOWN)
                change = series[row.slot].changes[direction]
                if row.slot == TOTAL:
                    change.excess = 0.0
                    _note(change, case, row, True)
                    explained = _total_is_explained(series, shared[0], latest, direction)
                else:
                    explained = _group_is_explained(
                        series, shared[0], related.parents, row.slot, direction
                    )
                # A member that outgrows its group's incident does not set the others free.
                goes_on = row.slot != TOTAL and _claims(change, case, now)
                change.claims_from = change.claims_from if goes_on else now
                change.claims_until = now + 1 if goes_on or not explained else 0
                reasons[index] = EXPLAINED_BY_KEYS if explained else NO_REASON
        for index in range(first, stop):
            row, case = rows[cases[index].row], cases[index]
            open_to_claims = row.slot != TOTAL and row.tier != AREA and reasons[index] == NO_REASON
            if ratings[index].strength >= 1 and open_to_claims:
                reasons[index] = _claimed_by(series, related.parents, row, case, now)
        first = stop
