"""Fits a local volatility to a Black surface, and checks it on dates and strikes in between.

The fit starts from the surface's pillars, where they can be found. It then takes more dates until
it reprices the whole surface. A miss is a price's error over the price at the money on that date.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._warnings import InputWarning, warn
from wmlmc.pricing.implied.black import time_value
from wmlmc.pricing.implied.fit import select
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.grid import Grid
from wmlmc.pricing.implied.smiles import Flags
from wmlmc.pricing.implied.surface import SurfaceFit, fit_surface
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import integral_of
from wmlmc.pricing.market.horizon import Horizon
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.quantlib.term_structures import Clock, corners, ladder, variance

MOST_PILLARS = 40
"""A surface that bends more often along an axis is smooth there, or has a day counter's ripple."""
MOST_EXPIRIES = 100
"""The time to fit grows as the cube of their number."""
CHECKED = np.linspace(-3, 3, 25)
"""The strikes of each date, in deviations from the forward. Every second one can be a quote."""
AIM = 0.25
"""The fit stops at this share of the tolerance, as the dates that it checks are not all dates."""
MOST_FITS = 6
ARBITRAGE = 0.006
"""Pillars are refused if moving each by this much volatility leaves arbitrage among them."""
LEAST_YEARS = 1.0
"""A surface that is missed sooner than this is refused. A later miss only ends the model."""
DAILY_YEARS = 3
"""A surface that has no last date is read monthly after this, as such ones are slow to read."""


def fitted_surface(
    black: Any,
    s0: float,
    clock: Clock,
    market: dict[str, Any],
    expiries: Sequence[Any] | None,
    strikes: Sequence[float] | None,
    tolerance: float,
) -> LocalVol:
    surface = _Surface(black, s0, clock, market, tolerance)
    if expiries is None and strikes is None:
        return surface.model()
    model = surface.model_at(expiries, strikes)
    assert model.fit
    misses = surface.misses(model.fit)
    fitted = surface.table.times <= model.fit.quotes.times[-1]
    # Whoever chooses the quotes has chosen a coarser fit, so only a plain miss is worth a warning.
    if misses[fitted].max(initial=0.0) > 2 * tolerance:
        warn(InputWarning(f"fitted at these expiries and strikes, {surface.worst(misses[fitted])}"))
    misses[fitted] = 0.0
    with units.already_judged():
        return replace(model, horizon=surface.horizon(misses))


class _Surface:
    """A Black surface, tabulated on the days and strikes at which a fit is checked."""

    def __init__(
        self, black: Any, s0: float, clock: Clock, market: dict[str, Any], tolerance: float
    ) -> None:
        self.black, self.s0, self.clock, self.market = black, s0, clock, market
        self.tolerance, self._market = tolerance, Market(s0, **market)
        self.last_pillar = clock.last_day("volatility", black)
        days, variances = self._at_the_spot()
        times = clock.times[days]
        self.last_day = int(days[-1])
        self.pillar_strikes = self._strike_pillars()
        self.pillar_days = self._day_pillars()
        # Days enough that the variance is nearly straight between them, however sharp its events.
        self.turns = days[_turns(times, variances, tolerance)].tolist()
        finer = days[_turns(times, variances, AIM * tolerance)[: 2 * MOST_EXPIRIES]].tolist()
        chosen = {*self.pillar_days, *self.turns, *finer, *ladder(self.last_day, 1.2)}
        self.days = np.array(sorted(day for day in chosen if days[0] <= day <= self.last_day))
        deviations = np.sqrt(np.interp(clock.times[self.days], times, variances))
        self.table, self.quotable = self._tabulated(deviations)
        # The dates before which the model must not end.
        self.needed = self.days <= self.last_pillar
        if not self.pillar_strikes:
            self.needed &= self.table.times <= LEAST_YEARS
        # Past the last pillar misses grow steadily, so the model ends well before they matter.
        self.limits = np.where(self.days > self.last_pillar, tolerance / 2, tolerance)
        self.interpolated = self._between_pillars()
        self.quotable &= ~self.interpolated

    def model(self) -> LocalVol:
        """Return the best of the fits. It ends before the first later date that it misses."""
        fit, _ = min(self._fits(), key=lambda pair: self._rank(pair[1]))
        early = (misses := self.misses(fit))[self.needed]
        if early.max(initial=0.0) > self.tolerance:
            if not self.pillar_strikes:
                raise ValueError(
                    "process must have a surface that a local volatility reprices, but "
                    f"{self.worst(early)}. The surface has arbitrage or a sharp kink there. Smooth "
                    "it, raise tolerance, or give expiries and strikes."
                )
            warn(
                InputWarning(
                    "the fit keeps to the surface's pillars, and no smooth smile follows the "
                    f"straight lines between them: {self.worst(early)}. See the model's fit."
                )
            )
        return LocalVol._from_fit(fit, self.horizon(misses * ~self.needed[:, None]))

    def model_at(self, expiries: Sequence[Any] | None, strikes: Sequence[float] | None) -> LocalVol:
        """Fit at the user's dates or strikes, and at our own on an axis that is left to us."""
        if expiries is None:
            expiries = [self.clock.dates[day] for day in self.pillar_days or self._first_days()]
        if strikes is None:
            strikes = self.pillar_strikes or self.table.strikes[self.quotable.any(axis=0)].tolist()
        years = np.array([self.clock.rates.timeFromReference(date) for date in expiries])
        variances = [
            [self.black.blackVariance(x, float(k), True) for k in strikes] for x in expiries
        ]
        with np.errstate(invalid="ignore", divide="ignore"):
            vols = np.sqrt(np.array(variances) / years[:, None])
        return LocalVol.from_implied(self.s0, years.tolist(), strikes, vols, **self.market)

    def misses(self, fit: SurfaceFit) -> FloatArray:
        """Return each checked option's miss, which is 0 where the table has none."""
        options, misses = self.table.smiles(self._market), np.zeros(self.table.vols.shape)
        x, widths = options.moneyness, options.by_quote(options.widths)
        ours = time_value(x, fit.calibration.implied(options) * np.sqrt(options.times))
        gaps = abs(ours - time_value(x, options.deviations))
        misses.flat[options.places] = gaps / time_value(0 * x, widths)
        return misses

    def worst(self, misses: FloatArray) -> str:
        row, column = np.unravel_index(misses.argmax(), misses.shape)
        return (
            f"the model misses the option of {self.clock.dates[self.days[row]].ISO()} struck at "
            f"{self.table.strikes[column]:.6g} by {misses.max():.1%} of the price at the money, "
            f"and tolerance is {self.tolerance:g}"
        )

    def horizon(self, misses: FloatArray) -> Horizon:
        """Return the last date before the first miss, or else the surface's own last date."""
        missed = misses.max(axis=1) > self.limits
        if not missed.any():
            return self.clock.horizon("volatility", self.last_day, self.black)
        first = int(missed.argmax())
        reason = f"later dates stray from QuantLib's surface: {self.worst(misses[: first + 1])}"
        return Horizon(float(self.table.times[first - 1]), reason)

    def _rank(self, misses: FloatArray) -> tuple[int, float]:
        """A fit is better if it holds for longer, and then if it holds more closely."""
        worst = misses.max(axis=1)
        missed = worst > self.limits
        if self.pillar_strikes:  # an early miss is then reported, and does not end the model
            missed &= ~self.needed
        held = int(missed.argmax()) if missed.any() else len(worst)
        return -held, float(worst[: max(held, 1)].max())

    def _fits(self) -> Iterator[tuple[SurfaceFit, FloatArray]]:
        """Yield fits to more and more quotes, with their misses, until one is close enough."""
        table = self.table
        if self.pillar_days and self.pillar_strikes:
            columns = np.isin(table.strikes, self.pillar_strikes)
            pillars = np.outer(np.isin(self.days, self.pillar_days), columns)
            fit = self._fit(pillars, None, ARBITRAGE)
            yield fit, (misses := self.misses(fit) * ~self.interpolated)
            if misses.max() < self.tolerance / 2:  # enough, as quotes are best left the market's
                return
        rows = np.isin(self.days, self._first_days())
        for _ in range(MOST_FITS):
            fit = self._fit(rows[:, None] & self.quotable, 0.0, None)
            yield fit, (misses := self.misses(fit) * ~self.interpolated)
            if (rows == (rows := self._refined(rows, misses.max(axis=1)))).all():
                return

    def _refined(self, rows: Flags, misses: FloatArray) -> Flags:
        """Return the dates to fit next, from those just fitted and each date's worst miss."""
        rows, needed = rows.copy(), self.needed
        # Arbitrage far out spoils the fit at every date, so the model had better end before it.
        spoilt = rows & ~needed & (misses > np.maximum(self.limits, misses[rows].max() / 3))
        if spoilt.any():
            rows[spoilt.argmax() :] = False
            rows[needed.sum() - 1] |= not rows[~needed].any()
            return rows
        # Between two expiries, add the date that is missed most, unless they are missed as much.
        aim = self.tolerance * (AIM if rows.sum() < MOST_PILLARS else 1)
        for between in np.split(np.arange(len(rows)), 1 + np.flatnonzero(rows))[:-1]:
            row = between[misses[between].argmax()]
            ends = misses[[max(0, between[0] - 1), between[-1]]].max()
            if misses[row] > max(aim, 1.5 * ends) and rows.sum() < MOST_EXPIRIES:
                rows[row] = True
        return rows

    def _fit(self, wanted: Flags, noise: float | None, arbitrage: float | None) -> SurfaceFit:
        table, rows, columns = self.table, wanted.any(axis=1), wanted.any(axis=0)
        vols = np.where(wanted, table.vols, np.nan)[np.ix_(rows, columns)]
        quotes = Grid(table.times[rows], table.strikes[columns], vols, table.forwards[rows])
        # Between its pillars a surface can have spikes, and the model must reprice it there too.
        return fit_surface(select(quotes, self._market, arbitrage), noise, tame=False)

    def _first_days(self) -> list[int]:
        """Return the pillars and turns, and days between them until none is thrice the last."""
        days = sorted({int(self.days[0]), *self.pillar_days, *self.turns[:MOST_EXPIRIES]})
        for day in ladder(self.last_day, 1.2):
            if day > days[0] and all(max(day / x, x / day) > 1.7 for x in days):
                days.append(day)
        return sorted(days)

    def _at_the_spot(self) -> tuple[Any, FloatArray]:
        """Return the days on which the surface is known at the spot, and its variances there."""
        clock, black = self.clock, self.black
        strike = min(max(self.s0, black.minStrike()), black.maxStrike())
        last = len(clock.dates) - 1
        daily = self.last_pillar if self.last_pillar < last else 365 * DAILY_YEARS
        days, variances = [], []
        for day in [*range(1, daily), *range(daily, last, 30), last]:
            if not (found := variance(black, clock.dates[day], strike)) >= 0:
                break
            if found:  # there is none before the surface's own reference date
                days.append(day)
                variances.append(found)
        if not days:
            raise ValueError(f"process has a volatility that gives no value at {strike:g}")
        return np.array(days), np.array(variances)

    def _day_pillars(self) -> list[int]:
        """Return the pillars of a surface whose variance is linear in time between them."""
        if self.last_pillar == len(self.clock.dates) - 1:
            return []
        strikes = [self.s0, *self.pillar_strikes[:1], *self.pillar_strikes[-1:]]
        dates = self.clock.dates[: self.last_pillar + 1]
        sums = np.nansum([[variance(self.black, x, k) for k in strikes] for x in dates], axis=1)
        days = corners(self.clock.times[: len(dates)], sums)
        return days if len(days) <= MOST_PILLARS else []

    def _strike_pillars(self) -> list[float]:
        """Return the pillars of a surface that is linear in the strike between them."""
        black, last = self.black, self.last_pillar
        if last == len(self.clock.dates) - 1:
            return []
        low, high = max(black.minStrike(), self.s0 / 20), min(black.maxStrike(), 20 * self.s0)
        grid = np.linspace(low, high, 2001)
        dates = [self.clock.dates[min(day, last)] for day in (30, 365, last)]
        smiles = np.array([[variance(black, x, k) for k in grid.tolist()] for x in dates])
        if np.isnan(smiles).any():
            return []
        # A kink bends the grid at both its neighbours.
        bends = abs(np.diff(smiles, 2)).sum(axis=0)
        bent = np.flatnonzero(bends > 1e-12 * smiles.max())
        kinks = np.split(bent, 1 + np.flatnonzero(np.diff(bent) > 1)) if len(bent) else []
        if len(kinks) > MOST_PILLARS or any(len(kink) > 2 for kink in kinks):
            return []
        inner = (float(np.average(grid[kink + 1], weights=bends[kink])) for kink in kinks)
        return [float(grid[0]), *inner, float(grid[-1])]

    def _between_pillars(self) -> Flags:
        """Return the options that are left to the fit's own interpolation in the strike.

        A smooth smile cannot follow both a kinked one's pillars and the lines between them. The
        pillars are the market's, so they win wherever a date has three of them near the money.
        """
        strikes, pillars = self.table.strikes, self.pillar_strikes
        if not pillars:
            return np.zeros_like(self.quotable)
        on_pillar = np.isin(strikes, pillars)
        between = ~on_pillar & (pillars[0] < strikes) & (strikes < pillars[-1])
        return np.outer(self.quotable[:, on_pillar].sum(axis=1) >= 3, between)

    def _tabulated(self, deviations: FloatArray) -> tuple[Grid, Flags]:
        """Return the options to check, and which of them a fit may take as quotes."""
        times, rate, dividend = self.clock.times[self.days], *self.market.values()
        centres = integral_of(rate, times) - integral_of(dividend, times)
        wanted = centres[:, None] + deviations[:, None] * CHECKED
        # All dates share one list of strikes, which is denser near the spot.
        core = 2 * deviations[0]
        step = min(0.1, 0.25 * float((deviations / np.hypot(centres, core)).min()))
        wanted = self.s0 * np.exp(core * np.sinh(step * np.round(np.arcsinh(wanted / core) / step)))
        if not self.black.allowsExtrapolation():
            wanted = wanted.clip(self.black.minStrike(), self.black.maxStrike())
        for pillar in self.pillar_strikes:
            wanted[np.isclose(wanted, pillar, rtol=1e-6)] = pillar
        strikes = np.union1d(wanted, self.pillar_strikes)
        pillars = np.isin(strikes, self.pillar_strikes)
        near = pillars & (strikes >= wanted[:, :1]) & (strikes <= wanted[:, -1:])
        checked, quotable = (
            near | [np.isin(strikes, row) for row in rows] for rows in (wanted, wanted[:, ::2])
        )
        checked |= np.outer(np.isin(self.days, self.pillar_days), pillars)
        variances = np.full(checked.shape, np.nan)
        for row, column in np.argwhere(checked):
            date = self.clock.dates[self.days[row]]
            variances[row, column] = variance(self.black, date, float(strikes[column]))
        vols = np.sqrt(np.where(variances > 0, variances, np.nan) / times[:, None])
        return Grid(times, strikes, vols, self._market.forwards(times)), quotable


def _turns(times: FloatArray, variances: FloatArray, error: float) -> list[int]:
    """Return points between which the variance is straight to this relative error, worst first."""
    points = [len(times) - 1]
    while len(points) < 2 * MOST_EXPIRIES:
        known = sorted(points)
        line = np.interp(times, [0.0, *times[known]], [0.0, *variances[known]])
        errors = abs(line / variances - 1)
        if errors.max() <= error:
            break
        points.append(int(errors.argmax()))
    return points
