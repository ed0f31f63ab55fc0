"""Small samples of a draft, by which a technique shows whether it pays."""

from __future__ import annotations

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.hierarchy import Request, Task
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.draft import Draft
from wmlmc.process.program import Program
from wmlmc.process.proxies import programs_at

SHARE = 1 / 200
"""One trial may take this share of the run's projected cost."""


class Trials:
    """Every trial has the same noise, so that two drafts compare more sharply."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.cost = 0.0
        """The steps that all trials have taken so far."""
        self.projected_cost = request.projected_cost
        """A technique lowers this by its gain, so that later ones try less."""
        self.work_left: float | None = None
        """The steps left in the run, as the last trial of skipping saw it, if there was one."""

    def count(self, draft: Draft, least: int = 512, most: int = 4096) -> int:
        """Return how many samples of level 0 the run can spare, as a power of two."""
        affordable = int(SHARE * self.projected_cost / max(1, draft.program.steps(0)))
        return min(most, max(least, 1 << max(0, affordable.bit_length() - 1)))

    def run_effort(self, draft: Draft) -> float:
        """Return the projected time of the run, in the units of `effort`."""
        return self.projected_cost / max(1, draft.program.steps(0)) * effort(draft.program)

    def moments(self, draft: Draft, count: int, level: int = 0) -> Moments | None:
        """Return the moments of a trial, or None if a path is not finite."""
        engine, task = self._start(draft, count, level)
        return engine.sample(task, self.request.threads)

    def values(self, draft: Draft, count: int, level: int = 0) -> FloatArray:
        """Return shape `(count, box, outputs)`. Sobol sample `s` belongs to replicate `s % 32`."""
        engine, task = self._start(draft, count, level)
        return engine.values(task)

    def work(self, draft: Draft, count: int, level: int = 0) -> FloatArray:
        """Return, by output, the variance of the level's correction times its sample's time."""
        moments = self.moments(draft, count, level)
        if moments is None:
            return np.full(draft.outputs, np.inf)
        return np.asarray(moments.replicate_cov[:, -1, -1] * effort(draft.program, level))

    def _start(self, draft: Draft, count: int, level: int) -> tuple[CompiledEngine, Task]:
        assert not count % REPLICATES
        self.cost += count * max(1, programs_at(level, draft.program, draft.cheaper).steps)
        task = Task(self.request.key, (level,), 0, count, self.request.sobol)
        return CompiledEngine(draft.program, True, draft.backend, draft.cheaper), task


def effort(program: Program, level: int = 0) -> float:
    """Return the time of one sample, in units of about 2 ns."""
    risks = program.risks and program.risks(False)
    if risks:
        return float(risks.work(level))
    return program.steps(level) * program.step_work + program.settling_work
