"""Refuses a maturity past the end of market data that must not be extrapolated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from wmlmc.pricing.grid import PAST_MATURITY

_MARKET_ARGUMENTS = ("rate", "dividend", "continuous_yield", "sigma", "curve", "model", "models")


class Horizon(NamedTuple):
    """The last time at which a curve or a surface is known, and why it is the last."""

    time: float
    reason: str

    def check(self, name: str, time: float) -> None:
        if time > self.time * (1 + PAST_MATURITY):
            raise ValueError(f"{name} must be at most {self.time:.6g}, got {time:g}: {self.reason}")


def check_maturity(model: Any, maturity: float) -> None:
    """Raise if any of the model's market data ends before `maturity`."""
    if horizon := min(_horizons(model), default=None):
        horizon.check("maturity", maturity)


def _horizons(data: Any) -> Iterator[Horizon]:
    if horizon := getattr(data, "horizon", None):
        yield horizon
    parts = data if isinstance(data, tuple) else (getattr(data, x, 0.0) for x in _MARKET_ARGUMENTS)
    for part in parts:
        if not isinstance(part, float | None):
            yield from _horizons(part)
