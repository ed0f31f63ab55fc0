"""What the test problems share: two indices, a compiled kernel and its NumPy twin."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc._kernels.threads import default_threads
from wmlmc.multilevel.box import Index, box
from wmlmc.multilevel.hierarchy import GuidedTask, Hierarchy, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.simulators.function import FunctionHierarchy
from wmlmc.simulators.simulator import task_generator

MAX_BASE_COUNT = 1024
"""The origin has at most this many steps or particles."""
BLOCK_COST = 1 << 14
"""A block of this cost hides the time that seeding its generator takes."""
TASK_COST = 1 << 23
FEWEST_BLOCKS = 16
"""A full task has at least this many blocks, so that threads can share even a costly one."""


@dataclass(frozen=True, kw_only=True)
class Problem(Hierarchy):
    """Subclasses check their parameters, then call this `__post_init__`."""

    engine: str = "compiled"
    backend: str | None = field(default=None, repr=False)  # back ends agree to rounding

    dims = 2
    verified = True
    lanes: ClassVar[int] = 32
    """The number of samples in the kernel's tile."""

    def __post_init__(self) -> None:
        engine = _checks.choice("engine", self.engine, ("compiled", "numpy"))
        backend = None if self.backend is None else dispatch.backend_name(self.backend)
        _checks.settle(self, engine=engine, backend=backend, threaded=engine == "compiled")

    @abstractmethod
    def kernel(self, corners: list[Index]) -> Any:
        """Return the kernel for an index and some of its lower neighbours, in box order."""

    @abstractmethod
    def simulate(self, index: Index, count: int, rng: np.random.Generator) -> FloatArray:
        """Return the twin's values on the node's box, shape `(count, box)`."""

    @abstractmethod
    def batch(self, index: Index) -> int:
        """Return how many samples the NumPy twin takes at once."""

    def default_threads(self) -> int:
        return default_threads()

    def block(self, index: Index) -> int:
        """Return how many samples the kernel's block has."""
        return self.lanes * max(1, int(BLOCK_COST / (self.lanes * self.cost(index))))

    def task_size(self, index: Index, count: int) -> int:
        if self.engine == "numpy":
            return self.batch(index)
        block = self.block(index)
        return block * max(FEWEST_BLOCKS, int(TASK_COST / (block * self.cost(index))))

    def measuring(self, features: dict[str, Any]) -> Hierarchy:
        """The kernels keep no values, so the twin gives them."""
        options: dict[str, Any] = {"bias_decay": self.bias_decay, "max_level": self.max_level}
        options["scale"] = 0.0 if self.deterministic else self.scale
        return FunctionHierarchy(self._values, self.cost, dims=self.dims, **options).measuring(
            features
        )

    def _values(self, indices: list[Index], count: int, rng: np.random.Generator) -> FloatArray:
        size = self.batch(indices[0])
        counts = [min(size, count - start) for start in range(0, count, size)]
        return np.concatenate([self.simulate(indices[0], each, rng) for each in counts])

    def sample(self, task: Task, threads: int) -> Moments:
        if isinstance(task, GuidedTask):
            return task.run(self, threads)
        if self.engine == "numpy":
            return Moments.from_values(self.simulate(task.index, task.count, task_generator(task)))
        kernel = self.kernel(box(task.index))
        moments = run_task(dispatch.backend(self.backend), kernel, task, threads)
        assert moments is not None
        return moments
