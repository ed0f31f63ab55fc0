"""Levels below the base grid: cheaper contracts on fewer of its times, coupled by their noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.process.program import Program


class LevelPrograms(NamedTuple):
    """What one level of a hierarchy runs."""

    program: Program
    level: int
    """The level of `program` itself."""
    cheaper: Program | None
    """The coarse partner, if it is another program. Both then step their base grids."""

    @property
    def steps(self) -> int:
        return self.program.steps(self.level)


def programs_at(level: int, program: Program, cheaper: Sequence[Program]) -> LevelPrograms:
    """The `cheaper` programs come first, and then the levels of the real one."""
    if level > len(cheaper):
        return LevelPrograms(program, level - len(cheaper), None)
    return LevelPrograms((*cheaper, program)[level], 0, cheaper[level - 1] if level else None)


class Coarsening(NamedTuple):
    """How fine steps make the noise of the cheap steps that hold them.

    A cheap step's factors and its bridge's area are orthonormal sums of fine normals, so they have
    the law that they have one level down. Its other rows are drawn afresh.
    """

    holders: NDArray[np.int64]
    """The cheap step that holds each fine step."""
    weights: FloatArray
    """For each fine step, the weight of its factors, and those of its driver and its area."""
    fresh_area: NDArray[np.int64]
    """By cheap step: 1 if the fine steps say nothing of its area."""


def plan_coarsening(fine: Program, cheap: Program) -> Coarsening:
    lengths, middles = np.diff(fine.times), 0.5 * (fine.times[:-1] + fine.times[1:])
    holders = np.searchsorted(cheap.times, middles).astype(np.int64) - 1
    starts, ends = cheap.times[holders], cheap.times[holders + 1]
    levers = (0.5 * (starts + ends) - middles) * np.sqrt(lengths)
    areas = lengths**1.5 / math.sqrt(12) * (fine.noise.area_row >= 0)
    deviations = np.sqrt(np.bincount(holders, levers**2 + areas**2))
    units = np.where(deviations > 0, deviations, np.inf)[holders]
    weights = np.stack([np.sqrt(lengths / (ends - starts)), levers / units, areas / units], axis=1)
    return Coarsening(holders, weights, (deviations == 0).astype(np.int64))
