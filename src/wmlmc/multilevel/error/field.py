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
from wmlmc.multilevel.error.outputs import Assessor, cross_fitted, observed_scale
from wmlmc.multilevel.error.variances import UNSEEN_EVENTS, Evidence, gather
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.planning.counts import Demand
from wmlmc.multilevel.planning.forecast import Forecaster
from wmlmc.multilevel.weights.methods import Combiner
from wmlmc.multilevel.weights.one_index import Coefficients, Matrix, variance_of

SPECIMENS = 256
"""Outputs that stand for all, where weights are shared or an average is still far from done."""
WORST = 3
"""Of the outputs that miss their targets, beside the worst at each node."""


class Many(Assessment):
    """Its numbers are arrays."""

    def value(self, coefficients: Coefficients) -> Number:
        pairs = zip(coefficients, self.evidence, strict=True)
        return sum(x * mean for row, node in pairs for x, mean in zip(row, node.mean, strict=True))

    @lazy
    def with_tail(self) -> list[Number]:
        """`variances`, were the unseen corrections added to the value."""
        if self.bias is None:
            return self.variances
        terms = zip(self.coefficients, self.bias.gains, self.evidence, self.variances, strict=True)
        return [
            np.maximum(variance, variance_of([*row[:-1], row[-1] + gain], node.cov) / node.count)
            for row, gain, node, variance in terms
        ]

    @lazy
    def squared_bias(self) -> Number:
        known = self.bias.size**2 + self.bias.doubt if self.bias else 0.0
        return known + (sum(self.with_tail) - self.variance)

    @property
    def degrees_of_freedom(self) -> Number:
        total = self.variance + (self.variance == 0)
        pairs = zip(self.variances, freedoms(self.evidence), strict=True)
        with np.errstate(divide="ignore"):
            return 1 / sum((variance / total) ** 2 / freedom for variance, freedom in pairs)

    def one(self, at: int) -> Assessment:
        def item(numbers: Number) -> Any:
            return numbers.item(at)

        evidence = [_reduced(node, item, item) for node in self.evidence]
        bias = self.bias and _reduced_bias(self.bias, item, item)
        return Assessment(evidence, self.combiner, bias, self.blind)


class Average(Assessment):
    """The mean square error over outputs, as if it were one output's."""

    def __init__(self, many: Many, shares: FloatArray | float) -> None:
        def mean(numbers: Number) -> float:
            return float(np.sum(numbers * shares))

        def size(numbers: Number) -> float:
            return math.sqrt(mean(numbers * numbers))

        evidence = [_reduced(node, mean, size) for node in many.evidence]
        bias = many.bias and _reduced_bias(many.bias, mean, size)
        super().__init__(evidence, many.combiner, bias, many.blind)
        self.variances = list(map(mean, many.variances))
        for with_bias, variances in ((False, many.variances), (True, many.with_tail)):
            rates = self.demand(with_bias).rates
            self._demands[with_bias, False] = Demand(list(map(mean, variances)), rates)


class Field:
    """The `outputs` of some nodes. `scales` holds NaN where no size of a rare outcome is known."""

    def __init__(
        self,
        assessor: Assessor,
        nodes: Mapping[Index, Moments],
        outputs: range,
        scales: FloatArray,
    ) -> None:
        self.assessor, self.nodes, self.outputs = assessor, nodes, outputs
        self._all = slice(outputs.start, outputs.stop)
        self._costs = {index: assessor.cost(index) for index in nodes}
        self._scales, self._blind = scales, False
        self._stillness: FloatArray | None = None
        if (unknown := np.isnan(scales)).any():
            # The other outputs show the size of things, so one that is rare needs no search. One
            # that never varies is most likely a boundary value.
            observed, unsure = observed_scale(nodes, self._all, Arrays)
            spread = np.max([each.basis_cov[self._all, 0, 0] for each in nodes.values()], axis=0)
            still, self._blind = unknown & (spread == 0), bool((unknown & unsure).all())
            if spread.any() and still.any():
                self._stillness, observed = still * spread.mean(), observed * ~still
            self._scales = np.where(unknown, observed, scales)

    def worst(self, targets: FloatArray, judge: Forecaster) -> dict[int, Assessment]:
        """A few outputs, by position, of which one misses its squared target if any does."""
        ratios = (
            numbers / targets
            for each in self.nodes.values()
            for numbers in (each.comoment[self._all, -1, -1], each.basis_mean[self._all, -1] ** 2)
        )
        suspects = sorted({int(ratio.argmax()) for ratio in ratios})
        count = len(self.outputs)
        # All are assessed only once those that are looked at first have met their targets.
        for stride in dict.fromkeys([max(1, count // SPECIMENS), 1]):
            chosen = np.union1d(suspects, np.arange(0, count, stride))
            many = self._assess(chosen) if stride > 1 else self.whole
            errors = many.variance + (many.squared_bias if judge.adaptive else 0.0)
            excess = errors / targets[chosen]
            if excess.max() > 1:
                break
        places = {*np.argsort(-excess, kind="stable")[:WORST], *np.searchsorted(chosen, suspects)}
        if self.assessor.hierarchy.outputs:  # a rare trade must be followed to finer levels
            places.update(np.flatnonzero(many.evidence[0].mostly_zero)[:1])
        return {chosen.item(at): many.one(at) for at in sorted(places)}

    def average(self, target: float, judge: Forecaster) -> Assessment:
        """Of all the outputs; or while that misses the target by far, of some for the rest."""
        if len(self.outputs) > 2 * SPECIMENS:
            nodes = self.nodes.values()
            sizes = sum(each.basis_cov[self._all, -1, -1] / each.count for each in nodes)
            sizes = sizes + list(nodes)[-1].basis_mean[self._all, -1] ** 2
            chosen, shares = specimens(sizes, SPECIMENS)
            rough = Average(self._assess(chosen), shares)
            if judge.misses(rough, 1.2 * target):
                return rough
        return Average(self.whole, 1 / len(self.outputs))

    @lazy
    def whole(self) -> Many:
        return self._assess(None)

    def values(self, halves: Sequence[Mapping[Index, Moments]]) -> Number:
        """Shared weights owe too little to any one output to bias it."""
        if not halves or len(self.nodes) == 1 or isinstance(self._combiner, _Shared):
            return self.whole.value(self.whole.coefficients)
        first, second = (self._assess(None, half) for half in halves)
        return cross_fitted(self.whole, first, second, Arrays)

    def _assess(self, chosen: Chosen, part: Mapping[Index, Moments] | None = None) -> Many:
        """Of the outputs `chosen`, or if None, of all."""
        assessor, evidence = self.assessor, self._gather(chosen, part)
        bias = None
        if part is None and not assessor.hierarchy.exact:
            bias = field_bias(evidence, assessor.hierarchy, assessor.extrapolate)
        return Many(evidence, self._combiner, bias, self._blind)

    def _gather(self, chosen: Chosen, part: Mapping[Index, Moments] | None) -> list[Evidence]:
        placed = self._all if chosen is None else chosen + self.outputs.start
        chosen = slice(None) if chosen is None else chosen
        scales, fitted = self._scales[chosen], self.assessor.method == "wmlmc"
        whole, jumping = self.nodes, self.assessor.hierarchy.jumping
        jumps = bool(jumping) and np.isin(self.outputs, jumping)[chosen]
        with np.errstate(over="ignore"):
            nodes = gather(
                part or whole,
                whole,
                self._costs,
                placed,
                scales,
                jumps,
                fitted,
                self.assessor.budgeted,
                Arrays,
            )
        if self._stillness is not None:
            for node in nodes:
                allowance = self._stillness[chosen] * (UNSEEN_EVENTS / node.count)
                node.cov[0][0] += allowance  # type: ignore[index]
        return nodes

    @lazy
    def _combiner(self) -> Combiner:
        """Each output has its own weights where they have a closed form."""
        own = self.assessor.combiner(list(self.nodes))
        if self.assessor.has_closed_form:
            return own
        count = len(self.outputs)
        nodes = self._gather(np.arange(0, count, max(1, count // SPECIMENS)), None)
        sizes = sum(node.correction_variance for node in nodes)
        shares = 1 / np.where(sizes > 0, sizes, np.inf) * np.max(sizes)

        def mean(numbers: Number) -> float:
            return float(np.mean(numbers * shares))

        return _Shared(own, [_reduced(node, mean, mean).cov for node in nodes])


def specimens(sizes: Any, count: int) -> tuple[Any, FloatArray]:
    """About `count` positions, the larger more often, and their shares in an estimate of a mean."""
    odds = sizes / (sizes.sum() or 1.0) + 0.1 / len(sizes)
    running = np.cumsum(odds)
    marks = (np.arange(count) + 0.5) * (running[-1] / count)
    chosen, times = np.unique(np.searchsorted(running, marks), return_counts=True)
    return chosen, times * running[-1] / (count * len(sizes) * odds[chosen])


class _Shared:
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


def _reduced(node: Evidence, of_squares: Reduction, of_sizes: Reduction) -> Evidence:
    """Evidence of floats, from that of arrays."""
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
    following = {index: of_sizes(size) for index, size in bias.following.items()}
    gains = list(map(of_sizes, bias.gains))
    return Bias(of_sizes(bias.size), of_squares(bias.doubt), gains, following)
