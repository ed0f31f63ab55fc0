"""Payments that jump, whose derivative on almost every path is 0, and so says nothing.

Where preintegration cannot remove a jump, the payoff alone is bumped. A comparison `a < b` adds
to the derivative what flipping it would change the payment by, times the density of `b - a` at 0,
times the derivative of `b - a`. A path counts toward that density by how near 0 it comes. The
adjoint then takes these terms back along the path as it does the rest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.derivatives import frozen, moving
from wmlmc.expressions.expression import JUMPS, Expression, leaf, operation
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.book import is_sharp
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.path import Path
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule
from wmlmc.process.reverse.observers import moves

REACH = 0.35
"""Of the paths that count, in deviations of the gap. The error is then about 1e-4 of a risk."""
PILOT = 1024
MOST_COMPARISONS = 300
"""Each takes a copy of the payoff."""
MOST_REBATE_DATES = 64


def jumps_in(graph: Graph) -> list[int]:
    """The nodes at which an output can jump as the path moves."""
    moved, reached = moving(graph, moves), set(graph.outputs)
    found = []
    for node in reversed(range(len(graph.nodes))):
        op, operands, _ = graph.nodes[node]
        if node in reached and op != "copy":
            reached.update(operands)
            same = len(operands) == 2 and operands[0] == operands[1]  # as in a test for NaN
            if op in JUMPS and any(moved[each] for each in operands) and not same:
                found.append(node)
    return found[::-1]


def hides_jump(label: Any, draft: Draft) -> bool:
    """Whether it is a barrier that no bridge smooths."""
    barrier = label.observation if type(label) is Reading else None
    return isinstance(barrier, seen.Barrier) and is_sharp(barrier, draft.model)


def is_continuous(value: Any, draft: Draft) -> bool:
    graph = Graph([value])
    return not (jumps_in(graph) or any(hides_jump(label, draft) for label in graph.leaves()))


def with_comparisons(value: Any, draft: Draft) -> Any:
    """The same value, with its barriers written as comparisons where they can be."""

    def read(label: Any) -> Any:
        barrier = label.observation if hides_jump(label, draft) else None
        if barrier is None or barrier.rule is Rule.BRIDGE:
            return None
        side, level = barrier.side, barrier.level
        if label.row == "alive":
            extremum = seen.Extremum(barrier.dates, barrier.rule, barrier.asset, side)
            return _clear(leaf(Reading(extremum, "value")), side, level)
        dates = sorted(set(barrier.dates))
        if barrier.rule is not Rule.DATES or len(dates) > MOST_REBATE_DATES:
            return None
        path = Path(draft.setting, draft.horizon)
        alive: Any = 1.0
        paid: Any = 0
        for date in dates:
            clear = _clear(path.price(date, barrier.asset), side, level)
            alive, paid = alive * clear, alive * ~clear * path.discount(date) + paid
        return paid

    return Graph([value]).rewritten(read)[0]


def can_flip(value: Any, draft: Draft) -> bool:
    """Not if paths gather on a comparison's very edge, where their density has no meaning."""
    graph = Graph([value])
    edges = _edges(graph)
    ordered = all(graph.nodes[node][0] in ("less", "less_equal") for x in edges for node in x)
    if not ordered or any(hides_jump(label, draft) for label in graph.leaves()):
        return False
    if not 0 < len(edges) <= MOST_COMPARISONS:
        return not edges
    gaps = sampled([_gap(graph, nodes[0]) for nodes in edges], draft)
    return bool(np.isfinite(gaps).all() and gaps.all())


def with_flips(value: Any, draft: Draft) -> Any:
    """An expression whose derivative has the mean that the value's jumps call for."""
    graph = Graph([value])
    if not (edges := _edges(graph)):
        return value
    gaps = [_gap(graph, nodes[0]) for nodes in edges]
    total = value
    for nodes, gap, samples in zip(edges, gaps, sampled(gaps, draft).T, strict=True):
        change = (value - _flipped(graph, nodes)) * (2.0 * graph.sources[nodes[0]] - 1.0)
        change = operation("where", change == change, change, 0.0)
        total = frozen(operation("chain", _density(gap, _reach(samples)), change)) * gap + total
    return total


def sampled(values: list[Any], draft: Draft) -> FloatArray:
    """Shape `(paths, values)`, on level 0 and on noise of their own, whatever the run's seed."""
    program = replace(draft.prices_of(values).program, antithetic=False)
    task = Task((0, 0), (0,), 0, PILOT)
    return CompiledEngine(program, True, draft.backend).values(task)[:, 0]


def rounded(number: float) -> float:
    """So that every back end takes the same from a pilot."""
    return float(f"{number:.2g}")


def _clear(price: Expression, side: float, level: float) -> Expression:
    return price > level if side > 0 else price < level


def _edges(graph: Graph) -> list[list[int]]:
    """The comparisons of each pair of operands, which flip together."""
    edges: dict[frozenset[int], list[int]] = {}
    for node in jumps_in(graph):
        edges.setdefault(frozenset(graph.nodes[node][1]), []).append(node)
    return list(edges.values())


def _gap(graph: Graph, node: int) -> Any:
    """Positive where the comparison holds."""
    low, high = (graph.sources[each] for each in graph.nodes[node][1])
    return high - low


def _flipped(graph: Graph, nodes: list[int]) -> Any:
    changed: dict[int, Any] = {node: ~graph.sources[node] for node in nodes}

    def get(node: int) -> Any:
        return changed.get(node, graph.sources[node])

    for node in range(nodes[0] + 1, len(graph.nodes)):
        op, operands, label = graph.nodes[node]
        if node not in changed and op != "copy" and not changed.keys().isdisjoint(operands):
            changed[node] = Expression(op, tuple(map(get, operands)), label)
    return get(graph.outputs[0])


def _reach(gaps: FloatArray) -> float:
    """It keeps clear of where the density is not smooth: its atoms, and the ends of its range."""
    low, first, third, high = np.quantile(gaps, [0, 0.25, 0.75, 1]).tolist()
    deviation = min(float(gaps.std()), (third - first) / 1.35 or np.inf)
    reach = REACH * deviation
    if low < 0 < high:
        reach = max(reach / 4, min(reach, -low, high))
    values, counts = np.unique(gaps, return_counts=True)
    atoms = abs(values[(counts > 1) & (values != 0)])
    return rounded(min(reach or np.inf, 0.9 * atoms.min(initial=np.inf), 1e100))


def _density(gap: Expression, reach: float) -> Expression:
    """A weight that fits a parabola to each side of 0, so that a kink there adds no bias."""
    u = operation("minimum", abs(gap) * (1 / reach), 1.0)
    return (1.0 - u) * (u * (u - 1.0) * (30 / reach) + 6 / reach)
