"""Moments from batches of which only power sums are known.

Scatter is the sum of a part between the batches' means and a part within the batches. The sums
give all of it but the cross term within. Means of independent samples have the correlation of
the samples, so that term takes the correlation seen between the batches. Both parts are then
positive semi-definite, and for batches of one sample nothing is estimated.

A run's tasks may have few calls each, so it pools the correlation over all the calls of a level.
The level below cannot supply it: Pc need only have the mean of Pf there, and not its variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.moments import Moments

SUMS = 6
"""The sums are those of Y, Y^2, Y^3, Y^4, Pf and Pf^2."""
RESOLVED = 1000.0
"""A central moment smaller than this many rounding errors of its power sum was lost to them."""
MOST_CORRELATION = 0.99
USEFUL_CORRELATION = 0.2
"""With less, a weight would save under 4% of a level's variance."""
FEWEST_CALLS = 16
"""Fewer calls say nothing reliable about a correlation."""
STANDARD_ERRORS = 1.0
"""A cross moment is moved this many standard errors toward where weights would gain nothing."""


def moments_from_sums(sums: NDArray[Any], counts: FloatArray, coupled: bool) -> Moments:
    """`sums` has a row for each batch. Unless `coupled`, Y is the value itself."""
    resolution = _resolution(sums)
    sums = sums.astype(np.float64)
    columns = np.array([4, 0] if coupled else [0])
    means, squares = sums[:, columns].T / counts, sums[:, columns + 1].T
    mean, deviations, between = _between(means, counts)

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
        int(counts.sum()),
        mean[None],
        (between + correlation * np.outer(roots, roots))[None],
        (third + gap * (3 * second + counts * gap**2)).sum(keepdims=True),
        (fourth + gap * (4 * third + gap * (6 * second + counts * gap**2))).sum(keepdims=True),
    )


def lost_variance(sums: NDArray[Any], counts: FloatArray) -> bool:
    """Return whether the mean of Y or Pf is so large that rounding hides a batch's variance."""
    totals, squares = (sums[:, columns].astype(np.float64) for columns in ([0, 4], [1, 5]))
    within = (squares - totals**2 / counts[:, None]).sum(axis=0)
    return bool(counts.max() > 1 and (within < _resolution(sums) * squares.sum(axis=0)).any())


def varied(sums: NDArray[Any], count: int) -> bool:
    """Return whether one batch's samples of Y or Pf differ by more than rounding error."""
    totals, squares = sums[[0, 4]].astype(np.float64), sums[[1, 5]].astype(np.float64)
    return bool((squares - totals**2 / count > _resolution(sums) * squares).any())


def call_scatter(sums: NDArray[Any], counts: FloatArray) -> FloatArray:
    """Return the degrees of freedom and the scatter of the batches' means: Pf Pf, Pf Y, Y Y.

    The four numbers add up over tasks.
    """
    between = _between(sums[:, [4, 0]].T.astype(np.float64) / counts, counts)[-1]
    return np.array([len(counts) - 1, *between[np.triu_indices(2)]])


def with_cross_moments(
    nodes: dict[Index, Moments], scatters: Mapping[int, FloatArray]
) -> dict[Index, Moments]:
    """Give each level the correlation of Pf and Y that the `call_scatter` of all its calls shows.

    Of the values that its noise allows, the least favourable to weights is taken. With few calls
    that leaves a weight of 1, whose variance is that of Y and needs no correlation.
    """
    (origin, lower), *finer = nodes.items()
    completed, below = {origin: lower}, lower.basis_cov.item() / lower.count
    for index, moments in finer:
        fine, own = moments.basis_cov[0].diagonal().tolist()
        low, high = _correlation_range(scatters.get(index[0], np.zeros(4)))
        scale, neutral = math.sqrt(fine) * math.sqrt(own), own + moments.count * below
        cross = min(max(neutral, low * scale), high * scale)
        comoment = moments.comoment.copy()
        comoment[0, 0, 1] = comoment[0, 1, 0] = cross * (moments.count - 1)
        completed[index] = replace(moments, comoment=comoment)
        # It must be the weighted estimate's variance, or `neutral` would not give a weight of 1.
        control = fine - 2 * cross + neutral
        gain = (fine - cross) ** 2 / control if control > 0 else 0.0
        below = max(fine - gain, 0.0) / moments.count
    return completed


def shows_correlation(scatter: FloatArray) -> bool:
    """Return whether a `call_scatter` shows a correlation that is worth measuring closely."""
    low, high = _correlation_range(scatter)
    return max(low, -high) > USEFUL_CORRELATION


def _correlation_range(scatter: FloatArray) -> tuple[float, float]:
    """Return an interval of `STANDARD_ERRORS` each way, by Fisher's transformation."""
    freedom, fine, cross, own = scatter.tolist()
    most = math.atanh(MOST_CORRELATION)
    centre, width = 0.0, most
    if freedom >= FEWEST_CALLS and min(fine, own) > 0:
        correlation = cross / math.sqrt(fine) / math.sqrt(own)
        centre = math.atanh(min(max(correlation, -MOST_CORRELATION), MOST_CORRELATION))
        width = STANDARD_ERRORS / math.sqrt(freedom - 2)
    return math.tanh(max(-most, centre - width)), math.tanh(min(most, centre + width))


def _between(means: FloatArray, counts: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the overall mean, each batch's deviation from it, and their scatter."""
    # Centring on the first batch keeps the variance of a constant at exactly zero.
    deviations = means - means[:, :1]
    offset = deviations @ counts / counts.sum()
    deviations -= offset[:, None]
    scatter = np.einsum("ib,jb,b->ij", deviations, deviations, counts)
    return means[:, 0] + offset, deviations, scatter


def _resolution(sums: NDArray[Any]) -> float:
    return RESOLVED * float(np.finfo(np.float32 if sums.dtype == np.float32 else np.float64).eps)


def _higher_within(
    sums: FloatArray, counts: FloatArray, second: FloatArray, resolution: float
) -> tuple[FloatArray, FloatArray]:
    """Return each batch's sums of cubed and fourth-power deviations of Y from its own mean."""
    s1, s2, s3, s4 = sums[:, :4].T
    mean = s1 / counts
    third = np.where(counts > 1, s3 - mean * (3 * s2 - 2 * mean * s1), 0)
    fourth = np.where(counts > 1, s4 - mean * (4 * s3 - mean * (6 * s2 - 3 * mean * s1)), 0)
    if fourth.sum() < resolution * s4.sum():
        # Nothing is known of the shape, so take a normal law's.
        return np.zeros(len(counts)), 3 * second**2 / (counts + 1)
    return third, fourth
