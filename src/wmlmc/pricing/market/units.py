"""Asks whether a vol, rate or yield that is far too large was typed in percent or in cash."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from wmlmc._warnings import InputWarning, warn


class Unit(NamedTuple):
    doubtful: float
    """The least size that is likelier a slip than a market."""
    question: str


VOLATILITY = Unit(5.0, "was percent meant? A volatility of 20% is 0.2.")
VARIANCE = Unit(4.0, "was percent meant? It is a variance, so a volatility of 20% is 0.04.")
RATE = Unit(1.0, "was percent meant? A rate of 5% is 0.05.")
DISCOUNT_FACTOR = Unit(5.0, "was percent meant? A bond at 97.5 has a factor of 0.975.")
YIELD = Unit(1.0, "was percent or cash meant? It is a continuous yield, so 5% a year is 0.05.")
MONEYNESS = Unit(10.0, "was percent or a price meant? At the money is 1.")

_judging = ContextVar("judging", default=True)


@contextmanager
def already_judged() -> Iterator[None]:
    """For the library's own copies of a model, which must not repeat its warnings."""
    token = _judging.set(False)
    try:
        yield
    finally:
        _judging.reset(token)


def judge(name: str, value: Any, unit: Unit) -> None:
    """Warn once if a number, a curve, or tuples of them hold a doubtful size."""
    if (found := _first_doubtful(value, unit.doubtful)) and _judging.get():
        position, number = found
        warn(InputWarning(f"{name}{position} = {number:g} is very large: {unit.question}"))


def judge_scaled_sigma(
    sigma: float, level: float, power: float, doubtful: float, name: str = "sigma"
) -> None:
    """For a diffusion of `sigma * S ** power`, whose sigma may rightly be of any size."""
    if sigma < 1 or not level or not _judging.get():
        return
    log_volatility = math.log(sigma) + (power - 1) * math.log(level)
    if log_volatility >= math.log(doubtful):
        warn(
            InputWarning(
                f"{name} = {sigma:g} is very large: was percent meant? At a level of {level:g}, "
                f"it is a relative volatility of {doubtful:.0%} or more."
            )
        )


def _first_doubtful(value: Any, least: float) -> tuple[str, float] | None:
    if isinstance(value, float):
        return ("", value) if abs(value) >= least else None
    if not isinstance(value, tuple):  # other market data is judged as it is made
        if not hasattr(value, "values"):
            return None
        found = _first_doubtful(value.values, least)
        return found and (f".values{found[0]}", found[1])
    for position, entry in enumerate(value):
        if found := _first_doubtful(entry, least):
            return f"[{position}]{found[0]}", found[1]
    return None
