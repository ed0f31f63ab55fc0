"""A standard normal Z, such that given all other noise each log price is a straight line in Z.

Move Z by u, and a log price moves by its slope times u. Slopes are vectors, which add as the slopes
do. One with no negative entry is never negative, on any path and in any scenario.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Expression, leaf
from wmlmc.pricing.draft import Draft
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule
from wmlmc.process.program import SAME_TIME


class Direction(ABC):
    normal: Expression
    """The value of Z that the path drew."""
    fixed = False
    """Whether the entries of a slope are its values, the same on every path."""

    @abstractmethod
    def slope(self, date: float, asset: int) -> FloatArray:
        """Return the slope of an asset's log price on a date."""

    @abstractmethod
    def size(self, slope: FloatArray) -> Any:
        """Return a slope as a number or an expression."""

    @abstractmethod
    def margin(self, dates: tuple[float, ...], asset: int, side: float, level: float) -> Expression:
        """Return how far Z can move toward a barrier before the price touches it on a date."""

    def is_all_that_moves(self, dates: Sequence[float]) -> bool:
        """Return whether the prices on these dates depend on Z alone."""
        return False


def direction_of(draft: Draft, dates: Sequence[float]) -> Direction | None:
    """Return a direction for prices on these dates, which are in order and after time 0."""
    models = draft.bumps.models
    if draft.model.random_rate or draft.dynamics[0].dividends:
        return None  # a shift of the noise would move the discount, or not pass through a drop
    if draft.model.conditional:
        fits = len(draft.model.initial_prices) == 1 and all(each.diffusive for each in models)
        return _OwnNoise(dates) if fits else None
    end = int(_boundaries(draft.times, dates[-1]))
    grids = np.array([draft.times_of(scenario)[: end + 1] for scenario in range(len(models))])
    exposures = (
        x.linear_noise(draft.setting.scheme, t) for x, t in zip(models, grids, strict=True)
    )
    known = [each for each in exposures if each is not None]
    if len(known) < len(models):
        return None
    sigmas, mix = np.array([sigma for sigma, _ in known]), raising_all(known[0][1])
    if mix is None or not sigmas[:, :, 0].all():
        return None
    alone = len(mix) == 1 and not draft.dynamics[0].jumps
    along = np.array([loadings @ mix for _, loadings in known])
    return _FactorEnd(grids, sigmas * along[:, :, None], mix, alone)


class _FactorEnd(Direction):
    """The last value of a mix of the Brownian factors. A slope has an entry for each scenario."""

    fixed = True

    def __init__(
        self, grids: FloatArray, exposures: FloatArray, mix: FloatArray, alone: bool
    ) -> None:
        end, roots = grids.item(-1), np.sqrt(grids[:, -1] - grids[:, 0])
        self.times, self.steady = grids[0], alone and not np.ptp(exposures, axis=2).any()
        self.slopes = np.cumsum(exposures * np.diff(grids)[:, None], axis=2) / roots[:, None, None]
        parts = [
            leaf(Reading(seen.Brownian((end,), Rule.STEPS, factor), "total")) * self.size(x / roots)
            for factor, x in enumerate(mix.tolist())
            if x
        ]
        self.normal = sum(parts[1:], parts[0])

    def slope(self, date: float, asset: int) -> FloatArray:
        return self.slopes[:, asset, _boundaries(self.times, date) - 1]

    def size(self, slope: FloatArray) -> Any:
        sizes = tuple(slope.tolist())
        return sizes[0] if len(set(sizes)) == 1 else leaf(seen.Known(sizes))

    def margin(self, dates: tuple[float, ...], asset: int, side: float, level: float) -> Expression:
        # Scenarios whose slopes are in proportion, as most are, share one observer.
        slopes = self.slopes[:, asset, _boundaries(self.times, dates) - 1]
        shapes, waiting = slopes[:, -1:] / slopes, np.ones(len(slopes), bool)
        parts: list[Expression] = []
        while waiting.any():
            shape = shapes[waiting.argmax()]
            alike = waiting & (abs(shapes / shape - 1).max(axis=1) < 1e-12)
            waiting &= ~alike
            watch = seen.Margin(dates, Rule.DATES, asset, side, level, tuple(shape.tolist()), False)
            parts.append(leaf(Reading(watch, "value")) * self.size(alike / slopes[:, -1]))
        return sum(parts[1:], parts[0])

    def is_all_that_moves(self, dates: Sequence[float]) -> bool:
        return self.steady and len(dates) == 1


class _OwnNoise(Direction):
    """The noise that a conditional forecast integrates: a Brownian motion on the variance's clock.

    A slope has an entry for the variance between each date and the one before.
    """

    def __init__(self, dates: Sequence[float]) -> None:
        self.dates = np.array(dates)
        last = (dates[-1],)
        end = leaf(Reading(seen.Price(last, Rule.DATES, 0, True), "value"))
        # With no variance the difference is rounding error, which must not become a large Z.
        self.deviation = self._forecast(dates[-1], "deviation") + 1e-13
        self.inverse = 1 / self.deviation
        self.normal = (end - self._forecast(dates[-1], "centre")) * self.inverse

    def slope(self, date: float, asset: int) -> FloatArray:
        return (self.dates <= date).astype(np.float64)

    def size(self, slope: FloatArray) -> Any:
        shares = slope - np.append(slope[1:], 0.0)
        variance = sum(
            self._forecast(self.dates.item(k), "deviation") ** 2 * shares.item(k)
            for k in np.flatnonzero(shares)
        )
        return variance * self.inverse if shares.any() else 0.0

    def margin(self, dates: tuple[float, ...], asset: int, side: float, level: float) -> Expression:
        watch = seen.Margin(dates, Rule.DATES, asset, side, level, (1.0,) * len(dates), True)
        return leaf(Reading(watch, "value")) * self.deviation

    def _forecast(self, date: float, row: str) -> Expression:
        return leaf(Reading(seen.Forecast((date,), Rule.DATES, 0, True), row))


def _boundaries(times: FloatArray, dates: Any) -> Any:
    """Return the dates' positions among the base times."""
    return np.searchsorted(times[:-1], np.subtract(dates, SAME_TIME * times[-1]))


def raising_all(loadings: FloatArray) -> FloatArray | None:
    """Return a unit vector of the factors that raises every asset, if a simple one does."""
    even = np.linalg.lstsq(loadings, np.ones(len(loadings)), rcond=None)[0]
    even /= np.linalg.norm(even) + 1e-300
    least = (loadings @ even).min()
    # The first factor has the best Sobol coordinate, and takes one observer.
    for sign in (1.0, -1.0):
        if (sign * loadings[:, 0]).min() > max(0.5 * least, 1e-3):
            return np.append(sign, np.zeros(loadings.shape[1] - 1))
    return even.astype(np.float64) if least > 1e-3 else None
