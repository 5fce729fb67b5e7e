"""The compiled passes over one block of units."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import kernel

Singles = NDArray[np.float32]


class Block(NamedTuple):
    """The events of the units from `first` until `stop`: type after type, then unit after unit."""

    first: int
    stop: int
    edges: Ints  # where each type's events begin, and where the last one's end
    owners: NDArray[np.int32]  # of each event, counted from `first`
    terms: Singles  # for each type a matrix (term, event), flat


class Clusters(NamedTuple):
    """What an E-step needs of the mixture."""

    coefficients: Floats  # (cluster, type, term)
    variances: Floats  # of the coefficients; empty to leave them out
    log_weights: Floats
    expected_log_weights: Floats


class Units(NamedTuple):
    """Of all blocks. An E-step fills in the last two."""

    exposures: Floats  # (unit, term)
    cycle_surplus: Floats  # (unit, type)
    log_likelihoods: Floats  # (cluster, unit)
    memberships: Floats  # (cluster, unit)


@kernel
def _terms(block: Block, kind: int, size: int) -> Singles:
    first, stop = block.edges[kind], block.edges[kind + 1]
    return block.terms[first * size : stop * size].reshape(size, stop - first)


@kernel
def intensities_of(block: Block, coefficients: Floats) -> Singles:
    """(cluster, event). For so few clusters, a product each is twice as fast as one for all."""
    clusters, types, size = coefficients.shape
    singles = coefficients.astype(np.float32)
    intensities = np.empty((clusters, len(block.owners)), np.float32)
    for kind in range(types):
        first, stop, terms = block.edges[kind], block.edges[kind + 1], _terms(block, kind, size)
        for cluster in range(clusters if stop > first else 0):
            np.dot(singles[cluster, kind], terms, intensities[cluster, first:stop])
    return intensities


@kernel
def pulls_of(block: Block, intensities: Singles, memberships: Floats, size: int) -> Floats:
    """The M-step's statistic, (cluster, type, term): term over intensity, summed over members.

    It overwrites the intensities.
    """
    clusters, types, owners = len(intensities), len(block.edges) - 1, block.owners
    weights = np.empty(block.stop - block.first, np.float32)
    for cluster in range(clusters):
        for unit in range(len(weights)):
            share = memberships[cluster, block.first + unit]
            # A membership this small adds nothing, and could make a subnormal number.
            weights[unit] = share if share > 1e-12 else 0.0
        shares = intensities[cluster]
        for event in range(len(owners)):
            shares[event] = weights[np.uint32(owners[event])] / shares[event]
    pulls = np.zeros((clusters, types, size), np.float32)
    for kind in range(types):
        first, stop, terms = block.edges[kind], block.edges[kind + 1], _terms(block, kind, size)
        for cluster in range(clusters if stop > first else 0):
            np.dot(terms, intensities[cluster, first:stop], pulls[cluster, kind])
    return pulls.astype(np.float64)


@kernel
def _sum_logs(block: Block, intensities: Singles) -> Floats:
    """(unit, cluster), with a logarithm only where a running product grows extreme."""
    shape = block.stop - block.first, len(intensities)
    logs, products = np.zeros(shape), np.ones(shape)
    for event in range(len(block.owners)):
        owner = np.uint32(block.owners[event])
        for cluster in range(shape[1]):
            product = products[owner, cluster] * intensities[cluster, event]
            if not 1e-200 < product < 1e200:
                logs[owner, cluster] += np.log(product)
                product = 1.0
            products[owner, cluster] = product
    for unit in range(shape[0]):
        for cluster in range(shape[1]):
            logs[unit, cluster] += math.log(products[unit, cluster])
    return logs


@kernel
def _take_integrals(logs: Floats, first: int, units: Units, coefficients: Floats) -> None:
    clusters, types, size = coefficients.shape
    exposures = units.exposures[first : first + len(logs)]
    for cluster in range(clusters):
        totals = np.zeros(size)
        for kind in range(types):
            for term in range(size):
                totals[term] += coefficients[cluster, kind, term]
        integrals = np.dot(exposures, totals)
        for unit in range(len(logs)):
            integral = integrals[unit]
            for kind in range(types):
                integral += coefficients[cluster, kind, 0] * units.cycle_surplus[first + unit, kind]
            logs[unit, cluster] -= integral


@kernel
def _shortfalls(block: Block, intensities: Singles, variances: Floats) -> Floats:
    """(unit, cluster): how far the expected log intensities lie below the logs of the expected."""
    shortfalls = np.zeros((block.stop - block.first, len(intensities)))
    if variances.size:
        squares = Block(block.first, block.stop, block.edges, block.owners, np.square(block.terms))
        spreads = intensities_of(squares, variances)
        for cluster in range(len(intensities)):
            for event, unit in enumerate(block.owners):
                intensity = np.float64(intensities[cluster, event])
                shortfalls[unit, cluster] += spreads[cluster, event] / (2 * intensity * intensity)
    return shortfalls


@kernel
def _normalise(logs: Floats) -> float:
    """Turn logarithms into probabilities in place, and return their log-sum-exp."""
    largest, total = -np.inf, 0.0
    for value in logs:
        largest = max(largest, value)
    for place in range(len(logs)):
        logs[place] = math.exp(logs[place] - largest)
        total += logs[place]
    for place in range(len(logs)):
        logs[place] /= total
    return largest + math.log(total)


@kernel
def expect(block: Block, units: Units, clusters: Clusters) -> tuple[float, Floats]:
    """Weigh the clusters for the block's units. Returns their log-likelihood and their pulls."""
    intensities = intensities_of(block, clusters.coefficients)
    logs = _sum_logs(block, intensities)
    _take_integrals(logs, block.first, units, clusters.coefficients)
    shortfalls = _shortfalls(block, intensities, clusters.variances)
    total, shares = 0.0, np.empty(len(intensities))
    for unit in range(len(logs)):
        for cluster in range(len(shares)):
            units.log_likelihoods[cluster, block.first + unit] = logs[unit, cluster]
            shares[cluster] = logs[unit, cluster] + clusters.log_weights[cluster]
        total += _normalise(shares)
        for cluster in range(len(shares)):
            expected = logs[unit, cluster] + clusters.expected_log_weights[cluster]
            shares[cluster] = expected - shortfalls[unit, cluster]
        _normalise(shares)
        for cluster in range(len(shares)):
            units.memberships[cluster, block.first + unit] = shares[cluster]
    return total, pulls_of(block, intensities, units.memberships, units.exposures.shape[1])
