"""Functions for `SDE` and `PathPayoff` that pickle, and ways to run them."""

import numpy as np

import wmlmc

RATE = 0.05
BASE = wmlmc.GBM(100, 0.2, rate=RATE)
CALL = wmlmc.European(100)


def growth(x, t):
    return RATE * x


def proportional(x, t):
    return 0.2 * x


def final_call(prices):
    return np.maximum(prices[:, -1] - 100, 0)


def own_gbm(drift=growth, diffusion=proportional, s0=100, **options):
    return wmlmc.SDE(s0, drift, diffusion, rate=RATE, **options)


def level(model, payoff=CALL, index=1, count=256, threads=1, **options):
    """A level's means and covariances. One tile's paths are the same however it is run."""
    options = {"maturity": 1.0, "base_steps": 2, **options}
    hierarchy = wmlmc.PathHierarchy(model, payoff, **options)
    moments = wmlmc.sample_level(hierarchy, index, count, rng=7, threads=threads)
    return np.concatenate([np.ravel(moments.mean), np.ravel(moments.cov)])
