"""Mean-reverting models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from wmlmc._checks import FloatArray, settle
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import TermStructure
from wmlmc.pricing.market.dividends import Dividend
from wmlmc.pricing.market.parameters import CORRELATION, Parameter, cash_scale, relative
from wmlmc.pricing.market.rates import DISCOUNT_RATE, Rate
from wmlmc.pricing.models.lognormal import Linear
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.parameters import MARKET, REVERSION, SPOT, VOL_OF_VOL, VOLATILITY
from wmlmc.pricing.models.schemes import square_root, truncated_quadratic
from wmlmc.pricing.models.transforms import Cumulant, Exposure, heston_cumulant
from wmlmc.process.formula import TINY, H, Written, dw, reversion, row, scalars
from wmlmc.process.scheme import Diffusion, Scheme

if TYPE_CHECKING:
    from wmlmc.pricing.implied.heston import HestonFit
    from wmlmc.pricing.implied.quotes import Quotes

_VARIANCE = Parameter(at_least=0, unit=units.VARIANCE, scale=relative(1e-3), of_variance=True)
VARIANCE_PROCESS = {
    # With nothing to lift the variance, a path is a function of sqrt(v0), which is steep at 0.
    "v0": _VARIANCE._replace(
        squared=True, adjoint=lambda at: at.value >= 3e-6 or at.model.kappa * at.model.theta > 0
    ),
    "kappa": REVERSION._replace(of_variance=True),
    "theta": _VARIANCE,
    "xi": VOL_OF_VOL._replace(of_variance=True),
    "rho": CORRELATION,
}


@dataclass(frozen=True)
class _Reverting(Model):
    s0: float
    kappa: float
    theta: float
    sigma: float
    rate: TermStructure = 0.0

    parameters: ClassVar = {
        "s0": Parameter(at_least=0, scale=cash_scale),
        "kappa": REVERSION,
        "theta": Parameter(at_least=0, scale=relative(1e-3)),
        "sigma": VOLATILITY,
        "rate": DISCOUNT_RATE,
    }
    traded = False

    @property
    def _coefficients(self) -> dict[str, float]:
        return {"kappa": self.kappa, "theta": self.theta, "sigma": self.sigma}

    def base_steps(self, scheme: str, maturity: float) -> float:
        # An explicit step is unstable past kappa h = 2.
        explicit = not self.outline(scheme)[0].scheme.matches_moments
        return maturity * max(0.5 * self.kappa * explicit, min(self.volatility() ** 2, 4.0))

    @property
    def knows_forwards(self) -> bool:
        return self.s0 > 0

    def forwards(self, times: FloatArray) -> FloatArray:
        return self.theta + (self.s0 - self.theta) * np.exp(-self.kappa * times)

    def time_scale(self) -> float:
        return 1 / max(self.kappa, 2 * self.volatility() ** 2, 1e-300)


@dataclass(frozen=True)
class Lognormal(Scheme):
    """A lognormal step of IGBM with the exact mean, and with its variance to second order."""

    weak_order = 2.0
    work = 0.6
    reversion = "kappa"
    matches_moments = True
    careful = False

    def step(self) -> Written:
        mean, vol = self._moments(TINY)
        relative = vol * (1.0 / mean)
        return {"price": mean * np.exp(relative * (dw() - 0.5 * H * relative)), "vol": vol}

    def affine_step(self) -> Written:
        mean, vol = self._moments(0)
        return {"price": mean + vol * dw(), "vol": vol}

    def _moments(self, least: float) -> tuple[Any, Any]:
        (kappa, theta, sigma), price = scalars("kappa theta sigma"), row("price")
        decay, growth = reversion(kappa)
        inflow, size = theta * (1.0 - decay), sigma * np.sqrt(growth / (2.0 * H * (1.0 + decay)))
        return decay * price + (inflow + least), 2.0 * size * decay * price + size * inflow


class IGBM(_Reverting):
    """Inhomogeneous GBM: dS = kappa (theta - S) dt + sigma S dW.

    The "lognormal" scheme stays positive and has weak order 2.
    """

    schemes = ("lognormal", "milstein", "euler")

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        if scheme == "lognormal":
            return Diffusion(Lognormal(), (self.s0,), self._coefficients)
        parameters = {"inflow": self.kappa * self.theta, "outflow": self.kappa, "sigma": self.sigma}
        return Diffusion(Linear(scheme == "milstein"), (self.s0,), parameters)


class CIR(_Reverting):
    """Cox-Ingersoll-Ross: dS = kappa (theta - S) dt + sigma sqrt(S) dW.

    Andersen's "qe" scheme stays non-negative; the others use full truncation.
    """

    parameters: ClassVar = {**_Reverting.parameters, "sigma": Parameter(at_least=0)}
    schemes = ("qe", "milstein", "euler")
    nonsmooth_greeks = ("delta", "gamma", "vega")

    def __post_init__(self) -> None:
        super().__post_init__()
        # Near zero, an ordinary short rate or variance has a large relative volatility.
        units.judge_scaled_sigma(self.sigma, max(self.s0, self.theta), 0.5, doubtful=20)

    def volatility(self) -> float:
        level = max(self.s0, self.theta)
        return self.sigma / math.sqrt(level) if level else 0.0

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        explicit = square_root.CirExplicit(scheme == "milstein")
        steps = square_root.CirQuadraticExponential() if scheme == "qe" else explicit
        return Diffusion(steps, (self.s0,), self._coefficients)


@dataclass(frozen=True)
class Heston(Model):
    """dS = (rate - dividend) S dt + sqrt(v) S dW, dv = kappa (theta - v) dt + xi sqrt(v) dB.

    W and B have correlation `rho`. Vega is the derivative in sqrt(v0).

    The "tq" and "qe" schemes draw v with its exact mean and variance, as a truncated quadratic or
    as Andersen does. Under "tq", barriers and extrema also see v move with the price within a step.
    """

    s0: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: Rate = 0.0
    dividend: Dividend = 0.0

    parameters = {"s0": SPOT} | VARIANCE_PROCESS | MARKET
    schemes = ("tq", *CIR.schemes)
    earlier_scheme = "qe"
    vega_parameter = "v0"
    nonsmooth_greeks = ("vega",)
    homogeneous = martingale = True
    fit: ClassVar[HestonFit | None] = None
    """The quotes of a model from `from_quotes`, and how well it matches them."""

    @classmethod
    def from_quotes(
        cls,
        s0: float,
        quotes: Quotes,
        *,
        rate: TermStructure,
        dividend: TermStructure | None = None,
        tolerance: float = 0.006,
    ) -> Self:
        """The model that is closest to `quotes`. The arguments are `LocalVol.from_quotes`'s."""
        from wmlmc.pricing.implied.heston import fit_heston

        fit = fit_heston(s0, quotes, rate, dividend, tolerance)
        (v0, kappa, theta, xi, rho), market = fit.parameters, fit.market
        with units.already_judged():
            model = cls(market.s0, v0, kappa, theta, xi, rho, market.rate, market.dividend)
        settle(model, fit=fit)
        return model

    def plot(self) -> Any:
        """A matplotlib figure of the quotes that the model was fitted to, beside the fit."""
        if self.fit is None:
            raise ValueError("only a model from Heston.from_quotes has quotes to plot")
        return self.fit.plot()

    def volatility(self) -> float:
        return math.sqrt(max(self.v0, self.theta if self.kappa else 0.0))

    @property
    def diffusive(self) -> bool:
        return abs(self.rho) < 0.999 and self.volatility() > 0

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        # The formula divides by the square of xi.
        return heston_cumulant(self, exposure) if self.xi > 1e-3 else None

    def base_steps(self, scheme: str, maturity: float) -> float:
        return maturity * max(0.5 * self.kappa, self.xi)

    def time_scale(self) -> float:
        return min(super().time_scale(), 1 / (self.kappa + 1e-300))

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        xi, rho, tables = max(self.xi, square_root.LEAST_XI), self.rho, {}
        parameters = {"drift": self.carry(times), "kappa": self.kappa, "theta": self.theta}
        parameters |= {"xi": xi, "rho": rho}
        steps: Scheme = square_root.HestonExplicit(scheme == "milstein")
        if scheme == "qe":
            steps = square_root.HestonQuadraticExponential()
        elif scheme == "tq":
            steps = square_root.HestonTruncatedQuadratic()
            parameters |= {"skew": xi * rho, "widest": truncated_quadratic.WIDEST}
            tables = {
                "truncation": truncated_quadratic.coefficients().ravel(),
                "edges": truncated_quadratic.EDGES,
            }
        start, loading = (math.log(self.s0), self.v0), (rho, math.sqrt(1 - rho**2))
        return Diffusion(steps, start, parameters, tables, loading)
