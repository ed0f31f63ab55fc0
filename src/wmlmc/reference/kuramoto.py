"""The NumPy twin of the Kuramoto kernel. Angles have the shape (systems, members, samples)."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, box

Kuramoto: TypeAlias = Any
"""The problem of that name, of which only the parameters are read."""


def simulate(problem: Kuramoto, index: Index, count: int, rng: np.random.Generator) -> FloatArray:
    """The coherence at each corner of the box, shape `(count, box)`."""
    corners = box(index)
    particles, steps = problem.particles(index[0]), problem.steps(index[1])
    start = problem.initial_std * rng.standard_normal((particles, count))
    frequencies = problem.max_frequency * (2 * rng.random((particles, count)) - 1)
    angles = [start.reshape(-1, problem.particles(crowd), count).copy() for crowd, _ in corners]
    h, parts = problem.maturity / steps, 2 if index[1] else 1
    for _ in range(steps // parts):
        # What each particle would do on its own in each fine step.
        free = rng.standard_normal((parts, particles, count))
        free *= problem.sigma * math.sqrt(h)
        free += h * frequencies
        for corner, x in zip(corners, angles, strict=True):
            moves = free if corner[1] == index[1] else [free.sum(axis=0)]
            for move in moves:
                _step(x, move.reshape(x.shape), problem.coupling * h * parts / len(moves))
    return np.stack([_coherence(x) for x in angles], axis=1)


def _step(x: FloatArray, free: FloatArray, pull: float) -> None:
    """The mean of sin(X_q - X_p) over q is (mean sin X) cos X_p - (mean cos X) sin X_p."""
    sines, cosines = np.sin(x), np.cos(x)
    x += free
    x += (pull * sines.mean(axis=1, keepdims=True)) * cosines
    x -= (pull * cosines.mean(axis=1, keepdims=True)) * sines


def _coherence(x: FloatArray) -> FloatArray:
    by_system = np.cos(x).mean(axis=1) ** 2 + np.sin(x).mean(axis=1) ** 2
    return np.asarray(by_system.mean(axis=0))
