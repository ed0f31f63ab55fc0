"""The paper's optimal weights for one index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import aligned, ascending
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights import one_index
from wmlmc.multilevel.weights.covariance import basis_covariance


@dataclass(frozen=True, eq=False)
class Allocation:
    """Weights and sample counts. Level l averages `Theta[l] * (P_l - theta[l] * P_l-1)`."""

    theta: FloatArray
    """`theta[0]` is 0. Another 0 means that the levels below it drop out."""
    Theta: FloatArray
    work: float
    """Cost times variance."""
    normalised_costs: FloatArray
    """The paper's delta: the root of the work for each level's mean, over a single level's."""
    effort: FloatArray
    """Samples times variance."""

    @property
    def coarsest_level(self) -> int:
        return int(np.flatnonzero(self.Theta)[0])

    def samples(self, variance: float) -> NDArray[np.int64]:
        """Return the counts that reach `variance`: 0 on a level that drops out, else at least 1."""
        counts = self.effort / _checks.real("variance", variance, above=self.effort.max() / 2**62)
        return np.array(np.maximum(np.ceil(counts), self.Theta != 0), dtype=np.int64)


def optimal_weights(covariances: Sequence[ArrayLike | Moments], costs: ArrayLike) -> Allocation:
    """Return the weights that minimise cost times variance, by the recursion of Li and Ware.

    `covariances` holds a 1x1 matrix for level 0, then the 2x2 covariance of (fine, coarse) for
    each level. `Moments` may stand for a matrix, and keep more digits. `costs` is of one sample.
    """
    matrices, checked = _checked(covariances, costs)
    return _allocation(one_index.optimal_complements(matrices, checked), matrices, checked)


def unit_weights(covariances: Sequence[ArrayLike | Moments], costs: ArrayLike) -> Allocation:
    """Do as `optimal_weights` does, for plain MLMC from its best coarsest level."""
    matrices, checked = _checked(covariances, costs)
    fine, corrections = (
        [math.sqrt(cov[at][at] * cost) for cov, cost in zip(matrices, checked, strict=True)]
        for at in (0, -1)
    )
    origin = one_index.best_origin(fine, corrections)
    complements = one_index.plain_complements(len(checked), origin)
    # Each lower level keeps its own best start, for its normalised cost.
    for level in range(1, origin):
        complements[level] = one_index.best_origin(fine[: level + 1], corrections) == level
    return _allocation(complements, matrices, checked)


def _checked(
    covariances: Any, costs: ArrayLike
) -> tuple[list[one_index.Matrix], tuple[float, ...]]:
    _, (covariances, costs) = aligned(
        covariances=ascending("covariances", covariances), costs=ascending("costs", costs)
    )
    checked = _checks.reals("costs", costs, above=0)
    if not hasattr(covariances, "__len__"):
        raise TypeError(f"covariances must be a sequence of matrices, got {covariances!r}")
    if len(covariances) != len(checked):
        raise ValueError(
            f"covariances must number {len(checked)}, one for each of costs, got {len(covariances)}"
        )
    matrices = [basis_covariance((level,), cov).tolist() for level, cov in enumerate(covariances)]
    return matrices, checked


def _allocation(
    complements: Sequence[float], matrices: Sequence[one_index.Matrix], costs: Sequence[float]
) -> Allocation:
    theta = 1.0 - np.array(complements, dtype=float)
    deviations = np.sqrt(
        [
            one_index.variance_of((complement, 1 - complement)[: len(cov)], cov)
            for complement, cov in zip(complements, matrices, strict=True)
        ]
    )
    roots = np.sqrt(costs)
    efforts = deviations * roots
    for level in range(1, len(efforts)):
        efforts[level] += abs(theta[level]) * efforts[level - 1]
    products = np.append(np.cumprod(theta[:0:-1])[::-1], 1.0)
    single = np.sqrt([cov[0][0] for cov in matrices]) * roots
    return Allocation(
        theta=theta,
        Theta=products,
        work=float(efforts[-1] ** 2),
        normalised_costs=np.divide(efforts, single, out=np.ones(len(single)), where=single > 0),
        effort=efforts[-1] * np.abs(products) * deviations / roots,
    )
