# The observer of `observations.Conditioned`, whose `table` it reads.

cdef inline void at_depth(
    const double* row, const Vec* x, const Vec* past, Vec* out, Py_ssize_t n
) noexcept nogil:
    """An asset's price, had Z been at its depth."""
    cdef double slope = row[2]
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] - slope * past[i]
    exp_row(out, out, n)


cdef void keep_conditioned(const Observer* observer, Step* step) noexcept nogil:
    cdef const double* table = observer.own.conditioned.table
    cdef double depth = table[1], strike = table[2], factor, slope, chance
    cdef Py_ssize_t i, n = step.n
    cdef int asset, assets = step.plan.assets
    cdef const double* row
    cdef const Vec* x
    cdef Vec* value = observed(step, observer.own.conditioned.value)
    cdef Vec* past = step.before  # Z, less its depth
    cdef Vec* root = step.scratch  # the same of the Z at which U reaches the strike
    cdef Vec* rate = root + n
    cdef Vec* work = rate + n
    cdef Vec* chances = rate
    fill(past, table[0], n)
    fill(root, strike, n)
    fill(rate, 0.0, n)
    fill(value, -strike, n)
    for asset in range(assets):
        factor, x = table[3 + 5 * asset + 1], step.state + asset * n
        for i in range(n):
            past[i] += factor * x[i]
    for asset in range(assets):
        row, x = table + 3 + 5 * asset, step.state + asset * n
        factor, slope = row[0], row[0] * row[2]
        at_depth(row, x, past, work, n)
        for i in range(n):
            root[i] -= factor * work[i]
            rate[i] += slope * work[i]
        exp_row(work, x, n)
        for i in range(n):
            value[i] += factor * work[i]
    # One step of Newton's method. A rough root costs some variance, and no bias.
    for i in range(n):
        root[i] = vmin(splat(3.0), vmax(splat(-3.0), root[i] / vmax(splat(TINY), rate[i])))
        value[i] = select(at_most(past[i], root[i]), splat(0.0), value[i])
        chances[i] = -depth - root[i]
    normal_cdf_row(chances, n)
    chance = 0.5 * erfc(depth * sqrt(0.5))
    for i in range(n):
        value[i] += strike * (chances[i] - chance)
    for asset in range(assets):
        row = table + 3 + 5 * asset
        factor, slope, chance = row[0] * row[3], row[2] - depth, row[4]
        at_depth(row, step.state + asset * n, past, work, n)
        for i in range(n):
            chances[i] = slope - root[i]
        normal_cdf_row(chances, n)
        for i in range(n):
            value[i] -= factor * work[i] * (chances[i] - chance)
