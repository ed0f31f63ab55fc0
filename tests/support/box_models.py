"""Exact covariances of synthetic multi-index hierarchies, in the difference basis."""

import numpy as np

from wmlmc.multilevel.box import box, difference_matrix, directions

KINDS = ("smooth", "noisy", "unrelated", "singular", "zeros", "graded")


def hierarchy(indices, rng, *, noise=1.0):
    """Covariances and costs when each mixed difference is a decaying mix of common factors."""
    levels = np.array(indices)
    dims = levels.shape[1]
    decay, growth = rng.uniform(0.3, 0.8, dims), rng.uniform(1.5, 4, dims)
    loadings = np.hstack([rng.normal(size=(len(levels), 3)), 0.5 * np.eye(len(levels))])
    loadings *= noise * np.prod(decay**levels, axis=1)[:, None]
    loadings[~levels.any(axis=1), 0] += 1
    covariances = []
    for index in indices:
        axes, below = directions(index), (levels <= index).all(axis=1)
        factor = []
        for position in range(2 ** len(axes)):
            fixed = [axis for bit, axis in enumerate(axes) if position >> bit & 1]
            summed = below & (levels[:, fixed] == np.array(index)[fixed]).all(axis=1)
            factor.append(loadings[summed].sum(axis=0))
        covariances.append(np.array(factor) @ np.array(factor).T)
    return covariances, np.prod(growth**levels, axis=1)


def model(kind, indices, rng):
    """Covariances and costs of one of `KINDS`; the last four need not fit any one hierarchy."""
    covariances, costs = hierarchy(indices, rng, noise=0.3 if kind == "smooth" else 2.0)
    for node, covariance in enumerate(covariances):
        size = len(covariance)
        if kind == "unrelated":
            factor = rng.normal(size=(size, size + 1))
            covariances[node] = factor @ factor.T
        elif kind == "singular" and size > 1 and rng.random() < 0.5:
            factor = np.linalg.cholesky(covariance)[:, : rng.integers(1, size)]
            covariances[node] = factor @ factor.T
        elif kind == "zeros" and rng.random() < 0.3:
            keep = rng.random(size) < 0.5
            covariances[node] = covariance * np.outer(keep, keep)
        elif kind == "graded":
            depth = np.array(indices[node])[directions(indices[node])] / max(map(sum, indices))
            bits = np.arange(size)[:, None] >> np.arange(len(depth)) & 1
            scale = 1e-8 ** (bits @ depth)
            covariances[node] = covariance * np.outer(scale, scale)
    return covariances, costs


def raw(indices, covariances):
    """The covariances of the values themselves, by index."""
    return {
        index: difference_matrix(len(matrix)) @ matrix @ difference_matrix(len(matrix)).T
        for index, matrix in zip(indices, covariances, strict=True)
    }


def totals(coefficients):
    """What coefficients on the values of each box add up to, by index."""
    sums = dict.fromkeys(coefficients, 0.0)
    for index, vector in coefficients.items():
        for corner, coefficient in zip(box(index), vector, strict=True):
            sums[corner] += coefficient
    return sums


def root_work(covariances, costs, coefficients):
    terms = zip(covariances, costs, coefficients, strict=True)
    return sum(np.sqrt(cost * max(a @ matrix @ a, 0)) for matrix, cost, a in terms)
