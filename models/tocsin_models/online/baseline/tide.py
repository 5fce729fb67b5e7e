"""The tide: a rise or fall that most keys share in one bin.

A key alarms only if it is unusual both against its own baseline and against the tide. A change in
every key is then one incident, the total's. The tide is the median over nine groups of keys, so a
few keys cannot move it, and it counts only where the groups agree beyond their own scatter.
"""

import math

from tocsin_models.jit import piece
from tocsin_models.online.records import Fields, Record

GROUPS = 9
_LEAST_GROUPS = 7
_CLEARLY = 1.5  # times the tide, for a key to stand out while all have an incident

KEY_FIELDS: Fields = [("rate_in_group", "f8")]
SHARED_FIELDS: Fields = [
    ("group_rate", "f8", (GROUPS,)),
    ("group_keys", "i8", (GROUPS,)),
    ("group_count", "f8", (GROUPS,)),
    ("group_logs", "f8", (GROUPS,)),  # scratch
    ("tide", "f8"),
    ("tide_high", "f8"),
    ("tide_low", "f8"),
]


@piece
def set_rate(key: Record, shared: Record, slot: int, rate: float) -> None:
    """Say what the key adds to its group's usual count. With 0 it is no member."""
    shared.group_rate[slot % GROUPS] += rate - key.rate_in_group
    shared.group_keys[slot % GROUPS] += int(rate > 0) - int(key.rate_in_group > 0)
    key.rate_in_group = rate


@piece
def _median(shared: Record, size: int) -> float:
    logs = shared.group_logs
    for last in range(1, size):
        position = last
        while position > 0 and logs[position - 1] > logs[position]:
            logs[position - 1], logs[position] = logs[position], logs[position - 1]
            position -= 1
    return float(logs[size // 2] + logs[(size - 1) // 2]) / 2


@piece
def measure(shared: Record, exposure: float, suspected: bool) -> None:
    """Set the tide from the groups' counts, and empty them. A suspected one needs less proof."""
    size, expected = 0, 0.0
    for group in range(GROUPS):
        if shared.group_keys[group] > 0:
            usual = max(shared.group_rate[group], 0.0) * exposure
            shared.group_logs[size] = math.log((shared.group_count[group] + 0.3) / (usual + 0.3))
            size, expected = size + 1, expected + usual
        shared.group_count[group] = 0.0
    shared.tide = shared.tide_high = shared.tide_low = 1.0
    if size < _LEAST_GROUPS:
        return
    centre = _median(shared, size)
    for group in range(size):
        shared.group_logs[group] = abs(shared.group_logs[group] - centre)
    scatter = 1.5 * _median(shared, size)
    variance = math.pi / 2 * max(scatter * scatter / size, 1 / (expected + 0.3 * size))
    # Many keys with incidents of their own also open the total's, but move the median little.
    suspected &= abs(centre) > math.log(2)
    believed = 1 - (1 if suspected else 6) * variance / max(centre * centre, 1e-12)
    if believed > 0:
        shared.tide = math.exp(centre * believed)
        edge = centre + math.copysign(math.sqrt(variance), centre)
        # With few events the 0.3 above hides most of the tide, so undo it.
        edge = math.exp(edge) + (math.exp(edge) - 1) * 0.3 * size / max(expected, 1e-9)
        if suspected and believed > 0.5:
            edge *= _CLEARLY if centre > 0 else 1 / _CLEARLY
        shared.tide_high, shared.tide_low = max(edge, 1.0), min(max(edge, 0.0), 1.0)
