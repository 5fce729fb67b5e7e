"""A record of recent visits, for charts. It is no part of the state, and decides nothing."""

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.jit import piece
from tocsin_models.online import tails
from tocsin_models.online.detectors import COUNT, hawkes
from tocsin_models.online.lanes import load, store
from tocsin_models.online.numerics import lengthen
from tocsin_models.online.records import TOTAL, Record, Records, layout

ROWS = 2**18
_WHOLE_FLEET = 1024  # in larger fleets only the total and keys that stir are recorded

ENTRY = layout(
    [
        ("bin", "i8"),
        ("hash", "u8"),
        ("gap", "f4"),
        ("count", "f4"),
        ("expected", "f4"),
        ("gap_expected", "f4"),
        ("spread", "f4"),
        ("intensity", "f4"),
        ("strength", "f4", (COUNT,)),
    ]
)


@piece
def is_wanted(key: Record, shared: Record, step: Record) -> bool:
    """Whether to record this visit."""
    small = shared.established <= _WHOLE_FLEET
    return bool(small or step.slot == TOTAL or key.stirring or key.open or key.news)


@piece
def write(entry: Record, key: Record, step: Record) -> None:
    """Record a visit."""
    entry.bin, entry.hash, entry.gap, entry.count = step.bin, key.hash, step.gap, step.count
    entry.expected, entry.gap_expected = step.expected, step.gap_expected
    entry.spread = tails.fano(step, step.expected, 1.0)
    entry.intensity = hawkes.intensity(key, step.expected, 0.0)
    store(entry.strength, load(key.strength))


def usual_counts(key: Record, total: Record, shared: Record, spans: Records) -> Floats:
    """What the key's baseline, as it now stands, expects in these bins."""
    hours = spans["weekday"], spans["hour"]
    expected = key["level"] * spans["length"] * total["year_factor"]
    expected *= shared["minute_factor"][spans["hour"], spans["minute"]] * shared["week"][hours]
    if key["shaped"] and key["hash"] != total["hash"]:
        expected *= lengthen(key["today"][spans["hour"]]) * key["year_factor"]
    return np.asarray(expected)
