"""Standard sets of models, each with its inputs, its costs and the mean of the first."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats


class Problem(NamedTuple):
    models: list
    inputs: list
    costs: list
    mean: float


def _power(exponent, x):
    return x[:, 0] ** exponent


def monomials():
    """Gorodetsky, Geraci, Eldred and Jakeman (2020): x^5 down to x."""
    models = [partial(_power, exponent) for exponent in range(5, 0, -1)]
    return Problem(models, [stats.uniform()], [1, 0.1, 0.01, 1e-3, 1e-4], 1 / 6)


def _tunable(degree, angle, x):
    mixed = math.cos(angle) * x[:, 0] ** degree + math.sin(angle) * x[:, 1] ** degree
    return math.sqrt(2 * degree + 1) * mixed


def tunable():
    """From the same paper: three models of unit variance, whose angles set their correlations."""
    models = [partial(_tunable, *pair) for pair in ((5, np.pi / 2), (3, np.pi / 3), (1, np.pi / 6))]
    return Problem(models, [stats.uniform(-1, 2)] * 2, [1, 0.1, 0.01], 0.0)


def _ishigami(a, b, power, z):
    return np.sin(z[:, 0]) * (1 + b * z[:, 2] ** power) + a * np.sin(z[:, 1]) ** 2


def ishigami():
    """The three fidelities of Qian, Peherstorfer, O'Malley, Vesselinov and Willcox (2018)."""
    models = [partial(_ishigami, *each) for each in ((5, 0.1, 4), (4.75, 0.1, 4), (3, 0.9, 2))]
    return Problem(models, [stats.uniform(-np.pi, 2 * np.pi)] * 3, [1, 0.05, 1e-3], 2.5)


def _series(terms, noise, z):
    """A Taylor series of exp, with an error of its own."""
    x = 0.5 * z[:, 0] + 0.3 * z[:, 1]
    return sum(x**k / math.factorial(k) for k in range(terms + 1)) + noise * np.sin(terms * z[:, 2])


def twelve():
    """Some are useful, some dear and poor, and two unrelated to the truth."""
    shapes = [(14, 0), (6, 0.01), (5, 0.3), (4, 0.02), (3, 0.5), (3, 0.03), (2, 0.05), (1, 0.1)]
    models = [partial(_series, *shape) for shape in [*shapes, (2, 1.0), (1, 0.0), (0, 0.0)]]
    costs = [1, 0.2, 0.3, 0.03, 0.1, 4e-3, 1e-3, 2e-4, 0.02, 1e-4, 1e-3, 0.05]
    models.append(lambda z: z[:, 2] ** 2)
    return Problem(models, [stats.norm()] * 3, costs, math.exp(0.17))


def taylor():
    """exp of a normal, and its Taylor polynomials: they err in tails that a pilot misses."""
    models = [partial(_series, terms, 0.0) for terms in (14, 4, 3, 2, 1)]
    return Problem(models, [stats.norm()] * 3, [1, 0.1, 0.03, 0.01, 0.003], math.exp(0.17))


def _diffusion(cells, normals):
    x = (np.arange(cells) + 0.5) / cells
    orders = np.arange(normals.shape[1])
    resistance = np.exp(-normals @ (np.cos(np.pi * np.outer(orders, x)) / (2 + orders[:, None])))
    outflow = resistance @ x / resistance.sum(axis=1)
    return ((outflow[:, None] - x) * resistance)[:, : cells // 2].sum(axis=1) / cells


def diffusion():
    """u(1/2) where -(a u')' = 1 and log a is a Gaussian field, on five meshes."""
    meshes = [32, 16, 8, 4, 2]
    problem = Problem([partial(_diffusion, cells) for cells in meshes], [stats.norm()] * 8, [], 0.0)
    mean = problem.models[0](_points(problem, 1 << 18)).mean()
    return problem._replace(costs=[(cells / 32) ** 2 for cells in meshes], mean=mean)


def _points(problem, count):
    shares = stats.qmc.Sobol(len(problem.inputs), seed=0).random(count) + 2.0**-31
    return np.column_stack([law.ppf(u) for law, u in zip(problem.inputs, shares.T, strict=True)])


def covariance(problem):
    x = _points(problem, 1 << 16)
    return np.cov([model(x) for model in problem.models])


def optimum(problem):
    """The least cost times variance over all groups, from covariances by Sobol points.

    It alternates between the best weights and the best counts, and shares no code with the library.
    """
    size = len(problem.models)
    cov = covariance(problem) + 1e-11 * np.eye(size)
    information = np.zeros((2**size - 1, size, size))
    for number, each in enumerate(information, 1):
        group = [model for model in range(size) if number >> model & 1]
        block = np.ix_(group, group)
        each[block] = np.linalg.inv(cov[block]) / sum(problem.costs[model] for model in group)
    spending = np.full(len(information), 1 / len(information))
    for _ in range(2000):
        dual = np.linalg.inv(np.tensordot(spending, information, 1) + 1e-9 * np.eye(size))[0]
        spending = spending * np.sqrt(abs(information @ dual @ dual))
        kept = spending > 1e-12 * spending.sum()
        information, spending = information[kept], spending[kept] / spending.sum()
    return dual[0]
