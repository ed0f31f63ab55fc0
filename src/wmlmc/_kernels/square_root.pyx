# Steppers for the square-root process dv = kappa (theta - v) dt + xi sqrt(v) dW: CIR and Heston.

cdef struct Transition:  # the exact mean and variance after a step are affine in v
    double mean_slope, mean_base, variance_slope, variance_base


cdef inline Transition transition(Step* step, double theta, double xi) noexcept nogil:
    cdef double spread = xi * xi * step.growth, inflow = theta * (1.0 - step.decay)
    return Transition(step.decay, inflow, spread * step.decay, 0.5 * spread * inflow)


cdef void quadratic_exponential(
    Transition law, const Vec* v, const Vec* noise, double unit, Py_ssize_t n, Vec* out
) noexcept nogil:
    """Andersen's non-negative draw with the exact mean and variance, for n <= RUN vectors."""
    cdef Vec[RUN] centres, curves
    cdef Vec mean, variance, z, size, ratio
    cdef Vec narrowest = splat(1.0)
    cdef Py_ssize_t i
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        centres[i] = vsqrt(positive(mean * mean - 0.5 * variance))
        curves[i] = 0.5 * variance * reciprocal(mean + centres[i] + TINY)
        narrowest = vmin(narrowest, 1.5 * mean * mean + TINY - variance)
    for i in range(n):
        z = unit * noise[i]
        out[i] = positive(
            centres[i] + z * (2.0 * quick_sqrt(centres[i] * curves[i] + TINY) + curves[i] * z)
        )
    if not any_lane(at_most(narrowest, splat(0.0))):
        return
    # A wide law has an atom at zero, and is otherwise exponential with mean `size`.
    for i in range(n):
        curves[i] = normal_cdf(-unit * noise[i])
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        ratio = splat(1.0) / (mean + TINY)
        size = 0.5 * (variance * ratio + mean)
        out[i] = select(
            at_most(1.5 * mean * mean + TINY, variance),
            size * positive(-vlog(curves[i] * size * ratio)),
            out[i],
        )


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
    cdef Vec[RUN] after
    cdef Py_ssize_t i, n = step.n
    if step.vol:
        for i in range(n):
            step.vol[i] = vsqrt(per_time * (law.variance_slope * s[i] + law.variance_base))
    if step.affine:
        for i in range(n):
            s[i] = law.mean_slope * s[i] + law.mean_base + step.scale * step.vol[i] * step.noise[i]
        return
    for i in range(n):
        if i % RUN == 0:
            quadratic_exponential(law, s + i, step.noise + i, unit, min(n - i, RUN), after)
        s[i] = after[i % RUN]


cdef void step_heston(Step* step) noexcept nogil:
    """Euler, or Milstein without Levy areas, with full truncation. Parameters: mu, theta, xi, rho.

    Factor 0 drives the variance. Factor 1 is the rest of the price's noise; a conditional plan
    does not draw it, and sums its variance in the payoff's first row instead.
    """
    cdef double mu = step.parameters[0], theta = step.parameters[1], xi = step.parameters[2]
    cdef double rho = step.parameters[3], apart = sqrt(1.0 - rho * rho)
    cdef double h = step.h, scale = step.scale, pull = step.plan.reversion * h
    cdef double bend = 0.25 * xi * milstein_weight(step)
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x = step.state
    cdef Vec* v = x + n
    cdef Vec level, root, dw, shared, own
    for i in range(n):
        level, dw = positive(v[i]), scale * step.noise[i]
        root = vsqrt(level)
        shared = root * dw + bend * (dw * dw - h)
        own = apart * (root + bend * dw)
        v[i] += pull * (theta - level) + xi * shared
        x[i] += (mu - 0.5 * level) * h + rho * shared
        if step.plan.conditional:
            step.memory[i] += h * own * own
        else:
            x[i] += own * (scale * step.noise[n + i])
        if step.vol:
            step.vol[i] = root


cdef void step_heston_qe(Step* step) noexcept nogil:
    """As `step_heston`, with the variance by `quadratic_exponential`.

    The integral of v and its martingale part are regressed on the surprise in v, as they would be
    for a Gaussian process. Unlike the trapezoid this stays sound for large kappa h and small xi.
    """
    cdef double theta = step.parameters[1], xi = step.parameters[2], rho = step.parameters[3]
    cdef Transition law = transition(step, theta, xi)
    cdef double h = step.h, drift = step.parameters[0] * h, unit = step.scale / sqrt(h)
    cdef double end_weight = step.growth / (1.0 + step.decay), per_time = 1.0 / h
    cdef double between = theta * max(0.0, h - 2.0 * end_weight)
    cdef double shared = rho * (1.0 + step.plan.reversion * end_weight) / xi
    cdef double unexplained = max(0.0, 1.0 - rho * rho * 2.0 * end_weight / h)
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x = step.state
    cdef Vec* v = x + n
    cdef Vec[RUN] drawn
    cdef Vec mean, after, integral
    for i in range(n):
        if i % RUN == 0:
            quadratic_exponential(law, v + i, step.noise + i, unit, min(n - i, RUN), drawn)
        mean, after = law.mean_slope * v[i] + law.mean_base, drawn[i % RUN]
        integral = between + end_weight * (v[i] + after)
        v[i] = after
        x[i] += drift - 0.5 * integral + shared * (after - mean)
        if step.plan.conditional:
            step.memory[i] += unexplained * integral
        else:
            x[i] += quick_sqrt(unexplained * integral + TINY) * (unit * step.noise[n + i])
        if step.vol:
            step.vol[i] = vsqrt(per_time * integral)
