"""The kernel as a vectorised function: from one shift a path, to what each path pays."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import leaf
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.techniques.trials import Trials
from wmlmc.process import observations as seen
from wmlmc.process.mixture import Mixture
from wmlmc.process.observations import Reading, Rule

FINE_ENOUGH = 32
"""Steps. A biased scheme with fewer is probed on level 1, so that two grids have a say."""
LEAST_INTENSITY = 0.1
"""Of a part's jumps, over the model's."""
TELLING = 10.0
"""The same ratio, from which a part expects at least half a jump."""


class ProbingError(Exception):
    """A shifted path was not finite, so the run's own might not be."""


class Probes(NamedTuple):
    """A row for each path."""

    parts: FloatArray
    totals: FloatArray
    sizes: FloatArray
    """By output, how far the payment is from the usual one. Then the same for any guides."""


def weighed(draft: Draft, mixture: Mixture, usual: FloatArray) -> Draft:
    ratio = leaf(Reading(seen.Ratio((), Rule.DATES, 0, mixture), "value"))
    values = [
        (value - centre) * ratio + centre if centre else value * ratio
        for value, centre in zip(draft.values, usual.tolist(), strict=True)
    ]
    return draft.paying(values, antithetic=False)


def _uncontrolled(draft: Draft) -> list[Any]:
    """Guides for the search. What a control leaves of a rare payment is too rare to fit to."""
    if not any(isinstance(label, seen.Known) for label in draft.graph.leaves()):
        return []
    return draft.features.expressions(draft.uncontrolled) if draft.features else draft.uncontrolled


class Prober:
    """Also knows the geometry of parts, which `wmlmc.process.mixture` lays out."""

    def __init__(self, draft: Draft, breaks: FloatArray, turns: bool, trials: Trials) -> None:
        self.draft, self.breaks, self.turns, self.trials = draft, breaks, turns, trials
        self.usual = np.zeros(len(draft.values))
        model, self.factors = draft.dynamics[0], draft.program.noise.factors
        self.drifts = (len(breaks) + 1) * self.factors
        jumps = [model.table[0], 0.0] if model.jumps else []
        self.unshifted = np.array([*[0.0] * self.drifts, *jumps])
        guides = _uncontrolled(draft)
        self.guides = len(guides)
        self._engine = self.engine(draft.paying([*draft.values, *guides]))
        program = self._engine.program
        self.level = int(draft.weak_order != math.inf and program.steps(0) < FINE_ENOUGH)
        self.steps, self.exposure = program.steps(self.level), program.exposure(self.level)
        durations = self.exposure.durations
        self.per_time = np.divide(1, durations, out=np.zeros(self.drifts), where=durations > 0)
        self.rng = np.random.default_rng(trials.request.key)
        self._calls = 0

    def engine(self, draft: Draft) -> CompiledEngine:
        """Its ratio is 1, so its values are plain payments."""
        alone = Mixture(self.breaks, self.unshifted[None], np.ones(1), self.turns)
        program = weighed(draft, alone, np.zeros(len(draft.values))).program
        return CompiledEngine(program, True, draft.backend)

    def run(
        self, engine: CompiledEngine, parts: FloatArray, stream: int
    ) -> tuple[FloatArray, FloatArray]:
        """Totals, and values `(paths, box, outputs)`. Equal streams have equal noise."""
        count, kernel = len(parts), engine.kernel(self.level)
        steering = np.zeros((count + -count % 32, 2, parts.shape[1]))
        steering[:count, 0], steering[count:, 0] = parts, self.unshifted
        kernel.steer(steering)
        first, second = self.trials.request.key
        values = []
        for start in range(0, len(steering), kernel.lanes):
            lanes = min(kernel.lanes, len(steering) - start)
            job = engine.backend.Job(
                kernel, Task((first ^ stream, second), (self.level,), start, lanes), 1, False
            )
            values.append(job.trace()[1])
            self.trials.cost += lanes * self.steps
            if job.merged() is None:
                raise ProbingError
        return steering[:count, 1], np.concatenate(values)[:count]

    def find_usual(self) -> None:
        values = self.run(self._engine, np.tile(self.unshifted, (64, 1)), 0)[1]
        self.usual = np.median(values[:, 0, : len(self.usual)], axis=0)

    def probe(self, parts: FloatArray) -> Probes:
        self._calls += 1
        totals, values = self.run(self._engine, parts, self._calls)
        if not np.isfinite(values).all():
            raise ProbingError
        count = len(self.usual)
        values[..., :count] -= self.usual
        groups = np.abs(values).max(axis=1).reshape(len(parts), -1, count + self.guides)
        outputs = groups[..., :count].reshape(len(parts), -1)
        return Probes(parts, totals, np.hstack([outputs, groups[:, 0, count:]]))

    def log_densities(self, parts: FloatArray, totals: FloatArray) -> FloatArray:
        """Over the model's, shape `(paths, parts)`."""
        slopes, offsets = self.exposure.log_densities(parts)
        return totals @ slopes.T + offsets

    def own_log_densities(self, parts: FloatArray, totals: FloatArray) -> FloatArray:
        """Of each part at its own path."""
        slopes, offsets = self.exposure.log_densities(parts)
        return np.asarray(np.einsum("ij,ij->i", totals, slopes) + offsets)

    def centred_on(self, totals: FloatArray) -> FloatArray:
        """The parts under which these are the mean totals."""
        drifts, exposure = totals[:, : self.drifts] * self.per_time, self.exposure
        if not exposure.intensity:
            return drifts
        counts, sums = totals[:, -2:].T
        intensities = np.maximum(counts / exposure.horizon, LEAST_INTENSITY * exposure.intensity)
        # Jumps that matter this much are made common, so that Sobol points stratify them.
        telling = intensities > TELLING * exposure.intensity
        intensities = np.maximum(intensities, telling * 0.5 / exposure.horizon)
        # A few stray jumps say nothing of the size that pays.
        return np.column_stack([drifts, intensities, sums / np.maximum(counts, 0.25)])

    def divergences(self, parts: FloatArray) -> FloatArray:
        """Of Kullback and Leibler. Entry `[j, k]` is how ill part `k` stands in for part `j`."""
        means = parts[:, : self.drifts] * self.exposure.durations
        if self.exposure.intensity:
            counts = parts[:, -2] * self.exposure.horizon
            means = np.column_stack([means, counts, counts * parts[:, -1]])
        densities = self.log_densities(parts, means)
        return np.asarray(densities.diagonal()[:, None] - densities)
