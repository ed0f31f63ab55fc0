"""From what a stepper or an observer does to its rows, to the machine's code that undoes it."""

from __future__ import annotations

from collections.abc import Container, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc.expressions.code import Code, compile_graph, row, scalar
from wmlmc.expressions.derivatives import Reversal, moving
from wmlmc.expressions.expression import Expression, leaf
from wmlmc.expressions.graph import Graph


class Source(IntEnum):
    """Where a row is. `tape.pyx` has the same numbers for these, `Use` and the step's scalars."""

    STATE = 0
    """From the row of the asset that an observer watches."""
    UNSEEN = 1
    DRAWN = 2
    BEFORE = 3
    VOL = 4
    OWN = 5
    """An observer's."""
    NOISE = 6
    DRAW = 7
    """Of the fine steps that a step spans, one after the other."""
    KEPT = 8
    """The forward step left it on the tape."""
    RATE = 9
    PAYMENT = 10
    """What the path is paid, for a likelihood ratio."""
    DIAL = 11
    """A number that steers the step. Its derivative is a row."""


class Use(IntEnum):
    OLD = 0
    NEW = 1
    """The tape saves these two, before and after the action."""
    LASTING = 2
    ADJOINT = 3


class Row(NamedTuple):
    source: Source
    number: int = 0

    @property
    def value(self) -> Any:
        lasts = Source.NOISE <= self.source <= Source.PAYMENT and self.source != Source.RATE
        return leaf(_Port(Use.LASTING if lasts else Use.OLD, self))


class _Port(NamedTuple):
    use: Use
    row: Row


_SCALARS: list[Any] = [leaf(number) for number in range(10)]
H, TIME, SCALE, SIGN, WEIGHT, ELAPSED, AGE, ORDER, FIRST_DISCOUNT, LAST_DISCOUNT = _SCALARS
"""As in `Step`. `ELAPSED` is since the interval began and `AGE` since the path did. `ORDER` is -1
if the step takes its draws in reverse."""
Written = Mapping[Row, Any]
"""The new value of each row that an action changes."""


def dial(number: int) -> Any:
    return leaf(~number)


class Formula(NamedTuple):
    code: Code
    """Bank 1 holds the ports."""
    ports: NDArray[np.intc]
    """A use, a source and a number for each."""
    scalars: NDArray[np.int64]
    kept: int
    old: int
    new: int

    @property
    def rows(self) -> int:
        """On the tape."""
        return self.kept + self.old + self.new


def undoing(
    written: Written,
    dials: Container[int],
    *,
    noise: bool = False,
    careful: bool = False,
    kept: int = 0,
    credits: Mapping[int, Any] | None = None,
) -> Formula:
    """Passes derivatives to the rows that were read, to `dials`, and if asked to the `noise`.

    `credits` are added to dials' derivatives as they stand.
    """

    def varies(label: Any) -> bool:
        if type(label) is int:
            return ~label in dials
        return bool(label.use is Use.OLD or (noise and label.row.source is Source.NOISE))

    graph, seeds = Graph(written.values()), dict[int, Any]()
    values = list(graph.sources)
    for place, node in zip(written, graph.outputs, strict=True):
        seeds[node] = _adjoint(place) + seeds.get(node, 0)
        if graph.nodes[node][0] == "exp":  # cheaper to save than to work out again
            values[node] = leaf(_Port(Use.NEW, place))
    found = _by_row(graph, Reversal(graph, moving(graph, varies), careful, values), seeds)
    for number, credit in (credits or {}).items():
        found[Row(Source.DIAL, number)] = credit + found.get(Row(Source.DIAL, number), 0)
    after = {place: part + _adjoint(place) for place, part in found.items() if place not in written}
    after |= {place: found.get(place, 0.0) for place in written}
    return _compiled(after, kept)


def _adjoint(place: Row) -> Expression:
    return leaf(_Port(Use.ADJOINT, place))


def _by_row(graph: Graph, reversal: Reversal, seeds: Mapping[int, Any]) -> dict[Row, Any]:
    """Scalars are walked back apart, so that the prologue does that work and no row does."""
    scalars: set[int] = set()
    for node, (op, operands, label) in enumerate(graph.nodes):
        if type(label) is int if op == "leaf" else scalars.issuperset(operands):
            scalars.add(node)
    found: dict[Row, Any] = {}
    for node, adjoint in reversal.adjoints(seeds, scalars).items():
        if node not in scalars:
            found[graph.nodes[node][2].row] = adjoint
            continue
        for end, slope in reversal.adjoints({node: 1.0}).items():
            place = Row(Source.DIAL, ~graph.nodes[end][2])
            found[place] = adjoint * slope + found.get(place, 0)
    return found


def _compiled(after: dict[Row, Any], kept: int) -> Formula:
    changed = {
        _Port(Use.ADJOINT, place): value
        for place, value in after.items()
        if getattr(value, "label", None) != _Port(Use.ADJOINT, place)
    }
    graph = Graph(changed.values())
    labels = graph.leaves()
    scalars = [label for label in labels if type(label) is int]
    ports = sorted({*changed, *(label for label in labels if type(label) is not int)})
    places: dict[Any, int] = {port: row(number, 1) for number, port in enumerate(ports)}
    places |= {label: scalar(number) for number, label in enumerate(scalars)}
    uses = [port.use for port in ports]
    return Formula(
        compile_graph(graph, places, targets=[places[port] for port in changed]),
        np.array([(port.use, *port.row) for port in ports], np.intc),
        np.array(scalars, np.int64),
        kept,
        uses.count(Use.OLD),
        uses.count(Use.NEW),
    )
