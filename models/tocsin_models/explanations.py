"""Which values of some columns hold a change: a test of each value, and each pair of values.

A value's share of the rows in the change is compared with its share before, by a likelihood ratio.
So the commonest value is no explanation unless its share has moved.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from tocsin_models.arrays import Bools, Floats, Ints

_BEYOND_CHANCE = 4.0  # nats, after the cost of choosing among the candidates
_PAIR_COST = 3.0  # nats more, so that a second value must add something
_LEAST_LIFT = 0.25  # of the excess beyond the value's usual share: small shifts are always there
_MOST_FINDINGS = 3


class Rows(NamedTuple):
    """Weighted rows from before a change and during it."""

    during: Bools
    counts: Floats
    variances: Floats
    """Of each count."""
    exposures: Floats | None


class Finding(NamedTuple):
    columns: tuple[int, ...]
    rows: Bools
    """Those that have its values."""
    observed: float
    expected: float
    share: float
    """Of the whole excess."""


def explain(codes: Sequence[Ints], rows: Rows, expected: float) -> list[Finding]:
    """The findings, best first. `codes` number each column's values, from 0.

    `expected` is the usual count for the rows during the change.
    """
    findings: list[Finding] = []
    left, excess = np.ones(len(rows.counts), bool), rows.counts[rows.during].sum() - expected
    while excess and len(findings) < _MOST_FINDINGS:
        rest = rows._replace(counts=rows.counts * left, variances=rows.variances * left)
        tests = (_best(columns, own, rest, expected, excess) for columns, own in _candidates(codes))
        score, finding = max(tests, key=lambda test: test[0])
        if finding is None or score < _BEYOND_CHANCE:
            break
        findings.append(finding._replace(rows=finding.rows & left))
        left, expected = left & ~finding.rows, expected - finding.expected
    return findings


def _candidates(codes: Sequence[Ints]) -> Iterator[tuple[tuple[int, ...], Ints]]:
    for column, own in enumerate(codes):
        yield (column,), own
    for first, second in combinations(range(len(codes)), 2):
        joined = codes[first] * (int(codes[second].max()) + 1) + codes[second]
        yield (first, second), np.unique(joined, return_inverse=True)[1]


def _best(
    columns: tuple[int, ...], codes: Ints, rows: Rows, expected: float, excess: float
) -> tuple[float, Finding | None]:
    def sums(amounts: Floats) -> tuple[Floats, Floats]:
        during, before = (np.bincount(codes, amounts * at) for at in (rows.during, ~rows.during))
        return np.asarray(during, float), np.asarray(before, float)

    (now, before), (noise_now, noise_before) = sums(rows.counts), sums(rows.variances)
    if not (now.sum() > 0 and before.sum() > 0):
        return 0.0, None
    sizes = now.sum() ** 2 / noise_now.sum(), before.sum() ** 2 / noise_before.sum()
    if rows.exposures is not None:
        # What each value would have at its usual rate. A new value is given that of all.
        exposed, earlier = sums(rows.exposures)
        prior = before.sum() / sizes[1]
        before = exposed * (before + prior) / (earlier + prior * earlier.sum() / before.sum())
    usual, seen = before / before.sum(), now / now.sum()
    shares = (now - usual * expected) / excess
    rest = (now.sum() - expected) / excess
    stands_out = (shares - usual * rest >= _LEAST_LIFT * (1 - usual)) & (shares >= _LEAST_LIFT / 2)
    pooled = (sizes[0] * seen + sizes[1] * usual) / sum(sizes)
    scores = sizes[0] * _divergence(seen, pooled) + sizes[1] * _divergence(usual, pooled)
    scores = np.where(stands_out, scores, 0)
    value = int(scores.argmax())
    cost = np.log(np.count_nonzero(now if excess > 0 else usual)) + _PAIR_COST * (len(columns) - 1)
    figures = float(now[value]), float(usual[value] * expected), float(min(shares[value], 1))
    return float(scores[value] - cost), Finding(columns, codes == value, *figures)


def _divergence(share: Floats, pooled: Floats) -> Floats:
    pooled, rest = np.clip(pooled, 1e-300, 1 - 1e-15), np.maximum(1 - share, 0)
    return np.asarray(xlogy(share, share / pooled) + xlogy(rest, rest / (1 - pooled)))
