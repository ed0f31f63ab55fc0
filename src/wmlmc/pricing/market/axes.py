"""Applies the rule of `wmlmc._labels` to values that go with times or prices."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from wmlmc import _labels
from wmlmc._checks import FloatArray
from wmlmc._labels import BY_POSITION, Labels, RowNumbers, is_default_index
from wmlmc._warnings import InputWarning, warn

YEARS_IN = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0}
UNITS_IN_A_YEAR = (12, 52, 252, 360, 365)


@dataclass(frozen=True)
class Axis:
    """The times or prices that one axis of an argument goes with."""

    name: str
    points: Sequence[float]
    given: Any
    """The points as the user gave them, which may have labels of their own."""
    spot: float | None = None
    """Prices may be labelled as shares or percentages of this. It is None for times."""

    def order(self, name: str, labels: Labels) -> list[int] | None:
        """Return where each point is among `labels`, or None if they say nothing of that."""
        own = _labels.labels_of(self.given)
        if own is not None and set(own) == set(labels):
            if own != labels and isinstance(own, RowNumbers) and isinstance(labels, RowNumbers):
                raise ValueError(
                    f"{name} must have its row numbers in the same order as {self.name}, got "
                    f"{list(labels)!r:.200} and {list(own)!r:.200}: sort both alike. {BY_POSITION}"
                )
            return _labels.positions(name, labels, self.name, own)
        if len(labels) != len(self.points):
            return None
        if isinstance(labels, RowNumbers) and not self._are_data(name, labels):
            return None
        coordinates, agree = self._coordinates(labels)
        if agree:
            return self._ranked(coordinates)
        if own is not None and not isinstance(own, RowNumbers):
            return _labels.positions(name, labels, self.name, own)
        if coordinates:
            raise ValueError(
                f"{name} must have labels that agree with {self.name} = "
                f"{list(self.points)!r:.200}, got {list(labels)!r:.200}. {BY_POSITION}"
            )
        return None

    def _ranked(self, coordinates: Sequence[float]) -> list[int]:
        ranks = np.argsort(np.argsort(self.points, kind="stable"))
        order: list[int] = np.argsort(coordinates, kind="stable")[ranks].tolist()
        return order

    def _coordinates(self, labels: Labels) -> tuple[list[float], bool]:
        """Return the labels as numbers, if they are no names, and whether they are the points."""
        points = np.sort(self.points)
        if numbers := _labels.numbers_in(labels):
            found = np.sort(numbers)
            if self.spot is not None:
                scales = 1.0, self.spot, self.spot / 100
                return numbers, any(np.allclose(found * x, points, rtol=1e-3) for x in scales)
            # Labels are often rounded to two decimals, and years differ in their count of days.
            return numbers, np.allclose(found, points, rtol=2e-3, atol=0.0051) or any(
                np.allclose(found / x, points, rtol=0.01, atol=0.0051) for x in UNITS_IN_A_YEAR
            )
        if self.spot is not None:
            return [], False
        if years := _tenors_in(labels):
            return years, _same_but_for_calendars(np.sort(years), points)
        if days := _labels.days_in(labels):  # today is not known, so only the gaps can be compared
            gaps = (np.sort(days) - min(days)) / 365
            return days, _same_but_for_calendars(gaps, points - points[0])
        return [], False

    def _are_data(self, name: str, labels: Labels) -> bool:
        """Whether whole numbers on an axis with no name are the points, or meant to be."""
        numbers, agree = self._coordinates(labels)
        found, points = np.sort(numbers), np.sort(self.points)
        if self.spot is not None and np.allclose(found, points, rtol=0.25):
            return not is_default_index(labels)
        if found[-1] - found[0] >= len(found):
            return agree or bool(np.mean(found == points) > 0.5)
        # Consecutive numbers may be either, and it matters only if they are the points disordered.
        if not np.array_equal(found, points) or np.array_equal(numbers, self.points):
            return False
        are_data = not is_default_index(labels)
        warn(
            InputWarning(
                f"{name} has the labels {list(labels)!r:.200}, which may be row numbers or "
                f"{self.name}, and is read by {'them' if are_data else 'position'}. To read it by "
                f"label, name its index. {BY_POSITION}"
            )
        )
        return are_data


def along(name: str, table: Any, *axes: Axis) -> Any:
    """Return a Series or DataFrame in the order of `axes`, transposed if its labels say so."""
    labels = _labels.axes_of(table)
    if len(labels) != len(axes):
        return table
    values = np.asarray(table)
    if len(axes) == 2 and _matches(labels[::-1], axes) > _matches(labels, axes):
        values, labels = values.T, labels[::-1]
    for dimension, (axis, own) in enumerate(zip(axes, labels, strict=True)):
        if (order := axis.order(name, own)) is not None:
            values = values.take(order, axis=dimension)
    return values


def _matches(labels: Sequence[Labels], axes: Sequence[Axis]) -> int:
    """Count the axes of a table whose labels show that they go with these `axes`."""
    return sum(
        len(own) == len(axis.points)
        and not is_default_index(own)
        and (set(own) == set(_labels.labels_of(axis.given) or ()) or axis._coordinates(own)[1])
        for own, axis in zip(labels, axes, strict=True)
    )


def _same_but_for_calendars(years: FloatArray, times: FloatArray) -> bool:
    """Holidays and day counts move a time by up to about a week and a few percent."""
    return np.allclose(years, times, rtol=0.05, atol=0.02)


def _tenors_in(labels: Labels) -> list[float]:
    """Return durations, or tenors such as "ON", "3M" and "1Y6M", in years. Others give none."""
    years = []
    for label in labels:
        text = re.sub(r"^O/?N$", "1D", str(label).upper().replace(" ", ""))
        tenor = r"(\d+(?:\.\d+)?)(D|W|M|Y)(?:AY|EEK|K|ONTH|O|EAR|R)?S?"
        if isinstance(label, timedelta):
            years.append(label / timedelta(days=365))
        elif re.fullmatch(f"(?:{tenor})+", text):
            years.append(sum(float(n) * YEARS_IN[unit] for n, unit in re.findall(tenor, text)))
        else:
            return []
    return years
