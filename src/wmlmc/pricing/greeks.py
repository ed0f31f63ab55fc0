"""Greeks as finite differences between scenarios that share their random numbers.

Where a path's payoff is smooth enough the bump is tiny, and the difference is the pathwise
derivative. Elsewhere a tiny bump would have a huge variance, so the bump is wide and the stencil
has fourth order. Either way the truncation error is about 1e-6 of the Greek or less.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Contract
from wmlmc.pricing import kinks
from wmlmc.pricing.model import GREEKS, Model

TINY_BUMP = 3e-4
WIDE_BUMP = 0.05
"""Both are shares of the distance over which the price bends."""


class Scenarios(NamedTuple):
    models: list[Model]
    """The model itself, then its bumps."""
    mix: FloatArray
    """See `Program.mix`."""
    units: dict[str, float]
    """A typical size of each Greek, for a price of 1."""


class _Parameter(NamedTuple):
    bump: Callable[[float, int], Model]
    unit: float
    room_below: float = math.inf
    room_above: float = math.inf


def checked_greeks(greeks: Any, model: Model) -> tuple[str, ...]:
    if greeks is None:
        return ()
    if not isinstance(greeks, Iterable):
        raise TypeError(f"greeks must be a sequence of {', '.join(GREEKS)}, got {greeks!r}")
    given = [greeks] if isinstance(greeks, str) else greeks
    names = tuple(dict.fromkeys(_checks.choice("greeks", name, GREEKS) for name in given))
    for name in names:
        if name not in model.greeks:
            raise ValueError(
                f"greeks must be among {model.greeks} for {type(model).__name__}, got {name!r}"
            )
    return names


def scenarios(
    model: Model,
    contract: Contract,
    maturity: float,
    greeks: tuple[str, ...],
    derivatives: int,
    one_path: Callable[[Model], FloatArray],
) -> Scenarios:
    """`derivatives` is how many of them a path's payoff has. `one_path` values a single path."""
    fixed_today = contract.constant and contract.settlement != "barrier"  # a hit stays a hit
    certain = bool(greeks) and (not maturity or model.deterministic or fixed_today)
    models = [model]
    rows: list[dict[int, float]] = [{}]
    units: dict[str, float] = {}
    known: dict[tuple[str, int, float], int] = {}
    for greek in greeks:
        order = 2 if greek == "gamma" else 1
        subject = "delta" if greek == "gamma" else greek
        # Delta shares gamma's scenarios.
        needed = 2 if subject == "delta" and "gamma" in greeks else 1
        wide = derivatives < needed or greek in model.rough_greeks
        for asset in range(1 if greek == "rho" else len(model.initial_prices)):
            parameter = _parameter(subject, model, contract, maturity, asset)
            # A volatility or a spot of 0 has one side only.
            if certain and subject != "vega" and model.initial_prices[asset]:
                parameter = _clear_of_kinks(greek, parameter, asset, contract, one_path)
            row = {}
            for shift, weight in _stencil(parameter, order, wide):
                if (subject, asset, shift) not in known:
                    known[subject, asset, shift] = len(models)
                    models.append(parameter.bump(shift, asset))
                row[known[subject, asset, shift]] = weight
            rows.append(row)
            units[greek] = max(units.get(greek, 0.0), parameter.unit**-order)
    mix = np.zeros((len(rows), len(models)))
    for group, row in enumerate(rows):
        for scenario, weight in row.items():
            mix[group, scenario] = weight
    return Scenarios(models, mix, units)


def _parameter(
    subject: str, model: Model, contract: Contract, maturity: float, asset: int
) -> _Parameter:
    def spread(time: float) -> float:
        return min(1.0, max(1e-3, model.spread(time, asset)))

    if subject == "rho":
        return _Parameter(model.with_rate, spread(maturity) / (maturity or 1.0))
    if subject == "vega":
        base = model.vega_base(asset)
        return _Parameter(model.with_volatility, base or 0.01, room_below=base)
    spot = model.initial_prices[asset]
    below, above = (spot if spot >= 0 else math.inf), math.inf
    # The price has a kink in the spot at a level that is watched from the start.
    if math.isfinite(contract.level) and min(contract.dates, default=0) == 0:
        gap = spot - contract.level
        # Only on dates can the spot be past the level by more than rounding.
        side = (contract.dates and gap) or contract.side
        below, above = (min(below, abs(gap)), above) if side > 0 else (below, abs(gap))
    watched = [] if contract.watch == "fixings" else contract.dates
    first_date = min((date for date in watched if date > 0), default=maturity)
    return _Parameter(model.with_spot, (abs(spot) or 0.01) * spread(first_date), below, above)


def _clear_of_kinks(
    greek: str,
    parameter: _Parameter,
    asset: int,
    contract: Contract,
    one_path: Callable[[Model], FloatArray],
) -> _Parameter:
    """With no noise to smooth the payoff, a Greek may not exist, and a bump may cross a kink."""

    def value_at(shift: float) -> FloatArray:
        return one_path(parameter.bump(shift, asset))

    if kinked := kinks.kinked(value_at, parameter.unit):
        strikes = contract.terms[kinked, 0]
        where = f" for strike {strikes[0]:g}" if len(contract.terms) > 1 else ""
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


def _stencil(parameter: _Parameter, order: int, wide: bool) -> list[tuple[float, float]]:
    """Shifts, and the weights of their excess over the unshifted value."""
    step = parameter.unit * (WIDE_BUMP if wide else TINY_BUMP)
    reach = 2 if wide else 1
    if min(parameter.room_below, parameter.room_above) > reach * step:
        offsets = [offset for offset in range(-reach, reach + 1) if offset]
    else:
        away = 1 if parameter.room_above > parameter.room_below else -1
        offsets = [away * offset for offset in range(1, reach + 3)]
        step *= 0.5
    powers = np.arange(1, len(offsets) + 1)
    taylor = np.array(offsets, dtype=float) ** powers[:, None]
    weights = np.linalg.solve(taylor, (powers == order) * math.factorial(order) / step**order)
    return [(offset * step, weight) for offset, weight in zip(offsets, weights, strict=True)]
