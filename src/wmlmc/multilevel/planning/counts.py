"""The cheapest sample counts that bring a variance down to a target."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

from wmlmc.multilevel.moments import REPLICATES


class VarianceCurve(NamedTuple):
    """Node k adds `variances[k]` today, which falls as its count to the power `rates[k]`."""

    variances: Sequence[float]
    rates: Sequence[float]

    def variance_at(self, today: Sequence[float], counts: Sequence[float]) -> float:
        terms = zip(self.variances, self.rates, today, counts, strict=True)
        return sum(variance * math.pow(now / then, rate) for variance, rate, now, then in terms)


def total_cost(counts: Sequence[float], costs: Sequence[float]) -> float:
    return float(sum(map(mul, counts, costs)))


def cheapest_counts(
    curve: VarianceCurve, today: Sequence[float], costs: Sequence[float], target: float
) -> list[float]:
    """Minimise the cost, keeping every sample already taken.

    At the optimum, every node that grows buys variance at the same price. Newton's method finds
    the logarithm of that price; working in logarithms also keeps absurd targets from overflowing.
    """
    if sum(curve.variances) <= target:
        return list(today)
    # The log price above which each node grows, with its log variance over the target, and rate.
    log_target = math.log(target)
    nodes = [
        (math.log(count * cost / rate) - math.log(variance), math.log(variance) - log_target, rate)
        if variance > 0
        else (math.inf, -math.inf, rate)
        for variance, rate, count, cost in zip(*curve, today, costs, strict=True)
    ]
    # Start where the greatest need would be met alone, which is never too high a price.
    price = low = max(
        min(start for start, _, _ in nodes),
        *(start + excess * (1 + 1 / rate) for start, excess, rate in nodes if excess > 0),
        -math.inf,
    )
    high = math.inf
    for _ in range(100):
        total = slope = 0.0
        for start, excess, rate in nodes:
            power = rate / (rate + 1) if price >= start else 0.0
            share = math.exp(excess - power * (price - start) if power else excess)
            total += share
            slope += power * share
        if abs(total - 1) < 1e-4:
            break
        low, high = (price, high) if total > 1 else (low, price)
        price += min(math.log(total) * total / slope, 2.0) if slope else 2.0
        if not low < price < high:  # the slope jumps where a node starts to grow
            price = 0.5 * (low + high)
    return [
        count * math.exp(min(200.0, max(0.0, price - start) / (rate + 1)))
        for count, (start, _, rate) in zip(today, nodes, strict=True)
    ]


def sobol_counts(
    wanted: Sequence[float],
    today: Sequence[int],
    costs: Sequence[float],
    needs: Sequence[tuple[VarianceCurve, float]],
    affordable: float = math.inf,
) -> list[int]:
    """Round `wanted` to counts at which Sobol points are balanced, so as to meet each need.

    Those are powers of two, or sums of up to three neighbouring ones.
    """
    counts = [
        max(now, 1 << int(math.log2(then * (1 + 1e-9))))
        for now, then in zip(today, wanted, strict=True)
    ]
    for curve, target in needs:
        terms = list(zip(*curve, today, strict=True))
        sizes = [variance / _net_variance(now, rate) for variance, rate, now in terms]
        variances = list(map(mul, sizes, map(_net_variance, counts, curve.rates)))
        offers: dict[int, list[tuple[int, float]]] = {}
        while (excess := sum(variances) - target) > 0:
            spare = affordable - total_cost(counts, costs)
            best, best_value = None, 0.0
            for node, count in enumerate(counts):
                if node not in offers:
                    offers[node] = _next_nets(count, sizes[node], curve.rates[node])
                for more, variance in offers[node]:
                    price = (more - count) * costs[node]
                    value = min(variances[node] - variance, excess) / price
                    if price <= spare and value > best_value:
                        best, best_value = (node, more, variance), value
            if best is None:
                break
            node, counts[node], variances[node] = best
            del offers[node]
    return counts


def _next_nets(count: int, size: float, rate: float) -> list[tuple[int, float]]:
    """Return the balanced counts up to the next power of two, each with its variance."""
    double = 1 << count.bit_length()
    larger = range(double, count, -max(REPLICATES, double // 8))
    return [(more, size * _net_variance(more, rate)) for more in larger]


def _net_variance(count: int, rate: float) -> float:
    """Return the variance up to a factor. Each binary digit of the count is a net of its own."""
    total, rest = 0.0, count
    while rest:
        total += math.pow(rest & -rest, 2 - rate)
        rest &= rest - 1
    return total / count / count
