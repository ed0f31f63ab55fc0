"""Moments from batches of which only power sums are known.

Scatter is the sum of a part between the batches' means and a part within the batches. The sums
give all of it but the cross term within. Means of independent samples have the correlation of
the samples, so that term takes the correlation seen between the batches. Both parts are then
positive semi-definite, and for batches of one sample nothing is estimated.

A run makes too few calls for that, and takes the cross term from the level below instead.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.moments import Moments

SUMS = 6
"""Y, Y^2, Y^3, Y^4, Pf, Pf^2."""
RESOLVED = 1000.0
"""Rounding errors of a power sum. A central moment smaller than this was lost to cancellation."""
MOST_CORRELATION = 0.99
DOUBT = 1.5
"""Standard errors by which a cross moment is moved toward where weights would gain nothing."""


def moments_from_sums(sums: NDArray[Any], counts: FloatArray, coupled: bool) -> Moments:
    """`sums` has a row for each batch. Unless `coupled`, Y is the value itself."""
    resolution = _resolution(sums)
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


def lost_variance(sums: NDArray[Any], counts: FloatArray) -> bool:
    """Whether the mean of Y or of Pf is so large that rounding hides its variance in a batch."""
    totals, squares = (sums[:, columns].astype(np.float64) for columns in ([0, 4], [1, 5]))
    within = (squares - totals**2 / counts[:, None]).sum(axis=0)
    return bool(counts.max() > 1 and (within < _resolution(sums) * squares.sum(axis=0)).any())


def with_cross_moments(nodes: dict[Index, Moments]) -> dict[Index, Moments]:
    """The variance of Pc is that of Pf one level down, and it fixes the covariance of Pf and Y.

    The two variances come from different samples, so this is sharp only on coarse levels, which is
    where weights pay. Of the values that their noise allows, the least favourable is taken.
    """
    (origin, lower), *finer = nodes.items()
    completed, below = {origin: lower}, lower.basis_cov.item() / lower.count
    excess = max(2.0, lower.kurtosis.item() - 1)
    for index, moments in finer:
        fine, own = moments.basis_cov[0].diagonal().tolist()
        coarse = lower.basis_cov.item(0, 0, 0)
        noise = max(fine, coarse) * math.sqrt(excess * (1 / moments.count + 1 / lower.count)) / 2
        seen, neutral = (fine + own - coarse) / 2, own + moments.count * below
        cross = min(max(neutral, seen - DOUBT * noise), seen + DOUBT * noise)
        limit = MOST_CORRELATION * math.sqrt(fine) * math.sqrt(own)
        comoment = moments.comoment.copy()
        comoment[0, 0, 1] = comoment[0, 1, 0] = min(max(cross, -limit), limit) * (moments.count - 1)
        completed[index] = replace(moments, comoment=comoment)
        lower, below = moments, min(below + own / moments.count, fine / moments.count)
    return completed


def _resolution(sums: NDArray[Any]) -> float:
    return RESOLVED * float(np.finfo(np.float32 if sums.dtype == np.float32 else np.float64).eps)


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
