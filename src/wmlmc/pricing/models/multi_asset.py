"""Several one-asset models on correlated noise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from wmlmc import _checks
from wmlmc._labels import Labels, aligned, labelled, labels_of
from wmlmc.pricing.market import units
from wmlmc.pricing.market.correlation import correlation_matrix
from wmlmc.pricing.market.parameters import Parameter
from wmlmc.pricing.market.rates import HullWhite, Rate
from wmlmc.pricing.models.correlated import MAX_ASSETS, Correlated
from wmlmc.pricing.models.model import DEFAULT_SCHEME, Model
from wmlmc.pricing.models.parameters import CORRELATIONS


@dataclass(frozen=True)
class MultiAsset(Correlated):
    """`models` whose prices are driven by Brownian motions with the correlations `corr`.

    Each keeps its own law. What drives an asset's variance is tied to that asset's noise by the
    model's `rho`, and has no other tie to the rest, so any valid `corr` gives a valid joint law.
    Each asset's jumps are independent of all else.

    The models may be of different kinds, and share one `rate`. A mapping or pandas Series of them
    labels the assets.
    """

    models: Any
    corr: Any

    def __post_init__(self) -> None:
        given = self.models
        if not isinstance(given, Iterable) or isinstance(given, str | set):
            raise TypeError(f"models must be a sequence of one-asset models, got {given!r:.200}")
        if isinstance(given, Mapping):
            given = labelled(given.values(), tuple(given))
        elif labels_of(given) is None:
            given = tuple(given)
        _checks.integer("the number of models", len(given), at_least=1, at_most=MAX_ASSETS)
        labels, (models, corr) = aligned(models=given, corr=self.corr)
        models = _checked(list(models))
        names = [name for model in models for name in model.parameters]
        parameters = dict.fromkeys(names, Parameter(shape="assets")) | {"corr": CORRELATIONS}
        _checks.settle(self, parameters=parameters, schemes=_schemes(models))
        self._join(models, correlation_matrix(corr, len(models)), labels)

    def _fields_of(self, assets: tuple[Model, ...], labels: Labels | None) -> dict[str, Any]:
        return super()._fields_of(assets, labels) | {"models": assets}

    def _scheme_of(self, asset: Model, scheme: str) -> str:
        return asset.schemes[0] if scheme == DEFAULT_SCHEME else scheme


def _schemes(models: list[Model]) -> tuple[str, ...]:
    """Return those that all the models have. If their defaults differ, each takes its own."""
    shared = [name for name in models[0].schemes if all(name in x.schemes for x in models)]
    alike = len({model.schemes[0] for model in models}) == 1
    return tuple(shared) if alike else (DEFAULT_SCHEME, *shared)


def _checked(models: list[Any]) -> list[Model]:
    for position, model in enumerate(models):
        name = f"models[{position}]"
        if not isinstance(model, Model) or model.several or not model.traded:
            raise TypeError(
                f"{name} must be a model of one traded asset, such as GBM, LocalVol or Heston, "
                f"got {model!r:.200}"
            )
        if _shared(model.rate) != _shared(models[0].rate):
            raise ValueError(
                f"{name}.rate must equal models[0].rate, as one rate discounts the payoff, "
                f"got {model.rate!r:.200} and {models[0].rate!r:.200}"
            )
    return models


def _shared(rate: Rate) -> Rate:
    """Each asset has its own correlation with a short rate."""
    with units.already_judged():
        return replace(rate, rho=0.0) if isinstance(rate, HullWhite) else rate
