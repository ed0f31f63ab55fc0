"""Pickles of release 0.2 name this module, from when rights had a hierarchy of their own."""

from __future__ import annotations

from typing import Any

from wmlmc.pricing.hierarchy import PathHierarchy


def _rebuild(model: Any, payoff: Any, options: dict[str, Any], rules: Any) -> PathHierarchy:
    """The hierarchy that a user holds has no `rules`. A run fits them on a copy."""
    return PathHierarchy(model, payoff, **options)
