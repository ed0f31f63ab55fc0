"""Plans and concludes a run on a statistic, through an analyst of means.

Only moments are kept, so the marks must be fixed before the samples are taken. A run glances at
the values to place them. If the target needs closer ones, it locates the quantile with a few
percent of its work, and starts again on marks around that.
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
from wmlmc.multilevel.hierarchy import Output
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.planning.planner import Plan
from wmlmc.multilevel.recipe import Recipe
from wmlmc.multilevel.review import Analyst, Outlook, Review, Samples
from wmlmc.multilevel.running.conclusion import Figures
from wmlmc.multilevel.statistics import grids, readings
from wmlmc.multilevel.statistics.features import Features
from wmlmc.multilevel.statistics.kinds import CDF, CVaR, Statistic, Variance

MOST_COARSENESS = 0.4
"""Of a target. More calls for closer marks."""
LOCATING_SHARE, LATEST_RESTART = 1 / 10, 1 / 3
"""Of a cap: the most to spend on locating a quantile, and the most that is ever given up."""
MOST_STAGES = 24
FEWEST_SQUARES = 4
"""Samples that can show the error of a variance. Two are equally far from their mean."""
SETTLED_BY = 1 << 22
"""Samples after which a quantile that still straddles a gap is taken to be undefined."""

Located = readings.QuantileReading | readings.TailReading


class StatisticAnalyst(Analyst):
    def __init__(self, assessor: Assessor, of_means: Analyst, recipe: Recipe) -> None:
        super().__init__(assessor, of_means.settings)
        self.of_means, self.features = of_means, Features(recipe["statistic"])
        self.statistic: Statistic = self.settings.statistic

    def limit_to(self, cap: float) -> None:
        self.cap = cap
        self.of_means.limit_to(cap)

    def first_round(self, budget: float) -> dict[Index, int]:
        if self.features.kind == "plain":
            return self.glance()
        counts = self.of_means.first_round(budget)
        if self.features.kind == "square":
            first = next(iter(counts))
            counts[first] = max(counts[first], FEWEST_SQUARES)
        return counts

    def glance(self) -> dict[Index, int]:
        return self.of_means.glance()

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

    def review(self, samples: Samples, rmses: list[float] | None, overall: bool) -> Review:
        kind = Glance if self.features.kind == "plain" else StatisticReview
        return kind(self, samples, rmses, overall)


class StatisticReview(Review):
    def __init__(
        self, analyst: StatisticAnalyst, samples: Samples, rmses: list[float] | None, overall: bool
    ) -> None:
        self._analyst, self._samples, self._overall = analyst, samples, overall
        self._rmses = None if rmses is None else np.array(rmses)
        self._features, self._statistic = analyst.features, analyst.statistic
        self._spent = sum(x.count * analyst.assessor.cost(at) for at, x in samples.nodes.items())

    def plan(self, budget: float) -> Plan:
        return self._preparation(budget) or self._final.plan(budget)

    def outlook(self, budget: float) -> Outlook | None:
        """Techniques act on the features, so they wait until the marks are in place."""
        if self._preparation(budget) or (final := self._final.outlook(budget)) is None:
            return None
        rmses = self._reading.feature_targets(np.array(final.rmses))
        every = readings.picking(np.arange(self._features.count))
        return Outlook(
            lambda: self._means(every, self._scales)[0].tolist(),
            np.clip(rmses, 1e-100, 1e100).tolist(),
            final.cost,
        )

    def _preparation(self, budget: float) -> Plan | None:
        """Return a round that locates a quantile or moves the marks, or None if none is needed."""
        reading, rmses = self._reading, self._rmses
        if not isinstance(reading, Located):
            return None
        if rmses is None:
            errors = np.hypot(*np.nan_to_num(self._means_table[:, 1:3], posinf=0).T)
            rmses = errors * math.sqrt(self._spent / budget)
        early = self._spent <= LATEST_RESTART * self._analyst.cap
        free, found = early and self._features.stage < MOST_STAGES, reading.found
        if free and found.lost.any():
            return self._restart(reading, rmses)
        coarse = free & (reading.coarseness > MOST_COARSENESS * rmses)
        wanted = self._location_error(reading, rmses, coarse)
        if (found.error > wanted).any():
            plan = self._locating(wanted, budget, bool(found.open.any()))
            if plan.counts:
                return plan._replace(least_cost=max(plan.least_cost, self._least_cost(budget)))
        return self._restart(reading, rmses) if coarse.any() else None

    def _location_error(self, reading: Located, rmses: FloatArray, coarse: Any) -> FloatArray:
        """In probability, what each quantile must reach before its slope can steer the run."""
        found = reading.found
        slope, half = np.maximum(found.slope, 1e-150), found.error / 2
        span = np.maximum(0.7 * reading.half * reading.spacing(rmses), found.width / 2)
        wanted = np.where(coarse, span / grids.REACH / slope, np.inf)
        if self._most_samples < SETTLED_BY:
            final = np.where(coarse | (reading is not self._quantile), wanted, rmses / slope)
            wanted = np.where(found.unsettled, np.maximum(final, half), wanted)
        return np.where(found.open & ~found.lost, half, wanted)

    def _least_cost(self, budget: float) -> float:
        """Cautiously low, so that only a hopeless run is refused before it has been located."""
        found = self._quantile.found
        if budget < math.inf:
            return 0.0
        if found.open.any():  # some samples must lie beyond the quantile
            return float(
                self._spent / self._most_samples / np.minimum(found.p, 1 - found.p).min() / 100
            )
        return (
            0.0
            if (found.unsettled | found.inside).any()
            else self._final.plan(budget).least_cost / 100
        )

    @property
    def _most_samples(self) -> int:
        return max(moments.count for moments in self._samples.nodes.values())

    def doubts(self) -> Iterator[ConvergenceWarning]:
        yield from self._final.doubts()
        found = self._reading.crossing
        if found and found.unbounded.any():
            yield ConvergenceWarning(
                f"too few samples lie beyond the quantile to bound the error of {self._statistic}. "
                "Raise the budget"
            )
        elif self._rmses is not None and (self._reading.coarseness > 0.9 * self._rmses).any():
            yield ConvergenceWarning(
                f"the target was not met: {self._statistic} was not located closely enough before "
                "max_cost forbade a fresh start. Raise max_cost"
            )

    def figures(self) -> Figures:
        means, errors, biases, freedoms = self._means_table.T
        reading, found = self._reading, self._reading.crossing
        if found:
            errors = np.where(found.unbounded, np.inf, errors)
        biases = np.hypot(biases, reading.coarseness)
        table = np.array([reading.value(means), errors, biases, reading.freedoms(freedoms)])
        return self._means_figures._replace(estimates=table.T)

    @lazy
    def _scales(self) -> FloatArray:
        """The size of a rare outcome of each feature, or NaN. A technique may have lowered it."""
        hierarchy = self._analyst.hierarchy
        if hierarchy.outputs:
            return np.array(self._samples.scales[1], dtype=float)
        return self._features.scales(0.0 if hierarchy.deterministic else hierarchy.scale)

    @lazy
    def _quantile(self) -> readings.QuantileReading:
        p = np.repeat(vars(self._statistic)["p"], len(self._features.units))
        return readings.QuantileReading(self._features, self._means, self._scales, p)

    @lazy
    def _reading(self) -> readings.Reading:
        hierarchy, nodes = self._analyst.hierarchy, self._samples.nodes
        features, scales = self._features, self._scales
        if isinstance(self._statistic, Variance):
            return readings.VarianceReading(features, self._means, scales)
        if isinstance(self._statistic, CDF):
            return readings.CDFReading(features, scales)
        if not isinstance(self._statistic, CVaR):
            return self._quantile
        pooled = bool(hierarchy.model_count)
        return readings.TailReading(features, self._quantile, nodes.values(), scales, pooled)

    @lazy
    def _final(self) -> Review:
        """Of the statistic itself, toward what the marks leave of its target."""
        rmses, squares = self._rmses, np.square(self._reading.coarseness)
        if rmses is not None:
            squares = np.mean(squares) if self._overall else squares
            rmses = np.sqrt(np.maximum(rmses**2 - squares, 0.19 * rmses**2))
        return self._review(self._reading.linear, self._reading.scales, rmses, self._overall)

    @lazy
    def _means_figures(self) -> Figures:
        return self._final.figures()

    @property
    def _means_table(self) -> FloatArray:
        return np.array(self._means_figures.estimates, dtype=float)

    def _review(
        self, linear: readings.Linear, scales: FloatArray, rmses: Any, overall: bool = False
    ) -> Review:
        def parts() -> dict[Index, list[Moments]]:
            return {index: list(map(linear, each)) for index, each in self._samples.parts().items()}

        if self._analyst.hierarchy.deterministic:
            scales = np.zeros_like(scales)
        nodes = {index: linear(moments) for index, moments in self._samples.nodes.items()}
        sizes = [None if math.isnan(scale) else scale for scale in scales.tolist()]
        targets = None if rmses is None else rmses.tolist()
        return self._analyst.of_means.review(Samples(nodes, parts, (0, sizes)), targets, overall)

    def _means(self, linear: readings.Linear, scales: FloatArray) -> tuple[FloatArray, FloatArray]:
        table = np.array(self._review(linear, scales, None).figures().estimates, dtype=float)
        counted = self._analyst.settings.levels is None and self._statistic != Variance()
        return table[:, 0], np.hypot(table[:, 1], np.nan_to_num(table[:, 2]) * counted)

    def _locating(self, wanted: FloatArray, budget: float, unbounded: bool) -> Plan:
        linear, scales = self._quantile.probability, self._quantile.probability_scales
        if budget == math.inf:
            targets = np.clip(wanted, 1e-150, 1e150)
            return self._review(linear, scales, targets).plan(budget)
        stage = min(4 * self._spent, budget * (1.0 if unbounded else LOCATING_SHARE))
        if stage < 1.3 * self._spent:
            return Plan({}, self._spent, self._spent)
        return self._review(linear, scales, None).plan(stage)

    def _restart(self, reading: Located, rmses: FloatArray) -> Plan:
        found, features = reading.found, self._features
        doubt = found.reach + found.width / 2
        spacings = np.maximum(reading.spacing(rmses), 1.3 * doubt / reading.half)
        # A quantile that is beyond the marks is looked for as far again, and much further.
        spacings = np.where(found.lost, np.ptp(found.marks, axis=1), spacings)
        spacings = np.maximum(spacings, 1e-15 * abs(found.value) + 1e-290)
        marks = grids.close_marks(self._quantile.value(rmses), spacings, reading.half)
        return self._following(marks.reshape(*features.marks.shape[:2], -1), features.units)

    def _following(self, marks: FloatArray, units: FloatArray) -> Plan:
        statistic, features = self._statistic, self._features
        kinds: dict[type, str] = {Variance: "square", CVaR: "tail"}
        data = {
            "kind": kinds.get(type(statistic), "below"),
            "stage": features.stage + 1,
            "several": len(self._analyst.groups(self._samples.nodes)[0].shape)
            > len(statistic.shape),
            "marks": marks.tolist(),
            "units": units.tolist(),
        }
        return Plan({}, self._spent, self._spent, {"statistic": data})


class Glance(StatisticReview):
    """Of the first few values, which only place the marks."""

    def _preparation(self, budget: float) -> Plan:
        (moments,) = self._samples.nodes.values()
        centres = np.atleast_1d(moments.mean[0])
        units, statistic = np.sqrt(np.atleast_1d(moments.cov[0, 0])), self._statistic
        if isinstance(statistic, Variance):
            # Zero stays exactly zero, so that a rare outcome is looked for until it is seen.
            marks = np.where(abs(centres) > units, centres, 0.0)[None, :, None]
        elif isinstance(statistic, CDF):
            marks = np.reshape(statistic.points, (-1, 1, 1)) + np.zeros((len(units), 1))
        else:
            spreads = np.where(units > 0, units, np.where(centres != 0, abs(centres), 1.0))
            marks = np.array([grids.first_marks(centres, spreads)] * math.prod(statistic.shape))
        return self._following(marks, units)
