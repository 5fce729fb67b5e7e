"""Closing bins: the compiled loop that takes each due key through every stage."""

import hashlib
import math
from collections.abc import Callable
from importlib.resources import files
from importlib.resources.abc import Traversable

from tocsin_models.jit import inlined, piece, whole
from tocsin_models.online import alarms, calibration, habits, journal, points, shares, spacings
from tocsin_models.online.baseline import lumps, steps
from tocsin_models.online.detectors import forget_all, update_all
from tocsin_models.online.lanes import prefetch
from tocsin_models.online.records import TOTAL, Record
from tocsin_models.online.rounds import Fleet, Stream, class_of, order_ties, plan_round, set_due

_BUSIEST_TIMED = 48  # keys that expect more in a bin are taken as counts, without times


@inlined
def _take_events(fleet: Fleet, stream: Stream, span: Record, step: Record) -> None:
    """Count the key's events by type, and place them in the bin if they are few enough."""
    shared, key, tally = fleet.shared[0], fleet.keys[step.slot], fleet.tallies[step.slot]
    step.points, events, counted = 0, stream.events, len(stream.events.counts) > 0
    few = step.count <= points.MAX_POINTS and step.high <= _BUSIEST_TIMED
    if few and not (counted or step.lumped):
        if step.classed:
            order_ties(stream, tally)
        for place in range(tally.first, tally.stop):
            entry = stream.by_key[place]
            point = fleet.points[points.place(key, shared, step, span, entry.time, fleet.points)]
            if step.classed:
                point.type, mark = class_of(events, entry.row)
                point.band = points.mark_band(shared, mark, step.teaches)
    if len(fleet.by_type):
        if step.slot != TOTAL:
            shares.rest_types(key, fleet.by_type, step.slot)
        for place in range(tally.first, tally.stop):
            row = stream.by_key[place].row
            kind, count = class_of(events, row)[0], events.counts[row] if counted else 1
            fleet.by_type[step.slot, shares.RECENT, kind] += count
            if step.slot != TOTAL:
                fleet.by_type[TOTAL, shares.RECENT, kind] += count


@piece
def _clear_total(key: Record, total: Record, shared: Record) -> None:
    """A key's new incident takes with it the evidence that it lent to the total."""
    usual = total.level * shared.factors[0] * (shared.bin + 1 - key.onset)
    if not total.open and abs(key.observed - key.expected) > math.sqrt(
        usual * (1 + total.excess[0])
    ):
        forget_all(total, int(key.direction))


@inlined
def _judge(fleet: Fleet, stream: Stream, span: Record, step: Record) -> None:
    shared, key, total = fleet.shared[0], fleet.keys[step.slot], fleet.keys[TOTAL]
    is_total = step.slot == TOTAL
    step.count = fleet.tallies[step.slot].count
    if is_total and shared.keyed:
        step.count = shares.total_count(shared)
    if not key.in_use:
        steps.admit(key, shared, step)
    if key.unsettled or key.last_visit < shared.warm_up <= shared.bin:
        # Evidence gathered against a baseline that was still a guess is worth nothing.
        for direction in range(2):
            forget_all(key, direction)
    steps.predict(key, shared, step)
    lumps.allow(key, shared, step, span)
    step.may_drop &= span.whole
    # While the whole fleet has an incident, the keys that follow the tide are part of it.
    calm = shares.total_is_seen(shared, step) if is_total else not total.open or shared.tide == 1
    step.teaches = calm and not key.open
    _take_events(fleet, stream, span, step)
    spacings.record(key, step, fleet.points)
    update_all(key, shared, step, fleet.points, fleet.cases)
    key.news = alarms.NO_NEWS
    if is_total:
        shares.add(key, shared, step)
    if span.length > 0:
        alarms.weigh(key, shared, step, fleet.cases)
        if span.whole or not key.open:
            alarms.decide(key, total, shared, step, fleet.cases)
    if not is_total:
        shares.add(key, shared, step)
        if key.news == alarms.FIRED:
            _clear_total(key, total, shared)
    if fleet.reports_total:
        span.total += step.count if is_total else -shares.spike(key, step)
    if len(fleet.journal) and journal.is_wanted(key, shared, step):
        journal.write(fleet.journal[fleet.journalled[0] % journal.ROWS], key, step)
        fleet.journalled[0] += 1
    step.teaches &= not key.open and not (key.gone and step.count == 0)
    key.unsettled = not (key.open or steps.is_settled(step))


@inlined
def _learn(fleet: Fleet, stream: Stream, span: Record, step: Record) -> None:
    shared, key, tally = fleet.shared[0], fleet.keys[step.slot], fleet.tallies[step.slot]
    if step.teaches:
        first_at = 0.0
        if key.born == shared.bin and tally.stop > tally.first:
            first_at = (stream.by_key[tally.first].time - span.start) / (span.end - span.start)
        steps.learn(key, shared, step, span, first_at)
    elif key.open:
        steps.learn_tentatively(key, shared, step)
    steps.note_visit(key, shared, step)
    if key.active_bins == steps.REGULAR and step.count > 0 and step.slot != TOTAL:
        habits.note_arrival(key, shared)


@inlined
def _schedule(fleet: Fleet, slot: int, coming: Record) -> None:
    key = fleet.keys[slot]
    urgent = key.open or key.held or key.news == alarms.RECOVERED
    set_due(fleet, slot, steps.prepare(key, fleet.shared[0], slot, coming, urgent))


def _source_digest(entry: Traversable) -> bytes:
    if entry.is_file():
        return entry.read_bytes() if entry.name.endswith(".py") else b""
    parts = sorted(entry.iterdir(), key=lambda part: part.name)
    sources = (_source_digest(part) for part in parts if part.name != "__pycache__")
    return hashlib.sha256(b"".join(sources)).digest()


def _compile() -> Callable[[Fleet, Stream, int, int], tuple[int, int]]:
    # numba's cache overlooks changes in other files, but not changes in a closure's contents.
    models = files("tocsin_models")
    used = models / "online", models / "bernstein" / "kernels.py", models / "jit.py"
    sources = hash(tuple(hashlib.sha256(b"".join(map(_source_digest, used))).digest()))

    def close_bins(fleet: Fleet, stream: Stream, first: int, stop: int) -> tuple[int, int]:
        """Close bins from `first` until `stop`, or until one has news.

        Returns the next bin to close, and how many slots `fleet.news` lists.
        """
        shared, total, told = fleet.shared[0], fleet.keys[TOTAL], 0 * sources
        step, due = fleet.step[0], fleet.round
        step.classed = len(stream.events.types) + len(stream.events.marks) > 0
        for index in range(first, stop):
            span, coming = stream.spans[index], stream.spans[index + 1]
            visits = plan_round(fleet, stream, index)
            steps.open_bin(total, shared, span)
            shares.open_bin(total, shared)
            if len(fleet.by_type):
                shares.rest_types(total, fleet.by_type, TOTAL)
            refits_seasons = coming.day != span.day or shared.bin == 0
            for visit in range(visits):
                step.slot, following = due[visit], due[min(visit + 1, visits - 1)]
                prefetch(fleet.keys, following, 0)
                _judge(fleet, stream, span, step)
                prefetch(fleet.keys, following, 1)
                _learn(fleet, stream, span, step)
                if not refits_seasons:
                    _schedule(fleet, step.slot, coming)
                if fleet.keys[step.slot].news:
                    fleet.news[told] = step.slot
                    told += 1
            if total.news == alarms.NEW_NORMAL:
                alarms.spread_new_normal(fleet.keys, shared)
            if refits_seasons:
                # The total comes first, because the keys' seasons build on its own.
                for visit in range(-1, visits - 1):
                    for half in range(2):
                        prefetch(fleet.keys, due[visit + 1], half)
                    _schedule(fleet, due[visit] if visit >= 0 else TOTAL, coming)
            if shared.bin >= shared.warm_up:
                calibration.count_looks(total, shared, span.length)
            steps.close_bin(shared)
            if told:
                return index + 1, told
        return stop, 0

    return whole(close_bins)


close_bins = _compile()
