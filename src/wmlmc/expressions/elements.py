"""Arithmetic on arrays of objects, whose elements are expressions and Python numbers."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from wmlmc.expressions.expression import Expression, apply, is_flag, operation, truth

_ON_BOOLEANS: dict[Any, Any] = {
    **dict.fromkeys((np.add, np.maximum, np.fmax), np.logical_or),
    **dict.fromkeys((np.multiply, np.minimum, np.fmin), np.logical_and),
}
_ON_INTEGERS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}


def objects(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    return objects(np.frompyfunc(function, len(arrays), 1)(*arrays))


def lifted(ufunc: Any, dtype: np.dtype[Any]) -> Any:
    """The ufunc for arrays of objects that acts as NumPy's loop with results of `dtype` does."""
    if dtype.kind == "b":
        ufunc = _ON_BOOLEANS.get(ufunc, ufunc)
    elif dtype.kind != "f" and ufunc in (np.invert, np.reciprocal):
        raise TypeError(f"it uses {ufunc.__name__} on integers")
    return np.frompyfunc(partial(apply, ufunc), ufunc.nin, 1, identity=ufunc.identity)


def cast(values: Any, source: np.dtype[Any], target: np.dtype[Any]) -> Any:
    """What `astype` would make of them."""
    if source == target:
        return values
    if target.kind == "b":
        return each(truth, values)
    if target.kind == "f":
        return each(lambda x: x if type(x) is Expression else float(x), values)
    return wrapped(each(partial(_integer, source.kind == "f"), values), target)


def _integer(truncate: bool, value: Any) -> Any:
    if type(value) is not Expression:
        return int(value)
    return operation("trunc", value) if truncate and not is_flag(value) else value


def wrapped(values: Any, dtype: np.dtype[Any]) -> Any:
    """Whole numbers, after they have overflowed as those of a short integer type do."""
    if dtype.kind not in "iu" or dtype.itemsize == 8:
        return values
    least, period = int(np.iinfo(dtype).min), 256**dtype.itemsize

    def wrap(value: Any) -> Any:
        if type(value) is not Expression:
            return (value - least) % period + least
        return value if is_flag(value) else value - period * np.floor((value - least) / period)

    return each(wrap, values)


def same(a: Any, b: Any) -> bool:
    """Whether two elements were worked out in the same way."""
    if a is b or Expression not in (type(a), type(b)):
        return a is b or bool(a == b)
    return (
        type(a) is type(b)
        and (a.op, a.label) == (b.op, b.label)
        and all(map(same, a.operands, b.operands))
    )


def decided(value: Any) -> Any:
    """A flag, a count or a position as a number: each value that it can have opens a route."""
    if type(value) is not Expression:
        return value
    if is_flag(value):
        return bool(value)
    *others, last = sorted(_possible(value, {}))
    return next((number for number in others if value == number), last)


def _possible(value: Any, known: dict[int, set[float]]) -> set[float]:
    if type(value) is not Expression:
        return {value}
    if is_flag(value):
        return {0, 1}
    if id(value) not in known:
        if value.op != "where" and value.op not in _ON_INTEGERS:
            raise TypeError("it converts a value to a plain number, or uses it as an index")
        a, b = (_possible(operand, known) for operand in value.operands[-2:])
        combine = _ON_INTEGERS.get(value.op)
        known[id(value)] = {combine(*pair) for pair in product(a, b)} if combine else a | b
        if len(known[id(value)]) > 256:
            raise TypeError("it uses an index that can have too many values")
    return known[id(value)]
