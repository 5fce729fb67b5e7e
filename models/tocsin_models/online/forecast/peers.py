"""What the keys do together.

Their counts are pooled into one more series, which is forecast like any other. A key's own level
is then its share of that. What the pool does beyond its forecast is the common factor.
"""

import math

from tocsin_models.jit import piece
from tocsin_models.online.forecast import level, rhythms, traits
from tocsin_models.online.forecast.clocks import OCCASION
from tocsin_models.online.forecast.state import BUCKETS, BY_BIN, BY_OCCASION, FOUND, RHYTHMS
from tocsin_models.online.records import Record, Records

LEAST_BUCKETS = 5  # with fewer, two odd keys would be the median
_BUCKET_DISPERSION = 1.5  # allowed before a bucket is clipped: its weights are not all equal
_FINE_MATTERS = 0.25  # the change from which a fine rhythm tells keys that share it from others
_COMMON_BEYOND = 9.0  # a departure of three standard deviations is common, however unusual


@piece
def are_enough(shared: Record) -> bool:
    buckets = 0
    for bucket in range(BUCKETS):
        buckets += shared.bucket_keys[bucket] > 0
    return buckets >= LEAST_BUCKETS


@piece
def enrol(state: Record, shared: Record, slot: int, member: bool) -> None:
    """Set a key's weight in the pool. Noisy keys count less, and no large one drowns the rest."""
    bucket, weight, rate = slot % BUCKETS, 0.0, 0.0
    if member:
        weight = 1 / (max(state.dispersion[0], 1.0) + state.mean_rate / (shared.typical_rate + 1))
        rate = weight * state.level
    shared.bucket_rate[bucket] += rate - state.peer_rate
    shared.bucket_keys[bucket] += int(member) - int(state.peer_weight > 0)
    state.peer_weight, state.peer_rate = weight, rate


@piece
def pooled(shared: Record) -> tuple[float, float]:
    """The pool's count and exposure. A bucket far from the median bucket is clipped."""
    rate, median, best = 0.0, 0.0, BUCKETS
    counts, rates = shared.bucket_count, shared.bucket_rate
    for bucket in range(BUCKETS):
        if shared.bucket_keys[bucket]:
            rate += rates[bucket]
            above = 0
            for other in range(BUCKETS):
                if shared.bucket_keys[other]:
                    difference = counts[other] * rates[bucket] - counts[bucket] * rates[other]
                    above += int(difference > 0) - int(difference < 0)
            if abs(above) < best:
                median, best = counts[bucket] / rates[bucket], abs(above)
    count = 0.0
    for bucket in range(BUCKETS):
        if shared.bucket_keys[bucket]:
            usual = median * rates[bucket]
            count += traits.clipped(counts[bucket], usual + 0.5, _BUCKET_DISPERSION * usual + 0.5)
    return count, max(rate, 1e-30)


@piece
def tell(outlook: Record, pool_state: Record, row: Record, rate: float) -> None:
    """Turn the pool's row into the outlook for its keys."""
    outlook.exposure = row.expected / rate
    # While the pool is off its level, the common factor is likely to stay where it has been.
    before = (pool_state.shift[0] + 0.5) / (pool_state.shift[1] + 0.5)
    before = before if level.is_held(pool_state) else row.short_term
    apart, noise = row.count / (row.expected * before) - 1, 1 / (row.expected * before)
    variance = max(row.dispersion[0] - 1, 0.0) / row.expected
    gain = max(variance / (variance + noise), 1 - _COMMON_BEYOND * noise / (apart * apart + 1e-12))
    outlook.common, outlook.variance = before * max(1 + gain * apart, 1e-3), variance * (1 - gain)
    outlook.fine = 1.0
    for position in range(RHYTHMS):
        rhythm = pool_state.rhythms[position]
        if rhythm.phases and (position == BY_BIN or position >= FOUND):
            outlook.fine *= rhythm.factor


@piece
def weigh_fine_rhythms(state: Record, outlook: Record, row: Record) -> None:
    """Gather evidence that a key does not share its peers' jobs and month ends."""
    if abs(outlook.fine - 1) > _FINE_MATTERS:
        gained = row.expected * (1 - 1 / outlook.fine) - row.count * math.log(outlook.fine)
        state.peer_misfit = max(state.peer_misfit + gained / max(row.dispersion[0], 1.0), 0.0)


@piece
def leave(
    state: Record, pool_state: Record, shared: Record, pool: Records, with_fine: bool
) -> None:
    """A key with a rhythm of its own takes a copy of the pool's, and goes on alone."""
    if pool_state.active_bins:
        state.level *= pool_state.level
        state.clock_offset, state.clock_day = pool_state.clock_offset, pool_state.clock_day
        state.clock_evidence = pool_state.clock_evidence
        for position in range(0 if with_fine else 1, FOUND):
            rhythms.inherit(state, pool_state, shared, pool, position)
        if state.rhythms[BY_OCCASION].clock == pool_state.rhythms[BY_OCCASION].clock == OCCASION:
            rhythms.inherit(state, pool_state, shared, pool, BY_OCCASION)
    state.independent = True
