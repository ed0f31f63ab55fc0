"""Weighted multilevel Monte Carlo.

`__init__.pyi` lists the public names, for editors and for this module. Each name's module is
loaded when the name is first used, which keeps `import wmlmc` quick.
"""

import os
from importlib import import_module
from itertools import pairwise

# Not deferred: threadpoolctl can limit only an OpenMP library that is already loaded.
from wmlmc._kernels import threads as _threads  # noqa: F401
from wmlmc.multilevel import drawing as _drawing


def _read_homes() -> dict[str, str]:
    with open(os.path.join(os.path.dirname(__file__), "__init__.pyi"), encoding="utf-8") as stub:
        imports = [
            statement.replace("(", " ").split() for statement in stub.read().split("from ")[1:]
        ]
    return {name: words[0] for words in imports for name, after in pairwise(words) if after == "as"}


_HOMES = _read_homes()
__all__ = sorted(_HOMES)
_drawing.plotter = lambda subject: import_module("wmlmc.diagnostics.plots").plot(subject)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'wmlmc' has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return import_module(f"wmlmc.{name}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value
