"""The family of surfaces that a fit chooses from, and which of them are likely.

Between two expiries a surface is constant in time, and its logarithm is a cubic spline in the
spot. Any such surface is free of arbitrage. Every expiry has the same knots, counted in its own
deviations from its own forward, because on that scale a market's smiles look alike.
"""

from __future__ import annotations

import math

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.cholesky import Cholesky
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.smiles import Flags, Smiles

KNOT_SPACING = 0.25
"""In deviations, near the money. Knots are equally spaced in the arcsinh of that distance."""
FARTHEST_KNOT = 12.0
"""In deviations. Beyond the outermost knots the surface is flat."""
SPOT_SPACING = 0.1
"""Of the surface's spots near the money, in deviations at the first expiry. It widens outward."""
USUAL_BEND, USUAL_SLOPE = 0.7, 1.5
"""Of the log volatility over one deviation of the log spot, as on an equity index."""
USUAL_DRIFT, USUAL_JUMP = 0.25, 5.0
"""Of its shape and of its level, while time grows by a factor of e. Events move the level."""
HIGHEST, LOWEST = 10.0, 0.1
"""The bounds on the local volatility, as multiples of the implied one at the same place."""


class Splines:
    """A point is the coefficients of all the splines, one expiry after another."""

    def __init__(self, market: Market, smiles: Smiles) -> None:
        self.smiles, widths = smiles, smiles.widths
        centres = np.log(market.forwards(smiles.expiries) / market.s0)
        quoted = smiles.moneyness / smiles.by_quote(widths)
        ends = np.array([min(quoted.min(), -1) - 2, max(quoted.max(), 1) + 2])
        ends = ends.clip(-FARTHEST_KNOT, FARTHEST_KNOT)
        first, last = np.round(np.arcsinh(ends) / KNOT_SPACING).astype(int).tolist()
        steps = np.arange(first - 1, last + 2)
        self.knots = np.sinh(KNOT_SPACING * steps)
        spans = centres[:, None] + np.outer(widths, self.knots[[1, -2]])
        core = 2 * widths.min()
        low, high = np.arcsinh(np.clip([spans.min(), spans.max()], -30, 30) / core)
        x = core * np.sinh(np.linspace(low, high, math.ceil(2 * (high - low) / SPOT_SPACING) + 1))
        self.spots = market.s0 * np.exp(x)
        places = np.arcsinh((x - centres[:, None]) / widths[:, None]) / KNOT_SPACING
        gaps = abs(places.clip(first, last)[:, None] - steps[:, None])
        self.shapes = list((np.maximum(2 - gaps, 0) ** 3 - 4 * np.maximum(1 - gaps, 0) ** 3) / 6)
        """By expiry, the splines of the log volatility, `(splines, spots)`."""

    def surface(self, point: FloatArray) -> list[FloatArray]:
        parts = zip(point.reshape(len(self.shapes), -1), self.shapes, strict=True)
        return [np.exp(np.clip(own @ shapes, -12.0, 5.0)) for own, shapes in parts]

    def penalty(self) -> FloatArray:
        """Return the matrix of the squared roughness, in spot and in time."""
        times, same = self.smiles.expiries, np.eye(len(self.knots))
        slopes = np.diff(same, axis=0) / (USUAL_SLOPE * KNOT_SPACING**0.5)
        # A straight skew has no bend, although the knots spread out along it.
        stretch = (self.knots / np.hypot(1, self.knots))[1:-1, None] * KNOT_SPACING / 2
        bends = np.diff(same, 2, axis=0) - stretch * (same[2:] - same[:-2])
        bends /= USUAL_BEND * KNOT_SPACING**1.5
        weights = 1 / (1 + (self.knots / 3) ** 2)
        weights /= weights.sum()
        drifts = (same - weights) * np.sqrt(weights)[:, None] / USUAL_DRIFT
        moves = drifts.T @ drifts + np.outer(weights, weights) / USUAL_JUMP**2
        ages = np.diff(np.log(times + np.append(0.0, times[:-1])))
        changes = np.diff(np.eye(len(times)), axis=0) / np.sqrt(ages)[:, None]
        in_spot = np.kron(np.eye(len(times)), slopes.T @ slopes + bends.T @ bends + 1e-9 * same)
        return np.asarray(in_spot + np.kron(changes.T @ changes, moves))

    def bounds(self, tame: bool) -> tuple[FloatArray, FloatArray]:
        """Return each coefficient's range, which is also that of the log volatility.

        Matching the farthest quotes can take any volatility, and paths would need tiny steps there.
        """
        implied, levels = self._implied(), self._levels()[:, None]
        room = 1 if tame else 2
        low, high = LOWEST * np.minimum(implied, levels), HIGHEST * np.maximum(implied, levels)
        low, high = low / room, high * room
        return np.log(low).ravel(), np.log(high).ravel()

    def quoted(self) -> Flags:
        """Return whether each coefficient's knot is near the money, or among the quotes."""
        smiles, rows = self.smiles, []
        for own, width in zip(smiles.slices, smiles.widths, strict=True):
            first, last = smiles.moneyness[own][[0, -1]] / width
            rows.append((min(first, -2) <= self.knots) & (self.knots <= max(last, 2)))
        return np.ravel(rows)

    def lowest(self, point: FloatArray, chosen: Flags) -> float:
        """Return the least log volatility at the chosen knots."""
        rows = np.pad(point.reshape(len(self.shapes), -1), ((0, 0), (1, 1)), "edge")
        return float((rows[:, :-2] + 4 * rows[:, 1:-1] + rows[:, 2:]).ravel()[chosen].min() / 6)

    def first_guess(self, penalty: FloatArray) -> FloatArray:
        """Return the forward volatilities at the money, under twice each smile's skew."""
        skews = self._implied() / (self.smiles.widths / np.sqrt(self.smiles.expiries))[:, None]
        rough = np.log(self._levels()[:, None] * skews**2).ravel()
        return Cholesky(np.eye(len(rough)) + 0.01 * penalty).solve(rough)

    def _implied(self) -> FloatArray:
        """The quoted volatility at each expiry and knot."""
        smiles = self.smiles
        rows = [smiles.smile(k, self.knots * width) for k, width in enumerate(smiles.widths)]
        return np.asarray(rows / np.sqrt(smiles.expiries)[:, None])

    def _levels(self) -> FloatArray:
        """The forward volatility at the money, by interval. Noise must not make it tiny."""
        totals, times = self.smiles.widths**2, self.smiles.expiries
        forward = np.diff(totals, prepend=0.0) / np.diff(times, prepend=0.0)
        return np.asarray(np.sqrt(np.maximum(forward, totals / times / 4)))
