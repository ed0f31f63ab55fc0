# The body of every back end. The parts are included, not cimported, so that each instruction set
# compiles its own copy with everything inlined.
cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc cimport math as libm
from libc.math cimport erfc, INFINITY, exp, expm1, log, sqrt
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, memset

from wmlmc._kernels.simd cimport *

import numpy as np

from wmlmc._kernels import observations, truncation
from wmlmc._kernels.alignment import aligned_zeros
from wmlmc._kernels.directions import reversed_directions

include "vecmath.pyx"
include "streams.pyx"
include "sobol.pyx"
include "welford.pyx"
include "fields.pyx"
include "blocks.pyx"
include "machine.pyx"
include "plan.pyx"
include "noise.pyx"
include "shifts.pyx"
include "reverse/tape.pyx"
include "steppers.pyx"
include "square_root.pyx"
include "matching.pyx"
include "composing.pyx"
include "sabr.pyx"
include "observers.pyx"
include "conditioning.pyx"
include "catalogue.pyx"
include "paths.pyx"
include "reverse/undoing.pyx"
include "reverse/surface.pyx"
include "reverse/sweeping.pyx"
include "risks.pyx"
include "rungs.pyx"
include "exercise_network.pyx"
include "exercise_paths.pyx"
include "exercise.pyx"
include "zakai.pyx"
include "kuramoto.pyx"
include "probes.pyx"

VECTOR_WIDTH = WIDTH
HAS_OPENMP = bool(OPENMP)


def openmp_limit():
    """The most threads that OpenMP would use for the calling thread; 0 without OpenMP."""
    return openmp_threads()
