"""The states that a regression is fitted on. They spread wider than the model's own paths."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc.pricing.models.model import Model
from wmlmc.process.program import Program

WIDTHS = (1.0, 1.0, 1.3, 1.8)
"""The factors on the noise of successive paths. Wide ones keep a fit sane where few paths go."""
SCATTER = 0.35
"""The deviation of the starting prices, as a share of their deviation at the horizon."""


def scattered_starts(
    model: Model, program: Program, horizon: float, paths: int, rng: np.random.Generator
) -> FloatArray:
    """Return starting states, by row and path, that give the early dates a range of prices too."""
    dynamics, starts = program.dynamics, program.starts[0, :, None].repeat(paths, axis=1)
    for asset in range(dynamics.assets):
        spread = min(1.0, max(0.02, model.assets[asset].spread(horizon)))
        shifts = SCATTER * spread * np.resize(WIDTHS, paths) * rng.standard_normal(paths)
        if dynamics.schemes[asset].logarithmic:
            starts[asset] += shifts
        else:
            starts[asset] *= np.exp(shifts)
    for asset, (_, mean, deviation) in dynamics.jumps.items():
        # However rare jumps are, the fit must know where they lead.
        starts[asset, 3::8] += mean + deviation * rng.standard_normal(paths // 8)
    return starts


def states_kernel(
    backend: Any, paths: Any, stops: NDArray[np.int64], starts: FloatArray, widths: Any = WIDTHS
) -> tuple[Any, FloatArray]:
    """Return a kernel that runs `paths` from `starts`, and the array that it fills.

    That array holds the states after each of `stops` steps, by stop, row and path.
    """
    states = np.empty((len(stops), *starts.shape))
    states[0] = starts
    return backend.StatesKernel(paths, stops, states, np.resize(widths, starts.shape[1])), states
