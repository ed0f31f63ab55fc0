"""Checks, repairs and factorises a correlation matrix."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._warnings import InputWarning, warn

TOLERANCE = 1e-6
"""Loose enough for a matrix that has been through single precision."""
QUOTED_DECIMALS = range(2, 7)
"""0.9 is taken for 0.90: a gap of 0.05 is another market, and not rounding."""
MOST_PROJECTIONS = 100


def correlation_matrix(corr: ArrayLike, size: int) -> FloatArray:
    """A checked matrix, from itself or from one correlation for all pairs."""
    if np.isscalar(corr) or getattr(corr, "ndim", None) == 0:
        matrix = np.full((size, size), _checks.real("corr", corr, at_least=-1, at_most=1))
        np.fill_diagonal(matrix, 1.0)
    else:
        matrix = _checks.array("corr", corr, ndim=2)
    if matrix.shape != (size, size):
        raise ValueError(f"corr must have shape {(size, size)}, got {matrix.shape}")
    lopsided = abs(matrix - matrix.T) + np.diag(abs(matrix.diagonal() - 1))
    _checks.refuse_any("corr", matrix, abs(matrix) > 1 + TOLERANCE, "hold numbers from -1 to 1")
    _checks.refuse_any(
        "corr", matrix, lopsided > TOLERANCE, "be symmetric with ones on its diagonal"
    )
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest >= -TOLERANCE:
        return matrix
    repaired = _before_rounding(matrix)
    if repaired is None:
        raise ValueError(
            f"corr must be positive semidefinite, got {corr!r:.400} with an eigenvalue of "
            f"{lowest:.3g}: no {size} assets can have these correlations"
        )
    warn(
        InputWarning(
            f"corr has an eigenvalue of {lowest:.3g}, which rounding explains. The nearest valid "
            f"matrix is used, and differs by at most {abs(repaired - matrix).max():.2g}."
        )
    )
    return repaired


def _before_rounding(matrix: FloatArray) -> FloatArray | None:
    """The nearest valid matrix, unless it shows that no valid one rounds to `matrix`."""
    quoted = (d for d in QUOTED_DECIMALS if abs(matrix - matrix.round(d)).max() < 1e-7)
    if (decimals := next(quoted, None)) is None:
        return None
    rounding = 0.5 * 10.0**-decimals
    # Moving each entry by `rounding` can raise an eigenvalue only so far.
    values, vectors = np.linalg.eigh(matrix)
    if (values + rounding * (abs(vectors).sum(axis=0) ** 2 - 1)).min() < -TOLERANCE:
        return None
    nearest = _nearest(matrix, 1e-4 * rounding)
    # Valid matrices are a convex set, so each has an entry at least this far from the matrix's.
    change = abs(nearest - matrix)
    if (change**2).sum() / change.sum() > 1.001 * rounding or change.max() > 4 * rounding:
        return None
    return nearest.round(10)  # a checkpoint must know it again under another LAPACK


def _nearest(matrix: FloatArray, precision: float) -> FloatArray:
    """In the Frobenius norm, by Higham's alternating projections."""
    shifted = matrix.copy()
    for _ in range(MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(shifted)
        semidefinite = (vectors * np.maximum(values, 0)) @ vectors.T
        shortfall = 1 - semidefinite.diagonal()
        if abs(shortfall).max() < precision:
            break
        shifted += np.diag(shortfall)
    deviations = np.sqrt(semidefinite.diagonal())
    return np.asarray(0.5 * (semidefinite + semidefinite.T) / np.outer(deviations, deviations))


def principal_loadings(corr: FloatArray) -> FloatArray:
    """Loadings on independent factors, largest first, which is the order Sobol points want."""
    # Equal correlations repeat an eigenvalue, and its vectors would then be LAPACK's whim. Scaling
    # the assets slightly apart makes them unique, so that a seed means the same everywhere.
    apart = 1 + np.linspace(0, 0.01, len(corr))
    variances, vectors = np.linalg.eigh(corr * np.outer(apart, apart))
    kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
    loadings = vectors[:, kept] * np.sqrt(variances[kept])
    loadings *= np.where(np.cos(np.arange(len(corr))) @ loadings < 0, -1.0, 1.0)
    return np.ascontiguousarray(loadings / np.linalg.norm(loadings, axis=1, keepdims=True))


def room_to_move(corr: FloatArray) -> FloatArray | None:
    """How far each pair's correlation can fall and rise alone. None if the matrix is singular."""
    if np.linalg.eigvalsh(corr)[0] < TOLERANCE:
        return None
    inverse = np.linalg.inv(corr)
    sizes = np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal())) + np.eye(len(corr))
    return np.array([1 / (sizes + inverse), 1 / (sizes - inverse)])


def moved_loadings(loadings: FloatArray, i: int, j: int, shift: float) -> FloatArray:
    """The nearest whose correlation of `i` and `j` is so much more. They must be square."""
    inverse = np.linalg.inv(loadings)
    change = shift * np.outer(inverse[:, i], inverse[:, j])
    values, vectors = np.linalg.eigh(np.eye(len(loadings)) + change + change.T)
    return np.asarray(loadings @ (vectors * np.sqrt(values)) @ vectors.T)
