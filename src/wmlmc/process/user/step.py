"""One step of the user's SDE. The same arithmetic serves arrays and expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.process.user.calls import call, is_jitted, numbers

Rows: TypeAlias = Sequence[Any]
"""Each is a number, an array with an entry a path, or an expression."""


@dataclass(frozen=True)
class Coefficient:
    """A drift or diffusion, which gives `shape` entries for each path: `()` for a scalar state."""

    name: str
    function: Any
    shape: tuple[int, ...]
    time_first: bool

    def __call__(self, state: Rows, time: Any) -> Rows:
        """The entries, row by row."""
        x = np.stack(state) if self.shape else state[0].copy()  # the function may write to x
        arguments = (time, x) if self.time_first else (x, time)
        return self._entries(call(self.name, self._on_arrays, *arguments), self.shape, x)

    @lazy
    def _on_arrays(self) -> Any:
        """A jitted function of a scalar state may have been written for one number at a time."""
        if is_jitted(self.function) and not self.shape:
            try:
                self.function(*((0.0, np.empty(0)) if self.time_first else (np.empty(0), 0.0)))
            except Exception:
                return np.vectorize(self.function, otypes=[float])
        return self.function

    def _entries(self, returned: Any, shape: tuple[int, ...], x: Any) -> list[Any]:
        if not (shape and isinstance(returned, list | tuple)):
            returned = numbers(self.name, returned, x)
            if not shape and returned.shape in ((), (1,), x.shape[-1:]):
                return [returned]
            if not returned.ndim:
                return [returned] * int(np.prod(shape))
        if not shape or len(returned) != shape[0]:
            found = f"shape {returned.shape}" if not shape else f"{len(returned)} entries"
            hint = "; for a matrix, give SDE factors=" if self.name == "diffusion" else ""
            raise SamplingError(
                f"{self.name} must return shape {(*self.shape, x.shape[-1])} for x of shape "
                f"{x.shape}, or numbers in place of the last axis, got {found} on axis "
                f"{len(self.shape) - len(shape)}{hint if len(self.shape) == 1 else ''}"
            )
        return [entry for part in returned for entry in self._entries(part, shape[1:], x)]


@dataclass(frozen=True, eq=False, kw_only=True)
class UserStep:
    """The drift, the diffusion and the scheme that joins them."""

    drift: Callable[[Rows, Any], Rows]
    diffusion: Callable[[Rows, Any], Rows]
    pattern: Sequence[tuple[int, int]]
    """The component and the Brownian motion of each entry of the diffusion."""
    loadings: FloatArray | None
    """The Brownian motions as mixes of independent factors, if they are correlated."""
    milstein: bool
    jit: bool | None

    def step(
        self, time: float, h: float, dw: FloatArray, affine: bool, state: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The new state, and row 0's diffusion coefficient. An affine step is Euler's."""
        time = float(time)
        with np.errstate(all="ignore"):
            rows, vol = self.advance(time, h, list(dw), affine, list(state))
            moved = np.array(rows)
            if not np.isfinite(moved).all():
                lane = np.isfinite(moved).all(axis=0).argmin()
                raise SamplingError(self._blame(time, h, state[:, lane : lane + 1]))
        return moved, vol if vol.shape == moved.shape[1:] else np.full(moved.shape[1], vol)

    def advance(self, time: Any, h: Any, dw: Rows, affine: bool, x: Rows) -> tuple[Rows, Any]:
        """`step`, unchecked, on rows."""
        motions = dw if self.loadings is None else _mixed(self.loadings, dw)
        moved = [row + drift * h for row, drift in zip(x, self.drift(x, time), strict=True)]
        entries = self.diffusion(x, time)
        for (i, j), entry in zip(self.pattern, entries, strict=True):
            moved[i] = moved[i] + entry * motions[j]
        if self.milstein and not affine:
            # Platen's differences stand in for derivatives. Levy areas are left out.
            half = 0.5 / h**0.5
            for k, motion in enumerate(motions):
                nearby = self.diffusion(self._support(x, entries, k, h), time)
                for (i, j), entry, shifted in zip(self.pattern, entries, nearby, strict=True):
                    if shifted is not entry:
                        iterated = motion * motions[j] * half + -self._correlation(j, k) * h * half
                        moved[i] = moved[i] + (shifted - entry) * iterated
        first = [entry for (i, _), entry in zip(self.pattern, entries, strict=True) if i == 0]
        return moved, first[0] if len(first) == 1 else sum(b * b for b in first) ** 0.5

    def _correlation(self, j: int, k: int) -> Any:
        if self.loadings is None:
            return float(j == k)
        product = self.loadings[j] @ self.loadings[k]
        return product if self.loadings.dtype == object else float(product)

    def _support(self, x: Rows, entries: Rows, motion: int, h: Any) -> Rows:
        """Where one standard deviation of a Brownian motion would take `x`."""
        support = list(x)
        for (i, j), entry in zip(self.pattern, entries, strict=True):
            if j == motion:
                support[i] = x[i] + entry * h**0.5
        return support

    def _blame(self, time: float, h: float, state: FloatArray) -> str:
        """Why the step from one path's `state` is not finite."""
        x = list(state)
        suspects = [("drift", self.drift, x), ("diffusion", self.diffusion, x)]
        for motion in sorted({j for _, j in self.pattern if self.milstein}):
            support = self._support(x, self.diffusion(x, time), motion, h)
            suspects.append(("diffusion", self.diffusion, list(support)))
        for name, coefficient, point in suspects:
            for entry in np.hstack(coefficient(point, time)):
                if not np.isfinite(entry):
                    return (
                        f"{name} returned {entry} at x = {np.squeeze(point).tolist()}, "
                        f"t = {time:g}. A step can leave the process's range, so it must be finite "
                        "for every x, as np.sqrt(np.maximum(x, 0)) is. If x has blown up, raise "
                        "base_steps"
                    )
        return (
            f"the step from x = {np.squeeze(state).tolist()}, t = {time:g} is not finite. "
            "Check drift and diffusion, or raise base_steps"
        )


def _mixed(loadings: FloatArray, dw: Rows) -> Rows:
    return [
        reduce(add, (weight * z for weight, z in zip(mix, dw, strict=True) if _counts(weight)))
        for mix in loadings.tolist()
    ]


def _counts(weight: Any) -> bool:
    return not isinstance(weight, int | float) or weight != 0
