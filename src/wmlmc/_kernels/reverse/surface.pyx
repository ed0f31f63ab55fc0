# Undoes the steps of a local volatility, and pools the derivatives in its surface.
#
# A surface is a sum of shapes in the spot, at each of a few knots in time. Its hundreds of
# derivatives are too many to keep for each path, so they are pooled: [knot, replicate, shape].

cdef enum:
    BAND_STEP = 8  # bands are a multiple of this, so that every back end adds them up alike

cdef const double GOLDEN = 0.6180339887498949  # its multiples spread evenly

cdef struct SurfaceSlopes:
    Py_ssize_t offset  # in the pool; -1 if the surface's derivatives are not wanted
    Py_ssize_t width  # shapes, and some padding
    const double* knots  # by interval: the earlier knot, and the later's share and its growth
    # Of a matched step.
    Py_ssize_t band  # the shapes that one node feels
    Py_ssize_t nodes, spacing  # it has the slopes of every node, or of every second
    const int64_t* firsts  # [row, node]
    const double* slopes  # [row, node, s or c, band]
    const double* parallel  # the slopes in a shift of the whole surface, as the table's rows lie


cdef inline const SurfaceSlopes* surface_of(const Action* action, const Step* step) noexcept nogil:
    """The action's first row is the derivative in a log price, and so has its asset's number."""
    return step.tape.surfaces + 2 * action.rows[0].number + step.coarse


cdef inline double* pool_of(Step* step, const SurfaceSlopes* own, double* late) noexcept nogil:
    """At the earlier knot. `late` gets the later one's share of the step."""
    cdef const double* knots = own.knots + 3 * <Py_ssize_t>step.interval
    late[0] = knots[1] + knots[2] * (step.time - step.interval_start + 0.5 * step.h)
    return step.tape.pools[step.coarse] + own.offset + <Py_ssize_t>knots[0] * REPLICATES * own.width


cdef inline Inlined add_bands(
    double* sums, const double* slopes, const int64_t* firsts, Py_ssize_t band,
    const double* s_, const double* c_, const uint64_t* places, Py_ssize_t count,
) noexcept nogil:
    """A place is a node, and in its high half where the lane's replicate begins in `sums`."""
    cdef Py_ssize_t lane, k, node, vectors = band // WIDTH
    cdef double s, c
    cdef const Vec* felt
    cdef Vec* own
    for lane in range(count):
        s, c, node = s_[lane], c_[lane], places[lane] & 0xFFFFFFFFULL
        felt = <const Vec*>(slopes + 2 * band * node)
        own = <Vec*>(sums + (places[lane] >> 32) + firsts[node])
        for k in range(vectors):
            own[k] += s * felt[k] + c * felt[vectors + k]


cdef void pool_matched(Step* step, const SurfaceSlopes* own, Py_ssize_t row) noexcept nogil:
    """The scratch rows hold the derivatives in s and c, and the position among the cells.

    Each path takes the slopes of one of its two nodes, each as often as interpolation weighs it,
    which halves the work. Paths that are not paid have nothing to add, and are often half of
    all, so the others are packed together.
    """
    cdef Py_ssize_t i, count = 0, n = step.n, vectors = REPLICATES * own.width // WIDTH
    cdef double late, share = step.tape.shares[step.coarse]
    cdef Vec* pool = <Vec*>pool_of(step, own, &late)
    cdef Vec* rows = step.scratch
    cdef double* s_ = <double*>rows
    cdef double* c_ = <double*>(rows + n)
    cdef uint64_t* places = <uint64_t*>(rows + 2 * n)
    cdef double* sums = step.tape.band_sums
    cdef const double* slopes = own.slopes + 2 * own.band * own.nodes * row
    cdef const int64_t* firsts = own.firsts + own.nodes * row
    cdef uint64_t[REPLICATES] replicates
    cdef double[REPLICATES] turns
    cdef double per_node = 1.0 / own.spacing, last = own.nodes - 1.001
    cdef double phase = libm.fmod(GOLDEN * step.tape.point + 977.0 * step.time, 1.0)
    cdef Vec draw
    cdef Bits place
    cdef Mask paid
    for i in range(REPLICATES):
        replicates[i], turns[i] = <uint64_t>(i * own.width) << 32, 1.0 + <double>i / REPLICATES
    for i in range(n):
        whole_part((<Vec*>turns)[i % SPAN] + (phase + GOLDEN * (i // SPAN)), &draw)
        place = whole_part(vmin(splat(last), per_node * rows[2 * n + i]) + draw, &draw)
        place += (<Bits*>replicates)[i % SPAN]
        paid = at_most(splat(TINY), vabs(rows[i]) + vabs(rows[n + i]))
        pack(paid, rows[i], s_ + count)
        pack(paid, rows[n + i], c_ + count)
        count += pack(paid, from_bits(place), <double*>places + count)
    if not count:
        return
    if own.band == BAND_STEP:  # constants, so that the inner loop unrolls
        add_bands(sums, slopes, firsts, BAND_STEP, s_, c_, places, count)
    elif own.band == 2 * BAND_STEP:
        add_bands(sums, slopes, firsts, 2 * BAND_STEP, s_, c_, places, count)
    else:
        add_bands(sums, slopes, firsts, own.band, s_, c_, places, count)
    add_multiple(pool, share * (1.0 - late), <Vec*>sums, vectors)
    if late:
        add_multiple(pool + vectors, share * late, <Vec*>sums, vectors)
    fill(<Vec*>sums, 0.0, vectors)


cdef inline Inlined read_cell(
    const double* row, Py_ssize_t stride, double late, const Bits* at, Vec* ends
) noexcept nogil:
    cdef Vec[4] later
    cdef int k
    gather_four(row, <const uint64_t*>at, ends)
    if late:
        gather_four(row + stride, <const uint64_t*>at, later)
        for k in range(4):
            ends[k] += late * (later[k] - ends[k])


cdef void undo_matched(const Action* action, Step* step) noexcept nogil:
    """See `step_matched`. An underscore marks a derivative."""
    cdef const SurfaceSlopes* own = surface_of(action, step)
    cdef Matched found
    find_rows(action, step, &found)
    cdef Vec* x_ = bound_row(action, step, 0)
    cdef const Vec* x = bound_row(action, step, 1)
    cdef const Vec* noise = bound_row(action, step, 2)
    cdef Vec* z_ = bound_row(action, step, 3)
    cdef Vec* vol_ = bound_row(action, step, 4)
    cdef Vec* mu_ = bound_row(action, step, 5)
    cdef Vec* shift_ = bound_row(action, step, 6)
    cdef Py_ssize_t i, n = step.n, nodes = found.nodes, row = found.offset
    cdef const double* early = found.early
    cdef double late = found.late, origin = found.origin, per_cell = found.per_cell
    cdef double h = step.h, to_vol = 1.0 / sqrt(h), unit = step.scale * to_vol
    cdef double curved = 1.0 - bound_scalar(action, step, 2)
    cdef Vec* rows = step.scratch
    cdef Bits* cells = <Bits*>(rows + 2 * n)
    cdef Vec* fractions = rows + 3 * n
    cdef Vec[4] ends
    cdef Vec position, inside, fraction, s, c, z, inverse, s_, c_, through
    for i in range(n):
        position = (x[i] - origin) * per_cell
        inside = vmin(vmax(position, splat(0.0)), splat(nodes - 1.001))
        cells[i] = whole_part(inside, fractions + i) << 1
        rows[i] = select(at_most(vabs(position - inside), splat(0.0)), splat(per_cell), splat(0.0))
    for i in range(n):
        read_cell(early, 2 * nodes, late, cells + i, ends)
        fraction, z = fractions[i], unit * noise[i]
        ends[2], ends[3] = ends[2] - ends[0], ends[3] - ends[1]
        s, c = ends[0] + fraction * ends[2], curved * (ends[1] + fraction * ends[3])
        inverse = reciprocal(1.0 - 2.0 * c)
        s_ = x_[i] * (z - s * inverse)
        c_ = (curved * x_[i]) * (z * z - inverse - (s * inverse) * (s * inverse))
        if vol_:
            s_ += to_vol * vol_[i]
            vol_[i] = splat(0.0)
        if z_:
            z_[i] += unit * x_[i] * (s + 2.0 * c * z)
        through = rows[i] * (s_ * ends[2] + c_ * ends[3])
        mu_[i] += h * (x_[i] + 0.5 * through)
        x_[i] += through
        rows[i], rows[n + i] = s_, c_
    for i in range(n if own.parallel else 0):
        read_cell(own.parallel + row, 2 * nodes, late, cells + i, ends)
        shift_[i] += rows[i] * (ends[0] + fractions[i] * (ends[2] - ends[0]))
        shift_[i] += rows[n + i] * (ends[1] + fractions[i] * (ends[3] - ends[1]))
    if own.offset >= 0:
        for i in range(n):
            rows[2 * n + i] = vmax((x[i] - origin) * per_cell, splat(0.0))
        pool_matched(step, own, row // (2 * nodes) + (late > 0.5))


cdef str SURFACE_ROWS = (
    "log_price.adjoint log_price z0 z0.adjoint? vol.adjoint? drift.adjoint shift.adjoint"
)
register("undo matched", undo_matched, SURFACE_ROWS, "table drift affine")


cdef void undo_local_vol(const Action* action, Step* step) noexcept nogil:
    """See `step_local_vol`. The shapes are the surface's own spots."""
    cdef const SurfaceSlopes* own = surface_of(action, step)
    cdef Vec* x_ = bound_row(action, step, 0)
    cdef const Vec* x = bound_row(action, step, 1)
    cdef const Vec* z = bound_row(action, step, 2)
    cdef Vec* z_ = bound_row(action, step, 3)
    cdef Vec* written_ = bound_row(action, step, 4)
    cdef Vec* drift_ = bound_row(action, step, 5)
    cdef Vec* shift_ = bound_row(action, step, 6)
    cdef double h = step.h, steepest = 0.5 / sqrt(h), shift = bound_scalar(action, step, 4), late
    cdef double milstein = bound_scalar(action, step, 5) * (1.0 - bound_scalar(action, step, 6))
    cdef Py_ssize_t i, lane, n = step.n
    cdef Vec* ends_ = step.scratch
    cdef Bits* cells = <Bits*>(ends_ + 2 * n)
    cdef Vec spot, vol, rise, slope, clipped, dw, vol_, slope_, zero = splat(0.0)
    cdef Slice surface
    cdef Cell cell
    cdef Mask within
    cdef double* pool
    cdef double* target
    cdef double amount
    slice_at(action, step, &surface)
    for i in range(n):
        spot, dw = vexp(x[i]), step.scale * z[i]
        read_slice(&surface, spot, &cell)
        within = at_most(vabs(spot - cell.inside), zero)
        vol, rise = cell.vol + shift, select(within, cell.slope * spot, zero)
        slope = milstein * rise
        clipped = vmin(splat(steepest), vmax(splat(-steepest), slope))
        vol_ = x_[i] * (dw - vol * h + 0.5 * clipped * (dw * dw - h))
        slope_ = (0.5 * milstein) * x_[i] * vol * (dw * dw - h)
        slope_ = select(within & at_most(vabs(slope), splat(steepest)), slope_, zero)
        if written_:
            vol_ += written_[i]
            written_[i] = zero
        if z_:
            z_[i] += step.scale * x_[i] * vol * (1.0 + clipped * dw)
        drift_[i] += h * x_[i]
        shift_[i] += vol_
        x_[i] += (vol_ + slope_) * rise
        ends_[n + i] = (vol_ * (cell.inside - cell.left) + slope_ * spot) / cell.width
        ends_[i], cells[i] = vol_ - ends_[n + i], cell.number
    if own.offset < 0:
        return
    pool = pool_of(step, own, &late)
    for lane in range(n * WIDTH):
        target = pool + lane % REPLICATES * own.width + (<const uint64_t*>cells)[lane]
        for i in range(2):
            amount = step.tape.shares[step.coarse] * (<double*>(ends_ + i * n))[lane]
            target[i] += (1.0 - late) * amount
            target[REPLICATES * own.width + i] += late * amount


register("undo local_vol", undo_local_vol, SURFACE_ROWS, LOCAL_VOL_SCALARS)


cdef (Py_ssize_t, Py_ssize_t) feel_cells(
    const double* density, Py_ssize_t cells, Py_ssize_t node, double dx, double s, double c,
    const double* z, const double* weights, double* felt,
) noexcept nogil:
    """The slopes of one matched step in each cell's w: `felt` is [s or c, cell], and was 0.

    The step keeps its mean time and the mean price over that time, which are linear in w. Returns
    the range of the cells that it reaches.
    """
    cdef double[MATCHING_NODES] moves, growths
    cdef double[2][2] slopes = [[0.0, 0.0], [0.0, 0.0]]  # of those two means, in s and c
    cdef double[2] centres = [0.0, 0.0]
    cdef double mean = 0.0, rise = exp(dx), fall = exp(-dx), skew = c / s
    cdef double y, left, near, far, per_near, per_far, width, clock, moment, by_s, by_c, inverse
    cdef Py_ssize_t cell, here, low = cells, high = 0
    cdef int k, way
    for k in range(MATCHING_NODES):
        moves[k] = s * z[k] + c * (z[k] * z[k] - 1.0)
        growths[k] = exp(moves[k])
        mean += weights[k] * growths[k]
        centres[0] += weights[k] * growths[k] * z[k]
        centres[1] += weights[k] * growths[k] * z[k] * z[k]
    inverse, mean = 1.0 / mean, log(mean)
    for k in range(MATCHING_NODES):
        y, left = growths[k] * inverse, moves[k] - mean
        way = 1 if left > 0 else -1
        cell, near, per_near, clock, moment = node - (way < 0), 1.0, 1.0, 0.0, 0.0
        while left:
            if way * left > dx and 0 < cell < cells - 1:
                width = way * dx
                far = near * (rise if way > 0 else fall)
                per_far = per_near * (fall if way > 0 else rise)
            else:
                width, far, per_far = left, y, 1.0 / y
            here = min(cells - 1, max(0, cell))
            felt[here] += weights[k] * (y * (per_near - per_far) - width)
            felt[cells + here] += weights[k] * (y * width - (far - near))
            clock += density[here] * (per_near - per_far)
            moment += density[here] * width
            low, high = min(low, here), max(high, here + 1)
            cell, near, per_near, left = cell + way, far, per_far, left - width
        by_s = weights[k] * y * (z[k] - centres[0] * inverse)
        by_c = weights[k] * y * (z[k] * z[k] - centres[1] * inverse)
        slopes[0][0], slopes[0][1] = slopes[0][0] + clock * by_s, slopes[0][1] + clock * by_c
        slopes[1][0], slopes[1][1] = slopes[1][0] + moment * by_s, slopes[1][1] + moment * by_c
    if abs(skew) > MOST_SKEW * (1.0 - 1e-9):  # then the skew stays, in place of the mean price
        slopes[1][0], slopes[1][1] = -skew, 1.0
        memset(felt + cells, 0, cells * sizeof(double))
    inverse = 1.0 / (slopes[0][1] * slopes[1][0] - slopes[0][0] * slopes[1][1])
    if s > WIDEST_STEP * (1.0 - 1e-9):
        inverse = 0.0
    for cell in range(low, high):
        clock, moment = inverse * felt[cell], inverse * felt[cells + cell]
        felt[cell] = slopes[1][1] * clock - slopes[0][1] * moment
        felt[cells + cell] = slopes[0][0] * moment - slopes[1][0] * clock
    return low, high


def differentiate_steps(
    const double[:, ::1] steps, const double[::1] density, const double[::1] pulls, double dx,
    const double[::1] z, const double[::1] weights, const double[:, ::1] shapes,
    Py_ssize_t spacing, const int64_t[::1] firsts, double[:, :, ::1] slopes,
    double[:, ::1] parallel,
):
    """One row of `SurfaceSlopes`, from `steps[node]` and each cell's w and w's slope in the vol.

    `shapes[cell]` holds each shape's mean there, and last their sum. What a step feels beyond its
    band goes to the band's ends.
    """
    cdef Py_ssize_t node, cell, low, high, k, part, band = slopes.shape[2], cells = len(steps) - 1
    cdef Py_ssize_t last = shapes.shape[1] - 1
    cdef double[::1] felt = np.zeros(2 * cells)
    cdef double amount, missed
    cdef double* out
    cdef Vec running
    if not len(density) == len(pulls) == len(shapes) == cells or band % BAND_STEP:
        raise ValueError(f"the cells must agree, and the band fill whole vectors, got {band}")
    with nogil:
        for node in range(slopes.shape[0]):
            cell = min(cells, spacing * node)
            low, high = feel_cells(
                &density[0], cells, cell, dx, steps[cell, 0], steps[cell, 1], &z[0], &weights[0],
                &felt[0],
            )
            for part in range(2):
                amount = missed = 0.0
                for cell in range(low, high):
                    felt[part * cells + cell] *= pulls[cell]
                    amount += felt[part * cells + cell]
                    missed += felt[part * cells + cell] * shapes[cell, last]
                parallel[node, part] = amount
                out = &slopes[node, part, 0] if band else NULL
                for k in range(band // WIDTH):
                    running = splat(0.0)
                    for cell in range(low, high):
                        running += felt[part * cells + cell] * (
                            (<const Vec*>&shapes[cell, firsts[node]])[k]
                        )
                    (<Vec*>out)[k] = running
                    missed -= total(running)
                if band:
                    out[0] += 0.5 * missed
                    out[band - 1] += 0.5 * missed
                memset(&felt[part * cells + low], 0, max(0, high - low) * sizeof(double))
