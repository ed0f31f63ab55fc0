"""A hierarchy in any number of indices whose moments are known."""

import numpy as np

import wmlmc


def product_hierarchy(dims=1, outputs=None):
    """P = the product over directions d of 1 + Z_d + 2^(-(d+1) l_d) (1 + Z_d + W_d).

    So direction d has alpha = d + 1 and beta = 2 alpha. Output k is (k + 1) P.
    """
    orders = np.arange(1, dims + 1)

    def sample(indices, n, rng):
        z, w = rng.standard_normal((2, n, 1, dims))
        steps = 2.0 ** (-orders * np.reshape(indices, (-1, dims)))
        values = (1 + z + steps * (1 + z + w)).prod(axis=2)
        return values if outputs is None else values[..., None] * np.arange(1, outputs + 1)

    return wmlmc.FunctionHierarchy(sample, lambda index: 2.0 ** np.sum(index), dims=dims)
