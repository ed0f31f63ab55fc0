# The kernel of `wmlmc.process.events.jumps`. Most vectors have no jump, and are passed over.

cdef void add_jumps(const Action* action, Step* step) noexcept nogil:
    """Counts invert the Poisson distribution, so Sobol points and antithetic pairs both apply."""
    cdef Py_ssize_t i, n = step.n, stride = step.layout.noise_rows * n
    cdef Vec* x = bound_row(action, step, 0)
    cdef const Vec* draws = bound_row(action, step, 1)
    cdef const Vec* sizes = bound_row(action, step, 2)
    cdef Vec* counts = bound_row(action, step, 3)
    cdef Vec* spreads = bound_row(action, step, 4)
    cdef double expected = bound_scalar(action, step, 0) * step.h / step.parts
    cdef double mean = bound_scalar(action, step, 1), sign = step.sign
    cdef double deviation = bound_scalar(action, step, 2) * sign
    cdef bint counted = bound_scalar(action, step, 3) != 0
    cdef double mass, below, quiet = exp(-expected)
    cdef Vec uniform, count, spread
    cdef Mask more
    cdef int jumps
    if counts:
        fill(counts, 0.0, n)
        fill(spreads, 0.0, n)
    for _ in range(step.parts):
        for i in range(n):
            count = draws[i]
            if not counted:
                uniform, count, mass, below, jumps = 0.5 + sign * count, splat(0.0), quiet, quiet, 0
                more = at_most(splat(below), uniform)
                while any_lane(more) and (jumps < expected or mass > 1e-18):
                    count += select(more, splat(1.0), splat(0.0))
                    jumps += 1
                    mass *= expected / jumps
                    below += mass
                    more = at_most(splat(below), uniform)
                if not jumps:
                    continue
            spread = vsqrt(count) * sizes[i]
            x[i] += mean * count + deviation * spread
            if counts:
                counts[i] += count
                spreads[i] += spread
        draws, sizes = draws + stride, sizes + stride


register(
    "jumps", add_jumps, "x count_0 size_0 count? spread?",
    "jump_intensity jump_mean jump_deviation counted",
)
