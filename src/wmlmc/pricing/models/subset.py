"""Some of a model's assets, as the payoff that names them sees them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from wmlmc import _checks
from wmlmc._labels import labelled
from wmlmc.pricing.models.correlated import Correlated
from wmlmc.pricing.models.model import Model
from wmlmc.process.scheme import Diffusion


class Subset(Correlated):
    """The assets that `Payoff.on` names. The payoff sees these, and all assets are simulated."""

    positions: tuple[int, ...]
    """Where its assets are in the whole model."""

    def __init__(self, model: Model, names: Sequence[Hashable]) -> None:
        chosen, assets, labels = [_position(model, x) for x in names], model.assets, model.labels
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"on must name each asset once, got {list(names)!r:.200}")
        whole = model.positions if isinstance(model, Subset) else range(len(assets))
        labels = labels and tuple(labels[k] for k in chosen)
        _checks.settle(
            self,
            **self._fields_of(labelled([assets[k] for k in chosen], labels), labels),
            positions=tuple(whole[k] for k in chosen),
            traded=model.traded,
        )

    def outline(self, scheme: str | None = None) -> list[Diffusion]:
        return [part for each in self.assets for part in each.outline()]


def _position(model: Model, name: Hashable) -> int:
    labels, count = model.labels or (), len(model.initial_prices)
    found = {k for k, label in enumerate(labels) if label == name}
    if isinstance(name, int) and 0 <= name < count:
        found.add(name)
    if len(found) > 1:
        raise ValueError(
            f"on must name one asset, got {name!r}, which as a label or a position could be any of "
            f"those at {sorted(found)}: give the model's assets distinct labels in text"
        )
    if not found:
        known = f"one of {list(labels)!r:.200}" if labels else "a label, but the model has none"
        raise ValueError(
            f"on must name each asset by a position from 0 to {count - 1} or by {known}, "
            f"got {name!r}"
        )
    return found.pop()
