"""The types of a run's options, as editors and `help` show them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.planning.goal import RMS

Target: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | RMS | None
Levels: TypeAlias = int | Sequence[int] | IndexSet | None
Path: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = (
    ArrayLike | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None
)


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...
