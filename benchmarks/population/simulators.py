"""Synthetic hierarchies whose limit is known."""

import math
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import ndtri

import wmlmc


def product(limit, directions, skew, uniforms, state_decay):
    """`limit` times a factor of mean 1 + bias for each direction, so mixed differences decay.

    A direction is `(deviation, first, second, order, noise, strong_order, growth)`. With
    h = 2^-level, its factor is

        (1 + deviation X) (1 + first h^order + second h^(order + 1)) + noise h^strong_order Z,

    where X is shared by the levels, and Z is a level's own. It costs h^-growth.
    """
    dims = len(directions)

    def from_normals(indices, normals):
        columns = np.full((len(indices), len(normals)), float(limit))
        for axis, (deviation, first, second, order, noise, strong_order, _) in enumerate(
            directions
        ):
            x = normals[:, axis]
            if skew:
                x = np.expm1(skew * x - skew**2 / 2) / math.sqrt(math.expm1(skew**2))
            shared, factors = 1 + deviation * x, {}
            for column, index in zip(columns, indices, strict=True):
                level = index[axis] if dims > 1 else index
                if level not in factors:
                    h, own = 0.5**level, normals[:, dims * (1 + level % 2) + axis]
                    bias = (first + second * h) * h**order
                    factors[level] = shared * (1 + bias) + noise * h**strong_order * own
                column *= factors[level]
        return columns.T

    def cost(index):
        return 2.0 ** np.dot(np.atleast_1d(index), [each[-1] for each in directions])

    options = {"dims": dims}
    if state_decay:
        options["bias_decay"] = tuple(2.0 ** each[3] for each in directions)
    if uniforms:
        return wmlmc.FunctionHierarchy.from_uniforms(
            lambda indices, points: from_normals(indices, ndtri(points)),
            cost,
            dimension=lambda index: 3 * dims,
            **options,
        )
    return wmlmc.FunctionHierarchy(
        lambda indices, n, rng: from_normals(indices, rng.standard_normal((3 * dims, n)).T),
        cost,
        **options,
    )


def reversing(first, dip, crest, deviation, noise, bias_decay):
    """The corrections are `first`, then `dip` and `crest` times it of the other sign.

    They then halve for three levels, and only after that fall by 4, as theory says. The limit is 1.
    """
    falls = np.cumprod([1.0] + [0.5] * 3 + [0.25] * 40)
    means = np.cumsum([0, first, -dip * first, *(-crest * first * falls)])

    def sample(levels, n, rng):
        z, w = rng.standard_normal((2, n, 1))
        return 1 + means[levels] - means[-1] + deviation * z + noise * 0.25 ** np.array(levels) * w

    return wmlmc.FunctionHierarchy(sample, lambda level: 4.0**level, bias_decay=bias_decay)


def shaped(shape, parameter, z, terms=None):
    """An increasing function of a normal. With `terms`, the exponential is a Taylor polynomial."""
    if shape == "exponential":
        if terms is None:
            return np.exp(parameter * z)
        return sum((parameter * z) ** k / math.factorial(k) for k in range(terms + 1))
    if shape == "linear":
        return parameter + z
    return np.maximum(z - parameter, 0) if shape == "hinge" else 1.0 * (z > parameter)


def models(shape, parameter, cheap):
    """The truth is `shaped` of the first input. Each cheap model has an input of its own too.

    It is `(cost, decorrelation, shift, factor, terms)`: it sees a shifted blend of the two inputs,
    and its value is multiplied by the factor.
    """

    def model(column, decorrelation, shift, factor, terms, x):
        z = math.sqrt(1 - decorrelation**2) * x[:, 0] + decorrelation * x[:, column] + shift
        return factor * shaped(shape, parameter, z, terms)

    rows = [(1.0, 0.0, 0.0, 1.0, None), *cheap]
    functions = [partial(model, column, *row[1:]) for column, row in enumerate(rows)]
    return wmlmc.Ensemble(functions, [stats.norm()] * len(rows), [row[0] for row in rows])


def meshes(shape, parameter, shift, noise, order, exact_at):
    """Level l is `shaped` of Z + h (shift + noise W), where h = 2^(-order l), and costs 1 / h."""

    def sample(levels, points):
        z, w = ndtri(points.T)
        steps = [0.0 if level == exact_at else 0.5 ** (order * level) for level in levels]
        return np.column_stack(
            [shaped(shape, parameter, z + h * (shift + noise * w)) for h in steps]
        )

    return wmlmc.FunctionHierarchy.from_uniforms(
        sample, lambda level: 2.0 ** (order * level), lambda level: 2, exact_at=exact_at
    )
