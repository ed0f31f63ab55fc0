# Importance sampling. Each lane draws its noise from one part of a mixture, which
# `wmlmc.process.mixture` describes, and keeps the totals that give its likelihood ratio.
#
# The ratio is that of the fine noise. Coarse paths and swapped twins are functions of that noise,
# so they share it, and their means stay as they were.

cdef struct Shifts:
    int parts  # 0 if nothing is shifted
    int width  # parameters of a part, and totals of a path
    const double* parameters  # [part, width]
    const double* slopes  # [part, width]
    const double* offsets  # with the logarithm of the part's share
    const double* thresholds  # the shares, summed
    const int64_t* spans
    int64_t steps
    Py_ssize_t dimension  # the Sobol coordinate that picks the part
    double* steering  # NULL, or [sample, 2, width]: its own parameters, and room for its totals


cdef inline Py_ssize_t shift_rows(const Shifts* shifts) noexcept nogil:
    """Each lane's parameters, its totals, its ratio, and a spare row."""
    return 2 * shifts.width + 2


cdef void pick_parts(Tile* tile, const Shifts* shifts, Vec* rows) noexcept nogil:
    cdef Py_ssize_t lane, n = tile.n, lanes = n * WIDTH
    cdef int row, part, half, count, width = shifts.width
    cdef Vec* uniforms = rows + 2 * width * n
    cdef const double* own
    cdef double uniform
    if tile.sobol:
        sobol_uniforms(tile.sobol, shifts.dimension, tile.start, uniforms, n)
    else:
        draw_uniforms(&tile.stream, uniforms, n)
    for lane in range(lanes):
        uniform, part, count = 0.5 + (<double*>uniforms)[lane], 0, shifts.parts
        while count > 1:
            half = count // 2
            part += half * (shifts.thresholds[part + half - 1] <= uniform)
            count -= half
        own = shifts.parameters + part * width
        if shifts.steering and lane < tile.valid:
            own = shifts.steering + (tile.start + lane) * 2 * width
        for row in range(width):
            (<double*>rows)[row * lanes + lane] = own[row]
    fill(rows + width * n, 0.0, width * n)


cdef void shift_step(
    const Shifts* shifts, const Layout* layout, Vec* rows, Py_ssize_t n, Py_ssize_t interval,
    int64_t position, double h, Vec* noise,
) noexcept nogil:
    cdef Py_ssize_t i, vectors = layout.factors * n
    cdef const Vec* drifts = rows + shifts.spans[interval] * vectors
    cdef Vec* rises = rows + shifts.width * n + shifts.spans[interval] * vectors
    cdef double root_h = sqrt(h)
    if position < shifts.steps:
        for i in range(vectors):
            noise[i] += root_h * drifts[i]
            rises[i] += root_h * noise[i]
    if layout.counted:
        shift_jumps(layout, rows + (shifts.width - 2) * n, shifts.width * n, n, h, noise)


cdef inline void reflect_steps(
    const Layout* layout, const Vec* alive, Py_ssize_t n, int steps, Vec* noise
) noexcept nogil:
    """Negate the Brownian rows of so many steps, in the lanes that are not `alive`."""
    cdef Py_ssize_t i
    cdef int step, factor
    cdef Vec* z
    for step in range(steps):
        for factor in range(layout.factors):
            z = noise + (step * layout.noise_rows + factor) * n
            for i in range(n):
                z[i] = select(at_most(alive[i], splat(0.0)), -z[i], z[i])


cdef void shift_jumps(
    const Layout* layout, Vec* laws, Py_ssize_t to_totals, Py_ssize_t n, double h, Vec* noise
) noexcept nogil:
    """Replace the uniform by the count that it gives at the lane's intensity, and move the size."""
    cdef Vec* counts = noise + layout.jump_count_row * n
    cdef Vec* sizes = noise + layout.jump_size_row * n
    cdef Vec* totals = laws + to_totals
    cdef Vec expected, uniform, count, mass, below, root
    cdef Mask more
    cdef Py_ssize_t i
    cdef int jumps
    for i in range(n):
        expected, uniform, count, jumps = h * laws[i], 0.5 + counts[i], splat(0.0), 0
        mass = below = vexp(-expected)
        more = at_most(below, uniform)
        while any_lane(more):
            count += select(more, splat(1.0), splat(0.0))
            jumps += 1
            mass *= expected * (1.0 / jumps)
            # Rounding can leave the sum short of the uniform for ever.
            below += select(at_most(mass, 1e-18 * below), splat(1.0), mass)
            more = at_most(below, uniform)
        counts[i] = count
        if jumps:
            root = vsqrt(count)
            sizes[i] += root * laws[n + i]
            totals[i] += count
            totals[n + i] += root * sizes[i]


cdef Vec* weigh_paths(Tile* tile, const Shifts* shifts, Vec* rows) noexcept nogil:
    """The model's density over the whole mixture's, whichever part a lane was drawn from."""
    cdef Py_ssize_t i, lane, n = tile.n
    cdef int part, row, width = shifts.width
    cdef const Vec* totals = rows + width * n
    cdef Vec* ratios = rows + 2 * width * n
    cdef Vec* term = ratios + n
    cdef double slope
    fill(ratios, 0.0, n)
    for part in range(shifts.parts):
        fill(term, shifts.offsets[part], n)
        for row in range(width):
            slope = shifts.slopes[part * width + row]
            if slope:
                for i in range(n):
                    term[i] += slope * totals[row * n + i]
        exp_row(term, term, n)
        for i in range(n):
            ratios[i] += term[i]
    for i in range(n):
        ratios[i] = splat(1.0) / ratios[i]
    for lane in range(tile.valid if shifts.steering else 0):
        for row in range(width):
            shifts.steering[(2 * (tile.start + lane) + 1) * width + row] = (
                (<const double*>(totals + row * n))[lane]
            )
    return ratios
