"""Catches a simulator that seeds itself on every call, from the values that its tasks begin with.

It takes no sample of its own. Discrete outputs can agree by chance, so agreement counts only for
as much as it is unlikely, and a node is cleared by the first two equal tasks that differ.
"""

from __future__ import annotations

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Hierarchy, Task
from wmlmc.multilevel.moments import REPLICATES, Moments

PROOF_BITS = 32
"""Independent samples agree this well with a probability below 2^-32."""


class RepeatCheck:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._first: dict[tuple[Index, int], tuple[int, FloatArray]] = {}
        """By node and count, the start and the values of the first such task."""
        self._bits: dict[Index, float] = {}
        self._cleared: set[Index] = set()

    def check(self, task: Task, moments: Moments) -> None:
        values, index = moments.first_values, task.index
        if values is None or index in self._cleared:
            return
        start, first = self._first.setdefault((index, task.count), (task.start, values))
        if start == task.start:
            return
        if not np.array_equal(first, values, equal_nan=True):
            self._cleared.add(index)
            return
        # Sobol points fill cells evenly, so only values with no ties are evidence there.
        if task.sobol and len(row_counts(values[:REPLICATES])) < REPLICATES:
            return
        counts = row_counts(values)
        # No law gives a sequence a greater probability than its own frequencies do.
        bits = float(counts @ np.log2(len(values) / counts))
        self._bits[index] = self._bits.get(index, 0.0) + bits
        if self._bits[index] > PROOF_BITS:
            raise SamplingError(
                f"the simulator must give new samples on every call, but at "
                f"{self._hierarchy.describe(index)} it gave the same {task.count} again. Do not "
                "seed it inside the call: take all randomness from the generator or the points "
                "that it is given"
            )


def row_counts(values: FloatArray) -> FloatArray:
    """Count each distinct sample. All failed samples count as one value."""
    rows = np.nan_to_num(values.reshape(len(values), -1))
    return np.unique(rows, axis=0, return_counts=True)[1].astype(np.float64)
