"""The node-by-node recursion of Li and Ware for weighted MIMC on a tensor grid.

Each node subtracts `theta` times its lower neighbours' values, and adds back `theta` times the
estimators already built for them. It chooses `theta` for the least work of its own estimator.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box, difference_matrix
from wmlmc.multilevel.weights.dense import spectrum

_LOG_RATIO = 28.0
"""A norm below `exp(-28)`, or 7e-13, of the other is taken to vanish."""


class Recursion(NamedTuple):
    """Each field has an entry a node, in the order given."""

    theta: list[FloatArray]
    """The weights of the lower neighbours, in the order of `box`."""
    path_sums: FloatArray
    """The paper's Theta, from each node to the top one."""
    deviations: FloatArray
    """The standard deviation of one sample of the node's weighted difference."""
    counts: FloatArray
    """Sample counts, up to a common factor: the paper's alpha / beta."""


def recurse(
    indices: Sequence[Index], covariances: Sequence[FloatArray], costs: FloatArray
) -> Recursion:
    """Fit each node after its lower neighbours. The covariances are in the difference basis.

    The paper's alpha / beta is infinite at a node that needs nothing from below. Such a node
    starts afresh, as the origin does, and the nodes that it cuts off cost nothing.
    """
    place = {index: node for node, index in enumerate(indices)}
    etas = np.sqrt(costs)
    paths = np.eye(len(indices))
    deviations, counts, noise = np.zeros((3, len(indices)))
    thetas = []
    for node, index in enumerate(indices):
        own = _factor(covariances[node])
        below = paths[[place[corner] for corner in box(index)[1:]], :node]
        # The paper's R is `lower.T @ lower`; its factor resolves near-equal estimators.
        lower = (below * noise[:node]).T
        lower_eta = math.sqrt((counts * costs)[:node] @ below.any(axis=0))
        theta, rests_on_lower = _local_weights(etas[node] * own, lower_eta * lower)
        thetas.append(theta)
        paths[node, :node] = theta @ below
        deviations[node] = deviation = np.linalg.norm(own[:, 0] - own[:, 1:] @ theta)
        if rests_on_lower:
            ratio = lower_eta / (etas[node] * np.linalg.norm(lower @ theta))
            counts[node], noise[node] = deviation * ratio, math.sqrt(deviation / ratio)
        elif deviation > 0:
            counts[node], noise[node] = 1, deviation
    return Recursion(thetas, paths[-1].copy(), deviations, counts)


def _factor(covariance: FloatArray) -> FloatArray:
    """Return a matrix `F` for which `|F @ b|` is the deviation of `b @ values`."""
    deviations = np.sqrt(covariance.diagonal())
    values, vectors = spectrum(covariance, np.where(deviations > 0, deviations, 1))
    factor = (vectors * np.sqrt(values)).T * deviations
    return np.asarray(factor @ difference_matrix(len(covariance)).T)


def _local_weights(own: FloatArray, lower: FloatArray) -> tuple[FloatArray, bool]:
    """Minimise `|own @ (1, -theta)| + |lower @ theta|`, and say if the last term is positive.

    Given the ratio of the two norms, `theta` solves a weighted least-squares problem. So the
    search is for one number: the ratio that reproduces itself.
    """
    from scipy.optimize import brentq

    fine, coarse = own[:, 0], own[:, 1:]
    zero = np.zeros(coarse.shape[1])
    if not (fine.any() and coarse.any()):
        return zero, False
    if not lower.any():
        return np.asarray(np.linalg.lstsq(coarse, fine, rcond=None)[0], dtype=np.float64), False
    lower = np.linalg.qr(lower)[1]
    wanted = np.concatenate([fine, np.zeros(len(lower))])

    def fit(log_ratio: float) -> FloatArray:
        system = np.vstack([coarse, math.exp(log_ratio / 2) * lower])
        return np.asarray(np.linalg.lstsq(system, wanted, rcond=None)[0], dtype=np.float64)

    def norms(theta: FloatArray) -> tuple[float, float]:
        return math.hypot(*(fine - coarse @ theta)), math.hypot(*(lower @ theta))

    def excess(log_ratio: float) -> float:
        here, below = norms(fit(log_ratio))
        below *= math.exp(log_ratio)
        return (here - below) / (here + below) if here + below else 0.0

    if excess(_LOG_RATIO) >= 0:
        theta = fit(_LOG_RATIO)
        return (theta if sum(norms(theta)) < sum(norms(zero)) * (1 - 1e-9) else zero), False
    if excess(-_LOG_RATIO) <= 0:
        return fit(-_LOG_RATIO), True
    return fit(brentq(excess, -_LOG_RATIO, _LOG_RATIO, xtol=1e-13)), True
