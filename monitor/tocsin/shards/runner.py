"""One worker's spell as the owner of one shard."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from tocsin.config import MonitorConfig
from tocsin.errors import UsageError
from tocsin.service.resuming import resumable
from tocsin.service.shard import Shard
from tocsin.service.sources import Source, open_partition
from tocsin.service.worker import Context, Worker
from tocsin.shards.keying import explain_resizing
from tocsin.shards.partition import PartitionShard
from tocsin.shards.rekeying import RekeyedSource
from tocsin.shards.relay import Route
from tocsin.shards.reports import TOTAL, Progress, Report, partition_of
from tocsin.shards.total import TallySource, TotalShard
from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.reader import Share
from tocsin_connectors.store import Saved

log = logging.getLogger("tocsin.service")

_PAUSE = 0.2


@dataclass(frozen=True)
class Layout:
    """How a monitor is cut into shards, and how each reaches the others."""

    name: str
    config: MonitorConfig
    partitions: int
    """0 for a monitor that is one shard."""
    progress: Callable[[], Progress]
    share: Callable[[int], Share]

    def restore(self, number: int, saved: Saved | None) -> Shard:
        """The shard of that number. Raises UsageError if `saved` does not fit."""
        name, config = self.name, self.config
        if not self.partitions:
            return Shard(name, config, saved)
        if number == TOTAL:
            return TotalShard(name, config, saved, self.partitions)
        return PartitionShard(name, config, saved, self.partitions, self.progress)

    def label(self, number: int) -> str:
        """What metrics and the log call a shard."""
        if not self.partitions:
            return "all"
        return "total" if number == TOTAL else str(partition_of(number))


class _ShardWorker(Worker):
    def __init__(self, layout: Layout, context: Context, number: int, epoch: int) -> None:
        self._layout, self._number, self._epoch = layout, number, epoch
        super().__init__(layout.name, layout.config, context, reset=False)
        self.view = replace(self.view, shard=layout.label(number))

    def report(self) -> Report:
        """What the other workers are to know."""
        shard, source = self._shard, self._source
        return replace(
            Report.of(self.view, self._epoch),
            sampled_keys=shard.sample.keys if isinstance(shard, PartitionShard) else (),
            held_back=source.held_back if isinstance(source, RekeyedSource) else (),
        )

    def _load(self, reset: bool) -> tuple[Shard, Saved | None]:
        saved = self._context.store.load(self._monitor, self._number)
        # The total counts no events of its own, and must not be taken for unused.
        usable = resumable(self._monitor, self._config, saved)
        saved = saved if self._number == TOTAL else usable
        return self._layout.restore(self._number, saved), saved

    def _forget_earlier_life(self) -> list[dict[str, Any]]:
        # The supervisor has reset the store, and no partition starts before the total has begun.
        store = self._context.store
        return store.incidents(self._monitor, is_open=True) if self._number == TOTAL else []

    def _prune(self, watermark: int | None, new_rows: int) -> None:
        if self._number == TOTAL:
            super()._prune(watermark, new_rows)


class ShardRunner(threading.Thread):
    """Claims a shard, restores it and runs it, until it is stopped or another has claimed it."""

    def __init__(self, layout: Layout, context: Context, number: int) -> None:
        super().__init__(name=f"monitor-{layout.name}-{layout.label(number)}", daemon=True)
        self._layout, self._number = layout, number
        self.stopping = threading.Event()
        opener = self._open_source if layout.partitions else context.open_source
        self._context = replace(context, stopping=self.stopping, open_source=opener)
        self.epoch = self._life = 0
        self.worker: _ShardWorker | None = None
        self.problem: str | None = None
        """Why it could not begin."""

    def run(self) -> None:
        """The thread's work."""
        began = time.monotonic()
        try:
            if not self._wait_for_total():
                return
            self.epoch = self._context.store.shards.claim(self._layout.name, self._number)
            self.worker = _ShardWorker(self._layout, self._context, self._number, self.epoch)
        except Exception as error:
            known = isinstance(error, UsageError | InputError)
            self.problem = str(error) if known else f"a shard failed with {type(error).__name__}"
            return
        self._say("gained", seconds=round(time.monotonic() - began, 3))
        self.worker.run()
        self._say("released")

    def _wait_for_total(self) -> bool:
        """The total's first checkpoint ends an earlier life's incidents, and fixes the layout."""
        layout, store = self._layout, self._context.store
        while not self.stopping.is_set():
            if saved := store.load(layout.name, TOTAL, with_arrays=False):
                resumable(layout.name, layout.config, saved)
                self._life = saved.state["began_at"]
                if (before := saved.state.get("partitions", 0)) != layout.partitions:
                    cause = explain_resizing(layout.name, layout.config, before, layout.partitions)
                    raise UsageError(cause)
            if saved or self._number == TOTAL:
                return True
            self.stopping.wait(_PAUSE)
        return False

    def _open_source(
        self, name: str, config: MonitorConfig, bookmark: dict[str, Any] | None
    ) -> Source:
        layout, store = self._layout, self._context.store
        if self._number == TOTAL:
            return TallySource(name, store, layout.progress, bookmark)
        share = layout.share(partition_of(self._number))
        if not config.rekey:
            return open_partition(config, bookmark, share)
        route = Route(
            name, config, store, self._life, layout.partitions, lambda: layout.progress().held_back
        )
        return RekeyedSource(route, share, bookmark)

    def _say(self, what: str, **fields: Any) -> None:
        label, monitor = self._layout.label(self._number), self._layout.name
        fields |= {"event": f"shard_{what}", "monitor": monitor, "shard": label}
        log.info("%s shard %s", what, label, extra={"fields": fields | {"epoch": self.epoch}})
