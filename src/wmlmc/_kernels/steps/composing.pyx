# A stepper made of others: assets on correlated noise, in a market with curves and a short rate.
# `wmlmc.process.composite` lays out its state, parameters, table and noise.

cdef const double ABSORBED = -1e4  # the logarithm of a price of 0

cdef struct Part:
    Action stepper
    Plan plan
    int first_parameter, first_asset, other_row, first_noise

cdef struct Composite:
    Part* parts
    int count
    const double* mixing
    const double* rate_loadings
    double rate_reversion, rate_sigma
    int first_dividend  # among the parameters; -1 if there are none


cdef const double* held(array, list owned) except NULL:
    cdef const double[::1] flat = np.ascontiguousarray(array, float).ravel()
    owned.append(flat)
    return &flat[0]


cdef read_composite(Plan* plan, model, list owned):
    """Last, as each part's plan begins as a copy of the whole's."""
    cdef Composite* whole
    cdef Part* part
    plan.rate_row, plan.composite = -1, NULL
    plan.knots = 0 if model.bends is None else model.bends.shape[1]
    if plan.knots:
        plan.bends = held(model.bends, owned)
    if not model.composite:
        return
    given, rate = model.composite, model.composite.short_rate
    plan.composite = whole = <Composite*>allocate(sizeof(Composite), owned)
    whole.count, whole.mixing = len(given.parts), held(given.mixing, owned)
    whole.parts = <Part*>allocate(whole.count * sizeof(Part), owned)
    whole.first_dividend = model.parameters.shape[1] - model.assets if given.pays else -1
    if rate:
        plan.rate_row, whole.rate_loadings = plan.state_rows - 3, held(rate.loadings, owned)
        whole.rate_reversion, whole.rate_sigma = rate.reversion, rate.sigma
    for number, (own, place) in enumerate(zip(given.parts, given.places)):
        part = whole.parts + <int>number
        part.stepper, part.plan = find_stepper(own.stepper), plan[0]
        part.first_parameter, part.first_asset, part.other_row, part.first_noise = place
        part.plan.assets, part.plan.state_rows = own.assets, len(own.start)
        part.plan.factors, part.plan.milstein = min(own.factors, plan.factors), own.milstein
        part.plan.reversion, part.plan.table = own.reversion, held(own.table, owned)


cdef inline void size_step(Step* step, double kappa, double h) noexcept nogil:
    step.h, step.growth = h, -expm1(-kappa * h) / kappa if kappa else h
    step.decay = max(0.0, 1.0 - kappa * step.growth)


cdef double bend_at(const Plan* plan, int row, double time) noexcept nogil:
    """Row 1 of `Dynamics.bends` is the discount's, and the assets' follow."""
    cdef const double* times = plan.bends
    cdef const double* values = times + row * plan.knots
    cdef Py_ssize_t half, k = 0, cells = plan.knots - 1
    if cells < 1:
        return 0.0
    while cells > 1:
        half = cells // 2
        k, cells = k + half * (times[k + half] <= time), cells - half
    return values[k] + (values[k + 1] - values[k]) * (time - times[k]) / (times[k + 1] - times[k])


cdef (double, double, double) rate_integrals(double a, double t) noexcept nogil:
    """B(t) = (1 - exp(-a t)) / a, and the integrals of B and of its square."""
    cdef double u = a * t, b = -expm1(-u) / a if u > 1e-30 else t
    if u > 0.02:
        return b, (t - b) / a, (t - b - 0.5 * a * b * b) / (a * a)
    return (
        b,
        t * t * (0.5 - u * (1. / 6 - u * (1. / 24 - u * (1. / 120 - u * (1. / 720 - u / 5040))))),
        t * t * t * (
            1. / 3 - u * (1. / 4 - u * (7. / 60 - u * (1. / 24 - u * (31. / 2520 - u / 320))))
        ),
    )


cdef void mix_noise(
    Vec* out, const double* loadings, const Vec* noise, int factors, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int factor
    cdef double loading = loadings[0]
    for i in range(n):
        out[i] = loading * noise[i]
    for factor in range(1, factors):
        loading = loadings[factor]
        if loading:
            for i in range(n):
                out[i] += loading * noise[factor * n + i]


cdef void step_short_rate(Step* step, const Composite* whole) noexcept nogil:
    """Hull-White's excess over its mean, with its integral, exactly.

    The last factor is the part of the integral that the increment of B leaves open. Half the
    integral's variance is added to it, so that the mean discount is the curve's.
    """
    cdef double a = whole.rate_reversion, sigma = whole.rate_sigma, h = step.h
    cdef double growth, first, second, shock = sigma * step.scale
    growth, first, second = rate_integrals(a, h)
    cdef double tied = shock * first / h
    cdef double free = shock * sqrt(max(0.0, second - first * first / h) / h)
    cdef double age = step.time - step.plan.origin
    cdef double convexity = 0.5 * sigma * sigma * (
        rate_integrals(a, age + h)[2] - rate_integrals(a, age)[2]
    )
    cdef Py_ssize_t i, n = step.n
    cdef int last = step.plan.factors - 1
    cdef Vec* y = step.state + step.plan.rate_row * n
    cdef Vec* total = y + n
    cdef Vec* rise = total + n
    cdef const Vec* z = step.noise + last * n
    cdef Vec integral
    mix_noise(rise, whole.rate_loadings, step.noise, last, n)
    for i in range(n):
        integral = growth * y[i] + tied * rise[i] + free * z[i]
        y[i] += shock * rise[i] - a * integral
        rise[i] = integral + convexity
        total[i] += rise[i]


cdef void carry_half(Step* step, const Plan* plan, Vec* vol) noexcept nogil:
    """Half of what the market adds to each log price over the step, beyond its mean carry."""
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* rise = step.state + (plan.rate_row + 2) * n if plan.rate_row >= 0 else NULL
    cdef Vec* x
    cdef Vec growth
    cdef double bend
    cdef int asset
    for asset in range(plan.assets):
        x = step.state + asset * n
        bend = bend_at(plan, 2 + asset, step.time + step.h) - bend_at(plan, 2 + asset, step.time)
        if plan.logarithmic and rise:
            for i in range(n):
                x[i] += 0.5 * (bend + rise[i])
        elif plan.logarithmic:
            for i in range(n):
                x[i] += 0.5 * bend
        else:
            growth = splat(exp(0.5 * bend))
            for i in range(n):
                if rise:
                    growth = vexp(0.5 * (bend + rise[i]))
                x[i] *= growth
                if vol and not asset:
                    vol[i] *= growth
        if step.tape and (rise or not plan.logarithmic):
            note_carry(step, asset, bend, vol and not asset)


cdef void step_parts(Step* step, const Composite* whole) noexcept nogil:
    """Asset 0 moves last, so that what its stepper says of the step is what bridges read."""
    cdef const Plan* plan = step.plan
    cdef const double* parameters = step.parameters
    cdef const double* table = step.table
    cdef const Vec* noise = step.noise
    cdef Vec* state = step.state
    cdef Vec* vol = step.vol
    cdef Vec* room = step.room
    cdef Vec* mixed
    cdef const Part* part
    cdef Py_ssize_t others, n = step.n
    cdef int number, row
    for number in range(whole.count - 1, -1, -1):
        part, others = whole.parts + number, 0
        step.plan, step.parameters = &part.plan, parameters + part.first_parameter
        step.table = table + <Py_ssize_t>table[number] if table else NULL
        if whole.count > 1:
            mixed = take_rows(step.tape, part.plan.factors * n) if step.tape else room
            for row in range(part.plan.factors):
                mix_noise(
                    mixed + row * n, whole.mixing + (part.first_noise + row) * plan.factors,
                    noise, plan.factors, n,
                )
            if step.tape:
                note_mixing(step, number, noise, mixed)
            step.noise, step.vol = mixed, NULL if number else vol
            step.state, others = state + part.first_asset * n, (part.plan.state_rows - 1) * n
        if others:  # a stepper expects its rows together
            size_step(step, part.plan.reversion, step.h)
            step.state = room + part.plan.factors * n
            transfer(step, step.state, state + part.first_asset * n, n)
            transfer(step, step.state + n, state + part.other_row * n, others)
        take_step(step, part.stepper, number)
        if others:
            transfer(step, state + part.first_asset * n, step.state, n)
            transfer(step, state + part.other_row * n, step.state + n, others)
    step.plan, step.parameters, step.table = plan, parameters, table
    step.noise, step.state = noise, state


cdef void step_composite(Step* step) noexcept nogil:
    cdef const Plan* plan = step.plan
    cdef bint carries = plan.knots or plan.rate_row >= 0
    cdef Entry* entry
    if plan.rate_row >= 0:
        entry = note_event(step, SHORT_RATE, 0)
        step_short_rate(step, <const Composite*>plan.composite)
        close_entry(entry)
    if carries:
        carry_half(step, plan, NULL)
    step_parts(step, <const Composite*>plan.composite)
    if carries:
        carry_half(step, plan, step.vol)


cdef const double* dividends_due(const Plan* plan, const double* parameters) noexcept nogil:
    """Each asset's at the end of the interval that has these parameters; NULL if none pays."""
    cdef const Composite* whole = <const Composite*>plan.composite
    cdef int asset
    if whole and whole.first_dividend >= 0:
        for asset in range(plan.assets):
            if parameters[whole.first_dividend + asset]:
                return parameters + whole.first_dividend
    return NULL


cdef void drop_prices(Step* step, const double* amounts) noexcept nogil:
    cdef Py_ssize_t i, n = step.n
    cdef Vec* x
    cdef Vec left
    cdef double amount
    cdef Entry* entry
    cdef int asset
    for asset in range(step.plan.assets):
        x, amount = step.state + asset * n, amounts[asset]
        entry = note_event(step, DIVIDEND, asset) if amount else NULL
        if amount and step.plan.logarithmic:
            exp_row(x, x, n)
            for i in range(n):
                left = x[i] - amount
                x[i] = select(at_most(left, splat(TINY)), splat(ABSORBED), vlog(vabs(left) + TINY))
        elif amount:
            for i in range(n):
                x[i] = positive(x[i] - amount)
        close_entry(entry)
    if step.drawn:  # the log price is normal again only from here on
        note_event(step, RESTART, 0)
        fill(step.unseen, 0.0, n)
        fill(step.drawn, 0.0, n)
