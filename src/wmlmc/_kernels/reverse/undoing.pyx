# Undoes a tape's entries: any formula's, and by hand those of the steps where that pays.

cdef inline Vec* shadow(Entry* entry, const Vec* row) noexcept nogil:
    return <Vec*>row + entry.step.tape.shadow if row else NULL


cdef inline Vec* dial_row(Entry* entry, int dial) noexcept nogil:
    cdef Tape* tape = entry.step.tape
    return tape.dial_rows + (entry.side * tape.dial_count + entry.first_dial + dial) * entry.step.n


cdef inline void add_multiple(Vec* out, double weight, const Vec* row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += weight * row[i]


cdef void undo_transfer(Entry* entry) noexcept nogil:
    add_multiple(shadow(entry, entry.step.state), 1.0, shadow(entry, entry.saved), entry.step.n)
    fill(shadow(entry, entry.saved), 0.0, entry.step.n)


cdef double scalar_of(Entry* entry, int64_t which) noexcept nogil:
    cdef Step* step = &entry.step
    if which < 0:
        return step.tape.dials[entry.interval * step.tape.dial_count + entry.first_dial + ~which]
    if which >= FIRST_DISCOUNT:
        return discount_at(step, step.time + (which - FIRST_DISCOUNT) * step.h)
    cdef double[FIRST_DISCOUNT] own = [
        step.h, step.time, step.scale, step.sign, step.weight, entry.elapsed,
        step.time - step.plan.origin, 1.0 - 2.0 * step.swapped,
    ]
    return own[which]


cdef const double* scalars_of(Entry* entry) noexcept nogil:
    """The prologue runs again only if something that it reads has changed."""
    cdef const Formula* formula = entry.formula
    cdef double* scalars = entry.step.tape.cache + formula.cache
    cdef bint changed
    cdef double value
    cdef int k
    scalars += (2 * entry.side + (entry.step.sign < 0)) * (formula.routine.scalar_count + 1)
    changed = not scalars[formula.routine.scalar_count]  # that marks those in use
    scalars[formula.routine.scalar_count] = 1.0
    if changed:
        memcpy(scalars, formula.routine.scalars, formula.routine.scalar_count * sizeof(double))
    for k in range(formula.scalar_count):
        value = scalar_of(entry, formula.scalars[k])
        changed, scalars[k] = changed or value != scalars[k], value
    if changed:
        run_prologue(formula.routine, scalars)
    return scalars


cdef void undo_formula(Entry* entry) noexcept nogil:
    """Its routine's bank 1 is its ports, which lie anywhere."""
    cdef const Formula* formula = entry.formula
    cdef Tape* tape = entry.step.tape
    cdef const double* scalars = scalars_of(entry)
    cdef const Instruction* instruction
    cdef Operand[4] given
    cdef Py_ssize_t number, n = entry.step.n
    cdef Port port
    cdef Place place
    cdef int k
    for k in range(formula.port_count):
        port = formula.ports[k]
        if port.use == OLD or port.use == NEW:
            tape.ports[k] = entry.saved + (formula.kept + k) * n
        elif port.use == LASTING:
            tape.ports[k] = locate(entry, port)
        elif port.source == DIAL_ROW:
            tape.ports[k] = dial_row(entry, port.number)
        elif port.source == NOISE_ROW:
            tape.ports[k] = tape.noise_rows + port.number * n
        else:
            tape.ports[k] = shadow(entry, locate(entry, port))
    for number in range(formula.routine.body_length):
        instruction = formula.routine.body + number
        for k in range(4):
            place = instruction.operands[k] if k < 3 else instruction.out
            if place.bank == BANKS:
                given[k] = scalars + place.number
            elif place.bank:
                given[k] = <Operand>tape.ports[place.number]
            else:
                given[k] = <Operand>(tape.registers + place.number * n)
        execute(instruction, <Vec*>given[3], given[0], given[1], given[2], n)


cdef void pool_loadings(
    Entry* entry, int asset, double weight, const Vec* adjoint, const Vec* factors
) noexcept nogil:
    """The derivative in an asset's loadings. The pool begins with [asset, factor, replicate]."""
    cdef Tape* tape = entry.step.tape
    cdef Py_ssize_t i, j, factor, n = entry.step.n
    cdef Vec* pool = <Vec*>tape.pools[entry.side] + asset * tape.pooled_factors * SPAN
    cdef Vec running
    weight *= tape.shares[entry.side]
    for factor in range(tape.pooled_factors):
        for j in range(min(<Py_ssize_t>SPAN, n)):
            running, i = splat(0.0), j
            while i < n:
                running += adjoint[i] * factors[factor * n + i]
                i += SPAN
            pool[factor * SPAN + j] += weight * running


cdef void undo_mixing(Entry* entry) noexcept nogil:
    """A part of two factors turns its asset's noise and its own by the angle whose sine is rho."""
    cdef Tape* tape = entry.step.tape
    cdef Py_ssize_t i, n = entry.step.n
    cdef Vec* first = tape.noise_rows
    cdef Vec* second = first + n
    cdef Vec* angle = dial_row(entry, entry.stepping.angle_dial)
    cdef double sine, cosine = tape.dials[entry.stepping.angle_dial]
    if entry.step.plan.factors == 2:
        sine, cosine = libm.sin(cosine), libm.cos(cosine)
        for i in range(n):
            angle[i] += first[i] * entry.saved[n + i] - second[i] * entry.saved[i]
            first[i] = sine * first[i] + cosine * second[i]
    pool_loadings(entry, entry.asset, 1.0, first, entry.step.noise)
    fill(first, 0.0, 2 * n)


cdef void undo_correlated(Entry* entry) noexcept nogil:
    """It kept each asset's mixed noise."""
    cdef Step* step = &entry.step
    cdef Py_ssize_t i, n = step.n
    cdef int asset, assets = step.plan.assets
    cdef double h = step.h, scale = step.scale
    cdef const Vec* x
    cdef const Vec* mixed
    cdef Vec* drift
    cdef Vec* sigma
    for asset in range(assets):
        x, mixed = shadow(entry, step.state + asset * n), entry.saved + asset * n
        drift, sigma = dial_row(entry, asset), dial_row(entry, assets + asset)
        for i in range(n):
            drift[i] += h * x[i]
            sigma[i] += scale * mixed[i] * x[i]
        pool_loadings(entry, asset, scale * step.parameters[assets + asset], x, step.noise)
    if step.vol:
        add_multiple(dial_row(entry, assets), 1.0, shadow(entry, step.vol), n)
        fill(shadow(entry, step.vol), 0.0, n)


cdef void slopes_of_draw(
    Transition law, const Vec* v, const Vec* noise, double unit, Py_ssize_t n, Vec* out
) noexcept nogil:
    """`truncated_quadratic`'s draw, and its slopes in the mean, the variance and the noise."""
    cdef double[2][4][16] table
    cdef Vec mean, variance, inverse, t, p, q, dp, dq, z, root, bend, widest = splat(WIDEST)
    cdef Bits cell
    cdef Py_ssize_t i
    cdef int term
    for i in range(n):
        mean = law.mean_slope * v[i] + law.mean_base
        variance = law.variance_slope * v[i] + law.variance_base
        inverse = reciprocal_sqrt(variance * (mean * mean) + TINY)
        out[i], out[2 * n + i] = variance * inverse, inverse
    memcpy(table, TRUNCATION, sizeof(TRUNCATION))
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
        bend = select(
            at_most(widest, t), splat(0.0), root * ((q + t * dq) * z - t * (2.0 * p + t * dp))
        )
        out[i], out[n + i] = mean * root * root, root * root - 2.0 * t * bend
        out[2 * n + i] *= mean * bend
        out[3 * n + i] = (2.0 * unit) * (mean * root) * (t * q)


cdef void undo_heston_tq(Entry* entry) noexcept nogil:
    """It saved the variance. Dials: mu, theta, xi, rho, kappa. See `follow_variance`."""
    cdef Step* step = &entry.step
    cdef double theta = step.parameters[1], xi = step.parameters[2], rho = step.parameters[3]
    cdef double h = step.h, kappa = step.plan.reversion, to_vol = 1.0 / sqrt(h)
    cdef Transition law = transition(step, theta, xi)
    cdef double decay = step.decay, growth = step.growth, weight = growth / (1.0 + decay)
    cdef double unit = step.scale * to_vol, gap = max(0.0, h - 2.0 * weight), between = theta * gap
    cdef double shared = rho * (1.0 + kappa * weight) / xi
    cdef double unexplained = max(1e-100, 1.0 - rho * rho * 2.0 * weight / h)
    cdef double apart = unit * sqrt(unexplained), per_unexplained = 1.0 / unexplained
    # The slopes of those numbers in the dials.
    cdef double decay_k = -h * decay, growth_k = rate_integrals(kappa, h)[1] - h * growth
    cdef double weight_k = (growth_k - weight * decay_k) / (1.0 + decay)
    cdef double slope_k = xi * xi * (growth_k * decay + growth * decay_k)
    cdef double base_k = 0.5 * xi * xi * theta * (growth_k * (1.0 - decay) - growth * decay_k)
    cdef double shared_k = rho * (weight + kappa * weight_k) / xi, shared_x = -shared / xi
    cdef double shared_r = (1.0 + kappa * weight) / xi, variance_x = 2.0 / xi
    cdef double unexplained_k = -2.0 * rho * rho * weight_k / h
    cdef double unexplained_r = -4.0 * rho * weight / h
    cdef double mean_t = 1.0 - decay, variance_t = 0.5 * xi * xi * growth * mean_t
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* v = entry.saved
    cdef const Vec* z = step.noise
    cdef const Vec* x_ = shadow(entry, step.state)  # an underscore marks a derivative
    cdef Vec* v_ = shadow(entry, step.state + n)
    cdef const Vec* unseen_ = shadow(entry, step.unseen) if step.plan.conditional else NULL
    cdef const Vec* drawn_ = shadow(entry, step.drawn)
    cdef Vec* vol_ = shadow(entry, step.vol)
    cdef Vec* z_ = step.tape.noise_rows
    cdef Vec* dials = dial_row(entry, 0)
    cdef Vec* draws = step.scratch
    cdef Vec ends, integral, inverse, own_, integral_, unexplained_, after_, mean_, variance_
    cdef Vec shared_
    slopes_of_draw(law, v, z, unit, n, draws)
    for i in range(n):
        ends = v[i] + draws[i]
        integral = between + weight * ends
        integral_, unexplained_ = -0.5 * x_[i], splat(0.0)
        if unseen_:
            integral_ += unexplained * unseen_[i]
            unexplained_ = integral * unseen_[i]
        if drawn_ or not unseen_:
            inverse = reciprocal_sqrt(integral + TINY)
            own_ = apart * (x_[i] + drawn_[i] if drawn_ else x_[i]) * inverse
            if z_:
                z_[n + i] += own_ * integral
            own_ *= 0.5 * z[n + i]
            integral_ += own_
            unexplained_ += per_unexplained * own_ * integral
            if vol_:
                integral_ += (0.5 * to_vol) * inverse * vol_[i]
                vol_[i] = splat(0.0)
        after_ = v_[i] + shared * x_[i] + weight * integral_
        mean_, variance_ = after_ * draws[n + i] - shared * x_[i], after_ * draws[2 * n + i]
        shared_ = x_[i] * (draws[i] - (decay * v[i] + law.mean_base))
        v_[i] = weight * integral_ + decay * mean_ + law.variance_slope * variance_
        dials[i] += h * x_[i]
        dials[n + i] += gap * integral_ + mean_t * mean_ + variance_t * variance_
        dials[2 * n + i] += shared_x * shared_ + variance_x * variance_ * (
            law.variance_slope * v[i] + law.variance_base
        )
        dials[3 * n + i] += shared_r * shared_ + unexplained_r * unexplained_
        dials[4 * n + i] += (
            shared_k * shared_ + unexplained_k * unexplained_
            + weight_k * integral_ * (ends - 2.0 * theta) + decay_k * mean_ * (v[i] - theta)
            + variance_ * (slope_k * v[i] + base_k)
        )
        if z_:
            z_[i] += after_ * draws[3 * n + i]
