# What payoffs remember of a path. Each observer updates the rows `step.memory` and knows no model.
#
# Between two simulated points, row 0 is taken to be a Brownian bridge with volatility `step.vol`.
# A coarse step is cut at the fine times by the fine path's noise. The pieces then describe the same
# bridge as the uncut step does one level down, which is what keeps the sum telescoping.

cdef inline Vec price_of(const Plan* plan, Vec x) noexcept nogil:
    if plan.logarithmic:
        return vexp(x)
    return x


cdef const Vec* averaged(Step* step, Py_ssize_t n) noexcept nogil:
    """The price, or its logarithm for a geometric average. May use the scratch rows."""
    cdef Py_ssize_t i
    if step.plan.logarithmic == step.plan.geometric:
        return step.state
    if step.plan.logarithmic:
        exp_row(step.scratch, step.state, n)
    else:
        for i in range(n):  # an Euler step can leave a price below zero
            step.scratch[i] = vlog(vmax(splat(TINY), step.state[i]))
    return step.scratch


cdef void add_fixing(Step* step) noexcept nogil:
    """Memory: the sum; and in row 2, the control variate's."""
    cdef double weight = step.date_weight
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* x = step.state
    cdef const Vec* fixing = averaged(step, n)
    cdef Vec* sums = step.memory
    for i in range(n):
        sums[i] += weight * fixing[i]
    if step.plan.control_scale:
        for i in range(n):
            sums[2 * n + i] += weight * x[i]


cdef void begin_integral(Step* step) noexcept nogil:
    """Memory: integral, integrand at the last point, control variate's integral."""
    fill(step.memory + step.n, (<const double*>averaged(step, 1))[0], step.n)


cdef void integrate_right(Step* step) noexcept nogil:
    step.date_weight = step.h
    add_fixing(step)


cdef void integrate_trapezoid(Step* step) noexcept nogil:
    cdef double half = 0.5 * step.h
    cdef Vec* last = step.memory + step.n
    cdef const Vec* ends = averaged(step, step.n)
    cdef Py_ssize_t i
    for i in range(step.n):
        step.memory[i] += half * (last[i] + ends[i])
        last[i] = ends[i]


cdef void integrate_bridge(Step* step) noexcept nogil:
    """The trapezoid, plus the area under the bridge: a normal of variance vol^2 h^3 / 12."""
    cdef Plan plan = step.plan[0]
    cdef double h = step.h, root_h = sqrt(h), to_area = step.sign * sqrt(h / 12.0)
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* z = step.noise + plan.payoff_row * n
    cdef const Vec* x = step.state
    cdef const Vec* before = step.before
    cdef const Vec* vols = step.vol
    cdef const Vec* ends = averaged(step, n)
    cdef Vec* sums = step.memory
    cdef Vec* last = sums + n
    cdef Vec end, height, bulge, rise, vol
    for i in range(n):
        end, vol = ends[i], vols[i]
        height, bulge = 0.5 * (last[i] + end), to_area * vol * z[i]
        if plan.logarithmic == plan.geometric:
            height += bulge
        elif plan.geometric:
            height += 2.0 * bulge / (vmax(vabs(before[i]) + vabs(x[i]), root_h * vabs(vol)) + TINY)
        else:
            # The exponential of a bridge lies above its chord for its variance, below for its rise.
            rise = x[i] - before[i]
            height *= (12.0 + 12.0 * bulge + h * vol * vol) / (12.0 + rise * rise)
            if plan.control_scale:
                sums[2 * n + i] += h * (before[i] + 0.5 * rise + bulge)
        sums[i] += h * height
        last[i] = end


cdef (const Vec*, const Vec*) cut_piece(Step* step, int part) noexcept nogil:
    """Row 0 at both ends of a piece of the step. Take pieces in order: they share scratch."""
    cdef Plan plan = step.plan[0]
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* left = step.scratch + (part + 1) % 2 * n if part else step.before
    cdef Vec* right = step.scratch + part % 2 * n
    cdef const Vec* draw = step.draws + part * plan.noise_rows * n
    cdef double share = 1.0 / step.parts, scale = step.scale
    if part == step.parts - 1:
        return left, step.state
    for i in range(n):
        right[i] = left[i] + share * (step.state[i] - step.before[i]) + scale * step.vol[i] * (
            driver(&plan, draw + i, n) - share * driver(&plan, step.noise + i, n)
        )
    return left, right


cdef inline const Vec* payoff_noise(Step* step, int part) noexcept nogil:
    return step.draws + (part * step.plan.noise_rows + step.plan.payoff_row) * step.n


cdef inline double discount_at(Step* step, double time) noexcept nogil:
    return step.discount * exp(-step.rate * (time - step.discount_time))


cdef void begin_barrier(Step* step) noexcept nogil:
    """Memory: the probability of no hit so far, and the discount factor at the hit, if any."""
    fill(step.memory, 1.0, step.n)


cdef void check_barrier(Step* step) noexcept nogil:
    cdef double side = step.plan.side, level = step.plan.level
    cdef double discount = discount_at(step, step.time + step.h)
    cdef Vec* alive = step.memory
    cdef Vec lost
    cdef Py_ssize_t i, n = step.n
    for i in range(n):
        lost = select(at_most(side * (step.state[i] - level), splat(0.0)), alive[i], splat(0.0))
        alive[i] -= lost
        alive[n + i] += discount * lost


cdef inline Vec discount_to_hit(Vec a, Vec b, Vec variance, Vec z, double rate_h) noexcept nogil:
    """The discount over a bridge's first passage, from distance a to distance b of the barrier.

    The odds t / (h - t) of the passage time are inverse Gaussian. This averages the two roots of
    the sampler of Michael, Schucany and Haas, so that it is smooth.
    """
    cdef Vec k = 0.5 * z * z * variance / (a * b + 1e-30 * variance)
    cdef Vec ratio = 1.0 + k + vsqrt(k * (k + 2.0))
    cdef Vec early = vexp(-rate_h * a / (a + b * ratio + TINY))
    cdef Vec late = vexp(-rate_h * a * ratio / (a * ratio + b + TINY))
    return (ratio * early + late) / (ratio + 1.0)


cdef void bridge_barrier(Step* step) noexcept nogil:
    cdef double side = step.plan.side, level = step.plan.level, h = step.h / step.parts
    cdef bint timed = step.plan.payoff_row >= 0
    cdef Vec* alive = step.memory
    cdef Vec* crossings = step.scratch + 2 * step.n
    cdef const Vec* left
    cdef const Vec* right
    cdef Vec a, b, lost, variance
    cdef double discount = 0.0
    cdef Py_ssize_t i, n = step.n
    cdef int part
    for part in range(step.parts):
        left, right = cut_piece(step, part)
        for i in range(n):
            a, b = positive(side * (left[i] - level)), positive(side * (right[i] - level))
            variance = h * step.vol[i] * step.vol[i] + 1e-100
            crossings[i] = vmax(splat(-60.0), -2.0 * a * b * reciprocal(variance))
        exp_row(crossings, crossings, n)
        if timed:
            discount = discount_at(step, step.time + part * h)
        for i in range(n):
            lost = alive[i] * crossings[i]
            alive[i] -= lost
            if timed:
                alive[n + i] += discount * lost * discount_to_hit(
                    positive(side * (left[i] - level)), vabs(right[i] - level),
                    h * step.vol[i] * step.vol[i] + 1e-100, payoff_noise(step, part)[i],
                    step.rate * h,
                )


cdef void begin_extremum(Step* step) noexcept nogil:
    """Memory: the least value of side * row 0 so far."""
    cdef double side = step.plan.side, least = side * step.plan.level
    # A seasoned option on dates sees the spot only if time 0 is one of them.
    if not (step.plan.dates and isfinite(least)):
        least = min(least, side * (<double*>step.state)[0])
    fill(step.memory, least, step.n)


cdef void check_extremum(Step* step) noexcept nogil:
    cdef double side = step.plan.side
    cdef Py_ssize_t i
    for i in range(step.n):
        step.memory[i] = vmin(step.memory[i], side * step.state[i])


cdef void bridge_extremum(Step* step) noexcept nogil:
    """Sample each bridge's extremum by inverting its distribution."""
    cdef double side = step.plan.side, sign = step.sign, twice_h = 2.0 * step.h / step.parts
    cdef Py_ssize_t i, n = step.n
    cdef Vec* least = step.memory
    cdef Vec* logs = step.scratch + 2 * n
    cdef const Vec* left
    cdef const Vec* right
    cdef const Vec* uniforms
    cdef Vec rise, reach
    cdef int part
    for part in range(step.parts):
        left, right = cut_piece(step, part)
        uniforms = payoff_noise(step, part)
        for i in range(n):
            logs[i] = vlog(0.5 + sign * uniforms[i])
        for i in range(n):
            rise = right[i] - left[i]
            reach = quick_sqrt(rise * rise + TINY - twice_h * step.vol[i] * step.vol[i] * logs[i])
            least[i] = vmin(least[i], 0.5 * (side * (left[i] + right[i]) - reach))


cdef void keep_prices(Step* step) noexcept nogil:
    """Memory: every asset's price on every date."""
    cdef Py_ssize_t vectors = step.plan.assets * step.n
    if step.plan.logarithmic:
        exp_row(step.memory + step.date * vectors, step.state, vectors)
    else:
        copy(step.memory + step.date * vectors, step.state, vectors)
