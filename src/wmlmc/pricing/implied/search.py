"""The search for a surface, by least squares with a penalty on roughness.

The penalty is read as a prior, which lets the quotes say how noisy they are: clean ones are matched
closely, and noisy ones smoothed. The steps are Levenberg and Marquardt's, within bounds. Where
quotes have spreads, those that lie far from the rest lose their weight.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.weights.dense import apply, gram, product
from wmlmc.pricing.implied.cholesky import Cholesky
from wmlmc.pricing.implied.dupire import COARSE, FINE, Dupire
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.smiles import Flags, Smiles
from wmlmc.pricing.implied.splines import Splines

ROUGHNESSES = (0.5, 6.0)
"""The least and the most that the fit may find, as multiples of the usual."""
NOISES = (0.5e-4, 0.01)
"""Likewise, of the standard error of a quote that has no spread."""
SPREAD_NOISES = (0.15, 1.5)
"""And of one that has, in half spreads."""
FAR = 2.5
"""A quote that is missed by so many half spreads keeps a quarter of its weight."""
EDGE, WITHIN_REACH, EDGE_WEIGHT = 0.85, 1.6, 30.0
"""A quote within reach, in half spreads, is drawn to the edge with so many times its weight."""
STILL = 0.1
"""The slopes are used again while no coefficient has moved further."""
LEAST_GAIN = 2e-3
"""The search ends when a step would gain a smaller share of the loss."""
MOST_ROUNDS = 100
SLIGHT_DAMPING = 10.0
"""It hardly shortens a step, since the penalty is stiffer than that."""
MOST_DAMPING = 1e20


class Search:
    """The loss is the roughness, plus the weighted squares of the misses and of any excesses.

    An excess is how far a fitted volatility is past an edge, which lies just inside a spread.
    """

    def __init__(self, market: Market, smiles: Smiles, noise: float | None, tame: bool) -> None:
        self.smiles, self.splines = smiles, Splines(market, smiles)
        self.fine, self.coarse = (
            Dupire(market, smiles.expiries, self.splines.spots, smiles, x) for x in (FINE, COARSE)
        )
        self.penalty, self.bounds = self.splines.penalty(), self.splines.bounds(tame)
        self.uncertainties = smiles.uncertainties(NOISES[0])
        spreads = self.uncertainties[smiles.has_spread]
        typical = float(np.median(spreads)) if len(spreads) else NOISES[0]
        self.scales = self.uncertainties / typical
        low, high = np.multiply(SPREAD_NOISES, typical) if len(spreads) else NOISES
        self.noises = np.maximum((low, high) if noise is None else (noise, noise), NOISES[0])
        self.point = self.splines.first_guess(self.penalty).clip(*self.bounds)
        self.fitted = self.fine.implied(self.splines.surface(self.point))
        self.edges: Any = -math.inf, math.inf
        self.weights, self.noise = np.zeros(len(smiles)), 0.0
        self.ratio = math.inf
        """Of the noise to the roughness. Its square is the weight of the penalty."""
        self.damping, self.rounds, self.ratios = 1.0, 0, set[float]()
        self._slopes, self._sloped_at = np.empty(0), self.point + math.inf
        self.converged = False
        self.settled = False
        """Whether the weights are final."""

    @property
    def free(self) -> Flags:
        return (self.bounds[0] < self.point) & (self.point < self.bounds[1])

    def run(self) -> None:
        """Step until there is nothing to gain, or the rounds run out."""
        idle, self.converged = 0, False
        while not self.converged and self.rounds < MOST_ROUNDS:
            self.rounds += 1
            # A search that struggles needs exact slopes.
            if abs(self.point - self._sloped_at).max() > STILL * (self.damping < SLIGHT_DAMPING):
                surface, self._sloped_at = self.splines.surface(self.point), self.point
                self._slopes = self.coarse.solve(surface, self.splines.shapes)[1]
            if self.settled:
                steady, normal = True, self._normal_of(self.weights)
            else:
                steady, normal = self._reweigh()
            gain = self._advance(normal + self.penalty)
            # A step that is heavily damped gains little wherever it is taken.
            idle = idle + 1 if steady and gain < LEAST_GAIN else 0
            self.converged = idle >= (1 if self.damping < SLIGHT_DAMPING else 3)
            # The weights must stop moving at some point, or the search could go round in a circle.
            self.settled |= (steady and gain < 10 * LEAST_GAIN) or self.rounds > MOST_ROUNDS / 2

    def within(self, bounds: tuple[FloatArray, FloatArray]) -> Search:
        """Return the search, once it has gone on within narrower bounds."""
        if not _excess(self.point, bounds).any():
            return self
        other = copy.copy(self)
        other.bounds, other.point = bounds, self.point.clip(*bounds)
        other.fitted = self.fine.implied(self.splines.surface(other.point))
        other.settled, other.ratios = False, set()
        other.run()
        return other

    def tighten(self) -> None:
        """Set the edges, and go on if any quote that is within reach is missed."""
        smiles = self.smiles
        middles, halves = (smiles.ask + smiles.bid) / 2, (smiles.ask - smiles.bid) / 2
        near = abs(self.fitted - middles) < WITHIN_REACH * halves
        reach = np.where(near, EDGE * halves, np.inf)
        self.edges = np.nan_to_num(middles) - reach, np.nan_to_num(middles) + reach
        self.settled = True
        if (abs(self.fitted - middles) > halves)[near].any():
            self.run()

    def _normal_of(self, weights: FloatArray) -> FloatArray:
        return normal_matrix(self.smiles, self._slopes, weights)

    def _reweigh(self) -> tuple[bool, FloatArray]:
        """Choose the likeliest weights. Return whether they are steady, and their matrix."""
        misses = self.fitted - self.smiles.vols
        sizes = abs(misses) / self.uncertainties
        far = max(FAR, 5 * float(np.median(sizes)))
        trust = np.where(self.smiles.has_spread, 1 / (1 + (sizes / far) ** 4), 1.0) / self.scales
        # Far from the answer, a step that trusted the quotes fully would overshoot.
        least = 0.03 * math.sqrt(np.mean((trust * misses) ** 2))
        before, noises = self.ratio, np.maximum(self.noises, least)
        self.ratios.add(before)
        normal = self._normal_of(trust**2)
        self.noise, self.ratio = self._likeliest(normal, trust, noises)
        self.weights = (trust / self.ratio) ** 2
        steady = self.ratio in self.ratios
        self.settled = steady and self.ratio != before  # it has come back to an earlier choice
        return steady, normal / self.ratio**2

    def _likeliest(self, normal: FloatArray, trust: FloatArray, noises: Any) -> tuple[float, float]:
        """Return the noise, and its ratio to the roughness, of the greatest marginal likelihood."""
        free, misses = self.free, trust * (self.fitted - self.smiles.vols)
        normal, prior = (matrix[np.ix_(free, free)] for matrix in (normal, self.penalty))
        pull, lean = apply(self._slopes.T, trust * misses), apply(self.penalty, self.point)
        # Two quotes more than there are, so that a handful are taken at their word.
        count, found = len(misses) + 2, dict[int, tuple[float, float]]()

        def surprise(power: int) -> float:
            if power not in found:
                ratio = 2.0**power
                factor = Cholesky(normal / ratio**2 + prior)
                step = np.zeros(len(free))
                step[free] = -factor.solve((pull / ratio**2 + lean)[free])
                left, moved = misses + trust * apply(self._slopes, step), self.point + step
                loss = np.sum(left**2) + ratio**2 * moved @ apply(self.penalty, moved)
                noise = np.clip(math.sqrt(loss / count), *np.multiply(ROUGHNESSES, ratio))
                noise = float(noise.clip(*noises))
                volume = np.log(factor.lower.diagonal()).sum() + count * math.log(noise)
                found[power] = loss / noise**2 + 2 * volume, noise
            return found[power][0]

        low, high = np.round(np.log2(noises / ROUGHNESSES[::-1])).astype(int).tolist()
        best = round(min(max(math.log2(self.ratio), low), high))
        while True:
            better = min((x for x in (best, best - 1, best + 1) if low <= x <= high), key=surprise)
            if better == best:
                return found[best][1], 2.0**best
            best = better

    def _advance(self, curvature: FloatArray) -> float:
        """Take a step, and return the share of the loss that it gained or was expected to."""
        slopes, before = self._slopes, self._loss(self.point, self.fitted)
        # A loss below one quote's noise is as good as none.
        size = before + (self.noise / self.ratio) ** 2
        while self.damping < MOST_DAMPING:
            trial = self._trial(slopes, curvature)
            step = trial - self.point
            expected = before - self._loss(trial, self.fitted + apply(slopes, step))
            if abs(step).max() > 2 or expected < -1e-9 * size:
                self.damping = max(4 * self.damping, 0.1)
                continue
            fitted = self.fine.implied(self.splines.surface(trial))
            gained = before - self._loss(trial, fitted)
            if gained > 0:
                self.point, self.fitted = trial, fitted
                if gained > 0.6 * expected:
                    self.damping /= 5
                elif gained < expected / 4:
                    self.damping *= 3
            if gained > 0 or expected < LEAST_GAIN * size:
                return max(gained, expected) / size
            self.damping = max(5 * self.damping, 0.1)
        return math.inf

    def _trial(self, slopes: FloatArray, curvature: FloatArray) -> FloatArray:
        """Minimise the damped loss of the linear model within the bounds, by active sets."""
        pull = apply(slopes.T, self.weights * (self.fitted - self.smiles.vols))
        pull += apply(self.penalty, self.point)
        (low, high), trial, free = self.bounds, self.point, self.free
        out = _excess(self.fitted, self.edges)
        damped = curvature + self.damping * np.eye(len(trial))
        for attempt in range(12):
            step, rows = trial - self.point, np.flatnonzero(out)
            drawn = slopes[rows].T * (EDGE_WEIGHT * self.weights[rows])
            matrix = damped + product(drawn, slopes[rows]) if len(rows) else damped
            descent = -pull - apply(damped, step) - apply(drawn, out[rows])
            move = solved(matrix, descent, free)
            trial, descent = (trial + move).clip(low, high), descent - apply(matrix, move)
            # Only the first attempts let go of a bound, or the sets could go round in a circle.
            released = ~free & (np.where(trial == low, descent, -descent) > 0) & (attempt < 4)
            was = free, out != 0
            free = (low < trial) & (trial < high) | released
            out = _excess(self.fitted + apply(slopes, trial - self.point), self.edges)
            if all(map(np.array_equal, was, (free, out != 0))):
                break
        return trial

    def _loss(self, point: FloatArray, fitted: FloatArray) -> float:
        squares = (fitted - self.smiles.vols) ** 2 + EDGE_WEIGHT * _excess(fitted, self.edges) ** 2
        return float(np.sum(self.weights * squares) + point @ apply(self.penalty, point))


def normal_matrix(smiles: Smiles, slopes: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the matrix of weighted least squares. A quote feels no spline of a later expiry."""
    size = slopes.shape[1]
    normal = np.zeros((size, size))
    for count, own in enumerate(smiles.slices, 1):
        felt = count * size // len(smiles.slices)
        normal[:felt, :felt] += gram(slopes[own, :felt] * np.sqrt(weights[own, None]))
    return np.tril(normal) + np.tril(normal, -1).T


def solved(matrix: FloatArray, right: FloatArray, free: Flags) -> FloatArray:
    """Solve for the unknowns that are free. The others are 0."""
    found = np.zeros(right.shape)
    found[free] = Cholesky(matrix[np.ix_(free, free)]).solve(right[free])
    return found


def _excess(values: FloatArray, bounds: Any) -> FloatArray:
    return np.asarray(values - values.clip(*bounds))
