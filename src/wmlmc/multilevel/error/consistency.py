"""The telescoping check: a node's coarse values must have the means of the fine values below."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box, describe, difference_matrix
from wmlmc.multilevel.error.small_samples import SMALL_SAMPLE
from wmlmc.multilevel.exceptions import CouplingWarning
from wmlmc.multilevel.moments import Moments

MISMATCH = 5.0
"""A gap must exceed this many standard errors, as runs compare many samples far from normal."""
EQUAL_SAMPLES = 8
"""A task with this many distinct values is not an indicator's, which can agree by chance."""


def count_equal_columns(count: int, values: FloatArray) -> int:
    """Update `State.equal_columns` with a task's first values, of shape `(n, box, outputs)`."""
    if count < 0 or values.shape[1] == 1:
        return count
    values = values[np.isfinite(values).all(axis=(1, 2))]
    if (values != values[:, :1]).any():
        return -1
    return max(count, len(np.unique(values[:, 0], axis=0)))


def equal_column_warnings(count: int) -> list[CouplingWarning]:
    """Warn of equal columns, which the telescoping check misses on a statistic's indicators."""
    message = (
        "the sampler gave equal values for a level and the one below, so every correction is 0 "
        "and the estimate is that of level 0, whose bias is unknown. Each column must be computed "
        "at its own level. If the levels are meant to be the same, give exact_at=0"
    )
    return [CouplingWarning(message)] if count >= EQUAL_SAMPLES else []


def mismatch_messages(scores: Mapping[Index, float], outputs: int) -> list[str]:
    """Describe the `mismatches`. The threshold rises with the outputs, to avoid false alarms."""
    bar = math.sqrt(MISMATCH**2 + 4 * math.log(max(1.0, outputs / 24)))
    return [
        f"the coarse values at {describe(index)} differ in mean from the fine values below "
        f"by {score:.3g} standard errors"
        for index, score in scores.items()
        if score > bar
    ]


def mismatches(
    nodes: Mapping[Index, Moments], negligible: FloatArray | None = None
) -> dict[Index, float]:
    """Return each node's worst disagreement with a lower node, in standard errors.

    `negligible` is a gap, by output, that is too small to matter however sure it is. Outputs
    past its end are not checked.
    """
    chosen = slice(None if negligible is None else len(negligible))
    least = 1e-300 if negligible is None else negligible + 1e-300
    summaries = {index: _values(moments, chosen) for index, moments in nodes.items()}
    worst = {}
    for index, (means, variances) in summaries.items():
        scores = []
        for position, corner in enumerate(box(index)[1:], start=1):
            own_means, own_variances = summaries[corner]
            # If the coupling is right the two have one law, so a pilot's low variance is ignored.
            variance = np.maximum(variances[:, position], own_variances[:, 0])
            error = np.sqrt(variance * (1 / nodes[index].kept + 1 / nodes[corner].kept))
            # The variance of a few samples is itself unsure.
            if (count := nodes[index].kept + nodes[corner].kept) < 2 * SMALL_SAMPLE:
                error *= 1 + 100 / count**2
            rounding = 1e-6 * np.abs(own_means[:, 0]) + least
            scores.append((np.abs(means[:, position] - own_means[:, 0]) / (error + rounding)).max())
        if scores:
            worst[index] = float(max(scores))
    return worst


def _values(moments: Moments, chosen: slice) -> tuple[FloatArray, FloatArray]:
    to_values = difference_matrix(moments.basis_mean.shape[1])
    pairs = (to_values[:, :, None] * to_values[:, None]).reshape(len(to_values), -1)
    variances = moments.basis_cov[chosen].reshape(-1, pairs.shape[1]) @ pairs.T
    return moments.basis_mean[chosen] @ to_values.T, np.maximum(variances, 0)
