"""One output's estimate and error, from the samples in hand."""

from __future__ import annotations

import math
from collections.abc import Sequence

from wmlmc._lazy import lazy
from wmlmc.multilevel.error.bias import Bias
from wmlmc.multilevel.error.elementwise import Number
from wmlmc.multilevel.error.scant import BORROWED, SCANT
from wmlmc.multilevel.error.variances import Evidence, decay_rate
from wmlmc.multilevel.planning.counts import Demand
from wmlmc.multilevel.weights.methods import Combiner
from wmlmc.multilevel.weights.one_index import Coefficients, variance_of

REPLICATE_FREEDOM = 10
"""Degrees of freedom in a node's 32 Sobol replicates. Their means are skewed, with a kurtosis of
about 7, and with the nominal 31 a 95% interval covers 93% of the time."""
SCANT_FREEDOM = 1 / 16
"""Degrees of freedom in a sample, on a small budget. Simulators' outputs often have a kurtosis of
20 or more, which so few samples neither show nor average out."""


def freedoms(nodes: Sequence[Evidence]) -> list[float]:
    """Of each node's variance. One of very few samples has borrowed from the nodes below."""
    if nodes[0].point_cov is not None:
        return [REPLICATE_FREEDOM] * len(nodes)
    share = SCANT_FREEDOM if min([node.count for node in nodes]) < SCANT else 1
    return [max(BORROWED, share * (node.count - len(node.mean))) for node in nodes]


class Assessment:
    """`bias` is None where the estimate has none. `blind` marks an output that never varied."""

    def __init__(
        self, evidence: Sequence[Evidence], combiner: Combiner, bias: Bias | None, blind: bool
    ) -> None:
        self.evidence, self.combiner, self.bias, self.blind = evidence, combiner, bias, blind
        self.covariances = [node.cov for node in evidence]
        self.costs = [node.cost for node in evidence]
        self.counts = [node.count for node in evidence]
        self._demands: dict[tuple[bool, bool], Demand] = {}

    @lazy
    def coefficients(self) -> Coefficients:
        return self.combiner.for_counts(self.covariances, self.counts)

    @lazy
    def variances(self) -> list[float]:
        """Each node's share of the variance of `value`."""
        pairs = zip(self.coefficients, self.evidence, strict=True)
        return [variance_of(row, node.cov) / node.count for row, node in pairs]

    @lazy
    def variance(self) -> float:
        return sum(self.variances)

    def value(self, coefficients: Coefficients) -> float:
        return math.fsum(
            weight * mean
            for row, node in zip(coefficients, self.evidence, strict=True)
            for weight, mean in zip(row, node.mean, strict=True)
        )

    @lazy
    def bias_noise(self) -> float:
        """The variance of the estimate of the bias."""
        if self.bias is None:
            return 0.0
        pairs = zip(self.bias.gains, self.evidence, strict=True)
        return sum(gain * gain * node.correction_variance for gain, node in pairs)

    @lazy
    def squared_bias(self) -> Number:
        """What the mean square error must allow for, on top of `variance`.

        The limit is estimated by the value plus the unseen corrections. The two share samples, so
        a run whose bias looks small by chance tends to be the very run whose value is off.
        """
        if self.bias is None:
            return 0.0
        with_tail = sum(self.demand(with_bias=True).variances)
        return self.bias.size**2 + self.bias.doubt + (with_tail - self.variance)

    @property
    def degrees_of_freedom(self) -> float:
        """Of `variance`, by Welch and Satterthwaite."""
        total, spread = self.variance, 0.0
        for variance, freedom in zip(self.variances, freedoms(self.evidence), strict=True):
            if variance:
                spread += (variance / total) ** 2 / freedom
        return 1 / spread if spread else math.inf

    def demand(self, with_bias: bool, ideal: bool = False) -> Demand:
        """What more samples would buy, under today's weights or under the `ideal` ones."""
        if (with_bias, ideal) not in self._demands:
            rows = self.coefficients
            if ideal:
                rows = self.combiner.for_costs(self.covariances, self.costs)
            gains = self.bias.gains if self.bias and with_bias else [0.0] * len(self.evidence)
            self._demands[with_bias, ideal] = self._demand(rows, gains)
        return self._demands[with_bias, ideal]

    def demands(self, with_bias: bool) -> list[Demand]:
        """Today's, and the ideal one if there are weights to choose."""
        return [self.demand(with_bias, ideal) for ideal in (False, True)[: len(self.evidence)]]

    def _demand(self, coefficients: Coefficients, gains: Sequence[float]) -> Demand:
        variances, rates = [], []
        for row, node, gain in zip(coefficients, self.evidence, gains, strict=True):
            variance = variance_of(row, node.cov)
            if gain:
                extended = [*row[:-1], row[-1] + gain]
                if (with_tail := variance_of(extended, node.cov)) > variance:
                    row, variance = extended, with_tail
            variances.append(variance / node.count)
            rates.append(decay_rate(node, row, variance))
        return Demand(variances, rates)
