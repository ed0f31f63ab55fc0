"""What a run aims for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._labels import Labels, labels_of, matched
from wmlmc.multilevel.hierarchy import Output

RMSE_RANGE = {"at_least": 1e-150, "at_most": 1e150}
"""These limits keep a target's square finite and above zero."""


@dataclass(frozen=True)
class RMS:
    """Given as `rmse=`, this is a target for the root mean square of the outputs' errors."""

    rmse: float

    def __post_init__(self) -> None:
        _checks.settle(self, rmse=_positive("rmse", self.rmse))


class Goal:
    """A goal is a total `budget`, or `rmse`: one for all outputs, or by name or position."""

    def __init__(
        self, rmse: Any, budget: Any, names: Sequence[str], keys: Sequence[Labels]
    ) -> None:
        if (rmse is None) == (budget is None):
            raise ValueError(
                f"give exactly one of rmse and budget, got rmse={rmse!r} and budget={budget!r}"
            )
        self.budget = math.inf if budget is None else _checks.real("budget", budget, above=0)
        self._rmse: dict[str, Any] = {}
        self._given = rmse
        self.overall = type(rmse) is RMS
        if self.overall:
            if len(names) > 1:
                raise ValueError(f"rmse must not be an RMS with Greeks, got {rmse!r}")
            rmse = rmse.rmse
        if set(names) & set(labels_of(rmse) or ()) and len(names) > 1:
            rmse = dict(rmse)
        if type(rmse) is not float and isinstance(rmse, Mapping):
            if set(rmse) != set(names):
                raise ValueError(f"rmse must have the keys {list(names)}, got {list(rmse)}")
            self._rmse = {name: _checked(f"rmse[{name!r}]", rmse[name], keys) for name in names}
        elif rmse is not None:
            self._rmse = dict.fromkeys(names, _checked("rmse", rmse, keys))

    def __str__(self) -> str:
        if not self._rmse:
            return f"budget={self.budget!r}"
        if self.overall:
            return f"rmse={self._given!r}"
        distinct = set(self._rmse.values())
        return f"rmse={distinct.pop() if len(distinct) == 1 else self._rmse!r}"

    def rmses(self, groups: Sequence[Output]) -> list[float] | None:
        """Return a target for each binding output, or None under a budget."""
        if not self._rmse:
            return None
        targets: list[float] = []
        for name, shape, *_ in (group for group in groups if group.binding):
            given = self._rmse[name]
            if isinstance(given, float):
                targets += [given] * math.prod(shape)
            elif shape[-1:] == (len(given),):
                targets += given * math.prod(shape[:-1])
            else:
                raise ValueError(
                    f"rmse must be a number or fit {name}'s shape {shape}, got {given}"
                )
        return targets


def _positive(name: str, value: Any) -> float:
    return _checks.real(name, _checks.real(name, value, above=0), **RMSE_RANGE)


def _checked(name: str, value: Any, keys: Sequence[Labels]) -> float | tuple[float, ...]:
    if isinstance(value, float) or np.ndim(value) == 0:
        return _positive(name, value)
    return _checks.reals(name, matched(name, value, "the outputs", keys), **RMSE_RANGE)
