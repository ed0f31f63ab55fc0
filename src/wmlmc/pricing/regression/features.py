"""The functions of a path's state that a regression sees. Leaf `k` is the state's row `k`.

They come from the payoff's expression, so the user chooses no basis. A future value is a smoothed
version of the payoff, and so depends most on whatever has a kink in it. Checkpoints hold networks
of these features, so those of a released model must keep their order and meaning.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any

from wmlmc.expressions.expression import FLAGS, Expression, leaf, operation
from wmlmc.expressions.graph import Graph
from wmlmc.process.dynamics import MARKET, Dynamics

MOST_RANKS = 5
"""So many of the prices in a best-of are features. The sixth seldom becomes the first."""
MOST_KINKS = 6
LEAST_LOG = -12.0
"""A log return is floored here, so that a price absorbed at 0 does not set a feature's scale."""


def state_prices(dynamics: Dynamics) -> list[Expression]:
    logs = [scheme.logarithmic for scheme in dynamics.schemes]
    return [operation("exp", leaf(k)) if log else leaf(k) for k, log in enumerate(logs)]


def random_discount(dynamics: Dynamics) -> Any:
    """Return the factor that a random short rate adds to the curve's discount."""
    if not dynamics.short_rate:
        return 1.0
    return operation("exp", -leaf(list(dynamics.state).index((MARKET, "rate_integral"))))


def features_of(
    payoff: Any, extra: Sequence[Any], dynamics: Dynamics, assets: Sequence[int]
) -> list[Any]:
    """Return distinct features of `assets` for a value that ends as `payoff`, the best first."""
    prices = list(map(state_prices(dynamics).__getitem__, assets))
    features = [*_kinked(Graph([payoff]), prices), *prices, *extra]
    for number, (owner, name) in islice(enumerate(dynamics.state), dynamics.assets, None):
        if owner != MARKET and owner not in assets:
            continue
        if name == "variance":  # The payoff's kink is rounded in proportion to its root.
            features.append(operation("sqrt", operation("maximum", leaf(number), 0.0)))
        elif owner != MARKET or name == "excess_rate":
            features.append(leaf(number))
    if len(assets) == 1 and dynamics.schemes[only := assets[0]].logarithmic:
        features.append(operation("maximum", leaf(only), dynamics.start[only] + LEAST_LOG))
    distinct = Graph(features)
    return [distinct.sources[number] for number in dict.fromkeys(distinct.outputs)]


def _kinked(graph: Graph, prices: Sequence[Expression]) -> list[Any]:
    """Return the functions of several assets in which the payoff has a kink or a jump."""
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
        if op == "call":  # Nothing can be seen inside it, so guess.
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
    """Return the operands of nested maxima or minima, and add their nodes to `chained`."""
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
    """Return the node that this one merely shifts or scales."""
    while True:
        op, operands, _ = graph.nodes[number]
        varying = [each for each in operands if graph.nodes[each][0] != "constant"]
        if op not in ("add", "subtract", "multiply") or len(varying) != 1:
            return number
        number = varying[0]


def _ranks(rivals: Sequence[Any], op: str) -> list[Any]:
    """Return the highest few, or the lowest few, in order, by an insertion sort."""
    opposite = "minimum" if op == "maximum" else "maximum"
    leaders: list[Any] = []
    for rival in rivals:
        for place, leader in enumerate(leaders):
            leaders[place], rival = operation(op, leader, rival), operation(opposite, leader, rival)
        if len(leaders) < MOST_RANKS:
            leaders.append(rival)
    return leaders
