"""Arrays that begin on a cache line, so that no vector of theirs straddles two."""

from __future__ import annotations

import math

import numpy as np

from wmlmc._checks import FloatArray


def aligned_zeros(shape: tuple[int, ...]) -> FloatArray:
    size = math.prod(shape)
    padded = np.zeros(size + 8)
    first = -padded.ctypes.data % 64 // 8
    return padded[first : first + size].reshape(shape)
