"""Samples rights and other trades apart, since a path of a right costs many of the others'."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import Moments
from wmlmc.pricing.compiled import CompiledEngine


class SplitEngine(NamedTuple):
    """A sample is one path of the rights, plus the mean over `copies` paths of everything else.

    A hedged right hardly correlates with any payoff, so separate noise loses nothing.
    """

    rights: CompiledEngine
    others: CompiledEngine
    copies: int

    @property
    def threaded(self) -> bool:
        return self.rights.threaded and self.others.threaded

    def task_size(self, level: int) -> int:
        return self.rights.task_size(level)

    def sample(self, task: Task, threads: int) -> Moments | None:
        (first, second), copies = task.key, self.copies
        more = Task((first, second ^ 1), task.index, task.start * copies, task.count * copies)
        rights = self.rights.sample(task, threads)
        others = rights and self.others.sample(more._replace(sobol=task.sobol), threads)
        return rights and others and _sum(rights, others, copies)


def _sum(rights: Moments, others: Moments, copies: int) -> Moments:
    """The cumulants of independent terms add. The rights' last outputs, the gaps, have no match."""

    def added(own: FloatArray, other: FloatArray, power: int) -> FloatArray:
        total = own.copy()
        total[: len(other)] += other / copies**power
        return total

    def normal_fourth(comoment: FloatArray, count: int) -> FloatArray:
        return np.asarray(3 * comoment[:, -1, -1] ** 2 / count)

    comoment, replicates = added(rights.comoment, others.comoment, 2), None
    own, other = (x.fourth - normal_fourth(x.comoment, x.count) for x in (rights, others))
    if rights.replicate_means is not None and others.replicate_means is not None:
        replicates = added(rights.replicate_means, others.replicate_means, 0)
    return replace(
        rights,
        basis_mean=added(rights.basis_mean, others.basis_mean, 0),
        comoment=comoment,
        third=added(rights.third, others.third, 3),
        fourth=added(own, other, 4) + normal_fourth(comoment, rights.count),
        replicate_means=replicates,
    )
