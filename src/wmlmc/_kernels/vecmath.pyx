# Elementary functions on vectors, good to about 1e-14 on the arguments that the kernels produce.

cdef extern from "simd.h" nogil:
    const double* WM_EXP
    const double* WM_SIN
    const double* WM_COS
    const double* WM_NORMAL_TAIL
    const double* WM_QUANTILE_CENTRE
    const double* WM_QUANTILE_TAIL

# Guards divisions. Its square is still a normal number: subnormal ones are very slow.
cdef const double TINY = 1e-150

# A long formula runs faster as several short loops, each over this many vectors: the processor
# can then overlap one vector's chain of dependent steps with the next's.
cdef enum:
    RUN = 32


cdef inline Vec positive(Vec x) noexcept nogil:
    return vmax(splat(0.0), x)


cdef inline Vec vabs(Vec x) noexcept nogil:
    return from_bits(to_bits(x) & 0x7FFFFFFFFFFFFFFFULL)


cdef inline Vec vexp(Vec argument) noexcept nogil:
    """Saturates at e^-340 and e^700."""
    cdef Vec x = vmin(splat(700.0), vmax(splat(-340.0), argument))
    # Adding 1.5 * 2^52 rounds to an integer, and leaves it in the low bits with the exponent bias.
    cdef Vec rounded = x * 1.4426950408889634 + (6755399441055744.0 + 1023.0)
    cdef Vec k = rounded - (6755399441055744.0 + 1023.0)
    cdef Vec r = (x - k * 0.693145751953125) - k * 1.4286068203094173e-06
    return (1.0 + r + r * r * polynomial(r, WM_EXP)) * from_bits(to_bits(rounded) << 52)


cdef inline Vec sin_pi(Vec v) noexcept nogil:
    """sin(pi v) for |v| <= 1/2."""
    return v * short_polynomial(v * v, WM_SIN)


cdef inline Vec cos_pi(Vec v) noexcept nogil:
    """cos(pi v) for |v| <= 1/2."""
    return short_polynomial(v * v, WM_COS)


cdef inline Vec normal_cdf(Vec x) noexcept nogil:
    """Saturates 15 deviations out."""
    cdef Vec distance = vmin(splat(15.0), vabs(x))
    cdef Vec t = reciprocal(1.0 + 0.25 * distance)
    cdef Vec tail = vexp(-0.5 * distance * distance) * t * polynomial(t - 0.625, WM_NORMAL_TAIL)
    return select(at_most(x, splat(0.0)), tail, 1.0 - tail)


cdef inline Vec normal_density(Vec x) noexcept nogil:
    return 0.3989422804014327 * vexp(-0.5 * vmin(splat(225.0), x * x))


cdef void normal_quantiles(Vec* values, Py_ssize_t n) noexcept nogil:
    """Turn centred uniforms, u - 1/2, into normals in place.

    The variable w = -log(4 u (1 - u)) is from Giles, "Approximating the erfinv function": one
    polynomial then serves 99.9% of draws.
    """
    cdef Vec[RUN] logs
    cdef Vec w, factor
    cdef Mask far
    cdef Py_ssize_t i, run
    while n > 0:
        run = min(n, RUN)
        for i in range(run):
            logs[i] = vlog((1.0 - 2.0 * values[i]) * (1.0 + 2.0 * values[i]))
        for i in range(run):
            w = -logs[i]
            factor = polynomial(w - 3.125, WM_QUANTILE_CENTRE)
            far = at_most(splat(6.25), w)
            if any_lane(far):
                w = vsqrt(positive(w)) - 4.25
                factor = select(far, polynomial(w, WM_QUANTILE_TAIL), factor)
            values[i] *= factor
        values += run
        n -= run


cdef inline void fill(Vec* row, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        row[i] = splat(value)


cdef inline void copy(Vec* row, const Vec* source, Py_ssize_t n) noexcept nogil:
    memcpy(row, source, n * sizeof(Vec))
