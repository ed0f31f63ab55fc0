# Follows an exercise rule along a path of the path kernel, which pauses on each exercise date.
#
# The rule's value of a state is the larger of the payoff and the continuation value. Its mean at
# the next date comes from inner paths, which fork from the paused one for one period. The value
# less that mean is a martingale's step, however poor the rule and however few the inner paths.

cdef enum:  # the working rows. The schedule's code writes those from `PAYOFF` on.
    PAID
    HEDGE  # the martingale when the rule exercises
    GAP  # the high estimate's excess over the low one
    MARTINGALE
    WAITING
    EXPECTED
    REFERENCE
    LIKELIHOOD
    CUM_DIVIDEND_PAYOFF
    CONTINUATION
    PAYOFF
    DEFLATOR
    FEATURES


cdef inline Vec rule_value(const Vec* rows, Py_ssize_t n) noexcept nogil:
    return rows[DEFLATOR * n] * vmax(rows[CONTINUATION * n], rows[PAYOFF * n])


@cython.final
cdef class Exerciser:
    """Runs a `wmlmc.process.exercise.Schedule` under one scenario's network. Date 0 is the start.

    If it is `coarse`, its outer path is the coarse path of the level above.
    """

    cdef PathKernel outer, inner
    cdef InnerNoise noise
    cdef const Routine* code
    cdef double[::1] scalars
    cdef const int64_t[::1] stops
    cdef const unsigned char[::1] ex_dates
    cdef const double[::1] discounts
    cdef const double[:, ::1] networks
    cdef int neurons, features, dates
    cdef Py_ssize_t own_rows, rows
    cdef double weight, work, immediate
    cdef bint coarse, at_once

    def __init__(self, schedule, rule, networks, addresses=None, bint coarse=False):
        program, level = schedule.program, schedule.level
        self.outer = self.inner = PathKernel(program, level, addresses, "fine")
        if coarse:
            self.outer = PathKernel(program, level + 1, addresses, "coarse")
        self.coarse, self.noise = coarse, InnerNoise(self.inner, schedule, rule.inner // 2)
        self.code = load_routine(schedule.code, addresses, self.inner.owned)
        self.scalars = np.array([*schedule.code.scalars, 0.0])
        run_prologue(self.code, &self.scalars[0])
        self.stops, self.ex_dates = schedule.stops, schedule.ex_dates
        self.discounts, self.immediate = schedule.discounts, schedule.immediate
        self.features, self.dates = schedule.features, schedule.dates
        self.neurons, self.networks = rule.neurons, networks
        self.weight, self.at_once = rule.weight, rule.at_once
        shape = self.dates - 1, 1 + self.features + self.neurons * (self.features + 2)
        if networks.shape != shape:
            raise ValueError(f"networks must have the shape {shape}, got {networks.shape}")
        self.work = schedule.work(rule.neurons) / self.dates
        self.own_rows = FEATURES + self.features + self.code.rows + self.noise.rows
        self.rows = self.own_rows + branch_rows(self.inner) + branch_rows(self.outer)
        self.rows += state_size(self.outer)

    cdef inline bint read_state(self, Branch* branch, Vec* rows) noexcept nogil:
        """Work out the payoff, the random part of the discount, and the features."""
        cdef Py_ssize_t n = branch.tile.n
        cdef const Instruction* body = self.code.body
        cdef (Vec*)[BANKS] banks
        banks[0], banks[1] = rows + (FEATURES + self.features) * n, branch.tile.area[PATHS]
        banks[2], banks[3] = rows + PAYOFF * n, branch.tile.area[OBSERVED]
        return run(body, body + self.code.body_length, banks, &self.scalars[0], n)

    cdef bint evaluate(self, Branch* branch, PathKernel paths, Vec* rows, int date) noexcept nogil:
        """Read the state on a date. Exercise may come just before a dividend, or just after."""
        cdef Py_ssize_t i, n = branch.tile.n
        cdef bint finite = self.read_state(branch, rows)
        if self.ex_dates[date]:
            copy(rows + CUM_DIVIDEND_PAYOFF * n, rows + PAYOFF * n, n)
            branch.at.cum_dividend = False
            finite = finite and replay(branch, paths, NULL, 0) and self.read_state(branch, rows)
            for i in range(n):
                rows[PAYOFF * n + i] = vmax(rows[CUM_DIVIDEND_PAYOFF * n + i], rows[PAYOFF * n + i])
        if date < self.dates:
            evaluate_network(
                &self.networks[date - 1, 0], self.neurons, self.features, rows + FEATURES * n, n, n,
                rows + CONTINUATION * n,
            )
        else:
            fill(rows + CONTINUATION * n, 0.0, n)
        return finite

    cdef inline bint reach(
        self, Branch* branch, PathKernel paths, Vec* rows, int date, const Vec* noise
    ) noexcept nogil:
        """Move the branch to a date from the one before, and evaluate it there."""
        branch.at.cum_dividend = self.ex_dates[date]
        if not replay(branch, paths, noise, self.stops[date] - self.stops[date - 1]):
            return False
        return self.evaluate(branch, paths, rows, date)

    cdef bint expect(
        self, Tile* tile, Branch* branch, Vec* rows, Vec* saved, Py_ssize_t stride, int date
    ) noexcept nogil:
        """From a state saved on a date, estimate the mean of the next date's discounted value."""
        cdef Py_ssize_t i, point, n = tile.n, points = self.noise.points.shape[0]
        cdef int64_t start = self.stops[date], end = self.stops[date + 1]
        cdef Vec* noise = rows + (self.own_rows - self.noise.rows) * n
        cdef Vec* ratios = rows + LIKELIHOOD * n
        cdef Vec* expected = rows + EXPECTED * n
        cdef Vec* reference = rows + REFERENCE * n
        cdef double share = self.discounts[date + 1] / (2 * points)
        cdef int mirrored
        # The likelihood ratios do not add up to 1, so they weigh only the change in value from
        # that of a path that stands still until the end of the period's last step.
        fork(branch, self.inner, saved, stride, end - 1)
        branch.at.group += 1
        if not self.evaluate(branch, self.inner, rows, date + 1):
            return False
        for i in range(n):
            reference[i] = rule_value(rows + i, n)
            expected[i] = self.discounts[date + 1] * reference[i]
        self.noise.shift(tile, noise, end - start)
        for point in range(points):
            self.noise.draw(point, start, end, n, noise, ratios)
            for mirrored in range(2):
                for i in range(mirrored * (end - start) * self.inner.layout.noise_rows * n):
                    noise[i] = -noise[i]
                fork(branch, self.inner, saved, stride, start)
                if not self.reach(branch, self.inner, rows, date + 1, noise):
                    return False
                for i in range(n):
                    expected[i] += share * ratios[i] * (rule_value(rows + i, n) - reference[i])
            if not carry_on(tile, 2 * self.work):
                return False
        return True

    cdef bint follow(self, Tile* tile, Vec* rows, const Vec* noise) noexcept nogil:
        """Run the rule on the outer path's noise, and leave the rows `PAID`, `HEDGE` and `GAP`."""
        cdef Py_ssize_t i, n = tile.n, stride = self.outer.parts * self.outer.layout.noise_rows * n
        cdef Branch outer, inner
        cdef Vec* saved = start_branch(&inner, self.inner, tile, rows + self.own_rows * n)
        cdef int date
        saved = start_branch(&outer, self.outer, tile, saved)
        fill(rows, 0.0, REFERENCE * n)
        fill(rows + PAID * n, self.at_once * self.immediate, n)
        fill(rows + WAITING * n, not self.at_once, n)
        fill(rows + GAP * n, self.immediate if self.immediate > 0 else -INFINITY, n)
        for date in range(self.dates):
            if self.noise.points.shape[0]:
                copy_state(self.outer, &outer.tile, saved, n, False)
                if not self.expect(tile, &inner, rows, saved, n, date):
                    return False
            if not self.reach(
                &outer, self.outer, rows, date + 1, noise + self.stops[date] * stride
            ):
                return False
            self.decide(rows, n, date + 1)
        for i in range(n):
            rows[GAP * n + i] -= rows[PAID * n + i] - rows[HEDGE * n + i]
        return all_finite(outer.tile.area[PATHS], self.outer.layout.state_rows * n)

    cdef inline void decide(self, Vec* rows, Py_ssize_t n, int date) noexcept nogil:
        """Exercise where the rule says so. `GAP` keeps the best payment less the martingale."""
        # No optimal rule exercises for nothing while there are dates to come.
        cdef Vec zero = splat(0.0), least = splat(TINY if date < self.dates else 0.0)
        cdef Vec payoff, discounted, stopped, martingale
        cdef Vec* x
        cdef Py_ssize_t i
        for i in range(n):
            x = rows + i
            x[MARTINGALE * n] += self.discounts[date] * rule_value(x, n) - x[EXPECTED * n]
            payoff, martingale = vmax(zero, x[PAYOFF * n]), x[MARTINGALE * n]
            discounted = self.discounts[date] * x[DEFLATOR * n] * payoff
            stopped = select(
                at_most(vmax(least, x[CONTINUATION * n]), payoff), x[WAITING * n], zero
            )
            x[PAID * n] += stopped * discounted
            x[HEDGE * n] += stopped * martingale
            x[WAITING * n] -= stopped
            x[GAP * n] = select(
                at_most(least, payoff), vmax(x[GAP * n], discounted - martingale), x[GAP * n]
            )

    cdef inline Vec middle(self, const Vec* rows, Py_ssize_t n) noexcept nogil:
        """Return the middle of the low and high estimates, or the payment if no path forks."""
        if not self.noise.points.shape[0]:
            return rows[PAID * n]
        return rows[PAID * n] - self.weight * rows[HEDGE * n] + 0.5 * rows[GAP * n]
