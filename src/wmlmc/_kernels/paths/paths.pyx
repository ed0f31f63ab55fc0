# The path kernel: draws noise, takes every coupled path through its program's actions, and runs
# the payoffs' code on what the observers saw. It knows no model and no observer.
#
# A sample is a bundle of paths on the same noise. For each scenario (the base case, then the bumps
# that Greeks need) come the fine paths, then the coarse ones. Antithetic twins are neighbours.
# An observed row holds a scenario's whole bundle, so that one instruction serves all its paths.

cdef enum:
    DRAWS
    COARSE_NOISE
    PATHS
    SAVED_PATHS
    SCRATCH
    SKELETON
    OBSERVED
    VALUES
    CORRELATED
    MACHINE_ROWS
    MACHINE_CACHE
    SHIFTS

cdef struct Cursor:  # how far a tile's paths have come
    Step blank, fine, coarse  # the first is for dates
    Walk walk
    Py_ssize_t interval
    int64_t group
    bint begun
    bint cum_dividend  # If it pauses at a base time, it does so before that date's dividends.

cdef Step NO_STEP  # all zeros


@cython.final
cdef class PathKernel(Kernel):
    """One level of a `Program`. `addresses` stand in for its `Call`s that have none.

    It moves `only` the "fine" paths or the "coarse" ones, if a client asks for that.
    """

    cdef Layout layout
    cdef Grid grid
    cdef Skeleton skeleton
    cdef Shifts shifts
    cdef Timeline timeline
    cdef bint fused, checks_state, reflects
    cdef int home  # the area that holds the paths
    cdef Py_ssize_t home_rows  # from one scenario's paths to the next's
    cdef Py_ssize_t skipped  # a moment whose observer has nothing to do, or -1
    cdef Py_ssize_t watched  # the number of base intervals whose steps anything watches
    cdef int parts, signs, fine_paths, bundle, scenarios, path_rows, mixed, table_count
    cdef int64_t groups  # of `parts` fine steps, in a base interval
    cdef double step_work, output_work, reversion
    cdef list owned  # what the pointers below point into
    cdef const Routine* payoffs
    cdef const Table* tables  # [scenario, fine or coarse, table]
    cdef const double[::1] times
    cdef const double[:, ::1] starts, mixing
    cdef double[:, ::1] scalars  # of the payoffs' code, by scenario
    cdef const double[:, :, ::1] parameters
    cdef const int64_t[::1] alive_rows  # of the barriers at which importance sampling reflects
    cdef double[:, :, ::1] steering
    cdef const int64_t[::1] positions
    cdef const int64_t[:, ::1] order
    cdef Watched watched_rows

    def __init__(self, program, int level, addresses=None, only=None):
        cdef bint coupled = level and only != "fine"
        self.owned = []
        self.size = 2 if coupled else 1
        self.parts = program.refinement if coupled else 1
        self.signs = 2 if program.antithetic else 1
        self.fine_paths = self.signs * (only != "coarse") * (2 if coupled and program.swap else 1)
        self.bundle = self.fine_paths + (self.signs * (1 + program.swaps_coarse) if coupled else 0)
        self.watched_rows = read_watched(program, self.owned)
        self.read_model(program, level)
        self.read_payoffs(program, addresses)
        self.read_grid(program, level)
        self.read_timeline(program, addresses)
        if program.mixture:
            self.read_mixture(program, program.exposure(level))
        self.lanes, self.block = program.lanes(level), program.block(level)
        self.step_work = program.step_work * self.parts
        self.area_rows[DRAWS] = self.parts * self.layout.noise_rows
        self.area_rows[COARSE_NOISE] = self.layout.noise_rows
        self.area_rows[CORRELATED] = (self.parts + 1) * self.mixed
        self.home, self.home_rows, self.skipped = PATHS, self.bundle * self.path_rows, -1
        if program.keeps_only_last_price:  # The paths can then move in that price's own row.
            self.home, self.home_rows = OBSERVED, self.bundle * self.payoffs.rows
            if not program.dynamics.schemes[0].logarithmic:
                self.skipped = 2 * self.grid.intervals + 1
        self.area_rows[self.home] = self.scenarios * self.home_rows
        if self.continues_after_forecast():
            self.area_rows[SAVED_PATHS] = self.area_rows[PATHS]
        self.area_rows[SCRATCH] = WORK_ROWS + SCRATCH_ROWS
        self.area_rows[SKELETON] = (self.skeleton.knots + 1) * self.layout.factors
        self.area_rows[OBSERVED] = self.scenarios * self.bundle * self.payoffs.rows
        self.area_rows[VALUES] = self.size

    cdef read_model(self, program, level):
        cdef Layout* layout = &self.layout
        cdef int scenario, side, number
        model = program.dynamics
        self.starts, self.parameters = program.starts, program.parameters
        self.scenarios, layout.state_rows = self.starts.shape[0], self.starts.shape[1]
        self.path_rows = layout.path_rows = layout.state_rows + program.forecast_rows
        layout.loading[0], layout.loading[1] = model.loading
        (
            layout.factors, layout.normal_rows, layout.noise_rows, layout.area_row, _, _,
            layout.jump_size_row, layout.jump_count_row,
        ) = program.noise
        self.reversion = model.reversion if program.tilted else 0.0
        self.checks_state, self.table_count = program.checks_state, len(model.tables)
        if model.mixing is not None:
            self.mixing, self.mixed = model.mixing, len(model.mixing)
            layout.mixed = self.mixed
            require(self.mixing.shape[1] <= layout.factors, "the mixing must fit the factors")
        cdef Table* tables = <Table*>allocate(
            2 * self.scenarios * self.table_count * sizeof(Table), self.owned
        )
        for side in range(self.size if self.table_count else 0):
            given = program.tables(level - side)
            for scenario in range(self.scenarios):
                for number in range(self.table_count):
                    tables[(2 * scenario + side) * self.table_count + number] = load_table(
                        given[scenario][number], self.owned
                    )
        self.tables = tables

    cdef read_timeline(self, program, addresses):
        self.timeline = timeline_of(program, addresses)
        cdef Actions actions = self.timeline.actions
        rows = [self.path_rows, self.payoffs.rows, WORK_ROWS, self.layout.noise_rows, self.mixed]
        rows += [self.timeline.drawn_rows, bool(program.mixture), 0, 0, 0]
        actions.check(rows, self.parameters.shape[2], self.table_count)
        require(
            self.timeline.intervals == self.grid.intervals
            and self.parameters.shape[0] == self.scenarios
            and self.parameters.shape[1] in (1, self.grid.intervals),
            "the parameters and the timeline must fit the scenarios and the grid",
        )
        self.watched = program.watches[0].until if program.watches else 0
        self.fused = is_due(&self.timeline.fixed, TWIN_STEPS) and self.fine_paths == self.signs == 2
        self.area_rows[MACHINE_ROWS] = actions.register_rows
        self.area_rows[MACHINE_CACHE] = (actions.cache_size + LANE_STEP - 1) // LANE_STEP

    cdef read_payoffs(self, program, addresses):
        cdef int scenario
        self.payoffs = load_routine(program.code, addresses, self.owned)
        self.output_work = 1.0 + <double>self.payoffs.body_length / self.payoffs.output_count
        self.scalars, self.outputs = program.scalars(), self.payoffs.output_count
        require(
            self.scalars.shape[0] == self.scenarios
            and self.scalars.shape[1] >= self.payoffs.scalar_count,
            "the payoffs' scalars must fit the scenarios",
        )
        for scenario in range(self.scenarios):
            run_prologue(self.payoffs, &self.scalars[scenario, 0])

    cdef read_grid(self, program, level):
        self.times = program.times
        self.grid = Grid(&self.times[0], self.times.shape[0] - 1, program.refinement ** level)
        self.noise_rows = self.grid.intervals * self.grid.steps * self.layout.noise_rows
        self.groups = self.grid.steps // self.parts
        bridge = program.skeleton(level)
        self.positions, self.order = bridge.positions, bridge.order
        self.sobol_dimensions = bridge.dimensions
        self.skeleton = Skeleton(
            self.positions.shape[0] - 1, &self.positions[0], &self.order[0, 0], bridge.covers_extras
        )

    cdef read_mixture(self, program, exposure):
        mixture = program.mixture
        cdef const double[:, ::1] parts = mixture.parts, slopes
        cdef const double[::1] offsets, thresholds = np.cumsum(mixture.shares)
        cdef const int64_t[::1] spans = exposure.spans
        slopes, constants = exposure.log_densities(mixture.parts)
        offsets = constants + np.log(mixture.shares)
        width = (np.max(spans, initial=0) + 1) * self.layout.factors + 2 * bool(exposure.intensity)
        require(
            parts.shape[0] == slopes.shape[0] == offsets.shape[0] == thresholds.shape[0]
            and parts.shape[1] == slopes.shape[1] >= width
            and spans.shape[0] == self.grid.intervals,
            "the mixture must fit the noise and the grid",
        )
        alive = [watch.rows["alive"] for watch in program.watches if "alive" in watch.rows]
        self.alive_rows, self.layout.counted = np.array(alive, np.int64), bool(exposure.intensity)
        self.owned += [parts, slopes, offsets, thresholds, spans]
        self.shifts = Shifts(
            parts.shape[0], parts.shape[1], &parts[0, 0], &slopes[0, 0], &offsets[0],
            &thresholds[0], &spans[0], exposure.steps, self.sobol_dimensions, NULL,
        )
        self.sobol_dimensions, self.reflects = self.sobol_dimensions + 1, mixture.reflects
        self.area_rows[SHIFTS] = shift_rows(&self.shifts)

    def steer(self, double[:, :, ::1] steering):
        """From now on sample `s` has the part `steering[s, 0]`, and leaves its totals beside it."""
        if steering.shape[1] != 2 or steering.shape[2] != self.shifts.width:
            raise ValueError(f"steering must have the shape (samples, 2, {self.shifts.width})")
        self.steering, self.shifts.steering = steering, &steering[0, 0, 0]

    cdef inline bint is_due(self, Py_ssize_t moment) noexcept nogil:
        return is_due(&self.timeline.dates, moment)

    cdef bint continues_after_forecast(self) noexcept:
        cdef Py_ssize_t boundary
        for boundary in range(1, self.grid.intervals + 1):
            if self.is_due(2 * boundary) and self.needs_path_at(boundary):
                return True
        return False

    cdef inline bint needs_path_at(self, Py_ssize_t boundary) noexcept nogil:
        """Whether anything but a forecast reads the paths at this base time, or later."""
        cdef const Py_ssize_t* starts = self.timeline.dates.starts
        return starts[2 * self.grid.intervals + 2] > starts[2 * boundary + 1] or (
            self.watched >= boundary
        )

    cdef inline void point_at(self, Step* step, Tile* tile, int scenario, int path) noexcept nogil:
        cdef Py_ssize_t n = tile.n, row = scenario * self.home_rows + path * self.path_rows
        step.banks[IN_STATE] = tile.area[self.home] + row * n
        step.banks[IN_OBSERVED] = (
            tile.area[OBSERVED] + scenario * self.payoffs.rows * step.stride + path * n
        )
        step.sign = -1.0 if path & (self.signs - 1) else 1.0

    cdef inline void enter(self, Step* step, int scenario, Py_ssize_t interval) noexcept nogil:
        step.parameters = &self.parameters[scenario, min(interval, self.parameters.shape[1] - 1), 0]
        step.tables = self.tables + (2 * scenario + step.coarse) * self.table_count
        step.interval, step.interval_start = interval, self.times[interval]

    cdef void visit(
        self, Step* step, Tile* tile, const Agenda* agenda, Py_ssize_t number, Py_ssize_t boundary
    ) noexcept nogil:
        """Take every path through one list of actions, at a base time."""
        cdef int scenario, path
        step.time = self.times[boundary]
        for scenario in range(self.scenarios):
            self.enter(step, scenario, max(0, boundary - 1))
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                step.coarse = path >= self.fine_paths
                perform_list(agenda, number, step, 0, True)
            step.coarse = False

    cdef void begin(self, Step* step, Tile* tile) noexcept nogil:
        cdef int scenario, path, row
        cdef double start
        for scenario in range(self.scenarios):
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                for row in range(self.path_rows):
                    start = self.starts[scenario, row] if row < self.layout.state_rows else 0.0
                    fill(step.banks[IN_STATE] + row * tile.n, start, tile.n)
        if is_due(&self.timeline.fixed, BEGIN):
            self.visit(step, tile, &self.timeline.fixed, BEGIN, 0)

    cdef inline void move(self, Step* step, int kind, Py_ssize_t interval) noexcept nogil:
        if step.tape and step.tape.pooled_factors:
            new_entry(&POOL_LOADINGS, step)
        perform_list(&self.timeline.fixed, kind, step, interval, False)

    cdef void move_fine(
        self, Step* step, const Step* group, Tile* tile, Py_ssize_t interval, bint smooth
    ) noexcept nogil:
        """`group` is the coarse step, which holds the noise of all the fine ones."""
        cdef double root_h = sqrt(step.h)
        cdef int scenario, part, draw, path
        cdef Py_ssize_t n = tile.n
        cdef Py_ssize_t watching = self.grid.intervals if smooth else interval  # past every watch
        cdef bint affine
        step.weight = step.h
        for scenario in range(self.scenarios):
            self.enter(step, scenario, interval)
            for path in range(self.fine_paths):
                self.point_at(step, tile, scenario, path)
                for part in range(self.parts):
                    # The twins of Giles and Szpruch take a coarse step's draws in reverse.
                    draw = part if path < self.signs else self.parts - 1 - part
                    step.banks[IN_NOISE] = group.banks[IN_DRAWS] + draw * self.layout.noise_rows * n
                    step.banks[IN_CORRELATED] = group.banks[IN_CORRELATED] + draw * self.mixed * n
                    step.banks[IN_DRAWS] = step.banks[IN_NOISE]
                    step.time = group.time + part * step.h
                    affine = smooth and part == self.parts - 1
                    step.scale = 0.0 if affine else step.sign * root_h
                    self.move(step, FINE_AFFINE_STEP if affine else FINE_STEP, watching)

    cdef void move_coarse(
        self, Step* step, Step* fine, Tile* tile, Py_ssize_t interval, bint smooth
    ) noexcept nogil:
        cdef Py_ssize_t n = tile.n, stride = self.layout.noise_rows * n, mixed = self.mixed * n
        cdef const Vec* draws = step.banks[IN_DRAWS]
        cdef Vec* noise = take_rows(step.tape, stride) if step.tape else tile.area[COARSE_NOISE]
        cdef Vec* correlated = step.banks[IN_CORRELATED]
        cdef double root_h = sqrt(fine.h)
        cdef double tilt = reversion_of(fine, self.reversion).decay if self.reversion else 1.0
        cdef int scenario, path, known = self.parts - smooth
        cdef Py_ssize_t brownian = self.layout.factors * n
        cdef double last = coarsen(draws, stride, brownian, self.parts, known, tilt, noise)
        if self.layout.area_row >= 0:
            coarsen_area(&self.layout, draws, self.parts, n, noise)
        step.banks[IN_NOISE], step.banks[IN_CORRELATED] = noise, correlated + self.parts * mixed
        if mixed:
            coarsen(correlated, mixed, mixed, self.parts, known, tilt, step.banks[IN_CORRELATED])
        step.weight = last * last * fine.h
        for scenario in range(self.scenarios):
            self.enter(step, scenario, interval)
            for path in range(self.fine_paths, self.bundle):
                self.point_at(step, tile, scenario, path)
                step.scale = step.sign * root_h
                step.order = -1.0 if path >= self.fine_paths + self.signs else 1.0
                self.move(step, COARSE_AFFINE_STEP if smooth else COARSE_STEP, interval)

    cdef void move_fused(
        self, Step* step, const Step* group, Tile* tile, Py_ssize_t interval
    ) noexcept nogil:
        cdef int scenario
        step.scale, step.parts = sqrt(step.h), self.parts
        step.banks[IN_NOISE] = group.banks[IN_DRAWS]
        step.banks[IN_CORRELATED] = group.banks[IN_CORRELATED]
        for scenario in range(self.scenarios):
            self.enter(step, scenario, interval)
            self.point_at(step, tile, scenario, 0)
            perform_list(&self.timeline.fixed, TWIN_STEPS, step, 0, False)
        step.parts = 1

    cdef inline void correlate_assets(self, Step* group, Tile* tile) noexcept nogil:
        """Every path of the bundle shares this, in every scenario."""
        cdef Py_ssize_t n = tile.n, vectors = self.mixed * n
        cdef Vec* out = tile.area[CORRELATED]
        cdef int part
        if group.tape:
            out = take_rows(group.tape, (self.parts + 1) * vectors)
        group.banks[IN_CORRELATED] = out
        for part in range(self.parts):
            correlate(
                &self.mixing[0, 0], self.mixed, self.mixing.shape[1],
                group.banks[IN_DRAWS] + part * self.layout.noise_rows * n, n, out + part * vectors,
            )

    cdef inline void move_all(
        self, Step* fine, Step* coarse, Tile* tile, Py_ssize_t interval, bint smooth
    ) noexcept nogil:
        """One coarse step of every path, from `coarse.time`, on the coarse step's draws."""
        if self.mixed:
            self.correlate_assets(coarse, tile)
        if self.fused and not (smooth or interval < self.watched or fine.tape):
            self.move_fused(fine, coarse, tile, interval)
            return
        self.move_fine(fine, coarse, tile, interval, smooth)
        if self.size == 2:
            self.move_coarse(coarse, fine, tile, interval, smooth)

    cdef void move_to_forecast(
        self, Step* fine, Step* coarse, Step* blank, Tile* tile, Py_ssize_t interval
    ) noexcept nogil:
        """End an interval with the last noise unseen. If the paths go on, do it again in full."""
        cdef Py_ssize_t vectors = self.area_rows[PATHS] * tile.n
        cdef bint again = self.needs_path_at(interval + 1)
        if again:
            fine.interval = interval
            transfer(fine, tile.area[SAVED_PATHS], tile.area[PATHS], vectors)
        fine.repeated = coarse.repeated = again
        self.move_all(fine, coarse, tile, interval, True)
        self.observe(blank, tile, 2 * interval + 2)
        fine.repeated = coarse.repeated = 0.0
        if again:
            transfer(fine, tile.area[PATHS], tile.area[SAVED_PATHS], vectors)
            self.move_all(fine, coarse, tile, interval, False)

    cdef inline void observe(self, Step* step, Tile* tile, Py_ssize_t moment) noexcept nogil:
        if self.is_due(moment) and moment != self.skipped:
            self.visit(step, tile, &self.timeline.dates, moment, moment // 2)

    cdef bint finish(self, Step* step, Tile* tile) noexcept nogil:
        cdef int scenario, path
        for scenario in range(self.scenarios if self.checks_state else 0):
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                if not all_finite(step.banks[IN_STATE], self.layout.state_rows * tile.n):
                    return False
        if is_due(&self.timeline.fixed, FINISH):
            self.visit(step, tile, &self.timeline.fixed, FINISH, self.grid.intervals)
        return not step.failed

    cdef inline Vec* pay(self, Vec* rows, int scenario, int output, Py_ssize_t n) noexcept nogil:
        """The bundle's next output, from the observed rows. NULL if the user's code failed."""
        cdef Py_ssize_t stride = self.bundle * n
        rows += scenario * self.payoffs.rows * stride
        if not run_body(self.payoffs, output, rows, &self.scalars[scenario, 0], stride):
            return NULL
        return rows + self.payoffs.outputs[output].row * stride

    cdef inline void average_box(self, Vec* out, const Vec* paid, Py_ssize_t n) noexcept nogil:
        average(out, paid, self.fine_paths, n)
        if self.size == 2:
            average(out + n, paid + self.fine_paths * n, self.bundle - self.fine_paths, n)

    cdef bint settle(self, Tile* tile) noexcept nogil:
        """Record the values of scenario 0. A `Pass` settles its own scenarios."""
        cdef Py_ssize_t output
        cdef Vec* rows
        for output in range(self.outputs):
            rows = self.pay(tile.area[OBSERVED], 0, output, tile.n)
            if not rows:
                return False
            self.average_box(tile.area[VALUES], rows, tile.n)
            record(tile, output, tile.area[VALUES])
            if not carry_on(tile, self.output_work):
                return False
        return True

    cdef inline void clear(self, Step* step, Tile* tile) noexcept nogil:
        cdef Py_ssize_t n = tile.n
        step[0] = NO_STEP
        step.layout, step.n, step.stride = &self.layout, n, self.bundle * n
        step.parts, step.order, step.origin = 1, 1.0, self.times[0]
        step.banks[IN_WORK], step.scratch = tile.area[SCRATCH], tile.area[SCRATCH] + WORK_ROWS * n
        step.registers, step.cache = tile.area[MACHINE_ROWS], <double*>tile.area[MACHINE_CACHE]

    cdef bint prepare(self, Cursor* at, Tile* tile) noexcept nogil:
        """Stand at time 0, and draw what must be known of the whole path."""
        self.clear(&at.blank, tile)  # one by one: to copy fields just written stalls the processor
        self.clear(&at.fine, tile)
        self.clear(&at.coarse, tile)
        at.coarse.parts, at.coarse.coarse = self.parts, True
        if at.fine.cache:
            memset(at.fine.cache, 0, self.timeline.actions.cache_size * sizeof(double))
        at.walk, at.interval, at.group = Walk(0, 0, tile.area[SKELETON]), 0, 0
        at.begun = at.cum_dividend = False
        if tile.sobol:
            draw_skeleton(tile, &self.layout, &self.grid, &self.skeleton, at.walk.points)
        if self.shifts.parts:
            if self.shifts.steering and tile.start + tile.valid > <uint64_t>self.steering.shape[0]:
                return False
            pick_parts(tile, &self.shifts, tile.area[SHIFTS])
        return True

    cdef bint advance(self, Cursor* at, Tile* tile, int64_t groups) noexcept nogil:
        """By so many groups of fine steps, or to the end."""
        cdef Py_ssize_t interval
        cdef double length, h
        if not at.begun:
            at.begun = True
            self.begin(&at.blank, tile)
            self.observe(&at.blank, tile, 0)
            self.observe(&at.blank, tile, 1)
        while (groups or at.group == self.groups) and at.interval < self.grid.intervals:
            interval = at.interval
            length = self.times[interval + 1] - self.times[interval]
            h = length / self.grid.steps if self.grid.steps > 1 else length
            at.fine.h, at.coarse.h = h, h * self.parts
            while at.group < self.groups:
                if not groups:
                    return True
                if not self.move_group(at, tile):
                    return False
                at.group, groups = at.group + 1, groups - 1
            if at.cum_dividend and not groups:
                return True
            if is_due(&self.timeline.dividends, interval):
                self.visit(&at.blank, tile, &self.timeline.dividends, interval, interval + 1)
            self.observe(&at.blank, tile, 2 * interval + 3)
            at.interval, at.group = interval + 1, 0
        return True

    cdef inline bint move_group(self, Cursor* at, Tile* tile) noexcept nogil:
        cdef Py_ssize_t interval = at.interval, vectors = self.layout.noise_rows * tile.n
        cdef double h = at.fine.h
        cdef int part
        if at.fine.tape:  # the noise is drawn where it will be kept
            tile.area[DRAWS] = take_rows(at.fine.tape, self.parts * vectors)
        draw_steps(
            tile, &self.layout, &self.grid, &self.skeleton, &at.walk, h, self.parts,
            tile.area[DRAWS],
        )
        for part in range(self.parts if self.shifts.parts else 0):
            shift_step(
                &self.shifts, &self.layout, tile.area[SHIFTS], tile.n, interval,
                interval * self.grid.steps + at.group * self.parts + part, h,
                tile.area[DRAWS] + part * vectors,
            )
        trace_noise(tile, tile.area[DRAWS], self.parts * self.layout.noise_rows)
        if self.reflects:
            self.reflect(tile)
        at.coarse.banks[IN_DRAWS] = tile.area[DRAWS]
        at.coarse.time = self.times[interval] + at.group * at.coarse.h
        if at.group == self.groups - 1 and self.is_due(2 * interval + 2):
            self.move_to_forecast(&at.fine, &at.coarse, &at.blank, tile, interval)
        else:
            self.move_all(&at.fine, &at.coarse, tile, interval, False)
        return not (at.fine.failed or at.coarse.failed) and carry_on(tile, self.step_work)

    cdef void reflect(self, Tile* tile) noexcept nogil:
        """The whole bundle follows its first path, and so stays coupled."""
        cdef Py_ssize_t i, n = tile.n
        cdef Vec* alive = tile.area[SHIFTS] + (shift_rows(&self.shifts) - 1) * n
        cdef const Vec* own
        cdef Py_ssize_t number
        fill(alive, 1.0, n)
        for number in range(self.alive_rows.shape[0]):
            own = tile.area[OBSERVED] + self.alive_rows[number] * self.bundle * n
            for i in range(n):
                alive[i] = vmin(alive[i], own[i])
        reflect_steps(&self.layout, alive, n, self.parts, tile.area[DRAWS])

    cdef bint conclude(self, Cursor* at, Tile* tile) noexcept nogil:
        take_supplied(self, tile)
        if self.shifts.parts and not at.blank.banks[IN_LIKELIHOOD]:
            at.blank.banks[IN_LIKELIHOOD] = weigh_paths(tile, &self.shifts, tile.area[SHIFTS])
        return self.finish(&at.blank, tile)

    cdef bint observe_paths(self, Tile* tile) noexcept nogil:
        cdef Cursor at
        return self.prepare(&at, tile) and self.advance(&at, tile, -1) and self.conclude(&at, tile)

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        return self.observe_paths(tile) and self.settle(tile)


cdef inline void average(Vec* out, const Vec* x, int paths, Py_ssize_t n) noexcept nogil:
    """Of 1, 2 or 4 neighbouring paths."""
    cdef Py_ssize_t i
    if paths == 1:
        copy(out, x, n)
    elif paths == 2:
        for i in range(n):
            out[i] = 0.5 * (x[i] + x[n + i])
    else:
        for i in range(n):
            out[i] = 0.25 * ((x[i] + x[n + i]) + (x[2 * n + i] + x[3 * n + i]))


cdef bint all_finite(const Vec* x, Py_ssize_t n) noexcept nogil:
    cdef Vec even = splat(0.0), odd = splat(0.0)
    cdef Py_ssize_t i
    for i in range(0, n, 2):
        even += 0.0 * x[i]
        odd += 0.0 * x[i + 1]
    return total(even + odd) == 0.0
