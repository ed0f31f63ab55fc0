"""Integrates one direction of the noise in closed form, which smooths every date at once.

Given all other noise, each log price is a straight line in one normal Z (`directions`). A payoff
is then a sum of exponentials in Z, each on an interval (`piecewise`, `rewriting`), whose mean is
a sum of normal probabilities (`variables`). The paths and each level's mean are as they were.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.error.variances import events
from wmlmc.multilevel.hierarchy import Technique
from wmlmc.multilevel.moments import Moments
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.techniques.preintegration.directions import Direction, direction_of
from wmlmc.pricing.techniques.preintegration.piecewise import Algebra, TooLongError
from wmlmc.pricing.techniques.preintegration.rewriting import Rewriting, is_readable
from wmlmc.pricing.techniques.preintegration.variables import Variables
from wmlmc.pricing.techniques.trials import Trials, effort
from wmlmc.process.program import SAME_TIME

BUDGETS = 3_000, 200_000
"""The algebra's budget of terms, for all the trades of a run, lies between these."""
STEPS_A_TERM = 30_000
"""Each term needs this much projected cost. Forming one takes as long as about 2,000 steps."""
AGREEMENT = 6.0
"""A trial's two means must agree to this many standard errors. Ties in a payoff could part them."""
MANY_EVENTS, RARE, LEAST_SHARE = 30, 8.0, 0.05
"""Once `MANY_EVENTS` samples support a smooth value's variance, its rare outcome is taken to be
`RARE` deviations. `LEAST_SHARE` of the old size stays, for any part that the trial never saw."""


class _Smoothed(NamedTuple):
    value: Any
    whole: bool
    """Whether every term that matters is integrated."""
    exact: bool
    """Whether no noise is left."""


@dataclass
class _Memo:
    """Results that a run asks of one draft several times."""

    directions: dict[tuple[float, ...], Direction | None] = field(default_factory=dict)
    others: dict[Hashable, Any] = field(default_factory=dict)


_MEMOS: WeakKeyDictionary[Draft, _Memo] = WeakKeyDictionary()


def propose(draft: Draft, trials: Trials) -> tuple[Any, Draft] | None:
    """The data lists the position of each value that gains, with its `_share`."""
    budget = min(max(BUDGETS[0], trials.projected_cost / STEPS_A_TERM), BUDGETS[1])
    plan = draft.bumps.plan
    if plan and plan.moves_assets_together:
        return None  # the slopes of all the assets would move as one
    done = draft.integrated | (plan.windowed if plan else frozenset())
    values = {k: value for k, value in enumerate(draft.values) if k not in done}
    smoothed = smoothed_values(draft, values, budget)
    if plan:  # the adjoint cannot follow a jump that only the sum of the terms lacks
        smoothed = {
            k: each for k, each in smoothed.items() if each.whole or not plan.columns[k].swept
        }
    # A payoff of one lognormal price would become a formula, with no simulation to check it.
    smoothed = {position: each for position, each in smoothed.items() if not each.exact}
    if not smoothed:
        return None
    candidate, count = with_values(draft, smoothed), trials.count(draft, most=2048)
    plain, smooth = trials.moments(draft, count), trials.moments(candidate, count)
    if plain is None or smooth is None:
        return None
    shape = draft.bumps.groups, len(draft.values)
    before, after = (each.replicate_cov[:, 0, 0].reshape(shape) for each in (plain, smooth))
    # A plain trial may miss a rare outcome that a smooth one sees in part.
    scales = np.array([scale or 0.0 for scale in draft.scales])
    spread, missed = plain.basis_cov[: shape[1], 0, 0], scales**2 / count
    # But terms that are only partly integrated cancel, and can be far larger than such an outcome.
    whole = np.isin(np.arange(shape[1]), list(candidate.integrated))
    before[0] += whole * missed / (1 + (spread / (missed + 1e-300)).clip(max=1e100))
    gap = (plain.basis_mean - smooth.basis_mean)[: shape[1], 0]
    noise = spread + smooth.basis_cov[: shape[1], 0, 0] + missed
    targets = np.square(trials.request.rmses).reshape(shape)
    needs = [_samples_needed(variances, targets) for variances in (before, after)]
    gains = (needs[1] < needs[0]) & (gap * gap * count <= AGREEMENT**2 * noise)
    # If all that is left is noise that the trial missed, such as a rare jump, a run might too.
    gains &= smooth.basis_cov[: shape[1], 0, 0] > 1e-16 * spread
    chosen = {k: _share(draft, smoothed[k], k, smooth) for k in smoothed if gains[k]}
    if not chosen:
        return None
    if len(chosen) < len(smoothed):
        candidate = with_values(draft, {k: smoothed[k] for k in chosen})
    needs[1] = np.where(np.isin(np.arange(shape[1]), list(chosen)), needs[1], needs[0])
    left = needs[1].max() / needs[0].max()
    if not left * effort(candidate.program) < effort(draft.program):
        return None
    trials.projected_cost *= left
    return list(map(list, chosen.items())), _rescaled(candidate, chosen)


def apply(draft: Draft, entry: Any) -> Draft:
    refusal = ValueError(
        "preintegration must list the positions of values that it fits, each with the share of its "
        f"rare outcome that is left, got {entry!r:.200}"
    )
    try:
        shares = {k: share for k, share in entry if type(k) is int and LEAST_SHARE <= share <= 1}
    except (TypeError, ValueError):
        raise refusal from None
    if not shares or len(shares) < len(entry) or not shares.keys() <= set(range(len(draft.values))):
        raise refusal
    smoothed = smoothed_values(draft, {k: draft.values[k] for k in shares}, BUDGETS[1])
    if len(smoothed) < len(shares):
        raise refusal
    return _rescaled(with_values(draft, smoothed), shares)


def _rescaled(draft: Draft, shares: dict[int, float]) -> Draft:
    scales = [x and x * shares.get(k, 1.0) for k, x in enumerate(draft.scales)]
    return draft.on_same_paths(scales=scales)


def _share(draft: Draft, smoothed: _Smoothed, position: int, trial: Moments) -> float:
    """Return the share of a rare outcome's size that is left. Only light tails can show a fall."""
    scale, jumps = draft.scales[position], draft.model.has_jumps
    if not (scale and smoothed.whole) or jumps or events(trial, position) < MANY_EVENTS:
        return 1.0
    return max(LEAST_SHARE, min(1.0, RARE * math.sqrt(trial.basis_cov[position, 0, 0]) / scale))


def integrated(draft: Draft, key: Hashable, make: Callable[[], Any]) -> Any:
    """Return another expression on the draft's paths, smoothed; or None if it then has no noise."""
    others = _memo(draft).others
    if key not in others:
        value = make()
        found = smoothed_values(draft, {0: value}, BUDGETS[0], rough=False).get(0)
        others[key] = value if found is None else None if found.exact else found.value
    return others[key]


def _memo(draft: Draft) -> _Memo:
    return _MEMOS.setdefault(draft, _Memo())


def with_values(draft: Draft, smoothed: dict[int, _Smoothed]) -> Draft:
    values = [smoothed[k].value if k in smoothed else x for k, x in enumerate(draft.values)]
    whole = frozenset(position for position, each in smoothed.items() if each.whole)
    used = draft.used if draft.integrated else (*draft.used, Technique("preintegration"))
    return draft.paying(values, integrated=draft.integrated | whole, used=used)


def _samples_needed(variances: FloatArray, targets: FloatArray) -> FloatArray:
    """Return, by value, the samples that the most demanding of its price and its Greeks needs."""
    return np.asarray((variances / np.maximum(targets, 1e-300)).max(axis=0))


def smoothed_values(
    draft: Draft, values: dict[int, Any], budget: float, rough: bool = True
) -> dict[int, _Smoothed]:
    """Smooth the values that have terms to integrate. If `rough`, only jumps and kinks count."""
    smoothed, start, directions = {}, SAME_TIME * draft.horizon, _memo(draft).directions
    for position, value in values.items():
        alone = len(draft.values) == 1 and value is draft.values[0]
        graph = draft.graph if alone else Graph([value])
        read = [label.observation for label in graph.leaves() if is_readable(label)]
        dates = tuple(sorted({date for each in read for date in each.dates if date > start}))
        if dates and dates not in directions:
            directions[dates] = direction_of(draft, dates)
        if (direction := directions.get(dates)) is None:
            continue
        variables = Variables(Algebra(budget), direction, start)
        try:
            terms = Rewriting(variables, graph).piecewise()
        except TooLongError:
            break
        budget = variables.algebra.budget
        lines = [term for term in terms if variables.are_prices(term[0])]
        if any(term[1:] != (None, None) or (term[0] and not rough) for term in lines):
            whole = len(lines) + variables.slight >= len(terms)
            exact = len(lines) == len(terms) and direction.is_all_that_moves(dates)
            smoothed[position] = _Smoothed(variables.integral(terms), whole, exact)
    return smoothed
