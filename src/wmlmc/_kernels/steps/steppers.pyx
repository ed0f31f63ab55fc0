# One function a scheme. Each moves a tile's state over one step, in place, and knows no payoff.
# Scalars are copied to locals first: the compiler must assume that a vector store changes them.

cdef inline double milstein_weight(Step* step) noexcept nogil:
    return 1.0 if step.plan.milstein and not step.affine else 0.0


cdef struct Growth:  # S becomes S * (base + slope * z + curve * z^2) + inflow
    double base, slope, curve, inflow


cdef inline Growth linear_growth(Step* step) noexcept nogil:
    cdef double sigma = step.parameters[2], half = 0.5 * milstein_weight(step)
    cdef double slope = sigma * step.scale
    return Growth(
        1.0 - (step.parameters[1] + half * sigma * sigma) * step.h,
        slope, half * slope * slope, step.parameters[0] * step.h,
    )


cdef void step_linear(Step* step) noexcept nogil:
    """dS = (a - b S) dt + sigma S dW by Euler or Milstein. Parameters: a, b, sigma."""
    cdef Growth growth = linear_growth(step)
    cdef Vec* s = step.state
    cdef const Vec* z = step.noise
    cdef Py_ssize_t i, n = step.n
    if step.vol:
        for i in range(n):
            step.vol[i] = step.parameters[2] * s[i]
    for i in range(n):
        s[i] = s[i] * (growth.base + z[i] * (growth.slope + growth.curve * z[i])) + growth.inflow


cdef void step_brownian(Step* step) noexcept nogil:
    """dx = mu dt + sigma dW, exactly. Parameters: mu, sigma."""
    cdef double drift = step.parameters[0] * step.h, slope = step.parameters[1] * step.scale
    cdef Vec* x = step.state
    cdef const Vec* z = step.noise
    cdef Py_ssize_t i
    if step.vol:
        fill(step.vol, step.parameters[1], step.n)
    for i in range(step.n):
        x[i] += drift + slope * z[i]


cdef inline Growth growth_of(Step* step, bint linear) noexcept nogil:
    if linear:
        return linear_growth(step)
    return Growth(1.0, step.parameters[1] * step.scale, 0.0, step.parameters[0] * step.h)


cdef inline Inlined grow_twins(
    bint linear, Growth* growth, Vec z, Vec* s, Vec* mirror
) noexcept nogil:
    cdef Vec even = growth.base + growth.curve * z * z
    if linear:
        s[0] = s[0] * (even + growth.slope * z) + growth.inflow
        mirror[0] = mirror[0] * (even - growth.slope * z) + growth.inflow
    else:
        s[0] += growth.inflow + growth.slope * z
        mirror[0] += growth.inflow - growth.slope * z


cdef inline Inlined step_bundle(Step* fine, Step* coarse, bint linear, int parts) noexcept nogil:
    """`parts` fine steps of both antithetic twins, and the coarse step if those are several.

    They are `step_linear`'s if `linear`, and else `step_brownian`'s. The arithmetic is so light
    that moving the paths apart would be mostly loads and stores.
    """
    cdef Growth small = growth_of(fine, linear), large = growth_of(coarse, linear)
    cdef Py_ssize_t i, n = fine.n, twin = fine.twin
    cdef Py_ssize_t stride = fine.plan.noise_rows * n
    cdef const Vec* draws = coarse.draws
    cdef Vec* fine_state = fine.state
    cdef Vec* coarse_state = coarse.state
    cdef Vec s, mirror, coarse_s, coarse_mirror, z, summed
    cdef int part
    for i in range(n):
        s, mirror, summed = fine_state[i], fine_state[twin + i], draws[i]
        grow_twins(linear, &small, summed, &s, &mirror)
        if parts > 1:
            coarse_s, coarse_mirror = coarse_state[i], coarse_state[twin + i]
            for part in range(1, parts):
                z = draws[part * stride + i]
                grow_twins(linear, &small, z, &s, &mirror)
                summed += z
            grow_twins(linear, &large, summed, &coarse_s, &coarse_mirror)
            coarse_state[i], coarse_state[twin + i] = coarse_s, coarse_mirror
        fine_state[i], fine_state[twin + i] = s, mirror


cdef inline Inlined step_any_bundle(Step* fine, Step* coarse, bint linear) noexcept nogil:
    if coarse.parts == 1:  # constants, so that the inner loop unrolls
        step_bundle(fine, coarse, linear, 1)
    elif coarse.parts == 2:
        step_bundle(fine, coarse, linear, 2)
    else:
        step_bundle(fine, coarse, linear, coarse.parts)


cdef inline Inlined move_assets(Step* step, int first, int count) noexcept nogil:
    """`count` is a constant. Several sums at once keep the multipliers from waiting."""
    cdef Py_ssize_t i, n = step.n
    cdef int k, factor, assets = step.plan.assets, factors = step.plan.factors
    cdef const double* loadings = step.plan.table + first * factors
    cdef const Vec* z = step.noise
    cdef Vec* x = step.state + first * n
    cdef Vec* kept = step.kept + first * n if step.kept else NULL
    cdef double[4] drifts, slopes
    cdef Vec[4] left, right
    for k in range(count):
        drifts[k] = step.parameters[first + k] * step.h
        slopes[k] = step.parameters[assets + first + k] * step.scale
    for i in range(0, n, 2):
        for k in range(count):
            left[k] = right[k] = splat(0.0)
        for factor in range(factors):
            for k in range(count):
                left[k] += loadings[k * factors + factor] * z[factor * n + i]
                right[k] += loadings[k * factors + factor] * z[factor * n + i + 1]
        for k in range(count):
            x[k * n + i] += drifts[k] + slopes[k] * left[k]
            x[k * n + i + 1] += drifts[k] + slopes[k] * right[k]
            if kept:
                kept[k * n + i], kept[k * n + i + 1] = left[k], right[k]


cdef void step_correlated(Step* step) noexcept nogil:
    """Several Brownian motions, exactly. Parameters: drifts, then sigmas. Table: the loadings."""
    cdef int asset, assets = step.plan.assets
    if step.vol:
        fill(step.vol, step.parameters[assets], step.n)
    for asset in range(0, assets - 3, 4):
        move_assets(step, asset, 4)
    for asset in range(assets - assets % 4, assets):
        move_assets(step, asset, 1)


cdef void step_lognormal(Step* step) noexcept nogil:
    """IGBM by a lognormal with the exact mean, and the variance to second order.

    Parameters: theta, sigma.
    """
    cdef double decay = step.decay, inflow = step.parameters[0] * (1.0 - decay)
    cdef double root_h = sqrt(step.h), unit = step.scale / root_h, early = decay / (1.0 + decay)
    cdef double deviation = step.parameters[1] * sqrt(0.5 * step.growth * (1.0 + decay))
    cdef double to_vol = 1.0 / root_h
    cdef Vec* s = step.state
    cdef const Vec* z = step.noise
    cdef Vec* exponents = step.scratch
    cdef Vec* vols = step.vol
    cdef bint affine = step.affine
    cdef Vec mean, spread
    cdef Py_ssize_t i, n = step.n
    for i in range(n):
        mean = decay * s[i] + inflow
        spread = deviation * (mean + early * (s[i] - mean))
        if vols:
            vols[i] = to_vol * spread
        if affine:
            s[i] = mean + spread * (unit * z[i])
        else:
            spread = spread * reciprocal(mean + TINY)
            s[i], exponents[i] = mean, spread * (unit * z[i] - 0.5 * spread)
    if not affine:
        exp_row(exponents, exponents, n)
        for i in range(n):
            s[i] *= exponents[i]


cdef void step_cev(Step* step) noexcept nogil:
    """dS = mu S dt + sigma S^beta dW for beta < 1, absorbed at 0. Parameters: mu, sigma, beta."""
    cdef double h = step.h, scale = step.scale, growth = 1.0 + step.parameters[0] * h
    cdef double sigma = step.parameters[1], beta = step.parameters[2]
    cdef double half_beta = 0.5 * beta * milstein_weight(step)
    cdef Vec* s = step.state
    cdef Vec level, vol, dw, moved, curve, room, kept
    cdef Py_ssize_t i
    for i in range(step.n):
        level, dw = vmax(splat(TINY), s[i]), scale * step.noise[i]
        if beta == 0.5:
            vol = sigma * vsqrt(level)
        else:
            vol = sigma * vexp(beta * vlog(level))
        vol = select(at_most(s[i], splat(0.0)), splat(0.0), vol)
        # Next to zero the correction is unbounded, so it is capped where it would outgrow the step.
        curve = half_beta * vol * vol / vmax(level, vol * sqrt(h))
        moved, kept = growth * s[i] + vol * dw, splat(1.0)
        if beta < 0.5:
            # Paths reach zero fast, and what clipping them adds to the mean would halve the order.
            # So within 6 deviations of zero the step is Euler's, scaled back to its exact mean.
            room = vmin(splat(8.0), positive(growth * s[i]) / (vol * sqrt(h) + TINY))
            curve *= positive(0.5 * room - 3.0)
            if any_lane(at_most(room, splat(7.99))):
                kept = room / (room * normal_cdf(room) + normal_density(room))
        moved += curve * (dw * dw - h)
        s[i] = moved if step.affine else kept * positive(moved)
        if step.vol:
            step.vol[i] = vol


cdef inline Vec log_milstein(Vec x, Vec vol, Vec slope, Vec dw, double mu, double h) noexcept nogil:
    """One step of x = log S, where `slope` is the derivative of `vol` in x."""
    return x + (mu - 0.5 * vol * vol) * h + vol * (dw + 0.5 * slope * (dw * dw - h))


cdef void step_log_cev(Step* step) noexcept nogil:
    """CEV in the logarithm, for beta >= 1. Parameters: mu, sigma, beta."""
    cdef double h = step.h, scale = step.scale, mu = step.parameters[0]
    cdef double sigma = step.parameters[1], power = step.parameters[2] - 1.0
    cdef double slope = power * milstein_weight(step)
    cdef Vec* x = step.state
    cdef Vec vol
    cdef Py_ssize_t i
    for i in range(step.n):
        # Capped at one deviation a step, or a high path would overshoot without bound.
        vol = vmin(splat(1.0 / sqrt(h)), sigma * vexp(power * x[i]))
        x[i] = log_milstein(x[i], vol, slope * vol, scale * step.noise[i], mu, h)
        if step.vol:
            step.vol[i] = vol


cdef void step_local_vol(Step* step) noexcept nogil:
    """The logarithm, with bilinear volatility read at mid-step. Parameters: mu, a shift of vol.

    Table: the counts of times and spots (at least 2 each), times, spots, then vols by time.
    """
    cdef const double* table = step.plan.table
    cdef Py_ssize_t time_count = <Py_ssize_t>table[0], spot_count = <Py_ssize_t>table[1]
    cdef const double* times = table + 2
    cdef const double* spots = times + time_count
    cdef double h = step.h, scale = step.scale, middle = step.time + 0.5 * h
    cdef double mu = step.parameters[0], shift = step.parameters[1], bend = milstein_weight(step)
    cdef double steepest = 0.5 / sqrt(h)  # beyond this the correction would outgrow the step
    cdef Py_ssize_t i, half, cells, row = 0
    while row < time_count - 2 and times[row + 1] <= middle:
        row += 1
    cdef double late = min(1.0, max(0.0, (middle - times[row]) / (times[row + 1] - times[row])))
    cdef const double* early_vols = spots + (row + 1) * spot_count
    cdef const double* late_vols = early_vols + spot_count
    cdef Vec* x = step.state
    cdef Vec spot, inside, left, low, high, slope, vol
    cdef Bits cell, probe
    for i in range(step.n):
        spot = vexp(x[i])
        inside = vmin(splat(spots[spot_count - 1]), vmax(splat(spots[0]), spot))
        cell, cells = splat_bits(0), spot_count - 1
        while cells > 1:
            half = cells // 2
            probe = cell + splat_bits(half)
            cell = to_bits(
                select(at_most(gather(spots, probe), inside), from_bits(probe), from_bits(cell))
            )
            cells -= half
        left = gather(spots, cell)
        low = (1.0 - late) * gather(early_vols, cell) + late * gather(late_vols, cell)
        high = (1.0 - late) * gather(early_vols + 1, cell) + late * gather(late_vols + 1, cell)
        slope = (high - low) / (gather(spots + 1, cell) - left)
        vol = low + slope * (inside - left) + shift
        if step.kept:
            step.kept[i], step.kept[step.n + i] = from_bits(cell), vol
            step.kept[2 * step.n + i] = slope
        slope = select(at_most(vabs(spot - inside), splat(0.0)), bend * slope * spot, splat(0.0))
        slope = vmin(splat(steepest), vmax(splat(-steepest), slope))
        x[i] = log_milstein(x[i], vol, slope, scale * step.noise[i], mu, h)
        if step.vol:
            step.vol[i] = vol


cdef void step_user(Step* step) noexcept nogil:
    """`wmlmc._kernels.user.compilation` chose these banks and scalars."""
    cdef const Routine* routine = step.plan.user_steps[step.affine]
    cdef (Vec*)[BANKS] banks
    cdef double* scalars = step.user_scalars
    cdef int changed = -1
    banks[0], banks[1], banks[2], banks[3] = step.user_rows, step.state, <Vec*>step.noise, step.vol
    if routine == step.user_routine:
        changed = (scalars[0] != step.time) + 2 * (scalars[1] != step.h) + 4
    else:
        memcpy(scalars, routine.scalars, routine.scalar_count * sizeof(double))
    scalars[0], scalars[1], scalars[2], step.user_routine = step.time, step.h, step.scale, routine
    if changed & routine.prologue_reads:
        run_prologue(routine, scalars)
    if routine.joined:
        routine.joined(banks, scalars, step.n)
    elif not run(routine.body, routine.body + routine.body_length, banks, scalars, step.n):
        step.failed = True


cdef inline void add_jump(
    Step* step, Py_ssize_t i, Vec count, Vec z, double mean, double deviation
) noexcept nogil:
    step.state[i] += mean * count + deviation * vsqrt(count) * z
    if step.kept:
        step.kept[i] += count
        step.kept[step.n + i] += vsqrt(count) * z


cdef void add_jumps(Step* step) noexcept nogil:
    """Add each fine step's lognormal jumps. Table: intensity, mean, deviation.

    Counts invert the Poisson distribution, so Sobol points and antithetic pairs both apply.
    """
    cdef const Plan* plan = step.plan
    cdef double expected = plan.table[0] * step.h / step.parts, quiet = exp(-expected)
    cdef double mean = plan.table[1], deviation = plan.table[2] * step.sign, sign = step.sign
    cdef double mass, below
    cdef const Vec* draw
    cdef Vec uniform, count
    cdef Mask more
    cdef Py_ssize_t i, n = step.n
    cdef int part, jumps
    if step.kept:
        fill(step.kept, 0.0, 2 * n)
    for part in range(step.parts):
        draw = step.draws + part * plan.noise_rows * n
        if plan.counted:
            for i in range(n):
                count = draw[plan.jump_count_row * n + i]
                add_jump(step, i, count, draw[plan.jump_size_row * n + i], mean, deviation)
            continue
        for i in range(n):
            uniform = 0.5 + sign * draw[plan.jump_count_row * n + i]
            count, mass, below, jumps = splat(0.0), quiet, quiet, 0
            more = at_most(splat(below), uniform)
            while any_lane(more) and (jumps < expected or mass > 1e-18):
                count += select(more, splat(1.0), splat(0.0))
                jumps += 1
                mass *= expected / jumps
                below += mass
                more = at_most(splat(below), uniform)
            if jumps:
                add_jump(step, i, count, draw[plan.jump_size_row * n + i], mean, deviation)
