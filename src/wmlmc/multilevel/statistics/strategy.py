"""Plans and concludes a run on a statistic, through a strategy for means.

Only moments are kept, so the knots must be fixed before the samples are taken. A preview of a few
values places them. If the target needs closer knots, the run locates the quantile with a few
percent of its work, and starts again on knots around that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.error.outputs import Assessor, output_groups
from wmlmc.multilevel.exceptions import ConvergenceWarning
from wmlmc.multilevel.hierarchy import Output, output_count
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.planning.planner import NextRound
from wmlmc.multilevel.recipe import Recipe
from wmlmc.multilevel.running.conclusion import Figures
from wmlmc.multilevel.statistics import grids, linearisations as linear
from wmlmc.multilevel.statistics.features import Features
from wmlmc.multilevel.statistics.kinds import CDF, CVaR, Statistic, Variance
from wmlmc.multilevel.strategy import Analysis, RunForecast, Samples, Strategy

MOST_GRID_BIAS = 0.4
"""If the knots leave a bias above this share of a target, the run needs closer ones."""
LOCATING_SHARE, LATEST_RESTART = 1 / 10, 1 / 3
"""These shares of a cap are the most to spend on locating a quantile, and the most to discard."""
MOST_STAGES = 24
FEWEST_SQUARES = 4
"""This many samples can show the error of a variance. Two are equally far from their mean."""
SETTLED_BY = 1 << 22
"""A quantile that still straddles a gap after this many samples is taken to be undefined."""

Located = linear.LinearQuantile | linear.LinearCVaR


class StatisticStrategy(Strategy):
    def __init__(self, assessor: Assessor, of_means: Strategy, recipe: Recipe) -> None:
        super().__init__(assessor, of_means.settings)
        self.of_means, self.features = of_means, Features(recipe["statistic"])
        self.statistic: Statistic = self.settings.statistic

    def limit_to(self, cap: float) -> None:
        self.cap = cap
        self.of_means.limit_to(cap)

    def first_round(self, budget: float) -> dict[Index, int]:
        if self.features.kind == "plain":
            return self.preview()
        counts = self.of_means.first_round(budget)
        if self.features.kind == "square":
            first = next(iter(counts))
            counts[first] = max(counts[first], FEWEST_SQUARES)
        return counts

    def preview(self) -> dict[Index, int]:
        return self.of_means.preview()

    def pilot(self, index: Index) -> int:
        return self.of_means.pilot(index)

    @property
    def sampled_outputs(self) -> int:
        return super().sampled_outputs if self.features.kind == "plain" else self.features.count

    def groups(self, nodes: Mapping[Index, Moments]) -> tuple[Output, ...]:
        shape: tuple[int, ...] = (len(self.features.units),) * self.features.several
        if self.features.kind == "plain":
            shape = output_groups(self.hierarchy, nodes)[0].shape
        return (Output("value", self.statistic.shape + shape),)

    def analyse(self, samples: Samples, rmses: list[float] | None, overall: bool) -> Analysis:
        kind = Preview if self.features.kind == "plain" else StatisticAnalysis
        return kind(self, samples, rmses, overall)


class StatisticAnalysis(Analysis):
    def __init__(
        self,
        strategy: StatisticStrategy,
        samples: Samples,
        rmses: list[float] | None,
        overall: bool,
    ) -> None:
        self._strategy, self._samples, self._overall = strategy, samples, overall
        self._rmses = None if rmses is None else np.array(rmses)
        self._features, self._statistic = strategy.features, strategy.statistic
        self._spent = sum(x.count * strategy.assessor.cost(at) for at, x in samples.nodes.items())

    def plan(self, budget: float) -> NextRound:
        return self._preparation(budget) or self._final.plan(budget)

    def run_forecast(self, budget: float) -> RunForecast | None:
        """Techniques act on the features, so they wait until the knots are in place."""
        if self._preparation(budget) or (final := self._final.run_forecast(budget)) is None:
            return None
        rmses = self._linearised.feature_targets(np.array(final.rmses))
        every = linear.picking(np.arange(self._features.count))
        return RunForecast(
            lambda: self._means(every, self._scales)[0].tolist(),
            np.clip(rmses, 1e-100, 1e100).tolist(),
            final.cost,
        )

    def _preparation(self, budget: float) -> NextRound | None:
        """Return a round that locates a quantile or moves the knots, or None if none is needed."""
        linearised, rmses = self._linearised, self._rmses
        if not isinstance(linearised, Located):
            return None
        if rmses is None:
            errors = np.hypot(*np.nan_to_num(self._means_table[:, 1:3], posinf=0).T)
            rmses = errors * math.sqrt(self._spent / budget)
        early = self._spent <= LATEST_RESTART * self._strategy.cap
        free, found = early and self._features.stage < MOST_STAGES, linearised.found
        if free and found.lost.any():
            return self._restart(linearised, rmses)
        coarse = free & (linearised.grid_bias > MOST_GRID_BIAS * rmses)
        wanted = self._location_error(linearised, rmses, coarse)
        if (found.error > wanted).any():
            plan = self._locating(wanted, budget, bool(found.open.any()))
            if plan.counts:
                return plan._replace(least_cost=max(plan.least_cost, self._least_cost(budget)))
        return self._restart(linearised, rmses) if coarse.any() else None

    def _location_error(self, linearised: Located, rmses: FloatArray, coarse: Any) -> FloatArray:
        """Return the error in probability at which each quantile's slope can steer the run."""
        found = linearised.found
        slope, half = np.maximum(found.slope, 1e-150), found.error / 2
        span = np.maximum(0.7 * linearised.half * linearised.spacing(rmses), found.width / 2)
        wanted = np.where(coarse, span / grids.REACH / slope, np.inf)
        if self._most_samples < SETTLED_BY:
            final = np.where(coarse | (linearised is not self._quantile), wanted, rmses / slope)
            wanted = np.where(found.unsettled, np.maximum(final, half), wanted)
        return np.where(found.open & ~found.lost, half, wanted)

    def _least_cost(self, budget: float) -> float:
        """Return a low bound on the cost, so that only a hopeless run is refused this early."""
        found = self._quantile.found
        if budget < math.inf:
            return 0.0
        if found.open.any():  # some samples must lie beyond the quantile
            tail = float(np.minimum(found.p, 1 - found.p).min())
            return self._spent / self._most_samples / tail / 100
        unsure = (found.unsettled | found.inside).any()
        return 0.0 if unsure else self._final.plan(budget).least_cost / 100

    @property
    def _most_samples(self) -> int:
        return max(moments.count for moments in self._samples.nodes.values())

    def warnings(self) -> Iterator[ConvergenceWarning]:
        yield from self._final.warnings()
        found = self._linearised.crossing
        if found and found.unbounded.any():
            yield ConvergenceWarning(
                f"too few samples lie beyond the quantile to bound the error of {self._statistic}. "
                "Raise the budget"
            )
        elif self._rmses is not None and (self._linearised.grid_bias > 0.9 * self._rmses).any():
            yield ConvergenceWarning(
                f"the target was not met: {self._statistic} was not located closely enough before "
                "max_cost forbade a fresh start. Raise max_cost"
            )

    def figures(self) -> Figures:
        means, errors, biases, freedoms = self._means_table.T
        linearised, found = self._linearised, self._linearised.crossing
        if found:
            errors = np.where(found.unbounded, np.inf, errors)
        biases = np.hypot(biases, linearised.grid_bias)
        table = np.array([linearised.value(means), errors, biases, linearised.freedoms(freedoms)])
        return self._means_figures._replace(estimates=table.T)

    @lazy
    def _scales(self) -> FloatArray:
        """The size of a rare outcome of each feature, or NaN. A technique may have lowered it."""
        hierarchy = self._strategy.hierarchy
        if output_count(hierarchy.outputs or ()) == self._features.count:
            return np.array(self._samples.scales[1], dtype=float)
        return self._features.scales(0.0 if hierarchy.deterministic else hierarchy.scale)

    @lazy
    def _quantile(self) -> linear.LinearQuantile:
        p = np.repeat(vars(self._statistic)["p"], len(self._features.units))
        return linear.LinearQuantile(self._features, self._means, self._scales, p)

    @lazy
    def _linearised(self) -> linear.Linearisation:
        hierarchy, nodes = self._strategy.hierarchy, self._samples.nodes
        features, scales = self._features, self._scales
        if isinstance(self._statistic, Variance):
            return linear.LinearVariance(features, self._means, scales)
        if isinstance(self._statistic, CDF):
            return linear.LinearCDF(features, scales)
        if not isinstance(self._statistic, CVaR):
            return self._quantile
        pooled = bool(hierarchy.model_count)
        return linear.LinearCVaR(features, self._quantile, nodes.values(), scales, pooled)

    @lazy
    def _final(self) -> Analysis:
        """The analysis of the statistic, toward what the knots' bias leaves of its target."""
        linearised, rmses = self._linearised, self._rmses
        if rmses is not None:
            squares = np.square(linearised.grid_bias)
            squares = np.mean(squares) if self._overall else squares
            rmses = np.sqrt(np.maximum(rmses**2 - squares, 0.19 * rmses**2))
        return self._analyse(linearised.projection, linearised.scales, rmses, self._overall)

    @lazy
    def _means_figures(self) -> Figures:
        return self._final.figures()

    @property
    def _means_table(self) -> FloatArray:
        return np.array(self._means_figures.estimates, dtype=float)

    def _analyse(
        self, projection: linear.Projection, scales: FloatArray, rmses: Any, overall: bool = False
    ) -> Analysis:
        def parts() -> dict[Index, list[Moments]]:
            return {at: list(map(projection, each)) for at, each in self._samples.parts().items()}

        if self._strategy.hierarchy.deterministic:
            scales = np.zeros_like(scales)
        nodes = {index: projection(moments) for index, moments in self._samples.nodes.items()}
        sizes = [None if math.isnan(scale) else scale for scale in scales.tolist()]
        targets = None if rmses is None else rmses.tolist()
        return self._strategy.of_means.analyse(Samples(nodes, parts, (0, sizes)), targets, overall)

    def _means(
        self, projection: linear.Projection, scales: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        table = np.array(self._analyse(projection, scales, None).figures().estimates, dtype=float)
        counted = self._strategy.settings.levels is None and self._statistic != Variance()
        return table[:, 0], np.hypot(table[:, 1], np.nan_to_num(table[:, 2]) * counted)

    def _locating(self, wanted: FloatArray, budget: float, unbounded: bool) -> NextRound:
        projection, scales = self._quantile.probability, self._quantile.probability_scales
        if budget == math.inf:
            targets = np.clip(wanted, 1e-150, 1e150)
            return self._analyse(projection, scales, targets).plan(budget)
        stage = min(4 * self._spent, budget * (1.0 if unbounded else LOCATING_SHARE))
        if stage < 1.3 * self._spent:
            return NextRound({}, self._spent, self._spent)
        return self._analyse(projection, scales, None).plan(stage)

    def _restart(self, linearised: Located, rmses: FloatArray) -> NextRound:
        found, features = linearised.found, self._features
        uncertainty = found.reach + found.width / 2
        spacings = np.maximum(linearised.spacing(rmses), 1.3 * uncertainty / linearised.half)
        # A quantile that is beyond the knots is looked for as far again, and much further.
        spacings = np.where(found.lost, np.ptp(found.knots, axis=1), spacings)
        spacings = np.maximum(spacings, 1e-15 * abs(found.value) + 1e-290)
        knots = grids.close_knots(self._quantile.value(rmses), spacings, linearised.half)
        return self._following(knots.reshape(*features.knots.shape[:2], -1), features.units)

    def _following(self, knots: FloatArray, units: FloatArray) -> NextRound:
        statistic, features = self._statistic, self._features
        kinds: dict[type, str] = {Variance: "square", CVaR: "tail"}
        data = {
            "kind": kinds.get(type(statistic), "below"),
            "stage": features.stage + 1,
            "several": len(self._strategy.groups(self._samples.nodes)[0].shape)
            > len(statistic.shape),
            "marks": knots.tolist(),
            "units": units.tolist(),
        }
        return NextRound({}, self._spent, self._spent, {"statistic": data})


class Preview(StatisticAnalysis):
    """The analysis of the first few values, which only place the knots."""

    def _preparation(self, budget: float) -> NextRound:
        (moments,) = self._samples.nodes.values()
        centres = np.atleast_1d(moments.mean[0])
        units, statistic = np.sqrt(np.atleast_1d(moments.cov[0, 0])), self._statistic
        if isinstance(statistic, Variance):
            # Zero stays exactly zero, so that a rare outcome is looked for until it is seen.
            knots = np.where(abs(centres) > units, centres, 0.0)[None, :, None]
        elif isinstance(statistic, CDF):
            knots = np.reshape(statistic.points, (-1, 1, 1)) + np.zeros((len(units), 1))
        else:
            spreads = np.where(units > 0, units, np.where(centres != 0, abs(centres), 1.0))
            knots = np.array([grids.first_knots(centres, spreads)] * math.prod(statistic.shape))
        return self._following(knots, units)
