# The names by which a Program picks its parts.

ctypedef void (*Payment)(Step* step, const double* row, double discount, Vec* out) noexcept nogil

cdef struct Watch:  # any may be NULL
    Action begin
    Action within_step  # before the step's jumps
    Action after_step
    Action on_date


cdef Action find_stepper(str name) except NULL:
    if name == "linear":
        return step_linear
    if name == "brownian":
        return step_brownian
    if name == "correlated":
        return step_correlated
    if name == "lognormal":
        return step_lognormal
    if name == "cev":
        return step_cev
    if name == "log-cev":
        return step_log_cev
    if name == "local-vol":
        return step_local_vol
    if name == "matched":
        return step_matched
    if name == "cir":
        return step_cir
    if name == "cir-qe":
        return step_cir_qe
    if name == "heston":
        return step_heston
    if name == "heston-qe":
        return step_heston_qe
    if name == "user":
        return step_user
    raise KeyError(name)


cdef Watch find_watch(str name) except *:
    if name == "nothing":
        return Watch(NULL, NULL, NULL, NULL)
    if name == "fixings":
        return Watch(NULL, NULL, NULL, add_fixing)
    if name == "prices":
        return Watch(NULL, NULL, NULL, keep_prices)
    if name == "integral-right":
        return Watch(NULL, NULL, integrate_right, NULL)
    if name == "integral-trapezoid":
        return Watch(begin_integral, NULL, integrate_trapezoid, NULL)
    if name == "integral-bridge":
        return Watch(begin_integral, NULL, integrate_bridge, NULL)
    if name == "barrier-dates":
        return Watch(begin_barrier, NULL, NULL, check_barrier)
    if name == "barrier-steps":
        return Watch(begin_barrier, NULL, check_barrier, NULL)
    if name == "barrier-bridge":
        return Watch(begin_barrier, bridge_barrier, check_barrier, NULL)
    if name == "extremum-dates":
        return Watch(begin_extremum, NULL, NULL, check_extremum)
    if name == "extremum-steps":
        return Watch(begin_extremum, NULL, check_extremum, NULL)
    if name == "extremum-bridge":
        return Watch(begin_extremum, bridge_extremum, check_extremum, NULL)
    raise KeyError(name)


cdef Action find_settlement(str name) except NULL:
    if name == "terminal":
        return settle_terminal
    if name == "average":
        return settle_average
    if name == "bond":
        return settle_bond
    if name == "barrier":
        return settle_barrier
    if name == "extremum":
        return settle_extremum
    if name == "floating":
        return settle_floating
    if name == "basket":
        return settle_basket
    if name == "ranked":
        return settle_ranked
    if name == "user":
        return settle_user
    raise KeyError(name)
