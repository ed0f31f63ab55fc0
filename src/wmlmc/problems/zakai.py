"""A stochastic partial differential equation, refined in space and in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc.multilevel.box import Index
from wmlmc.problems.base import MAX_BASE_COUNT, Problem

MAX_RHO = 0.7
"""Below 1 / sqrt(2), the scheme is stable in mean square on every mesh."""
REFLECTIONS = 3
"""This many images on each side give `exact_value` to rounding, up to the longest maturity."""


@dataclass(frozen=True, kw_only=True)
class Zakai(Problem):
    """The expected mass below 0, at `maturity`, of the density v that solves

        dv = -mu v_x dt + v_xx dt / 2 - sqrt(rho) v_x dM

    on [-10, 20], with v zero at both ends and a unit mass at the integer `start`. Index `(i, j)`
    takes central differences with h = 2^-i and `base_steps * 4^j` semi-implicit Milstein steps,
    and costs steps / h.

    `engine` is "compiled" or "numpy"; `backend` forces the compiled engine's instruction set.
    """

    mu: float = 0.081
    rho: float = 0.2
    maturity: float = 5.0
    start: int = 5
    base_steps: int = 20

    DOMAIN: ClassVar[tuple[int, int]] = (-10, 20)
    bias_decay = (4.0, 4.0)
    pilot = 1024

    def __post_init__(self) -> None:
        low, high = self.DOMAIN
        _checks.settle(
            self,
            # A stronger drift makes central differences oscillate on the coarsest mesh.
            mu=_checks.real("mu", self.mu, at_least=-1, at_most=1),
            rho=_checks.real("rho", self.rho, at_least=0, at_most=MAX_RHO),
            maturity=_checks.years("maturity", self.maturity, above=0, at_most=100),
            start=_checks.integer("start", self.start, at_least=low + 1, at_most=high - 1),
            base_steps=_checks.integer(
                "base_steps", self.base_steps, at_least=1, at_most=MAX_BASE_COUNT
            ),
        )
        _checks.settle(self, deterministic=self.rho == 0, scale=self._rare_outcome())
        super().__post_init__()

    @property
    def exact_value(self) -> float:
        """The limit. The mean of v is the density of an absorbed Brownian motion with drift."""
        (low, high), deviation = self.DOMAIN, math.sqrt(self.maturity)
        terms = []
        for turn in range(-REFLECTIONS, REFLECTIONS + 1):
            for sign, source in ((1, self.start), (-1, 2 * low - self.start)):
                image = source + 2 * turn * (high - low)
                centre = image + self.mu * self.maturity
                mass = _normal_mass((low - centre) / deviation, -centre / deviation)
                terms.append(sign * math.exp(self.mu * (image - self.start)) * mass)
        return math.fsum(terms)

    @property
    def max_level(self) -> int:
        return 8

    def steps(self, level: int) -> int:
        return self.base_steps << 2 * level

    def cost(self, index: Index) -> float:
        return float(self.steps(index[1]) << index[0])

    def kernel(self, corners: list[Index]) -> Any:
        return dispatch.backend(self.backend).ZakaiKernel(self, corners)

    def simulate(self, index: Index, count: int, rng: np.random.Generator) -> FloatArray:
        from wmlmc.reference.zakai import simulate

        return simulate(self, index, count, rng)

    def batch(self, index: Index) -> int:
        return 1024  # fewer would suit the cache, but the solve makes a NumPy call for each point

    def _rare_outcome(self) -> float:
        """Return the mass past 0 when the common noise is three deviations toward it."""
        distance = abs(self.start + self.mu * self.maturity) / math.sqrt(self.maturity)
        reach = (3 * math.sqrt(self.rho) - distance) / math.sqrt(1 - self.rho)
        return _normal_mass(-math.inf, reach)


def _normal_mass(low: float, high: float) -> float:
    """Return the normal probability between two points, without cancellation in either tail."""
    if low + high < 0:
        low, high = -high, -low
    return 0.5 * (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2)))
