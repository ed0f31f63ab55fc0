"""One output's estimate and error, from the samples in hand."""

from __future__ import annotations

import math
from collections.abc import Sequence

from wmlmc._lazy import lazy
from wmlmc.multilevel.error.bias import Bias
from wmlmc.multilevel.error.elementwise import Number
from wmlmc.multilevel.error.small_samples import PRIOR_SAMPLES, SMALL_SAMPLE
from wmlmc.multilevel.error.variances import NodeSummary, decay_rate
from wmlmc.multilevel.planning.counts import VarianceCurve
from wmlmc.multilevel.weights.methods import Combiner
from wmlmc.multilevel.weights.one_index import Coefficients, variance_of

REPLICATE_FREEDOM = 10
"""A node's 32 Sobol replicates get this many degrees of freedom. Their means have a kurtosis of
about 7, and with the nominal 31 a 95% interval covers 93% of the time."""
SMALL_SAMPLE_FREEDOM = 1 / 16
"""On a small budget, a sample counts for this many degrees of freedom. Simulators' outputs often
have a kurtosis of 20 or more, which so few samples neither show nor average out."""


def freedoms(nodes: Sequence[NodeSummary]) -> list[float]:
    """Return the degrees of freedom of each node's variance, counting any prior from below."""
    if nodes[0].point_cov is not None:
        return [REPLICATE_FREEDOM] * len(nodes)
    share = SMALL_SAMPLE_FREEDOM if min([node.count for node in nodes]) < SMALL_SAMPLE else 1
    return [max(PRIOR_SAMPLES, share * (node.count - len(node.mean))) for node in nodes]


class Assessment:
    """One output's error. It is `unscaled` if too few events show how large the next might be."""

    def __init__(
        self, nodes: Sequence[NodeSummary], combiner: Combiner, bias: Bias | None, unscaled: bool
    ) -> None:
        self.summaries, self.combiner, self.bias, self.unscaled = nodes, combiner, bias, unscaled
        self.covariances = [node.cov for node in nodes]
        self.costs = [node.cost for node in nodes]
        self.counts = [node.count for node in nodes]
        self._curves: dict[tuple[bool, bool], VarianceCurve] = {}

    @lazy
    def coefficients(self) -> Coefficients:
        return self.combiner.for_counts(self.covariances, self.counts)

    @lazy
    def variances(self) -> list[float]:
        """Each node's share of the variance of `value`."""
        pairs = zip(self.coefficients, self.summaries, strict=True)
        return [variance_of(row, node.cov) / node.count for row, node in pairs]

    @lazy
    def variance(self) -> float:
        return sum(self.variances)

    def value(self, coefficients: Coefficients) -> float:
        return math.fsum(
            weight * mean
            for row, node in zip(coefficients, self.summaries, strict=True)
            for weight, mean in zip(row, node.mean, strict=True)
        )

    @lazy
    def bias_noise(self) -> float:
        """The variance of the estimate of the bias."""
        if self.bias is None:
            return 0.0
        pairs = zip(self.bias.gradient, self.summaries, strict=True)
        return sum(slope * slope * node.correction_variance for slope, node in pairs)

    @lazy
    def squared_bias(self) -> Number:
        """The amount that the mean square error has on top of `variance`.

        The limit is estimated by the value plus the unseen corrections. The two share samples, so
        a run whose bias looks small by chance tends to be the very run whose value is off.
        """
        if self.bias is None:
            return 0.0
        with_tail = sum(self.curve(with_bias=True).variances)
        return self.bias.size**2 + self.bias.model_variance + (with_tail - self.variance)

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of `variance`, by the Welch-Satterthwaite formula."""
        total, spread = self.variance, 0.0
        for variance, freedom in zip(self.variances, freedoms(self.summaries), strict=True):
            if variance:
                spread += (variance / total) ** 2 / freedom
        return 1 / spread if spread else math.inf

    def curve(self, with_bias: bool, ideal: bool = False) -> VarianceCurve:
        """Return how the variance falls with more samples, under today's or the ideal weights."""
        if (with_bias, ideal) not in self._curves:
            rows = self.coefficients
            if ideal:
                rows = self.combiner.for_costs(self.covariances, self.costs)
            gradient = self.bias.gradient if self.bias and with_bias else [0.0] * len(rows)
            self._curves[with_bias, ideal] = self._curve(rows, gradient)
        return self._curves[with_bias, ideal]

    def curves(self, with_bias: bool) -> list[VarianceCurve]:
        """Return today's curve, and the ideal one if there are weights to choose."""
        return [self.curve(with_bias, ideal) for ideal in (False, True)[: len(self.summaries)]]

    def _curve(self, coefficients: Coefficients, gradient: Sequence[float]) -> VarianceCurve:
        variances, rates = [], []
        for row, node, slope in zip(coefficients, self.summaries, gradient, strict=True):
            variance = variance_of(row, node.cov)
            if slope:
                extended = [*row[:-1], row[-1] + slope]
                if (with_tail := variance_of(extended, node.cov)) > variance:
                    row, variance = extended, with_tail
            variances.append(variance / node.count)
            rates.append(decay_rate(node, row, variance))
        return VarianceCurve(variances, rates)
