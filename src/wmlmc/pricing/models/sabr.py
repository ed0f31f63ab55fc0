"""SABR, and the table of its step.

Given the step of alpha, the forward is close to a CEV process that runs for the integral of alpha^2
on one normal Z. With q = 1 - beta, F^q is then linear in Z up to its drift, so the step multiplies
F by (a + b Z)^(1 / q), or absorbs it where that base is negative. The numbers a and b depend only
on the step's relative deviation s. They give the absorbed process's exact means of F and of
F^(1 + 2 q), however near zero it starts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import where
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import TermStructure
from wmlmc.pricing.market.parameters import CORRELATION, Parameter
from wmlmc.pricing.market.rates import DISCOUNT_RATE
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.parameters import SPOT, VOL_OF_VOL, exponent_scale
from wmlmc.process.formula import ABSORBED, TINY, H, Written, between, dw, rows, scalars, whole
from wmlmc.process.scheme import Diffusion, Scheme

LEAST = 1e-6
"""The step divides by nu and by q, so neither is taken to be less than this."""
WIDEST = 30.0
"""A larger s counts as this, since a forward so near zero is all but absorbed."""
NODES = 1024


@dataclass(frozen=True)
class SabrStep(Scheme):
    """Alpha moves exactly, and then the forward by the step that the module describes."""

    rows = ("log_price", "alpha")
    logarithmic = True
    factors = 2
    work = 2.5
    careful = False
    matches_moments = averages_volatility = True
    tuned = "sabr"

    def lacks_levy_areas(self, diffusion: Diffusion) -> bool:
        return float(diffusion.parameters["nu"]) > LEAST

    def step(self) -> Written:
        beta, nu, rho, q, widest, pulls, slopes = scalars("beta nu rho q widest pulls slopes")
        x, alpha = rows("log_price alpha")
        after = alpha * np.exp(nu * dw() - 0.5 * nu * nu * H)
        weight = np.tanh(0.5 * nu * nu * H) / (nu * nu)  # This gives the integral its exact mean.
        deviation = np.sqrt(weight * (alpha * alpha + after * after) + TINY)
        z = rho / nu * (after - alpha) / deviation + np.sqrt((1.0 - rho * rho) / H) * dw(1)
        s = np.minimum(deviation * np.exp(np.minimum((beta - 1.0) * x, 100.0)), widest)
        share = s / (1.0 + s)
        position = (NODES - 1.0) * share
        pull, slope = (
            between(y, whole(position), position - whole(position)) for y in (pulls, slopes)
        )
        base = 1.0 + q * s * (slope * z - pull * share)
        moved = where(base <= TINY, ABSORBED, x + np.log(np.maximum(base, TINY)) * (1.0 / q))
        return {"log_price": moved, "alpha": np.maximum(after, TINY), "vol": s / np.sqrt(H)}


@dataclass(frozen=True)
class SABR(Model):
    """A forward: dF = a F^beta dW, da = nu a dB, from a = `alpha`, and absorbed at 0.

    W and B have correlation `rho`. `rate` only discounts. Vega is the derivative in `alpha`.
    """

    s0: float
    alpha: float
    beta: float
    nu: float
    rho: float
    rate: TermStructure = 0.0

    parameters: ClassVar = {
        "s0": SPOT,
        "alpha": Parameter(at_least=0),
        # The step's table depends on beta, and the adjoint does not see that.
        "beta": Parameter(at_least=0, at_most=1, scale=exponent_scale, adjoint=lambda at: False),
        "nu": VOL_OF_VOL._replace(unit=units.VOLATILITY._replace(doubtful=10.0)),
        "rho": CORRELATION,
        "rate": DISCOUNT_RATE,
    }
    schemes = ("matched",)
    vega_parameter = "alpha"
    nonsmooth_greeks = ("delta", "gamma", "vega")

    def __post_init__(self) -> None:
        super().__post_init__()
        units.judge_scaled_sigma(self.alpha, self.s0, self.beta, doubtful=10, name="alpha")

    def volatility(self) -> float:
        return self.alpha * math.pow(self.s0, self.beta - 1)

    def tail_spread(self, time: float) -> float:
        # Paths that go far do so on a volatility that has risen.
        risen = math.exp(min(2.0, 0.5 * (1 + self.rho) * self.nu * math.sqrt(time)))
        return self.beta * self.spread(time) * risen

    @property
    def martingale(self) -> bool:
        return self.beta < 1 or self.rho <= 0

    def forecastable(self, time: float) -> bool:
        return False

    def base_steps(self, scheme: str, maturity: float) -> float:
        return 2 * self.nu**2 * maturity

    def time_scale(self) -> float:
        # The step is matched to CEV at any length, so it is alpha that must be resolved.
        return 0.5 / max(self.nu**2, self.volatility() ** 2 / 4, 1e-300)

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        q, nu, rho = max(1 - self.beta, LEAST), max(self.nu, LEAST), self.rho
        parameters = {"beta": self.beta, "nu": nu, "rho": rho, "q": q, "widest": WIDEST}
        start, loading = (math.log(self.s0), self.alpha), (rho, math.sqrt(1 - rho**2))
        return Diffusion(SabrStep(), start, parameters, _tables(q), loading)


@lru_cache(maxsize=32)
def _tables(q: float) -> dict[str, FloatArray]:
    """Tabulate the pull (1 - a) / (q s w) and the slope b / (q s) against w = s / (1 + s).

    For each ratio a / b the two means give b and s, so nothing needs solving. They are integrated
    around `peak`, where (a / b + Z)^(1 / q) times Z's density is largest.
    """
    power = 1 / q
    reach = min(2 * WIDEST, math.sqrt(2 * power * math.log(4 * WIDEST)) + 2)
    shares = np.linspace(0, reach / (1 + reach), NODES)[1:, None]
    mode = shares / (1 - shares)  # the Z at the peak
    peak = power / mode
    nodes, weights = np.polynomial.legendre.leggauss(48)
    low = -np.minimum(peak, 8.0)
    z = low + (8.0 - low) * (nodes + 1) / 2
    mass = weights * (8.0 - low) * np.exp(power * np.log1p(z / peak) - mode * z - z * z / 2)
    total = mass.sum(axis=1, keepdims=True)
    log_scale = -q * (np.log(total / math.sqrt(8 * math.pi)) - mode**2 / 2)  # of b times the peak
    square = (mass * z / peak * (2 + z / peak)).sum(axis=1, keepdims=True) / total
    s = np.sqrt(np.expm1(np.log1p(square) + 2 * log_scale) / (q + 2 * q * q))
    b, w = np.exp(log_scale) / peak, s / (1 + s)
    pulls, slopes = (b * mode - np.expm1(log_scale)) / (q * s * w), b / (q * s)
    grid, known = np.linspace(0, 1, NODES), np.append(0.0, w)
    ends = {"pulls": np.append((1 - q) / 2, pulls), "slopes": np.append(1.0, slopes)}
    return {name: np.interp(grid, known, values) for name, values in ends.items()}
