"""How many threads to use, and whether OpenMP may provide them."""

from __future__ import annotations

import os
import sys
from functools import cache

from wmlmc._kernels.dispatch import available_backends, backend
from wmlmc.multilevel.processors import MAX_THREADS, available_processors, read_or_empty

# Loaded at import, because threadpoolctl limits only the OpenMP libraries that it finds loaded.
_KERNELS = backend(available_backends()[0])
_IMPORTED_BY = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


def openmp_is_safe() -> bool:
    """libgomp hangs in a forked child once the parent has used it, through any library."""
    multiprocessing = sys.modules.get("multiprocessing")
    return (
        _KERNELS.HAS_OPENMP
        and os.getpid() == _IMPORTED_BY
        and (multiprocessing is None or multiprocessing.parent_process() is None)
        and not _imported_after_fork()
    )


@cache
def _imported_after_fork() -> bool:
    """Linux marks a forked process in the ninth field of its status, after the command's name."""
    fields = read_or_empty("/proc/self/stat").rpartition(")")[2].split()
    return len(fields) > 6 and bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)


def default_threads() -> int:
    """The processors available, within OpenMP's own limit."""
    # Asked to bind threads, OpenMP pins this one to a single place. Its own limit has the old mask.
    pinned = any(map(os.environ.get, _BINDING_VARIABLES)) and openmp_is_safe()
    return min(available_processors(pinned), _KERNELS.openmp_limit() or MAX_THREADS)
