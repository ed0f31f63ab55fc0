# What payoffs remember of a path. Each observer updates its own rows, and knows no model.
#
# Between two simulated points, row 0 is taken to be a Brownian bridge with volatility `step.vol`.
# A coarse step is cut at the fine times by the fine path's noise. The pieces then describe the same
# bridge as the uncut step does one level down, which is what keeps the sum telescoping.
#
# If the variance has a slope in row 0, `step.skew`, the path is that bridge bent: what lies a depth
# D past the middle of a chord that rises by 2 S moves to D + q (D^2 - S^2). This is Lamperti's
# change of coordinate to first order. It bends the whole step, and so commutes with cutting it.

cdef const double BELOW_ROUNDING = -37.0  # as an exponent
cdef const int INVERSE_CLOCK = -2  # as `Step.converted_asset`: `spare` holds 1 / `unseen`

cdef struct PriceRows:
    int value
    bint log

cdef struct ForecastRows:
    int centre, deviation, mean

cdef struct SumRows:
    int total
    int last  # an integrand at the last point
    bint log

cdef struct BarrierRows:
    int alive  # the probability of no hit so far
    int discount  # the discount factor at the hit, if any; -1 if no payoff reads it
    double side, level
    double upper  # of a corridor

cdef struct ExtremumRows:
    int least  # of side * state, until `finish_extremum` makes it a price
    double side

cdef struct MarginRows:
    int least
    double side, level

cdef struct ConditionedRows:
    int value
    const double* table

cdef union OwnRows:
    int ratio
    ConditionedRows conditioned
    MarginRows margin
    PriceRows price
    ForecastRows forecast
    SumRows sum
    BarrierRows barrier
    ExtremumRows extremum

cdef struct Observer

ctypedef void (*Hook)(const Observer* observer, Step* step) noexcept nogil

cdef struct Observer:  # any hook may be NULL
    Hook begin, on_date, finish  # one that watches steps has `on_date` called after a dividend
    Hook within_step, after_step  # before and after the step's jumps
    Py_ssize_t until  # it watches the steps of this many base intervals
    int asset
    OwnRows own


cdef inline Vec* observed(Step* step, int row) noexcept nogil:
    return step.observed + row * step.stride


cdef inline void convert(const Plan* plan, Vec* out, const Vec* x, Py_ssize_t n) noexcept nogil:
    """From the logarithm that a model steps to the price, or the other way."""
    cdef Py_ssize_t i
    if plan.logarithmic:
        exp_row(out, x, n)
    else:
        for i in range(n):  # an Euler step can leave a price below zero
            out[i] = vlog(vmax(splat(TINY), x[i]))


cdef const Vec* read_asset(Step* step, int asset, bint log, Vec* room) noexcept nogil:
    """The price or its logarithm. Observers of one asset are neighbours, and share the work."""
    cdef const Vec* x = step.state + asset * step.n
    if step.plan.logarithmic == log:
        return x
    if step.converted_asset != asset:
        convert(step.plan, room, x, step.n)
        step.converted, step.converted_asset = room, asset
    return step.converted


cdef void keep_price(const Observer* observer, Step* step) noexcept nogil:
    cdef Vec* kept = observed(step, observer.own.price.value)
    cdef const Vec* price = read_asset(step, observer.asset, observer.own.price.log, kept)
    if price != kept:
        copy(kept, price, step.n)


cdef void keep_deflator(const Observer* observer, Step* step) noexcept nogil:
    cdef Vec* kept = observed(step, observer.own.price.value)
    cdef Py_ssize_t i
    for i in range(step.n):
        kept[i] = step.discount * random_discount(step, i, 0.0)


cdef void keep_forecast(const Observer* observer, Step* step) noexcept nogil:
    cdef Vec* centre = observed(step, observer.own.forecast.centre)
    cdef Vec* deviation = observed(step, observer.own.forecast.deviation)
    cdef Vec* mean = observed(step, observer.own.forecast.mean)
    cdef const Vec* x = step.state
    cdef const Vec* variance = step.unseen
    cdef double half = 0.5 * step.plan.logarithmic
    cdef Py_ssize_t i, n = step.n
    if step.drawn:
        for i in range(n):
            centre[i] = x[i] - step.drawn[i]
        x = centre
    for i in range(n):
        centre[i], mean[i] = x[i], x[i] + half * variance[i]
        deviation[i] = vsqrt(variance[i]) + TINY
    if half:
        exp_row(mean, mean, n)


cdef void keep_ratio(const Observer* observer, Step* step) noexcept nogil:
    copy(observed(step, observer.own.ratio), step.ratios, step.n)


cdef void begin_sum(const Observer* observer, Step* step) noexcept nogil:
    fill(observed(step, observer.own.sum.total), 0.0, step.n)


cdef void add_fixing(const Observer* observer, Step* step) noexcept nogil:
    cdef double weight = step.weight
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* fixing = read_asset(step, observer.asset, observer.own.sum.log, step.spare)
    cdef Vec* sums = observed(step, observer.own.sum.total)
    for i in range(n):
        sums[i] += weight * fixing[i]


cdef void add_increment(const Observer* observer, Step* step) noexcept nogil:
    cdef double scale = step.scale
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* z = step.noise + observer.asset * n
    cdef Vec* sums = observed(step, observer.own.sum.total)
    for i in range(n):
        sums[i] += scale * z[i]


cdef void begin_margin(const Observer* observer, Step* step) noexcept nogil:
    fill(observed(step, observer.own.margin.least), INFINITY, step.n)


cdef void check_margin(const Observer* observer, Step* step) noexcept nogil:
    cdef double weight = observer.own.margin.side * step.weight, level = observer.own.margin.level
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* x = step.state + observer.asset * n
    cdef Vec* least = observed(step, observer.own.margin.least)
    for i in range(n):
        least[i] = vmin(least[i], weight * (x[i] - level))


cdef void check_clocked_margin(const Observer* observer, Step* step) noexcept nogil:
    cdef double weight = observer.own.margin.side * step.weight, level = observer.own.margin.level
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* x = step.state + observer.asset * n
    cdef const Vec* unseen = step.unseen
    cdef Vec* inverse = step.spare
    cdef Vec* least = observed(step, observer.own.margin.least)
    if step.converted_asset != INVERSE_CLOCK:  # a book's barriers share it
        for i in range(n):
            inverse[i] = reciprocal(unseen[i] + 1e-100)
        step.converted_asset = INVERSE_CLOCK
    for i in range(n):
        least[i] = vmin(least[i], weight * (x[i] - level) * inverse[i])


cdef void begin_squares(const Observer* observer, Step* step) noexcept nogil:
    fill(observed(step, observer.own.sum.last), 0.0, step.n)
    begin_sum(observer, step)


cdef void add_square(const Observer* observer, Step* step) noexcept nogil:
    cdef double weight = step.weight
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* logs = read_asset(step, observer.asset, True, step.spare)
    cdef Vec* sums = observed(step, observer.own.sum.total)
    cdef Vec* last = observed(step, observer.own.sum.last)
    cdef Vec rise
    for i in range(n):
        rise, last[i] = logs[i] - last[i], logs[i]
        sums[i] += weight * rise * rise


cdef void begin_integral(const Observer* observer, Step* step) noexcept nogil:
    cdef Vec start = step.state[observer.asset * step.n]
    if step.plan.logarithmic != observer.own.sum.log:
        convert(step.plan, &start, &start, 1)
    fill(observed(step, observer.own.sum.last), (<double*>&start)[0], step.n)
    fill(observed(step, observer.own.sum.total), step.plan.origin * (<double*>&start)[0], step.n)


cdef void restart_integrand(const Observer* observer, Step* step) noexcept nogil:
    cdef const Vec* ends = read_asset(step, observer.asset, observer.own.sum.log, step.spare)
    copy(observed(step, observer.own.sum.last), ends, step.n)


cdef void integrate_right(const Observer* observer, Step* step) noexcept nogil:
    step.weight = step.h
    add_fixing(observer, step)


cdef void integrate_trapezoid(const Observer* observer, Step* step) noexcept nogil:
    cdef double half = 0.5 * step.h
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* ends = read_asset(step, observer.asset, observer.own.sum.log, step.spare)
    cdef Vec* sums = observed(step, observer.own.sum.total)
    cdef Vec* last = observed(step, observer.own.sum.last)
    for i in range(n):
        sums[i] += half * (last[i] + ends[i])
        last[i] = ends[i]


cdef void integrate_bridge(const Observer* observer, Step* step) noexcept nogil:
    """The trapezoid, plus the area under the bridge: a normal of variance vol^2 h^3 / 12."""
    cdef bint log = observer.own.sum.log
    cdef double h = step.h, half = 0.5 * h, root_h = sqrt(h), to_area = step.sign * sqrt(h / 12.0)
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* z = step.noise + step.plan.area_row * n
    cdef const Vec* x = step.state
    cdef const Vec* before = step.before
    cdef const Vec* vols = step.vol
    cdef const Vec* ends = read_asset(step, 0, log, step.spare)
    cdef Vec* sums = observed(step, observer.own.sum.total)
    cdef Vec* last = observed(step, observer.own.sum.last)
    cdef Vec end, size, rise, vol
    if step.plan.logarithmic == log:
        for i in range(n):
            sums[i] = sums[i] + half * (before[i] + x[i]) + (h * to_area) * vols[i] * z[i]
    elif log:
        for i in range(n):
            end, vol = ends[i], vols[i]
            size = vmax(vabs(before[i]) + vabs(x[i]), root_h * vabs(vol)) + TINY
            sums[i] += h * (0.5 * (last[i] + end) + 2.0 * (to_area * vol * z[i]) / size)
            last[i] = end
    else:
        # The exponential of a bridge lies above its chord for its variance, below for its rise.
        for i in range(n):
            end, vol, rise = ends[i], vols[i], x[i] - before[i]
            size = 6.0 * h + vol * ((6.0 * h * to_area) * z[i] + (half * h) * vol)
            sums[i] += (last[i] + end) * size * reciprocal(12.0 + rise * rise)
            last[i] = end


cdef inline const Vec* draw_of(Step* step, int part, int row) noexcept nogil:
    if step.swapped:
        part = step.parts - 1 - part
    return step.draws + (part * step.plan.noise_rows + row) * step.n


cdef inline Vec stiffness(double skew, Vec vol, Vec half_rise) noexcept nogil:
    """The bend q is `skew` over this, which is large enough that the chord never folds back."""
    return vmax(4.0 * vol * vol + 1e-100, vabs(2.0 * skew * half_rise))


cdef void straighten_level(Step* step, double level, Vec* out) noexcept nogil:
    """Where the unbent bridge is when the bent one touches `level`. Call it before any cut."""
    cdef double skew = step.skew
    cdef const Vec* before = step.before
    cdef const Vec* x = step.state
    cdef const Vec* vols = step.vol
    cdef Vec* roots = step.scratch
    cdef Vec half, middle, stiff, height
    cdef Py_ssize_t i
    if not skew or level == -INFINITY:
        fill(out, level, step.n)
        return
    for i in range(step.n):
        half = 0.5 * (x[i] - before[i])
        middle, stiff = before[i] + half, stiffness(skew, vols[i], half)
        height = (level - middle) * stiff + skew * half * half
        out[i], roots[i] = height, stiff + vsqrt(positive(stiff * stiff + 4.0 * skew * height))
    for i in range(step.n):
        out[i] = 0.5 * (before[i] + x[i]) + 2.0 * out[i] * reciprocal(roots[i])


cdef void bend_least(Step* step, double side, Vec* least) noexcept nogil:
    """From the unbent bridge's least of side * state to the bent one's."""
    cdef double skew = -side * step.skew
    cdef const Vec* before = step.before
    cdef const Vec* x = step.state
    cdef const Vec* vols = step.vol
    cdef Vec half, middle, bend, depth
    cdef Py_ssize_t i
    for i in range(step.n):
        half = 0.5 * (x[i] - before[i])
        middle = side * (before[i] + half)
        bend, depth = skew * reciprocal(stiffness(skew, vols[i], half)), middle - least[i]
        # Past the parabola's vertex a line takes over, as it does in `straighten_level`.
        least[i] = middle + bend * half * half - depth * vmax(splat(0.5), 1.0 + bend * depth)


cdef (const Vec*, const Vec*) cut_piece(Step* step, int part) noexcept nogil:
    """Row 0 at both ends of a piece of the step. Take pieces in order: they share scratch."""
    cdef Plan plan = step.plan[0]
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* left = step.scratch + (part + 1) % 2 * n if part else step.before
    cdef Vec* right = step.scratch + part % 2 * n
    cdef const Vec* draw = draw_of(step, part, 0)
    cdef double share = 1.0 / step.parts, scale = step.scale
    if part == step.parts - 1:
        return left, step.state
    for i in range(n):
        right[i] = left[i] + share * (step.state[i] - step.before[i]) + scale * step.vol[i] * (
            driver(&plan, draw + i, n) - share * driver(&plan, step.noise + i, n)
        )
    return left, right


cdef inline double discount_at(Step* step, double time) noexcept nogil:
    cdef double bend = bend_at(step.plan, 1, time) if step.plan.knots else 0.0
    return step.discount * exp(-step.rate * (time - step.discount_time) - bend)


cdef inline Vec random_rise(Step* step, Py_ssize_t i) noexcept nogil:
    """What a short rate added to the discount's exponent over the last step."""
    cdef int row = step.plan.rate_row
    return step.state[(row + 2) * step.n + i] if row >= 0 else splat(0.0)


cdef inline Vec random_discount(Step* step, Py_ssize_t i, double before) noexcept nogil:
    """A short rate's factor in the discount, a share of the last step `before` its end."""
    cdef int row = step.plan.rate_row
    if row < 0:
        return splat(1.0)
    return vexp(before * random_rise(step, i) - step.state[(row + 1) * step.n + i])


cdef void begin_barrier(const Observer* observer, Step* step) noexcept nogil:
    cdef BarrierRows own = observer.own.barrier
    cdef double start = (<double*>(step.state + observer.asset * step.n))[0]
    fill(observed(step, own.alive), 1.0, step.n)
    if own.discount >= 0:
        fill(observed(step, own.discount), 0.0, step.n)
    if observer.until and own.side * (start - own.level) <= 0:
        check_barrier(observer, step)


cdef void check_barrier(const Observer* observer, Step* step) noexcept nogil:
    cdef BarrierRows own = observer.own.barrier
    cdef bint timed = own.discount >= 0
    cdef double discount = discount_at(step, step.time + step.h) if timed else 0.0
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* x = step.state + observer.asset * n
    cdef Vec* alive = observed(step, own.alive)
    cdef Vec* hit = observed(step, own.discount) if timed else NULL
    cdef Vec lost
    for i in range(n):
        lost = select(at_most(own.side * (x[i] - own.level), splat(0.0)), alive[i], splat(0.0))
        alive[i] -= lost
        if timed:
            hit[i] += discount * lost * random_discount(step, i, 0.0)


cdef inline Vec discount_to_hit(Vec a, Vec b, Vec variance, Vec z, Vec rate_h) noexcept nogil:
    """The discount over a bridge's first passage, from distance a to distance b of the barrier.

    The odds t / (h - t) of the passage time are inverse Gaussian. This averages the two roots of
    the sampler of Michael, Schucany and Haas, so that it is smooth.
    """
    cdef Vec k = 0.5 * z * z * variance / (a * b + 1e-30 * variance)
    cdef Vec ratio = 1.0 + k + vsqrt(k * (k + 2.0))
    cdef Vec early = vexp(-rate_h * a / (a + b * ratio + TINY))
    cdef Vec late = vexp(-rate_h * a * ratio / (a * ratio + b + TINY))
    return (ratio * early + late) / (ratio + 1.0)


cdef void bridge_barrier(const Observer* observer, Step* step) noexcept nogil:
    cdef BarrierRows own = observer.own.barrier
    cdef double side = own.side, h = step.h / step.parts
    cdef bint timed = own.discount >= 0
    cdef Vec* alive = observed(step, own.alive)
    cdef Vec* hit = observed(step, own.discount) if timed else NULL
    cdef Vec* crossings = step.scratch + 2 * step.n
    cdef Vec* levels = step.scratch + 3 * step.n
    cdef const Vec* left
    cdef const Vec* right
    cdef const Vec* vols = step.vol
    cdef bint bent = step.skew != 0
    cdef Vec a, b, level, lost, variance
    cdef double discount = 0.0, rate_h = 0.0, share = 1.0 / step.parts
    cdef Py_ssize_t i, n = step.n
    cdef int part
    if timed:  # the rate is flat over the whole step, as it is one level down
        discount = discount_at(step, step.time)
        rate_h = share * log((discount + TINY) / (discount_at(step, step.time + step.h) + TINY))
    if bent or timed:
        straighten_level(step, own.level, levels)
    for part in range(step.parts):
        left, right = cut_piece(step, part)
        for i in range(n):
            level = levels[i] if bent else splat(own.level)
            a, b = positive(side * (left[i] - level)), positive(side * (right[i] - level))
            variance = h * vols[i] * vols[i] + 1e-100
            crossings[i] = vmax(splat(-60.0), -2.0 * a * b * reciprocal(variance))
        exp_row(crossings, crossings, n)
        if timed:
            if part:
                discount *= exp(-rate_h)
            for i in range(n):
                lost = alive[i] * crossings[i] * random_discount(step, i, 1.0 - part * share)
                hit[i] += discount * lost * discount_to_hit(
                    positive(side * (left[i] - levels[i])), vabs(right[i] - levels[i]),
                    h * vols[i] * vols[i] + 1e-100, draw_of(step, part, step.plan.passage_row)[i],
                    rate_h + share * random_rise(step, i),
                )
        for i in range(n):
            alive[i] -= alive[i] * crossings[i]


cdef void check_corridor(const Observer* observer, Step* step) noexcept nogil:
    cdef BarrierRows own = observer.own.barrier
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* x = step.state
    cdef Vec* alive = observed(step, own.alive)
    cdef Vec room
    for i in range(n):
        room = vmin(x[i] - own.level, own.upper - x[i])
        alive[i] = select(at_most(room, splat(0.0)), splat(0.0), alive[i])


cdef Vec further_images(Vec a, Vec b, Vec width, Vec rate) noexcept nogil:
    """What the reflections of both barriers add to a bridge's chance of staying in (0, width)."""
    cdef Vec gap = vabs(b - a), chance = splat(0.0), shift = splat(0.0), largest
    for _ in range(13):
        shift += width
        largest = rate * shift * (shift - gap)
        if not any_lane(at_most(splat(BELOW_ROUNDING), largest)):
            break
        chance += vexp(largest) + vexp(rate * shift * (shift + gap))
        chance -= vexp(rate * (shift + a) * (shift + b))
        chance -= vexp(rate * (shift + width - a) * (shift + width - b))
    return chance


cdef inline Vec crossing_rate(Vec width, Vec variance) noexcept nogil:
    """Past this variance no bridge survives, and up to it 13 reflections are enough."""
    return -2.0 * reciprocal(vmin(variance, 8.0 * width * width) + 1e-100)


cdef inline Vec clamped(Vec height, Vec width) noexcept nogil:
    return vmin(width, positive(height))


cdef void bridge_corridor(const Observer* observer, Step* step) noexcept nogil:
    """By the method of images. On a short step the nearer barrier's is the only one that counts."""
    cdef BarrierRows own = observer.own.barrier
    cdef double h = step.h / step.parts
    cdef Vec* lowers = step.scratch + 2 * step.n
    cdef Vec* uppers = step.scratch + 3 * step.n
    cdef Vec* near = step.spare
    cdef Vec* alive = observed(step, own.alive)
    cdef const Vec* vol = step.vol
    cdef const Vec* left
    cdef const Vec* right
    cdef Vec a, b, width, rate, lower, upper, far, chance
    cdef Mask out
    cdef Py_ssize_t i, n = step.n
    cdef int part
    straighten_level(step, own.level, lowers)
    straighten_level(step, own.upper, uppers)
    for part in range(step.parts):
        left, right = cut_piece(step, part)
        for i in range(n):
            width = uppers[i] - lowers[i]
            a, b = clamped(left[i] - lowers[i], width), clamped(right[i] - lowers[i], width)
            rate = crossing_rate(width, h * vol[i] * vol[i])
            near[i] = vmax(splat(-60.0), rate * vmin(a * b, (width - a) * (width - b)))
        exp_row(near, near, n)
        for i in range(n):
            width = uppers[i] - lowers[i]
            a, b = clamped(left[i] - lowers[i], width), clamped(right[i] - lowers[i], width)
            lower, upper = a * b, (width - a) * (width - b)
            far, chance = vmax(lower, upper), 1.0 - near[i]
            if any_lane(at_most(far, -0.5 * BELOW_ROUNDING * h * vol[i] * vol[i])):
                rate = crossing_rate(width, h * vol[i] * vol[i])
                chance += further_images(a, b, width, rate) - vexp(rate * far)
            chance *= alive[i]  # cut off below, before it becomes subnormal
            out = at_most(vmin(lower, upper), splat(0.0)) | at_most(chance, splat(1e-100))
            alive[i] = select(out, splat(0.0), chance)


cdef void begin_extremum(const Observer* observer, Step* step) noexcept nogil:
    cdef ExtremumRows own = observer.own.extremum
    cdef double start = own.side * (<double*>(step.state + observer.asset * step.n))[0]
    fill(observed(step, own.least), start if observer.until else INFINITY, step.n)


cdef void check_extremum(const Observer* observer, Step* step) noexcept nogil:
    cdef double side = observer.own.extremum.side
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* x = step.state + observer.asset * n
    cdef Vec* least = observed(step, observer.own.extremum.least)
    for i in range(n):
        least[i] = vmin(least[i], side * x[i])


cdef void bridge_extremum(const Observer* observer, Step* step) noexcept nogil:
    """Sample each bridge's extremum by inverting its distribution."""
    cdef double side = observer.own.extremum.side, sign = step.sign
    cdef double twice_h = 2.0 * step.h / step.parts
    cdef Py_ssize_t i, n = step.n
    cdef Vec* least = observed(step, observer.own.extremum.least)
    cdef Vec* logs = step.scratch + 2 * n
    cdef Vec* unbent = step.scratch + 3 * n if step.skew else least
    cdef const Vec* left
    cdef const Vec* right
    cdef const Vec* uniforms
    cdef Vec rise, reach
    cdef int part
    if step.skew:
        fill(unbent, INFINITY, n)
    for part in range(step.parts):
        left, right = cut_piece(step, part)
        uniforms = draw_of(step, part, step.plan.extremum_row)
        for i in range(n):
            logs[i] = vlog(0.5 + sign * uniforms[i])
        for i in range(n):
            rise = right[i] - left[i]
            reach = quick_sqrt(rise * rise + TINY - twice_h * step.vol[i] * step.vol[i] * logs[i])
            unbent[i] = vmin(unbent[i], 0.5 * (side * (left[i] + right[i]) - reach))
    if step.skew:
        bend_least(step, side, unbent)
        for i in range(n):
            least[i] = vmin(least[i], unbent[i])


cdef void finish_extremum(const Observer* observer, Step* step) noexcept nogil:
    cdef double side = observer.own.extremum.side
    cdef Py_ssize_t i, n = step.n
    cdef Vec* least = observed(step, observer.own.extremum.least)
    for i in range(n):
        least[i] *= side
    if step.plan.logarithmic:
        exp_row(least, least, n)
