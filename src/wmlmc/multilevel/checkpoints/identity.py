"""How a checkpoint recognises its problem, in terms that outlast a release."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from wmlmc._checks import function_name
from wmlmc._warnings import warn
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Hierarchy, Task
from wmlmc.multilevel.running.workers import RELEASES

_INCIDENTAL = ("backend", "jit", "techniques")
"""These arguments change the samples by rounding alone, or through the recorded recipe.

`techniques` also decides whether a risk is preintegrated, which leaves each level's mean as it is.
"""
_PROBE_SAMPLES = 16


def described(value: Any) -> Any:
    """Return plain data: the library's objects by class and arguments, anything else by name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [described(entry) for entry in value]
    if (arguments := _arguments(value)) is not None:
        plain = {name: described(argument) for name, argument in arguments.items()}
        return {"class": type(value).__name__, "arguments": plain}
    # The repr of a function, like the default repr, holds a memory address.
    text = repr(value)
    return function_name(value) if callable(value) or " at 0x" in text else text


def difference(saved: Any, value: Any, name: str = "hierarchy") -> str | None:
    """Return the first way in which `value` is not what `saved` describes."""
    arguments = _arguments(value, saved["arguments"] if isinstance(saved, dict) else None)
    if isinstance(saved, dict) and arguments is not None and saved["class"] == type(value).__name__:
        return _argument_difference(saved["arguments"], value, arguments, name)
    if isinstance(saved, list) and isinstance(value, tuple | list) and len(saved) == len(value):
        pairs = enumerate(zip(saved, value, strict=True))
        return next(filter(None, (difference(*pair, f"{name}[{i}]") for i, pair in pairs)), None)
    if saved == (today := described(value)):
        return None
    if isinstance(value, Hierarchy) and saved and saved == value.earlier_text():
        return None
    then, now = (x["class"] if isinstance(x, dict) else f"{x!r:.200}" for x in (saved, today))
    return f"{name} was {then}, and is now {now}"


def _argument_difference(
    saved: dict[str, Any], value: Any, arguments: dict[str, Any], name: str
) -> str | None:
    for key, then in saved.items():
        if key not in arguments:
            return f"{name}.{key} is unknown to this release"
        if found := difference(then, arguments[key], f"{name}.{key}"):
            return found
    if added := [key for key in arguments if key not in saved]:
        # An argument that is newer than the file must be as it would be if left out.
        plain = type(value)(**{key: arguments[key] for key in saved})
        defaults = {key: described(getattr(plain, key)) for key in added}
        return _argument_difference(defaults, value, {key: arguments[key] for key in added}, name)
    return None


def _arguments(value: Any, saved: dict[str, Any] | None = None) -> dict[str, Any] | None:
    """Return what one of the library's objects was made from, if it keeps that in attributes."""
    if not type(value).__module__.startswith("wmlmc."):
        return None
    if hasattr(type(value), "checkpoint_arguments"):
        return dict(value.checkpoint_arguments(saved or {}))
    names = [name for name in inspect.signature(type(value)).parameters if name not in _INCIDENTAL]
    attributes = getattr(value, "__dict__", {})
    return {name: attributes[name] for name in names} if set(names) <= set(attributes) else None


def probe(hierarchy: Hierarchy, frugal: bool) -> dict[str, Any] | None:
    """Take a few fixed samples, which show whether the user's code has changed as no name can.

    A `frugal` run spares only one.
    """
    if hierarchy.verified or not hierarchy.reproducible:
        return None
    index = (min(1, hierarchy.max_level),) * hierarchy.dims
    if hierarchy.model_count:  # every model, and the truth among them
        index, frugal = tuple(range(hierarchy.model_count)), True
    count = 1 if frugal else min(_PROBE_SAMPLES, hierarchy.task_size(index, _PROBE_SAMPLES))
    try:
        return _probe_at(hierarchy, index, count)
    except SamplingError:
        return None  # the run reports its own failures, and its samples must still be saved


def gives_same_samples(saved: dict[str, Any], hierarchy: Hierarchy, earlier: bool) -> bool:
    """Return whether the probe allows that the code is unchanged. Warn if it cannot tell.

    A file that knows the hierarchy by its `earlier` text had other bumps and couplings, so only its
    fine values count. That text may say nothing, so a new release alone excuses no difference.
    """
    today = _probe_at(hierarchy, tuple(saved["index"]), saved["count"])
    then, now = np.array(saved["mean"]), np.array(today["mean"])
    values = math.prod(hierarchy.outputs[0].shape) if hierarchy.outputs else len(then)
    if earlier:
        then, now = then[:values, :1], now[:values, :1]
    comparable = then.shape == now.shape and math.isclose(saved["cost"], today["cost"])
    # Another machine may round differently, and a risk that is truly 0 holds nothing but rounding.
    tolerance = 1e-9 * abs(then).max(axis=1, keepdims=True)
    tolerance[values:] += 1e-7 * abs(then[:values]).max()
    if comparable and (abs(then - now) <= tolerance).all():
        return True
    upgraded = comparable and saved["releases"] != today["releases"]
    if not (hierarchy.had_other_paths() if earlier else upgraded):
        return False
    message = (
        f"cannot confirm that {hierarchy!r:.200} is unchanged: its samples differ from the "
        f"checkpoint's, but {saved['releases']} may have drawn other random numbers"
    )
    warn(UserWarning(message))
    return True


def _probe_at(hierarchy: Hierarchy, index: tuple[int, ...], count: int) -> dict[str, Any]:
    moments = hierarchy.for_probing().sample(Task((0, 0), index, 0, count), 1)
    return {
        "index": index,
        "count": count,
        "cost": float(hierarchy.cost(index)),
        "mean": moments.basis_mean.tolist(),
        "releases": RELEASES,
    }
