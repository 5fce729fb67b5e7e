"""Past events, as compressed Arrow IPC streams that know their range of time."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import pyarrow as pa
from sqlalchemy import Row

from tocsin_connectors.batch import NUMBERS, EventBatch
from tocsin_connectors.store.checkpoints import digest
from tocsin_connectors.store.errors import DamageError

_ROWS_PER_CHUNK = 1 << 17


def pack(batches: Sequence[EventBatch]) -> Iterator[dict[str, Any]]:
    """Rows of the history table. Small batches are joined and large ones cut."""
    tables = (_to_table(batch) for batch in batches if len(batch))
    for _, alike in groupby(tables, key=lambda table: table.schema):
        joined = pa.concat_tables(alike)
        for start in range(0, len(joined), _ROWS_PER_CHUNK):
            table = joined.slice(start, _ROWS_PER_CHUNK).combine_chunks()
            data = _to_stream(table)
            times = table["time"].to_numpy()
            yield {
                "first_time": int(times.min()),
                "last_time": int(times.max()),
                "digest": digest(data),
                "data": data,
            }


def unpack(row: Row[Any]) -> EventBatch:
    """The events in a row of the history table."""
    if digest(row.data) != row.digest:
        raise DamageError(f"a piece of the history of {row.monitor} fails its checksum")
    return from_bytes(row.data)


def to_bytes(batch: EventBatch) -> bytes:
    """Events in the form that the history has."""
    return _to_stream(_to_table(batch))


def from_bytes(data: bytes) -> EventBatch:
    """The inverse of `to_bytes`."""
    table = pa.ipc.open_stream(data).read_all()
    columns = {name: table[name].combine_chunks() for name in table.column_names}

    def numbers(name: str) -> Any:
        return columns[name].to_numpy(zero_copy_only=False, writable=True)

    return EventBatch(
        time=numbers("time"),
        key=tuple(column for name, column in columns.items() if name.startswith("key.")),
        type=columns.get("type"),
        **{name: numbers(name) for name in NUMBERS if name in columns},
        fields={
            name.removeprefix("field."): column
            for name, column in columns.items()
            if name.startswith("field.")
        },
    )


def _to_stream(table: pa.Table) -> bytes:
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
        stream.write_table(table)
    data: bytes = sink.getvalue().to_pybytes()
    return data


def _to_table(batch: EventBatch) -> pa.Table:
    columns = {
        "time": batch.time,
        **{f"key.{number}": column for number, column in enumerate(batch.key)},
        "type": batch.type,
        **batch.numbers,
        **{f"field.{name}": column for name, column in batch.fields.items()},
    }
    # A slice of a dictionary array would drag the whole dictionary along.
    return pa.table(
        {
            name: column.dictionary_decode() if isinstance(column, pa.DictionaryArray) else column
            for name, column in columns.items()
            if column is not None
        }
    )
