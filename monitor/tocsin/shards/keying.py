"""Whether each key, and each group, keeps to one partition, as sharding needs."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import closing

import numpy as np
import pyarrow as pa

from tocsin.config import MonitorConfig
from tocsin.engine.encoding import labels_in
from tocsin.engine.hashing import hash_keys
from tocsin.errors import UsageError
from tocsin.service.sources import open_source
from tocsin.units import MINUTE
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.decode import Columns
from tocsin_connectors.errors import InputError

_SAMPLED = 32
_GROUP = "\x1fgroup "
_MEMORY = 5 * MINUTE
_ROWS_TO_LOOK_AT = 1000
_LONGEST_LOOK_SECONDS = 15


class KeySample:
    """The recent keys with the lowest hashes, so that partitions that share keys pick the same."""

    def __init__(self, columns: Columns) -> None:
        self._key, self._group = columns.key, columns.group
        self.keys: tuple[str, ...] = ()
        self._recent: dict[int, str] = {}
        self._earlier: dict[int, str] = {}
        self._since = 0

    def add(self, batches: Iterable[EventBatch], now: int) -> None:
        """Note the keys that have just been read, and forget those of five to ten minutes ago."""
        if now - self._since > _MEMORY:
            self._earlier, self._recent, self._since = self._recent, {}, now
        for batch in batches:
            if batch.key and len(batch):
                self._add(batch.key, "")
            for name in self._group if len(batch) else ():
                values = labels_in(batch, self._key, name).cast(pa.string()).drop_null()
                self._add((values,), f"{_GROUP}{name}=")
        self.keys = tuple((self._earlier | self._recent).values())

    def _add(self, columns: tuple[pa.Array, ...], prefix: str) -> None:
        # Groups are few, and would seldom have the lowest hashes if theirs were not made smaller.
        hashes, recent = hash_keys(columns) >> np.uint64(20 * bool(prefix)), self._recent
        bar = max(recent) if len(recent) == _SAMPLED else 2**64 - 1
        rows = np.flatnonzero(hashes < np.uint64(bar))
        lowest, firsts = (each[:_SAMPLED] for each in np.unique(hashes[rows], return_index=True))
        for value, row in zip(lowest.tolist(), rows[firsts].tolist(), strict=True):
            if value not in recent:
                recent[value] = prefix + "/".join(str(column[row].as_py()) for column in columns)
        self._recent = dict(sorted(recent.items())[:_SAMPLED])


def explain_overlap(config: MonitorConfig, samples: Mapping[int, Iterable[str]]) -> str | None:
    """What is wrong and what to do, if the samples of two partitions share a key."""
    homes = defaultdict(list)
    for partition, keys in sorted(samples.items()):
        for key in keys:
            homes[key].append(partition)
    for key, (first, *others) in homes.items():
        if others and key.startswith(_GROUP):
            return (
                f"{config.source} is not keyed by its groups: {key.removeprefix(_GROUP)!r} is in "
                f"partitions {first} and {others[0]}, and each shard would see only a part of it. "
                "Have the producers set the widest group as the record's key, or leave out group"
            )
        if others:
            return (
                f"{config.source} is not keyed by {','.join(config.columns().key)}: {key!r} is in "
                f"partitions {first} and {others[0]}, and each shard would see only a part of it. "
                f"Have the producers set that as the record's key, or {_ways_out(config)}"
            )
    return None


def explain_resizing(name: str, config: MonitorConfig, before: int, after: int) -> str:
    """Why a monitor cannot go on after its topic has gained or lost partitions."""
    topic = config.rekey or config.source.only_topic
    cause = (
        f"topic {topic} had {before} partitions and now has {after}, "
        "so keys would move and seem silent to their old shards. Start once with "
        f"tocsin run --reset {name}"
    )
    if config.rekey:
        return cause
    return f"{cause}. While the topic holds older messages, also {_ways_out(config)}"


def require_keyed(name: str, config: MonitorConfig) -> None:
    """Raise UsageError if the first messages of two partitions share a key."""
    samples: dict[int, KeySample] = defaultdict(lambda: KeySample(config.columns()))
    rows: dict[int, int] = defaultdict(int)
    done: set[int] = set()
    deadline = time.monotonic() + _LONGEST_LOOK_SECONDS
    with closing(open_source(name, config, None)) as source:
        while (config.key or config.group) and time.monotonic() < deadline:
            read = source.read(done)
            if read.problem:
                raise InputError(read.problem)
            for piece in read.pieces:
                samples[piece.partition].add([piece.batch], now=0)
                rows[piece.partition] += len(piece.batch)
            done = {number for number in rows if rows[number] >= _ROWS_TO_LOOK_AT}
            if done.union(read.caught_up).issuperset(read.partitions):
                break
    if cause := explain_overlap(config, {number: at.keys for number, at in samples.items()}):
        raise UsageError(cause)


def _ways_out(config: MonitorConfig) -> str:
    return (
        f'set rekey = "{config.source.only_topic}-by-key" to have Tocsin re-key it through an '
        "intermediate topic, or leave shards out"
    )
