# Moves a whole bundle of antithetic fine and coarse paths in one pass, under the lightest schemes.
# Their arithmetic is so light that moving the paths apart would be mostly loads and stores.
#
# The step is the first fine path's. The bundle's other paths follow it, a state apart.

cdef struct Growth:  # S becomes S * (base + slope * z + curve * z^2) + inflow
    double base, slope, curve, inflow


cdef inline Growth growth_of(
    const Action* action, const Step* step, double h, bint linear
) noexcept nogil:
    cdef double inflow = bound_scalar(action, step, 0) * h, sigma = bound_scalar(action, step, 1)
    cdef double slope = sigma * step.scale
    if not linear:
        return Growth(1.0, slope, 0.0, inflow)
    cdef double outflow = bound_scalar(action, step, 2), half = 0.5 * bound_scalar(action, step, 3)
    return Growth(1.0 - (outflow + half * sigma * sigma) * h, slope, half * slope * slope, inflow)


cdef inline Inlined grow_twins(
    bint linear, Growth* growth, Vec z, Vec* s, Vec* mirror
) noexcept nogil:
    cdef Vec even = growth.base + growth.curve * z * z
    if linear:
        s[0] = s[0] * (even + growth.slope * z) + growth.inflow
        mirror[0] = mirror[0] * (even - growth.slope * z) + growth.inflow
    else:
        s[0] += growth.inflow + growth.slope * z
        mirror[0] += growth.inflow - growth.slope * z


cdef inline Inlined step_bundle(
    const Action* action, Step* step, bint linear, int parts
) noexcept nogil:
    """`parts` fine steps of both twins, and the coarse step if those are several."""
    cdef Growth small = growth_of(action, step, step.h, linear)
    cdef Growth large = growth_of(action, step, step.h * parts, linear)
    cdef Py_ssize_t i, n = step.n, twin = step.layout.path_rows * n
    cdef bint mixed = action.rows[1].bank == IN_CORRELATED
    cdef Py_ssize_t stride = (step.layout.mixed if mixed else step.layout.noise_rows) * n
    cdef const Vec* draws = bound_row(action, step, 1)
    cdef Vec* fine = bound_row(action, step, 0)
    cdef Vec* coarse = fine + 2 * twin
    cdef Vec s, mirror, coarse_s, coarse_mirror, z, summed
    cdef int part
    for i in range(n):
        s, mirror, summed = fine[i], fine[twin + i], draws[i]
        grow_twins(linear, &small, summed, &s, &mirror)
        if parts > 1:
            coarse_s, coarse_mirror = coarse[i], coarse[twin + i]
            for part in range(1, parts):
                z = draws[part * stride + i]
                grow_twins(linear, &small, z, &s, &mirror)
                summed += z
            grow_twins(linear, &large, summed, &coarse_s, &coarse_mirror)
            coarse[i], coarse[twin + i] = coarse_s, coarse_mirror
        fine[i], fine[twin + i] = s, mirror


cdef inline Inlined step_any_bundle(const Action* action, Step* step, bint linear) noexcept nogil:
    if step.parts == 1:  # constants, so that the inner loop unrolls
        step_bundle(action, step, linear, 1)
    elif step.parts == 2:
        step_bundle(action, step, linear, 2)
    else:
        step_bundle(action, step, linear, step.parts)


cdef void linear_twins(const Action* action, Step* step) noexcept nogil:
    step_any_bundle(action, step, True)


cdef void brownian_twins(const Action* action, Step* step) noexcept nogil:
    step_any_bundle(action, step, False)


register("linear_twins", linear_twins, "price z0", "inflow sigma outflow milstein")
register("brownian_twins", brownian_twins, "log_price z0", "drift sigma")
