"""Every number in a model's arguments, and how to move it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace
from enum import Enum, auto
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from wmlmc import _checks
from wmlmc._labels import labelled, labels_of
from wmlmc.pricing.greeks import TINY_BUMP, Parameter, bump_spread
from wmlmc.pricing.market import units
from wmlmc.pricing.market.correlation import moved_loadings, room_to_move
from wmlmc.pricing.market.curves import Curve, PiecewiseConstant
from wmlmc.pricing.market.dividends import CashDividends
from wmlmc.pricing.market.rates import HullWhite
from wmlmc.pricing.models.local import CEV, LocalVol
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.multi_asset import MultiAsset
from wmlmc.pricing.models.sabr import SABR
from wmlmc.pricing.models.sde import SDE
from wmlmc.process.program import SAME_TIME

Move = Callable[[Any, float], Any]
_NOT_NUMBERS = {"times", "spots", "drift", "diffusion", "factors", "breaks", "jit", "models"}
_SIGNED = {"rate", "dividend", "log_jump_mean"}
_LEAST_UNITS = {"kappa": 0.1, "xi": 0.05, "nu": 0.05, "intensity": 1e-6, "v0": 1e-3, "theta": 1e-3}
"""Other arguments' is 0.01."""
_DIVISORS = {"xi": 1e-3, "nu": 1e-3}
"""Steps divide by these, so below this their derivatives would lose digits."""


class Way(Enum):
    """How an adjoint reaches a number."""

    LINKED = auto()
    """By the kernel's inputs that move with it."""
    POOLED = auto()
    BUMPED = auto()
    """It does not."""
    UNDEFINED = auto()
    """Nor can a bump, on the same noise."""


class Entry(NamedTuple):
    """One number."""

    move: Move
    """A model, with that number shifted."""
    parameter: Parameter
    way: Way = Way.LINKED
    asset: int = -1
    """If it concerns one alone."""
    kin: Any = None
    """Those of one kin concern different assets, and so can be moved together."""
    rough: bool = False
    """A path may jump as it moves."""
    factor: float = 1.0
    """From the derivative along `move`, to that in the number as the user gave it."""
    place: tuple[int, ...] = ()
    """In its argument."""


class Argument(NamedTuple):
    name: str
    shape: tuple[int, ...]
    axes: tuple[Any, ...]
    """The labels along each, or None."""
    entries: list[Entry]
    """Any others are known to have no effect."""


def names_of(model: Model) -> tuple[str, ...]:
    members = model.models[0] if isinstance(model, MultiAsset) else model
    names = [
        each.name for each in fields(members) if each.compare and each.name not in _NOT_NUMBERS
    ]
    if isinstance(model, MultiAsset):
        names = [name for name in names if all(name in vars(each) for each in model.models)]
        names.append("corr")
    return tuple(name for name in names if getattr(model, name, 0) is not None)


def checked_sensitivities(given: Any, model: Model) -> tuple[str, ...]:
    names = names_of(model)
    if not isinstance(given, Iterable):
        raise TypeError(f"sensitivities must be 'all' or some of {', '.join(names)}, got {given!r}")
    listed = [given] if isinstance(given, str) else given
    chosen = [_checks.choice("sensitivities", name, (*names, "all")) for name in listed]
    return names if "all" in chosen else tuple(dict.fromkeys(chosen))


def arguments(model: Model, name: str, horizon: float) -> Iterator[Argument]:
    """A short rate makes several, and so do assets whose own differ in shape."""
    if name == "corr":
        yield _correlations(model)
    elif name == "rate":
        yield from _rates(model, horizon)
    elif model.several:
        yield from _by_asset(model, name, horizon)
    else:
        yield _own(model, name, horizon, partial(_in_field, name))


def pillars(model: Model, names: Sequence[str]) -> list[float]:
    """Of the curves among these arguments."""
    rate = getattr(model.rate, "curve", model.rate)
    named = [rate] * ("rate" in names) + list(model.dividends) * ("dividend" in names)
    return [time for each in named if isinstance(each, Curve) for time in each.times]


def _in_field(name: str, change: Move, model: Model, shift: float) -> Model:
    return model._with(**{name: change(getattr(model, name), shift)})


def _in_asset(name: str, asset: int, change: Move, model: Model, shift: float) -> Model:
    values = list(getattr(model, name))
    values[asset] = change(values[asset], shift)
    return model._with(**{name: labelled(values, model.labels)})


def _in_member(asset: int, move: Move, model: MultiAsset, shift: float) -> Model:
    return model._with_models({asset: move(model.models[asset], shift)})


def _in_members(move: Move, model: MultiAsset, shift: float) -> Model:
    return model._with_models({k: move(each, shift) for k, each in enumerate(model.models)})


def _by_asset(model: Model, name: str, horizon: float) -> Iterator[Argument]:
    owns, moves = [], list[Move]()
    for asset in range(len(model.initial_prices)):
        if isinstance(model, MultiAsset):
            own = _own(model.models[asset], name, horizon, partial(_in_field, name))
            moves = [partial(_in_member, asset, each.move) for each in own.entries]
        else:
            own = _own(model, name, horizon, partial(_in_asset, name, asset), asset)
            moves = [each.move for each in own.entries]
        pairs = zip(own.entries, moves, strict=True)
        entries = [x._replace(move=move, asset=asset, kin=(name, x.place)) for x, move in pairs]
        owns.append(own._replace(entries=entries))
    yield from _stacked(name, owns, model.labels)


def _stacked(name: str, owns: Sequence[Argument], labels: Any) -> Iterator[Argument]:
    if len({own.shape for own in owns}) > 1:
        for label, own in zip(labels or range(len(owns)), owns, strict=True):
            yield own._replace(name=f"{name}[{label}]")
        return
    entries = [x._replace(place=(k, *x.place)) for k, own in enumerate(owns) for x in own.entries]
    by_axis = zip(*(own.axes for own in owns), strict=True)
    axes = [axis[0] if len(set(axis)) == 1 else None for axis in by_axis]
    yield Argument(name, (len(owns), *owns[0].shape), (labels, *axes), entries)


def _own(
    model: Model, name: str, horizon: float, within: Callable[..., Any], asset: int | None = None
) -> Argument:
    """An argument of one asset. `within(change, model, shift)` applies a change of its value."""
    if name == "vols":
        assert isinstance(model, LocalVol)
        return _surface(model, horizon)
    value = getattr(model, name) if asset is None else getattr(model, name)[asset]
    spread = bump_spread(model, horizon, asset or 0)
    spot = abs(model.initial_prices[asset or 0]) or 0.01
    rough = "vega" in model.rough_greeks

    def entry(change: Move, number: float, **rest: Any) -> Entry:
        low, high = _bounds(model, name, value)
        unit = max(abs(number), _LEAST_UNITS.get(name, 0.01))
        if name == "s0" or isinstance(value, CashDividends):
            unit = spot * spread
        elif name in _SIGNED:
            unit = spread if name == "log_jump_mean" else spread / (horizon or 1.0)
        elif name in ("rho", "beta"):
            unit = 0.5 / max(1.0, abs(math.log(spot)) * (name == "beta"))
        parameter = Parameter(unit, number - low, high - number)
        way = _way(model, name, value, number, parameter)
        jumpy = rough or name == "intensity" or "delta" in model.rough_greeks
        return Entry(partial(within, change), parameter, way, rough=jumpy, **rest)

    return _by_item(name, value, horizon, entry)


def _by_item(name: str, value: Any, horizon: float, entry: Callable[..., Entry]) -> Argument:
    """A number, or those of a term structure that have any effect before the horizon."""
    if isinstance(value, float):
        return Argument(name, (), (), [entry(_plus, value)])
    times, entries, end = value.times, [], horizon * (1 + SAME_TIME)
    if isinstance(value, CashDividends):
        numbers = value.amounts
        for k in np.flatnonzero(np.less_equal(times, end)).tolist():
            entries.append(entry(partial(_item, "amounts", k), numbers[k], place=(k,)))
    elif isinstance(value, PiecewiseConstant):
        numbers = value.values
        for k in np.flatnonzero(np.less([0.0, *times][: len(numbers)], horizon)).tolist():
            entries.append(entry(partial(_item, "values", k), numbers[k], place=(k,)))
    else:
        numbers = value.factors
        for k in np.flatnonzero(
            np.less([0.0, *times[:-1]], horizon) & np.greater(times, 0)
        ).tolist():
            factor = 1.0 if value.quoted_as_rates else -1 / (times[k] * numbers[k])
            entries.append(entry(partial(_zero_rate, k), 0.0, place=(k,), factor=factor))
    axis = (*times, math.inf)[: len(numbers)]
    return Argument(name, (len(numbers),), (axis,), entries)


def _plus(value: Any, shift: float) -> Any:
    return value + shift


def _item(field: str, k: int, value: Any, shift: float) -> Any:
    numbers = list(getattr(value, field))
    numbers[k] += shift
    return replace(value, **{field: numbers})


def _zero_rate(k: int, curve: Curve, shift: float) -> Curve:
    with units.already_judged():
        moved: Curve = _item(
            "factors", k, curve, curve.factors[k] * math.expm1(-shift * curve.times[k])
        )
    return moved


def _bounds(model: Model, name: str, value: Any) -> tuple[float, float]:
    if name == "rho":
        return -1.0, 1.0
    if name == "beta" and isinstance(model, CEV):  # each range has its own step
        return (1.0, 10.0) if value >= 1 else (0.5, 1 - 1e-9) if value >= 0.5 else (-10, 0.5 - 1e-9)
    if name == "beta":
        return 0.0, 1.0
    signed = name in _SIGNED and not isinstance(value, CashDividends)
    return -math.inf if signed or isinstance(model, SDE) else 0.0, math.inf


def _way(model: Model, name: str, value: Any, number: float, parameter: Parameter) -> Way:
    if name == "intensity" and not number:
        return Way.UNDEFINED
    if isinstance(value, CashDividends) and not number:
        return Way.UNDEFINED if model.conditional and not any(value.amounts) else Way.BUMPED
    at_edge = min(parameter.room_below, parameter.room_above) < 10 * TINY_BUMP * parameter.unit
    steep = at_edge and (name == "rho" or (name == "v0" and not model.kappa * model.theta))
    tabulated = name == "beta" and isinstance(model, SABR)
    return (
        Way.BUMPED if steep or tabulated or number < _DIVISORS.get(name, -math.inf) else Way.LINKED
    )


def _rates(model: Model, horizon: float) -> Iterator[Argument]:
    """Every asset of a `MultiAsset` holds the rate, and its own correlation with a short rate."""
    several = isinstance(model, MultiAsset)

    def within(field: str, change: Move, moved: Any, shift: float) -> Any:
        move = partial(
            _in_field, "rate", partial(_in_short_rate, field, change) if field else change
        )
        return (
            _in_members(move, moved, shift) if isinstance(moved, MultiAsset) else move(moved, shift)
        )

    rate, spread = model.rate, bump_spread(model, horizon)
    random = isinstance(rate, HullWhite)

    def on_curve(change: Move, _: float, **rest: Any) -> Entry:
        move = partial(within, "curve" if random else "", change)
        parameter = Parameter(spread / (horizon or 1.0))
        return Entry(move, parameter, rough="rho" in model.rough_greeks, **rest)

    yield _by_item("rate", rate.curve if random else rate, horizon, on_curve)
    if not random:
        return
    rough = "rho" in model.rough_greeks
    for field, least in (("a", 0.05), ("sigma", 1e-3)):
        number = getattr(rate, field)
        parameter = Parameter(max(number, least), number)
        way = Way.LINKED if rate.sigma or field == "a" else Way.UNDEFINED
        entry = Entry(partial(within, field, _plus), parameter, way, rough=rough)
        yield Argument(f"rate.{field}", (), (), [entry])
    owns = []
    for asset, member in enumerate(model.models if several else [model]):
        move: Move = partial(_in_field, "rate", partial(_in_short_rate, "rho", _plus))
        move, rho = partial(_in_member, asset, move) if several else move, member.rate.rho
        parameter = Parameter(0.5, 1 + rho, 1 - rho)
        way = Way.LINKED if abs(rho) < 0.999 else Way.BUMPED
        owns.append(Argument("rate.rho", (), (), [Entry(move, parameter, way, rough=rough)]))
    yield from _stacked("rate.rho", owns, model.labels) if several else owns


def _in_short_rate(field: str, change: Move, rate: HullWhite, shift: float) -> HullWhite:
    with units.already_judged():
        return replace(rate, **{field: change(getattr(rate, field), shift)})


def _correlations(model: Model) -> Argument:
    """Entry `[i, j]` moves `corr[j][i]` too."""
    corr = np.array(model.corr)
    rooms, entries = room_to_move(corr), []
    way = Way.LINKED if isinstance(model, SDE) else Way.BUMPED if model.random_rate else Way.POOLED
    pairs, rough = combinations(range(len(corr)), 2), "delta" in model.rough_greeks
    listed = None if rooms is None else rooms.tolist()
    for i, j in pairs:
        below, above = (listed[0][i][j], listed[1][i][j]) if listed else (0.5, 0.5)
        parameter = Parameter(min(below, above, 0.5), below, above)
        move = partial(_correlated, i, j)
        entries.append(
            Entry(move, parameter, way if listed else Way.UNDEFINED, -1, None, rough, 1.0, (i, j))
        )
    return Argument("corr", corr.shape, (model.labels,) * 2, entries)


def _correlated(i: int, j: int, model: Model, shift: float) -> Model:
    corr = np.array(model.corr)
    corr[i, j] = corr[j, i] = corr[i, j] + shift
    changes: dict[str, Any] = {"corr": labelled(map(tuple, corr.tolist()), labels_of(model.corr))}
    if not isinstance(model, SDE):
        changes["_loadings"] = moved_loadings(model._loadings, i, j, shift)
    return model._copied(**changes)


def _surface(model: LocalVol, horizon: float) -> Argument:
    """The nodes, or the quotes that the surface was fitted to."""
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
        parameter = Parameter(max(vol, 0.01) / (20 if fit else 1), vol)
        move = partial(_quote, number) if fit else partial(_node, tuple(place))
        entries.append(Entry(move, parameter, Way.POOLED, 0, rough=True, place=tuple(place)))
    return Argument("vols", numbers.shape, axes, entries)


def _node(place: tuple[int, ...], model: LocalVol, shift: float) -> Model:
    vols = np.array(model.vols)
    vols[place] += shift
    return model.with_vols(vols)


def _quote(number: int, model: LocalVol, shift: float) -> Model:
    assert model.fit
    change = model.fit.change(number).repeat(2, axis=0)[1:]
    return model.with_vols(np.array(model.vols) * np.exp(shift * change))
