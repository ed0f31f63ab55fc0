# Settlement. First each path is reduced to one underlying, left in row 0 of its state. Then, strike
# by strike, `pay` gives slope * underlying + cash where the underlying is past the strike.

cdef void settle_terminal(Step* step) noexcept nogil:
    """With a law other than KNOWN, memory goes from (variance, -) to (deviation, mean price)."""
    cdef Vec* x = step.state
    cdef Vec* memory = step.memory
    cdef Py_ssize_t i, n = step.n
    if step.plan.law == KNOWN:
        if step.plan.logarithmic:
            exp_row(x, x, n)
        return
    for i in range(n):
        memory[n + i], memory[i] = x[i] + 0.5 * memory[i], vsqrt(memory[i]) + TINY
    if step.plan.law == NORMAL:
        copy(memory + n, x, n)
    else:
        exp_row(memory + n, memory + n, n)


cdef void settle_average(Step* step) noexcept nogil:
    cdef double share = 1.0 if step.plan.dates else 1.0 / step.plan.maturity
    cdef Py_ssize_t i
    for i in range(step.n):
        step.state[i] = share * step.memory[i]
        if step.plan.geometric:
            step.state[i] = vexp(step.state[i])
        if step.plan.control_scale:
            step.memory[i] = step.plan.control_scale * vexp(share * step.memory[2 * step.n + i])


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
    if plan.logarithmic:
        exp_row(x, x, plan.assets * n)
    for i in range(n):
        x[i] *= plan.weights[0]
    for asset in range(1, plan.assets):
        for i in range(n):
            x[i] += plan.weights[asset] * x[asset * n + i]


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


cdef struct Terms:
    double direction, strike, slope, cash


cdef inline Terms read_terms(Step* step, const double* terms, double discount) noexcept nogil:
    """Halved, since a payment is a sum over two twins. A path with no twin counts twice."""
    cdef double weight = 0.5 * discount
    return Terms(step.plan.direction, terms[0], weight * terms[1], weight * terms[2])


cdef inline Vec triggered(Terms* terms, Vec trigger, Vec underlying) noexcept nogil:
    return select(
        at_most(terms.direction * trigger, splat(terms.direction * terms.strike)),
        splat(0.0),
        terms.slope * underlying + terms.cash,
    )


cdef inline Vec intrinsic(Terms* terms, Vec underlying) noexcept nogil:
    return triggered(terms, underlying, underlying)


cdef void pay(Step* step, const double* row, double discount, Vec* out) noexcept nogil:
    """Write the discounted payoff, averaged with the twin's. `row` is a row of Contract.terms."""
    cdef Terms terms = read_terms(step, row, discount)
    cdef const Vec* x = step.state
    cdef Py_ssize_t i, twin = step.twin
    for i in range(step.n):
        out[i] = intrinsic(&terms, x[i]) + intrinsic(&terms, x[twin + i])


cdef void pay_controlled(Step* step, const double* row, double discount, Vec* out) noexcept nogil:
    """`pay`, less the control variate that `program.Control` describes, plus its mean."""
    cdef Terms terms = read_terms(step, row, discount), control = terms
    cdef double mean = discount * step.control_mean
    cdef const Vec* x = step.state
    cdef const Vec* geometric = step.memory
    cdef const Vec* paid = x if step.plan.control_pays_average else geometric
    cdef Py_ssize_t i, twin = step.twin
    control.strike = step.control_trigger
    for i in range(step.n):
        out[i] = mean + (
            (intrinsic(&terms, x[i]) - triggered(&control, geometric[i], paid[i]))
            + (
                intrinsic(&terms, x[twin + i])
                - triggered(&control, geometric[twin + i], paid[twin + i])
            )
        )


cdef void pay_if_live(Step* step, const double* row, double discount, Vec* out) noexcept nogil:
    cdef Terms terms = read_terms(step, row, discount)
    cdef const Vec* x = step.state
    cdef const Vec* live = step.memory
    cdef const Vec* rebate = live + step.n
    cdef Py_ssize_t i, twin = step.twin
    for i in range(step.n):
        out[i] = (
            live[i] * intrinsic(&terms, x[i])
            + live[twin + i] * intrinsic(&terms, x[twin + i])
            + 0.5 * discount * (rebate[i] + rebate[twin + i])
        )


cdef void pay_expected(Step* step, const double* row, double discount, Vec* out) noexcept nogil:
    """`pay`, integrated over the normal or lognormal law of the underlying."""
    cdef Terms terms = read_terms(step, row, discount if step.twin else 2.0 * discount)
    if step.plan.law == LOGNORMAL:
        terms.strike = log(max(terms.strike, TINY))
    fill(out, 0.0, step.n)
    add_expected(terms, step, 0, out)
    if step.twin:
        add_expected(terms, step, step.twin, out)


cdef void add_expected(Terms terms, Step* step, Py_ssize_t path, Vec* out) noexcept nogil:
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* centre = step.state + path
    cdef const Vec* deviation = step.memory + path
    cdef const Vec* mean = deviation + n
    cdef Vec* depths = step.scratch
    cdef Vec* chances = depths + n
    for i in range(n):
        depths[i] = terms.direction * (centre[i] - terms.strike) / deviation[i]
    copy(chances, depths, n)
    normal_cdf_row(chances, n)
    for i in range(n):
        out[i] += terms.cash * chances[i]
    if terms.slope == 0.0:
        return
    if step.plan.law == NORMAL:
        for i in range(n):
            out[i] += terms.slope * (
                mean[i] * chances[i] + terms.direction * deviation[i] * normal_density(depths[i])
            )
        return
    for i in range(n):
        chances[i] = depths[i] + terms.direction * deviation[i]
    normal_cdf_row(chances, n)
    for i in range(n):
        out[i] += terms.slope * mean[i] * chances[i]
