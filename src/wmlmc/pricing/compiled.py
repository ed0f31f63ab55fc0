"""The compiled engine: runs a `Program` on the vector kernels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from wmlmc._kernels import dispatch
from wmlmc._kernels.program import Program
from wmlmc._kernels.runner import run_task
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import Moments

PYTHON_LANES = 4096
"""A tile this wide hides the cost of a call into Python."""
PYTHON_TILE_NUMBERS = 1 << 17
"""The most that widening may put in one path's tile."""


class CompiledEngine:
    """The user's functions are compiled if they can be, and otherwise called back in Python."""

    def __init__(self, program: Program, several: bool, backend: str | None) -> None:
        self.several, self.backend = several, dispatch.backend(backend)
        self._kernels: dict[int, Any] = {}
        functions = program.dynamics.function, program.contract.function
        self._machine_code: list[Any] = [None, None]
        if any(functions):
            from wmlmc._kernels.user.native import native_payoff, native_step

            self._machine_code = [native_step(program), native_payoff(program)]
        self._addresses = tuple(code.address if code else 0 for code in self._machine_code)
        self.threaded = all(map(_is_native, functions, self._addresses))
        self.program = program if self.threaded else _widened(program)

    def kernel(self, level: int) -> Any:
        if level not in self._kernels:
            self._kernels[level] = self.backend.PathKernel(self.program, level, self._addresses)
        return self._kernels[level]

    def task_size(self, level: int) -> int:
        return self.program.task_size(level)

    def sample(self, task: Task, threads: int) -> Moments:
        if self.threaded:
            kernel = self.kernel(task.index[0])
            moments = run_task(self.backend, kernel, task, threads, several=self.several)
        else:
            moments = self._call_python(task, *self._addresses)
        if moments is None:
            # Machine code cannot say why it failed. Python, on the same paths, can.
            moments = self._call_python(task, 0, 0)
        assert moments is not None
        return moments

    def _call_python(self, task: Task, native_step: int, native_payoff: int) -> Moments | None:
        """Run a task in which Python stands in for each address that is 0."""
        from wmlmc._kernels.user.callbacks import PythonCallbacks

        level = task.index[0]

        def job(step: int, payoff: int) -> Moments | None:
            addresses = native_step or step, native_payoff or payoff
            kernel = self.backend.PathKernel(self.program, level, addresses)
            return run_task(self.backend, kernel, task, 1, several=self.several)

        try:
            return PythonCallbacks(self.program).run(job)
        except SamplingError as error:
            raise SamplingError(f"at level {level}, {error}") from error.__cause__


def _is_native(function: Any, address: int) -> bool:
    return function is None or address != 0


def _widened(program: Program) -> Program:
    rows = program.dynamics.assets + program.memory_rows
    lanes = min(PYTHON_LANES, PYTHON_TILE_NUMBERS // rows)
    return replace(program, tile_lanes=program.tile_lanes * max(1, lanes // program.tile_lanes))
