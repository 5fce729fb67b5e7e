"""What the stages hand to each other, and what they are all told."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tocsin_models.arrays import Bools, Floats, Ints
from tocsin_models.jit import piece

# One numpy record, or an array of them. Compiled code reads their fields as attributes.
Record = Any
Records = Any
Fields = list[Any]

UP, DOWN = 0, 1
TOTAL = 0  # the slot of the monitor's total, or of its only series
NEVER = 2**62
TINY = 1e-12  # events: keeps a ratio or a logarithm finite
_PEER_SAMPLE = 1024  # keys, which give what is typical of all to within a few percent
MAX_TYPES = 16
SCALES = 6  # variance is learned for sums over 1, 4, 16, 64, 256 and 1,024 bins
MINUTE = 60_000_000  # microseconds
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# What a series' bin holds. With all but COUNT, a bin without rows is unknown. RATIO is a count out
# of an exposure. The last three are values, which the series stage scales to act as large counts.
COUNT, RATIO, MEAN, SUM, MOST = range(5)

# The tier of a series: a key or the total, an area, or a group. Group column n has tier GROUP + n.
KEY, AREA, GROUP = range(3)
MAX_GROUP_COLUMNS = 4

# A channel is one detector looking in one direction.
RATE_UP, RATE_DOWN, SCD, BERNSTEIN, HAWKES = range(5)
CHANNELS = ("rate", "rate", "scd", "bernstein", "hawkes")

SCORE_FLOOR = 3.0  # chance reaches this at one look in twenty, so less is not worth passing on
_STRAYS = 0.25  # standard deviations of the usual count
GONE_AFTER = 7  # horizons of silence: with the default horizon of a day, a whole week


def layout(fields: Fields) -> np.dtype[np.void]:
    """An aligned record type, widest fields first so that none needs padding."""
    return np.dtype(sorted(fields, key=lambda field: -np.dtype(field[1]).alignment), align=True)


@piece
def is_silence(observed: float, expected: float) -> bool:
    """Whether so few events are only strays, and no lower level."""
    return bool(observed < _STRAYS * expected**0.5)


def peer_sample(series: Records) -> Records:
    """Copies of evenly spaced records, without the total's."""
    return take(series, np.arange(1, len(series), len(series) // _PEER_SAMPLE + 1))


def take(records: Records, rows: Any) -> Records:
    """Those records, copied whole. numpy would copy them field by field, ten times as slowly."""
    return records.view((np.void, records.itemsize))[rows].view(records.dtype)


@dataclass(frozen=True)
class Rules:
    """What a monitor is asked to do. Spans are in bins."""

    bin_width: int
    """Microseconds."""
    keyed: bool
    budget_bins: float
    """The time in which one false alarm is allowed."""
    horizon: int
    """A change that lasts this long is the new normal."""
    detectors: tuple[str, ...]
    paper_alpha: float | None = None
    min_count: float = 0
    min_ratio: float = 1
    seed: int = 0
    directions: tuple[int, ...] = (UP, DOWN)
    measure: int = COUNT
    occasions: int = 0
    """One more than the highest that a bin may have, or 0."""
    delayed: bool = False
    """Whether counts are of reports, which come some time after their events."""
    group_columns: int = 0
    placed: bool = False
    """Whether areas are watched."""

    @property
    def bins_per_day(self) -> float:
        return DAY / self.bin_width

    @property
    def watched(self) -> Bools:
        """Whether each channel is in use."""
        directions = np.where(np.arange(len(CHANNELS)) == RATE_DOWN, DOWN, UP)
        return np.isin(CHANNELS, self.detectors) & np.isin(directions, self.directions)

    @property
    def warm_up(self) -> int:
        """Bins before the first alarm: over a day, unless bins are too short to wait so long."""
        if self.bins_per_day > 288:
            return 60
        return int(max(min(48, 21 * self.bins_per_day), self.bins_per_day + 1, 12))


class Events(NamedTuple):
    """Columns, in order of time. All but the first two are empty if events have none."""

    times: Ints
    slots: Records
    counts: (
        Floats  # or values; NaN if unknown. Such rows have no times: their stamps name a period.
    )
    types: Ints
    marks: Floats
    exposures: Floats
    delays: Floats  # microseconds from the event to its report, which is what `times` then holds
    others: Records  # a line for each group column, then for each size of area: slots, or 0
    unknown: Ints  # no column: the slots whose count is not known in any of these bins


BIN = layout(
    [
        ("number", "i8"),  # bins since the monitor began
        ("start", "i8"),  # microseconds
        ("end", "i8"),
        ("local", "i8"),  # the start, on the local clock
        ("length", "f8"),  # in bins: not 1 for a day with a clock change, and 0 if unknown
        ("month_day", "i1", (4,)),  # from the first and the last day, then working day; or -1
        ("clock_change", "i1"),  # hours by which some zone's clocks moved in the last week
        ("change_day", "i4"),  # the day on which they did
        ("occasion", "i2"),  # the phase of a holiday or a named span, or 0
        ("located", "f8"),  # events that have a place; the series stage counts them
        ("whole", "?"),  # False if the data may stop before the bin does
    ]
)

# series -> forecast: one series' events in one bin. Its points are those from `first` to `stop`.
# The count is NaN if it is unknown.
CELL = layout(
    [
        *((name, "f8") for name in ("count", "exposure")),
        *((name, "i4") for name in ("slot", "first", "stop")),
        ("timed", "?"),
        ("tier", "i1"),
    ]
)

# An event. `at` is the share of the bin that lies before it, and `draw` a uniform random number.
# `delay` is the bins that passed before it was reported.
POINT = layout(
    [("at", "f8"), ("draw", "f4"), ("count", "f4"), ("delay", "i4"), ("type", "u1"), ("band", "u1")]
)

# forecast -> evidence: one series in one bin, or in a run of empty bins that ends with `bin`.
ROW = layout(
    [
        ("slot", "i4"),
        ("bin", "i8"),
        ("bins", "f4"),
        ("skipped", "f4"),  # unknown bins since the series' last row
        ("exposure", "f4"),
        ("count", "f8"),
        ("expected", "f8"),
        ("high", "f8"),  # a rise is tested against this; it allows for what all keys did
        ("low", "f8"),  # and a drop against this
        ("short_term", "f8"),  # the factor on those three that the last few bins suggest
        ("highest", "f4"),  # count in one earlier bin
        ("mean_rate", "f4"),  # the expected count of an average bin
        ("dispersion", "f4", (SCALES,)),  # variance over mean, for a sum over 4**scale such bins
        ("short_dispersion", "f4"),  # the same for one bin, around the short-term forecast
        ("usual_dispersion", "f4"),  # how far that forecast usually lies from the long-term one
        ("first", "i4"),
        ("stop", "i4"),
        ("recurs_every", "f4"),  # bins, if this count has just been found to be part of a rhythm
        ("recurs_within", "f4"),  # and how many bins its earlier peaks may lie from that step
        ("recurrences", "i1"),
        ("tier", "i1"),
        ("timed", "?"),
        ("may_drop", "?"),
        ("first_seen", "?"),
        ("after_doubt", "?"),  # the rows before were far less sure, so their excess means little
        ("restarted", "?"),  # the level is new, so evidence against the old one is void
    ]
)

# evidence -> rarity -> causes -> incidents: a case for a change, from `onset` to the row's end.
# Each stage fills in its own fields. The score is about minus the log of the case's chance.
CASE = layout(
    [
        ("row", "i4"),
        ("channel", "i1"),
        ("score", "f8"),
        ("onset", "f8"),  # in bins
        ("observed", "f8"),
        ("expected", "f8"),
        ("exposure", "f4"),  # only in the rate detector's
    ]
)

# rarity -> causes and incidents, one for each case.
RATING = layout(
    [
        ("strength", "f8"),  # the score over its threshold: 1 or more is an alarm
        ("rarity", "f8"),  # the log of how many budgets pass between such cases by chance
        ("towers", "?"),  # its bin dwarfs all before, so it is news whatever has been told
        ("times_record", "f8"),  # the score over that of the largest past episode
        ("larger", "i4"),  # past episodes that were larger; -1 if more than are remembered
        ("watched", "f8"),  # in this many bins
        ("reason", "i1"),
    ]
)

# Why a case with a high score raised no incident.
REASONS = (
    None,
    "warming_up",
    "usual_for_this_key",
    "below_floor",
    "explained_by_keys",
    "part_of_total",
    "already_reported",
    "part_of_group",
    "part_of_area",
    "held_back",
)
(
    NO_REASON,
    WARMING_UP,
    USUAL_FOR_KEY,
    BELOW_FLOOR,
    EXPLAINED_BY_KEYS,
    PART_OF_TOTAL,
    ALREADY_REPORTED,
    PART_OF_GROUP,
    PART_OF_AREA,
    HELD_BACK,
) = range(len(REASONS))
