# Tuned kernels for two schemes of `wmlmc.pricing.models.local`.

cdef void step_steep_cev(const Action* action, Step* step) noexcept nogil:
    """Few vectors come near zero, and the others are spared the normal distribution."""
    cdef Vec* s = bound_row(action, step, 0)
    cdef const Vec* z = bound_row(action, step, 1)
    cdef Vec* vols = bound_row(action, step, 2)
    cdef double h = step.h, scale = step.scale, growth = 1.0 + bound_scalar(action, step, 0) * h
    cdef double sigma = bound_scalar(action, step, 1), beta = bound_scalar(action, step, 2)
    cdef bint affine = bound_scalar(action, step, 4) != 0
    cdef double half_beta = 0.0 if affine else 0.5 * beta * bound_scalar(action, step, 3)
    cdef Vec level, vol, dw, moved, curve, room, kept
    cdef Py_ssize_t i
    for i in range(step.n):
        level, dw = vmax(splat(TINY), s[i]), scale * z[i]
        vol = select(at_most(s[i], splat(0.0)), splat(0.0), sigma * vexp(beta * vlog(level)))
        room = vmin(splat(8.0), positive(growth * s[i]) / (vol * sqrt(h) + TINY))
        curve = half_beta * vol * vol / vmax(level, vol * sqrt(h)) * positive(0.5 * room - 3.0)
        moved, kept = growth * s[i] + vol * dw + curve * (dw * dw - h), splat(1.0)
        if any_lane(at_most(room, splat(7.99))):
            kept = room / (room * normal_cdf(room) + normal_density(room))
        s[i] = moved if affine else kept * positive(moved)
        if vols:
            vols[i] = vol


register("steep_cev", step_steep_cev, "price z0 vol?", "drift sigma beta milstein affine")

cdef struct Slice:  # a bilinear surface at one time
    const Table* spots
    const double* early
    const double* later
    double late  # the later row's share

cdef struct Cell:  # where a price lies on a slice, and the surface there
    Bits number
    Vec inside, left, width, vol, slope


cdef inline bint slice_at(const Action* action, Step* step, Slice* out) noexcept nogil:
    """At mid-step. The action's first three scalars are the times, the spots and the vols."""
    cdef const Table* times = bound_table(action, step, 0)
    cdef const Table* vols = bound_table(action, step, 2)
    cdef double middle = step.time + 0.5 * step.h
    out.spots = bound_table(action, step, 1)
    if vols.size != times.size * out.spots.size:
        step.failed = True
        return False
    cdef Py_ssize_t row = <Py_ssize_t>cell_at(times, middle)
    out.late = (middle - times.data[row]) / (times.data[row + 1] - times.data[row])
    out.late, out.early = min(1.0, max(0.0, out.late)), vols.data + row * out.spots.size
    out.later = out.early + out.spots.size
    return True


cdef inline Inlined read_slice(const Slice* at, Vec spot, Cell* out) noexcept nogil:
    cdef const double* spots = at.spots.data
    cdef Vec low, high
    out.inside = vmin(splat(spots[at.spots.size - 1]), vmax(splat(spots[0]), spot))
    out.number = cells_at(at.spots, out.inside)
    out.left = gather(spots, out.number)
    out.width = gather(spots + 1, out.number) - out.left
    low = (1.0 - at.late) * gather(at.early, out.number) + at.late * gather(at.later, out.number)
    high = (1.0 - at.late) * gather(at.early + 1, out.number)
    high += at.late * gather(at.later + 1, out.number)
    out.slope = (high - low) / out.width
    out.vol = low + out.slope * (out.inside - out.left)


cdef void step_local_vol(const Action* action, Step* step) noexcept nogil:
    cdef Vec* x = bound_row(action, step, 0)
    cdef const Vec* z = bound_row(action, step, 1)
    cdef Vec* vols = bound_row(action, step, 2)
    cdef double h = step.h, scale = step.scale, steepest = 0.5 / sqrt(h)
    cdef double drift = bound_scalar(action, step, 3), shift = bound_scalar(action, step, 4)
    cdef double milstein = bound_scalar(action, step, 5) * (1.0 - bound_scalar(action, step, 6))
    cdef Vec spot, slope, vol, dw
    cdef Slice surface
    cdef Cell cell
    cdef Py_ssize_t i
    for i in range(step.n if slice_at(action, step, &surface) else 0):
        spot, dw = vexp(x[i]), scale * z[i]
        read_slice(&surface, spot, &cell)
        vol, slope = cell.vol + shift, milstein * cell.slope * spot
        slope = select(at_most(vabs(spot - cell.inside), splat(0.0)), slope, splat(0.0))
        slope = vmin(splat(steepest), vmax(splat(-steepest), slope))
        x[i] = x[i] + (drift - 0.5 * vol * vol) * h + vol * (dw + 0.5 * slope * (dw * dw - h))
        if vols:
            vols[i] = vol


cdef str LOCAL_VOL_SCALARS = "times spots vols drift shift milstein affine"
register("local_vol", step_local_vol, "log_price z0 vol?", LOCAL_VOL_SCALARS)
