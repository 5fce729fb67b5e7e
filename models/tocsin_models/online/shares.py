"""Who contributes to a change: event types to a key's, and keys to the total's.

Counting starts when the evidence begins to stir, which may be a little after the onset.
"""

import math

from tocsin_models.jit import piece
from tocsin_models.online.records import DOWN, MAX_TYPES, TOTAL, UP, Fields, Record, Records

USUAL, RECENT = 0, 1  # the rows of a key's counts by type
_TYPE_MEMORY = 5000.0
_DOMINANT = 0.6

KEY_FIELDS: Fields = [
    ("part_spell", "i8"),
    ("part_observed", "f4"),
    ("part_expected", "f4"),
    ("recent_expected", "f4"),
]
SHARED_FIELDS: Fields = [
    ("spell", "i8"),  # changes in each bin in which the total is at rest
    ("largest_part", "f8", (2,)),
    ("total_count", "f8"),
    ("stand_in_count", "f8"),  # the part of it that stands in for keys with incidents
    ("newcomer_count", "f8"),
    ("usual_newcomers", "f8"),
]


@piece
def rest_types(key: Record, by_type: Records, slot: int) -> None:
    """If the key is at rest, move its recent counts into its usual ones."""
    if key.open or key.stirring:
        return
    seen = 0.0
    for kind in range(MAX_TYPES):
        seen += by_type[slot, USUAL, kind]
    kept = min(1.0, _TYPE_MEMORY / (seen + 1))
    for kind in range(MAX_TYPES):
        by_type[slot, USUAL, kind] = kept * by_type[slot, USUAL, kind] + by_type[slot, RECENT, kind]
        by_type[slot, RECENT, kind] = 0.0
    key.recent_expected = 0.0


@piece
def open_bin(total: Record, shared: Record) -> None:
    """Begin the total's count."""
    shared.spell += not (total.open or total.stirring)
    shared.total_count = shared.stand_in_count = shared.newcomer_count = 0.0
    shared.largest_part[UP] = shared.largest_part[DOWN] = 0.0


@piece
def add(key: Record, shared: Record, step: Record) -> None:
    """Count a key toward the total. One in an incident, or in a lumpy hour, counts as usual."""
    expected = step.expected + step.gap_expected
    key.recent_expected += expected
    if key.part_spell != shared.spell:
        key.part_spell, key.part_observed, key.part_expected = shared.spell, 0.0, 0.0
        expected = step.expected
    key.part_observed += step.count
    key.part_expected += expected
    if step.slot == TOTAL:
        surplus = key.part_observed - key.part_expected
        shared.explained[UP] = shared.largest_part[UP] > _DOMINANT * max(surplus, 0.0)
        shared.explained[DOWN] = shared.largest_part[DOWN] > _DOMINANT * max(-surplus, 0.0)
    elif key.active_bins == 0:
        shared.newcomer_count += 0.0 if key.open else step.count
    elif key.open or step.lumped:
        shared.total_count += step.expected + step.gap_expected
        shared.stand_in_count += step.expected * key.open
    else:
        shared.total_count += step.count
        surplus = key.part_observed - key.part_expected
        shared.largest_part[UP] = max(shared.largest_part[UP], surplus)
        shared.largest_part[DOWN] = max(shared.largest_part[DOWN], -surplus)


@piece
def spike(key: Record, step: Record) -> float:
    """What a key that has not fired has added to the total beyond the reach of chance.

    A total that is watched elsewhere cannot ask which key explains its rise, and so is spared it.
    """
    if key.open or step.lumped or key.active_bins == 0 or step.count <= step.high + 1:
        return 0.0
    reach = step.high + 1 + 2 * math.sqrt(step.high * step.spread)
    return float(max(step.count - reach, 0.0))


@piece
def total_is_seen(shared: Record, step: Record) -> bool:
    """Whether enough of the total is real to learn from. Going by its count would bias it."""
    return bool(shared.stand_in_count <= 0.6 * step.expected)


@piece
def total_count(shared: Record) -> float:
    """The total's count. Keys seen for the first time add at most twice what they usually do."""
    newcomers = shared.newcomer_count
    if shared.bin < shared.warm_up:
        shared.usual_newcomers += (newcomers - shared.usual_newcomers) * (shared.bin > 0) / 4
        return float(shared.total_count + newcomers)
    usual = shared.usual_newcomers
    counted = min(newcomers, 2 * usual + 3 * math.sqrt(usual) * (usual > 0.1))
    shared.usual_newcomers += (counted - usual) / 64
    return float(shared.total_count + counted)
