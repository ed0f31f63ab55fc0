# Undoes Heston's default step by hand, in two passes where the machine would make dozens.

cdef void slopes_of_draw(
    Transition law, const double* coefficients, double most, const Vec* v, const Vec* noise,
    double unit, Py_ssize_t n, Vec* out,
) noexcept nogil:
    """`truncated_quadratic`'s draw, and its slopes in the mean, the variance and the noise."""
    cdef double[2][4][16] table
    cdef Vec mean, variance, inverse, t, p, q, dp, dq, z, root, curvature, widest = splat(most)
    cdef Bits cell
    cdef Py_ssize_t i
    cdef int term
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        inverse = reciprocal_sqrt(variance * (mean * mean) + TINY)
        out[i], out[2 * n + i] = variance * inverse, inverse
    memcpy(table, coefficients, TRUNCATION_SIZE * sizeof(double))
    for i in range(n):
        mean, t, z = law.mean_slope * v[i] + law.mean_base, vmin(widest, out[i]), unit * noise[i]
        cell = to_bits(4.0 * t + 2.0) >> 50
        dp, dq = look_up(table[0][0], cell), look_up(table[1][0], cell)
        p, q = dp * t + look_up(table[0][1], cell), dq * t + look_up(table[1][1], cell)
        for term in range(2, 4):
            dp, dq = dp * t + p, dq * t + q
            p = p * t + look_up(table[0][term], cell)
            q = q * t + look_up(table[1][term], cell)
        root = positive(1.0 + t * (q * z - t * p))
        curvature = select(
            at_most(widest, t), splat(0.0), root * ((q + t * dq) * z - t * (2.0 * p + t * dp))
        )
        out[i], out[n + i] = mean * root * root, root * root - 2.0 * t * curvature
        out[2 * n + i] *= mean * curvature
        out[3 * n + i] = (2.0 * unit) * (mean * root) * (t * q)


cdef inline double growth_slope(double kappa, double h, Reversion pull) noexcept nogil:
    """The derivative of `pull.growth` in kappa."""
    cdef double u = kappa * h
    if u > 1e-3:
        return (h * pull.decay - pull.growth) / kappa
    return -h * h * (0.5 - u * (1.0 / 3 - u * (0.125 - u / 30)))


cdef void undo_heston_tq(const Action* action, Step* step) noexcept nogil:
    """See `follow_variance`. An underscore marks a derivative."""
    cdef double kappa = bound_scalar(action, step, 1), theta = bound_scalar(action, step, 2)
    cdef double xi = bound_scalar(action, step, 3), rho = bound_scalar(action, step, 4)
    cdef double h = step.h, to_vol = 1.0 / sqrt(h)
    cdef Reversion pull = reversion_of(step, kappa)
    cdef Transition law = transition(pull, theta, xi)
    cdef double decay = pull.decay, growth = pull.growth, weight = growth / (1.0 + decay)
    cdef double unit = step.scale * to_vol, gap = max(0.0, h - 2.0 * weight), between = theta * gap
    cdef double shared = rho * (1.0 + kappa * weight) / xi
    cdef double unexplained = max(1e-100, 1.0 - rho * rho * 2.0 * weight / h)
    cdef double apart = unit * sqrt(unexplained), per_unexplained = 1.0 / unexplained
    # The slopes of those numbers in the parameters.
    cdef double decay_k = -h * decay, growth_k = growth_slope(kappa, h, pull)
    cdef double weight_k = (growth_k - weight * decay_k) / (1.0 + decay)
    cdef double slope_k = xi * xi * (growth_k * decay + growth * decay_k)
    cdef double base_k = 0.5 * xi * xi * theta * (growth_k * (1.0 - decay) - growth * decay_k)
    cdef double shared_k = rho * (weight + kappa * weight_k) / xi, shared_x = -shared / xi
    cdef double shared_r = (1.0 + kappa * weight) / xi, variance_x = 2.0 / xi
    cdef double unexplained_k = -2.0 * rho * rho * weight_k / h
    cdef double unexplained_r = -4.0 * rho * weight / h
    cdef double mean_t = 1.0 - decay, variance_t = 0.5 * xi * xi * growth * mean_t
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* v = bound_row(action, step, 0)
    cdef const Vec* z0 = bound_row(action, step, 1)
    cdef const Vec* z1 = bound_row(action, step, 2)
    cdef const Vec* x_ = bound_row(action, step, 3)
    cdef Vec* v_ = bound_row(action, step, 4)
    cdef Vec* z0_ = bound_row(action, step, 5)
    cdef Vec* z1_ = bound_row(action, step, 6)
    cdef Vec* vol_ = bound_row(action, step, 7)
    cdef const Vec* unseen_ = bound_row(action, step, 8)
    cdef const Vec* drawn_ = bound_row(action, step, 9)
    cdef Vec* drift_ = bound_row(action, step, 10)
    cdef Vec* kappa_ = bound_row(action, step, 11)
    cdef Vec* theta_ = bound_row(action, step, 12)
    cdef Vec* xi_ = bound_row(action, step, 13)
    cdef Vec* rho_ = bound_row(action, step, 14)
    cdef Vec* draws = step.scratch
    cdef Vec ends, integral, inverse, own_, integral_, unexplained_, after_, mean_, variance_
    cdef Vec shared_
    slopes_of_draw(
        law, bound_table(action, step, 5).data, bound_scalar(action, step, 6), v, z0, unit, n, draws
    )
    for i in range(n):
        ends = v[i] + draws[i]
        integral = between + weight * ends
        integral_, unexplained_ = -0.5 * x_[i], splat(0.0)
        if unseen_:
            integral_ += unexplained * unseen_[i]
            unexplained_ = integral * unseen_[i]
        inverse = reciprocal_sqrt(integral + TINY) if z1 or vol_ else splat(0.0)
        if z1:
            own_ = apart * (x_[i] + drawn_[i] if drawn_ else x_[i]) * inverse
            if z1_:
                z1_[i] += own_ * integral
            own_ *= 0.5 * z1[i]
            integral_ += own_
            unexplained_ += per_unexplained * own_ * integral
        if vol_:
            integral_ += (0.5 * to_vol) * inverse * vol_[i]
            vol_[i] = splat(0.0)
        after_ = v_[i] + shared * x_[i] + weight * integral_
        mean_, variance_ = after_ * draws[n + i] - shared * x_[i], after_ * draws[2 * n + i]
        shared_ = x_[i] * (draws[i] - (decay * v[i] + law.mean_base))
        v_[i] = weight * integral_ + decay * mean_ + law.variance_slope * variance_
        drift_[i] += h * x_[i]
        theta_[i] += gap * integral_ + mean_t * mean_ + variance_t * variance_
        xi_[i] += shared_x * shared_ + variance_x * variance_ * (
            law.variance_slope * v[i] + law.variance_base
        )
        rho_[i] += shared_r * shared_ + unexplained_r * unexplained_
        kappa_[i] += (
            shared_k * shared_ + unexplained_k * unexplained_
            + weight_k * integral_ * (ends - 2.0 * theta) + decay_k * mean_ * (v[i] - theta)
            + variance_ * (slope_k * v[i] + base_k)
        )
        if z0_:
            z0_[i] += after_ * draws[3 * n + i]


register(
    "undo heston_tq", undo_heston_tq,
    "variance z0 z1? log_price.adjoint variance.adjoint z0.adjoint? z1.adjoint? vol.adjoint? "
    "unseen.adjoint? drawn.adjoint? drift.adjoint kappa.adjoint theta.adjoint xi.adjoint "
    "rho.adjoint",
    HESTON_TQ_SCALARS,
)
