"""The last stage: alarms open incidents, which grow, and resolve when the change is over."""

import math
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Bools, Ints
from tocsin_models.jit import piece, whole
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.records import (
    ALREADY_REPORTED,
    BELOW_FLOOR,
    DOWN,
    GONE_AFTER,
    HELD_BACK,
    NO_REASON,
    RATE_DOWN,
    UP,
    WARMING_UP,
    Record,
    Records,
    Rules,
    is_silence,
    layout,
)
from tocsin_models.online.stage import Arrays, Stage

# What can happen to an incident. `REFRESHED` asks for a new explanation, and notifies nobody.
FIRED, UPDATED, REFRESHED, RECOVERED, NEW_NORMAL, GONE = range(6)

_RECOVERY = 5.0  # nats for the usual rate against the incident's, since it was last elevated
_LEAST_CALM, _LONGEST_CALM = 2, 12  # bins: a sparse key could take weeks to show so many nats
_LONGEST_CALM_DAYS = 4
_DEEPEST_DROP, _STEEPEST_RISE = 0.1, 4.0  # the ratios that bound how recovery is judged
_CRITICAL_STRENGTH, _CRITICAL_RECORD, _CRITICAL_RATIO = 2.0, 3.0, 2.0
_ESCALATES = 3.0  # times the strength or excess that was last reported
_NEWS = 1.5  # times the last incident, for a change that goes on from it to be reported again
_LATE_NORMAL = 1.25  # horizons, if the forecast has not taken up the shift by itself

INCIDENT = layout(
    [
        ("open", "?"),
        ("direction", "i1"),
        ("critical", "?"),
        ("channels", "u1"),  # a bit for each that agrees
        ("larger", "i1"),
        ("onset", "f8"),
        ("fired", "i4"),
        ("elevated", "i4"),  # the last bin that counts toward it
        ("towered", "i4"),  # the last bin whose count towered over all before it
        ("ended", "i4"),  # until here, the same change raises no new incident
        ("observed", "f8"),
        ("expected", "f8"),
        ("exposure", "f8"),
        ("calm", "f4", (4,)),  # observed, expected, nats of recovery and exposure since `elevated`
        ("events_since_fired", "f4"),
        ("flushed", "f4"),  # events beyond the usual that came as a drop ended
        ("ratio", "f4"),  # of observed to expected, in its strongest alarm
        ("score", "f4"),
        ("strength", "f4"),
        ("told_strength", "f4"),
        ("told_excess", "f4"),
        ("rarity", "f4"),
        ("watched", "f4"),
    ]
)
NEWS = layout([("kind", "i1"), ("slot", "i4"), ("bin", "i8"), ("incident", INCIDENT)])


class Outcome(NamedTuple):
    news: Records
    """In order of bin."""
    in_incident: Bools
    """For each row."""
    reasons: Records
    """For each case."""


class Incidents(Stage):
    """Owns each series' open or latest incident."""

    NAME = "incidents"
    SERIES = INCIDENT
    SHARED = layout(
        [
            *((name, "f8") for name in ("warm_up", "horizon", "min_count", "min_ratio")),
            *((name, "f8") for name in ("longest_calm", "patience", "cool_off")),  # in bins
        ]
    )

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        shared = self.shared
        shared["warm_up"], shared["horizon"] = rules.warm_up, rules.horizon
        shared["min_count"], shared["min_ratio"] = rules.min_count, rules.min_ratio
        days = _LONGEST_CALM_DAYS * rules.bins_per_day
        shared["longest_calm"] = min(max(days, _LEAST_CALM), _LONGEST_CALM)
        # A long storm has long lulls. But waiting for days would join it to mere noise.
        shared["patience"] = min(rules.horizon / 2, rules.bins_per_day)
        shared["cool_off"] = max(shared["longest_calm"] / 2, rules.bins_per_day / 48)
        self._open: Ints = np.flatnonzero(self.series["open"])

    def release(self, slots: Ints) -> None:
        super().release(slots)
        self._open = np.setdiff1d(self._open, slots)

    def reopen(self, slot: int, record: Record) -> None:
        """Take over an open incident that this state does not hold."""
        self._series[slot] = record
        self._open = np.union1d(self._open, [slot])

    def dismiss(self, slot: int, now: int) -> None:
        """Close an incident without news."""
        self._series["open"][slot], self._series["ended"][slot] = False, now
        self._open = np.setdiff1d(self._open, [slot])

    def decide(self, rows: Rows, cases: Records, ratings: Records, explained: Records) -> Outcome:
        """`explained` holds the reasons that the causes stage gave."""
        alarms = int(np.count_nonzero(ratings["strength"] >= 1))
        reasons = np.where(explained != NO_REASON, explained, ratings["reason"])
        in_incident = np.zeros(len(rows.rows), bool)
        if not alarms and not len(self._open):
            return Outcome(np.empty(0, NEWS), in_incident, reasons)
        opened = np.append(self._open, np.zeros(alarms, np.int64))
        out = Outcome(np.empty(2 * alarms + 24 * len(opened), NEWS), in_incident, reasons)
        told, still = _decide(
            self._series, self._shared, rows, cases, ratings, opened, len(self._open), out
        )
        self._open = opened[:still]
        news = out.news[:told]
        return out._replace(news=news[np.lexsort((news["slot"], news["bin"]))])


@piece
def _tell(news: Records, told: int, kind: int, slot: int, now: int, incident: Record) -> int:
    if kind >= RECOVERED:
        incident.open, incident.ended = False, now + 1
    entry = news[told]
    entry.kind, entry.slot, entry.bin, entry.incident = kind, slot, now, incident
    return told + 1


@piece
def _extend(incident: Record, row: Record) -> None:
    """Weigh a row for recovery. If the change goes on, the calm rows before it count as well."""
    # The ratio over the whole incident would sink with every mild bin, and so never let it end.
    ratio, strongest = incident.observed / (incident.expected + 1e-12), incident.ratio
    up = incident.direction == UP
    ratio = max(ratio, min(strongest, _STEEPEST_RISE)) if up else min(ratio, strongest)
    # Half the change, so that a storm which has only eased is not over.
    ratio = max(math.sqrt(ratio), _DEEPEST_DROP)
    ratio, usual = (max(ratio, 1.001), row.high) if up else (min(ratio, 0.999), row.low)
    gained = (usual * (ratio - 1) - row.count * math.log(ratio)) / max(row.short_dispersion, 1.0)
    calm = incident.calm
    calm[0], calm[1], calm[2] = calm[0] + row.count, calm[1] + row.expected, calm[2] + gained
    calm[3] += row.exposure
    incident.events_since_fired += row.count
    if calm[2] < 0:
        incident.observed += calm[0]
        incident.expected += calm[1]
        incident.exposure += calm[3]
        incident.elevated, calm[:] = row.bin, 0.0


@piece
def _makes_up(incident: Record, case: Record) -> bool:
    """Whether a rise may be only the events that a deep drop just before it held back."""
    lack = incident.expected - incident.observed
    stalled = incident.direction == DOWN and lack > incident.observed
    follows = case.channel != RATE_DOWN and case.onset <= incident.elevated + _LEAST_CALM + 1
    return bool(stalled and follows and case.observed - case.expected < _NEWS * lack)


@piece
def _hindrance(incident: Record, shared: Record, now: int, case: Record, rating: Record) -> int:
    """Why an alarm may not open an incident."""
    direction = DOWN if case.channel == RATE_DOWN else UP
    more, fewer = max(case.observed, case.expected), min(case.observed, case.expected)
    if now < shared.warm_up:
        return WARMING_UP
    if more - fewer < shared.min_count or more < shared.min_ratio * fewer:
        return BELOW_FLOOR
    if _makes_up(incident, case):
        incident.flushed = max(incident.flushed, more - fewer)
        return HELD_BACK
    if rating.towers and now > incident.towered + 1:
        return NO_REASON
    overlaps = direction == incident.direction and case.onset < incident.ended
    grown = more - fewer >= _NEWS * abs(incident.observed - incident.expected)
    if overlaps and not (grown and rating.strength >= incident.strength + 1):
        return ALREADY_REPORTED
    # A series that flaps is reported again only if it gets worse.
    flaps = now <= incident.elevated + shared.cool_off and case.score < _NEWS * incident.score
    return ALREADY_REPORTED if flaps else NO_REASON


@piece
def _open(incident: Record, now: int, case: Record) -> None:
    incident.open, incident.direction = True, DOWN if case.channel == RATE_DOWN else UP
    incident.onset, incident.fired, incident.elevated = max(case.onset, 0.0), now, now
    incident.observed, incident.expected = case.observed, case.expected
    incident.exposure, incident.calm[:], incident.events_since_fired = case.exposure, 0.0, 0.0
    incident.critical, incident.channels, incident.larger = False, 0, -1
    incident.score = incident.strength = incident.told_strength = incident.flushed = 0.0


@piece
def _add(incident: Record, now: int, case: Record, rating: Record) -> bool:
    """Count an alarm toward an open incident. Says whether that is worth telling."""
    incident.channels |= 1 << case.channel
    incident.score = max(incident.score, min(case.score, 1e30))
    if rating.strength > incident.strength:
        incident.strength, incident.rarity = min(rating.strength, 1e30), rating.rarity
        incident.ratio = min(case.observed / (case.expected + 1e-12), 1e30)
    if incident.larger < 0 or 0 <= rating.larger < incident.larger:
        incident.larger, incident.watched = rating.larger, rating.watched
    large = max(case.observed, case.expected) >= _CRITICAL_RATIO * min(case.observed, case.expected)
    rare = rating.strength >= _CRITICAL_STRENGTH or rating.times_record >= _CRITICAL_RECORD
    worse = large and rare and not incident.critical
    incident.critical |= worse
    if rating.towers:
        worse, incident.towered = worse or now > incident.towered + 1, now
    grown = abs(incident.observed - incident.expected) >= _ESCALATES * incident.told_excess
    return bool(worse or grown or incident.strength >= _ESCALATES * incident.told_strength)


@piece
def _due(incident: Record, shared: Record, now: int) -> int:
    """What the passing of time does to an open incident, or -1."""
    calm, lasted = now - incident.elevated, now - incident.fired
    silent = incident.direction == DOWN and is_silence(
        incident.events_since_fired, incident.expected
    )
    patience = max(shared.longest_calm, min(incident.elevated - incident.onset, shared.patience))
    clear = calm >= _LEAST_CALM and incident.calm[2] >= _RECOVERY
    if clear or (
        calm >= patience and (incident.direction == UP or incident.calm[2] >= _RECOVERY / 2)
    ):
        # The keys' forecasts may take up a shift a little before their total's does.
        taken_up = incident.elevated + _LEAST_CALM + 1 - incident.onset >= shared.horizon
        had_events = not is_silence(incident.observed, incident.expected)
        return NEW_NORMAL if taken_up and had_events else RECOVERED
    age = min(now + 1 - incident.onset, 4.0 * lasted)
    if silent:
        return GONE if age >= GONE_AFTER * shared.horizon else -1
    if age >= _LATE_NORMAL * shared.horizon:
        return NEW_NORMAL
    return (
        REFRESHED
        if calm == 0 and lasted > 0 and lasted & (lasted - 1) == 0 and lasted < 2**20
        else -1
    )


@whole
def _decide(
    series: Records,
    shareds: Records,
    rows: Rows,
    cases: Records,
    ratings: Records,
    opened: Ints,
    count: int,
    out: Outcome,
) -> tuple[int, int]:
    shared, told, position = shareds[0], 0, 0
    for index in range(len(rows.bins)):
        now = rows.bins[index].number
        for number in range(rows.bounds[index], rows.bounds[index + 1]):
            row, first, strongest = rows.rows[number], position, -1
            incident = series[row.slot]
            was_open, worse = incident.open, False
            if was_open:
                _extend(incident, row)
            while position < len(cases) and cases[position].row == number:
                case, rating = cases[position], ratings[position]
                same = incident.open and (case.channel == RATE_DOWN) == (incident.direction == DOWN)
                if rating.strength >= 1 and not same and out.reasons[position] == NO_REASON:
                    out.reasons[position] = _hindrance(incident, shared, now, case, rating)
                    # The rate detector dates a change best, so it speaks first.
                    if out.reasons[position] == NO_REASON and strongest < 0:
                        strongest = position
                position += 1
            if strongest >= 0:
                if was_open:
                    told = _tell(out.news, told, RECOVERED, row.slot, now, incident)
                else:
                    opened[count], count = row.slot, count + 1
                _open(incident, now, cases[strongest])
            for each in range(first, position if incident.open else first):
                down = cases[each].channel == RATE_DOWN
                if ratings[each].strength >= 1 and down == (incident.direction == DOWN):
                    worse |= _add(incident, now, cases[each], ratings[each])
            if worse:
                incident.told_strength = incident.strength
                incident.told_excess = min(abs(incident.observed - incident.expected), 1e30) + 1
                told = _tell(
                    out.news, told, FIRED if strongest >= 0 else UPDATED, row.slot, now, incident
                )
            out.in_incident[number] = incident.open
            if row.restarted and incident.open and incident.fired < now:
                told = _tell(out.news, told, NEW_NORMAL, row.slot, now, incident)
        still = 0
        for slot in opened[:count]:
            incident = series[slot]
            kind = _due(incident, shared, now) if incident.open and rows.bins[index].length else -1
            if kind >= 0:
                told = _tell(out.news, told, kind, slot, now, incident)
                if kind == NEW_NORMAL:
                    incident.ended += int(shared.horizon)
            opened[still] = slot
            still += incident.open
        count = still
    return told, count
