"""The law that importance sampling draws noise from.

Each part of a mixture gives the Brownian factors a drift that is constant on spans of time, and the
jumps another intensity and mean. So its log density, over the model's, is linear in a few `totals`
of a path's noise: each factor's rise over each span, then the count of the jumps and the sum of
their standard normal sizes. A part has one parameter for each total.

A mixture that `reflects` negates the Brownian noise once the first fine path has touched a barrier.
That is the reflection principle: it changes neither the model's law nor the ratio, and a steady
drift then takes paths to the barrier and back, whenever they touch it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray


@dataclass(frozen=True, eq=False)
class Mixture:
    breaks: FloatArray
    """The times between spans."""
    parts: FloatArray
    """A row each: drifts by span and factor, then any jumps' intensity and the shift of a size."""
    shares: FloatArray
    reflects: bool = False


class Exposure(NamedTuple):
    """How much of one level's noise a mixture shifts."""

    steps: int
    """The first so many. A last step's Brownian noise stays as it is if no payoff sees it."""
    spans: NDArray[np.int64]
    """Of each base interval."""
    durations: FloatArray
    """The time over which each drift acts."""
    horizon: float
    intensity: float
    """Of the model's jumps; 0 if it has none."""

    def log_densities(self, parts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Of each part, over the model's: `totals @ slopes.T + offsets`."""
        drifts = parts[:, : len(self.durations)]
        offsets = -0.5 * drifts**2 @ self.durations
        if not self.intensity:
            return np.ascontiguousarray(drifts), offsets
        intensities, shifts = parts[:, -2:].T
        each_jump = np.log(intensities / self.intensity) - 0.5 * shifts**2
        offsets -= (intensities - self.intensity) * self.horizon
        return np.column_stack([drifts, each_jump, shifts]), offsets
