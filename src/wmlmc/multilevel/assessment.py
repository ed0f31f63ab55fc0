"""One output's estimate and error, from the samples in hand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from wmlmc.multilevel.bias import Bias
from wmlmc.multilevel.chain import Coefficients, variance_of
from wmlmc.multilevel.combiner import Combiner
from wmlmc.multilevel.counts import Demand
from wmlmc.multilevel.evidence import Evidence, decay_rate
from wmlmc.multilevel.moments import REPLICATES


class Assessment:
    """`bias` is None where the estimate has none. `blind` marks an output that never varied."""

    def __init__(
        self, evidence: Sequence[Evidence], combiner: Combiner, bias: Bias | None, blind: bool
    ) -> None:
        self.evidence, self.combiner, self.bias, self.blind = evidence, combiner, bias, blind
        self.covariances = [node.cov for node in evidence]
        self.costs = [node.cost for node in evidence]
        self.counts = [node.count for node in evidence]

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.combiner.for_counts(self.covariances, self.counts)

    @cached_property
    def variances(self) -> list[float]:
        """Each node's share of the variance of `value`."""
        pairs = zip(self.coefficients, self.evidence, strict=True)
        return [variance_of(row, node.cov) / node.count for row, node in pairs]

    @property
    def variance(self) -> float:
        return sum(self.variances)

    @property
    def value(self) -> float:
        return math.fsum(
            weight * mean
            for row, node in zip(self.coefficients, self.evidence, strict=True)
            for weight, mean in zip(row, node.mean, strict=True)
        )

    @property
    def degrees_of_freedom(self) -> float:
        """Of `variance`, by Welch and Satterthwaite."""
        total, spread = self.variance, 0.0
        for variance, node in zip(self.variances, self.evidence, strict=True):
            independent = node.count if node.point_cov is None else REPLICATES
            if variance:
                spread += (variance / total) ** 2 / max(1, independent - len(node.mean))
        return 1 / spread if spread else math.inf

    def demands(self, with_bias: bool) -> list[Demand]:
        """What more samples would buy: under the ideal weights, and under today's."""
        options = [self.coefficients]
        if len(self.evidence) > 1:
            options.append(self.combiner.for_costs(self.covariances, self.costs))
        noise = self.bias.noise if self.bias and with_bias else [0.0] * len(self.evidence)
        return [self._demand(coefficients, noise) for coefficients in options]

    def _demand(self, coefficients: Coefficients, noise: Sequence[float]) -> Demand:
        variances, rates = [], []
        for row, node, bias_noise in zip(coefficients, self.evidence, noise, strict=True):
            variance = variance_of(row, node.cov)
            variances.append(variance / node.count + bias_noise)
            point_variance = variance_of(row, node.point_cov) if node.point_cov else variance
            rates.append(decay_rate(node, variance, point_variance))
        return Demand(variances, rates)
