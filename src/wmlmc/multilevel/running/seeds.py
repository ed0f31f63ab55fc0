"""The key of a run's random streams, from the user's `rng`."""

from __future__ import annotations

import os
from itertools import pairwise, permutations
from typing import Any

import numpy as np

from wmlmc import _checks

_WORD, _HALF, _WHOLE = (1 << 32) - 1, (1 << 64) - 1, (1 << 128) - 1
_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


def _hashes(first: int, factor: int, count: int) -> list[tuple[int, int]]:
    """What successive hashes of a `SeedSequence` flip a word by, and then multiply it by."""
    return list(pairwise(first * factor**k & _WORD for k in range(count + 1)))


_INWARD = _hashes(0x43B0D7E5, 0x931E8875, 16)
_FILLING, _MIXING = _INWARD[:4], list(zip(permutations(range(4), 2), _INWARD[4:], strict=True))
_OUTWARD = _hashes(0x8B51F9DD, 0x58F38DED, 8)


def draw_key(rng: Any) -> tuple[int, int]:
    """128 bits from anything that `numpy.random.default_rng` accepts."""
    if rng is None:
        entropy = os.urandom(16)
        return int.from_bytes(entropy[:8]), int.from_bytes(entropy[8:])
    if type(rng) is int and 0 <= rng <= _WHOLE:
        return _first_draws(rng)
    try:
        if type(rng) is not int and _checks.holds_calendar(np.asarray(rng)):
            raise TypeError
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer, a SeedSequence or a Generator, got {rng!r}"
        ) from None
    first, second = generator.integers(1 << 64, size=2, dtype="uint64").tolist()
    return first, second


def _first_draws(seed: int) -> tuple[int, int]:
    """Those of NumPy's `PCG64(seed)`, which takes a tenth of a cheap price's time to make."""
    pool = []
    for flip, factor in _FILLING:
        word, seed = (seed ^ flip) * factor & _WORD, seed >> 32
        pool.append(word ^ word >> 16)
    for (source, target), (flip, factor) in _MIXING:
        word = (pool[source] ^ flip) * factor & _WORD
        word = (0xCA01F9DD * pool[target] - 0x4973F715 * (word ^ word >> 16)) & _WORD
        pool[target] = word ^ word >> 16
    words = 0
    for place, (flip, factor) in enumerate(_OUTWARD):
        word = (pool[place % 4] ^ flip) * factor & _WORD
        words |= (word ^ word >> 16) << 32 * (place ^ 2)  # the high 64 bits of each 128 lead
    increment = words >> 127 | 1
    state, draws = (increment + words) * _PCG_MULTIPLIER + increment, []
    for _ in range(2):
        state = (state * _PCG_MULTIPLIER + increment) & _WHOLE
        folded, turn = (state ^ state >> 64) & _HALF, state >> 122
        draws.append((folded >> turn | folded << 64 - turn) & _HALF)
    return draws[0], draws[1]
