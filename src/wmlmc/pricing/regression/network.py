"""The function that a regression fits, in NumPy. `_kernels/regression/network.pyx` describes it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray


def parameter_count(neurons: int, features: int) -> int:
    return 1 + features + neurons * (features + 2)


def activation(t: FloatArray) -> FloatArray:
    square = np.minimum(1.0, t * t)
    return np.maximum(1.0, abs(t)) + square * (0.9375 + square * (0.0625 * square - 0.3125))


def evaluate(networks: FloatArray, features: FloatArray) -> FloatArray:
    """Apply each row of `networks` to its own `features`, of shape `(rows, features, n)`."""
    count = features.shape[1]
    own = networks[:, 1 + count :].reshape(len(networks), -1, count + 2)
    t = own[..., 1:2] + own[..., 2:] @ features
    linear = networks[:, :1] + (networks[:, None, 1 : 1 + count] @ features)[:, 0]
    return np.asarray(linear + (own[..., :1] * activation(t)).sum(axis=1))


class Scaling(NamedTuple):
    """A network is fitted to `(features - centres) / scales` and `target / unit`."""

    centres: FloatArray
    scales: FloatArray
    unit: float

    def removed(self, parameters: FloatArray) -> FloatArray:
        """Return the same function, of the plain features and in plain units."""
        count, plain = len(self.centres), parameters.copy()
        linear, own = plain[: 1 + count], plain[1 + count :].reshape(-1, count + 2)
        for affine in (linear, own[:, 1:]):
            affine[..., 1:] /= self.scales
            affine[..., 0] -= (affine[..., 1:] * self.centres).sum(axis=-1)
        linear *= self.unit
        own[:, 0] *= self.unit
        return plain

    def applied(self, plain: FloatArray) -> FloatArray:
        return Scaling(-self.centres / self.scales, 1 / self.scales, 1 / self.unit).removed(plain)
