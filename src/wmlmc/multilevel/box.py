"""A node's box, and the basis of mixed differences on it.

A node samples its own index together with the lower neighbours: its box. Bit `b` of a position
in the box says whether the node's `b`-th non-zero direction is lowered, so position 0 is the
node itself. In the difference basis the same bit says whether that direction is differenced:
position 0 is the fine value, and the last position is the node's multilevel correction.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import cache
from typing import TypeAlias

import numpy as np

from wmlmc._checks import FloatArray

Index: TypeAlias = tuple[int, ...]


class Group(tuple[int, ...]):
    """In a result, the index of a node that is a group of models and not a level."""


def directions(index: Index) -> list[int]:
    """Return the directions in which `index` has a lower neighbour."""
    return [axis for axis, level in enumerate(index) if level > 0]


def shifted(index: Index, axis: int, by: int) -> Index:
    """Return the index `by` levels further along `axis`."""
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def box(index: Index) -> list[Index]:
    """Return `index` and its lower neighbours, finest first."""
    corners = [index]
    for axis in directions(index):
        corners += [shifted(corner, axis, -1) for corner in corners]
    return corners


@cache
def difference_matrix(size: int) -> FloatArray:
    """Return the matrix from a box's values to its differences. It is its own inverse."""
    matrix: FloatArray = np.ones((1, 1))
    while len(matrix) < size:
        matrix = np.block([[matrix, np.zeros_like(matrix)], [matrix, -matrix]])
    matrix.flags.writeable = False
    return matrix


def public(index: Index) -> int | Index:
    """Return the index as users write it, which in one dimension is a level."""
    return index[0] if len(index) == 1 else index


def describe(index: Index) -> str:
    """Return the node's name in messages."""
    return f"level {index[0]}" if len(index) == 1 else f"index {index}"


def in_order(indices: Iterable[Index]) -> list[Index]:
    """Sort indices so that lower neighbours come first."""
    return sorted(sorted(indices), key=sum)


def up_to(top: Index) -> set[Index]:
    """Return every index that is nowhere above `top`."""
    return set(itertools.product(*(range(level + 1) for level in top)))
