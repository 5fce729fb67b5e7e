"""A key's level: three averages with different memories, blended as has predicted best.

A steady key ends up on the long average, and a wandering one on the short. A weight above 1 on
the middle one extrapolates a slow trend.
"""

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online.lanes import load, minimum, store
from tocsin_models.online.records import Fields, Record, Records

_SHORT, _MIDDLE, _LONG = 0, 1, 2
_LEAST_EVENTS = (16.0, 64.0, 256.0)  # sparse keys stretch each memory to hold this many
_BLEND_PRIOR = 50.0  # the precision with which a key's blend follows the fleet's
_BLEND_MEMORY = 2000.0
_LEAST_PEER_VARIATION = 0.5  # squared: newcomers may differ even if all peers are alike

KEY_FIELDS: Fields = [
    ("level_events", "f8", (3,)),
    ("level_exposure", "f8", (3,)),
    ("level", "f8"),
    ("level_bookmark", "f4", (3,)),  # the averages when nothing was last amiss
    ("long_level", "f4"),
    ("level_lead", "f4", (2,)),  # the middle and short averages, less the long one
    ("blend", "f4", (2,)),
    ("blend_sums", "f4", (5,)),  # the normal equations of residuals on the two leads
]
SHARED_FIELDS: Fields = [
    ("level_forgetting", "f8", (3,)),  # one over each memory
    ("peer_level", "f8"),
    ("peer_events", "f8"),  # how many events the peers' level is worth as a prior
    ("peer_blend", "f8", (2,)),
]


def start(shared: Record, bins_per_day: float) -> None:
    """Set the three memories, in bins."""
    long = max(3000.0, 42 * bins_per_day)
    shared["level_forgetting"] = 1 / np.array([32.0, np.sqrt(32 * long), long])


def review(shared: Record, peers: Records, churning: bool) -> None:
    """Learn from these keys what level to expect of a newcomer, and what blend suits them."""
    if not len(peers):
        return
    levels = peers["level"]
    shared["peer_level"] = levels.mean()
    shared["peer_events"] = 1 / max(levels.var() / levels.mean() ** 2, _LEAST_PEER_VARIATION)
    if churning:
        shared["peer_events"] /= 4  # among so many newcomers, a few will dwarf their peers
    sums = peers["blend_sums"].astype(np.float64)
    # No single key, however busy, may set the blend for the rest.
    sums *= (_BLEND_PRIOR / (_BLEND_PRIOR + sums[:, 2]))[:, None]
    middle, cross, short, middle_gain, short_gain = sums.sum(axis=0)
    normal = np.array([[middle, cross], [cross, short]]) + 2 * _BLEND_PRIOR * np.eye(2)
    shared["peer_blend"] = np.linalg.solve(normal, [middle_gain, short_gain])


@piece
def restart(key: Record, events: float, exposure: float) -> None:
    """Forget the past, and start from that many events."""
    for memory in range(3):
        key.level_events[memory], key.level_exposure[memory] = events, exposure
        key.level_bookmark[memory] = events / exposure
    key.level = key.long_level = events / exposure
    key.level_lead[0] = key.level_lead[1] = 0.0


@piece
def rescale(key: Record, ratio: float) -> None:
    """Carry on as if the rate had always been that many times what it was."""
    for memory in range(3):
        key.level_events[memory] *= ratio
        key.level_bookmark[memory] *= ratio
    key.level *= ratio
    key.long_level *= ratio


@piece
def bookmark(key: Record) -> None:
    """Remember the averages, in case an incident turns out to be starting."""
    store(key.level_bookmark, load(key.level_events) / load(key.level_exposure))


@piece
def roll_back(key: Record, shared: Record) -> None:
    """Unlearn the start of an incident."""
    for memory in range(3):
        key.level_events[memory] = key.level_bookmark[memory] * key.level_exposure[memory]
    learn(key, shared, 0.0, 0.0, 0.0)


@piece
def uncertainty(key: Record) -> float:
    """The level's variance, relative to its square, if events are Poisson."""
    return float(1 / max(key.level_events[_LONG], 1e-3))


@piece
def learn(key: Record, shared: Record, count: float, exposure: float, bins: float) -> None:
    """Take in a count seen over that many bins."""
    forgetting = minimum(load(shared.level_forgetting), key.level / load(_LEAST_EVENTS))
    kept = 1 / (1 + bins * forgetting)
    events = load(key.level_events) * kept + count
    exposures = load(key.level_exposure) * kept + exposure
    store(key.level_events, events)
    store(key.level_exposure, exposures)
    long = max(events[_LONG] / exposures[_LONG], 1e-12)
    # The shorter averages start from one event at the long one's rate.
    averages = (events + 1) * long / (exposures * long + 1)
    middle, short = averages[_MIDDLE], averages[_SHORT]
    key.long_level, key.level_lead[0], key.level_lead[1] = long, middle - long, short - long
    blended = long + key.blend[0] * (middle - long) + key.blend[1] * (short - long)
    key.level = max(blended, 0.7 * min(long, middle, short))


@piece
def score_blend(key: Record, count: float, exposure: float, precision: float, age: float) -> None:
    """Note how well each lead would have predicted this count. Call before `learn`."""
    middle, short = exposure * key.level_lead[0], exposure * key.level_lead[1]
    residual = count - exposure * key.long_level
    kept = 1 - min(exposure * key.level, 1.0) * max(2 / (age + 3), 1 / _BLEND_MEMORY)
    sums = key.blend_sums
    sums[0] = kept * sums[0] + precision * middle * middle
    sums[1] = kept * sums[1] + precision * middle * short
    sums[2] = kept * sums[2] + precision * short * short
    sums[3] = kept * sums[3] + precision * middle * residual
    sums[4] = kept * sums[4] + precision * short * residual


@piece
def refit_blend(key: Record, shared: Record) -> None:
    """Solve for the blend, drawn toward the fleet's."""
    sums = key.blend_sums
    middle, cross, short = sums[0] + _BLEND_PRIOR, sums[1], sums[2] + _BLEND_PRIOR
    middle_gain = sums[3] + _BLEND_PRIOR * shared.peer_blend[0]
    short_gain = sums[4] + _BLEND_PRIOR * shared.peer_blend[1]
    solved = (middle * short_gain - cross * middle_gain) / max(middle * short - cross * cross, 1.0)
    key.blend[1] = min(max(solved, 0.0), 1.0)
    key.blend[0] = min(max((middle_gain - cross * key.blend[1]) / middle, 0.0), 1.3 - key.blend[1])
