# Kuramoto's oscillators by Euler steps (see `wmlmc.problems.Kuramoto`).
#
# The mean of sin(X_q - X_p) over q is S cos X_p - C sin X_p, where S and C are the means of the
# sines and cosines, so a step is linear in the particles. Angles are held in half turns.

cdef enum:
    KURAMOTO_DRAWS
    KURAMOTO_EARLIER_DRAWS
    KURAMOTO_FREQUENCIES
    KURAMOTO_OSCILLATORS
    KURAMOTO_ORDERS
    KURAMOTO_COHERENCES

cdef const double HALF_TURNS_A_RADIAN = 0.3183098861837907

cdef struct Phasor:
    Vec sine, cosine

cdef struct Oscillator:
    Vec angle
    Phasor phasor

cdef struct Ensemble:  # one corner of the box
    Py_ssize_t groups  # independent systems that share the particles: 1, or the 2 halves
    bint coarse_in_time
    double drift, pull, shake  # a step's factors on the frequency, the coupling and the normals


cdef inline void place(Oscillator* oscillator, Vec angle, Phasor* order) noexcept nogil:
    """Set the angle, and add its sine and cosine to `order`."""
    # Adding 1.5 * 2^52 rounds to an integer, whose parity is then the lowest bit.
    cdef Vec rounded = angle + ROUNDER
    cdef Vec rest = angle - (rounded - ROUNDER)
    cdef Bits sign = to_bits(rounded) << 63
    cdef Vec sine, cosine
    half_turns(&rest, 1, &cosine, &sine)
    sine, cosine = from_bits(to_bits(sine) ^ sign), from_bits(to_bits(cosine) ^ sign)
    oscillator.angle, oscillator.phasor.sine, oscillator.phasor.cosine = angle, sine, cosine
    order.sine += sine
    order.cosine += cosine


@cython.final
cdef class KuramotoKernel(Kernel):
    """One node of a `problems.Kuramoto`, given as its box."""

    cdef Ensemble[4] ensembles
    cdef Py_ssize_t particles, steps
    cdef double spread

    def __init__(self, problem, corners):
        cdef Ensemble* ensemble
        cdef double h
        index = corners[0]
        self.size, self.outputs = len(corners), 1
        self.lanes, self.block = problem.lanes, problem.block(index)
        self.particles, self.steps = problem.particles(index[0]), problem.steps(index[1])
        self.noise_rows = self.particles * (2 + self.steps)
        self.spread = HALF_TURNS_A_RADIAN * problem.initial_std
        for corner, (crowd, time) in enumerate(corners):
            ensemble = &self.ensembles[corner]
            ensemble.groups, ensemble.coarse_in_time = 1 + index[0] - crowd, time < index[1]
            h = HALF_TURNS_A_RADIAN * problem.maturity / problem.steps(time)
            ensemble.drift = 2.0 * problem.max_frequency * h
            ensemble.pull = problem.coupling * h / problem.particles(crowd)
            ensemble.shake = HALF_TURNS_A_RADIAN * problem.sigma
            ensemble.shake *= sqrt(problem.maturity / self.steps)
        self.area_rows[KURAMOTO_DRAWS] = self.area_rows[KURAMOTO_EARLIER_DRAWS] = self.particles
        self.area_rows[KURAMOTO_FREQUENCIES] = self.particles
        self.area_rows[KURAMOTO_OSCILLATORS] = 3 * self.size * self.particles
        self.area_rows[KURAMOTO_ORDERS] = 2 * 2 * self.size
        self.area_rows[KURAMOTO_COHERENCES] = self.size

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t corner, step, i, vectors = self.particles * tile.n
        cdef Vec* earlier = tile.area[KURAMOTO_EARLIER_DRAWS]
        cdef Vec* z = tile.area[KURAMOTO_DRAWS]
        cdef bint paired = self.ensembles[self.size - 1].coarse_in_time
        draw_normals(&tile.stream, z, vectors)
        draw_uniforms(&tile.stream, tile.area[KURAMOTO_FREQUENCIES], vectors)
        trace_noise(tile, z, self.particles)
        trace_noise(tile, tile.area[KURAMOTO_FREQUENCIES], self.particles)
        for corner in range(self.size):
            self.start(tile, corner, z)
        for step in range(self.steps):
            z, earlier = earlier, z
            draw_normals(&tile.stream, z, vectors)
            trace_noise(tile, z, self.particles)
            if paired and step % 2:
                for i in range(vectors):
                    earlier[i] += z[i]
            for corner in range(self.size):
                if not self.ensembles[corner].coarse_in_time:
                    self.advance_ensemble(tile, corner, z)
                elif step % 2:
                    self.advance_ensemble(tile, corner, earlier)
            if not carry_on(tile, self.particles * (1 + self.size)):
                return False
        for corner in range(self.size):
            self.measure(tile, corner)
        record(tile, 0, tile.area[KURAMOTO_COHERENCES])
        return True

    cdef inline Oscillator* oscillators(self, Tile* tile, Py_ssize_t corner) noexcept nogil:
        """[group][vector][member]: the order in which a step visits them."""
        return <Oscillator*>tile.area[KURAMOTO_OSCILLATORS] + corner * self.particles * tile.n

    cdef inline Phasor* orders(self, Tile* tile, Py_ssize_t corner) noexcept nogil:
        """[group][vector]: the sum of the members' phasors."""
        return <Phasor*>tile.area[KURAMOTO_ORDERS] + 2 * corner * tile.n

    cdef void start(self, Tile* tile, Py_ssize_t corner, const Vec* z) noexcept nogil:
        cdef Py_ssize_t groups = self.ensembles[corner].groups, members = self.particles // groups
        cdef Py_ssize_t group, i, p, n = tile.n
        cdef Oscillator* oscillator = self.oscillators(tile, corner)
        cdef Phasor order
        for group in range(groups):
            for i in range(n):
                order.sine = order.cosine = splat(0.0)
                for p in range(group * members, (group + 1) * members):
                    place(oscillator, self.spread * z[p * n + i], &order)
                    oscillator += 1
                self.orders(tile, corner)[group * n + i] = order

    cdef void advance_ensemble(self, Tile* tile, Py_ssize_t corner, const Vec* z) noexcept nogil:
        cdef Ensemble ensemble = self.ensembles[corner]
        cdef Py_ssize_t group, i, p, n = tile.n, members = self.particles // ensemble.groups
        cdef const Vec* frequencies = tile.area[KURAMOTO_FREQUENCIES]
        cdef Oscillator* oscillator = self.oscillators(tile, corner)
        cdef Phasor* orders = self.orders(tile, corner)
        cdef Phasor order
        cdef Vec on_sine, on_cosine, angle
        for group in range(ensemble.groups):
            for i in range(n):
                on_cosine = ensemble.pull * orders[group * n + i].sine
                on_sine = ensemble.pull * orders[group * n + i].cosine
                order.sine = order.cosine = splat(0.0)
                for p in range(group * members, (group + 1) * members):
                    angle = oscillator.angle + ensemble.drift * frequencies[p * n + i]
                    angle += ensemble.shake * z[p * n + i]
                    angle += on_cosine * oscillator.phasor.cosine - on_sine * oscillator.phasor.sine
                    place(oscillator, angle, &order)
                    oscillator += 1
                orders[group * n + i] = order

    cdef void measure(self, Tile* tile, Py_ssize_t corner) noexcept nogil:
        cdef Py_ssize_t group, i, n = tile.n, groups = self.ensembles[corner].groups
        cdef double share = groups / (<double>self.particles * self.particles)
        cdef Vec* coherence = tile.area[KURAMOTO_COHERENCES] + corner * n
        cdef Phasor order
        fill(coherence, 0.0, n)
        for group in range(groups):
            for i in range(n):
                order = self.orders(tile, corner)[group * n + i]
                coherence[i] += share * (order.sine * order.sine + order.cosine * order.cosine)
