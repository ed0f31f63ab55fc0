# Elementary functions on vectors, good to about 1e-14 on the arguments that the kernels produce.

cdef extern from "elementary.h" nogil:
    const double* WM_SIN
    const double* WM_COS
    const double* WM_NORMAL_TAIL
    const double* WM_QUANTILE_CENTRE
    const double* WM_QUANTILE_TAIL

# Guards divisions. Its square is still a normal number: subnormal ones are very slow.
cdef const double TINY = 1e-150
cdef const double ABSORBED = -1e4  # the logarithm of a price of 0


cdef inline Vec positive(Vec x) noexcept nogil:
    return vmax(splat(0.0), x)


cdef inline Vec vabs(Vec x) noexcept nogil:
    return from_bits(to_bits(x) & 0x7FFFFFFFFFFFFFFFULL)


cdef inline Vec vlog(Vec x) noexcept nogil:
    vlogs(&x, 1)
    return x


cdef inline Vec within_exp_range(Vec x) noexcept nogil:
    return vmin(splat(700.0), vmax(splat(-340.0), x))


cdef inline Vec vexp(Vec x) noexcept nogil:
    """Saturates at e^-340 and e^700."""
    x = within_exp_range(x)
    vexps(&x, 1)
    return x


cdef void exp_row(Vec* out, const Vec* x, Py_ssize_t n) noexcept nogil:
    cdef Vec[BATCH] batch
    cdef int k
    while n >= BATCH:
        for k in range(BATCH):
            batch[k] = within_exp_range(x[k])
        vexps(batch, BATCH)
        for k in range(BATCH):
            out[k] = batch[k]
        out, x, n = out + BATCH, x + BATCH, n - BATCH
    for k in range(n):
        out[k] = vexp(x[k])


cdef void log_row(Vec* out, const Vec* x, Py_ssize_t n) noexcept nogil:
    cdef Vec[2] pair
    cdef Py_ssize_t i
    for i in range(0, n, 2):
        pair[0], pair[1] = x[i], x[i + 1]
        vlogs(pair, 2)
        out[i], out[i + 1] = pair[0], pair[1]


cdef inline Inlined half_turns(const Vec* v, int count, Vec* cosines, Vec* sines) noexcept nogil:
    """cos(pi v) and sin(pi v) for |v| <= 1/2, on a batch."""
    cdef Vec[BATCH] squares
    cdef int k
    for k in range(count):
        squares[k] = v[k] * v[k]
    polynomials(cosines, squares, count, WM_COS)
    polynomials(sines, squares, count, WM_SIN)
    for k in range(count):
        sines[k] *= v[k]


cdef inline Inlined normal_cdfs(Vec* x, int count) noexcept nogil:
    """On a batch, in place. Saturates 15 deviations out."""
    cdef Vec[BATCH] tails, t, shifted, factors
    cdef Vec distance
    cdef int k
    for k in range(count):
        distance = vmin(splat(15.0), vabs(x[k]))
        t[k] = reciprocal(1.0 + 0.25 * distance)
        tails[k], shifted[k] = -0.5 * distance * distance, t[k] - 0.625
    vexps(tails, count)
    polynomials(factors, shifted, count, WM_NORMAL_TAIL)
    for k in range(count):
        tails[k] *= t[k] * factors[k]
        x[k] = select(at_most(x[k], splat(0.0)), tails[k], 1.0 - tails[k])


cdef inline Vec normal_cdf(Vec x) noexcept nogil:
    normal_cdfs(&x, 1)
    return x


cdef void normal_cdf_row(Vec* x, Py_ssize_t n) noexcept nogil:
    while n >= BATCH:
        normal_cdfs(x, BATCH)
        x, n = x + BATCH, n - BATCH
    while n:
        n -= 1
        x[n] = normal_cdf(x[n])


cdef inline Vec normal_density(Vec x) noexcept nogil:
    return 0.3989422804014327 * vexp(-0.5 * vmin(splat(225.0), x * x))


cdef inline Inlined quantile_batch(Vec* values, int count) noexcept nogil:
    """The variable w = -log(4 u (1 - u)) is from Giles, "Approximating the erfinv function".

    One polynomial then serves 99.9% of draws.
    """
    cdef Vec[BATCH] w, factors
    cdef Vec largest = splat(0.0)
    cdef int k
    for k in range(count):
        w[k] = (1.0 - 2.0 * values[k]) * (1.0 + 2.0 * values[k])
    vlogs(w, count)
    for k in range(count):
        w[k] = -3.125 - w[k]
        largest = vmax(largest, w[k])
    polynomials(factors, w, count, WM_QUANTILE_CENTRE)
    if any_lane(at_most(splat(3.125), largest)):
        for k in range(count):
            factors[k] = select(at_most(splat(3.125), w[k]), far_quantile(w[k] + 3.125), factors[k])
    for k in range(count):
        values[k] *= factors[k]


cdef Vec far_quantile(Vec w) noexcept nogil:
    cdef Vec factor, shifted = vsqrt(positive(w)) - 4.25
    polynomials(&factor, &shifted, 1, WM_QUANTILE_TAIL)
    return factor


cdef void normal_quantiles(Vec* values, Py_ssize_t n) noexcept nogil:
    """Turn centred uniforms, u - 1/2, into normals in place."""
    while n >= BATCH:
        quantile_batch(values, BATCH)
        values, n = values + BATCH, n - BATCH
    while n:
        n -= 1
        quantile_batch(values + n, 1)


cdef inline void fill(Vec* row, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        row[i] = splat(value)


cdef inline void copy(Vec* row, const Vec* source, Py_ssize_t n) noexcept nogil:
    memcpy(row, source, n * sizeof(Vec))
