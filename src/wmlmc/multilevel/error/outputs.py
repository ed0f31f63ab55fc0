"""Turns a run's moments into an assessment of each output, by the run's method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TypeAlias

from wmlmc import _checks
from wmlmc.multilevel.box import Index, describe
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.error.bias import Bias, estimate_biases
from wmlmc.multilevel.error.elementwise import Arithmetic, Chosen, Floats, Number
from wmlmc.multilevel.error.variances import NodeSummary, events, summarise
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.interfaces import Output, Outputs
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights.methods import Combiner, combiner
from wmlmc.multilevel.weights.one_index import variance_of

ENOUGH_EVENTS = 3.0
"""With no scale given, fewer events than this say too little about the size of the next."""
CROSS_FIT_SLACK = 1.3
"""Weights from a half that would raise the variance more than this are too unstable to use."""

Scales: TypeAlias = tuple[int, Sequence[float | None]]
"""The first of some consecutive outputs, and the size of a rare outcome of each, if it is known."""


class Assessor:
    def __init__(self, hierarchy: Hierarchy, method: str, extrapolate: bool) -> None:
        self.hierarchy, self.method, self.extrapolate = hierarchy, method, extrapolate
        self.budgeted = False
        """Whether the run is a simulator's on a budget: see `summarise`."""
        self._costs: dict[Index, float] = {}
        ratios = hierarchy.bias_decay if extrapolate else None
        self._extrapolation = [1 / (r - 1) for r in ratios] if ratios else [0.0] * hierarchy.dims

    def cost(self, index: Index) -> float:
        if index not in self._costs:
            name = f"the cost at {describe(index)}"
            self._costs[index] = _checks.real(name, self.hierarchy.cost(index), above=0)
        return self._costs[index]

    @property
    def has_closed_form(self) -> bool:
        """Whether the weights have a closed form, so that one formula serves many outputs."""
        return self.method == "wmlmc" and self.hierarchy.dims == 1

    def forget_costs(self) -> None:
        self._costs.clear()

    def combiner(self, indices: Sequence[Index]) -> Combiner:
        return combiner(indices, self.method, self._extrapolation)

    def assess(
        self,
        nodes: Mapping[Index, Moments],
        part: Mapping[Index, Moments] | None = None,
        scales: Scales | None = None,
    ) -> list[Assessment]:
        """Assess the outputs in `scales`, from the samples of `nodes` or of a `part` of them."""
        costs, summarised, unscaled = {index: self.cost(index) for index in nodes}, [], []
        first, sizes = scales or scales_of(self.hierarchy, nodes)
        for output, given in enumerate(sizes, first):
            scale, unknown = (given, False) if given is not None else observed_scale(nodes, output)
            options = scale, output in self.hierarchy.jumping, self.method == "wmlmc", self.budgeted
            summarised.append(summarise(part or nodes, nodes, costs, output, *options))
            unscaled.append(unknown)
        # A part only lends its weights, which owe nothing to the bias.
        return self.from_summaries(summarised, unscaled, biased=part is None)

    def values(
        self,
        outputs: Sequence[Assessment],
        nodes: Mapping[Index, Moments],
        halves: Sequence[Mapping[Index, Moments]],
        scales: Scales,
    ) -> list[float]:
        """Cross-fit the values, since weights are biased on the samples that fitted them."""
        if not halves or len(halves[0]) == 1:
            return [output.value(output.coefficients) for output in outputs]
        parts = (self.assess(nodes, half, scales) for half in halves)
        return list(map(cross_fitted, outputs, *parts))

    def from_summaries(
        self,
        summarised: Sequence[Sequence[NodeSummary]],
        unscaled: Sequence[bool],
        biased: bool = True,
    ) -> list[Assessment]:
        shared = self.combiner([node.index for node in summarised[0]])
        biases: Sequence[Bias | None] = [None] * len(summarised)
        if biased and not self.hierarchy.exact:
            biases = estimate_biases(summarised, self.hierarchy, self.extrapolate)
        return [
            Assessment(summaries, shared, bias, unknown)
            for summaries, bias, unknown in zip(summarised, biases, unscaled, strict=True)
        ]


def scales_of(hierarchy: Outputs, nodes: Mapping[Index, Moments], binding: bool = True) -> Scales:
    """Return the scales of the `binding` outputs, or of the others."""
    first, scales = 0, list[float | None]()
    for group in output_groups(hierarchy, nodes):
        size, given = math.prod(group.shape), 0.0 if hierarchy.deterministic else group.scale
        if group.binding == binding:
            each = given if isinstance(given, tuple) else (given,)
            scales += each * (size // len(each))
        elif group.binding:
            first += size
    return first, scales


def output_groups(hierarchy: Outputs, nodes: Mapping[Index, Moments]) -> tuple[Output, ...]:
    if hierarchy.outputs:
        return hierarchy.outputs
    origin = next(each for each in nodes.values() if each.count > each.failed)
    return (Output("value", (len(origin.basis_mean),) if origin.several else (), hierarchy.scale),)


def cross_fitted(
    whole: Assessment, first: Assessment, second: Assessment, ops: Arithmetic = Floats
) -> Number:
    variance = sum(
        variance_of(row, node.cov) / (4 * count)
        for fitted, averaged in ((first, second), (second, first))
        for row, node, count in zip(
            fitted.coefficients, whole.summaries, averaged.counts, strict=True
        )
    )
    swapped = (first.value(second.coefficients) + second.value(first.coefficients)) / 2
    unstable = variance > CROSS_FIT_SLACK * whole.variance
    if ops.any(unstable):
        return ops.where(unstable, whole.value(whole.coefficients), swapped)
    return swapped


def observed_scale(
    nodes: Mapping[Index, Moments], output: Chosen, ops: Arithmetic = Floats
) -> tuple[Number, Number]:
    """Return a scale from the samples alone, and whether they show too little to give one."""
    seen = reduce(ops.max, [events(moments, output, ops) for moments in nodes.values()])
    # A handful of samples cannot hold more events than this, however ordinary they are.
    few = seen < min(ENOUGH_EVENTS, max([moments.kept for moments in nodes.values()]) / 10)
    usual = abs(ops.item(next(iter(nodes.values())).basis_mean, (output, 0)))
    squares = [ops.item(moments.comoment, (output, 0, 0)) for moments in nodes.values()]
    largest = ops.sqrt(reduce(ops.max, squares))
    return few * ops.max(usual, largest), few & (usual <= largest)
