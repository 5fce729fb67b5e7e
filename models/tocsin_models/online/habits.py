"""Changes that have come so often that they are usual: a key's own bursts, and keys that leave."""

import math

from tocsin_models.jit import piece
from tocsin_models.online.records import Fields, Record

_HABIT = 3.5  # episodes within memory
_LEAST_HEADROOM = 2.0
_SCHEDULE_HEADROOM = 10.0
CHURN = 3.5
_APART_BINS = 6  # keys that come or go closer together than this count once

KEY_FIELDS: Fields = [
    ("episodes", "f4", (2,)),  # for each direction, faded
    ("episode_size", "f4", (2,)),  # mean and variance of the log of the peak over the threshold
    ("episode_variance", "f4", (2,)),
    ("episode_began", "i8", (2,)),
    ("on_schedule", "u1", (2,)),  # episodes in a row that came a day or a week after the last
    ("counted_as_stop", "?"),
    ("counted_as_lasting", "?"),
]
SHARED_FIELDS: Fields = [
    ("arrivals", "f8"),
    ("stops", "f8"),
    ("lasting_stops", "f8"),
    ("last_arrival", "i8"),
    ("last_lasting_stop", "i8"),
]


def review(shared: Record, elapsed: int) -> None:
    """Fade the counts of keys that came and went."""
    for name in ("arrivals", "stops", "lasting_stops"):
        shared[name] *= math.exp(-elapsed / (5 * shared["budget_bins"]))


@piece
def begin_episode(key: Record, shared: Record, direction: int, onset: int) -> None:
    """Note that the key has passed the monitor's threshold."""
    since = max(onset - key.episode_began[direction], 0)
    # Within this memory, the key's share of the budget is half an alarm.
    memory = 0.5 * shared.budget_bins * max(shared.established, 1)
    key.episodes[direction] *= math.exp(-since * max(1 / memory, shared.level_forgetting[2]))
    day = shared.bins_per_day
    slack = max(day / 48, 1.0) if day >= 12 else 0.0
    scheduled = (day > 1 and abs(since - day) <= slack) or (
        day >= 1 and abs(since - 7 * day) <= slack
    )
    key.on_schedule[direction] = min(key.on_schedule[direction] + 1, 9) if scheduled else 0
    key.episode_began[direction] = onset


@piece
def end_episode(key: Record, direction: int, peak: float) -> None:
    """Remember how far past the threshold the episode went."""
    key.episodes[direction] += 1
    weight = max(1 / key.episodes[direction], 0.15)
    departure = math.log(peak) - key.episode_size[direction]
    key.episode_size[direction] += weight * departure
    variance = key.episode_variance[direction] + weight * departure * departure
    key.episode_variance[direction] = (1 - weight) * variance


@piece
def own_bar(key: Record, shared: Record, direction: int) -> float:
    """The multiple of the monitor's threshold that this key's episode must reach."""
    # Twice at the same hour is a schedule if the key is new; otherwise it takes three times.
    if key.on_schedule[direction] >= (1 if shared.bin - key.born < 3 * shared.bins_per_day else 2):
        return math.exp(key.episode_size[direction]) * _SCHEDULE_HEADROOM
    if key.episodes[direction] < _HABIT:
        return 1.0
    headroom = max(math.exp(2 * math.sqrt(key.episode_variance[direction])), _LEAST_HEADROOM)
    return math.exp(key.episode_size[direction]) * min(headroom, 2 * _LEAST_HEADROOM)


@piece
def note_arrival(key: Record, shared: Record) -> None:
    """Count a key that has become regular, if it is too busy to have been there unseen."""
    unseen = key.born > _APART_BINS and key.level * key.born > 20
    if unseen and abs(key.born - shared.last_arrival) >= _APART_BINS:
        shared.arrivals += 1
        shared.last_arrival = key.born


@piece
def note_stop(key: Record, shared: Record, lasting: bool) -> None:
    """Count a key that has fallen silent."""
    if not key.counted_as_stop:
        shared.stops += 1
        key.counted_as_stop = True
    apart = abs(key.last_event - shared.last_lasting_stop) >= _APART_BINS
    if lasting and apart and not key.counted_as_lasting:
        shared.lasting_stops += 1
        shared.last_lasting_stop, key.counted_as_lasting = key.last_event, True


@piece
def close_stop(key: Record, shared: Record, recovered: bool) -> None:
    """A silence that ends was an outage, and not a departure."""
    if recovered:
        shared.stops = max(shared.stops - key.counted_as_stop, 0.0)
        shared.lasting_stops = max(shared.lasting_stops - key.counted_as_lasting, 0.0)
    key.counted_as_stop = key.counted_as_lasting = False


@piece
def churn(shared: Record) -> float:
    """Departures, which arrivals make likelier. From `CHURN` on, a silence is no news."""
    return float(shared["lasting_stops"] + min(shared["arrivals"], 2 * shared["stops"]))
