"""Compiles with Numba what cannot be traced: functions that look up tables, or branch often."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from wmlmc._kernels.user.calls import is_jitted
from wmlmc._kernels.user.step import Coefficient
from wmlmc._kernels.user.symbols import WIDTH

# An exception that left a cfunc would be printed, so `work` runs under a `try`. The task that
# failed is then repeated in Python, which finds the cause.
COEFFICIENT = """
def work(rows):
    t = rows[{size}, 0]
    for i in range({width}):
        value = function({arguments})
        {assignments}

def callback(buffer):
    rows = numba.carray(buffer, ({rows}, {width}))
    try:
        work(rows)
    except Exception:
        for i in range({width}):
            rows[{size} + 1, i] = np.nan
"""
PAYOFF = """
def work(observed, discounts, values):
    prices = np.empty((len(values), {shape}))
    columns = prices.reshape(len(values), len(observed))
    for i in range(len(values)):
        for k in range(len(observed)):
            columns[i, k] = observed[k, i]
    paid = function(prices)
    if paid.shape[0] != len(values) or paid.size != len(values) * {flows}:
        return 0
    finite = True
    for i in range(len(values)):
        total = 0.0
        for k in range({flows}):
            total += {discounted}
        values[i] = total
        finite &= np.isfinite(total)
    return int(finite)

def callback(observed, discounts, values, lanes):
    rows, factors = numba.carray(observed, ({rows}, lanes)), numba.carray(discounts, {dates} + 1)
    try:
        return work(rows, factors, numba.carray(values, lanes))
    except Exception:
        return 0
"""


def compile_coefficient(coefficient: Coefficient) -> Any:
    """A cfunc for `assembly.outside_call`, whose inputs are the state and then the time."""
    shape = coefficient.shape
    size = shape[0] if shape else 1
    x = "(" + "".join(f"rows[{k}, i], " for k in range(size)) + ")" if shape else "rows[0, i]"
    entries = ["value" + "".join(f"[{k}]" for k in index) for index in np.ndindex(shape)]
    source = COEFFICIENT.format(
        width=WIDTH,
        rows=size + 1 + len(entries),
        size=size,
        arguments=f"t, {x}" if coefficient.time_first else f"{x}, t",
        assignments="; ".join(
            f"rows[{k}, i] = 1.0 * {entry}" for k, entry in enumerate(entries, size + 1)
        ),
    )
    return _compiled(source, "void(CPointer(f8))", coefficient.function)


def compile_payoff(function: Any, shape: tuple[int, ...], cash_flows: bool) -> Any:
    """A cfunc that is a `UserPayoff`. `shape` is that of one path's prices."""
    source = PAYOFF.format(
        shape=", ".join(map(str, shape)),
        rows=math.prod(shape),
        dates=shape[0],
        flows=shape[0] if cash_flows else 1,
        discounted="paid[i, k] * discounts[k]" if cash_flows else "paid[i] * discounts[-1]",
    )
    return _compiled(source, "i4(CPointer(f8), CPointer(f8), CPointer(f8), i8)", function)


class _Frozen:
    """A function, equal to any with the same code and the same values for Numba to freeze."""

    def __init__(self, function: Any) -> None:
        self.function, self.key = function, _fingerprint(function, frozenset())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frozen) and self.key == other.key


def _fingerprint(value: Any, attributes: frozenset[str], depth: int = 0) -> Hashable:
    def inner(part: Any, names: frozenset[str] = attributes) -> Hashable:
        return _fingerprint(part, names, depth + 1)

    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, tuple):
        return tuple(map(inner, value))
    if isinstance(value, FunctionType) and depth == 0:
        names = _names(value.__code__)
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        read = [value.__globals__.get(name) for name in sorted(names)]
        return value.__code__, inner((*cells, *read, value.__defaults__), names)
    if isinstance(value, ModuleType) and depth < 6:
        return value, tuple(inner(vars(value).get(name)) for name in sorted(attributes))
    return (type(value), value) if isinstance(value, Hashable) else id(value)


def _names(code: CodeType) -> frozenset[str]:
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*nested)


def _compiled(source: str, signature: str, function: Any) -> Any:
    outcome = _attempt(source, signature, _Frozen(function))
    if isinstance(outcome, str):
        raise TypeError(outcome)
    return outcome


@lru_cache(maxsize=128)
def _attempt(source: str, signature: str, frozen: _Frozen) -> Any:
    """The cfunc, or Numba's reason: a failure is as slow to repeat as a success."""
    import numba
    from numba.core.compiler_lock import global_compiler_lock

    njit: Callable[..., Any] = numba.njit
    function = frozen.function
    namespace: dict[str, Any] = {"np": np, "numba": numba}
    try:
        # Threads that overlapped here would each restore the other's filters, and leave ours in.
        with global_compiler_lock, warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.core.errors.NumbaWarning)
            if not is_jitted(function):
                function = njit(function, error_model="numpy", boundscheck=True)
            namespace["function"] = function
            exec(source, namespace)
            namespace["work"] = njit(namespace["work"], error_model="numpy")
            return numba.cfunc(signature)(namespace["callback"])
    except Exception as error:
        return str(error)
