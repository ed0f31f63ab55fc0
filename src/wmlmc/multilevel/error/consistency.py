"""The telescoping check: a node's coarse values must have the means of the fine values below."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box, difference_matrix
from wmlmc.multilevel.moments import Moments

MISMATCH = 5.0
"""Standard errors. Runs make many comparisons, on samples that are far from normal."""


def mismatches(
    nodes: Mapping[Index, Moments], negligible: Sequence[float] = (0.0,)
) -> dict[Index, float]:
    """For each node with a box, its worst disagreement with a lower node, in standard errors.

    `negligible` is a gap, by output, that is too small to matter however sure it is.
    """
    summaries = {index: _values(moments) for index, moments in nodes.items()}
    worst = {}
    for index, (means, variances) in summaries.items():
        scores = []
        for position, corner in enumerate(box(index)[1:], start=1):
            own_means, own_variances = summaries[corner]
            # If the coupling is right the two have one law, so a pilot's low variance is ignored.
            variance = np.maximum(variances[:, position], own_variances[:, 0])
            error = np.sqrt(variance * (1 / nodes[index].count + 1 / nodes[corner].count))
            rounding = 1e-6 * np.abs(own_means[:, 0]) + negligible + 1e-300
            scores.append((np.abs(means[:, position] - own_means[:, 0]) / (error + rounding)).max())
        if scores:
            worst[index] = float(max(scores))
    return worst


def _values(moments: Moments) -> tuple[FloatArray, FloatArray]:
    to_values = difference_matrix(moments.basis_mean.shape[1])
    variances = np.einsum("pi,oij,pj->op", to_values, moments.basis_cov, to_values)
    return moments.basis_mean @ to_values.T, np.maximum(variances, 0)
