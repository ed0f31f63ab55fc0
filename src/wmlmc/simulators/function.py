"""A hierarchy from the user's own simulator."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc._kernels import dispatch
from wmlmc._kernels.directions import MAX_DIMENSIONS
from wmlmc.multilevel.box import Index, box, describe
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import (
    MAX_DIMS,
    MAX_LEVEL,
    MAX_OUTPUTS,
    Hierarchy,
    Recipe,
    Request,
    Task,
)
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.simulators import controls as known_means

BATCH = 1 << 14
"""Samples in a call at the origin, by default. Dearer nodes get fewer."""
TASKS_A_ROUND = 8
"""A node's round is cut at least this many ways, so that workers can share it."""


class FunctionHierarchy(Hierarchy):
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
    min_level
        The least finest level. Samples cannot show that corrections will stall and then resume, so
        give the first level that resolves everything in the problem, plus two.
    batch
        The most samples in one call. By default 16,384, and fewer on dear levels.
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
        min_level: int = 0,
        batch: int | None = None,
        scale: float | None = None,
        controls: Sequence[float] = (),
    ) -> None:
        self._sample, self._cost = _function("sample", sample), _function("cost", cost)
        self.dims = _checks.integer("dims", dims, at_least=1, at_most=MAX_DIMS)
        self._max_level = _checks.integer("max_level", max_level, at_least=1, at_most=MAX_LEVEL)
        self.min_level = _checks.integer("min_level", min_level, at_most=self._max_level)
        self._batch = None if batch is None else _checks.integer("batch", batch, at_least=1)
        self.scale = None if scale is None else _checks.real("scale", scale, at_least=0)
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
        """For `sample(indices, points)`, which can then be given scrambled Sobol points.

        `points` has shape `(n, dimension(index))`, within the open unit cube. Put what matters most
        first; coordinates past the 1024th are pseudo-random.
        """
        hierarchy = cls(sample, cost, **options)
        hierarchy._dimension = _function("dimension", dimension)
        hierarchy.supports_sobol = hierarchy.prefers_sobol = True
        return hierarchy

    @property
    def max_level(self) -> int:
        return self._max_level

    def cost(self, index: Index) -> float:
        name = f"cost at {describe(index)}"
        return _checks.real(name, self._cost(self._public(index)), above=0)

    def task_size(self, index: Index, count: int) -> int:
        dearness = self.cost(index) / self.cost((0,) * self.dims)
        most = self._batch or min(BATCH, max(BATCH / 64, 4 * BATCH / dearness))
        size = int(min(most, max(REPLICATES, math.ceil(count / TASKS_A_ROUND))))
        return max(REPLICATES, size - size % REPLICATES) if self.supports_sobol else size

    def sample(self, task: Task, threads: int) -> Moments:
        values = self._values(task)
        if self._means:
            values = known_means.subtracted(values, self._means, self._weights)
        return Moments.from_values(values, replicated=task.sobol)

    def improve(self, request: Request) -> tuple[Recipe, float]:
        return known_means.fitted(self, self._values, len(self._means), request)

    def following(self, recipe: Recipe) -> FunctionHierarchy:
        controlled = copy.copy(self)
        controlled._weights, controlled.techniques = known_means.read(recipe, len(self._means))
        return controlled

    def _values(self, task: Task) -> FloatArray:
        indices = [self._public(corner) for corner in box(task.index)]
        try:
            if self._dimension is None:
                values = self._sample(indices, task.count, task_generator(task))
            else:
                dimension = _checks.integer("dimension", self._dimension(indices[0]), at_least=1)
                values = self._sample(indices, uniform_points(task, dimension))
        except Exception as error:
            raise SamplingError(
                f"the sampler raised {type(error).__name__} at {describe(task.index)}: {error}"
            ) from error
        return _checked(values, task, len(indices))

    def __repr__(self) -> str:
        known = f", controls={self._means}" if self._means else ""
        return f"FunctionHierarchy({function_name(self._sample)}, dims={self.dims}{known})"

    def _public(self, index: Index) -> int | Index:
        return index[0] if self.dims == 1 else index


def task_generator(task: Task) -> np.random.Generator:
    """A NumPy generator that belongs to this task alone."""
    words = np.array([*task.key, task.start, len(task.index), *task.index], dtype=np.uint64)
    # Whole 32-bit words: SeedSequence would drop the high zeros of small integers.
    return np.random.default_rng(words.astype("<u8").view("<u4"))


def uniform_points(task: Task, dimension: int) -> FloatArray:
    """Shape `(count, dimension)`, never 0 or 1: Sobol points if the task asks, then padding."""
    leading = min(dimension, MAX_DIMENSIONS) if task.sobol else 0
    points = np.empty((task.count, dimension))
    if leading:
        sobol_points = dispatch.backend().sobol_points
        points[:, :leading] = sobol_points(task.key, task.index, task.start, task.count, leading)
    cells = task_generator(task).integers(1 << 52, size=(task.count, dimension - leading))
    points[:, leading:] = (cells + 0.5) * 2.0**-52
    return points


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")
    return value


def _checked(returned: Any, task: Task, size: int) -> FloatArray:
    where = f"the sampler at {describe(task.index)}"
    try:
        values = np.asarray(returned)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or np.ma.is_masked(returned):
        raise SamplingError(f"{where} must return an array of real numbers, got {returned!r:.200}")
    if values.ndim not in (2, 3) or values.shape[:2] != (task.count, size) or not values.size:
        raise SamplingError(
            f"{where} must return shape {(task.count, size)}, with a third axis if there are "
            f"several outputs, got shape {values.shape}"
        )
    if values.ndim == 3 and values.shape[2] > MAX_OUTPUTS:
        raise SamplingError(
            f"{where} must have at most {MAX_OUTPUTS} outputs, got {values.shape[2]}"
        )
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise SamplingError(
            f"{where} must return finite values, got {bad} that are NaN or infinite"
        )
    return values.astype(np.float64, copy=False)
