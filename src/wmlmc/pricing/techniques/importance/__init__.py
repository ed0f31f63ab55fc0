"""Importance sampling: draw the noise near the paths that pay, and weigh each by its likelihood.

A value `f` becomes `usual + (f - usual) * ratio`, where `usual` is what most paths pay. The law is
a mixture with a part for each way to be paid. The model's own law is a part too, which bounds the
ratio. `rays` looks for paying paths, and `fitting` moves the parts to where those are likeliest.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.hierarchy import Technique
from wmlmc.multilevel.statistics.features import WIDTHS
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.techniques.importance import fitting, rays
from wmlmc.pricing.techniques.importance.shifted import NotFiniteError, ShiftedSampler, reweighted
from wmlmc.pricing.techniques.trials import Trials, effort
from wmlmc.process import observations as seen
from wmlmc.process.mixture import Mixture
from wmlmc.process.observations import Rule

LEAST_STEPS = 16
"""Where steps matter, level 0 gets this many, so that it pays on the same paths as finer levels."""
MOST_SPANS = 8
FEW_DATES = 24
"""If a barrier has no more dates than this, the drift may change on each of them."""
MOST_DRIFTS = 48
"""This limits spans times factors, since each fitted drift adds noise to the ratio."""
MOST_VALUES = 256
COMMON = 0.1
"""A payment is not rare if this share of the samples, in effect, carry it."""
SLIGHT = 1e-3
"""A value below this share of its rare outcome is rare, however little it seems to vary."""
NEAR_TAIL = 0.02
"""On a statistic's tail that is likelier than this, Sobol points alone gain as much as a shift."""
SEARCH_EFFORT = 1e7
"""The search's own Python takes this long, in units of about 2 ns."""
BLIND = 8.0
"""A run that has seen no payment yet is taken to be this much longer than its wait for one."""
LEAST_GAIN = 4.0
"""The variance of a path must fall this much, as antithetic pairs are lost and Sobol gains less."""
REFLECTION_GAIN = 3
"""Reflection must multiply the paying paths on straight rays by this. Less could be chance."""


def propose(draft: Draft, trials: Trials) -> tuple[Any, Draft] | None:
    steps, program = max(1, draft.program.steps(0)), draft.program
    targets, count = np.array(trials.request.rmses), len(draft.values)
    # A shifted law draws the counts of jumps once, for every scenario.
    if not targets.all() or (draft.bumps.plan and draft.bumps.plan.bumps_jump_counts):
        return None
    if trials.request.sobol and _tail_probability(draft, trials) > NEAR_TAIL:
        return None
    # Earlier techniques lowered the variance, but not the wait for an outcome that is unseen.
    waiting = steps * _samples(0 * targets, draft.scales, targets)
    trials.projected_cost = max(trials.projected_cost, min(waiting, trials.request.projected_cost))
    slight = _slight_variances(draft, trials)
    # A pilot sees little of that variance. Sobol points may remove it, but not on finer steps.
    if draft.weak_order != math.inf or not trials.request.sobol:
        needed = steps * (slight / targets[:count] ** 2).max()
        trials.projected_cost = max(trials.projected_cost, min(needed, trials.request.spare))
    waited = waiting * (BLIND if _is_blind(trials) else 1)
    run_effort = max(trials.projected_cost, waited) / steps * effort(program)
    if run_effort < SEARCH_EFFORT or len(draft.values) > MOST_VALUES or not program.noise.factors:
        return None
    plain = trials.values(draft, 256)[:, 0]
    plain[:, :count] -= np.median(plain[:, :count], axis=0)
    # An earlier technique leaves any spread small beside the scale, which then matters only if
    # the wait is most of the cost, or if the value is small beside it too.
    by_scale = bool(slight.any()) or not draft.used or waiting > 0.7 * trials.projected_cost
    if not (np.isfinite(plain).all() and _seems_rare(draft, plain, targets, by_scale)):
        return None
    try:
        sampler = _sampler(draft, trials)
        fit = sampler and fitting.fit(sampler, rays.explore(sampler), targets)
    except NotFiniteError:
        return None
    if not (sampler and fit and np.isfinite(fit.shares).all()):
        return None
    finer = sampler.draft
    # Where the search has learnt nothing, the ratio can make an outcome larger.
    scales = [
        float(new) if new else old and old / float(fit.shares[0])
        for new, old in zip(fit.scales[:count], draft.scales, strict=True)
    ]
    before = _samples(fit.plain_variances, draft.scales, targets)
    gain = before / _samples(fit.variances, scales, targets)
    if draft.weak_order == math.inf:  # otherwise finer levels would have taken those steps anyway
        gain *= steps / sampler.steps
    recipe = {
        "base_steps": finer.base_steps,
        "breaks": sampler.breaks.tolist(),
        "parts": fit.parts.tolist(),
        "shares": fit.shares.tolist(),
        "usual": sampler.usual.tolist(),
        "scales": scales,
        "turns": sampler.reflects,
    }
    if not gain > LEAST_GAIN:
        return None
    trials.projected_cost /= gain
    return recipe, apply(draft, recipe)


def apply(draft: Draft, data: Any) -> Draft:
    try:
        breaks, parts, shares, usual = (
            np.array(data[name], dtype=float) for name in ("breaks", "parts", "shares", "usual")
        )
        scales = [None if each is None else float(each) for each in data["scales"]]
        base_steps, reflects, program = data["base_steps"], data.get("turns", False), draft.program
        width = (len(breaks) + 1) * program.noise.factors + 2 * bool(program.dynamics.intensity)
        numbers = (breaks, parts, shares, usual, [each or 0.0 for each in scales])
        sound = (
            type(base_steps) is int
            and draft.base_steps <= base_steps <= max(draft.base_steps, 1024)
            and (reflects is False or (reflects is True and _can_reflect(draft)))
            and all(np.isfinite(each).all() for each in numbers)
            and breaks.ndim == shares.ndim == 1
            and parts.shape == (len(shares), width)
            and usual.shape == (len(scales),) == (len(draft.values),)
            and (np.diff(breaks) > 0).all()
            and shares.min() > 0
            and abs(shares.sum() - 1) < 1e-12
            and not (program.dynamics.intensity and parts[:, -2].min() <= 0)
        )
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(f"the recipe for importance sampling does not fit, got {data!r:.200}")
    better = reweighted(draft, Mixture(breaks, parts, shares, reflects), usual)
    used = (*draft.used, Technique("importance"))
    return better.paying(better.values, base_steps=base_steps, scales=scales, used=used)


def needs_reflection(draft: Draft, trials: Trials) -> bool:
    """Return whether the pilot missed paths that come back from a barrier with many dates."""
    many = len(draft.times) - 1 > FEW_DATES
    if not (many and _is_blind(trials) and _can_reflect(draft)) or len(draft.values) > MOST_VALUES:
        return False
    try:
        sampler = _sampler(draft, trials)
    except NotFiniteError:
        return False
    return bool(sampler and sampler.reflects)


def _tail_probability(draft: Draft, trials: Trials) -> float:
    """Return the rarer side's probability for a statistic's dearest indicator; 0 if it has none."""
    if not draft.features or draft.features.kind == "square":
        return 0.0
    indicators = slice(0, None, WIDTHS[draft.features.kind])
    tails = 0.5 - abs(np.clip(trials.request.values[indicators], 0, 1) - 0.5)
    return float(tails[(tails / np.square(trials.request.rmses[indicators])).argmax()])


def _slight_variances(draft: Draft, trials: Trials) -> FloatArray:
    """Return the rough variance of each value that is tiny beside its rare outcome, or else 0."""
    scales = np.array([scale or 0.0 for scale in draft.scales])
    values = np.abs(trials.request.values[: len(scales)])
    return np.asarray((values < SLIGHT * scales) * values * scales * COMMON)


def _is_blind(trials: Trials) -> bool:
    return bool((np.abs(trials.request.values) < trials.request.rmses).any())


def _can_reflect(draft: Draft) -> bool:
    """Return False if reflection at one barrier could keep paths from another that pays."""
    risks = draft.program.risks and draft.program.risks(True)
    if risks and not risks.one_pass:  # each pass would reflect at its own first path's touch
        return False
    barriers = [each for each in draft.observations if isinstance(each, seen.Barrier)]
    ways = {(each.asset, each.side) for each in barriers}
    return len(barriers) == 1 or (len(draft.legs) == 1 and 0 < len(barriers) == len(ways))


def _sampler(draft: Draft, trials: Trials) -> ShiftedSampler | None:
    """Return a sampler, which reflects if more paths then pay; or None if the run is too short."""
    base_steps = max(draft.base_steps, LEAST_STEPS * _needs_steps(draft))
    finer = draft.paying(draft.values, base_steps=base_steps)
    plain = ShiftedSampler(finer, _breaks(finer, False), False, trials)
    if 4 * (rays.count(plain) + fitting.least_count(plain)) * plain.steps > trials.projected_cost:
        return None
    plain.find_usual()
    if not _can_reflect(draft) or plain.steps < 2:
        return plain
    reflecting = ShiftedSampler(finer, _breaks(finer, True), True, trials)
    reflecting.usual = plain.usual
    before, after = map(rays.paid_straight, (plain, reflecting))
    gains = after > REFLECTION_GAIN * (before + 1)
    losses = before.sum(axis=0) > REFLECTION_GAIN * (after.sum(axis=0) + 1)
    return reflecting if gains.any() and not losses.any() else plain


def _seems_rare(draft: Draft, plain: FloatArray, targets: FloatArray, by_scale: bool) -> bool:
    """Return whether the run's cost comes from a few paths, or from some that it has not seen."""
    sizes = np.abs(plain / targets)
    squares = np.mean(sizes**2, axis=0)
    dearest = squares.argmax()
    if sizes[:, dearest].mean() ** 2 <= COMMON * squares[dearest]:
        return True
    deviations = np.sqrt(squares) * targets
    pairs = zip(draft.scales, deviations, strict=False)
    return by_scale and any(not spread if x is None else COMMON * x > spread for x, spread in pairs)


def _samples(variances: FloatArray, scales: list[float | None], targets: FloatArray) -> float:
    """Return roughly the samples needed for the variances, and to rule out an unseen outcome."""
    waits = [(scale or 0.0) / target for scale, target in zip(scales, targets, strict=False)]
    return float(max(1.0, *(variances / targets**2), *waits))


def _needs_steps(draft: Draft) -> bool:
    """Return whether steps must be short. The noise of a bridge within a step is never shifted."""
    sampled = (x for x in draft.observations if isinstance(x, seen.Extremum | seen.Integral))
    return draft.weak_order != math.inf or any(x.rule is not Rule.DATES for x in sampled)


def _breaks(draft: Draft, reflects: bool) -> FloatArray:
    """Return the times at which the drift may change: even spans, and observations' last dates."""
    program, intervals = draft.program, len(draft.times) - 1
    # Without reflection, a part's drift may have to reverse on any one of a barrier's few dates.
    reverses = not reflects and any(leg.observed(seen.Barrier) for leg in draft.legs)
    most = intervals if reverses and intervals <= FEW_DATES else MOST_SPANS
    spans = min(intervals, most, max(1, MOST_DRIFTS // program.noise.factors))
    places = {intervals * span // spans for span in range(spans)}
    lasts = {program.boundary(max(each.dates)) for each in draft.observations if each.dates}
    if len(lasts) <= MOST_SPANS:
        places |= lasts
    return draft.times[sorted(places - {0, intervals})]
