"""A bounded sample of past rows, for explanations and maps.

Equal rows of a bin become one. When the sample is full, half of it goes by priority sampling
(Duffield, Lund and Thorup 2007), which favours recent rows and those of quiet keys. A row's weight
is one over its chance of having stayed, so weighted sums are unbiased.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tocsin.engine import packing, places
from tocsin.engine.encoding import Encoded, labels_in
from tocsin.engine.hashing import Hashes, hash_column, salted
from tocsin.settings import VALUES, Settings
from tocsin_models.arrays import Floats
from tocsin_models.online.records import GROUP, KEY, TOTAL, Record

MOST_ROWS = 65_536
_LONGEST_TEXT = 200  # characters
_MOST_CHUNKS = 64


class Sample:
    """Its columns are bin, count, exposure, rows, draw, chance, the hashes of the key and groups
    (series0, series1, ...), the values to explain by (value0, ...), latitude and longitude."""

    def __init__(self, settings: Settings, saved: packing.Arrays | None) -> None:
        self._settings = settings
        self._table: pa.Table | None = None
        self._waiting: pa.Table | None = None
        if saved and "sample" in saved:
            table = pa.ipc.open_stream(saved["sample"].tobytes()).read_all()
            self._table = table if table.schema.metadata == self._metadata() else None

    def arrays(self) -> packing.Arrays:
        if self._table is None:
            return {}
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self._table.schema) as stream:
            stream.write_table(self._table.combine_chunks())
        return {"sample": np.frombuffer(sink.getvalue(), np.uint8)}

    def offer(self, encoded: Encoded, first_bin: int, hashes: Hashes) -> None:
        """Hold the rows of bins that are about to close. `hashes` are the series', by slot."""
        run, events, settings = encoded.run, encoded.events, self._settings
        if run is None or not (settings.explain or settings.placed):
            return
        lines = events.slots, *events.others[: len(settings.group)]
        labels = {f"series{number}": hashes[slots] for number, slots in enumerate(lines)}
        labels["bin"] = first_bin + np.repeat(np.arange(encoded.bins), np.diff(encoded.bounds))
        if settings.placed:
            for name in ("latitude", "longitude"):
                labels[name] = np.where(places.is_located(run), getattr(run, name), np.nan)
        texts = {
            f"value{number}": labels_in(run, settings.key, name).cast(pa.string()).fill_null("")
            for number, name in enumerate(settings.explain)
        }
        identity = np.zeros(len(run), np.uint64)
        for column in (*labels.values(), *map(hash_column, texts.values())):
            identity = salted(identity ^ column.view(np.uint64), settings.seed % 2**63)
        distinct, firsts, inverse = np.unique(identity, return_index=True, return_inverse=True)
        amounts = {"count": events.counts, "exposure": events.exposures, "rows": np.empty(0)}
        sums = {
            name: np.bincount(inverse, np.nan_to_num(each) if len(each) else None).astype(float)
            for name, each in amounts.items()
        }
        table = pa.table(
            {name: column[firsts] for name, column in labels.items()}
            | {name: _cut(column.take(firsts)) for name, column in texts.items()}
            | sums
            | {"draw": (distinct + 1.0) / 2.0**64, "chance": np.ones(len(distinct))},
            metadata=self._metadata(),
        )
        self._waiting = table.take(np.argsort(labels["bin"][firsts], kind="stable"))

    def settle(self, now: int) -> None:
        """Take in the rows before that bin. It thins at the same bins however it is called."""
        while (waiting := self._waiting) is not None and len(waiting):
            bins, kept = waiting["bin"].to_numpy(), self._table or waiting[:0]
            room = MOST_ROWS - len(kept)
            until = min(now, int(bins[room]) + 1) if room < len(bins) else now
            if not (stop := int(np.searchsorted(bins, until))):
                return
            table, self._waiting = pa.concat_tables([kept, waiting[:stop]]), waiting[stop:]
            if len(table) > MOST_ROWS:
                table = self._thinned(table, until)
            self._table = (
                table.combine_chunks() if table["bin"].num_chunks > _MOST_CHUNKS else table
            )

    def rows_of(self, slot: int, identity: Record, now: int) -> pa.Table | None:
        """A series' rows before that bin. Those of the total, or of an area, are all rows."""
        self.settle(now)
        line = 0 if identity["tier"] == KEY else 1 + int(identity["tier"]) - GROUP
        if self._table is None or slot == TOTAL or (identity["tier"] != KEY and line < 1):
            return self._table
        return self._table.filter(self._table[f"series{line}"].to_numpy() == identity["hash"])

    def some_places(self, most: int) -> tuple[Floats, Floats]:
        """The latitudes and longitudes of rows drawn at random. There must be some."""
        assert self._table is not None
        table = self._table.filter(~np.isnan(self._table["latitude"].to_numpy())).sort_by("draw")
        return table["latitude"].to_numpy()[:most], table["longitude"].to_numpy()[:most]

    def _thinned(self, table: pa.Table, now: int) -> pa.Table:
        bins, keys, counts, draws, chances = (
            table[name].to_numpy() for name in ("bin", "series0", "count", "draw", "chance")
        )
        _, inverse, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        size = 1.0 if self._settings.measure in VALUES else 1 + counts
        worth = size / ((now - bins) * np.sqrt(sizes[inverse]))
        bar = np.partition(worth / draws, -MOST_ROWS // 2)[-MOST_ROWS // 2]
        place = table.schema.get_field_index("chance")
        table = table.set_column(place, "chance", pa.array(np.minimum(chances, worth / bar)))
        return table.filter(worth / draws > bar)

    def _metadata(self) -> dict[bytes, bytes]:
        """A sample of other columns is of no use."""
        return {b"explain": packing.pack_json(self._settings.explain).tobytes()}


def _cut(texts: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(texts, 0, _LONGEST_TEXT)
