"""Messages that were set aside: their count, and the newest of them."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from tocsin.units import describe_span, format_instant, to_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.decode import Columns
from tocsin_connectors.store import Reject, Store
from tocsin_connectors.store.store import REJECTS_KEPT


class Rejects:
    """Counts every reject. A flood costs no more memory than the store would keep of it."""

    def __init__(self, columns: Columns, totals: Mapping[str, int]) -> None:
        self.totals = Counter(totals)
        self._columns = columns
        self._waiting: dict[str, deque[Reject]] = defaultdict(lambda: deque(maxlen=REJECTS_KEPT))

    def add(self, rejects: Iterable[Reject]) -> None:
        """Note messages that could not be read."""
        for reject in rejects:
            self.totals[reject.reason] += 1
            self._waiting[reject.reason].append(reject)

    def add_events(
        self,
        reason: str,
        why: str,
        rows: EventBatch,
        partition: int | None,
        offsets: NDArray[np.int64],
    ) -> None:
        """Note events that were read and then refused. They are kept as they were understood."""
        kept = slice(-REJECTS_KEPT, None)
        self.totals[reason] += max(len(rows) - REJECTS_KEPT, 0)
        events = as_records(rows.take(kept), self._columns)
        self.add(
            Reject(reason, partition, offset, msgspec.json.encode(event), why)
            for offset, event in zip(offsets[kept].tolist(), events, strict=True)
        )

    def take(self) -> list[Reject]:
        """Those noted since the last call."""
        waiting = [reject for alike in self._waiting.values() for reject in alike]
        self._waiting.clear()
        return sorted(waiting, key=lambda reject: reject.rejected_at)


def explain_late(oldest: int, reached: int | None, lateness: int) -> str:
    """Why events with stamps from `oldest` on were late, and what to do."""
    if reached is None or reached <= oldest:
        return "it is far older than the events that follow it"
    return (
        f"its bin had closed: such events come up to {describe_span(reached - oldest)} behind the "
        f"stream, and lateness is {describe_span(lateness)}. If they are delayed, raise lateness; "
        'for old data use tocsin replay, or a new monitor with clock = "event"'
    )


def as_records(rows: EventBatch, columns: Columns) -> list[dict[str, Any]]:
    """Events as JSON objects, with the user's names for their fields."""
    stamps = {",".join(columns.time): rows.time}
    if columns.reported and rows.delay is not None:
        stamps = {name: time - rows.delay.astype(np.int64) for name, time in stamps.items()}
        stamps[columns.reported] = rows.time
    labels = [*zip(columns.key, rows.key, strict=True), (columns.type, rows.type)]
    numbers = [
        (columns.count, rows.exposure if columns.share else rows.count),
        (columns.mark, rows.mark),
        (columns.exposure, rows.exposure),
        (columns.value or columns.counter, rows.value),
        *zip(columns.place, (rows.latitude, rows.longitude), strict=False),
    ]
    table = {
        **{
            name: [format_instant(to_datetime(at)) for at in times.tolist()]
            for name, times in stamps.items()
        },
        **{
            name: cells.tolist()
            for name, cells in [*labels, *numbers]
            if name and cells is not None
        },
        **{name: cells.tolist() for name, cells in rows.fields.items()},
    }
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def newest(
    store: Store, monitors: Iterable[str], reason: str | None, limit: int
) -> list[dict[str, Any]]:
    """The stored rejects of some monitors, newest first, as the API and the command give them."""
    found = [(name, each) for name in monitors for each in store.rejects(name, reason, limit)]
    found.sort(key=lambda pair: -pair[1].rejected_at)
    return [_as_json(name, reject) for name, reject in found[:limit]]


def _as_json(monitor: str, reject: Reject) -> dict[str, Any]:
    return {
        "monitor": monitor,
        "reason": reject.reason,
        "partition": reject.partition,
        "offset": reject.offset,
        "rejected_at": format_instant(to_datetime(reject.rejected_at)),
        "detail": reject.detail,
        "message": reject.payload.decode(errors="backslashreplace"),
    }
