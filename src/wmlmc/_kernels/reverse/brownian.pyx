# Undoes the exact step of a log price by hand, in one pass, as a basket takes one for each asset.

cdef void undo_brownian(const Action* action, Step* step) noexcept nogil:
    """An underscore marks a derivative."""
    cdef Row x_ = bound_row(action, step, 0), z = bound_row(action, step, 1)
    cdef Row drift_ = bound_row(action, step, 2), sigma_ = bound_row(action, step, 3)
    cdef Row z_ = bound_row(action, step, 4), vol_ = bound_row(action, step, 5)
    cdef Row before_ = bound_row(action, step, 6)
    cdef double h = step.h, scale = step.scale
    cdef Py_ssize_t i, n = step.n
    for i in range(n):
        drift_[i] += h * x_[i]
        sigma_[i] += scale * z[i] * x_[i]
    if z_:
        add_multiple(z_, scale * bound_scalar(action, step, 0), x_, n)
    if vol_:
        pass_back(sigma_, vol_, n)
    if before_:
        pass_back(x_, before_, n)


register(
    "undo lognormal.Brownian()", undo_brownian,
    "log_price.adjoint z0 drift.adjoint sigma.adjoint z0.adjoint? vol.adjoint? before.adjoint?",
    "sigma",
)
