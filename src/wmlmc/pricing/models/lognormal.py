"""Models whose log price can be stepped exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import Labels, aligned, labelled
from wmlmc.pricing.market import units
from wmlmc.pricing.market.correlation import correlation_matrix
from wmlmc.pricing.market.curves import PiecewiseConstant, Stepwise, on_intervals
from wmlmc.pricing.market.dividends import Dividend
from wmlmc.pricing.market.rates import Rate
from wmlmc.pricing.models.correlated import MAX_ASSETS, Correlated
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.parameters import CORRELATIONS, MARKET, SPOT, VOLATILITY
from wmlmc.process.formula import SCALE, H, Written, row, scalars
from wmlmc.process.scheme import Diffusion, Scheme

SPOT_AND_SIGMA = {"s0": SPOT, "sigma": VOLATILITY._replace(kinds=(PiecewiseConstant,))}


@dataclass(frozen=True)
class Brownian(Scheme):
    """The exact step of a log price with a constant drift and volatility."""

    rows = ("log_price",)
    logarithmic = brownian = True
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


@dataclass(frozen=True)
class GBM(Model):
    """Geometric Brownian motion: dS = (rate - dividend) S dt + sigma S dW."""

    s0: float
    sigma: Stepwise
    rate: Rate = 0.0
    dividend: Dividend = 0.0

    parameters = SPOT_AND_SIGMA | MARKET
    schemes = ("exact", "milstein", "euler")
    homogeneous = martingale = True

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        sigma, carry = on_intervals(self.sigma, times), self.carry(times)
        if scheme == "exact":
            parameters = {"drift": carry - 0.5 * sigma * sigma, "sigma": sigma}
            return Diffusion(Brownian(), (math.log(self.s0),), parameters)
        parameters = {"inflow": 0.0, "outflow": -carry, "sigma": sigma}
        return Diffusion(Linear(scheme == "milstein"), (self.s0,), parameters)

    def _with(self, **fields: Any) -> Self:
        # A large basket bumps thousands of these, and checking each again would be slow.
        return self._copied(**fields) if self.built_in else super()._with(**fields)

    def spread(self, time: float) -> float:
        if not isinstance(self.sigma, PiecewiseConstant):
            return self.sigma * math.sqrt(time)
        grid = np.array([0.0, *(end for end in self.sigma.times if end < time), time])
        return math.sqrt(np.sum(on_intervals(self.sigma, grid) ** 2 * np.diff(grid)))


@dataclass(frozen=True)
class MultiGBM(Correlated):
    """Correlated assets: dS_i = (rate - dividend_i) S_i dt + sigma_i S_i dW_i.

    One `sigma` or `dividend` serves all assets, and one `corr` all pairs. pandas arguments are
    matched by label. Every scheme steps log S, where all three are exact.
    """

    s0: Sequence[float]
    sigma: Any
    corr: Any
    rate: Rate = 0.0
    dividend: Any = 0.0

    parameters: ClassVar = {
        "s0": SPOT._replace(shape="assets"),
        "sigma": GBM.parameters["sigma"]._replace(shape="assets"),
        "corr": CORRELATIONS,
        "rate": MARKET["rate"],
        "dividend": MARKET["dividend"]._replace(shape="assets"),
    }
    schemes = GBM.schemes

    def __post_init__(self) -> None:
        labels, (s0, sigma, corr, dividend) = aligned(
            s0=self.s0, sigma=self.sigma, corr=self.corr, dividend=self.dividend
        )
        s0 = _checks.reals("s0", s0, **SPOT.bounds)
        if len(s0) > MAX_ASSETS:
            raise ValueError(f"s0 must hold at most {MAX_ASSETS} assets, got {len(s0)}")
        corr = correlation_matrix(corr, len(s0))
        sigma, dividend = (
            _by_asset("sigma", sigma, len(s0)),
            _by_asset("dividend", dividend, len(s0)),
        )
        _checks.settle(self, sigma=sigma, dividend=dividend)
        self._check_parameters()
        with units.already_judged():
            assets = list(map(GBM, s0, sigma, [self.rate] * len(s0), dividend))
        self._join(assets, corr, labels)

    def _fields_of(self, assets: tuple[Model, ...], labels: Labels | None) -> dict[str, Any]:
        return super()._fields_of(assets, labels) | {
            name: labelled([getattr(each, name) for each in assets], labels)
            for name in ("sigma", "dividend")
        }


def _by_asset(name: str, value: Any, assets: int) -> tuple[Any, ...]:
    checked = GBM.parameters[name].checked
    if np.ndim(value) == 0:
        return (checked(name, value),) * assets
    if len(value) != assets:
        raise ValueError(f"{name} must be one value or {assets}, one an asset, got {value!r}")
    return tuple(checked(f"{name}[{i}]", entry) for i, entry in enumerate(value))
