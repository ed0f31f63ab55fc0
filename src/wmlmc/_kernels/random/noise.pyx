# A tile's noise, one fine step at a time, so that memory does not grow with the path.
#
# Under Sobol sampling a Brownian bridge first fixes the path at a skeleton of times, most important
# first (`wmlmc.process.skeleton`). Between them, pseudo-random steps are pulled toward the next.

cdef struct Grid:
    const double* times  # the ends of the base intervals
    Py_ssize_t intervals
    int64_t steps  # fine steps in each interval

cdef struct Skeleton:
    Py_ssize_t knots
    const int64_t* positions  # in steps, ascending, from 0
    const int64_t* order  # (knot, left knot, right knot), in the order they are drawn
    bint covers_extras  # the rows after the Brownian factors are Sobol coordinates too

cdef struct Walk:
    int64_t position
    Py_ssize_t knot  # the last one passed
    Vec* points  # [knot, factor]: the Brownian motion; at `knot`, where it is now

cdef struct Coarsening:  # `wmlmc.process.proxies.Coarsening`, from the next fine step on
    const Layout* cheap
    const int64_t* holders
    const double* weights
    Vec* noise  # [cheap step, row]


cdef inline double time_at(const Grid* grid, int64_t position) noexcept nogil:
    cdef Py_ssize_t interval = min(position // grid.steps, grid.intervals - 1)
    cdef const double* ends = grid.times + interval
    return ends[0] + (ends[1] - ends[0]) * (position - interval * grid.steps) / grid.steps


cdef void draw_skeleton(
    Tile* tile, const Layout* layout, const Grid* grid, const Skeleton* skeleton, Vec* points
) noexcept nogil:
    cdef Py_ssize_t i, k, factor, n = tile.n, vectors = layout.factors * n
    cdef const int64_t* knots
    cdef double start, elapsed, share, deviation
    cdef Vec* point
    cdef const Vec* left
    cdef const Vec* right
    fill(points, 0.0, vectors)
    for k in range(skeleton.knots):
        knots = skeleton.order + 3 * k
        point = points + knots[0] * vectors
        left, right = points + knots[1] * vectors, points + knots[2] * vectors
        for factor in range(layout.factors):
            sobol_uniforms(
                tile.sobol, k * layout.factors + factor, tile.start, point + factor * n, n
            )
        normal_quantiles(point, vectors)
        start = time_at(grid, skeleton.positions[knots[1]])
        elapsed = time_at(grid, skeleton.positions[knots[0]]) - start
        # The first knot is the end of the path, and has nothing to its right.
        share = elapsed / (time_at(grid, skeleton.positions[knots[2]]) - start) if k else 0.0
        deviation = sqrt(elapsed * (1.0 - share))
        for i in range(vectors):
            point[i] = left[i] + share * (right[i] - left[i]) + deviation * point[i]


cdef void draw_along_skeleton(
    Tile* tile, const Layout* layout, const Grid* grid, const Skeleton* skeleton, Walk* walk,
    double h, Vec* out,
) noexcept nogil:
    cdef Py_ssize_t i, vectors = layout.factors * tile.n
    cdef Vec* here = walk.points + walk.knot * vectors
    cdef const Vec* goal = here + vectors
    cdef int64_t goal_position = skeleton.positions[walk.knot + 1]
    cdef double root_h = sqrt(h), pull = 1.0 / root_h, share, deviation
    if walk.position + 1 == goal_position:
        for i in range(vectors):
            out[i] = pull * (goal[i] - here[i])
        walk.knot += 1
        return
    share = h / (time_at(grid, goal_position) - time_at(grid, walk.position))
    pull, deviation = pull * share, sqrt(max(0.0, 1.0 - share))
    draw_normals(&tile.stream, out, vectors)
    for i in range(vectors):
        out[i] = pull * (goal[i] - here[i]) + deviation * out[i]
        here[i] += root_h * out[i]


cdef void draw_step(
    Tile* tile, const Layout* layout, const Grid* grid, const Skeleton* skeleton, Walk* walk,
    double h, Vec* out,
) noexcept nogil:
    """Fill one fine step's rows: standard normals, then centred uniforms."""
    cdef Py_ssize_t n = tile.n, dimension
    cdef int row, done = 0
    if tile.sobol:
        draw_along_skeleton(tile, layout, grid, skeleton, walk, h, out)
        done = layout.factors
        if skeleton.covers_extras:
            dimension = skeleton.knots * done + walk.position * (layout.noise_rows - done)
            for row in range(done, layout.noise_rows):
                sobol_uniforms(tile.sobol, dimension + row - done, tile.start, out + row * n, n)
            normal_quantiles(out + done * n, (layout.normal_rows - done) * n)
            done = layout.noise_rows
    if done < layout.normal_rows:
        draw_normals(&tile.stream, out + done * n, (layout.normal_rows - done) * n)
        done = layout.normal_rows
    if done < layout.noise_rows:
        draw_uniforms(&tile.stream, out + done * n, (layout.noise_rows - done) * n)
    walk.position += 1


cdef void draw_steps(
    Tile* tile, const Layout* layout, const Grid* grid, const Skeleton* skeleton, Walk* walk,
    double h, int steps, Vec* out,
) noexcept nogil:
    cdef Py_ssize_t vectors = layout.noise_rows * tile.n
    cdef int step
    if tile.replayed:
        copy(out, tile.replayed, steps * vectors)
        tile.replayed += steps * vectors
    elif not tile.sobol and layout.normal_rows == layout.noise_rows:
        draw_normals(&tile.stream, out, steps * vectors)  # the same numbers, in longer loops
    else:
        for step in range(steps):
            draw_step(tile, layout, grid, skeleton, walk, h, out + step * vectors)
    if tile.coarsening:
        add_to_proxy(<Coarsening*>tile.coarsening, layout, out, tile.n)


cdef void add_to_proxy(
    Coarsening* sums, const Layout* layout, const Vec* draws, Py_ssize_t n
) noexcept nogil:
    """Add a fine step's noise to that of the cheap step that holds it."""
    cdef Vec* out = sums.noise + sums.holders[0] * sums.cheap.noise_rows * n
    cdef double share = sums.weights[0], lever = sums.weights[1], own = sums.weights[2]
    cdef Py_ssize_t i
    sums.holders += 1
    sums.weights += 3
    for i in range(layout.factors * n):
        out[i] += share * draws[i]
    if sums.cheap.area_row >= 0:
        out += sums.cheap.area_row * n
        for i in range(n):
            out[i] += lever * driver(layout, draws + i, n)
        if own:
            for i in range(n):
                out[i] += own * draws[layout.area_row * n + i]


cdef inline Inlined correlate_some(
    const double* loadings, int count, int factors, const Vec* z, Py_ssize_t n, Vec* out
) noexcept nogil:
    """`count` is a constant. Several sums at once keep the multipliers from waiting."""
    cdef Py_ssize_t i
    cdef int k, factor
    cdef Vec[4] left, right
    for i in range(0, n, 2):
        for k in range(count):
            left[k] = right[k] = splat(0.0)
        for factor in range(factors):
            for k in range(count):
                left[k] += loadings[k * factors + factor] * z[factor * n + i]
                right[k] += loadings[k * factors + factor] * z[factor * n + i + 1]
        for k in range(count):
            out[k * n + i], out[k * n + i + 1] = left[k], right[k]


cdef void correlate(
    const double* loadings, int assets, int factors, const Vec* z, Py_ssize_t n, Vec* out
) noexcept nogil:
    """Multiply a step's first factors by a matrix, to give the noise that drives each asset."""
    cdef int asset
    for asset in range(0, assets - 3, 4):
        correlate_some(loadings + asset * factors, 4, factors, z, n, out + asset * n)
    for asset in range(assets - assets % 4, assets):
        correlate_some(loadings + asset * factors, 1, factors, z, n, out + asset * n)


cdef double coarsen(
    const Vec* draws, Py_ssize_t stride, Py_ssize_t vectors, int parts, int known, double tilt,
    Vec* out,
) noexcept nogil:
    """Sum the Brownian rows of the first `known` of `parts` fine steps. Returns the last's weight.

    Each step weighs `tilt` times the next, as mean reversion forgets it. Any weights whose squares
    sum to `parts` leave the coarse path's law unchanged.
    """
    cdef Py_ssize_t i
    cdef double squares = 0.0, last = 1.0, latest, held
    cdef const Vec* running = draws
    cdef int part
    if tilt != 1.0:
        for _ in range(parts):
            squares = tilt * tilt * squares + 1.0
        last = sqrt(parts / squares)
    latest = last * tilt if known < parts else last
    held = latest * tilt
    for part in range(1, known):
        for i in range(vectors):
            out[i] = held * running[i] + latest * draws[part * stride + i]
        running, held = out, tilt
    if known == 1:
        for i in range(vectors):
            out[i] = latest * draws[i]
    return last


cdef void coarsen_area(
    const Layout* layout, const Vec* draws, int parts, Py_ssize_t n, Vec* out
) noexcept nogil:
    """The coarse bridge's area: the fine bridges' areas, and the polygon through their ends."""
    cdef double unit = 1.0 / (parts * sqrt(<double>parts)), lever
    cdef const Vec* draw
    cdef Py_ssize_t i, row = layout.area_row * n
    cdef int part
    fill(out + row, 0.0, n)
    for part in range(parts):
        draw = draws + part * layout.noise_rows * n
        lever = sqrt(3.0) * (parts - 1 - 2 * part)
        for i in range(n):
            out[row + i] += unit * (draw[row + i] + lever * driver(layout, draw + i, n))
