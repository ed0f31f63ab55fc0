"""Tables of the steps that are matched to a local volatility, one table a level.

Without carry the price S is a martingale. With w = 2 / vol^2, take the potentials

    clock'' = w / S^2    and    moment'' = w / S.

If a step has a given law, the diffusion needs a mean time of E[clock(after) - clock(before)] to
reach that law, and the same mean of `moment` is the integral of the price over that time. The
step is chosen to make them h and h S. It then feels a feature that is narrower than itself by the
time that paths spend there, which a step that reads the surface at one point cannot do.
"""

from __future__ import annotations

import math
from bisect import bisect
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc.pricing.market.dividends import CashDividends

REACH = 6.5
"""A table covers this many deviations of the log price, and is flat beyond them."""
FARTHEST = 16.0
"""No node is further from the log spot, since the potentials would lose their digits there."""
CELLS_A_DEVIATION = 4
"""The narrowest step spans this many cells, so that interpolation adds less bias than it does."""
MAX_NODES = 1 << 13
LEAST_VOL = 0.05
"""Below this share of the highest volatility near the spot, the search for a step runs away."""
_NORMAL_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
QUADRATURE = _NORMAL_NODES, _WEIGHTS / _WEIGHTS.sum()


class Matched(NamedTuple):
    """A table's rows, on the nodes `x0 + k dx`."""

    times: FloatArray
    x0: float
    dx: float
    floor: float
    densities: FloatArray
    """Each cell's mean of w."""
    steps: FloatArray
    """Its shape is `(rows, s or c, nodes)`, and it includes the floor's variance."""
    kept: FloatArray
    """The share of each step that is left once the floor's variance is taken off."""


@dataclass(frozen=True, eq=False)
class Surface:
    """It is bilinear within its grid and flat outside it. Calling it gives a level's table."""

    times: FloatArray
    spots: FloatArray
    vols: FloatArray
    centre: float
    """The log price around which paths spread."""
    carry: float
    """The most that rate and dividend move the log price in a year."""
    dividends: CashDividends | None = None
    rate_sigma: float = 0.0
    """The volatility of a short rate, which spreads the paths further."""
    layout: Surface | None = None
    """A nearby surface whose nodes this one takes, so that their difference is smooth."""

    def at(self, times: FloatArray, spots: FloatArray) -> FloatArray:
        """Return the volatilities, in the shape `(times, spots)`."""
        return interpolated(interpolated(self.vols.T, self.times, times).T, self.spots, spots)

    def __call__(self, times: FloatArray, steps: int, backend: str | None) -> FloatArray:
        """Return the table for `steps` in each interval of `times`, which holds the surface's own.

        The table is: the first node, nodes to a unit and their count; for each interval the
        offset of its first row, that row's time and the rows in a year; then the rows,
        each with the s and c of one node after another.
        """
        plan, matched = self.matched(times, steps, backend)
        if matched is None:
            return np.concatenate(
                [[0.0, 1.0, 8.0], np.tile([3.0 + plan.size, 0, 0], len(plan)), np.zeros(16)]
            )
        rows, nodes = matched.steps * matched.kept[:, None], matched.steps.shape[2]
        plan[:, 0] = 3 + plan.size + 2 * nodes * plan[:, 0]
        header = [matched.x0, 1 / matched.dx, nodes]
        return np.concatenate([header, plan.ravel(), rows.swapaxes(1, 2).ravel()])

    def matched(
        self, times: FloatArray, steps: int, backend: str | None
    ) -> tuple[FloatArray, Matched | None]:
        """Return each interval's entry, and the rows, which are None if there is no volatility."""
        plan, row_times, lengths = self._rows(times, steps)
        highest, own, maturity = float(self.vols.max()), self.layout or self, float(times[-1])
        if not (highest and len(lengths)):
            return plan, None
        floor = own._floor(maturity, float(own.vols.max()) or highest)
        x0, dx, nodes = own._nodes(maturity, lengths, floor)
        rows = np.empty((len(lengths), 2, nodes))
        potentials = self._potentials(row_times, x0 + dx * np.arange(nodes), floor)
        dispatch.backend(backend).match_steps(potentials, lengths, x0, dx, *QUADRATURE, rows)
        kept = np.sqrt(np.maximum(1 - floor**2 * lengths[:, None] / rows[:, 0] ** 2, 0.0))
        return plan, Matched(row_times, x0, dx, floor, potentials[:, 2, :-1], rows, kept)

    def _floor(self, maturity: float, highest: float) -> float:
        """Return a volatility whose variance is added to the surface, and taken off the steps."""
        least = float(self.vols.min())
        if least < LEAST_VOL * highest:
            near = self.at(self.times, np.exp(np.linspace(*self.reach(maturity, 2.0), 33)))
            highest = max(float(near.max()), LEAST_VOL * highest)
        return math.sqrt(max(0.0, (LEAST_VOL * highest) ** 2 - least**2))

    def _rows(self, times: FloatArray, steps: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each interval's entry, and each row's time and step.

        Intervals share rows if they have one length and lie between the same two surface times.
        """
        groups: dict[tuple[int, int], list[int]] = {}
        ends = times.tolist()
        pieces = np.searchsorted(self.times, 0.5 * (times[:-1] + times[1:])).tolist()
        for interval, (start, end) in enumerate(pairwise(ends)):
            key = pieces[interval], round(1e7 * math.log(end - start))
            groups.setdefault(key, []).append(interval)
        changes = abs(np.diff(self.vols, axis=0)) / (self.vols[1:] + self.vols[:-1] + 1e-300)
        change = [0.0, *changes.max(axis=1).tolist(), 0.0]
        plan, row_times, lengths = np.empty((len(ends) - 1, 3)), list[float](), list[float]()
        for (piece, _), members in groups.items():
            h = (ends[members[0] + 1] - ends[members[0]]) / steps
            first, last = ends[members[0]] + h / 2, ends[members[-1] + 1] - h / 2
            # Interpolation in time is second order, so its error falls as the step does.
            gaps = min(
                len(members) * steps - 1, math.ceil(2 * change[piece] * (ends[-1] / h) ** 0.5)
            )
            plan[members] = len(lengths), first, gaps / (last - first) if gaps else 0.0
            row_times += np.linspace(first, last, gaps + 1).tolist()
            lengths += [h] * (gaps + 1)
        return plan, np.array(row_times), np.array(lengths)

    def _nodes(
        self, maturity: float, lengths: FloatArray, floor: float
    ) -> tuple[float, float, int]:
        """Return the first log price, the spacing and the count."""
        low, high = self.reach(maturity, REACH)
        vols = self.at(self.times, np.exp(np.linspace(low, high, 64)))
        within = (self.spots > math.exp(low)) & (self.spots < math.exp(high))
        least = min(vols.min(), self.vols[:, within].min(initial=math.inf))
        narrowest = max(least, np.median(vols) / 8, floor) * math.sqrt(np.median(lengths))
        # A few steps past the surface's ends, nothing changes any more.
        margin = 5 * (float(vols.max()) + floor) * math.sqrt(lengths.max())
        first, last = np.log(np.maximum(self.spots[[0, -1]], 1e-300)).clip(low, high).tolist()
        low, high = max(low, first - margin), min(high, last + margin)
        dx = max(min(narrowest / CELLS_A_DEVIATION, 0.25), (high - low) / MAX_NODES)
        return low, dx, 8 * math.ceil(((high - low) / dx + 1) / 8)

    def reach(self, maturity: float, deviations: float) -> tuple[float, float]:
        """Return the range of log prices within `deviations`, under the highest volatility."""
        spots, highest, strides = self.spots.tolist(), self.vols.max(axis=0).tolist(), 16

        def vol_at(x: float) -> float:
            spot = math.exp(x)
            above = bisect(spots, spot)
            if above in (0, len(spots)):
                return float(highest[max(0, above - 1)])
            share = (spot - spots[above - 1]) / (spots[above] - spots[above - 1])
            return float(highest[above - 1] + share * (highest[above] - highest[above - 1]))

        def edge(outward: float) -> float:
            distance = vol = 0.0
            for _ in range(strides):
                # Never less than on the way, so that a dip does not end the range.
                vol = max(vol, vol_at(self.centre + outward * distance))
                drift = (self.carry + vol * vol / 2) * maturity
                drift += deviations * self.rate_sigma * math.sqrt(maturity**3 / 3)
                distance += (deviations * vol * math.sqrt(maturity) + drift + 1e-9) / strides
                distance = min(distance, FARTHEST)
            return self.centre + outward * distance

        low = edge(-1.0)
        if self.dividends:
            left = math.exp(low) - self.dividends.paid_before(maturity)
            low = math.log(max(left, math.exp(self.centre - FARTHEST)))
        return low, edge(1.0)

    def _potentials(self, times: FloatArray, nodes: FloatArray, floor: float) -> FloatArray:
        """Return `(times, 3, nodes)`: the clock, its moment, and each cell's mean of w."""
        # The surface's own spots cut the cells, so that no feature falls between two nodes.
        quarters = np.arange(4 * len(self.spots) - 3) / 4
        cuts = np.log(np.interp(quarters, np.arange(len(self.spots)), self.spots) + 1e-300)
        x = np.union1d(nodes, cuts[(cuts > nodes[0]) & (cuts < nodes[-1])])
        at_nodes, width = np.searchsorted(x, nodes), np.diff(x)
        prices, rise = np.exp(x[:-1]), np.expm1(width)
        vols = np.hypot(self.at(times, np.exp(x)), floor)
        w = 2 / (vols[:, 1:] * vols[:, :-1])  # the exact mean, where vol is linear

        def summed(increments: FloatArray) -> FloatArray:
            """Sum from the spot outward, which keeps the sums small where the paths are."""
            totals = np.zeros((len(times), len(x)))
            middle = min(int(np.searchsorted(x, self.centre)), len(x) - 1)
            totals[:, middle + 1 :] = increments[:, middle:].cumsum(axis=1)
            totals[:, :middle] = -increments[:, :middle][:, ::-1].cumsum(axis=1)[:, ::-1]
            return totals

        clock_slope, mass = summed(w * (rise / (prices * (1 + rise)))), summed(w * width)
        potentials = np.empty((len(times), 3, len(nodes)))
        clock = summed(clock_slope[:, :-1] * (prices * rise) + w * (rise - width))
        moment = summed(prices * (mass[:, :-1] * rise + w * ((1 + rise) * width - rise)))
        potentials[:, 0], potentials[:, 1] = clock[:, at_nodes], moment[:, at_nodes]
        potentials[:, 2, :-1] = np.add.reduceat(w * width, at_nodes[:-1], axis=1) / np.diff(nodes)
        potentials[:, 2, -1] = potentials[:, 2, -2]
        return potentials


def interpolated(rows: FloatArray, knots: FloatArray, points: FloatArray) -> FloatArray:
    """Apply `np.interp` to every row."""
    place = np.interp(points, knots, np.arange(len(knots)))
    left = place.astype(np.intp)
    below = rows[:, left]
    blend: FloatArray = below + (place - left) * (rows.take(left + 1, axis=1, mode="clip") - below)
    return blend
