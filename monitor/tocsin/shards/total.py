"""The shard of a monitor's total, which reads the sums of the partitions' tallies."""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from tocsin.config import MonitorConfig
from tocsin.engine.memory import Recipe
from tocsin.ordering import Ordering, Step
from tocsin.service.shard import Shard
from tocsin.service.sources import Read
from tocsin.shards.reports import Progress
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Saved, Store, StoreError
from tocsin_connectors.store.sharing import Tally
from tocsin_models.online.rarity import TOTAL_SHARE

_WAIT_SECONDS, _LOOKS = 0.1, 10
_TALLIES_AT_ONCE = 50_000
_EARLIEST = -(2**63)


@dataclass
class _Sums(Read):
    """The bins that every partition has closed since the last read."""

    sums: EventBatch | None = None
    steps: list[Step] = field(default_factory=list)
    live: bool = False
    all_caught_up_at: int | None = None

    @property
    def caught_up_at(self) -> int | None:
        return self.all_caught_up_at


class TallySource:
    """A source whose bookmark is the end of the last bin that it has returned."""

    def __init__(
        self,
        name: str,
        store: Store,
        progress: Callable[[], Progress],
        bookmark: dict[str, Any] | None,
    ) -> None:
        self._name, self._shards, self._progress = name, store.shards, progress
        self._until: int = bookmark["until"] if bookmark else _EARLIEST

    def read(self, paused: Collection[int]) -> Read:
        """The next sums. A bin that any partition did not observe is not observed."""
        for _ in range(_LOOKS):
            if ((progress := self._progress()).watermark or _EARLIEST) > self._until:
                break
            time.sleep(_WAIT_SECONDS)
        read = _Sums(live=progress.live, all_caught_up_at=progress.caught_up_at)
        if progress.watermark is None or progress.watermark <= self._until:
            return read
        try:
            tallies, self._until = self._shards.tallies(
                self._name, self._until, progress.watermark, _TALLIES_AT_ONCE
            )
        except StoreError as error:
            time.sleep(_WAIT_SECONDS)
            return Read(problem=str(error))
        if any(tally.shard < 0 for tally in tallies):
            read.sums = _with_exposures(tallies)
            tallies = []
        sums = {}
        for start, parts in groupby(tallies, key=lambda tally: tally.start):
            events = [part.events for part in parts]
            if None in events:
                read.steps += [Step(start, True), Step(start + 1, False)]
            else:
                sums[start] = round(sum(filter(None, events)))
        if sums:
            starts, counts = (np.fromiter(each, np.int64) for each in (sums, sums.values()))
            read.sums = EventBatch(starts, count=counts)
        read.steps.append(Step(self._until, True))
        return read if self._until == progress.watermark else replace(read, all_caught_up_at=None)

    def bookmark(self) -> dict[str, Any]:
        """JSON for the place just after all that has been returned."""
        return {"until": self._until}

    def committed(self) -> None:
        """The tallies up to the bookmark are no longer needed."""
        with suppress(StoreError):
            self._shards.forget_tallies(self._name, self._until)

    def close(self) -> None:
        """The store is not this source's to close."""


def _with_exposures(tallies: list[Tally]) -> EventBatch:
    """A row for each bin of each partition."""
    figures = {(tally.start, tally.shard): tally.events for tally in tallies}
    starts, shards = zip(*(place for place in figures if place[1] > 0), strict=True)
    counts, exposures = (
        np.array(
            [figures[start, sign * shard] for start, shard in zip(starts, shards, strict=True)]
        )
        for sign in (1, -1)
    )
    return EventBatch(np.array(starts, np.int64), count=counts, exposure=exposures)


class _Told(Ordering):
    """The partitions have judged the events, and say how far time has come."""

    told: list[Step]

    def steps(self) -> list[Step]:
        steps, self.told = self.told, []
        if steps:
            self._watermark = steps[-1].until
        return steps


class TotalShard(Shard):
    """It has the share of the budget that the total has in a single shard."""

    def __init__(
        self, name: str, config: MonitorConfig, saved: Saved | None, partitions: int
    ) -> None:
        self._partitions = partitions
        super().__init__(name, config, saved)

    def feed(self, read: Read, now: int) -> None:
        """Take in the sums. They are no events of its own, and go into no count or history."""
        if isinstance(read, _Sums):
            if read.sums is not None:
                self.memory.add(read.sums)
            self._time.told = read.steps
            self._time.live |= read.live and self.config.clock == "wall"
        super().feed(read, now)

    def state(self) -> dict[str, Any]:
        """The JSON part of a checkpoint."""
        return super().state() | {"partitions": self._partitions, "rekey": self.config.rekey}

    def _new_ordering(self) -> Ordering:
        usual = self.config.ordering()
        self._time = _Told(self.settings, usual.lateness, idle_after=usual.idle_after)
        self._time.told = []
        return self._time

    def _recipe(self) -> Recipe:
        return Recipe(
            replace(self.settings, key=(), delayed=False, group=(), explain=()),
            TOTAL_SHARE if self.settings.key or self.settings.group else 1.0,
        )
