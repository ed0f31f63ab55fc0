"""A formula says once what a step, an observer or a market event does to a path.

It gives the new values of some named rows, as expressions of rows and scalars. A row has an entry
for each path, and a scalar is the same on all. The generated kernels, the register machine, the
NumPy engine and the adjoint all come from it.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache, lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wmlmc._lazy import lazy
from wmlmc.expressions import code as machine
from wmlmc.expressions.expression import Call, leaf, operation, where
from wmlmc.expressions.folding import folded
from wmlmc.expressions.graph import Graph

TINY = 1e-150
"""Guards divisions and logarithms. Its square is still a normal floating-point number."""
ABSORBED = -1e4
"""Stands for the logarithm of a price of 0."""

Written: TypeAlias = Mapping[str, Any]
"""The new value of each row that a formula changes, by name."""


class Symbol(NamedTuple):
    """The label of a formula's input."""

    name: str
    is_row: bool


def row(name: str) -> Any:
    """The row's value before the formula acts."""
    return leaf(Symbol(name, True))


def rows(names: str) -> list[Any]:
    return list(map(row, names.split()))


def scalar(name: str) -> Any:
    """A parameter, a constant or a table."""
    return leaf(Symbol(name, False))


def scalars(names: str) -> list[Any]:
    return list(map(scalar, names.split()))


STEP_SCALARS = (
    *("h", "time", "scale", "sign", "weight", "order", "repeated"),
    *("interval", "interval_start", "origin"),
)
"""The scalars that the time loop gives every formula. `Step` in `step.pyx` describes them."""
H, TIME, SCALE, SIGN, WEIGHT, ORDER, REPEATED, INTERVAL, INTERVAL_START, ORIGIN = map(
    scalar, STEP_SCALARS
)


def dw(factor: int = 0) -> Any:
    """The increment of one of a scheme's independent Brownian motions over the step."""
    return SCALE * row(f"z{factor}")


def positive(x: Any) -> Any:
    return np.maximum(x, 0.0)


def take(table: Any, index: Any) -> Any:
    """The table's entry at the whole part of `index`, or the nearest one that it has."""
    return operation("take", table, index)


def whole(x: Any) -> Any:
    """The whole part of a position in a table."""
    return operation("whole", x)


def cell_of(knots: Any, x: Any) -> Any:
    """The number of the cell between ascending knots that holds `x`, or of the nearest cell."""
    return operation("cell", knots, x)


def between(table: Any, cell: Any, fraction: Any, stride: Any = 1) -> Any:
    """Linear interpolation from the entry at `cell` to the one `stride` after it."""
    left = take(table, cell)
    return left + fraction * (take(table, cell + stride) - left)


def located(knots: Any, x: Any) -> tuple[Any, Any]:
    """The cell that holds `x`, and the fraction of that cell that lies below `x`."""
    cell = cell_of(knots, x)
    left = take(knots, cell)
    return cell, (x - left) / (take(knots, cell + 1) - left)


def reversion(speed: Any, time: Any = H) -> tuple[Any, Any]:
    """The decay exp(-speed time), and its integral over that time. The speed may be 0."""
    u = speed * time
    series = time * (1.0 - u * (1 / 2 - u * (1 / 6 - u * (1 / 24))))
    return 1.0 + np.expm1(-u), where(u < 1e-4, series, np.expm1(-u) / -np.maximum(speed, TINY))


class Compiled(NamedTuple):
    """A formula as code for the register machine, with the names of its rows and scalars."""

    code: machine.Code
    rows: list[str]
    scalars: list[str]


class Formula:
    """The expressions are built only if something needs them, as a compiled kernel does not.

    Parameters
    ----------
    name
        A generated kernel is found by this name. Without one, the register machine runs it.
    tuned
        The name of a hand-written kernel that does the same.
    optional
        The rows that are left alone unless an action binds them.
    uniform
        Whether every path has the same inputs, as at the start.
    careful
        Whether a branch that is not taken may be undefined, which the adjoint must allow for.
    """

    calls: Sequence[Call] = ()
    """The user's functions in it that could not be traced."""

    def __init__(
        self,
        name: str,
        write: Callable[[], Written],
        *,
        tuned: str = "",
        optional: Sequence[str] = (),
        uniform: bool = False,
        careful: bool = False,
    ) -> None:
        self.name, self._write, self.tuned = name, write, tuned
        self.optional, self.uniform, self.careful = optional, uniform, careful
        self._graphs: dict[tuple[str, ...], Graph] = {}
        self._compiled: dict[tuple[tuple[str, ...], bool], Compiled] = {}
        self.adjoints: dict[Any, Any] = {}
        """Those that `wmlmc.process.reverse.adjoint` has derived from it."""

    @lazy
    def written(self) -> Written:
        return self._write()

    def outputs(self, bound: Container[str]) -> tuple[str, ...]:
        """The rows that it writes, when these names are bound."""
        return tuple(name for name in self.written if name in bound or name not in self.optional)

    def graph(self, outputs: tuple[str, ...]) -> Graph:
        if outputs not in self._graphs:
            self._graphs[outputs] = Graph(self.written[name] for name in outputs)
        return self._graphs[outputs]

    def compiled(self, outputs: tuple[str, ...], fold: bool) -> Compiled:
        """With `fold`, scalars are gathered if that makes the code shorter."""
        if (outputs, fold) not in self._compiled:
            graph = self.graph(outputs)
            symbols: list[Symbol] = graph.leaves()
            names = list(dict.fromkeys([*outputs, *(x.name for x in symbols if x.is_row)]))
            known = [x.name for x in symbols if not x.is_row]
            places = {Symbol(x, True): machine.row(k, 1) for k, x in enumerate(names)}
            places |= {Symbol(x, False): machine.scalar(k) for k, x in enumerate(known)}
            targets = [places[Symbol(name, True)] for name in outputs]
            graphs = [graph, folded(graph, lambda x: not x.is_row)] if fold else [graph]
            codes = (machine.compile_graph(each, places, targets=targets) for each in graphs)
            shortest = min(codes, key=lambda code: len(code.body))
            self._compiled[outputs, fold] = Compiled(shortest, names, known)
        return self._compiled[outputs, fold]


@cache
def tuned(kernel: str) -> Formula:
    """Stands for a kernel that does the work of other formulas, and has none of its own."""
    return Formula(kernel, dict, tuned=kernel)


def formula(**traits: Any) -> Callable[[Callable[..., Written]], Callable[..., Formula]]:
    """Decorates a function of hashable options, so that each set of them gives one `Formula`."""

    def decorate(write: Callable[..., Written]) -> Callable[..., Formula]:
        @lru_cache(maxsize=64)
        @wraps(write)
        def variant(*options: Any) -> Formula:
            name = f"{write.__name__}({', '.join(map(str, options))})"
            return Formula(name, partial(write, *options), **traits)

        return variant

    return decorate
