"""An asset in one currency, for payments in another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.pricing.market.curves import PiecewiseConstant, Stepwise, on_intervals
from wmlmc.pricing.market.parameters import CORRELATION, Parameter, check_parameters
from wmlmc.pricing.market.rates import Rate
from wmlmc.pricing.models.model import Model, Survey
from wmlmc.pricing.models.parameters import MARKET, VOLATILITY
from wmlmc.pricing.models.transforms import Cumulant, Exposure
from wmlmc.process.scheme import Diffusion

_OWN = {
    "rate": MARKET["rate"],
    "fx_vol": VOLATILITY._replace(kinds=(PiecewiseConstant,)),
    "rho": CORRELATION._replace(adjoint=None),
}
_SHARED = (
    "s0",
    "dividend",
    "schemes",
    "traded",
    "homogeneous",
    "nonsmooth_greeks",
    "vega_parameter",
)


@dataclass(frozen=True)
class Quanto(Model):
    """A one-asset `model` in its own currency, for payments in the currency of `rate`.

    The asset's drift falls by `rho * fx_vol` times the path's own volatility. The model's own
    `rate` is the foreign one. Its sensitivities keep their names, but for "model.rate" and
    "model.rho". Vega moves the asset's volatility, and the Greek "rho" moves this `rate`.

    Parameters
    ----------
    fx_vol
        The volatility of the exchange rate.
    rho
        The correlation of the asset with the price of its currency in the currency of `rate`.
        The exchange rate has none with what drives a random variance.
    """

    model: Model
    rate: Rate
    fx_vol: Stepwise
    rho: float

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, Model) or model.several or isinstance(model, Quanto):
            raise TypeError(
                "model must be a model of one asset in its own currency, such as GBM or LocalVol. "
                f"For several, give MultiAsset a Quanto for each. Got {model!r:.200}"
            )
        if model.random_rate:
            raise ValueError(
                "model.rate must not be a random HullWhite rate, whose correlation with the "
                f"exchange rate cannot be given, got {model.rate!r:.200}"
            )
        check_parameters(self, _OWN)
        inherited = {f"model.{x}" if x in _OWN else x: x for x in model.parameters}
        _checks.settle(
            self,
            **{name: getattr(model, name) for name in _SHARED},
            greeks=tuple(dict.fromkeys((*model.greeks, "rho"))),
            inherited=inherited,
        )
        self._check_short_rate()

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        """Return the model's parameters and these three. If stored, a lambda would not pickle."""
        return {name: self.model.parameters[x] for name, x in self.inherited.items()} | _OWN

    @property
    def underlying(self) -> Model:
        return self.model

    @property
    def built_in(self) -> bool:
        return self.model.built_in

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        own = self.model.discretised(scheme, times)
        parameters, shift = dict(own.parameters), self.rho * on_intervals(self.fx_vol, times)
        if own.scheme.brownian:  # Its volatility is known, so the step stays as quick as it was.
            parameters["drift"] = parameters["drift"] - shift * parameters["sigma"]
        else:
            parameters["quanto"] = shift
        return own._replace(parameters=parameters, foreign=True)

    def forecastable(self, time: float) -> bool:
        return self.model.forecastable(time) and not self.random_rate

    def volatility(self) -> float:
        return self.model.volatility()

    def spread(self, time: float) -> float:
        return self.model.spread(time)

    def tail_spread(self, time: float) -> float:
        return self.model.tail_spread(time)

    @property
    def deterministic(self) -> bool:
        return self.model.deterministic and not self.random_rate

    def curve_times(self) -> list[float]:
        return self.model.curve_times() + self._curve_times(_OWN)

    def survey(self, scheme: str, maturity: float) -> Survey:
        own = self.model.survey(scheme, maturity)
        return own._replace(breaks=own.breaks + self._curve_times(_OWN))

    def base_steps(self, scheme: str, maturity: float) -> float:
        return self.model.base_steps(scheme, maturity)

    def changed(self, name: str, change: Callable[[Any], Any]) -> Self:
        if name not in self.inherited:
            return super().changed(name, change)
        return self._with(model=self.model.changed(self.inherited[name], change))

    def with_volatility(self, shift: float) -> Self:
        return self._with(model=self.model.with_volatility(shift))

    def vega_levels(self) -> tuple[float, float]:
        return self.model.vega_levels()

    @property
    def diffusive(self) -> bool:
        return self.model.diffusive

    @property
    def knows_forwards(self) -> bool:
        """Forwards are known only if the volatility is, since it sets the shift of the drift."""
        known = self.outline()[0].scheme.brownian and not self.random_rate
        return known and self.model.knows_forwards

    def forwards(self, times: FloatArray) -> FloatArray:
        scheme, end = self.schemes[0], float(max(times, default=0.0))
        even = np.linspace(0, end, 2 + int(self.base_steps(scheme, end)))
        grid = np.union1d([*even, *(t for t in self.curve_times() if t < end)], times)
        sigma = self.model.discretised(scheme, grid).parameters["sigma"]
        shifts = self.rho * on_intervals(self.fx_vol, grid) * sigma * np.diff(grid)
        shifted = np.interp(times, grid, np.cumsum([0.0, *shifts]))
        return np.asarray(self.model.forwards(times) * np.exp(-shifted))

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        return self.model.cumulant(exposure) if self.knows_forwards else None
