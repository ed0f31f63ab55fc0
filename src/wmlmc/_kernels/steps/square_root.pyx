# Steppers for the square-root process dv = kappa (theta - v) dt + xi sqrt(v) dW: CIR and Heston.

cdef enum:
    RUN = 32  # vectors whose wide lanes are packed together, on the stack

cdef struct Transition:  # the exact mean and variance after a step are affine in v
    double mean_slope, mean_base, variance_slope, variance_base

ctypedef void (*Draw)(
    Transition law, const Vec* v, const Vec* noise, double unit, Py_ssize_t n, Vec* out
) noexcept nogil

cdef double[2][4][16] TRUNCATION  # `wmlmc.process.truncation` explains it
cdef double WIDEST = 0.0


cdef inline Transition transition(Step* step, double theta, double xi) noexcept nogil:
    cdef double spread = xi * xi * step.growth, inflow = theta * (1.0 - step.decay)
    return Transition(step.decay, inflow, spread * step.decay, 0.5 * spread * inflow)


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


cdef load_truncation():
    global WIDEST
    cdef const double[:, :, ::1] table = truncation.coefficients()
    if not WIDEST:
        memcpy(TRUNCATION, &table[0, 0, 0], sizeof(TRUNCATION))
        WIDEST = truncation.WIDEST


cdef void truncated_quadratic(
    Transition law, const Vec* v, const Vec* noise, double unit, Py_ssize_t n, Vec* out
) noexcept nogil:
    """The square of a normal's positive part, with the exact mean and variance.

    One formula serves every lane. It never falls as the noise rises, which keeps coupled paths
    closer near zero than Andersen's parabola does.
    """
    cdef double[2][4][16] table  # no store can change a local copy, so it stays in registers
    cdef Vec mean, variance, t, p, q, root, widest = splat(WIDEST)
    cdef Bits cell
    cdef Py_ssize_t i
    cdef int term
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        out[i] = vmin(widest, variance * reciprocal_sqrt(variance * (mean * mean) + TINY))
    memcpy(table, TRUNCATION, sizeof(TRUNCATION))
    for i in range(n):
        mean, t = law.mean_slope * v[i] + law.mean_base, out[i]
        cell = to_bits(4.0 * t + 2.0) >> 50
        p, q = look_up(table[0][0], cell), look_up(table[1][0], cell)
        for term in range(1, 4):
            p = p * t + look_up(table[0][term], cell)
            q = q * t + look_up(table[1][term], cell)
        root = positive(1.0 + t * (q * (unit * noise[i]) - t * p))
        out[i] = mean * root * root


cdef void step_cir(Step* step) noexcept nogil:
    """Euler or Milstein with full truncation. Parameters: theta, sigma."""
    cdef double theta = step.parameters[0], sigma = step.parameters[1], h = step.h
    cdef double pull = step.plan.reversion * h, scale = step.scale
    cdef double curve = 0.25 * sigma * sigma * milstein_weight(step)
    cdef Vec* s = step.state
    cdef const Vec* z = step.noise
    cdef Vec* vols = step.vol
    cdef Vec level, vol, dw
    cdef Py_ssize_t i
    for i in range(step.n):
        level, dw = positive(s[i]), scale * z[i]
        vol = sigma * vsqrt(level)
        s[i] += pull * (theta - level) + vol * dw + curve * (dw * dw - h)
        if vols:
            vols[i] = vol


cdef void step_cir_qe(Step* step) noexcept nogil:
    """Parameters: theta, sigma."""
    cdef Transition law = transition(step, step.parameters[0], step.parameters[1])
    cdef double unit = step.scale / sqrt(step.h), per_time = 1.0 / step.h
    cdef Vec* s = step.state
    cdef Py_ssize_t i, n = step.n
    if step.vol:
        for i in range(n):
            step.vol[i] = vsqrt(per_time * (law.variance_slope * s[i] + law.variance_base))
    if step.affine:
        for i in range(n):
            s[i] = law.mean_slope * s[i] + law.mean_base + step.scale * step.vol[i] * step.noise[i]
        return
    quadratic_exponential(law, s, step.noise, unit, n, step.scratch)
    copy(s, step.scratch, n)


cdef void step_heston(Step* step) noexcept nogil:
    """Euler, or Milstein without Levy areas, with full truncation. Parameters: mu, theta, xi, rho.

    Factor 0 drives the variance. Factor 1 is the rest of the price's noise; a conditional plan
    sums its variance, and draws it only if some observer needs the price itself.
    """
    cdef double mu = step.parameters[0], theta = step.parameters[1], xi = step.parameters[2]
    cdef double rho = step.parameters[3], apart = sqrt(1.0 - rho * rho)
    cdef double h = step.h, scale = step.scale, pull = step.plan.reversion * h
    cdef double bend = 0.25 * xi * milstein_weight(step)
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x = step.state
    cdef Vec* v = x + n
    cdef const Vec* z = step.noise
    cdef Vec* unseen = step.unseen if step.plan.conditional else NULL
    cdef Vec* drawn = step.drawn
    cdef Vec* vols = step.vol
    cdef Vec level, root, dw, shared, own
    for i in range(n):
        level, dw = positive(v[i]), scale * z[i]
        root = vsqrt(level)
        shared = root * dw + bend * (dw * dw - h)
        own = apart * (root + bend * dw)
        v[i] += pull * (theta - level) + xi * shared
        x[i] += (mu - 0.5 * level) * h + rho * shared
        if unseen:
            unseen[i] += h * own * own
        else:
            x[i] += own * (scale * z[n + i])
        if drawn:
            own *= scale * z[n + i]
            x[i] += own
            drawn[i] += own
        if vols:
            vols[i] = root


cdef void step_heston_qe(Step* step) noexcept nogil:
    """As `step_heston`, with the variance by `quadratic_exponential`."""
    follow_variance(step, quadratic_exponential)


cdef void step_heston_tq(Step* step) noexcept nogil:
    """As `step_heston`, with the variance by `truncated_quadratic`, and with bent bridges."""
    step.skew = step.parameters[2] * step.parameters[3]
    follow_variance(step, truncated_quadratic)


cdef void follow_variance(Step* step, Draw draw) noexcept nogil:
    """Draw Heston's variance, and move the price with it.

    The integral of v and its martingale part are regressed on the surprise in v, as they would be
    for a Gaussian process. Unlike the trapezoid this stays sound for large kappa h and small xi.
    """
    cdef double theta = step.parameters[1], xi = step.parameters[2], rho = step.parameters[3]
    cdef Transition law = transition(step, theta, xi)
    cdef double h = step.h, drift = step.parameters[0] * h, to_vol = 1.0 / sqrt(h)
    cdef double end_weight = step.growth / (1.0 + step.decay), unit = step.scale * to_vol
    cdef double between = theta * max(0.0, h - 2.0 * end_weight)
    cdef double shared = rho * (1.0 + step.plan.reversion * end_weight) / xi
    cdef double unexplained = max(0.0, 1.0 - rho * rho * 2.0 * end_weight / h)
    cdef double apart = unit * sqrt(unexplained)
    # The drift, less half the integral, plus `shared` times the surprise is affine in both ends.
    cdef double base = drift - 0.5 * between - shared * law.mean_base
    cdef double early = -0.5 * end_weight - shared * law.mean_slope
    cdef double late = shared - 0.5 * end_weight
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x = step.state
    cdef Vec* v = x + n
    cdef Vec* ends = step.scratch
    cdef Vec* unseen = step.unseen if step.plan.conditional else NULL
    cdef Vec* drawn = step.drawn
    cdef Vec* vols = step.vol
    cdef const Vec* z = step.noise
    cdef Vec before, after, integral, moved, root, own
    draw(law, v, z, unit, n, ends)
    for i in range(n):
        before, after = v[i], ends[i]
        integral = between + end_weight * (before + after)
        moved = x[i] + (base + early * before + late * after)
        if unseen:
            unseen[i] += unexplained * integral
        if drawn or not unseen:
            root = integral * reciprocal_sqrt(integral + TINY)
            own = root * (apart * z[n + i])
            moved += own
            if drawn:
                drawn[i] += own
            if vols:
                vols[i] = to_vol * root
        x[i], v[i] = moved, after
