"""An action is a formula whose names are bound to the rows and parameters of one program."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from wmlmc._checks import FloatArray
from wmlmc.process.formula import Formula

FOREVER = 1 << 30


class Bank(IntEnum):
    """The kinds of row. `step.pyx` numbers them alike."""

    STATE = 0
    """Every price or its logarithm, each model's other rows, a short rate's, and a forecast's."""
    OBSERVED = 1
    WORK = 2
    """What one action leaves for a later one in the same step, or on the same date."""
    NOISE = 3
    """The standard normals of this step, laid out as `Noise` says."""
    CORRELATED = 4
    """The standard normal that drives each of several assets over this step."""
    DRAWS = 5
    """The noise of each fine step that this step spans, one after the other."""
    LIKELIHOOD = 6
    """The likelihood ratio of importance sampling, once the path has ended."""
    SAVED = 7
    """What the tape holds for an adjoint. In an adjoint the first three banks hold derivatives."""
    PARAMETER_ADJOINT = 8
    CORRELATED_ADJOINT = 9


class Row(NamedTuple):
    bank: Bank
    number: int


class Parameter(NamedTuple):
    """A number that may differ by scenario and by interval, and may have a derivative."""

    column: int


class Table(NamedTuple):
    """An array that may differ by scenario and by level."""

    number: int


Binding: TypeAlias = Row | Parameter | Table | float | FloatArray
"""A plain number or array is a constant."""

WORK_ROWS = 11
BEFORE, VOL, OTHER_VOL, SHARED, RATE_SHOCK, *_PAIRS = (Row(Bank.WORK, k) for k in range(WORK_ROWS))
"""A bridged asset's state as the step began, and its diffusion coefficient; that of another asset;
a value that several observers share; and the normal that drives a short rate."""
ROTATED, JUMPS, LOG_DISCOUNTS = _PAIRS[:2], _PAIRS[2:4], _PAIRS[4:]
"""A two-factor asset's own normals; the count and the spread of jumps; and the logarithm of the
discount at both ends of the step."""


class Action(NamedTuple):
    formula: Formula
    bindings: Mapping[str, Binding]
    until: int = FOREVER
    """It acts on the steps of this many base intervals."""
    needs: int = -1
    """The number of an action that fills the row `SHARED` for it, and for its neighbours."""
    watch: int = -1
    """The number of the observation that it serves, if any."""
    differentiable: Callable[[float], Formula] | None = None
    """The formula to differentiate, if it is another, from a step's largest likely deviation."""
