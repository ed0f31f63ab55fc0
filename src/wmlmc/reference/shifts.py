"""Noise from a mixture, and its likelihood ratio. `wmlmc.process.mixture` has the layout."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process.program import Program


def shifted(
    program: Program, level: int, noise: Iterable[FloatArray], uniforms: FloatArray
) -> Iterator[FloatArray]:
    """Each step's noise, under the parts that `uniforms` pick. Jumps come out counted."""
    from scipy.stats import poisson

    mixture, layout = program.mixture, program.noise
    assert mixture is not None
    own = mixture.parts[np.searchsorted(mixture.shares.cumsum()[:-1], uniforms, side="right")].T
    for (h, rows), draw in zip(_steps(program, level), noise, strict=True):
        if rows:
            draw[: layout.factors] += np.sqrt(h) * own[rows]
        if program.dynamics.intensity:
            counts = poisson.ppf(0.5 + draw[layout.jump_count_row], h * own[-2])
            draw[layout.jump_count_row] = counts
            draw[layout.jump_size_row] += np.sqrt(counts) * own[-1]
        yield draw


def reflected(program: Program, draw: FloatArray, touched: FloatArray) -> FloatArray:
    factors = program.noise.factors
    return np.vstack([np.where(touched, -draw[:factors], draw[:factors]), draw[factors:]])


class Weigher:
    """Keeps the totals of the noise that passes through it."""

    def __init__(self, program: Program, level: int, count: int) -> None:
        assert program.mixture is not None
        self.program, self.level, self.mixture = program, level, program.mixture
        self.totals = np.zeros((self.mixture.parts.shape[1], count))

    def watching(self, noise: Iterable[FloatArray]) -> Iterator[FloatArray]:
        layout = self.program.noise
        for (h, rows), draw in zip(_steps(self.program, self.level), noise, strict=True):
            if rows:
                self.totals[rows] += np.sqrt(h) * draw[: layout.factors]
            if self.program.dynamics.intensity:
                counts = draw[layout.jump_count_row]
                self.totals[-2:] += counts, np.sqrt(counts) * draw[layout.jump_size_row]
            yield draw

    def ratios(self) -> FloatArray:
        slopes, offsets = self.program.exposure(self.level).log_densities(self.mixture.parts)
        return np.asarray(1 / (np.exp(self.totals.T @ slopes.T + offsets) @ self.mixture.shares))


def _steps(program: Program, level: int) -> Iterator[tuple[float, slice | None]]:
    """Each fine step's length, and the rows of its drifts if it has any."""
    exposure, factors = program.exposure(level), program.noise.factors
    each, lengths = program.refinement**level, np.diff(program.times)
    for position in range(program.steps(level)):
        first = exposure.spans[position // each] * factors
        rows = slice(first, first + factors) if position < exposure.steps else None
        yield lengths[position // each] / each, rows
