"""An interacting particle system, refined in the number of particles and in time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc.multilevel.box import Index
from wmlmc.problems.base import MAX_BASE_COUNT, Problem

MAX_PARTICLES = 1 << 17
"""A thread then holds about 500 MB."""
MAX_PARAMETER = 1e3
"""This limit keeps angles small enough to have accurate sines."""
BATCH_PARTICLES = 1 << 14


@dataclass(frozen=True, kw_only=True)
class Kuramoto(Problem):
    """The coherence (mean cos X)^2 + (mean sin X)^2, at `maturity`, of infinitely many oscillators

        dX_p = (nu_p + coupling * mean over q of sin(X_q - X_p)) dt + sigma dW_p,

    where X_p(0) is normal with deviation `initial_std` and nu_p is uniform within `max_frequency`
    of 0. Index `(i, j)` takes `base_particles * 2^i` particles and `base_steps * 2^j` Euler steps,
    and costs their product. The coarser system in `i` is the average of the two halves.

    `engine` is "compiled" or "numpy"; `backend` forces the compiled engine's instruction set.
    """

    coupling: float = 0.4
    sigma: float = 0.4
    initial_std: float = 0.2
    max_frequency: float = 0.2
    maturity: float = 1.0
    base_particles: int = 5
    base_steps: int = 5

    bias_decay = (2.0, 2.0)
    scale = 0.0  # the output is smooth in the noise, so there are no rare outcomes to miss
    pilot = 1024

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            name: _checks.real(name, getattr(self, name), at_least=0, at_most=MAX_PARAMETER)
            for name in ("coupling", "sigma", "initial_std", "max_frequency", "maturity")
        }
        for name in ("base_particles", "base_steps"):
            count = getattr(self, name)
            checked[name] = _checks.integer(name, count, at_least=1, at_most=MAX_BASE_COUNT)
        _checks.settle(self, **checked)
        super().__post_init__()

    @property
    def max_level(self) -> int:
        return (MAX_PARTICLES // self.base_particles).bit_length() - 1

    def particles(self, level: int) -> int:
        return self.base_particles << level

    def steps(self, level: int) -> int:
        return self.base_steps << level

    def cost(self, index: Index) -> float:
        return float(self.particles(index[0]) * self.steps(index[1]))

    def kernel(self, corners: list[Index]) -> Any:
        return dispatch.backend(self.backend).KuramotoKernel(self, corners)

    def simulate(self, index: Index, count: int, rng: np.random.Generator) -> FloatArray:
        from wmlmc.reference.kuramoto import simulate

        return simulate(self, index, count, rng)

    def batch(self, index: Index) -> int:
        return max(8, BATCH_PARTICLES // self.particles(index[0]))
