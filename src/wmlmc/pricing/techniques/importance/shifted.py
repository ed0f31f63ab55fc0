"""The kernel as a vectorised function, from a shift for each path to what each path pays."""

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
"""A biased scheme with fewer steps than this is searched on level 1, so that two grids count."""
LEAST_INTENSITY = 0.1
"""A part's jump intensity is at least this multiple of the model's."""
TELLING = 10.0
"""A part whose intensity is over this multiple of the model's is given at least half a jump."""


class NotFiniteError(Exception):
    """A shifted path was not finite, so the run's own might not be."""


class Paths(NamedTuple):
    """Shifted paths. Each array has a row for each of them."""

    parts: FloatArray
    totals: FloatArray
    sizes: FloatArray
    """How far each output is from its usual value, and then the same without controls."""


def reweighted(draft: Draft, mixture: Mixture, usual: FloatArray) -> Draft:
    ratio = leaf(Reading(seen.Ratio((), Rule.DATES, 0, mixture), "value"))
    values = [
        (value - centre) * ratio + centre if centre else value * ratio
        for value, centre in zip(draft.values, usual.tolist(), strict=True)
    ]
    return draft.paying(values, antithetic=False)


def _uncontrolled(draft: Draft) -> list[Any]:
    """Return the values without their controls, which leave too little of a rare payment to fit."""
    if not any(isinstance(label, seen.Known) for label in draft.graph.leaves()):
        return []
    return draft.features.expressions(draft.uncontrolled) if draft.features else draft.uncontrolled


class ShiftedSampler:
    """Samples shifted paths. `wmlmc.process.mixture` describes its `parts` and `totals`."""

    def __init__(self, draft: Draft, breaks: FloatArray, reflects: bool, trials: Trials) -> None:
        self.draft, self.breaks, self.reflects, self.trials = draft, breaks, reflects, trials
        self.usual = np.zeros(len(draft.values))
        model, self.factors = draft.dynamics[0], draft.program.noise.factors
        self.drifts = (len(breaks) + 1) * self.factors
        jumps = [model.intensity, 0.0] if model.intensity else []
        self.unshifted = np.array([*[0.0] * self.drifts, *jumps])
        uncontrolled = _uncontrolled(draft)
        self.uncontrolled = len(uncontrolled)
        self._engine = self.engine(draft.paying([*draft.values, *uncontrolled]))
        program = self._engine.program
        self.level = int(draft.weak_order != math.inf and program.steps(0) < FINE_ENOUGH)
        self.steps, self.exposure = program.steps(self.level), program.exposure(self.level)
        durations = self.exposure.durations
        self.per_time = np.divide(1, durations, out=np.zeros(self.drifts), where=durations > 0)
        self.rng = np.random.default_rng(trials.request.key)
        self._calls = 0

    def engine(self, draft: Draft) -> CompiledEngine:
        """Return an engine whose likelihood ratio is 1, so that its values are plain payments."""
        alone = Mixture(self.breaks, self.unshifted[None], np.ones(1), self.reflects)
        program = reweighted(draft, alone, np.zeros(len(draft.values))).program
        return CompiledEngine(program, True, draft.backend)

    def run(
        self, engine: CompiledEngine, parts: FloatArray, stream: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return totals, and values of shape `(paths, box, outputs)`. A stream fixes the noise."""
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
                raise NotFiniteError
        return steering[:count, 1], np.concatenate(values)[:count]

    def find_usual(self) -> None:
        values = self.run(self._engine, np.tile(self.unshifted, (64, 1)), 0)[1]
        self.usual = np.median(values[:, 0, : len(self.usual)], axis=0)

    def sample(self, parts: FloatArray) -> Paths:
        self._calls += 1
        totals, values = self.run(self._engine, parts, self._calls)
        if not np.isfinite(values).all():
            raise NotFiniteError
        count = len(self.usual)
        values[..., :count] -= self.usual
        groups = np.abs(values).max(axis=1).reshape(len(parts), -1, count + self.uncontrolled)
        outputs = groups[..., :count].reshape(len(parts), -1)
        return Paths(parts, totals, np.hstack([outputs, groups[:, 0, count:]]))

    def log_densities(self, parts: FloatArray, totals: FloatArray) -> FloatArray:
        """Return the log densities relative to the model's, with shape `(paths, parts)`."""
        slopes, offsets = self.exposure.log_densities(parts)
        return totals @ slopes.T + offsets

    def own_log_densities(self, parts: FloatArray, totals: FloatArray) -> FloatArray:
        """Return the log density of each part at its own path."""
        slopes, offsets = self.exposure.log_densities(parts)
        return np.asarray(np.einsum("ij,ij->i", totals, slopes) + offsets)

    def centred_on(self, totals: FloatArray) -> FloatArray:
        """Return the parts under which these are the mean totals."""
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
        """Return the Kullback-Leibler divergence of part `j` from part `k`, at `[j, k]`."""
        means = parts[:, : self.drifts] * self.exposure.durations
        if self.exposure.intensity:
            counts = parts[:, -2] * self.exposure.horizon
            means = np.column_stack([means, counts, counts * parts[:, -1]])
        densities = self.log_densities(parts, means)
        return np.asarray(densities.diagonal()[:, None] - densities)
