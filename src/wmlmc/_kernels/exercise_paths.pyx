# Early exercise: paths that stop at each date to compare what exercise pays with holding on.
#
# The larger of the two is the rule's value of a state. Its mean at the next date comes from inner
# paths that take one period each. The value less that mean is a martingale's step, however poor the
# rule and however few the inner paths, since each of them has the law of the outer one.

cdef enum:  # a tile's areas, beside the `SCRATCH`, `SKELETON` and so on that a path kernel has
    OUTER_STATE = PATHS
    INNER_STATE = SAVED_PATHS
    INNER_NOISE = SHIFTS
    REGISTERS = OBSERVED
    APPRAISAL = COARSE_NOISE

cdef enum:  # the rows of `APPRAISAL`. From `PAYS` on, the schedule's code writes them.
    HOLDS
    PAID_EARLIER
    EXPECTED
    REFERENCE
    LIKELIHOOD
    PAYS
    DEFLATOR
    FEATURES


cdef inline Vec value_of(const Vec* rows, Py_ssize_t n) noexcept nogil:
    return rows[DEFLATOR * n] * vmax(rows[HOLDS * n], rows[PAYS * n])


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


@cython.final
cdef class Exerciser:
    """One level of a `wmlmc._kernels.exercise.Schedule`, with a rule. Date 0 is the start."""

    cdef PathKernel paths
    cdef const Routine* code
    cdef double[::1] scalars
    cdef const int64_t[::1] stops
    cdef const double[:, ::1] discounts
    cdef const double[:, :, ::1] networks
    cdef const uint64_t[:, ::1] points
    cdef int bends, features, dates
    cdef Py_ssize_t longest  # period, in rows of noise
    cdef double weight, work, widening

    def __init__(self, schedule, rule, addresses=None):
        self.paths = PathKernel(schedule.program, schedule.level, addresses)
        self.code = load_routine(schedule.code, addresses, self.paths.owned)
        self.scalars = np.array([*schedule.code.scalars, 0.0])
        run_prologue(self.code, &self.scalars[0])
        self.stops, self.discounts = schedule.stops, schedule.discounts
        self.features, self.dates = schedule.features, self.stops.shape[0] - 1
        self.bends, self.networks, self.weight = rule.bends, rule.networks, rule.weight
        parameters = 1 + self.features + self.bends * (self.features + 2)
        if rule.networks.shape != (self.paths.scenarios, self.dates - 1, parameters):
            raise ValueError(f"rule must fit the schedule, got the shape {rule.networks.shape}")
        self.longest = np.diff(schedule.stops).max() * self.paths.plan.noise_rows
        self.points = schedule.inner_points(rule.inner // 2, self.longest)
        self.widening = schedule.widening
        self.work = schedule.work(rule.bends) / self.dates

    cdef reserve(self, Kernel kernel):
        cdef const Plan* plan = &self.paths.plan
        for area in (SCRATCH, SKELETON, ROOM, USER_ROWS, USER_SCALARS):
            kernel.area_rows[area] = max(kernel.area_rows[area], self.paths.area_rows[area])
        kernel.area_rows[OUTER_STATE] = kernel.area_rows[INNER_STATE] = plan.state_rows
        kernel.area_rows[INNER_NOISE] = max(
            kernel.area_rows[INNER_NOISE], 2 * self.longest + plan.factors
        )
        kernel.area_rows[REGISTERS] = self.code.rows
        kernel.area_rows[APPRAISAL] = FEATURES + self.features

    cdef void prepare(self, Step* step, Tile* tile) noexcept nogil:
        memset(step, 0, sizeof(Step))
        step.plan, step.n, step.parts = &self.paths.plan, tile.n, 1
        step.scratch, step.room = tile.area[SCRATCH], tile.area[ROOM]
        step.user_rows, step.user_scalars = tile.area[USER_ROWS], <double*>tile.area[USER_SCALARS]

    cdef inline double length(self, int64_t position) noexcept nogil:
        cdef const double* ends = self.paths.grid.times + position // self.paths.grid.steps
        return (ends[1] - ends[0]) / self.paths.grid.steps

    cdef inline const double* dividends(self, int scenario, int64_t position) noexcept nogil:
        cdef int64_t steps = self.paths.grid.steps
        if not self.paths.plan.composite or not position or position % steps:
            return NULL
        return dividends_due(
            &self.paths.plan, &self.paths.parameters[scenario, position // steps - 1, 0]
        )

    cdef void advance(
        self, Step* step, int scenario, int date, const Vec* noise, double sign
    ) noexcept nogil:
        """To the next date, short of any dividend there."""
        cdef const double* amounts
        cdef int64_t position
        for position in range(self.stops[date], self.stops[date + 1]):
            amounts = self.dividends(scenario, position) if position > self.stops[date] else NULL
            if amounts:
                drop_prices(step, amounts)
            self.paths.enter(step, scenario, position // self.paths.grid.steps)
            self.paths.size_step(step, self.length(position))
            step.time = time_at(&self.paths.grid, position)
            step.sign, step.scale = sign, sign * sqrt(step.h)
            step.noise = step.draws = noise
            self.paths.stepper(step)
            if self.paths.jumps:
                add_jumps(step)
            noise += self.paths.plan.noise_rows * step.n

    cdef inline void read_state(self, Step* step, Tile* tile) noexcept nogil:
        cdef (Vec*)[BANKS] banks
        banks[0], banks[1] = tile.area[REGISTERS], step.state
        banks[2], banks[3] = tile.area[APPRAISAL] + PAYS * tile.n, NULL
        cdef const Instruction* body = self.code.body
        if not run(body, body + self.code.body_length, banks, &self.scalars[0], tile.n):
            step.failed = True

    cdef void appraise(self, Step* step, Tile* tile, int scenario, int date) noexcept nogil:
        """Pay the date's dividends. Exercise may come just before them, or just after."""
        cdef const double* amounts = self.dividends(scenario, self.stops[date])
        cdef Vec* rows = tile.area[APPRAISAL]
        cdef Py_ssize_t i, n = tile.n
        self.read_state(step, tile)
        if amounts:
            copy(rows + PAID_EARLIER * n, rows + PAYS * n, n)
            drop_prices(step, amounts)
            self.read_state(step, tile)
            for i in range(n):
                rows[PAYS * n + i] = vmax(rows[PAID_EARLIER * n + i], rows[PAYS * n + i])
        if 0 < date < self.dates:
            evaluate_network(
                &self.networks[scenario, date - 1, 0], self.bends, self.features,
                rows + FEATURES * n, n, n, rows + HOLDS * n,
            )
        else:
            fill(rows + HOLDS * n, 0.0, n)

    cdef void draw_inner(self, Tile* tile, int date, Py_ssize_t point) noexcept nogil:
        """A Sobol point under each lane's own digital shift. The period's sums come first."""
        cdef const Plan* plan = &self.paths.plan
        cdef Py_ssize_t i, row, n = tile.n, vectors = plan.factors * n, stride = plan.noise_rows * n
        cdef int64_t position, start = self.stops[date], end = self.stops[date + 1]
        cdef Vec* noise = tile.area[INNER_NOISE]
        cdef const Bits* shifts = <const Bits*>(noise + self.longest * n)
        cdef Vec* ahead = noise + 2 * self.longest * n
        cdef Vec* ratios = tile.area[APPRAISAL] + LIKELIHOOD * n
        cdef Bits coordinate
        cdef double h, root_h, pull, deviation
        for row in range((end - start) * plan.noise_rows):
            coordinate = splat_bits(self.points[point, row])
            for i in range(row * n, row * n + n):
                noise[i] = centred_uniform(shifts[i] ^ coordinate)
        for position in range(end - start):
            normal_quantiles(noise + position * stride, plan.normal_rows * n)
        self.widen(noise, ratios, n)
        for position in range(end - start if self.paths.jumps else 0):
            favour_jumps(
                noise + position * stride + plan.jump_count_row * n, ratios, n,
                -expm1(-plan.table[0] * self.length(start + position)), 0.25 / (end - start),
            )
        if end - start == 1:
            return
        cdef double left = time_at(&self.paths.grid, end) - time_at(&self.paths.grid, start)
        for i in range(vectors):
            ahead[i] = sqrt(left) * noise[i]
        for position in range(start, end - 1):
            h = self.length(position)
            root_h, pull, deviation = sqrt(h), sqrt(h) / left, sqrt(max(0.0, 1.0 - h / left))
            for i in range(vectors):
                noise[i] = pull * ahead[i] + deviation * noise[stride + i]
                ahead[i] -= root_h * noise[i]
            noise, left = noise + stride, left - h
        pull = 1.0 / sqrt(self.length(end - 1))
        for i in range(vectors):
            noise[i] = pull * ahead[i]

    cdef void widen(self, Vec* sums, Vec* ratios, Py_ssize_t n) noexcept nogil:
        """Evenly spread points integrate far better a function that dies away in the tails."""
        cdef int factor, factors = self.paths.plan.factors
        cdef double widening = self.widening, fall = 0.5 * (1.0 - widening * widening)
        cdef Py_ssize_t i
        fill(ratios, factors * log(widening), n)
        for factor in range(factors):
            for i in range(n):
                ratios[i] += fall * sums[factor * n + i] * sums[factor * n + i]
                sums[factor * n + i] *= widening
        exp_row(ratios, ratios, n)

    cdef bint expect(self, Step* step, Tile* tile, int scenario, int date) noexcept nogil:
        """From the outer state, the mean of the next date's discounted value."""
        cdef Py_ssize_t i, point, n = tile.n, points = self.points.shape[0]
        cdef Vec* rows = tile.area[APPRAISAL]
        cdef Vec* expected = rows + EXPECTED * n
        cdef Vec* reference = rows + REFERENCE * n
        cdef double share = self.discounts[scenario, date + 1] / (2 * points)
        cdef int mirrored
        draw_bits(
            &tile.stream, <Bits*>(tile.area[INNER_NOISE] + self.longest * n),
            (self.stops[date + 1] - self.stops[date]) * self.paths.plan.noise_rows * n,
        )
        # The likelihood ratios do not add up to 1, so they weigh only the change in value.
        step.state = tile.area[INNER_STATE]
        copy(step.state, tile.area[OUTER_STATE], self.paths.plan.state_rows * n)
        self.appraise(step, tile, scenario, date + 1)
        for i in range(n):
            reference[i] = value_of(rows + i, n)
            expected[i] = self.discounts[scenario, date + 1] * reference[i]
        for point in range(points):
            self.draw_inner(tile, date, point)
            for mirrored in range(2):
                copy(step.state, tile.area[OUTER_STATE], self.paths.plan.state_rows * n)
                self.advance(step, scenario, date, tile.area[INNER_NOISE], 1.0 - 2 * mirrored)
                self.appraise(step, tile, scenario, date + 1)
                for i in range(n):
                    expected[i] += (
                        share * rows[LIKELIHOOD * n + i] * (value_of(rows + i, n) - reference[i])
                    )
            if step.failed or not carry_on(tile, 2 * self.work):
                return False
        step.state = tile.area[OUTER_STATE]
        return True

    cdef bint follow(self, Tile* tile, int scenario, const Vec* noise, Vec* out) noexcept nogil:
        """Rows of `out`: what the rule is paid, the martingale then, and the dual's excess."""
        cdef Py_ssize_t i, n = tile.n, stride = self.paths.plan.noise_rows * n
        cdef Vec* rows = tile.area[APPRAISAL]
        cdef Vec* hedge = out + n
        cdef Vec* best = hedge + n
        cdef Vec* martingale = best + n
        cdef Vec* waiting = martingale + n
        cdef Vec pays, holds, discount, stopped, zero = splat(0.0)
        cdef Vec least  # that is worth taking
        cdef Step step
        cdef int date, row
        self.prepare(&step, tile)
        for row in range(self.paths.plan.state_rows):
            fill(tile.area[OUTER_STATE] + row * n, self.paths.starts[scenario, row], n)
        fill(out, 0.0, 4 * n)
        fill(best, -INFINITY, n)
        fill(waiting, 1.0, n)
        for date in range(self.dates):
            if not self.expect(&step, tile, scenario, date):
                return False
            self.advance(&step, scenario, date, noise + self.stops[date] * stride, 1.0)
            self.appraise(&step, tile, scenario, date + 1)
            least = splat(TINY if date + 1 < self.dates else 0.0)
            for i in range(n):
                discount = self.discounts[scenario, date + 1] * rows[DEFLATOR * n + i]
                martingale[i] += (
                    self.discounts[scenario, date + 1] * value_of(rows + i, n)
                    - rows[EXPECTED * n + i]
                )
                pays, holds = vmax(zero, rows[PAYS * n + i]), rows[HOLDS * n + i]
                stopped = select(at_most(vmax(least, holds), pays), waiting[i], zero)
                out[i] += stopped * discount * pays
                hedge[i] += stopped * martingale[i]
                waiting[i] -= stopped
                # No best rule exercises for nothing while there are dates to come.
                best[i] = select(
                    at_most(least, pays), vmax(best[i], discount * pays - martingale[i]), best[i]
                )
        for i in range(n):
            best[i] -= out[i] - hedge[i]
        return not step.failed and all_finite(step.state, self.paths.plan.state_rows * n)

    cdef void draw_outer(self, Tile* tile, Vec* noise) noexcept nogil:
        cdef const Plan* plan = &self.paths.plan
        cdef Walk walk = Walk(0, 0, tile.area[SKELETON])
        cdef int64_t position
        if tile.sobol:
            draw_skeleton(tile, plan, &self.paths.grid, &self.paths.skeleton, walk.points)
        for position in range(self.stops[self.dates]):
            draw_step(
                tile, plan, &self.paths.grid, &self.paths.skeleton, &walk, self.length(position),
                noise + position * plan.noise_rows * tile.n,
            )
