"""Finds controls for a payoff by reading its expression, so a user's gains as a built-in does.

Wherever the expression bends or jumps in a sum of prices, an option on the matching sum of log
prices bends in about the same place, and has a mean that many models know.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from wmlmc._kernels import observations as seen
from wmlmc._kernels.observations import Reading
from wmlmc.expressions.expression import Expression, operation, where
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path, excess
from wmlmc.pricing.techniques.laws import Law, Part

MAX_KINKS = 4
"""For one payoff. Each control costs its mean, and a column of the trial."""
Linear = dict[Any, float]
"""The factor of each observation, and under None the constant."""


class Control(NamedTuple):
    """As a recipe holds it. U is the sum of `parts`, and L that of their logarithms."""

    pays: str
    """"forward": U. "option": the excess of exp(L + shift) over the strike. "digital": 1 where
    that is positive. "triggered": the excess of U, where L + shift is positive.
    "return": the excess of the second part's price over the first's, smoothed."""
    parts: tuple[Part, ...]
    in_logs: tuple[float, ...] = ()
    shift: float = 0.0
    strike: float = 0.0
    sign: float = 1.0
    integrated: bool = False
    """Preintegrated, as the value that it controls is."""

    @property
    def name(self) -> str:
        several = len(self.parts) > 1 or len(self.parts[0].weights) != 1
        subject = "basket" if len(self.parts) > 1 else "average" if several else "price"
        if self.pays == "forward":
            return f"forward of the {subject}"
        kind = f"{'call' if self.sign > 0 else 'put'} at {self.strike:.5g}"
        if self.pays == "return":
            return f"{kind} on the ratio of two prices"
        if self.pays == "triggered":
            return f"{kind}, paid where the geometric {subject} says"
        kind = f"digital {kind}" if self.pays == "digital" else kind
        return f"{kind} on the {'geometric ' * several}{subject}"

    def expression(self, path: Path) -> Expression:
        if self.pays == "forward":
            return _summed(path, self.parts, [part.factor for part in self.parts], False)
        if self.pays == "return":
            (start,), (end,) = (part.dates for part in self.parts)
            kind = "call" if self.sign > 0 else "put"
            return Path(path.setting, end).struck_at(start, self.strike, kind, per_share=True)
        if len(self.parts) == len(self.parts[0].weights) == 1 and self.pays != "triggered":
            # The price itself, which later techniques can see through.
            underlying = Control("forward", self.parts).expression(path)
        else:
            logs = _summed(path, self.parts, self.in_logs, True) + self.shift
            if self.pays == "triggered":
                paid = Control("forward", self.parts).expression(path) - self.strike
                return where(self.sign * logs > 0, self.sign * paid, 0.0)
            underlying = operation("exp", logs)
        if self.pays == "digital":
            return underlying > self.strike if self.sign > 0 else underlying < self.strike
        if self.pays != "option":
            raise ValueError(f"no control pays {self.pays!r}")
        return excess(underlying, self.strike, self.sign)

    def mean(self, law: Law, error: float) -> float | None:
        """Of `expression`, or None if it cannot be had to within `error`."""
        if self.pays == "forward":
            return law.forward
        if self.pays == "triggered":
            return law.triggered(self.strike, self.sign)[1]
        size = 1.0 if self.pays == "digital" else 2 * self.strike
        found = law.binaries(math.log(self.strike) - self.shift, self.sign, error / size)
        if found is None or self.pays == "digital":
            return found and found[1]
        return self.sign * (math.exp(self.shift) * found[0] - self.strike * found[1])


def candidates(graph: Graph, model: Model, smooth: bool) -> list[Control]:
    """For the graph's one output. If `smooth`, none that jumps, as Greeks' bumps magnify that."""
    read = [x.observation for x in graph.leaves() if isinstance(x, Reading)]
    kinks = list(dict.fromkeys(_kinks(graph)))[-MAX_KINKS:]
    found = [Control("forward", parts) for parts, _, _ in kinks]
    for each in dict.fromkeys(read):
        last = (Part(1.0, each.asset, (max(each.dates),), (1.0,)),)
        if isinstance(each, seen.Barrier) and each.level > 0:
            # Options at the barrier hedge it statically.
            found += _options(last, each.level, -each.side, model, ("option", "digital"))
            if isinstance(each, seen.Corridor):
                found += _options(last, each.upper, 1.0, model, ("option", "digital"))
        elif isinstance(each, seen.Extremum):
            spot = model.initial_prices[each.asset]
            whole = (Part(1 / max(each.dates), each.asset, (max(each.dates),), ()),)
            found += [
                Control("forward", last),
                *_options(last, spot, -each.side, model, ("option",)),
            ]
            if each.rule is not seen.Rule.DATES:
                found += [
                    Control("forward", whole),
                    *_options(whole, spot, -each.side, model, ("option",)),
                ]
    for parts, strike, sign in kinks:
        # An option on one price would be its own control: a formula, and no simulation.
        if len(set(read)) > 1 or not isinstance(read[0], seen.Price):
            found += _options(parts, strike, sign, model, ("option", "triggered"))
    found += [*_returns(graph, read), *_geometric_options(graph, read)]
    steady = ("forward", "option", "return")
    return [each for each in dict.fromkeys(found) if not smooth or each.pays in steady]


def _returns(graph: Graph, read: Sequence[seen.Observation]) -> Iterator[Control]:
    """A smoothed forward start is an option on a return, times the price at its start."""
    if len(set(read)) != 2 or not all(isinstance(each, seen.Forecast) for each in read):
        return
    early, late = sorted(set(read), key=lambda each: each.dates)
    parts = tuple(Part(1.0, 0, each.dates, (1.0,)) for each in (early, late))
    operands = (
        [graph.nodes[k][2] for k in operands] for op, operands, _ in graph.nodes if op == "multiply"
    )
    strikes = [by for mean, by in operands if mean == Reading(early, "mean") and type(by) is float]
    for strike in [each for each in strikes if each > 0][-MAX_KINKS:] or [1.0]:
        yield from (
            Control("return", parts, (-1.0, 1.0), 0.0, strike, sign) for sign in (1.0, -1.0)
        )


def _geometric_options(graph: Graph, read: Sequence[seen.Observation]) -> Iterator[Control]:
    """Where the one thing observed is a sum of log prices, the options on its exponential."""
    if len(set(read)) != 1 or not (isinstance(total := read[0], seen.Sum) and total.log):
        return
    parts = (Part(1.0, total.asset, total.dates, total.weights),)
    for op, operands, _ in graph.nodes:
        given = {graph.nodes[k][0]: k for k in operands}
        if op == "subtract" and given.keys() == {"exp", "constant"}:
            exponent = Graph(graph.sources[given["exp"]].operands)
            shift, end = (float(exponent.evaluate(lambda _: x)[0]) for x in (0.0, 1.0))  # noqa: B023
            strike, sign = (
                graph.nodes[given["constant"]][2],
                1.0 - 2 * (operands[0] != given["exp"]),
            )
            if strike > 0 and 0 < end - shift < math.inf:
                yield Control("option", parts, (end - shift,), shift, strike, sign)


def _options(
    parts: tuple[Part, ...], strike: float, sign: float, model: Model, kinds: Sequence[str]
) -> Iterator[Control]:
    law = Law(model, parts)
    size = math.fsum(abs(float(share.sum())) for share in law.shares)
    if not size > 0:
        return
    # To first order, log U is the sum of the log prices, each by its share in the mean.
    totals = [math.fsum(part.weights or part.dates) for part in parts]
    in_logs = tuple(
        float(share.sum()) / size / total for share, total in zip(law.shares, totals, strict=True)
    )
    law = Law(model, parts, in_logs)
    if not (law.normal or model.cumulant(law.exposure)):
        return
    single = len(parts) == len(parts[0].weights) == 1
    for pays in kinds:
        if pays == "triggered":
            if not single and law.normal:
                yield Control(pays, parts, in_logs, -law.triggered(strike, sign)[0], strike, sign)
        elif strike > 0 and min(in_logs) > 0:
            yield Control(pays, parts, in_logs, math.log(size) - law.centre, strike, sign)


def _kinks(graph: Graph) -> Iterator[tuple[tuple[Part, ...], float, float]]:
    """Each sum of prices that a maximum or minimum compares with a number, and that number."""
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
            parts.append(Part(*weights.values(), asset, tuple(weights), (1.0,)))  # type: ignore[call-arg]
        else:
            parts.append(Part(1.0, asset, tuple(weights), tuple(weights.values())))
    # The logarithms' weights must have one sign on each asset, or their law may not exist.
    mixed = any(min(part.weights or [1]) <= 0 or not part.factor for part in parts)
    if parts and math.isfinite(constant) and not mixed:
        yield tuple(parts), -sign * constant, sign


def _summed(path: Path, parts: Sequence[Part], factors: Sequence[float], log: bool) -> Expression:
    total: Any = 0
    for (_, asset, dates, weights), factor in zip(parts, factors, strict=True):
        if not weights:
            term = Path(path.setting, dates[0]).integral(asset, log=log)
        elif len(weights) == 1:
            term = path.price(dates[0], asset, log=log) * weights[0]
        else:
            term = path.sum(dates, weights, asset, log=log)
        total = total + factor * term
    return total  # type: ignore[no-any-return]
