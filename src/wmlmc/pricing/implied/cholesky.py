"""Cholesky's factorisation, in pieces that are too small for BLAS to share among threads.

NumPy and SciPy each bring a pool of threads that wait by spinning. On a busy machine, a fit that
woke both took more than ten times as long as one that wakes neither.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtrtri

from wmlmc._checks import FloatArray
from wmlmc.multilevel.weights.dense import product

BLOCK = 48
ROUNDING = 1e-13
"""The diagonal is raised by this share, so that rounding cannot make a pivot negative."""


class Cholesky:
    """The factor of a positive definite matrix, of which only the lower triangle is read."""

    def __init__(self, matrix: FloatArray) -> None:
        self.lower = lower = np.zeros(matrix.shape)
        self._blocks: list[tuple[slice, FloatArray]] = []
        for start in range(0, len(matrix), BLOCK):
            own = slice(start, start + BLOCK)
            known = product(lower[start:, :start], lower[own, :start].T.copy())
            column = matrix[start:, own] - known
            column[:BLOCK] += np.diag(ROUNDING * matrix.diagonal()[own])
            corner = np.linalg.cholesky(column[:BLOCK])
            inverse = dtrtri(corner, lower=1)[0]
            lower[own, own], lower[own.stop :, own] = corner, product(column[BLOCK:], inverse.T)
            self._blocks.append((own, inverse))

    def solve(self, right: FloatArray) -> FloatArray:
        """Return the solution for a vector, or for each column of a matrix."""
        found, lower = np.array(right, ndmin=2).T if right.ndim == 1 else right.copy(), self.lower
        for own, inverse in self._blocks:
            known = product(lower[own, : own.start], found[: own.start])
            found[own] = product(inverse, found[own] - known)
        for own, inverse in reversed(self._blocks):
            known = product(lower[own.stop :, own].T, found[own.stop :])
            found[own] = product(inverse.T, found[own] - known)
        return found.reshape(right.shape)
