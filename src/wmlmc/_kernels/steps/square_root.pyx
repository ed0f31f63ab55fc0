# Tuned kernels for `wmlmc.pricing.models.schemes.square_root`: CIR and Heston.

cdef enum:
    RUN = 32  # vectors whose wide lanes are packed together, on the stack

cdef struct Transition:  # the exact mean and variance after a step are affine in v
    double mean_slope, mean_base, variance_slope, variance_base

cdef struct Reversion:
    double decay, growth  # exp(-kappa h), and its integral over the step

cdef enum:
    TRUNCATION_SIZE = 2 * 4 * 16  # The module `truncated_quadratic` explains its table.


cdef inline Reversion reversion_of(Step* step, double kappa) noexcept nogil:
    cdef double growth = -remembered_expm1(step, -kappa * step.h) / kappa if kappa else step.h
    return Reversion(max(0.0, 1.0 - kappa * growth), growth)


cdef inline Transition transition(Reversion pull, double theta, double xi) noexcept nogil:
    cdef double spread = xi * xi * pull.growth, inflow = theta * (1.0 - pull.decay)
    return Transition(pull.decay, inflow, spread * pull.decay, 0.5 * spread * inflow)


cdef inline Mask is_wide(Vec mean, Vec variance) noexcept nogil:
    return at_most(1.5 * mean * mean + TINY, variance)


cdef inline Vec centre_of(const Transition* law, Vec v) noexcept nogil:
    cdef Vec mean = law.mean_slope * v + law.mean_base
    return vsqrt(positive(mean * mean - 0.5 * (law.variance_slope * v + law.variance_base)))


cdef void quadratic_exponential(
    Transition law, const Vec* v, const Vec* noise, double unit, Py_ssize_t n, Vec* out
) noexcept nogil:
    """Andersen's non-negative draw with the exact mean and variance."""
    while n > 0:
        draw_run(law, v, noise, unit, min(n, RUN), out)
        v, noise, out, n = v + RUN, noise + RUN, out + RUN, n - RUN


cdef void draw_run(
    Transition law, const Vec* v, const Vec* noise, double unit, Py_ssize_t n, Vec* out
) noexcept nogil:
    """A narrow law is a parabola in the normal."""
    cdef Mask[RUN] wide
    cdef Vec mean, variance, z, centre, slope, curve, next_centre = centre_of(&law, v[0])
    cdef Mask any_wide = at_most(splat(1.0), splat(0.0))
    cdef Py_ssize_t i
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        # The divider works one vector ahead of the multipliers, so that neither waits.
        centre, next_centre = next_centre, centre_of(&law, v[min(i + 1, n - 1)])
        curve, z, wide[i] = mean - centre, unit * noise[i], is_wide(mean, variance)
        slope = quick_sqrt(vmax(splat(TINY), variance - 2.0 * curve * curve))
        out[i] = positive(centre + z * (slope + curve * z))
        any_wide |= wide[i]
    if any_lane(any_wide):
        redraw_wide(law, wide, v, noise, unit, n, out)


cdef void redraw_wide(
    Transition law, const Mask* wide, const Vec* v, const Vec* noise, double unit, Py_ssize_t n,
    Vec* out,
) noexcept nogil:
    """A wide law has an atom at zero, and is otherwise exponential with mean `size`.

    That is dear, and often needed by few lanes, so those are packed together.
    """
    cdef Vec[RUN + 1] levels, draws
    cdef Vec mean, size, ratio
    cdef Py_ssize_t i, vectors, count = 0
    for i in range(n):
        pack(wide[i], v[i], <double*>levels + count)
        count += pack(wide[i], -unit * noise[i], <double*>draws + count)
    fill(<Vec*>(<double*>levels + count), 1.0, 1)
    fill(<Vec*>(<double*>draws + count), 0.0, 1)
    vectors = (count + WIDTH - 1) // WIDTH
    normal_cdf_row(draws, vectors)
    for i in range(vectors):
        mean = law.mean_slope * levels[i] + law.mean_base
        ratio = reciprocal(mean + TINY)
        size = 0.5 * ((law.variance_slope * levels[i] + law.variance_base) * ratio + mean)
        levels[i], draws[i] = size, draws[i] * size * ratio
    for i in range(vectors):
        draws[i] = levels[i] * positive(-vlog(draws[i]))
    count = 0
    for i in range(n):
        count += unpack(wide[i], out + i, <double*>draws + count)


cdef void truncated_quadratic(
    Transition law, const double* coefficients, double most, const Vec* v, const Vec* noise,
    double unit, Py_ssize_t n, Vec* out,
) noexcept nogil:
    """The square of a normal's positive part, with the exact mean and variance.

    One formula serves every lane. It never falls as the noise rises, which keeps coupled paths
    closer near zero than Andersen's parabola does.
    """
    cdef double[2][4][16] table  # no store can change a local copy, so it stays in registers
    cdef Vec mean, variance, t, p, q, root, widest = splat(most)
    cdef Bits cell
    cdef Py_ssize_t i
    cdef int term
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        out[i] = vmin(widest, variance * reciprocal_sqrt(variance * (mean * mean) + TINY))
    memcpy(table, coefficients, TRUNCATION_SIZE * sizeof(double))
    for i in range(n):
        mean, t = law.mean_slope * v[i] + law.mean_base, out[i]
        cell = to_bits(4.0 * t + 2.0) >> 50
        p, q = look_up(table[0][0], cell), look_up(table[1][0], cell)
        for term in range(1, 4):
            p = p * t + look_up(table[0][term], cell)
            q = q * t + look_up(table[1][term], cell)
        root = positive(1.0 + t * (q * (unit * noise[i]) - t * p))
        out[i] = mean * root * root


cdef void step_cir_qe(const Action* action, Step* step) noexcept nogil:
    cdef Vec* s = bound_row(action, step, 0)
    cdef const Vec* z = bound_row(action, step, 1)
    cdef Vec* vols = bound_row(action, step, 2)
    cdef Reversion pull = reversion_of(step, bound_scalar(action, step, 0))
    cdef double theta = bound_scalar(action, step, 1), sigma = bound_scalar(action, step, 2)
    cdef Transition law = transition(pull, theta, sigma)
    cdef double unit = step.scale / sqrt(step.h), per_time = 1.0 / step.h
    cdef Py_ssize_t i, n = step.n
    if vols:
        for i in range(n):
            vols[i] = vsqrt(per_time * (law.variance_slope * s[i] + law.variance_base))
    if bound_scalar(action, step, 3):
        for i in range(n):
            s[i] = law.mean_slope * s[i] + law.mean_base + step.scale * vols[i] * z[i]
        return
    quadratic_exponential(law, s, z, unit, n, step.scratch)
    copy(s, step.scratch, n)


register("cir_qe", step_cir_qe, "price z0 vol?", "kappa theta sigma affine")


cdef void step_heston_qe(const Action* action, Step* step) noexcept nogil:
    follow_variance(action, step, False)


cdef void step_heston_tq(const Action* action, Step* step) noexcept nogil:
    if bound_table(action, step, 5).size == TRUNCATION_SIZE:
        follow_variance(action, step, True)
    else:
        step.failed = True


cdef str HESTON_ROWS = "log_price variance z0 z1? vol? unseen? drawn?"
cdef str HESTON_TQ_SCALARS = "drift kappa theta xi rho truncation widest"
register("heston_qe", step_heston_qe, HESTON_ROWS, "drift kappa theta xi rho")
register("heston_tq", step_heston_tq, HESTON_ROWS, HESTON_TQ_SCALARS)


cdef void follow_variance(const Action* action, Step* step, bint truncated) noexcept nogil:
    """Draw Heston's variance, and move the price with it."""
    cdef double kappa = bound_scalar(action, step, 1), theta = bound_scalar(action, step, 2)
    cdef double xi = bound_scalar(action, step, 3), rho = bound_scalar(action, step, 4)
    cdef Reversion pull = reversion_of(step, kappa)
    cdef Transition law = transition(pull, theta, xi)
    cdef double h = step.h, drift = bound_scalar(action, step, 0) * h, to_vol = 1.0 / sqrt(h)
    cdef double end_weight = pull.growth / (1.0 + pull.decay), unit = step.scale * to_vol
    cdef double between = theta * max(0.0, h - 2.0 * end_weight)
    cdef double shared = rho * (1.0 + kappa * end_weight) / xi
    cdef double unexplained = max(0.0, 1.0 - rho * rho * 2.0 * end_weight / h)
    cdef double apart = unit * sqrt(unexplained)
    # The drift, less half the integral, plus `shared` times the surprise is affine in both ends.
    cdef double base = drift - 0.5 * between - shared * law.mean_base
    cdef double early = -0.5 * end_weight - shared * law.mean_slope
    cdef double late = shared - 0.5 * end_weight
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x = bound_row(action, step, 0)
    cdef Vec* v = bound_row(action, step, 1)
    cdef const Vec* z0 = bound_row(action, step, 2)
    cdef const Vec* z1 = bound_row(action, step, 3)
    cdef Vec* vols = bound_row(action, step, 4)
    cdef Vec* unseen = bound_row(action, step, 5)
    cdef Vec* drawn = bound_row(action, step, 6)
    cdef Vec* ends = step.scratch
    cdef Vec before, after, integral, moved, root, own
    if truncated:
        truncated_quadratic(
            law, bound_table(action, step, 5).data, bound_scalar(action, step, 6), v, z0, unit, n,
            ends,
        )
    else:
        quadratic_exponential(law, v, z0, unit, n, ends)
    for i in range(n):
        before, after = v[i], ends[i]
        integral = between + end_weight * (before + after)
        moved = x[i] + (base + early * before + late * after)
        if unseen:
            unseen[i] += unexplained * integral
        if z1 or vols:
            root = integral * reciprocal_sqrt(integral + TINY)
            if vols:
                vols[i] = to_vol * root
            if z1:
                own = root * (apart * z1[i])
                moved += own
                if drawn:
                    drawn[i] += own
        x[i], v[i] = moved, after
