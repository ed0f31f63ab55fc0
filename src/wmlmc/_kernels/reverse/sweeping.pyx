# One scenario's paths, forward and back. `wmlmc.process.reverse.sweeps` describes the work.
#
# A long path is cut into segments that each fit on the tape. The way out leaves a checkpoint at
# each, and the way back takes a segment again before undoing it, so memory grows as the root of the
# number of steps.

cdef enum:
    LONGEST_TAPE = 1 << 22  # bytes; a shorter path is taken only once
    SEGMENT_TAPE = 1 << 19  # stays in the second cache
    VALUE_OUTPUT = -1  # otherwise an output is the derivative in a row, or ~ (an input + 1)

cdef struct Checkpoint:
    Cursor at
    Stream stream
    const Vec* replayed


cdef const void* address(array, list owned):
    owned.append(array)
    return <const void*><size_t>array.ctypes.data if array.size else NULL


@cython.final
cdef class Sweeper:
    """Its rows follow those of its paths, which must begin at `PATHS`' and end with `OBSERVED`."""

    cdef PathKernel paths
    cdef Tape tape  # what all tiles' have in common
    cdef list owned
    cdef Actions undos
    cdef Py_ssize_t band_sums, shadow_rows, watched_rows, tape_rows, entries, segment, segments
    cdef Py_ssize_t rows, private_bytes, pool_size, columns, first_parameter_input
    cdef const int64_t[::1] destinations, kinds, live_columns, link_starts, link_groups
    cdef const int64_t[:, ::1] sweeps  # each one's last output, column and last interval
    cdef const unsigned char[:, ::1] reads
    cdef const double[::1] link_weights

    def __init__(self, PathKernel paths, given, int level, Py_ssize_t columns, Py_ssize_t lanes):
        cdef Tape* tape = &self.tape
        self.paths, self.columns, self.owned = paths, columns, []
        self.destinations, self.sweeps, self.reads = given.destinations, given.sweeps, given.reads
        self.kinds, self.live_columns = given.links.kinds, given.links.columns
        self.link_starts, self.link_groups, self.link_weights = given.links.by_input
        self.first_parameter_input = given.links.first_parameter
        self.watched_rows, tape.columns = given.watched_rows, paths.parameters.shape[2]
        tape.shares[0] = 1.0 / paths.fine_paths
        tape.shares[1] = 1.0 / max(1, paths.bundle - paths.fine_paths)
        tape.pooled_factors, self.pool_size = given.pools.factors, given.pools.size
        inputs = self.first_parameter_input + (np.max(given.links.kinds) + 1) * tape.columns
        require(
            self.link_starts.shape[0] > inputs and self.kinds.shape[0] >= paths.grid.intervals
            and tape.pooled_factors in (0, paths.mixed) and paths.scenarios == 1,
            "the links and the pools must fit one scenario",
        )
        undoings, needs = given.undoings(level, rows_of)
        self.read_undoings(undoings)
        self.read_surfaces(given, level)
        self.cut_segments(needs, lanes)

    cdef read_undoings(self, undoings):
        cdef PathKernel paths = self.paths
        cdef Saving* savings = <Saving*>allocate(len(undoings) * sizeof(Saving), self.owned)
        cdef Port* ports
        cdef Py_ssize_t k, number, most = 0
        require(len(undoings) == paths.timeline.actions.count, "each action needs its undoing")
        self.undos = Actions([each and each.action for each in undoings], None, False)
        self.tape.undos, self.tape.savings = self.undos.actions, savings
        for number, each in enumerate(undoings):
            if each and (saved := each.before + each.after):
                ports = <Port*>allocate(len(saved) * sizeof(Port), self.owned)
                most = max(most, len(saved))
                savings[number] = Saving(ports, len(each.before), len(each.after))
                for k in range(len(saved)):
                    ports[k].bank, ports[k].number = saved[k]
        rows = [paths.path_rows, self.watched_rows + 1, WORK_ROWS, paths.layout.noise_rows]
        rows += [paths.mixed, paths.timeline.drawn_rows, 0]
        rows += [most, self.tape.columns, self.tape.pooled_factors]
        self.undos.check(rows, self.tape.columns, paths.table_count)

    cdef read_surfaces(self, given, level):
        cdef int asset, side, assets = given.program.dynamics.assets
        cdef SurfaceSlopes* made = <SurfaceSlopes*>allocate(
            2 * assets * sizeof(SurfaceSlopes), self.owned
        )
        self.tape.surfaces = made
        for asset in range(assets):
            for side in range(self.paths.size):
                made[2 * asset + side].offset = -1
                if own := given.pools.surface(asset, level - side):
                    made[2 * asset + side] = SurfaceSlopes(
                        own.offset, own.width, <double*>address(own.knots, self.owned),
                        own.slopes.shape[3], own.slopes.shape[1], own.spacing,
                        <int64_t*>address(own.firsts, self.owned),
                        <double*>address(own.slopes, self.owned),
                        <double*>address(own.parallel, self.owned),
                    )
                    self.band_sums = max(self.band_sums, REPLICATES * own.width)

    cdef cut_segments(self, needs, Py_ssize_t lanes):
        """`needs` bound the rows and entries of one path's step, and of its dates."""
        cdef PathKernel paths = self.paths
        cdef int area
        groups = max(1, paths.grid.intervals * paths.groups)
        moves = paths.fine_paths * paths.parts + paths.bundle - paths.fine_paths
        noise = (paths.parts + 1) * (paths.layout.noise_rows + paths.mixed)
        each = moves * needs.step + [noise, 2]

        def taped(segment):
            return segment * each + np.minimum(
                paths.bundle * needs.all_dates + needs.forecasts * each,
                (segment + 1) * (paths.bundle * needs.one_date + bool(needs.forecasts) * each),
            ) + paths.bundle * needs.ends

        self.segment, rows = groups, max(1.0, taped(groups)[0] / groups)
        if 8 * lanes * rows * groups > LONGEST_TAPE:
            balanced = sqrt(groups * self.checkpoint_rows() / rows)
            self.segment = min(groups, int(max(1, balanced, SEGMENT_TAPE / (8 * lanes * rows))))
        self.segments = (groups - 1) // self.segment + 1
        self.tape_rows, self.entries = taped(self.segment).tolist()
        for area in (PATHS, SAVED_PATHS, SCRATCH):
            self.shadow_rows += paths.area_rows[area]
        self.shadow_rows += paths.bundle * (self.watched_rows + 1)
        self.rows = self.shadow_rows + paths.size * self.tape.columns + paths.mixed
        self.rows += self.undos.register_rows + self.tape_rows
        if self.segments > 1:
            self.rows += paths.area_rows[OBSERVED] + paths.area_rows[SKELETON]
            self.rows += self.segments * self.checkpoint_rows()
        self.private_bytes = self.segments * sizeof(Checkpoint) + self.entries * sizeof(Entry)
        self.private_bytes += 8 * (self.band_sums + self.undos.cache_size)

    cdef inline Py_ssize_t checkpoint_rows(self) noexcept nogil:
        return state_size(self.paths) + self.paths.layout.factors

    cdef void exchange(self, Tile* tile, Cursor* at, Vec* rows, bint back) noexcept nogil:
        """Copy the paths' state and their place on the Sobol skeleton out, or `back`."""
        cdef Py_ssize_t vectors = self.paths.layout.factors * tile.n
        cdef Vec* point = at.walk.points + at.walk.knot * vectors
        copy(point if back else rows, rows if back else point, vectors)
        copy_state(self.paths, tile, rows + vectors, tile.n, back)

    cdef bint run(
        self, Tile* tile, Vec* rows, char* memory, Vec* values, Vec* risks
    ) noexcept nogil:
        """Leave the values at `values` unless it is NULL, and add to each group's `risks`."""
        cdef Py_ssize_t segment, output, sweep = 0, n = tile.n, stride = self.paths.bundle * n
        cdef Checkpoint* checkpoints = <Checkpoint*>(memory + 8 * self.band_sums)
        cdef Py_ssize_t last = self.segments - 1
        cdef Tape tape = self.tape
        cdef Cursor at
        cdef Vec* registers = tile.area[OBSERVED]
        cdef Vec* paid
        cdef Vec* kept = NULL  # the skeleton as it was drawn, then the checkpoints' rows
        tape.entries = <Entry*>(checkpoints + self.segments)
        tape.cache, tape.shadow = <double*>(tape.entries + self.entries), rows - tile.area[PATHS]
        tape.parameter_adjoints = rows + self.shadow_rows * n
        tape.correlated_adjoints = tape.parameter_adjoints + self.paths.size * tape.columns * n
        tape.registers = tape.correlated_adjoints + self.paths.mixed * n
        tape.point = tile.start // REPLICATES
        tape.band_sums = <double*>memset(memory, 0, 8 * self.band_sums)
        memset(tape.cache, 0, self.undos.cache_size * sizeof(double))
        memset(rows, 0, (tape.registers - rows) * sizeof(Vec))
        if not self.paths.prepare(&at, tile):
            return False
        if self.segments > 1:
            registers = tape.registers + (self.undos.register_rows + self.tape_rows) * n
            kept = registers + self.paths.area_rows[OBSERVED] * n
            if tile.sobol:
                copy(kept, tile.area[SKELETON], self.paths.area_rows[SKELETON] * n)
        for segment in range(self.segments):
            if kept:
                checkpoints[segment].at, checkpoints[segment].stream = at, tile.stream
                checkpoints[segment].replayed = tile.replayed
                self.exchange(tile, &at, self.checkpoint_at(kept, segment, n), False)
            if not self.take_segment(&at, tile, &tape if segment == last else NULL, segment):
                return False
        cdef Stream stream = tile.stream
        tile.coarsening, tile.traced_noise = NULL, NULL
        if kept:
            copy(registers, tile.area[OBSERVED], self.watched_rows * stride)
        for output in range(self.destinations.shape[0]):
            paid = self.paths.pay(registers, 0, output, n)
            if not paid:
                return False
            if self.destinations[output] == VALUE_OUTPUT:
                if values:
                    self.paths.average_box(values, paid, n)
                    values += self.paths.size * n
                continue
            self.seed(&tape, tile, self.destinations[output], paid, self.column(risks, sweep, n))
            if output == self.sweeps[sweep, 0]:
                if not self.walk_back(
                    &tape, tile, checkpoints, kept, at.blank.banks[IN_LIKELIHOOD], sweep, risks
                ):
                    return False
                sweep += 1
                if sweep < self.sweeps.shape[0]:
                    memset(rows, 0, self.shadow_rows * n * sizeof(Vec))
        tile.stream = stream
        return True

    cdef Vec* checkpoint_at(self, Vec* kept, Py_ssize_t segment, Py_ssize_t n) noexcept nogil:
        return kept + (self.paths.area_rows[SKELETON] + segment * self.checkpoint_rows()) * n

    cdef inline Vec* column(self, Vec* risks, Py_ssize_t sweep, Py_ssize_t n) noexcept nogil:
        return risks + self.sweeps[sweep, 1] * self.paths.size * n

    cdef bint take_segment(
        self, Cursor* at, Tile* tile, Tape* tape, Py_ssize_t segment
    ) noexcept nogil:
        at.blank.tape = at.fine.tape = at.coarse.tape = tape
        if tape:
            tape.count, tape.top = 0, tape.registers + self.undos.register_rows * tile.n
        cdef const Vec* first = tape.top if tape else NULL
        if not self.paths.advance(at, tile, self.segment):
            return False
        if segment == self.segments - 1 and not self.paths.conclude(at, tile):
            return False
        # The tape lies among other rows, so no sanitizer would see it overflow.
        return not tape or (
            tape.count <= self.entries and tape.top - first <= self.tape_rows * tile.n
        )

    cdef void seed(
        self, Tape* tape, Tile* tile, int64_t destination, const Vec* paid, Vec* risks
    ) noexcept nogil:
        """Take the payoff's derivative in an observed row, or in a number that it reads."""
        cdef Py_ssize_t lane, path, side, n = tile.n
        cdef Vec* row = tile.area[OBSERVED] + tape.shadow + destination * self.paths.bundle * n
        if destination < 0:
            for path in range(self.paths.bundle):
                side = path >= self.paths.fine_paths
                self.credit(~destination - 1, side, paid + path * n, risks, n)
            return
        copy(row, paid, self.paths.bundle * n)
        for path in range(self.paths.bundle):  # padding must add nothing to a pool
            for lane in range(tile.valid, n * WIDTH):
                (<double*>(row + path * n))[lane] = 0.0

    cdef inline void credit(
        self, Py_ssize_t source, int side, const Vec* row, Vec* risks, Py_ssize_t n
    ) noexcept nogil:
        """The derivative in one of the kernel's inputs goes to each risk that moves it."""
        cdef Py_ssize_t link
        for link in range(self.link_starts[source], self.link_starts[source + 1]):
            add_multiple(
                risks + (self.link_groups[link] * self.columns * self.paths.size + side) * n,
                self.tape.shares[side] * self.link_weights[link], row, n,
            )

    cdef void credit_parameters(
        self, Tape* tape, Py_ssize_t kind, Vec* risks, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t k, column, first = self.first_parameter_input + kind * tape.columns
        cdef Vec* row
        cdef int side
        for side in range(self.paths.size):
            for k in range(self.live_columns.shape[0]):
                column = self.live_columns[k]
                row = tape.parameter_adjoints + (side * tape.columns + column) * n
                self.credit(first + column, side, row, risks, n)
                fill(row, 0.0, n)

    cdef bint walk_back(
        self, Tape* tape, Tile* tile, Checkpoint* checkpoints, Vec* kept, Vec* ratios,
        Py_ssize_t sweep, Vec* risks,
    ) noexcept nogil:
        """Intervals of one kind are moved alike by every risk, and so are credited together."""
        cdef Py_ssize_t segment, k, row, path, first, n = tile.n, last = self.sweeps[sweep, 2]
        cdef Py_ssize_t kind = self.kinds[last], factors = self.paths.layout.factors * n
        cdef Py_ssize_t watch, interval, knot = self.paths.skeleton.knots
        cdef Entry* entry
        cdef Cursor at
        risks = self.column(risks, sweep, n)
        for k in range(self.paths.size):
            first = self.sweeps[sweep, 1] * self.paths.size + k
            tape.pools[k] = tile.pool + first * self.pool_size
        for segment in range(self.segments - 1, -1, -1):
            if self.segments > 1 and (sweep > 0 or segment < self.segments - 1):
                at, tile.stream = checkpoints[segment].at, checkpoints[segment].stream
                tile.replayed, at.blank.banks[IN_LIKELIHOOD] = checkpoints[segment].replayed, ratios
                first = (at.walk.knot + 1) * factors
                if segment < self.segments - 1:
                    knot = checkpoints[segment + 1].at.walk.knot + 1
                knot = min(knot, self.paths.skeleton.knots)
                if tile.sobol and knot > at.walk.knot:  # a walk moves the knots that it passes
                    copy(at.walk.points + first, kept + first, (knot + 1) * factors - first)
                self.exchange(tile, &at, self.checkpoint_at(kept, segment, n), True)
                if not self.take_segment(&at, tile, tape, segment):
                    return False
            for k in range(tape.count - 1, -1, -1):
                entry = tape.entries + k
                watch, interval = entry.undo.watch, <Py_ssize_t>entry.step.interval
                if not self.reads[sweep, watch] if watch >= 0 else interval > last:
                    continue
                if self.kinds[interval] != kind:
                    self.credit_parameters(tape, kind, risks, n)
                    kind = self.kinds[interval]
                entry.undo.run(entry.undo, &entry.step)
            if not carry_on(tile, 2.0 * self.paths.step_work * self.segment):
                return False
        self.credit_parameters(tape, kind, risks, n)
        for path in range(self.paths.bundle):
            for row in range(self.paths.layout.state_rows):
                first = tape.shadow + (path * self.paths.path_rows + row) * n
                self.credit(row, path >= self.paths.fine_paths, tile.area[PATHS] + first, risks, n)
        return True
