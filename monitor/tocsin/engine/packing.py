"""Text, JSON and batches as plain arrays, for snapshots."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tocsin_connectors.batch import NUMBERS, EventBatch

Arrays = dict[str, NDArray[Any]]
_FIELD = "pending.field."


def pack_json(value: Any) -> NDArray[np.uint8]:
    """The value as JSON bytes."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def unpack_json(packed: NDArray[np.uint8]) -> Any:
    """The inverse of `pack_json`."""
    return json.loads(packed.tobytes())


def pack_texts(name: str, column: pa.Array | list[str]) -> Arrays:
    """A column of text as its UTF-8 bytes and the offsets into them."""
    if isinstance(column, list):
        texts = pa.array(column, pa.large_string())
    else:
        texts = column.cast(pa.string()).cast(pa.large_string())
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    return {
        f"{name}.offsets": ends - ends[0],
        f"{name}.utf8": np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]],
    }


def unpack_texts(name: str, arrays: Arrays) -> pa.Array:
    """The inverse of `pack_texts`."""
    offsets, data = arrays[f"{name}.offsets"], arrays[f"{name}.utf8"]
    buffers = pa.py_buffer(offsets.tobytes()), pa.py_buffer(data.tobytes())
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, *buffers).cast(pa.string())


def pack_batch(batch: EventBatch) -> Arrays:
    """The columns that the engine uses."""
    numbers = {"time": batch.time, **batch.numbers}
    arrays = {f"pending.{name}": column for name, column in numbers.items()}
    for position, column in enumerate(batch.key):
        arrays |= pack_texts(f"pending.key{position}", column)
    for name, column in batch.fields.items():
        arrays |= pack_texts(f"{_FIELD}{name.encode().hex()}", column.fill_null(""))
    return arrays if batch.type is None else arrays | pack_texts("pending.type", batch.type)


def unpack_batch(arrays: Arrays, key_columns: int) -> EventBatch | None:
    """The inverse of `pack_batch`, or None if these arrays hold no batch."""
    if "pending.time" not in arrays:
        return None
    numbers: dict[str, Any] = {
        name: arrays[f"pending.{name}"].copy() for name in NUMBERS if f"pending.{name}" in arrays
    }
    fields = {
        bytes.fromhex(name.split(".")[2]).decode(): unpack_texts(name.removesuffix(".utf8"), arrays)
        for name in arrays
        if name.startswith(_FIELD) and name.endswith(".utf8")
    }
    return EventBatch(
        fields=fields,
        time=arrays["pending.time"].copy(),
        key=tuple(
            unpack_texts(f"pending.key{position}", arrays) for position in range(key_columns)
        ),
        type=unpack_texts("pending.type", arrays) if "pending.type.utf8" in arrays else None,
        **numbers,
    )
