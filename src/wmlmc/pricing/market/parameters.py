"""Declares the numeric arguments of a model, for its own checks and for its sensitivities."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

from wmlmc import _checks
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import PiecewiseConstant, curve


class Point(NamedTuple):
    """One number of an argument, in the problem whose sensitivity to it is wanted."""

    value: float
    model: Any
    """The one-asset model that holds it."""
    spot: float
    """The size of that asset's price, which is never 0."""
    spread: float
    """The deviation of its log price at the horizon."""
    horizon: float


def relative(least: float) -> Callable[[Point], float]:
    """Return the scale of a number that matters in proportion to itself, down to `least`."""
    return partial(_relative, least)


def _relative(least: float, at: Point) -> float:
    return max(abs(at.value), least)


def cash_scale(at: Point) -> float:
    return at.spot * at.spread


def rate_scale(at: Point) -> float:
    return at.spread / (at.horizon or 1.0)


class Parameter(NamedTuple):
    """A numeric argument. Its bounds hold for each of its numbers."""

    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    kinds: tuple[type, ...] = ()
    """The term structures that may stand for a number. Any list includes `PiecewiseConstant`."""
    shape: Literal["one", "assets", "correlations", "surface"] = "one"
    """A model checks an argument of any other shape than one value itself."""
    unit: units.Unit | None = None
    """It is given if a user might type the argument in percent."""
    scale: Callable[[Point], float] = relative(0.01)
    """Returns the change over which a price stops being linear. Bumps are a share of that."""
    adjoint: Callable[[Point], bool] | None = None
    """Returns False where the steps' derivative in it is unreliable, so that it must be bumped."""
    breaks: tuple[float, ...] = ()
    """The values from which the model takes another scheme. No bump crosses one."""
    squared: bool = False
    """Whether it is the square of a volatility. Vega is then the derivative in its root."""
    of_variance: bool = False
    """Whether it moves a random variance, which may stick at zero."""
    counts_jumps: bool = False
    """Whether it changes the number of jumps on a path."""
    adds_noise: bool = False
    """Whether the model draws less noise when it is 0, where its sensitivity is then undefined."""

    def checked(self, name: str, value: Any) -> Any:
        """Return one value as the model keeps it, or raise an error that gives `name`."""
        if not self.kinds or type(value) is float:
            return _checks.real(
                name, value, above=self.above, at_least=self.at_least, at_most=self.at_most
            )
        others = (kind for kind in self.kinds if kind is not PiecewiseConstant)
        return curve(name, value, *others, **self.bounds)

    @property
    def bounds(self) -> dict[str, float]:
        named = {"above": self.above, "at_least": self.at_least, "at_most": self.at_most}
        return {name: bound for name, bound in named.items() if bound is not None}

    def range_around(self, value: float) -> tuple[float, float]:
        """Return the least and the greatest values to which a bump may move `value`."""
        lows = [x for x in (self.above, self.at_least, *self.breaks) if x is not None]
        highs = [x - 1e-9 for x in self.breaks if x > value]
        highs.append(math.inf if self.at_most is None else self.at_most)
        return max((x for x in lows if x <= value), default=-math.inf), min(highs)


def _half(at: Point) -> float:
    return 0.5


def _clear_of_one(at: Point) -> bool:
    """Steps hold sqrt(1 - rho^2), whose derivative is infinite at either bound."""
    return abs(at.value) <= 0.9985


CORRELATION = Parameter(at_least=-1, at_most=1, scale=_half, adjoint=_clear_of_one)


def check_parameters(owner: Any, parameters: Mapping[str, Parameter]) -> None:
    """Replace the arguments of a frozen dataclass by their checked values, and warn of slips."""
    values = vars(owner)
    for name, parameter in parameters.items():
        if parameter.shape == "one":
            values[name] = parameter.checked(name, values[name])
    for name, parameter in parameters.items():
        value, unit = values[name], parameter.unit
        if unit and not (type(value) is float and abs(value) < unit.doubtful):
            units.judge(name, value, unit)
