"""Mergeable sample moments of one node."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.multilevel.box import difference_matrix

REPLICATES = 32
"""Sobol sampling has this many independent scramblings. Sample `s` is point `s // 32` of `s %
32`."""
WIDE = 32
"""From this many outputs on, sums run across them and not along the samples."""
FIRST_SAMPLES, FIRST_OUTPUTS = 256, 8
"""`Moments.first_values` keeps at most this many samples and outputs."""
_CACHED = 1 << 16
"""This many numbers stay in the processor's cache from one pass to the next."""


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """Count, mean and covariance of a node's coupled values, finest first.

    `mean` has shape `(box,)` and `cov` `(box, box)`; several outputs add a last axis. One sample
    says nothing of `cov` or `kurtosis`, which are then NaN.

    The fields are in the difference basis (see `box`), because at fine levels the raw values
    agree to so many digits that their covariance cannot resolve the difference.
    """

    count: int
    basis_mean: FloatArray
    """The means, with shape `(outputs, box)`."""
    comoment: FloatArray
    """Sums of products of deviations from the mean, shape `(outputs, box, box)`."""
    third: FloatArray
    """Sum of cubed deviations of the correction, shape `(outputs,)`."""
    fourth: FloatArray
    """Sum of fourth powers of deviations of the correction, shape `(outputs,)`."""
    replicate_means: FloatArray | None = None
    """Each Sobol replicate's means, with shape `(outputs, box, REPLICATES)`."""
    several: bool = False
    """Whether the outputs have an axis of their own, even one of length 1."""
    failed: int = 0
    """The samples among `count` that gave no value. The moments are those of the others."""
    first_values: ClassVar[FloatArray | None] = None
    """A few of one task's raw values, for checks on the simulator. No merge or save keeps them."""

    @classmethod
    def from_values(cls, values: FloatArray, *, replicated: bool = False) -> Self:
        """Return the moments of raw values of shape `(n, box)` or `(n, box, outputs)`."""
        count, size = values.shape[:2]
        if values.ndim == 3 and values.shape[2] >= WIDE:
            wide = cls(count, *_across(values, cls._to_basis, replicated), several=True)
            return wide.with_first_values(values)
        basis = np.array(values.reshape(count, size, -1).T, dtype=np.float64, order="C")
        cls._to_basis(basis)
        # Centring on the first sample keeps the variance of a constant at exactly zero.
        first = basis[..., :1].copy()
        basis -= first
        offset = basis.mean(axis=-1, keepdims=True)
        basis -= offset
        mean = first + offset
        replicate_means = None
        if replicated:
            replicate_means = mean + basis.reshape(len(basis), size, -1, REPLICATES).mean(axis=2)
        squares = basis[:, -1] ** 2
        return cls(
            count,
            mean[..., 0],
            # Not matmul: BLAS may sum in an order that depends on its thread count.
            np.einsum("oin,ojn->oij", basis, basis),
            (squares * basis[:, -1]).sum(axis=-1),
            (squares * squares).sum(axis=-1),
            replicate_means,
            several=values.ndim == 3,
        ).with_first_values(values)

    def with_first_values(self, values: FloatArray) -> Self:
        """Set `first_values` in place, from values of shape `(n, box)` or `(n, box, outputs)`."""
        table = np.atleast_3d(values[:FIRST_SAMPLES])
        stride = -(-table.shape[2] // FIRST_OUTPUTS)
        object.__setattr__(self, "first_values", table[..., ::stride].astype(np.float64))
        return self

    @classmethod
    def from_field_sums(cls, count: int, first: FloatArray, totals: FloatArray) -> Self:
        """Build moments from the `first` sample and sums about it of y, y^2, y^3, y^4, x, x^2, x y.

        x is the value, and y the correction or else the value. The outputs are on the last axis.
        """
        first, size = np.array(first[None], dtype=np.float64), len(first)
        cls._to_basis(first)
        sums, products = totals[[4, 0][-size:]], totals[np.array([[5, 6], [6, 1]])[-size:, -size:]]
        return cls(count, *_centred(count, first[0], sums, products, totals[2:4]), several=True)

    @classmethod
    def from_successes(cls, values: FloatArray, *, replicated: bool = False) -> Self:
        """Do as `from_values` does, but a sample with any value that is not finite fails."""
        succeeded = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        kept = values[succeeded]
        if len(kept) == len(values):
            return cls.from_values(values, replicated=replicated)
        # A sample at the mean adds to no moment, and keeps the others in their replicates.
        filled = np.array(values)
        filled[~succeeded] = kept[0] + (kept - kept[0]).mean(axis=0) if len(kept) else 0.0
        moments = cls.from_values(filled, replicated=replicated)
        means, centre = moments.replicate_means, moments.basis_mean[..., None]
        if means is not None:
            means = centre + (means - centre) * (len(values) / max(1, len(kept)))
        return replace(moments, replicate_means=means, failed=len(values) - len(kept))

    def of_outputs(self, outputs: Sequence[int]) -> Self:
        """Return the moments of these outputs alone, in this order."""
        names = "basis_mean", "comoment", "third", "fourth", "replicate_means"
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{k: x[list(outputs)] for k, x in arrays.items() if x is not None})

    @staticmethod
    def _to_basis(values: FloatArray) -> None:
        """Turn values into differences in place, on the middle one of three axes."""
        for bit in range(values.shape[1].bit_length() - 1):
            pairs = values.reshape(len(values), -1, 2, 1 << bit, values.shape[2])
            np.subtract(pairs[:, :, 0], pairs[:, :, 1], out=pairs[:, :, 1])

    def halved(self) -> Moments:
        """Return the same mean and covariance, as if from half the samples."""
        count = max(2, self.kept // 2)
        comoment = self.basis_cov * (count - 1)
        return replace(self, count=count, comoment=comoment, failed=0)

    def fields(self) -> list[Any]:
        """Return the fields that every kind of moments has, in order."""
        return [getattr(self, name) for name in Moments.__match_args__]

    @property
    def kept(self) -> int:
        return self.count - self.failed

    @lazy
    def basis_cov(self) -> FloatArray:
        """Sample covariance in the difference basis, shape `(outputs, box, box)`."""
        return self.comoment / max(self.count - self.failed - 1.0, 1.0)

    @lazy
    def replicate_cov(self) -> FloatArray:
        """`count` times the covariance of the mean, judged from the replicates."""
        if self.replicate_means is None:
            return self.basis_cov * (self.count / self.kept) if self.failed else self.basis_cov
        deviations = self.replicate_means - self.replicate_means[..., :1]
        deviations -= np.add.reduce(deviations, -1, keepdims=True) * (1 / REPLICATES)
        products: FloatArray = np.einsum("oir,ojr->oij", deviations, deviations)
        return products * (self.count / (REPLICATES * (REPLICATES - 1)))

    @property
    def mean(self) -> FloatArray:
        return self._public(self.basis_mean @ self._to_values.T)

    @property
    def cov(self) -> FloatArray:
        return self._from_spread(self._to_values @ self.basis_cov @ self._to_values.T)

    @property
    def kurtosis(self) -> FloatArray:
        """Kurtosis of the correction; 0 where it does not vary."""
        spread = self.comoment[:, -1, -1] ** 2
        return self._from_spread(self.kept * self.fourth / np.where(spread > 0, spread, np.inf))

    def merge(self, other: Moments) -> Moments:
        """Return the moments of both samples together, by the updates of Chan et al. and Pebay."""
        if self.failed or other.failed:
            parts = [replace(x, count=x.kept, failed=0) for x in (self, other) if x.kept]
            merged = parts[0].merge(parts[1]) if len(parts) == 2 else (parts or [self])[0]
            failed = self.failed + other.failed
            return replace(merged, count=self.count + other.count, failed=failed)
        if self.basis_mean.shape != other.basis_mean.shape or (
            (self.replicate_means is None) != (other.replicate_means is None)
        ):
            raise ValueError(
                "other must have the same shape and sampling to be merged: "
                f"means have shapes {self.mean.shape} and {other.mean.shape}"
            )
        count = self.count + other.count
        mine, theirs = self.count / count, other.count / count
        delta = other.basis_mean - self.basis_mean
        pairs = count * mine * theirs
        at = 0 if len(delta) == 1 else slice(None)  # scalars are several times as fast as arrays
        gap, second, other_second = (
            delta[at, -1],
            self.comoment[at, -1, -1],
            other.comoment[at, -1, -1],
        )
        third_shift = gap * (
            gap * gap * (pairs * (mine - theirs)) + 3 * (mine * other_second - theirs * second)
        )
        fourth_shift = gap * (
            gap * gap * gap * (pairs * (1 - 3 * mine * theirs))
            + 6 * gap * (mine**2 * other_second + theirs**2 * second)
            + 4 * (mine * other.third[at] - theirs * self.third[at])
        )
        replicate_means = self.replicate_means
        if replicate_means is not None and other.replicate_means is not None:
            replicate_means = replicate_means + theirs * (other.replicate_means - replicate_means)
        return Moments(
            count,
            self.basis_mean + theirs * delta,
            self.comoment + other.comoment + pairs * (delta[:, :, None] * delta[:, None, :]),
            self.third + other.third + third_shift,
            self.fourth + other.fourth + fourth_shift,
            replicate_means,
            self.several,
        )

    def __add__(self, other: Moments) -> Moments:
        return self.merge(other)

    def __repr__(self) -> str:
        return f"Moments(count={self.count}, mean={self.mean.tolist()}, cov={self.cov.tolist()})"

    @property
    def _to_values(self) -> FloatArray:
        return difference_matrix(self.basis_mean.shape[1])

    def _from_spread(self, by_output: FloatArray) -> FloatArray:
        return self._public(by_output if self.kept > 1 else np.full_like(by_output, np.nan))

    def _public(self, by_output: FloatArray) -> FloatArray:
        return np.moveaxis(by_output, 0, -1) if self.several else by_output[0, ...]


def _across(
    values: FloatArray, to_basis: Callable[[FloatArray], None], replicated: bool
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray | None]:
    """Return the arrays of `Moments` for many outputs, which stay adjacent in memory.

    Powers are summed about the first sample, which saves a pass and loses a digit or two.
    """
    count, size, outputs = values.shape
    height = REPLICATES if replicated else max(16, _CACHED // (size * outputs))
    width = max(256, _CACHED // (min(count, height) * size))
    first = np.array(values[:1], dtype=np.float64)
    sums, products = np.zeros((size, outputs)), np.zeros((size, size, outputs))
    powers, nets = np.zeros((2, outputs)), np.zeros((REPLICATES * replicated, size, outputs))
    scratch = np.empty((2, height * size * min(width, outputs)))  # a fresh one would be paged in
    for top, left in product(range(0, count, height), range(0, outputs, width)):
        at = slice(left, left + width)
        given = values[top : top + height, :, at]
        block = np.subtract(given, first[:, :, at], scratch[0, : given.size].reshape(given.shape))
        to_basis(block)
        sums[:, at] += np.add.reduce(block)
        for row in range(size - 1):
            products[row, row:, at] += np.einsum("no,njo->jo", block[:, row], block[:, row:])
        last = block[:, -1]
        squares = np.square(last, scratch[1, : last.size].reshape(last.shape))
        products[-1, -1, at] += np.add.reduce(squares)
        powers[0, at] += np.einsum("no,no->o", squares, last)
        powers[1, at] += np.einsum("no,no->o", squares, squares)
        if replicated:
            nets[..., at] += block
    to_basis(first)
    # In the order in which a checkpoint gives them back, so that they are summed alike.
    replicate_means = (first + nets * (REPLICATES / count)).T.copy() if replicated else None
    return *_centred(count, first[0], sums, products, powers), replicate_means


def _centred(
    count: int, first: FloatArray, sums: FloatArray, products: FloatArray, powers: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Return the mean and central moments, from sums about `first`. This overwrites `products`."""
    offset = sums / count
    gap, second = offset[-1], products[-1, -1]
    third = powers[0] - gap * (3 * second - 2 * gap * sums[-1])
    fourth = powers[1] - gap * (4 * powers[0] - gap * (6 * second - 3 * gap * sums[-1]))
    for row in range(len(sums)):
        products[row, row:] -= offset[row] * sums[row:]
        products[row:, row] = products[row, row:]
    return (first + offset).T, products.T, third, fourth
