"""The target of a trade: drawn at random, then loosened by one rule if it would be too dear.

The rule knows the trade and its truth, and nothing that the library does with them.
"""

import math
from dataclasses import dataclass

import numpy as np

from population.spec import rounded

LOOSEST, TIGHTEST, TIGHTEST_EXACT_SOBOL = 3e-2, 2e-4, 1e-4
"""Targets as shares of the price, between which the draw is log-uniform."""
TIGHTEST_RARE = 1e-2
FAR_STRIKE = 2e-4
"""A price counts as at least this share of the notional."""
PRECISION = 0.05
"""The most that a truth's precision may be, as a share of the target."""
WORK = 8e6
"""Time steps that the dearest run should take."""
FINEST_SAMPLES = 500
"""The fewest that are any use on the finest level."""
UNSEEN = 5
"""No error can be shown to be below this many payments, spread over the samples."""


@dataclass(frozen=True)
class Difficulty:
    """Rough sizes, good to a factor of two or so."""

    notional: float
    """The spot or the cash."""
    payment: float
    """The typical size of a payment that is not zero."""
    deviation: float
    """Of the payoff, were it always in the money."""
    steps: float = 1.0
    """That a path needs for its dates and to resolve the model, times the work in each."""
    order: float = math.inf
    """The weak order."""
    strong: bool = True
    """Whether the variance of the corrections falls faster than their cost grows."""
    smooth: bool = True
    """Whether Sobol points can be expected to beat the square root."""
    loosest: float = LOOSEST
    """Lower for a family whose point is what only long runs do."""
    rare: bool = False
    """Whether the target is a share of the price, however small that is."""


def affordable(price, difficulty, sampling):
    """The tightest target at which the noise, rare payments and the bias each fit in `WORK`."""
    exact = difficulty.order == math.inf
    deviation = np.minimum(np.sqrt(price * difficulty.payment), difficulty.deviation)
    levels = 1 if exact else (1 + 2 / difficulty.order) * (1 if difficulty.strong else 4)
    samples = WORK / (difficulty.steps * levels)
    noise = deviation / math.sqrt(samples)
    if sampling == "sobol" and difficulty.smooth:
        # Sobol points gain only on the paths that pay, and less the more the fine levels matter.
        paying = np.maximum(1.0, samples * np.minimum(1.0, price / difficulty.payment))
        gain = 0.2 if exact else 0.12 if difficulty.order >= 2 else 0.08
        noise = noise / paying ** (gain if difficulty.strong else gain / 2)
    unseen = UNSEEN * difficulty.payment / samples
    refinement = max(2.0, WORK / (difficulty.steps * FINEST_SAMPLES))
    return np.maximum(np.maximum(noise, unseen), deviation * refinement**-difficulty.order)


def draw_target(dice, truth, difficulty, sampling):
    """One number, or a list with one for each strike."""
    if difficulty.rare:
        share = dice.log_uniform(TIGHTEST_RARE, LOOSEST)
        return rounded(max(share * abs(truth.value), 1.01 * truth.precision / PRECISION), 3)
    cheap = sampling == "sobol" and difficulty.order == math.inf
    share = dice.log_uniform(TIGHTEST_EXACT_SOBOL if cheap else TIGHTEST, difficulty.loosest)
    price = np.maximum(np.abs(truth.value), FAR_STRIKE * difficulty.notional)
    least = np.maximum(
        affordable(price, difficulty, sampling), np.divide(truth.precision, PRECISION)
    )
    return rounded(np.maximum(share * price, 1.01 * least), 3)  # 1.01 outweighs the rounding
