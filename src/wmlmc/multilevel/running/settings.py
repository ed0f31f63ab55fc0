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
    """Return an `IndexSet` as it is, or the tensor set up to an index or a level."""
    if hierarchy.model_count:
        raise ValueError(f"levels must be None for an Ensemble, which has none, got {levels!r}")
    if not isinstance(levels, IndexSet):
        top = as_index("levels", levels)
        levels = IndexSet.tensor(top if hasattr(levels, "__len__") else top * hierarchy.dims)
    checked: IndexSet = levels
    hierarchy.check_index("levels", checked.top)
    return checked


def checked_settings(
    hierarchy: Hierarchy,
    method: Any,
    sampling: Any,
    levels: Any,
    extrapolate: Any,
    rng: Any,
    statistic: Any,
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
            "(see FunctionHierarchy.from_uniforms; an Ensemble does not), got 'sobol'"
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
    indices = fixed.indices if fixed else None
    return Settings(draw_key(rng), method, sampling, indices, extrapolate, statistic)
