"""Subtracts controls whose means are known, with weights that a trial has fitted."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels.observations import Known
from wmlmc.expressions.expression import leaf
from wmlmc.multilevel.hierarchy import Technique
from wmlmc.multilevel.weights.controls import fit_controls, terms_of
from wmlmc.pricing.book import Leg, legs_of, naming
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.expectations import graph_of
from wmlmc.pricing.path import Path
from wmlmc.pricing.payoff import weighted_sum
from wmlmc.pricing.techniques.candidates import candidates, noise_candidates
from wmlmc.pricing.techniques.known import Control
from wmlmc.pricing.techniques.laws import Law, Part
from wmlmc.pricing.techniques.trials import Trials, effort

MEAN_ERROR = 0.01
"""Of the target. A control whose mean cannot be had so well is left out."""
TRIAL_STEPS = 16
"""On fewer, a trial would fit the weights to a path that is unlike the finest levels'."""
LEVELS_AHEAD = 4
"""About how many levels will each need as much work as the trial's correction."""
MAX_COLUMNS = 2000
FEWEST_PAYMENTS = 30
"""A trial with fewer paths that differ from the usual cannot fit a weight."""


def propose(draft: Draft, trials: Trials) -> dict[str, Any] | None:
    wanted = [[*range(len(draft.own_controls)), *found] for found in _found(draft, trials)]
    listed: list[Any] = list(dict.fromkeys(each for some in wanted for each in some))
    outputs = len(draft.values)
    if not listed or (outputs + len(listed)) * len(draft.bumps.mix) > MAX_COLUMNS:
        return None
    watching = _watching(draft)
    discount = draft.program.discounts[0, -1]
    wide = watching.paying([*draft.values, *(_paid(watching, each, discount) for each in listed)])
    level = 0
    while draft.weak_order != math.inf and wide.program.steps(level) < TRIAL_STEPS:
        level += 1
    samples = trials.values(wide, trials.count(wide) >> min(level, 1), level)[
        ..., : len(wide.values)
    ]
    costs = effort(wide.program), LEVELS_AHEAD**2 * effort(wide.program, level)
    terms = terms_of(samples, trials.request.sobol, costs)

    law = cache(lambda scenario, parts, in_logs: Law(draft.bumps.models[scenario], parts, in_logs))

    @cache
    def means(place: int, error: float) -> list[Any]:
        each = listed[place]
        if isinstance(each, int):
            return [draft.own_controls[each][1]]
        if each.pays == "noise":
            return [float(each.noise_mean * discount)] * len(draft.bumps.models)
        laws = (law(k, each.parts, each.in_logs) for k in range(len(draft.bumps.models)))
        with np.errstate(all="ignore"):
            found = [each.mean(one, error / discount) for one in laws]
        return [None if mean is None else float(mean * discount) for mean in found]

    uses: list[list[Any]] = []
    scales, left = list(draft.scales), 0.0
    for output, some in enumerate(wanted):
        places, values = [listed.index(each) for each in some], samples[:, 0, output]
        if np.count_nonzero(values != np.median(values)) < FEWEST_PAYMENTS:
            places = []
        # A control that moved by rounding alone, its jumps unseen, could get any weight.
        places = [x for x in places if _moves(samples[:, 0, outputs + x])]
        # A Greek divides the means' errors by its bump.
        gains = np.maximum(1.0, abs(draft.bumps.mix).sum(axis=1))
        error = MEAN_ERROR * min(trials.request.rmses[output::outputs] / gains)
        while True:
            columns = [output, *(outputs + place for place in places)]
            weights, share = fit_controls(terms, columns, trials.request.weighted)
            use = [
                [
                    place,
                    weight,
                    means(place, error / 2 ** math.ceil(math.log2(max(1, abs(weight))))),
                ]
                for place, weight in zip(places, weights.tolist(), strict=True)
                if weight
            ]
            if not (unknown := [place for place, _, found in use if None in found]):
                break
            places = [place for place in places if place not in unknown]
        uses.append(use)
        left = max(left, share) if use else left
        if use and (scale := scales[output]) and not _jumps(draft):
            rest = values - (samples[:, 0, columns[1:]] * weights).sum(axis=1)
            scales[output] = scale * min(1.0, max(0.01, 2 * float(np.ptp(rest) / np.ptp(values))))
    used = sorted({place for use in uses for place, _, _ in use})
    entry = {
        "controls": [
            each if isinstance(each, int) else each._asdict()
            for each in map(listed.__getitem__, used)
        ],
        "uses": [[[used.index(place), *rest] for place, *rest in use] for use in uses],
        "scales": scales,
    }
    if not used or not (draft.own_controls or _pays(draft, wide, entry, left, trials)):
        return None
    trials.projected_cost *= left
    return entry


def apply(draft: Draft, entry: dict[str, Any]) -> Draft:
    controls = [each if isinstance(each, int) else _control(**each) for each in entry["controls"]]
    watching, discount = _watching(draft), draft.program.discounts[0, -1]
    paid = [_paid(watching, each, discount) for each in controls]
    if any(each is None for each in paid):
        raise ValueError(f"a control must vary from path to path, got {controls!r:.200}")
    weights, values = np.zeros((len(controls), len(draft.values))), []
    for output, (value, use) in enumerate(zip(draft.values, entry["uses"], strict=True)):
        for place, weight, means in use:
            if len(means) != len(draft.bumps.models):
                raise ValueError(f"a control must have a mean for each scenario, got {means!r}")
            weights[place, output] = _checks.real("a control's weight", weight)
            value = value - weight * (paid[place] - leaf(Known(_checks.reals("means", means))))
        values.append(value)
    scales = [
        None if scale is None else _checks.real("a scale", scale, at_least=0)
        for scale, _ in zip(entry["scales"], values, strict=True)
    ]
    names = (f"controls[{each}]" if isinstance(each, int) else each.name for each in controls)
    used = (
        Technique(f"control: {name}", row if len(row) > 1 else row.item())
        for name, row in zip(names, weights, strict=True)
    )
    return watching.paying(values, scales=scales, used=(*draft.used, *used))


def _found(draft: Draft, trials: Trials) -> list[list[Control]]:
    """The candidates for each value."""
    model, dynamics = draft.model, draft.dynamics[0]
    if trials.request.only_own:
        return [[] for _ in draft.values]
    # Sobol points leave these nothing to remove. A smoothed step or a tilted one has other noise.
    plain = dynamics.factors == 1 and not (trials.request.sobol or dynamics.forgetful)
    plain = plain and not (draft.weak_order == math.inf or draft.program.forecast_rows)
    shared = noise_candidates(draft.times.tolist()) if plain else []
    found: list[list[Control]] = []
    for trade in draft.trades:
        # As the user wrote it, since preintegration leaves no kink to read.
        value = weighted_sum([(leg.weight, leg.value) for leg in trade])
        # A leg that has the control of `geometric` needs no other.
        known = model.knows_forwards and all(leg.remainder == 1 for leg in trade)
        for each in value if isinstance(value, list) else [value]:
            graph = draft.graph if len(draft.values) == 1 and not draft.used else graph_of(each)
            some = candidates(graph, model, bool(draft.setting.greeks)) if known else []
            if draft.weak_order == math.inf:  # an integral would cost the problem its single level
                some = [x for x in some if all(part.weights for part in x.parts)]
            found.append(
                _integrated(draft, some) if len(found) in draft.integrated else some + shared
            )
    return found


def _integrated(draft: Draft, controls: list[Control]) -> list[Control]:
    """Or else they would bring back the noise that the value has lost. Some then have none left."""
    smooth = (each._replace(integrated=True) for each in controls)
    return [each for each in smooth if _paid(draft, each, 1.0) is not None]


def _watching(draft: Draft) -> Draft:
    """The draft, with the dates of the user's controls on its grid."""
    if not draft.own_controls:
        return draft
    legs: list[list[Leg]] = []
    for position, (payoff, _) in enumerate(draft.own_controls):
        with naming(f"controls[{position}]"):
            legs.append(legs_of(payoff, draft.setting, draft.horizon))
            if any(isinstance(leg.value, list) for leg in legs[-1]):
                raise ValueError(f"a control must have one strike, got {payoff!r}")
    return replace(draft, control_legs=legs)


def _paid(draft: Draft, control: int | Control, discount: float) -> Any:
    """Discounted by one number, so that a weight of 1 is natural and no bump moves it."""
    if isinstance(control, int):
        return weighted_sum([(leg.weight, leg.value) for leg in draft.control_legs[control]])
    paid = float(discount) * control.expression(Path(draft.setting, draft.horizon))
    if not control.integrated:
        return paid
    from wmlmc.pricing.techniques.preintegration import integrated

    return integrated(draft, paid)


def _control(
    pays: str, parts: list[Any], in_logs: list[float], integrated: bool = False, **numbers: float
) -> Control:
    made = tuple(Part(float(f), asset, tuple(d), tuple(w)) for f, asset, d, w in parts)
    checked = {name: _checks.real(name, number) for name, number in numbers.items()}
    return Control(pays, made, tuple(map(float, in_logs)), integrated=bool(integrated), **checked)


def _moves(samples: FloatArray) -> bool:
    return bool(np.ptp(samples) > 1e-9 * abs(samples).max())


def _jumps(draft: Draft) -> bool:
    """A jump that the trial missed could leave a remainder of any size."""
    return bool(draft.model.jump_size(True) or draft.model.jump_size(False))


def _pays(draft: Draft, wide: Draft, entry: dict[str, Any], share: float, trials: Trials) -> bool:
    """The weights were fitted to the values alone, so Greeks need a trial of their own."""
    if not draft.setting.greeks:
        return bool(share * effort(wide.program) < 0.8 * effort(draft.program))
    level, squares = int(draft.weak_order != math.inf), np.square(trials.request.rmses)
    before, after = (
        trials.work(each, trials.count(draft), level) for each in (draft, apply(draft, entry))
    )
    return bool((after / squares).max() < 0.8 * (before / squares).max())
