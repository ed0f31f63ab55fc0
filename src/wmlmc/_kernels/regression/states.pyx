# Saves the states of paths on some dates, for a regression to be fitted on or for the user.

cdef enum:
    NESTED_LANES = 128  # Tiles are narrow where each path has many inner paths.


@cython.final
cdef class StatesKernel(Kernel):
    """Fills `states[stop, row, path]`, where `stops` count steps and begin with 0.

    The caller puts the model's starting rows in `states[0]`. Each path's Brownian noise is
    multiplied by its entry of `widths`. Sample `s` is path `s` modulo the number of paths.
    """

    cdef PathKernel paths
    cdef const int64_t[::1] stops
    cdef double[:, :, ::1] states
    cdef const double[::1] widths

    def __init__(self, PathKernel paths, stops, states, widths):
        self.paths, self.stops, self.states, self.widths = paths, stops, states, widths
        self.size, self.outputs, self.lanes, self.block = 1, 1, NESTED_LANES, 2 * NESTED_LANES
        shape = len(stops), state_size(paths), len(widths)
        if states.shape != shape or len(widths) % self.block:
            raise ValueError(f"states must be {shape}, in whole blocks, got {states.shape}")
        self.area_rows[0] = branch_rows(paths) + paths.layout.noise_rows

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef const Layout* layout = &self.paths.layout
        cdef Py_ssize_t i, n = tile.n, first = tile.start % self.states.shape[2]
        cdef Py_ssize_t stop, row, stride = self.states.shape[2] // WIDTH
        cdef const Vec* widths = <const Vec*>&self.widths[first]
        cdef Branch branch
        cdef Vec* noise = start_branch(&branch, self.paths, tile, tile.area[0])
        cdef Vec* state = branch.tile.area[self.paths.home]
        for row in range(layout.state_rows):
            copy(state + row * n, <Vec*>&self.states[0, row, first], n)
        for stop in range(self.stops.shape[0]):
            for _ in range(self.stops[stop - 1] if stop else 0, self.stops[stop]):
                draw_step(tile, layout, NULL, NULL, &branch.at.walk, 0.0, noise)
                for row in range(layout.factors):
                    for i in range(n):
                        noise[row * n + i] *= widths[i]
                if not replay(&branch, self.paths, noise, 1):
                    return False
            copy_state(self.paths, &branch.tile, <Vec*>&self.states[stop, 0, first], stride, False)
        return carry_on(tile, branch.tile.work / (n * WIDTH))
