"""Weights for one index, in closed form.

Level l contributes Theta_l (P_l - theta_l P_(l-1)), where Theta_l is the product of the thetas
above it. Covariances are of (fine value, difference), in plain floats, which beat tiny arrays.
Weights for given counts, and their variance, also take arrays with an entry for each output.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

Matrix: TypeAlias = Sequence[Sequence[float]]
Coefficients: TypeAlias = list[list[float]]
"""For each node, the weights of its sample means in the difference basis."""


def variance_of(weights: Sequence[float], cov: Matrix) -> float:
    """Return the variance of one sample of a weighted sum."""
    if len(weights) == 2:  # the planner's inner loop
        (a, b), ((aa, ab), (ba, bb)) = weights, cov
        total = a * (a * aa + b * ab) + b * (a * ba + b * bb)
    elif len(weights) == 1:
        total = weights[0] * weights[0] * cov[0][0]
    else:
        total = 0.0
        for weight, row in zip(weights, cov, strict=True):
            if type(weight) is not float or weight:
                for other, entry in zip(weights, row, strict=True):
                    total += weight * other * entry
    return abs(total) * (total > 0)


def _regression(cov: Matrix, stretch: float) -> tuple[float, float, float]:
    """Return the coarse value's variance, the stretched difference's, and their covariance."""
    (fine, cross), (_, difference) = cov
    coarse = fine - 2 * cross + difference
    return coarse * (coarse > 0), stretch * stretch * difference, stretch * (cross - difference)


def optimal_complements(
    covariances: Sequence[Matrix], costs: Sequence[float], extrapolation: float = 0.0
) -> list[float]:
    """Return each level's 1 - theta, by the recursion of Li and Ware.

    The target is the finest level plus `extrapolation` times its correction.
    """
    # `below` is the root of cost times variance, of the estimate so far.
    complements, below = [1.0], math.sqrt(covariances[0][0][0] * costs[0])
    top = len(costs) - 1
    for level in range(1, top + 1):
        stretch = 1 + extrapolation * (level == top)
        coarse, own, cross = _regression(covariances[level], stretch)
        cost, complement = costs[level], 1.0
        # Otherwise the estimate below costs more than this level's own coarse samples.
        if coarse * cost > below * below:
            best_fit = -cross / coarse
            residual = max(0.0, own + cross * best_fit)
            shrinkage = below * math.sqrt(residual / coarse / (coarse * cost - below * below))
            if abs(1 - best_fit) > shrinkage:
                complement = best_fit + math.copysign(shrinkage, 1 - best_fit)
        variance = variance_of((complement, stretch - complement), covariances[level])
        complements.append(complement)
        below = math.sqrt(variance * cost) + abs(1 - complement) * below
    return complements


def complements_for_counts(
    covariances: Sequence[Matrix], counts: Sequence[float], extrapolation: float = 0.0
) -> list[float]:
    """Return each level's 1 - theta that gives the least variance from samples already taken."""
    complements, below = [1.0], covariances[0][0][0] / counts[0]
    top = len(counts) - 1
    for level in range(1, top + 1):
        stretch = 1 + extrapolation * (level == top)
        coarse, _, cross = _regression(covariances[level], stretch)
        count = counts[level]
        spread = coarse / count + below
        complement = (below - cross / count) / (spread + (spread == 0)) * (spread > 0)
        variance = variance_of((complement, stretch - complement), covariances[level])
        complements.append(complement)
        below = variance / count + (1 - complement) ** 2 * below
    return complements


def plain_complements(levels: int, origin: int) -> list[float]:
    """Return each level's 1 - theta for unweighted MLMC from `origin`."""
    return [1.0 if level <= origin else 0.0 for level in range(levels)]


def best_origin(fine_terms: Sequence[float], correction_terms: Sequence[float]) -> int:
    """Return the level that minimises its own fine term plus the correction terms above it."""
    best, least, above = 0, math.inf, 0.0
    for level in reversed(range(len(fine_terms))):
        if fine_terms[level] + above <= least:
            best, least = level, fine_terms[level] + above
        above += correction_terms[level]
    return best


def coefficients(complements: Sequence[float], extrapolation: float = 0.0) -> Coefficients:
    rows, weight, stretch = [], 1.0, 1 + extrapolation
    for complement in complements[:0:-1]:
        rows.append([weight * complement, weight * (stretch - complement)])
        weight, stretch = weight * (1 - complement), 1.0
    return [[weight], *reversed(rows)]
