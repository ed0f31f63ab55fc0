"""What a run aims for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc.multilevel.hierarchy import Output

RMSE_RANGE = {"at_least": 1e-150, "at_most": 1e150}
"""So that its square is a number."""


@dataclass(frozen=True)
class RMS:
    """As `rmse=`, a target for the root mean square of the outputs' errors, and not for each."""

    rmse: float

    def __post_init__(self) -> None:
        _checks.settle(self, rmse=_positive("rmse", self.rmse))


class Goal:
    """Either `rmse`, one for all outputs or by name or position, or a total `budget`."""

    def __init__(self, rmse: Any, budget: Any, names: Sequence[str], labels: Sequence[str]) -> None:
        if (rmse is None) == (budget is None):
            raise ValueError(
                f"give exactly one of rmse and budget, got rmse={rmse!r} and budget={budget!r}"
            )
        self.budget = math.inf if budget is None else _checks.real("budget", budget, above=0)
        self._rmse: dict[str, Any] = {}
        self._given, self._labels = rmse, labels
        self.overall = type(rmse) is RMS
        if self.overall:
            if len(names) > 1:
                raise ValueError(f"rmse must not be an RMS with Greeks, got {rmse!r}")
            rmse = rmse.rmse
        if type(rmse) is not float and isinstance(rmse, Mapping):
            if set(rmse) != set(names):
                raise ValueError(f"rmse must have the keys {list(names)}, got {list(rmse)}")
            self._rmse = {name: _checked(f"rmse[{name!r}]", rmse[name]) for name in names}
        elif rmse is not None:
            self._rmse = dict.fromkeys(names, _checked("rmse", rmse))

    def __str__(self) -> str:
        if not self._rmse:
            return f"budget={self.budget!r}"
        if self.overall:
            return f"rmse={self._given!r}"
        distinct = set(self._rmse.values())
        return f"rmse={distinct.pop() if len(distinct) == 1 else self._rmse!r}"

    def rmses(self, groups: Sequence[Output]) -> list[float] | None:
        """One for each binding output; None under a budget."""
        if not self._rmse:
            return None
        targets: list[float] = []
        for name, shape, *_ in (group for group in groups if group.binding):
            given = self._rmse[name]
            if isinstance(given, float):
                targets += [given] * math.prod(shape)
            elif shape[-1:] == (len(given),):
                source = self._given[name] if isinstance(self._given, Mapping) else self._given
                given = _in_order(given, source, self._labels)
                targets += given * math.prod(shape[:-1])
            else:
                raise ValueError(
                    f"rmse must be a number or fit {name}'s shape {shape}, got {given}"
                )
        return targets


def _in_order(targets: tuple[float, ...], source: Any, labels: Sequence[str]) -> tuple[float, ...]:
    """A pandas Series whose index is the outputs' labels is read by it."""
    index = list(map(str, source.index)) if hasattr(source, "iloc") else []
    by_label = dict(zip(index, targets, strict=False))
    if len(by_label) == len(labels) > 0 and by_label.keys() == set(labels):
        return tuple(by_label[label] for label in labels)
    return targets


def _positive(name: str, value: Any) -> float:
    return _checks.real(name, _checks.real(name, value, above=0), **RMSE_RANGE)


def _checked(name: str, value: Any) -> float | tuple[float, ...]:
    if isinstance(value, float) or np.ndim(value) == 0:
        return _positive(name, value)
    return _checks.reals(name, value, **RMSE_RANGE)
