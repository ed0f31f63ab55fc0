"""Moments from batches of which only power sums are known.

Scatter is the sum of a part between the batches' means and a part within the batches. The sums
give all of it but the cross term within. Means of independent samples have the correlation of
the samples, so that term takes the correlation seen between the batches. Both parts are then
positive semi-definite, and for batches of one sample nothing is estimated.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.multilevel.moments import Moments

SUMS = 6
"""Y, Y^2, Y^3, Y^4, Pf, Pf^2."""
RESOLVED = 1000.0
"""Rounding errors of a power sum. A central moment smaller than this was lost to cancellation."""


def moments_from_sums(sums: NDArray[Any], counts: FloatArray, coupled: bool) -> Moments:
    """`sums` has a row for each batch. Unless `coupled`, Y is the value itself."""
    single = sums.dtype == np.float32
    resolution = RESOLVED * float(np.finfo(np.float32 if single else np.float64).eps)
    sums = sums.astype(np.float64)
    columns = np.array([4, 0] if coupled else [0])
    means, squares = sums[:, columns].T / counts, sums[:, columns + 1].T
    total = counts.sum()

    # Centring on the first batch keeps the variance of a constant at exactly zero.
    deviations = means - means[:, :1]
    offset = deviations @ counts / total
    deviations -= offset[:, None]
    between = np.einsum("ib,jb,b->ij", deviations, deviations, counts)

    within = np.where(counts > 1, np.maximum(squares - counts * means**2, 0), 0)
    lost = within.sum(axis=1) < resolution * squares.sum(axis=1)
    # The means still have their digits, and their scatter estimates the same variance.
    within[lost] = np.outer(between.diagonal()[lost] / max(len(counts) - 1, 1), counts - 1)

    spread = np.sqrt(between.diagonal())
    scales = np.outer(spread, spread)
    correlation = np.clip(between / np.where(scales > 0, scales, 1), -1, 1)
    np.fill_diagonal(correlation, 1)
    roots = np.sqrt(within.sum(axis=1))

    second, gap = within[-1], deviations[-1]
    third, fourth = _higher_within(sums, counts, second, resolution)
    return Moments(
        int(total),
        (means[:, 0] + offset)[None],
        (between + correlation * np.outer(roots, roots))[None],
        (third + gap * (3 * second + counts * gap**2)).sum(keepdims=True),
        (fourth + gap * (4 * third + gap * (6 * second + counts * gap**2))).sum(keepdims=True),
    )


def _higher_within(
    sums: FloatArray, counts: FloatArray, second: FloatArray, resolution: float
) -> tuple[FloatArray, FloatArray]:
    """Each batch's sums of cubed and fourth-power deviations of Y from its own mean."""
    s1, s2, s3, s4 = sums[:, :4].T
    mean = s1 / counts
    third = np.where(counts > 1, s3 - mean * (3 * s2 - 2 * mean * s1), 0)
    fourth = np.where(counts > 1, s4 - mean * (4 * s3 - mean * (6 * s2 - 3 * mean * s1)), 0)
    if fourth.sum() < resolution * s4.sum():
        # Nothing is known of the shape, so take a normal law's.
        return np.zeros(len(counts)), 3 * second**2 / (counts + 1)
    return third, fourth
