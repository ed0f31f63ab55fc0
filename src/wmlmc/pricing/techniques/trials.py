"""Small samples of a draft, by which a technique shows whether it pays."""

from __future__ import annotations

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.hierarchy import Request, Task
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.draft import Draft
from wmlmc.process.ladder import rung_at
from wmlmc.process.program import Program

SHARE = 1 / 200
"""Of the projected cost, for one trial."""


class Trials:
    """Every trial has the same noise, so that two drafts compare more sharply."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.cost = 0.0
        """Of all trials so far, in steps."""
        self.projected_cost = request.projected_cost
        """A technique lowers this by its gain, so that later ones try less."""
        self.work_left: float | None = None
        """In steps, as the last trial of skipping dates saw it. None if there was none."""
        self.made: dict[int, Draft] = {}
        """By the identity of a technique's data, a draft that it need not make again."""

    def count(self, draft: Draft, least: int = 512, most: int = 4096) -> int:
        """A power of two of level 0's samples, as many as the run can spare."""
        affordable = int(SHARE * self.projected_cost / max(1, draft.program.steps(0)))
        return min(most, max(least, 1 << max(0, affordable.bit_length() - 1)))

    def moments(self, draft: Draft, count: int, level: int = 0) -> Moments | None:
        """None if a path is not finite."""
        engine, task = self._start(draft, count, level, self.request.sobol)
        return engine.sample(task, self.request.threads)

    def values(self, draft: Draft, count: int, level: int = 0) -> FloatArray:
        """Shape `(count, box, outputs)`. Sobol sample `s` is of replicate `s % 32`."""
        engine, task = self._start(draft, count, level, self.request.sobol)
        return engine.values(task)

    def work(self, draft: Draft, count: int, level: int = 0) -> FloatArray:
        """By output, the variance of the level's correction times the time that it takes."""
        moments = self.moments(draft, count, level)
        if moments is None:
            return np.full(draft.program.outputs, np.inf)
        return np.asarray(moments.replicate_cov[:, -1, -1] * effort(draft.program, level))

    def _start(
        self, draft: Draft, count: int, level: int, sobol: bool
    ) -> tuple[CompiledEngine, Task]:
        assert not count % REPLICATES
        self.cost += count * max(1, rung_at(level, draft.program, draft.cheaper).steps)
        task = Task(self.request.key, (level,), 0, count, sobol)
        return CompiledEngine(draft.program, True, draft.backend, draft.cheaper), task


def effort(program: Program, level: int = 0) -> float:
    """The time of one sample, in units of about 2 ns."""
    return program.steps(level) * program.step_work + program.settling_work
