"""Coarse levels that skip dates: cheaper contracts under level 0, which the weights combine.

The data is {"grids": [...]}, coarsest first. Each lists the base times that it keeps, by number.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc._kernels import observations as seen
from wmlmc._kernels.program import Program
from wmlmc.multilevel.hierarchy import Technique
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.techniques import stand_ins
from wmlmc.pricing.techniques.trials import Trials, effort

SKIPPED = 4
"""A grid has at most one step for this many of the next: its bridges make its own dearer."""
FEWEST_STEPS = 4
"""On fewer, a sample's time is mostly that of its payoff."""
LEAST_GAIN = 1.5
"""Trials are short, and so flatter a rung: more Sobol points remove some of the same variance."""
MOST_OUTPUTS = 1000
"""A rung holds two rows for each."""


def propose(draft: Draft, trials: Trials) -> dict[str, Any] | None:
    grids = _grids(draft) if _fits(draft) else []
    if not grids:
        return None
    cheap = _cheap(draft, grids[-1])
    if cheap.noise.factors != draft.program.noise.factors:
        return None
    rung = draft.on_same_paths(cheaper=(cheap,))
    moments = trials.moments(rung, trials.count(draft, least=256, most=1024), level=1)
    if moments is None:
        return None
    cov = moments.replicate_cov / np.square(trials.request.rmses)[:, None, None]
    value, correction = cov[:, 0, 0].max(), cov[:, 1, 1].max()
    real, lower = effort(draft.program), effort(cheap)
    work = (np.sqrt(correction * (real + lower)) + np.sqrt(value * lower)) ** 2
    import os
    if os.environ.get("GV"): print([len(g)-1 for g in grids], value*real/work, correction/value, lower/real)
    if not LEAST_GAIN * work < value * real:
        return None
    trials.projected_cost *= work / (value * real)
    return {"grids": grids}


def apply(draft: Draft, data: Any) -> Draft:
    grids = _checked_grids(draft, data)
    cheaper = tuple(_cheap(draft, grid) for grid in grids)
    if any(each.noise.factors != draft.program.noise.factors for each in cheaper):
        raise ValueError("skipping does not fit this problem: its grids need other noise")
    steps = " and ".join(str(len(grid) - 1) for grid in grids)
    name = f"{steps} steps for {draft.program.steps(0)}, below level {len(grids)}"
    used = (*draft.used, Technique(f"skipped dates: {name}"))
    return draft.on_same_paths(cheaper=cheaper, used=used)


def _fits(draft: Draft) -> bool:
    """Jumps would need their own relay."""
    leaves, program = draft.graph.leaves(), draft.program
    return (
        all(isinstance(x, seen.Reading | seen.Spot | seen.Discount | seen.Known) for x in leaves)
        and all(map(stand_ins.can_stand_in, draft.observations))
        and not (program.dynamics.jumps or program.calls)
        and program.outputs <= MOST_OUTPUTS
    )


def _needed(draft: Draft) -> set[int]:
    """The base times that no grid may skip."""
    dates = [0.0, draft.horizon, *draft.survey.breaks]
    dates += [date for each in draft.observations for date in stand_ins.needed_dates(each.dates)]
    dates += [each.time for each in draft.graph.leaves() if isinstance(each, seen.Discount)]
    return set(map(draft.program.boundary, dates))


def _grids(draft: Draft) -> list[list[int]]:
    """Up to two, by the bisection that places Sobol points, so that both put them alike."""
    steps, needed, times = draft.program.steps(0), _needed(draft), draft.times
    longest = max(draft.horizon / draft.base_steps, np.diff(times).max()) * (1 + 1e-9)
    halving, usable = [0, steps], []
    while len(halving) <= steps // SKIPPED:
        halving = sorted({*halving, *((left + right) // 2 for left, right in pairwise(halving))})
        grid = sorted({*halving, *needed})
        if FEWEST_STEPS < len(grid) <= steps // SKIPPED + 1:
            usable += [grid] * bool(np.diff(times[grid]).max() <= longest)
    if not usable:
        return []
    import os
    if os.environ.get("GG"): return [g for g in usable if str(len(g)-1) in os.environ["GG"].split()]
    # Between the coarsest grid and the real one, each rung then saves about the same factor.
    middle = min(usable, key=lambda grid: abs(np.log(len(grid) ** 2 / (FEWEST_STEPS * steps))))
    coarsest = [usable[0]] * (SKIPPED * (len(usable[0]) - 1) < len(middle))
    return [*coarsest, middle]


def _cheap(draft: Draft, grid: list[int]) -> Program:
    coarsening = stand_ins.Coarsening(draft.model, draft.times[grid])

    def read(label: Any) -> Any:
        return stand_ins.stand_in(label, coarsening) if type(label) is seen.Reading else None

    return draft.paying(draft.graph.rewritten(read), grid=coarsening.times).program


def _checked_grids(draft: Draft, data: Any) -> list[list[int]]:
    grids = data.get("grids") if isinstance(data, dict) else None
    if not (isinstance(grids, list) and grids and _fits(draft)):
        raise ValueError(f"skipping must list grids, for a problem that it fits, got {data!r:.200}")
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
