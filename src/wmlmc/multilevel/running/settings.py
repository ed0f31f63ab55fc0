"""Checks the options that decide which samples a run takes."""

from __future__ import annotations

from typing import Any

from wmlmc import _checks
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.index_set import IndexSet, as_index
from wmlmc.multilevel.running.seeds import draw_key
from wmlmc.multilevel.running.state import Settings
from wmlmc.multilevel.weights.methods import METHODS


def checked_levels(hierarchy: Hierarchy, levels: Any) -> IndexSet:
    """An `IndexSet`, or the tensor set up to an index, or up to one level in every direction."""
    if not isinstance(levels, IndexSet):
        top = as_index("levels", levels)
        levels = IndexSet.tensor(top if hasattr(levels, "__len__") else top * hierarchy.dims)
    checked: IndexSet = levels
    check_index(hierarchy, "levels", checked.top)
    return checked


def check_index(hierarchy: Hierarchy, name: str, index: tuple[int, ...]) -> None:
    if len(index) != hierarchy.dims:
        raise ValueError(f"{name} must have the hierarchy's dims={hierarchy.dims}, got {index}")
    if max(index) > hierarchy.max_level:
        raise ValueError(
            f"{name} must be at most {hierarchy.max_level}, this hierarchy's finest level, "
            f"got {max(index)}"
        )


def checked_settings(
    hierarchy: Hierarchy, method: Any, sampling: Any, levels: Any, extrapolate: Any, rng: Any
) -> Settings:
    method = _checks.choice("method", method, METHODS)
    sampling = _checks.choice("sampling", sampling, ("auto", "random", "sobol"))
    preferred = hierarchy.regular and levels is None
    extrapolate = (_checks.flag("extrapolate", extrapolate) or preferred) and not hierarchy.exact
    if sampling == "auto":
        sampling = "sobol" if hierarchy.prefers_sobol else "random"
    if sampling == "sobol" and not hierarchy.supports_sobol:
        raise ValueError(
            "sampling must be 'auto' or 'random' unless the simulator takes uniform points "
            "(see FunctionHierarchy.from_uniforms), got 'sobol'"
        )
    if extrapolate and hierarchy.bias_decay is None:
        raise ValueError(
            "extrapolate must be False where the weak order is unknown "
            "(a FunctionHierarchy states it as bias_decay), got True"
        )
    fixed = None if levels is None else checked_levels(hierarchy, levels)
    if fixed and (method == "mc" or extrapolate) and fixed.top not in fixed:
        option = "extrapolate=True" if extrapolate else "method='mc'"
        raise ValueError(f"levels must be a tensor set for {option}, got {fixed!r}")
    return Settings(draw_key(rng), method, sampling, fixed.indices if fixed else None, extrapolate)
