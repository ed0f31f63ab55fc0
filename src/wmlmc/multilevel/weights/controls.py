"""Weights for controls whose means are known.

Such a control is a level that needs no samples below it. Subtracting it from every level, with
one weight, leaves the limit as it was, even if only the control's own limit has that mean: the
levels then measure the bias of the difference. The weights minimise the same sum of roots of cost
times variance as those of the levels do. They are fitted to trial samples, so they add no bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.moments import REPLICATES

WORTH_KEEPING = 0.93
"""A control must cut the work to this share, beyond what chance would."""
FEWEST_NETS = 128


class Term(NamedTuple):
    """Trial samples of a value, or of a correction, with the controls' in the further columns."""

    samples: FloatArray
    cost: float
    """The cost of one sample, in proportion to the other terms'."""


def terms_of(values: FloatArray, sobol: bool, costs: tuple[float, float]) -> list[Term]:
    """Split one node's `(count, box, columns)`, given the costs of a value and a correction.

    Sobol points remove much of the variance that a control would, so under them each row is the
    mean of a small net.
    """
    if sobol:
        points = max(1, len(values) // FEWEST_NETS)
        values = values.reshape(
            -1, min(points, len(values) // REPLICATES), REPLICATES, *values.shape[1:]
        )
        values = values.mean(axis=1).reshape(-1, *values.shape[3:])
    terms = [Term(values[:, 0], costs[0])]
    return terms + [Term(values[:, 0] - values[:, k], costs[1]) for k in range(1, values.shape[1])]


def fit_controls(
    terms: Sequence[Term], columns: Sequence[int], weighted: bool
) -> tuple[FloatArray, float]:
    """Return the weights of `columns[1:]` as controls of the first, and the share of work left.

    Controls join one at a time, and a useless one gets 0. Unless `weighted`, the others get 1.
    """
    rows, costs = len(terms[0].samples), np.array([term.cost for term in terms])
    centred = np.array([term.samples[:, columns] for term in terms])
    centred -= centred.mean(axis=1, keepdims=True)
    units = abs(centred).max(axis=(0, 1))
    weights = np.zeros(len(columns) - 1)
    if not (units[0] > 0 and np.isfinite(units).all()):
        return weights, 1.0
    units[units == 0] = 1.0
    centred /= units
    # Not matmul: BLAS may sum in an order that depends on its thread count.
    squares = np.einsum("tni,tnj->tij", centred, centred) * costs[:, None, None]

    def roots(trial: FloatArray) -> FloatArray:
        row = np.concatenate([[1.0], -trial])
        return np.asarray(np.sqrt(np.maximum(squares @ row @ row, 1e-14 * squares[:, 0, 0].max())))

    def best_with(chosen: list[int]) -> FloatArray:
        trial = weights.copy()
        if not weighted:
            trial[chosen] = units[1:][chosen] / units[0]
            return trial
        picked = np.add(chosen, 1)
        for _ in range(len(terms)):  # least squares, reweighted toward the sum of roots
            total = (squares / roots(trial)[:, None, None]).sum(axis=0)
            among = total[picked[:, None], picked]
            ridge = np.diag(1e-12 * among.diagonal() + 1e-300)
            trial[chosen] = np.linalg.solve(among + ridge, total[picked, 0])
        return trial

    chosen: list[int] = []
    plain = work = roots(weights).sum() ** 2
    while others := [k for k in range(len(weights)) if k not in chosen and len(chosen) < rows / 8]:
        trials = [best_with([*chosen, k]) for k in others]
        works = [roots(trial).sum() ** 2 for trial in trials]
        best = int(np.argmin(works))
        if works[best] * (1 + 4 / rows) > WORTH_KEEPING * work:
            break
        chosen, weights, work = [*chosen, others[best]], trials[best], works[best]
    return weights * units[0] / units[1:], float(work / plain * (1 + 2 * len(chosen) / rows))
