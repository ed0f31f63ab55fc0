"""Mean-reverting models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wmlmc._checks import FloatArray, real
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import TermStructure, columns
from wmlmc.pricing.market.dividends import Dividend
from wmlmc.pricing.market.rates import Rate
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.transforms import Cumulant, Exposure, heston_cumulant
from wmlmc.process.program import Dynamics

LEAST_XI = 1e-7
"""The QE step divides by xi. A smaller one changes prices by less than its rounding would."""


@dataclass(frozen=True)
class _Reverting(Model):
    s0: float
    kappa: float
    theta: float
    sigma: float
    rate: TermStructure = 0.0

    traded = False

    def __post_init__(self) -> None:
        names = ("s0", "kappa", "theta", "sigma")
        self._settle(**{name: real(name, getattr(self, name), at_least=0) for name in names})

    def base_steps(self, scheme: str, maturity: float) -> float:
        # An explicit step is unstable past kappa h = 2.
        explicit = scheme in ("euler", "milstein")
        return maturity * max(0.5 * self.kappa * explicit, min(self.volatility() ** 2, 4.0))

    @property
    def knows_forwards(self) -> bool:
        return self.s0 > 0

    def forwards(self, times: FloatArray, asset: int) -> FloatArray:
        return self.theta + (self.s0 - self.theta) * np.exp(-self.kappa * times)

    def _time_scale(self) -> float:
        return 1 / max(self.kappa, 2 * self.volatility() ** 2, 1e-300)


class IGBM(_Reverting):
    """Inhomogeneous GBM: dS = kappa (theta - S) dt + sigma S dW.

    The "lognormal" scheme stays positive and has weak order 2.
    """

    schemes = ("lognormal", "milstein", "euler")

    def _own_dynamics(self, scheme: str, times: FloatArray) -> Dynamics:
        if scheme == "lognormal":
            return Dynamics(
                stepper="lognormal",
                start=(self.s0,),
                parameters=columns(times, self.theta, self.sigma),
                reversion=self.kappa,
                forgetful=True,
                weak_order=2.0,
                work=0.6,
            )
        return Dynamics(
            stepper="linear",
            start=(self.s0,),
            parameters=columns(times, self.kappa * self.theta, self.kappa, self.sigma),
            milstein=scheme == "milstein",
        )


class CIR(_Reverting):
    """Cox-Ingersoll-Ross: dS = kappa (theta - S) dt + sigma sqrt(S) dW.

    Andersen's "qe" scheme stays non-negative; the others use full truncation.
    """

    schemes = ("qe", "milstein", "euler")
    rough_greeks = ("delta", "gamma", "vega")
    argument_units = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        # Near zero, an ordinary short rate or variance has a large relative volatility.
        units.judge_scaled_sigma(self.sigma, max(self.s0, self.theta), 0.5, doubtful=20)

    def volatility(self, asset: int = 0) -> float:
        level = max(self.s0, self.theta)
        return self.sigma / math.sqrt(level) if level else 0.0

    def has_tame_slopes(self, scheme: str, maturity: float) -> bool:
        return _square_root_order(scheme, self.kappa, self.theta, self.sigma) is not None

    def _own_dynamics(self, scheme: str, times: FloatArray) -> Dynamics:
        return Dynamics(
            stepper="cir-qe" if scheme == "qe" else "cir",
            start=(self.s0,),
            parameters=columns(times, self.theta, self.sigma),
            milstein=scheme == "milstein",
            reversion=self.kappa,
            forgetful=scheme == "qe",
            weak_order=_square_root_order(scheme, self.kappa, self.theta, self.sigma),
            work=2.5 if scheme == "qe" else 0.6,
        )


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

    schemes = ("tq", *CIR.schemes)
    earlier_scheme = "qe"
    rough_greeks = ("vega",)
    conditional = True
    homogeneous = True
    argument_units = (("v0", units.VARIANCE), ("theta", units.VARIANCE))

    def __post_init__(self) -> None:
        names = ("v0", "kappa", "theta", "xi")
        self._settle(
            s0=real("s0", self.s0, above=0),
            rho=real("rho", self.rho, at_least=-1, at_most=1),
            **{name: real(name, getattr(self, name), at_least=0) for name in names},
        )

    def volatility(self, asset: int = 0) -> float:
        return math.sqrt(max(self.v0, self.theta if self.kappa else 0.0))

    def vega_base(self, asset: int = 0) -> float:
        return math.sqrt(self.v0)

    @property
    def diffusive(self) -> bool:
        return abs(self.rho) < 0.999 and not self._still

    @property
    def knows_forwards(self) -> bool:
        return self._plain_carry

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        # The formula divides by the square of xi.
        return heston_cumulant(self, exposure) if self.xi > 1e-3 else None

    def has_tame_slopes(self, scheme: str, maturity: float) -> bool:
        return _square_root_order(scheme, self.kappa, self.theta, self.xi) is not None

    def lacks_levy_areas(self, scheme: str) -> bool:
        return scheme != "euler"

    def with_volatility(self, shift: float, asset: int = 0) -> Self:
        return self._with(v0=(math.sqrt(self.v0) + shift) ** 2)

    def base_steps(self, scheme: str, maturity: float) -> float:
        return maturity * max(0.5 * self.kappa, self.xi)

    def _time_scale(self) -> float:
        return min(super()._time_scale(), 1 / (self.kappa + 1e-300))

    def _own_dynamics(self, scheme: str, times: FloatArray) -> Dynamics:
        xi = max(self.xi, LEAST_XI)
        reach = (self.volatility() / xi) ** 2 or math.inf
        return Dynamics(
            stepper=f"heston-{scheme}" if scheme in ("tq", "qe") else "heston",
            start=(math.log(self.s0), self.v0),
            parameters=columns(times, self._carry(times), self.theta, xi, self.rho),
            logarithmic=True,
            milstein=scheme == "milstein",
            factors=2,
            reversion=self.kappa,
            loading=(self.rho, math.sqrt(1 - self.rho**2)),
            # A covariance goes as sqrt(v), which no step follows within its own reach of zero.
            joint_order=min(1.0, 0.5 + 2 * self.kappa * self.theta / xi**2),
            joint_scale=reach,
            # A longer step of Euler's is mostly clipped at zero, and is wrong even in its mean.
            time_scale=math.inf if scheme in ("tq", "qe") else 2 * reach,
            bent_bridges=scheme == "tq",
            weak_order=_square_root_order(scheme, self.kappa, self.theta, self.xi),
            work={"tq": 1.6, "qe": 3.0}.get(scheme, 0.8),
        )


def _square_root_order(scheme: str, kappa: float, theta: float, xi: float) -> float | None:
    """Exact moments give an order of 1 to 2. Euler's has none assured once paths can reach zero."""
    if scheme in ("tq", "qe"):
        return 1.5
    return 1.0 if 2 * kappa * theta >= xi**2 else None
