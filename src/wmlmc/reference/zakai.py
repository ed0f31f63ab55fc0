"""The NumPy twin of the Zakai kernel. A field has a row for each point and a column a sample."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box

Zakai: TypeAlias = Any
"""The problem of that name, of which only the parameters are read."""

BACKGROUND = 1e-150
"""Keeps the far field clear of subnormal numbers, which are very slow."""


def simulate(problem: Zakai, index: Index, count: int, rng: np.random.Generator) -> FloatArray:
    """The mass below 0 at each corner of the box, shape `(count, box)`."""
    corners = box(index)
    fields = [Field(problem, corner, count) for corner in corners]
    parts = 4 if index[1] else 1
    for _ in range(problem.steps(index[1]) // parts):
        normals = rng.standard_normal((parts, count))
        for corner, field in zip(corners, fields, strict=True):
            for z in normals if corner[1] == index[1] else [normals.sum(axis=0) / 2]:
                field.step(z)
    return np.stack([field.mass_below_zero() for field in fields], axis=1)


class Field:
    def __init__(self, problem: Zakai, index: Index, count: int) -> None:
        (low, high), level = problem.DOMAIN, index[0]
        self.h = h = 2.0**-level
        k = problem.maturity / problem.steps(index[1])
        self.barrier = -low << level
        self.transport = math.sqrt(problem.rho * k) / (2 * h)
        self.milstein = problem.rho * k / (2 * h * h)
        self.v = np.zeros((((high - low) << level) + 1, count))
        self.v[1:-1] = BACKGROUND
        self.v[(problem.start - low) << level] = 1 / h
        self.rows = list(self.v[1:-1])
        self.scratch = np.empty((2, len(self.rows), count))

        # The implicit matrix has rows (-left, 1 + left + right, -right).
        left = k / (2 * h * h) + problem.mu * k / (2 * h)
        right = k / (2 * h * h) - problem.mu * k / (2 * h)
        pivots = [1 + left + right]
        while len(pivots) < len(self.rows):
            pivots.append(pivots[0] - left * right / pivots[-1])
        self.inverse_pivots = 1 / np.array(pivots)[:, None]
        self.from_left = [left / pivot for pivot in pivots[:-1]]
        self.from_right = [right / pivot for pivot in pivots[:-1]]

    def step(self, z: FloatArray) -> None:
        """The explicit noise terms, then Thomas's algorithm for the implicit drift."""
        v, rows = self.v, self.rows
        curvature = self.milstein * (z * z - 1)
        inflow = np.multiply(curvature + self.transport * z, v[:-2], out=self.scratch[0])
        inflow += np.multiply(curvature - self.transport * z, v[2:], out=self.scratch[1])
        v[1:-1] *= 1 - 2 * curvature
        v[1:-1] += inflow
        for j, factor in enumerate(self.from_left):
            rows[j + 1] += factor * rows[j]
        v[1:-1] *= self.inverse_pivots
        for j in reversed(range(len(rows) - 1)):
            rows[j] += self.from_right[j] * rows[j + 1]

    def mass_below_zero(self) -> FloatArray:
        mass: FloatArray = self.v[: self.barrier].sum(axis=0) + 0.5 * self.v[self.barrier]
        return self.h * mass
