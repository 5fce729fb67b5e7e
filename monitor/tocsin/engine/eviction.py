"""Which keys to forget when there are too many."""

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.online.baseline.steps import REGULAR
from tocsin_models.online.watch import Watch

_KEPT = 0.9  # of the cap, so that evictions come in batches
_MISSED_FOR_GOOD = 16  # events


def choose(watch: Watch, max_keys: int) -> Ints:
    """The slots that matter least: the longest quiet, sparing keys that are still expected."""
    keys = watch.keys
    slots = np.flatnonzero(keys["in_use"][1:]) + 1
    last_event = keys["last_event"][slots]
    # The baseline of a short-lived key fades with its silence, so that it is never missed.
    outlived = watch.shared["bin"] - last_event > last_event - keys["born"][slots]
    expected = (keys["active_bins"][slots] >= REGULAR) & ~keys["gone"][slots] & ~outlived
    expected &= keys["missed"][slots] < _MISSED_FOR_GOOD
    order = np.lexsort((keys["level"][slots], last_event, 2 * keys["open"][slots] + expected))
    return np.sort(slots[order[: -max(int(_KEPT * max_keys), 1)]])
