"""Chooses the back end: the widest that was built and that the processor can run."""

from __future__ import annotations

import importlib
import importlib.util
import os
from functools import cache
from types import ModuleType

from wmlmc import _checks
from wmlmc._kernels._cpu import instruction_sets

BACKEND_VARIABLE = "WMLMC_BACKEND"


@cache
def available_backends() -> tuple[str, ...]:
    """Names of the back ends that can run here, slowest first."""
    return tuple(
        name for name in instruction_sets() if importlib.util.find_spec(f"wmlmc._kernels._{name}")
    )


def backend_name(requested: str | None = None) -> str:
    """The back end asked for, in the argument or the environment; otherwise the fastest."""
    if requested is not None:
        return _checks.choice("backend", requested, available_backends())
    if forced := os.environ.get(BACKEND_VARIABLE):
        return _checks.choice(BACKEND_VARIABLE, forced, available_backends())
    return available_backends()[-1]


def backend(requested: str | None = None) -> ModuleType:
    return _load(backend_name(requested))


@cache
def _load(name: str) -> ModuleType:
    return importlib.import_module(f"wmlmc._kernels._{name}")
