"""The bias: the sum of the corrections beyond the set, extrapolated from those within it.

Along one direction the corrections are a leading term that falls by a ratio a level, a term of
the next order, and some roughness. The ratio is never taken on trust. Each of several is weighed
by how well it explains the corrections seen, and the bias is the mean square of the tail over
them all. So a fast decay counts only once it has shown, a noisy correction leans on the coarser
ones, and one that vanishes as it changes sign does not end a run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, shifted
from wmlmc.multilevel.error.elementwise import Number
from wmlmc.multilevel.error.variances import NodeSummary
from wmlmc.multilevel.interfaces import Convergence
from wmlmc.multilevel.weights.dense import eliminate

WINDOW = 5
"""At most this many corrections are read. Coarser ones are seldom in the asymptotic range."""
SHARES_OF_ORDER = {1.0: 0.6, 0.75: 0.2, 0.5: 0.15, 0.25: 0.05}
"""This is the prior on the share of the theoretical order that the decay has reached."""
RATIOS = {1.25: 0.05, 2**0.5: 0.15, 2.0: 0.3, 2**1.5: 0.15, 4.0: 0.25, 8.0: 0.05, 16.0: 0.05}
"""This is the prior on the ratio of successive corrections, where theory gives none."""
ROUGHNESS = {0.03: 0.6, 0.3: 0.4}
"""This is the prior on the relative size of what the two terms leave out."""
REGULAR = {1.5: 0.25, 1.25: 0.25, 1.0: 0.48, 0.5: 0.02}, {0.01: 0.5, 0.1: 0.5}
"""These replace `SHARES_OF_ORDER` and `ROUGHNESS` in a `Hierarchy` that is `regular`. A faster
decay makes extrapolation overshoot, as it does for an American next to its boundary."""
STALLED_ODDS = 0.02
"""This factor penalises a ratio above the square of that by which the variance falls. Means seldom
fall faster, and levels whose variance does not fall have not begun to converge."""
SIGN_CHANGE_TAIL = 0.6
"""After a change of sign, the tail may be this share of the correction before it. Two terms are
then cancelling, so the last correction is small however slowly the leading one decays."""
PEAK_TAIL = 1.5
"""One level later, the tail may be this many times the last correction."""
SIGNIFICANT = 4.0
"""A sign counts only beyond this many standard errors, since noise alone changes it often."""
AMPLITUDES = (0.125, 0.5, 2.0)
"""The terms' squared sizes may be these multiples of those of the corrections seen."""
BLOCK = 192
"""The hypotheses of this many outputs fit in the processor's cache together."""


class Tail(NamedTuple):
    """The sum of one line's unseen corrections."""

    mean: float
    model_variance: float
    """The variance that comes from the model of decay, and not from sampling."""
    gradient: list[float]
    """The derivative of `mean` with respect to each correction."""
    next_means: float
    """The predicted mean of the next correction."""


class Bias(NamedTuple):
    size: Number
    model_variance: Number
    gradient: list[Number]
    """The derivative of the unseen corrections' sum with respect to each node's correction."""
    next_means: dict[Index, Number]
    """The predicted corrections just outside the set."""


def estimate_biases(
    outputs: Sequence[Sequence[NodeSummary]], hierarchy: Convergence, extrapolated: bool
) -> list[Bias]:
    """Return each output's bias, from summaries on the same nodes. Directions never cancel."""
    nodes, ratios = outputs[0], hierarchy.bias_decay
    signed = [[0.0] * hierarchy.dims for _ in outputs]
    model_variances, gradient = [0.0] * len(outputs), [[0.0] * len(nodes) for _ in outputs]
    next_means: list[dict[Index, float]] = [{} for _ in outputs]
    # If an outcome is rare, coarse levels may never reach it, and say little about finer ones.
    groups: dict[bool, list[int]] = {}
    for output, summaries in enumerate(outputs):
        groups.setdefault(summaries[0].mostly_zero, []).append(output)
    for rare, group in groups.items():
        for axis, beyond, line, cost_growth in _lines(nodes, hierarchy, rare):
            lines = [[outputs[output][position] for position in line] for output in group]
            tails = line_tails(
                [[node.mean[-1] for node in each] for each in lines],
                [[node.correction_variance for node in each] for each in lines],
                ratios[axis] if ratios else None,
                cost_growth,
                extrapolated,
                (math.inf,) if hierarchy.loosely_coupled else list(map(_fastest, lines)),
                hierarchy.regular,
                hierarchy.wide_levels,
            )
            for output, tail in zip(group, tails, strict=True):
                signed[output][axis] += tail.mean
                model_variances[output] += tail.model_variance
                next_means[output][beyond] = tail.next_means
                for position, slope in zip(line, tail.gradient, strict=True):
                    gradient[output][position] += slope
    return list(
        map(Bias, (sum(map(abs, each)) for each in signed), model_variances, gradient, next_means)
    )


def field_bias(nodes: Sequence[NodeSummary], hierarchy: Convergence, extrapolated: bool) -> Bias:
    """Do as `estimate_biases` does, for summaries that hold arrays."""
    ratios, count = hierarchy.bias_decay, len(nodes[0].mean[0])
    signed, model_variance = np.zeros((hierarchy.dims, count)), np.zeros(count)
    gradient, next_means = np.zeros((len(nodes), count)), dict[Index, FloatArray]()
    for rare in (False, True):
        group = np.flatnonzero(nodes[0].mostly_zero == rare)
        for axis, beyond, line, cost_growth in _lines(nodes, hierarchy, rare):
            ratio, growth = ratios[axis] if ratios else None, round(cost_growth, 1)
            prior = _hypotheses(
                len(line), ratio, growth, extrapolated, hierarchy.regular, hierarchy.wide_levels
            )
            means = np.array([nodes[at].mean[-1] for at in line])
            variances = np.array([nodes[at].correction_variance for at in line])
            units = np.maximum(abs(means), np.sqrt(variances)).max(axis=0)
            scales, fastest = units + (units == 0), np.full(count, np.inf)
            if len(line) > 1 and not hierarchy.loosely_coupled:
                before, after = ((nodes[at].point_cov or nodes[at].cov)[-1][-1] for at in line[-2:])
                np.divide(before, after, out=fastest, where=after > 1e-100 * before)
            seen, noise, tails = (
                means / scales,
                variances / scales / scales,
                np.zeros_like(model_variance),
            )
            for start in range(0, len(group), BLOCK):
                at = group[start : start + BLOCK]
                *sums, slopes = _tails(prior, seen[:, at], noise[:, at], fastest[at] ** 2)
                signed[axis, at] += units[at] * sums[0]
                model_variance[at] += units[at] ** 2 * sums[1]
                tails[at] = units[at] * sums[2]
                gradient[np.array(line)[:, None], at] += slopes * (units[at] > 0)
            next_means[beyond] = next_means.get(beyond, 0.0) + tails
    return Bias(abs(signed).sum(axis=0), model_variance, list(gradient), next_means)


def _lines(
    nodes: Sequence[NodeSummary], hierarchy: Convergence, rare: bool
) -> Iterator[tuple[int, Index, list[int], float]]:
    """Yield each way out of the set: its axis, next index, nodes to read and growth in cost."""
    place = {node.index: position for position, node in enumerate(nodes)}
    real = hierarchy.first_real_level
    for axis, end in product(range(hierarchy.dims), place):
        if end[axis] <= real or (beyond := shifted(end, axis, 1)) in place:
            continue
        read = 1 if rare else max(2, end[axis] - max(0, hierarchy.min_level - 2))
        line = [
            place[shifted(end, axis, -back)]
            for back in reversed(range(min(read, end[axis] - real, WINDOW)))
        ]
        yield axis, beyond, line, nodes[line[-1]].cost / nodes[place[shifted(end, axis, -1)]].cost


def _fastest(line: Sequence[NodeSummary]) -> float:
    """Return the largest ratio that the last two corrections' variances support."""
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
    wide: bool = False,
) -> list[Tail]:
    """Extrapolate each output's consecutive corrections, given the variances of their estimates."""
    count = len(means[0])
    prior = _hypotheses(count, known_ratio, round(cost_growth, 1), extrapolated, regular, wide)
    units = [
        max(*map(abs, mean), math.sqrt(max(variance)))
        for mean, variance in zip(means, variances, strict=True)
    ]
    scales = np.array([unit or 1.0 for unit in units])
    seen, noise = np.array(means).T / scales, np.array(variances).T / scales / scales
    mean, model_variance, next_means, typical = _tails(prior, seen, noise, fastest)
    columns = units, mean.tolist(), model_variance.tolist(), typical.T.tolist(), next_means.tolist()
    return [
        Tail(unit * tail, unit * unit * spread, slopes if unit else [0.0] * count, unit * beyond)
        for unit, tail, spread, slopes, beyond in zip(*columns, strict=True)
    ]


def _tails(
    prior: _Hypotheses, seen: FloatArray, noise: FloatArray, fastest: Sequence[float] | FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Return the fields of `Tail`, from corrections of about unit size.

    Arrays have the axes (correction, hypothesis, output).
    """
    seen, noise, total = seen[:, None], noise[:, None], np.add.reduce
    # The terms are as large as any clear correction implies, and never much below the noise.
    sizes = (np.maximum(seen * seen - 2 * noise, 0.0) * prior.growth).max(axis=0)
    sizes = prior.amplitudes * (sizes + 3 * (noise * prior.growth).min(axis=0) + 1e-30)
    whitened, gradient, log_determinants = _solved(prior, sizes, seen, noise)
    misfits = total(whitened * seen) + log_determinants
    odds = prior.odds * np.exp(0.5 * (misfits.min(axis=0) - misfits))
    odds *= np.where(prior.ratios > np.maximum(fastest, prior.slowest), STALLED_ODDS, 1.0)
    odds /= total(odds)

    gradient = sizes * gradient
    explained = gradient * (sizes * prior.with_tail + gradient * noise)
    unexplained = np.maximum(sizes * prior.of_tail - total(explained), 0.0)
    gradient[-1] -= prior.held
    tails = total(gradient * seen)
    mean = total(odds * tails)
    model_variance = total(odds * (unexplained + (tails - mean) ** 2))
    if len(seen) > 1:
        model_variance += _sign_change_variance(seen[-3:, 0], noise[-3:, 0])
    next_means = total(odds * sizes * total(whitened * prior.with_next))
    weighted = odds * gradient
    typical = np.copysign(np.sqrt(total(weighted * gradient, 1)), total(weighted, 1))
    return mean, model_variance, next_means, typical


def _sign_change_variance(seen: FloatArray, noise: FloatArray) -> FloatArray:
    """Return the variance to add to the tail if the last three corrections clearly change sign."""
    opposed = -np.sign(seen[:-1]) * seen[1:] / np.sqrt(noise[1:] + 1e-30)  # in standard errors
    clear = np.maximum(seen * seen - SIGNIFICANT**2 * noise, 0.0)
    reversals = np.clip(opposed - 0.5, 0.0, 1.0) * SIGN_CHANGE_TAIL**2 * clear[:-1]
    # One level on, the corrections are near their crest, and the last shows how high that is.
    earlier = np.minimum(reversals[-2], (PEAK_TAIL * seen[-1]) ** 2) if len(seen) > 2 else 0.0
    return np.asarray(np.maximum(reversals[-1], earlier))


def _solved(
    prior: _Hypotheses, sizes: FloatArray, seen: FloatArray, noise: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Solve the covariance against `seen` and against the tail. Also return its log determinant."""
    count = len(seen)
    system = np.empty((count, count + 2, *sizes.shape))
    np.multiply(sizes, prior.among, out=system[:, :count])
    system.reshape(-1, *sizes.shape)[:: count + 3] += noise
    system[:, count], system[:, count + 1] = seen, prior.with_tail
    if sizes.shape[1] > 2:
        determinants = eliminate(system).prod(axis=0)
        return system[:, count], system[:, count + 1], np.log(determinants)
    # For so few, NumPy's time goes by calls and not by sizes.
    square, right = system[:, :count].T, system[:, count:].T.swapaxes(2, 3)
    solutions = np.linalg.solve(square, right).T
    return solutions[0], solutions[1], np.linalg.slogdet(square)[1].T


class _Hypotheses(NamedTuple):
    """Gaussian laws of the corrections, for terms of unit size, on the axes of `_tails`."""

    odds: FloatArray
    ratios: FloatArray
    slowest: float
    amplitudes: FloatArray
    growth: FloatArray
    """The factor that brings each squared correction to the size of the first."""
    among: FloatArray
    with_next: FloatArray
    with_tail: FloatArray
    of_tail: FloatArray
    """These four are the covariances among the corrections seen, the next one and the tail."""
    held: float
    """The multiple of the last correction that an extrapolated estimate holds already."""


@lru_cache(maxsize=256)
def _hypotheses(
    count: int,
    known_ratio: float | None,
    cost_growth: float,
    extrapolated: bool,
    regular: bool,
    wide: bool,
) -> _Hypotheses:
    shares, roughnesses = REGULAR if regular else (SHARES_OF_ORDER, ROUGHNESS)
    ratios = [(ratio * ratio if wide else ratio, p) for ratio, p in RATIOS.items()]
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

    leeway = 1.5 if wide else 1.0  # a digital's means fall at just the fastest ratio believed

    def laid(by_hypothesis: FloatArray) -> FloatArray:
        return by_hypothesis.T[..., None].copy()

    return _Hypotheses(
        laid(odds),
        laid(ratio / leeway),
        ratio.min() / leeway,
        laid(amplitudes),
        laid(terms[:, :-1, 0] ** -2),
        laid(among[:, :-1, :-1]),
        laid(among[:, :-1, -1]),
        laid((terms[:, :-1] * tail[:, None]).sum(axis=2)),
        laid((tail * tail).sum(axis=1) + rough[:, -1] / (1 - falls.prod(axis=1))),
        1 / (known_ratio - 1) if extrapolated and known_ratio else 0.0,
    )
