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


cdef void keep_conditioned(const Action* action, Step* step) noexcept nogil:
    """The rows of the other log prices follow that of the first."""
    cdef const double* table = bound_table(action, step, 0).data
    cdef Py_ssize_t i, asset, n = step.n, assets = (bound_table(action, step, 0).size - 3) // 5
    if not 0 < assets <= step.layout.state_rows:
        step.failed = True
        return
    cdef double depth = table[1], strike = table[2], factor, slope, chance
    cdef const double* row
    cdef const Vec* x
    cdef const Vec* prices = bound_row(action, step, 0)
    cdef Vec* value = bound_row(action, step, 1)
    cdef Vec* past = step.scratch  # Z, less its depth
    cdef Vec* root = past + n  # the same of the Z at which U reaches the strike
    cdef Vec* rate = root + n
    cdef Vec* work = rate + n
    cdef Vec* chances = rate
    fill(past, table[0], n)
    fill(root, strike, n)
    fill(rate, 0.0, n)
    fill(value, -strike, n)
    for asset in range(assets):
        factor, x = table[3 + 5 * asset + 1], prices + asset * n
        for i in range(n):
            past[i] += factor * x[i]
    for asset in range(assets):
        row, x = table + 3 + 5 * asset, prices + asset * n
        factor, slope = row[0], row[0] * row[2]
        at_depth(row, x, past, work, n)
        for i in range(n):
            root[i] -= factor * work[i]
            rate[i] += slope * work[i]
        exp_row(work, x, n)
        for i in range(n):
            value[i] += factor * work[i]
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
        at_depth(row, prices + asset * n, past, work, n)
        for i in range(n):
            chances[i] = slope - root[i]
        normal_cdf_row(chances, n)
        for i in range(n):
            value[i] -= factor * work[i] * (chances[i] - chance)


register("conditioned", keep_conditioned, "x0 value", "table")
