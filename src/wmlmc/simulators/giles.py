"""A hierarchy from a level routine written for Giles' MLMC codes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import MAX_LEVEL, Hierarchy, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.simulators import batch_sums
from wmlmc.simulators.batch_sums import SUMS
from wmlmc.simulators.simulator import BATCH, checked_callable, checked_pilot

MEASURED_LEVELS = 3
"""The first round measures this many levels' costs. A finer one's is extrapolated until sampled."""
COSTING_SAMPLES = 2
"""The call that learns a level's cost, before there is a plan, takes this many samples."""
SLACK = 1e-3
"""Rounding may take a sum of squares this far, relatively, below its least possible value."""
LOOSE_COUPLING = 0.02
"""A weight can repay extra calls only if Y has at least this share of the variance of Pf."""
FIRST_CALLS = 32
"""Such a level gets this many calls, and more only if they show that Y and Pf are correlated."""
CALL_SAMPLES = 128
"""Each of those calls has at least this many samples."""
REPEATS = 32
"""This many more calls must give equal sums. Discrete samples repeat at most half of the time."""


class GilesHierarchy(Hierarchy):
    """Wraps `f(l, N)`, which draws `N` samples with a generator of its own and returns sums.

    It returns `(sums, cost)`, `sums` alone, `(sums1, sums2)` or `(sums1, sums2, cost)`. `sums`
    holds the sums of Y, Y^2, Y^3, Y^4, Pf and Pf^2, where Y = Pf - Pc, or Pf on level 0; `sums1` is
    the first four and `sums2` the last two. `cost` is the total for the `N` samples. A run's `rng`
    cannot seed `f`, which is never called from two threads at once.

    Parameters
    ----------
    cost
        `cost(l)` is the cost of one sample. Needed if `f` returns none, and overrides it otherwise.
    calls
        The calls over which a level's samples are spread, to read the correlation of Y and Pf from
        their sums. A run makes them only on levels where a weight could pay.
    batch
        The most samples in one call.
    bias_decay, max_level, min_level, pilot, scale
        As for `FunctionHierarchy`.
    """

    reproducible = False
    fewest_samples = 2
    parts = 0

    def __init__(
        self,
        f: Callable[[int, int], Any],
        *,
        cost: Callable[[int], float] | None = None,
        calls: int = 256,
        batch: int = BATCH,
        bias_decay: float | None = None,
        max_level: int = MAX_LEVEL,
        min_level: int = 0,
        pilot: int | Sequence[int] | None = None,
        scale: float | None = None,
    ) -> None:
        self._f = checked_callable("f", f)
        self._cost = None if cost is None else checked_callable("cost", cost)
        self._calls = _checks.integer("calls", calls, at_least=32)
        self._batch = _checks.integer("batch", batch, at_least=1)
        self._max_level = _checks.integer("max_level", max_level, at_least=1, at_most=MAX_LEVEL)
        self.min_level = _checks.integer("min_level", min_level, at_most=self._max_level)
        self.first_samples = checked_pilot(pilot)
        self.scale = None if scale is None else _checks.real("scale", scale, at_least=0)
        if bias_decay is not None:
            self.bias_decay = (_checks.real("bias_decay", bias_decay, above=1),)
        self._costs: dict[int, float] = {}
        self._first_costs: dict[int, float] = {}
        self._spread = False
        self._scatters: dict[int, FloatArray] = {}
        """The `call_scatter` of each level that is coupled loosely enough for a weight to pay."""
        self._calls_differ = False

    @property
    def max_level(self) -> int:
        return self._max_level

    @property
    def wide_levels(self) -> bool:
        return self.max_level > 1 and self.cost((2,)) > 3.5 * self.cost((1,))

    def cost(self, index: Index) -> float:
        """A level keeps its first cost, so that plans hold still if `f` reports its time."""
        (level,) = index
        if self._cost:
            return _checks.real(f"the cost at level {level}", self._cost(level), above=0)
        if known := self._costs.get(level) or self._first_costs.get(level):
            return known
        if level >= MEASURED_LEVELS and (self._costs or self._first_costs):
            below = self.cost((level - 1,))
            return below * max(1.0, below / self.cost((level - 2,)))
        count = min(COSTING_SAMPLES, self._batch)
        self._first_costs[level] = self._call(level, count)[1] / count
        return self._first_costs[level]

    def task_size(self, index: Index, count: int) -> int:
        # Equal tasks: a small remainder would be given as many calls as a full one.
        tasks = -(-count // (self._calls * self._batch))
        return -(-count // tasks) if tasks else 1

    def sample(self, task: Task, threads: int) -> Moments:
        (level,) = task.index
        calls = self._calls_for(level, task.count)
        size, larger = divmod(task.count, calls)
        counts = [size + 1] * larger + [size] * (calls - larger)
        rows, costs = zip(*(self._call(level, count) for count in counts), strict=True)
        sums, sizes = np.array(rows), np.array(counts, dtype=np.float64)
        _check_sums(sums.astype(np.float64), sizes, level)
        self._check_calls_differ(level, sums, counts)
        self._costs.setdefault(level, sum(costs) / task.count)
        if not self._spread and batch_sums.lost_variance(sums, sizes):
            self._spread = True  # only the scatter of many calls' means can show it
            return self.sample(task, threads)
        moments = batch_sums.moments_from_sums(sums, sizes, coupled=level > 0)
        fine, correction = moments.comoment[0].diagonal()[[0, -1]]
        if level in self._scatters or (level and correction > LOOSE_COUPLING * fine):
            scatter = batch_sums.call_scatter(sums, sizes)
            self._scatters[level] = self._scatters.get(level, 0.0) + scatter
        return moments

    def completed(self, nodes: dict[Index, Moments]) -> dict[Index, Moments]:
        return batch_sums.with_cross_moments(nodes, self._scatters)

    def self_contained(self) -> GilesHierarchy:
        spread = copy.copy(self)
        spread._spread, spread._scatters = True, {}
        return spread

    def learnt(self) -> dict[str, Any]:
        costs = [] if self._cost else sorted(self._costs.items())
        scatters = [(level, each.tolist()) for level, each in sorted(self._scatters.items())]
        return {"costs": costs, "scatters": scatters} if costs or scatters else {}

    def recall(self, learnt: dict[str, Any]) -> None:
        for level, cost in learnt["costs"]:
            self._costs[_checks.integer("a level", level)] = _checks.real("a cost", cost, above=0)
        for level, scatter in learnt.get("scatters", ()):
            numbers = _checks.array("a scatter", scatter, ndim=1).reshape(4)
            self._scatters[_checks.integer("a level", level)] = numbers

    def __repr__(self) -> str:
        return f"GilesHierarchy({function_name(self._f)})"

    def _calls_for(self, level: int, count: int) -> int:
        if self._spread:
            return min(self._calls, count)
        calls = -(-count // self._batch)
        if (scatter := self._scatters.get(level)) is not None:
            wanted = self._calls if batch_sums.shows_correlation(scatter) else FIRST_CALLS
            lacking = wanted - int(scatter[0])
            calls = max(calls, min(lacking, count // CALL_SAMPLES))
        if not self._calls_differ and count >= 4:
            calls = max(calls, 2 + count % 2)  # Two of them are then of equal size.
        return calls

    def _check_calls_differ(self, level: int, sums: Any, counts: list[int]) -> None:
        """Refuse a routine that seeds itself. Discrete sums can agree by chance, so ask again."""
        if self._calls_differ or len(counts) < 2:
            return
        first = 0 if counts[0] == counts[1] else -2
        row, count = sums[first], counts[first]
        if counts[first + 1] != count:
            return
        if np.array_equal(row, sums[first + 1]):
            if not batch_sums.varied(row, count):
                return
            if all(np.array_equal(row, self._call(level, count)[0]) for _ in range(REPEATS)):
                raise SamplingError(
                    f"f must give new samples on every call, but at level {level} with N={count} "
                    "it gave the same sums again and again. Seed it once, outside f"
                )
        self._calls_differ = True

    def _call(self, level: int, count: int) -> tuple[Any, float]:
        """Return the six sums, and the cost of all the samples."""
        try:
            returned = self._f(level, count)
        except Exception as error:
            raise SamplingError(
                f"f raised {type(error).__name__} at level {level} with N={count}: {error}"
            ) from error
        try:
            sums, cost = _unpacked(returned)
        except (TypeError, ValueError):
            raise SamplingError(
                f"f at level {level} must return (sums, cost), sums, (sums[:4], sums[4:]) or "
                "(sums[:4], sums[4:], cost), with the sums of Y, Y^2, Y^3, Y^4, Pf and Pf^2, "
                f"got {returned!r:.200}"
            ) from None
        if self._cost:
            return sums, count * self.cost((level,))
        if cost is None:
            raise SamplingError(
                f"f at level {level} must return (sums, cost), or else GilesHierarchy needs cost=, "
                f"a function of the level; got {returned!r:.200}"
            )
        return sums, _checks.real(f"the cost at level {level}", cost, above=0)


def _unpacked(returned: Any) -> tuple[Any, Any]:
    """Return the sums and any cost as copies, because `f` may fill one array again and again."""
    parts = [np.array(part).ravel() for part in returned]
    if len(parts) >= SUMS:
        parts = [np.concatenate(parts)]
    elif len(parts) > 1 and len(parts[1]) > 1:
        if len(parts[0]) < 4:
            raise ValueError
        parts[:2] = [np.concatenate([parts[0][:4], parts[1]])]
    sums, *costs = parts
    if sums.dtype.kind not in "iuf" or len(sums) < SUMS or len(costs) > 1:
        raise ValueError
    return sums[:SUMS], costs[0].item() if costs else None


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
