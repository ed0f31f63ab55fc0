"""Tries each technique in turn, and applies those that a recipe names.

A technique is a module of two functions. `propose(draft, trials)` gives plain data, or None if the
technique does not fit or does not pay. `apply(draft, that data)` gives the better draft, and
draws no sample. What `apply` does with released data must never change: checkpoints hold it.
"""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from typing import Any

from wmlmc import _checks
from wmlmc.multilevel.hierarchy import Recipe, Request
from wmlmc.pricing.draft import Draft

TECHNIQUES = ("preintegration", "controls", "skipping")
"""In the order in which they apply."""


def checked_techniques(techniques: Any) -> tuple[str, ...]:
    if isinstance(techniques, bool):
        return TECHNIQUES * techniques
    if not isinstance(techniques, Iterable):
        raise TypeError(
            f"techniques must be True, False or some of {', '.join(TECHNIQUES)}, got {techniques!r}"
        )
    given = [techniques] if isinstance(techniques, str) else techniques
    names = {_checks.choice("techniques", name, TECHNIQUES) for name in given}
    return tuple(name for name in TECHNIQUES if name in names)


def propose(draft: Draft, allowed: Iterable[str], request: Request) -> tuple[Recipe, float, Draft]:
    """The recipe, the cost of its trials, and the draft that it gives."""
    from wmlmc.pricing.techniques.trials import Trials

    recipe, trials = Recipe(), Trials(request)
    for name in allowed:
        if (entry := _technique(name).propose(draft, trials)) is not None:
            recipe[name] = entry
            draft = trials.made.pop(id(entry), None) or _technique(name).apply(draft, entry)
        trials.made.clear()
    return recipe, trials.cost, draft


def apply(draft: Draft, recipe: Recipe) -> Draft:
    for name in checked_techniques(recipe):
        draft = _technique(name).apply(draft, recipe[name])
    return draft


def _technique(name: str) -> Any:
    """Loaded on first use, since short runs need none."""
    return import_module(f"wmlmc.pricing.techniques.{name}")
