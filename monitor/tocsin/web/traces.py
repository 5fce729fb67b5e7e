"""The engine's traces of a key, joined and put into the form that the API and the charts use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaincinv, nbdtrik

from tocsin.units import SECOND
from tocsin_models.arrays import Floats

Trace = dict[str, Any]

LONGEST = 4096

_TAIL = 0.005
_LISTS = ("observed", "expected", "spread", "intensity")


def merged(traces: Sequence[Trace]) -> Trace:
    """One trace from several of the same key, with what any of them recorded of each bin.

    It runs back from the newest bin for as long as the traces leave no hole.
    """
    bins: dict[int, tuple[Trace, int]] = {}
    in_order = sorted(traces, key=lambda trace: trace["start"][-1])
    for trace in in_order:
        for row, end in enumerate(trace["start"][1:]):
            if end not in bins or _recorded(trace, row) > _recorded(*bins[end]):
                bins[end] = trace, row
    newest = max(traces, key=lambda trace: trace["start"][-1])
    edges = [newest["start"][-1]]
    while edges[-1] in bins and len(edges) <= LONGEST:
        trace, row = bins[edges[-1]]
        edges.append(trace["start"][row])
    rows = [bins[end] for end in edges[-2::-1]]
    return {
        **_measure_of(newest),
        **next(({"map": trace["map"]} for trace in in_order[::-1] if "map" in trace), {}),
        "muted": sorted({tuple(span) for trace in traces for span in trace.get("muted", ())}),
        "start": edges[::-1],
        **{name: [trace[name][row] for trace, row in rows] for name in _LISTS},
        "reason": [trace["reason"][row] if "reason" in trace else None for trace, row in rows],
        "evidence": {
            name: [
                trace["evidence"][name][row] if name in trace["evidence"] else None
                for trace, row in rows
            ]
            for name in newest["evidence"]
        },
    }


def _measure_of(trace: Trace) -> Trace:
    return {"measure": trace["measure"]} if "measure" in trace else {}


def _recorded(trace: Trace, row: int) -> int:
    return sum(trace[name][row] is not None for name in _LISTS)


def usual_range(expected: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The central 99% of a negative binomial count with that mean and variance over mean."""
    excess = np.maximum(spread - 1, 1e-4)
    size = np.maximum(expected, 1e-9) / excess
    low, high = (np.ceil(nbdtrik(tail, size, 1 / (1 + excess))) for tail in (_TAIL, 1 - _TAIL))
    return low, high


def for_charts(trace: Trace) -> Trace:
    """The documented form: edges in seconds since 1970, and the usual range for the spread."""
    expected, spread = np.array(trace["expected"], float), np.array(trace["spread"], float)
    if "measure" in trace:
        # The gamma law is what the negative binomial becomes where nothing is whole.
        shape, tails = expected / np.maximum(spread, 1e-300), (_TAIL, 1 - _TAIL)
        low, high = (gammaincinv(shape, tail) * spread for tail in tails)
    else:
        low, high = usual_range(expected, spread)
    return {
        **_measure_of(trace),
        **({"map": trace["map"]} if "map" in trace else {}),
        "edges": [_short(edge / SECOND, 16) for edge in trace["start"]],
        "observed": [_short(count, 16) for count in trace["observed"]],
        "expected": [_short(value) for value in trace["expected"]],
        "low": [_short(value, 16) for value in low.tolist()],
        "high": [_short(value, 16) for value in high.tolist()],
        "intensity": [_short(value) for value in trace["intensity"]],
        "reason": trace.get("reason") or [None] * len(trace["observed"]),
        "evidence": {
            name: [_short(share, 3) for share in shares]
            for name, shares in trace["evidence"].items()
        },
    }


def _short(value: float | None, digits: int = 4) -> float | None:
    if value is None or not np.isfinite(value):
        return None
    value = float(f"{value:.{digits}g}")
    return int(value) if value.is_integer() else value
