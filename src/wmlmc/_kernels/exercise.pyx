# The kernels of early exercise: two that gather what a rule is fitted to, and one that prices it.

cdef enum:
    EXERCISE_LANES = 128


@cython.final
cdef class BoundsKernel(Kernel):
    """Outputs: the middle of the two bounds, the low one's Greeks, and the gap between them.

    A `trial` has no Greeks. It adds the middle without its control, and that control.
    """

    cdef Exerciser fine, coarse
    cdef const double[:, ::1] mix
    cdef Py_ssize_t groups
    cdef bint trial

    def __init__(self, Exerciser fine, Exerciser coarse=None, bint trial=False):
        self.fine, self.coarse, self.mix, self.trial = fine, coarse, fine.paths.mix, trial
        self.groups = 1 if trial else self.mix.shape[0]
        self.size, self.outputs = 1 + (coarse is not None), self.groups + 1 + 2 * trial
        self.lanes = self.block = EXERCISE_LANES
        self.sobol_dimensions, self.noise_rows = fine.paths.sobol_dimensions, fine.paths.noise_rows
        fine.reserve(self)
        if coarse is not None:
            coarse.reserve(self)
        self.area_rows[DRAWS] = self.noise_rows
        self.area_rows[VALUES] = 5 + self.size * self.outputs

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t output, vectors = self.size * tile.n
        cdef Vec* values = tile.area[VALUES] + 5 * tile.n
        self.fine.draw_outer(tile, tile.area[DRAWS])
        trace_noise(tile, tile.area[DRAWS], self.noise_rows)
        fill(values, 0.0, self.outputs * vectors)
        if not self.bound(self.fine, tile, values):
            return False
        if self.size == 2:
            self.join_steps(tile)
            if not self.bound(self.coarse, tile, values + tile.n):
                return False
        for output in range(self.outputs):
            record(tile, output, values + output * vectors)
        return True

    cdef void join_steps(self, Tile* tile) noexcept nogil:
        """Make the noise the coarse path's. Of a pair of steps' jumps, it keeps the first's."""
        cdef Py_ssize_t i, position, stride = self.fine.paths.plan.noise_rows * tile.n
        cdef Py_ssize_t brownian = self.fine.paths.plan.factors * tile.n
        cdef Vec* noise = tile.area[DRAWS]
        cdef const Vec* pair
        for position in range(self.coarse.stops[self.coarse.dates]):
            pair = noise + 2 * position * stride
            for i in range(stride):
                noise[position * stride + i] = (
                    sqrt(0.5) * (pair[i] + pair[stride + i]) if i < brownian else pair[i]
                )

    cdef bint bound(self, Exerciser level, Tile* tile, Vec* values) noexcept nogil:
        cdef Py_ssize_t i, group, n = tile.n, apart = self.size * n
        cdef Vec* paid = tile.area[VALUES]
        cdef Vec* hedge = paid + n
        cdef Vec* gap = hedge + n
        cdef Vec* gaps = values + self.groups * apart
        cdef Stream stream = tile.stream
        cdef Vec low
        cdef int scenario
        for scenario in range(1 if self.trial else level.paths.scenarios):
            tile.stream = stream  # bumps share their inner noise too
            if not level.follow(tile, scenario, tile.area[DRAWS], paid):
                return False
            for i in range(n):
                low = paid[i] - level.weight * hedge[i]
                if not scenario:
                    values[i], gaps[i] = low, gap[i]
                for group in range(1, self.groups):
                    values[group * apart + i] += self.mix[group, scenario] * (low - values[i])
        for i in range(n):
            values[i] += 0.5 * gaps[i]
            if self.trial:
                gaps[apart + i], gaps[2 * apart + i] = paid[i] + 0.5 * gaps[i], hedge[i]
        return True


@cython.final
cdef class StatesKernel(Kernel):
    """Fills `states[date, row, path]` from those at date 0, on noise scaled by `widths`."""

    cdef Exerciser level
    cdef double[:, :, ::1] states
    cdef const double[::1] widths

    def __init__(self, Exerciser level, double[:, :, ::1] states, const double[::1] widths):
        self.level, self.states, self.widths = level, states, widths
        self.size, self.outputs, self.lanes, self.block = 1, 1, EXERCISE_LANES, 2 * EXERCISE_LANES
        level.reserve(self)
        self.area_rows[DRAWS] = level.paths.noise_rows

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef const Plan* plan = &self.level.paths.plan
        cdef const Vec* widths = <const Vec*>&self.widths[tile.start]
        cdef Py_ssize_t i, position, n = tile.n, stride = plan.noise_rows * n
        cdef Vec* noise = tile.area[DRAWS]
        cdef const double* amounts
        cdef Step step
        cdef int date, row
        self.level.prepare(&step, tile)
        self.level.draw_outer(tile, noise)
        for position in range(self.level.stops[self.level.dates]):
            for row in range(plan.factors):
                for i in range(n):
                    noise[position * stride + row * n + i] *= widths[i]
        step.state = tile.area[OUTER_STATE]
        for row in range(plan.state_rows):
            copy(step.state + row * n, <Vec*>&self.states[0, row, tile.start], n)
        for date in range(self.states.shape[0] - 1):
            self.level.advance(&step, 0, date, noise + self.level.stops[date] * stride, 1.0)
            amounts = self.level.dividends(0, self.level.stops[date + 1])
            if amounts:
                drop_prices(&step, amounts)
            for row in range(plan.state_rows):
                copy(<Vec*>&self.states[date + 1, row, tile.start], step.state + row * n, n)
        return not step.failed and carry_on(tile, self.level.work * self.level.dates)


@cython.final
cdef class TargetsKernel(Kernel):
    """At `date`, fills the rows of `data` with the states' features and values of holding on."""

    cdef Exerciser level
    cdef const double[:, :, ::1] states
    cdef double[:, ::1] data
    cdef public int scenario, date

    def __init__(self, Exerciser level, const double[:, :, ::1] states, double[:, ::1] data):
        self.level, self.states, self.data = level, states, data
        self.size, self.outputs, self.lanes, self.block = 1, 1, EXERCISE_LANES, 2 * EXERCISE_LANES
        level.reserve(self)
        self.area_rows[VALUES] = 1

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t i, n = tile.n, first = tile.start % self.states.shape[2]
        cdef const Vec* rows = tile.area[APPRAISAL]
        cdef Vec* discount = tile.area[VALUES]
        cdef Vec* target = <Vec*>&self.data[self.level.features, first]
        cdef Step step
        cdef int row
        self.level.prepare(&step, tile)
        step.state = tile.area[OUTER_STATE]
        for row in range(self.level.paths.plan.state_rows):
            copy(step.state + row * n, <const Vec*>&self.states[self.date, row, first], n)
        self.level.read_state(&step, tile)
        for row in range(self.level.features):
            copy(<Vec*>&self.data[row, first], rows + (FEATURES + row) * n, n)
        for i in range(n):
            discount[i] = self.level.discounts[self.scenario, self.date] * rows[DEFLATOR * n + i]
        if not self.level.expect(&step, tile, self.scenario, self.date):
            return False
        for i in range(n):
            target[i] = rows[EXPECTED * n + i] / discount[i]
        return True
