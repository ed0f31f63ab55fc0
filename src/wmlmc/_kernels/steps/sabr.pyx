# SABR's step. `wmlmc.pricing.models.sabr` explains it, and makes its table.

cdef void step_sabr(Step* step) noexcept nogil:
    """Rows: the forward's logarithm, and alpha. Parameters: beta, nu, rho.

    Table: the power q, the widest deviation, the count of nodes, then their pulls and slopes.
    """
    cdef double flatness = 1.0 - step.parameters[0], nu = step.parameters[1]
    cdef double rho = step.parameters[2], h = step.h, to_vol = 1.0 / sqrt(h)
    cdef double shock = nu * step.scale, drift = -0.5 * nu * nu * h, shared = rho / nu
    cdef double apart = sqrt(1.0 - rho * rho) * step.scale * to_vol
    cdef double end_weight = libm.tanh(0.5 * nu * nu * h) / (nu * nu)  # gives the exact mean
    cdef const double* table = step.plan.table
    cdef const double* pulls = table + 3
    cdef const double* slopes = pulls + <Py_ssize_t>table[2]
    cdef double q = table[0], widest = table[1], cells = table[2] - 1.0, power = 1.0 / q
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x = step.state
    cdef Vec* alpha = x + n
    cdef Vec* ends = step.scratch
    cdef Vec* leverage = ends + n
    cdef Vec* vols = step.vol
    cdef const Vec* z = step.noise
    cdef Vec after, variance, to_unit, normal, s, share, fraction
    cdef Bits cell
    for i in range(n):
        ends[i], leverage[i] = drift + shock * z[i], vmin(splat(100.0), -flatness * x[i])
    exp_row(ends, ends, 2 * n)
    for i in range(n):
        after = alpha[i] * ends[i]
        variance = end_weight * (alpha[i] * alpha[i] + after * after) + TINY
        s = quick_sqrt(variance)
        to_unit = reciprocal(s)
        normal = shared * (after - alpha[i]) * to_unit + apart * z[n + i]
        alpha[i], s = vmax(splat(TINY), after), vmin(s * leverage[i], splat(widest))
        share = s * reciprocal(1.0 + s)
        cell = whole_part(cells * share, &fraction)
        ends[i] = 1.0 + q * s * (
            between(slopes, cell, fraction) * normal - between(pulls, cell, fraction) * share
        )
        if step.kept:
            keep_line(slopes, cell, fraction, cells, step.kept + i, n)
            keep_line(pulls, cell, fraction, cells, step.kept + 2 * n + i, n)
        if vols:
            vols[i] = to_vol * s
    for i in range(n):
        after = x[i] + power * vlog(vmax(splat(TINY), ends[i]))
        x[i] = select(at_most(ends[i], splat(TINY)), splat(ABSORBED), after)


cdef inline void keep_line(
    const double* row, Bits cell, Vec fraction, double cells, Vec* kept, Py_ssize_t n
) noexcept nogil:
    """What was read from the table, and its slope in the share."""
    kept[0] = between(row, cell, fraction)
    kept[n] = cells * (gather(row + 1, cell) - gather(row, cell))
