"""How much to spend on each group of models.

The variance is the first entry of the inverse of the information, which is linear in what is spent,
so the problem is convex. Few groups are used at the optimum. The solver keeps a working set, adds
the groups that would buy variance most cheaply, and takes Newton steps within the bounds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray

MOST_CANDIDATES = 4096
"""This is enough for every group of twelve models."""
TOLERANCE = 0.03
"""A group that buys variance only this much more cheaply than those in use is not worth adding."""
LEAST_WORTH = 0.01
"""A new group must save this share of the variance."""
MOST_STEPS = 20
ADDED = 2
"""One step adds at most this many groups."""


def candidates(costs: Sequence[float]) -> Any:
    """Return flags by group and model: all groups up to some size, and each run by cost."""
    models = range(len(costs))
    by_cost = sorted(models, key=costs.__getitem__)
    groups = {frozenset(by_cost[low : high + 1]) for high in models for low in range(high + 1)}
    listed = 0
    for size in range(1, len(costs) + 1):
        if (listed := listed + math.comb(len(costs), size)) > MOST_CANDIDATES:
            break
        groups.update(map(frozenset, itertools.combinations(models, size)))
    flags = np.array(sorted(sum(1 << model for model in group) for group in groups))
    return flags[:, None] >> np.array(models) & 1 == 1


class Allocator:
    """Solves for the spending. `information` is per unit cost, by (output, group, model, model).

    Each output's variance is weighed by its entry of `factors`. The largest of the products is to
    be made small, or if `overall` their sum.
    """

    def __init__(
        self, information: FloatArray, spent: FloatArray, factors: FloatArray, overall: bool
    ) -> None:
        self._information, self._spent = information, spent
        self._factors, self._overall = factors, overall
        self._first = np.zeros((len(factors), information.shape[-1], 1))
        self._first[:, 0] = 1.0

    def variances(self, spending: FloatArray) -> FloatArray:
        used = np.flatnonzero(spending)
        solution = np.linalg.solve(self._total(used, spending[used]), self._first)
        return np.asarray(solution[:, 0, 0])

    def solve(self, budget: float) -> FloatArray:
        """Return each group's total spending, for `budget` or else for an error of 1."""
        spending, multipliers = self._spent.copy(), np.ones(len(self._factors))
        for step in range(MOST_STEPS):
            spending, price, multipliers = self._rescaled(spending, multipliers, budget)
            if price == math.inf:
                break
            better = self._improved(spending, multipliers * self._factors, price)
            if better is None and (len(multipliers) == 1 or step > MOST_STEPS // 3):
                break
            spending = spending if better is None else better
        if price < math.inf:
            spending = self._pruned(spending, multipliers * self._factors, price)
        return self._rescaled(spending, multipliers, budget)[0]

    def _pruned(self, spending: FloatArray, weights: FloatArray, price: float) -> FloatArray:
        """Drop the new groups that barely pay. Each is a chance to be fooled by noise."""
        new = np.flatnonzero((spending > 0) & (self._spent == 0))
        for group in new[np.argsort(spending[new], kind="stable")]:
            variance, without = weights @ self.variances(spending), spending.copy()
            without[group] = 0.0
            loss = weights @ self.variances(without) - variance - price * spending[group]
            if loss < LEAST_WORTH * variance and (without > self._spent).any():
                spending = without
        return spending

    def _total(self, used: Any, spending: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("g,ogij->oij", spending, self._information[:, used]))

    def _rescaled(
        self, spending: FloatArray, multipliers: FloatArray, budget: float
    ) -> tuple[FloatArray, float, FloatArray]:
        """Return the best spending for the weights that this one implies, and its shadow price."""
        used = np.flatnonzero(spending)
        dual = np.linalg.solve(self._total(used, spending[used]), self._first)[..., 0]
        errors = self._factors * dual[:, 0]
        if not self._overall:
            multipliers = np.maximum(multipliers * errors / errors.max(), 1e-3 * multipliers.max())
            multipliers /= multipliers.sum()
        weights = multipliers * self._factors
        gains = np.einsum("o,ogij,oi,oj->g", weights, self._information[:, used], dual, dual)
        sizes, floors = spending[used] * np.sqrt(np.maximum(gains, 1e-300)), self._spent[used]
        aim = 1.0 if self._overall else float(multipliers @ errors / errors.max())
        # The groups that grow are those whose floor is lowest beside their size.
        order = np.argsort(floors / sizes, kind="stable")
        growing = np.cumsum(sizes[order])
        held = floors if budget < math.inf else sizes**2 / np.where(floors > 0, floors, np.inf)
        rest = np.append(np.cumsum(held[order][:0:-1])[::-1], 0.0)
        if budget < math.inf:
            factors = (budget - rest) / growing
        else:
            factors = growing / np.maximum(aim - rest, 1e-100)
        factor = float(factors[np.count_nonzero(floors == 0) - bool((floors == 0).any()) :].min())
        if factor <= (floors / sizes).min():
            return self._spent, math.inf, multipliers
        spending = np.zeros_like(spending)
        spending[used] = np.maximum(floors, factor * sizes)
        return spending, factor**-2, multipliers

    def _improved(self, spending: FloatArray, weights: FloatArray, price: float) -> Any:
        """Return a spending that lowers variance plus `price` times cost, or None if none does."""
        from scipy.optimize import nnls

        used = np.flatnonzero(spending)
        inverse = np.linalg.inv(self._total(used, spending[used]))
        dual = inverse[:, :, 0]
        products = np.einsum("ogij,oj->ogi", self._information, dual)
        gains = np.einsum("ogi,oi->g", products, dual * weights[:, None])
        waste = (spending - self._spent) @ np.maximum(price - gains, 0)
        if gains.max() < (1 + TOLERANCE) * price and waste < 1e-3 * price * spending.sum():
            return None
        offers = np.flatnonzero((gains > price) & (spending == 0))
        moved = np.einsum("oij,ogj->ogi", inverse, products[:, offers])
        curvatures = np.einsum("o,ogi,ogi->g", weights, moved, products[:, offers]) / gains[offers]
        # Alone, a group's gain would fall as 1 / (1 + curvature * spending) ** 2.
        savings = (np.sqrt(gains[offers]) - math.sqrt(price)) ** 2 / np.maximum(curvatures, 1e-300)
        used = np.concatenate([used, offers[np.argsort(-savings, kind="stable")[:ADDED]]])

        products, now = products[:, used], spending[used]
        moved = np.einsum("oij,ogj->ogi", inverse, products)
        hessian = 2 * np.einsum("o,ogi,ohi->gh", weights, moved, products)
        units = np.maximum(hessian.diagonal(), 1e-12 * price / spending.sum()) ** -0.5
        values, vectors = np.linalg.eigh(hessian * units * units[:, None])
        roots = np.sqrt(np.maximum(values, 1e-6))
        # A group that earns its price is never dropped at once; its gain would have no bound.
        least = np.maximum(self._spent[used], now * np.where(gains[used] > 0.9 * price, 0.3, 0))
        matrix, slope = roots[:, None] * vectors.T, (gains[used] - price) * units
        goal = slope @ vectors / roots + matrix @ ((now - least) / units)
        size = float(abs(goal).max())
        step = least + nnls(matrix, goal / size, maxiter=50 * len(used))[0] * size * units - now

        before = weights @ dual[:, 0] + price * now.sum()
        for length in (1.0, 0.7, 0.3, 0.1):
            trial = np.zeros_like(spending)
            trial[used] = np.maximum(now + length * step, self._spent[used])
            trial[(trial < 1e-9 * spending.sum()) & (self._spent == 0)] = 0.0
            if weights @ self.variances(trial) + price * trial.sum() < before * (1 - 1e-5):
                return trial
        return None


def whole_counts(
    wanted: FloatArray, today: FloatArray, costs: FloatArray, budget: float
) -> FloatArray:
    """Round the costliest groups first. Under a budget, cheaper ones take up the difference."""
    if budget == math.inf:
        return np.where((today == 0) & (wanted < 0.3), 0, np.ceil(wanted - 1e-6))
    counts, more = today.copy(), wanted - today
    for group in sorted(np.flatnonzero(more > 0).tolist(), key=lambda at: -costs[at]):
        spare = budget * (1 - 1e-12) - counts @ costs
        share = more[group] * spare / (more @ costs)
        counts[group] += max(0, min(round(share), spare // costs[group]))
        more[group] = 0
    return counts
