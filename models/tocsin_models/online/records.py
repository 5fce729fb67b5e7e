"""The records that the stages of a bin's close hand to each other."""

from typing import Any

import numpy as np

# One numpy record, or an array of them. Compiled code reads their fields as attributes.
Record = Any
Records = Any
Fields = list[Any]

UP, DOWN = 0, 1
TOTAL = 0  # the slot of the monitor's total
NEVER = 2**62
SCALES = 5  # dispersion is learned over 1, 4, 16, 64 and 256 bins
MAX_TYPES = 16
MARK_BANDS = 4


def layout(fields: Fields) -> np.dtype[np.void]:
    """An aligned record type, widest fields first so that none needs padding."""
    return np.dtype(sorted(fields, key=lambda field: -np.dtype(field[1]).itemsize), align=True)


def take(records: Records, rows: Any) -> Records:
    """Those records, copied whole. numpy would copy them field by field, ten times as slowly."""
    return records.view((np.void, records.itemsize))[rows].view(records.dtype)


BIN = layout(
    [
        ("start", "i8"),  # microseconds
        ("end", "i8"),
        ("length", "f8"),  # in bins: not 1 for a day with a clock change, and 0 if unobserved
        ("year_phase", "f8"),  # radians
        ("day", "i8"),  # local days since 1970
        ("weekday", "i8"),  # Monday is 0
        ("hour", "i8"),  # the cell of the day: an hour, unless bins are longer
        ("minute", "i8"),  # the part of that cell
        ("bins_left_in_hour", "i8"),
        ("whole", "?"),  # False if the data may stop before the bin does
        ("total", "f8"),  # once closed: what it adds to a total that is watched elsewhere
    ]
)

# An event of the key in hand. `at` is the share of the bin that lies before it.
POINT = layout([("at", "f8"), ("chance", "f8"), ("type", "i4"), ("band", "i4")])

# What the baseline tells the detectors about one key in one bin. Quiet keys are not visited in
# every bin, so a step also covers the gap of empty bins since the visit before.
STEP = layout(
    [
        ("slot", "i8"),
        ("bin", "i8"),
        ("count", "f8"),
        ("exposure", "f8"),  # the expected count per unit of level
        ("expected", "f8"),
        ("high", "f8"),  # the most that is usual: a rise is tested against this
        ("low", "f8"),  # the least that is usual: a drop is tested against this
        ("slack", "f8"),  # how unsure the expected count is, for want of a season or a level
        ("gap", "i8"),
        ("gap_exposure", "f8"),
        ("gap_expected", "f8"),
        ("gap_high", "f8"),
        ("gap_low", "f8"),
        ("level", "f8"),
        ("excess", "f8", (SCALES,)),  # variance over mean, less 1, at each scale
        ("doubt", "f8"),  # what the baseline's own uncertainty adds to variance over mean
        ("spread", "f8"),  # variance over mean of this bin's count
        ("freedom", "f8"),  # degrees of freedom behind `excess`
        ("fullness", "f8"),  # the share of bins that hold events
        ("points", "i8"),  # events with known times; 0 if they are too many to take singly
        ("fresh", "i8"),  # spacings added in this bin
        ("may_drop", "?"),
        ("classed", "?"),  # events have types or marks
        ("lumped", "?"),  # in this hour, events usually come in a lump
        ("woke", "?"),
        ("teaches", "?"),
    ]
)

# A detector's best case for a change in one direction. The score is about minus the log of the
# chance of so much evidence at one look; calibration turns it into an alarm.
EVIDENCE = layout([("score", "f8"), ("start", "f8"), ("observed", "f8"), ("expected", "f8")])

# Scores below this never matter, so a detector may report 0 in their place.
SCORE_FLOOR = 3.0
