"""NumPy's ufuncs on symbols. At least one operand of each is a symbol."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from wmlmc._kernels.user.symbols import (
    REALS,
    WIDTH,
    WORDS,
    Symbol,
    broadcast,
    is_flag,
    logic,
    real,
    record,
    select,
    truth,
    vector,
)

ROUNDER = 1.5 * 2.0**52
"""Adding it rounds to an integer, which the low bits then hold."""
LOG2_HIGH = 0.693145751953125
LOG2_LOW = 1.4286068203094173e-06
"""They sum to log 2, and the first is short enough to multiply exactly."""
SMALLEST = sys.float_info.min


def intrinsic(name: str, x: Any) -> Symbol:
    return record(f"$ = call {REALS} @llvm.{name}.v{WIDTH}f64({REALS} {{0}})", real(x))


def library(name: str, *operands: Any) -> Symbol:
    """A function of the C library, lane by lane; or once, if all paths agree."""
    varying = any(getattr(each, "varying", False) for each in operands)
    lines, places, built = [], range(len(operands)), "undef"
    for lane in range(WIDTH if varying else 1):
        lines += [f"$.{lane}.{k} = extractelement {REALS} {{{k}}}, i32 {lane}" for k in places]
        arguments = ", ".join(f"double $.{lane}.{k}" for k in places)
        lines.append(f"$.{lane} = call double @{name}({arguments})")
        target = "$" if lane == WIDTH - 1 else f"$.upto{lane}"
        lines.append(f"{target} = insertelement {REALS} {built}, double $.{lane}, i32 {lane}")
        built = target
    if not varying:
        lines.append(broadcast("$.0"))
    return record("\n".join(lines), *map(real, operands))


def _bits(instruction: str, x: Symbol, word: int) -> Any:
    return record(
        f"$.in = bitcast {REALS} {{0}} to {WORDS}\n"
        f"$.out = {instruction} {WORDS} $.in, {vector('i64', word)}\n"
        f"$ = bitcast {WORDS} $.out to {REALS}",
        x,
    )


def _polynomial(x: Any, coefficients: list[float]) -> Any:
    """By even and odd powers, which halves the chain of dependent operations."""
    square, sums = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        total: Any = half[-1]
        for coefficient in half[-2::-1]:
            total = total * square + coefficient
        sums.append(total)
    return sums[0] + x * sums[1]


def exp(x: Any) -> Any:
    x = select(x < -750.0, -750.0, select(x > 710.0, 710.0, x))
    twos = (x * math.log2(math.e) + ROUNDER) - ROUNDER
    rest = x - twos * LOG2_HIGH - twos * LOG2_LOW
    value = _polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    # In two halves, so that overflow and underflow come out by themselves.
    half = (0.5 * twos + ROUNDER) - ROUNDER
    for exponent in (half, twos - half):
        value = value * _bits("shl", exponent + (ROUNDER + 1023), 52)
    return value


def log(x: Any) -> Any:
    x = real(x)
    tiny = x < SMALLEST
    normal = select(tiny, x * 2.0**54, x)
    twos = _bits("or", _bits("lshr", normal, 52), 0x433 << 52) - (2.0**52 + 1023)
    fraction = _bits("or", _bits("and", normal, (1 << 52) - 1), 1023 << 52)
    high = fraction > math.sqrt(2)
    twos, fraction = twos + high - 54.0 * tiny, select(high, 0.5 * fraction, fraction)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    series = ratio * _polynomial(ratio * ratio, [2 / k for k in range(1, 21, 2)])
    value = select(x < math.inf, twos * math.log(2) + series, x)
    return select(x > 0.0, value, select(x == 0.0, -math.inf, math.nan))


def power(base: Any, exponent: Any) -> Any:
    base, exponent = real(base), real(exponent)
    if isinstance(exponent, Symbol):
        if not isinstance(base, Symbol) and base > 0 and base != 1:
            return exp(exponent * math.log(base))
        return library("pow", base, exponent)
    if exponent == 0.5:
        return intrinsic("sqrt", base)
    if not exponent.is_integer():
        return exp(exponent * log(base))
    if abs(exponent) > 8:
        return library("pow", base, exponent)
    whole = math.prod([base] * int(abs(exponent)), start=1.0)
    return whole if exponent >= 0 else 1.0 / whole


def _extreme(beats: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """A NaN in either operand comes through."""
    if not isinstance(a, Symbol):
        a, b = b, a
    chosen = select(beats(b, a), b, a)
    return select(b != b, b, chosen)


def _bitwise(instruction: str, a: Any, b: Any = True) -> Symbol:
    # `np.zeros_like` cannot tell that an array of symbols holds flags.
    if not all(is_flag(x) or (type(x) is int and x in (0, 1)) for x in (a, b)):
        raise TypeError("it works on the bits of integers")
    return logic(instruction, a, b)


def _unchanged(x: Any) -> Any:
    return x


UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": _unchanged,
    "conjugate": _unchanged,
    # From NumPy 2.5, `.real` and `.imag` of an array of objects are ufuncs.
    "real": _unchanged,
    "imag": lambda x: 0.0,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "maximum": partial(_extreme, operator.gt),
    "minimum": partial(_extreme, operator.lt),
    "exp": exp,
    "log": log,
    "power": power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "sign": lambda x: select(x > 0.0, 1.0, select(x < 0.0, -1.0, x)),
    "heaviside": lambda x, at_0: select(x > 0, 1.0, select(x < 0, 0.0, select(x == 0, at_0, x))),
    "isnan": lambda x: x != x,
    "isfinite": lambda x: intrinsic("fabs", x) < math.inf,
    "absolute": partial(intrinsic, "fabs"),
    "invert": partial(_bitwise, "xor"),
    "logical_not": lambda x: logic("xor", truth(x), True),
    **{f"bitwise_{name}": partial(_bitwise, name) for name in ("and", "or", "xor")},
    **{f"logical_{name}": partial(logic, name) for name in ("and", "or", "xor")},
    **{name: partial(intrinsic, name) for name in ("sqrt", "fabs", "floor", "ceil", "trunc")},
    **{f"arc{name}": partial(library, f"a{name}") for name in ("sin", "cos", "tan", "sinh")},
    **{
        name: partial(library, name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "expm1", "log1p", "log10", "erf")
    },
}
