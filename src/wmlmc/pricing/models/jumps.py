"""Lognormal jumps at Poisson times, on top of a diffusion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Stepwise, on_intervals
from wmlmc.pricing.market.dividends import Dividend
from wmlmc.pricing.market.parameters import Parameter, relative
from wmlmc.pricing.market.rates import Rate
from wmlmc.pricing.models.lognormal import GBM, SPOT_AND_SIGMA
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.parameters import MARKET, SPOT, VOLATILITY
from wmlmc.pricing.models.reverting import VARIANCE_PROCESS, Heston
from wmlmc.pricing.models.transforms import Cumulant, Exposure, jump_cumulant
from wmlmc.process.scheme import Diffusion, Jumps

JUMPS = {
    "intensity": Parameter(at_least=0, scale=relative(1e-6), counts_jumps=True, adds_noise=True),
    "log_jump_mean": Parameter(at_most=20, scale=lambda at: at.spread),
    "log_jump_std": VOLATILITY._replace(at_most=20),
}
MAX_JUMPS_A_STEP = 100
"""The most that a step may expect. The kernel counts up from the chance of none."""


class _Jumping(Model):
    """A model of the class `continuous`, which has all of its other parameters, with jumps."""

    continuous: ClassVar[type[Model]]
    intensity: float
    log_jump_mean: float
    log_jump_std: float

    homogeneous = martingale = True

    @lazy
    def between_jumps(self) -> Model:
        """The model between its jumps, without their compensator."""
        with units.already_judged():
            return self.continuous(**{x: getattr(self, x) for x in self.continuous.parameters})

    def volatility(self) -> float:
        jump_variance = self.intensity * (self.log_jump_mean**2 + self.log_jump_std**2)
        return math.sqrt(self.between_jumps.volatility() ** 2 + jump_variance)

    def spread(self, time: float) -> float:
        """Leave out the jumps, since a price curves over the distance that it diffuses."""
        return self.between_jumps.spread(time)

    def tail_spread(self, time: float) -> float:
        upward = max(0.0, self.log_jump_mean) ** 2 + self.log_jump_std**2
        return math.sqrt(self.spread(time) ** 2 + self.intensity * time * upward)

    def base_steps(self, scheme: str, maturity: float) -> float:
        return self.intensity * maturity / (0.5 * MAX_JUMPS_A_STEP)

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        """The model between the jumps must step its log price, with a parameter "drift"."""
        expected = self.intensity * np.diff(times).max(initial=0.0)
        if expected > MAX_JUMPS_A_STEP:
            raise ValueError(
                f"base_steps must leave at most {MAX_JUMPS_A_STEP} expected jumps in a step, "
                f"got {expected:g}"
            )
        plain = self.between_jumps.discretised(scheme, times)
        if not self.intensity:
            return plain
        mean_jump = math.expm1(self.log_jump_mean + 0.5 * self.log_jump_std**2)
        drift = plain.parameters["drift"] - self.intensity * mean_jump
        jumps = Jumps(self.intensity, self.log_jump_mean, self.log_jump_std)
        return plain._replace(parameters={**plain.parameters, "drift": drift}, jumps=jumps)


@dataclass(frozen=True)
class Merton(_Jumping):
    """GBM with Poisson jumps: dS / S = (rate - dividend - intensity k) dt + sigma dW + (J - 1) dN.

    log J is normal and k = E[J] - 1. Every scheme steps log S, where all three are exact.
    """

    s0: float
    sigma: Stepwise
    intensity: float
    log_jump_mean: float
    log_jump_std: float
    rate: Rate = 0.0
    dividend: Dividend = 0.0

    continuous = GBM
    parameters = SPOT_AND_SIGMA | JUMPS | MARKET
    schemes = GBM.schemes

    def cumulant(self, exposure: Exposure) -> Cumulant:
        variances = on_intervals(self.sigma, exposure.times) ** 2 * np.diff(exposure.times)
        first, second = (float((variances * exposure.held[:, 0] ** k).sum()) for k in (1, 2))
        jumps = jump_cumulant(self, exposure)
        return lambda z: 0.5 * z * (z * second - first) + jumps(z)

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        return super().discretised("exact", times)


@dataclass(frozen=True)
class Bates(_Jumping):
    """`Heston` with the jumps of `Merton`. Vega is the derivative in sqrt(v0)."""

    s0: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    intensity: float
    log_jump_mean: float
    log_jump_std: float
    rate: Rate = 0.0
    dividend: Dividend = 0.0

    continuous = Heston
    parameters = {"s0": SPOT} | VARIANCE_PROCESS | JUMPS | MARKET
    schemes = Heston.schemes
    vega_parameter = Heston.vega_parameter
    nonsmooth_greeks = Heston.nonsmooth_greeks

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        between, jumps = self.between_jumps.cumulant(exposure), jump_cumulant(self, exposure)
        return None if between is None else lambda z: between(z) + jumps(z)

    @property
    def diffusive(self) -> bool:
        return self.between_jumps.diffusive

    def base_steps(self, scheme: str, maturity: float) -> float:
        between_jumps = self.between_jumps.base_steps(scheme, maturity)
        return max(super().base_steps(scheme, maturity), between_jumps)

    def time_scale(self) -> float:
        return min(super().time_scale(), self.between_jumps.time_scale())
