"""Greeks as finite differences between scenarios that share their random numbers.

Where a path's payoff is smooth enough the bump is tiny, and the difference is the pathwise
derivative. Elsewhere a tiny bump would have a huge variance, so the bump is wide and the stencil
has fourth order. Its residual, which is its excess over the stencil of the next lower order on the
same scenarios, measures its truncation error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.pricing import kinks
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.models.model import GREEKS, Model
from wmlmc.pricing.payoff import Kink

MOVES = {
    "delta": "with_spot",
    "gamma": "with_spot",
    "vega": "with_volatility",
    "rho": "with_rate",
}
"""The model's method that bumps it for each Greek."""
ALL_GREEKS = (*GREEKS, "theta", "cross_gamma")
TINY_BUMP = 3e-4
WIDE_BUMP = 0.05
"""Both are shares of the distance over which the price bends."""

Shift = TypeVar("Shift")


class Widths(NamedTuple):
    """How wide bumps and density windows are sized."""

    share: float = 1.0
    """Of their usual width. A run lowers it if their truncation error is too large."""
    measured: bool = True
    """Whether that error is sampled. It is not for a checkpoint from release 0.2 or earlier."""
    reach: int = 2
    """The bumps on each side of a wide stencil. 3 gives it sixth order."""

    @property
    def residual_gain(self) -> float:
        """What a wide stencil's residual is multiplied by, so that a kink shows in either order."""
        return self.measured * 4.0 ** (self.reach - 2)


class Scenarios(NamedTuple):
    models: list[Model]
    """The model itself, then its bumps."""
    mix: FloatArray
    """See `Program.mix`."""
    units: dict[str, float]
    """A typical size of each Greek, for a price of 1."""
    plan: Any = None
    """If `mix` cannot give the Greeks, the `risk.plan.Plan` that does. `mix` then counts them."""
    passes: Any = None
    """From a draft to its `Program.risks`, under that plan."""

    @classmethod
    def alone(cls, model: Model) -> Scenarios:
        return cls([model], np.zeros((1, 1)), {})

    @property
    def gains(self) -> FloatArray:
        """How much the value and each Greek magnify an error in a scenario's value."""
        return np.asarray(
            self.plan.gains if self.plan else np.maximum(1.0, abs(self.mix).sum(axis=1))
        )


class Certain(NamedTuple):
    """The outputs in which nothing is random."""

    names: list[str]
    """As a message would add them."""
    values: Callable[[Model], FloatArray]


class Parameter(NamedTuple):
    """The distance over which the price bends as a number moves, and how far it may move."""

    unit: float
    room_below: float = math.inf
    room_above: float = math.inf
    reach: int = 2
    """See `Widths.reach`."""

    def widened(self, widths: Widths, factor: float = 1.0) -> Parameter:
        """As a wide stencil takes it."""
        return self._replace(unit=factor * widths.share * self.unit, reach=widths.reach)


def checked_greeks(greeks: Any, model: Model) -> tuple[str, ...]:
    if greeks is None or (type(greeks) is tuple and not greeks):
        return ()
    if not isinstance(greeks, Iterable):
        raise TypeError(f"greeks must be a sequence of {', '.join(ALL_GREEKS)}, got {greeks!r}")
    given = [greeks] if isinstance(greeks, str) else greeks
    names = tuple(dict.fromkeys(_checks.choice("greeks", name, ALL_GREEKS) for name in given))
    allowed = (*model.greeks, "theta", *["cross_gamma"] * model.several)
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"greeks must be among {allowed} for {type(model).__name__}, got {name!r}"
            )
    return names


def moved(greek: str, asset: int, model: Model, shift: float) -> Model:
    bumped: Model = getattr(model, MOVES[greek])(shift, asset)
    return bumped


def bump_spread(model: Model, time: float, asset: int = 0) -> float:
    return min(1.0, max(1e-3, model.spread(time, asset)))


def least_volatility(model: Model, asset: int) -> float:
    """How far vega's shift can go down. It moves all of a surface, and not only the spot's part."""
    member = model.models[asset] if hasattr(model, "models") else model
    return min(map(min, member.vols)) if isinstance(member, LocalVol) else model.vega_base(asset)


def parameter_of(
    subject: str, model: Model, asset: int, maturity: float, first_date: float, levels: list[Kink]
) -> Parameter:
    if subject == "rho":
        return Parameter(bump_spread(model, maturity, asset) / (maturity or 1.0))
    if subject == "vega":
        return Parameter(model.vega_base(asset) or 0.01, room_below=least_volatility(model, asset))
    spot = model.initial_prices[asset]
    below, above = (spot if spot >= 0 else math.inf), math.inf
    for level, side in levels:
        gap = abs(spot - level)
        below, above = (min(below, gap), above) if side > 0 else (below, min(above, gap))
    if not below and not above:
        raise ValueError(
            f"greeks cannot bump s0 = {spot:g}, as some payoffs have a kink just below it and "
            "others just above: price them apart"
        )
    return Parameter((abs(spot) or 0.01) * bump_spread(model, first_date, asset), below, above)


def clear_of_kinks(
    greek: str, subject: str, parameter: Parameter, model: Model, asset: int, certain: Certain
) -> Parameter:
    """With no noise to smooth the payoff, a Greek may not exist, and a bump may cross a kink."""

    def value_at(shift: float) -> FloatArray:
        return certain.values(moved(subject, asset, model, shift))

    if kinked := kinks.kinked(value_at, parameter.unit):
        where = certain.names[kinked[0]]
        raise ValueError(
            f"greeks must exist, got {greek!r}, which is undefined{where}: nothing is random here, "
            "and the value is at a kink or a jump, as at expiry with the spot at the strike"
        )
    reach = 2 * WIDE_BUMP * parameter.unit
    if min(parameter.room_below, parameter.room_above) <= reach:
        return parameter
    if side := kinks.kinked_side(value_at, reach):
        return parameter._replace(room_above=0) if side > 0 else parameter._replace(room_below=0)
    return parameter


def stencil(
    parameter: Parameter, order: int, wide: bool, *, inner: bool = False
) -> list[tuple[float, float]]:
    """Shifts, and the weights of their excess over the unshifted value.

    The `inner` stencil leaves out the farthest shifts, and so has a lower order.
    """
    step = parameter.unit * (WIDE_BUMP if wide else TINY_BUMP)
    reach = parameter.reach if wide else 1
    if min(parameter.room_below, parameter.room_above) > reach * step:
        offsets = [offset for offset in range(-reach, reach + 1) if offset]
    else:
        away = 1 if parameter.room_above > parameter.room_below else -1
        offsets = [away * offset for offset in range(1, reach + 3)]
        step = min(0.5 * step, max(parameter.room_above, parameter.room_below) / (reach + 3))
    if inner:
        offsets = [offset for offset in offsets if abs(offset) < abs(offsets[-1])]
    weights = _weights(tuple(offsets), order)
    return [(k * step, weight / step**order) for k, weight in zip(offsets, weights, strict=True)]


def mixed_stencil(
    first: Parameter, second: Parameter, wide: bool, *, inner: bool = False
) -> list[tuple[tuple[float, float], float]]:
    """Pairs of shifts, and their weights in the derivative in both."""
    a, b = (stencil(each, 1, wide, inner=inner) for each in (first, second))
    if any(each[0][0] * each[-1][0] > 0 for each in (a, b)):  # next to a kink, it has one side
        a, b = ([*each, (0.0, -sum(weight for _, weight in each))] for each in (a, b))
        return [((x, y), u * v) for x, u in a for y, v in b if x or y]
    # Along the diagonal the second derivative holds both gammas and twice the cross gamma.
    along = zip(*(stencil(each, 2, wide, inner=inner) for each in (first, second)), strict=True)
    return [
        (shifts, sign * 0.5 * weight * x / y)
        for (x, weight), (y, _) in along
        for shifts, sign in (((x, y), 1), ((x, 0.0), -1), ((0.0, y), -1))
    ]


def with_residual(
    formula: Callable[..., list[tuple[Shift, float]]], gain: float
) -> list[tuple[bool, Shift, float]]:
    """A stencil's terms, and then those of `gain` times its residual, which are marked True."""
    terms = [(False, shift, weight) for shift, weight in formula()]
    if gain:
        terms += [(True, shift, gain * weight) for _, shift, weight in terms]
        terms += [(True, shift, -gain * weight) for shift, weight in formula(inner=True)]
    return terms


@cache
def _weights(offsets: tuple[int, ...], order: int) -> list[float]:
    powers = np.arange(1, len(offsets) + 1)
    taylor = np.array(offsets, dtype=float) ** powers[:, None]
    weights: list[float] = np.linalg.solve(
        taylor, (powers == order) * math.factorial(order)
    ).tolist()
    return weights
