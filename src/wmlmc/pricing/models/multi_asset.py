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
from wmlmc.pricing.models.composing import joined
from wmlmc.pricing.models.jumps import Bates, Merton
from wmlmc.pricing.models.local import CEV
from wmlmc.pricing.models.lognormal import GBM, MAX_ASSETS, correlated
from wmlmc.pricing.models.model import Model, Survey
from wmlmc.process.program import Dynamics


@dataclass(frozen=True)
class MultiAsset(Model):
    """`models` of one kind, whose prices are driven by Brownian motions with correlations `corr`.

    Each keeps its own law. What drives an asset's variance is tied to that asset's noise by the
    model's `rho`, and has no other tie to the rest, so any valid `corr` gives a valid joint law.
    The models share one `rate`. A mapping or pandas Series of them labels the assets.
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
            schemes=models[0].schemes,
            homogeneous=models[0].homogeneous,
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
    def dividends(self) -> tuple[Dividend, ...]:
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
        if self.models[0].lognormal(times) is None:
            return None
        sigmas = np.hstack([model.lognormal(times)[0] for model in self.models])
        return sigmas, np.einsum("af,bf->ab", self._loadings, self._loadings)

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        if self.models[0].linear_noise(scheme, times) is None:
            return None
        return np.vstack([x.linear_noise(scheme, times)[0] for x in self.models]), self._loadings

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
        return any(model.jumps_with(scheme) for model in self.models)

    def has_tame_slopes(self, scheme: str, maturity: float) -> bool:
        return all(model.has_tame_slopes(scheme, maturity) for model in self.models)

    def lacks_levy_areas(self, scheme: str) -> bool:
        return any(model.lacks_levy_areas(scheme) for model in self.models)

    def survey(self, scheme: str, maturity: float) -> Survey:
        surveys = [model.survey(scheme, maturity) for model in self.models]
        breaks = {time for survey in surveys for time in survey.breaks}
        scales = np.min([(each.time_scale, each.bridge_scale) for each in surveys], axis=0).tolist()
        return Survey(sorted(breaks), scales[0], bridge_scale=scales[1])

    def base_steps(self, scheme: str, maturity: float) -> float:
        return float(max(model.base_steps(scheme, maturity) for model in self.models))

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

    def _own_dynamics(self, scheme: str, times: FloatArray) -> Dynamics:
        if scheme == "exact" and isinstance(self.models[0], GBM):
            return correlated(self, [model.sigma for model in self.models], self._loadings, times)
        return joined([model._own_dynamics(scheme, times) for model in self.models], self._loadings)


def _checked(models: list[Any]) -> list[Model]:
    kinds = []
    for position, model in enumerate(models):
        name = f"models[{position}]"
        if not isinstance(model, Model) or model.several or not model.traded:
            raise TypeError(
                f"{name} must be a model of one traded asset, such as GBM, LocalVol or Heston, "
                f"got {model!r:.200}"
            )
        own = model._own_dynamics(model.schemes[0], np.zeros(1))
        if isinstance(model, Merton | Bates):
            raise TypeError(f"{name} must have no jumps, got {model!r:.200}")
        kinds.append((own.stepper, model.schemes))
        if kinds[-1] != kinds[0] and type(model) is type(models[0]) is CEV:
            raise ValueError(
                f"{name}.beta and models[0].beta must both be below 1 or neither, as those are "
                f"stepped differently, got {model.beta!r} and {models[0].beta!r}"
            )
        if kinds[-1] != kinds[0]:
            raise TypeError(
                f"{name} must be of the same kind as models[0], a {type(models[0]).__name__}, "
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
