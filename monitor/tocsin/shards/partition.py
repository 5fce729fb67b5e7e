"""The shard of one partition: its keys, and its tallies for the total."""

from collections.abc import Callable, Mapping
from typing import Any

from tocsin.config import MonitorConfig
from tocsin.engine.memory import Recipe
from tocsin.ordering import Ordering
from tocsin.refits.adoption import Prepared
from tocsin.service.shard import Shard
from tocsin.service.sources import Read
from tocsin.shards.keying import KeySample
from tocsin.shards.reports import Progress
from tocsin_connectors.store import Saved


class _AmongOthers(Ordering):
    """An idle partition follows the newest stamp of all partitions, as in a single shard."""

    elsewhere: int | None = None

    @property
    def newest(self) -> int | None:
        return max((at for at in (super().newest, self.elsewhere) if at is not None), default=None)


class PartitionShard(Shard):
    """Its keys get an equal part of the keys' share of the budget."""

    def __init__(
        self,
        name: str,
        config: MonitorConfig,
        saved: Saved | None,
        partitions: int,
        progress: Callable[[], Progress],
    ) -> None:
        self._partitions, self._progress = partitions, progress
        self.sample = KeySample(config.columns())
        super().__init__(name, config, saved)

    def adopt(self, results: Mapping[str, Prepared]) -> None:
        """Use these results of refits. It is for the total to tell of what they have found."""
        super().adopt(results)
        self.unsaved.reports.clear()

    def feed(self, read: Read, now: int) -> None:
        """Take in what was read, and what the other partitions have shown of the time."""
        progress = self._progress()
        self._time.elsewhere = progress.newest
        self._time.live |= progress.live and self.config.clock == "wall"
        if not self.config.rekey:
            self.sample.add((piece.batch for piece in read.pieces), now)
        super().feed(read, now)
        self.unsaved.tallies += self.engine.take_tallies()

    def state(self) -> dict[str, Any]:
        """The JSON part of a checkpoint."""
        return super().state() | {"partitions": self._partitions, "rekey": self.config.rekey}

    def _new_ordering(self) -> Ordering:
        usual = self.config.ordering()
        wall_clock = self.config.clock == "wall"
        self._time = _AmongOthers(self.settings, usual.lateness, wall_clock, usual.idle_after)
        return self._time

    def _recipe(self) -> Recipe:
        return Recipe(self.settings, 1 / self._partitions, tallied=True)
