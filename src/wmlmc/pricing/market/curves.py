"""Term structures: parameters that are piecewise constant in time, and discount curves."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import ascending
from wmlmc.pricing.market import units
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.market.horizon import Horizon


@dataclass(frozen=True)
class PiecewiseConstant:
    """`values[i]` holds up to `times[i]`, and the last value holds from then on.

    There may be as many values as times, or one more.
    """

    times: Sequence[float]
    values: Sequence[float]

    horizon: ClassVar[Horizon | None] = None
    """Where values from `from_quantlib` end, if they do."""

    def __post_init__(self) -> None:
        times = _checks.increasing("times", _checks.times("times", self.times, above=0))
        values = along("values", self.values, Axis("times", times, self.times))
        if np.size(values) == len(times) + 1:  # so its labels can show no more than their order
            values = ascending("values", self.values)
        values = _checks.reals("values", values)
        if len(values) - len(times) not in (0, 1):
            raise ValueError(
                f"values must number {len(times)} or {len(times) + 1} for {len(times)} times, "
                f"got {len(values)}"
            )
        _checks.settle(self, times=times, values=values)

    def __add__(self, shift: float) -> PiecewiseConstant:
        if not isinstance(shift, numbers.Real):
            return NotImplemented
        moved = PiecewiseConstant(self.times, [value + shift for value in self.values])
        _checks.settle(moved, horizon=self.horizon)
        return moved


@dataclass(frozen=True)
class Curve:
    """Discount `factors` at the pillars `times`, as a rate or a dividend yield.

    It is log-linear between pillars and 1 at time 0, with a flat forward past the last pillar.
    Pillars are not put on the time grid: each step takes the curve's integral.
    """

    times: Sequence[float]
    factors: Sequence[float]

    quoted_as_rates: ClassVar[bool] = False
    """Whether it was made from zero rates. Its sensitivities are to what it was made from."""
    horizon: ClassVar[Horizon | None] = None
    """Where a curve from `from_quantlib` ends, if it does."""

    def __post_init__(self) -> None:
        times, factors = dated("factors", self.times, self.factors, above=0)
        today = int(times[0] == 0)
        if today and abs(factors[0] - 1) > 1e-9:
            raise ValueError(f"factors[0] must be 1, as times[0] is 0, got {factors[0]!r}")
        if len(times) == today:
            raise ValueError(f"times must hold a pillar after 0, got {self.times!r}")
        units.judge("factors", factors, units.DISCOUNT_FACTOR)
        knots, integrals = np.array([0.0, *times[today:]]), -np.log([1.0, *factors[today:]])
        _checks.settle(self, times=times, factors=factors, _knots=knots, _integrals=integrals)

    if TYPE_CHECKING:
        _knots: ClassVar[FloatArray]
        _integrals: ClassVar[FloatArray]

    @classmethod
    def from_discount_factors(cls, times: Sequence[float], factors: Sequence[float]) -> Curve:
        return cls(times, factors)

    @classmethod
    def from_zero_rates(cls, times: Sequence[float], rates: Sequence[float]) -> Curve:
        """From continuously compounded rates."""
        times, rates = dated("rates", times, rates)
        units.judge("rates", rates, units.RATE)
        exponents = np.multiply(times, rates)
        too_large = abs(exponents) > 700
        _checks.refuse_any("rates", np.array(rates), too_large, "give a finite discount factor")
        with units.already_judged():
            made = cls(times, np.exp(-exponents).tolist())
        _checks.settle(made, quoted_as_rates=True)
        return made

    @property
    def forwards(self) -> tuple[float, ...]:
        """The instantaneous rate up to each pillar after 0."""
        return tuple((np.diff(self._integrals) / np.diff(self._knots)).tolist())

    def discount(self, time: ArrayLike) -> Any:
        """What 1 paid at `time` is worth now. An array of times gives an array."""
        if self.horizon:
            self.horizon.check("time", float(np.max(time, initial=0.0)))
        return np.exp(-self.integral(time))

    def integral(self, time: ArrayLike) -> Any:
        """Of the forward rate, from 0 to `time`."""
        beyond = np.maximum(np.subtract(time, self._knots[-1]), 0.0)
        return (
            np.interp(np.asarray(time), self._knots, self._integrals) + self.forwards[-1] * beyond
        )

    def __add__(self, shift: float) -> Curve:
        """The parallel shift."""
        if not isinstance(shift, numbers.Real):
            return NotImplemented
        factors = np.multiply(self.factors, np.exp(np.multiply(self.times, -shift)))
        with units.already_judged():
            moved = Curve(self.times, factors.tolist())
        _checks.settle(moved, quoted_as_rates=self.quoted_as_rates, horizon=self.horizon)
        return moved


Stepwise: TypeAlias = float | PiecewiseConstant
TermStructure: TypeAlias = Stepwise | Curve


def added(first: TermStructure, second: TermStructure) -> TermStructure:
    """Return the sum of two rates. It is a `Curve` if either of them is."""
    if not isinstance(second, PiecewiseConstant | Curve):
        return first + second if second else first
    if not isinstance(first, PiecewiseConstant | Curve):
        return added(second, first)
    ends = np.union1d(first.times, second.times)
    ends = np.append(ends[ends > 0], ends[-1] + 1)  # The last interval has the rate for all time.
    total: PiecewiseConstant | Curve
    if isinstance(first, Curve) or isinstance(second, Curve):
        factors = np.exp(-integral_of(first, ends) - integral_of(second, ends))
        total = Curve(ends.tolist(), factors.tolist())
    else:
        grid = np.append(0.0, ends)
        values = np.add(on_intervals(first, grid), on_intervals(second, grid))
        total = PiecewiseConstant(ends[:-1].tolist(), values.tolist())
    _checks.settle(total, horizon=min(filter(None, (first.horizon, second.horizon)), default=None))
    return total


def dated(
    name: str, times: Any, values: Any, repeats: bool = False, **bounds: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Checked times from 0 on, and a value for each. A pandas Series is matched by its index."""
    given, times = times, _checks.times("times", times, at_least=0)
    if not (repeats and list(times) == sorted(times)):
        _checks.increasing("times", times)
    values = _checks.reals(name, along(name, values, Axis("times", times, given)), **bounds)
    if len(values) != len(times):
        longer = name if len(values) > len(times) else "times"
        raise ValueError(
            f"{name} must number {len(times)}, one for each of times, got {len(values)}: "
            f"{longer}[{min(len(times), len(values))}] has no partner"
        )
    return times, values


def curve(name: str, value: Any, *also: type, **bounds: float) -> Any:
    """A checked number or `PiecewiseConstant`, or an instance of one of the types `also`."""
    if isinstance(value, PiecewiseConstant):
        _checks.reals(f"{name}.values", value.values, **bounds)
        return value
    if isinstance(value, also):
        return value
    try:
        return _checks.real(name, value, **bounds)
    except TypeError:
        kinds = " or a ".join(kind.__name__ for kind in (PiecewiseConstant, *also))
        raise TypeError(f"{name} must be a real number or a {kinds}, got {value!r:.400}") from None


def levels_of(parameter: TermStructure) -> Sequence[float]:
    if isinstance(parameter, Curve):
        return parameter.forwards
    return parameter.values if isinstance(parameter, PiecewiseConstant) else (parameter,)


def on_intervals(parameter: TermStructure, times: FloatArray) -> float | FloatArray:
    """The mean within each interval of a grid that holds any `PiecewiseConstant`'s breaks."""
    if isinstance(parameter, Curve):
        return np.asarray(np.diff(parameter.integral(times)) / np.diff(times))
    if not isinstance(parameter, PiecewiseConstant):
        return parameter
    pieces = np.searchsorted(parameter.times, 0.5 * (times[:-1] + times[1:]))
    return np.asarray(parameter.values, dtype=np.float64).take(pieces, mode="clip")


def integral_of(parameter: TermStructure, times: ArrayLike) -> FloatArray:
    """From 0 to each of any `times`."""
    if isinstance(parameter, Curve):
        return np.asarray(parameter.integral(times))
    if not isinstance(parameter, PiecewiseConstant):
        return np.asarray(np.multiply(parameter, times))
    knots = np.array([0.0, *parameter.times, parameter.times[-1] + 1 + np.max(times)])
    totals = np.cumsum([0.0, *(on_intervals(parameter, knots) * np.diff(knots))])
    return np.asarray(np.interp(np.asarray(times), knots, totals))


def columns(times: FloatArray, *parameters: float | FloatArray) -> FloatArray:
    """A stepper's parameters: a row for each interval."""
    table = np.empty((len(times) - 1, len(parameters)))
    for column, parameter in enumerate(parameters):
        table[:, column] = parameter
    return table
