"""Payments that jump, whose derivative on almost every path is 0, and so says nothing.

Where preintegration cannot remove a jump, the payoff alone is bumped. A comparison `a < b` adds
to the derivative the jump of the payment as its answer changes, times the density of `b - a` at 0,
times the derivative of `b - a`. A path counts toward that density by how near 0 it comes. The
adjoint then takes these terms back along the path as it does the rest.

That jump is read where the path would be if `b - a` were 0. The window of paths
that count therefore never sees the payoff's other kinks and jumps, however near they lie.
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
from wmlmc.pricing.greeks import Widths
from wmlmc.pricing.path import Path
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule
from wmlmc.process.reverse.sweeps import moves

REACH = 0.35
"""The window's half-width, in deviations of the gap. Its error is then about 1e-4 of a risk."""
KEPT = 0.01
"""A moved path keeps this share of its gap, and so its side of any other edge in that place."""
PILOT = 1024
MOST_COMPARISONS = 300
"""Each comparison takes a copy of the payoff."""
FEW_COMPARISONS = 32
"""If there are more, those that test one level together become a test of their extremum."""
MOST_REBATE_DATES = 64
_EXTREMA = {
    "logical_and": ("maximum", "minimum"),
    "multiply": ("maximum", "minimum"),
    "logical_or": ("minimum", "maximum"),
}
"""For each way to join two tests, the extremum that decides them below a level and above it."""
_NEVER_NAN = {"leaf", "constant", "add", "subtract", "less", "less_equal", "minimum", "maximum"}
_NEVER_NAN |= _EXTREMA.keys()


def jumps_in(graph: Graph) -> list[int]:
    """Return the nodes at which an output can jump as the path moves."""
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
    """Return whether a leaf is a barrier that no bridge smooths."""
    barrier = label.observation if type(label) is Reading else None
    return isinstance(barrier, seen.Barrier) and is_sharp(barrier, draft.model)


def is_continuous(value: Any, draft: Draft) -> bool:
    graph = Graph([value])
    return not (jumps_in(graph) or any(hides_jump(label, draft) for label in graph.leaves()))


def with_comparisons(value: Any, draft: Draft, widths: Widths) -> Any:
    """Return the same value, with its barriers written as comparisons where they can be."""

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

    graph = Graph(Graph([value]).rewritten(read))
    many = widths.measured and len(jumps_in(graph)) > FEW_COMPARISONS
    return _merged(graph) if many else graph.sources[graph.outputs[0]]


def has_densities(value: Any, draft: Draft) -> bool:
    """Return False if paths gather on a comparison's very edge, where a density has no meaning."""
    graph = Graph([value])
    edges = _edges(graph)
    ordered = all(graph.nodes[node][0] in ("less", "less_equal") for x in edges for node in x)
    if not ordered or any(hides_jump(label, draft) for label in graph.leaves()):
        return False
    if not 0 < len(edges) <= MOST_COMPARISONS:
        return not edges
    gaps = sampled([_gap(graph, nodes[0]) for nodes in edges], draft)
    return bool(np.isfinite(gaps).all() and gaps.all())


def density_terms(value: Any, draft: Draft, widths: Widths) -> tuple[Any, Any] | None:
    """Return an expression whose mean derivative is what the value's jumps add, and its residual.

    None means that the value has no jump.
    """
    graph = Graph([value])
    if not (edges := _edges(graph)):
        return None
    gaps, labels = [_gap(graph, nodes[0]) for nodes in edges], list(filter(moves, graph.leaves()))
    samples = sampled([*gaps, *map(leaf, labels)], draft).T
    readings = dict(zip(labels, samples[len(gaps) :], strict=True))
    terms: list[Any] = [0.0, 0.0]
    for nodes, gap, sampled_gaps in zip(edges, gaps, samples, strict=False):
        change = _change(graph, nodes)
        if widths.measured:  # An older checkpoint must go on with the samples that it began with.
            change = _at_edge(change, gap, sampled_gaps, readings)
        change = operation("where", change == change, change, 0.0)
        for k, weight in enumerate(_window(gap, widths.share * _reach(sampled_gaps))):
            terms[k] = frozen(operation("chain", weight, change)) * gap + terms[k]
    return terms[0], terms[1]


def sampled(values: list[Any], draft: Draft) -> FloatArray:
    """Return `(paths, values)` from level 0, on noise that does not depend on the run's seed."""
    program = replace(draft.prices_of(values).program, antithetic=False)
    task = Task((0, 0), (0,), 0, PILOT)
    return CompiledEngine(program, True, draft.backend).values(task)[:, 0]


def rounded(number: float) -> float:
    """Round a pilot's estimate, so that every back end finds the same one."""
    return float(f"{number:.2g}")


def _clear(price: Expression, side: float, level: float) -> Expression:
    return price > level if side > 0 else price < level


def _merged(graph: Graph) -> Any:
    """Return the output, with `(a < c) & (b < c)` as `maximum(a, b) < c`, and so on."""
    built: list[Any] = []
    uses, defined = graph.uses(), list[bool]()
    for (op, operands, label), source in zip(graph.nodes, graph.sources, strict=True):
        given = tuple(built[each] for each in operands)
        built.append(Expression(op, given, label) if operands else source)
        scaled = op == "divide" and graph.nodes[operands[1]][0] == "constant"
        defined.append((op in _NEVER_NAN or scaled) and all(defined[each] for each in operands))
        if op == "logical_or" and not defined[-1]:
            continue  # One NaN would spoil the extremum, where the other test may still hold.
        alone = all(uses[each] == 1 for each in operands)
        tests = {getattr(each, "op", "") for each in given}
        if op in _EXTREMA and alone and tests in ({"less"}, {"less_equal"}):
            (a, c), (b, d) = (each.operands for each in given)
            if c is d:
                built[-1] = Expression(given[0].op, (operation(_EXTREMA[op][0], a, b), c))
            elif a is b:
                built[-1] = Expression(given[0].op, (a, operation(_EXTREMA[op][1], c, d)))
    return built[graph.outputs[0]]


def _edges(graph: Graph) -> list[list[int]]:
    """Return the comparisons of each pair of operands, whose answers change together."""
    edges: dict[frozenset[int], list[int]] = {}
    for node in jumps_in(graph):
        edges.setdefault(frozenset(graph.nodes[node][1]), []).append(node)
    return list(edges.values())


def _gap(graph: Graph, node: int) -> Any:
    """Return what is positive where the comparison holds."""
    low, high = (graph.sources[each] for each in graph.nodes[node][1])
    return high - low


def _change(graph: Graph, nodes: list[int]) -> Any:
    """Return the value where an edge's gap is positive, less the value where it is negative."""
    sides: dict[int, tuple[Any, Any]] = {}
    changes: dict[int, Any] = {}
    for node in nodes:
        holds = float(graph.nodes[node][1] == graph.nodes[nodes[0]][1])
        sides[node], changes[node] = (holds, 1 - holds), 2 * holds - 1
    for node in range(nodes[0] + 1, len(graph.nodes)):
        op, operands, label = graph.nodes[node]
        if node in sides or op == "copy" or sides.keys().isdisjoint(operands):
            continue
        given = [sides.get(each, (graph.sources[each],) * 2) for each in operands]
        above, below = (Expression(op, side, label) for side in zip(*given, strict=True))
        sides[node], changes[node] = (above, below), above - below
        # The other terms of a sum cancel, so that one over many dates needs no copy for each.
        if op in ("add", "subtract"):
            changes[node] = Expression(op, tuple(changes.get(each, 0.0) for each in operands))
        elif op in ("multiply", "divide") and operands[1] not in sides:
            changes[node] = Expression(op, (changes[operands[0]], graph.sources[operands[1]]))
        elif op == "multiply" and operands[0] not in sides:
            changes[node] = Expression(op, (graph.sources[operands[0]], changes[operands[1]]))
    return changes[graph.outputs[0]]


def _at_edge(value: Any, gap: Any, gaps: FloatArray, readings: dict[Any, FloatArray]) -> Any:
    """Return the value on a path that is moved, as a regression says, until the gap closes.

    `gaps` and `readings` are a pilot's. A path that is at the edge does not move, so any regression
    gives the same limit, and a good one only makes the window's error small.
    """
    graph, gap_graph, centred = Graph([value]), Graph([gap]), gaps - gaps.mean()
    own, slopes = list(filter(moves, gap_graph.leaves())), {}
    extrema = [label for label in own if type(label.observation) is seen.Extremum]
    for label in {*own, *filter(moves, graph.leaves())}:
        # On some paths a price is the extremum itself, and there it must stay so.
        tied = (x for x in extrema if np.isclose(readings[x], readings[label], 1e-12, 0).any())
        slope = readings[next(tied, label)] @ centred / (centred @ centred or np.inf)
        slopes[label] = rounded(slope) if np.isfinite(slope) else 0.0

    def moved(graph: Graph, by: Any) -> Any:
        return graph.rewritten(lambda x: leaf(x) - slopes[x] * by if x in slopes else None)[0]

    # A secant step allows for a gap that is not linear in the readings.
    closed = 1.0 - moved(gap_graph, gap) / gap
    return moved(graph, (1 - KEPT) * gap / operation("where", closed > 0.25, closed, 1.0))


def _reach(gaps: FloatArray) -> float:
    """Return a half-width that keeps clear of the density's atoms and of the ends of its range."""
    low, first, third, high = np.quantile(gaps, [0, 0.25, 0.75, 1]).tolist()
    deviation = min(float(gaps.std()), (third - first) / 1.35 or np.inf)
    reach = REACH * deviation
    if low < 0 < high:
        reach = max(reach / 4, min(reach, -low, high))
    values, counts = np.unique(gaps, return_counts=True)
    atoms = abs(values[(counts > 1) & (values != 0)])
    return rounded(min(reach or np.inf, 0.9 * atoms.min(initial=np.inf), 1e100))


def _window(gap: Expression, reach: float) -> tuple[Expression, Expression]:
    """Return a path's weights in the density at 0, and in the residual of that estimate.

    The first fits a parabola to each side of 0, so that a kink there adds no bias. The residual is
    an eighth of its excess over a fit of lines: several times its error, for a normal density.
    """
    u = operation("minimum", abs(gap) * (1 / reach), 1.0)
    parabolas = (1.0 - u) * (u * (u - 1.0) * (30 / reach) + 6 / reach)
    return parabolas, (parabolas - (1.0 - u) * (3 / reach - u * (6 / reach))) * 0.125
