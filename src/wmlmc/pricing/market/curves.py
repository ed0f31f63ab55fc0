"""Parameters that are piecewise constant in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.pricing.market.labels import on_grid


@dataclass(frozen=True)
class PiecewiseConstant:
    """`values[i]` holds up to `times[i]`, and the last value holds from then on.

    There may be as many values as times, or one more.
    """

    times: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        times = _checks.increasing("times", _checks.times("times", self.times, above=0))
        values = _checks.reals("values", on_grid("values", self.values, times=times))
        if len(values) - len(times) not in (0, 1):
            raise ValueError(
                f"values must number {len(times)} or {len(times) + 1} for {len(times)} times, "
                f"got {len(values)}"
            )
        _checks.settle(self, times=times, values=values)

    def __add__(self, shift: float) -> PiecewiseConstant:
        return PiecewiseConstant(self.times, [value + shift for value in self.values])


Curve: TypeAlias = float | PiecewiseConstant


def curve(name: str, value: Any, **bounds: float) -> Curve:
    """A checked number or `PiecewiseConstant`."""
    if isinstance(value, PiecewiseConstant):
        _checks.reals(f"{name}.values", value.values, **bounds)
        return value
    try:
        return _checks.real(name, value, **bounds)
    except TypeError:
        raise TypeError(
            f"{name} must be a real number or a PiecewiseConstant, got {value!r}"
        ) from None


def levels_of(parameter: Curve) -> Sequence[float]:
    return parameter.values if isinstance(parameter, PiecewiseConstant) else (parameter,)


def on_intervals(parameter: Curve, times: FloatArray) -> float | FloatArray:
    """The value within each interval of a grid that holds the parameter's breaks, or in all."""
    if not isinstance(parameter, PiecewiseConstant):
        return parameter
    pieces = np.searchsorted(parameter.times, 0.5 * (times[:-1] + times[1:]))
    return np.asarray(parameter.values, dtype=np.float64).take(pieces, mode="clip")


def columns(times: FloatArray, *parameters: float | FloatArray) -> FloatArray:
    """A stepper's parameters: a row for each interval."""
    table = np.empty((len(times) - 1, len(parameters)))
    for column, parameter in enumerate(parameters):
        table[:, column] = parameter
    return table
