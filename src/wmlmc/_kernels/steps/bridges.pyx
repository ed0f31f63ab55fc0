# Tuned kernels for `wmlmc.process.bridges`. Each begins with the same rows and scalars.

cdef const double BELOW_ROUNDING = -37.0  # as an exponent
cdef str BRIDGE_ROWS = "before x vol ", BRIDGE_SCALARS = "skew side mixed loadings "

cdef struct Bridge:
    const Vec* before
    const Vec* x
    const Vec* vols
    double skew, side
    int mixed  # the factors that drive one of several assets, or 0 for a lone asset
    const double* loadings


cdef inline Bridge bridge_of(const Action* action, const Step* step) noexcept nogil:
    return Bridge(
        bound_row(action, step, 0), bound_row(action, step, 1), bound_row(action, step, 2),
        bound_scalar(action, step, 0), bound_scalar(action, step, 1),
        <int>bound_scalar(action, step, 2), bound_table(action, step, 3).data,
    )


cdef inline Vec stiffness(double skew, Vec vol, Vec half_rise) noexcept nogil:
    return vmax(4.0 * vol * vol + 1e-100, vabs(2.0 * skew * half_rise))


cdef void straighten_level(Bridge at, Step* step, double level, Vec* out) noexcept nogil:
    """Where the unbent bridge is when the bent one touches `level`. Call it before any cut."""
    cdef Vec* roots = step.scratch
    cdef Vec half, middle, stiff, height
    cdef Py_ssize_t i, n = step.n
    if not at.skew:
        fill(out, level, n)
        return
    for i in range(n):
        half = 0.5 * (at.x[i] - at.before[i])
        middle, stiff = at.before[i] + half, stiffness(at.skew, at.vols[i], half)
        height = (level - middle) * stiff + at.skew * half * half
        out[i], roots[i] = height, stiff + vsqrt(positive(stiff * stiff + 4.0 * at.skew * height))
    for i in range(n):
        out[i] = 0.5 * (at.before[i] + at.x[i]) + 2.0 * out[i] * reciprocal(roots[i])


cdef (const Vec*, const Vec*) cut_piece(Bridge at, Step* step, int part) noexcept nogil:
    """The state at both ends of a piece of the step. Take pieces in order: they share scratch."""
    cdef Layout layout = step.layout[0]
    cdef Py_ssize_t i, n = step.n
    cdef const Vec* left = step.scratch + (part + 1) % 2 * n if part else <Vec*>at.before
    cdef Vec* right = step.scratch + part % 2 * n
    cdef const Vec* draw = draw_of(step, step.banks[IN_DRAWS], part)
    cdef const Vec* noise = step.banks[IN_NOISE]
    cdef double share = 1.0 / step.parts, scale = step.scale
    cdef int factor
    if part == step.parts - 1:
        return left, at.x
    if at.mixed:
        fill(right, 0.0, n)
        for factor in range(at.mixed):
            for i in range(n):
                right[i] += at.loadings[factor] * (draw[i] - share * noise[i])
            draw, noise = draw + n, noise + n
        for i in range(n):
            right[i] = left[i] + share * (at.x[i] - at.before[i]) + scale * at.vols[i] * right[i]
        return left, right
    for i in range(n):
        right[i] = left[i] + share * (at.x[i] - at.before[i]) + scale * at.vols[i] * (
            driver(&layout, draw + i, n) - share * driver(&layout, noise + i, n)
        )
    return left, right


cdef inline Vec discount_to_hit(
    Vec a, Vec b, Vec variance, Vec z, Vec start, Vec rate
) noexcept nogil:
    cdef Vec k = 0.5 * z * z * variance / (a * b + 1e-30 * variance)
    cdef Vec ratio = 1.0 + k + vsqrt(k * (k + 2.0))
    cdef Vec early = vexp(start - rate * a / (a + b * ratio + TINY))
    cdef Vec late = vexp(start - rate * a * ratio / (a * ratio + b + TINY))
    return (ratio * early + late) / (ratio + 1.0)


cdef void bridge_barrier(const Action* action, Step* step) noexcept nogil:
    cdef Bridge at = bridge_of(action, step)
    cdef Vec* alive = bound_row(action, step, 3)
    cdef Vec* hit = bound_row(action, step, 4)
    cdef const Vec* first = bound_row(action, step, 5)
    cdef const Vec* last = bound_row(action, step, 6)
    cdef double barrier = bound_scalar(action, step, 4), share = 1.0 / step.parts
    cdef double side = at.side, h = step.h / step.parts
    cdef Py_ssize_t i, n = step.n
    cdef Vec* crossings = step.scratch + 2 * n
    cdef Vec* levels = step.scratch + 3 * n
    cdef const Vec* left
    cdef const Vec* right
    cdef const Vec* z
    cdef const Vec* vols = at.vols
    cdef bint bent = at.skew != 0
    cdef Vec a, b, level, variance, rate
    cdef int part
    if bent or hit:
        straighten_level(at, step, barrier, levels)
    for part in range(step.parts):
        left, right = cut_piece(at, step, part)
        for i in range(n):
            level = levels[i] if bent else splat(barrier)
            a, b = positive(side * (left[i] - level)), positive(side * (right[i] - level))
            variance = h * vols[i] * vols[i] + 1e-100
            crossings[i] = vmax(splat(-60.0), -2.0 * a * b * reciprocal(variance))
        exp_row(crossings, crossings, n)
        if hit:
            z = draw_of(step, bound_row(action, step, 7), part)
            for i in range(n):
                rate = share * (first[i] - last[i])
                hit[i] += alive[i] * crossings[i] * discount_to_hit(
                    positive(side * (left[i] - levels[i])), vabs(right[i] - levels[i]),
                    h * vols[i] * vols[i] + 1e-100, z[i], first[i] - <double>part * rate, rate,
                )
        for i in range(n):
            alive[i] -= alive[i] * crossings[i]


register(
    "bridge_barrier", bridge_barrier,
    BRIDGE_ROWS + "alive discount? first_log_discount last_log_discount passage_0?",
    BRIDGE_SCALARS + "level",
)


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


cdef void bridge_corridor(const Action* action, Step* step) noexcept nogil:
    """On a short step, the nearer barrier's image is the only one that counts."""
    cdef Bridge at = bridge_of(action, step)
    cdef double h = step.h / step.parts
    cdef Vec* lowers = step.scratch + 2 * step.n
    cdef Vec* uppers = step.scratch + 3 * step.n
    cdef Vec* near = step.scratch + 4 * step.n
    cdef Vec* alive = bound_row(action, step, 3)
    cdef const Vec* vol = at.vols
    cdef const Vec* left
    cdef const Vec* right
    cdef Vec a, b, width, rate, lower, upper, far, chance
    cdef Mask out
    cdef Py_ssize_t i, n = step.n
    cdef int part
    straighten_level(at, step, bound_scalar(action, step, 4), lowers)
    straighten_level(at, step, bound_scalar(action, step, 5), uppers)
    for part in range(step.parts):
        left, right = cut_piece(at, step, part)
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


register("bridge_corridor", bridge_corridor, BRIDGE_ROWS + "alive", BRIDGE_SCALARS + "level upper")


cdef void bridge_extremum(const Action* action, Step* step) noexcept nogil:
    cdef Bridge at = bridge_of(action, step)
    cdef double side = at.side, skew = -side * at.skew, sign = step.sign
    cdef double twice_h = 2.0 * step.h / step.parts
    cdef Py_ssize_t i, n = step.n
    cdef Vec* least = bound_row(action, step, 3)
    cdef Vec* logs = step.scratch + 2 * n
    cdef Vec* unbent = step.scratch + 3 * n if skew else least
    cdef const Vec* left
    cdef const Vec* right
    cdef const Vec* uniforms
    cdef Vec rise, reach, half, middle, curvature, depth
    cdef int part
    if skew:
        fill(unbent, INFINITY, n)
    for part in range(step.parts):
        left, right = cut_piece(at, step, part)
        uniforms = draw_of(step, bound_row(action, step, 4), part)
        for i in range(n):
            logs[i] = vlog(0.5 + sign * uniforms[i])
        for i in range(n):
            rise = right[i] - left[i]
            reach = quick_sqrt(rise * rise + TINY - twice_h * at.vols[i] * at.vols[i] * logs[i])
            unbent[i] = vmin(unbent[i], 0.5 * (side * (left[i] + right[i]) - reach))
    for i in range(n if skew else 0):
        half = 0.5 * (at.x[i] - at.before[i])
        middle = side * (at.before[i] + half)
        curvature, depth = skew * reciprocal(stiffness(skew, at.vols[i], half)), middle - unbent[i]
        depth *= vmax(splat(0.5), 1.0 + curvature * depth)
        least[i] = vmin(least[i], middle + curvature * half * half - depth)


register("bridge_extremum", bridge_extremum, BRIDGE_ROWS + "value extremum_0", BRIDGE_SCALARS)
