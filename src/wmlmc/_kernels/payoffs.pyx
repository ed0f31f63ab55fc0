# Settlement. First each path is reduced to one underlying, left in row 0 of its state. Then, strike
# by strike, `pay` adds slope * underlying + cash where the underlying is past the strike.

cdef void settle_terminal(Step* step) noexcept nogil:
    """With a law other than KNOWN, memory goes from (variance, -) to (deviation, mean price)."""
    cdef Vec* x = step.state
    cdef Py_ssize_t i, n = step.n
    if step.plan.law == KNOWN:
        if step.plan.logarithmic:
            for i in range(n):
                x[i] = vexp(x[i])
        return
    for i in range(n):
        step.memory[n + i] = price_of(step.plan, x[i] + 0.5 * step.memory[i])
        step.memory[i] = vsqrt(step.memory[i]) + TINY
    if step.plan.law == NORMAL:
        copy(step.memory + n, x, n)


cdef void settle_average(Step* step) noexcept nogil:
    cdef double share = 1.0 if step.plan.dates else 1.0 / step.plan.maturity
    cdef Py_ssize_t i
    for i in range(step.n):
        step.state[i] = share * step.memory[i]
        if step.plan.geometric:
            step.state[i] = vexp(step.state[i])


cdef void settle_bond(Step* step) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(step.n):
        step.state[i] = vexp(-step.memory[i])


cdef void settle_barrier(Step* step) noexcept nogil:
    """Memory becomes the probability that the option is live, and the rebate as of maturity."""
    cdef double rebate = step.plan.rebate, carried = rebate / step.discounts[step.plan.dates]
    cdef Vec* alive = step.memory
    cdef Py_ssize_t i, n = step.n
    settle_terminal(step)
    for i in range(n):
        if step.plan.knock_in:
            alive[n + i] = rebate * alive[i]
            alive[i] = 1.0 - alive[i]
        else:
            alive[n + i] *= carried


cdef void settle_extremum(Step* step) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(step.n):
        step.state[i] = price_of(step.plan, step.plan.side * step.memory[i])


cdef void settle_floating(Step* step) noexcept nogil:
    cdef const Plan* plan = step.plan
    cdef Py_ssize_t i
    for i in range(step.n):
        step.state[i] = price_of(plan, step.state[i]) - price_of(plan, plan.side * step.memory[i])


cdef void settle_basket(Step* step) noexcept nogil:
    cdef const Plan* plan = step.plan
    cdef Vec* x = step.state
    cdef Py_ssize_t i, n = step.n
    cdef int asset
    for i in range(n):
        x[i] = plan.weights[0] * price_of(plan, x[i])
    for asset in range(1, plan.assets):
        for i in range(n):
            x[i] += plan.weights[asset] * price_of(plan, x[asset * n + i])


cdef void settle_ranked(Step* step) noexcept nogil:
    """The worst asset if side is 1, the best if it is -1."""
    cdef double side = step.plan.side
    cdef Vec* x = step.state
    cdef Py_ssize_t i, n = step.n
    cdef int asset
    for asset in range(1, step.plan.assets):
        for i in range(n):
            x[i] = side * vmin(side * x[i], side * x[asset * n + i])
    settle_terminal(step)


cdef void settle_user(Step* step) noexcept nogil:
    cdef double carry = 1.0 / step.discounts[step.plan.dates]
    cdef Py_ssize_t i
    if step.plan.user_payoff(
        <const double*>step.memory, step.discounts, <double*>step.state, step.n * WIDTH
    ) != 1:
        step.failed = True
    for i in range(step.n):
        step.state[i] *= carry


cdef inline Vec intrinsic(
    Vec underlying, double direction, double strike, double slope, double cash
) noexcept nogil:
    return select(
        at_most(direction * underlying, splat(direction * strike)),
        splat(0.0),
        slope * underlying + cash,
    )


cdef void pay(Step* step, const double* terms, double weight, Vec* out) noexcept nogil:
    """Add `weight` times the payoff to `out`. Terms: strike, slope, cash."""
    cdef double direction = step.plan.direction, strike = terms[0]
    cdef double slope = weight * terms[1], cash = weight * terms[2]
    cdef const Vec* x = step.state
    cdef Py_ssize_t i
    for i in range(step.n):
        out[i] += intrinsic(x[i], direction, strike, slope, cash)


cdef void pay_if_live(Step* step, const double* terms, double weight, Vec* out) noexcept nogil:
    cdef double direction = step.plan.direction, strike = terms[0]
    cdef double slope = terms[1], cash = terms[2]
    cdef const Vec* x = step.state
    cdef const Vec* live = step.memory
    cdef Py_ssize_t i, n = step.n
    for i in range(n):
        out[i] += weight * (live[i] * intrinsic(x[i], direction, strike, slope, cash) + live[n + i])


cdef void pay_expected(Step* step, const double* terms, double weight, Vec* out) noexcept nogil:
    """`pay`, integrated over the normal or lognormal law of the underlying."""
    cdef double direction = step.plan.direction, strike = terms[0]
    cdef double slope = weight * terms[1], cash = weight * terms[2]
    cdef bint lognormal = step.plan.law == LOGNORMAL
    cdef const Vec* deviation = step.memory
    cdef const Vec* mean = step.memory + step.n
    cdef Vec depth, chance
    cdef Py_ssize_t i
    if lognormal:
        strike = log(max(strike, TINY))
    for i in range(step.n):
        depth = direction * (step.state[i] - strike) / deviation[i]
        chance = normal_cdf(depth)
        out[i] += cash * chance
        if slope == 0.0:
            continue
        if lognormal:
            out[i] += slope * mean[i] * normal_cdf(depth + direction * deviation[i])
        else:
            depth = vmin(splat(15.0), vabs(depth))
            out[i] += slope * (
                mean[i] * chance
                + direction * 0.3989422804014327 * deviation[i] * vexp(-0.5 * depth * depth)
            )
