"""How fast each risk moves each of the kernel's inputs, from differences between scenarios.

No model therefore needs to know its own derivatives. These differences are of a few formulas, and
good to about 1e-8.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.risk.plan import Difference
from wmlmc.process import observations as seen
from wmlmc.process.reverse.sweeps import Integers, Links, Sparse

SAME_SLOPE = 1e-7


class Slopes(NamedTuple):
    """The derivatives of some inputs, each in the number of one group."""

    inputs: Integers
    groups: Integers
    slopes: FloatArray
    """Those of the parameters have a row for each interval."""


class Inputs:
    """A kernel's inputs: the starting state and the payoffs' numbers, then the parameters."""

    def __init__(self, draft: Draft) -> None:
        program = draft.program
        self.draft, self.program = draft, program
        self.known = [x for x in program.payoffs.leaves() if type(x) is not seen.Reading]
        self.fixed = len(program.dynamics.start) + len(self.known)
        self.base = self.of(0)

    def of(self, scenario: int) -> tuple[FloatArray, FloatArray]:
        program = self.draft.variant(self.program, [scenario])
        numbers = [*program.starts[0], *(program.known(label, 0) for label in self.known)]
        shape = max(1, len(program.times) - 1), len(program.columns)
        return np.array(numbers), np.broadcast_to(program.parameters[0], shape)

    def slopes(self, difference: Difference, first_group: int = 0) -> tuple[Slopes, Slopes]:
        """Return the slopes of the fixed inputs, and those of the parameters."""
        columns, state = self.program.columns, self.program.dynamics.state
        owners: Sequence[Any] = np.zeros(self.fixed, np.int64), np.zeros(len(columns), np.int64)
        weights = np.array([*difference.weights, np.zeros(len(difference.scenarios))])
        if difference.assets != [-1]:
            assets = self.program.dynamics.assets
            rows = [*range(assets), *(owner for owner, _ in list(state)[assets:])]
            parameters = [owner for owner, _ in columns]
            spots = [label.asset if type(label) is seen.Spot else -1 for label in self.known]
            members = np.full(assets + 1, -1)
            members[difference.assets] = np.arange(len(difference.assets))
            owners = (
                members[np.append(rows, spots).astype(np.int64)],
                members[np.array(parameters, np.int64)],
            )
        groups, found = np.array(difference.groups) + first_group, []
        moved = zip(*map(self.of, difference.scenarios), strict=True)
        for base, others, owner in zip(self.base, moved, owners, strict=True):
            slopes = np.sum([weights[owner, k] * (x - base) for k, x in enumerate(others)], axis=0)
            (inputs,) = np.nonzero(np.atleast_2d(slopes).any(axis=0))
            repeated = inputs.repeat(groups.shape[1])
            found.append(Slopes(repeated, groups[owner[inputs]].ravel(), slopes[..., repeated]))
        return found[0], found[1]

    def links(self, fixed: Sequence[Slopes], parameters: Sequence[Slopes]) -> Links:
        intervals, size = self.base[1].shape
        nothing = np.zeros(0, np.int64)
        first = _joined([Slopes(nothing, nothing, np.zeros(0)), *fixed])
        later = _joined([Slopes(nothing, nothing, np.zeros((intervals, 0))), *parameters])
        jumps = abs(np.diff(later.slopes, axis=0)) > SAME_SLOPE * abs(later.slopes).max(axis=0)
        begins = np.append(True, jumps.any(axis=1))
        kinds, places = np.nonzero(later.slopes[begins])
        by_input = Sparse.of(
            self.fixed + size * int(begins.sum()),
            np.append(first.inputs, self.fixed + kinds * size + later.inputs[places]),
            np.append(first.groups, later.groups[places]),
            np.append(first.slopes, later.slopes[begins][kinds, places]),
        )
        return Links(
            by_input, self.fixed, np.cumsum(begins, dtype=np.int64) - 1, np.unique(later.inputs)
        )

    def spots(self, scenario: int, groups: Integers, weight: float) -> Slopes:
        """Return the slopes of a scenario's inputs in its spots. `groups` has a row an asset."""
        model = self.program.dynamics
        spots = np.array(self.draft.bumps.models[scenario].initial_prices)
        read = [(k, x.asset) for k, x in enumerate(self.known) if type(x) is seen.Spot]
        inputs = np.array([*range(len(spots)), *(len(model.start) + k for k, _ in read)])
        assets = [*range(len(spots)), *(asset for _, asset in read)]
        slopes = np.where(
            [x.logarithmic for x in model.schemes], 1 / np.where(spots, spots, 1), 1.0
        )
        slopes = np.append(slopes, [1.0] * len(read))
        copies = groups.shape[1]
        return Slopes(inputs.repeat(copies), groups[assets].ravel(), weight * slopes.repeat(copies))


def _joined(parts: Sequence[Slopes]) -> Slopes:
    return Slopes(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
