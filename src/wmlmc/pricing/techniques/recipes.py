"""Tries the techniques in order, and applies those that a recipe names.

A technique is a module of two functions. `propose(draft, trials)` returns plain data and the better
draft, or None if the technique does not fit or does not pay. `apply(draft, data)` makes the same
draft with no samples. What it does with released data must never change, because checkpoints hold
that data.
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
"""The techniques apply in this order."""
FEATURE_EFFORT = 1e6
"""A statistic's run must take this long for each feature, in units of 2 ns, to repay the trials."""
STRONG_CONTROLS = 100
"""Controls that gain less than this may cost skipping more than they save, so it is tried alone."""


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
    """Return the techniques' recipe, the cost of its trials, and the draft that it gives."""
    from wmlmc.pricing.techniques.trials import Trials

    recipe, trials, uncontrolled = Recipe(), Trials(request), None

    def tried(name: str, recipe: Recipe, draft: Draft) -> tuple[Recipe, Draft]:
        if (proposal := _technique(name).propose(draft, trials)) is None:
            return recipe, draft
        data, better = proposal
        return recipe | {name: data}, _tied(better)

    if draft.features and trials.run_effort(draft) < FEATURE_EFFORT * len(draft.values):
        allowed = ["controls"] * bool(draft.own_controls)
    plan = draft.bumps.plan
    if request.budgeted and plan and plan.request.sensitivities:
        # These would spend the budget on the price, and leave its sensitivities noisier.
        idle = {"skipping", "controls" * (plan.freezes_controls and not draft.own_controls)}
        allowed = [name for name in allowed if name not in idle]
    if {"preintegration", "importance"} <= set(allowed) and _needs_reflection(draft, trials):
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


def _needs_reflection(draft: Draft, trials: Any) -> bool:
    """Return whether a barrier must stay unintegrated, for importance sampling to reflect at it."""
    watched = any(type(x) is Barrier and x.rule is Rule.DATES for x in draft.observations)
    return watched and bool(_technique("importance").needs_reflection(draft, trials))


def _technique(name: str) -> Any:
    """Import a technique on first use, since short runs need none."""
    return import_module(f"wmlmc.pricing.techniques.{name}")
