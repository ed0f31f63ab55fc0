"""One formula for one output or for many.

A short run's time is mostly Python, where floats beat small arrays many times over. A field has
too many outputs for a loop. So the guards on the error are written once, on either kind of number.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from wmlmc._checks import FloatArray

Number: TypeAlias = Any
"""A float or bool, or an array with an entry for each output."""
Chosen: TypeAlias = Any
"""An output's position, or a slice or an array of positions."""


class Floats:
    max: Callable[..., Number] = max
    min: Callable[..., Number] = min
    sqrt: Callable[..., Number] = math.sqrt
    any: Callable[..., Any] = bool
    item: Callable[..., Number] = np.ndarray.item
    nested: Callable[..., Any] = np.ndarray.tolist
    """Turns a selection from an array whose first axis is the outputs into lists of `Number`."""

    @staticmethod
    def where(condition: Number, a: Number, b: Number) -> Number:
        return a if condition else b


def _nested(chosen: FloatArray) -> Any:
    if chosen.ndim == 1:
        return np.ascontiguousarray(chosen)
    return [_nested(chosen[:, at]) for at in range(chosen.shape[1])]


class Arrays(Floats):
    max, min, sqrt, any = np.maximum, np.minimum, np.sqrt, np.any
    item, nested = operator.getitem, _nested

    @staticmethod
    def where(condition: Number, a: Number, b: Number) -> Number:
        return np.where(condition, a, b)


Arithmetic: TypeAlias = type[Floats]
