"""Sobol direction numbers, from the table of Joe and Kuo."""

from __future__ import annotations

import os
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

BITS = 32
MAX_DIMENSIONS = 1024


def reversed_directions(dimensions: int) -> NDArray[np.uint32]:
    """Direction numbers with their bits reversed, shape `(at least dimensions, 32)`."""
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(f"dimensions must be at most {MAX_DIMENSIONS}, got {dimensions}")
    # Powers of two, so that a short path does not wait for the whole table.
    return _table(1 << (dimensions - 1).bit_length())


@lru_cache(maxsize=64)
def inner_points(count: int, dimensions: int) -> NDArray[np.uint64]:
    """Return Sobol's first points, to 52 bits. Coordinates may repeat, as each is shifted apart."""
    known = min(dimensions, MAX_DIMENSIONS)
    backward = reversed_directions(known)[np.arange(dimensions) % known].astype(np.uint64)
    places = np.arange(BITS, dtype=np.uint64)
    points = np.zeros((1, dimensions), np.uint64)
    while len(points) < count:
        bits = backward[:, len(points).bit_length() - 1, None] >> places & np.uint64(1)
        points = np.concatenate([points, points ^ (bits << np.uint64(51) - places).sum(axis=1)])
    return points[:count]


@cache
def _table(dimensions: int) -> NDArray[np.uint32]:
    rows = [[1 << bit for bit in range(BITS)]]
    with open(os.path.join(os.path.dirname(__file__), "joe_kuo.txt"), encoding="ascii") as lines:
        for line in lines:
            if len(rows) == dimensions:
                break
            if not line.startswith("#"):
                polynomial, *initial = map(int, line.split())
                rows.append(_extend(polynomial, initial))
    table = np.array(rows, dtype=np.uint32)
    table.flags.writeable = False
    return table


def _extend(polynomial: int, initial: list[int]) -> list[int]:
    """The recurrence of Bratley and Fox, mirrored for reversed bits."""
    degree = len(initial)
    row = [int(f"{m:0{bit + 1}b}"[::-1], 2) for bit, m in enumerate(initial)]
    lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
    while len(row) < BITS:
        value = row[-degree] << degree
        for lag in lags:
            value ^= row[-lag]
        row.append(value)
    return row
