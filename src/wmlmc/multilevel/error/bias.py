"""The bias: the sum of the corrections beyond the set, extrapolated from those within it.

Along one direction the corrections are a leading term that falls by a ratio a level, a term of
the next order, and some roughness. The ratio is never taken on trust. Each of several is weighed
by how well it explains the corrections seen, and the bias is the mean square of the tail over
them all. So a fast decay counts only once it has shown, a noisy correction leans on the coarser
ones, and one that vanishes as it changes sign does not end a run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, shifted
from wmlmc.multilevel.error.variances import Evidence
from wmlmc.multilevel.hierarchy import Hierarchy

WINDOW = 5
"""Corrections that are read. Coarser ones are seldom in the asymptotic range."""
SHARES_OF_ORDER = {1.0: 0.6, 0.75: 0.2, 0.5: 0.15, 0.25: 0.05}
"""Prior odds that the decay has reached each share of the order that theory gives."""
RATIOS = {1.25: 0.05, 2**0.5: 0.15, 2.0: 0.3, 2**1.5: 0.15, 4.0: 0.25, 8.0: 0.05, 16.0: 0.05}
"""Prior odds of each ratio, where theory gives none."""
ROUGHNESS = {0.03: 0.6, 0.3: 0.4}
"""Prior odds of each relative size of what the two terms leave out."""
STALLED_ODDS = 0.02
"""Against a ratio above the square of that by which the corrections' variance falls. Means seldom
fall faster, and while the variance does not fall at all the levels have not begun to converge."""
AMPLITUDES = (0.125, 0.5, 2.0)
"""Squared sizes of the terms, beside that of the corrections seen."""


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


def estimate_bias(evidence: Sequence[Evidence], hierarchy: Hierarchy, extrapolated: bool) -> Bias:
    """Directions never cancel."""
    ratios, min_level = hierarchy.bias_decay, hierarchy.min_level
    first_real_level = hierarchy.first_real_level
    place = {node.index: position for position, node in enumerate(evidence)}
    size = doubt = 0.0
    gains = [0.0] * len(evidence)
    following: dict[Index, float] = {}
    for axis in range(len(evidence[0].index)):
        signed = spread = 0.0
        for end in place:
            beyond = shifted(end, axis, 1)
            if end[axis] <= first_real_level or beyond in place:
                continue
            # If the outcome is rare, coarse levels may never reach it, and say little about finer.
            read = 1 if evidence[0].mostly_zero else max(2, end[axis] - max(0, min_level - 2))
            line = [
                place[shifted(end, axis, -back)]
                for back in reversed(range(min(read, end[axis] - first_real_level, WINDOW)))
            ]
            tail = line_tail(
                [evidence[position].mean[-1] for position in line],
                [evidence[position].correction_variance for position in line],
                ratios[axis] if ratios else None,
                evidence[line[-1]].cost / evidence[place[shifted(end, axis, -1)]].cost,
                extrapolated,
                math.inf if hierarchy.loosely_coupled else _fastest([evidence[k] for k in line]),
            )
            signed += tail.mean
            spread += tail.doubt
            following[beyond] = tail.following
            for position, gain in zip(line, tail.gains, strict=True):
                gains[position] += gain
        size += abs(signed)
        doubt += spread
    return Bias(size, doubt, gains, following)


def _fastest(line: Sequence[Evidence]) -> float:
    """The largest ratio that the last two corrections' variances support."""
    if len(line) < 2:
        return math.inf
    before, after = ((node.point_cov or node.cov)[-1][-1] for node in line[-2:])
    return min(1e100, before / after) ** 2 if after else math.inf


def line_tail(
    means: Sequence[float],
    variances: Sequence[float],
    known_ratio: float | None,
    cost_growth: float,
    extrapolated: bool,
    fastest: float = math.inf,
) -> Tail:
    """Extrapolate consecutive corrections, given with the variances of their estimates."""
    unit = max(max(map(abs, means)), math.sqrt(max(variances)))
    if not unit:
        return Tail(0.0, 0.0, [0.0] * len(means), 0.0)
    prior = _hypotheses(len(means), known_ratio, round(cost_growth, 1), extrapolated)
    seen, noise = np.array(means) / unit, np.array(variances) / unit / unit
    # The terms are as large as any clear correction implies, and never much below the noise.
    sizes = (np.maximum(seen * seen - 2 * noise, 0.0) * prior.growth).max(axis=1)
    sizes = prior.amplitudes * (sizes + 3 * (noise * prior.growth).min(axis=1) + 1e-30)
    covariances = sizes[:, None, None] * prior.among + np.diag(noise)
    inverses = np.linalg.inv(covariances)
    whitened = inverses @ seen
    misfits = whitened @ seen + np.linalg.slogdet(covariances)[1]
    odds = prior.odds * np.exp(0.5 * (misfits.min() - misfits))
    odds[prior.ratios > max(fastest, prior.ratios.min())] *= STALLED_ODDS
    odds /= odds.sum()

    gains = sizes[:, None] * (inverses @ prior.with_tail[..., None])[..., 0]
    unexplained = sizes * (prior.of_tail - (gains * prior.with_tail).sum(axis=1))
    unexplained -= gains * gains @ noise
    gains[:, -1] -= prior.held
    tails = gains @ seen
    mean = float(odds @ tails)
    doubt = float(odds @ (np.maximum(unexplained, 0.0) + (tails - mean) ** 2))
    following = float(odds @ (sizes * (whitened * prior.with_next).sum(axis=1)))
    typical = np.copysign(np.sqrt(odds @ (gains * gains)), odds @ gains)
    return Tail(unit * mean, unit * unit * doubt, typical.tolist(), unit * following)


class _Hypotheses(NamedTuple):
    """Gaussian laws of the corrections, each on the first axis, for terms of unit size."""

    odds: FloatArray
    ratios: FloatArray
    amplitudes: FloatArray
    growth: FloatArray
    """What brings each squared correction to the size of the first."""
    among: FloatArray
    with_next: FloatArray
    with_tail: FloatArray
    of_tail: FloatArray
    """Covariances: of the corrections seen, of those with the next and the tail, of the tail."""
    held: float
    """The multiple of the last correction that an extrapolated estimate holds already."""


@lru_cache(maxsize=256)
def _hypotheses(
    count: int, known_ratio: float | None, cost_growth: float, extrapolated: bool
) -> _Hypotheses:
    ratios = list(RATIOS.items())
    if known_ratio:
        slowest = min(known_ratio, *RATIOS)
        ratios = [(max(slowest, known_ratio**share), p) for share, p in SHARES_OF_ORDER.items()]
    rows = [
        (ratio, roughness, amplitude, p * q)
        for (ratio, p), (roughness, q), amplitude in product(ratios, ROUGHNESS.items(), AMPLITUDES)
    ]
    ratio, roughness, amplitudes, odds = np.array(rows).T
    levels = np.arange(count + 1)
    # By level, the loadings on the two terms and on each level's roughness; then their tails'.
    falls = np.stack([1 / ratio, 1 / (ratio * np.clip(ratio, 2**0.5, max(2.0, cost_growth)))], 1)
    terms = falls[:, None] ** levels[:, None]
    rough = roughness[:, None] ** 2 * terms.prod(axis=2)
    tail = terms[:, -1] / (1 - falls)
    among = terms @ terms.swapaxes(1, 2) + rough[..., None] * np.eye(count + 1)
    return _Hypotheses(
        odds,
        ratio,
        amplitudes,
        terms[:, :-1, 0] ** -2,
        among[:, :-1, :-1].copy(),
        among[:, :-1, -1].copy(),
        (terms[:, :-1] * tail[:, None]).sum(axis=2),
        (tail * tail).sum(axis=1) + rough[:, -1] / (1 - falls.prod(axis=1)),
        1 / (known_ratio - 1) if extrapolated and known_ratio else 0.0,
    )
