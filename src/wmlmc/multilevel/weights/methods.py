"""How each method combines the nodes' sample means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.weights import one_index
from wmlmc.multilevel.weights.one_index import Coefficients, Matrix

METHODS = ("wmlmc", "mlmc", "mc")


class Combiner(Protocol):
    def for_costs(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Coefficients:
        """Return the coefficients of least work, were every sample still to be taken."""

    def for_counts(self, covariances: Sequence[Matrix], counts: Sequence[float]) -> Coefficients:
        """Return the coefficients that give the least variance from these samples."""

    def origin(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Index:
        """Return where the unweighted method would start."""


def combiner(indices: Sequence[Index], method: str, extrapolation: Sequence[float]) -> Combiner:
    """`extrapolation` is the extra weight of the finest correction, by direction."""
    if len(indices[0]) == 1:
        return _Chain(method, extrapolation[0])
    return _Boxes(indices, method, extrapolation)


class _Chain:
    def __init__(self, method: str, extrapolation: float) -> None:
        self.method, self.extrapolation = method, extrapolation

    def for_costs(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Coefficients:
        if self.method == "wmlmc":
            complements = one_index.optimal_complements(covariances, costs, self.extrapolation)
        else:
            complements = one_index.plain_complements(len(costs), *self.origin(covariances, costs))
        return one_index.coefficients(complements, self.extrapolation)

    def for_counts(self, covariances: Sequence[Matrix], counts: Sequence[float]) -> Coefficients:
        if self.method == "wmlmc":
            complements = one_index.complements_for_counts(covariances, counts, self.extrapolation)
        else:
            origin = self._start(covariances, [1 / count for count in counts], 1.0)
            complements = one_index.plain_complements(len(counts), origin)
        return one_index.coefficients(complements, self.extrapolation)

    def origin(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Index:
        return (self._start(covariances, costs, 0.5),)

    def _start(self, covariances: Sequence[Matrix], factors: Sequence[float], power: float) -> int:
        if self.method == "mc":
            return len(factors) - 1
        fine, corrections = (
            [math.pow(cov[at][at] * f, power) for cov, f in zip(covariances, factors, strict=True)]
            for at in (0, -1)
        )
        corrections[-1] *= (1 + self.extrapolation) ** (2 * power)
        return one_index.best_origin(fine, corrections)


class _Boxes:
    def __init__(self, indices: Sequence[Index], method: str, extrapolation: Sequence[float]):
        from wmlmc.multilevel.weights.convex import BoxProblem

        levels = np.array(indices)
        finest = (levels == levels.max(axis=0)) & (levels > 0)
        self.problem = BoxProblem(indices, (1 + finest * np.array(extrapolation)).prod(axis=1))
        self.method = method

    def for_costs(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Coefficients:
        if self.method == "wmlmc":
            rows = self.problem.optimum(list(map(np.array, covariances)), costs, tolerance=1e-2)
            return [row.tolist() for row in rows]
        return self._plain(self.origin(covariances, costs))

    def for_counts(self, covariances: Sequence[Matrix], counts: Sequence[float]) -> Coefficients:
        if self.method == "wmlmc":
            rows = self.problem.best_for_counts(list(map(np.array, covariances)), counts)
            return [row.tolist() for row in rows]

        def variance(rows: Coefficients) -> float:
            terms = zip(rows, covariances, counts, strict=True)
            return sum(one_index.variance_of(row, cov) / count for row, cov, count in terms)

        origins = self.problem.origins()
        return min(map(self._plain, origins[-1:] if self.method == "mc" else origins), key=variance)

    def origin(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Index:
        if self.method == "mc":
            return self.problem.origins()[-1]
        return self.problem.best_plain(list(map(np.array, covariances)), costs)[0]

    def _plain(self, origin: Index) -> Coefficients:
        return [row.tolist() for row in self.problem.plain(origin)]
