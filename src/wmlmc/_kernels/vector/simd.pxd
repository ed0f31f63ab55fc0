# Vec and Bits are vectors that Cython takes for scalars (see simd.h). Arithmetic may mix them
# with real scalars; assignment, division and arguments need splat(), or the C compiler objects.
from libc.stdint cimport uint64_t


cdef extern from "simd.h" nogil:
    ctypedef double Vec "wm_vec"
    ctypedef uint64_t Bits "wm_bits"
    ctypedef int Mask "wm_mask"
    # For void, where `inline` must be obeyed: as a call, a batch would reload all its constants.
    ctypedef void Inlined "WM_INLINED"
    enum:
        WIDTH "WM_WIDTH"
        OPENMP "WM_OPENMP"

    int openmp_threads "wm_openmp_threads"()
    Vec splat "wm_splat"(double x)
    Bits splat_bits "wm_splat_bits"(uint64_t x)
    Bits to_bits "wm_to_bits"(Vec x)
    Vec from_bits "wm_from_bits"(Bits x)
    Mask at_most "wm_at_most"(Vec a, Vec b)
    Vec select "wm_select"(Mask mask, Vec a, Vec b)
    bint any_lane "wm_any"(Mask mask)
    Vec vmax "wm_max"(Vec a, Vec b)
    Vec vmin "wm_min"(Vec a, Vec b)
    Vec vsqrt "wm_sqrt"(Vec x)
    Vec quick_sqrt "wm_quick_sqrt"(Vec x)
    Vec reciprocal "wm_reciprocal"(Vec x)
    Vec reciprocal_sqrt "wm_reciprocal_sqrt"(Vec x)
    Bits multiply32 "wm_multiply32"(Bits a, Bits b)
    Bits rotate "wm_rotate"(Bits x, int by)
    Vec gather "wm_gather"(const double* table, Bits at)
    void gather_four "wm_gather_four"(const double* table, const uint64_t* at, Vec* out)
    double total "wm_total"(Vec x)
    int pack "wm_pack"(Mask chosen, Vec x, double* packed)
    int unpack "wm_unpack"(Mask chosen, Vec* x, const double* packed)
    Bits reverse32 "wm_reverse32"(Bits x)
    void forbid "wm_forbid"(void* start, size_t size)

cdef extern from "elementary.h" nogil:
    enum:
        BATCH "WM_BATCH"

    const double ROUNDER "WM_ROUNDER"
    void polynomials "wm_polynomials"(Vec* out, const Vec* x, int count, const double* coefficients)
    Vec look_up "wm_look_up"(const double* table, Bits at)  # among 16, by the last four bits
    void vexps "wm_exps"(Vec* x, int count)
    void vlogs "wm_logs"(Vec* x, int count)
