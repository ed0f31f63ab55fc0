"""Argument checks. Each error gives the name, the allowed values and the value received."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Collection
from functools import wraps
from itertools import pairwise
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

MAX_ENTRIES = 1 << 20
"""A sequence, such as dates or strikes, has at most this many entries."""
_CALENDAR = (np.timedelta64, np.datetime64)
"""NumPy would turn these into a count of whatever unit they happen to be kept in."""
_GIVE_YEARS = (
    "Give times in years from today, as in 0.5 for six months, (date - today).days / 365, "
    'or duration / np.timedelta64(365, "D").'
)


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the bounds given."""
    if type(value) not in (float, int):
        if isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind not in "mM":
            value = value.item()
        if isinstance(value, (bool, complex, *_CALENDAR)) or not isinstance(value, numbers.Number):
            raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if not (
        math.isfinite(number)
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (at_most is None or number <= at_most)
    ):
        bounds = {">": above, ">=": at_least, "<=": at_most}
        allowed = "".join(f" and {op} {at:g}" for op, at in bounds.items() if at is not None)
        raise ValueError(f"{name} must be finite{allowed}, got {value!r}")
    return number


def integer(name: str, value: Any, *, at_least: int = 0, at_most: int | None = None) -> int:
    """Return `value` as an int within the bounds given. Whole floats such as 1e6 pass."""
    if type(value) is not int and (
        isinstance(value, (bool, *_CALENDAR)) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    whole: Any = value
    if not (whole >= at_least and whole != math.inf and int(whole) == whole) or (
        at_most is not None and whole > at_most
    ):
        allowed = f">= {at_least}" if at_most is None else f"from {at_least} to {at_most}"
        raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")
    return int(whole)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, refusing strings and other accidental truths."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return the member of `allowed` that `value` spells, whatever its case or separator."""
    if type(value) is str and value in allowed:
        return value
    if isinstance(value, str):
        spelled = value.strip().lower().replace("_", "-").replace(" ", "-")
        for member in allowed:
            if member.replace("_", "-") == spelled:
                return member
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def array(name: str, value: Any, *, ndim: int) -> FloatArray:
    """Return a non-empty, finite float64 copy of `value` with `ndim` axes."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "iufO" or holds_calendar(given):
            raise TypeError
        values = given.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, got {value!r:.400}") from None
    if values.ndim != ndim or values.size == 0:
        raise ValueError(f"{name} must be a non-empty {ndim}-dimensional array, got {value!r:.400}")
    refuse_any(name, values, ~np.isfinite(values), "hold finite numbers")
    return values


def refuse_any(name: str, values: FloatArray, faulty: NDArray[np.bool_], wanted: str) -> None:
    """Raise if any entry is `faulty`, with the position of the first."""
    if faulty.any():
        at = np.unravel_index(faulty.argmax(), faulty.shape)
        position = "".join(f"[{index}]" for index in at)
        raise ValueError(f"{name} must {wanted}, got {values[at]} at {name}{position}")


def holds_calendar(values: NDArray[Any]) -> bool:
    """Return whether any entry is one of NumPy's durations or dates."""
    if values.dtype.kind == "O":
        return any(
            holds_calendar(entry) if isinstance(entry, np.ndarray) else isinstance(entry, _CALENDAR)
            for entry in values.flat
        )
    return values.dtype.kind in "mM"


def reals(name: str, value: Any, **bounds: float) -> tuple[float, ...]:
    """Return a non-empty sequence as a tuple of floats, each within the bounds of `real`."""
    if (length := operator.length_hint(value)) > MAX_ENTRIES:
        raise ValueError(f"{name} must hold at most {MAX_ENTRIES} numbers, got {length}")
    entries = value.tolist() if type(value) is np.ndarray and value.dtype == float else value
    plain = type(entries) in (list, tuple) and set(map(type, entries)) == {float}
    if not (plain and math.isfinite(sum(entries))):
        entries = array(name, value, ndim=1).tolist()
    for extreme in (min(entries), max(entries)) if bounds else ():
        real(f"{name}[{entries.index(extreme)}]", extreme, **bounds)
    return tuple(entries)


def years(name: str, value: Any, **bounds: float) -> float:
    """Check a time as `real` does. There is no calendar, so a date or a duration gets advice."""
    try:
        return real(name, value, **bounds)
    except TypeError as error:
        raise TypeError(f"{error}. {_GIVE_YEARS}") from None


def times(name: str, value: Any, **bounds: float) -> tuple[float, ...]:
    """Check times as `reals` does, with the same advice."""
    try:
        return reals(name, value, **bounds)
    except TypeError as error:
        raise TypeError(f"{error}. {_GIVE_YEARS}") from None


def increasing(name: str, entries: tuple[float, ...]) -> tuple[float, ...]:
    """Return checked `entries` if each is greater than the last."""
    for position, (earlier, later) in enumerate(pairwise(entries), 1):
        if later <= earlier:
            raise ValueError(
                f"{name} must be strictly increasing, "
                f"got {later!r} at {name}[{position}] after {earlier!r}"
            )
    return entries


def settle(instance: object, **checked: Any) -> None:
    """Replace the fields of a frozen dataclass by their checked values."""
    vars(instance).update(checked)


def function_name(function: Any) -> str:
    """Return a name without the memory address that a function's `repr` has."""
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def named_options(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Make a mistyped option's error list the real ones."""
    code = function.__code__
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    known = frozenset(names)

    @wraps(function)
    def checked(*arguments: Parameters.args, **options: Parameters.kwargs) -> Returned:
        if not known.issuperset(options):
            unknown = next(name for name in options if name not in known)
            allowed = ", ".join(names[code.co_argcount :])
            raise TypeError(f"{function.__name__}() takes the options {allowed}; got {unknown!r}")
        return function(*arguments, **options)

    return checked
