"""A hierarchy from a level routine written for Giles' MLMC codes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import MAX_LEVEL, Hierarchy, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.simulators.batch_sums import SUMS, moments_from_sums
from wmlmc.simulators.simulator import BATCH

PRICING_SAMPLES = 4
"""In the call that learns a level's cost, which may be for a level that is never used."""
SLACK = 1e-3
"""By how much, relatively, rounding may take a sum of squares below its least possible value."""


class GilesHierarchy(Hierarchy):
    """Wraps `f(l, N) -> (sums, cost)`, which draws `N` samples with a generator of its own.

    `sums` holds the sums of Y, Y^2, Y^3, Y^4, Pf and Pf^2, where Y = Pf - Pc, or Pf on level 0.
    `cost` is the total for the `N` samples. A run's `rng` cannot seed `f`, which is never called
    from two threads at once.

    Parameters
    ----------
    calls
        The calls over which a round of samples is spread. The correlation of Y and Pf is read from
        their sums, so a weighted variance has a relative error of up to `2 / sqrt(calls)`.
    batch
        The most samples in one call.
    bias_decay, max_level, min_level, scale
        As for `FunctionHierarchy`.
    """

    reproducible = False

    def __init__(
        self,
        f: Callable[[int, int], Any],
        *,
        calls: int = 256,
        batch: int = BATCH,
        bias_decay: float | None = None,
        max_level: int = MAX_LEVEL,
        min_level: int = 0,
        scale: float | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {f!r}")
        self._f = f
        self._calls = _checks.integer("calls", calls, at_least=32)
        self._batch = _checks.integer("batch", batch, at_least=1)
        self._max_level = _checks.integer("max_level", max_level, at_least=1, at_most=MAX_LEVEL)
        self.min_level = _checks.integer("min_level", min_level, at_most=self._max_level)
        self.scale = None if scale is None else _checks.real("scale", scale, at_least=0)
        if bias_decay is not None:
            self.bias_decay = (_checks.real("bias_decay", bias_decay, above=1),)
        self._costs: dict[int, float] = {}

    @property
    def max_level(self) -> int:
        return self._max_level

    def cost(self, index: Index) -> float:
        """Learnt once, so that plans hold still even if `f` reports its running time."""
        (level,) = index
        if level not in self._costs:
            count = min(PRICING_SAMPLES, self._batch)
            total = self._call(level, count)[1]
            self._costs[level] = _checks.real(f"the cost at level {level}", total, above=0) / count
        return self._costs[level]

    def task_size(self, index: Index, count: int) -> int:
        # Equal tasks: a small remainder would be given as many calls as a full one.
        tasks = -(-count // (self._calls * self._batch))
        return -(-count // tasks) if tasks else 1

    def sample(self, task: Task, threads: int) -> Moments:
        (level,) = task.index
        calls = min(self._calls, task.count)
        size, larger = divmod(task.count, calls)
        counts = [size + 1] * larger + [size] * (calls - larger)
        sums = np.array([self._call(level, count)[0] for count in counts])
        sizes = np.array(counts, dtype=np.float64)
        _check_sums(sums.astype(np.float64), sizes, level)
        return moments_from_sums(sums, sizes, coupled=level > 0)

    def __repr__(self) -> str:
        return f"GilesHierarchy({function_name(self._f)})"

    def _call(self, level: int, count: int) -> tuple[Any, Any]:
        try:
            returned = self._f(level, count)
        except Exception as error:
            raise SamplingError(
                f"f raised {type(error).__name__} at level {level} with N={count}: {error}"
            ) from error
        try:
            given, cost = returned
            sums = np.array(given).ravel()  # a copy: `f` may fill one array again and again
            well_formed = sums.dtype.kind in "iuf" and len(sums) >= SUMS
        except (TypeError, ValueError):
            well_formed = False
        if not well_formed:
            raise SamplingError(
                f"f at level {level} must return (sums, cost), with the sums of Y, Y^2, Y^3, Y^4, "
                f"Pf and Pf^2, got {returned!r:.200}"
            )
        return sums[:SUMS], cost


def _check_sums(sums: FloatArray, counts: FloatArray, level: int) -> None:
    def refuse(faulty: Any, wanted: str) -> None:
        if faulty.any():
            call = faulty.argmax()
            raise SamplingError(
                f"f at level {level} must return {wanted}, "
                f"got {sums[call].tolist()} for N={counts[call]:.0f}"
            )

    refuse(~np.isfinite(sums).all(axis=1), "finite sums")
    means, squares = (sums[:, columns] / counts[:, None] for columns in ([0, 4], [1, 5]))
    refuse(
        (squares < (1 - SLACK) * means**2 - np.finfo(np.float32).tiny).any(axis=1),
        "the sums of Y, Y^2, Y^3, Y^4, Pf and Pf^2 in that order, whose variances are not negative",
    )
