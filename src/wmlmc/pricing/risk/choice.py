"""Decides how a problem's risks are taken, and gives the draft that takes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from wmlmc.expressions.derivatives import moving
from wmlmc.expressions.expression import JUMPS
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.book import Leg, first_in_reach
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.greeks import Certain, Scenarios
from wmlmc.pricing.models.model import Survey
from wmlmc.pricing.payoff import unwrapped
from wmlmc.pricing.payoffs.path_dependent import Lookback
from wmlmc.pricing.risk import discontinuities
from wmlmc.pricing.risk.arguments import pillars
from wmlmc.pricing.risk.passes import Passes
from wmlmc.pricing.risk.plan import Column, RiskPlan, RiskRequest, defeats_adjoint, moves_variance
from wmlmc.process import observations as seen
from wmlmc.process.program import SAME_TIME
from wmlmc.process.reverse.sweeps import can_undo
from wmlmc.process.scheme import Mode

BUMPS_A_SWEEP = 3.0
"""One backward sweep takes about as long as this many more scenarios on the same noise."""
FEW_BUMPED_ASSETS = 4
"""For Greeks of at most this many, a jump that cannot be integrated out is left to plain bumps."""
MOST_INTEGRATED_ASSETS = 64
INTEGRATION_BUDGET = 50_000
"""The most terms that preintegration's algebra may make."""
STICKY_FELLER_RATIO = 0.25
"""Below this 2 kappa theta / xi^2, the variance of a path's derivative grows with each level."""
STICKY_HORIZONS = 4.0
"""Hardly any path sticks if the variance takes longer than this many horizons to reach zero."""
STICKY_STEP = 8.0
"""The longest step, as a multiple of the time that the variance takes to reach zero. On longer ones
the corrections to its risks can vanish, and then rise again."""
FINEST_STICKY_STEP = 1 / 32
"""That step is never shorter than this share of the horizon."""

Drafter = Callable[[Scenarios, Survey], Draft]


def chosen(
    drafter: Drafter, plain: Draft, request: RiskRequest, certain: Certain, integrating: bool
) -> tuple[Draft, list[str]]:
    """Return the draft and its notes. `plain` has no bumps, and `drafter` makes one with them."""
    model, legs = plain.model, plain.legs_by_value
    if breaks := pillars(model, request.sensitivities) * plain.bends:
        # A step takes a curve's mean, so it would not tell apart the pillars that lie within it.
        survey = plain.survey._replace(breaks=[*plain.survey.breaks, *breaks])
        plain = replace(plain, survey=survey)
    time = _time_to_stick(plain) if moves_variance(model, request) else math.inf
    sticky = request.widths.measured and time < STICKY_HORIZONS * plain.horizon
    if sticky:
        step = max(STICKY_STEP * time, FINEST_STICKY_STEP * plain.horizon)
        survey = plain.survey._replace(time_scale=min(plain.survey.time_scale, step))
        plain = replace(plain, survey=survey)
    derivatives = [min(leg.derivatives for leg in some) for some in legs]
    jumping = [k for k, count in enumerate(derivatives) if not (count or _exercised(legs[k]))]
    integrating = integrating and len(model.initial_prices) <= MOST_INTEGRATED_ASSETS
    smooth = list(_integrated(plain, jumping)) if jumping and integrating else []
    obstacle = _obstacle(plain, request.differentiation == "adjoint")
    derivatives = [
        0 if obstacle in _NONSMOOTH_STEPS else 1 if k in smooth else count
        for k, count in enumerate(derivatives)
    ]
    wanted = request.differentiation != "bumps" and not obstacle
    swept, compared = _swept(plain, legs, derivatives, request, sticky) if wanted else ([], {})
    dates = [
        min(first_in_reach(leg) if k in smooth else leg.first_date for leg in some)
        for k, some in enumerate(legs)
    ]
    columns = [Column(legs[k], count, dates[k], k in swept) for k, count in enumerate(derivatives)]

    windowed = frozenset(k for k, x in compared.items() if discontinuities.jumps_in(Graph([x])))
    bumps = _scenarios(plain, request, columns, certain, windowed, sticky)
    draft = drafter(bumps, plain.survey)
    if compared:
        draft = draft.paying([compared.get(k, value) for k, value in enumerate(draft.values)])
    if smooth:
        from wmlmc.pricing.techniques.preintegration import with_values

        if len(found := _integrated(draft, smooth)) < len(smooth):  # It failed on some bump.
            return chosen(drafter, plain, request, certain, False)
        draft = with_values(draft, found)
    return draft, _notes(plain, columns, compared, request, obstacle)


def first_released(plain: Draft, request: RiskRequest, certain: Certain) -> Scenarios:
    """Return the bumps of release 0.1, which took a payoff's word for how smooth it is."""
    derivatives = min(leg.promised_derivatives for leg in plain.legs)
    first_date = min(leg.first_date for leg in plain.legs)
    columns = [Column(legs, derivatives, first_date, False) for legs in plain.legs_by_value]
    return _scenarios(plain, request, columns, certain)


def _scenarios(
    plain: Draft,
    request: RiskRequest,
    columns: list[Column],
    certain: Certain,
    windowed: frozenset[int] = frozenset(),
    sticky: bool = False,
) -> Scenarios:
    if "theta" in request.greeks and not plain.horizon:
        raise ValueError("greeks must exist, got 'theta', which is undefined at a maturity of 0")
    dates = (t for leg in plain.legs for t in (*leg.path.dates, leg.path.maturity))
    fixed = (t for t in (*plain.survey.breaks, *dates) if t > SAME_TIME * plain.horizon)
    first = min(fixed, default=0.0)
    plan = RiskPlan(
        plain.setting, request, plain.horizon, first, columns, certain, windowed, sticky
    )
    return Scenarios(plan.models, plan, partial(Passes, plan))


_JUMPING_SDE = "the SDE's functions jump as its state varies"
_WILD_DERIVATIVES = "the derivatives of the paths that come near zero have no finite variance"
_NONSMOOTH_STEPS = _JUMPING_SDE, _WILD_DERIVATIVES


def _exercised(legs: Sequence[Leg]) -> bool:
    """Whether a rule decides part of the value. Only wide bumps can differentiate that."""
    return any(leg.observed(seen.Supplied) for leg in legs)


def _time_to_stick(draft: Draft) -> float:
    """Return how soon a variance reaches zero, if it lingers there, as it does for a large xi."""
    parts = (part.scheme.accuracy(part) for part in draft.dynamics[0].parts)
    sticking = (x.joint_scale for x in parts if x.joint_order - 0.5 < STICKY_FELLER_RATIO)
    return min(sticking, default=math.inf)


def _obstacle(draft: Draft, forced: bool) -> str:
    """Return why no adjoint can follow the model's steps, or nothing if one can."""
    parts = draft.dynamics[0].parts
    scheme = parts[0].scheme
    if draft.engine == "numpy":
        return "the NumPy engine has no adjoint"
    if draft.model.deterministic:
        return "nothing is random, so every path may be at a kink"
    if not (forced or all(x.scheme.has_tame_derivatives(x, draft.horizon) for x in parts)):
        return _WILD_DERIVATIVES
    if not scheme.user_defined:
        return ""
    formula = scheme.formula(Mode(interpreted=draft.setting.interpreted))
    if formula.calls:
        return "the SDE's functions are not traced"
    graph = formula.graph(tuple(scheme.rows))
    moved = moving(graph, lambda symbol: symbol.is_row)
    jumps = (op in JUMPS and any(moved[k] for k in operands) for op, operands, _ in graph.nodes)
    return _JUMPING_SDE if any(jumps) else ""


def _integrated(draft: Draft, positions: list[int]) -> dict[int, Any]:
    """Return the values in which preintegration leaves no jump."""
    from wmlmc.pricing.techniques.preintegration import smoothed_values

    found = smoothed_values(draft, {k: draft.values[k] for k in positions}, INTEGRATION_BUDGET)
    return {k: x for k, x in found.items() if discontinuities.is_continuous(x.value, draft)}


def _swept(
    draft: Draft, legs: list[list[Leg]], derivatives: list[int], request: RiskRequest, sticky: bool
) -> tuple[set[int], dict[int, Any]]:
    """Return the values that the adjoint takes, and those that jump, rewritten as comparisons."""
    assets, forced = len(draft.model.initial_prices), request.differentiation == "adjoint"
    windows = forced or bool(request.sensitivities) or assets > FEW_BUMPED_ASSETS
    saved = _bumps_saved(draft, request, min(derivatives), sticky)
    if not (forced or saved > BUMPS_A_SWEEP * (1 if request.total else len(legs))):
        return set(), {}
    swept, compared = set(), {}
    for k, (value, some) in enumerate(zip(draft.values, legs, strict=True)):
        graph = draft.graph if len(legs) == 1 else Graph([value])
        untraced = any(op == "call" for op, _, _ in graph.nodes)
        if untraced or _exercised(some) or not all(map(can_undo, graph.leaves())):
            continue
        if not (forced or request.sensitivities) and any(map(_is_at_kink, some)):
            continue  # The adjoint would take one side of it, where bumps give the mean of both.
        if not derivatives[k]:
            stepped = any(leg.smoothed_in_vain for leg in some)
            value = discontinuities.with_comparisons(value, draft, request.widths)
            if stepped or not windows or not discontinuities.has_densities(value, draft):
                continue
            compared[k] = value
        swept.add(k)
    return swept, compared


def _is_at_kink(leg: Leg) -> bool:
    """A new lookback on dates counts the spot as a fixing."""
    payoff, spot = unwrapped(leg.payoff), leg.path.model.initial_prices[leg.assets[0]]
    if not isinstance(payoff, Lookback) or not payoff.monitoring or payoff.extremum:
        return False
    return spot in (payoff.strike if isinstance(payoff.strike, tuple) else (payoff.strike,))


def _bumps_saved(draft: Draft, request: RiskRequest, derivatives: int, sticky: bool) -> float:
    """Return how many scenarios the adjoint would replace. Gamma's give delta for nothing."""
    if request.sensitivities:
        return float("inf")
    model, greeks = draft.model, set(request.greeks)
    assets = len(model.initial_prices)
    sizes = {"delta": assets * ("gamma" not in greeks), "vega": assets, "rho": 1}
    sizes["cross_gamma"] = assets * (assets - 2)
    saved = 0
    for name in greeks & sizes.keys():
        if not (defeats_adjoint(draft.setting, name) or (sticky and name == "vega")):
            saved += sizes[name] * (4 if name in model.nonsmooth_greeks or not derivatives else 2)
    return saved


def _notes(
    draft: Draft,
    columns: list[Column],
    compared: dict[int, Any],
    request: RiskRequest,
    obstacle: str,
) -> list[str]:
    def whose(positions: list[int]) -> str:
        if len(columns) == 1 or (len(draft.trades) == 1 and positions):
            return "the payoff"
        listed = ", ".join(map(str, positions[:5])) + ", ..." * (len(positions) > 5)
        return f"trade{'s' * (len(positions) > 1)} {listed}"

    notes = []
    if windowed := [k for k in compared if not discontinuities.is_continuous(compared[k], draft)]:
        notes.append(
            f"The jumps of {whose(windowed)} could not be integrated out, so its comparisons fell "
            "back to bumps. The adjoint did the rest."
        )
        if not request.widths.measured:
            notes.append(
                "The checkpoint is from a release whose risks are biased where a kink lies near a "
                "jump, and their errors omit that. Start a new one to remove it."
            )
    jumping = [k for k, x in enumerate(columns) if not (x.swept or x.derivatives)]
    jumping = [k for k in jumping if any(leg.path.observations for leg in columns[k].legs)]
    jumping = [k for k in jumping if not _exercised(columns[k].legs)]
    others = [k for k, x in enumerate(columns) if x.derivatives and not x.swept]
    if obstacle and (request.sensitivities or obstacle in _NONSMOOTH_STEPS):
        return [f"Risks fell back to bumps, as {obstacle}."]
    if jumping:
        notes.append(
            f"Risks of {whose(jumping)} fell back to wide bumps, as no jump was integrated out."
        )
    if others and request.sensitivities and request.differentiation != "bumps":
        notes.append(f"Risks of {whose(others)} fell back to bumps, as its function is not traced.")
    return notes
