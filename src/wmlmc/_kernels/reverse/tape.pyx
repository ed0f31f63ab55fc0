# The tape. While a tile's paths move, each stepper and observer leaves an entry, with the few rows
# that its derivative needs. Undoing the entries, last first, carries a payoff's derivative back.
#
# Every working row has a shadow at a fixed distance, which holds the derivative in that row. Most
# entries are undone by the machine, from a formula that `wmlmc.process.reverse` differentiated.

cdef enum:  # as in `wmlmc.process.reverse.formula`
    STATE_ROW, UNSEEN_ROW, DRAWN_ROW, BEFORE_ROW, VOL_ROW, OWN_ROW, NOISE_ROW, DRAW_ROW, KEPT_ROW
    RATE_ROW, PAYMENT_ROW, DIAL_ROW

cdef enum:
    OLD, NEW, LASTING, ADJOINT

cdef enum:
    STEP_H, STEP_TIME, STEP_SCALE, STEP_SIGN, STEP_WEIGHT, STEP_ELAPSED, STEP_AGE, STEP_ORDER
    FIRST_DISCOUNT, LAST_DISCOUNT

cdef enum:
    BEGIN, ON_DATE, FINISH, WITHIN_STEP, AFTER_STEP, MOMENTS

cdef enum:
    LEAVE_UNSEEN, JUMP, REHEARSED_JUMP, SHORT_RATE, CARRY, CARRY_WITH_VOL, DIVIDEND, RESTART, EVENTS

cdef enum:
    VARIANTS = 4  # of a formula's scalars: fine or coarse, and by sign

cdef struct Port:
    int use, source, number

cdef struct Formula:
    const Routine* routine
    const Port* ports
    const int64_t* scalars  # what each of the routine's first is: a step's own, or ~ a dial
    int port_count, scalar_count
    int kept, old, new  # its rows on the tape, in this order
    Py_ssize_t cache  # where its scalars are kept from one entry to the next

cdef struct Entry

ctypedef void (*Undo)(Entry* entry) noexcept nogil

cdef struct Deposits  # see `surface.pyx`

cdef struct Stepping:  # how one part's steps are undone
    Undo undo
    (const Formula*)[4] formulas  # by whether the step is affine, and whether it writes `vol`
    int first_dial, angle_dial
    int kept, old_row  # by hand: the rows that the step keeps, and the state's row to save
    (const Deposits*)[2] deposits  # of fine and coarse steps

cdef struct Watching:
    (const Formula*)[2][MOMENTS] formulas  # on fine and coarse steps
    int first_row, asset

cdef struct Entry:
    Undo undo
    const Formula* formula
    const Stepping* stepping
    Step step
    Vec* saved
    Py_ssize_t interval
    double elapsed  # since the interval began
    int watch, first_row, asset, first_dial
    int side  # 0 on a fine path and 1 on a coarse one

cdef struct Tape:
    Entry* entries
    Py_ssize_t count
    Vec* top
    Py_ssize_t interval
    double length  # of the interval
    bint rehearsal  # an affine step will be taken again in full
    const Stepping* steppings
    const Watching* watchings
    const Formula** events
    int first_dividend, fine_paths
    const Vec* observed
    # For undoing.
    Py_ssize_t shadow
    const double* dials  # [interval, dial]
    int dial_count, payment_row
    Vec* dial_rows  # the derivatives in them, [side, dial]
    Vec* noise_rows  # those in a part's mixed noise; NULL if nothing needs them
    Vec* registers
    Vec** ports
    double* cache
    uint64_t point  # the tile's first, in each replicate
    double* band_sums  # of one step, [replicate, shape]; zeros between steps
    double[2] shares  # of one path in its side's value
    (double*)[2] pools
    int pooled_factors  # 0 unless correlations are wanted


cdef inline Vec* take_rows(Tape* tape, Py_ssize_t vectors) noexcept nogil:
    tape.top += vectors
    return tape.top - vectors


cdef inline Entry* new_entry(Step* step, Undo undo, int rows) noexcept nogil:
    cdef Tape* tape = step.tape
    cdef Entry* entry = tape.entries + tape.count
    tape.count += 1
    entry.undo, entry.formula, entry.step = undo, NULL, step[0]
    entry.saved, entry.interval = take_rows(tape, rows * step.n), tape.interval
    entry.elapsed = step.time - step.discount_time if step.h else tape.length
    entry.watch, entry.first_row, entry.asset, entry.first_dial = -1, 0, 0, 0
    entry.side = step.observed >= tape.observed + tape.fine_paths * step.n
    return entry


cdef Vec* locate(Entry* entry, Port port) noexcept nogil:
    cdef Step* step = &entry.step
    cdef Py_ssize_t n = step.n
    if port.source == STATE_ROW:
        return step.state + (entry.asset + port.number) * n
    if port.source == OWN_ROW:
        return step.observed + (entry.first_row + port.number) * step.stride
    if port.source == NOISE_ROW:
        return <Vec*>step.noise + port.number * n
    if port.source == VOL_ROW:
        return step.vol
    if port.source == BEFORE_ROW:
        return step.before
    if port.source == UNSEEN_ROW:
        return step.unseen
    if port.source == DRAWN_ROW:
        return step.drawn
    if port.source == KEPT_ROW:
        return entry.saved + port.number * n
    if port.source == RATE_ROW:
        return step.state + (step.plan.rate_row + port.number) * n
    if port.source == PAYMENT_ROW:
        return step.observed + step.tape.payment_row * step.stride + step.tape.shadow
    return <Vec*>draw_of(
        step, port.number // step.plan.noise_rows, port.number % step.plan.noise_rows
    )


cdef Entry* open_entry(
    Step* step, const Formula* formula, int first_row, int asset, int first_dial
) noexcept nogil:
    """Call this before the formula's action, and `close_entry` after it."""
    if not formula:
        return NULL
    cdef Entry* entry = new_entry(step, undo_formula, formula.kept + formula.old + formula.new)
    cdef int k
    entry.formula, entry.first_row = formula, first_row
    entry.asset, entry.first_dial = asset, first_dial
    for k in range(formula.old):  # those ports come first
        copy(entry.saved + (formula.kept + k) * step.n, locate(entry, formula.ports[k]), step.n)
    return entry


cdef inline void close_entry(Entry* entry) noexcept nogil:
    cdef const Formula* formula = entry.formula if entry else NULL
    cdef int k
    if formula:
        for k in range(formula.old, formula.old + formula.new):
            copy(
                entry.saved + (formula.kept + k) * entry.step.n, locate(entry, formula.ports[k]),
                entry.step.n,
            )


cdef inline Entry* note_event(Step* step, int event, int asset) noexcept nogil:
    if not step.tape:
        return NULL
    cdef int first_dial = step.tape.first_dividend + asset if event == DIVIDEND else 0
    return open_entry(step, step.tape.events[event], 0, asset, first_dial)


cdef inline Entry* note_hook(Step* step, int watch, int moment) noexcept nogil:
    cdef const Watching* own = step.tape.watchings + watch
    cdef Entry* entry = open_entry(
        step, own.formulas[<int>(step.parts > 1)][moment], own.first_row, own.asset, 0
    )
    if entry:
        entry.watch = watch
    return entry


cdef inline void note_jumps(Step* step) noexcept nogil:
    cdef bint rehearsed = step.tape and step.affine and step.tape.rehearsal
    cdef Entry* entry = note_event(step, REHEARSED_JUMP if rehearsed else JUMP, 0)
    step.kept = entry.saved if entry else NULL


cdef void note_carry(Step* step, int asset, double bend, bint with_vol) noexcept nogil:
    """After the move, from whose result its formula works."""
    step.weight = bend
    close_entry(note_event(step, CARRY_WITH_VOL if with_vol else CARRY, asset))


cdef void note_mixing(Step* step, int part, const Vec* factors, Vec* mixed) noexcept nogil:
    cdef Entry* entry
    if step.tape.noise_rows:
        entry = new_entry(step, undo_mixing, 0)
        entry.stepping, entry.asset, entry.saved = step.tape.steppings + part, part, mixed
        entry.step.noise = factors


cdef inline void transfer(Step* step, Vec* rows, Vec* source, Py_ssize_t vectors) noexcept nogil:
    cdef Entry* entry
    copy(rows, source, vectors)
    if step.tape:
        entry = new_entry(step, undo_transfer, 0)
        entry.saved, entry.step.state, entry.step.n = rows, source, vectors


cdef inline void take_step(Step* step, Action stepper, int part) noexcept nogil:
    if step.tape:
        take_noted_step(step, stepper, step.tape.steppings + part)
    else:
        stepper(step)


cdef void take_noted_step(Step* step, Action stepper, const Stepping* own) noexcept nogil:
    cdef Entry* entry
    cdef const Formula* formula = own.formulas[2 * step.affine + (step.vol != NULL)]
    cdef int kept = own.kept
    if own.undo:
        entry = new_entry(step, own.undo, kept + (own.old_row >= 0))
        entry.stepping, entry.first_dial = own, own.first_dial
        if own.old_row >= 0:
            copy(entry.saved + kept * step.n, step.state + own.old_row * step.n, step.n)
    else:
        entry, kept = open_entry(step, formula, 0, 0, own.first_dial), formula.kept
    step.kept = entry.saved if kept else NULL
    stepper(step)
    step.kept = NULL
    close_entry(entry)
