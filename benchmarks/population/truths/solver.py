"""The backward equation in one dimension, on doubling grids with Richardson extrapolation."""

import math
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dgttrf, dgttrs

from population.truths.market import Truth

CELLS, STEPS, DOUBLINGS = 64, 16, 4
TOLERANCE = 1e-5
"""The relative precision at which the doubling stops."""
STAGE = 2 - math.sqrt(2)
"""The share of a TR-BDF2 step that is trapezoidal. With it both stages have one matrix."""


def mesh(knots, count, fewest=1):
    """A function from a refinement to nodes that hold every knot, and are even between knots.

    Each interval's cells multiply exactly, which keeps the error a series in the spacing.
    """
    knots = np.unique(knots)
    shares = np.diff(knots) / (knots[-1] - knots[0])
    cells = np.maximum(np.ceil(count * shares), fewest).astype(int)

    def nodes(refinement):
        pieces = (
            np.linspace(low, high, n * refinement + 1)[1:]
            for (low, high), n in zip(pairwise(knots), cells, strict=True)
        )
        return np.concatenate([knots[:1], *pieces])

    return nodes


def stretched_mesh(knots, centre, width, fewest=2):
    """As `mesh`, with cells that grow beyond `width` from `centre`."""
    even = mesh(np.arcsinh((np.array(knots) - centre) / width), CELLS, fewest)
    return lambda refinement: centre + width * np.sinh(even(refinement))


def roll_back(values, x, times, coefficients):
    """Solves u_t + drift u_x + noise^2 u_xx / 2 = rate u, from the last time to the first.

    `coefficients(t, x)` gives those three. An end keeps only a drift that points inward.
    TR-BDF2 damps the oscillations that Crank-Nicolson would keep from a kink or a jump.
    """
    gaps = np.diff(x)
    left, right = gaps[:-1], gaps[1:]
    down, up = 1 / (left * (left + right)), 1 / (right * (left + right))
    for earlier, later in reversed(list(pairwise(times.tolist()))):
        drift, noise, rate = coefficients((earlier + later) / 2, x)
        square, span = noise[1:-1] ** 2, STAGE * (later - earlier) / 2
        lower, upper = np.empty((2, len(gaps)))
        lower[:-1], lower[-1] = (square - drift[1:-1] * right) * down, max(-drift[-1], 0) / gaps[-1]
        upper[1:], upper[0] = (square + drift[1:-1] * left) * up, max(drift[0], 0) / gaps[0]
        diagonal = rate + np.full(len(x), 1 / span)
        diagonal[1:] += lower
        diagonal[:-1] += upper
        factors = dgttrf(-lower, diagonal, -upper)[:-1]
        staged = dgttrs(*factors, values * (2 / span))[0] - (1 + (1 - STAGE) ** 2) * values
        values = dgttrs(*factors, staged / (span * STAGE * (2 - STAGE)))[0]
    return values


def read(values, x, point, derivative=0):
    """The solution, or a derivative of it, at the node that is at `point`."""
    k = np.argmin(np.abs(x - point))
    left, right = np.diff(x[k - 1 : k + 2])
    before, after = np.diff(values[k - 1 : k + 2]) / (left, right)
    slope = (before * right + after * left) / (left + right)
    return (values[k], slope, 2 * (after - before) / (left + right))[derivative]


def extrapolated(solve, floor):
    """The limit of `solve(refinement)`. Below `floor`, a value needs only absolute precision.

    The precision is the whole change from the last extrapolation, some 7 to 15 times the error
    once the series holds. Two can agree by luck, so it is never taken below a fraction of the
    correction itself.
    """
    raw, limits = [solve(1)], []
    for doubling in range(1, DOUBLINGS + 1):
        raw.append(solve(2**doubling))
        correction = (raw[-1] - raw[-2]) / 3
        limits.append(raw[-1] + correction)
        if doubling > 1:
            precision = max(abs(limits[-1] - limits[-2]), abs(correction) / 30, 1e-8 * floor)
            if precision <= TOLERANCE * max(abs(limits[-1]), floor):
                break
    return Truth(limits[-1], precision)
