"""The functions of a value whose means a run takes. What they do with stored data must not change.

Each entry of a statistic has, for each output, some knots on the value's axis, which are stored as
"marks". By `kind`, a knot gives:

    "plain"     the value itself, for the preview that places the knots
    "square"    d, d^2 and (d + unit)^2, where d is the value less the knot
    "below"     whether the value is at most the knot
    "tail"      the same, and the value's excess over the knot
"""

from __future__ import annotations

from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import MAX_OUTPUTS

WIDTHS = {"plain": 1, "square": 3, "below": 1, "tail": 2}


class Features:
    """The outputs are in the order (entry, output, knot, function)."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.kind = _checks.choice("kind", data["kind"], WIDTHS)
        self.stage = _checks.integer("stage", data.get("stage", 0))
        self.several = _checks.flag("several", data.get("several", False))
        self.knots = _checks.array("marks", data.get("marks", [[[0.0]]]), ndim=3)
        self.units = _checks.array("units", data.get("units", [0.0]), ndim=1)
        """Each output's standard deviation in the preview."""
        if len(self.units) != self.knots.shape[1]:
            raise ValueError(f"units must number one an output, got {len(self.units)}")
        self.count = _checks.integer(
            f"the means behind the statistic, {self.knots.shape[2] * WIDTHS[self.kind]} a number,",
            self.knots.size * WIDTHS[self.kind],
            at_most=MAX_OUTPUTS,
        )

    def at(self, value: Any, knot: Any, unit: Any) -> list[Any]:
        """Return the features at one knot, of arrays or of an expression and floats."""
        if self.kind == "square":
            gap = value - knot
            shifted = gap + (unit + (unit == 0))
            return [gap, gap * gap, shifted * shifted]
        below = value <= knot
        return [below, np.maximum(value - knot, 0.0)] if self.kind == "tail" else [below]

    def expressions(self, values: list[Any]) -> list[Any]:
        """Return all the features, given an expression for each output."""
        return [
            1.0 * feature  # so that a flag becomes a number
            for entry in self.knots.tolist()
            for value, knots, unit in zip(values, entry, self.units.tolist(), strict=True)
            for knot in knots
            for feature in self.at(value, knot, unit)
        ]

    def tied(self, features: list[Any]) -> list[Any]:
        """Derive each (d + unit)^2 from d and d^2, once a technique has changed those two.

        It is sampled only to give their covariance, so it must stay the same sum of them.
        """
        tied = list(features)
        for at, unit in enumerate((self.units + (self.units == 0)).tolist()):
            tied[3 * at + 2] = tied[3 * at + 1] + 2 * unit * tied[3 * at] + unit * unit
        return tied

    @property
    def sources(self) -> list[int]:
        """The output of which each feature is a function."""
        each = self.knots.shape[2] * WIDTHS[self.kind]
        return [at // each % len(self.units) for at in range(self.count)]

    def scales(self, of_value: float | None) -> FloatArray:
        """Return the size of a rare outcome of each feature, given the value's. NaN is unknown."""
        size = np.nan if of_value is None else of_value
        each = {"square": [size, size**2, size**2], "below": [1.0], "tail": [1.0, size]}
        return np.tile(each[self.kind], self.knots.size)

    def of(self, values: FloatArray) -> FloatArray:
        """Return the features of an array `(samples, coupled values)`, with any outputs last."""
        if self.kind == "plain":
            return values
        table, finite = values.reshape(*values.shape[:2], 1, -1, 1), np.isfinite(values)
        if not finite.any():  # failures have any shape
            return np.full((*values.shape[:2], self.count), np.nan)
        if table.shape[3] != len(self.units):
            raise SamplingError(
                f"the values must have {len(self.units)} outputs, as earlier samples had, "
                f"got {table.shape[3]}"
            )
        features = np.empty((*values.shape[:2], *self.knots.shape, WIDTHS[self.kind]))
        with np.errstate(invalid="ignore"):
            for at, feature in enumerate(self.at(table, self.knots, self.units[:, None])):
                features[..., at] = feature
        features[~finite.reshape(*values.shape[:2], -1).all(axis=2)] = np.nan
        return features.reshape(*values.shape[:2], -1)
