"""The truncated quadratic: max(P + Q z, 0)^2 for a normal z, with mean 1 and deviation t.

No formula gives P and Q, so the kernel and its twin read them from polynomials in t.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from wmlmc._checks import FloatArray

CELLS, TERMS = 16, 4
"""Two vector registers hold a coefficient of every cell. The mean is then good to 3e-6 t^2."""
EDGES = np.array([2.0 ** (k // 4 - 1) * (1 + k % 4 / 4) - 0.5 for k in range(CELLS + 1)])
"""Four cells to each doubling of t + 1/2, so that its leading bits name the cell."""
WIDEST = 7.499
"""A larger t counts as this. It occurs only next to zero, and only if xi^2 > 112 kappa theta."""


@cache
def coefficients() -> FloatArray:
    """Return those of (1 - P) / t^2 and Q / t, as `(2, TERMS, CELLS)`, highest power first."""
    # Both ends of a cell are nodes, so that the draw is continuous in t.
    shares = 0.5 - 0.5 * np.cos(np.linspace(0, math.pi, TERMS))
    nodes = EDGES[:-1, None] + np.diff(EDGES)[:, None] * shares
    values = np.array([[_shape(t) for t in cell] for cell in nodes.tolist()])
    fitted = np.linalg.solve(nodes[..., None] ** np.arange(TERMS)[::-1], values)
    return np.ascontiguousarray(fitted.T, dtype=float)


def _shape(t: float) -> tuple[float, float]:
    if not t:
        return 0.125, 0.5
    shift, wanted = 2 / t - 0.5 * math.sqrt(t), math.log1p(t * t)
    for _ in range(8):  # Newton's method, for P / Q
        first, second, third, fourth = _moments(shift)
        shift -= (math.log(fourth / second**2) - wanted) / (4 * (third / fourth - first / second))
    slope = _moments(shift)[1] ** -0.5
    return (1 - shift * slope) / t**2, slope / t


def _moments(shift: float) -> tuple[float, float, float, float]:
    """Return the first four moments of max(shift + z, 0)."""
    chance = 0.5 * math.erfc(-shift / math.sqrt(2))
    first = shift * chance + math.exp(-0.5 * shift**2) / math.sqrt(2 * math.pi)
    second = shift * first + chance
    third = shift * second + 2 * first
    return first, second, third, shift * third + 3 * second
