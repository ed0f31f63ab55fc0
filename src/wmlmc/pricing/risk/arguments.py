"""Lists every number in a model's declared parameters, and how to move it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, cast

import numpy as np

from wmlmc import _checks
from wmlmc._labels import labelled, labels_of
from wmlmc.pricing.market import units
from wmlmc.pricing.market.correlation import moved_loadings, room_to_move
from wmlmc.pricing.market.curves import Curve, PiecewiseConstant
from wmlmc.pricing.market.dividends import CashDividends, yield_of
from wmlmc.pricing.market.parameters import Parameter, Point, cash_scale, rate_scale
from wmlmc.pricing.market.rates import DISCOUNT_RATE, HullWhite, curve_of
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.payoff import Kink
from wmlmc.pricing.risk.stencils import BumpSize
from wmlmc.process.program import SAME_TIME

Move = Callable[[Any, float], Any]
"""Returns a copy of a model, or of an argument, in which one number is shifted."""
CASH = Parameter(at_least=0, scale=cash_scale, adjoint=lambda at: at.value > 0)
"""The amount of a dividend. A path takes no action for one of 0, so the adjoint cannot see it."""


class Route(Enum):
    """How the derivative in a number is found, where the adjoint takes a value."""

    ADJOINT = auto()
    """It comes from those of the kernel's inputs that move with the number."""
    POOLED = auto()
    """It comes from sums over many paths, as `pools` describes."""
    BUMPED = auto()
    UNDEFINED = auto()
    """No bump exists on the same noise."""


class Entry(NamedTuple):
    """One number that a risk is the derivative in."""

    move: Move
    """It acts on the model of `asset`, or on the whole model if that is -1."""
    size: BumpSize
    route: Route = Route.ADJOINT
    asset: int = -1
    key: Any = None
    """Entries with one key are the same number of each asset, and can move in one scenario."""
    nonsmooth: bool = False
    """Whether a path may jump as the number moves."""
    factor: float = 1.0
    """It turns the derivative along `move` into that in the number as the user gave it."""
    place: tuple[int, ...] = ()
    """The number's index in its argument."""
    declared: Parameter = Parameter()


class Argument(NamedTuple):
    name: str
    shape: tuple[int, ...]
    axes: tuple[Any, ...]
    """The labels along each axis, or None."""
    entries: list[Entry]
    """The numbers that are left out are known to have no effect."""


def bumped(model: Model, moves: Iterable[tuple[Entry, float]]) -> Model:
    """Return the model with each entry shifted. No two may be of the same asset."""
    assets, changed = model.assets, {}
    for entry, shift in moves:
        if entry.asset < 0:
            model = entry.move(model, shift)
        else:
            changed[entry.asset] = entry.move(assets[entry.asset], shift)
    return model.with_assets(changed) if changed else model


def greek_move(subject: str) -> Move:
    """Return the move of one asset for "delta" or "vega", or of the whole model for "rho"."""
    if subject == "vega":
        return lambda asset, shift: asset.with_volatility(shift)
    return partial(_in_argument, "rate" if subject == "rho" else "s0", _plus)


def greek_size(
    subject: str, asset: Model, horizon: float, first_date: float, kinks: Iterable[Kink]
) -> BumpSize:
    """Return the size of a Greek's bumps, for payoffs that first look at `first_date`."""
    if subject == "rho":
        return BumpSize(rate_scale(_point(asset, horizon)))
    if subject == "vega":
        at_spot, least = asset.vega_levels()
        return BumpSize(at_spot or 0.01, room_below=least)
    spot = asset.s0
    below, above = (spot if spot >= 0 else math.inf), math.inf
    for level, side in kinks:
        gap = abs(spot - level)
        below, above = (min(below, gap), above) if side > 0 else (below, min(above, gap))
    if not below and not above:
        raise ValueError(
            f"greeks cannot bump s0 = {spot:g}, as some payoffs have a kink just below it and "
            "others just above: price them apart"
        )
    return BumpSize(cash_scale(_point(asset, first_date)), below, above)


def checked_sensitivities(given: Any, model: Model) -> tuple[str, ...]:
    names = tuple(model.parameters)
    if not isinstance(given, Iterable):
        raise TypeError(f"sensitivities must be 'all' or some of {', '.join(names)}, got {given!r}")
    listed = [given] if isinstance(given, str) else given
    chosen = [_checks.choice("sensitivities", name, (*names, "all")) for name in listed]
    return names if "all" in chosen else tuple(dict.fromkeys(chosen))


def arguments(model: Model, name: str, horizon: float) -> Iterator[Argument]:
    """Yield one argument, or several for a short rate or for assets whose own differ in shape."""
    if model.parameters[name].shape == "correlations":
        yield _correlations(model)
    elif name == "rate":
        yield from _rates(model, horizon)
    else:
        holders = {k: each for k, each in enumerate(model.assets) if name in each.parameters}
        yield from _by_asset(model, {k: _own(each, name, horizon) for k, each in holders.items()})
        if name == "dividend" and any(map(_has_cash_and_yield, holders.values())):
            yield from _by_asset(model, {k: _yield(each, horizon) for k, each in holders.items()})


def pillars(model: Model, names: Sequence[str]) -> list[float]:
    """Return the pillars of the curves among these arguments."""
    values = (
        getattr(x.underlying, x.inherited[name]) if name in x.inherited else getattr(x, name)
        for name in names
        for x in model.assets
        if name in x.parameters
    )
    curves = {each for each in map(curve_of, map(yield_of, values)) if isinstance(each, Curve)}
    return sorted(time for each in curves for time in each.times)


def _point(asset: Model, horizon: float) -> Point:
    spread = min(1.0, max(1e-3, asset.spread(horizon)))
    return Point(0.0, asset, abs(asset.s0) or 0.01, spread, horizon)


def _entry(declared: Parameter, at: Point, move: Move, nonsmooth: bool, **rest: Any) -> Entry:
    low, high = declared.range_around(at.value)
    size, route = BumpSize(declared.scale(at), at.value - low, high - at.value), Route.ADJOINT
    if declared.adds_noise and not at.value:
        route = Route.UNDEFINED
    elif declared.adjoint and not declared.adjoint(at):
        route = Route.BUMPED
    nonsmooth = nonsmooth or declared.counts_jumps
    return Entry(move, size, route, nonsmooth=nonsmooth, declared=declared, **rest)


def _by_asset(model: Model, owns: dict[int, Argument]) -> Iterator[Argument]:
    """Give an argument a first axis of assets. An asset that lacks it has no entry."""
    first, count = next(iter(owns.values())), len(model.assets)
    stacked = model.several and all(own.shape == first.shape for own in owns.values())
    entries = {
        k: [
            x._replace(
                asset=k,
                key=(own.name, x.place) if model.several else None,
                place=(k, *x.place) if stacked else x.place,
            )
            for x in own.entries
        ]
        for k, own in owns.items()
    }
    if stacked:
        by_axis = zip(*(own.axes for own in owns.values()), strict=True)
        axes = [axis[0] if len(set(axis)) == 1 else None for axis in by_axis]
        every = [entry for some in entries.values() for entry in some]
        yield Argument(first.name, (count, *first.shape), (model.labels, *axes), every)
        return
    for k, own in owns.items():
        name = f"{own.name}[{(model.labels or range(count))[k]}]" if model.several else own.name
        yield own._replace(name=name, entries=entries[k])


def _own(asset: Model, name: str, horizon: float) -> Argument:
    """Return an argument of a one-asset model."""
    if name in asset.inherited:
        own = _own(asset.underlying, asset.inherited[name], horizon)
        entries = [x._replace(move=partial(_in_argument, "model", x.move)) for x in own.entries]
        return own._replace(name=name, entries=entries)
    declared, value = asset.parameters[name], getattr(asset, name)
    if declared.shape == "surface":
        return _surface(cast("LocalVol", asset), horizon)
    if isinstance(value, CashDividends):
        # Without any dividend, a conditional model leaves some of its noise undrawn.
        declared = CASH._replace(adds_noise=asset.conditional and not any(value.amounts))
    nonsmooth = not {"delta", "vega"}.isdisjoint(asset.nonsmooth_greeks)
    within = partial(_in_argument, name)
    return _numbers(name, value, declared, _point(asset, horizon), within, nonsmooth)


def _has_cash_and_yield(asset: Model) -> bool:
    return getattr(asset.dividend, "continuous_yield", None) is not None


def _yield(asset: Model, horizon: float) -> Argument:
    """Return the continuous part of a one-asset model's dividend."""
    declared, at = asset.parameters["dividend"], _point(asset, horizon)
    nonsmooth = not {"delta", "vega"}.isdisjoint(asset.nonsmooth_greeks)
    return _numbers("dividend.yield", yield_of(asset.dividend), declared, at, _in_yield, nonsmooth)


def _numbers(
    name: str,
    value: Any,
    declared: Parameter,
    at: Point,
    within: Callable[[Move, Model, float], Model],
    nonsmooth: bool,
) -> Argument:
    """Return a number, or those of a term structure that have any effect before the horizon.

    `within` applies a move of the value to the model that holds it.
    """

    def entry(move: Move, number: float, **rest: Any) -> Entry:
        return _entry(declared, at._replace(value=number), partial(within, move), nonsmooth, **rest)

    if isinstance(value, float):
        return Argument(name, (), (), [entry(_plus, value)])
    times, entries = value.times, []
    if isinstance(value, CashDividends):
        numbers = value.amounts
        for k in np.flatnonzero(np.less_equal(times, at.horizon * (1 + SAME_TIME))).tolist():
            entries.append(entry(partial(_item, "amounts", k), numbers[k], place=(k,)))
    elif isinstance(value, PiecewiseConstant):
        numbers = value.values
        for k in np.flatnonzero(np.less([0.0, *times][: len(numbers)], at.horizon)).tolist():
            entries.append(entry(partial(_item, "values", k), numbers[k], place=(k,)))
    else:
        numbers, felt = value.factors, np.less([0.0, *times[:-1]], at.horizon)
        for k in np.flatnonzero(felt & np.greater(times, 0)).tolist():
            factor = 1.0 if value.quoted_as_rates else -1 / (times[k] * numbers[k])
            entries.append(entry(partial(_zero_rate, k), 0.0, place=(k,), factor=factor))
    axis = (*times, math.inf)[: len(numbers)]
    return Argument(name, (len(numbers),), (axis,), entries)


def _in_argument(name: str, move: Move, model: Model, shift: float) -> Model:
    return model.changed(name, lambda value: move(value, shift))


def _in_yield(move: Move, model: Model, shift: float) -> Model:
    moved = move(yield_of(model.dividend), shift)
    with units.already_judged():
        if isinstance(model.dividend, CashDividends):
            moved = replace(model.dividend, continuous_yield=moved)
        return model.changed("dividend", lambda _: moved)


def _in_short_rate(field: str, move: Move, model: Model, shift: float) -> Model:
    with units.already_judged():
        return model.changed(
            "rate", lambda x: replace(x, **{field: move(getattr(x, field), shift)})
        )


def _plus(value: Any, shift: float) -> Any:
    return value + shift


def _item(field: str, k: int, value: Any, shift: float) -> Any:
    numbers = list(getattr(value, field))
    numbers[k] += shift
    return replace(value, **{field: numbers})


def _zero_rate(k: int, curve: Curve, shift: float) -> Any:
    with units.already_judged():
        return _item("factors", k, curve, curve.factors[k] * math.expm1(-shift * curve.times[k]))


def _rates(model: Model, horizon: float) -> Iterator[Argument]:
    """The assets share the rate, though each may have its own correlation with a short rate."""
    at, nonsmooth = _point(model.assets[0], horizon), "rho" in model.nonsmooth_greeks
    if not isinstance(model.rate, HullWhite):
        within = partial(_in_argument, "rate")
        yield _numbers("rate", model.rate, DISCOUNT_RATE, at, within, nonsmooth)
        return

    def part(field: str, holder: Model) -> Argument:
        name, value = "rate" if field == "curve" else f"rate.{field}", getattr(holder.rate, field)
        within = partial(_in_short_rate, field)
        return _numbers(name, value, HullWhite.parameters[field], at, within, nonsmooth)

    yield from (part(field, model) for field in ("curve", "a", "sigma"))
    if model.parameters["rate"].shape == "assets":
        yield from _by_asset(model, {k: part("rho", each) for k, each in enumerate(model.assets)})
    else:
        yield part("rho", model)


def _correlations(model: Any) -> Argument:
    """Entry `[i, j]` moves `corr[j][i]` too."""
    corr, entries = np.array(model.corr), []
    rooms, nonsmooth = room_to_move(corr), "delta" in model.nonsmooth_greeks
    below, above = np.full((2, *corr.shape), 0.5).tolist() if rooms is None else rooms.tolist()
    if rooms is None:
        route = Route.UNDEFINED
    elif model.loadings is None:  # The scheme mixes its own noise, by its parameters.
        route = Route.ADJOINT
    else:
        route = Route.BUMPED if model.random_rate else Route.POOLED
    for i, j in combinations(range(len(corr)), 2):
        size = BumpSize(min(below[i][j], above[i][j], 0.5), below[i][j], above[i][j])
        move = partial(_correlated, i, j)
        entries.append(Entry(move, size, route, nonsmooth=nonsmooth, place=(i, j)))
    return Argument("corr", corr.shape, (model.labels,) * 2, entries)


def _correlated(i: int, j: int, model: Any, shift: float) -> Any:
    corr = np.array(model.corr)
    corr[i, j] = corr[j, i] = corr[i, j] + shift
    return model._copied(
        corr=labelled(map(tuple, corr.tolist()), labels_of(model.corr)),
        loadings=None if model.loadings is None else moved_loadings(model.loadings, i, j, shift),
    )


def _surface(model: LocalVol, horizon: float) -> Argument:
    """Return the nodes, or the quotes that the surface was fitted to."""
    fit, vols = model.fit, np.array(model.vols)
    if fit:
        axes, numbers, wanted = fit.quotes.axes, fit.quotes.vols, fit.used
    else:
        axes, numbers = (model.times, model.spots), vols
        earlier = np.less([-1.0, *model.times[:-1]], horizon)
        wanted = np.broadcast_to(earlier[:, None], vols.shape)
    entries, places = [], np.argwhere(wanted).tolist()
    for number, (place, vol) in enumerate(zip(places, numbers[wanted].tolist(), strict=True)):
        # A quote moves the surface many times as far as itself.
        size = BumpSize(max(vol, 0.01) / (20 if fit else 1), vol)
        move = partial(_quote, number) if fit else partial(_node, tuple(place))
        entries.append(Entry(move, size, Route.POOLED, nonsmooth=True, place=tuple(place)))
    return Argument("vols", numbers.shape, axes, entries)


def _node(place: tuple[int, ...], model: LocalVol, shift: float) -> Model:
    vols = np.array(model.vols)
    vols[place] += shift
    return model.with_vols(vols)


def _quote(number: int, model: LocalVol, shift: float) -> Model:
    assert model.fit
    change = model.fit.change(number).repeat(2, axis=0)[1:]
    return model.with_vols(np.array(model.vols) * np.exp(shift * change))
