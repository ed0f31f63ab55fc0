"""Expressions as a list of numbered nodes, in which equal ones appear once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from wmlmc.expressions.expression import Expression

Node: TypeAlias = tuple[str, tuple[int, ...], Any]
"""An operation, the numbers of its operands, and a label: a "constant" has its value."""

_IN_PLACE = {
    name: getattr(np, name)
    for name in ("add", "subtract", "multiply", "divide", "maximum", "minimum", "exp", "sqrt")
}
_FROM_SCIPY = {"normal_cdf": "ndtr", "erf": "erf", "erfc": "erfc"}


class Graph:
    """Operands come before their users, and each output's nodes before the next one's."""

    def __init__(self, outputs: Iterable[Any] = ()) -> None:
        self.nodes: list[Node] = []
        self.sources: list[Any] = []
        """The first expression or number that gave each node."""
        self._leaves: list[Any] = []
        self._numbers: dict[Any, int] = {}
        self._seen: dict[int, int] = {}
        self._kept: list[Expression] = []  # an id is unique only while its object lives
        self.outputs = list(map(self.add, outputs))

    def add(self, root: Any) -> int:
        """The number of an expression or a constant. A stack, since chains can be very deep."""
        if type(root) is not Expression:
            value = float(root)
            return self._number(value.hex(), ("constant", (), value), value)
        seen, pending = self._seen, [(root, iter(root.operands))]
        self._kept.append(root)
        while pending:
            top, unvisited = pending[-1]
            for operand in unvisited:
                if type(operand) is Expression and id(operand) not in seen:
                    pending.append((operand, iter(operand.operands)))
                    break
            else:
                del pending[-1]
                numbers = []
                for each in top.operands:
                    numbers.append(seen[id(each)] if type(each) is Expression else self.add(each))
                node = top.op, tuple(numbers), top.label
                same = top.op == "positive"
                seen[id(top)] = numbers[0] if same else self._number(node, node, top)
        return seen[id(root)]

    def leaves(self) -> list[Any]:
        """Their labels."""
        return self._leaves.copy()

    def uses(self) -> list[int]:
        """How often each node is an operand or an output."""
        counts = [0] * len(self.nodes)
        for _, operands, _ in self.nodes:
            for operand in operands:
                counts[operand] += 1
        for output in self.outputs:
            counts[output] += 1
        return counts

    def evaluate(self, read: Callable[[Any], Any]) -> list[Any]:
        """The outputs by NumPy, where `read` gives each leaf's value. The twin of the machine."""
        values: list[Any] = []
        uses = self.uses()
        with np.errstate(all="ignore"):
            for op, operands, label in self.nodes:
                given = [values[operand] for operand in operands]
                if op in _IN_PLACE:
                    spent = [values[k] for k in operands if uses[k] == 1 and self._is_own(k)]
                    values.append(_in_place(_IN_PLACE[op], given, spent))
                else:
                    values.append(read(label) if op == "leaf" else _evaluate(op, given, label))
                for operand in operands:
                    uses[operand] -= 1
                    if not uses[operand]:
                        values[operand] = None
        return [values[output] for output in self.outputs]

    def rewritten(self, read: Callable[[Any], Any]) -> list[Any]:
        """The outputs as expressions, where `read` gives what replaces a leaf, or None."""
        built: list[Any] = []
        for (op, operands, label), source in zip(self.nodes, self.sources, strict=True):
            if op in ("leaf", "constant"):
                other = read(label) if op == "leaf" else None
                built.append(source if other is None else other)
            else:
                built.append(Expression(op, tuple(built[each] for each in operands), label))
        return [built[output] for output in self.outputs]

    def _is_own(self, node: int) -> bool:
        """Whether `evaluate` made the node's array itself, so that nothing else holds it."""
        return self.nodes[node][0] not in ("leaf", "result")

    def _number(self, key: Any, node: Node, source: Any) -> int:
        number = self._numbers.setdefault(key, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            self.sources.append(source)
            if node[0] == "leaf":
                self._leaves.append(node[2])
        return number


def _in_place(ufunc: Any, operands: list[Any], spent: list[Any]) -> Any:
    """An operand that nothing else needs takes the result, which keeps the work in cache."""
    for out in spent:
        if type(out) is np.ndarray and out.ndim:
            shapes = {getattr(each, "shape", ()) for each in operands}
            if shapes <= {(), out.shape}:
                return ufunc(*operands, out=out)
    return ufunc(*operands, dtype=np.float64)


def _evaluate(op: str, operands: list[Any], label: Any) -> Any:
    if op == "constant":
        return label
    if op == "call":
        rows = np.array(np.broadcast_arrays(*operands[: label.inputs]))
        return label.function(rows.reshape(label.inputs, -1), np.array(operands[label.inputs :]))
    if op == "result":
        return operands[0][label]
    if op == "chain":
        return np.where(operands[0] == 0, 0.0, np.multiply(*operands))
    if op == "take":
        return operands[0].take(np.asarray(operands[1]).astype(np.intp), mode="clip")
    if op == "cell":
        return np.searchsorted(operands[0][1:-1], operands[1], side="right").astype(np.float64)
    if op == "whole":
        return np.floor(operands[0])
    if op in _FROM_SCIPY:
        from scipy import special

        return getattr(special, _FROM_SCIPY[op])(*operands)
    return np.asarray(getattr(np, op)(*operands), dtype=np.float64)
