"""A statistic of the discounted payoff: the kernel takes the means of functions of it."""

from __future__ import annotations

from typing import Any

from wmlmc.expressions.expression import real
from wmlmc.multilevel.statistics.features import Features


def plain_options(given: dict[str, Any]) -> dict[str, Any]:
    """Without those that keep the mean of a payment and change its law."""
    for name in ("smoothing", "control_variate", "controls", "greeks", "sensitivities"):
        if given.get(name):
            raise ValueError(f"{name} must be left out with a statistic, got {given[name]!r}")
    return given | {"smoothing": False, "control_variate": False, "techniques": False}


def measure(plain: Any, data: dict[str, Any]) -> None:
    """Make a new `PathHierarchy` of `plain_options` pay the features that `data` describes."""
    features, draft = Features(data), plain._draft
    plain._recipe = {"statistic": data}
    if features.kind == "plain":
        return
    values = [
        real(feature)
        for entry in features.marks.tolist()
        for value, marks, unit in zip(draft.values, entry, features.units.tolist(), strict=True)
        for mark in marks
        for feature in features.at(value, mark, unit)
    ]
    plain._listed = True
    plain._adopt(draft.paying(values, scales=[None] * len(values)))
    plain.jumping = ()  # the run's outputs are not these values
    plain.outputs = None  # so that they are assessed together, like the points of a field
    plain.loosely_coupled = plain.model.loosely_coupled(plain.scheme, features.kind != "square")
