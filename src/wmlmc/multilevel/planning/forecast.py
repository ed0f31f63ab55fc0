"""What it would cost to finish a run on the nodes that it has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.planning.counts import VarianceCurve, cheapest_counts, total_cost

LEAST_VARIANCE_SHARE = 0.1
"""A bias that leaves the variance less than this share of the target calls for a finer level."""
MARGIN, SOBOL_MARGIN = 0.995, 0.98
"""Plans aim this far below the target, or the last top-up would be followed by another."""
EARLY_THRESHOLD = 2.5
"""Early in a run, a bias must stand out by this many standard errors before it adds a level."""
NOISE_MULTIPLE = 4.0
"""Sampling noise alone can give the bias a model variance this many times as large as itself."""

Unmet: TypeAlias = Sequence[tuple[Assessment, float]]
"""The outputs that miss their targets, each with its mean square error to reach."""


class Forecast(NamedTuple):
    """How a run would end on one set of nodes."""

    counts: list[float]
    cost: float
    needs: list[tuple[VarianceCurve, float]]
    """For each output that misses its target, its curve and the variance that it may have."""
    feasible: bool


class Forecaster:
    """Targets are mean square errors. They include the bias only if the run is `adaptive`.

    A noisy bias counts only where it exceeds `threshold` standard errors, since more samples may
    remove the rest. That is from 0 to `EARLY_THRESHOLD`.
    """

    def __init__(self, sobol: bool, adaptive: bool) -> None:
        self.sobol, self.adaptive = sobol, adaptive

    def misses(self, output: Assessment, mse: float) -> bool:
        bias: float = output.squared_bias if self.adaptive else 0.0
        return output.variance + bias > mse

    def bias_floor(self, output: Assessment, threshold: float) -> float:
        """Return the part of the mean square error that sampling is not expected to remove."""
        if not self.adaptive or output.bias is None:
            return 0.0
        size = max(0.0, output.bias.size - threshold * math.sqrt(output.bias_noise))
        floor: float = size * size + (1 - threshold / EARLY_THRESHOLD) * output.bias.model_variance
        return floor

    def forecast(self, unmet: Unmet, threshold: float, strict: bool = True) -> Forecast:
        today, costs = unmet[0][0].counts, unmet[0][0].costs
        counts, needs, feasible = list(map(float, today)), [], True
        for output, target in unmet:
            allowed = target - self.bias_floor(output, threshold)
            if allowed < LEAST_VARIANCE_SHARE * target and _is_only_noise(output):
                error = output.variance + output.squared_bias
                allowed = target * sum(output.curve(True).variances) / error
            elif allowed < LEAST_VARIANCE_SHARE * target:
                feasible = False
                if strict or allowed <= 0:
                    allowed = 0.5 * target
            allowed *= SOBOL_MARGIN if self.sobol else MARGIN
            needs.append((output.curve(self.adaptive), allowed))
        # In a book, what the hardest few trades need is mostly enough for the rest.
        excess = [sum(curve.variances) / allowed for curve, allowed in needs]
        for rank, place in enumerate(sorted(range(len(needs)), key=lambda at: -excess[at])):
            (output, _), (curve, allowed) = unmet[place], needs[place]
            if not rank or curve.variance_at(today, counts) > allowed:
                wanted, curve = _cheapest(output.curves(self.adaptive), today, costs, allowed)
                counts, needs[place] = list(map(max, counts, wanted)), (curve, allowed)
        return Forecast(counts, total_cost(counts, costs), needs, feasible)

    def affordable(self, outputs: Sequence[Assessment], budget: float) -> list[float]:
        """Return the least mean square error that `budget` can buy for every output."""
        today, costs = outputs[0].counts, outputs[0].costs
        floors = [self.bias_floor(output, threshold=0.0) for output in outputs]
        curves = [output.curves(self.adaptive) for output in outputs]
        high = max(sum(options[0].variances) for options in curves)
        low = 1e-30 * high
        for _ in range(20 if high else 0):
            middle = math.sqrt(low) * math.sqrt(high)
            wanted = [
                _cheapest(options, today, costs, middle + (max(floors) - floor))[0]
                for options, floor in zip(curves, floors, strict=True)
            ]
            if total_cost([max(column) for column in zip(*wanted, strict=True)], costs) > budget:
                low = middle
            else:
                high = middle
        return [(max(floors) + high) * (1 - 1e-9)] * len(outputs)

    def least_cost(self, unmet: Unmet, forecast: Forecast) -> float:
        first = unmet[0][0]
        pairs = zip(forecast.needs, unmet, strict=True)
        curve, target = max(
            ((curve, target) for (curve, _), (_, target) in pairs),
            key=lambda need: sum(need[0].variances) / need[1],
        )
        if self.sobol:
            curve = VarianceCurve(curve.variances, [2.0] * len(first.counts))
        return total_cost(cheapest_counts(curve, first.counts, first.costs, target), first.costs)


def _is_only_noise(output: Assessment) -> bool:
    """Return whether the bias is uncertain only for want of samples. More nodes would add noise."""
    bias, noise = output.bias, output.bias_noise
    if bias is None or len(output.summaries[0].index) == 1:
        return False
    return bool(bias.size**2 < noise and bias.model_variance < NOISE_MULTIPLE * noise)


def _cheapest(
    curves: Sequence[VarianceCurve], today: Sequence[int], costs: Sequence[float], allowed: float
) -> tuple[list[float], VarianceCurve]:
    """Return the cheapest counts that bring one of `curves` down to `allowed`, and that curve."""
    # The run is judged by today's weights, so others that need next to no samples would stall it.
    current, *others = curves
    wanting = (other for other in others if sum(other.variances) > 1.001 * allowed)
    options = [(cheapest_counts(each, today, costs, allowed), each) for each in (current, *wanting)]
    return min(options, key=lambda option: total_cost(option[0], costs))
