"""Each series' latest reading, and a journal of recent ones for charts. They decide nothing."""

from bisect import bisect_left

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.jit import whole
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.incidents import Outcome
from tocsin_models.online.records import NO_REASON, TOTAL, Records, Rules, layout
from tocsin_models.online.stage import Arrays, Stage

DETECTOR_NAMES = ("rate", "scd", "bernstein", "hawkes")  # channel n is detector max(n - 1, 0)
JOURNAL_ROWS = 2**18
_WHOLE_FLEET = 1024  # in larger fleets only the total and keys with a case are journalled

_READING = [("bin", "i4"), ("strength", "f4", (len(DETECTOR_NAMES),)), ("reason", "i1")]
ENTRY = layout(
    [
        *_READING,
        ("closed", "i4"),  # the bin with which it was written
        ("hash", "u8"),
        *(
            (name, "f4")
            for name in ("bins", "count", "exposure", "expected", "dispersion", "intensity")
        ),
    ]
)


class Readings(Stage):
    """The journal is a ring, and no part of the state."""

    NAME = "readings"
    SERIES = layout([*_READING, ("expected", "f4"), ("exposure", "f4")])

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        self._journal, self._written = np.zeros(0, ENTRY), 0

    def keep_journal(self) -> None:
        self._journal = np.zeros(JOURNAL_ROWS, ENTRY)

    def note(
        self,
        rows: Rows,
        rated: tuple[Records, Records, Outcome],
        intensities: Floats,
        identities: Records,
    ) -> None:
        """`rated` is the cases, their ratings and their outcome. `intensities` may be empty."""
        self._written = _note(
            self.series, rows, *rated, intensities, identities, self._journal, self._written
        )

    def journal(self, key: np.uint64, first: int, stop: int) -> Records:
        """The entries for the series of that hash, that end from bin `first` to before `stop`."""
        head = self._written % JOURNAL_ROWS
        parts = self._journal[head : self._written], self._journal[:head]
        recent = (part[bisect_left(part["closed"], first) :] for part in parts)
        entries = np.concatenate([part[part["hash"] == key] for part in recent])
        return entries[(entries["bin"] >= first) & (entries["closed"] < stop)]


@whole
def _note(
    series: Records,
    rows: Rows,
    cases: Records,
    ratings: Records,
    outcome: Outcome,
    intensities: Floats,
    identities: Records,
    journal: Records,
    written: int,
) -> int:
    position = 0
    for index in range(len(rows.bins)):
        for number in range(rows.bounds[index], rows.bounds[index + 1]):
            row, first = rows.rows[number], position
            reading = series[row.slot]
            reading.bin, reading.reason, reading.exposure = row.bin, NO_REASON, row.exposure
            reading.expected = row.expected / row.bins
            for detector in range(len(DETECTOR_NAMES)):
                reading.strength[detector] = 0.0
            while position < len(cases) and cases[position].row == number:
                detector, strength = max(cases[position].channel - 1, 0), ratings[position].strength
                reading.strength[detector] = max(reading.strength[detector], min(strength, 1e30))
                if not outcome.in_incident[number]:
                    reading.reason = max(reading.reason, outcome.reasons[position])
                position += 1
            noted = position > first or outcome.in_incident[number] or row.slot == TOTAL
            if len(journal) and (noted or len(series) <= _WHOLE_FLEET):
                entry, written = journal[written % JOURNAL_ROWS], written + 1
                entry.bin, entry.closed, entry.bins = row.bin, rows.bins[index].number, row.bins
                entry.hash, entry.reason = identities[row.slot].hash, reading.reason
                entry.count, entry.exposure, entry.expected = row.count, row.exposure, row.expected
                entry.dispersion = row.dispersion[0]
                entry.intensity = intensities[number] if len(intensities) else reading.expected
                for detector in range(len(DETECTOR_NAMES)):
                    entry.strength[detector] = reading.strength[detector]
    return written
