"""The bias: the sum of the corrections beyond the set, extrapolated from those within it.

Along one direction the corrections are modelled as m_l = m_(l-1) / r + t_l. The leading term
decays by the ratio r, and the trend t is the next order, which decays faster. A Kalman filter
follows (m, t) up the levels. It trusts a precise correction, leans on the coarser levels where a
fine one is noisy, and is not fooled by a correction that vanishes as it changes sign.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from wmlmc.multilevel.box import Index, shifted
from wmlmc.multilevel.evidence import Evidence

WINDOW = 6
"""Corrections that the filter reads. Coarser ones are seldom in the asymptotic range."""
TREND_DOUBT = 0.5
"""The relative error in predicting the trend one level on."""
RATIO_DOUBT = {True: 0.01, False: 0.1}
"""The same for the leading term, by whether theory gives the ratio."""
USUAL_RATIO = 2.0
UNCONFIRMED_RATIO = math.sqrt(2)
SLOWEST_RATIO = 1.25
CLEAR = 0.3
"""A correction with a smaller relative error is evidence of the ratio."""


class Tail(NamedTuple):
    """The sum of one line's unseen corrections."""

    mean: float
    doubt: float
    """The variance that comes from the model of decay, and not from sampling."""
    gains: list[float]
    """The derivative of `mean` in each correction."""
    following: float
    """The next correction."""


class Bias(NamedTuple):
    size: float
    doubt: float
    gains: list[float]
    """The derivative of the unseen corrections' sum in each node's correction."""
    following: dict[Index, float]
    """The predicted corrections just outside the set."""


def estimate_bias(
    evidence: Sequence[Evidence], ratios: Sequence[float] | None, extrapolated: bool
) -> Bias:
    """`ratios` are the decays that theory gives, by direction. Directions never cancel."""
    place = {node.index: position for position, node in enumerate(evidence)}
    size = doubt = 0.0
    gains = [0.0] * len(evidence)
    following: dict[Index, float] = {}
    for axis in range(len(evidence[0].index)):
        signed = spread = 0.0
        for end in place:
            beyond = shifted(end, axis, 1)
            if not end[axis] or beyond in place:
                continue
            line = [place[shifted(end, axis, -back)] for back in range(min(end[axis], WINDOW))]
            nodes = [evidence[position] for position in reversed(line)]
            tail = line_tail(
                [node.mean[-1] for node in nodes],
                [node.correction_variance for node in nodes],
                ratios[axis] if ratios else None,
                nodes[-1].cost / evidence[place[shifted(end, axis, -1)]].cost,
                extrapolated,
                rare=evidence[0].mostly_zero,
            )
            signed += tail.mean
            spread += tail.doubt
            following[beyond] = tail.following
            for position, gain in zip(reversed(line), tail.gains, strict=True):
                gains[position] += gain
        size += abs(signed)
        doubt += spread
    return Bias(size, doubt, gains, following)


def line_tail(
    means: Sequence[float],
    variances: Sequence[float],
    known_ratio: float | None,
    cost_growth: float,
    extrapolated: bool,
    rare: bool = False,
) -> Tail:
    """Extrapolate consecutive corrections, given with the variances of their estimates.

    If the outcome is `rare`, coarse levels may never reach it, and say little about finer ones.
    """
    r = _ratio(means, variances, known_ratio)
    # An extrapolated estimate already holds the leading term's sum.
    on_mean = 1 / (r - 1) - (1 / (known_ratio - 1) if extrapolated and known_ratio else 0.0)
    if rare or len(means) == 1 or all(map(_negligible, means, variances)):
        # There is no trend to follow, so the finest correction stands alone.
        gain = on_mean if known_ratio else 1 / (USUAL_RATIO - 1)
        doubt = (TREND_DOUBT / (r - 1)) ** 2 * max(0.0, means[-1] ** 2 - variances[-1])
        return Tail(gain * means[-1], doubt, [*[0.0] * (len(means) - 1), gain], means[-1] / r)
    q = 1 / (r * max(math.sqrt(2), min(r, cost_growth)))  # the trend's decay
    on_trend = r / (r - 1) * q / (1 - q)
    ratio_doubt = RATIO_DOUBT[known_ratio is not None]

    # The state, its covariance, and its derivatives in the corrections read so far.
    m, t = means[1], means[1] - means[0] / r
    mm = mt = variances[1]
    tt = variances[1] + variances[0] / r**2
    m_gains, t_gains = [0.0, 1.0], [-1 / r, 1.0]

    unexplained = t * t - 4 * tt  # the square of the last prediction's error, less its noise

    def surprise() -> float:
        expected = (TREND_DOUBT * q) ** 2 * (t * t + tt) + (ratio_doubt * m / r) ** 2
        return max(expected, unexplained / r**2)

    for observed, error in zip(means[2:], variances[2:], strict=True):
        shock = surprise()
        m, t = m / r + q * t, q * t
        mm, mt, tt = mm / r**2 + 2 * q * mt / r + q * q * tt, q * mt / r + q * q * tt, q * q * tt
        miss = observed - m
        unexplained = miss * miss - 9 * (mm + error)
        # A miss that neither the model nor the noise explains means that the model is off.
        shock = max(shock, miss * miss - 4 * (mm + shock + error))
        mm, mt, tt = mm + shock, mt + shock, tt + shock
        to_m, to_t = (mm / (mm + error), mt / (mm + error)) if mm + error else (1.0, 1.0)
        predicted = [a / r + q * b for a, b in zip(m_gains, t_gains, strict=True)]
        t_gains = [*(q * b - to_t * p for b, p in zip(t_gains, predicted, strict=True)), to_t]
        m_gains = [*((1 - to_m) * p for p in predicted), to_m]
        m, t = m + to_m * miss, t + to_t * miss
        mm, mt, tt = mm - to_m * mm, mt - to_m * mt, max(0.0, tt - to_t * mt)

    gains = [on_mean * a + on_trend * b for a, b in zip(m_gains, t_gains, strict=True)]
    mean = on_mean * m + on_trend * t
    total = on_mean**2 * mm + 2 * on_mean * on_trend * mt + on_trend**2 * tt
    sampling = sum(gain * gain * variance for gain, variance in zip(gains, variances, strict=True))
    doubt = max(0.0, total - sampling) + (on_trend / q) ** 2 * surprise()
    if known_ratio is None and len(means) == 2:
        doubt += mean * mean  # two corrections cannot confirm a ratio
    return Tail(mean, doubt, gains, m / r + q * t)


def _negligible(mean: float, variance: float) -> bool:
    return abs(mean) <= 1e-6 * math.sqrt(variance)


def _ratio(means: Sequence[float], variances: Sequence[float], known: float | None) -> float:
    """The ratio of the leading term: the one given, unless clear corrections decay more slowly.

    An unknown ratio is taken at the slow end of what the last clear corrections allow.
    """
    errors = [
        math.sqrt(v) / abs(m) if m else math.inf for m, v in zip(means, variances, strict=True)
    ]
    run: list[int] = []  # the last three clear corrections in a row of one sign, finest first
    for level in reversed(range(len(means))):
        if errors[level] < CLEAR and (not run or means[level] * means[run[0]] > 0):
            run.append(level)
        elif len(run) > 1:
            break
        else:
            run = [level] if errors[level] < CLEAR else []
    steps = [means[coarse] / means[fine] for fine, coarse in pairwise(run[:3])]
    if not steps:
        return known or UNCONFIRMED_RATIO
    ratio = math.pow(math.prod(steps), 1 / len(steps))
    spread = math.exp(math.hypot(errors[run[0]], errors[run[len(steps)]]) / len(steps))
    steady = len(steps) == 2 and max(steps) < 1.25 * min(steps)
    if known:
        slower = steady and ratio * spread**2 < 0.9 * known
        return max(min(SLOWEST_RATIO, known), ratio) if slower else known
    # A correction about to change sign looks like fast decay, so that needs two steps that agree.
    return max(SLOWEST_RATIO, min(ratio / spread, math.inf if steady else USUAL_RATIO))
