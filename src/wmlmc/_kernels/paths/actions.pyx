# Loads and runs `wmlmc.process.action.Action`s.
#
# A compiled kernel registers the names of the rows and scalars that it reads, and finds each by its
# position among those names. A formula that has no kernel runs on the register machine.

cdef enum:  # where a scalar comes from
    CONSTANT, PARAMETER, TABLE, FIXED_TABLE, OF_STEP

cdef enum:
    VARIANTS = 4  # of a formula's scalars in the cache: fine or coarse, and by sign

cdef struct Port:
    int bank, number

cdef struct Source:
    int kind, number
    double value
    Table table

cdef struct Action

ctypedef void (*Function)(const Action* action, Step* step) noexcept nogil

cdef struct Action:
    Function run  # NULL if there is no such action
    const Port* rows
    const Source* scalars
    const Action* needs
    Py_ssize_t until
    int number, watch
    const Routine* routine  # NULL unless the machine runs it
    int row_count, scalar_count
    Py_ssize_t cache

KERNELS = {}
"""By name: the address, and the names of its rows and scalars. A row with ? may be unbound."""


cdef require(bint holds, str rule):
    if not holds:
        raise ValueError(f"a kernel cannot run this program: {rule}")


cdef register(str name, Function function, str rows, str scalars):
    KERNELS[name] = <size_t>function, rows.split(), scalars.split()


def rows_of(str name):
    return [each.rstrip("?") for each in KERNELS[name][1]] if name in KERNELS else None


cdef inline Vec* locate(const Step* step, Port port) noexcept nogil:
    cdef Py_ssize_t stride = step.stride if port.bank == IN_OBSERVED else step.n
    return step.banks[port.bank] + port.number * stride


cdef inline Vec* bound_row(const Action* action, const Step* step, int k) noexcept nogil:
    """It is NULL if the name is not bound."""
    return locate(step, action.rows[k])


cdef inline double bound_scalar(const Action* action, const Step* step, int k) noexcept nogil:
    cdef const Source* source = action.scalars + k
    return step.parameters[source.number] if source.kind == PARAMETER else source.value


cdef inline const Table* bound_table(const Action* action, const Step* step, int k) noexcept nogil:
    cdef const Source* source = action.scalars + k
    return step.tables + source.number if source.kind == TABLE else &source.table


cdef inline const Vec* draw_of(const Step* step, const Vec* first, int part) noexcept nogil:
    """From a row of the first fine step's draws, the same row of the step at that place."""
    if step.order < 0:
        part = step.parts - 1 - part
    return first + part * step.layout.noise_rows * step.n


cdef inline double remembered_expm1(Step* step, double x) noexcept nogil:
    """Mean reversion asks for the same value at every step, and it is as dear as a short row."""
    if x != step.remembered[0]:
        step.remembered[0], step.remembered[1] = x, expm1(x)
    return step.remembered[1]


cdef const double* machine_scalars(const Action* action, Step* step) noexcept nogil:
    """The prologue runs again only if something that it reads has changed."""
    cdef Py_ssize_t count = action.routine.scalar_count
    cdef double* scalars = step.cache + action.cache
    cdef double[10] own = [
        step.h, step.time, step.scale, step.sign, step.weight, step.order, step.repeated,
        step.interval, step.interval_start, step.origin,
    ]
    cdef double value
    cdef int k
    scalars += (2 * step.coarse + (step.sign < 0)) * (count + 1)
    cdef bint changed = not scalars[count]  # that marks those in use
    if changed:
        memcpy(scalars, action.routine.scalars, count * sizeof(double))
        scalars[count] = 1.0
    for k in range(action.scalar_count):
        if action.scalars[k].kind == OF_STEP:
            value = own[action.scalars[k].number]
        elif action.scalars[k].kind >= TABLE:
            value = <double><size_t>bound_table(action, step, k)
        else:
            value = bound_scalar(action, step, k)
        changed, scalars[k] = changed or value != scalars[k], value
    if changed:
        run_prologue(action.routine, scalars)
    return scalars


cdef void run_on_machine(const Action* action, Step* step) noexcept nogil:
    """The addresses of its rows lie in the cache, after its scalars."""
    cdef const Routine* routine = action.routine
    cdef const double* scalars = machine_scalars(action, step)
    cdef Vec** rows = <Vec**>(step.cache + action.cache + VARIANTS * (routine.scalar_count + 1))
    cdef int k, number, noise_rows = step.layout.noise_rows
    for k in range(action.row_count):
        rows[k], number = bound_row(action, step, k), action.rows[k].number
        if action.rows[k].bank == IN_DRAWS:
            rows[k] = step.banks[IN_DRAWS] + number % noise_rows * step.n
            rows[k] = <Vec*>draw_of(step, rows[k], number // noise_rows)
    if routine.joined:
        routine.joined(rows, scalars, step.n)
    elif not run_on_rows(routine, step.registers, rows, scalars, step.n):
        step.failed = True


@cython.final
cdef class Actions:
    """A list of actions, loaded. `addresses` stand in for their `Call`s that have none."""

    cdef Action* actions
    cdef list owned
    cdef dict routines, kinds
    cdef tuple step_scalars
    cdef Py_ssize_t count, register_rows, cache_size
    cdef Py_ssize_t[ROW_BANKS] rows  # that they reach in each bank
    cdef Py_ssize_t columns, tables  # that they reach

    def __init__(self, actions, addresses=None, bint forward=True):
        from wmlmc.process.action import Parameter, Table as TableNumber  # `import wmlmc` is spared
        from wmlmc.process.formula import STEP_SCALARS

        cdef int number
        self.step_scalars, self.kinds = STEP_SCALARS, {Parameter: PARAMETER, TableNumber: TABLE}
        self.owned, self.routines, self.count = [], {}, len(actions)
        self.actions = <Action*>allocate(self.count * sizeof(Action), self.owned)
        for number, given in enumerate(actions):
            if given is not None:
                self.load(number, given, addresses, forward)

    cdef load(self, int number, given, addresses, bint forward):
        cdef Action* action = self.actions + number
        cdef int k, needs
        formula, bindings, action.until, needs, action.watch, _ = given
        if needs >= self.count:
            raise IndexError(f"an action needs action {needs} of {self.count}")
        action.number, action.needs = number, self.actions + needs if needs >= 0 else NULL
        if (found := KERNELS.get(formula.tuned or formula.name)) is not None:
            action.run, rows, scalars = <Function><size_t>found[0], found[1], found[2]
        else:
            code, rows, scalars = formula.compiled(formula.outputs(bindings), forward)
            action.run, action.routine = run_on_machine, self.routine(code, addresses, forward)
            action.cache = self.cache_size
            self.cache_size += VARIANTS * (action.routine.scalar_count + 1) + len(rows)
        action.row_count, action.scalar_count = len(rows), len(scalars)
        cdef Source* sources = <Source*>allocate(
            len(scalars) * sizeof(Source) + len(rows) * sizeof(Port), self.owned
        )
        cdef Port* ports = <Port*>(sources + action.scalar_count)
        action.rows, action.scalars = ports, sources
        try:
            for k, name in enumerate(rows):
                ports[k] = self.port(name, bindings)
            for k, name in enumerate(scalars):
                self.read_source(sources + k, name, bindings)
        except KeyError as error:
            raise ValueError(f"{formula.name} reads {error}, which nothing has declared") from None

    cdef const Routine* routine(self, code, addresses, bint forward) except NULL:
        cdef const Routine* loaded
        if id(code) not in self.routines:
            from wmlmc._kernels.native import joined

            ready = joined(code, sys.modules[__name__]) if forward else code
            loaded = load_routine(ready, addresses, self.owned)
            self.routines[id(code)] = <size_t>loaded, code
            self.register_rows = max(self.register_rows, loaded.rows)
        return <const Routine*><size_t>self.routines[id(code)][0]

    cdef Port port(self, str name, bindings) except *:
        cdef Port port
        if name[len(name) - 1] == "?":
            name = name[:len(name) - 1]
            if name not in bindings:
                return Port(UNBOUND, 0)
        port.bank, port.number = bindings[name]
        if not (0 <= port.bank < UNBOUND and port.number >= 0):
            raise ValueError(f"the row {name} must exist, got {bindings[name]}")
        self.rows[port.bank] = max(self.rows[port.bank], port.number + 1)
        return port

    cdef read_source(self, Source* source, str name, bindings):
        if name in self.step_scalars:
            source.kind, source.number = OF_STEP, self.step_scalars.index(name)
            return
        given = bindings[name]
        source.kind = self.kinds.get(type(given), CONSTANT)
        if source.kind == PARAMETER:
            source.number, self.columns = given[0], max(self.columns, given[0] + 1)
        elif source.kind == TABLE:
            source.number, self.tables = given[0], max(self.tables, given[0] + 1)
        elif type(given) is np.ndarray:
            source.kind, source.table = FIXED_TABLE, load_table(given, self.owned)
        else:
            source.value = given

    cdef check(self, rows, Py_ssize_t columns, Py_ssize_t tables):
        """Refuse to run on arrays that are smaller than the actions reach."""
        reached = [self.rows[bank] for bank in range(len(rows))] + [self.columns, self.tables]
        for needed, size in zip(reached, [*rows, columns, tables]):
            if needed > size:
                raise ValueError(
                    f"the actions reach {reached} rows, parameters and tables, but the kernel has "
                    f"only {[*rows, columns, tables]}"
                )


cdef struct Appointment:
    const Action* action
    double weight

cdef struct Agenda:  # lists of actions, by number
    const Appointment* appointments
    Py_ssize_t* starts  # where each list begins, and where the last one ends


cdef Agenda load_agenda(dict lists, Py_ssize_t count, Actions loaded) except *:
    """A list holds the numbers of actions, or pairs of a number and a weight."""
    cdef Py_ssize_t k, number, taken = 0, size = sum(map(len, lists.values()))
    cdef Appointment* due = <Appointment*>allocate(size * sizeof(Appointment), loaded.owned)
    cdef Py_ssize_t* starts = <Py_ssize_t*>allocate((count + 1) * sizeof(Py_ssize_t), loaded.owned)
    for k in range(count):
        for each in lists.get(k, ()):
            number, due[taken].weight = each if type(each) is tuple else (each, 1.0)
            if not (0 <= number < loaded.count and loaded.actions[number].run):
                raise IndexError(f"there is no action {number}")
            due[taken].action = loaded.actions + number
            taken += 1
        starts[k + 1] = taken
    if taken != size:
        raise IndexError(f"the lists must be numbered below {count}, got {sorted(lists)}")
    return Agenda(due, starts)


cdef inline bint is_due(const Agenda* agenda, Py_ssize_t number) noexcept nogil:
    return agenda.starts[number + 1] > agenda.starts[number]


cdef inline void perform(const Action* action, Step* step) noexcept nogil:
    if step.tape:
        perform_on_tape(action, step)
    else:
        action.run(action, step)


cdef inline void perform_list(
    const Agenda* agenda, Py_ssize_t number, Step* step, Py_ssize_t interval, bint weighted
) noexcept nogil:
    """Neighbours that need the same row share the work of filling it."""
    cdef const Appointment* due = agenda.appointments + agenda.starts[number]
    cdef const Appointment* end = agenda.appointments + agenda.starts[number + 1]
    cdef const Action* filled = NULL
    while due != end:
        if interval < due.action.until:
            if due.action.needs and due.action.needs != filled:
                filled = due.action.needs
                perform(filled, step)
            if weighted:
                step.weight = due.weight
            perform(due.action, step)
        due += 1


cdef enum:  # the lists of `Timeline.fixed`
    FINE_STEP, COARSE_STEP, FINE_AFFINE_STEP, COARSE_AFFINE_STEP, TWIN_STEPS, BEGIN, FINISH
    FIXED_LISTS


@cython.final
cdef class Timeline:
    """A program's `wmlmc.process.timeline.Timeline`, loaded. Its levels and scenarios share it."""

    cdef Actions actions
    cdef Agenda fixed, dates, dividends
    cdef Py_ssize_t intervals
    cdef Py_ssize_t drawn_rows  # that a coarse step's actions may reach

    def __init__(self, program, addresses):
        given, self.intervals = program.timeline, len(program.times) - 1
        self.drawn_rows = program.noise.rows * program.refinement
        self.actions = Actions(given.actions, addresses)
        fixed = [given.fine, given.coarse, given.affine, given.coarse_affine]
        fixed += [given.twins, given.begin, given.finish]
        self.fixed = load_agenda(dict(enumerate(fixed)), FIXED_LISTS, self.actions)
        self.dates = load_agenda(program.agenda, 2 * self.intervals + 2, self.actions)
        self.dividends = load_agenda(given.dividends, self.intervals, self.actions)


cdef Timeline timeline_of(program, addresses):
    if addresses is not None:
        return Timeline(program, addresses)
    loaded = program.timeline.loaded
    return loaded.get(__name__) or loaded.setdefault(__name__, Timeline(program, None))
