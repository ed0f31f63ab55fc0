"""Simulators whose answers are known, for the tests of budgets, failures, queues and fields."""

import numpy as np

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
