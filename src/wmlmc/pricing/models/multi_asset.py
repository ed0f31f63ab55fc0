"""Several one-asset models on correlated noise."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import aligned, labelled, labels_of
from wmlmc.pricing.market import units
from wmlmc.pricing.market.correlation import correlation_matrix, principal_loadings
from wmlmc.pricing.market.dividends import Dividend
from wmlmc.pricing.market.rates import HullWhite, Rate
from wmlmc.pricing.models.lognormal import MAX_ASSETS
from wmlmc.pricing.models.model import Model, Survey
from wmlmc.process.scheme import Diffusion

OWN_SCHEMES = "default"
"""The scheme under which each of several kinds of asset takes its own default."""


@dataclass(frozen=True)
class MultiAsset(Model):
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
        corr = correlation_matrix(corr, len(models))
        _checks.settle(
            self,
            corr=labelled(map(tuple, corr.tolist()), labels),
            schemes=_schemes(models),
            homogeneous=all(model.homogeneous for model in models),
            rough_greeks=tuple({greek for model in models for greek in model.rough_greeks}),
            _loadings=principal_loadings(corr),
        )
        self._adopt(labelled(models, labels))
        self._check_short_rate()

    @property
    def initial_prices(self) -> tuple[float, ...]:
        return tuple(self.s0)

    @property
    def several(self) -> bool:
        return True

    @property
    def dividends(self) -> tuple[Dividend | None, ...]:
        return tuple(dividend for model in self.models for dividend in model.dividends)

    @property
    def deterministic(self) -> bool:
        return all(model.deterministic for model in self.models)

    @property
    def diffusive(self) -> bool:
        return bool(self.models[0].diffusive)

    @property
    def knows_forwards(self) -> bool:
        return all(model.knows_forwards for model in self.models)

    def forwards(self, times: FloatArray, asset: int) -> FloatArray:
        return np.asarray(self.models[asset].forwards(times, 0))

    def lognormal(self, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        laws = [model.lognormal(times) for model in self.models]
        if None in laws:
            return None
        correlations = np.einsum("af,bf->ab", self._loadings, self._loadings)
        return np.hstack([sigmas for sigmas, _ in laws]), correlations

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        slopes = [model.linear_noise(own, times) for model, own in self._under(scheme)]
        return None if None in slopes else (np.vstack([x for x, _ in slopes]), self._loadings)

    def jump_size(self, upward: bool) -> float:
        return float(max(model.jump_size(upward) for model in self.models))

    def curve_times(self) -> list[float]:
        return [time for model in self.models for time in model.curve_times()]

    def forecastable(self, time: float) -> bool:
        first = self.models[0]
        return bool(first.forecastable(time)) and not first.conditional

    def volatility(self, asset: int = 0) -> float:
        return float(self.models[asset].volatility())

    def spread(self, time: float, asset: int = 0) -> float:
        return float(self.models[asset].spread(time))

    def tail_spread(self, time: float, asset: int = 0) -> float:
        return float(self.models[asset].tail_spread(time))

    def vega_base(self, asset: int = 0) -> float:
        return float(self.models[asset].vega_base())

    def jumps_with(self, scheme: str) -> bool:
        return any(model.jumps_with(own) for model, own in self._under(scheme))

    def has_tame_slopes(self, scheme: str, maturity: float) -> bool:
        return all(model.has_tame_slopes(own, maturity) for model, own in self._under(scheme))

    def lacks_levy_areas(self, scheme: str) -> bool:
        return any(model.lacks_levy_areas(own) for model, own in self._under(scheme))

    def loosely_coupled(self, scheme: str, sharp: bool) -> bool:
        inexact = [
            x.loosely_coupled(own, sharp) for x, own in self._under(scheme) if own != "exact"
        ]
        return bool(inexact) and all(inexact)

    def survey(self, scheme: str, maturity: float) -> Survey:
        surveys = [model.survey(own, maturity) for model, own in self._under(scheme)]
        breaks = {time for survey in surveys for time in survey.breaks}
        scales = np.min([(each.time_scale, each.bridge_scale) for each in surveys], axis=0).tolist()
        return Survey(sorted(breaks), scales[0], bridge_scale=scales[1])

    def base_steps(self, scheme: str, maturity: float) -> float:
        return float(max(model.base_steps(own, maturity) for model, own in self._under(scheme)))

    def with_spot(self, shift: float, asset: int = 0) -> Self:
        return self._with_models({asset: self.models[asset].with_spot(shift)})

    def with_volatility(self, shift: float, asset: int = 0) -> Self:
        return self._with_models({asset: self.models[asset].with_volatility(shift)})

    def with_rate(self, shift: float, asset: int = 0) -> Self:
        return self._with_models(dict(enumerate(model.with_rate(shift) for model in self.models)))

    def _with_models(self, changed: dict[int, Model]) -> Self:
        # A bump leaves the correlations as they were, and factorising them again would be slow.
        bumped, models = copy.copy(self), (changed.get(*pair) for pair in enumerate(self.models))
        bumped._adopt(labelled(models, self.labels))
        return bumped

    def _adopt(self, models: tuple[Model, ...]) -> None:
        s0 = labelled((model.s0 for model in models), labels_of(models))
        _checks.settle(self, models=models, s0=s0, rate=models[0].rate)

    def _rate_correlations(self) -> list[float]:
        return [model.rate.rho for model in self.models]

    def discretised_assets(self, scheme: str, times: FloatArray) -> list[Diffusion]:
        return [model.discretised(own, times) for model, own in self._under(scheme)]

    def _under(self, scheme: str) -> list[tuple[Any, str]]:
        """Each model, with the name of the scheme that it takes."""
        return [(x, x.schemes[0] if scheme == OWN_SCHEMES else scheme) for x in self.models]


def _schemes(models: list[Model]) -> tuple[str, ...]:
    shared = [name for name in models[0].schemes if all(name in x.schemes for x in models)]
    alike = len({model.schemes[0] for model in models}) == 1
    return tuple(shared) if alike else (OWN_SCHEMES, *shared)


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
