# What the parts of the path kernel tell each other. `wmlmc.process.program` explains the fields.

cdef struct Tape

cdef struct Plan:
    bint logarithmic, milstein, conditional
    int factors, assets, state_rows
    double reversion
    double origin  # the first base time: 0, unless theta has let some pass
    double[2] loading
    const double* table
    (const Routine*)[2] user_steps  # the usual one, and the affine one
    const void* composite  # a `Composite`, if the stepper is one
    const double* bends
    Py_ssize_t knots  # of the bends; 0 if there are none
    int rate_row  # the first of a short rate's; -1 if there is none
    # One fine step's noise: Brownian factors, other normals, then centred uniforms.
    int normal_rows, noise_rows
    int area_row, passage_row, extremum_row, jump_size_row, jump_count_row
    bint counted  # the last of those holds the count itself, and not a uniform

cdef struct Step:  # one path's move over one step, for every lane
    const Plan* plan
    Py_ssize_t n
    const double* parameters
    const double* table  # of this scenario and this length of step, if the model tabulates
    double time, h
    double decay, growth  # exp(-kappa h), and its integral over the step
    double sign  # -1 on the antithetic path
    double scale  # the Brownian increment is scale * noise
    const Vec* noise
    const Vec* draws  # the `parts` fine steps' noise that this step spans
    int parts
    bint affine  # move linearly in the noise, with slope `vol`: the payoff integrates the rest
    Vec* state  # row 0 is the price, or its logarithm
    Vec* unseen  # the variance of the noise that a forecast integrates
    Vec* drawn  # the sum of that noise, if a conditional plan draws it for other observers
    Py_ssize_t twin  # how far on the antithetic path's rows are; 0 if there is none
    Vec* before  # row 0 as the step began, if an observer bridges it
    Vec* scratch  # four rows
    Vec* vol  # where to write row 0's diffusion coefficient; NULL if nothing reads it
    double skew  # the slope of its square in row 0, if the stepper says; bridges bend for it
    bint swapped  # a coarse path's bridge takes `draws` in reverse
    Vec* room  # for a composite stepper
    Vec* user_rows  # the machine's registers for the user's step
    double* user_scalars
    const Routine* user_routine  # whose scalars they are
    bint failed
    Tape* tape  # NULL unless the path will be walked back
    Vec* kept  # NULL, or rows on the tape for what only the forward step knows
    # For observers.
    Vec* observed  # this path's part of their first row
    Py_ssize_t stride  # from one of their rows to the next
    int watchers  # how many of them watch this step
    double weight  # of the date in a sum; on the tape, also an unseen variance or a bend
    double rate, discount, discount_time  # the discount factor is known at discount_time
    const Vec* ratios  # of a mixture's likelihoods, once the path has ended
    Vec* spare  # two rows: an observer's working row, then `vol`
    const Vec* converted  # what `read_asset` last worked out
    int converted_asset  # -1 once that is stale; or `INVERSE_CLOCK`

ctypedef void (*Action)(Step* step) noexcept nogil


cdef inline Vec driver(const Plan* plan, const Vec* noise, Py_ssize_t n) noexcept nogil:
    """The noise that moves row 0."""
    if plan.factors == 1:
        return noise[0]
    return plan.loading[0] * noise[0] + plan.loading[1] * noise[n]
