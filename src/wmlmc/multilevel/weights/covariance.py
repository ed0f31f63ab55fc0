"""Checks a covariance that a user gives for a node."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box, describe, difference_matrix
from wmlmc.multilevel.moments import Moments

_ROUNDING = 1e-6
"""A correlation may be off by this much, as it is in a matrix kept in single precision."""


def basis_covariance(index: Index, given: ArrayLike | Moments) -> FloatArray:
    """Return a node's covariance in the difference basis, symmetric and semi-definite.

    `given` is the covariance of the values on `box(index)`, or their `Moments`.
    """
    name = f"the covariance at {describe(index)}"
    size = len(box(index))
    if isinstance(given, Moments):
        if len(given.basis_mean) != 1:
            raise ValueError(f"{name} must be of one output, got {len(given.basis_mean)} outputs")
        if given.kept < 2:
            raise ValueError(f"{name} must come from at least 2 samples, got {given.kept}")
        return _checked(name, given.basis_cov[0], size)
    to_basis = difference_matrix(size)
    return _semidefinite(to_basis @ _checked(name, given, size) @ to_basis.T)


def _checked(name: str, given: ArrayLike, size: int) -> FloatArray:
    matrix = _checks.array(name, given, ndim=2)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, got shape {matrix.shape}")
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.outer(deviations, deviations)
    if (np.abs(matrix - matrix.T) > _ROUNDING * scale).any():
        raise ValueError(f"{name} must be symmetric, got {matrix.tolist()}")
    if (np.abs(matrix) > (1 + _ROUNDING) * scale).any() or (
        np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1))[0] < -_ROUNDING * size
    ):
        raise ValueError(f"{name} must be positive semi-definite, got {matrix.tolist()}")
    return (matrix + matrix.T) / 2


def _semidefinite(matrix: FloatArray) -> FloatArray:
    """Remove the negative eigenvalues that rounding leaves, and change nothing else.

    Every entry carries the rounding error of the raw values, so the repair is not rescaled.
    """
    values, vectors = np.linalg.eigh(matrix)
    repaired: FloatArray = matrix - (vectors * np.minimum(values, 0)) @ vectors.T
    repaired = (repaired + repaired.T) / 2
    np.fill_diagonal(repaired, np.maximum(repaired.diagonal(), 0))
    return repaired
