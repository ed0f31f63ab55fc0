"""One function a scheme: from the state `(rows, n)` to the state a step later.

Each also returns the first row's diffusion coefficient, as a function because few payoffs need it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process import truncation
from wmlmc.process.composite import ABSORBED
from wmlmc.process.program import Dynamics, Program
from wmlmc.reference.noise import Step

Volatility: TypeAlias = Callable[[], FloatArray | float]
Moved: TypeAlias = tuple[FloatArray, Volatility]
Stepper: TypeAlias = Callable[[Dynamics, Sequence[float], Step, FloatArray], Moved]

TINY = 1e-150
"""Keeps 0 / 0 at 0."""


def linear(model: Dynamics, parameters: Sequence[float], step: Step, s: FloatArray) -> Moved:
    """dS = (a - b S) dt + sigma S dW."""
    a, b, sigma = parameters
    curve = 0.5 * sigma**2 * _milstein(model, step)
    # S (1 - b h + sigma dW + curve (dW^2 - h)) + a h, by Horner's rule in z, in a single array.
    if curve:
        moved = curve * step.scale**2 * step.z
        moved += sigma * step.scale
        moved *= step.z
    else:
        moved = sigma * step.scale * step.z
    moved += 1 - (b + curve) * step.h
    moved *= s
    if a:
        moved += a * step.h
    return moved, lambda: sigma * s[0]


def brownian(model: Dynamics, parameters: Sequence[float], step: Step, x: FloatArray) -> Moved:
    mu, sigma = parameters
    return x + mu * step.h + sigma * step.dw, lambda: sigma


def correlated(model: Dynamics, parameters: Sequence[float], step: Step, x: FloatArray) -> Moved:
    mu, sigma = np.reshape(parameters, (2, -1, 1))
    # Not matmul: BLAS may sum in an order that depends on its thread count.
    dw = np.einsum("af,fn->an", model.table.reshape(model.assets, -1), step.dw)
    return x + mu * step.h + sigma * dw, lambda: parameters[model.assets]


def lognormal(model: Dynamics, parameters: Sequence[float], step: Step, s: FloatArray) -> Moved:
    """IGBM by a lognormal with the exact mean, and the variance to second order."""
    theta, sigma = parameters
    decay, growth = _reversion(model, step)
    mean = decay * s + theta * (1 - decay)
    vol = sigma * math.sqrt(growth / (2 * step.h * (1 + decay))) * (mean + decay * s)
    if step.unseen:
        return mean + vol * step.dw, lambda: vol[0]
    relative = vol / (mean + TINY)
    return mean * np.exp(relative * (step.dw - 0.5 * step.h * relative)), lambda: vol[0]


def cev(model: Dynamics, parameters: Sequence[float], step: Step, s: FloatArray) -> Moved:
    """dS = mu S dt + sigma S^beta dW for beta < 1, absorbed at 0."""
    mu, sigma, beta = parameters
    vol = np.where(s <= 0, 0.0, sigma * s**beta)
    mean = (1 + mu * step.h) * s
    moved = mean + vol * step.dw
    fade: FloatArray | float = 1.0
    kept: FloatArray | float = 1.0
    if beta < 0.5:
        from scipy.special import ndtr

        # Within 6 deviations of zero the step is Euler's, clipped and scaled back to its mean.
        room = np.clip(mean / (vol * math.sqrt(step.h) + TINY), 0.0, 8.0)
        fade = np.maximum(0.5 * room - 3, 0.0)
        kept = room / (room * ndtr(room) + np.exp(-0.5 * room**2) / math.sqrt(2 * math.pi))
    if _milstein(model, step):
        # Next to zero the slope of vol is unbounded, so it is capped at one deviation a step.
        slope = beta * np.minimum(vol / (s + TINY), step.h**-0.5)
        moved += 0.5 * fade * vol * slope * (step.dw**2 - step.h)
    return moved if step.unseen else kept * np.maximum(moved, 0.0), lambda: vol[0]


def log_cev(model: Dynamics, parameters: Sequence[float], step: Step, x: FloatArray) -> Moved:
    """CEV in the logarithm, with the volatility capped at one deviation a step."""
    mu, sigma, beta = parameters
    vol = np.minimum(sigma * np.exp((beta - 1) * x), step.h**-0.5)
    return _log_step(model, step, x, mu, vol, (beta - 1) * vol)


def local_vol(model: Dynamics, parameters: Sequence[float], step: Step, x: FloatArray) -> Moved:
    """The logarithm, with bilinear volatility read at mid-step."""
    mu, shift = parameters
    counts = model.table[:2].astype(int)
    times, spots, surface = np.split(model.table[2:], counts.cumsum())
    middle = step.time + 0.5 * step.h
    vols = np.array([np.interp(middle, times, column) for column in surface.reshape(counts).T])
    spot = np.exp(x)
    slopes = np.pad(np.diff(vols) / np.diff(spots), 1)
    # A spot on a node takes the cell to its right; on the last node, the cell to its left.
    cell = np.searchsorted(spots, spot, side="right") - (spot == spots[-1])
    steepest = 0.5 / math.sqrt(step.h)  # beyond this the correction would outgrow the step
    slope = np.clip(slopes[cell] * spot, -steepest, steepest)
    return _log_step(model, step, x, mu, np.interp(spot, spots, vols) + shift, slope)


def matched(model: Dynamics, parameters: Sequence[float], step: Step, x: FloatArray) -> Moved:
    """Half the carry, the move that `pricing.models.matching` tabulates, and the other half."""
    table, carry = model.table, parameters[0] * step.h
    nodes = table[0] + np.arange(table[2]) / table[1]
    offset, first, per_year = table[3 + 3 * int(parameters[1]) :][:3]
    row, late = divmod(max(0.0, (step.time + 0.5 * step.h - first) * per_year - 1e-9), 1)
    rows = table[int(offset) :].reshape(-1, len(nodes), 2)[int(row) :]
    blend = rows[0] + late * (rows[1] - rows[0]) if late else rows[0]
    middle = np.minimum(x + 0.5 * carry, nodes[-1] - 0.001 / table[1])
    s, c = (np.interp(middle, nodes, column) for column in blend.T)
    c, z = c * (not step.unseen), step.dw / math.sqrt(step.h)
    moved = x + carry + s * z + c * z**2 + 0.5 * (np.log1p(-2 * c) - s**2 / (1 - 2 * c))
    return moved, lambda: s[0] / math.sqrt(step.h)


def cir(model: Dynamics, parameters: Sequence[float], step: Step, s: FloatArray) -> Moved:
    """dS = kappa (theta - S) dt + sigma sqrt(S) dW, with full truncation."""
    theta, sigma = parameters
    level = np.maximum(s, 0.0)
    vol = sigma * np.sqrt(level)
    moved = s + model.reversion * step.h * (theta - level) + vol * step.dw
    if _milstein(model, step):
        moved += 0.25 * sigma**2 * (step.dw**2 - step.h)
    return moved, lambda: vol[0]


def cir_qe(model: Dynamics, parameters: Sequence[float], step: Step, s: FloatArray) -> Moved:
    theta, sigma = parameters
    mean, variance = _square_root_moments(model, step, s, theta, sigma)
    z = step.dw / math.sqrt(step.h)
    moved = mean + np.sqrt(variance) * z if step.unseen else _andersen(mean, variance, z)
    return moved, lambda: np.sqrt(variance[0] / step.h)


def heston(model: Dynamics, parameters: Sequence[float], step: Step, state: FloatArray) -> Moved:
    """Euler, or Milstein without Levy areas, with full truncation."""
    mu, theta, xi, rho = parameters
    h, db = step.h, step.dw[0]
    level = np.maximum(state[1], 0.0)
    root, bend = np.sqrt(level), 0.25 * xi * _milstein(model, step)
    martingale = root * db + bend * (db**2 - h)
    moved = state.copy()
    moved[0] += (mu - 0.5 * level) * h + rho * martingale
    moved[1] += model.reversion * h * (theta - level) + xi * martingale
    _add_own_noise(moved, step, math.sqrt(1 - rho**2) * (root + bend * db))
    return moved, lambda: root


def heston_drawn(model: Dynamics, parameters: Sequence[float], step: Step, x: FloatArray) -> Moved:
    """The variance by a draw with its exact moments; its integral and martingale by regression."""
    mu, theta, xi, rho = parameters
    h, v = step.h, x[1]
    mean, variance = _square_root_moments(model, step, v, theta, xi)
    draw = _andersen if model.stepper == "heston-qe" else _truncated_quadratic
    after = draw(mean, variance, step.dw[0] / math.sqrt(h))
    decay, growth = _reversion(model, step)
    end_weight = growth / (1 + decay)
    integral = theta * max(0.0, h - 2 * end_weight) + end_weight * (v + after)
    martingale = (1 + model.reversion * end_weight) / xi * (after - mean)
    unexplained = max(0.0, 1 - rho**2 * 2 * end_weight / h)
    moved = x.copy()
    moved[0] += mu * h - 0.5 * integral + rho * martingale
    moved[1] = after
    _add_own_noise(moved, step, np.sqrt(unexplained / h * integral))
    return moved, lambda: np.sqrt(integral / h)


def sabr(model: Dynamics, parameters: Sequence[float], step: Step, state: FloatArray) -> Moved:
    """Alpha exactly, then the forward by the step that `pricing.models.sabr` tabulates."""
    (beta, nu, rho), (q, widest, nodes) = parameters, model.table[:3]
    (x, alpha), h = state, step.h
    after = alpha * np.exp(nu * step.dw[0] - 0.5 * nu**2 * h)
    deviation = np.sqrt(math.tanh(0.5 * nu**2 * h) / nu**2 * (alpha**2 + after**2) + TINY)
    z = rho * (after - alpha) / (nu * deviation) + math.sqrt((1 - rho**2) / h) * step.dw[1]
    s = np.minimum(deviation * np.exp(np.minimum(100.0, (beta - 1) * x)), widest)
    share, grid = s / (1 + s), np.linspace(0, 1, int(nodes))
    pull, slope = (np.interp(share, grid, row) for row in model.table[3:].reshape(2, -1))
    base = 1 + q * s * (slope * z - pull * share)
    moved = np.where(base <= TINY, ABSORBED, x + np.log(np.maximum(base, TINY)) / q)
    return np.array([moved, np.maximum(after, TINY)]), lambda: s / math.sqrt(h)


def user(model: Dynamics, parameters: Sequence[float], step: Step, state: FloatArray) -> Moved:
    moved, vol = model.function.step(step.time, step.h, step.dw, bool(step.unseen), state)
    return moved, lambda: vol


STEPPERS: dict[str, Stepper] = {
    "linear": linear,
    "brownian": brownian,
    "correlated": correlated,
    "lognormal": lognormal,
    "cev": cev,
    "log-cev": log_cev,
    "local-vol": local_vol,
    "matched": matched,
    "cir": cir,
    "cir-qe": cir_qe,
    "heston": heston,
    "heston-qe": heston_drawn,
    "heston-tq": heston_drawn,
    "sabr": sabr,
    "user": user,
}


def jumps(program: Program, step: Step) -> FloatArray:
    """The sum of the step's normal jumps. Each fine step's count inverts the Poisson law."""
    from scipy.special import pdtr

    intensity, mean, deviation = program.dynamics.table
    expected = intensity * step.h / len(step.draws)
    cdf = pdtr(np.arange(20 + expected + 10 * math.sqrt(expected)), expected)
    total = np.zeros(step.z.shape[1])
    for draw in step.draws:
        count = draw[program.noise.jump_count_row]
        if not program.mixture:  # which has counted them already
            count = np.searchsorted(cdf, 0.5 + count, side="right")
        total += mean * count + deviation * np.sqrt(count) * draw[program.noise.jump_size_row]
    return total


def _milstein(model: Dynamics, step: Step) -> bool:
    return model.milstein and not step.unseen


def _reversion(model: Dynamics, step: Step) -> tuple[float, float]:
    """exp(-kappa h), and its integral over the step."""
    kappa = model.reversion
    return math.exp(-kappa * step.h), -math.expm1(-kappa * step.h) / kappa if kappa else step.h


def _log_step(
    model: Dynamics, step: Step, x: FloatArray, mu: float, vol: FloatArray, slope: FloatArray
) -> Moved:
    """One step of x = log S, where `slope` is the derivative of `vol` in x."""
    moved = x + (mu - 0.5 * vol**2) * step.h + vol * step.dw
    if _milstein(model, step):
        moved += 0.5 * vol * slope * (step.dw**2 - step.h)
    return moved, lambda: vol[0]


def _square_root_moments(
    model: Dynamics, step: Step, v: FloatArray, theta: float, xi: float
) -> tuple[FloatArray, FloatArray]:
    """The exact mean and variance of a square-root process after the step."""
    decay, growth = _reversion(model, step)
    kept, inflow = decay * v, theta * (1 - decay)
    return kept + inflow, xi**2 * growth * (kept + 0.5 * inflow)


def _andersen(mean: FloatArray, variance: FloatArray, z: FloatArray) -> FloatArray:
    """The quadratic-exponential draw: non-negative, with this mean and variance."""
    from scipy.special import ndtr

    psi = variance / (mean**2 + TINY**2)
    root = np.sqrt(np.maximum(1 - 0.5 * psi, 0.0))
    relative: FloatArray = (np.sqrt(root) + np.sqrt(0.5 * psi / (1 + root)) * z) ** 2
    wide = psi >= 1.5
    above_zero = 2 / (psi[wide] + 1)
    relative[wide] = np.maximum(np.log(above_zero / ndtr(-z[wide])), 0.0) / above_zero
    return mean * relative


def _truncated_quadratic(mean: FloatArray, variance: FloatArray, z: FloatArray) -> FloatArray:
    """The square of a normal's positive part, with this mean and variance."""
    t = np.fmin(np.sqrt(variance) / (mean + TINY), truncation.WIDEST)
    cells = np.searchsorted(truncation.EDGES, t, side="right") - 1
    p, q = (np.polyval(each[:, cells], t) for each in truncation.coefficients())
    drawn: FloatArray = mean * np.maximum(1 - p * t**2 + q * t * z, 0.0) ** 2
    return drawn


def skew(model: Dynamics, parameters: Sequence[float]) -> float:
    """The slope of the first row's variance in that row, where bridges bend for it."""
    return parameters[2] * parameters[3] if model.bent_bridges else 0.0


def _add_own_noise(state: FloatArray, step: Step, vol: FloatArray) -> None:
    """Heston's second factor. For a forecast, row 2 sums its variance and row 3 what is drawn."""
    if len(state) > 2:
        state[2] += step.h * vol**2
    if len(step.z) == 2:
        state[::3] += vol * step.dw[1]
