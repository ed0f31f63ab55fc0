"""Dense linear algebra whose bits do not depend on the BLAS thread count.

The weights decide the sample counts, so their rounding is part of what a seed reproduces. BLAS
only ever sees pieces that are too small for it to share among threads.
"""

from __future__ import annotations

import numpy as np

from wmlmc._checks import FloatArray

_SERIAL_WORK = 64**3
"""OpenBLAS keeps a product of at most this many terms on one thread."""
_STRIP = 16
_LEAF = 30


def apply(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Return `matrix @ vector`."""
    result: FloatArray = np.einsum("...j,j->...", matrix, vector)
    return result


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return `left @ right`."""
    (rows, inner), columns = left.shape, right.shape[1]
    if min(rows, columns) == 1:
        return np.asarray(np.einsum("ik,kj->ij", left, right))
    if rows * inner * columns <= _SERIAL_WORK:
        return left @ right
    result = np.empty((rows, columns))
    width = max(_SERIAL_WORK // (_STRIP * inner), 1)
    for top in range(0, rows, _STRIP):
        for start in range(0, columns, width):
            down, across = slice(top, top + _STRIP), slice(start, start + width)
            result[down, across] = product(left[down], right[:, across])
    return result


def gram(rows: FloatArray) -> FloatArray:
    """Return `rows.T @ rows`, to be read on and below the diagonal only."""
    size = rows.shape[1]
    if rows.size * size <= _SERIAL_WORK:
        # The copy avoids the symmetric routine of BLAS, which starts its threads sooner.
        return product(rows.T.copy(), rows)
    result = np.zeros((size, size))
    # Columns often start with a long run of zeros.
    starts = (rows != 0).argmax(axis=0)
    for top in range(0, size, _STRIP):
        strip = slice(top, top + _STRIP)
        used = rows[starts[strip].min() :, : strip.stop]
        result[strip, : strip.stop] = product(used[:, strip].T.copy(), used)
    return result


def inverse_root(matrix: FloatArray) -> FloatArray:
    """Return a matrix `R` for which `R.T @ R` inverts the semi-definite `matrix` on its range.

    Only the lower triangle is read. The diagonal is scaled to 1, then raised by the least amount
    that lets Cholesky succeed.
    """
    diagonal = matrix.diagonal()
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scaled = matrix * scale * scale[:, None]
    shift = 1e-15
    while True:
        np.fill_diagonal(scaled, 1 + shift)
        try:
            root: FloatArray = _inverse_cholesky(scaled) * scale
        except np.linalg.LinAlgError:
            if shift > 1:
                raise
            shift *= 10
        else:
            return root


def eliminate(system: FloatArray) -> FloatArray:
    """Solve many small, positive definite systems in place, and return their pivots.

    `system` has the axes (row, column, ...). The columns past the square hold the right-hand sides,
    and then the solutions. With the many systems last, this is some ten times as fast as LAPACK.
    """
    size = len(system)
    for k in range(size):
        scaled = system[k, k + 1 :] / system[k, k]
        for row in range(k + 1, size):  # by symmetry, only from the diagonal on
            system[row, row:] -= system[k, row] * scaled[row - k - 1 :]
        system[k, k + 1 :] = scaled
    for k in reversed(range(1, size)):
        system[:k, size:] -= system[:k, k, None] * system[k, size:]
    return system[range(size), range(size)]


def spectrum(covariances: FloatArray, deviations: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return eigenvalues and eigenvectors of the correlations, given positive `deviations`.

    Unlike those of a covariance, they resolve a small difference beside a large value.
    """
    correlations = np.clip(covariances / deviations[..., None] / deviations[..., None, :], -1, 1)
    diagonal = np.arange(deviations.shape[-1])
    correlations[..., diagonal, diagonal] = 1
    values, vectors = np.linalg.eigh(correlations)
    return np.maximum(values, 0), vectors


def _inverse_cholesky(matrix: FloatArray) -> FloatArray:
    size = len(matrix)
    if size <= _LEAF:
        # NumPy has no triangular solve, but the factor of this bordered matrix holds the inverse.
        bordered = np.eye(2 * size, k=-size)
        bordered[:size, :size] = matrix
        np.fill_diagonal(bordered[size:, size:], 1e200)
        return np.asarray(np.linalg.cholesky(bordered)[size:, :size].T, dtype=np.float64)
    half = size // 2
    root = np.zeros_like(matrix)
    root[:half, :half] = first = _inverse_cholesky(matrix[:half, :half])
    link = product(matrix[half:, :half], first.T)
    root[half:, half:] = second = _inverse_cholesky(matrix[half:, half:] - gram(link.T))
    root[half:, :half] = -product(second, product(link, first))
    return root
