"""The adjoint of a formula, which is a formula too.

It reads a row's value before the action by the row's own name, and its value afterward by that name
and `AFTER`. It writes the derivative in each row and parameter, by its name and `ADJOINT`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from wmlmc.expressions.derivatives import Reversal, moving
from wmlmc.expressions.graph import Graph
from wmlmc.process.formula import Formula, Symbol, Written, row

AFTER, ADJOINT = ".after", ".adjoint"


class Adjoint(NamedTuple):
    formula: Formula
    moved: frozenset[str]
    """The outputs that have a derivative."""


def adjoint_of(
    formula: Formula, outputs: tuple[str, ...], inputs: frozenset[str], lasting: frozenset[str]
) -> Adjoint:
    """It passes derivatives back to `inputs`.

    A `lasting` output may have had a derivative in its earlier value, which is then reset.
    """
    key = outputs, inputs, lasting
    if key not in formula.adjoints:
        graph = formula.graph(outputs)
        moves = moving(graph, lambda symbol: symbol.name in inputs)
        moved = frozenset(x for x, node in zip(outputs, graph.outputs, strict=True) if moves[node])

        def write() -> Written:
            return _written(formula, outputs, moves, moved | lasting)

        formula.adjoints[key] = Adjoint(Formula(f"adjoint of {formula.name}", write), moved)
    adjoint: Adjoint = formula.adjoints[key]
    return adjoint


def _written(
    formula: Formula, outputs: tuple[str, ...], moves: list[bool], replaced: frozenset[str]
) -> Written:
    graph, seeds = formula.graph(outputs), dict[int, Any]()
    values, scalars = list(graph.sources), _scalar_nodes(graph)
    for name, node in zip(outputs, graph.outputs, strict=True):
        seeds[node] = row(name + ADJOINT) + seeds.get(node, 0)
        op, operands, _ = graph.nodes[node]
        if operands and node not in scalars and (op == "exp" or not moves[node]):
            values[node] = row(name + AFTER)  # This is cheaper to save than to work out again.
    found = _by_name(graph, Reversal(graph, moves, formula.careful, values), seeds, scalars)
    after = {x: part + row(x + ADJOINT) for x, part in found.items() if x not in replaced}
    after |= {name: found.get(name, 0.0) for name in outputs if name in replaced}
    return {
        name + ADJOINT: value
        for name, value in after.items()
        if getattr(value, "label", None) != Symbol(name + ADJOINT, True)
    }


def _scalar_nodes(graph: Graph) -> set[int]:
    scalars: set[int] = set()
    for node, (op, operands, label) in enumerate(graph.nodes):
        if not label.is_row if op == "leaf" else scalars.issuperset(operands):
            scalars.add(node)
    return scalars


def _by_name(
    graph: Graph, reversal: Reversal, seeds: Mapping[int, Any], scalars: set[int]
) -> dict[str, Any]:
    """Scalars are walked back apart, so that this work is done once and not on every path."""
    found: dict[str, Any] = {}
    for node, adjoint in reversal.adjoints(seeds, scalars).items():
        slopes = reversal.adjoints({node: 1.0}) if node in scalars else {node: 1}
        for end, slope in slopes.items():
            name = graph.nodes[end][2].name
            found[name] = adjoint * slope + found.get(name, 0)
    return found
