"""Compiles a graph for a machine whose registers are rows, with an entry for each path.

An instruction sweeps whole rows, so choosing it costs little. What is the same on every path is a
scalar, and is worked out once, in a prologue. A row is reused as soon as its value is dead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from wmlmc.expressions.expression import Call
from wmlmc.expressions.graph import Graph

BANKS = 4
"""Separate arrays of rows. Bank 0 is the machine's own, and it overwrites the inputs there."""

_FUSED = {
    ("add", 0, "multiply"): "multiply_add",
    ("add", 1, "multiply"): "multiply_add",
    ("add", 0, "add"): "add_add",
    ("subtract", 0, "multiply"): "multiply_subtract",
    ("multiply", 0, "subtract"): "subtract_multiply",
    ("multiply", 1, "subtract"): "subtract_multiply",
    ("multiply", 0, "excess"): "excess_multiply",
    ("multiply", 1, "excess"): "excess_multiply",
    ("multiply", 0, "multiply"): "square_multiply",  # only if the inner one is a square
    ("add", 0, "square_multiply"): "square_multiply_add",
    ("maximum", 0, "subtract"): "excess",  # only if the other operand is 0
    ("maximum", 1, "subtract"): "excess",
}
"""By the outer operation, the position of the inner one, and the inner one."""


def row(number: int, bank: int = 0) -> int:
    """The place of a row."""
    return number * BANKS + bank


def scalar(number: int) -> int:
    """The place of a scalar."""
    return ~number


class Code(NamedTuple):
    prologue: list[tuple[Any, ...]]
    body: list[tuple[Any, ...]]
    """An instruction is an operation or a `Call`, then the places of its result and operands."""
    scalars: list[float]
    """Their starting values. The caller sets those of the inputs, which come first."""
    rows: int
    """In bank 0."""
    outputs: list[tuple[int, int]]
    """Where in the body each is ready, and its place. The next instruction may overwrite it."""
    calls: list[Call]
    native: tuple[int, Any] | None = None
    """The body as one function, and what owns it: see `Joined` in `machine.pyx`."""


def compile_graph(
    graph: Graph, places: Mapping[Any, int], rows: int = 0, targets: Sequence[int] = ()
) -> Code:
    """`places` are the leaves', by label, and the first `rows` of bank 0 are taken.

    With `targets`, outside bank 0, the code leaves each output there. They may be inputs' places,
    but a bare input must not take the place of another that is an output.
    """
    return _Compiler(graph, places, rows, targets).code()


class _Compiler:
    def __init__(
        self, graph: Graph, leaves: Mapping[Any, int], rows: int, targets: Sequence[int]
    ) -> None:
        self.nodes, self.outputs, self.uses = list(graph.nodes), graph.outputs, graph.uses()
        self.rows, self.targets = rows, targets
        self.prologue: list[tuple[Any, ...]] = []
        self.body: list[tuple[Any, ...]] = []
        self.scalars = [0.0] * -min(0, *leaves.values(), 0)
        self.free: list[int] = []
        self.results: dict[int, list[int]] = {}
        self.call_rows: dict[int, int] = {}
        self.places = [0] * len(self.nodes)
        """Negative for a scalar from the start; a row's is known once it is emitted."""
        self.inputs: dict[int, int] = {}
        place_of = self.places.__getitem__
        for number, (op, operands, label) in enumerate(self.nodes):
            if op == "leaf":
                place = self.places[number] = leaves[label]
                self.inputs[place] = number
            elif op == "constant":
                self.places[number] = self._new_scalar(label)
            elif op != "call" and max(map(place_of, operands)) < 0:
                self.places[number] = self._new_scalar()
                self.prologue.append((op, self.places[number], *map(place_of, operands)))
            elif len(operands) == 2:
                self._fuse(number, op, operands)

    def code(self) -> Code:
        wanted = dict(zip(self.outputs, self.targets, strict=False))
        ready, done = [], 0
        for output in self.outputs:
            for number in range(done, output + 1):
                if self.nodes[number][1] and self.places[number] >= 0:
                    self._emit(number, wanted.get(number))
            done = max(done, output + 1)
            if not self.targets:
                ready.append(self._hand_over(output))
        if self.targets:
            self._move_to_targets()
        calls = [self.nodes[number][2] for number in self.results]
        return Code(self.prologue, self.body, self.scalars, self.rows, ready, calls)

    def _move_to_targets(self) -> None:
        # An output that is an input's own row must be copied before that row is replaced.
        moves = zip(self.outputs, self.targets, strict=False)
        for output, target in sorted(moves, key=lambda move: self.nodes[move[0]][0] != "leaf"):
            if self.places[output] != target:
                self.body.append(("copy", target, self.places[output]))

    def _fuse(self, number: int, op: str, operands: tuple[int, ...]) -> None:
        for position, inner in enumerate(operands):
            inner_op, inner_operands, _ = self.nodes[inner]
            fused, other = _FUSED.get((op, position, inner_op)), operands[1 - position]
            if not fused or self.uses[inner] > 1 or self.places[inner] < 0:
                continue
            if fused == "square_multiply":
                if inner_operands[0] != inner_operands[1]:
                    continue
                inner_operands = inner_operands[1:]
                self.uses[inner_operands[0]] -= 1
            if fused != "excess":
                inner_operands += (other,)
            elif self.nodes[other] != ("constant", (), 0.0):
                continue
            self.nodes[number], self.nodes[inner] = (fused, inner_operands, None), ("", (), None)
            return

    def _emit(self, number: int, target: int | None) -> None:
        op, operands, label = self.nodes[number]
        if op == "call":
            self.results[number] = self._call(label, operands)
        elif op == "result":
            self.places[number] = self.results[operands[0]][label]
        else:
            given = list(map(self._consume, operands))
            if target is None or (target in self.inputs and self.uses[self.inputs[target]]):
                target = self._new_row()
            self.places[number] = target
            self.body.append((op, target, *given))

    def _call(self, call: Call, operands: tuple[int, ...]) -> list[int]:
        """A function wants its rows side by side, and its scalars too."""
        size = call.inputs + call.outputs
        if size not in self.call_rows:
            self.call_rows[size] = self.rows
            self.rows += size
        block = [row(self.call_rows[size] + k) for k in range(size)]
        first_scalar = scalar(len(self.scalars))
        for operand in operands[call.inputs :]:
            self.prologue.append(("copy", self._new_scalar(), self.places[operand]))
        for place, operand in zip(block, operands[: call.inputs], strict=False):
            self.body.append(("copy", place, self._consume(operand)))
        self.body.append((call, block[0], first_scalar))
        results = [self._new_row() for _ in range(call.outputs)]
        self.body += [("copy", *move) for move in zip(results, block[call.inputs :], strict=True)]
        return results

    def _hand_over(self, output: int) -> tuple[int, int]:
        place = self._consume(output)
        if place < 0:
            self.free.append(self._new_row())
            self.body.append(("copy", self.free[-1], place))
            place = self.free[-1]
        return len(self.body), place

    def _consume(self, number: int) -> int:
        place = self.places[number]
        self.uses[number] -= 1
        if not self.uses[number] and place >= 0 and not place % BANKS:
            self.free.append(place)
        return place

    def _new_row(self) -> int:
        if self.free:
            return self.free.pop()
        self.rows += 1
        return row(self.rows - 1)

    def _new_scalar(self, value: float = 0.0) -> int:
        self.scalars.append(value)
        return scalar(len(self.scalars) - 1)
