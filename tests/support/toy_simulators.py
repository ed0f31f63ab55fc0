"""Simulators whose answers are known, for the tests of budgets, failures, queues and fields."""

import numpy as np
from scipy import stats

import wmlmc


def doubling(level):
    return 2.0 ** np.sum(level)


def coupled(levels, normals):
    """Level l is 1 + Z + 2^-l (1/2 + W), so the limit is a normal of mean and variance 1."""
    return 1 + normals[:, :1] + 0.5 ** np.array(levels) * (0.5 + normals[:, 1:2])


def sample(levels, n, rng):
    return coupled(levels, rng.standard_normal((n, 2)))


def toy(**options):
    return wmlmc.FunctionHierarchy(sample, doubling, **options)


class Metered:
    """Adds up the cost of the calls that it is really given."""

    def __init__(self, function=sample):
        self.function, self.calls = function, []

    def __call__(self, levels, n, rng):
        self.calls.append((levels[0], n))
        return self.function(levels, n, rng)

    @property
    def cost(self):
        return sum(n * doubling(level) for level, n in self.calls)


def judged(results, truth):
    """The root-mean-square error over the reported one, and the coverage of the 95% interval."""
    errors = np.array([result.value - truth for result in results])
    reported = np.array([result.rmse for result in results])
    low, high = np.moveaxis([result.confidence_interval() for result in results], 1, 0)
    ratio = np.sqrt(np.mean(errors**2) / np.mean(reported**2))
    return ratio, np.mean((low <= truth) & (truth <= high))


def fragile(levels, n, rng):
    """`sample`, with one solve in ten lost at random."""
    values = sample(levels, n, rng)
    return np.where(rng.random((n, 1)) < 0.1, np.nan, values)


def exponential(x):
    return np.exp(x[:, 0] / 2)


def quadratic(x):
    return 1 + x[:, 0] / 2 + x[:, 0] ** 2 / 8


def linear(x):
    return x[:, 0]


def stored_runs():
    """What wrote tests/data/v2-NAME.ckpt: a hierarchy, its statistic, a target, and the truth."""
    normal, models = stats.norm(1.125, np.hypot(1, 0.25)), [exponential, quadratic, linear]
    call = wmlmc.PathHierarchy(wmlmc.GBM(100, 0.2), wmlmc.European(100), maturity=1)
    skipping = wmlmc.FunctionHierarchy(fragile, doubling, exact_at=2, pilot=6, on_failure="skip")
    return {
        "ensemble": (
            wmlmc.Ensemble(models, [stats.norm()], [1, 0.1, 0.01]),
            None,
            0.01,
            np.exp(1 / 8),
        ),
        "failures": (skipping, wmlmc.Variance(), 0.1, normal.var()),
        "quantile": (call, wmlmc.Quantile(0.9), 0.05, 100 * np.expm1(0.2 * 1.2815516 - 0.02)),
        "tail": (toy(exact_at=2), wmlmc.CVaR(0.5), 0.05, 1.125 + normal.std() * np.sqrt(2 / np.pi)),
    }
