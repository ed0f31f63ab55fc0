"""The assessment of many outputs at once, and the few of them that a plan need look at."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.error.assessment import Assessment, freedoms
from wmlmc.multilevel.error.bias import Bias, field_bias
from wmlmc.multilevel.error.elementwise import Arrays, Chosen, Number
from wmlmc.multilevel.error.outputs import Assessor, Scales, cross_fitted, observed_scale
from wmlmc.multilevel.error.variances import UNSEEN_EVENTS, NodeSummary, summarise
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.planning.counts import VarianceCurve
from wmlmc.multilevel.planning.forecast import Forecaster
from wmlmc.multilevel.weights.methods import Combiner
from wmlmc.multilevel.weights.one_index import Coefficients, Matrix, variance_of

REPRESENTATIVES = 256
"""This many outputs stand for all, where weights are shared or a target is still far off."""
WORST = 3
"""A plan looks at this many of the worst outputs overall, and at the worst at each node."""


class ArrayAssessment(Assessment):
    """An assessment whose numbers are arrays, with an entry for each output."""

    def value(self, coefficients: Coefficients) -> Number:
        pairs = zip(coefficients, self.summaries, strict=True)
        return sum(x * mean for row, node in pairs for x, mean in zip(row, node.mean, strict=True))

    @lazy
    def with_tail(self) -> list[Number]:
        """Each node's share of the variance, were the unseen corrections added to the value."""
        if self.bias is None:
            return self.variances
        gradient = self.bias.gradient
        terms = zip(self.coefficients, gradient, self.summaries, self.variances, strict=True)
        return [
            np.maximum(variance, variance_of([*row[:-1], row[-1] + slope], node.cov) / node.count)
            for row, slope, node, variance in terms
        ]

    @lazy
    def squared_bias(self) -> Number:
        known = self.bias.size**2 + self.bias.model_variance if self.bias else 0.0
        return known + (sum(self.with_tail) - self.variance)

    @property
    def degrees_of_freedom(self) -> Number:
        total = self.variance + (self.variance == 0)
        pairs = zip(self.variances, freedoms(self.summaries), strict=True)
        with np.errstate(divide="ignore"):
            return 1 / sum((variance / total) ** 2 / freedom for variance, freedom in pairs)

    def one(self, at: int) -> Assessment:
        def item(numbers: Number) -> Any:
            return numbers.item(at)

        summaries = [_reduced(node, item, item) for node in self.summaries]
        bias = self.bias and _reduced_bias(self.bias, item, item)
        return Assessment(summaries, self.combiner, bias, self.unscaled)


class MeanAssessment(Assessment):
    """The mean square error over outputs, as if it were one output's."""

    def __init__(self, many: ArrayAssessment, shares: FloatArray | float) -> None:
        def mean(numbers: Number) -> float:
            return float(np.sum(numbers * shares))

        def size(numbers: Number) -> float:
            return math.sqrt(mean(numbers * numbers))

        summaries = [_reduced(node, mean, size) for node in many.summaries]
        bias = many.bias and _reduced_bias(many.bias, mean, size)
        super().__init__(summaries, many.combiner, bias, many.unscaled)
        self.variances = list(map(mean, many.variances))
        for with_bias, variances in ((False, many.variances), (True, many.with_tail)):
            rates = self.curve(with_bias).rates
            self._curves[with_bias, False] = VarianceCurve(list(map(mean, variances)), rates)


class Field:
    """Assesses many outputs at once: those whose scales are `given`."""

    def __init__(self, assessor: Assessor, nodes: Mapping[Index, Moments], given: Scales) -> None:
        first, scales = given[0], np.array(given[1], dtype=float)
        self.assessor, self.nodes, self.outputs = assessor, nodes, range(first, first + len(scales))
        self._all = slice(first, self.outputs.stop)
        self._costs = {index: assessor.cost(index) for index in nodes}
        self._scales, self._unscaled = scales, False
        self._constant_variances: FloatArray | None = None
        if (unknown := np.isnan(scales)).any():
            # The other outputs show the size of things, so one that is rare needs no search. One
            # that never varies is most likely a boundary value.
            observed, unsure = observed_scale(nodes, self._all, Arrays)
            spread = np.max([each.basis_cov[self._all, 0, 0] for each in nodes.values()], axis=0)
            constant, self._unscaled = unknown & (spread == 0), bool((unknown & unsure).all())
            if spread.any() and constant.any():
                self._constant_variances, observed = constant * spread.mean(), observed * ~constant
            self._scales = np.where(unknown, observed, scales)

    def worst(self, targets: FloatArray, forecaster: Forecaster) -> dict[int, Assessment]:
        """Return a few outputs by position, of which one misses its squared target if any does."""
        ratios = (
            numbers / targets
            for each in self.nodes.values()
            for numbers in (each.comoment[self._all, -1, -1], each.basis_mean[self._all, -1] ** 2)
        )
        extremes = sorted({int(ratio.argmax()) for ratio in ratios})
        count = len(self.outputs)
        # All are assessed only once those that are looked at first have met their targets.
        for stride in dict.fromkeys([max(1, count // REPRESENTATIVES), 1]):
            chosen = np.union1d(extremes, np.arange(0, count, stride))
            many = self._assess(chosen) if stride > 1 else self.whole
            errors = many.variance + (many.squared_bias if forecaster.adaptive else 0.0)
            excess = errors / targets[chosen]
            if excess.max() > 1:
                break
        places = {*np.argsort(-excess, kind="stable")[:WORST], *np.searchsorted(chosen, extremes)}
        if self.assessor.hierarchy.outputs:  # a rare trade must be followed to finer levels
            places.update(np.flatnonzero(many.summaries[0].mostly_zero)[:1])
        return {chosen.item(at): many.one(at) for at in sorted(places)}

    def average(self, target: float, forecaster: Forecaster) -> Assessment:
        """Assess the mean over the outputs, from a sample of them while the target is far off."""
        if len(self.outputs) > 2 * REPRESENTATIVES:
            nodes = self.nodes.values()
            sizes = sum(each.basis_cov[self._all, -1, -1] / each.count for each in nodes)
            sizes = sizes + list(nodes)[-1].basis_mean[self._all, -1] ** 2
            chosen, shares = representatives(sizes, REPRESENTATIVES)
            rough = MeanAssessment(self._assess(chosen), shares)
            if forecaster.misses(rough, 1.2 * target):
                return rough
        return MeanAssessment(self.whole, 1 / len(self.outputs))

    @lazy
    def whole(self) -> ArrayAssessment:
        return self._assess(None)

    def values(self, halves: Sequence[Mapping[Index, Moments]]) -> Number:
        """Return the values. Shared weights owe one output too little to need cross-fitting."""
        if not halves or len(self.nodes) == 1 or isinstance(self._combiner, _SharedWeights):
            return self.whole.value(self.whole.coefficients)
        first, second = (self._assess(None, half) for half in halves)
        return cross_fitted(self.whole, first, second, Arrays)

    def _assess(
        self, chosen: Chosen, part: Mapping[Index, Moments] | None = None
    ) -> ArrayAssessment:
        """Assess the outputs `chosen`, or all of them if that is None."""
        assessor, summaries = self.assessor, self._summarise(chosen, part)
        bias = None
        if part is None and not assessor.hierarchy.exact:
            bias = field_bias(summaries, assessor.hierarchy, assessor.extrapolate)
        return ArrayAssessment(summaries, self._combiner, bias, self._unscaled)

    def _summarise(self, chosen: Chosen, part: Mapping[Index, Moments] | None) -> list[NodeSummary]:
        placed = self._all if chosen is None else chosen + self.outputs.start
        chosen = slice(None) if chosen is None else chosen
        assessor, jumping = self.assessor, self.assessor.hierarchy.jumping
        jumps = bool(jumping) and np.isin(self.outputs, jumping)[chosen]
        options = self._scales[chosen], jumps, assessor.method == "wmlmc", assessor.budgeted, Arrays
        with np.errstate(over="ignore"):
            nodes = summarise(part or self.nodes, self.nodes, self._costs, placed, *options)
        if self._constant_variances is not None:
            for node in nodes:
                allowance = self._constant_variances[chosen] * (UNSEEN_EVENTS / node.count)
                node.cov[0][0] += allowance  # type: ignore[index]
        return nodes

    @lazy
    def _combiner(self) -> Combiner:
        """Each output has its own weights where they have a closed form."""
        own = self.assessor.combiner(list(self.nodes))
        if self.assessor.has_closed_form:
            return own
        count = len(self.outputs)
        nodes = self._summarise(np.arange(0, count, max(1, count // REPRESENTATIVES)), None)
        sizes = sum(node.correction_variance for node in nodes)
        shares = 1 / np.where(sizes > 0, sizes, np.inf) * np.max(sizes)

        def mean(numbers: Number) -> float:
            return float(np.mean(numbers * shares))

        return _SharedWeights(own, [_reduced(node, mean, mean).cov for node in nodes])


def representatives(sizes: Any, count: int) -> tuple[Any, FloatArray]:
    """Pick about `count` positions by importance sampling, and return them with their weights."""
    odds = sizes / (sizes.sum() or 1.0) + 0.1 / len(sizes)
    running = np.cumsum(odds)
    marks = (np.arange(count) + 0.5) * (running[-1] / count)
    chosen, times = np.unique(np.searchsorted(running, marks), return_counts=True)
    return chosen, times * running[-1] / (count * len(sizes) * odds[chosen])


class _SharedWeights:
    """Gives every output the weights of one set of covariances."""

    def __init__(self, combiner: Combiner, covariances: Sequence[Matrix]) -> None:
        self._combiner, self._covariances = combiner, covariances
        self._found: dict[str, Any] = {}

    def for_costs(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Any:
        return self._once("for_costs", costs)

    def for_counts(self, covariances: Sequence[Matrix], counts: Sequence[float]) -> Any:
        return self._once("for_counts", counts)

    def origin(self, covariances: Sequence[Matrix], costs: Sequence[float]) -> Any:
        return self._once("origin", costs)

    def _once(self, method: str, numbers: Sequence[float]) -> Any:
        if method not in self._found:
            self._found[method] = getattr(self._combiner, method)(self._covariances, numbers)
        return self._found[method]


Reduction = Callable[[Number], Any]


def _reduced(node: NodeSummary, of_squares: Reduction, of_sizes: Reduction) -> NodeSummary:
    """Reduce a summary of arrays to one of floats."""
    cov, points = (
        matrix and [list(map(of_squares, row)) for row in matrix]
        for matrix in (node.cov, node.point_cov)
    )
    return node._replace(
        mean=list(map(of_sizes, node.mean)),
        cov=cov or [],
        point_cov=points,
        allowances=list(map(of_squares, node.allowances)),
        mostly_zero=of_squares(node.mostly_zero) > 0.5,
    )


def _reduced_bias(bias: Bias, of_squares: Reduction, of_sizes: Reduction) -> Bias:
    next_means = {index: of_sizes(size) for index, size in bias.next_means.items()}
    gradient = list(map(of_sizes, bias.gradient))
    return Bias(of_sizes(bias.size), of_squares(bias.model_variance), gradient, next_means)
