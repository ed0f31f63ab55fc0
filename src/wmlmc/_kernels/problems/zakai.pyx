# The Zakai equation by semi-implicit Milstein steps (see `wmlmc.problems.Zakai`).
#
# A tridiagonal solve is one long chain of dependent steps, so a field is stored in strips of two
# vectors, [strip][point][2], whose chains the processor can overlap.

cdef enum:
    ZAKAI_DRAWS
    ZAKAI_COARSE_DRAWS
    ZAKAI_FIELDS
    ZAKAI_MASSES

cdef enum:
    STRIP = 2
    TIME_REFINEMENT = 4
    STEPS_A_RUN = 16 * TIME_REFINEMENT  # a strip stays in cache for this long

cdef struct Elimination:  # one row of the implicit matrix, factorised
    double from_left, inverse_pivot, from_right

cdef struct Mesh:
    Py_ssize_t cells  # the points are 0 to `cells`
    Py_ssize_t source, barrier  # the points at the start and at x = 0
    Py_ssize_t first_row  # of its field
    bint coarse_in_time
    double h, transport, milstein
    const Elimination* rows


cdef void factorise(double[:, ::1] rows, double drift, double diffusion) noexcept:
    """For the matrix with rows (-diffusion - drift, 1 + 2 diffusion, -diffusion + drift)."""
    cdef double left = diffusion + drift, right = diffusion - drift, inverse_pivot = 0.0
    cdef Py_ssize_t j
    for j in range(1, rows.shape[0]):
        rows[j, 0] = left * inverse_pivot
        inverse_pivot = 1.0 / (1.0 + 2.0 * diffusion - right * rows[j, 0])
        rows[j, 1], rows[j, 2] = inverse_pivot, right * inverse_pivot


cdef void start_strip(const Mesh* mesh, Vec* v) noexcept nogil:
    # A faint background keeps the far field clear of subnormal numbers.
    fill(v, 0.0, (mesh.cells + 1) * STRIP)
    fill(v + STRIP, TINY, (mesh.cells - 1) * STRIP)
    fill(v + mesh.source * STRIP, 1.0 / mesh.h, STRIP)


cdef inline void step_strip(const Mesh* mesh, const Vec* z, Vec* v) noexcept nogil:
    cdef Vec[STRIP] on_left, on_here, on_right, left, here, carried
    cdef Vec right, curvature
    cdef const Elimination* rows = mesh.rows
    cdef Elimination row
    cdef Py_ssize_t j, k, cells = mesh.cells
    for k in range(STRIP):
        curvature = mesh.milstein * (z[k] * z[k] - 1.0)
        on_left[k] = curvature + mesh.transport * z[k]
        on_right[k] = curvature - mesh.transport * z[k]
        on_here[k] = 1.0 - 2.0 * curvature
        left[k], here[k], carried[k] = v[k], v[STRIP + k], splat(0.0)
    for j in range(1, cells):
        row = rows[j]
        for k in range(STRIP):
            right = v[(j + 1) * STRIP + k]
            carried[k] = (
                on_left[k] * left[k] + on_here[k] * here[k] + on_right[k] * right
            ) + row.from_left * carried[k]
            v[j * STRIP + k] = carried[k]
            left[k], here[k] = here[k], right
    for k in range(STRIP):
        carried[k] = splat(0.0)
    for j in range(cells - 1, 0, -1):
        row = rows[j]
        for k in range(STRIP):
            carried[k] = row.from_right * carried[k] + row.inverse_pivot * v[j * STRIP + k]
            v[j * STRIP + k] = carried[k]


cdef void weigh_strip(const Mesh* mesh, const Vec* v, Vec* mass) noexcept nogil:
    cdef Vec running
    cdef Py_ssize_t j, k
    for k in range(STRIP):
        running = splat(0.0)
        for j in range(1, mesh.barrier):
            running += v[j * STRIP + k]
        mass[k] = mesh.h * (running + 0.5 * v[mesh.barrier * STRIP + k])


cdef inline Vec* strip_at(Tile* tile, const Mesh* mesh, Py_ssize_t strip) noexcept nogil:
    return tile.area[ZAKAI_FIELDS] + mesh.first_row * tile.n + strip * STRIP * (mesh.cells + 1)


@cython.final
cdef class ZakaiKernel(Kernel):
    """One node of a `problems.Zakai`, given as its box."""

    cdef Mesh[4] meshes
    cdef double[:, :, ::1] eliminations

    def __init__(self, problem, corners):
        cdef Mesh* mesh
        cdef double h, k
        cdef int corner
        index, (low, high) = corners[0], problem.DOMAIN
        self.size, self.outputs, self.noise_rows = len(corners), 1, problem.steps(index[1])
        self.lanes, self.block = problem.lanes, problem.block(index)
        self.eliminations = np.zeros((self.size, (high - low) << index[0], 3))
        for corner, (space, time) in enumerate(corners):
            mesh = &self.meshes[corner]
            h, k = 1.0 / (1 << space), problem.maturity / problem.steps(time)
            mesh.h, mesh.cells = h, (high - low) << space
            mesh.source, mesh.barrier = (problem.start - low) << space, -low << space
            mesh.coarse_in_time = time < index[1]
            mesh.transport = sqrt(problem.rho * k) / (2.0 * h)
            mesh.milstein = problem.rho * k / (2.0 * h * h)
            factorise(self.eliminations[corner], problem.mu * k / (2.0 * h), k / (2.0 * h * h))
            mesh.rows = <Elimination*>&self.eliminations[corner, 0, 0]
            mesh.first_row = self.area_rows[ZAKAI_FIELDS]
            self.area_rows[ZAKAI_FIELDS] += mesh.cells + 1
        self.area_rows[ZAKAI_DRAWS] = STEPS_A_RUN
        self.area_rows[ZAKAI_COARSE_DRAWS] = STEPS_A_RUN // TIME_REFINEMENT
        self.area_rows[ZAKAI_MASSES] = self.size

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t corner, strip, run, left = self.noise_rows, strips = tile.n // STRIP
        cdef Vec* masses = tile.area[ZAKAI_MASSES]
        cdef const Mesh* mesh
        for corner in range(self.size):
            mesh = &self.meshes[corner]
            for strip in range(strips):
                start_strip(mesh, strip_at(tile, mesh, strip))
        while left:
            run = min(left, STEPS_A_RUN)
            self.draw(tile, run)
            for corner in range(self.size):
                self.advance_field(tile, &self.meshes[corner], run)
            if not carry_on(tile, 0.2 * run * self.area_rows[ZAKAI_FIELDS]):
                return False
            left -= run
        for corner in range(self.size):
            mesh = &self.meshes[corner]
            for strip in range(strips):
                weigh_strip(
                    mesh, strip_at(tile, mesh, strip), masses + corner * tile.n + strip * STRIP
                )
        record(tile, 0, masses)
        return True

    cdef void draw(self, Tile* tile, Py_ssize_t steps) noexcept nogil:
        cdef Py_ssize_t step, i, n = tile.n
        cdef Vec* z = tile.area[ZAKAI_DRAWS]
        cdef Vec* coarse = tile.area[ZAKAI_COARSE_DRAWS]
        draw_normals(&tile.stream, z, steps * n)
        trace_noise(tile, z, steps)
        if self.meshes[self.size - 1].coarse_in_time:
            for step in range(steps // TIME_REFINEMENT):
                for i in range(n):
                    coarse[step * n + i] = 0.5 * (z[i] + z[n + i] + z[2 * n + i] + z[3 * n + i])
                z += TIME_REFINEMENT * n

    cdef void advance_field(self, Tile* tile, const Mesh* mesh, Py_ssize_t steps) noexcept nogil:
        cdef const Vec* z = tile.area[ZAKAI_DRAWS]
        cdef Vec* v
        cdef Py_ssize_t strip, step
        if mesh.coarse_in_time:
            z, steps = tile.area[ZAKAI_COARSE_DRAWS], steps // TIME_REFINEMENT
        for strip in range(tile.n // STRIP):
            v = strip_at(tile, mesh, strip)
            for step in range(steps):
                step_strip(mesh, z + step * tile.n + strip * STRIP, v)
