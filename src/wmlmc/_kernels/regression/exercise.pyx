# The kernels of early exercise: one that prices with rules, one that tries a rule, and one that
# gathers what a rule is fitted to.

@cython.final
cdef class ExerciseKernel(Kernel):
    """Runs the rights, and then `kernel` on the same noise with their values supplied.

    `exercisers` are tuples of a scenario, a right's number and an `Exerciser`, with each right's
    fine ones first. `sources` are the rows of the kernel's noise that a right's step takes. The
    kernel's outputs are followed by the gap between the bounds of each right, times its entry of
    `quantities`, unless that is empty.
    """

    cdef Kernel kernel
    cdef PathKernel paths
    cdef list owned
    cdef void** exercisers
    cdef const int64_t[:, ::1] places
    cdef const int64_t[::1] sources
    cdef const double[::1] quantities
    cdef Py_ssize_t rights, supplied_rows, own_noise_rows

    def __init__(self, Kernel kernel, exercisers, int scenarios, sources, quantities):
        cdef Py_ssize_t k, working = 0
        self.kernel, self.sources, self.quantities = kernel, sources, quantities
        self.paths = (<RiskKernel>kernel).paths if type(kernel) is RiskKernel else kernel
        self.places = np.array([each[:2] for each in exercisers], np.int64)
        self.owned = [each[2] for each in exercisers]
        self.exercisers = <void**>allocate(len(exercisers) * sizeof(void*), self.owned)
        for k in range(len(exercisers)):
            self.exercisers[k] = <void*>self.owned[k]
            working = max(working, (<Exerciser?>self.owned[k]).rows)
        self.rights = self.places[len(exercisers) - 1, 1] + 1
        self.size, self.outputs = kernel.size, kernel.outputs + len(quantities)
        self.lanes = self.block = NESTED_LANES
        self.sobol_dimensions, self.noise_rows = kernel.sobol_dimensions, kernel.noise_rows
        self.supplied_rows = 2 * self.rights * (scenarios + 1)  # The gaps take the last of them.
        self.own_noise_rows = self.noise_rows // self.paths.layout.noise_rows * len(sources)
        self.area_rows = kernel.area_rows
        self.area_rows[0] += self.supplied_rows + self.noise_rows + max(
            self.paths.area_rows[SKELETON], self.own_noise_rows + working
        )

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t k, n = tile.n, count = self.sources.shape[0]
        cdef Vec* supplied = tile.area[0] + self.kernel.area_rows[0] * n
        cdef Vec* noise = supplied + self.supplied_rows * n
        cdef Vec* gaps = noise - 2 * self.rights * n
        cdef Vec* own_noise = noise + self.noise_rows * n
        cdef Py_ssize_t source
        fill(supplied, 0.0, self.supplied_rows * n)
        draw_whole_path(self.paths, tile, noise)
        for k in range(self.own_noise_rows):
            source = k // count * self.paths.layout.noise_rows + self.sources[k % count]
            copy(own_noise + k * n, noise + source * n, n)
        if not self.exercise(tile, own_noise, supplied, gaps):
            return False
        tile.replayed, tile.supplied, tile.supplies = noise, supplied, self.rights
        if not self.kernel.simulate(tile):
            return False
        for k in range(self.quantities.shape[0]):
            record(tile, self.kernel.outputs + k, gaps + 2 * k * n)
        return True

    cdef bint exercise(self, Tile* tile, Vec* noise, Vec* supplied, Vec* gaps) noexcept nogil:
        """Scenarios and rights share their inner noise. A coarse path's follows the fine one's."""
        cdef Py_ssize_t i, k, place, scenario, right, n = tile.n
        cdef Vec* rows = noise + self.own_noise_rows * n
        cdef Stream[2] streams
        cdef int side
        streams[0] = tile.stream
        for k in range(self.places.shape[0]):
            scenario, right = self.places[k, 0], self.places[k, 1]
            side = (<Exerciser>self.exercisers[k]).coarse
            tile.stream = streams[side]
            if not (<Exerciser>self.exercisers[k]).follow(tile, rows, noise):
                return False
            if not side:
                streams[1] = tile.stream
            place = (2 * (scenario * self.rights + right) + side) * n
            for i in range(n):
                supplied[place + i] = (<Exerciser>self.exercisers[k]).middle(rows + i, n)
            for i in range(n if self.quantities.shape[0] and not scenario else 0):
                gaps[place + i] = self.quantities[right] * rows[GAP * n + i]
        return True


@cython.final
cdef class TrialKernel(Kernel):
    """Its outputs are the middle of the bounds, the same without its control, that, and the gap."""

    cdef Exerciser exerciser

    def __init__(self, Exerciser exerciser):
        self.exerciser, self.noise_rows = exerciser, exerciser.outer.noise_rows
        self.size, self.outputs, self.lanes, self.block = 1, 4, NESTED_LANES, NESTED_LANES
        self.area_rows[0], self.area_rows[1] = 1 + exerciser.rows, self.noise_rows

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t i, output, n = tile.n
        cdef Vec* rows = tile.area[0] + n
        draw_whole_path(self.exerciser.outer, tile, tile.area[1])
        if not self.exerciser.follow(tile, rows, tile.area[1]):
            return False
        for i in range(n):
            tile.area[0][i] = self.exerciser.middle(rows + i, n)
            rows[PAID * n + i] += 0.5 * rows[GAP * n + i]
        for output in range(4):
            record(tile, output, tile.area[0] + output * n)
        return True


@cython.final
cdef class TargetsKernel(Kernel):
    """Fills `data` with the features and the continuation values of the states at `date`."""

    cdef Exerciser exerciser
    cdef double[:, :, ::1] states
    cdef double[:, ::1] data
    cdef public int date

    def __init__(self, Exerciser exerciser, double[:, :, ::1] states, double[:, ::1] data):
        self.exerciser, self.states, self.data = exerciser, states, data
        self.size, self.outputs, self.lanes, self.block = 1, 1, NESTED_LANES, 2 * NESTED_LANES
        self.area_rows[0] = exerciser.rows

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t i, row, n = tile.n, first = tile.start % self.states.shape[2]
        cdef Py_ssize_t stride = self.states.shape[2] // WIDTH
        cdef Vec* rows = tile.area[0]
        cdef Vec* saved = <Vec*>&self.states[self.date, 0, first]
        cdef Vec* target = <Vec*>&self.data[self.exerciser.features, first]
        cdef Branch branch
        start_branch(&branch, self.exerciser.inner, tile, rows + self.exerciser.own_rows * n)
        fork(&branch, self.exerciser.inner, saved, stride, 0)
        if not self.exerciser.read_state(&branch, rows):
            return False
        for row in range(self.exerciser.features):
            copy(<Vec*>&self.data[row, first], rows + (FEATURES + row) * n, n)
        for i in range(n):
            target[i] = self.exerciser.discounts[self.date] * rows[DEFLATOR * n + i]
        if not self.exerciser.expect(tile, &branch, rows, saved, stride, self.date):
            return False
        for i in range(n):
            target[i] = rows[EXPECTED * n + i] / target[i]
        return True
