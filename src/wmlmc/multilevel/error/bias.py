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
REGULAR = {1.0: 0.98, 0.5: 0.02}, {0.01: 0.8, 0.1: 0.2}
"""The odds of each share of the order and of each roughness, in a `Hierarchy` that is `regular`."""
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


def estimate_biases(
    outputs: Sequence[Sequence[Evidence]], hierarchy: Hierarchy, extrapolated: bool
) -> list[Bias]:
    """One for each output's evidence, all on the same nodes. Directions never cancel."""
    nodes, ratios, real = outputs[0], hierarchy.bias_decay, hierarchy.first_real_level
    place = {node.index: position for position, node in enumerate(nodes)}
    signed = [[0.0] * hierarchy.dims for _ in outputs]
    doubts, gains = [0.0] * len(outputs), [[0.0] * len(nodes) for _ in outputs]
    following: list[dict[Index, float]] = [{} for _ in outputs]
    # If an outcome is rare, coarse levels may never reach it, and say little about finer ones.
    groups: dict[bool, list[int]] = {}
    for output, evidence in enumerate(outputs):
        groups.setdefault(evidence[0].mostly_zero, []).append(output)
    for axis, end, (rare, group) in product(range(hierarchy.dims), place, groups.items()):
        if end[axis] <= real or (beyond := shifted(end, axis, 1)) in place:
            continue
        read = 1 if rare else max(2, end[axis] - max(0, hierarchy.min_level - 2))
        line = [
            place[shifted(end, axis, -back)]
            for back in reversed(range(min(read, end[axis] - real, WINDOW)))
        ]
        lines = [[outputs[output][position] for position in line] for output in group]
        tails = line_tails(
            [[node.mean[-1] for node in each] for each in lines],
            [[node.correction_variance for node in each] for each in lines],
            ratios[axis] if ratios else None,
            nodes[line[-1]].cost / nodes[place[shifted(end, axis, -1)]].cost,
            extrapolated,
            (math.inf,) if hierarchy.loosely_coupled else list(map(_fastest, lines)),
            hierarchy.regular,
        )
        for output, tail in zip(group, tails, strict=True):
            signed[output][axis] += tail.mean
            doubts[output] += tail.doubt
            following[output][beyond] = tail.following
            for position, gain in zip(line, tail.gains, strict=True):
                gains[output][position] += gain
    return list(map(Bias, (sum(map(abs, each)) for each in signed), doubts, gains, following))


def _fastest(line: Sequence[Evidence]) -> float:
    """The largest ratio that the last two corrections' variances support."""
    if len(line) < 2:
        return math.inf
    before, after = ((node.point_cov or node.cov)[-1][-1] for node in line[-2:])
    return min(1e100, before / after) ** 2 if after else math.inf


def line_tails(
    means: Sequence[Sequence[float]],
    variances: Sequence[Sequence[float]],
    known_ratio: float | None,
    cost_growth: float,
    extrapolated: bool,
    fastest: Sequence[float] = (math.inf,),
    regular: bool = False,
) -> list[Tail]:
    """Extrapolate each output's consecutive corrections, given the variances of their estimates.

    Arrays have the axes (output, hypothesis, correction). NumPy's time goes by calls, not sizes.
    """
    count = len(means[0])
    prior = _hypotheses(count, known_ratio, round(cost_growth, 1), extrapolated, regular)
    units = [
        max(*map(abs, mean), math.sqrt(max(variance)))
        for mean, variance in zip(means, variances, strict=True)
    ]
    scales = np.array([unit or 1.0 for unit in units])[:, None, None]
    seen, noise = np.array(means)[:, None] / scales, np.array(variances)[:, None] / scales / scales
    # The terms are as large as any clear correction implies, and never much below the noise.
    sizes = (np.maximum(seen * seen - 2 * noise, 0.0) * prior.growth).max(axis=2)
    sizes = prior.amplitudes * (sizes + 3 * (noise * prior.growth).min(axis=2) + 1e-30)
    covariances = sizes[..., None, None] * prior.among + noise[..., None] * prior.identity
    inverses = np.linalg.inv(covariances)
    whitened = (inverses @ seen[..., None])[..., 0]
    misfits = (whitened * seen).sum(axis=2) + np.linalg.slogdet(covariances)[1]
    odds = prior.odds * np.exp(0.5 * (misfits.min(axis=1, keepdims=True) - misfits))
    stalled = prior.ratios > np.maximum(fastest, prior.ratios.min())[:, None]
    odds *= np.where(stalled, STALLED_ODDS, 1.0)
    odds /= odds.sum(axis=1, keepdims=True)

    gains = sizes[..., None] * (inverses @ prior.with_tail[..., None])[..., 0]
    explained = gains * (sizes[..., None] * prior.with_tail + gains * noise)
    unexplained = np.maximum(sizes * prior.of_tail - explained.sum(axis=2), 0.0)
    gains[..., -1] -= prior.held
    tails = (gains * seen).sum(axis=2)
    mean = (odds * tails).sum(axis=1)
    doubt = (odds * (unexplained + (tails - mean[:, None]) ** 2)).sum(axis=1)
    following = (odds * sizes * (whitened * prior.with_next).sum(axis=2)).sum(axis=1)
    weighted = odds[..., None] * gains
    typical = np.copysign(np.sqrt((weighted * gains).sum(axis=1)), weighted.sum(axis=1))
    columns = units, mean.tolist(), doubt.tolist(), typical.tolist(), following.tolist()
    return [
        Tail(unit * tail, unit * unit * spread, slopes if unit else [0.0] * count, unit * beyond)
        for unit, tail, spread, slopes, beyond in zip(*columns, strict=True)
    ]


class _Hypotheses(NamedTuple):
    """Gaussian laws of the corrections, each on the first axis, for terms of unit size."""

    odds: FloatArray
    ratios: FloatArray
    amplitudes: FloatArray
    growth: FloatArray
    """What brings each squared correction to the size of the first."""
    identity: FloatArray
    among: FloatArray
    with_next: FloatArray
    with_tail: FloatArray
    of_tail: FloatArray
    """Covariances: of the corrections seen, of those with the next and the tail, of the tail."""
    held: float
    """The multiple of the last correction that an extrapolated estimate holds already."""


@lru_cache(maxsize=256)
def _hypotheses(
    count: int, known_ratio: float | None, cost_growth: float, extrapolated: bool, regular: bool
) -> _Hypotheses:
    shares, roughnesses = REGULAR if regular else (SHARES_OF_ORDER, ROUGHNESS)
    ratios = list(RATIOS.items())
    if known_ratio:
        slowest = min(known_ratio, *RATIOS)
        ratios = [(max(slowest, known_ratio**share), p) for share, p in shares.items()]
    rows = [
        (ratio, roughness, amplitude, p * q)
        for (ratio, p), (roughness, q), amplitude in product(
            ratios, roughnesses.items(), AMPLITUDES
        )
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
        np.eye(count),
        among[:, :-1, :-1].copy(),
        among[:, :-1, -1].copy(),
        (terms[:, :-1] * tail[:, None]).sum(axis=2),
        (tail * tail).sum(axis=1) + rough[:, -1] / (1 - falls.prod(axis=1)),
        1 / (known_ratio - 1) if extrapolated and known_ratio else 0.0,
    )
