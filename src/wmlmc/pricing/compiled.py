"""The compiled engine: runs a `Program` on the vector kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc.expressions.expression import Call
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import Moments
from wmlmc.process.exercise import NESTED_LANES
from wmlmc.process.program import Program
from wmlmc.process.proxies import plan_coarsening, programs_at

WIDE_LANES = 4096
"""A tile this wide hides the cost of a call into Python."""
WIDE_TILE_NUMBERS = 1 << 17
"""A widened tile holds at most this many numbers."""

Outcome = TypeVar("Outcome")


class CompiledEngine:
    """Samples each level of a program, on kernels that it makes as they are needed.

    The `cheaper` programs give the first levels, and must call no Python. If the program
    reads the values of rights to exercise, `rights` supplies them.
    """

    def __init__(
        self,
        program: Program,
        several: bool,
        backend: str | None,
        cheaper: Sequence[Program] = (),
        sensitivities: bool = False,
        rights: Any = None,
    ) -> None:
        self.cheaper, self.sensitivities, self.rights = cheaper, sensitivities, rights
        self.program, self.several, self.backend = program, several, dispatch.backend(backend)
        self._kernels: dict[int, Any] = {}
        risks = self._risks(program)
        programs = [each.program for each in risks.passes] if risks else [program]
        self._calls = [call for each in (*programs, rights) if each for call in each.calls]
        self.threaded = all(call.address for call in self._calls)

    def kernel(self, level: int) -> Any:
        if level not in self._kernels:
            program, own_level, cheap = programs_at(level, self.program, self.cheaper)
            kernel = self._kernel(program, own_level)
            if cheap:
                partner = self._kernel(cheap, 0, lanes=kernel.lanes)
                kernel = self.backend.ProxyKernel(kernel, partner, plan_coarsening(program, cheap))
            self._kernels[level] = kernel
        return self._kernels[level]

    def task_size(self, level: int) -> int:
        own = programs_at(level, self.program, self.cheaper)
        size: int = (self.rights or self._risks(own.program) or own.program).task_size(own.level)
        return size

    def values(self, task: Task) -> FloatArray:
        """Return the samples, of shape `(count, box, outputs)`. The count is a multiple of 32."""

        def traced(kernel: Any, _: int) -> FloatArray:
            end = task.start + task.count
            tiles = (
                task._replace(start=start, count=min(kernel.lanes, end - start))
                for start in range(task.start, end, kernel.lanes)
            )
            return np.concatenate([self.backend.Job(kernel, x, 1, False).trace()[1] for x in tiles])

        return self._run(task.index[0], 1, traced)

    def sample(self, task: Task, threads: int) -> Moments | None:
        """Return None if a path is not finite, or the user's compiled code failed."""
        risks = self._risks(self.program)
        pooled = partial(self._with_pooled, task.index[0]) if risks and risks.chain else None

        def job(kernel: Any, count: int) -> Moments | None:
            return run_task(self.backend, kernel, task, count, several=self.several, pooled=pooled)

        return self._run(task.index[0], threads, job)

    def _risks(self, program: Program) -> Any:
        return program.risks and program.risks(self.sensitivities)

    def _kernel(self, program: Program, level: int, addresses: Any = None, lanes: int = 0) -> Any:
        if risks := self._risks(program):
            lanes = NESTED_LANES if self.rights else lanes
            kernel = self.backend.RiskKernel(risks, level, addresses, lanes)
        else:
            kernel = self.backend.PathKernel(program, level, addresses)
        return self.rights.kernel(kernel, program, level, addresses) if self.rights else kernel

    def _with_pooled(self, level: int, moments: Moments, pool: FloatArray) -> Moments:
        from wmlmc.process.risks import with_pooled

        program, own_level, cheap = programs_at(level, self.program, self.cheaper)
        if not cheap:
            return with_pooled(moments, self._risks(program).pooled_sums(pool, 1 + bool(own_level)))
        pairs = zip((program, cheap), np.split(pool, 2), strict=True)
        sides = [self._risks(each).pooled_sums(own, 1) for each, own in pairs]
        return with_pooled(moments, np.concatenate(sides, axis=1))

    def _run(self, level: int, threads: int, job: Callable[[Any, int], Outcome]) -> Outcome:
        if self.threaded:
            return job(self.kernel(level), threads)

        def with_kernel(addresses: Any, count: int) -> Outcome:
            return job(self._kernel(self.program, level, addresses), count)

        try:
            return with_callbacks(self._calls, with_kernel, threads)
        except SamplingError as error:
            raise SamplingError(f"at level {level}, {error}") from error.__cause__


def with_callbacks(
    calls: Sequence[Call], job: Callable[[Any, int], Outcome], threads: int
) -> Outcome:
    """Return `job(addresses, threads)`, where kernels reach any Python `calls` by `addresses`."""
    if not (in_python := [call for call in dict.fromkeys(calls) if not call.address]):
        return job(None, threads)
    from wmlmc._kernels.callbacks import PythonCallbacks

    return PythonCallbacks(in_python).run(lambda addresses: job(addresses, 1))


def widened(program: Program) -> Program:
    """Widen the tiles of untraced code. Numba gets Python's tiles, and so the same samples."""
    if not program.calls:
        return program
    rows = program.dynamics.assets + sum(len(watch.rows) for watch in program.watches)
    lanes = min(WIDE_LANES, WIDE_TILE_NUMBERS // rows)
    return replace(program, tile_lanes=program.tile_lanes * max(1, lanes // program.tile_lanes))
