"""The error that a finite difference or a density window leaves in an output at every level.

A hierarchy samples a residual beside each such output: see `Hierarchy.truncated`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.error.own_bias import MOST_SHARE
from wmlmc.multilevel.exceptions import ConvergenceWarning

NOISE, CLEAR_OF_NOISE = 2.0, 4.0
"""A residual counts as bias beyond the first of these, in standard errors, and restarts a run
beyond the second."""
TOLERATED = 1 / 3
"""A residual above this share of a target is worth a restart with narrower widths."""
UNRESOLVED, UNDERSTATEMENT = 0.01, 4.0
"""A residual above this share of its output shows a feature narrower than the width. The error can
then be this many times the residual, which otherwise overstates it."""
MOST_HALVINGS = 3
"""One restart halves the widths at most this often."""


class Truncation:
    """Reads the residuals. `estimates` has a value and an error for each output, residuals last."""

    def __init__(
        self, truncated: Sequence[int], estimates: FloatArray, rmses: Sequence[float] | None
    ) -> None:
        self._at, self._rmses = list(truncated), np.array(rmses or ())
        self._outputs, self._residuals = np.split(estimates, [-len(truncated)])
        self.biases = self._beyond(NOISE)
        """The truncation error of each output but the residuals."""

    def targets(self) -> list[float]:
        """Return the errors that samples and levels must reach. A target out of reach is kept."""
        shares = self._shares()
        return list((self._rmses * np.sqrt(1 - shares**2 * (shares <= MOST_SHARE))).tolist())

    def halvings(self) -> int:
        """Return how often the widths should be halved. Each halving quarters a residual."""
        values, errors = self._outputs.T[:2]
        biases, allowed = self._beyond(CLEAR_OF_NOISE), errors.copy()
        # With no target, a bias that is known to be overstated need only be reported.
        allowed[biases < UNRESOLVED * abs(values)] = math.inf
        allowed[: len(self._rmses)] = TOLERATED * self._rmses
        excess = float((biases / np.maximum(allowed, 1e-150)).max())
        return min(MOST_HALVINGS, math.ceil(math.log(2 * excess, 4))) if excess > 1 else 0

    def warnings(self) -> list[ConvergenceWarning]:
        if (share := self._shares().max(initial=0.0)) <= MOST_SHARE:
            return []
        return [
            ConvergenceWarning(
                f"the target was not met: a bump or a density window leaves a bias of {share:.2g} "
                "times rmse, and could not be made narrower. The result's error allows for it. "
                "Loosen rmse, or set a higher max_cost"
            )
        ]

    def _shares(self) -> FloatArray:
        return np.asarray(self.biases[: len(self._rmses)] / self._rmses)

    def _beyond(self, deviations: float) -> FloatArray:
        """Return the biases, from what is left of each residual once its noise is taken off."""
        residuals, errors = self._residuals.T[:2]
        sizes = np.sqrt(np.maximum(residuals**2 - (deviations * errors) ** 2, 0.0))
        unresolved = sizes > UNRESOLVED * abs(self._outputs[self._at, 0])
        biases = np.zeros(len(self._outputs))
        biases[self._at] = np.where(unresolved, UNDERSTATEMENT * sizes, sizes)
        return biases
