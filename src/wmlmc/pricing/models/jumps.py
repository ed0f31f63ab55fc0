"""Lognormal jumps at Poisson times, on top of a diffusion."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wmlmc._checks import FloatArray, real
from wmlmc._lazy import lazy
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Stepwise, curve, on_intervals
from wmlmc.pricing.market.dividends import Dividend
from wmlmc.pricing.market.rates import Rate
from wmlmc.pricing.models.lognormal import GBM
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.reverting import Heston
from wmlmc.pricing.models.transforms import Cumulant, Exposure, jump_cumulant
from wmlmc.process.scheme import Diffusion, Jumps

MAX_JUMPS_A_STEP = 100
"""Expected. The kernel counts up from the chance of none, which must not underflow."""


class _Jumping(Model):
    """With the fields `intensity`, `log_jump_mean` and `log_jump_std`."""

    homogeneous = True

    @abstractmethod
    def _without_jumps(self) -> Model: ...

    def _settle(self, **checked: Any) -> None:
        super()._settle(
            **checked,
            intensity=real("intensity", self.intensity, at_least=0),
            log_jump_mean=real("log_jump_mean", self.log_jump_mean, at_most=20),
            log_jump_std=real("log_jump_std", self.log_jump_std, at_least=0, at_most=20),
        )

    @lazy
    def between_jumps(self) -> Model:
        """The model between its jumps, without their compensator."""
        with units.already_judged():
            return self._without_jumps()

    def volatility(self, asset: int = 0) -> float:
        jump_variance = self.intensity * (self.log_jump_mean**2 + self.log_jump_std**2)
        return math.sqrt(self.between_jumps.volatility() ** 2 + jump_variance)

    def spread(self, time: float, asset: int = 0) -> float:
        """Between jumps, which is the distance over which a price bends."""
        return float(self.between_jumps.spread(time))

    def tail_spread(self, time: float, asset: int = 0) -> float:
        upward = max(0.0, self.log_jump_mean) ** 2 + self.log_jump_std**2
        return math.sqrt(self.spread(time) ** 2 + self.intensity * time * upward)

    def base_steps(self, scheme: str, maturity: float) -> float:
        return float(self.intensity * maturity / (0.5 * MAX_JUMPS_A_STEP))

    @property
    def knows_forwards(self) -> bool:
        return self._plain_carry

    def jump_size(self, upward: bool) -> float:
        if not self.intensity:
            return 0.0
        reach = 1.5 * self.log_jump_std
        return max(
            0.0,
            math.expm1(self.log_jump_mean + reach)
            if upward
            else -math.expm1(self.log_jump_mean - reach),
        )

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

    schemes = GBM.schemes
    argument_units = (("sigma", units.VOLATILITY), ("log_jump_std", units.VOLATILITY))

    def __post_init__(self) -> None:
        self._settle(s0=real("s0", self.s0, above=0), sigma=curve("sigma", self.sigma, at_least=0))

    def _without_jumps(self) -> Model:
        return GBM(self.s0, self.sigma, self.rate, self.dividend)

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        return self.between_jumps.linear_noise("exact", times)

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

    schemes = Heston.schemes
    rough_greeks = Heston.rough_greeks
    conditional = True
    argument_units = (*Heston.argument_units, ("log_jump_std", units.VOLATILITY))

    def __post_init__(self) -> None:
        with units.already_judged():
            checked = vars(self._without_jumps())
        names = ("s0", "v0", "kappa", "theta", "xi", "rho")
        self._settle(**{name: checked[name] for name in names})

    def _without_jumps(self) -> Model:
        variance = self.v0, self.kappa, self.theta, self.xi, self.rho
        return Heston(self.s0, *variance, self.rate, self.dividend)

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        between, jumps = self.between_jumps.cumulant(exposure), jump_cumulant(self, exposure)
        return None if between is None else lambda z: between(z) + jumps(z)

    def vega_base(self, asset: int = 0) -> float:
        return float(self.between_jumps.vega_base())

    @property
    def diffusive(self) -> bool:
        return bool(self.between_jumps.diffusive)

    def has_tame_slopes(self, scheme: str, maturity: float) -> bool:
        return bool(self.between_jumps.has_tame_slopes(scheme, maturity))

    def lacks_levy_areas(self, scheme: str) -> bool:
        return bool(self.between_jumps.lacks_levy_areas(scheme))

    def with_volatility(self, shift: float, asset: int = 0) -> Self:
        return self._with(v0=self.between_jumps.with_volatility(shift).v0)

    def base_steps(self, scheme: str, maturity: float) -> float:
        between_jumps: float = self.between_jumps.base_steps(scheme, maturity)
        return max(super().base_steps(scheme, maturity), between_jumps)

    def _time_scale(self) -> float:
        return min(super()._time_scale(), float(self.between_jumps._time_scale()))
