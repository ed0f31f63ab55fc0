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

from wmlmc._kernels.vector.simd cimport *

import sys

import numpy as np

from wmlmc._kernels.alignment import aligned_zeros
from wmlmc._kernels.random.directions import inner_points, reversed_directions
from wmlmc.process import observations

include "vector/vecmath.pyx"
include "vector/tables.pyx"
include "random/streams.pyx"
include "random/sobol.pyx"
include "moments/welford.pyx"
include "moments/fields.pyx"
include "moments/blocks.pyx"
include "vector/machine.pyx"
include "paths/step.pyx"
include "random/noise.pyx"
include "random/shifts.pyx"
include "paths/actions.pyx"
include "reverse/tape.pyx"
include "steps/generated.pyx"
include "steps/twins.pyx"
include "steps/square_root.pyx"
include "steps/local_vol.pyx"
include "steps/matching.pyx"
include "steps/sabr.pyx"
include "steps/jumps.pyx"
include "steps/bridges.pyx"
include "steps/conditioning.pyx"
include "paths/forks.pyx"
include "paths/paths.pyx"
include "reverse/brownian.pyx"
include "reverse/heston.pyx"
include "reverse/surface.pyx"
include "reverse/sweeping.pyx"
include "paths/risks.pyx"
include "paths/proxies.pyx"
include "paths/branches.pyx"
include "regression/network.pyx"
include "regression/states.pyx"
include "regression/inner_noise.pyx"
include "regression/exerciser.pyx"
include "regression/exercise.pyx"
include "problems/zakai.pyx"
include "problems/kuramoto.pyx"
include "probes.pyx"

VECTOR_WIDTH = WIDTH
HAS_OPENMP = bool(OPENMP)


def openmp_limit():
    """The most threads that OpenMP would use for the calling thread; 0 without OpenMP."""
    return openmp_threads()
