"""Reads pandas arguments, without importing pandas.

One rule holds for every argument: labels that mean something are used, row numbers are never taken
for data, and labels that contradict the call are an error. Row numbers are whole numbers on an axis
that has no name, which is what sorting and filtering leave of pandas' default index.

`aligned` and `matched` apply the rule to things with names, such as assets and trades.
`ascending` applies it to things in sequence, and `pricing.market.axes` to times and prices.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date, datetime
from typing import Any, TypeAlias

import numpy as np

from wmlmc._warnings import InputWarning, warn

Labels: TypeAlias = tuple[Hashable, ...]
BY_POSITION = "To read an argument by position, give its .to_numpy()."


class RowNumbers(tuple[Hashable, ...]):
    """The labels of an axis that has no name and holds only whole numbers from 0 up."""


class Keys(tuple[Hashable, ...]):
    """The keys of a mapping. Unlike those of a Series, its entries are never read by position."""


class Labelled(tuple[Any, ...]):
    """A tuple with labels. They travel with it, so `dataclasses.replace` cannot lose them."""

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


def from_mapping(value: Any) -> Any:
    """Return a mapping's values, labelled by its keys. Anything else is returned as it is."""
    return labelled(value.values(), Keys(value)) if isinstance(value, Mapping) else value


def axes_of(value: Any) -> list[Labels]:
    """Return the labels of each axis. Lists and arrays have none."""
    if isinstance(value, Labelled) and value.labels is not None:
        return [value.labels] * (2 if isinstance(value[0], tuple) else 1)
    return [_read_axis(axis) for axis in value.axes] if hasattr(value, "iloc") else []


def labels_of(value: Any) -> Labels | None:
    """Return the labels of the first axis."""
    axes = axes_of(value)
    return axes[0] if axes else None


def is_default_index(axis: Labels) -> bool:
    """Return whether the axis is numbered from 0 with no gap, in any order."""
    return isinstance(axis, RowNumbers) and set(axis) == set(range(len(axis)))


def aligned(**arguments: Any) -> tuple[Labels | None, list[Any]]:
    """Return the labels of the first argument that has some, and every argument in their order."""
    found = [(name, axis) for name, value in arguments.items() for axis in axes_of(value)]
    if not found:
        return None, list(arguments.values())
    owner, labels = found[0]
    if isinstance(labels, RowNumbers):
        ranked = sorted(found, key=lambda x: (isinstance(x[1], RowNumbers), is_default_index(x[1])))
        if set(ranked[0][1]) != set(labels):
            owner, labels = ranked[0]
    return labels, [_in_order(name, value, owner, labels) for name, value in arguments.items()]


def in_order_of(s0: Any, name: str, value: Any) -> tuple[Any, ...] | None:
    """Return an entry an asset, matched to the spots. It is None unless both have labels."""
    if isinstance(keys := labels_of(value), Keys) and (np.size(s0) > 1 or labels_of(s0)):
        assets = labels_of(s0) or tuple(range(len(s0)))
        return labelled(by_key(name, value, "the model's assets", assets), Keys(assets))
    if keys is None or labels_of(s0) is None:
        return None
    labels, (_, ordered) = aligned(s0=s0, **{name: value})
    return labelled(ordered, labels) if labels == labels_of(s0) else None


def by_key(name: str, value: Any, owner: str, wanted: Labels) -> list[Any]:
    """Return what `from_mapping` gave in the order of `wanted`, which must be all of its keys."""
    entries = dict(zip(labels_of(value) or (), value, strict=True))
    if entries.keys() != set(wanted):
        raise ValueError(
            f"{name} must have a key for each of {owner}, {list(wanted)!r:.200}, and no other, "
            f"got {list(entries)!r:.200}"
        )
    return [entries[key] for key in wanted]


def matched(name: str, value: Any, owner: str, candidates: Iterable[Labels]) -> Any:
    """Return a Series in the order of whichever of `candidates` holds its labels."""
    if (axis := labels_of(value)) is None:
        return value
    fitting = [labels for labels in candidates if len(labels) == len(axis)]
    for labels in fitting:
        if set(labels) == set(axis):
            return _in_order(name, value, owner, labels)
        if set(map(str, labels)) == set(map(str, axis)):  # a result shows its labels as text
            return np.asarray(value)[positions(name, _texts(axis), owner, _texts(labels))]
    # Names say nothing about numbers such as strikes, and so cannot contradict them.
    rivals = [x for x in fitting if numbers_in(axis) or not isinstance(x[0], float)]
    return _in_order(name, value, owner, rivals[0]) if rivals else value


def ascending(name: str, value: Any) -> Any:
    """Return a Series whose order matters: dates are sorted, and numbers must already be."""
    axis = labels_of(value)
    if axis is None or isinstance(axis, RowNumbers):
        return value
    if days := days_in(axis):
        return np.asarray(value)[np.argsort(days, kind="stable")]
    if (np.diff(numbers_in(axis)) < 0).any():
        raise ValueError(
            f"{name} must have its labels in increasing order, got {list(axis)!r:.200}. "
            + BY_POSITION
        )
    return value


def positions(name: str, axis: Labels, owner: str, labels: Labels) -> list[int]:
    """Return where each of `labels` is on `axis`, which must hold the same ones."""
    if axis == labels:
        return list(range(len(axis)))
    position, wanted = {label: at for at, label in enumerate(axis)}, set(labels)
    if position.keys() != wanted:
        missing = [label for label in labels if label not in position]
        extra = [label for label in axis if label not in wanted]
        raise ValueError(
            f"{name} must have the same labels as {owner}, got {list(axis)!r:.200}, "
            f"which lacks {missing!r:.200} and adds {extra!r:.200}. {BY_POSITION}"
        )
    if not len(axis) == len(labels) == len(wanted):
        raise ValueError(
            f"{name} and {owner} must not repeat a label unless they have the same order, "
            f"got {list(axis)!r:.200} and {list(labels)!r:.200}"
        )
    return [position[label] for label in labels]


def numbers_in(axis: Sequence[Any]) -> list[float]:
    """Return labels as numbers, which a CSV file's header gives as text. Names give none."""
    try:
        return [float(label) for label in axis]
    except (TypeError, ValueError):
        return []


def days_in(axis: Sequence[Any]) -> list[float]:
    """Return dates, periods or ISO dates in text as days since the first. Others give none."""
    try:
        moments = [datetime.fromisoformat(_iso(label)) for label in axis]
        return [(moment - moments[0]).total_seconds() / 86400 for moment in moments]
    except (TypeError, ValueError):
        return []


def _iso(label: Any) -> Any:
    label = getattr(label, "start_time", label)
    return label.isoformat() if isinstance(label, date) else label


def _texts(axis: Labels) -> Labels:
    return tuple(map(str, axis))


def _read_axis(axis: Any) -> Labels:
    # A pivot puts the name of its values above every column, where it tells none apart.
    while axis.nlevels > 1 and len(axis) > 1 and axis.get_level_values(0).nunique() == 1:
        axis = axis.droplevel(0)
    labels = tuple(axis.tolist())
    numbered = axis.name is None and all(type(label) is int and label >= 0 for label in labels)
    return RowNumbers(labels) if numbered else labels


def _in_order(name: str, value: Any, owner: str, labels: Labels) -> Any:
    axes = axes_of(value)
    telling = [axis for axis in axes if _can_be_matched(axis, labels)]
    if all(axis == labels for axis in telling):
        return value
    if is_default_index(labels) and any(map(is_default_index, telling)):
        warn(
            InputWarning(
                f"{name} and {owner} have the same row numbers in different orders, and are paired "
                f"by them as pandas would. {BY_POSITION}"
            )
        )
    # A matrix that is labelled along one axis alone has the same order along the other.
    orders = [positions(name, axis, owner, labels) for axis in (telling * 2)[: len(axes)]]
    return np.asarray(value)[np.ix_(*orders)]


def _can_be_matched(axis: Labels, labels: Labels) -> bool:
    """Row numbers tell nothing about names. Two unlike sets of them may be unlike identifiers."""
    if set(axis) == set(labels):
        return True
    if is_default_index(axis) or is_default_index(labels):
        return False
    if isinstance(axis, RowNumbers) == isinstance(labels, RowNumbers):
        return True
    return all(type(label) is int for label in (*axis, *labels))
