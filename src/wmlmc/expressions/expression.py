"""Numbers that record what is done to them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

FLAGS = frozenset(
    ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not")
)
"""Operations whose value is 1 for true and 0 for false."""
JUMPS = FLAGS | {"floor", "ceil", "trunc"}
"""The only operations whose value can jump as their operands vary."""

branching: ContextVar[Callable[[Expression], bool] | None] = ContextVar("branching", default=None)
"""Decides which way an `if` goes, while `tracing.explore` runs a function."""


class Expression:
    """A node of a graph. Build one with arithmetic, comparisons, ufuncs, `where` and `clip`.

    `op` is the name of a NumPy function of the `operands`, which are expressions or floats. The
    exceptions are "normal_cdf", "erf" and "erfc"; "chain", a product that is 0 wherever its first
    factor is; "take", "cell" and "whole", which look up a table; and "leaf", "call" and "result",
    which have a `label`.
    """

    __slots__ = ("label", "op", "operands")

    def __init__(self, op: str, operands: tuple[Any, ...], label: Hashable = None) -> None:
        self.op, self.operands, self.label = op, operands, label

    def __add__(self, other: Any) -> Expression:
        return self if type(other) is int and not other else _binary("add", self, other)

    def __mul__(self, other: Any) -> Expression:
        one = type(other) in (int, float) and other == 1
        return self if one else _binary("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Expression:
        return _binary("subtract", self, other)

    def __rsub__(self, other: Any) -> Expression:
        return _binary("subtract", other, self)

    def __truediv__(self, other: Any) -> Expression:
        return _binary("divide", self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return _binary("divide", other, self)

    def __pow__(self, other: Any) -> Any:
        return _power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return _power(other, self)

    def __neg__(self) -> Expression:
        return self * -1.0

    def __abs__(self) -> Expression:
        return Expression("absolute", (self,))

    def __lt__(self, other: Any) -> Expression:
        return _binary("less", self, other)

    def __le__(self, other: Any) -> Expression:
        return _binary("less_equal", self, other)

    def __gt__(self, other: Any) -> Expression:
        return _binary("less", other, self)

    def __ge__(self, other: Any) -> Expression:
        return _binary("less_equal", other, self)

    def __eq__(self, other: Any) -> Expression:  # type: ignore[override]
        return _binary("equal", self, other)

    def __ne__(self, other: Any) -> Expression:  # type: ignore[override]
        return _binary("not_equal", self, other)

    def __and__(self, other: Any) -> Expression:
        return _bitwise("logical_and", self, other)

    def __or__(self, other: Any) -> Expression:
        return _bitwise("logical_or", self, other)

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Expression:
        return _bitwise("logical_not", self)

    def __bool__(self) -> bool:
        decide = branching.get()
        if decide is None:
            raise TypeError(
                "an expression has a value on every path, so it is neither true nor false: use "
                "np.where, np.maximum, np.minimum, & and | in place of if, max, min, and, or"
            )
        return decide(truth(self))

    def __float__(self) -> NoReturn:
        raise TypeError("it converts a value to a plain number, or stores it in a plain array")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(getattr(x, "ndim", 0) for x in inputs):
            return NotImplemented
        return apply(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if kwargs or len(args) != 3 or function not in (np.where, np.clip):
            return NotImplemented
        if function is np.where:
            return where(*args)
        x, low, high = args
        x = x if low is None else np.maximum(x, low)
        return x if high is None else np.minimum(x, high)


@dataclass(frozen=True, eq=False)
class Call:
    """A function that the graph cannot see into."""

    function: Callable[[Any, Any], Sequence[Any]]
    """From an array `(inputs, paths)` and an array of scalars, to a row for each output."""
    inputs: int
    scalars: int
    outputs: int
    address: int = 0
    """Of the same as machine code, if there is any: see `Outside` in `machine.pyx`."""

    def __call__(self, inputs: Sequence[Any], scalars: Sequence[Any]) -> list[Expression]:
        """The `scalars` must be the same on every path."""
        called = Expression("call", (*inputs, *scalars), self)
        return [Expression("result", (called,), k) for k in range(self.outputs)]


def leaf(label: Hashable) -> Expression:
    """An input. Leaves with equal labels are the same input."""
    return Expression("leaf", (), label)


def apply(ufunc: Any, *operands: Any) -> Any:
    """A ufunc of expressions or numbers."""
    plain = [x.item() if isinstance(x, np.generic | np.ndarray) else x for x in operands]
    if Expression not in map(type, plain):
        return ufunc(*plain).item()
    if ufunc.__name__ not in _UFUNCS:
        raise TypeError(f"it uses {ufunc.__name__}")
    return _UFUNCS[ufunc.__name__](*plain)


def operation(op: str, *operands: Any) -> Expression:
    return Expression(op, tuple([x if type(x) is Expression else float(x) for x in operands]))


def normal_cdf(x: Expression) -> Expression:
    """Good to 1e-14, and constant beyond 15 deviations."""
    return Expression("normal_cdf", (x,))


def where(condition: Any, a: Any, b: Any) -> Any:
    if a is b or not isinstance(condition, Expression):
        return a if a is b or condition else b
    chosen = truth(condition)
    if is_flag(a) and is_flag(b):
        return (chosen & a) | (~chosen & b)
    (first, x), (second, y) = as_multiple(a), as_multiple(b)
    if x is y is not None:  # a branch on time then costs nothing for each path
        return operation("where", chosen, first, second) * x
    return operation("where", chosen, a, b)


def as_multiple(value: Any) -> tuple[float, Expression | None]:
    """The number and the expression of which `value` is the product, if it is one."""
    if type(value) is Expression and value.op == "multiply":
        for number, other in (value.operands, value.operands[::-1]):
            if type(number) is float:
                return number, other
    return 1.0, None


def is_flag(value: Any) -> bool:
    return value.op in FLAGS if type(value) is Expression else isinstance(value, bool | np.bool_)


def real(value: Any) -> Any:
    """The same number, but no longer a flag."""
    if type(value) is not Expression:
        return float(value)
    return Expression("positive", (value,)) if value.op in FLAGS else value


def truth(value: Any) -> Any:
    if type(value) is not Expression:
        return bool(value)
    return value if value.op in FLAGS else value != 0.0


def _binary(op: str, a: Any, b: Any) -> Expression:
    if type(a) is not Expression:
        a = float(a)
    elif type(b) is not Expression:
        if type(b) is not float and (
            getattr(b, "ndim", False) or getattr(b, "dtype", None) == np.object_
        ):
            return NotImplemented  # type: ignore[no-any-return]
        b = float(b)
    return Expression(op, (a, b))


def _logic(op: str, *operands: Any) -> Expression:
    return operation(op, *map(truth, operands))


def _bitwise(op: str, *operands: Any) -> Expression:
    if not all(is_flag(x) or (type(x) is int and x in (0, 1)) for x in operands):
        raise TypeError("it works on the bits of numbers that are not comparisons")
    return _logic(op, *operands)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Expression):
        return operation("power", base, exponent)
    if exponent == 0.5:
        return operation("sqrt", base)
    if exponent not in range(-8, 9):
        return operation("power", base, exponent)
    whole = math.prod([base] * int(abs(exponent)), start=1.0)
    return whole if exponent >= 0 else 1.0 / whole


def _rint(x: Expression) -> Any:
    """A half goes to the even neighbour."""
    below = operation("floor", x)
    odd = operation("floor", 0.5 * below) != 0.5 * below
    return below + ((x - below > 0.5) | ((x - below == 0.5) & odd))


LIBRARY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arcsinh"),
    *("expm1", "log1p", "log10", "erf", "erfc", "floor", "ceil", "trunc"),
)
"""Rare functions of one argument, which the machine leaves to the C library."""
_DIRECT = (
    *("add", "subtract", "multiply", "divide", "maximum", "minimum", "absolute", "sqrt", "exp"),
    *("log", "less", "less_equal", "equal", "not_equal", *LIBRARY),
)
_LOGIC = {"and": "logical_and", "or": "logical_or", "xor": "not_equal"}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: partial(operation, name) for name in _DIRECT},
    **{f"logical_{name}": partial(_logic, op) for name, op in _LOGIC.items()},
    **{f"bitwise_{name}": partial(_bitwise, op) for name, op in _LOGIC.items()},
    "logical_not": partial(_logic, "logical_not"),
    "invert": partial(_bitwise, "logical_not"),
    "greater": lambda a, b: operation("less", b, a),
    "greater_equal": lambda a, b: operation("less_equal", b, a),
    "negative": lambda x: -x,
    "positive": real,
    "conjugate": real,
    # From NumPy 2.5, `.real` and `.imag` of an array of objects are ufuncs.
    "real": real,
    "imag": lambda x: 0.0,
    "fabs": abs,
    "power": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "sign": lambda x: where(x > 0.0, 1.0, where(x < 0.0, -1.0, x)),
    "heaviside": lambda x, at_0: where(x > 0, 1.0, where(x < 0, 0.0, where(x == 0, at_0, x))),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "fmax": lambda a, b: where(a != a, b, where(b != b, a, operation("maximum", a, b))),
    "fmin": lambda a, b: where(a != a, b, where(b != b, a, operation("minimum", a, b))),
    "rint": _rint,
    "isfinite": lambda x: abs(x) < math.inf,
    "ndtr": lambda x: 0.5 * operation("erfc", x * -math.sqrt(0.5)),
}
