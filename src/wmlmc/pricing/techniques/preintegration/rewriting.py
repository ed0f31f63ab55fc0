"""Reads a payoff's expression as a piecewise sum, node by node."""

from __future__ import annotations

import math
from typing import Any

from wmlmc.expressions.expression import FLAGS, Expression, leaf, operation
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.techniques.preintegration.comparisons import Comparisons, Extreme, Value, sign_of
from wmlmc.pricing.techniques.preintegration.piecewise import (
    ONE,
    Piecewise,
    coefficient_of,
    constant,
    raised,
    scaled,
)
from wmlmc.pricing.techniques.preintegration.variables import OutsideError, Variables
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule

READABLE = (seen.Price, seen.Barrier, seen.Extremum)
"""The algebra can see into these observations, if they are made on dates."""
_KNOWN = (seen.Spot, seen.Discount, seen.Known)


def is_readable(label: Any) -> bool:
    each = label.observation if isinstance(label, Reading) else None
    return each is not None and type(each) in READABLE and each.rule is Rule.DATES


class Rewriting:
    """A node that is outside the algebra becomes an opaque variable."""

    def __init__(self, variables: Variables, graph: Graph) -> None:
        self.variables, self.algebra, self.graph = variables, variables.algebra, graph
        # A basket that has only a kink gains more from its controls.
        self.comparisons = Comparisons(variables, any(op in FLAGS for op, _, _ in graph.nodes))

    def piecewise(self) -> Piecewise:
        """Return the graph's one output as a piecewise sum."""
        graph = self.graph
        values: list[Value] = []
        known: list[bool] = []
        self.algebra.spend(len(graph.nodes))
        for (op, operands, label), source in zip(graph.nodes, graph.sources, strict=True):
            is_known = op != "leaf" or isinstance(label, _KNOWN)
            known.append(is_known and all(known[operand] for operand in operands))
            try:
                if known[-1]:
                    values.append(constant(source))
                elif op == "leaf":
                    values.append(self._reading(label, source))
                else:
                    values.append(self._operation(op, [values[x] for x in operands], source))
            except (OutsideError, ArithmeticError):
                values.append(self.variables.opaque(source))
        return self._written(values[graph.outputs[0]], graph.sources[graph.outputs[0]])

    def _written(self, value: Value, source: Expression) -> Piecewise:
        try:
            return self.comparisons.written(value)
        except (OutsideError, ArithmeticError):
            return self.variables.opaque(source)

    def _reading(self, label: Any, source: Expression) -> Piecewise:
        variables = self.variables
        if not is_readable(label) or max(label.observation.dates) <= variables.start:
            raise OutsideError
        each = label.observation
        if isinstance(each, seen.Price):
            if each.log:
                raise OutsideError
            return variables.price(each, source)
        if isinstance(each, seen.Extremum):
            return variables.extremum(each, source)
        alive = variables.survival(each.dates, each.asset, each.side, each.level)
        if label.row == "alive":
            return alive
        # A rebate is one paid at the end, and interest. That is small, and is left as sampled.
        late = leaf(seen.Discount(max(each.dates)))
        interest = source - late * (1 - leaf(Reading(each, "alive")))
        paid = scaled(self.algebra.negation(alive), late)
        variables.slight += 1
        return self.algebra.add(paid, variables.opaque(interest))

    def _operation(self, op: str, given: list[Value], source: Expression) -> Value:
        algebra, compare = self.algebra, self.comparisons
        numbers: list[Any] = [None if isinstance(x, Extreme) else coefficient_of(x) for x in given]
        if all(number is not None for number in numbers):
            return constant(_without_u(op, numbers))
        if any(type(number) is float and not math.isfinite(number) for number in numbers):
            return self._with_infinity(op, given, numbers)
        if op in ("less", "less_equal"):
            return compare.exceeds(given[1], given[0], op == "less")
        if op in ("equal", "not_equal"):
            a, b = given
            same = algebra.multiply(compare.exceeds(a, b, False), compare.exceeds(b, a, False))
            return same if op == "equal" else algebra.negation(same)
        if op in ("maximum", "minimum"):
            return compare.extreme(1.0 if op == "maximum" else -1.0, *given)
        if op == "absolute":
            return compare.extreme(1.0, given[0], compare.affine(given[0], -1.0, 0.0))
        if (moved := self._moved_extreme(op, given, numbers)) is not None:
            return moved
        a, *rest = map(self._written, given, source.operands)
        if op in ("add", "subtract"):
            return (algebra.add if op == "add" else algebra.subtract)(a, *rest)
        if op in ("multiply", "logical_and"):
            return algebra.multiply(a, *rest)
        if op == "logical_not":
            return algebra.negation(a)
        if op == "logical_or":
            return algebra.either(a, *rest)
        # The branch that is not taken may be undefined, which a product with 0 would not hide.
        if op == "where" and all(map(self._is_finite, rest)):
            return algebra.where(a, *rest)
        if op == "divide":
            return algebra.multiply(a, self._power(rest[0], -1.0))
        if op == "sqrt" or (op == "power" and type(numbers[1]) is float):
            return self._power(a, 0.5 if op == "sqrt" else numbers[1])
        if op == "trunc" and source.operands[0].op in FLAGS:
            return a
        raise OutsideError

    def _moved_extreme(self, op: str, given: list[Value], numbers: list[Any]) -> Value | None:
        """A maximum stays one when a number is added to it, or scales it."""
        for side, value in enumerate(given if len(given) == 2 else ()):
            number, affine = numbers[1 - side], self.comparisons.affine
            if not isinstance(value, Extreme) or number is None:
                continue
            if op == "add" or (op == "subtract" and not side):
                return affine(value, 1.0, number if op == "add" else -number)
            if op == "subtract":
                return affine(value, -1.0, number)
            if (op == "multiply" or (op == "divide" and not side)) and sign_of(number):
                return affine(value, number if op == "multiply" else 1 / number, 0.0)
        return None

    def _with_infinity(self, op: str, given: list[Value], numbers: list[Any]) -> Value:
        """Treat an infinity as a level that is never reached, or a running extremum's start."""
        side = next(k for k, x in enumerate(numbers) if type(x) is float and not math.isfinite(x))
        if op in ("less", "less_equal") and not math.isnan(numbers[side]):
            return ONE if (numbers[side] > 0) == side else {}
        if numbers[side] == {"minimum": math.inf, "maximum": -math.inf}.get(op):
            return given[1 - side]
        raise OutsideError

    def _power(self, base: Piecewise, exponent: float) -> Piecewise:
        if len(base) != 1:
            raise OutsideError
        (((powers, *ends), coefficient),) = base.items()
        allowed = sign_of(coefficient) > 0 or (exponent == -1 and sign_of(coefficient))
        if ends != [None, None] or not allowed or not self.variables.are_positive(powers):
            raise OutsideError
        return {(raised(powers, exponent), None, None): coefficient**exponent}

    def _is_finite(self, terms: Piecewise) -> bool:
        sampled = self.variables.sampled
        return all(sampled[variable].op == "leaf" for term in terms for variable, _ in term[0])


def _without_u(op: str, operands: list[Any]) -> Any:
    """Apply the same operation to values that reflected out not to depend on u."""
    if op in ("call", "result"):
        raise OutsideError
    result = operation(op, *operands)
    if any(isinstance(each, Expression) for each in operands):
        return result
    return float(Graph([result]).evaluate(float)[0])
