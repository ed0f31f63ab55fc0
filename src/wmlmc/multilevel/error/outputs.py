"""Turns a run's moments into an assessment of each output, by the run's method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from wmlmc import _checks
from wmlmc.multilevel.box import Index, describe
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.error.bias import Bias, estimate_biases
from wmlmc.multilevel.error.variances import Evidence, events, gather
from wmlmc.multilevel.hierarchy import Hierarchy, Output
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights.methods import Combiner, combiner
from wmlmc.multilevel.weights.one_index import variance_of

ENOUGH_EVENTS = 3.0
"""With no scale given, fewer events than this say too little about the size of the next."""
CROSS_FIT_SLACK = 1.3
"""Weights from a half that would raise the variance more than this are too wild to use."""


class Assessor:
    def __init__(self, hierarchy: Hierarchy, method: str, extrapolate: bool) -> None:
        self.hierarchy, self.method, self.extrapolate = hierarchy, method, extrapolate
        self._costs: dict[Index, float] = {}
        ratios = hierarchy.bias_decay if extrapolate else None
        self._extrapolation = [1 / (r - 1) for r in ratios] if ratios else [0.0] * hierarchy.dims

    def cost(self, index: Index) -> float:
        if index not in self._costs:
            name = f"the cost at {describe(index)}"
            self._costs[index] = _checks.real(name, self.hierarchy.cost(index), above=0)
        return self._costs[index]

    def assess(
        self,
        nodes: Mapping[Index, Moments],
        part: Mapping[Index, Moments] | None = None,
        binding: bool = True,
    ) -> list[Assessment]:
        """The `binding` outputs or the others, from the samples of `nodes` or a `part` of them."""
        costs = {index: self.cost(index) for index in nodes}
        gathered, blind = [], []
        for output, given in self._scales(nodes, binding).items():
            scale, unsure = (given, False) if given is not None else _observed_scale(nodes, output)
            fitted = self.method == "wmlmc"
            gathered.append(gather(part or nodes, nodes, costs, output, scale, fitted))
            blind.append(unsure)
        # A part only lends its weights, which owe nothing to the bias.
        return self.judge(gathered, blind, biased=part is None)

    def values(
        self,
        outputs: Sequence[Assessment],
        nodes: Mapping[Index, Moments],
        halves: Sequence[Mapping[Index, Moments]],
        binding: bool = True,
    ) -> list[float]:
        """Weights fitted to the samples that they average are biased, so halves swap weights."""
        if not halves or len(halves[0]) == 1:
            return [output.value(output.coefficients) for output in outputs]
        parts = (self.assess(nodes, half, binding) for half in halves)
        return list(map(_cross_fitted, outputs, *parts))

    def judge(
        self, gathered: Sequence[Sequence[Evidence]], blind: Sequence[bool], biased: bool = True
    ) -> list[Assessment]:
        indices = [node.index for node in gathered[0]]
        shared: Combiner = combiner(indices, self.method, self._extrapolation)
        biases: Sequence[Bias | None] = [None] * len(gathered)
        if biased and not self.hierarchy.exact:
            biases = estimate_biases(gathered, self.hierarchy, self.extrapolate)
        return [
            Assessment(evidence, shared, bias, unsure)
            for evidence, bias, unsure in zip(gathered, biases, blind, strict=True)
        ]

    def _scales(self, nodes: Mapping[Index, Moments], binding: bool) -> dict[int, float | None]:
        hierarchy, outputs = self.hierarchy, len(next(iter(nodes.values())).basis_mean)
        scales: dict[int, float | None] = {}
        first = 0
        for group in hierarchy.outputs or (Output("value", (outputs,), hierarchy.scale),):
            size, given = math.prod(group.shape), 0.0 if hierarchy.deterministic else group.scale
            if group.binding == binding:
                each = given if isinstance(given, tuple) else (given,)
                scales.update(enumerate(each * (size // len(each)), first))
            first += size
        return scales


def _cross_fitted(whole: Assessment, first: Assessment, second: Assessment) -> float:
    variance = sum(
        variance_of(row, node.cov) / (4 * count)
        for fitted, averaged in ((first, second), (second, first))
        for row, node, count in zip(
            fitted.coefficients, whole.evidence, averaged.counts, strict=True
        )
    )
    if variance > CROSS_FIT_SLACK * whole.variance:
        return whole.value(whole.coefficients)
    return (first.value(second.coefficients) + second.value(first.coefficients)) / 2


def _observed_scale(nodes: Mapping[Index, Moments], output: int) -> tuple[float, bool]:
    """A scale from the samples alone, and whether they have seen too little to give one."""
    origin = next(iter(nodes.values()))
    if max(events(moments, output) for moments in nodes.values()) >= ENOUGH_EVENTS:
        return 0.0, False
    usual = abs(origin.basis_mean.item(output, 0))
    largest = math.sqrt(max(moments.comoment.item(output, 0, 0) for moments in nodes.values()))
    return max(usual, largest), usual <= largest
