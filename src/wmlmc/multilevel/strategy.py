"""What the estimator asks about the samples in hand: what next, and what do they show?

`LevelStrategy` answers for levels and index sets, and `groups` for an ensemble. `statistics` puts
either to work on something other than a mean.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wmlmc.multilevel.box import Index, describe
from wmlmc.multilevel.error import consistency, own_bias
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.error.elementwise import Arithmetic, Arrays, Floats, Number
from wmlmc.multilevel.error.outputs import Assessor, Scales, output_groups, scales_of
from wmlmc.multilevel.error.small_samples import SMALL_SAMPLE
from wmlmc.multilevel.error.truncation import Truncation
from wmlmc.multilevel.exceptions import ConvergenceWarning, CouplingWarning
from wmlmc.multilevel.hierarchy import Output, output_count
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.planning.planner import NextRound, Planner
from wmlmc.multilevel.running.conclusion import Figures, Table
from wmlmc.multilevel.running.state import Settings

if TYPE_CHECKING:
    from wmlmc.multilevel.error.field import Field

FIELD = 24
"""More outputs than this are assessed together, and a plan looks only at the worst of them."""
LARGE_BOOK = 512
"""This replaces `FIELD` for trades, if as a field they would share weights or guess scales."""


class Samples(NamedTuple):
    nodes: Mapping[Index, Moments]
    parts: Callable[[], Mapping[Index, Sequence[Moments]]]
    """Returns each node's samples in parts. It is called only if they are needed."""
    scales: Scales
    """The scales of the outputs that have targets."""


class RunForecast(NamedTuple):
    """What finishing a run would take, in terms of the outputs that it samples."""

    values: Callable[[], list[float]]
    """Returns a rough value of each output. Short runs never call it."""
    rmses: list[float]
    """The error that each output is to reach."""
    cost: float
    """The rough cost of reaching those errors on today's nodes."""


class Analysis(ABC):
    """What the samples in hand show, and what to do next toward one target."""

    truncation: Truncation | None = None
    """What the residuals show, if the hierarchy has any."""

    def run_forecast(self, budget: float) -> RunForecast | None:
        """Return what techniques are chosen by, or None if it is too early to tell."""
        return None

    @abstractmethod
    def plan(self, budget: float) -> NextRound:
        """Return the next round. `budget` is for all the nodes' samples, old and new."""

    @abstractmethod
    def warnings(self) -> Iterator[ConvergenceWarning]:
        """Yield why the run has not converged, were it to end here."""

    @abstractmethod
    def figures(self) -> Figures: ...


class Strategy(ABC):
    cap = math.inf

    def __init__(self, assessor: Assessor, settings: Settings) -> None:
        self.assessor, self.hierarchy, self.settings = assessor, assessor.hierarchy, settings

    def limit_to(self, cap: float) -> None:
        """Size pilots for a run that may cost this much."""
        self.cap = cap

    @abstractmethod
    def first_round(self, budget: float) -> dict[Index, int]: ...

    @abstractmethod
    def preview(self) -> dict[Index, int]:
        """Return a few cheap samples that show roughly where the values lie."""

    @abstractmethod
    def pilot(self, index: Index) -> int:
        """Return the samples without which a node that has been ordered cannot be assessed."""

    @property
    def sampled_outputs(self) -> int:
        """The number of outputs in a sample, or 0 if only the samples can tell."""
        return output_count(self.hierarchy.outputs or ())

    def groups(self, nodes: Mapping[Index, Moments]) -> tuple[Output, ...]:
        """Return the groups of outputs that the result holds."""
        return output_groups(self.hierarchy, nodes)

    @abstractmethod
    def analyse(self, samples: Samples, rmses: list[float] | None, overall: bool) -> Analysis:
        """`rmses` has a target for each output, or if `overall` for their root mean square."""


class LevelStrategy(Strategy):
    def __init__(self, assessor: Assessor, settings: Settings) -> None:
        super().__init__(assessor, settings)
        self.planner = Planner(assessor, settings.sampling == "sobol", settings.levels is None)

    def limit_to(self, cap: float) -> None:
        self.cap = self.planner.cap = cap

    def first_round(self, budget: float) -> dict[Index, int]:
        return self.planner.first_round(self.settings.levels, budget)

    def preview(self) -> dict[Index, int]:
        origin = (0,) * self.hierarchy.dims
        return {origin: self.planner.pilot(origin, self.planner.cap / 32, 1 / 32)}

    def pilot(self, index: Index) -> int:
        return self.planner.pilot(index)

    def analyse(self, samples: Samples, rmses: list[float] | None, overall: bool) -> LevelAnalysis:
        return LevelAnalysis(self.planner, samples, rmses, overall)


class LevelAnalysis(Analysis):
    def __init__(
        self, planner: Planner, samples: Samples, rmses: list[float] | None, overall: bool
    ) -> None:
        self._planner, self._assessor, self._samples = planner, planner.assessor, samples
        hierarchy, extrapolated = planner.hierarchy, planner.assessor.extrapolate
        self._nodes, self._given, self._field = samples.nodes, rmses, None
        self._own_bias = hierarchy.own_bias(self._nodes, extrapolated) if hierarchy.fits else []
        if hierarchy.truncated:
            self.truncation = self._truncation(rmses)
            rmses = rmses and self.truncation.targets()
        alike = None not in samples.scales[1] and planner.assessor.has_closed_form
        most = LARGE_BOOK if hierarchy.outputs and not alike else FIELD
        if self._own_bias or (len(samples.scales[1]) <= most and not overall):
            self.outputs = self._assessor.assess(self._nodes, None, samples.scales)
            """The outputs that decide the plan. `rmses` holds their targets."""
            if rmses and self._own_bias:
                rmses = list(map(own_bias.target_left, rmses, self._own_bias, self.outputs))
            self.rmses = rmses
            return
        self._field = field = self._field_of(samples.scales)
        # Under a budget every output misses, and all are held to one error.
        targets = np.square(rmses) if rmses else np.full(len(field.outputs), 1e-100)
        if overall:
            self.outputs = [field.average(targets.item(0), planner.forecaster)]
            self.rmses = rmses and rmses[:1]
        else:
            worst = field.worst(targets, planner.forecaster)
            self.outputs, self.rmses = list(worst.values()), rmses and [rmses[at] for at in worst]

    def plan(self, budget: float) -> NextRound:
        return self._planner.plan(self.outputs, self.rmses, budget)

    def run_forecast(self, budget: float) -> RunForecast:
        rmses, cost = self._planner.projection(self.outputs, self.rmses, budget)
        if self._field:
            rmses = self._given or rmses[:1] * len(self._field.outputs)
        return RunForecast(self._rough_values, rmses, cost)

    def _rough_values(self) -> list[float]:
        if self._field:
            return list(self._field.values([]).tolist())
        return [output.value(output.coefficients) for output in self.outputs]

    def warnings(self) -> Iterator[ConvergenceWarning]:
        nodes, planner, hierarchy = self._nodes, self._planner, self._planner.hierarchy
        outputs = [self._field.whole] if self._field else self.outputs
        if not hierarchy.verified:
            # Far in a tail, a smoothed value is tiny, and so skewed that no standard error holds.
            negligible = 1e-3 * np.sqrt(np.hstack([output.variance for output in outputs]))
            scores = consistency.mismatches(nodes, negligible)
            for message in consistency.mismatch_messages(scores, len(negligible)):
                yield CouplingWarning(f"{message}, so the estimate is biased")
        if any([output.unscaled for output in outputs]):  # noqa: C419
            yield from unseen_warnings(np.hstack(list(map(_never_varied, outputs))))
        if self._own_bias:
            yield from own_bias.warnings(self._own_bias, self._given)
        if self.truncation:
            yield from self.truncation.warnings()
        finest, least = list(nodes)[-1], hierarchy.min_level
        targets = [rmse * rmse for rmse in self.rmses or ()]
        if any(map(planner.forecaster.misses, self.outputs, targets)):
            yield ConvergenceWarning(
                f"the target was not met: too much bias remains at {describe(finest)}, and no "
                "finer level can be added. Loosen the target, or use a scheme that converges sooner"
            )
        elif planner.adaptive and min(map(max, zip(*nodes, strict=True))) < least:
            yield ConvergenceWarning(
                f"the bias is unknown: the run ended at {describe(finest)}, and corrections "
                f"cannot be trusted to decay before level {least}. Raise the budget or max_level"
            )

    def figures(self) -> Figures:
        hierarchy, nodes, halves = self._planner.hierarchy, self._nodes, self._halves()
        estimates = self._estimates(self._field or self.outputs, halves, self._samples.scales)
        for at, more in enumerate(self._own_bias[: len(estimates)]):
            value, error, bias, freedom = estimates[at]
            estimates[at] = value, error, bias + more, freedom
        others: Table = ()
        if hierarchy.outputs and not hierarchy.outputs[-1].binding:
            others = self._table(scales_of(hierarchy, nodes, binding=False), halves)
        if self.truncation:
            table, biases = np.vstack([estimates, others]), self.truncation.biases
            table[: len(biases), 2] = np.hypot(table[: len(biases), 2], biases)
            estimates, others = np.split(table, [len(estimates)])
        if self._field:
            whole, chosen = self._field.whole, slice(len(self._field.outputs))
            levels = [
                _columns(_level(whole, node, moments, chosen, Arrays))
                for node, moments in enumerate(nodes.values())
            ]
        else:
            levels = [
                [_level(each, node, moments, at, Floats) for at, each in enumerate(self.outputs)]
                for node, moments in enumerate(nodes.values())
            ]
        return Figures(estimates, levels, others)

    def _table(self, scales: Scales, halves: list[dict[Index, Moments]]) -> Table:
        if len(scales[1]) > FIELD:
            return self._estimates(self._field_of(scales), halves, scales)
        return self._estimates(self._assessor.assess(self._nodes, None, scales), halves, scales)

    def _truncation(self, rmses: list[float] | None) -> Truncation:
        hierarchy = self._planner.hierarchy
        sizes = [*self._samples.scales[1], *scales_of(hierarchy, self._nodes, binding=False)[1]]
        return Truncation(hierarchy.truncated, np.array(self._table((0, sizes), [])), rmses)

    def _field_of(self, scales: Scales) -> Field:
        from wmlmc.multilevel.error.field import Field

        return Field(self._assessor, self._nodes, scales)

    def _halves(self) -> list[dict[Index, Moments]]:
        """Return the two halves. A node with too few samples to split is whole in both."""
        parts, halves = self._samples.parts(), [dict(self._nodes), dict(self._nodes)]
        parted = False
        for index, pair in parts.items():
            whole = self._nodes[index]
            if len(pair) == 2 and min(pair[0].kept, pair[1].kept) >= SMALL_SAMPLE // 4:
                (halves[0][index], halves[1][index]), parted = pair, True
            elif whole.kept >= SMALL_SAMPLE or not pair:
                return []
            else:
                halves[0][index] = halves[1][index] = whole.halved()
        return halves if parted else []

    def _estimates(
        self, outputs: Field | list[Assessment], halves: list[dict[Index, Moments]], scales: Scales
    ) -> Table:
        hierarchy, finest = self._planner.hierarchy, list(map(max, zip(*self._nodes, strict=True)))
        # No correction shows the bias, or the levels were fixed below the one that is the truth.
        unknown = finest[0] < hierarchy.first_real_level if hierarchy.exact else not all(finest)
        if isinstance(outputs, list):
            values = self._assessor.values(outputs, self._nodes, halves, scales)
            return [_estimate(*pair, unknown, Floats) for pair in zip(values, outputs, strict=True)]
        return _columns(_estimate(outputs.values(halves), outputs.whole, unknown, Arrays))


def unseen_warnings(never_varied: Any) -> Iterator[ConvergenceWarning]:
    if unscaled := np.flatnonzero(never_varied).tolist():
        yield ConvergenceWarning(
            f"every sample of outputs {unscaled!s:.200} was zero, so their error is unknown: "
            "give the hierarchy a `scale`, the size of a rare outcome"
        )


def _never_varied(output: Assessment) -> Number:
    """Return whether every sample was zero, and nothing says how large a rare one might be."""
    return output.unscaled & (output.variance == 0)


def _estimate(value: Number, output: Assessment, unknown: bool, ops: Arithmetic) -> Any:
    bias = math.nan if unknown else ops.sqrt(output.squared_bias)
    error = ops.where(_never_varied(output), math.inf, ops.sqrt(output.variance))
    return value, error, bias, output.degrees_of_freedom


def _level(output: Assessment, node: int, moments: Moments, at: Any, ops: Arithmetic) -> Any:
    return (
        output.summaries[node].mean[-1],
        ops.item(moments.basis_cov, (at, -1, -1)),
        sum(output.coefficients[node]),
        ops.sqrt(output.variances[node]),
    )


def _columns(columns: Sequence[Number]) -> Table:
    return np.array(np.broadcast_arrays(*columns), dtype=float).T
