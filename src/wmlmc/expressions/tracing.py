"""Arrays of expressions, which stand in for one path while a NumPy-style function runs.

The function's globals and closure are read as it runs, so a trace never holds stale values.
Whatever cannot be recorded raises, and the function is then run some other way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import count, pairwise
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from wmlmc.expressions.expression import (
    Expression,
    apply,
    branching,
    is_flag,
    operation,
    real,
    truth,
    where,
)
from wmlmc.expressions.graph import Graph

MAX_ROUTES = 64
"""Through a function's branches. Every path takes them all."""
_ON_FLAGS: dict[Any, Any] = {
    **dict.fromkeys((np.add, np.maximum), np.logical_or),
    **dict.fromkeys((np.multiply, np.minimum), np.logical_and),
}


def explore(run: Callable[[], list[Any]], graph: Graph) -> list[Any]:
    """Run a function down each route through its `if`s, and select among the results.

    `graph` recognises a condition that has been met before.
    """
    routes = count(1)

    def follow(given: dict[int, bool]) -> list[Any]:
        turns = dict(given)

        def decide(condition: Expression) -> bool:
            number = graph.add(condition)
            # Each new condition opens one more route.
            if number not in turns and next(routes) >= MAX_ROUTES:
                raise TypeError(f"its branches make more than {MAX_ROUTES} routes")
            return turns.setdefault(number, False)

        token = branching.set(decide)
        try:
            results = run()
        finally:
            branching.reset(token)
        while len(turns) > len(given):
            number, _ = turns.popitem()
            others = follow({**turns, number: True})
            results = list(map(partial(where, graph.sources[number]), others, results))
        return results

    return follow({})


class Traced(np.ndarray[Any, Any]):
    """Holds expressions and constants as objects, so NumPy does the slicing and broadcasting."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        dtype = options.pop("dtype", None)
        if options.pop("where", True) is not True or not isinstance(out, Traced | None):
            raise TypeError("it stores a value in a plain array")
        operands = [_objects(each) for each in inputs]
        if ufunc.__name__ == "matmul":
            result = np.matmul(*operands)
        elif ufunc.__name__ == "clip":
            result = np.minimum(np.maximum(traced(operands[0]), operands[1]), operands[2])
        elif method == "__call__":
            result = _lifted(ufunc)(*operands)
        elif method in ("reduce", "accumulate"):
            if ufunc in (np.add, np.multiply):
                operands[0] = _each(real, operands[0])  # a sum of flags counts them
            elif ufunc in (np.logical_and, np.logical_or):
                operands[0] = _each(truth, operands[0])
            result = getattr(_lifted(ufunc), method)(operands[0], **options)
        else:
            raise TypeError(f"it uses np.{ufunc.__name__}.{method}")
        result = traced(result) if dtype is None else traced(result).astype(dtype)
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return _each(where, *args).view(Traced)
        if function is np.interp and len(args) == 3 and not kwargs:
            return _interpolate(*args)
        result = super().__array_function__(function, types, args, kwargs)
        if isinstance(result, Expression | np.ndarray):
            return traced(result)
        return result

    def __getitem__(self, key: Any) -> Any:
        mask, index = _unmasked(key)
        if mask is not None and len(mask) != 1:
            raise TypeError("it selects by a mask on some axis other than the paths'")
        part = traced(_objects(self)[index])
        return part if mask is None else part.copy()

    def __setitem__(self, key: Any, value: Any) -> None:
        mask, index = _unmasked(key)
        if mask is not None:
            old = self[index]
            value = np.where(mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim)), value, old)
        _objects(self)[index] = _objects(value)[()]

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) == np.float64:
            return traced(_each(real, self))
        if np.dtype(dtype) == np.bool_:
            return traced(_each(truth, self))
        if np.dtype(dtype).kind == "i":
            return traced(_each(_whole, self))
        raise TypeError(f"it converts values to {np.dtype(dtype)}")


class _StandIn:
    """A module with some of its functions replaced."""

    def __init__(self, module: ModuleType, replacements: dict[str, Any]) -> None:
        self._module = module
        vars(self).update(replacements)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def traceable(function: Any) -> Any:
    """A copy whose `np.zeros`, `np.array`, `math.exp` and the like accept expressions.

    No argument can override those, so the copy's globals name stand-ins for the two modules.
    """
    function = getattr(function, "py_func", function)
    if not isinstance(function, FunctionType):
        return function
    makers = {
        **{name: partial(_make, getattr(np, name)) for name in ("zeros", "ones", "full")},
        "empty": partial(_make, np.zeros),
        **{name: partial(_convert, getattr(np, name)) for name in ("array", "asarray")},
    }
    scalars = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if names.get(name) is np or names.get(name) is math:
            names[name] = _StandIn(names[name], makers if names[name] is np else scalars)
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _make(maker: Any, *arguments: Any, **options: Any) -> Any:
    return traced(maker(*arguments, **options))


def _convert(converter: Any, value: Any, dtype: Any = None) -> Any:
    result = converter(value)
    if result.dtype == object:
        result = traced(result)
    return result if dtype is None else result.astype(dtype)


def traced(value: Any) -> Any:
    return _objects(value).view(Traced)


def _objects(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _unmasked(key: Any) -> tuple[Any, Any]:
    """A leading mask, and the index without it. It hides nothing until a value is stored by it."""
    first, *rest = key if isinstance(key, tuple) and key else (key,)
    if isinstance(first, Traced) and all(map(is_flag, first.flat)):
        return first, (*[slice(None)] * first.ndim, *rest)
    return None, key


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    return _objects(np.frompyfunc(function, len(arrays), 1)(*map(_objects, arrays)))


def _whole(value: Any) -> Any:
    return operation("trunc", value) if isinstance(value, Expression) else int(value)


def _lifted(ufunc: Any) -> Any:
    """The same ufunc, for arrays of objects."""
    return np.frompyfunc(partial(_apply, ufunc), ufunc.nin, 1, identity=ufunc.identity)


def _apply(ufunc: Any, *operands: Any) -> Any:
    if ufunc in _ON_FLAGS and all(map(is_flag, operands)):
        ufunc = _ON_FLAGS[ufunc]  # as NumPy does
    return apply(ufunc, *operands)


def _interpolate(x: Any, knots: Any, heights: Any) -> Any:
    points = list(zip(np.asarray(knots, float), np.asarray(heights, float), strict=True))
    value = np.where(x == x, points[0][1], x)
    for (left, low), (right, high) in pairwise(points):
        value = np.where(x >= left, low + (high - low) / (right - left) * (x - left), value)
    return np.where(x >= points[-1][0], points[-1][1], value)
