"""NumPy's functions and array methods, for traced arrays.

Most are written in Python, and their own source is traced. This module has those that are not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc.expressions.arrays import (
    BOOL,
    FLOAT,
    Traced,
    aligned,
    along,
    converted,
    imitation,
    lift,
    multiplied,
    nested,
    sample,
    store,
    unmasked,
)
from wmlmc.expressions.elements import each
from wmlmc.expressions.expression import where
from wmlmc.expressions.substitution import traceable

MAX_SORTED = 64
"""The operations of a sort grow as the square of its length."""


def _call(function: Any, *arguments: Any, **options: Any) -> Any:
    if function in _QUERIES:
        return function(*sample(arguments), **sample(options))
    if function in _TAKING_FUNCTIONS:
        return _TAKING_FUNCTIONS[function](*arguments, **options)
    if function not in _WRITTEN_HERE:
        try:
            return _source(function)(*arguments, **options)
        except (AttributeError, TypeError):
            # NumPy can still work on constants, and on flags and counts a route at a time.
            arguments, options = nested(np.asarray, (arguments, options))
            return function(*arguments, **options)
    if options.pop("out", None) is not None:
        raise TypeError(f"it gives out= to {function.__name__}")
    like = function(*sample(arguments), **sample(options))
    return _WRITTEN_HERE[function](like, *arguments, **options)


@cache
def _source(function: Any) -> Any:
    return traceable(function.__wrapped__)


def _where(like: Any, condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(np.asarray(condition))
    values, mask = aligned(converted(condition, BOOL), *(converted(x, like.dtype) for x in choices))
    return imitation(each(where, *values), like, mask)


def _clip(like: Any, a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    """From NumPy 2.1 the bounds can also be named `min` and `max`."""
    result = converted(a, like.dtype).copy()
    for ufunc, bound, name in ((np.maximum, a_min, "min"), (np.minimum, a_max, "max")):
        bound = bounds.pop(name, bound)
        result = result if bound is None else ufunc(result, bound)
    if bounds:
        raise TypeError(f"it gives {', '.join(bounds)} to clip")
    return _as(like, result)


def _as(like: Any, result: Any) -> Any:
    (values,), mask = aligned(converted(result, like.dtype))
    return imitation(values, like, mask)


def _concatenate(like: Any, arrays: Any, axis: Any = 0, **_types: Any) -> Any:
    parts = [converted(part, like.dtype) for part in arrays]
    values, mask = aligned(*parts)
    for part in parts:
        along(part, axis)
    return imitation(np.concatenate(values, axis), like, mask)


def _empty_like(like: Any, prototype: Any, *_arguments: Any, **options: Any) -> Any:
    mask = aligned(prototype)[1] if options.get("shape") is None else None
    return imitation(np.zeros_like(like), like, mask)


def _copyto(_like: None, dst: Any, src: Any, casting: str = "", where: Any = True) -> None:
    store(dst, src, where)


def _moved(function: Any, like: Any, array: Any, *arguments: Any, **options: Any) -> Any:
    """For a function that only rearranges the entries of its first argument."""
    arguments, options = nested(np.asarray, (arguments, options))
    return imitation(function(unmasked(lift(array)), *arguments, **options), like)


def _product(function: Any, like: Any, *factors: Any) -> Any:
    return multiplied(function, factors, like)


def _einsum(like: Any, subscripts: str, *factors: Any, optimize: Any = False) -> Any:
    return multiplied(partial(np.einsum, subscripts), factors, like)


def _count(array: Traced, axis: Any) -> int:
    shape = along(array, axis)[0].shape
    return math.prod(shape if axis is None else (shape[k] for k in np.atleast_1d(axis)))


def _mean(like: Any, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    return _as(like, lift(a).sum(axis, like.dtype, keepdims=keepdims) / _count(a, axis))


def _var(
    like: Any, a: Any, axis: Any = None, dtype: Any = None, *, ddof: int = 0, keepdims: bool = False
) -> Any:
    deviations = a - np.mean(a, axis, dtype, keepdims=True)
    total = (deviations * deviations).sum(axis, keepdims=keepdims)
    return _as(like, total / max(_count(a, axis) - ddof, 0))


def _lines(a: Any, axis: int | None) -> tuple[Any, Any]:
    """The values with `axis` first, or flattened if it is None, and their mask."""
    values, mask = along(a, axis)
    return Traced(values.ravel() if axis is None else np.moveaxis(values, axis, 0), a.dtype), mask


def _position(beats: Any, like: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """The position of the first extremum, or of the first NaN."""
    lines, mask = _lines(a, axis)
    best, position = lines[0], np.zeros(lines.shape[1:], int)
    for k, entry in enumerate(lines[1:], 1):
        better = beats(entry, best)
        if a.dtype == FLOAT:
            better = better | (np.isnan(entry) & ~np.isnan(best))
        best, position = np.where(better, entry, best), np.where(better, k, position)
    return imitation(unmasked(lift(position)).reshape(like.shape), like, mask)


def _sort(like: Any, a: Any, axis: int | None = -1, **_algorithm: Any) -> Any:
    lines, mask = _lines(a, axis)
    if len(lines) > MAX_SORTED:
        raise TypeError(f"it sorts more than {MAX_SORTED} values")
    entries = list(lines)
    for end in range(len(entries), 1, -1):
        for k in range(1, end):
            pair = entries[k - 1 : k + 1]
            entries[k - 1 : k + 1] = np.fmin(*pair), np.maximum(*pair)  # NaN goes last.
    return imitation(np.moveaxis(unmasked(lift(entries)), 0, axis or 0).copy(), like, mask)


def _argsort(like: Any, a: Any, axis: int | None = -1, **_algorithm: Any) -> Any:
    """Each order of the entries is a route through the function."""
    return np.argsort(unmasked(a), axis, kind="stable")


def _median(like: Any, a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    ordered, mask = _lines(np.sort(a, axis), axis)
    count = len(ordered)
    middle = ordered[(count - 1) // 2 : count // 2 + 1].mean(axis=0)
    result = lift(np.where(np.isnan(ordered[-1]), np.nan, middle))
    return imitation(unmasked(result).reshape(like.shape), like, mask)


def _searchsorted(like: Any, a: Any, v: Any, side: str = "left") -> Any:
    if np.any(np.diff(knots := np.asarray(a)) < 0):
        raise TypeError("it searches an array that is not sorted")
    before = np.less_equal if side == "left" else np.less
    return _as(like, len(knots) - before(lift(v)[..., None], knots).sum(axis=-1))


def _interp(like: Any, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, heights = np.asarray(xp, float), lift(fp)
    if np.any(np.diff(knots) < 0):
        raise TypeError("it interpolates between points that are not sorted")
    value = np.where(x == x, heights[0] if left is None else left, x)
    for (start, low), (end, high) in pairwise(zip(knots, heights.astype(float), strict=True)):
        value = np.where(x >= start, low + (high - low) / (end - start) * (x - start), value)
    value = np.where(x >= knots[-1], heights[-1], value)
    return _as(like, value if right is None else np.where(x > knots[-1], right, value))


def _nan_to_num(
    like: Any, x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    value = np.where(x == np.inf, largest if posinf is None else posinf, x)
    value = np.where(x == -np.inf, -largest if neginf is None else neginf, value)
    value = _as(like, np.where(np.isnan(x), nan, value) if like.dtype == FLOAT else x.copy())
    return value if copy or not x.ndim else store(x, value)


def _round(like: Any, a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return _as(like, np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale)


def _insert(like: Any, arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    old, new = (unmasked(converted(part, like.dtype)) for part in (arr, values))
    return imitation(np.insert(old, nested(np.asarray, obj), new, axis), like)


def _fill_diagonal(_like: None, a: Any, val: Any) -> None:
    np.fill_diagonal(unmasked(a), unmasked(converted(val, a.dtype)))


def _broadcast_arrays(like: Any, *arrays: Any) -> Any:
    return type(like)(np.broadcast_to(lift(array), like[0].shape) for array in arrays)


def _column_stack(like: Any, arrays: Any) -> Any:
    return _concatenate(like, [x[:, None] if x.ndim == 1 else x for x in map(lift, arrays)], 1)


def _apply_along_axis(function: Any, axis: int, arr: Any, *arguments: Any, **options: Any) -> Any:
    lines, apply = np.moveaxis(arr, axis, -1), traceable(function)
    parts = [lift(apply(lines[k], *arguments, **options)) for k in np.ndindex(lines.shape[:-1])]
    if any(part.ndim or part.dtype != FLOAT for part in parts):
        raise TypeError("it gives apply_along_axis a function that does not return one float")
    return lift(parts).reshape(lines.shape[:-1])


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    conditions = [converted(condition, BOOL) for condition in condlist]
    if len(funclist) == len(conditions) + 1:
        conditions.append(~lift(conditions).any(axis=0))
    result = np.zeros_like(lift(x))
    for condition, piece in zip(conditions, funclist, strict=True):
        store(result, traceable(piece)(x.copy()) if callable(piece) else piece, condition)
    return result


_TAKING_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.apply_along_axis: _apply_along_axis,
    np.piecewise: _piecewise,
}
"""The user's functions must not see samples."""
_QUERIES = (np.result_type, np.ndim, np.iscomplexobj, np.isrealobj)
_MOVES = (np.broadcast_to, np.delete, np.lib.stride_tricks.sliding_window_view)
_WRITTEN_HERE: dict[Any, Callable[..., Any]] = {
    **{function: partial(_moved, function) for function in _MOVES},
    **{function: partial(_product, function) for function in (np.dot, np.inner)},
    np.where: _where,
    np.clip: _clip,
    np.concatenate: _concatenate,
    np.einsum: _einsum,
    np.empty_like: _empty_like,
    np.copyto: _copyto,
    np.mean: _mean,
    np.var: _var,
    np.argmax: partial(_position, np.greater),
    np.argmin: partial(_position, np.less),
    np.sort: _sort,
    np.argsort: _argsort,
    np.median: _median,
    np.searchsorted: _searchsorted,
    np.interp: _interp,
    np.nan_to_num: _nan_to_num,
    np.round: _round,
    np.around: _round,
    np.insert: _insert,
    np.fill_diagonal: _fill_diagonal,
    np.broadcast_arrays: _broadcast_arrays,
    np.column_stack: _column_stack,
    np.std: lambda like, *arguments, **options: np.sqrt(_var(like, *arguments, **options)),
    np.partition: lambda like, a, kth, axis=-1: _sort(like, a, axis),
}
"""Each takes NumPy's result for samples, and then NumPy's arguments."""


def _rearranging(name: str) -> Callable[..., Any]:
    def method(self: Traced, *arguments: Any, **options: Any) -> Any:
        if options.pop("out", None) is not None:
            raise TypeError(f"it gives out= to {name}")
        like = getattr(sample(self), name)(*sample(arguments), **sample(options))
        return _moved(getattr(np.ndarray, name), like, self, *arguments, **options)

    return method


def _reducing(ufunc: Any, **fixed: Any) -> Callable[..., Any]:
    def method(self: Traced, axis: Any = None, *dtype: Any, **options: Any) -> Any:
        if dtype and ufunc not in (np.add, np.multiply):
            raise TypeError("it gives out= by position")
        return ufunc.reduce(self, axis, *dtype, **(options | fixed))

    return method


def _accumulating(ufunc: Any) -> Callable[..., Any]:
    def method(self: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return ufunc.accumulate(self.ravel() if axis is None else self, axis or 0, dtype, out)

    return method


def _forwarding(function: Any) -> Callable[..., Any]:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


def _sort_in_place(self: Traced, axis: int = -1, **options: Any) -> None:
    store(self, np.sort(self, axis, **options))


_REARRANGING = ("reshape", "ravel", "flatten", "transpose", "swapaxes", "squeeze", "repeat", "take")
_FORWARDED = ("mean", "var", "std", "argmax", "argmin", "argsort", "dot", "round", "conj")
_METHODS = {
    **{name: _rearranging(name) for name in (*_REARRANGING, "diagonal")},
    **{name: _forwarding(getattr(np, name)) for name in _FORWARDED},
    "sum": _reducing(np.add),
    "prod": _reducing(np.multiply),
    "max": _reducing(np.maximum),
    "min": _reducing(np.minimum),
    "any": _reducing(np.logical_or, dtype=bool),
    "all": _reducing(np.logical_and, dtype=bool),
    "cumsum": _accumulating(np.add),
    "cumprod": _accumulating(np.multiply),
    "clip": lambda self, min=None, max=None, **options: np.clip(self, min, max, **options),
    "sort": _sort_in_place,
    "call": staticmethod(_call),
}


def add_methods() -> None:
    """Give `Traced` the methods that are written in terms of this module's functions."""
    for name, method in _METHODS.items():
        setattr(Traced, name, method)
