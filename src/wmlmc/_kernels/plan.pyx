# What the parts of the path kernel tell each other. `wmlmc._kernels.program` explains the fields.

ctypedef int (*UserStep)(
    double time, double h, double scale, int affine,
    const double* noise, double* state, double* vol, int64_t lanes,
) noexcept nogil
ctypedef int (*UserPayoff)(
    const double* observed, const double* discounts, double* values, int64_t lanes
) noexcept nogil

cdef enum Law:  # of the underlying, given what was simulated
    KNOWN
    NORMAL
    LOGNORMAL

cdef struct Plan:
    # The model.
    bint logarithmic, milstein, conditional
    int factors, assets, state_rows
    double reversion
    double[2] loading
    const double* table
    UserStep user_step
    # The payoff.
    bint geometric, knock_in
    double direction, side, level, rebate, maturity
    double control_scale  # 0 without a control variate
    bint control_pays_average
    const double* weights
    int dates
    Law law
    UserPayoff user_payoff
    # One fine step's noise: Brownian factors, other normals, then centred uniforms.
    int normal_rows, noise_rows, payoff_row, jump_size_row, jump_count_row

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
    Vec* memory  # the payoff's rows
    Py_ssize_t twin  # how far on the antithetic path's rows are; 0 if there is none
    Vec* before  # row 0 as the step began, if the payoff watches whole steps
    Vec* scratch  # three rows
    Vec* vol  # where to write row 0's diffusion coefficient; NULL if nothing reads it
    double rate, discount, discount_time  # the discount factor is known at discount_time
    double date_weight
    int date  # how many dates came before
    const double* discounts  # on the payoff's dates, then at maturity
    double control_mean, control_trigger
    bint failed

ctypedef void (*Action)(Step* step) noexcept nogil


cdef inline Vec driver(const Plan* plan, const Vec* noise, Py_ssize_t n) noexcept nogil:
    """The noise that moves row 0."""
    if plan.factors == 1:
        return noise[0]
    return plan.loading[0] * noise[0] + plan.loading[1] * noise[n]
