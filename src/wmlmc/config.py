"""How this installation was built, and what it will use."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from wmlmc._kernels import dispatch, threads
from wmlmc._version import __version__


def get_config() -> dict[str, Any]:
    """Return what `show_config` prints, as plain data."""
    import platform
    from importlib.metadata import version
    from importlib.util import find_spec

    backend = dispatch.backend()
    return {
        "wmlmc": __version__,
        "python": platform.python_version(),
        "platform": f"{sys.platform} {platform.machine()}",
        "numpy": np.__version__,
        "scipy": version("scipy"),
        "numba": version("numba") if find_spec("numba") else None,
        "backend": dispatch.backend_name(),
        "available_backends": list(dispatch.available_backends()),
        "vector_width": backend.VECTOR_WIDTH,
        "openmp": backend.HAS_OPENMP,
        "threads": threads.default_threads(),
    }


def show_config() -> None:
    """Print versions, the vector back end in use, and the default number of threads."""
    for name, value in get_config().items():
        print(f"{name + ':':<20}{', '.join(value) if isinstance(value, list) else value}")
