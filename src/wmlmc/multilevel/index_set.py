"""Downward-closed sets of multi-indices."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from wmlmc import _checks
from wmlmc.multilevel.box import Index, box, describe, directions, in_order, shifted
from wmlmc.multilevel.hierarchy import MAX_DIMS, MAX_LEVEL

MAX_NODES = 10_000
_ROUNDING = 1e-12
"""This slack keeps an index that lies exactly on the boundary of a weighted set."""


def as_index(name: str, value: Any) -> Index:
    """Return a level, or a sequence of levels, as an index."""
    if isinstance(value, numbers.Real):
        return (_checks.integer(name, value, at_most=MAX_LEVEL),)
    if isinstance(value, str | bytes | set | frozenset) or not hasattr(value, "__len__"):
        raise TypeError(f"{name} must be an integer or a tuple of integers, got {value!r}")
    if not 1 <= len(value) <= MAX_DIMS:
        raise ValueError(f"{name} must have from 1 to {MAX_DIMS} levels, got {value!r}")
    return tuple(
        _checks.integer(f"each level of {name} {value!r}", level, at_most=MAX_LEVEL)
        for level in value
    )


@dataclass(frozen=True, init=False, repr=False)
class IndexSet:
    """A set of indices that holds the lower neighbours of each of its members.

    `IndexSet(indices)` takes any iterable of levels, or of tuples of levels.
    """

    indices: tuple[Index, ...]
    """The members, sorted by total level so that each comes after its lower neighbours."""
    _members: frozenset[Index] = field(compare=False)

    def __init__(self, indices: Iterable[int | Sequence[int]]) -> None:
        if isinstance(indices, str | bytes) or not isinstance(indices, Iterable):
            raise TypeError(f"indices must be an iterable of integers or tuples, got {indices!r}")
        members: set[Index] = set()
        for given in indices:
            members.add(as_index("index", given))
            if len(members) > MAX_NODES:
                raise ValueError(f"an index set must hold at most {MAX_NODES} indices, got more")
        if not members:
            raise ValueError("indices must hold at least the origin, got none")
        ordered = in_order(members)
        for index in ordered:
            if len(index) != len(ordered[0]):
                raise ValueError(f"indices must have one length, got {ordered[0]} and {index}")
        for index in ordered:
            for axis in directions(index):
                if (lower := shifted(index, axis, -1)) not in members:
                    raise ValueError(
                        "indices must be downward closed, "
                        f"got {describe(index)} without {describe(lower)}"
                    )
        object.__setattr__(self, "indices", tuple(ordered))
        object.__setattr__(self, "_members", frozenset(members))

    @classmethod
    def tensor(cls, top: int | Sequence[int]) -> IndexSet:
        """Return every index that is nowhere above `top`."""
        corner = as_index("top", top)
        return cls(_grow(len(corner), lambda index: all(map(int.__le__, index, corner))))

    @classmethod
    def total_degree(
        cls, degree: float, dims: int = 2, *, weights: Sequence[float] | None = None
    ) -> IndexSet:
        """Return the indices `k` with `sum(weights[i] * k[i]) <= degree`. Weights default to 1."""
        return cls(_within(float, degree, dims, weights))

    @classmethod
    def hyperbolic_cross(
        cls, degree: float, dims: int = 2, *, weights: Sequence[float] | None = None
    ) -> IndexSet:
        """Return the indices `k` with `prod((k[i] + 1) ** weights[i]) <= degree + 1`."""
        return cls(_within(math.log1p, degree, dims, weights))

    @property
    def dims(self) -> int:
        return len(self.indices[0])

    @property
    def top(self) -> Index:
        """The finest level in each direction; a member only if the set is a tensor grid."""
        return tuple(map(max, zip(*self.indices, strict=True)))

    @property
    def maximal(self) -> tuple[Index, ...]:
        """The indices with no upper neighbour."""
        return tuple(
            index
            for index in self.indices
            if all(shifted(index, axis, 1) not in self._members for axis in range(self.dims))
        )

    def combination_coefficients(self) -> dict[Index, int]:
        """Return the non-zero `c` for which `sum(c[k] * P[k])` sums the mixed differences."""
        totals = dict.fromkeys(self.indices, 0)
        for index in self.indices:
            for position, corner in enumerate(box(index)):
                totals[corner] += (-1) ** position.bit_count()
        return {index: total for index, total in totals.items() if total}

    def __iter__(self) -> Iterator[Index]:
        return iter(self.indices)

    def __len__(self) -> int:
        return len(self.indices)

    def __contains__(self, index: object) -> bool:
        return (tuple(index) if isinstance(index, Iterable) else (index,)) in self._members

    def __repr__(self) -> str:
        if self.top in self._members:
            return f"IndexSet.tensor({self.top[0] if self.dims == 1 else self.top})"
        return f"IndexSet({list(self.indices)})"


def _within(
    size: Callable[[float], float], degree: float, dims: int, weights: Sequence[float] | None
) -> Iterator[Index]:
    """Return the indices whose levels' weighted sizes add up to at most the size of `degree`."""
    bound = size(_checks.real("degree", degree, at_least=0)) * (1 + _ROUNDING)
    dims = _checks.integer("dims", dims, at_least=1, at_most=MAX_DIMS)
    factors = (1.0,) * dims if weights is None else _checks.reals("weights", weights, above=0)
    if len(factors) != dims:
        raise ValueError(f"weights must have dims={dims} entries, got {weights!r}")
    if min(factors) * size(MAX_LEVEL + 1) <= bound:
        raise ValueError(f"degree must keep every level at most {MAX_LEVEL}, got {degree!r}")
    return _grow(
        dims, lambda index: sum(w * size(k) for w, k in zip(factors, index, strict=True)) <= bound
    )


def _grow(dims: int, inside: Callable[[Index], bool]) -> Iterator[Index]:
    """Yield a downward-closed set lazily, so that a huge one is refused before it is built."""
    pending = [(0,) * dims]
    while pending:
        index = pending.pop()
        yield index
        # Raising only the last non-zero direction, or a later one, reaches each index once.
        above = (shifted(index, axis, 1) for axis in range(max(directions(index), default=0), dims))
        pending.extend(filter(inside, above))
