"""What a careful Numba user would write for a coupled level of the IGBM call.

Both loops do the kernel's work: Milstein fine and coarse paths, their mirror images, payoffs and
running moments. The step is folded to `s * (a + z * (b + c * z)) + d`, and the normals come from
the ziggurat on SFC64, NumPy's fastest generator.
"""

import math

import numba
import numpy as np

LANES = 256
compiled = numba.njit(fastmath=True, error_model="numpy")


def sample(loop, model, strike, steps, count, seed):
    """Means of the fine payoff and of fine less coarse, over a year, and their covariance."""
    rng = np.random.Generator(np.random.SFC64(seed))
    h = 1 / steps
    fine, coarse = _step(model, h, 1), _step(model, 2 * h, 2)
    sums = loop(rng, fine, coarse, float(model.s0), float(strike), steps, count)
    _, value, change, value_value, value_change, change_change = sums
    discount = math.exp(-model.rate)
    comoment = np.array([[value_value, value_change], [value_change, change_change]])
    return discount * np.array([value, change]), discount**2 * comoment / (count - 1)


def _step(model, h, normals):
    """Coefficients for a `z` that sums this many standard normals."""
    b = model.sigma * math.sqrt(h / normals)
    a = 1 - (model.kappa + model.sigma**2 / 2) * h
    return a, b, b * b / 2, model.kappa * model.theta * h


@compiled
def _advance(step, up, down, z):
    a, b, c, d = step
    even = a + c * z * z
    return up * (even + b * z) + d, down * (even - b * z) + d


@compiled
def _pay(up, down, strike):
    return 0.5 * (max(up - strike, 0.0) + max(down - strike, 0.0))


@compiled
def _merge(sums, more):
    """Chan's update, which is Welford's when `more` is one sample."""
    n, x, y, xx, xy, yy = sums
    m, u, v, uu, uv, vv = more
    dx, dy, share = u - x, v - y, m / (n + m)
    weight = n * share
    return (
        n + m,
        x + share * dx,
        y + share * dy,
        xx + uu + weight * dx * dx,
        xy + uv + weight * dx * dy,
        yy + vv + weight * dy * dy,
    )


@compiled
def by_path(rng, fine, coarse, s0, strike, steps, count):
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for _ in range(count):
        up = down = coarse_up = coarse_down = s0
        for _ in range(steps // 2):
            first, second = rng.standard_normal(), rng.standard_normal()
            up, down = _advance(fine, up, down, first)
            up, down = _advance(fine, up, down, second)
            coarse_up, coarse_down = _advance(coarse, coarse_up, coarse_down, first + second)
        value = _pay(up, down, strike)
        change = value - _pay(coarse_up, coarse_down, strike)
        sums = _merge(sums, (1.0, value, change, 0.0, 0.0, 0.0))
    return sums


@compiled
def by_tile(rng, fine, coarse, s0, strike, steps, count):
    """Paths side by side, so that all but the normals vectorises. `LANES` divides `count`."""
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    paths, z, paid = np.empty((4, LANES)), np.empty(2 * LANES), np.empty((2, LANES))
    for _ in range(count // LANES):
        paths[:] = s0
        for _ in range(steps // 2):
            for i in range(2 * LANES):
                z[i] = rng.standard_normal()
            for i in range(LANES):
                first, second = z[i], z[LANES + i]
                up, down = _advance(fine, paths[0, i], paths[1, i], first)
                paths[0, i], paths[1, i] = _advance(fine, up, down, second)
                paths[2, i], paths[3, i] = _advance(
                    coarse, paths[2, i], paths[3, i], first + second
                )
        sums = _merge(sums, _tile_moments(paths, strike, paid))
    return sums


@compiled
def _tile_moments(paths, strike, paid):
    x = y = xx = xy = yy = 0.0
    for i in range(LANES):
        value = _pay(paths[0, i], paths[1, i], strike)
        change = value - _pay(paths[2, i], paths[3, i], strike)
        paid[0, i], paid[1, i] = value, change
        x += value / LANES
        y += change / LANES
    for i in range(LANES):
        dx, dy = paid[0, i] - x, paid[1, i] - y
        xx += dx * dx
        xy += dx * dy
        yy += dy * dy
    return float(LANES), x, y, xx, xy, yy
