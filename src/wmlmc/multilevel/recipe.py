"""A recipe is the plain data that turns the user's hierarchy into the one that a run samples.

Its parts apply in order, each to the hierarchy that the one before gave:

1. `"halvings"` narrows the bumps and density windows of risks: see `Hierarchy.narrowed`.
2. `"rules"` is what `Hierarchy.fit` has fitted, such as exercise rules. It defines the values.
3. `"statistic"` describes the functions of those values whose means a statistic is read from.
4. Every other key is a technique. It keeps the means of whatever the earlier parts left.

Techniques are tuned to the earlier parts. A run that starts again on a new version of one of those
therefore drops its techniques, and chooses again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.moments import Moments

Recipe: TypeAlias = dict[str, Any]

DEFINING_KEYS = ("halvings", "rules", "statistic")
"""The parts that define what is estimated, in the order in which they apply."""


class Request(NamedTuple):
    """What a run knows when it asks `Hierarchy.improve` for techniques."""

    key: tuple[int, int]
    """The key of trial samples. The run's own samples never use it."""
    sobol: bool
    weighted: bool
    """If this is false, each control's weight must be 0 or 1."""
    values: list[float]
    """A rough value of each output."""
    rmses: list[float]
    """The error that each output is to reach."""
    projected_cost: float
    """The cost of going on with no technique. Trials should take a small share of it."""
    threads: int
    only_own: bool = False
    """The run is short or its levels are fixed, so it wants only the user's own controls."""
    spare: float = math.inf
    """What is left of the budget, or of `max_cost`."""
    budgeted: bool = False
    """The user set no target, so `rmses` are only what the budget could buy."""


class Technique(NamedTuple):
    """A technique in use, as a result shows it."""

    name: str
    weight: Any = None
    """A control's weight: a number, or one for each output."""


class Needs(NamedTuple):
    """What a run tells `Hierarchy.fit`, before and after each round."""

    key: tuple[int, int]
    """The key of the fit's own samples."""
    finest: Index
    """The finest node that has been ordered."""
    rmses: list[float] | None
    """The target of each output. None under a budget, and empty under a statistic."""
    spare: float
    """What is left of the budget, or of `max_cost`. It is infinite if the user set neither."""
    extrapolated: bool
    threads: int
    nodes: Mapping[Index, Moments]
    """The samples, if a round has just ended."""


class FittedRules(NamedTuple):
    """The rules that `Hierarchy.fit` returns, and what they cost to fit."""

    recipe: Recipe
    """Only the part `"rules"`. The run keeps the others."""
    cost: float
    afresh: bool
    """Whether it changes what the nodes sample. Otherwise it only provides for more nodes."""


def parts_of(recipe: Recipe) -> list[Recipe]:
    """Split a recipe into its parts, in order. All the techniques together make the last part."""
    parts = [{key: recipe[key]} for key in DEFINING_KEYS if key in recipe]
    techniques = {key: data for key, data in recipe.items() if key not in DEFINING_KEYS}
    return [*parts, techniques] if techniques else parts


def without_techniques(recipe: Recipe) -> Recipe:
    return {key: recipe[key] for key in DEFINING_KEYS if key in recipe}
