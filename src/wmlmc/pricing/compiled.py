"""The compiled engine: runs a `Program` on the vector kernels."""

from __future__ import annotations

from typing import Any

from wmlmc._kernels import dispatch
from wmlmc._kernels.program import Program
from wmlmc._kernels.runner import run_task
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import Moments


class CompiledEngine:
    threaded = True

    def __init__(self, program: Program, several: bool, backend: str | None) -> None:
        self.program, self.several = program, several
        self.backend = dispatch.backend(backend)
        self._kernels: dict[int, Any] = {}

    def kernel(self, level: int) -> Any:
        if level not in self._kernels:
            self._kernels[level] = self.backend.PathKernel(self.program, level)
        return self._kernels[level]

    def task_size(self, level: int) -> int:
        return self.program.task_size(level)

    def sample(self, task: Task, threads: int) -> Moments:
        kernel = self.kernel(task.index[0])
        moments = run_task(self.backend, kernel, task, threads, several=self.several)
        assert moments is not None
        return moments
