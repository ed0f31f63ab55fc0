"""Coarse levels that skip dates: cheaper contracts under level 0, which the weights combine.

The data holds `base_steps`, for the real contract, and `grids`, coarsest first. Each of those lists
the base times that it keeps, by number.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc.multilevel.hierarchy import Technique
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.techniques import proxies
from wmlmc.pricing.techniques.trials import Trials
from wmlmc.process import observations as seen
from wmlmc.process.program import Program

CHEAP_STEP = 2
"""A cheap step takes as long as this many real ones, since it has bridges and more Sobol noise."""
SKIPPED = 3
"""A grid may have at most one step for this many steps of the next."""
FEWEST_STEPS = 4
"""On a grid of fewer steps, most of a sample's time goes to its payoff."""
LEAST_GAIN = 1.5
"""A trial sees only level 0, so a smaller gain would be lost among the finer levels' costs."""
UNEVEN = 4
"""A step over this many times the mean is cut up. A long weekend stays below that."""
MOST_OUTPUTS = 1000
"""A level whose coarse path skips dates holds two rows of memory for each output."""


def propose(draft: Draft, trials: Trials) -> tuple[Any, Draft] | None:
    if not _fits(draft):
        return None
    longest, base_steps = draft.horizon / draft.base_steps, _even_steps(draft)
    draft = _evened(draft, base_steps)
    if not (grids := _grids(draft, longest)):
        return None
    real, lower = draft.program.steps(0), CHEAP_STEP * (len(grids[-1]) - 1)
    below = lower * math.sqrt(len(grids[0]) / len(grids[-1]))  # the two cheap levels together
    if LEAST_GAIN * below >= real:  # even a perfect proxy would not pay
        return None
    cheap = _cheap(draft, grids[-1])
    if cheap.noise.factors != draft.program.noise.factors:
        return None
    count = trials.count(draft, least=256, most=512)
    if (moments := trials.moments(_above(draft, (cheap,)), count, level=1)) is None:
        return None
    cov = moments.replicate_cov / np.square(trials.request.rmses)[:, None, None]
    value, correction = cov[:, 0, 0].max(), cov[:, 1, 1].max()
    indicators = draft.features and draft.sharp  # their jumps deny Sobol points a faster rate
    if trials.request.sobol and value > count and not indicators:
        # The value's variance will fall as the count to the power 1.5, and the correction's not.
        value *= (count / value) ** (1 / 3)
    work = (math.sqrt(correction * (real + lower)) + math.sqrt(value * below)) ** 2
    trials.work_left = min(work, value * real)
    if not LEAST_GAIN * work < value * real:
        return None
    trials.projected_cost *= work / (value * real)
    cheaper = (*(_cheap(draft, grid) for grid in grids[:-1]), cheap)
    return {"base_steps": base_steps, "grids": grids}, _above(draft, cheaper)


def apply(draft: Draft, data: Any) -> Draft:
    if not (isinstance(data, dict) and set(data) == {"base_steps", "grids"} and _fits(draft)):
        raise ValueError(
            f"skipping must give base_steps and grids, and fit the problem, got {data!r:.200}"
        )
    most = max(draft.base_steps, draft.program.steps(0))
    if type(data["base_steps"]) is not int or not draft.base_steps <= data["base_steps"] <= most:
        raise ValueError(
            f"skipping's base_steps must be from {draft.base_steps} to {most}, "
            f"got {data['base_steps']!r:.200}"
        )
    draft = _evened(draft, data["base_steps"])
    grids = _checked_grids(draft, data["grids"])
    cheaper = tuple(_cheap(draft, grid) for grid in grids)
    if any(each.noise.factors != draft.program.noise.factors for each in cheaper):
        raise ValueError("skipping does not fit this problem: its grids need other noise")
    return _above(draft, cheaper)


def _above(draft: Draft, cheaper: tuple[Program, ...]) -> Draft:
    steps = " and ".join(str(each.steps(0)) for each in cheaper)
    name = f"{steps} steps for {draft.program.steps(0)}, below level {len(cheaper)}"
    used = (*draft.used, Technique(f"skipped dates: {name}"))
    return draft.on_same_paths(cheaper=cheaper, used=used)


def _fits(draft: Draft) -> bool:
    """Return whether dates can be skipped. Jumps cannot be summed onto a coarser grid."""
    leaves, program = draft.graph.leaves(), draft.program
    return (
        program.steps(0) >= SKIPPED * FEWEST_STEPS
        and all(
            isinstance(x, seen.Reading | seen.Spot | seen.Discount | seen.Known) for x in leaves
        )
        and all(type(each) in proxies.PROXIES for each in draft.observations)
        and not (program.dynamics.jumps or program.calls)
        and draft.outputs <= MOST_OUTPUTS
    )


def _even_steps(draft: Draft) -> int:
    """Return a `base_steps` that cuts up any long gap, which would otherwise decide the bias."""
    steps, lengths = draft.program.steps(0), np.diff(draft.times)
    uneven = draft.weak_order != math.inf and lengths.max() > UNEVEN * lengths.mean()
    return max(draft.base_steps, steps // 2 if uneven else 0)


def _evened(draft: Draft, base_steps: int) -> Draft:
    return draft if base_steps == draft.base_steps else replace(draft, base_steps=base_steps)


def _needed(draft: Draft) -> set[int]:
    """Return the numbers of the base times that no grid may skip."""
    dates = [0.0, draft.horizon, *draft.survey.breaks]
    dates += [date for each in draft.observations for date in proxies.needed_dates(each.dates)]
    dates += [each.time for each in draft.graph.leaves() if isinstance(each, seen.Discount)]
    return set(map(draft.program.boundary, dates))


def _grids(draft: Draft, longest: float) -> list[list[int]]:
    """Return up to two cheap grids. They bisect the base grid as the Brownian bridge does."""
    steps, needed, times = draft.program.steps(0), _needed(draft), draft.times
    longest = max(longest, np.diff(times).max()) * (1 + 1e-9)
    halving, usable = [0, steps], []
    while len(halving) <= steps // SKIPPED:
        halving = sorted({*halving, *((left + right) // 2 for left, right in pairwise(halving))})
        grid = sorted({*halving, *needed})
        if FEWEST_STEPS < len(grid) <= steps // SKIPPED + 1:
            usable += [grid] * bool(np.diff(times[grid]).max() <= longest)
    if not usable:
        return []
    # Between the coarsest grid and the real one, each level then saves about the same factor.
    middle = min(usable, key=lambda grid: abs(np.log(len(grid) ** 2 / (FEWEST_STEPS * steps))))
    coarsest = [usable[0]] * (SKIPPED * (len(usable[0]) - 1) < len(middle))
    return [*coarsest, middle]


def _cheap(draft: Draft, grid: list[int]) -> Program:
    coarse = proxies.CoarseGrid(draft.model, draft.times[grid])

    def read(label: Any) -> Any:
        return proxies.proxy(label, coarse) if type(label) is seen.Reading else None

    return draft.paying(draft.graph.rewritten(read), grid=coarse.times).program


def _checked_grids(draft: Draft, grids: Any) -> list[list[int]]:
    if not (isinstance(grids, list) and grids):
        raise ValueError(f"skipping's grids must be a list of one or more, got {grids!r:.200}")
    needed, finer = _needed(draft), set(range(len(draft.times)))
    for position, grid in reversed(list(enumerate(grids))):
        whole = isinstance(grid, list) and all(type(number) is int for number in grid)
        if not (whole and grid == sorted(set(grid)) and needed <= set(grid) < finer):
            raise ValueError(
                f"skipping's grids[{position}] must be an increasing part of the next grid, with "
                f"the times that the payoff and model need, got {grid!r:.200}"
            )
        finer = set(grid)
    return grids
