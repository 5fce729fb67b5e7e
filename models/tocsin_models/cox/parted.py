"""The compiled passes, with many rows cut into parts that threads share."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.cox import kernels
from tocsin_models.cox.kernels import COEFFICIENT_RIDGE, Parameters, Rows, Smoother, Tally
from tocsin_models.tasks import even_slices, side_by_side

# Fewer rows take less time than handing them to another thread.
FEWEST_ROWS = 30_000
MOST_ROWS = 125_000  # in a part
_NO_RISK = np.zeros(0)


class _Part(NamedTuple):
    rows: Rows
    members: Floats


def _cut(rows: Rows) -> list[slice]:
    size = len(rows.failed)
    return even_slices(size, size if size < FEWEST_ROWS else min(size - 1, MOST_ROWS))


def tallies(rows: Rows, members: Floats, coefficients: Floats) -> list[tuple[Floats, Floats]]:
    """Each cluster's failures and exposure in each cell."""
    parts = [_Part(rows.take(units), members[:, units]) for units in _cut(rows)]
    sums = side_by_side(partial(_sum_cells, coefficients, 0), parts)
    return [(whole.failures, whole.at_risk) for whole in _added(sums)]


def expect(rows: Rows, parameters: Parameters) -> tuple[Floats, float]:
    """The E-step."""
    parts = side_by_side(lambda units: kernels.expect(rows.take(units), parameters), _cut(rows))
    return np.hstack([members for members, _ in parts]), sum(value for _, value in parts)


def em_steps(
    rows: Rows, members: Floats, smoother: Smoother, parameters: Parameters, steps: int
) -> tuple[Floats, float]:
    """As `kernels.em_steps`."""
    if len(cuts := _cut(rows)) == 1:
        return kernels.em_steps(rows, members, smoother, parameters, steps)
    parts = [_Part(rows.take(units), members[:, units]) for units in cuts]
    tally = partial(_sum_cells, parameters.coefficients, rows.covariates.shape[1])
    sums = side_by_side(tally, parts)

    def renew(part: _Part, last: bool) -> tuple[_Part, float, list[Tally]]:
        """The E-step, and at once the first pass of the next M-step."""
        shares, value = kernels.expect(part.rows, parameters)
        part = _Part(part.rows, shares)
        return part, value, [] if last else tally(part)

    for step in range(steps):
        _maximise(rows, parts, sums, smoother, parameters)
        renewed = side_by_side(partial(renew, last=step == steps - 1), parts)
        parts, sums = [part for part, _, _ in renewed], [each for _, _, each in renewed]
    return np.hstack([part.members for part in parts]), sum(value for _, value, _ in renewed)


def _maximise(
    rows: Rows,
    parts: list[_Part],
    sums: list[list[Tally]],
    smoother: Smoother,
    parameters: Parameters,
) -> None:
    before, start = _added(sums), parameters.coefficients
    slopes = side_by_side(partial(_sum_rows, before), list(zip(parts, sums, strict=True)))
    gradients, informations, sizes = (np.sum(each, axis=0) for each in zip(*slopes, strict=True))
    parameters.weights[:] = sizes / len(rows.failed) + kernels.TINY
    for cluster, whole in enumerate(before):
        gradient, information = gradients[cluster], informations[cluster]
        kernels.complete(gradient, information, whole, start[cluster], COEFFICIENT_RIDGE)
    trial = start + np.linalg.solve(informations, gradients[:, :, None])[:, :, 0]
    after = _added(side_by_side(partial(_sum_cells, trial, 0), parts))
    for cluster, (old, new) in enumerate(zip(before, after, strict=True)):
        reached = kernels.height(new, trial[cluster], COEFFICIENT_RIDGE)
        if kernels.no_lower(reached, kernels.height(old, start[cluster], COEFFICIENT_RIDGE)):
            start[cluster], cells = trial[cluster], (new.failures, new.at_risk)
        else:
            member = np.concatenate([part.members[cluster] for part in parts])
            cells = kernels.newton_step(rows, member, start[cluster], COEFFICIENT_RIDGE)
        kernels.set_hazard(*cells, smoother, parameters, cluster)


def _sum_cells(coefficients: Floats, columns: int, part: _Part) -> list[Tally]:
    clusters = zip(part.members, coefficients, strict=True)
    return [kernels.sum_cells(part.rows, *cluster, columns) for cluster in clusters]


def _sum_rows(whole: list[Tally], task: tuple[_Part, list[Tally]]) -> tuple[Floats, Floats, Floats]:
    """By cluster: the part's gradient, information and units."""
    part, own = task
    slopes = [
        kernels.sum_rows(part.rows, member, mine.risk, sums)
        for member, mine, sums in zip(part.members, own, whole, strict=True)
    ]
    gradients, informations = map(np.array, zip(*slopes, strict=True))
    return gradients, informations, part.members.sum(axis=1)


def _added(sums: list[list[Tally]]) -> list[Tally]:
    """From each part's tally of each cluster, each cluster's whole."""
    return [
        Tally._make([*map(sum, zip(*(tally[:-1] for tally in tallies), strict=True)), _NO_RISK])
        for tallies in zip(*sums, strict=True)
    ]
