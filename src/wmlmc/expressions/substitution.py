"""Copies a function, so that it and its helpers call replacements for some of what they name.

NumPy lets an argument override most of its functions, but not `np.zeros`, `np.array` or a function
of a list of arrays, and `math` lets it override none.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from wmlmc.expressions.arrays import (
    Constant,
    aligned,
    converted,
    holds_traced,
    imitation,
    is_traceable,
    lift,
    sample,
    store,
    unmasked,
)
from wmlmc.expressions.elements import objects
from wmlmc.expressions.expression import operation


def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that it names, and that the functions inside it name."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def traceable(function: Any) -> Any:
    """A copy whose globals and closure hold the replacements."""
    function = function.py_func if _is_compiled(function) else function
    if isinstance(function, partial):
        return partial(traceable(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(traceable(function.__func__), function.__self__)
    if not isinstance(function, FunctionType):
        method = function.__call__
        return traceable(method) if isinstance(method, MethodType) else function
    code, names = function.__code__, dict(function.__globals__)
    names.update({name: _replaced(names[name]) for name in names_in(code) if name in names})
    closure = tuple(map(_cell, function.__closure__ or ()))
    copy = FunctionType(code, names, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _is_compiled(value: Any) -> bool:
    return callable(value) and hasattr(value, "py_func")


def _cell(original: CellType) -> CellType:
    try:
        contents = original.cell_contents
    except ValueError:  # The variable has no value yet.
        return original
    return original if (other := _replaced(contents)) is contents else CellType(other)


def _replaced(value: Any) -> Any:
    if id(value) in _REPLACEMENTS:
        return _REPLACEMENTS[id(value)]
    if type(value) is np.ndarray:
        return value.view(Constant)
    if isinstance(value, ModuleType):
        return _Module(value)
    if isinstance(value, np.ufunc) or id(value) in _TAKING_LISTS:
        return _TakingLists(value)
    if isinstance(value, FunctionType | MethodType | partial) or _is_compiled(value):
        return partial(_run_helper, value, cache(partial(traceable, value)))
    return value


def _run_helper(original: Any, copy: Callable[[], Any], /, *arguments: Any, **options: Any) -> Any:
    """A helper that is given only numbers runs as it is, since it may be any library's."""
    return (copy() if holds_traced((arguments, options)) else original)(*arguments, **options)


class _Module:
    """A module with its members replaced."""

    def __init__(self, module: ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        return _replaced(getattr(self.__module, name))


class _TakingLists:
    """One of NumPy's functions, or a method of a ufunc, that makes an array of a list."""

    def __init__(self, function: Any) -> None:
        self.__function = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        arrays = (lift(x) if holds_traced(x) else x for x in arguments)
        return self.__function(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.__function, name)
        return _TakingLists(member) if name in ("reduce", "accumulate") else member


class _Columns:
    """`np.c_`."""

    def __getitem__(self, parts: Any) -> Any:
        if holds_traced(parts) and all(np.ndim(part) in (1, 2) for part in parts):
            return np.column_stack(parts)
        return np.c_[parts]


def _make(maker: Any, *arguments: Any, **options: Any) -> Any:
    plain = maker(*arguments, **options)
    return lift(plain) if is_traceable(plain.dtype) else plain


def _full(shape: Any, fill_value: Any, *arguments: Any, **options: Any) -> Any:
    array = _make(np.full, shape, sample(fill_value), *arguments, **options)
    return store(array, fill_value) if holds_traced(fill_value) else array


def _convert(converter: Any, value: Any, *arguments: Any, **options: Any) -> Any:
    if not holds_traced(value):
        return _replaced(converter(value, *arguments, **options))
    given = sample(value)
    like = converter(given, *arguments, **options)
    if like is given:
        return value
    array = converted(value, like.dtype)
    (values,), mask = aligned(array)
    if values.shape != like.shape:
        values = unmasked(array).reshape(like.shape)
    return imitation(values if like.base is given else values.copy(), like, mask)


def _from_math(name: str, *arguments: Any) -> Any:
    if not holds_traced(arguments):
        return getattr(math, name)(*arguments)
    (x,) = arguments
    return imitation(objects(operation(name, unmasked(x).item())), 1.0)


_CONVERTERS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_FROM_MATH = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "erf", "erfc")
_TAKING_LISTS = frozenset(
    map(
        id,
        (
            *(np.sum, np.prod, np.mean, np.average, np.median, np.std, np.var, np.any, np.all),
            *(np.max, np.min, np.amax, np.amin, np.argmax, np.argmin, np.sort, np.cumsum),
            *(np.cumprod, np.diff, np.dot, np.transpose, np.clip, np.where),
        ),
    )
)
_REPLACEMENTS: dict[int, Any] = {
    id(np.c_): _Columns(),
    # A trace takes routes that no path does, so its warnings mean nothing.
    id(warnings.warn): lambda *arguments, **options: None,
    **{id(maker): partial(_make, maker) for maker in (np.zeros, np.ones)},
    id(np.empty): partial(_make, np.zeros),
    id(np.full): _full,
    **{id(converter): partial(_convert, converter) for converter in _CONVERTERS},
    **{id(getattr(math, name)): partial(_from_math, name) for name in _FROM_MATH},
}
