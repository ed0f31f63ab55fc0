# The noise of inner paths, whose mean estimates a conditional expectation one period ahead.
#
# An inner path is a Sobol point under each lane's own digital shift, so each has the law of the
# model once it is weighted by its likelihood ratio. The period's Brownian sums come first.

@cython.final
cdef class InnerNoise:
    """Its rows hold a period's noise, then the digital shifts, and then the sums left to draw."""

    cdef PathKernel paths
    cdef const uint64_t[:, ::1] points
    cdef const double[::1] intensities  # of the assets that jump
    cdef Py_ssize_t longest  # period, in rows of noise
    cdef Py_ssize_t rows
    cdef double widening

    def __init__(self, PathKernel paths, schedule, int count):
        self.paths, self.intensities, self.widening = paths, schedule.intensities, schedule.widening
        self.longest = schedule.longest_period * paths.layout.noise_rows
        self.points = inner_points(count, self.longest)
        self.rows = 2 * self.longest + paths.layout.factors

    cdef inline void shift(self, Tile* tile, Vec* noise, int64_t steps) noexcept nogil:
        """Draw new digital shifts for a period of so many steps."""
        cdef Py_ssize_t vectors = steps * self.paths.layout.noise_rows * tile.n
        draw_bits(&tile.stream, <Bits*>(noise + self.longest * tile.n), vectors)

    cdef void draw(
        self, Py_ssize_t point, int64_t start, int64_t end, Py_ssize_t n, Vec* noise, Vec* ratios
    ) noexcept nogil:
        """Fill the noise of the steps from `start` to `end`, and its likelihood ratios."""
        cdef const Layout* layout = &self.paths.layout
        cdef const Bits* shifts = <const Bits*>(noise + self.longest * n)
        cdef Py_ssize_t i, row, stride = layout.noise_rows * n, jumping = self.intensities.shape[0]
        cdef int64_t step, steps = end - start
        cdef Bits coordinate
        for row in range(steps * layout.noise_rows):
            coordinate = splat_bits(self.points[point, row])
            for i in range(row * n, row * n + n):
                noise[i] = centred_uniform(shifts[i] ^ coordinate)
        for step in range(steps):
            normal_quantiles(noise + step * stride, layout.normal_rows * n)
        self.widen(noise, ratios, n)
        for row in range(jumping):
            for step in range(steps):
                favour_jumps(
                    noise + step * stride + (layout.jump_count_row + row) * n, ratios, n,
                    -expm1(-self.intensities[row] * step_length(&self.paths.grid, start + step)),
                    0.25 / (steps * jumping),
                )
        if steps > 1:
            self.bridge(start, end, n, noise)

    cdef void widen(self, Vec* sums, Vec* ratios, Py_ssize_t n) noexcept nogil:
        """Evenly spread points integrate far better a function that dies away in the tails."""
        cdef int factor, factors = self.paths.layout.factors
        cdef double widening = self.widening, fall = 0.5 * (1.0 - widening * widening)
        cdef Py_ssize_t i
        fill(ratios, factors * log(widening), n)
        for factor in range(factors):
            for i in range(n):
                ratios[i] += fall * sums[factor * n + i] * sums[factor * n + i]
                sums[factor * n + i] *= widening
        exp_row(ratios, ratios, n)

    cdef void bridge(self, int64_t start, int64_t end, Py_ssize_t n, Vec* noise) noexcept nogil:
        """Take the first step's normals for the period's sums, and fill in a Brownian bridge."""
        cdef const Grid* grid = &self.paths.grid
        cdef Py_ssize_t i, stride = self.paths.layout.noise_rows * n
        cdef Py_ssize_t vectors = self.paths.layout.factors * n
        cdef Vec* ahead = noise + 2 * self.longest * n
        cdef double h, root_h, pull, deviation, left = time_at(grid, end) - time_at(grid, start)
        cdef int64_t position
        for i in range(vectors):
            ahead[i] = sqrt(left) * noise[i]
        for position in range(start, end - 1):
            h = step_length(grid, position)
            root_h, pull, deviation = sqrt(h), sqrt(h) / left, sqrt(max(0.0, 1.0 - h / left))
            for i in range(vectors):
                noise[i] = pull * ahead[i] + deviation * noise[stride + i]
                ahead[i] -= root_h * noise[i]
            noise, left = noise + stride, left - h
        pull = 1.0 / sqrt(step_length(grid, end - 1))
        for i in range(vectors):
            noise[i] = pull * ahead[i]


cdef void favour_jumps(
    Vec* uniforms, Vec* ratios, Py_ssize_t n, double chance, double wanted
) noexcept nogil:
    """Give a jump the chance `wanted`. Both ends are stretched, as the mirror image swaps them."""
    cdef double inside = chance / wanted, outside = (0.5 - chance) / (0.5 - wanted)
    cdef Py_ssize_t i
    cdef Vec size, moved
    cdef Mask jumps
    for i in range(n if 0 < chance < wanted else 0):
        size = vabs(uniforms[i])
        jumps = at_most(splat(0.5 - wanted), size)
        moved = select(jumps, 0.5 - inside * (0.5 - size), outside * size)
        uniforms[i] = select(at_most(splat(0.0), uniforms[i]), moved, -moved)
        ratios[i] *= select(jumps, splat(inside), splat(outside))
