"""A fleet under watch: owns the state arrays, runs the compiled loop, and reviews in between."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.errors import DataError
from tocsin_models.online import calibration, habits, journal, points
from tocsin_models.online.baseline import dispersion, level, minutes, steps, tide, week, year
from tocsin_models.online.detectors import COUNT, DETECTORS
from tocsin_models.online.loop import close_bins
from tocsin_models.online.records import (
    EVIDENCE,
    MAX_TYPES,
    NEVER,
    POINT,
    STEP,
    TOTAL,
    Record,
    Records,
    take,
)
from tocsin_models.online.rounds import BLOCK, ROW, TALLY, Events, Fleet, Stream
from tocsin_models.online.state import KEY, SHARED

_DAY = 86_400_000_000
_PEER_SAMPLE = 1024


@dataclass(frozen=True)
class Rules:
    """What the watch is told. Spans are in bins."""

    bin_width: int
    """Microseconds."""
    hours: int
    """Cells in a day, for the daily shape."""
    minutes: int
    """Parts of such a cell."""
    keyed: bool
    budget_bins: float
    horizon: int
    detectors: tuple[str, ...]
    paper_alpha: float | None = None
    min_count: float = 0
    min_ratio: float = 1
    seed: int = 0
    keeps_journal: bool = False
    reports_total: bool = False

    @property
    def bins_per_day(self) -> float:
        return _DAY / self.bin_width

    @property
    def warm_up(self) -> int:
        """Bins before the first alarm: over a day, unless bins are too short to wait so long."""
        if self.bins_per_day > 288:
            return 60
        return int(max(min(48, 21 * self.bins_per_day), self.bins_per_day + 1, 12))


class Watch:
    """The state of every key, by slot. Slot 0 is the total, or the only series if none is keyed."""

    def __init__(self, rules: Rules, arrays: dict[str, Records] | None = None) -> None:
        """Start afresh, or go on from what `arrays()` gave."""
        arrays = arrays or {
            "shared": np.zeros(1, SHARED),
            "keys": np.zeros(1, KEY),
            "by_type": np.zeros((0, 2, MAX_TYPES), np.float32),
            "due": np.full(1, NEVER),
            "months": np.zeros((0, year.MONTHS), np.float16),
        }
        self.rules = rules
        self.slots = len(arrays["keys"])
        self._months = arrays["months"].copy()
        shared = _as(arrays["shared"], SHARED).copy()
        self._journal = np.zeros(journal.ROWS * rules.keeps_journal, journal.ENTRY)
        self._journalled = np.zeros(1, np.int64)
        self._fleet = self._allocate(shared, self.slots, typed=len(arrays["by_type"]) > 0)
        self._fill(_as(arrays["keys"], KEY), arrays["by_type"], arrays["due"])
        self._configure()

    @property
    def shared(self) -> Record:
        return self._fleet.shared[0]

    @property
    def keys(self) -> Records:
        return self._fleet.keys[: self.slots]

    @property
    def by_type(self) -> Records:
        return self._fleet.by_type[: self.slots]

    def visits(self, slot: int, first_bin: int) -> Records:
        """The journal's entries for a key, from that bin on."""
        written = int(self._journalled[0])
        head = written % journal.ROWS
        parts = self._journal[head:written], self._journal[:head]
        recent = (part[bisect_left(part["bin"], first_bin) :] for part in parts)
        return np.concatenate([part[part["hash"] == self.keys["hash"][slot]] for part in recent])

    def awake(self) -> Ints:
        """The slots that will be visited even without an event."""
        return np.flatnonzero(self._fleet.due < NEVER)

    def arrays(self) -> dict[str, Records]:
        """Views of the whole state."""
        return {
            "shared": self._fleet.shared,
            "keys": self.keys,
            "by_type": self.by_type,
            "due": self._fleet.due[: self.slots],
            "months": self._months,
        }

    def reserve(self, slots: int, typed: bool, most: int) -> None:
        """Make room for that many slots, and for counts by type. `most` limits the spare room."""
        room, was_typed = len(self._fleet.keys), len(self._fleet.by_type) > 0
        if slots > room or typed > was_typed:
            before = self.keys, self.by_type, self._fleet.due[: self.slots]
            # Moving holds the old and the new at once, so the last moves are made in one.
            grown = most if 4 * room >= most else 2 * room
            wanted = max(slots, room if slots <= room else grown)
            self._fleet = self._allocate(self._fleet.shared, wanted, typed or was_typed)
            self._fill(*before)
        self.slots = max(self.slots, slots)

    def release(self, slots: Ints) -> None:
        """Forget these keys."""
        keys, shared = self.keys, self.shared
        rates = keys["rate_in_group"][slots]
        np.subtract.at(shared["group_rate"], slots % tide.GROUPS, rates)
        np.subtract.at(shared["group_keys"], slots % tide.GROUPS, rates > 0)
        established = keys["active_bins"][slots] >= steps.ESTABLISHED
        shared["established"] -= np.count_nonzero(established & ~keys["gone"][slots])
        keys[slots] = np.zeros(1, KEY)
        self._fleet.due[slots], self._fleet.tallies["shaped"][slots] = NEVER, False
        self.by_type[slots[slots < len(self.by_type)]] = 0
        self._months[slots[slots < len(self._months)]] = np.nan

    def close(self, spans: Records, events: Events) -> Iterator[tuple[int, Ints]]:
        """Close all spans but the last. Yields each bin that has news, with the slots concerned.

        While the caller has control, the state stands as that bin left it.
        """
        bounds = np.searchsorted(events.times, spans["start"])
        stream = Stream(spans, bounds, events, np.empty(np.diff(bounds).max(), ROW))
        months = np.floor(spans["year_phase"] * (6 / math.pi)).astype(np.int64)
        month_ends = [*(np.flatnonzero(np.diff(months)) + 1), len(spans)]
        index, shared = 0, self.shared
        while index < len(spans) - 1:
            review_at = index + max(self._next_review() - shared["bin"], 1)
            stop = int(min(review_at, month_ends[0], len(spans) - 1))
            index, told = close_bins(self._fleet, stream, index, stop)
            if told:
                yield index - 1, np.sort(self._fleet.news[:told])
            if index == month_ends[0]:
                self._end_month(months[month_ends.pop(0) - 1])
            if index == review_at:
                self._review()

    def _next_review(self) -> int:
        last = int(self.shared["last_review"])
        longest = max(min(self.rules.budget_bins / 4, 1024), 96)
        if self.rules.minutes > 1:
            longest = min(longest, self.rules.bins_per_day / 4)
        following = last + int(max(min(last / 6, longest), 4))
        return min(following, self.rules.warm_up) if last < self.rules.warm_up else following

    def _review(self) -> None:
        shared = self.shared
        sample = np.arange(1, self.slots, self.slots // _PEER_SAMPLE + 1)
        peers = take(self.keys, sample[self.keys["in_use"][sample]])
        seasoned = ~peers["gone"] & (peers["active_bins"] >= 2 * steps.ESTABLISHED)
        # One-off keys would drag the peers' level to nothing, unless they are all there is.
        models = take(peers, seasoned) if seasoned.any() else peers
        level.review(shared, models, habits.churn(shared) >= habits.CHURN)
        dispersion.review(shared, peers)
        minutes.review(shared, 1 + self.keys["excess"][TOTAL, 0])
        points.review(shared)
        for detector in DETECTORS:
            detector.review(shared, peers)
        habits.review(shared, shared["bin"] - shared["last_review"])
        calibration.review(shared, self.keys[:1], peers)

    def _end_month(self, month: int) -> None:
        if self.rules.bins_per_day < 1 / 31:
            return
        unseen = np.full((self.slots - len(self._months), year.MONTHS), np.nan, np.float16)
        self._months = np.concatenate([self._months, unseen])
        year.end_month(self.keys, self._months, month, self.rules.bins_per_day * 365.2425 / 12)

    def _fill(self, keys: Records, by_type: Records, due: Ints) -> None:
        fleet = self._fleet
        fleet.keys[: len(keys)].view(np.uint8)[:] = np.ascontiguousarray(keys).view(np.uint8)
        fleet.by_type[: len(by_type)], fleet.due[: len(due)] = by_type, due
        fleet.tallies["shaped"][: len(keys)] = keys["shaped"]
        fleet.block_due[:] = fleet.due.reshape(-1, BLOCK).min(axis=1)

    def _configure(self) -> None:
        shared, rules = self.shared, self.rules
        told = {
            "keyed": rules.keyed,
            "budget_bins": rules.budget_bins,
            "enabled": [detector.name in rules.detectors for detector in DETECTORS],
            "paper": rules.paper_alpha is not None,
            "paper_threshold": -math.log(rules.paper_alpha or 1),
        }
        changed = any(np.any(shared[name] != value) for name, value in told.items())
        if shared["paper"] != told["paper"]:
            shared["rises"] = shared["looks"] = 0
        for name, value in told.items():
            shared[name] = value
        shared["horizon"], shared["seed"] = rules.horizon, rules.seed % 2**64
        shared["min_count"], shared["min_ratio"] = rules.min_count, rules.min_ratio
        if shared["bin"] == 0:
            shared["warm_up"], shared["bins_per_day"] = rules.warm_up, rules.bins_per_day
            self.keys["year_factor"][TOTAL] = 1
            points.start(shared, rules.bin_width)
            level.start(shared, rules.bins_per_day)
            dispersion.start(shared)
            week.start(shared, rules.hours, rules.bins_per_day)
            minutes.start(shared, rules.minutes)
        for detector in DETECTORS:
            detector.start(shared)
        if changed:
            calibration.set_thresholds(shared)

    def _allocate(self, shared: Records, slots: int, typed: bool) -> Fleet:
        room = -(-slots // BLOCK) * BLOCK
        return Fleet(
            shared=shared,
            keys=np.zeros(room, KEY),
            by_type=np.zeros((room * typed, 2, MAX_TYPES), np.float32),
            due=np.full(room, NEVER),
            block_due=np.full(room // BLOCK, NEVER),
            tallies=np.zeros(room, TALLY),
            round=np.zeros(room, np.int64),
            news=np.zeros(room, np.int64),
            step=np.zeros(1, STEP),
            points=np.zeros(points.MAX_POINTS, POINT),
            cases=np.zeros((COUNT, 2), EVIDENCE),
            journal=self._journal,
            journalled=self._journalled,
            reports_total=self.rules.reports_total,
        )


def _as(stored: Records, layout: np.dtype[np.void]) -> Records:
    """Stored records in today's layout, which may order or pad the fields differently."""
    if stored.dtype == layout:
        return stored.view(layout)
    if set(stored.dtype.names) != set(layout.names or ()):
        raise DataError("the saved detector state was written by another version of Tocsin")
    records = np.zeros(len(stored), layout)
    for name in stored.dtype.names:
        records[name] = stored[name]
    return records
