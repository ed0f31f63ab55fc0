"""What the kernels read from a state: what exercise pays, and the features that a rule sees.

The features come from the payoff's expression, so the user chooses no basis. Holding on is worth a
smoothed version of the payoff, and so depends most on whatever has a kink in the payoff.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any

from wmlmc.expressions.expression import FLAGS, Expression, leaf, operation
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.path import Path
from wmlmc.process import observations as seen
from wmlmc.process.program import Dynamics

MOST_RANKS = 5
"""Of the prices in a best-of. The sixth seldom becomes the first."""
MOST_KINKS = 6
LEAST_LOG = -12.0
"""Below the start. A price that has been absorbed at 0 must not set a feature's scale."""


def state_prices(dynamics: Dynamics) -> list[Expression]:
    rows = list(map(leaf, range(dynamics.assets)))
    return [operation("exp", row) for row in rows] if dynamics.logarithmic else rows


def on_state(value: Any, path: Path, prices: Sequence[Expression], name: str) -> Any:
    """A `value` paid at the path's maturity, as an undiscounted function of the state then."""
    graph, built = Graph([value]), list[Any]()
    for op, operands, label in graph.nodes:
        given = [built[operand] for operand in operands]
        if op == "leaf":
            built.append(_read(label, path, prices, name))
        elif op == "multiply":
            built.append(given[0] * given[1])  # which drops a factor of 1
        else:
            built.append(label if op == "constant" else Expression(op, tuple(given), label))
    return built[graph.outputs[0]]


def appraisal(
    pays: Any, extra: Sequence[Any], prices: Sequence[Expression], dynamics: Dynamics
) -> Graph:
    """See `Schedule.appraisal`. The first feature is the one that matters most."""
    whole, rows = dynamics.composite, map(leaf, range(dynamics.assets, len(dynamics.start)))
    features = [*_kinked(Graph([pays]), prices), *prices, *extra]
    for part in whole.parts if whole else (dynamics,):
        for row in islice(rows, len(part.start) - part.assets):
            # The payoff's kink is rounded in proportion to the root of a variance.
            variance = part.stepper.startswith("heston")
            features.append(operation("sqrt", operation("maximum", row, 0.0)) if variance else row)
    deflator: Any = 1.0
    if whole and whole.short_rate:
        features.append(next(rows))
        deflator = operation("exp", -next(rows))
    if dynamics.assets == 1 and dynamics.logarithmic:
        features.append(operation("maximum", leaf(0), dynamics.start[0] + LEAST_LOG))
    distinct = Graph(features)
    features = [distinct.sources[number] for number in dict.fromkeys(distinct.outputs)]
    return Graph([pays, deflator, *features])


def _read(label: Any, path: Path, prices: Sequence[Expression], name: str) -> Any:
    observation: Any = getattr(label, "observation", None)
    if isinstance(label, seen.Discount) and label.time == path.maturity:
        return 1.0
    if type(observation) in (seen.Price, seen.Deflator) and observation.dates == (path.maturity,):
        if type(observation) is seen.Deflator:
            return 1.0
        price = prices[observation.asset]
        return operation("log", price) if observation.log else price
    raise ValueError(
        f"{name} must depend on the prices at exercise alone, as European, Digital, Basket, BestOf "
        f"and WorstOf do, got one that reads a {type(observation or label).__name__} of the path"
    )


def _kinked(graph: Graph, prices: Sequence[Expression]) -> list[Any]:
    """The functions of several assets at whose values the payoff bends or jumps."""
    assets: list[frozenset[int]] = []
    for op, operands, label in graph.nodes:
        own = [label] if op == "leaf" else []
        assets.append(frozenset(own).union(*(assets[operand] for operand in operands)))
    ranked: list[Any] = []
    kinks: list[Any] = []
    chained: set[int] = set()
    for number in reversed(range(len(graph.nodes))):
        op, operands, _ = graph.nodes[number]
        if len(assets[number]) < 2 or number in chained:
            continue
        if op == "call":  # nothing can be seen inside, so guess
            best, worst = (_ranks(prices, name)[:2] for name in ("maximum", "minimum"))
            return [graph.sources[graph.outputs[0]], *best, *worst]
        if op in ("maximum", "minimum"):
            rivals = [each for each in _chain(graph, number, chained) if assets[each]]
            if len(rivals) > 1:
                ranked += _ranks([graph.sources[each] for each in rivals], op)
                continue
            operands = tuple(rivals)
        elif op != "absolute" and op not in FLAGS:
            continue
        for operand in operands:
            if len(assets[operand]) > 1:
                kinks.append(graph.sources[_without_constants(graph, operand)])
    # A rank is the same function as the chain that it sorts, in another order.
    kinks = [each for each in kinks if each.op not in ("maximum", "minimum", *FLAGS)]
    return kinks[:MOST_KINKS] + ranked[: 2 * MOST_RANKS]


def _chain(graph: Graph, top: int, chained: set[int]) -> list[int]:
    """The operands of nested maxima, or of nested minima, whose nodes are added to `chained`."""
    found, pending = [], [top]
    while pending:
        number = pending.pop()
        op, operands, _ = graph.nodes[number]
        if op == graph.nodes[top][0]:
            chained.add(number)
            pending += operands
        else:
            found.append(number)
    return found


def _without_constants(graph: Graph, number: int) -> int:
    """What a node merely shifts or scales."""
    while True:
        op, operands, _ = graph.nodes[number]
        varying = [each for each in operands if graph.nodes[each][0] != "constant"]
        if op not in ("add", "subtract", "multiply") or len(varying) != 1:
            return number
        number = varying[0]


def _ranks(rivals: Sequence[Any], op: str) -> list[Any]:
    """The leaders, in order, by insertion."""
    opposite = "minimum" if op == "maximum" else "maximum"
    leaders: list[Any] = []
    for rival in rivals:
        for place, leader in enumerate(leaders):
            leaders[place], rival = operation(op, leader, rival), operation(opposite, leader, rival)
        if len(leaders) < MOST_RANKS:
            leaders.append(rival)
    return leaders
