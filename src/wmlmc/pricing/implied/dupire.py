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
from wmlmc.pricing.implied.black import elasticity, implied_deviation
from wmlmc.pricing.implied.quotes import Quotes


class Resolution(NamedTuple):
    spacing: float
    """Of the strikes near the money, in deviations at the first expiry. It widens outward."""
    steps: int
    """To an expiry, were it the first. They are equal in the root of time."""
    exact_dates: bool
    """Whether an ex-date ends a step."""


FINE = Resolution(0.02, 64, True)
"""Right to about 0.1 basis points of volatility at the money, and 2 at five deviations."""
COARSE = Resolution(0.18, 12, False)
"""Enough for the derivatives that steer a fit."""


class _Step(NamedTuple):
    length: float
    implicit: float
    """1/2 for Crank and Nicolson's step, and 1 for the first two, which damp the kink."""
    forward: float
    kept: float
    """Of the forward, after the dividends at the step's end."""


class Dupire:
    """A surface has a row of volatilities at `spots` for the interval up to each expiry."""

    def __init__(self, quotes: Quotes, spots: FloatArray, resolution: Resolution) -> None:
        self.quotes, self.spots = quotes, spots
        core = 2 * min(quotes.smile(row, 0.0) for row in quotes.rows)
        reach = (abs(quotes.moneyness) + 4 * quotes.deviations)[quotes.used].max()
        count = math.ceil(2 * math.asinh(min(reach, 40.0) / core) / resolution.spacing)
        x = core * np.sinh(np.arange(-count, count + 1) * (resolution.spacing / 2))
        gaps = np.diff(np.exp(x))
        self.x, self.k = x[1:-1], np.exp(x[1:-1])
        self._beside, self._diagonal = -1 / gaps[1:-1], 1 / gaps[1:] + 1 / gaps[:-1]
        self._mass = (gaps[1:] + gaps[:-1]) / self.k**2
        times = [0.0, *quotes.times[quotes.rows]]
        self._steps = [list(self._steps_of(*ends, resolution)) for ends in pairwise(times)]

    def solve(
        self, surface: Sequence[FloatArray], shapes: Sequence[FloatArray] = ()
    ) -> tuple[FloatArray, FloatArray]:
        """The used quotes' implied volatilities, and their derivatives along `shapes`.

        Each interval's shapes, `(count, spots)`, are changes to the logarithm of its volatility.
        """
        quotes, middle = self.quotes, len(self.k) // 2
        # Row 0 is the time value, and the others are its derivatives.
        u = np.zeros((1, len(self.k)))
        total = 1 + sum(map(len, shapes))
        values, cells, shares = [], [], []
        for interval, (row, vols) in enumerate(zip(quotes.rows, surface, strict=True)):
            own = len(u)
            if shapes:
                u = np.concatenate([u, np.zeros((len(shapes[interval]), len(self.k)))])
            for length, implicit, forward, kept in self._steps[interval]:
                mass = self._mass / np.interp(forward * self.k, self.spots, vols) ** 2
                h = implicit * length
                matrix, right = (mass + h * self._diagonal, h * self._beside), mass * u
                right[0, middle] += h
                solved = dptsv(*matrix, right[0])[2]
                if shapes:
                    moved = _read(shapes[interval], *_locate(self.spots, forward * self.k))
                    right[own:] += moved * (2 * mass * (solved - u[0]))
                    solved = dptsv(*matrix, right.T, overwrite_b=True)[2].T
                u = np.atleast_2d(solved) if implicit == 1 else 2 * solved - u
                if kept != 1:
                    u = _read(u, *_locate(self.k, 1 - kept * (1 - self.k))) / kept
            # Volatilities are nearly straight between two nodes, and prices are not.
            cell, share = _locate(self.x, quotes.moneyness[row, quotes.used[row]])
            cells.append(np.array([cell, cell + 1]))
            shares.append(np.array([1 - share, share]))
            values.append(np.pad(u[:, cells[-1]], ((0, total - len(u)), (0, 0), (0, 0))))
        return self._implied(*(np.concatenate(each, axis=-1) for each in (values, cells, shares)))

    def _implied(self, values: Any, cells: Any, shares: Any) -> tuple[FloatArray, FloatArray]:
        quotes, x = self.quotes, self.x[cells]
        weights = shares / np.sqrt(quotes.times[np.nonzero(quotes.used)[0]])
        value = np.maximum(values[0], 1e-100)
        deviations = implied_deviation(x, value, quotes.deviations[quotes.used])
        scales = (values[0] == value) * weights / (value * elasticity(x, deviations) + 1e-300)
        return (weights * deviations).sum(axis=0), (scales * values[1:]).sum(axis=1).T

    def _steps_of(self, start: float, end: float, resolution: Resolution) -> Iterator[_Step]:
        count = math.ceil(resolution.steps * max(1 / 6, 1 - math.sqrt(start / end)))
        times = np.linspace(math.sqrt(start), math.sqrt(end), count + 1) ** 2
        times[[0, -1]] = start, end
        if resolution.exact_dates:
            times = np.union1d(times, [t for t in self.quotes.cash.times if start < t < end])
        kept = self.quotes.kept(times)
        forwards = self.quotes.grown((times[1:] + times[:-1]) / 2) * kept[:-1]
        for k, length in enumerate(np.diff(times)):
            implicit = 1.0 if not start and k < 2 else 0.5
            yield _Step(length, implicit, forwards[k], kept[k + 1] / kept[k])


def _locate(knots: FloatArray, points: FloatArray) -> tuple[Any, FloatArray]:
    """Each point's cell, and how far along it the point is."""
    place = np.interp(points, knots, np.arange(len(knots)))
    cell = np.minimum(place.astype(np.intp), len(knots) - 2)
    return cell, place - cell


def _read(rows: FloatArray, cell: Any, share: FloatArray) -> FloatArray:
    return np.asarray(rows.take(cell, axis=1) * (1 - share) + rows.take(cell + 1, axis=1) * share)
