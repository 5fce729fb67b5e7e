"""A shard's state as a snapshot and the inputs that have followed it.

The inputs are far quicker to save than every key, and the engine is deterministic: fed to the
snapshot again, they give the state back.
"""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from tocsin.engine import packing
from tocsin.engine.engine import Engine
from tocsin.engine.packing import Arrays
from tocsin.incident import Change
from tocsin.settings import Settings
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.decode import Repeats
from tocsin_models.arrays import Bools

_ENGINE, _REPEATS, _INPUTS = "engine.", "repeats.", "inputs.{}."


@dataclass(frozen=True)
class Recipe:
    """All that a shard's engine is told. Inputs are replayed under the one that they first met."""

    settings: Settings
    budget_share: float = 1.0
    tallied: bool = False

    def engine(self, snapshot: Arrays) -> Engine:
        """A new one if the snapshot is empty. Raises UsageError if it does not fit."""
        share, tallied = self.budget_share, self.tallied
        return Engine(self.settings, snapshot, traced=True, budget_share=share, tallied=tallied)


class Memory:
    """An engine and the ids that it has seen. Feed them only through here."""

    def __init__(self, recipe: Recipe, saved: Arrays) -> None:
        """`saved` is a snapshot with all lots of inputs that followed it, or is empty."""
        self._recipe = recipe
        repeats = _part(_REPEATS, saved)
        self._repeats = Repeats.restore(repeats) if repeats else None
        then = _recipe_of(saved) if _has_inputs(saved) else recipe
        self.engine = then.engine(_part(_ENGINE, saved))
        self.lots = self.rows = 0
        """The lots of inputs that have been taken since the snapshot, and the rows fed."""
        self.needs_snapshot = True
        """Whether the last snapshot and the inputs would fail to give this state back."""
        self._begin_lot()
        while _has_inputs(saved, self.lots + 1):
            self.lots += 1
            self._replay(_part(_INPUTS.format(self.lots), saved))
        if then != recipe:
            self.engine = recipe.engine(self.engine.snapshot())

    def keep(self, ids: NDArray[np.uint64]) -> Bools:
        """As `Repeats.keep`."""
        self._ids.append(ids)
        self.rows += len(ids)
        self._repeats = self._repeats or Repeats()
        return self._repeats.keep(ids)

    def add(self, batch: EventBatch) -> Bools:
        """As `Engine.add`."""
        self._batches.append(self.engine.needed(batch))
        self._rows_in_lot += len(batch)
        self.rows += len(batch)
        return self.engine.add(batch)

    def step(self, until: int, observed: bool) -> list[Change]:
        """As `Engine.advance`, or as `Engine.skip` for time that was not observed."""
        self._steps.append((self._rows_in_lot, until, observed))
        return self.engine.advance(until) if observed else self.engine.skip(until)

    def take_snapshot(self) -> Arrays:
        """All of the state, valid until the next input. It replaces all that was taken before."""
        self.lots, self.rows, self.needs_snapshot = 0, 0, False
        self._begin_lot()
        return {
            "recipe": packing.pack_json(msgspec.to_builtins(self._recipe)),
            **_within(_ENGINE, self.engine.snapshot()),
            **_within(_REPEATS, self._repeats.snapshot() if self._repeats else {}),
        }

    def take_inputs(self) -> Arrays:
        """The lot since the last take, to be stored beside all that was taken before."""
        if not (self._batches or self._steps or self._ids):
            return {}
        lot: dict[str, NDArray[Any]] = {"steps": np.array(self._steps, np.int64).reshape(-1, 3)}
        if self._batches:
            lot |= packing.pack_batch(EventBatch.concat(self._batches))
        if self._ids:
            lot["ids"] = np.concatenate(self._ids)
        self.lots += 1
        self._begin_lot()
        return _within(_INPUTS.format(self.lots), lot)

    def _begin_lot(self) -> None:
        self._batches: list[EventBatch] = []
        self._ids: list[NDArray[np.uint64]] = []
        self._steps: list[tuple[int, int, bool]] = []
        """The rows that came before each, and its arguments."""
        self._rows_in_lot = 0

    def _replay(self, lot: Arrays) -> None:
        """What these inputs gave rise to was stored with them, and is dropped here."""
        if "ids" in lot:
            self.keep(lot["ids"])
        batch, added = packing.unpack_batch(lot, len(self.engine.settings.key)), 0
        for rows_before, until, observed in lot["steps"].tolist():
            if batch and rows_before > added:
                self.add(batch.take(slice(added, rows_before)))
            self.step(until, bool(observed))
            added = rows_before
        if batch and len(batch) > added:
            self.add(batch.take(slice(added, None)))
        self.engine.take_tallies()
        self._begin_lot()


def latest_snapshot(saved: Arrays) -> Arrays:
    """The engine's snapshot, in today's format and with any inputs that followed it."""
    if not _has_inputs(saved) and (not saved or f"{_ENGINE}clock" in saved):
        return _part(_ENGINE, saved)
    return Memory(_recipe_of(saved), saved).engine.snapshot()


def _has_inputs(saved: Arrays, lot: int = 1) -> bool:
    return f"{_INPUTS.format(lot)}steps" in saved


def _recipe_of(saved: Arrays) -> Recipe:
    return msgspec.convert(packing.unpack_json(saved["recipe"]), Recipe)


def _within(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def _part(prefix: str, arrays: Arrays) -> Arrays:
    return {name[len(prefix) :]: each for name, each in arrays.items() if name.startswith(prefix)}
