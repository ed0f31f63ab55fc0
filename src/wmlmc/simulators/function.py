"""A hierarchy from the user's own simulator."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc.multilevel.box import Index, box, describe, public
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import MAX_DIMS, MAX_LEVEL, Recipe, Request, Task
from wmlmc.multilevel.moments import REPLICATES
from wmlmc.simulators import controls as known_means
from wmlmc.simulators.simulator import Simulator, checked_callable, task_generator, uniform_points

_WHO = "the sampler"


class FunctionHierarchy(Simulator):
    """Wraps `sample(indices, n, rng)`, which returns `n` coupled values at each of `indices`.

    The array has shape `(n, len(indices))`, or `(n, len(indices), outputs)`. Indices come finest
    first, as ints, or as tuples when `dims > 1`. All randomness must come from `rng`.

    Parameters
    ----------
    cost
        `cost(index)` is the cost of one sample at a node, in any unit.
    bias_decay
        The factor by which the bias falls with each level, if known: one, or one a direction.
    max_level
        The finest level that `sample` can do.
    exact_at
        The level that is the truth. A run always samples it, goes no finer, and has no bias.
    min_level
        The least finest level. Samples cannot show that corrections will stall and then resume, so
        give the first level that resolves everything in the problem, plus two.
    pilot
        The first samples: one count, or one a level. By default they are sized to the budget.
    on_failure
        "raise", or "skip" a sample with a value that is not finite. With `batch=1`, a call that
        raises is skipped too. The estimate is then conditional on success.
    batch
        The most samples in one call. By default 16,384, and fewer on costly levels.
    scale
        The size of a rare outcome. With it, an output that is zero in every sample gets a finite
        error bar. 0 says that a variance of zero can be believed.
    controls
        Known means, in the limit, of the last outputs. Those then serve as control variates for
        the others, and are left out of the result.
    """

    def __init__(
        self,
        sample: Callable[..., Any],
        cost: Callable[[Any], float],
        *,
        dims: int = 1,
        bias_decay: float | Sequence[float] | None = None,
        max_level: int = MAX_LEVEL,
        exact_at: int | None = None,
        min_level: int = 0,
        pilot: int | Sequence[int] | None = None,
        on_failure: str = "raise",
        batch: int | None = None,
        scale: float | None = None,
        controls: Sequence[float] = (),
    ) -> None:
        super().__init__(pilot, on_failure, batch, scale)
        self._sample, self._cost = (
            checked_callable("sample", sample),
            checked_callable("cost", cost),
        )
        self.dims = _checks.integer("dims", dims, at_least=1, at_most=MAX_DIMS)
        self._max_level = _checks.integer("max_level", max_level, at_least=1, at_most=MAX_LEVEL)
        if exact_at is not None:
            if self.dims > 1:
                raise ValueError(f"exact_at must be None when dims > 1, got {exact_at!r}")
            self._max_level = _checks.integer("exact_at", exact_at, at_most=self._max_level)
            self.exact, self.first_real_level = True, self._max_level
        self.min_level = _checks.integer("min_level", min_level, at_most=self._max_level)
        self._means = _checks.reals("controls", controls) if np.size(controls) else ()
        self.has_own_controls = bool(self._means)
        self._weights: FloatArray | None = None
        self._dimension: Callable[[Any], int] | None = None
        if bias_decay is not None:
            ratios = [bias_decay] * self.dims if np.ndim(bias_decay) == 0 else bias_decay
            self.bias_decay = _checks.reals("bias_decay", ratios, above=1)
            if len(self.bias_decay) != self.dims:
                raise ValueError(f"bias_decay must have dims={dims} entries, got {bias_decay!r}")

    @classmethod
    def from_uniforms(
        cls,
        sample: Callable[..., Any],
        cost: Callable[[Any], float],
        dimension: Callable[[Any], int],
        **options: Any,
    ) -> Self:
        """Wrap `sample(indices, points)`, which can then be given scrambled Sobol points.

        `points` has shape `(n, dimension(index))`, within the open unit cube. Put what matters most
        first; coordinates past the 1024th are pseudo-random.
        """
        hierarchy = cls(sample, cost, **options)
        hierarchy._dimension = checked_callable("dimension", dimension)
        hierarchy.supports_sobol = True
        hierarchy.prefers_sobol = all(count >= REPLICATES for count in hierarchy.first_samples)
        return hierarchy

    @property
    def max_level(self) -> int:
        return self._max_level

    def cost(self, index: Index) -> float:
        name = f"cost at {describe(index)}"
        return _checks.real(name, self._cost(public(index)), above=0)

    def task_size(self, index: Index, count: int) -> int:
        size = self._task_size(count, self.cost(index) / self.cost((0,) * self.dims))
        return max(REPLICATES, size - size % REPLICATES) if self.supports_sobol else size

    def values(self, task: Task) -> FloatArray:
        values = self._values(task)
        if self._means and np.isfinite(values).any():
            failed = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)), keepdims=True)
            values = known_means.subtracted(
                np.where(failed, np.nan, values), self._means, self._weights
            )
        return values

    def improve(self, request: Request) -> tuple[Recipe, float]:
        return known_means.fitted(self, self._values, len(self._means), request)

    def following(self, recipe: Recipe) -> FunctionHierarchy:
        controlled = copy.copy(self)
        controlled._weights, controlled.techniques = known_means.read(recipe, len(self._means))
        return controlled

    def _values(self, task: Task) -> FloatArray:
        indices, where = list(map(public, box(task.index))), f" at {describe(task.index)}"
        shape = task.count, len(indices)
        if self._dimension is None:
            rng = task_generator(task)
            return self._in_batches(
                lambda rows: self._sample(indices, rows.stop - rows.start, rng), shape, _WHO, where
            )
        try:
            dimension = _checks.integer("dimension", self._dimension(indices[0]), at_least=1)
        except Exception as error:
            raise SamplingError(f"{_WHO} raised {type(error).__name__}{where}: {error}") from error
        points = uniform_points(task, dimension)
        return self._in_batches(
            lambda rows: self._sample(indices, points[rows]), shape, _WHO, where
        )

    def __repr__(self) -> str:
        known = f", controls={self._means}" if self._means else ""
        known += f", exact_at={self.max_level}" if self.exact else ""
        return f"FunctionHierarchy({function_name(self._sample)}, dims={self.dims}{known})"

    def _source(self, index: Index, column: int) -> str:
        return f"{_WHO} at {describe(index)}"
