"""Judging rows as late or early, and moving the watermark."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.bins import Bins
from tocsin.ordering.partition import Partition
from tocsin.ordering.strays import FOREVER, NEVER, Patience, Rules, Verdict, follow_time
from tocsin.settings import Settings
from tocsin.units import DAY, HOUR, MINUTE, SECOND
from tocsin_connectors.batch import EventBatch

_IDLE_AFTER = 5 * SECOND
_CLOCK_SKEW = HOUR
_NEVER_REAL = 3653 * DAY
"""No clock is trusted this far ahead of the wall's, however many events agree."""


def default_lateness(bin_width: int) -> int:
    """Half a bin, but no less than 5 seconds and no more than 5 minutes."""
    return min(max(bin_width // 2, 5 * SECOND), 5 * MINUTE)


class Admission(NamedTuple):
    """Rows of one partition that have been judged."""

    partition: int
    rows: EventBatch
    offsets: NDArray[np.int64]
    verdicts: NDArray[np.int8]
    """A `Verdict` for each row."""

    @property
    def accepted(self) -> EventBatch:
        """The rows that go on to the engine."""
        if not self.verdicts.any():
            return self.rows
        return self.rows.take(self.verdicts == Verdict.ACCEPTED)


class Step(NamedTuple):
    """Time has come this far: for `Engine.advance` if it was observed, else for `Engine.skip`."""

    until: int
    observed: bool


class Ordering:
    """Judges each partition's events as they are read, and keeps the watermark.

    Hand every `Admission.accepted` to the engine, then follow `steps()`. A stamp that leaps ahead
    is held until the next few events confirm or contradict it, so an admission may hold rows of
    earlier calls. All times are microseconds.

    With `wall_clock`, `now` moves time through idle spells, but only once the stream has shown a
    current stamp: an old file is followed by its own stamps and is not outrun.
    """

    def __init__(
        self,
        settings: Settings,
        lateness: int | None = None,
        wall_clock: bool = False,
        idle_after: int | None = None,
    ) -> None:
        self._width = settings.bin_width
        self._bins = Bins(settings.bin_width, settings.timezone)
        self._wall_clock = wall_clock
        self._partitions: dict[int, Partition] = {}
        self._gaps: list[tuple[int, int]] = []
        self._watermark = NEVER
        self.lateness = default_lateness(self._width) if lateness is None else lateness
        self.idle_after = _IDLE_AFTER if idle_after is None else idle_after
        self.live = False
        """Whether the stream has shown a current stamp, so that the wall clock may move time."""

    @property
    def watermark(self) -> int | None:
        """Every bin that ends here or earlier is complete, as of the last `steps()`."""
        return None if self._watermark == NEVER else self._watermark

    @property
    def newest(self) -> int | None:
        """The newest trusted stamp in any partition."""
        newest = max((part.newest for part in self._partitions.values()), default=NEVER)
        return None if newest == NEVER else newest

    @property
    def held(self) -> int:
        """Rows that wait for later events to confirm their stamps."""
        return sum(len(part.held_offsets) for part in self._partitions.values())

    def track(self, partitions: Iterable[int]) -> None:
        """Name partitions before reading them, so that those not yet heard from hold time back."""
        for number in partitions:
            if number not in self._partitions:
                self._partitions[number] = Partition()

    def admit(
        self,
        batch: EventBatch,
        partition: int = 0,
        offsets: NDArray[np.int64] | None = None,
        now: int | None = None,
    ) -> Admission:
        """Judge a partition's next rows, given in the order in which they were read."""
        self.track([partition])
        part = self._partitions[partition]
        if offsets is None:
            offsets = np.zeros(len(batch), np.int64)
        earlier = len(part.held_offsets)
        admission = self._judge(partition, part.hold(batch, offsets), Patience.WAIT, NEVER, now)
        accepted = admission.verdicts == Verdict.ACCEPTED
        if accepted.any() or len(part.held_offsets) > earlier:
            part.idle_since = FOREVER
        return admission

    def caught_up(self, checked: Mapping[int, int], now: int) -> list[Admission]:
        """All that each of these partitions held at the given wall-clock time has been admitted."""
        newest = NEVER if self.newest is None else self.newest
        paceless = all(part.newest == part.clock[1] for part in self._partitions.values())
        admissions = []
        for number, checked_at in checked.items():
            part = self._partitions[number]
            # Only what was read before the partition was checked can be older than its next event.
            noted_at, reached = part.noted
            if checked_at <= noted_at:
                continue
            part.noted = (now, newest)
            part.idle_since = min(part.idle_since, now)
            if checked_at - part.idle_since < self.idle_after:
                continue
            if self._wall_clock and self.live:
                reached = checked_at
            plausible = now if self._wall_clock or paceless else reached
            admissions += self._release(number, Patience.IDLE, plausible, now)
            part.vouched = max(part.vouched, reached)
            if checked.keys() == self._partitions.keys():
                self._close_gap(part, reached)
        return admissions

    def interrupted(self) -> None:
        """The source was out of reach. Its producers get `idle_after` to come back as well."""
        for part in self._partitions.values():
            part.idle_since = FOREVER

    def advance_to(self, time: int) -> list[Admission]:
        """Take the caller's word that `time` has come in every partition."""
        admissions = []
        for number, part in self._partitions.items():
            admissions += self._release(number, Patience.IDLE, time)
            part.vouched = max(part.vouched, time)
        return admissions

    def flush(self) -> list[Admission]:
        """Judge the held rows at the end of the input."""
        return [each for number in self._partitions for each in self._flush(number)]

    def mark_gap(self, partition: int) -> list[Admission]:
        """Messages were deleted unread: time up to the partition's next event is unobserved."""
        self.track([partition])
        admissions = self._flush(partition)
        part = self._partitions[partition]
        if part.gap_start is None and part.time != NEVER:
            part.gap_start = part.time
        return admissions

    def steps(self) -> list[Step]:
        """Move the watermark as far as it can go, and say how the engine is to follow."""
        slowest = min((part.time for part in self._partitions.values()), default=NEVER)
        if slowest == NEVER or (target := self._edge(slowest - self.lateness)) <= self._watermark:
            return []
        starts = (part.gap_start for part in self._partitions.values())
        unending = [(start, FOREVER) for start in starts if start is not None]
        steps = []
        for start, end in sorted([*self._gaps, *unending]):
            steps.append(Step(self._edge(min(start, target)), True))
            steps.append(Step(self._edge(end, 1) if end < target else target, False))
        moves = []
        for step in [*steps, Step(target, True)]:
            if step.until > self._watermark:
                self._watermark = step.until
                moves.append(step)
        self._gaps = [gap for gap in self._gaps if gap[1] >= target]
        return moves

    def ahead(self) -> set[int]:
        """Partitions whose events would only pile up until a slower one has been read."""
        slowest = min((part.time for part in self._partitions.values()), default=NEVER)
        limit = slowest + self.lateness + self._width
        return {number for number, part in self._partitions.items() if part.newest > limit}

    def snapshot(self) -> dict[str, Any]:
        """All state, ready for JSON."""
        return {
            "watermark": self._watermark,
            "live": self.live,
            "gaps": list(self._gaps),
            "partitions": [
                {"number": number, **part.snapshot()} for number, part in self._partitions.items()
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `snapshot`."""
        self._watermark = state["watermark"]
        self.live = state["live"]
        self._gaps = [(start, end) for start, end in state["gaps"]]
        self._partitions = {at["number"]: Partition.restore(at) for at in state["partitions"]}

    def _edge(self, time: int, bins_on: int = 0) -> int:
        """The start of the bin that holds this time, or of a later one."""
        return self._bins.start(self._bins.index(time) + bins_on)

    def _find_late(self, time: NDArray[np.int64], limits: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which rows lie in a bin that ends by their limit. The limits ascend."""
        late = time < self._watermark
        doubtful = np.flatnonzero((time < limits) & ~late)
        limits = limits[doubtful]
        first = 0
        while first < len(doubtful):
            stop = int(np.searchsorted(limits, self._edge(int(limits[first]), 1)))
            rows = doubtful[first:stop]
            late[rows] = time[rows] < self._edge(int(limits[first]))
            first = stop
        return late

    def _flush(self, number: int) -> list[Admission]:
        unstarted = self._partitions[number].time == NEVER
        return self._release(number, Patience.LAST, FOREVER if unstarted else NEVER)

    def _release(
        self, number: int, patience: Patience, plausible: int, now: int | None = None
    ) -> list[Admission]:
        held = self._partitions[number].held
        return [] if held is None else [self._judge(number, held, patience, plausible, now)]

    def _judge(
        self, number: int, rows: EventBatch, patience: Patience, plausible: int, now: int | None
    ) -> Admission:
        part = self._partitions[number]
        wall = now if self._wall_clock and now is not None else FOREVER
        verdicts = np.zeros(len(rows), np.int8)
        if now is not None:
            latest = now + (_CLOCK_SKEW if self._wall_clock else _NEVER_REAL)
            verdicts[rows.time > latest] = Verdict.FUTURE
        rules = Rules(self.lateness, self._width, part.vouched, plausible, int(patience))
        before = follow_time(np.minimum(rows.time, wall), verdicts, part.clock, rules)

        rows, offsets = part.release(len(before))
        verdicts = verdicts[: len(before)]
        late = self._find_late(rows.time, before - self.lateness)
        verdicts[late & (verdicts == Verdict.ACCEPTED)] = Verdict.LATE
        if part.gap_start is not None and not verdicts.all():
            self._close_gap(part, int(rows.time[verdicts.argmin()]), resumed=True)
        self.live = self.live or part.newest >= wall - max(DAY, 3 * self._width)
        return Admission(number, rows, offsets, verdicts)

    def _close_gap(self, part: Partition, end: int, resumed: bool = False) -> None:
        if part.gap_start is not None and (resumed or end > part.gap_start):
            self._gaps.append((min(part.gap_start, end), end))
            part.gap_start = None
