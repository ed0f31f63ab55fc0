"""Calls the user's functions, and turns whatever goes wrong into a `SamplingError`."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_int, c_int64, c_void_p
from typing import Any

import numpy as np

from wmlmc.multilevel.exceptions import SamplingError

OUTSIDE = CFUNCTYPE(c_int, c_void_p, c_void_p, c_int64)
"""The type of a function that the machine calls: `Outside` in `machine.pyx`."""


def is_installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def is_jitted(function: Any) -> bool:
    return hasattr(function, "py_func")


def call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Callers silence NumPy's warnings and check results: np.where may rightly discard a NaN."""
    try:
        return function(*arguments)
    except Exception as error:
        raise SamplingError(f"{name} raised {type(error).__name__}: {error}") from error


def numbers(name: str, returned: Any, given: Any) -> Any:
    """`returned` as an array of doubles, or of expressions if the argument `given` was traced."""
    if type(returned) is np.ndarray and returned.dtype.char == "d":
        return returned
    try:
        values = np.asanyarray(returned)
    except ValueError:
        values = np.asarray(None)
    if values.dtype == given.dtype == object:
        return values
    if values.dtype.kind not in "biuf" or np.ma.is_masked(values):
        raise SamplingError(f"{name} must return real numbers, got {returned!r:.200}")
    return np.asarray(values, dtype=np.float64)


def checked_function(name: str, function: Any, *parameters: str) -> list[str]:
    """Refuse what cannot be called with `parameters`. Returns its own names for them, if known."""
    import inspect

    wanted = f"{name} must be a function of ({', '.join(parameters)})"
    if not callable(function):
        raise TypeError(f"{wanted}, got {function!r}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return []
    try:
        return list(signature.bind(*parameters).arguments)
    except TypeError:
        raise TypeError(f"{wanted}, got a function of {signature}") from None
