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
from wmlmc.process.observations import Barrier, Rule

TECHNIQUES = ("preintegration", "controls", "importance", "skipping")
"""In the order in which they apply."""
STRONG_CONTROLS = 100
"""A gain below this may be worth less than what the controls add to the error of skipping dates."""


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

    recipe, trials, uncontrolled = Recipe(), Trials(request), None

    def tried(name: str, recipe: Recipe, draft: Draft) -> tuple[Recipe, Draft]:
        trials.made.clear()
        if (entry := _technique(name).propose(draft, trials)) is None:
            return recipe, draft
        better = trials.made.get(id(entry)) or _technique(name).apply(draft, entry)
        return recipe | {name: entry}, _tied(better)

    plan = draft.bumps.plan
    if request.budgeted and plan and plan.request.sensitivities:
        # These would spend the budget on the price, and leave its sensitivities noisier.
        idle = {"skipping", "controls" * (plan.freezes_controls and not draft.own_controls)}
        allowed = [name for name in allowed if name not in idle]
    if {"preintegration", "importance"} <= set(allowed) and _must_turn(draft, trials):
        allowed = [name for name in allowed if name != "preintegration"]
    for name in allowed:
        before, projected = (recipe, draft), trials.projected_cost
        recipe, draft = tried(name, recipe, draft)
        weak = trials.projected_cost * STRONG_CONTROLS > projected
        if name == "controls" and name in recipe and weak and not draft.own_controls:
            uncontrolled = before
    if uncontrolled and (work := trials.work_left) is not None:
        rival = tried("skipping", *uncontrolled)
        if "skipping" in rival[0] and (trials.work_left or 0.0) < work:
            recipe, draft = rival
    return recipe, trials.cost, draft


def apply(draft: Draft, recipe: Recipe) -> Draft:
    for name in checked_techniques(recipe):
        draft = _tied(_technique(name).apply(draft, recipe[name]))
    return draft


def _tied(draft: Draft) -> Draft:
    if draft.features and draft.features.kind == "square":
        return draft.paying(draft.features.tied(draft.values))
    return draft


def _must_turn(draft: Draft, trials: Any) -> bool:
    """Preintegration would leave no barrier at which importance sampling could turn."""
    watched = any(type(x) is Barrier and x.rule is Rule.DATES for x in draft.observations)
    return watched and bool(_technique("importance").must_turn(draft, trials))


def _technique(name: str) -> Any:
    """Loaded on first use, since short runs need none."""
    return import_module(f"wmlmc.pricing.techniques.{name}")
