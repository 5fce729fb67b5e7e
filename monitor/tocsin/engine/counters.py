"""Readings of cumulative counters become counts, each out of the time that it covers.

A counter is told apart by its key, type and further fields. Those that share all of them are
added up at each stamp.
"""

from dataclasses import replace

import numpy as np

from tocsin.engine.hashing import hash_keys
from tocsin_connectors.batch import EventBatch
from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import kernel
from tocsin_models.online.records import Records, layout, take

_LONGEST_GAP = 3.5  # bins or scrapes: one bin's forecast does not hold for a longer stretch
_MOST_MISSED = 3  # stamps in a row, after which a counter is taken to have left its sum
_WEIGHED = 8  # steps that give a counter's size. It then stays, so that no surge can change it.

_COUNTER = layout(
    [
        ("hash", "u8"),
        ("time", "i8"),
        ("reading", "f8"),
        ("scrape", "f8"),  # the shortest time between two readings
        ("weighed", "f8", (2,)),  # events and bins
        ("parts", "i4"),  # readings in the last sum; 0 before the first
        ("missed", "i4"),
        ("steps", "i4"),
    ]
)


class Counters:
    """Owns each counter's last reading."""

    def __init__(self, bin_width: int, most: int, saved: Records | None) -> None:
        self._width, self._most = bin_width, most
        self.records = np.zeros(0, _COUNTER) if saved is None else saved.copy()
        """In order of hash."""

    def counts(self, batch: EventBatch) -> EventBatch:
        """The steps that end in these rows, which are in order of time. A reset ends none.

        A step's exposure is its bins times its counter's size. So a missed scrape of a large
        counter takes as much from the exposure of a sum as from its count.
        """
        assert batch.value is not None
        labels = batch.key if batch.type is None else (*batch.key, batch.type)
        labels += tuple(column.fill_null("") for column in batch.fields.values())
        hashes = hash_keys(labels) if labels else np.zeros(len(batch), np.uint64)
        self._admit(np.unique(hashes))
        places = np.searchsorted(self.records["hash"], hashes)
        order = np.lexsort((batch.value, places, batch.time))
        readings = batch.value[order]
        batch, (counts, exposures) = batch.take(order), np.zeros((2, len(batch)))
        _step(self.records, places[order], batch.time, readings, self._width, counts, exposures)
        return replace(batch, value=None, count=counts, exposure=exposures).take(exposures > 0)

    def _admit(self, hashes: Records) -> None:
        known, new = self.records, np.setdiff1d(hashes, self.records["hash"], assume_unique=True)
        if not len(new):
            return
        if len(known) > self._most:
            known = take(known, np.argsort(-known["time"], kind="stable")[: self._most // 2])
            new = np.setdiff1d(hashes, known["hash"], assume_unique=True)
        joined = np.zeros(len(known) + len(new), _COUNTER)
        joined[: len(known)], joined["hash"][len(known) :] = known, new
        self.records = take(joined, np.argsort(joined["hash"]))


@kernel
def _step(
    counters: Records,
    places: Ints,
    times: Ints,
    readings: Floats,
    width: int,
    counts: Floats,
    exposures: Floats,
) -> None:
    reading, parts = 0.0, 0
    for row in range(len(places)):
        reading, parts = reading + readings[row], parts + 1
        if row + 1 < len(places) and (places[row + 1], times[row + 1]) == (places[row], times[row]):
            continue
        counter = counters[places[row]]
        counter.missed = counter.missed + 1 if parts < counter.parts else 0
        if not 0 < counter.missed <= _MOST_MISSED:
            elapsed, risen = times[row] - counter.time, reading - counter.reading
            if counter.parts:
                counter.scrape = min(counter.scrape, elapsed) if counter.scrape else elapsed
            brief = elapsed <= _LONGEST_GAP * max(counter.scrape, width)
            if parts == counter.parts and risen >= 0 and brief:
                if counter.steps < _WEIGHED:
                    counter.steps += 1
                    counter.weighed[0] += risen
                    counter.weighed[1] += elapsed / width
                size = (counter.weighed[0] + 1) / counter.weighed[1]
                counts[row], exposures[row] = risen, size * elapsed / width
            counter.time, counter.reading, counter.parts = times[row], reading, parts
        reading, parts = 0.0, 0
