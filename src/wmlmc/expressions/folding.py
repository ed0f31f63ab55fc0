"""Gathers the scalars in sums and products, so that fewer operations run on whole rows.

It changes the rounding. Whatever any other function reads is left as it was written, so that no
root, logarithm or comparison is taken across its edge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from wmlmc.expressions.graph import Graph


class _Line(NamedTuple):
    """`slope * row + offset`, where those two are scalars. None stands for no row, or no offset."""

    row: Any
    slope: Any = 1.0
    offset: Any = None

    def written(self) -> Any:
        if self.row is None:
            return self.offset
        return self.row * self.slope if self.offset is None else self.row * self.slope + self.offset

    def times(self, factor: Any) -> _Line:
        offset = None if self.offset is None else self.offset * factor
        return _Line(self.row, self.slope * factor, offset)


def folded(graph: Graph, is_scalar: Callable[[Any], bool]) -> Graph:
    """The same outputs. `is_scalar` tells of each leaf's label."""
    lines: list[_Line] = []
    for (op, operands, label), source in zip(graph.nodes, graph.sources, strict=True):
        given = [lines[each] for each in operands]
        scalar = is_scalar(label) if op == "leaf" else all(each.row is None for each in given)
        if scalar and op != "call":
            lines.append(_Line(None, offset=source))
        elif op in ("add", "subtract"):
            lines.append(_sum(given[0], given[1] if op == "add" else given[1].times(-1.0)))
        elif op == "multiply":
            lines.append(_product(*given))
        else:
            lines.append(_Line(source))
    return Graph(lines[output].written() for output in graph.outputs)


def _sum(a: _Line, b: _Line) -> _Line:
    offsets = [each.offset for each in (a, b) if each.offset is not None]
    offset = sum(offsets) if offsets else None
    if a.row is None or b.row is None:
        return (b if a.row is None else a)._replace(offset=offset)
    if a.row is b.row:
        return _Line(a.row, a.slope + b.slope, offset)
    return _Line(a.written() + b.written())


def _product(a: _Line, b: _Line) -> _Line:
    if a.row is None or b.row is None:
        return b.times(a.offset) if a.row is None else a.times(b.offset)
    a, b = (each if each.offset is None else _Line(each.written()) for each in (a, b))
    return _Line(a.row * b.row, a.slope * b.slope)
