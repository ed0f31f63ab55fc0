# The path kernel: draws noise, steps every coupled path, lets the payoff observe, and settles.
#
# A sample is a bundle of paths on the same noise. For each scenario (the base case, then the bumps
# that Greeks need) come the fine paths, then the coarse ones. Antithetic twins are neighbours.

cdef enum:
    DRAWS
    COARSE_NOISE
    PATHS
    SCRATCH
    VOL
    SKELETON
    SCENARIO_VALUES
    MIXED_VALUES

cdef enum:
    EVERY_TIME
    ON_DATES  # and then at maturity


@cython.final
cdef class PathKernel(Kernel):
    """One level of a `Program`. `callbacks` are the addresses of the user's step and payoff."""

    cdef Plan plan
    cdef Grid grid
    cdef Skeleton skeleton
    cdef Action stepper, settlement
    cdef Watch watch
    cdef Payment payment
    cdef bint jumps, bridged, needs_vol, smooth_last_step, tilted, coarse_area, fused
    cdef int parts, signs, fine_paths, bundle, scenarios, path_rows
    cdef double step_work
    cdef const double[::1] times, date_counts, table, weights, control_triggers
    cdef const double[:, ::1] starts, rates, terms, mix, control_means
    cdef double[:, :, ::1] discounts  # [scenario, EVERY_TIME or ON_DATES, time]
    cdef double date_share
    cdef list tables
    cdef size_t[:, ::1] table_addresses  # [scenario, fine or coarse]
    cdef const double[:, :, ::1] parameters
    cdef const int64_t[::1] positions
    cdef const int64_t[:, ::1] order

    def __init__(self, program, int level, callbacks=(0, 0)):
        self.size = 2 if level else 1
        self.parts = program.refinement if level else 1
        self.signs = 2 if program.antithetic else 1
        self.fine_paths = self.signs * (2 if level and program.swap else 1)
        self.bundle = self.fine_paths + (self.signs if level else 0)
        self.read_model(program)
        self.read_payoff(program)
        self.read_grid(program, level)
        self.read_tables(program, level)
        self.fused = self.stepper == step_linear and level and self.fine_paths == self.signs == 2
        self.fused &= not (self.bridged or self.watch.after_step)
        self.plan.user_step = <UserStep><size_t>callbacks[0]
        self.plan.user_payoff = <UserPayoff><size_t>callbacks[1]
        self.outputs = self.mix.shape[0] * self.terms.shape[0]
        self.lanes, self.block = program.lanes(level), program.block(level)
        self.step_work = program.step_work * self.parts
        self.area_rows[DRAWS] = self.parts * self.plan.noise_rows
        self.area_rows[COARSE_NOISE] = self.plan.noise_rows
        self.area_rows[PATHS] = self.scenarios * self.bundle * self.path_rows
        self.area_rows[SCRATCH], self.area_rows[VOL] = 4, 1
        self.area_rows[SKELETON] = (self.skeleton.knots + 1) * self.plan.factors
        self.area_rows[SCENARIO_VALUES] = self.scenarios * self.size
        self.area_rows[MIXED_VALUES] = self.size

    cdef read_model(self, program):
        cdef Plan* plan = &self.plan
        model = program.dynamics
        self.stepper, self.jumps = find_stepper(model.stepper), model.jumps
        self.starts, self.parameters, self.table = program.starts, program.parameters, model.table
        self.scenarios, plan.state_rows = self.starts.shape[0], self.starts.shape[1]
        plan.logarithmic, plan.milstein = model.logarithmic, model.milstein
        plan.assets, plan.reversion, plan.table = model.assets, model.reversion, &self.table[0]
        plan.loading[0], plan.loading[1] = model.loading
        plan.conditional = program.smoothing == "conditional"
        (
            plan.factors, plan.normal_rows, plan.noise_rows,
            plan.payoff_row, plan.jump_size_row, plan.jump_count_row,
        ) = program.noise
        self.tilted = program.tilted

    cdef read_payoff(self, program):
        cdef Plan* plan = &self.plan
        contract = program.contract
        self.watch = find_watch(contract.watch)
        if self.watch.within_step and not self.jumps:
            self.watch.after_step = NULL  # the bridge has seen the end of the step
        self.settlement = find_settlement(contract.settlement)
        self.terms, self.weights, self.mix = contract.terms, contract.weights, program.mix
        plan.geometric, plan.knock_in = contract.geometric, contract.knock_in
        plan.direction, plan.side = contract.direction, contract.side
        plan.level, plan.rebate, plan.weights = program.level, contract.rebate, &self.weights[0]
        self.path_rows = plan.state_rows + program.memory_rows
        self.bridged, self.coarse_area = contract.bridged, contract.watch == "integral-bridge"
        self.smooth_last_step = program.smoothing == "last-step"
        self.needs_vol = self.bridged or self.stepper == step_user
        if program.smoothing:
            plan.law, self.payment = LOGNORMAL if plan.logarithmic else NORMAL, pay_expected
        elif self.settlement == settle_barrier:
            plan.law, self.payment = KNOWN, pay_if_live
        elif program.control:
            plan.law, self.payment = KNOWN, pay_controlled
            plan.control_scale = program.control.scale
            plan.control_pays_average = program.control.pays_average
            self.control_means = program.control.means
            self.control_triggers = program.control.triggers
        else:
            plan.law, self.payment = KNOWN, pay

    cdef read_grid(self, program, level):
        self.times, self.date_counts, self.rates = program.times, program.date_counts, program.rates
        self.date_share = 1.0 / max(1, len(program.contract.dates))
        self.discounts = np.empty((self.scenarios, 2, self.times.shape[0] + 1))
        for scenario in range(self.scenarios):
            self.fill_discounts(scenario)
        self.grid = Grid(&self.times[0], self.times.shape[0] - 1, program.refinement ** level)
        self.plan.maturity = self.times[self.grid.intervals]
        self.noise_rows = self.grid.intervals * self.grid.steps * self.plan.noise_rows
        bridge = program.bridge(level)
        self.positions, self.order = bridge.positions, bridge.order
        self.sobol_dimensions = bridge.dimensions
        self.skeleton = Skeleton(
            self.positions.shape[0] - 1, &self.positions[0], &self.order[0, 0], bridge.covers_extras
        )

    cdef read_tables(self, program, level):
        self.tables = []
        if program.dynamics.tabulate:
            self.tables = [program.tables(level - coarse) for coarse in range(self.size)]
            self.table_addresses = np.array(
                [[table.ctypes.data for table in tables] for tables in self.tables], np.uintp
            ).T.copy()

    cdef void fill_discounts(self, int scenario) noexcept:
        cdef double exponent = 0.0, discount = 1.0
        cdef Py_ssize_t at
        self.plan.dates = 0
        for at in range(self.times.shape[0]):
            if at:
                exponent += self.rates[scenario, at - 1] * (self.times[at - 1] - self.times[at])
            discount = self.discounts[scenario, EVERY_TIME, at] = exp(exponent)
            if self.date_counts[at]:
                self.discounts[scenario, ON_DATES, self.plan.dates] = discount
                self.plan.dates += 1
        self.discounts[scenario, ON_DATES, self.plan.dates] = discount

    cdef inline void point_at(self, Step* step, Tile* tile, int scenario, int path) noexcept nogil:
        step.state = tile.area[PATHS] + (scenario * self.bundle + path) * self.path_rows * tile.n
        step.memory = step.state + self.plan.state_rows * tile.n
        step.sign = -1.0 if path & (self.signs - 1) else 1.0

    cdef inline void enter(self, Step* step, int scenario, Py_ssize_t interval) noexcept nogil:
        step.parameters = &self.parameters[scenario, interval, 0]
        if self.stepper == step_matched:
            step.table = <const double*>self.table_addresses[scenario, <int>(step.parts > 1)]
        step.rate, step.discount_time = self.rates[scenario, interval], self.times[interval]
        step.discount = self.discounts[scenario, EVERY_TIME, interval]

    cdef inline void size_step(self, Step* step, double h) noexcept nogil:
        cdef double kappa = self.plan.reversion
        if h != step.h:
            step.h, step.growth = h, -expm1(-kappa * h) / kappa if kappa else h
            step.decay = max(0.0, 1.0 - kappa * step.growth)

    cdef void begin(self, Step* step, Tile* tile) noexcept nogil:
        cdef int scenario, path, row
        for scenario in range(self.scenarios):
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                for row in range(self.plan.state_rows):
                    fill(step.state + row * tile.n, self.starts[scenario, row], tile.n)
                if self.path_rows > self.plan.state_rows:
                    fill(step.memory, 0.0, (self.path_rows - self.plan.state_rows) * tile.n)
                if self.watch.begin:
                    self.watch.begin(step)

    cdef inline void move(self, Step* step, Tile* tile, double unseen) noexcept nogil:
        """One step of one path. `unseen` is the variance of the noise left to the payoff."""
        cdef Py_ssize_t i
        step.vol = tile.area[VOL] if self.needs_vol or step.affine else NULL
        if self.bridged:
            copy(step.before, step.state, tile.n)
        self.stepper(step)
        if step.affine:
            for i in range(tile.n):
                step.memory[i] = unseen * step.vol[i] * step.vol[i]
        if self.watch.within_step:
            self.watch.within_step(step)
        if self.jumps:
            add_jumps(step)
        if self.watch.after_step:
            self.watch.after_step(step)

    cdef void move_fine(
        self, Step* step, Tile* tile, Py_ssize_t interval, double time, bint smooth
    ) noexcept nogil:
        cdef double root_h = sqrt(step.h)
        cdef int scenario, part, draw, path
        for scenario in range(self.scenarios):
            self.enter(step, scenario, interval)
            for path in range(self.fine_paths):
                self.point_at(step, tile, scenario, path)
                for part in range(self.parts):
                    # The twins of Giles and Szpruch take a coarse step's draws in reverse.
                    draw = part if path < self.signs else self.parts - 1 - part
                    step.noise = tile.area[DRAWS] + draw * self.plan.noise_rows * tile.n
                    step.draws, step.time = step.noise, time + part * step.h
                    step.affine = smooth and part == self.parts - 1
                    step.scale = 0.0 if step.affine else step.sign * root_h
                    self.move(step, tile, step.h)

    cdef void move_coarse(
        self, Step* step, Tile* tile, Py_ssize_t interval, const Step* fine, bint smooth
    ) noexcept nogil:
        cdef Vec* noise = tile.area[COARSE_NOISE]
        cdef double root_h = sqrt(fine.h), tilt = fine.decay if self.tilted else 1.0
        cdef double last = coarsen(
            &self.plan, step.draws, self.parts, self.parts - smooth, tilt, tile.n, noise
        )
        cdef int scenario, path
        if self.coarse_area:
            coarsen_area(&self.plan, step.draws, self.parts, tile.n, noise)
        step.noise, step.affine = noise, smooth
        for scenario in range(self.scenarios):
            self.enter(step, scenario, interval)
            for path in range(self.fine_paths, self.bundle):
                self.point_at(step, tile, scenario, path)
                step.scale = step.sign * root_h
                self.move(step, tile, last * last * fine.h)

    cdef void move_fused(
        self, Step* fine, Step* coarse, Tile* tile, Py_ssize_t interval
    ) noexcept nogil:
        cdef int scenario
        fine.scale = coarse.scale = sqrt(fine.h)
        for scenario in range(self.scenarios):
            fine.parameters = coarse.parameters = &self.parameters[scenario, interval, 0]
            self.point_at(fine, tile, scenario, 0)
            self.point_at(coarse, tile, scenario, self.fine_paths)
            if self.parts == 2:  # a constant, so that the inner loop unrolls
                step_linear_bundle(fine, coarse, 2)
            else:
                step_linear_bundle(fine, coarse, self.parts)

    cdef void observe_date(self, Step* step, Tile* tile, Py_ssize_t boundary) noexcept nogil:
        cdef int scenario, path
        step.date_weight = self.date_share * self.date_counts[boundary]
        if not step.date_weight:
            return
        for scenario in range(self.scenarios):
            step.discount = self.discounts[scenario, EVERY_TIME, boundary]
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                self.watch.on_date(step)
        step.date += 1

    cdef inline void value_scenario(
        self, Step* step, Tile* tile, int scenario, Py_ssize_t strike, Vec* values
    ) noexcept nogil:
        """The discounted fine value, then the coarse."""
        cdef const double* terms = &self.terms[strike, 0]
        cdef double discount = self.discounts[scenario, ON_DATES, self.plan.dates]
        cdef Vec* swapped = tile.area[MIXED_VALUES]
        cdef Py_ssize_t i
        if self.plan.control_scale:
            step.control_mean = self.control_means[scenario, strike]
            step.control_trigger = self.control_triggers[strike]
        self.point_at(step, tile, scenario, 0)
        self.payment(step, terms, discount, values)
        if self.fine_paths > self.signs:
            self.point_at(step, tile, scenario, self.signs)
            self.payment(step, terms, discount, swapped)
            for i in range(tile.n):
                values[i] = 0.5 * (values[i] + swapped[i])
        if self.size == 2:
            self.point_at(step, tile, scenario, self.fine_paths)
            self.payment(step, terms, discount, values + tile.n)

    cdef bint settle(self, Step* step, Tile* tile) noexcept nogil:
        cdef Py_ssize_t i, strike, group, vectors = self.size * tile.n
        cdef Vec* values = tile.area[SCENARIO_VALUES]
        cdef Vec* mixed = tile.area[MIXED_VALUES]
        cdef double weight
        cdef int scenario, path
        for scenario in range(self.scenarios):
            step.discounts = &self.discounts[scenario, ON_DATES, 0]
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                self.settlement(step)
                if step.failed:
                    return False
        for strike in range(self.terms.shape[0]):
            for scenario in range(self.scenarios):
                self.value_scenario(step, tile, scenario, strike, values + scenario * vectors)
            # Greeks mix differences from the base case, so equal values cancel exactly.
            for group in range(1, self.mix.shape[0]):
                fill(mixed, 0.0, vectors)
                for scenario in range(1, self.scenarios):
                    weight = self.mix[group, scenario]
                    if weight:
                        for i in range(vectors):
                            mixed[i] += weight * (values[scenario * vectors + i] - values[i])
                record(tile, group * self.terms.shape[0] + strike, mixed)
            record(tile, strike, values)
            if not carry_on(tile, self.scenarios * (1.0 if self.plan.law == KNOWN else 8.0)):
                return False
        return True

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Step blank, fine, coarse
        cdef Walk walk = Walk(0, 0, tile.area[SKELETON])
        cdef Py_ssize_t interval
        cdef int64_t group, groups = self.grid.steps // self.parts
        cdef double h
        cdef bint smooth
        memset(&blank, 0, sizeof(Step))
        blank.plan, blank.n, blank.parts = &self.plan, tile.n, 1
        blank.before, blank.scratch = tile.area[SCRATCH], tile.area[SCRATCH] + tile.n
        blank.twin = (self.signs - 1) * self.path_rows * tile.n
        fine = coarse = blank
        coarse.draws, coarse.parts = tile.area[DRAWS], self.parts
        self.begin(&blank, tile)
        self.observe_date(&blank, tile, 0)
        if tile.sobol:
            draw_skeleton(tile, &self.plan, &self.grid, &self.skeleton, walk.points)
        for interval in range(self.grid.intervals):
            h = (self.times[interval + 1] - self.times[interval]) / self.grid.steps
            self.size_step(&fine, h)
            self.size_step(&coarse, h * self.parts)
            for group in range(groups):
                draw_steps(
                    tile, &self.plan, &self.grid, &self.skeleton, &walk, h, self.parts,
                    tile.area[DRAWS],
                )
                smooth = (
                    self.smooth_last_step
                    and interval == self.grid.intervals - 1
                    and group == groups - 1
                )
                coarse.time = self.times[interval] + group * coarse.h
                if self.fused and not smooth:
                    self.move_fused(&fine, &coarse, tile, interval)
                else:
                    self.move_fine(&fine, tile, interval, coarse.time, smooth)
                    if self.size == 2:
                        self.move_coarse(&coarse, tile, interval, &fine, smooth)
                if fine.failed or coarse.failed or not carry_on(tile, self.step_work):
                    return False
            self.observe_date(&blank, tile, interval + 1)
        return self.settle(&blank, tile)
