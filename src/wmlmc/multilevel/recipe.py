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

from typing import Any, TypeAlias

Recipe: TypeAlias = dict[str, Any]

DEFINING_KEYS = ("halvings", "rules", "statistic")
"""The parts that define what is estimated, in the order in which they apply."""


def parts_of(recipe: Recipe) -> list[Recipe]:
    """Split a recipe into its parts, in order. All the techniques together make the last part."""
    parts = [{key: recipe[key]} for key in DEFINING_KEYS if key in recipe]
    techniques = {key: data for key, data in recipe.items() if key not in DEFINING_KEYS}
    return [*parts, techniques] if techniques else parts


def without_techniques(recipe: Recipe) -> Recipe:
    return {key: recipe[key] for key in DEFINING_KEYS if key in recipe}
