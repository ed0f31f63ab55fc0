"""Compiles with Numba what cannot be traced: functions that look up tables, or branch often."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Call
from wmlmc.expressions.substitution import names_in
from wmlmc.process.user.calls import OUTSIDE, is_jitted
from wmlmc.process.user.step import Coefficient

MAX_NUMBERS = 256
"""Of those that a function names, about how many get probes."""

# An exception that left a cfunc would be printed, so `work` runs under a `try`. The task that
# failed is then repeated in Python, which finds the cause.
CALLBACK = """
def callback(rows, scalars, lanes):
    try:
        return work(numba.carray(rows, ({rows}, lanes)), numba.carray(scalars, {scalars}))
    except Exception:
        return 0
"""
COEFFICIENT = """
def work(rows, scalars):
    t = scalars[0]
    for i in range(rows.shape[1]):
        value = function({arguments})
        {assignments}
    return 1
"""
PAYOFF = """
def work(rows, discounts):
    lanes = rows.shape[1]
    prices = np.empty((lanes, {shape}))
    columns = prices.reshape(lanes, {prices})
    for i in range(lanes):
        for k in range({prices}):
            columns[i, k] = rows[k, i]
    paid = function(prices)
    if paid.shape[0] != lanes or paid.size != lanes * {flows}:
        return 0
    for i in range(lanes):
        total = 0.0
        for k in range({flows}):
            total += {discounted}
        rows[-1, i] = total
    return 1
"""


def compile_coefficient(coefficient: Coefficient) -> Call:
    """Its inputs are the state, and its scalar is the time."""
    shape = coefficient.shape
    size = shape[0] if shape else 1
    x = "(" + "".join(f"rows[{k}, i], " for k in range(size)) + ")" if shape else "rows[0, i]"
    entries = ["value" + "".join(f"[{k}]" for k in index) for index in np.ndindex(shape)]
    source = COEFFICIENT.format(
        arguments=f"t, {x}" if coefficient.time_first else f"{x}, t",
        assignments="; ".join(
            f"rows[{k}, i] = 1.0 * {entry}" for k, entry in enumerate(entries, size)
        ),
    )
    return _compiled(source, coefficient.function, size, 1, len(entries))


def compile_payoff(function: Any, shape: tuple[int, ...], cash_flows: bool, random: bool) -> Call:
    """As `UserPayoff.evaluate`. `shape` is that of one path's prices."""
    prices, dates = math.prod(shape), shape[0]
    date = "k" if cash_flows else dates
    discount = f"rows[{prices} + {date}, i]" if random else f"discounts[{date}]"
    source = PAYOFF.format(
        prices=prices,
        shape=", ".join(map(str, shape)),
        flows=shape[0] if cash_flows else 1,
        discounted=f"paid[{'i, k' if cash_flows else 'i'}] * {discount}",
    )
    return _compiled(source, function, prices + random * (dates + 1), (not random) * (dates + 1), 1)


def numbers_in(*functions: Any) -> FloatArray:
    """The numbers that they and their helpers name, among which their thresholds usually are."""
    found: set[float] = set()
    pending, seen = list(functions), {}
    while pending and len(found) < MAX_NUMBERS:
        value = pending.pop()
        value = value.py_func if is_jitted(value) else value
        if id(value) in seen:
            continue
        seen[id(value)] = value  # An id is unique only while its object lives.
        if isinstance(value, FunctionType):
            pending += [*_read_by(value), value.__code__]
        elif isinstance(value, CodeType | tuple):
            pending += value.co_consts if isinstance(value, CodeType) else value
        elif isinstance(value, int | float | np.number | np.ndarray):
            array = np.ravel(value)
            if array.dtype.kind in "iuf":
                found.update(array[:: 1 + 4 * array.size // MAX_NUMBERS].tolist())
    return np.array(sorted(filter(math.isfinite, found)), dtype=float)


def _read_by(function: FunctionType) -> tuple[Any, ...]:
    """Its closure, the globals that it names, and its defaults."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    read = [function.__globals__.get(name) for name in sorted(names_in(function.__code__))]
    return (*cells, *read, function.__defaults__)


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
        return value.__code__, inner(_read_by(value), names_in(value.__code__))
    if isinstance(value, ModuleType) and depth < 6:
        return value, tuple(inner(vars(value).get(name)) for name in sorted(attributes))
    return (type(value), value) if isinstance(value, Hashable) else id(value)


def _compiled(work: str, function: Any, inputs: int, scalars: int, outputs: int) -> Call:
    source = work + CALLBACK.format(rows=inputs + outputs, scalars=scalars)
    cfunc = _attempt(source, _Frozen(function))
    if isinstance(cfunc, str):
        raise TypeError(cfunc)
    return Call(partial(_from_python, cfunc, outputs), inputs, scalars, outputs, cfunc.address)


def _from_python(cfunc: Any, outputs: int, inputs: FloatArray, scalars: FloatArray) -> Any:
    rows = np.concatenate([inputs, np.full((outputs, inputs.shape[1]), np.nan)])
    OUTSIDE(cfunc.address)(rows.ctypes.data, scalars.ctypes.data, inputs.shape[1])
    return rows[len(inputs) :]


@lru_cache(maxsize=128)
def _attempt(source: str, frozen: _Frozen) -> Any:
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
            return numba.cfunc("i4(CPointer(f8), CPointer(f8), i8)")(namespace["callback"])
    except Exception as error:
        return str(error)
