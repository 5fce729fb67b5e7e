"""Marks the bins that are holidays or in the calendar, and finds what is muted in them."""

from collections.abc import Iterator
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tocsin.calendars import MOST_NAMES, CalendarRow, holidays_in
from tocsin.settings import Settings
from tocsin.units import DAY
from tocsin_connectors.cells import flags
from tocsin_models.arrays import Bools
from tocsin_models.online.forecast.clocks import HOLIDAY_KINDS, NAMED_SPANS
from tocsin_models.online.records import Records

_OFFSETS = (0, -1, 1, -2, 2)  # days from a holiday, the nearest first
_EPOCH = date(1970, 1, 1)
_FIRST_DAY, _LAST_DAY = (date.min - _EPOCH).days + 2, (date.max - _EPOCH).days - 2


class Occasions:
    """Gives each name a number as it first comes round, and keeps it from then on."""

    def __init__(self, settings: Settings, names: dict[str, list[str]] | None, mutes: Any) -> None:
        self._settings = settings
        self.mutes: list[CalendarRow] = msgspec.convert(mutes, list[CalendarRow])
        """Those that operators have added to the calendar's."""
        self.names = names or {"holidays": [], "calendar": []}

    @property
    def phases(self) -> int:
        """How many a series needs to learn them all."""
        if self._settings.holidays:
            return 1 + NAMED_SPANS + MOST_NAMES * HOLIDAY_KINDS
        return (
            1 + NAMED_SPANS if any(row.action == "learn" for row in self._settings.calendar) else 0
        )

    def mark(self, spans: Records) -> None:
        """Set the occasion of each bin. One that is muted for all keys becomes unknown."""
        if self._settings.holidays:
            days, places = np.unique(spans["local"] // DAY, return_inverse=True)
            spans["occasion"] = np.array([self._holiday(day) for day in days.tolist()])[places]
        for row, inside in self._rows_in(spans):
            if row.action == "learn":
                spans["occasion"][inside] = 1 + self._number("calendar", row.name)
            elif not row.key:
                spans["length"][inside] = 0

    def runs(self, spans: Records) -> Iterator[tuple[Records, list[CalendarRow]]]:
        """The bins in runs, each with the rows that mute something all through it."""
        mutes = [(row, inside) for row, inside in self._rows_in(spans) if row.action == "mute"]
        edges = {0, len(spans)}.union(*(np.flatnonzero(np.diff(at)) + 1 for _, at in mutes))
        for first, stop in pairwise(sorted(edges)):
            yield spans[first:stop], [row for row, inside in mutes if inside[first]]

    def mutes_between(self, start: int, end: int) -> list[CalendarRow]:
        """Those that touch that span."""
        rows = (row for row in (*self._settings.calendar, *self.mutes) if row.action == "mute")
        return [row for row in rows if row.start < end and row.end > start]

    def _rows_in(self, spans: Records) -> Iterator[tuple[CalendarRow, Bools]]:
        for row in sorted((*self._settings.calendar, *self.mutes), key=lambda row: row.start):
            if row.start < spans["end"][-1] and row.end > spans["start"][0]:
                yield row, (spans["end"] > row.start) & (spans["start"] < row.end)

    def _holiday(self, day: int) -> int:
        """The phase of a day: by the nearest holiday, how far that is, and if it is a weekend."""
        today = _EPOCH + timedelta(min(max(day, _FIRST_DAY), _LAST_DAY))
        for kind, offset in enumerate(_OFFSETS):
            then = today - timedelta(offset)
            if name := holidays_in(self._settings.holidays or "", then.year).get(then):
                first = 1 + NAMED_SPANS + self._number("holidays", name) * HOLIDAY_KINDS
                return first + kind + len(_OFFSETS) * (today.isoweekday() > 5)
        return 0

    def _number(self, kind: str, name: str) -> int:
        """Names beyond the limit share the last number."""
        names = self.names[kind]
        if name not in names and len(names) < MOST_NAMES:
            names.append(name)
        return names.index(name) if name in names else MOST_NAMES - 1


def covered(columns: dict[str, pa.Array], size: int, mutes: list[CalendarRow]) -> Bools:
    """Which of some rows, or series, these mutes cover."""
    found = np.zeros(size, bool)
    for row in mutes:
        matches = np.ones(size, bool)
        # The total of a sharded monitor has no keys: its parts have left out what is muted.
        for name, value in row.key:
            matches &= name in columns and flags(pc.equal(columns[name].cast(pa.string()), value))
        found |= matches
    return found
