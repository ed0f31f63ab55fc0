"""What is known in closed form of a weighted sum of log prices, for controls to use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray

Complex = NDArray[np.complex128]
Cumulant = Callable[[Complex], Complex]
"""The logarithm of E[exp(z X)], for real parts from 0 to 1."""


class Exposure(NamedTuple):
    """The sum as X = sum of `held[k]` times each asset's log return over the k-th interval."""

    times: FloatArray
    """They start at 0, and hold the model's breaks."""
    held: FloatArray
    """Its shape is `(intervals, assets)`."""


def heston_cumulant(model: Any, exposure: Exposure) -> Cumulant:
    """Solve Riccati's equation backward over the intervals, for the returns less their carry.

    Each step is in the form of Albrecher et al., whose logarithm stays on its principal branch.
    """
    h, xi2 = np.diff(exposure.times)[:, None], model.xi**2

    def cumulant(z: Complex) -> Complex:
        a = exposure.held * z
        beta = model.kappa - model.rho * model.xi * a
        d = np.sqrt(beta * beta + xi2 * a * (1 - a))
        root, decay = a * (a - 1) / (beta + d), np.exp(-d * h)
        spread = 0.5 * xi2 * (1 - decay) / d
        # The coefficient of the variance is root + gap, and the gap obeys a Bernoulli equation.
        divisors, slope = np.empty_like(a), np.zeros_like(z)
        for k in reversed(range(len(h))):
            gap = slope - root[k]
            divisors[k] = 1 - spread[k] * gap
            slope = root[k] + gap * decay[k] / divisors[k]
        level = (root * h).sum(axis=0) - 2 / xi2 * np.log(divisors).sum(axis=0)
        return np.asarray(model.kappa * model.theta * level + model.v0 * slope)

    return cumulant


def jump_cumulant(model: Any, exposure: Exposure) -> Cumulant:
    """Return the cumulant function of Merton's jumps, with their compensator."""
    h = np.diff(exposure.times)[:, None]

    def growth(a: Any) -> Any:
        return np.exp(a * (model.log_jump_mean + 0.5 * a * model.log_jump_std**2)) - 1

    def cumulant(z: Complex) -> Complex:
        a = exposure.held * z
        return np.asarray(model.intensity * (h * (growth(a) - a * growth(1.0))).sum(axis=0))

    return cumulant
