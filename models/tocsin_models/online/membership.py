"""Which group each key belongs to, and which wider group each group lies in.

A series' parent in a group column is the one group that all its events name. If they name another,
it has moved. If it moves again at once, it is spread over groups, and has no parent from then on.
"""

from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.jit import whole
from tocsin_models.online.records import TOTAL, Events, Records, Rules
from tocsin_models.online.stage import Arrays, Stage, grown

SPREAD = -1
_SETTLED = 8  # bins with events: a series that moves again within so few is spread
_PARENT, _FORMER, _MOVED, _SEEN = range(4)


class Move(NamedTuple):
    """A series whose events, and so its usual count, leave one group for another."""

    slot: int
    source: int
    target: int


class Membership(Stage):
    """Owns the parents. Without group columns it holds nothing."""

    NAME = "membership"
    SERIES = Stage.SHARED

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules)
        none = np.zeros((4, 1, rules.group_columns), np.int32)
        self._table = (saved or {}).get(self.NAME, none).copy()

    @property
    def parents(self) -> Records:
        """By slot and column: a slot, `SPREAD`, or 0 for none."""
        return self._table[_PARENT, : self.slots]

    def arrays(self) -> Arrays:
        return {self.NAME: self._table[:, : self.slots]} if self.rules.group_columns else {}

    def reserve(self, slots: int, room: int) -> None:
        if slots > self._table.shape[1]:
            self._table = np.stack([grown(plane, room) for plane in self._table])
        self.slots = max(self.slots, slots)

    def release(self, slots: Ints) -> None:
        self._table[:, slots] = 0
        links = self._table[: _FORMER + 1]
        links[np.isin(links, slots)] = 0

    def members(self, group: int) -> Ints:
        """The keys and groups that lie in a group."""
        return np.flatnonzero((self.parents == group).any(axis=1))

    def steady_bins(self, now: int, events: Events, bounds: Ints) -> int:
        """Give new series their parents, and count the bins before the first move."""
        if not self.rules.group_columns or not len(events.others):
            return len(bounds) - 1
        return _steady_bins(self._table, now, events, bounds)

    def move(self, events: Events, rows: slice, active_bins: Records) -> list[Move]:
        """Follow the events of one bin. The result does not depend on their order."""
        columns, table, moves = self.rules.group_columns, self._table, []
        for column, groups in enumerate(events.others[:columns, rows]):
            for slots in (events.slots[rows], *events.others[:columns, rows]):
                parents = table[_PARENT, slots, column]
                differs = (slots != TOTAL) & (slots != groups) & (groups > 0)
                differs &= (parents != groups) & (parents != SPREAD)
                for slot in np.unique(slots[differs]).tolist():
                    named = np.unique(groups[differs & (slots == slot)])
                    moves += self._move(slot, column, named, int(active_bins[slot]))
        return moves

    def _move(self, slot: int, column: int, named: Ints, age: int) -> list[Move]:
        entry = self._table[:, slot, column]
        parent, former, moved = entry[: _MOVED + 1].tolist()
        if len(named) == 1 and (not parent or age - moved >= _SETTLED):
            entry[: _MOVED + 1] = named[0], parent, age
            return [Move(slot, parent, int(named[0]))] if parent else []
        entry[_PARENT] = SPREAD
        return [Move(slot, parent, former)] if former and age - moved < _SETTLED else []


@whole
def _steady_bins(table: Records, now: int, events: Events, bounds: Ints) -> int:
    columns, others = table.shape[2], events.others
    for index in range(len(bounds) - 1):
        steady, stamp = True, now + index + 1
        for column in range(columns):
            for line in range(-1, columns):
                slots = events.slots if line < 0 else others[line]
                for row in range(bounds[index], bounds[index + 1] if line != column else 0):
                    slot, group = slots[row], others[column, row]
                    parent = table[_PARENT, slot, column]
                    if (parent == group and group) or parent == SPREAD or slot == TOTAL:
                        continue
                    if table[_SEEN, slot, column] == 0:
                        table[_SEEN, slot, column] = stamp
                    if group and table[_SEEN, slot, column] == stamp:
                        table[_PARENT, slot, column] = SPREAD if parent else group
                    elif group:
                        steady = False
        if not steady:
            return index
    return len(bounds) - 1
