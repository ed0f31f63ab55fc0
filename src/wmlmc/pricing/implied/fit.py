"""Fits a local volatility to quotes, by least squares with a penalty on roughness.

Between two expiries the surface is constant in time, and its logarithm is a cubic spline in the
spot. Any such surface is free of arbitrage. The penalty is read as a prior, which lets the quotes
say how noisy they are: clean ones are matched closely, and noisy ones smoothed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc._warnings import InputWarning, warn
from wmlmc.pricing.implied.dupire import COARSE, FINE, Dupire
from wmlmc.pricing.implied.quotes import Quotes
from wmlmc.process.program import SAME_TIME

SPLINES = 18
"""For each expiry. Heston's sharpest smiles need about 15."""
SPOT_SPACING = 0.1
"""Of the surface's spots near the money, in deviations at the first expiry. It widens outward."""
USUAL_BEND, USUAL_SLOPE = 0.4, 0.7
"""Of the log volatility over one deviation of the log spot, as on an equity index."""
USUAL_DRIFT, USUAL_JUMP = 0.25, 5.0
"""Of its shape and of its level, while time grows by a factor of e. Events move the level."""
ROUGHNESSES = (0.25, 4.0)
"""The least and the most that the fit may find, as multiples of the usual."""
NOISES = (0.5e-4, 0.01)
"""Likewise, of a quote's standard error."""
MOST_ROUNDS = 25
LARGE_MISS = 0.015
"""In volatility: too much for the noise of a market, and so worth a warning."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """How well a surface reprices its quotes. Tables have the shape of the quotes."""

    quotes: Quotes
    fitted: FloatArray
    """The surface's own implied volatilities. NaN where a quote is missing or was left out."""
    noise: float
    """The standard error of a quote, as given or as judged from the quotes."""
    table: tuple[FloatArray, FloatArray, FloatArray]
    """The surface, as the `times`, `spots` and `vols` of a `LocalVol`."""
    given_noise: float | None
    _splines: _Splines
    _point: FloatArray
    _weight: float
    """Of the penalty."""

    @property
    def shapes(self) -> list[FloatArray]:
        """By expiry, the splines of the log volatility, `(splines, spots)`."""
        return self._splines.shapes

    @lazy
    def slopes(self) -> FloatArray:
        """Of the splines' coefficients in the used quotes, with the penalty held as it is."""
        quotes, splines = self.quotes, self._splines
        steering, exact = (
            Dupire(quotes, splines.spots, each).solve(splines.surface(self._point), self.shapes)[1]
            for each in (COARSE, FINE)
        )
        pull = steering.T * _weights(quotes) ** 2
        return np.asarray(np.linalg.solve(pull @ exact + self._weight * splines.penalty(), pull))

    def change(self, quote: int) -> FloatArray:
        """Of the log volatility with one of the used quotes, `(expiries, spots)`."""
        moves = self.slopes[:, quote].reshape(-1, SPLINES)
        return np.asarray(np.einsum("ek,eks->es", moves, self.shapes))

    def implied_vols(self, others: Quotes) -> FloatArray:
        """Return the surface's implied volatilities at the used quotes of another table."""
        own, rows = self.quotes.times[self.quotes.rows], self.table[2][::2]
        # The solver holds the surface still between two expiries, so ours must be among them.
        times = np.union1d(others.times, own)
        vols = np.full((len(times), len(others.strikes)), np.nan)
        vols[np.isin(times, others.times)] = others.vols
        added = np.flatnonzero(~np.isin(times, others.times[others.rows]) & np.isin(times, own))
        for row in added:
            column = abs(np.log(others.strikes / others.grown(times[row]))).argmin()
            vols[row, column] = np.nanmax(others.vols)
        joined = replace(others, times=times, vols=vols)
        surface = rows.take(np.searchsorted(own, times[joined.rows]), axis=0, mode="clip")
        implied = Dupire(joined, self._splines.spots, FINE).solve(list(surface))[0]
        return implied[~np.isin(np.nonzero(joined.used)[0], added)]

    def warn_if_poor(self) -> None:
        missed = _weights(self.quotes) * self.errors[self.quotes.used]
        if abs(missed).max() > max(LARGE_MISS, 4 * (self.given_noise or 0)):
            text = f"no smooth surface that is free of arbitrage fits these vols: {self}"
            warn(InputWarning(text))

    @property
    def errors(self) -> FloatArray:
        return self.fitted - self.quotes.vols

    @property
    def rms_error(self) -> float:
        return math.sqrt(np.nanmean(self.errors**2))

    @property
    def max_error(self) -> float:
        return float(np.nanmax(abs(self.errors)))

    @property
    def worst(self) -> str:
        row, column = divmod(int(np.nanargmax(abs(self.errors))), len(self.quotes.strikes))
        return self.quotes.describe(row, column)

    def __repr__(self) -> str:
        used = int(self.quotes.used.sum())
        left = int(np.isfinite(self.quotes.vols).sum()) - used
        return (
            f"{used} quotes fitted to {1e4 * self.rms_error:.1f} bp of volatility (rms); "
            f"the worst is {self.worst}, off by {1e4 * self.max_error:.1f} bp"
        ) + (f"; {left} left out, as too far from the money" if left else "")


def fit_surface(quotes: Quotes, noise: float | None) -> Fit:
    splines = _Splines(quotes)
    fine, coarse = (Dupire(quotes, splines.spots, each) for each in (FINE, COARSE))
    wanted, penalty = quotes.vols[quotes.used], splines.penalty()
    weights = _weights(quotes)

    def misses(at: FloatArray) -> FloatArray:
        return weights * (fine.solve(splines.surface(at))[0] - wanted)

    point = splines.first_guess(penalty)
    missed = misses(point)
    noises = NOISES if noise is None else (max(noise, NOISES[0]),) * 2
    for _ in range(MOST_ROUNDS):
        slopes = weights[:, None] * coarse.solve(splines.surface(point), splines.shapes)[1]
        # Far from the answer, a step that trusted the quotes fully would overshoot.
        least = 0.03 * math.sqrt(np.mean(missed**2))
        error, weight, step = _likeliest(slopes, missed, point, penalty, np.maximum(noises, least))
        step /= max(1.0, abs(step).max())
        before = missed @ missed + weight * point @ penalty @ point
        for share in (1.0, 0.5, 0.2, 0.05):
            trial = point + share * step
            now = misses(trial)
            if (after := now @ now + weight * trial @ penalty @ trial) < before:
                point, missed = trial, now
                break
        else:
            break
        if error > least and after > 0.98 * before:
            break
    fitted = np.full_like(quotes.vols, np.nan)
    fitted[quotes.used] = wanted + missed / weights
    # The surface jumps at each expiry, between two times that a grid takes for one.
    jumps = np.outer(quotes.times[quotes.rows], [1, 1 + SAME_TIME / 100]).ravel()[:-1]
    table = jumps, splines.spots, np.array(splines.surface(point)).repeat(2, axis=0)[1:]
    return Fit(quotes, fitted, error, table, noise, splines, point, weight)


def _weights(quotes: Quotes) -> FloatArray:
    """Of the used quotes. The solver itself is less sure of the far wings."""
    depths = (quotes.moneyness / quotes.deviations)[quotes.used]
    return np.asarray(1 / np.sqrt(1 + (depths / 4) ** 8))


def _likeliest(
    slopes: FloatArray, missed: FloatArray, point: FloatArray, penalty: FloatArray, noises: Any
) -> tuple[float, float, FloatArray]:
    """The noise and the penalty's weight that best explain the quotes, and Gauss-Newton's step."""
    normal, pull = slopes.T @ slopes, slopes.T @ missed
    best = math.inf, 0.0, 0.0, point
    # Two quotes more than there are, so that a handful are taken at their word.
    count = len(missed) + 2
    low, high = noises[0] / ROUGHNESSES[1], noises[1] / ROUGHNESSES[0]
    for ratio in np.geomspace(low, high, math.ceil(math.log(high / low, 2.5)) + 1).tolist():
        weight = ratio**2
        factor = cho_factor(normal / weight + penalty, check_finite=False)
        step = -cho_solve(factor, pull / weight + penalty @ point, check_finite=False)
        left, moved = missed + slopes @ step, point + step
        loss = left @ left + weight * moved @ penalty @ moved
        noise = np.clip(math.sqrt(loss / count), *np.multiply(ROUGHNESSES, ratio)).clip(*noises)
        volume = np.log(factor[0].diagonal()).sum() + count * math.log(noise)
        if (surprise := loss / noise**2 + 2 * volume) < best[0]:
            best = surprise, float(noise), weight, step
    return best[1:]


class _Splines:
    """Each interval's span its expiry's quotes and a little more. Beyond, the surface is flat."""

    def __init__(self, quotes: Quotes) -> None:
        self.quotes, rows = quotes, quotes.rows
        self.widths = [float(quotes.smile(row, 0.0)) for row in rows]
        self.centres = np.log(quotes.forwards[rows] / quotes.s0)
        spans = []
        for row, width, centre in zip(rows, self.widths, self.centres, strict=True):
            x = np.append(quotes.moneyness[row, quotes.used[row]], [-width, width])
            spans.append(centre + np.array([x.min() - 2 * width, x.max() + 2 * width]))
        core = 2 * min(self.widths)
        low, high = np.arcsinh(np.array([np.min(spans), np.max(spans)]) / core)
        count = math.ceil(2 * (high - low) / SPOT_SPACING)
        self.x = core * np.sinh(np.linspace(low, high, count + 1))
        self.spots = quotes.s0 * np.exp(self.x)
        self.shapes = []
        for span, width, centre in zip(spans, self.widths, self.centres, strict=True):
            place, ends = (np.arcsinh((each - centre) / (1.5 * width)) for each in (self.x, span))
            gaps = abs(np.interp(place, ends, [1, SPLINES - 2]) - np.arange(SPLINES)[:, None])
            self.shapes.append(
                (np.maximum(2 - gaps, 0) ** 3 - 4 * np.maximum(1 - gaps, 0) ** 3) / 6
            )

    def surface(self, point: FloatArray) -> list[FloatArray]:
        parts = zip(point.reshape(-1, SPLINES), self.shapes, strict=True)
        return [np.exp(np.clip(own @ shapes, -9.0, 3.0)) for own, shapes in parts]

    def penalty(self) -> FloatArray:
        """The matrix of the squared roughness, in spot and in time."""
        matrix = 1e-9 * np.eye(SPLINES * len(self.shapes))

        def add(first: int, rows: FloatArray) -> None:
            block = slice(first * SPLINES, first * SPLINES + len(rows))
            matrix[block, block] += rows @ rows.T

        times = self.quotes.times[self.quotes.rows]
        middles = np.log(times + np.append(0.0, times[:-1]))
        for k, (shapes, width) in enumerate(zip(self.shapes, self.widths, strict=True)):
            gaps = np.diff(self.x) / width
            slopes, between = np.diff(shapes) / gaps, (gaps[1:] + gaps[:-1]) / 2
            add(k, slopes * np.sqrt(gaps) / USUAL_SLOPE)
            add(k, np.diff(slopes) / np.sqrt(between) / USUAL_BEND)
            if k:
                drifts = np.concatenate([-self.shapes[k - 1], shapes])[:, 1:]
                drifts /= math.sqrt(middles[k] - middles[k - 1])
                weights = np.exp(-(((self.x[1:] - self.centres[k]) / width) ** 2) / 8) * gaps
                weights /= weights.sum()
                level = drifts @ weights[:, None]
                add(k - 1, level / USUAL_JUMP)
                add(k - 1, (drifts - level) * np.sqrt(weights) / USUAL_DRIFT)
        return matrix

    def first_guess(self, penalty: FloatArray) -> FloatArray:
        """The forward volatility at each moneyness, smoothed."""
        quotes, normal, right = self.quotes, penalty.copy(), []
        for k, row in enumerate(quotes.rows):
            x, time = self.x - self.centres[k], quotes.times[row]
            total = quotes.smile(row, x) ** 2
            variance = total / time
            if k:
                early = quotes.rows[k - 1]
                forward = (total - quotes.smile(early, x) ** 2) / (time - quotes.times[early])
                variance = np.maximum(forward, variance / 4)
            block = slice(k * SPLINES, (k + 1) * SPLINES)
            normal[block, block] += self.shapes[k] @ self.shapes[k].T
            right.append(self.shapes[k] @ np.log(variance) / 2)
        return np.asarray(np.linalg.solve(normal, np.concatenate(right)))
