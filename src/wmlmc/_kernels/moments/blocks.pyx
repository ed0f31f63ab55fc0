# The block loop. A Kernel simulates one tile of lanes; a Job cuts a task into blocks of tiles,
# shares the blocks among threads, and merges their moments in block order.
#
# Tiles are stored as rows: one quantity for every lane, `tile.n` vectors long.

cdef enum:
    MAX_AREAS = 12
    LANE_STEP = 2 * GENERATORS  # tiles are a multiple of this many lanes wide
    # Bytes in a usual row. A load waits for a recent store to the same place in any 4 kB page, so
    # rows that are read and written together must not be slightly out of step.
    ROW_ALIGN = 2048
    FEWEST_BATCHES = 4
    POLL_WORK = 1 << 24  # between looks at pending signals; a unit of work is about 2 ns

cdef struct Control:
    bint cancelled
    void* job

cdef struct Tile:
    Py_ssize_t n  # vectors in a row
    Py_ssize_t valid  # lanes that count; the rest are padding
    uint64_t start  # the number of the first lane's sample
    Stream stream
    const Sobol* sobol  # NULL under pseudo-random sampling
    (Vec*)[MAX_AREAS] area  # this thread's working rows
    (void*)[MAX_AREAS] allocation
    int size
    double* records  # this block's, one an output; private, so that threads share no cache line
    int64_t seen  # samples that the records hold
    double* pool  # this batch's, if the kernel has one
    Control* control
    bint sees_signals
    double work
    # Only while a `ProxyKernel` runs its two kernels.
    void* coarsening  # a `Coarsening`, to which each step's noise is added
    const Vec* replayed  # noise to read, and not to draw
    Vec* kept  # where values wait for their partners, in every other row
    const Vec* supplied  # by a client of the path kernel: [scenario, number, fine or coarse]
    Py_ssize_t supplies  # how many numbers that has
    double* traced_values  # under `Job.trace`: where raw values and noise are copied
    double* traced_noise
    char[128] gap  # keeps two threads' tiles off one cache line


cdef class Kernel:
    """Samples one node. Subclasses set the attributes and implement `simulate`."""

    cdef readonly int size  # of the node's box
    cdef readonly Py_ssize_t outputs
    cdef readonly Py_ssize_t lanes  # in a full tile: a multiple of 32
    cdef readonly Py_ssize_t block  # samples in a full block: a multiple of `lanes`
    cdef Py_ssize_t sobol_dimensions
    cdef readonly Py_ssize_t noise_rows  # drawn for one tile
    cdef Py_ssize_t pooled  # sums that its tiles add to, for too many outputs to record
    cdef Py_ssize_t batch  # blocks that share such a pool, and so a thread
    cdef Py_ssize_t[MAX_AREAS] area_rows

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        """Call `record` once for each output. Return False to abandon the job."""
        return False


cdef void record(Tile* tile, Py_ssize_t output, Vec* rows) noexcept nogil:
    """Take one output's raw values, a row for each corner of the box. Overwrites them."""
    cdef Py_ssize_t vectors = tile.size * tile.n
    cdef double* target = tile.records + output * record_length(tile.size, tile.sobol != NULL)
    if tile.kept:
        copy(tile.kept + output * vectors, rows, tile.n)
        return
    if tile.traced_values:
        copy(<Vec*>tile.traced_values + output * vectors, rows, vectors)
    if tile.sobol:
        sum_replicates(target, rows, tile.size, tile.n)
    welford_update(target, tile.seen, rows, tile.size, tile.n, tile.valid)


cdef inline void trace_noise(Tile* tile, const Vec* rows, Py_ssize_t count) noexcept nogil:
    if tile.traced_noise:
        copy(<Vec*>tile.traced_noise, rows, count * tile.n)
        tile.traced_noise += count * tile.n * WIDTH


cdef void check_signals(Control* control) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Job>control.job).error = error
        control.cancelled = True


cdef inline bint carry_on(Tile* tile, double work_per_lane) noexcept nogil:
    """Call this as work is done, so that Ctrl-C is seen however long a tile takes."""
    tile.work += work_per_lane * tile.n * WIDTH
    if tile.work > POLL_WORK:
        tile.work = 0
        if tile.sees_signals:
            check_signals(tile.control)
    return not tile.control.cancelled


@cython.final
cdef class Job:
    """One task on one kernel, with working memory for `workers` threads."""

    cdef Kernel kernel
    cdef Identity who
    cdef Scrambling scrambling
    cdef Control control
    cdef Tile* tiles
    cdef uint64_t start
    cdef int64_t count
    cdef double[:, :, ::1] records
    cdef double[:, ::1] pools
    cdef Py_ssize_t batch, batches
    cdef size_t record_bytes
    cdef object error
    cdef Py_ssize_t blocks
    cdef readonly int workers

    def __init__(self, Kernel kernel, task, int workers, bint on_main_thread):
        cdef Tile* tile
        cdef int worker, area
        cdef size_t area_bytes, slack
        key, index, self.start, self.count, sobol = task
        if self.count <= 0:
            raise ValueError(f"task must have a positive count, got {task}")
        self.kernel, self.who = kernel, identify(key, index)
        self.blocks = (self.count - 1) // kernel.block + 1
        self.records = np.empty((self.blocks, kernel.outputs, record_length(kernel.size, sobol)))
        self.record_bytes = 8 * self.records.shape[1] * self.records.shape[2]
        self.control.job = <void*>self
        if sobol:
            check_run_of_points(self.start, self.count)
            self.scrambling = Scrambling(key, index, kernel.sobol_dimensions)
        self.batch = max(1, min(kernel.batch, self.blocks // FEWEST_BATCHES))
        self.batches = (self.blocks - 1) // self.batch + 1
        if kernel.pooled:
            self.pools = aligned_zeros((self.batches, kernel.pooled))
        self.workers = max(1, min(workers, self.batches))
        self.tiles = <Tile*>calloc(self.workers, sizeof(Tile))
        if not self.tiles:
            raise MemoryError
        for worker in range(self.workers):
            tile = &self.tiles[worker]
            tile.size, tile.control = kernel.size, &self.control
            tile.sees_signals = on_main_thread and worker == 0
            tile.records = <double*>malloc(self.record_bytes + 128)
            if not tile.records:
                raise MemoryError
            if sobol:
                tile.sobol = &self.scrambling.sobol
            for area in range(MAX_AREAS):
                area_bytes = kernel.area_rows[area] * kernel.lanes * sizeof(double)
                if not area_bytes:
                    continue
                tile.allocation[area] = malloc(area_bytes + ROW_ALIGN)
                if not tile.allocation[area]:
                    raise MemoryError
                tile.area[area] = <Vec*>((<size_t>tile.allocation[area] | (ROW_ALIGN - 1)) + 1)
                slack = <char*>tile.area[area] - <char*>tile.allocation[area]
                forbid(tile.allocation[area], slack)
                forbid(<char*>tile.area[area] + area_bytes, ROW_ALIGN - slack)

    def __dealloc__(self):
        cdef int worker, area
        if self.tiles:
            for worker in range(self.workers):
                free(self.tiles[worker].records)
                for area in range(MAX_AREAS):
                    free(self.tiles[worker].allocation[area])
            free(self.tiles)

    cdef inline int64_t block_count(self, Py_ssize_t block) noexcept nogil:
        return min(self.kernel.block, self.count - <int64_t>block * self.kernel.block)

    cdef void run_block(self, Py_ssize_t block, Tile* tile) noexcept nogil:
        cdef int64_t count = self.block_count(block)
        tile.start = self.start + <uint64_t>block * self.kernel.block
        tile.seen = 0
        memset(tile.records, 0, self.record_bytes)
        seed(&tile.stream, self.who, tile.start, FOR_SAMPLES)
        while tile.seen < count and not self.control.cancelled:
            tile.valid = min(self.kernel.lanes, count - tile.seen)
            tile.n = (tile.valid + LANE_STEP - 1) // LANE_STEP * (LANE_STEP // WIDTH)
            if not self.kernel.simulate(tile):
                self.control.cancelled = True
            tile.seen += tile.valid
            tile.start += tile.valid
        memcpy(&self.records[block, 0, 0], tile.records, self.record_bytes)

    cdef void run_batch(self, Py_ssize_t batch, Tile* tile) noexcept nogil:
        cdef Py_ssize_t block
        if self.kernel.pooled:
            tile.pool = &self.pools[batch, 0]
        for block in range(batch * self.batch, min(self.blocks, (batch + 1) * self.batch)):
            self.run_block(block, tile)

    def run_openmp(self):
        cdef Py_ssize_t batch
        for batch in prange(self.batches, nogil=True, schedule="dynamic", num_threads=self.workers):
            self.run_batch(batch, &self.tiles[threadid()])

    def run_share(self, int worker):
        """One worker's blocks, without OpenMP."""
        cdef Py_ssize_t batch = worker
        if not 0 <= worker < self.workers:
            raise IndexError(worker)
        with nogil:
            while batch < self.batches:
                self.run_batch(batch, &self.tiles[worker])
                batch += self.workers

    def cancel(self):
        self.control.cancelled = True

    def merged(self):
        """The task's records, shape (outputs, length); None if the kernel gave up."""
        cdef Py_ssize_t block, output
        error, self.error = self.error, None
        if error is not None:
            raise error
        if self.control.cancelled:
            return None
        for block in range(1, self.blocks):
            for output in range(self.kernel.outputs):
                merge_records(
                    &self.records[0, output, 0], <double>block * self.kernel.block,
                    &self.records[block, output, 0], self.block_count(block),
                    self.kernel.size, self.scrambling is not None,
                )
        for output in range(self.kernel.outputs):
            finish_record(
                &self.records[0, output, 0], self.count, self.kernel.size,
                self.scrambling is not None,
            )
        return self.records.base[0].copy()

    def pool(self):
        """The task's pooled sums."""
        return np.sum(self.pools, axis=0)

    def trace(self):
        """Run a task of one tile. Returns its noise (rows, count), values (count, box, outputs).

        The values are NaN if the kernel gave up.
        """
        if self.count > self.kernel.lanes or self.count % LANE_STEP:
            raise ValueError(f"count must fill one tile, in steps of 16, got {self.count}")
        noise = np.empty((self.kernel.noise_rows + 1, self.count))
        values = np.full((self.kernel.outputs, self.kernel.size, self.count), np.nan)
        cdef double[:, ::1] noise_view = noise
        cdef double[:, :, ::1] values_view = values
        self.tiles[0].traced_noise = &noise_view[0, 0]
        self.tiles[0].traced_values = &values_view[0, 0, 0]
        self.run_batch(0, self.tiles)
        self.tiles[0].traced_noise = self.tiles[0].traced_values = NULL
        return noise[:self.kernel.noise_rows], values.T
