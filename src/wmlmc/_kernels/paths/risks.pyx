# Prices with their risks: several path kernels, one after the other on the same noise, in the same
# working rows. `wmlmc.process.risks` describes these passes.

cdef int[MAX_AREAS] AREA_ORDER = [  # those that have shadows come last
    DRAWS, COARSE_NOISE, CORRELATED, SKELETON, VALUES, MACHINE_ROWS, MACHINE_CACHE, SHIFTS,
    PATHS, SAVED_PATHS, SCRATCH, OBSERVED,
]


@cython.final
cdef class Pass:
    cdef PathKernel paths
    cdef Sweeper sweeper
    cdef bint swept
    cdef Py_ssize_t rows
    cdef const int64_t[::1] kinds, columns, starts, groups
    cdef const double[::1] weights

    def __init__(self, given, risks, int level, addresses, Py_ssize_t lanes):
        cdef int area
        self.paths = PathKernel(given.program, level, addresses)
        self.kinds, self.columns = risks.kinds, risks.column_of
        self.starts, self.groups, self.weights = given.stencils
        for area in range(MAX_AREAS):
            self.rows += self.paths.area_rows[area]
        self.swept = given.sweeps is not None
        if self.swept:
            self.sweeper = Sweeper(self.paths, given.sweeps, level, risks.columns, lanes)
            self.rows += self.sweeper.rows

    cdef bint run(
        self, Tile* tile, Vec* rows, char* memory, Vec* outputs, Py_ssize_t columns, bint first
    ) noexcept nogil:
        """The `first` pass leaves the values. A bump adds its excess over them, weighted."""
        cdef Py_ssize_t i, k, value, link, stencil, count = self.kinds.shape[0]
        cdef Py_ssize_t n = tile.n, vectors = self.paths.size * n
        cdef Vec* risks = outputs + count * vectors
        cdef Vec* paid
        cdef Vec* excess
        cdef int area, scenario
        for k in range(MAX_AREAS):
            area = AREA_ORDER[k]
            tile.area[area] = rows
            rows += self.paths.area_rows[area] * n
        if self.swept:
            return self.sweeper.run(tile, rows, memory, outputs if first else NULL, risks)
        if not self.paths.observe_paths(tile):
            return False
        excess = tile.area[VALUES]
        for value in range(count):
            for scenario in range(self.paths.scenarios):
                paid = self.paths.pay(tile.area[OBSERVED], scenario, value, n)
                if not paid:
                    return False
                if first and not scenario:
                    self.paths.average_box(outputs + value * vectors, paid, n)
                    continue
                self.paths.average_box(excess, paid, n)
                for i in range(vectors):
                    excess[i] -= outputs[value * vectors + i]
                stencil = self.kinds[value] * self.paths.scenarios + scenario
                for link in range(self.starts[stencil], self.starts[stencil + 1]):
                    add_multiple(
                        risks + (self.groups[link] * columns + self.columns[value]) * vectors,
                        self.weights[link], excess, vectors,
                    )
            if not carry_on(tile, self.paths.scenarios):
                return False
        return True


@cython.final
cdef class RiskKernel(Kernel):
    """One level of a `Risks`, on tiles of at most `lanes`."""

    cdef PathKernel paths
    cdef list owned
    cdef void** passes
    cdef Py_ssize_t pass_count, columns, rows, first_folded

    def __init__(self, risks, int level, addresses=None, lanes=None):
        cdef Pass each
        cdef Py_ssize_t working = 0, private = 0
        self.owned, self.pass_count, self.columns = [], len(risks.passes), risks.columns
        self.passes = <void**>allocate(self.pass_count * sizeof(void*), self.owned)
        self.lanes = lanes or risks.program.lanes(level)
        for number, given in enumerate(risks.passes):
            each = Pass(given, risks, level, addresses, self.lanes)
            self.owned.append(each)
            self.passes[number], working = <void*>each, max(working, each.rows)
            private = max(private, each.sweeper.private_bytes if each.swept else 0)
        self.paths = (<Pass>self.passes[0]).paths
        self.size, self.outputs, self.block = self.paths.size, risks.recorded, self.paths.block
        self.sobol_dimensions, self.noise_rows = self.paths.sobol_dimensions, self.paths.noise_rows
        self.rows = self.size * (risks.recorded + risks.folded * risks.columns)
        self.area_rows[0], self.area_rows[1] = self.rows + working, private // (8 * self.lanes) + 1
        self.first_folded = self.size * risks.columns * risks.pool_size
        self.pooled = self.first_folded + self.size * risks.columns * risks.folded * REPLICATES
        self.batch = risks.batch(level)

    def steer(self, steering):
        for each in self.owned:
            if type(each) is Pass:
                (<Pass>each).paths.steer(steering)

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef (Vec*)[MAX_AREAS] areas
        cdef Py_ssize_t number, lane, n = tile.n
        cdef Vec* outputs = tile.area[0]
        cdef Stream stream = tile.stream
        cdef const Vec* replayed = tile.replayed
        cdef double* traced_noise = NULL
        cdef bint finite = True
        memcpy(areas, tile.area, sizeof(areas))
        memset(outputs, 0, self.rows * n * sizeof(Vec))
        for number in range(self.pass_count):
            tile.stream, tile.replayed = stream, replayed
            finite = finite and (<Pass>self.passes[number]).run(
                tile, outputs + self.rows * n, <char*>areas[1], outputs, self.columns, not number
            )
            if not number:
                traced_noise = tile.traced_noise
            tile.coarsening, tile.traced_noise = NULL, NULL
        tile.traced_noise = traced_noise
        memcpy(tile.area, areas, sizeof(areas))
        if not finite:
            return False
        for number in range(self.outputs):
            record(tile, number, outputs + number * self.size * n)
        outputs += self.outputs * self.size * n
        for number in range(self.rows - self.outputs * self.size):
            for lane in range(tile.valid):
                tile.pool[self.first_folded + number * REPLICATES + lane % REPLICATES] += (
                    (<double*>(outputs + number * n))[lane]
                )
        return True
