"""The best linear unbiased weights on any downward-closed set of nodes.

Node `k` gives the coefficients `a[k]` to the sample means of its box, in the difference basis.
With covariances `C` and costs `c`, the square root of cost times variance is at best

    sum of sqrt(c[k] * a[k] @ C[k] @ a[k]),

which is convex. The constraint is linear: the estimator's mean must be the target.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, up_to
from wmlmc.multilevel.weights.constraint import BoxLayout
from wmlmc.multilevel.weights.dense import spectrum
from wmlmc.multilevel.weights.sum_of_norms import iterates, least_squares

Numbers: TypeAlias = Sequence[float] | FloatArray

_LEAST_VARIANCE = 1e-20
"""A weighted variance is raised to this share of the plain estimator's objective."""
_LEAST_EIGENVALUE = 1e-13
"""The eigenvalues of a correlation matrix are raised to this."""
_LEAST_SHARE_OF_VARIANCE = 1e-12
"""This replaces both floors when counts are fixed, since none can then shrink to ease the
system."""


class BoxProblem:
    """Chooses coefficients for the nodes `indices`, which may come in any order.

    `target[k]` multiplies the mean of node `k`'s mixed difference; the default is all ones.
    Covariances and coefficients are in the difference basis, one array a node.
    """

    def __init__(self, indices: Sequence[Index], target: Numbers | None = None) -> None:
        self.indices = tuple(indices)
        self.target = np.ones(len(indices)) if target is None else np.array(target, dtype=float)
        self._size = float(np.abs(self.target).max())
        self._layout = layout = BoxLayout(self.indices, self.target)
        self._origins = sorted(up_to(layout.highest_origin()))
        # By origin and node: the one position that plain MIMC uses, and its coefficient.
        gaps = layout.levels - np.array(self._origins)[:, None]
        self._plain_positions = ((gaps > 0) * layout.bits).sum(axis=2)
        self._plain_weights = (gaps >= 0).all(axis=2) * self.target

    def origins(self) -> list[Index]:
        """Return the indices from which unweighted differences can add up to the target."""
        return list(self._origins)

    def plain(self, origin: Index) -> list[FloatArray]:
        """Return the coefficients of unweighted MIMC that starts from `origin`."""
        if origin not in self._origins:
            raise ValueError(
                f"origin must be an index from {self._origins[0]} to {self._origins[-1]}, "
                f"got {origin}"
            )
        return self._layout.unpad(self._plain(self._origins.index(origin)))

    def best_plain(
        self, covariances: Sequence[FloatArray], costs: Numbers
    ) -> tuple[Index, list[FloatArray]]:
        """Return the origin that gives unweighted MIMC the least work, and its coefficients."""
        terms = self._plain_variances(self._layout.pad(covariances)) * np.asarray(costs)
        origin = self._origins[np.sqrt(terms).sum(axis=1).argmin()]
        return origin, self.plain(origin)

    def best_for_counts(
        self, covariances: Sequence[FloatArray], counts: Numbers
    ) -> list[FloatArray]:
        """Return the coefficients of least variance."""
        weighted = self._layout.pad(covariances) / np.asarray(counts, dtype=float)[:, None, None]
        totals = self._plain_variances(weighted).sum(axis=1)
        origin = int(totals.argmin())
        if totals[origin] == 0:
            return self.plain(self._origins[origin])
        weighted /= totals[origin]
        whitening = self._whitening(weighted, _LEAST_SHARE_OF_VARIANCE, _LEAST_SHARE_OF_VARIANCE)
        best = self._for_shares(whitening, whitening @ self._layout.means, np.ones(len(counts)))
        if variances(weighted, best).sum() >= 1:
            best = self._plain(origin)
        return self._layout.unpad(best)

    def optimum(
        self, covariances: Sequence[FloatArray], costs: Numbers, *, tolerance: float = 1e-11
    ) -> list[FloatArray]:
        """Return the coefficients of least work, to a relative `tolerance` where rounding allows.

        Nodes that drop out get exact zeros.
        """
        weighted = self._layout.pad(covariances) * np.asarray(costs)[:, None, None]
        plain_norms = np.sqrt(self._plain_variances(weighted))
        origin = int(plain_norms.sum(axis=1).argmin())
        best, scale = self._plain(origin), plain_norms[origin].sum()
        if scale == 0 or len(self.indices) == 1:
            return self._layout.unpad(best)
        weighted /= scale**2
        whitening = self._whitening(weighted, _LEAST_VARIANCE, _LEAST_EIGENVALUE)
        blocks = whitening @ self._layout.means
        last = self._layout.last
        corrections = weighted[self._layout.nodes, last, last] * self._size**2
        sizes = np.sqrt(corrections.clip(_LEAST_VARIANCE, 1))
        least = 1.0

        def improve(shares: FloatArray, by: float) -> None:
            nonlocal best, least
            if self._layout.reaches_target(shares > 0):
                candidate = self._for_shares(whitening, blocks, shares)
                objective = float(np.sqrt(variances(weighted, candidate)).sum())
                if objective < least * (1 - by):
                    best, least = candidate, objective

        steps = []
        for step in iterates(blocks, self.target, sizes):
            steps.append(step)
            if step.error <= tolerance:
                improve(step.kept, 0)
                if least <= step.bound * (1 + tolerance):
                    return self._layout.unpad(best)
        closest = min(steps, key=lambda step: step.objective)
        improve(closest.kept, 0)
        improve(closest.shares, max(tolerance, 1e-7))
        return self._layout.unpad(best)

    def _plain(self, origin: int) -> FloatArray:
        coefficients = np.zeros(self._layout.used.shape)
        positions = self._plain_positions[origin]
        coefficients[self._layout.nodes, positions] = self._plain_weights[origin]
        return coefficients

    def _plain_variances(self, padded: FloatArray) -> FloatArray:
        """Return the variance of each node's term, by origin and node."""
        positions = self._plain_positions
        terms: FloatArray = (
            self._plain_weights**2 * padded[self._layout.nodes, positions, positions]
        )
        return np.maximum(terms, 0)

    def _whitening(self, padded: FloatArray, variance: float, eigenvalue: float) -> FloatArray:
        """Return matrices `W` such that `W.T @ W` inverts the covariance, raised to the floors."""
        diagonal = padded.diagonal(axis1=1, axis2=2) * self._size**2
        # Scaling the system absorbs any tiny mixed difference, but not a tiny sum of several.
        sums = (eigenvalue * diagonal.max(axis=1, keepdims=True)).clip(variance, eigenvalue)
        floors = np.repeat(sums, self._layout.width, axis=1)
        floors[self._layout.nodes, self._layout.last] = variance
        deviations = np.sqrt(np.maximum(diagonal, floors)) / self._size
        values, vectors = spectrum(padded, deviations)
        scaled = vectors * (self._layout.used / deviations)[..., None]
        whitening: FloatArray = scaled / np.sqrt(np.maximum(values, eigenvalue))[:, None]
        return whitening.swapaxes(1, 2)

    def _for_shares(
        self, whitening: FloatArray, blocks: FloatArray, shares: FloatArray
    ) -> FloatArray:
        solution, _ = least_squares(blocks, self.target, shares)
        coefficients: FloatArray = np.einsum("kp,kpq->kq", solution, whitening)
        self._layout.repair(coefficients, shares > 0)
        return coefficients


def variances(covariances: FloatArray, coefficients: FloatArray) -> FloatArray:
    """Return the variance of one sample of a node's weighted sum. Leading axes broadcast."""
    forms = np.einsum("...p,...pq,...q->...", coefficients, covariances, coefficients)
    return np.asarray(np.maximum(forms, 0))
