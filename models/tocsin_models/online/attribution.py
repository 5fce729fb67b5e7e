"""Who contributes to a change: event types to a key's, and keys to the total's.

Counting starts with the first case, which may be a little after the onset.
"""

import numpy as np

from tocsin_models.arrays import Bools, Floats, Ints
from tocsin_models.jit import piece, whole
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.records import KEY, MAX_TYPES, TOTAL, Record, Records, Rules, layout
from tocsin_models.online.stage import Arrays, Stage, grown

USUAL, RECENT = 0, 1  # the rows of a series' counts by type
_TYPE_MEMORY = 5000.0  # events
_LINGERS = 2  # bins without a case, after which a series is at rest
_TIMES_KEPT = 49


class Attribution(Stage):
    """Owns counts since each series was last at rest, and the latest times in each incident."""

    NAME = "attribution"
    SERIES = layout(
        [
            ("elevated_until", "i4"),
            ("recent_expected", "f4"),
            ("part_spell", "i4"),
            ("part_observed", "f4"),
            ("part_expected", "f4"),
        ]
    )
    SHARED = layout([("spell", "i8")])  # changes in each bin in which the total is at rest

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        saved = saved or {}
        none = np.zeros((0, 2, MAX_TYPES), np.float32)
        self._by_type = saved.get(f"{self.NAME}.by_type", none).copy()
        timed = saved.get(f"{self.NAME}.times", ())
        self._times = {int(row[0]): row[1:][np.isfinite(row[1:])] for row in timed}

    @property
    def by_type(self) -> Records:
        """Empty if events have no types."""
        return self._by_type[: self.slots]

    def arrays(self) -> Arrays:
        times = np.full((len(self._times), 1 + _TIMES_KEPT), np.nan)
        for row, (slot, kept) in zip(times, sorted(self._times.items()), strict=True):
            row[: 1 + len(kept)] = slot, *kept
        own = {f"{self.NAME}.by_type": self.by_type, f"{self.NAME}.times": times}
        return super().arrays() | own

    def expect_types(self) -> None:
        """Make room for counts by type."""
        if len(self._by_type) < len(self._series):
            self._by_type = grown(self._by_type, len(self._series))

    def reserve(self, slots: int, room: int) -> None:
        super().reserve(slots, room)
        if len(self._by_type):
            self.expect_types()

    def release(self, slots: Ints) -> None:
        super().release(slots)
        for slot in self._times.keys() & set(slots.tolist()):
            del self._times[slot]
        self._by_type[slots[slots < len(self._by_type)]] = 0

    def add(self, rows: Rows, part: slice, noted: Bools, in_incident: Bools) -> None:
        """Take in some of the rows. `noted` says of each whether it has a case or an incident."""
        some, own_points = rows.rows[part], self.rules.delayed or not self.rules.keyed
        _add(
            self._series,
            self._shared,
            self._by_type,
            some,
            rows.points,
            noted[part],
            rows.classed,
            own_points,
        )
        for row in some[np.flatnonzero(in_incident[part])]:
            if row["timed"] and row["count"]:
                times = row["bin"] + rows.points["at"][row["first"] : row["stop"]]
                slot = int(row["slot"])
                self._times[slot] = np.append(self._times.get(slot, ()), times)[-_TIMES_KEPT:]

    def spacings(self, slot: int) -> Floats:
        """Between the latest events of an open incident, in bins."""
        return np.asarray(np.diff(self._times.get(slot, ())), np.float64)

    def end(self, slot: int) -> None:
        """An incident has resolved. Its mix of types is not to become the usual one."""
        self._times.pop(slot, None)
        if len(self._by_type):
            self._by_type[slot, RECENT] = 0


@piece
def _rest(state: Record, counts: Records) -> None:
    """Move the recent counts by type into the usual ones."""
    seen = 0.0
    for kind in range(MAX_TYPES):
        seen += counts[USUAL, kind]
    kept = np.float32(min(1.0, _TYPE_MEMORY / (seen + 1)))
    for kind in range(MAX_TYPES):
        counts[USUAL, kind] = kept * counts[USUAL, kind] + counts[RECENT, kind]
        counts[RECENT, kind] = 0.0
    state.recent_expected = 0.0


@whole
def _add(
    series: Records,
    shareds: Records,
    by_type: Records,
    rows: Records,
    points: Records,
    noted: Bools,
    classed: bool,
    total_has_points: bool,
) -> None:
    shared = shareds[0]
    for index in range(len(rows)):
        row = rows[index]
        state = series[row.slot]
        at_rest = row.bin >= state.elevated_until
        if noted[index]:
            state.elevated_until = row.bin + 1 + _LINGERS
        shared.spell += at_rest and row.slot == TOTAL
        if state.part_spell != shared.spell:
            state.part_spell, state.part_observed, state.part_expected = shared.spell, 0.0, 0.0
        state.part_observed += row.count
        state.part_expected += row.expected / max(row.bins, 1.0)
        if len(by_type):
            if at_rest:
                _rest(state, by_type[row.slot])
            state.recent_expected += row.expected
            for point in points[row.first : row.stop if classed else row.first]:
                by_type[row.slot, RECENT, point.type] += point.count
                if row.tier == KEY and not total_has_points:
                    by_type[TOTAL, RECENT, point.type] += point.count
