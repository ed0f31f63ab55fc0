"""Finds controls for a payoff by reading its expression, so a user's gains as a built-in does.

Wherever the expression has a kink in a sum of prices, an option on the matching sum of log prices
has a kink in about the same place, and a mean that many models know.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wmlmc.expressions.graph import Graph
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.techniques.known import Control
from wmlmc.pricing.techniques.laws import Law, Part
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading

MAX_KINKS = 4
"""Only this many of a payoff's kinks get controls. Each costs a mean and a column of the trial."""
Linear = dict[Any, float]
"""A linear form holds the factor of each observation, and the constant under the key None."""


def candidates(graph: Graph, model: Model, smooth: bool) -> list[Control]:
    """Return controls for the graph's one output. If `smooth`, none of them jumps."""
    read = list(dict.fromkeys(x.observation for x in graph.leaves() if isinstance(x, Reading)))
    found: list[Control] = []
    for parts, strike, sign in list(dict.fromkeys(_kinks(graph)))[-MAX_KINKS:]:
        found.append(Control("forward", parts))
        # An option on one price would be its own control: a formula, and no simulation.
        if len(read) > 1 or not isinstance(read[0], seen.Price):
            found += _options(parts, strike, sign, model, ("option",) if smooth else ("triggered",))
    for each in read:
        end = max(each.dates)
        last, whole = (
            (Part(1.0, each.asset, (end,), (1.0,)),),
            (Part(1 / end, each.asset, (end,), ()),),
        )
        if isinstance(each, seen.Forecast) and end == max(max(x.dates) for x in read):
            found.append(Control("forecast", last))
        elif isinstance(each, seen.Barrier) and each.level > 0:
            # Options at the barrier hedge it statically.
            kinds = ("option",) if smooth else ("option", "digital")
            found += _options(last, each.level, -each.side, model, kinds)
            if isinstance(each, seen.Corridor):
                found += _options(last, each.upper, 1.0, model, kinds)
        elif isinstance(each, seen.Extremum):
            spot = model.initial_prices[each.asset]
            for parts in (last,) if each.rule is seen.Rule.DATES else (last, whole):
                found += [
                    Control("forward", parts),
                    *_options(parts, spot, -each.side, model, ("option",)),
                ]
    if model.conditional:  # a random variance couples levels poorly, so these two are slow
        found += [*_returns(graph, read), *_geometric_options(graph, read)]
    if any(each.pays == "conditioned" for each in found):
        return [each for each in found if each.pays == "conditioned"]  # it leaves too little to fit
    return list(dict.fromkeys(found))


def noise_candidates(times: Sequence[float]) -> list[Control]:
    """Return a spline in a one-factor model's Brownian motion, at the end and half way."""
    ends = dict.fromkeys((times[-1], times[len(times) // 2]))
    return [
        Control("noise", (Part(1.0, 0, (end,), (1.0,)),), strike=strike)
        for end in ends
        for strike in (-1.0, 0.0, 0.5, 1.0, 2.0)
    ]


def _returns(graph: Graph, read: Sequence[seen.Observation]) -> Iterator[Control]:
    """Yield options on a return, of which a smoothed forward start is a multiple."""
    if len(read) != 2 or not all(isinstance(each, seen.Forecast) for each in read):
        return
    early, late = sorted(read, key=lambda each: each.dates)
    parts = tuple(Part(1.0, 0, each.dates, (1.0,)) for each in (early, late))
    products = ([graph.nodes[k][2] for k in of] for op, of, _ in graph.nodes if op == "multiply")
    strikes = [by for mean, by in products if mean == Reading(early, "mean") and type(by) is float]
    for strike in [each for each in strikes if each > 0][-MAX_KINKS:] or [1.0]:
        for sign in (1.0, -1.0):
            yield Control("return", parts, (-1.0, 1.0), 0.0, strike, sign)


def _geometric_options(graph: Graph, read: Sequence[seen.Observation]) -> Iterator[Control]:
    """Yield the options on a geometric average, if that is all that the payoff observes."""
    total = read[0] if len(read) == 1 else None
    if not (isinstance(total, seen.Sum) and total.log and len(total.dates) > 1):
        return
    parts = (Part(1.0, total.asset, total.dates, total.weights),)
    for op, operands, _ in graph.nodes:
        given = {graph.nodes[k][0]: k for k in operands}
        if op == "subtract" and given.keys() == {"exp", "constant"}:
            (line,) = Graph(graph.sources[given["exp"]].operands).evaluate(lambda _: np.arange(2.0))
            (shift, end), strike = line.tolist(), graph.nodes[given["constant"]][2]
            if strike > 0 and 0 < end - shift < math.inf:
                sign = 1.0 if operands[0] == given["exp"] else -1.0
                yield Control("option", parts, (end - shift,), shift, strike, sign)


def _options(
    parts: tuple[Part, ...], strike: float, sign: float, model: Model, kinds: Sequence[str]
) -> Iterator[Control]:
    """Yield controls of these `kinds`. Without a normal law, an "option" replaces a "triggered"."""
    law = Law(model, parts)
    if not (law.normal or model.cumulant(law.exposure)):
        return
    for pays in kinds:
        if pays == "triggered" and law.normal and len(law.shares) > 1:
            mean, deviation, _ = law.normal
            at_once = (
                len({(part.dates, part.weights) for part in parts}) == len(parts[0].weights) == 1
            )
            trigger = mean + deviation * max(-8.0, min(law.depth(strike), 8.0))
            yield Control(
                "conditioned" if at_once else pays, parts, law.in_logs, -trigger, strike, sign
            )
        elif strike > 0 and min(law.in_logs) > 0:
            shift = math.log(law.size) - law.centre
            yield Control(
                pays.replace("triggered", "option"), parts, law.in_logs, shift, strike, sign
            )


def _kinks(graph: Graph) -> Iterator[tuple[tuple[Part, ...], float, float]]:
    """Yield each sum of prices that a maximum or minimum compares with a number, and the number."""
    uses, forms = graph.uses(), list[Linear | None]()
    for op, operands, label in graph.nodes:
        given = [forms[operand] for operand in operands]
        form: Linear | None = None
        if op == "constant":
            form = {None: label}
        elif op == "leaf" and isinstance(label, Reading):
            plain = isinstance(label.observation, seen.Price | seen.Sum | seen.Integral)
            if plain and not label.observation.log:  # type: ignore[attr-defined]
                form = {label.observation: 1.0}
        elif given and None not in given:
            first: Any = given[0]
            second: Any = given[-1]
            if op in ("add", "subtract", "maximum", "minimum"):
                # A long sum is extended in place, or it would take quadratic time.
                form = first if uses[operands[0]] == 1 else dict(first)
                for key, factor in list(second.items()):
                    form[key] = form.get(key, 0.0) + (factor if op == "add" else -factor)
                if op in ("maximum", "minimum"):
                    yield from _struck(form)
                    form = None
            elif op == "negative":
                form = {key: -factor for key, factor in first.items()}
            elif op in ("multiply", "divide") and list(second) == [None] and second[None]:
                by = second[None] if op == "multiply" else 1 / second[None]
                form = {key: by * factor for key, factor in first.items()}
            elif op == "multiply" and list(first) == [None]:
                form = {key: first[None] * factor for key, factor in second.items()}
        forms.append(form)


def _struck(form: Linear) -> Iterator[tuple[tuple[Part, ...], float, float]]:
    constant = form.pop(None, 0.0)
    sign = math.copysign(1.0, math.fsum(form.values()))
    parts, dated = [], dict[int, dict[float, float]]()
    for each, factor in form.items():
        if isinstance(each, seen.Price):
            dated.setdefault(each.asset, {})[each.dates[0]] = sign * factor
        else:
            parts.append(Part(sign * factor, each.asset, each.dates, getattr(each, "weights", ())))
    for asset, weights in dated.items():
        if len(weights) == 1:
            parts.append(Part(sum(weights.values()), asset, tuple(weights), (1.0,)))
        else:
            parts.append(Part(1.0, asset, tuple(weights), tuple(weights.values())))
    # The logarithms' weights must have one sign on each asset, or their law may not exist.
    mixed = any(min(part.weights or [1]) <= 0 or not part.factor for part in parts)
    if parts and math.isfinite(constant) and not mixed:
        yield tuple(parts), -sign * constant, sign
