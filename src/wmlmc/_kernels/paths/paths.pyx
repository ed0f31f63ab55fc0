# The path kernel: draws noise, steps every coupled path, lets observers look, and runs
# the payoffs' code on what they saw.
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
    ROOM
    USER_ROWS
    USER_SCALARS
    SHIFTS

cdef struct Appointment:
    const Observer* observer
    double weight

cdef struct Cursor:  # how far a tile's paths have come
    Step blank, fine, coarse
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

    cdef Plan plan
    cdef Grid grid
    cdef Skeleton skeleton
    cdef Shifts shifts
    cdef Action stepper
    cdef bint jumps, bridged, tilted, fused, checks_state, steady_vol, finishes, turns
    cdef int home  # the area that holds the paths
    cdef Py_ssize_t home_rows  # from one scenario's paths to the next's
    cdef int parts, signs, fine_paths, bundle, scenarios, path_rows, observer_count, watchers
    cdef int64_t groups  # of `parts` fine steps, in a base interval
    cdef double step_work, output_work
    cdef list owned  # what the pointers below point into
    cdef Observer* observers  # those that watch steps come first, the longest-lived leading
    cdef Appointment* appointments
    cdef Py_ssize_t* agenda  # where each of `Program.agenda`'s moments begins in `appointments`
    cdef const Routine* payoffs
    cdef const double[::1] times, table
    cdef const double[:, ::1] starts, rates, discounts, mix
    cdef double[:, ::1] scalars  # of the payoffs' code, by scenario
    cdef list tables
    cdef bint tabulated
    cdef size_t[:, ::1] table_addresses  # [scenario, fine or coarse]
    cdef const double[:, :, ::1] parameters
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
        self.read_model(program, addresses)
        self.read_observers(program)
        self.read_payoffs(program, addresses)
        self.read_grid(program, level)
        self.read_tables(program, level)
        if program.mixture:
            self.read_mixture(program.mixture, program.exposure(level))
        light = self.stepper == step_linear or (self.stepper == step_brownian and not self.jumps)
        self.fused = light and self.fine_paths == self.signs == 2
        self.lanes, self.block = program.lanes(level), program.block(level)
        self.step_work = program.step_work * self.parts
        self.area_rows[DRAWS] = self.parts * self.plan.noise_rows
        self.area_rows[COARSE_NOISE] = self.plan.noise_rows
        self.home, self.home_rows = PATHS, self.bundle * self.path_rows
        alone = self.path_rows == self.observer_count == 1 and not program.taped
        if alone and self.observers.on_date == keep_price:
            # If the final price is all that is observed, the paths can move in its own row.
            if self.is_due(2 * self.grid.intervals + 1) and not self.observers.own.price.log:
                self.home, self.home_rows = OBSERVED, self.bundle * self.payoffs.rows
                if not self.plan.logarithmic:  # they are then all that it would keep
                    self.agenda[2 * self.grid.intervals + 2] = 0
        self.area_rows[self.home] = self.scenarios * self.home_rows
        if self.continues_after_forecast():
            self.area_rows[SAVED_PATHS] = self.area_rows[PATHS]
        self.area_rows[SCRATCH] = 7
        self.area_rows[SKELETON] = (self.skeleton.knots + 1) * self.plan.factors
        self.area_rows[OBSERVED] = self.scenarios * self.bundle * self.payoffs.rows
        self.area_rows[VALUES] = (self.scenarios + 1) * self.size

    cdef read_model(self, program, addresses):
        cdef Plan* plan = &self.plan
        model = program.dynamics
        self.stepper, self.jumps = find_stepper(model.stepper), model.jumps
        self.steady_vol = self.stepper == step_brownian
        self.starts, self.parameters, self.table = program.starts, program.parameters, model.table
        self.scenarios, plan.state_rows = self.starts.shape[0], self.starts.shape[1]
        plan.logarithmic, plan.milstein = model.logarithmic, model.milstein
        plan.assets, plan.reversion, plan.table = model.assets, model.reversion, &self.table[0]
        plan.loading[0], plan.loading[1] = model.loading
        plan.conditional, plan.origin = program.conditional, program.times[0]
        (
            plan.factors, plan.normal_rows, plan.noise_rows,
            plan.area_row, plan.passage_row, plan.extremum_row,
            plan.jump_size_row, plan.jump_count_row,
        ) = program.noise
        self.tilted, self.checks_state = program.tilted, program.checks_state
        self.path_rows = plan.state_rows + program.forecast_rows
        for affine, code in enumerate(program.user_steps):
            plan.user_steps[affine] = load_routine(code, addresses, self.owned)
            self.area_rows[USER_ROWS] = max(self.area_rows[USER_ROWS], code.rows)
            self.area_rows[USER_SCALARS] += 2 * (len(code.scalars) // LANE_STEP + 1)
        read_composite(plan, model, self.owned)
        self.area_rows[ROOM] = model.composite.room if model.composite else 0
        self.tabulated = model.tabulate is not None

    cdef read_observers(self, program):
        cdef Py_ssize_t number, moment, moments = 2 * len(program.times), count = 0
        cdef dict agenda = program.agenda
        self.observer_count, self.bridged = len(program.watches), program.bridges
        self.observers = <Observer*>allocate(self.observer_count * sizeof(Observer), self.owned)
        self.owned.append(program.watches)
        for number, watch in enumerate(program.watches):
            self.observers[number] = find_observer(watch, program)
            self.watchers += self.observers[number].until > 0
            self.finishes |= self.observers[number].finish != NULL
        self.agenda = <Py_ssize_t*>allocate((moments + 1) * sizeof(Py_ssize_t), self.owned)
        self.appointments = <Appointment*>allocate(
            program.appointments * sizeof(Appointment), self.owned
        )
        for moment in range(moments):
            for number, weight in agenda.get(moment, ()):
                self.appointments[count] = Appointment(self.observers + number, weight)
                count += 1
            self.agenda[moment + 1] = count

    cdef read_payoffs(self, program, addresses):
        cdef int scenario
        self.payoffs = load_routine(program.code, addresses, self.owned)
        self.output_work = 1.0 + <double>self.payoffs.body_length / self.payoffs.output_count
        self.scalars, self.mix = program.scalars(), program.mix
        self.outputs = self.mix.shape[0] * self.payoffs.output_count
        for scenario in range(self.scenarios):
            run_prologue(self.payoffs, &self.scalars[scenario, 0])

    cdef read_grid(self, program, level):
        self.times, self.rates, self.discounts = program.times, program.rates, program.discounts
        self.grid = Grid(&self.times[0], self.times.shape[0] - 1, program.refinement ** level)
        self.noise_rows = self.grid.intervals * self.grid.steps * self.plan.noise_rows
        self.groups = self.grid.steps // self.parts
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

    cdef read_mixture(self, mixture, exposure):
        cdef const double[:, ::1] parts = mixture.parts, slopes
        cdef const double[::1] offsets, thresholds = np.cumsum(mixture.shares)
        cdef const int64_t[::1] spans = exposure.spans
        slopes, constants = exposure.log_densities(mixture.parts)
        offsets = constants + np.log(mixture.shares)
        self.owned += [parts, slopes, offsets, thresholds, spans]
        self.shifts = Shifts(
            parts.shape[0], parts.shape[1], &parts[0, 0], &slopes[0, 0], &offsets[0],
            &thresholds[0], &spans[0], exposure.steps, self.sobol_dimensions, NULL,
        )
        self.sobol_dimensions, self.turns = self.sobol_dimensions + 1, mixture.turns
        self.plan.counted, self.area_rows[SHIFTS] = self.jumps, shift_rows(&self.shifts)

    def steer(self, double[:, :, ::1] steering):
        """From now on sample `s` has the part `steering[s, 0]`, and leaves its totals beside it."""
        if steering.shape[1] != 2 or steering.shape[2] != self.shifts.width:
            raise ValueError(f"steering must have the shape (samples, 2, {self.shifts.width})")
        self.steering, self.shifts.steering = steering, &steering[0, 0, 0]

    cdef inline bint is_due(self, Py_ssize_t moment) noexcept nogil:
        return self.agenda[moment + 1] > self.agenda[moment]

    cdef bint continues_after_forecast(self) noexcept:
        cdef Py_ssize_t boundary
        for boundary in range(1, self.grid.intervals + 1):
            if self.is_due(2 * boundary) and self.needs_path_at(boundary):
                return True
        return False

    cdef inline bint needs_path_at(self, Py_ssize_t boundary) noexcept nogil:
        """Whether anything but a forecast reads the paths at this base time, or later."""
        return self.agenda[2 * self.grid.intervals + 2] > self.agenda[2 * boundary + 1] or (
            self.watchers and self.observers[0].until >= boundary
        )

    cdef inline void point_at(self, Step* step, Tile* tile, int scenario, int path) noexcept nogil:
        cdef Py_ssize_t n = tile.n
        step.state = tile.area[self.home] + (scenario * self.home_rows + path * self.path_rows) * n
        step.unseen = step.state + self.plan.state_rows * n
        step.drawn = step.unseen + n if self.path_rows > self.plan.state_rows + 1 else NULL
        step.observed = tile.area[OBSERVED] + scenario * self.payoffs.rows * step.stride + path * n
        step.converted_asset = -1
        step.sign = -1.0 if path & (self.signs - 1) else 1.0

    cdef inline void enter(self, Step* step, int scenario, Py_ssize_t interval) noexcept nogil:
        step.parameters, step.vol = &self.parameters[scenario, interval, 0], NULL
        if self.tabulated:
            step.table = <const double*>self.table_addresses[scenario, <int>(step.parts > 1)]
        step.rate, step.discount_time = self.rates[scenario, interval], self.times[interval]
        step.discount = self.discounts[scenario, interval]

    cdef inline void size_step(self, Step* step, double h) noexcept nogil:
        if h != step.h:
            size_step(step, self.plan.reversion, h)

    cdef void begin(self, Step* step, Tile* tile) noexcept nogil:
        cdef int scenario, path, row, number
        step.discount = 1.0
        for scenario in range(self.scenarios):
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                for row in range(self.plan.state_rows):
                    fill(step.state + row * tile.n, self.starts[scenario, row], tile.n)
                fill(step.unseen, 0.0, (self.path_rows - self.plan.state_rows) * tile.n)
                for number in range(self.observer_count):
                    self.call(self.observers[number].begin, number, BEGIN, step)

    cdef inline void call(self, Hook hook, int number, int moment, Step* step) noexcept nogil:
        cdef Entry* entry
        if hook and step.tape:
            entry = note_hook(step, number, moment)
            hook(self.observers + number, step)
            close_entry(entry)
        elif hook:
            hook(self.observers + number, step)

    cdef inline void move(self, Step* step, Tile* tile, double unseen) noexcept nogil:
        """One step of one path. `unseen` is the variance of the noise left to a forecast."""
        cdef Py_ssize_t i
        cdef int number
        cdef Vec* vol = step.spare + tile.n if self.bridged or step.affine else NULL
        # A volatility that no path changes is still there from the last path of this scenario.
        step.vol = NULL if self.steady_vol and step.vol and not step.tape else vol
        if self.bridged:
            transfer(step, step.before, step.state, tile.n)
        if self.plan.composite:
            self.stepper(step)
        else:
            take_step(step, self.stepper, 0)
        step.vol = vol
        if step.affine:
            step.weight = unseen
            note_event(step, LEAVE_UNSEEN, 0)
            for i in range(tile.n):
                step.unseen[i] = unseen * step.vol[i] * step.vol[i]
        for number in range(step.watchers):
            self.call(self.observers[number].within_step, number, WITHIN_STEP, step)
        if self.jumps:
            note_jumps(step)
            add_jumps(step)
            step.kept = NULL
        step.converted_asset = -1
        for number in range(step.watchers):
            self.call(self.observers[number].after_step, number, AFTER_STEP, step)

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
        cdef Vec* noise = (
            take_rows(step.tape, self.plan.noise_rows * tile.n) if step.tape
            else tile.area[COARSE_NOISE]
        )
        cdef double root_h = sqrt(fine.h), tilt = fine.decay if self.tilted else 1.0
        cdef double last = coarsen(
            &self.plan, step.draws, self.parts, self.parts - smooth, tilt, tile.n, noise
        )
        cdef int scenario, path
        if self.plan.area_row >= 0:
            coarsen_area(&self.plan, step.draws, self.parts, tile.n, noise)
        step.noise, step.affine = noise, smooth
        for scenario in range(self.scenarios):
            self.enter(step, scenario, interval)
            for path in range(self.fine_paths, self.bundle):
                self.point_at(step, tile, scenario, path)
                step.scale, step.swapped = step.sign * root_h, path >= self.fine_paths + self.signs
                self.move(step, tile, last * last * fine.h)

    cdef void move_fused(
        self, Step* fine, Step* coarse, Tile* tile, Py_ssize_t interval
    ) noexcept nogil:
        cdef int scenario
        fine.scale = coarse.scale = sqrt(fine.h)
        for scenario in range(self.scenarios):
            fine.parameters = coarse.parameters = &self.parameters[scenario, interval, 0]
            self.point_at(fine, tile, scenario, 0)
            self.point_at(coarse, tile, scenario, self.bundle - self.signs)
            if self.stepper == step_linear:
                step_any_bundle(fine, coarse, True)
            else:
                step_any_bundle(fine, coarse, False)

    cdef inline void move_all(
        self, Step* fine, Step* coarse, Tile* tile, Py_ssize_t interval, bint smooth
    ) noexcept nogil:
        if self.fused and not (smooth or fine.watchers or fine.tape):
            self.move_fused(fine, coarse, tile, interval)
        else:
            self.move_fine(fine, tile, interval, coarse.time, smooth)
            if self.size == 2:
                self.move_coarse(coarse, tile, interval, fine, smooth)

    cdef void move_to_forecast(
        self, Step* fine, Step* coarse, Step* blank, Tile* tile, Py_ssize_t interval
    ) noexcept nogil:
        """End an interval with the last noise unseen. If the paths go on, do it again in full."""
        cdef Py_ssize_t vectors = self.area_rows[PATHS] * tile.n
        cdef bint again = self.needs_path_at(interval + 1)
        cdef int watchers = fine.watchers
        if again:
            transfer(fine, tile.area[SAVED_PATHS], tile.area[PATHS], vectors)
        if fine.tape:
            fine.tape.rehearsal = again
        fine.watchers = coarse.watchers = 0
        self.move_all(fine, coarse, tile, interval, True)
        self.observe(blank, tile, 2 * interval + 2)
        fine.watchers = coarse.watchers = watchers
        fine.affine = coarse.affine = False
        if again:
            transfer(fine, tile.area[PATHS], tile.area[SAVED_PATHS], vectors)
            self.move_all(fine, coarse, tile, interval, False)

    cdef inline void observe(self, Step* step, Tile* tile, Py_ssize_t moment) noexcept nogil:
        if self.is_due(moment):
            self.keep_appointments(step, tile, moment)

    cdef void keep_appointments(self, Step* step, Tile* tile, Py_ssize_t moment) noexcept nogil:
        cdef const Appointment* due
        cdef Py_ssize_t number
        cdef int scenario, path
        for scenario in range(self.scenarios):
            step.discount = self.discounts[scenario, moment // 2]
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                for number in range(self.agenda[moment], self.agenda[moment + 1]):
                    due = self.appointments + number
                    step.weight = due.weight
                    self.call(due.observer.on_date, due.observer - self.observers, ON_DATE, step)

    cdef void pay_dividends(
        self, Step* step, Tile* tile, Py_ssize_t interval, int watchers
    ) noexcept nogil:
        """At the interval's end. Its watchers have seen the prices before the drop."""
        cdef const double* amounts
        cdef int scenario, path, number
        for scenario in range(self.scenarios):
            amounts = dividends_due(&self.plan, &self.parameters[scenario, interval, 0])
            step.discount = self.discounts[scenario, interval + 1]
            for path in range(self.bundle if amounts else 0):
                self.point_at(step, tile, scenario, path)
                drop_prices(step, amounts)
                for number in range(watchers):
                    self.call(self.observers[number].on_date, number, ON_DATE, step)

    cdef bint finish(self, Step* step, Tile* tile) noexcept nogil:
        cdef int scenario, path, number
        for scenario in range(self.scenarios):
            for path in range(self.bundle):
                self.point_at(step, tile, scenario, path)
                if self.checks_state and not all_finite(step.state, self.plan.state_rows * tile.n):
                    return False
                for number in range(self.observer_count):
                    self.call(self.observers[number].finish, number, FINISH, step)
        return True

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
        cdef Py_ssize_t i, output, group, n = tile.n
        cdef Py_ssize_t vectors = self.size * n
        cdef Vec* values = tile.area[VALUES]
        cdef Vec* mixed = values + self.scenarios * vectors
        cdef Vec* rows
        cdef double weight
        cdef int scenario
        for output in range(self.payoffs.output_count):
            for scenario in range(self.scenarios):
                rows = self.pay(tile.area[OBSERVED], scenario, output, n)
                if not rows:
                    return False
                self.average_box(values + scenario * vectors, rows, n)
            # Greeks mix differences from the base case, so equal values cancel exactly.
            for group in range(1, self.mix.shape[0]):
                fill(mixed, 0.0, vectors)
                for scenario in range(1, self.scenarios):
                    weight = self.mix[group, scenario]
                    if weight:
                        for i in range(vectors):
                            mixed[i] += weight * (values[scenario * vectors + i] - values[i])
                record(tile, group * self.payoffs.output_count + output, mixed)
            record(tile, output, values)
            if not carry_on(tile, self.scenarios * self.output_work):
                return False
        return True

    cdef inline void clear(self, Step* step, Tile* tile) noexcept nogil:
        cdef Py_ssize_t n = tile.n
        step[0] = NO_STEP
        step.plan, step.n, step.parts = &self.plan, n, 1
        step.before, step.scratch = tile.area[SCRATCH], tile.area[SCRATCH] + n
        step.spare, step.stride = step.scratch + 4 * n, self.bundle * n
        step.room, step.user_rows = tile.area[ROOM], tile.area[USER_ROWS]
        step.twin = (self.signs - 1) * self.path_rows * n

    cdef bint prepare(self, Cursor* at, Tile* tile) noexcept nogil:
        """Stand at time 0, and draw what must be known of the whole path."""
        self.clear(&at.blank, tile)  # one by one: to copy fields just written stalls the processor
        self.clear(&at.fine, tile)
        self.clear(&at.coarse, tile)
        at.fine.user_scalars = at.coarse.user_scalars = <double*>tile.area[USER_SCALARS]
        at.coarse.user_scalars += self.area_rows[USER_SCALARS] // 2 * LANE_STEP
        at.coarse.parts = self.parts
        at.walk, at.interval, at.group = Walk(0, 0, tile.area[SKELETON]), 0, 0
        at.begun = at.cum_dividend = False
        if tile.sobol:
            draw_skeleton(tile, &self.plan, &self.grid, &self.skeleton, at.walk.points)
        if self.shifts.parts:
            if self.shifts.steering and tile.start + tile.valid > <uint64_t>self.steering.shape[0]:
                return False
            pick_parts(tile, &self.shifts, tile.area[SHIFTS])
        return True

    cdef bint advance(self, Cursor* at, Tile* tile, int64_t groups) noexcept nogil:
        """By so many groups of fine steps, or to the end."""
        cdef Tape* tape = at.blank.tape
        cdef Py_ssize_t interval
        cdef double length, h
        cdef int watchers = self.watchers
        if not at.begun:
            at.begun = True
            if tape:
                tape.interval, tape.length = 0, 0.0
            self.begin(&at.blank, tile)
            self.observe(&at.blank, tile, 0)
            self.observe(&at.blank, tile, 1)
        while (groups or at.group == self.groups) and at.interval < self.grid.intervals:
            interval = at.interval
            length = self.times[interval + 1] - self.times[interval]
            h = length / self.grid.steps if self.grid.steps > 1 else length
            self.size_step(&at.fine, h)
            self.size_step(&at.coarse, h * self.parts)
            while watchers and self.observers[watchers - 1].until <= interval:
                watchers -= 1
            at.fine.watchers = at.coarse.watchers = watchers
            if tape:
                tape.interval, tape.length = interval, length
            while at.group < self.groups:
                if not groups:
                    return True
                if not self.move_group(at, tile):
                    return False
                at.group, groups = at.group + 1, groups - 1
            if at.cum_dividend and not groups:
                return True
            if self.plan.composite:
                self.pay_dividends(&at.blank, tile, interval, watchers)
            self.observe(&at.blank, tile, 2 * interval + 3)
            at.interval, at.group = interval + 1, 0
        return True

    cdef inline bint move_group(self, Cursor* at, Tile* tile) noexcept nogil:
        cdef Py_ssize_t interval = at.interval, vectors = self.plan.noise_rows * tile.n
        cdef double h = at.fine.h
        cdef int part
        if at.fine.tape:  # the noise is drawn where it will be kept
            tile.area[DRAWS] = take_rows(at.fine.tape, self.parts * vectors)
        draw_steps(
            tile, &self.plan, &self.grid, &self.skeleton, &at.walk, h, self.parts, tile.area[DRAWS]
        )
        for part in range(self.parts if self.shifts.parts else 0):
            shift_step(
                &self.shifts, &self.plan, tile.area[SHIFTS], tile.n, interval,
                interval * self.grid.steps + at.group * self.parts + part, h,
                tile.area[DRAWS] + part * vectors,
            )
        trace_noise(tile, tile.area[DRAWS], self.parts * self.plan.noise_rows)
        if self.turns:
            self.turn(tile)
        at.coarse.draws = tile.area[DRAWS]
        at.coarse.time = self.times[interval] + at.group * at.coarse.h
        if at.group == self.groups - 1 and self.is_due(2 * interval + 2):
            self.move_to_forecast(&at.fine, &at.coarse, &at.blank, tile, interval)
        else:
            self.move_all(&at.fine, &at.coarse, tile, interval, False)
        return not (at.fine.failed or at.coarse.failed) and carry_on(tile, self.step_work)

    cdef void turn(self, Tile* tile) noexcept nogil:
        """The whole bundle follows its first path, and so stays coupled."""
        cdef Py_ssize_t i, n = tile.n
        cdef Vec* alive = tile.area[SHIFTS] + (shift_rows(&self.shifts) - 1) * n
        cdef const Vec* own
        cdef int number, row
        fill(alive, 1.0, n)
        for number in range(self.observer_count):
            if self.observers[number].begin == begin_barrier:
                row = self.observers[number].own.barrier.alive
                own = tile.area[OBSERVED] + row * self.bundle * n
                for i in range(n):
                    alive[i] = vmin(alive[i], own[i])
        turn_steps(&self.plan, alive, n, self.parts, tile.area[DRAWS])

    cdef bint conclude(self, Cursor* at, Tile* tile) noexcept nogil:
        take_supplied(self, tile)
        if self.shifts.parts and not at.blank.ratios:
            at.blank.ratios = weigh_paths(tile, &self.shifts, tile.area[SHIFTS])
        return not (self.finishes or self.checks_state) or self.finish(&at.blank, tile)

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
