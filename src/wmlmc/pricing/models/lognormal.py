"""Models whose log price can be stepped exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, real
from wmlmc._labels import aligned, labelled, labels_of
from wmlmc.pricing.market.correlation import correlation_matrix, principal_loadings
from wmlmc.pricing.market.curves import (
    Curve,
    Stepwise,
    columns,
    curve,
    levels_of,
    on_intervals,
)
from wmlmc.pricing.market.dividends import CashDividends, Dividend
from wmlmc.pricing.market.rates import Rate
from wmlmc.pricing.models.model import Model
from wmlmc.process.formula import SCALE, H, Written, row, scalars
from wmlmc.process.scheme import Diffusion, Scheme

MAX_ASSETS = 1000
_ALONE = np.ones((1, 1))
"""The loading of one asset on its one factor."""


@dataclass(frozen=True)
class Brownian(Scheme):
    """The exact step of a log price with a constant drift and volatility."""

    rows = ("log_price",)
    logarithmic = True
    weak_order = math.inf
    work = 0.2
    careful = False
    tuned_twins = "brownian_twins"

    def step(self) -> Written:
        drift, sigma = scalars("drift sigma")
        moved = row("log_price") + (drift * H + sigma * SCALE * row("z0"))
        return {"log_price": moved, "vol": sigma}

    affine_step = step


@dataclass(frozen=True)
class Linear(Scheme):
    """Euler's or Milstein's step of dS = (inflow - outflow S) dt + sigma S dW."""

    milstein: bool

    work = 0.2
    careful = False
    tuned_twins = "linear_twins"

    def step(self) -> Written:
        (inflow, outflow, sigma), price, z = (
            scalars("inflow outflow sigma"),
            row("price"),
            row("z0"),
        )
        base, slope = 1.0 - outflow * H, sigma * SCALE
        if self.milstein:
            base, slope = base - 0.5 * sigma * sigma * H, slope + 0.5 * slope * slope * z
        return {"price": price * (slope * z + base) + inflow * H, "vol": sigma * price}

    def affine_step(self) -> Written:
        return Linear(milstein=False).step()


def exact_steps(s0: float, sigma: float | FloatArray, carry: float | FloatArray) -> Diffusion:
    parameters = {"drift": carry - 0.5 * sigma * sigma, "sigma": sigma}
    return Diffusion(Brownian(), (math.log(s0),), parameters)


@dataclass(frozen=True)
class GBM(Model):
    """Geometric Brownian motion: dS = (rate - dividend) S dt + sigma S dW."""

    s0: float
    sigma: Stepwise
    rate: Rate = 0.0
    dividend: Dividend = 0.0

    schemes = ("exact", "milstein", "euler")
    homogeneous = True

    def __post_init__(self) -> None:
        self._settle(s0=real("s0", self.s0, above=0), sigma=curve("sigma", self.sigma, at_least=0))

    @property
    def knows_forwards(self) -> bool:
        return self._plain_carry

    def lognormal(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        return columns(times, on_intervals(self.sigma, times)), np.ones((1, 1))

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        return (
            (columns(times, on_intervals(self.sigma, times)).T, _ALONE)
            if scheme == "exact"
            else None
        )

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        sigma, carry = on_intervals(self.sigma, times), self._carry(times)
        if scheme == "exact":
            return exact_steps(self.s0, sigma, carry)
        parameters = {"inflow": 0.0, "outflow": -carry, "sigma": sigma}
        return Diffusion(Linear(scheme == "milstein"), (self.s0,), parameters)


@dataclass(frozen=True)
class MultiGBM(Model):
    """Correlated assets: dS_i = (rate - dividend_i) S_i dt + sigma_i S_i dW_i.

    One `sigma` or `dividend` serves all assets, and one `corr` all pairs. pandas arguments are
    matched by label. Every scheme steps log S, where all three are exact.
    """

    s0: Sequence[float]
    sigma: Any
    corr: Any
    rate: Rate = 0.0
    dividend: Any = 0.0

    schemes = GBM.schemes
    homogeneous = True

    def __post_init__(self) -> None:
        labels, (s0, sigma, corr, dividend) = aligned(
            s0=self.s0, sigma=self.sigma, corr=self.corr, dividend=self.dividend
        )
        s0 = _checks.reals("s0", s0, above=0)
        if len(s0) > MAX_ASSETS:
            raise ValueError(f"s0 must hold at most {MAX_ASSETS} assets, got {len(s0)}")
        corr = correlation_matrix(corr, len(s0))
        self._settle(
            s0=labelled(s0, labels),
            sigma=labelled(_each_asset("sigma", sigma, len(s0), at_least=0), labels),
            dividend=labelled(
                _each_asset("dividend", dividend, len(s0), Curve, CashDividends), labels
            ),
            corr=labelled(map(tuple, corr.tolist()), labels),
            _loadings=principal_loadings(corr),
        )

    @property
    def initial_prices(self) -> tuple[float, ...]:
        return tuple(self.s0)

    @property
    def several(self) -> bool:
        return True

    @property
    def dividends(self) -> tuple[Dividend, ...]:
        return tuple(self.dividend)

    @property
    def _still(self) -> bool:
        return not any(self.volatility(asset) for asset in range(len(self.s0)))

    def volatility(self, asset: int = 0) -> float:
        return max(levels_of(self.sigma[asset]))

    def vega_base(self, asset: int = 0) -> float:
        return min(levels_of(self.sigma[asset]))

    def base_steps(self, scheme: str, maturity: float) -> float:
        return 1

    def _with(self, **fields: Any) -> Self:
        # A bump leaves the correlations as they were, and factorising them again would be slow.
        return self._copied(**fields)

    @property
    def knows_forwards(self) -> bool:
        return self._plain_carry

    def lognormal(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        sigmas = columns(times, *[on_intervals(sigma, times) for sigma in self.sigma])
        # Not `corr`: the means must be those of what the kernel simulates.
        return sigmas, np.einsum("af,bf->ab", self._loadings, self._loadings)

    def with_spot(self, shift: float, asset: int = 0) -> Self:
        return self._with(s0=_shifted(self.s0, asset, shift))

    def with_volatility(self, shift: float, asset: int = 0) -> Self:
        return self._with(sigma=_shifted(self.sigma, asset, shift))

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        sigmas = [on_intervals(sigma, times) for sigma in self.sigma]
        return columns(times, *sigmas).T, self._loadings

    def discretised_assets(self, scheme: str, times: FloatArray) -> list[Diffusion]:
        return [
            exact_steps(s0, on_intervals(sigma, times), self._carry(times, dividend))
            for s0, sigma, dividend in zip(self.s0, self.sigma, self.dividend, strict=True)
        ]


def _each_asset(
    name: str, value: Any, assets: int, *also: type, **bounds: float
) -> tuple[Any, ...]:
    if np.ndim(value) == 0:
        return (curve(name, value, *also, **bounds),) * assets
    if len(value) != assets:
        raise ValueError(f"{name} must be one value or {assets}, one an asset, got {value!r}")
    return tuple(curve(f"{name}[{i}]", entry, *also, **bounds) for i, entry in enumerate(value))


def _shifted(values: Sequence[Any], asset: int, shift: float) -> tuple[Any, ...]:
    shifted = (*values[:asset], values[asset] + shift, *values[asset + 1 :])
    return labelled(shifted, labels_of(values))
