"""Putting any number of rows in time order, on disk if they do not fit in memory."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from typing import IO

import numpy as np
import pyarrow as pa

from tocsin_connectors.batch import EventBatch
from tocsin_connectors.errors import InputError
from tocsin_connectors.files.source import CHUNK_ROWS

MEMORY = 1 << 28
"""Bytes of rows held before they go to disk. Sorting them takes up to three times as much."""

_BLOCKS_PER_RUN = 256


class Sorter:
    """A stable sort by time: `add` every batch, then read `in_order` once."""

    def __init__(self) -> None:
        self._held: list[EventBatch] = []
        self._held_bytes = 0
        self._runs: list[Iterator[EventBatch]] = []

    def add(self, batch: EventBatch) -> None:
        """Take in the next rows."""
        if len(batch):
            self._held.append(batch)
            self._held_bytes += _to_arrow(batch).nbytes
        if self._held_bytes > MEMORY:
            self._spill()

    def in_order(self) -> Iterator[EventBatch]:
        """All rows, oldest first. Rows with equal times keep their order."""
        if not self._runs:
            return self._sort_held(CHUNK_ROWS)
        self._spill()
        return _merge(self._runs)

    def _sort_held(self, size: int) -> Iterator[EventBatch]:
        held, self._held, self._held_bytes = self._held, [], 0
        if _are_in_order(held):
            for batch in held:
                yield from (batch.take(slice(at, at + size)) for at in range(0, len(batch), size))
            return
        whole = EventBatch.concat(held)
        del held
        order = np.argsort(whole.time, kind="stable")
        yield from (whole.take(order[at : at + size]) for at in range(0, len(order), size))

    def _spill(self) -> None:
        if not self._held:
            return
        # Counts are floats in the whole run if they are in any of its batches.
        model = EventBatch.concat([batch.take(np.empty(0, np.int64)) for batch in self._held])
        size = max(sum(map(len, self._held)) // _BLOCKS_PER_RUN, 64)
        try:
            file = tempfile.TemporaryFile(prefix="tocsin-")  # noqa: SIM115 (_read_run closes it)
            with pa.ipc.new_stream(file, _to_arrow(model).schema) as writer:
                for batch in self._sort_held(size):
                    writer.write_batch(_to_arrow(batch))
            file.seek(0)
        except OSError as error:
            raise InputError(
                f"cannot sort the rows in {tempfile.gettempdir()} ({error.strerror or error}): "
                "set TMPDIR to a folder with more room"
            ) from None
        self._runs.append(_read_run(file, model))


def _are_in_order(batches: list[EventBatch]) -> bool:
    joints = all(before.time[-1] <= after.time[0] for before, after in pairwise(batches))
    return joints and all((batch.time[1:] >= batch.time[:-1]).all() for batch in batches)


def _to_arrow(batch: EventBatch) -> pa.RecordBatch:
    columns = [batch.time, *batch.key, batch.type, *batch.fields.values(), *batch.numbers.values()]
    return pa.record_batch(
        {str(at): cells for at, cells in enumerate(columns) if cells is not None}
    )


def _read_run(file: IO[bytes], model: EventBatch) -> Iterator[EventBatch]:
    with file:
        for block in pa.ipc.open_stream(file):
            columns = iter(block.columns)
            yield EventBatch(
                time=next(columns).to_numpy(),
                key=tuple(next(columns) for _ in model.key),
                type=None if model.type is None else next(columns),
                fields={name: next(columns) for name in model.fields},
                **{name: next(columns).to_numpy() for name in model.numbers},
            )


def _merge(runs: list[Iterator[EventBatch]]) -> Iterator[EventBatch]:
    heads = {number: next(run) for number, run in enumerate(runs)}
    while heads:
        # No unread row can come before the end of the block that ends first.
        bound, first = min((head.time[-1], number) for number, head in heads.items())
        pieces = []
        for number, head in list(heads.items()):
            cut = int(np.searchsorted(head.time, bound, "right" if number <= first else "left"))
            if cut:
                pieces.append(head.take(slice(cut)))
                heads[number] = head.take(slice(cut, None))
            if cut == len(head):
                heads[number] = next(runs[number], heads[number])
        heads = {number: head for number, head in heads.items() if len(head)}
        merged = EventBatch.concat(pieces)
        yield merged.take(np.argsort(merged.time, kind="stable"))
