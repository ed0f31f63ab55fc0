# The tuned kernel of `wmlmc.pricing.models.sabr`.

cdef void step_sabr(const Action* action, Step* step) noexcept nogil:
    cdef Vec* x = bound_row(action, step, 0)
    cdef Vec* alpha = bound_row(action, step, 1)
    cdef const Vec* z0 = bound_row(action, step, 2)
    cdef const Vec* z1 = bound_row(action, step, 3)
    cdef Vec* vols = bound_row(action, step, 4)
    cdef double flatness = 1.0 - bound_scalar(action, step, 0), nu = bound_scalar(action, step, 1)
    cdef double rho = bound_scalar(action, step, 2), q = bound_scalar(action, step, 3)
    cdef double widest = bound_scalar(action, step, 4), h = step.h, to_vol = 1.0 / sqrt(h)
    cdef const Table* pulls = bound_table(action, step, 5)
    cdef const Table* slopes = bound_table(action, step, 6)
    cdef double shock = nu * step.scale, drift = -0.5 * nu * nu * h, shared = rho / nu
    cdef double apart = sqrt(1.0 - rho * rho) * step.scale * to_vol
    cdef double end_weight = libm.tanh(0.5 * nu * nu * h) / (nu * nu)
    cdef double cells = min(pulls.size, slopes.size) - 1.0, power = 1.0 / q
    cdef Py_ssize_t i, n = step.n
    cdef Vec* ends = step.scratch
    cdef Vec* leverage = ends + n
    cdef Vec after, variance, to_unit, normal, s, share, fraction
    cdef Bits cell
    for i in range(n):
        ends[i], leverage[i] = drift + shock * z0[i], vmin(splat(100.0), -flatness * x[i])
    exp_row(ends, ends, 2 * n)
    for i in range(n):
        after = alpha[i] * ends[i]
        variance = end_weight * (alpha[i] * alpha[i] + after * after) + TINY
        s = quick_sqrt(variance)
        to_unit = reciprocal(s)
        normal = shared * (after - alpha[i]) * to_unit + apart * z1[i]
        alpha[i], s = vmax(splat(TINY), after), vmin(s * leverage[i], splat(widest))
        share = s * reciprocal(1.0 + s)
        cell = whole_part(cells * share, &fraction)
        ends[i] = 1.0 + q * s * (
            between(slopes.data, cell, fraction) * normal
            - between(pulls.data, cell, fraction) * share
        )
        if vols:
            vols[i] = to_vol * s
    for i in range(n):
        after = x[i] + power * vlog(vmax(splat(TINY), ends[i]))
        x[i] = select(at_most(ends[i], splat(TINY)), splat(ABSORBED), after)


register("sabr", step_sabr, "log_price alpha z0 z1 vol?", "beta nu rho q widest pulls slopes")
