"""Differentiates a graph in reverse. The derivatives are expressions, and run as any other does."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

from wmlmc.expressions.expression import JUMPS, Expression, operation
from wmlmc.expressions.graph import Graph

FLAT = JUMPS | {"copy", "take", "cell", "whole"}
"""Operations whose derivative is 0 wherever it exists."""
_UNBOUNDED = frozenset(("divide", "sqrt", "log", "power", "log1p", "log10", "arcsin", "arccos"))
_ROOT_PI = math.sqrt(math.pi)

_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1.0,
    "log": lambda x, y: 1.0 / x,
    "log1p": lambda x, y: 1.0 / (x + 1.0),
    "log10": lambda x, y: math.log10(math.e) / x,
    # A root of 0 has no slope. What reaches 0 was clipped there, and so does not move.
    "sqrt": lambda x, y: _only(y > 0.0, 0.5 / y),
    "absolute": lambda x, y: operation("where", x < 0.0, -1.0, 1.0),
    "normal_cdf": lambda x, y: _only(x * x < 225.0, _bell(x, 0.5) * (0.5**0.5 / _ROOT_PI)),
    "erf": lambda x, y: _bell(x, 1.0) * (2 / _ROOT_PI),
    "erfc": lambda x, y: _bell(x, 1.0) * (-2 / _ROOT_PI),
    "sin": lambda x, y: operation("cos", x),
    "cos": lambda x, y: -operation("sin", x),
    "tan": lambda x, y: y * y + 1.0,
    "sinh": lambda x, y: operation("cosh", x),
    "cosh": lambda x, y: operation("sinh", x),
    "tanh": lambda x, y: 1.0 - y * y,
    "arcsin": lambda x, y: 1.0 / (1.0 - x * x) ** 0.5,
    "arccos": lambda x, y: -1.0 / (1.0 - x * x) ** 0.5,
    "arctan": lambda x, y: 1.0 / (x * x + 1.0),
    "arcsinh": lambda x, y: 1.0 / (x * x + 1.0) ** 0.5,
}
"""Of each function of one argument, from that argument and its own value."""


def frozen(value: Any) -> Any:
    """The same value, with no derivative."""
    return Expression("copy", (value,)) if type(value) is Expression else value


def moving(graph: Graph, varies: Callable[[Any], bool]) -> list[bool]:
    """Whether each node has a derivative in the leaves whose labels `varies` accepts."""
    moves: list[bool] = []
    for op, operands, label in graph.nodes:
        if op == "leaf":
            moves.append(varies(label))
        else:
            moves.append(op not in FLAT and any(map(moves.__getitem__, operands)))
    return moves


class Reversal:
    """A graph, ready to be walked back to the nodes that `moves` marks. It holds no `Call`.

    A `careful` one suits the user's code: a branch that is not taken may be undefined without
    harm, and equal operands of a maximum share its derivative. `values` stand for the nodes' own.
    """

    def __init__(
        self,
        graph: Graph,
        moves: Sequence[bool],
        careful: bool,
        values: Sequence[Any] | None = None,
    ) -> None:
        self.nodes, self.moves, self.careful = graph.nodes, moves, careful
        self.values = graph.sources if values is None else values
        self._doubtful: list[bool] = []
        for op, operands, _ in graph.nodes if careful else ():
            self._doubtful.append(op in _UNBOUNDED or any(self._doubtful[k] for k in operands))

    def adjoints(self, seeds: Mapping[int, Any], ends: Container[int] = ()) -> dict[int, Any]:
        """The derivative of the sum of seed times node, in each leaf and each of `ends`."""
        pending = {node: seed for node, seed in seeds.items() if self.moves[node]}
        order, reached = sorted(-node for node in pending), {}
        while order:
            node = -heapq.heappop(order)
            adjoint = pending.pop(node)
            if node in ends or self.nodes[node][0] == "leaf":
                reached[node] = adjoint
                continue
            for operand, part in self._parts(node, adjoint):
                if operand not in pending:
                    heapq.heappush(order, -operand)
                pending[operand] = part + pending.get(operand, 0)
        return reached

    def _parts(self, node: int, adjoint: Any) -> Iterator[tuple[int, Any]]:
        op, operands, _ = self.nodes[node]
        given = [self.values[each] for each in operands]
        if op in ("maximum", "minimum") and all(self.moves[each] for each in operands):
            wins, loses = given[1] < given[0], given[0] < given[1]
            if op == "minimum":
                wins, loses = loses, wins
            rest = _only(~loses, 0.5 * adjoint) if self.careful else 0.0
            first = operation("where", wins, adjoint, rest)
            yield from zip(operands, (first, adjoint - first), strict=True)
            return
        for position, operand in enumerate(operands):
            if not self.moves[operand]:
                continue
            if op in ("add", "subtract"):
                yield operand, -adjoint if position and op == "subtract" else adjoint
            elif op == "where":
                taken = (adjoint, 0.0) if position == 1 else (0.0, adjoint)
                yield operand, operation("where", given[0], *taken)
            elif op in ("maximum", "minimum"):
                own, other = given[position], given[1 - position]
                yield operand, _only(own > other if op == "maximum" else own < other, adjoint)
            else:
                slope = _slope(op, position, given, self.values[node])
                guarded = self.careful and self._doubtful[node] and type(slope) is Expression
                if guarded and type(adjoint) is Expression:
                    yield operand, operation("chain", adjoint, slope)
                else:
                    yield operand, adjoint * slope


def _slope(op: str, position: int, given: Sequence[Any], value: Any) -> Any:
    if op == "multiply":
        return given[1 - position]
    if op == "divide":
        inverse = operation("divide", 1.0, given[1])
        return -(value * inverse) if position else inverse
    if op != "power":
        return _SLOPES[op](given[0], value)
    base, exponent = given
    slope = value * operation("log", base) if position else value * exponent / base
    return _only(operation("not_equal", base, 0.0), slope)


def _only(flag: Any, value: Any) -> Expression:
    return operation("where", flag, value, 0.0)


def _bell(x: Expression, rate: float) -> Expression:
    return operation("exp", operation("minimum", x * x, 300.0) * -rate)
