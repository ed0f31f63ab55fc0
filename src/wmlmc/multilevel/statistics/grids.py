"""Reads a quantile from the distribution function at some knots, and places the knots.

Nothing is smoothed, so an atom misleads nothing. Where the quantile lies between two knots is
unknown, and that is counted as bias until the knots are close beside the target.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from wmlmc._checks import FloatArray

REACH = 2.5
"""The slope is measured over this many errors of the distribution function, each way."""
LOPSIDED = 4.0
"""If that window's sides differ by more than this factor, it straddles an atom or a gap."""
AROUND_ZERO = (-1e-300, 0.0)
"""These are always knots, so that the commonest atom is found exactly."""


def first_knots(centres: FloatArray, units: FloatArray) -> FloatArray:
    """Return knots an eighth of a deviation apart in the middle, and out to some fifty."""
    return _with_zero(centres[..., None] + units[..., None] * 0.6 * np.sinh(np.arange(-25, 26) / 5))


def close_knots(centres: FloatArray, spacings: FloatArray, half: int) -> FloatArray:
    """Return `half` even knots on each side, and a few far ones in case the quantile is beyond."""
    steps = np.concatenate([np.arange(1, half + 1), half + 4.0 ** np.arange(1, 3 + half // 8)])
    steps = np.concatenate([-steps[::-1], [0], steps])
    return _with_zero(centres[..., None] + spacings[..., None] * steps)


def _with_zero(knots: FloatArray) -> FloatArray:
    zeros = np.broadcast_to(AROUND_ZERO, (*knots.shape[:-1], 2))
    return np.sort(np.concatenate([knots, zeros], axis=-1))


class Crossing:
    """Where each row of `shares`, the distribution function at `knots`, reaches its `p`."""

    def __init__(
        self, knots: FloatArray, shares: FloatArray, errors: FloatArray, p: FloatArray
    ) -> None:
        self.knots, self.p = knots, p
        self.shares = np.sort(np.clip(shares, 0, 1))
        self.upper = self._cell(p)
        """The position of the first knot at or past the quantile."""
        self.lost = (self.shares[:, 0] >= p) | (self.shares[:, -1] < p)
        """Whether the quantile is beyond all the knots."""
        self.width = self.at(knots, self.upper) - self.at(knots, self.upper - 1)
        self.noisier = self.upper - (self.at(errors, self.upper - 1) > self.at(errors, self.upper))
        self.error = self.at(errors, self.noisier)
        reach = REACH * self.error + 1e-12
        # In a thin tail the window stops short of the end, and its slope is extrapolated.
        down, up = np.minimum(reach, 0.8 * p), np.minimum(reach, 0.8 * (1 - p))
        self.value, low, high = map(self._inverse, (p, p - down, p + up))
        self.open = (self.shares[:, 0] >= p - reach) | (self.shares[:, -1] < p + reach)
        """Whether few samples lie beyond the quantile."""
        sides = np.array([(self.value - low) / down, (high - self.value) / up])
        self.unsettled = self.open | (sides.max(axis=0) > LOPSIDED * sides.min(axis=0))
        self.slope = np.where(self.unsettled, sides.max(axis=0) * REACH / 2, sides.mean(axis=0))
        """The derivative of the quantile with respect to the probability."""
        self.reach = sides.max(axis=0) * reach
        self.inside = self._cell(p - down) == self._cell(p + up)
        """Whether the quantile's cell is certain. It may then hold an atom anywhere."""
        thin = self.error > np.minimum(p, 1 - p)
        self.unbounded = self.lost | thin | (self.open & self.inside)
        self.exact = self.width <= -AROUND_ZERO[0]

    def allowed_errors(self, at_quantile: FloatArray) -> FloatArray:
        """Return the error that each share may have. A far knot need only stay on its own side."""
        distances = np.maximum(abs(self.shares - self.p[:, None]) - 2 * self.error[:, None], 0.0)
        return np.maximum(at_quantile[:, None], distances / (2 * REACH))

    @staticmethod
    def at(table: Any, columns: Any) -> FloatArray:
        return np.asarray(table[np.arange(len(table)), columns])

    def _cell(self, p: FloatArray) -> Any:
        return np.clip((self.shares < p[:, None]).sum(axis=1), 1, self.knots.shape[1] - 1)

    def _inverse(self, p: FloatArray) -> FloatArray:
        cell = self._cell(p)
        (left, right), (below, above) = (
            (self.at(table, cell - 1), self.at(table, cell)) for table in (self.knots, self.shares)
        )
        part = np.clip((p - below) / np.maximum(above - below, 1e-300), 0, 1)
        return left + part * (right - left)
