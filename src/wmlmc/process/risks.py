"""Prices with their risks, as plain data: passes over the same noise, and how they combine.

The outputs are the values, then for each group a risk of each column, then the pooled risks. A
column is a value, or the total of them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.process.program import TASK_WORK, Program

if TYPE_CHECKING:
    from wmlmc.process.reverse.sweeps import Integers, Sparse, Sweeps

SWEEP_WORK = 1.5
"""The time of one backward sweep, as a multiple of the forward path's."""
POOL_WORK = 30
"""A batch of blocks does so many units of work for each sum in its pool, which hides their cost."""
TASK_NUMBERS = 1 << 23
"""That a task's records and pools may hold until it ends."""
PLAIN_KURTOSIS = 5.0
"""The means of 32 normal replicates seldom show more."""


class Pass(NamedTuple):
    program: Program
    stencils: Sparse
    """By kind of value and scenario, the groups that take its excess over the value itself."""
    sweeps: Sweeps | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Risks:
    passes: list[Pass]
    """The first begins with the problem itself."""
    kinds: Integers
    """Of each value. Those of a kind share their bumps."""
    column_of: Integers
    columns: int
    groups: int
    """That are recorded for each path."""
    copies: int = 1
    """2 if every other group holds residuals. `groups`, `folded` and `pool_size` count those."""
    folded: int = 0
    """Further groups, which only join the pool."""
    pool_size: int = 0
    """For each column and side."""
    chain: Callable[[FloatArray, FloatArray], FloatArray] | None = None
    """From pools `(batch, pool_size)` and `(batch, folded, replicate)`, to risks in that shape."""

    @property
    def program(self) -> Program:
        return self.passes[0].program

    @property
    def recorded(self) -> int:
        return len(self.kinds) + self.groups * self.columns

    @property
    def one_pass(self) -> bool:
        """Whether all the scenarios are stepped together, and none is swept."""
        return len(self.passes) == 1 and not self.passes[0].sweeps

    def work(self, level: int) -> float:
        """Return the time of one sample, in units of about 2 ns."""
        work = 0.5 * self.recorded
        for program, _, sweeps in self.passes:
            runs = 1 + SWEEP_WORK * len(sweeps.columns) if sweeps else 1
            work += runs * program.steps(level) * program.step_work + program.settling_work
        return work

    def batch(self, level: int) -> int:
        return math.ceil(POOL_WORK * self._pooled(level) / self._block_work(level))

    def task_size(self, level: int) -> int:
        batch = max(1, self.batch(level))
        held = (2 if level else 1) * (REPLICATES + 4) * self.recorded + self._pooled(level) / batch
        blocks = min(1024, max(64, 8 * batch, int(TASK_WORK / self._block_work(level))))
        return self.program.block(level) * max(8, min(blocks, int(TASK_NUMBERS / held)))

    def pooled_sums(self, pool: FloatArray, size: int) -> FloatArray:
        """Shape `(pooled outputs, size, replicates)`, from the sums of a kernel of that size."""
        assert self.chain
        split, batch = self.columns * size * self.pool_size, self.copies * self.columns * size
        folded = pool[split:].reshape(self.folded // self.copies, batch, REPLICATES).swapaxes(0, 1)
        risks = self.chain(pool[:split].reshape(batch, -1), folded)
        return risks.swapaxes(0, 1).reshape(-1, size, REPLICATES)

    def _pooled(self, level: int) -> int:
        return (1 + bool(level)) * self.columns * self.pool_size

    def _block_work(self, level: int) -> float:
        return self.work(level) * self.program.block(level)


def with_pooled(moments: Moments, sums: FloatArray) -> Moments:
    """The moments of outputs that are known by their sums over each replicate, after the others.

    Sample `s` of a task is of replicate `s % 32`, under pseudo-random sampling too.
    """
    count = moments.count
    counts = (count + REPLICATES - 1 - np.arange(REPLICATES)) // REPLICATES
    used = min(count, REPLICATES)
    sums[:, 1:] = sums[:, :1] - sums[:, 1:]
    mean, means = sums.sum(axis=2) / count, sums / np.maximum(counts, 1)
    deviations = (means - mean[..., None]) * np.sqrt(counts)
    cov = np.einsum("oir,ojr->oij", deviations, deviations) / max(1, used - 1)
    squares = deviations[:, -1] ** 2
    # What few samples carry shows as a few replicates that stand out.
    shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
    excess = np.maximum(used * (shares * shares).sum(axis=1) - PLAIN_KURTOSIS, 0.0)
    second = cov[:, -1, -1] * (count - 1)
    pooled = mean, cov * (count - 1), 0 * second, second**2 * (3 / count + excess / used)
    own = moments.basis_mean, moments.comoment, moments.third, moments.fourth
    joined = [np.concatenate(pair) for pair in zip(own, pooled, strict=True)]
    replicates = moments.replicate_means
    if replicates is not None:
        replicates = np.concatenate([replicates, means])
    return Moments(count, joined[0], joined[1], joined[2], joined[3], replicates, True)
