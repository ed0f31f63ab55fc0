# A level whose coarse partner is a cheaper contract: two path kernels, run one after the other in
# the same working rows. The first sums its noise into the second's (`wmlmc.process.proxies`).

@cython.final
cdef class ProxyKernel(Kernel):
    cdef Kernel fine, cheap
    cdef const Layout* cheap_layout
    cdef const int64_t[::1] holders, fresh_area
    cdef const double[:, ::1] weights
    cdef Py_ssize_t shared_rows  # of area 0. The cheap noise follows, and then both values.

    def __init__(self, Kernel fine, Kernel cheap, coarsening):
        cdef int area
        cdef PathKernel paths = (<RiskKernel>cheap).paths if type(cheap) is RiskKernel else cheap
        self.cheap_layout = &paths.layout
        self.pooled, self.batch = fine.pooled + cheap.pooled, fine.batch
        self.fine, self.cheap = fine, cheap
        self.holders, self.weights, self.fresh_area = coarsening
        self.size, self.outputs = 2, fine.outputs
        self.lanes, self.block = fine.lanes, fine.block
        self.sobol_dimensions = fine.sobol_dimensions
        self.noise_rows = fine.noise_rows + cheap.noise_rows
        for area in range(MAX_AREAS):
            self.area_rows[area] = max(fine.area_rows[area], cheap.area_rows[area])
        self.shared_rows = self.area_rows[0]
        self.area_rows[0] += cheap.noise_rows + 2 * self.outputs

    cdef void begin_noise(self, Tile* tile, Vec* rows) noexcept nogil:
        """Zero what the fine steps will add to, and draw the rest."""
        cdef const Layout* layout = self.cheap_layout
        cdef Py_ssize_t step, n = tile.n
        cdef int row
        for step in range(self.fresh_area.shape[0]):
            for row in range(layout.noise_rows):
                if row < layout.factors or (row == layout.area_row and not self.fresh_area[step]):
                    fill(rows, 0.0, n)
                elif row < layout.normal_rows:
                    draw_normals(&tile.stream, rows, n)
                else:
                    draw_uniforms(&tile.stream, rows, n)
                rows += n

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t output, n = tile.n
        cdef Vec* noise = tile.area[0] + self.shared_rows * n
        cdef Vec* values = noise + self.cheap.noise_rows * n
        cdef const Sobol* sobol = tile.sobol
        cdef Coarsening coarsening = Coarsening(
            self.cheap_layout, &self.holders[0], &self.weights[0, 0], noise
        )
        cdef bint finite
        self.begin_noise(tile, noise)
        tile.coarsening, tile.kept = &coarsening, values
        finite = self.fine.simulate(tile)
        tile.coarsening, tile.kept, tile.replayed, tile.sobol = NULL, values + n, noise, NULL
        tile.pool += self.fine.pooled
        finite = finite and self.cheap.simulate(tile)
        tile.pool -= self.fine.pooled
        tile.kept, tile.replayed, tile.sobol = NULL, NULL, sobol
        if finite:
            for output in range(self.outputs):
                record(tile, output, values + 2 * output * n)
        return finite
