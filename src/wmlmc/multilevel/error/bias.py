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
from typing import Any, NamedTuple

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


class Tails(NamedTuple):
    """The sum of one line's unseen corrections. The last axis has an entry for each output."""

    mean: FloatArray
    model_variance: FloatArray
    """The variance that comes from the model of decay, and not from sampling."""
    gradient: FloatArray
    """The derivative of `mean` with respect to each correction."""
    next_mean: FloatArray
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
    """Return each output's bias, from summaries that hold floats and are on the same nodes."""
    table = np.array([list(map(_correction, nodes)) for nodes in outputs]).T
    size, variance, gradient, following = _bias(outputs[0], table, hierarchy, extrapolated)
    return [
        Bias(*numbers, {index: means.item(at) for index, means in following.items()})
        for at, numbers in enumerate(
            zip(size.tolist(), variance.tolist(), gradient.T.tolist(), strict=True)
        )
    ]


def field_bias(nodes: Sequence[NodeSummary], hierarchy: Convergence, extrapolated: bool) -> Bias:
    """Return the bias of many outputs, from summaries that hold arrays."""
    table = np.array(list(map(_correction, nodes))).swapaxes(0, 1)
    return Bias(*_bias(nodes, table, hierarchy, extrapolated))


def _correction(node: NodeSummary) -> tuple[Number, ...]:
    """Return its mean, that mean's variance, one sample's variance, and whether it is rare."""
    spread = (node.point_cov or node.cov)[-1][-1]
    return node.mean[-1], node.correction_variance, spread, node.mostly_zero


def _bias(
    nodes: Sequence[NodeSummary], table: FloatArray, hierarchy: Convergence, extrapolated: bool
) -> tuple[Any, ...]:
    """Return the fields of `Bias`. `table` holds each `_correction`, by node and output."""
    ratios, count = hierarchy.bias_decay, table.shape[-1]
    signed, variance = np.zeros((hierarchy.dims, count)), np.zeros(count)
    gradient, next_means = np.zeros((len(nodes), count)), dict[Index, FloatArray]()
    # If an outcome is rare, coarse levels may never reach it, and say little about finer ones.
    for rare in set(table[3, 0].tolist()):
        (group,) = (table[3, 0] == rare).nonzero()
        for axis, beyond, line, growth in _lines(nodes, hierarchy, rare):
            law = ratios[axis] if ratios else None, round(growth, 1), extrapolated
            prior = hypotheses(len(line), *law, hierarchy.regular, hierarchy.wide_levels)
            rows = np.array(line)[:, None]
            following = next_means.setdefault(beyond, np.zeros(count))
            for start in range(0, len(group), BLOCK):
                at = group[start : start + BLOCK]
                means, variances, spreads = table[:3, rows, at]
                fall = np.full(len(at), np.inf)
                if len(line) > 1 and not hierarchy.loosely_coupled:
                    before, after = spreads[-2:]
                    np.divide(before, after, out=fall, where=after > 1e-100 * before)
                tails = line_tails(prior, means, variances, fall * fall)
                signed[axis, at] += tails.mean
                variance[at] += tails.model_variance
                gradient[rows, at] += tails.gradient
                following[at] = tails.next_mean
    return np.add.reduce(abs(signed)), variance, gradient, next_means  # Directions never cancel.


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


def line_tails(
    prior: Hypotheses, means: FloatArray, variances: FloatArray, fastest: Number = math.inf
) -> Tails:
    """Extrapolate `means`, by correction and output, given the `variances` of those estimates.

    A ratio above `fastest` is penalised. Arrays have the axes (correction, hypothesis, output).
    """
    units, total = np.maximum(abs(means), np.sqrt(variances)).max(axis=0), np.add.reduce
    scales = units + (units == 0)
    seen, noise = (means / scales)[:, None], (variances / scales / scales)[:, None]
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
    next_mean = total(odds * sizes * total(whitened * prior.with_next))
    weighted = odds * gradient
    typical = np.copysign(np.sqrt(total(weighted * gradient, 1)), total(weighted, 1))
    return Tails(units * mean, units**2 * model_variance, typical * (units > 0), units * next_mean)


def _sign_change_variance(seen: FloatArray, noise: FloatArray) -> FloatArray:
    """Return the variance to add to the tail if the last three corrections clearly change sign."""
    opposed = -np.sign(seen[:-1]) * seen[1:] / np.sqrt(noise[1:] + 1e-30)  # in standard errors
    clear = np.maximum(seen * seen - SIGNIFICANT**2 * noise, 0.0)
    reversals = np.clip(opposed - 0.5, 0.0, 1.0) * SIGN_CHANGE_TAIL**2 * clear[:-1]
    # One level on, the corrections are near their crest, and the last shows how high that is.
    earlier = np.minimum(reversals[-2], (PEAK_TAIL * seen[-1]) ** 2) if len(seen) > 2 else 0.0
    return np.asarray(np.maximum(reversals[-1], earlier))


def _solved(
    prior: Hypotheses, sizes: FloatArray, seen: FloatArray, noise: FloatArray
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


class Hypotheses(NamedTuple):
    """Gaussian laws of the corrections, for terms of unit size, on the axes of `line_tails`."""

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
def hypotheses(
    count: int,
    known_ratio: float | None,
    cost_growth: float,
    extrapolated: bool,
    regular: bool,
    wide: bool,
) -> Hypotheses:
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

    return Hypotheses(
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
