"""The implied volatilities of a local one, by Dupire's forward equation.

With k the strike over the forward, the time value u of an option, over the forward, obeys

    u_t = vol^2 k^2 (u_kk + delta(k - 1)) / 2,

whatever the rates. A cash dividend that leaves a share p of the forward turns u(k) into
u(1 - p (1 - k)) / p. Solving for the time value keeps the digits of both wings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv

from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.black import implied_deviation, log_vega
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.smiles import Smiles

LEAST_VALUE = 1e-100
STEEPEST = 10.0
"""Of the log of an implied volatility in that of a local one. The true slopes add up to about 1."""


class Resolution(NamedTuple):
    spacing: float
    """Of the strikes near the money, in deviations at the first expiry. It widens outward."""
    steps: int
    """To an expiry, were it the first. They are equal in the root of time."""
    exact_dates: bool
    """Whether an ex-date ends a step."""


FINE = Resolution(0.02, 64, True)
"""Right to about 0.1 basis points of volatility at the money, and 2 at five deviations."""
MEDIUM = Resolution(0.05, 32, True)
"""Enough for the derivatives that are reported as vegas."""
COARSE = Resolution(0.16, 12, False)
"""Enough for the derivatives that steer a fit."""


class _Step(NamedTuple):
    length: float
    implicit: float
    """1/2 for Crank and Nicolson's step, and 1 for the first two, which damp the kink."""
    forward: float
    kept: float
    """Of the forward, after the dividends at the step's end."""


class _Stage(NamedTuple):
    """The steps up to the next expiry, whether of the surface or of an option."""

    interval: int
    steps: list[_Step]
    options: slice


class Dupire:
    """Prices `options`, whose own volatilities are only first guesses.

    A surface has a row of volatilities at `spots` for the interval up to each of `expiries`. The
    last row holds for ever.
    """

    def __init__(
        self,
        market: Market,
        expiries: FloatArray,
        spots: FloatArray,
        options: Smiles,
        resolution: Resolution = FINE,
    ) -> None:
        self.market, self.spots, self.options = market, spots, options
        widths = options.widths
        core = 2 * widths.min() * math.sqrt(min(1.0, expiries[0] / options.times[0]))
        reach = max((abs(options.moneyness) + 4 * options.deviations).max(), 8 * widths.max())
        count = math.ceil(2 * math.asinh(min(reach, 40.0) / core) / resolution.spacing)
        x = core * np.sinh(np.arange(-count, count + 1) * (resolution.spacing / 2))
        gaps = np.diff(np.exp(x))
        self.x, self.k = x[1:-1], np.exp(x[1:-1])
        self._beside, self._diagonal = -1 / gaps[1:-1], 1 / gaps[1:] + 1 / gaps[:-1]
        self._mass = (gaps[1:] + gaps[:-1]) / self.k**2
        # Volatilities are nearly straight between two nodes, and prices are not.
        cell, share = _locate(self.x, options.moneyness)
        self._cells = np.array([cell, cell + 1])
        self._shares = np.array([1 - share, share]) / np.sqrt(options.times)
        self._stages = list(self._stages_of(expiries, resolution))

    def implied(self, surface: Sequence[FloatArray]) -> FloatArray:
        """Return the options' implied volatilities."""
        return self.solve(surface, ())[0]

    def solve(
        self, surface: Sequence[FloatArray], shapes: Sequence[FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the implied volatilities, and their derivatives along `shapes`.

        Each interval's shapes, `(count, spots)`, are changes to the logarithm of its volatility.
        """
        middle, starts = len(self.k) // 2, np.cumsum([1, *map(len, shapes)])
        # Row 0 is the time value, and the others are its derivatives.
        u = np.zeros((1, len(self.k)))
        slopes = np.zeros((len(self.options), starts[-1]))
        found = []
        for interval, steps, _ in self._stages:
            if shapes:
                u = np.pad(u, ((0, starts[interval + 1] - len(u)), (0, 0)))
            for length, implicit, forward, kept in steps:
                mass = self._mass / np.interp(forward * self.k, self.spots, surface[interval]) ** 2
                h = implicit * length
                matrix, right = (mass + h * self._diagonal, h * self._beside), mass * u
                right[0, middle] += h
                solved = dptsv(*matrix, right[0])[2][None]
                if shapes:
                    moved = _read(shapes[interval], *_locate(self.spots, forward * self.k))
                    right[starts[interval] :] += moved * (2 * mass * (solved[0] - u[0]))
                    solved = dptsv(*matrix, right.T, overwrite_b=True)[2].T
                u = solved if implicit == 1 else 2 * solved - u
                if kept != 1:
                    u = _read(u, *_locate(self.k, 1 - kept * (1 - self.k))) / kept
            found.append(u)
        stages = list(zip(found, (stage.options for stage in self._stages), strict=True))
        values = np.concatenate([u[0, self._cells[:, own]] for u, own in stages], axis=1)
        x = self.x[self._cells]
        deviations = implied_deviation(x, np.maximum(values, LEAST_VALUE), self.options.deviations)
        scales = (values > LEAST_VALUE) * self._shares / (np.exp(log_vega(x, deviations)) + 1e-300)
        for u, own in stages if shapes else ():
            nodes = u.T[self._cells[:, own]]
            slopes[own, : len(u)] = np.einsum("nq,nqs->qs", scales[:, own], nodes)
        vols, slopes = (self._shares * deviations).sum(axis=0), slopes[:, 1:]
        # Where a price has no vega left, its slopes are rounding error divided by nearly 0.
        return vols, slopes.clip(-STEEPEST * vols[:, None], STEEPEST * vols[:, None], out=slopes)

    def _stages_of(self, expiries: FloatArray, resolution: Resolution) -> Iterator[_Stage]:
        asked = self.options.times
        jumps = np.array([0.0, *expiries[:-1][expiries[:-1] < asked[-1]], asked[-1]])
        for start, end in pairwise(np.union1d(jumps, asked).tolist()):
            interval = int(np.searchsorted(jumps, end)) - 1
            # A short interval still needs some steps, since the surface jumps as it begins.
            least = (end - start) / (jumps[interval + 1] - jumps[interval]) / 6
            count = math.ceil(resolution.steps * max(least, 1 - math.sqrt(start / end)))
            times = np.linspace(math.sqrt(start), math.sqrt(end), count + 1) ** 2
            times[[0, -1]] = start, end
            if resolution.exact_dates:
                times = np.union1d(times, [t for t in self.market.cash.times if start < t < end])
            kept = self.market.kept(times)
            forwards = self.market.grown((times[1:] + times[:-1]) / 2) * kept[:-1]
            steps = [
                _Step(h, 1.0 if not start and k < 2 else 0.5, forwards[k], kept[k + 1] / kept[k])
                for k, h in enumerate(np.diff(times).tolist())
            ]
            yield _Stage(interval, steps, slice(*np.searchsorted(asked, [start, end], "right")))


def _locate(knots: FloatArray, points: FloatArray) -> tuple[Any, FloatArray]:
    """Each point's cell, and how far along it the point is."""
    place = np.interp(points, knots, np.arange(len(knots)))
    cell = np.minimum(place.astype(np.intp), len(knots) - 2)
    return cell, place - cell


def _read(rows: FloatArray, cell: Any, share: FloatArray) -> FloatArray:
    return np.asarray(rows.take(cell, axis=1) * (1 - share) + rows.take(cell + 1, axis=1) * share)
