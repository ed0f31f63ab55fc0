"""Subtracts controls whose means are known, with weights that a trial has fitted."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.expressions.derivatives import frozen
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
from wmlmc.process.observations import Known, Rule

MEAN_ERROR = 0.01
"""A control is left out unless its mean is known to this share of the target."""
TRIAL_STEPS = 16
"""On fewer steps, a trial would fit the weights to paths that are unlike the finest levels'."""
LEVELS_AHEAD = 4
"""About this many levels will each need as much work as the trial's correction."""
TRADE_EFFORT = 1e6
"""A run must have this much work for each further trade, in units of 2 ns, to repay the search."""
MAX_COLUMNS = 2000
MAX_INTEGRATED = 4
MOST_GAIN = 30
"""A trade gets no control if it needs this many times fewer samples than the book's dearest."""
MOST_MAGNIFIED = 10
"""Controls that a jump moves this many times further than the payoff add more than they remove."""
FEWEST_PAYMENTS = 30
"""A weight cannot be fitted unless this many of the trial's paths differ from the usual one."""


def propose(draft: Draft, trials: Trials) -> tuple[Any, Draft] | None:
    if draft.bumps.plan and draft.bumps.plan.elapsed:
        return None  # their means do not know that time has passed
    if not draft.own_controls and trials.run_effort(draft) < TRADE_EFFORT * (len(draft.trades) - 1):
        return None
    needs = _needs(draft, trials)
    found = _found(draft, trials, needs * MOST_GAIN >= needs.max())
    wanted = [[*range(len(draft.own_controls)), *some] for some in found]
    listed: list[Any] = list(dict.fromkeys(each for some in wanted for each in some))
    if not listed or (len(draft.values) + len(listed)) * draft.bumps.groups > MAX_COLUMNS:
        return None
    trial = _Trial(draft, listed, trials)
    fits, left = trial.fits(wanted, needs)
    used = sorted({place for fit in fits for place, _, _ in fit.uses})
    entry = {
        "controls": [
            x if isinstance(x, int) else x._asdict() for x in map(listed.__getitem__, used)
        ],
        "uses": [[[used.index(place), *rest] for place, *rest in fit.uses] for fit in fits],
        "scales": [fit.scale for fit in fits],
    }
    share = float(left / needs.max())
    if not used:
        return None
    controlled = apply(draft, entry, [trial.paid[place] for place in used])
    if not (draft.own_controls or _pays(draft, controlled, share, trials)):
        return None
    trials.projected_cost *= share
    return entry, controlled


class _Regression(NamedTuple):
    uses: list[list[Any]]
    """Each entry holds a control's position, its weight, and its mean in each scenario."""
    share: float
    """The share of the value's work that the controls leave."""
    scale: float | None


class _Trial:
    """Samples of the values together with all the `listed` controls."""

    def __init__(self, draft: Draft, listed: list[Any], trials: Trials) -> None:
        self.draft, self.listed, self.request = draft, listed, trials.request
        watching, self.discount = _watching(draft), float(draft.program.discounts[0, -1])
        self.paid = [_paid(watching, each, self.discount) for each in listed]
        wide = watching.prices_of([*draft.values, *self.paid])
        level = 0
        while draft.weak_order != math.inf and wide.program.steps(level) < TRIAL_STEPS:
            level += 1
        count = trials.count(wide) >> min(level, 1)
        samples = trials.values(wide, count, level)[..., : len(wide.values)]
        costs = effort(wide.program), LEVELS_AHEAD**2 * effort(wide.program, level)
        self.samples, self.terms = samples[:, 0], terms_of(samples, self.request.sobol, costs)
        models = draft.bumps.models
        self._law = cache(lambda scenario, parts, in_logs: Law(models[scenario], parts, in_logs))
        self._means = cache(self._find_means)

    def fits(self, wanted: list[list[Any]], needs: FloatArray) -> tuple[list[_Regression], float]:
        """Fit each value to its `wanted` controls. Also return the greatest need that is left."""
        fits, left = [_Regression([], 1.0, scale) for scale in self.draft.scales], 0.0
        for output in np.argsort(-needs, kind="stable").tolist():
            # The value that needs most samples sets the count, and the others ride along.
            if needs[output] > left or self.draft.own_controls:
                fit = self._fit(output, list(map(self.listed.index, wanted[output])))
                left = max(left, needs[output] * fit.share)
                if needs[output] > left or self.draft.own_controls:
                    fits[output] = fit
        return fits, left

    def _fit(self, output: int, places: list[int]) -> _Regression:
        draft, outputs = self.draft, len(self.draft.values)
        values, scale = self.samples[:, output], draft.scales[output]
        # A control that moved by rounding alone, its jumps unseen, could get any weight.
        places = [place for place in places if _moves(self.samples[:, outputs + place])]
        if not places or np.count_nonzero(values != np.median(values)) < FEWEST_PAYMENTS:
            return _Regression([], 1.0, scale)
        # A Greek divides the means' errors by its bump.
        gains = draft.bumps.plan.gains if draft.bumps.plan else np.ones(1)
        error = MEAN_ERROR * min(self.request.rmses[output::outputs] / gains)
        columns = [output, *(outputs + place for place in places)]
        weights, share = fit_controls(self.terms, columns, self.request.weighted)
        uses: list[list[Any]] = [
            [
                place,
                weight,
                self._means(place, error / 2 ** math.ceil(math.log2(max(1, abs(weight))))),
            ]
            for place, weight in zip(places, weights.tolist(), strict=True)
            if weight
        ]
        if unknown := [place for place, _, means in uses if None in means]:
            return self._fit(output, [place for place in places if place not in unknown])
        # A jump that the trial missed could leave a remainder of any size.
        if uses and scale and not draft.model.has_jumps:
            rest = values - (self.samples[:, columns[1:]] * weights).sum(axis=1)
            scale *= min(1.0, max(0.01, 2 * float(np.ptp(rest) / np.ptp(values))))
        elif scale:  # a jump that the payoff ignores may move a control a long way
            known = [(self.listed[place], weight) for place, weight, _ in uses]
            moves = (abs(w) * x.jump(draft.model) for x, w in known if isinstance(x, Control))
            move = self.discount * sum(moves) / (1 + draft.antithetic)
            if move > MOST_MAGNIFIED * scale and not draft.own_controls:
                return _Regression([], 1.0, scale)
            scale = max(scale, move)
        return _Regression(uses, share, scale)

    def _find_means(self, place: int, error: float) -> list[Any]:
        each, scenarios = self.listed[place], range(len(self.draft.bumps.models))
        if isinstance(each, int):
            return [self.draft.own_controls[each][1]]
        if each.pays == "noise":
            return [each.noise_mean * self.discount for _ in scenarios]
        with np.errstate(all="ignore"):
            laws = (self._law(scenario, each.parts, each.in_logs) for scenario in scenarios)
            found = [each.mean(law, error / self.discount) for law in laws]
        return [None if mean is None else float(mean * self.discount) for mean in found]


def _needs(draft: Draft, trials: Trials) -> FloatArray:
    """Return numbers in proportion to the samples that each value, or any of its Greeks, needs."""
    if len(draft.values) == 1:
        return np.ones(1)
    needs = trials.work(draft, trials.count(draft, most=1024)) / np.square(trials.request.rmses)
    return np.asarray(needs.reshape(-1, len(draft.values)).max(axis=0).clip(1e-300, 1e300))


def apply(draft: Draft, entry: dict[str, Any], paid: list[Any] | None = None) -> Draft:
    """Subtract the controls. `paid` holds their expressions, if a trial has already made them."""
    controls = [each if isinstance(each, int) else _control(**each) for each in entry["controls"]]
    watching, discount = _watching(draft), draft.program.discounts[0, -1]
    paid = paid or [_paid(watching, each, discount) for each in controls]
    if any(each is None for each in paid):
        raise ValueError(f"a control must vary from path to path, got {controls!r:.200}")
    weights, values = np.zeros((len(controls), len(draft.values))), []
    for output, (value, use) in enumerate(zip(draft.values, entry["uses"], strict=True)):
        for place, weight, means in use:
            if len(means) != len(draft.bumps.models):
                raise ValueError(f"a control must have a mean for each scenario, got {means!r}")
            weights[place, output] = _checks.real("a control's weight", weight)
            excess = paid[place] - leaf(Known(_checks.reals("means", means)))
            value = value - weight * (frozen(excess) if _are_frozen(draft) else excess)
        values.append(value)
    scales = [
        None if scale is None else _checks.real("a scale", scale, at_least=0)
        for scale, _ in zip(entry["scales"], values, strict=True)
    ]
    names = (f"controls[{each}]" if isinstance(each, int) else each.name for each in controls)
    # Under a statistic the weights are those of its features, which no result shows.
    shown = [None if draft.features else row if len(row) > 1 else row.item() for row in weights]
    used = map(Technique, (f"control: {name}" for name in names), shown)
    return watching.paying(values, scales=scales, used=(*draft.used, *used))


def _found(draft: Draft, trials: Trials, wanted: Any) -> list[list[Control]]:
    """Return the candidate controls of each value that is `wanted`."""
    model, dynamics = draft.model, draft.dynamics[0]
    if trials.request.only_own:
        return [[] for _ in draft.values]
    # Sobol points leave these nothing to remove. A smoothed step or a tilted one has other noise.
    plain = dynamics.factors == 1 and not (trials.request.sobol or dynamics.reversion)
    plain = plain and not (draft.weak_order == math.inf or draft.program.forecast_rows)
    shared = noise_candidates(draft.times.tolist()) if plain else []
    written = draft.uncontrolled  # since preintegration leaves no kink to read
    sources = draft.features.sources if draft.features else range(len(written))
    trades = draft.trades * (len(written) // len(draft.trades))

    @cache
    def of_source(source: int, integrated: bool) -> list[Control]:
        # A leg that has the control of `asian` needs no other.
        known = model.knows_forwards and all(leg.remainder == 1 for leg in trades[source])
        graph = graph_of(written[source])
        some = candidates(graph, model, _must_be_smooth(draft)) if known else []
        if draft.weak_order == math.inf:  # an integral would cost the problem its single level
            some = [x for x in some if all(part.weights for part in x.parts)]
        return _integrated(draft, some) if integrated else some + shared

    # Integrating each control of a whole book would take longer than it saves.
    too_many = len({sources[at] for at in draft.integrated}) > MAX_INTEGRATED
    return [
        of_source(source, at in draft.integrated)
        if wanted[at] and not (too_many and at in draft.integrated)
        else []
        for at, source in enumerate(sources)
    ]


def _are_frozen(draft: Draft) -> bool:
    return bool(draft.bumps.plan and draft.bumps.plan.freezes_controls)


def _must_be_smooth(draft: Draft) -> bool:
    """Return whether any risk is taken of the controls too."""
    return bool(draft.setting.greeks) and not (_are_frozen(draft) and not draft.bumps.plan.stencils)


def _integrated(draft: Draft, controls: list[Control]) -> list[Control]:
    """Preintegrate the controls like their value, and drop those that then have no noise left."""
    smooth = (each._replace(integrated=True) for each in controls)
    return [each for each in smooth if _paid(draft, each, 1.0) is not None]


def _watching(draft: Draft) -> Draft:
    """Return the draft with the dates of the user's controls on its grid."""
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
    """Return a control's expression. It is discounted by a constant, so that no bump moves that."""
    if isinstance(control, int):
        return weighted_sum([(leg.weight, leg.value) for leg in draft.control_legs[control]])
    # A control follows an asset's bridge where the payoffs do.
    bridged = {each.asset for each in draft.observations if each.rule is Rule.BRIDGE}
    setting = draft.setting._replace(bridged=(*draft.setting.bridged, *bridged - {0}))
    make = partial(control.expression, Path(setting, draft.horizon))
    if not control.integrated:
        return float(discount) * make()
    from wmlmc.pricing.techniques.preintegration import integrated

    paid = integrated(draft, control, make)
    return None if paid is None else float(discount) * paid


def _control(
    pays: str, parts: list[Any], in_logs: list[float], integrated: bool = False, **numbers: float
) -> Control:
    made = tuple(Part(float(f), asset, tuple(d), tuple(w)) for f, asset, d, w in parts)
    checked = {name: _checks.real(name, number) for name, number in numbers.items()}
    return Control(pays, made, tuple(map(float, in_logs)), integrated=bool(integrated), **checked)


def _moves(samples: FloatArray) -> bool:
    return bool(np.ptp(samples) > 1e-9 * abs(samples).max())


def _pays(draft: Draft, controlled: Draft, share: float, trials: Trials) -> bool:
    """Return whether the controls save time. The weights ignore Greeks, so those need a trial."""
    if draft.bumps.groups == 1:
        return bool(share * effort(controlled.program) < 0.8 * effort(draft.program))
    level, squares = int(draft.weak_order != math.inf), np.square(trials.request.rmses)
    before, after = (trials.work(each, trials.count(draft), level) for each in (draft, controlled))
    return bool((after / squares).max() < 0.8 * (before / squares).max())
