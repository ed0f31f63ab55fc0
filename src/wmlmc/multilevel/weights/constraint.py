"""Where the coefficients of every node of an index set sit, and what they must add up to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box, difference_matrix, shifted
from wmlmc.multilevel.weights.dense import apply

_MAX_ENTRIES = 20_000_000
_ROUNDING = 1e-14


class BoxLayout:
    """The constraint on coefficients in the difference basis, held as `(nodes, width)` arrays.

    Boxes narrower than the widest are padded with zeros.
    """

    def __init__(self, indices: Sequence[Index], target: FloatArray) -> None:
        self.indices, self.target = indices, target
        self.levels = np.array(indices)
        refined = self.levels > 0
        self.bits = refined << (refined.cumsum(axis=1) - refined)
        """The bit of a box position that stands for each direction; 0 if there is none."""
        self.last = self.bits.sum(axis=1)
        """The position of each node's mixed difference."""
        self.nodes = np.arange(len(indices))
        self.width = int(self.last.max()) + 1
        if len(indices) ** 2 * self.width > _MAX_ENTRIES:
            raise ValueError(
                f"weights can be found for at most {int((_MAX_ENTRIES / self.width) ** 0.5)} "
                f"indices with boxes of {self.width} values, got {len(indices)}"
            )
        positions = np.arange(self.width)
        self.used = positions <= self.last[:, None]
        self._place = {index: node for node, index in enumerate(indices)}
        self._corners = np.zeros(self.used.shape, dtype=np.intp)
        self._corners[self.used] = [self._place[at] for index in indices for at in box(index)]
        # A value differenced in some directions sums the mixed differences below it in the rest.
        gaps = self.levels[:, None] - self.levels
        lowered = ((gaps > 0) * self.bits[:, None]).sum(axis=2)
        summed = (gaps >= 0).all(axis=2)[:, None] & (lowered[:, None] & positions[:, None] == 0)
        self.means: FloatArray = (summed & self.used[..., None]).astype(np.float64)
        """`means[k, p] @ D` is the mean of position `p` of node `k`, for mixed differences `D`."""

    def pad(self, covariances: Sequence[FloatArray]) -> FloatArray:
        padded = np.zeros((len(self.nodes), self.width, self.width))
        for slot, covariance in zip(padded, covariances, strict=True):
            slot[: len(covariance), : len(covariance)] = covariance
        return padded

    def unpad(self, coefficients: FloatArray) -> list[FloatArray]:
        return [row[: last + 1] for row, last in zip(coefficients, self.last, strict=True)]

    def highest_origin(self) -> Index:
        """Return, for each direction, the level up to which every slice has the same target."""
        highest = self.levels.max(axis=0).tolist()
        target = self.target.tolist()
        for index, wanted in zip(self.indices, target, strict=True):
            for axis, level in enumerate(index):
                if level < highest[axis]:
                    above = self._place.get(shifted(index, axis, 1))
                    if above is None or abs(target[above] - wanted) > _ROUNDING * abs(wanted):
                        highest[axis] = level
        return tuple(highest)

    def reaches_target(self, active: NDArray[np.bool_]) -> bool:
        """Return whether the `active` nodes sample every value that the target needs."""
        needed = np.abs(self._on_values(self.target)) > _ROUNDING * np.abs(self.target).max()
        needed[self._corners[self.used & active[:, None]]] = False
        return not needed.any()

    def repair(self, coefficients: FloatArray, active: NDArray[np.bool_]) -> None:
        """Make nearly feasible coefficients meet the target, using only the `active` nodes."""
        missing = self.target - apply(self.means.reshape(-1, len(active)).T, coefficients.ravel())
        coefficients[self.nodes, self.last] += missing * active
        if not active.all():
            # What an idle node would have carried goes to nodes that sample the same values.
            slots = np.flatnonzero(self.used & active[:, None])
            corners, first = np.unique(self._corners.flat[slots], return_index=True)
            extra = np.zeros_like(coefficients)
            extra.flat[slots[first]] = self._on_values(missing * ~active)[corners]
            coefficients += np.einsum("kp,pq->kq", extra, difference_matrix(self.width))

    def _on_values(self, on_differences: FloatArray) -> FloatArray:
        """Turn coefficients of the mixed differences into coefficients of the values."""
        terms = on_differences[:, None] * difference_matrix(self.width)[self.last]
        totals = np.bincount(self._corners.ravel(), terms.ravel(), len(self.nodes))
        return np.asarray(totals, dtype=np.float64)
