"""dal-python's adjoint and JAX's reverse mode, in doubles, on Sobol points with a bridge or PCA.

JAX's compilation is not timed. dal's points are not scrambled, so every seed gives the same run.
"""

import math
from functools import cache

import dal
import jax
import jax.numpy as jnp
import numpy as np
from desk_trades import HESTON
from jax.scipy.special import ndtr
from risk_trades import BASKET, HESTON_CALL, SURFACE
from scipy.special import ndtri
from scipy.stats import qmc

jax.config.update("jax_enable_x64", True)

PATHS = tuple(2**power for power in range(10, 25, 2))
BATCH = 1 << 10
"""Paths in one call of JAX, whose tape then stays in the cache."""
DAYS = 252
SPEED = 365 / DAYS
"""dal counts whole days, so a year of 252 fixings becomes 252 days with time rescaled."""
TODAY = dal.Date_(2025, 1, 1)


def entries(trade):
    """The library, its settings, its risks as a function of paths and seed, and the paths."""
    if trade is BASKET:
        found = [_dal_basket(), _jax_basket()]
    elif trade is SURFACE:
        found = [_dal_surface(), _jax_surface()]
    else:
        found = [_jax_heston(steps) for steps in (16, 64)]
    return [(*each, PATHS) for each in found]


def _dal(model, days, script, read):
    dal.EvaluationDate_Set(TODAY)

    def risks(paths, seed):
        product = dal.Product_New([TODAY.AddDays(day) for day in days], script)
        options = {"use_bb": True, "enable_aad": True, "compiled": True}
        return read(dal.MonteCarlo_Value(product, model, paths - 1, "sobol", **options))

    return "dal-python", "compiled script", risks


def _dal_basket():
    model = BASKET.model
    names = [f"EQ[A{k}]" for k in range(len(model.s0))]
    corr = dal.DoubleMatrix_([list(row) for row in model.corr])
    made = dal.CorrelatedBSModelData_New(
        names, model.s0, model.sigma, [0] * len(names), model.rate, corr
    )
    total = " + ".join(f"FIX({name})" for name in names)

    def read(found):
        return [np.array([found[f"d_{x}:{name}"] for name in names]) for x in ("spot", "vol")]

    return _dal(made, [365], [f"call PAYS MAX(({total}) / {len(names)} - 100, 0)"], read)


def _dal_surface():
    model, root = SURFACE.model, math.sqrt(SPEED)
    times = [max(time / SPEED, 1e-9) for time in model.times]
    vols = dal.DoubleMatrix_((root * np.array(model.vols).T).tolist())
    grid = dal.LocalVolSurfaceData_New("skew", model.spots, times, vols)
    base = dal.BSModelData_New(100, 0.2, model.rate * SPEED, 0)
    add = "total = total + spot()"

    def read(found):
        nodes = np.ndindex(np.shape(model.vols))
        vegas = [found[f"d_lvol:EQ[A]:{spot}:{time}"] for time, spot in nodes]
        return [root * np.reshape(vegas, np.shape(model.vols))]

    return _dal(
        dal.BSLocalVolModelData_New("skew", "EQ[A]", "USD", "W", base, grid),
        range(1, DAYS + 1),
        [*[add] * (DAYS - 1), f"{add} call PAYS MAX(total / {DAYS} - 100, 0)"],
        read,
    )


def _jax(settings, value, inputs, dimensions):
    gradient = jax.jit(jax.grad(value))

    def risks(paths, seed):
        points = qmc.Sobol(dimensions, rng=seed)
        batches = [
            gradient(inputs, ndtri(points.random(BATCH) + 2.0**-31)) for _ in range(paths // BATCH)
        ]
        return [np.mean(each, axis=0) for each in zip(*batches, strict=True)]

    return "JAX", settings, risks


def _principal(covariance):
    """Loadings, the largest first."""
    variances, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(variances))[:, ::-1]


@cache
def _increments(steps):
    """Turns normals into those of each step, by the principal components of the path."""
    counts = np.arange(1, steps + 1)
    return np.diff(_principal(np.minimum.outer(counts, counts)), axis=0, prepend=0)


def _jax_basket():
    model = BASKET.model
    loadings = _principal(np.array(model.corr))

    def value(inputs, normals):
        spots, vols = inputs
        prices = spots * jnp.exp(model.rate - vols**2 / 2 + vols * (normals @ loadings.T))
        return math.exp(-model.rate) * jnp.maximum(prices.mean(axis=1) - 100, 0).mean()

    return _jax("exact", value, [jnp.array(model.s0), jnp.array(model.sigma)], len(model.s0))


def _jax_surface():
    model, dt = SURFACE.model, 1 / DAYS
    middles, nodes = (np.arange(DAYS) + 0.5) * dt, np.eye(len(model.times))
    in_time = np.transpose([np.interp(middles, model.times, node) for node in nodes])
    spots = np.array(model.spots)
    spacing = math.log(spots[1] / spots[0])

    def step(log_price, given):
        vols, normal = given
        # The nodes are even in the log price, so no search is needed.
        place = jnp.clip((log_price - math.log(spots[0])) / spacing, 0, len(spots) - 1 - 1e-9)
        below = place.astype(int)
        vol = vols[below] + (place - below) * (vols[below + 1] - vols[below])
        log_price += (model.rate - vol**2 / 2) * dt + vol * math.sqrt(dt) * normal
        return log_price, jnp.exp(log_price)

    def value(inputs, normals):
        start = jnp.full(len(normals), math.log(model.s0))
        _, prices = jax.lax.scan(step, start, (in_time @ inputs[0], _increments(DAYS) @ normals.T))
        return math.exp(-model.rate) * jnp.maximum(prices.mean(axis=0) - 100, 0).mean()

    return _jax("Euler", value, [jnp.array(model.vols)], DAYS)


def _jax_heston(steps):
    """Andersen's QE for the variance, and Black's formula given its path."""
    dt = 1 / steps

    def value(inputs, normals):
        s0, v0, kappa, theta, xi, rho, rate = inputs
        decay = jnp.exp(-kappa * dt)

        def step(v, normal):
            mean = theta + (v - theta) * decay
            psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
            low, high = jnp.minimum(psi, 1.5), jnp.maximum(psi, 1.5)
            square = 2 / low - 1 + jnp.sqrt(2 / low * (2 / low - 1))
            quadratic = mean / (1 + square) * (jnp.sqrt(square) + normal) ** 2
            alive = 2 / (high + 1)
            exponential = mean / alive * jnp.maximum(jnp.log(alive / ndtr(-normal)), 0)
            after = jnp.where(psi <= 1.5, quadratic, exponential)
            return after, (v + after) * dt / 2

        last, areas = jax.lax.scan(step, jnp.full(len(normals), v0), _increments(steps) @ normals.T)
        area = areas.sum(axis=0)
        shock = (last - v0 - kappa * (theta - area)) / xi
        spot = s0 * jnp.exp(rho * shock - rho**2 * area / 2)
        strike, spread = 100 * jnp.exp(-rate), jnp.sqrt((1 - rho**2) * area)
        above = jnp.log(spot / strike) / spread + spread / 2
        return (spot * ndtr(above) - strike * ndtr(above - spread)).mean()

    inputs = [jnp.array(float(getattr(HESTON, name))) for name in HESTON_CALL.arguments]
    return _jax(f"QE, {steps} steps", value, inputs, steps)
