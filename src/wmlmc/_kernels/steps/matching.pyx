# Steps that are matched to a local volatility, however narrow its features are beside a step.
#
# A step moves the log price by s Z + c (Z^2 - 1), less what keeps the price a martingale. The
# diffusion itself would need some time to make that move, and would spend it around some mean
# price. `match_steps` chooses s and c so that these are h and the starting price.
# `wmlmc.pricing.models.schemes.matching` has the formulas, and lays the tables out.

cdef enum:
    MATCHING_NODES = 10
    MATCHING_ROUNDS = 24

cdef const double MOST_SKEW = 0.25  # of c over s; past it the step would double back within 2 s
cdef const double WIDEST_STEP = 1.5  # keeps c below 1/2, where the price has no mean

cdef struct Cells:  # one row of a surface, on equal cells of the log price
    double dx, per_rise, last
    const double* clock
    const double* moment
    const double* density


cdef inline void read_cells(
    const Cells* cells, Vec position, Vec price, Vec* clock, Vec* moment
) noexcept nogil:
    """Both potentials, as they would be if the volatility were constant within each cell."""
    cdef Vec fraction
    cdef Vec inside = vmin(splat(cells.last), vmax(splat(0.0), position))
    cdef Bits cell = whole_part(inside, &fraction)
    cdef Vec offset = cells.dx * (position - inside + fraction)
    cdef Vec rise = vexp(offset)
    # The skew of a tiny step lies below the rounding of exp - 1.
    cdef Vec series = offset + offset * offset * (
        0.5 + offset * (1.0 / 6 + offset * (1.0 / 24 + offset * (1.0 / 120)))
    )
    cdef Vec share = select(at_most(vabs(offset), splat(4e-3)), series, rise - 1.0) * cells.per_rise
    cdef Vec density = gather(cells.density, cell)
    clock[0] = between(cells.clock, cell, share) + density * (share * cells.dx - offset)
    moment[0] = between(cells.moment, cell, share) + density * price * (
        offset - share * (cells.dx + cells.dx / cells.per_rise) / rise
    )


cdef void match_vector(
    const Cells* cells, Vec position, double x0, double h, const double* z, const double* weights,
    Vec* deviation, Vec* curve,
) noexcept nogil:
    cdef Vec[MATCHING_NODES] moves, growths
    cdef Vec price = vexp(x0 + cells.dx * position)
    cdef Vec s = deviation[0], skew = splat(0.0), power = splat(2.0)
    cdef Vec stride = splat(0.0), miss = splat(0.0)
    cdef Vec clock0, moment0, clock, moment, mean, time, place, before, change
    cdef Mask busy = at_most(splat(0.0), s)
    cdef int k
    read_cells(cells, position, price, &clock0, &moment0)
    for _ in range(MATCHING_ROUNDS):
        mean = time = place = splat(0.0)
        for k in range(MATCHING_NODES):
            moves[k] = s * (z[k] + skew * (z[k] * z[k] - 1.0))
        exp_row(growths, moves, MATCHING_NODES)
        for k in range(MATCHING_NODES):
            mean += weights[k] * growths[k]
        change, mean = vlog(mean), price / mean
        for k in range(MATCHING_NODES):
            read_cells(
                cells, position + (moves[k] - change) * (1.0 / cells.dx), mean * growths[k],
                &clock, &moment,
            )
            time += weights[k] * (clock - clock0)
            place += weights[k] * (moment - moment0)
        time = vmax(splat(1e-6 * h), time)
        before, miss = miss, vlog(time * (1.0 / h))
        # Time goes as s^2 where the surface is flat. A secant finds the power next to a feature.
        power = select(
            at_most(vabs(stride), splat(1e-3)), power,
            vmin(splat(12.0), vmax(splat(1.5), (miss - before) / (stride + TINY))),
        )
        change = (1.0 - place / (time * price)) / (vmax(splat(2.0), power) * s)
        change = vmin(MOST_SKEW - skew, vmax(-MOST_SKEW - skew, change))
        stride = vmin(vlog(splat(WIDEST_STEP) / s), -miss / power)
        # A lane that is done stays so, or the table would depend on the width of a vector.
        s, skew = select(busy, s * vexp(stride), s), select(busy, skew + change, skew)
        busy &= at_most(splat(3e-4), vabs(stride) + 0.2 * vabs(change))
        if not any_lane(busy):
            break
    deviation[0], curve[0] = s, skew * s


def match_steps(
    const double[:, :, ::1] potentials, const double[::1] lengths, double x0, double dx,
    const double[::1] z, const double[::1] weights, double[:, :, ::1] table,
):
    """Fill `table[row]` with s and c at each node, for a step of `lengths[row]`.

    `potentials[row]` holds the clock, its moment and its density at the nodes `x0 + k dx`, whose
    count is a multiple of 8. `z` and `weights` are a quadrature of the normal law.
    """
    cdef Py_ssize_t row, vector, i, nodes = table.shape[2]
    cdef const double[::1] positions = np.arange(nodes, dtype=float)
    cdef Cells cells
    if nodes % WIDTH or potentials.shape[2] != nodes or len(z) != MATCHING_NODES:
        raise ValueError(f"the nodes must agree, and fill whole vectors, got {nodes}")
    with nogil:
        for row in range(table.shape[0]):
            cells = Cells(
                dx, 1.0 / expm1(dx), nodes - 1.001,
                &potentials[row, 0, 0], &potentials[row, 1, 0], &potentials[row, 2, 0],
            )
            for vector in range(nodes // WIDTH):
                i = vector * WIDTH
                (<Vec*>&table[row, 0, i])[0] = vmin(
                    splat(WIDEST_STEP),
                    vsqrt(splat(2.0 * lengths[row]) / (<const Vec*>(cells.density + i))[0]),
                )
                match_vector(
                    &cells, (<const Vec*>&positions[i])[0], x0, lengths[row], &z[0], &weights[0],
                    <Vec*>&table[row, 0, i], <Vec*>&table[row, 1, i],
                )


cdef inline Inlined read_step(
    const double* row, const Bits* at, Vec fraction, Vec* s, Vec* c
) noexcept nogil:
    """A row holds s and c node by node, so that one load fetches both ends of a lane's cell."""
    cdef Vec[4] ends
    gather_four(row, <const uint64_t*>at, ends)
    s[0], c[0] = ends[0] + fraction * (ends[2] - ends[0]), ends[1] + fraction * (ends[3] - ends[1])


cdef struct Matched:  # one step's rows of a table
    Py_ssize_t nodes, offset  # that of the earlier row, from the first one
    const double* early
    double late  # the later row's share
    double origin, per_cell


cdef inline bint find_rows(const Action* action, Step* step, Matched* out) noexcept nogil:
    """The action's first two scalars are the table and the drift."""
    cdef const Table* table = bound_table(action, step, 0)
    cdef const double* entry = table.data + 3 + 3 * <Py_ssize_t>step.interval
    cdef const double* end = table.data + table.size
    cdef double place
    if entry + 3 <= end:
        place = max(0.0, (step.time + 0.5 * step.h - entry[1]) * entry[2] - 1e-9)
        out.nodes, out.late = <Py_ssize_t>table.data[2], place - <Py_ssize_t>place
        out.early = table.data + <Py_ssize_t>entry[0] + 2 * out.nodes * <Py_ssize_t>place
        out.offset, out.per_cell = out.early - table.data - <Py_ssize_t>table.data[3], table.data[1]
        out.origin = table.data[0] - 0.5 * bound_scalar(action, step, 1) * step.h
        if out.early + 2 * out.nodes * (1 + (out.late > 0)) <= end:
            return True
    step.failed = True
    return False


cdef void step_matched(const Action* action, Step* step) noexcept nogil:
    cdef Matched found
    if not find_rows(action, step, &found):
        return
    cdef Vec* x = bound_row(action, step, 0)
    cdef const Vec* noise = bound_row(action, step, 1)
    cdef Vec* vols = bound_row(action, step, 2)
    cdef Py_ssize_t i, n = step.n, nodes = found.nodes
    cdef const double* early = found.early
    cdef double late = found.late, origin = found.origin, per_cell = found.per_cell
    cdef double carry = bound_scalar(action, step, 1) * step.h, to_vol = 1.0 / sqrt(step.h)
    cdef double unit = step.scale * to_vol
    cdef Vec* deviations = step.scratch
    cdef Vec* curves = deviations + n
    cdef Vec* logs = curves + n
    cdef Vec* fractions = logs
    cdef Bits* cells = <Bits*>(logs + n)
    cdef Vec s, c, z, early_s, early_c
    for i in range(n):
        # In this order a NaN becomes cell 0, and stays in the state.
        z = vmin(vmax((x[i] - origin) * per_cell, splat(0.0)), splat(nodes - 1.001))
        cells[i] = whole_part(z, fractions + i) << 1
    for i in range(n):
        read_step(early, cells + i, fractions[i], &s, &c)
        if late:
            early_s, early_c = s, c
            read_step(early + 2 * nodes, cells + i, fractions[i], &s, &c)
            s, c = early_s + late * (s - early_s), early_c + late * (c - early_c)
        deviations[i], curves[i] = s, c
    if vols:
        for i in range(n):
            vols[i] = to_vol * deviations[i]
    if bound_scalar(action, step, 2):
        fill(curves, 0.0, n)
    for i in range(0, n, 2):
        logs[i], logs[i + 1] = 1.0 - 2.0 * curves[i], 1.0 - 2.0 * curves[i + 1]
        vlogs(logs + i, 2)
    for i in range(n):
        s, c, z = deviations[i], curves[i], unit * noise[i]
        x[i] += carry + z * (s + c * z) + 0.5 * (logs[i] - s * s * reciprocal(1.0 - 2.0 * c))


register("matched", step_matched, "log_price z0 vol?", "table drift affine")
