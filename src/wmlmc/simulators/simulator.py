"""What the hierarchies of a user's code share: its options, its calls, and checks on its values."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.random.directions import MAX_DIMENSIONS
from wmlmc._labels import ascending
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import MAX_OUTPUTS, GuidedTask, Hierarchy, Task
from wmlmc.multilevel.moments import REPLICATES, WIDE, Moments
from wmlmc.multilevel.statistics.features import Features

BATCH = 1 << 14
"""By default a call takes this many samples at the cheapest node, and fewer at costlier ones."""
TASKS_A_ROUND = 8
"""A node's round is cut at least this many ways, so that workers can share it."""


class Simulator(Hierarchy):
    fewest_samples = 2
    _features: Features | None = None

    def __init__(
        self,
        pilot: int | Sequence[int] | None,
        on_failure: str,
        batch: int | None,
        scale: float | None,
    ) -> None:
        self.first_samples = checked_pilot(pilot)
        self.on_failure = _checks.choice("on_failure", on_failure, ("raise", "skip"))
        self._batch = None if batch is None else _checks.integer("batch", batch, at_least=1)
        self.scale = None if scale is None else _checks.real("scale", scale, at_least=0)

    def sample(self, task: Task, threads: int) -> Moments:
        if isinstance(task, GuidedTask):
            return task.run(self, threads)
        raw = self.values(task)
        values = self._features.of(raw) if self._features else raw
        with np.errstate(invalid="ignore"):
            moments = self._moments(values, task.sobol)
        if np.isfinite(moments.basis_mean).all():  # which saves a pass over the values
            return moments.with_first_values(raw)
        if self.on_failure == "skip":
            moments = self.moments_type.from_successes(values, replicated=task.sobol)
            return moments.with_first_values(raw)
        faulty = ~np.isfinite(values)
        column = int(faulty.swapaxes(0, 1).reshape(values.shape[1], -1).any(axis=1).argmax())
        raise SamplingError(
            f"{self._source(task.index, column)} must return finite values, got {faulty.sum()} "
            "that are NaN or infinite. To leave such samples out, give on_failure='skip'"
        )

    def _moments(self, values: FloatArray, sobol: bool) -> Moments:
        field = values.ndim == 3 and values.shape[2] >= WIDE and values.shape[1] <= 2
        if field and values.flags.c_contiguous and not (sobol or self.model_count):
            # NumPy's several passes would take longer than a cheap simulator does.
            totals = dispatch.backend().field_sums(values)
            return Moments.from_field_sums(len(values), values[0], totals)
        return self.moments_type.from_values(values, replicated=sobol)

    def measuring(self, features: dict[str, Any]) -> Simulator:
        measured = copy.copy(self)
        measured._features, measured.has_own_controls = Features(features), False
        return measured

    @abstractmethod
    def _source(self, index: Index, column: int) -> str:
        """Name, for a message, whatever gave one of a node's coupled values."""

    @abstractmethod
    def values(self, task: Task) -> FloatArray:
        """Return `(count, coupled values)`, with any outputs last. A failure is not finite."""

    def _task_size(self, count: int, relative_cost: float) -> int:
        most = self._batch or min(BATCH, max(BATCH / 64, 4 * BATCH / relative_cost))
        return int(min(most, max(REPLICATES, math.ceil(count / TASKS_A_ROUND))))

    def _in_batches(
        self, call: Callable[[slice], Any], shape: tuple[int, ...], who: str, where: str
    ) -> FloatArray:
        """Run `call` on each batch of the rows of `shape`, then check and join the results."""
        count, size = shape[0], self._batch or shape[0]
        parts: list[FloatArray | None] = []
        for start in range(0, count, size):
            rows = slice(start, min(count, start + size))
            try:
                returned = call(rows)
            except Exception as error:
                # In a larger batch, nothing says which samples failed.
                if self.on_failure == "skip" and self._batch == 1:
                    parts.append(None)
                    continue
                raise SamplingError(
                    f"{who} raised {type(error).__name__}{where}: {error}"
                ) from error
            part = self._checked(returned, (rows.stop - start, *shape[1:]), who + where)
            parts.append(part.copy() if count > size else part)  # a sampler may refill one array
        shapes = {part.shape[1:] for part in parts if part is not None} or {shape[1:]}
        if len(shapes) > 1:
            raise SamplingError(f"{who}{where} must keep one shape, got rows of {sorted(shapes)}")
        failure = np.full((1, *shapes.pop()), np.nan) if any(x is None for x in parts) else None
        filled: list[Any] = [failure if part is None else part for part in parts]
        values: FloatArray = filled[0] if len(filled) == 1 else np.concatenate(filled)
        return values

    def _checked(self, returned: Any, shape: tuple[int, ...], who: str) -> FloatArray:
        try:
            values = np.asarray(returned)
        except ValueError:
            values = np.asarray(None)
        masked = np.ma.is_masked(returned)
        if values.dtype.kind not in "biuf" or (masked and self.on_failure == "raise"):
            raise SamplingError(
                f"{who} must return an array of real numbers, got {returned!r:.200}"
            )
        axes = len(shape)
        if values.ndim > axes + 1 or values.shape[:axes] != shape or not values.size:
            raise SamplingError(
                f"{who} must return shape {shape}, with one more axis if there are "
                f"several outputs, got shape {values.shape}"
            )
        if values.ndim > axes and values.shape[-1] > MAX_OUTPUTS:
            raise SamplingError(
                f"{who} must have at most {MAX_OUTPUTS} outputs, got {values.shape[-1]}"
            )
        if masked:
            return np.where(np.ma.getmaskarray(returned), np.nan, values)
        return values.astype(np.float64, copy=False)


def checked_pilot(pilot: Any) -> tuple[int, ...]:
    if pilot is None:
        return ()
    if isinstance(pilot, str) or not np.ndim(pilot):
        return (_checks.integer("pilot", pilot, at_least=2, at_most=1 << 40),)
    if not len(pilot):
        raise ValueError(f"pilot must be one count, or one a level or model, got {pilot!r}")
    return tuple(
        _checks.integer(f"pilot[{level}]", count, at_least=2, at_most=1 << 40)
        for level, count in enumerate(ascending("pilot", pilot))
    )


def checked_callable(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")
    return value


def task_generator(task: Task) -> np.random.Generator:
    """Return a NumPy generator that belongs to this task alone."""
    words = np.array([*task.key, task.start, len(task.index), *task.index], dtype=np.uint64)
    # Whole 32-bit words: SeedSequence would drop the high zeros of small integers.
    return np.random.default_rng(words.astype("<u8").view("<u4"))


def uniform_points(task: Task, dimension: int) -> FloatArray:
    """Return `(count, dimension)` uniforms, never 0 or 1. The first are Sobol points if asked."""
    leading = min(dimension, MAX_DIMENSIONS) if task.sobol else 0
    points = np.empty((task.count, dimension))
    if leading:
        sobol_points = dispatch.backend().sobol_points
        points[:, :leading] = sobol_points(task.key, task.index, task.start, task.count, leading)
    cells = task_generator(task).integers(1 << 52, size=(task.count, dimension - leading))
    points[:, leading:] = (cells + 0.5) * 2.0**-52
    return points
