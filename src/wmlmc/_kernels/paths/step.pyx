# What the parts of the path kernel tell each other. `wmlmc.process` explains the fields.

cdef enum:  # as `wmlmc.process.action.Bank`, with one more for a name that is not bound
    IN_STATE, IN_OBSERVED, IN_WORK, IN_NOISE, IN_CORRELATED, IN_DRAWS, IN_LIKELIHOOD
    IN_SAVED, IN_PARAMETER_ADJOINTS, IN_CORRELATED_ADJOINTS, UNBOUND, ROW_BANKS

cdef enum:
    WORK_ROWS = 11  # as in `wmlmc.process.action`
    SCRATCH_ROWS = 5

ctypedef Vec* Row

cdef struct Tape

cdef struct Layout:
    int factors, state_rows
    int path_rows  # the state, and what a forecast keeps
    int mixed  # the number of assets whose noise is a mix of the factors
    double[2] loading
    # One fine step's noise: Brownian factors, other normals, then centred uniforms.
    int normal_rows, noise_rows
    int area_row, jump_size_row, jump_count_row
    bint counted  # whether the last of those holds the count itself, and not a uniform

cdef struct Step:  # what an action sees: one path of the bundle, in every lane, over one step
    const Layout* layout
    Py_ssize_t n
    Py_ssize_t stride  # from one observed row to the next; other rows are `n` apart
    (Vec*)[ROW_BANKS] banks
    const double* parameters  # of this scenario and interval
    const Table* tables  # of this scenario and length of step
    double h, time  # On a date, h is 0.
    double scale  # the Brownian increment is scale times the noise
    double sign  # -1 on the antithetic path
    double weight  # of the date in a sum, or the variance that an affine step leaves unseen
    double order  # -1 if the step takes its fine steps' draws in reverse, and otherwise 1
    double repeated  # 1 if this step will be taken again, and otherwise 0
    double interval, interval_start
    double origin  # the first base time, which is 0 unless theta has let some time pass
    int parts  # the fine steps that this one spans
    bint coarse, failed
    double[2] remembered  # the last argument of expm1, and its value
    Vec* scratch  # `SCRATCH_ROWS` rows, which last only as long as one action
    Vec* registers
    double* cache  # the machine's scalars, which it works out again only if their inputs change
    Tape* tape  # NULL unless the path will be walked back


cdef inline Vec driver(const Layout* layout, const Vec* noise, Py_ssize_t n) noexcept nogil:
    """The noise that moves asset 0."""
    if layout.factors == 1:
        return noise[0]
    return layout.loading[0] * noise[0] + layout.loading[1] * noise[n]
