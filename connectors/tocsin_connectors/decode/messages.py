"""From raw messages to events."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from tocsin_connectors.cells import flags, text_array
from tocsin_connectors.decode.columns import OF_KAFKA, RECORD_KEY, RECORD_TIME, Columns
from tocsin_connectors.decode.events import Decoded, Sieve, to_events
from tocsin_connectors.decode.grammars import SIGNS
from tocsin_connectors.decode.lines import LinePicker, format_shown
from tocsin_connectors.decode.names import suggest_name
from tocsin_connectors.decode.objects import JsonPicker
from tocsin_connectors.decode.picked import Picked, Picker
from tocsin_connectors.decode.records import RecordPicker
from tocsin_connectors.decode.schemas import SchemaPicker, Schemas
from tocsin_connectors.decode.syntax import Unreadable
from tocsin_connectors.errors import InputError
from tocsin_connectors.stamps.years import Years, nearest_past

_LAST_MILLISECOND = 253_402_300_799_999


class Decoder:
    """Reads JSON messages and lines of text logs, or messages that need `schemas`.

    One bad message never fails the rest, and a message's reading never depends on the others.
    """

    def __init__(self, columns: Columns, schemas: Schemas | None = None) -> None:
        if not columns.time:
            raise InputError(f"time is not set: name a field, or {RECORD_TIME} for Kafka's own")
        self.columns = columns
        self.reads_records = any(name in columns.names for name in OF_KAFKA)
        """Whether `decode` has a use for keys."""
        records = RecordPicker(columns.names, columns)
        self._picker: Picker
        if schemas is not None:
            self._picker = SchemaPicker(schemas, records)
        elif columns.line_format:
            self._picker = LinePicker(columns.names, columns, columns.line_format)
        else:
            self._picker = JsonPicker(records) if columns.format else _AnyPicker(records)

    def decode(
        self,
        values: Sequence[bytes | None],
        keys: Sequence[bytes | None] | None = None,
        timestamps: Sequence[int] | None = None,
        years: Years | None = None,
    ) -> Decoded:
        """Read messages, with their Kafka keys and timestamps (milliseconds) if there are any.

        Those are the columns `@key` and `@timestamp`, unless the message has a field so named.
        A stamp without a year takes it from `years`, or else from its message's timestamp.
        Repeats are not dropped here: pass `Decoded.ids` to a `Repeats`. The only error is
        `RegistryUnavailable`.
        """
        picked = self._picker.pick(values)
        if keys is not None and RECORD_KEY in picked.cells:
            _fill_absent(picked, RECORD_KEY, text_array(list(keys)))
        if timestamps is not None and RECORD_TIME in picked.cells:
            _fill_absent(picked, RECORD_TIME, _record_times(timestamps))
        if timestamps is not None and years is None:
            years = partial(_by_timestamp, timestamps, picked.origins)
        return self.events_in(picked, values, years)

    def events_in(self, picked: Picked, values: Sequence[Any], years: Years | None) -> Decoded:
        """The events in what was picked from these messages."""
        columns, origins = self.columns, picked.origins
        sieve = Sieve(len(origins))
        sieve.select(picked.cells, picked.also, columns)
        names_in = lru_cache(maxsize=1)(lambda origin: self._names_in(values[origin]))
        measured = (name for name in columns.numeric if name not in (columns.mark, *columns.place))
        for name in filter(
            None, (*columns.time, columns.reported, *columns.key, columns.type, *measured)
        ):
            sieve.reject(
                picked.absent[name],
                "missing_field",
                lambda row: _explain_lack(name, names_in(int(origins[row]))),  # noqa: B023
            )
        decoded = to_events(picked.cells, columns, sieve, years=years)
        return _in_time_order(decoded.at(origins, picked.rejections))

    def _names_in(self, message: bytes) -> tuple[str, ...]:
        try:
            return tuple(name[:60] for name in self._picker.names_in(message)[:1000])
        except Unreadable:
            return ()


class _AnyPicker:
    """A `Picker` that tries the formats of text logs on messages that are not JSON."""

    def __init__(self, records: RecordPicker) -> None:
        self._json = JsonPicker(records)
        self._lines = {at: LinePicker(records.names, records.columns, at) for at in SIGNS}

    def pick(self, messages: Sequence[Any]) -> Picked:
        if (messages[0] or b"").startswith(b"{") if messages else True:
            picked = self._json.pick(messages)
            if not any(fault.reason == "bad_json" for fault in picked.rejections):
                return picked
        parts, rows = [], np.arange(len(messages))
        texts = pa.array(messages, pa.large_binary())
        for name, sign in SIGNS.items():
            shown = flags(pc.match_substring_regex(texts, sign))[rows]
            if shown.any():
                parts.append(_pick_some(self._lines[name], messages, rows[shown]))
            if not len(rows := rows[~shown]):
                break
        return Picked.merge([*parts, _pick_some(self._json, messages, rows)])

    def names_in(self, message: bytes) -> list[str]:
        shown = format_shown(message)
        return (self._lines[shown] if shown else self._json).names_in(message)


def _in_time_order(decoded: Decoded) -> Decoded:
    """The events of one message came at once, so none of them may make another late."""
    rows, time = decoded.rows, decoded.batch.time
    if not ((rows[1:] == rows[:-1]) & (time[1:] < time[:-1])).any():
        return decoded
    order = np.lexsort((time, rows))
    ids = None if decoded.ids is None else decoded.ids[order]
    return replace(decoded, batch=decoded.batch.take(order), ids=ids)


def _pick_some(picker: Picker, messages: Sequence[Any], rows: NDArray[np.int64]) -> Picked:
    return picker.pick([messages[row] for row in rows.tolist()]).at(rows)


@lru_cache(maxsize=256)
def _explain_lack(name: str, paths: tuple[str, ...]) -> str:
    """Finding the nearest name is slow, and a topic's messages have few shapes."""
    return f"it has no field {name!r}: {suggest_name(name, paths)}"


def _fill_absent(picked: Picked, name: str, of_messages: pa.Array) -> None:
    others = of_messages.take(picked.origins)
    picked.cells[name] = pc.if_else(picked.absent[name], others, picked.cells[name])
    picked.absent[name][:] = False


def _record_times(milliseconds: Sequence[int]) -> pa.Array:
    ticks = np.array(milliseconds, np.int64)
    stamps = pa.array(ticks, pa.timestamp("ms"), mask=(ticks < 0) | (ticks > _LAST_MILLISECOND))
    return pc.binary_join_element_wise(stamps.cast(pa.string()), "Z", "")


def _by_timestamp(
    milliseconds: Sequence[int],
    origins: NDArray[np.int64],
    rows: NDArray[np.int64],
    in_year: NDArray[np.int64],
) -> NDArray[np.int64]:
    written = np.array(milliseconds, np.int64)[origins[rows]]
    return nearest_past(in_year, 1000 * np.clip(written, 0, _LAST_MILLISECOND))
