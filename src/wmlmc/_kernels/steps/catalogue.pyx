# How a Program picks its parts.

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
    if name == "heston-tq":
        load_truncation()
        return step_heston_tq
    if name == "sabr":
        return step_sabr
    if name == "composite":
        return step_composite
    if name == "user":
        return step_user
    raise KeyError(name)


cdef Observer find_observer(watch, program) except *:
    cdef Observer made
    seen, rows = watch.observation, watch.rows
    cdef bint bridged = seen.rule is observations.Rule.BRIDGE
    cdef Hook check = NULL
    memset(&made, 0, sizeof(Observer))
    made.asset, made.until = seen.asset, watch.until
    if type(seen) is observations.Price:
        made.own.price = PriceRows(rows["value"], seen.log)
        made.on_date = keep_price
    elif type(seen) is observations.Deflator:
        made.own.price, made.on_date = PriceRows(rows["value"], False), keep_deflator
    elif type(seen) is observations.Forecast:
        made.own.forecast = ForecastRows(rows["centre"], rows["deviation"], rows["mean"])
        made.on_date = keep_forecast
    elif type(seen) is observations.Sum:
        made.own.sum = SumRows(rows["total"], -1, seen.log)
        made.begin, made.on_date = begin_sum, add_fixing
    elif type(seen) is observations.Brownian:
        made.own.sum = SumRows(rows["total"], -1, False)
        made.begin, made.after_step = begin_sum, add_increment
    elif type(seen) is observations.Margin:
        made.own.margin = MarginRows(rows["value"], seen.side, program.dynamics.stepped(seen.level))
        made.begin = begin_margin
        made.on_date = check_clocked_margin if seen.clocked else check_margin
    elif type(seen) is observations.Conditioned:
        made.own.conditioned = ConditionedRows(
            rows["value"], <const double*><size_t>seen.table.ctypes.data
        )
        made.on_date = keep_conditioned
    elif type(seen) is observations.SquaredReturns:
        made.own.sum = SumRows(rows["total"], rows["last"], True)
        made.begin, made.on_date = begin_squares, add_square
    elif type(seen) is observations.Integral:
        made.own.sum = SumRows(rows["total"], rows["last"], seen.log)
        made.begin, made.after_step = begin_integral, integrate_right
        made.on_date = restart_integrand
        if bridged:
            made.after_step = integrate_bridge
        elif seen.rule is observations.Rule.TRAPEZOID:
            made.after_step = integrate_trapezoid
    elif isinstance(seen, observations.Barrier):
        level = program.dynamics.stepped(seen.level)
        made.own.barrier = BarrierRows(rows["alive"], rows.get("discount", -1), seen.side, level, 0)
        made.begin, made.within_step, check = begin_barrier, bridge_barrier, check_barrier
        if type(seen) is observations.Corridor:
            made.own.barrier.upper = program.dynamics.stepped(seen.upper)
            made.within_step, check = bridge_corridor, check_corridor
    elif type(seen) is observations.Extremum:
        made.own.extremum = ExtremumRows(rows["value"], seen.side)
        made.begin, made.within_step, check = begin_extremum, bridge_extremum, check_extremum
        made.finish = finish_extremum
    elif type(seen) is observations.Ratio:
        made.own.ratio, made.finish = rows["value"], keep_ratio
    elif type(seen) is not observations.Supplied:
        raise KeyError(seen)
    if check:
        made.on_date = check
        if not bridged:
            made.within_step = NULL
        # A bridge has seen the end of the step, unless a jump follows it.
        if not bridged or program.dynamics.jumps:
            made.after_step = check
    return made
