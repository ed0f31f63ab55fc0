"""Matches pandas arguments by their labels, without importing pandas."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from wmlmc._warnings import InputWarning, warn

Labels: TypeAlias = tuple[Hashable, ...]
SAME_COORDINATE = 1e-6
"""Relative. Loose enough for labels that have been through single precision."""


class Labelled(tuple[Any, ...]):
    """An entry an asset. The labels travel with it, so `dataclasses.replace` cannot lose them."""

    labels: Labels | None = None

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and self.labels == getattr(
            other, "labels", self.labels
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def labelled(entries: Iterable[Any], labels: Labels | None) -> tuple[Any, ...]:
    if labels is None:
        return tuple(entries)
    result = Labelled(entries)
    result.labels = labels
    return result


def labels_of(value: Any) -> Labels | None:
    """Along the first axis."""
    axes = _axes(value)
    return axes[0] if axes else None


def by_asset(**arguments: Any) -> tuple[Labels | None, list[Any]]:
    """The labels of the first argument that has some, and every argument put in their order."""
    axes = {name: _axes(value) for name, value in arguments.items()}
    found = [(name, axis) for name in axes for axis in axes[name]]
    if not found:
        return None, list(arguments.values())
    owner, labels = next((pair for pair in found if not _is_numbering(pair[1])), found[0])
    if set(labels) == set(range(len(labels))):  # pandas' own numbering, perhaps sorted since
        owner, labels = found[0]
    return labels, [
        _in_order(name, value, axes[name], labels, owner) for name, value in arguments.items()
    ]


def in_order_of(s0: Any, name: str, value: Any) -> tuple[Any, ...] | None:
    """An entry an asset, matched to the spots. None unless both have names."""
    if labels_of(value) is None or labels_of(s0) is None:
        return None
    labels, (_, ordered) = by_asset(s0=s0, **{name: value})
    return labelled(ordered, labels) if labels == labels_of(s0) else None


def _axes(value: Any) -> list[Labels]:
    if isinstance(value, Labelled) and value.labels is not None:
        return [value.labels] * (2 if isinstance(value[0], tuple) else 1)
    return [tuple(axis.tolist()) for axis in value.axes] if hasattr(value, "iloc") else []


def _is_numbering(axis: Labels) -> bool:
    """pandas numbers an axis that was given no labels."""
    return axis == tuple(range(len(axis)))


def _in_order(name: str, value: Any, axes: list[Labels], labels: Labels, owner: str) -> Any:
    # A matrix that is labelled along one axis alone has the same order along the other.
    named = [axis for axis in axes if not _is_numbering(axis) or set(axis) == set(labels)]
    if len(axes) == 2 and _is_numbering(axes[0]) != _is_numbering(axes[1]):
        named = [axis for axis in axes if not _is_numbering(axis)] * 2
    if all(axis == labels for axis in named):
        return value
    positions = [_positions(name, axis, labels, owner) for axis in named]
    return np.asarray(value)[np.ix_(*positions)]


def _positions(name: str, axis: Labels, labels: Labels, owner: str) -> list[int]:
    position, wanted = {label: at for at, label in enumerate(axis)}, set(labels)
    if position.keys() != wanted:
        missing = [label for label in labels if label not in position]
        extra = [label for label in axis if label not in wanted]
        raise ValueError(
            f"{name} must have the same labels as {owner}, got {list(axis)!r:.200}, "
            f"which lacks {missing!r:.200} and adds {extra!r:.200}"
        )
    if not len(axis) == len(labels) == len(wanted):
        raise ValueError(
            f"{name} and {owner} must not repeat a label unless they have the same order, "
            f"got {list(axis)!r:.200} and {list(labels)!r:.200}"
        )
    return [position[label] for label in labels]


def on_grid(name: str, table: Any, **grids: Sequence[float]) -> Any:
    """`table` with its axes in the order of increasing `grids`, where its labels are theirs."""
    axes = _axes(table)
    if len(axes) != len(grids):
        return table
    straight = list(map(_places, axes, grids.values()))
    crossed = list(map(_places, axes[::-1], grids.values()))
    values, places = np.asarray(table), straight
    if crossed.count(None) < straight.count(None):
        values, places, axes = values.T, crossed, axes[::-1]
    for dimension, (grid, axis, order) in enumerate(zip(grids, axes, places, strict=True)):
        if order is not None:
            values = values.take(order, axis=dimension)
        elif (np.diff(_coordinates(axis)) < 0).any():
            warn(
                InputWarning(
                    f"{name} is read by position, as its labels are not the {grid}; but they are "
                    f"out of order: {list(axis)!r:.200}"
                )
            )
    return values


def _places(axis: Labels, grid: Sequence[float]) -> list[int] | None:
    """Where each point of the grid is on the axis, if its labels are those points."""
    coordinates = _coordinates(axis)
    if len(coordinates) != len(grid) or _is_numbering(axis):
        return None
    order: list[int] = np.argsort(coordinates).tolist()
    same = np.allclose([coordinates[at] for at in order], grid, rtol=SAME_COORDINATE, atol=0)
    return order if same else None


def _coordinates(axis: Sequence[Any]) -> list[float]:
    """Labels as numbers, which those from a CSV file's header are not. Empty if they are names."""
    try:
        return [float(label) for label in axis]
    except (TypeError, ValueError):
        return []
