"""Which keys to forget when there are too many."""

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.online.watch import Watch

_KEPT = 0.9  # of the cap, so that evictions come in batches


def choose(watch: Watch, max_keys: int) -> Ints:
    """The slots that matter least: the longest quiet, sparing keys that are still expected."""
    slots = watch.series.in_use()
    spared = 2 * watch.incidents.series["open"][slots] + watch.forecast.is_expected(
        slots, watch.now
    )
    last_event = watch.series.series["last_event"][slots]
    order = np.lexsort((watch.forecast.series["mean_rate"][slots], last_event, spared))
    return np.sort(slots[order[: -max(int(_KEPT * max_keys), 1)]])
