"""The user's SDE as a scheme."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process.formula import TIME, Formula, H, Written, dw, row, scalar
from wmlmc.process.scheme import Diffusion, Mode, Scheme
from wmlmc.process.user.step import UserStep


@dataclass(frozen=True)
class UserScheme(Scheme):
    """Two are equal if they take the same step. The rest only says where to check a trace."""

    identity: tuple[Any, ...]
    user: UserStep = field(compare=False)
    start: tuple[float, ...] = field(compare=False)
    maturity: float = field(compare=False)
    _formulas: dict[Any, Formula] = field(default_factory=dict, compare=False)

    user_defined = True

    def __post_init__(self) -> None:
        user, size = self.user, len(self.start)
        motions = 1 + max(motion for _, motion in user.pattern)
        vars(self).update(
            rows=tuple(f"x{k}" for k in range(size)),
            assets=size,
            factors=motions if user.loadings is None else user.loadings.shape[1],
            work=0.5 * len(user.pattern) * (1 + user.milstein * motions),
        )

    @property
    def loadings(self) -> dict[str, float]:
        """The parameters that the adjoint differentiates. The forward step has them built in."""
        given: FloatArray = np.zeros((0, 0)) if self.user.loadings is None else self.user.loadings
        return {_name(i, j): given.item(i, j) for i, j in _triangle(given)}

    def lacks_levy_areas(self, diffusion: Diffusion) -> bool:
        return self.user.milstein and any(motion for _, motion in self.user.pattern)

    def step(self, affine: bool = False) -> Written:
        """The step as an unchecked trace, with its loadings as parameters."""
        from wmlmc.process.user.compilation import traced_step

        loadings = self.user.loadings
        if loadings is not None:
            loadings = np.zeros(loadings.shape, object)
            for i, j in _triangle(loadings):
                loadings[i, j] = scalar(_name(i, j))
        noise, state = list(map(dw, range(self.factors))), list(map(row, self.rows))
        moved, vol = traced_step(self.user, loadings).advance(TIME, H, noise, affine, state)
        return dict(zip(self.rows, moved, strict=True)) | {"vol": vol}

    def formula(self, mode: Mode) -> Formula:
        from wmlmc.process.user.compilation import step_graph

        if mode not in self._formulas:
            user = replace(self.user, jit=False) if mode.interpreted else self.user
            graph = step_graph(
                user, self.rows, self.factors, self.start, self.maturity, mode.affine
            )
            outputs = (graph.sources[node] for node in graph.outputs)
            written = dict(zip((*self.rows, "vol"), outputs, strict=True))
            made = Formula("the SDE", lambda: written, optional=("vol",), careful=True)
            made.calls = [label for op, _, label in graph.nodes if op == "call"]
            self._formulas.setdefault(mode, made)
        return self._formulas[mode]

    def differentiable(self, mode: Mode) -> Formula:
        if self.user.loadings is None:
            return self.formula(mode)
        made = Formula("the SDE", lambda: self.step(mode.affine), optional=("vol",), careful=True)
        return self._formulas.setdefault(("differentiable", mode), made)


def _name(i: int, j: int) -> str:
    return f"loading{i}_{j}"


def _triangle(loadings: Any) -> list[tuple[int, int]]:
    return [(i, j) for i, own in enumerate(loadings) for j in range(min(i + 1, len(own)))]
