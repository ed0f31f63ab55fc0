# The tape. While a tile's paths move, each action leaves an entry, with the few rows that its
# derivative needs. Undoing the entries, last first, carries a payoff's derivative back.
#
# Every working row has a shadow at a fixed distance, which holds the derivative in that row. An
# entry is undone by another action, which `wmlmc.process.reverse` has derived and bound.

cdef struct Saving:  # the rows that an action leaves on the tape
    const Port* rows
    int before, after

cdef struct Entry:
    const Action* undo
    Step step  # whose first three banks are the shadows

cdef struct SurfaceSlopes  # see `surface.pyx`

cdef struct Tape:
    Entry* entries
    Py_ssize_t count
    Vec* top
    const Action* undos  # by the number of the forward action, as `savings` are
    const Saving* savings
    Py_ssize_t shadow, columns
    Vec* parameter_adjoints  # [fine or coarse, column]
    Vec* correlated_adjoints  # by asset
    Vec* registers
    double* cache
    # For the derivatives that are pooled over the paths.
    int pooled_factors  # 0 unless correlations are wanted
    const SurfaceSlopes* surfaces  # [asset, fine or coarse]
    uint64_t point  # the tile's first, in each replicate
    double* band_sums  # of one step, [replicate, shape]; zeros between steps
    double[2] shares  # of one path in the fine value, and in the coarse one
    (double*)[2] pools


cdef inline Vec* take_rows(Tape* tape, Py_ssize_t vectors) noexcept nogil:
    tape.top += vectors
    return tape.top - vectors


cdef inline Step* new_entry(const Action* undo, const Step* step) noexcept nogil:
    cdef Tape* tape = step.tape
    cdef Entry* entry = tape.entries + tape.count
    cdef Step* back = &entry.step
    cdef int bank
    tape.count += 1
    entry.undo, entry.step = undo, step[0]
    for bank in range(IN_WORK + 1):
        back.banks[bank] = step.banks[bank] + tape.shadow
    back.banks[IN_PARAMETER_ADJOINTS] = tape.parameter_adjoints + (
        step.coarse * tape.columns * step.n
    )
    back.banks[IN_CORRELATED_ADJOINTS] = tape.correlated_adjoints
    back.registers, back.cache = tape.registers, tape.cache
    return back


cdef void perform_on_tape(const Action* action, Step* step) noexcept nogil:
    cdef const Action* undo = step.tape.undos + action.number
    cdef const Saving* saving = step.tape.savings + action.number
    cdef Py_ssize_t k, n = step.n
    cdef Vec* saved = take_rows(step.tape, (saving.before + saving.after) * n)
    if undo.run:
        new_entry(undo, step).banks[IN_SAVED] = saved
    for k in range(saving.before):
        copy(saved + k * n, locate(step, saving.rows[k]), n)
    action.run(action, step)
    for k in range(saving.before, saving.before + saving.after):
        copy(saved + k * n, locate(step, saving.rows[k]), n)


cdef inline void add_multiple(Vec* out, double weight, const Vec* row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += weight * row[i]


cdef inline void pass_back(Vec* source, Vec* copied, Py_ssize_t n) noexcept nogil:
    """Move the derivative in a copy to the row that it was copied from."""
    add_multiple(source, 1.0, copied, n)
    fill(copied, 0.0, n)


cdef void undo_transfer(const Action* _, Step* step) noexcept nogil:
    pass_back(step.banks[IN_STATE], step.banks[IN_WORK], step.n)


cdef void pool_loadings(const Action* _, Step* step) noexcept nogil:
    """The derivative in the assets' loadings. The pool begins with [asset, factor, replicate]."""
    cdef Tape* tape = step.tape
    cdef Py_ssize_t i, j, factor, n = step.n, factors = tape.pooled_factors
    cdef Vec* pool = <Vec*>tape.pools[step.coarse]
    cdef const Vec* adjoint = tape.correlated_adjoints
    cdef const Vec* noise = step.banks[IN_NOISE]
    cdef double share = tape.shares[step.coarse]
    cdef Vec running
    while adjoint != tape.correlated_adjoints + factors * n:
        for factor in range(factors):
            for j in range(min(<Py_ssize_t>SPAN, n)):
                running, i = splat(0.0), j
                while i < n:
                    running += adjoint[i] * noise[factor * n + i]
                    i += SPAN
                pool[factor * SPAN + j] += share * running
        pool, adjoint = pool + factors * SPAN, adjoint + n
    fill(tape.correlated_adjoints, 0.0, factors * n)


cdef Action UNDO_TRANSFER, POOL_LOADINGS
UNDO_TRANSFER.run, POOL_LOADINGS.run = undo_transfer, pool_loadings
UNDO_TRANSFER.watch = POOL_LOADINGS.watch = -1


cdef inline void transfer(Step* step, Vec* rows, Vec* source, Py_ssize_t vectors) noexcept nogil:
    """Copy rows of any paths, in a way that the tape can undo."""
    cdef Step* back
    copy(rows, source, vectors)
    if step.tape:
        back = new_entry(&UNDO_TRANSFER, step)
        back.banks[IN_STATE], back.n = source + step.tape.shadow, vectors
        back.banks[IN_WORK] = rows + step.tape.shadow
