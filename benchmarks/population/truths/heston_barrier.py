"""A continuous barrier under Heston, by the backward equation in the log price and the variance."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from population.spec import Spec
from population.truths import fourier, market
from population.truths.solver import STAGE, mesh

PRICE_CELLS, VARIANCE_CELLS, STEPS = 36, 12, 10
"""Of the coarsest of three grids."""
REACH = 9.0
"""Deviations of the log price. Heston's tails are heavy."""


def heston_barrier(model, payoff, maturity):
    """With constant rates, and no rebate."""
    raw = np.array([_knock_out(model, payoff, maturity, 2**k) for k in range(3)])
    earlier, value = raw[1:] + np.diff(raw) / 3
    precision = max(abs(value - earlier), abs(value - raw[-1]) / 10, 1e-8 * model.s0)
    if payoff.knock.endswith("out"):
        return market.Truth(value, precision)
    vanilla = Spec("European", strike=payoff.strike, kind=payoff.kind)
    whole = fourier.heston(model, vanilla, maturity)
    return market.Truth(whole.value - value, precision + whole.precision)


def _knock_out(model, payoff, maturity, refinement):
    level, strike = (math.log(price / model.s0) for price in (payoff.barrier, payoff.strike))
    usual = max(model.v0, model.theta)
    memory = min(maturity, 1 / model.kappa)
    spread = math.sqrt(usual * maturity)
    far = -math.copysign(REACH * (spread + 0.3 * model.xi * math.sqrt(memory * maturity)), level)
    knots = [level, 0.0, far] + [strike] * (min(level, far) < strike < max(level, far))
    x = _stretched(knots, level, 0.7 * spread, PRICE_CELLS, refinement)
    highest = 5 * usual + 8 * model.xi**2 * memory
    v = _stretched([0.0, model.v0, highest], 0.0, model.v0 / 3, VARIANCE_CELLS, refinement)

    (dx, dxx), (dv, dvv) = _derivatives(x), _derivatives(v)
    # At the far end the value is linear in the price, and this vanishes.
    convexity = sparse.diags(np.pad(np.ones(len(x) - 2), 1)) @ (dxx - dx)
    same_x, same_v, times_v = sparse.eye(len(x)), sparse.eye(len(v)), sparse.diags(v)
    rate, carry = model.get("rate", 0.0), float(market.carry(model, 1.0))
    of_variance = (
        sparse.diags(model.kappa * (model.theta - v)) @ dv + model.xi**2 / 2 * times_v @ dvv
    )
    generator = (
        sparse.kron(convexity, times_v / 2)
        + sparse.kron(carry * dx - rate * same_x, same_v)
        + sparse.kron(dx, model.rho * model.xi * sparse.diags(v * (v < v[-1])) @ dv)
        + sparse.kron(same_x, of_variance)
    )
    alive = np.repeat(np.arange(len(x)) != (0 if level < 0 else len(x) - 1), len(v))
    paid = np.maximum(market.sign(payoff) * (model.s0 * np.exp(x) - payoff.strike), 0.0)
    values, span = np.repeat(paid, len(v)) * alive, STAGE * maturity / (2 * STEPS * refinement)
    matrix = sparse.eye(len(values)) / span - sparse.diags(1.0 * alive) @ generator
    solve = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    for _ in range(STEPS * refinement):  # TR-BDF2, as in `solver.roll_back`
        staged = solve(values * (2 / span)) - (1 + (1 - STAGE) ** 2) * values
        values = solve(staged / (span * STAGE * (2 - STAGE)))
    return values.reshape(len(x), len(v))[abs(x).argmin(), abs(v - model.v0).argmin()]


def _stretched(knots, centre, width, cells, refinement):
    even = mesh(np.arcsinh((np.array(knots) - centre) / width), cells)
    return centre + width * np.sinh(even(refinement))


def _derivatives(nodes):
    """The first and second, by the parabola through three nodes. The ends have no second."""
    rows = np.arange(len(nodes))
    stencils = np.clip(rows - 1, 0, len(nodes) - 3)[:, None] + np.arange(3)
    offsets = nodes[stencils] - nodes[:, None]
    weights = np.linalg.inv(offsets[..., None] ** np.arange(3))
    weights[[0, -1], 2] = 0.0
    places = np.repeat(rows, 3), stencils.ravel()
    return [sparse.csr_matrix((k * weights[:, k].ravel(), places)) for k in (1, 2)]
