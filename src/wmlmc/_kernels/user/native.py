"""Compiles the user's step and payoff, and trusts the result only if it agrees with Python.

A function is traced if it can be, which gives vector code. Otherwise Numba compiles it as written.
"""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Program
from wmlmc._kernels.user import assembly, callbacks, jitted
from wmlmc._kernels.user.assembly import MachineCode
from wmlmc._kernels.user.calls import is_jitted
from wmlmc._kernels.user.payoff import UserPayoff
from wmlmc._kernels.user.step import Coefficient, Rows
from wmlmc._kernels.user.symbols import Graph, Symbol, real, select
from wmlmc.expressions.tracing import traceable, traced

PROBE_LANES = 256
PROBE_SPREAD = 0.4
"""The largest standard deviation of a probe's log price."""
TOLERANCE = 1e-9


def native_step(program: Program) -> MachineCode | None:
    return _first_to_work("the SDE", program.dynamics.function, _step, program)


def native_payoff(program: Program) -> MachineCode | None:
    return _first_to_work("the payoff function", program.contract.function, _payoff, program)


def _first_to_work(
    name: str, user: Any, build: Callable[[Program, bool], MachineCode], program: Program
) -> MachineCode | None:
    """None if there is nothing to compile, or if Python must do."""
    if user is None or user.jit is False:
        return None
    if not _has_numba():
        if user.jit:
            raise ImportError("jit=True needs Numba: pip install numba")
        return None
    reasons = []
    for tracing in (True, False):
        try:
            with np.errstate(all="ignore"):
                return build(program, tracing)
        except Exception as error:
            reasons.append(error)
    if user.jit:
        raise TypeError(
            f"jit=True, but {name} cannot be compiled.\n"
            f"Traced: {reasons[0]}\nBy Numba: {reasons[1]}"
        ) from reasons[0]
    return None


def _has_numba() -> bool:
    try:
        return importlib.util.find_spec("numba") is not None
    except (ImportError, ValueError):
        return False


def _step(program: Program, tracing: bool) -> MachineCode:
    model, graph = program.dynamics, Graph()
    user, kept = model.function, list[Any]()
    expected = _probe_steps(program, None)  # first, so that a broken function costs no compilation
    symbolic = replace(
        user,
        drift=partial(_entries, user.drift, tracing, kept),
        diffusion=partial(_entries, user.diffusion, tracing, kept),
    )
    time, h, scale = (assembly.parameter(graph, name) for name in ("time", "h", "scale"))
    dw = [scale * assembly.row(graph, "noise", k) for k in range(model.factors)]
    state = [assembly.row(graph, "state", k) for k in range(len(model.start))]
    moved, vol = symbolic.advance(time, h, dw, False, state)
    if user.milstein and program.smoothing:
        euler, _ = symbolic.advance(time, h, dw, True, state)
        moved = list(map(partial(select, assembly.switch(graph, "affine")), euler, moved))
    stores = {("state", k): value for k, value in enumerate(moved)}
    if _reads_vol(program):
        stores["vol", 0] = vol
    code = assembly.assemble(graph, assembly.STEP_PARAMETERS, stores)
    _compare(_probe_steps(program, callbacks.STEP(code.address)), expected)
    return code._replace(owner=(code.owner, kept))


def _reads_vol(program: Program) -> bool:
    return bool(program.smoothing) or program.contract.bridged


def _entries(coefficient: Coefficient, tracing: bool, kept: list[Any], x: Rows, time: Any) -> Rows:
    """A coefficient's entries as symbols. `kept` gains whatever they call."""
    if tracing:
        return _traced_entries(coefficient, x, time)
    # Often only one of the two coefficients needs Numba.
    if not is_jitted(coefficient.function):
        with suppress(Exception):
            return _traced_entries(coefficient, x, time)
    kept.append(jitted.compile_coefficient(coefficient))
    return assembly.outside_call(kept[-1].address, [*x, time], math.prod(coefficient.shape))


def _traced_entries(coefficient: Coefficient, x: Rows, time: Symbol) -> Rows:
    source = replace(coefficient, function=traceable(coefficient.function))
    return time.graph.explore(
        lambda: [real(each.item()) for each in source([traced([k]) for k in x], traced(time))]
    )


def _probe_steps(program: Program, compiled: Any) -> FloatArray:
    """New states and row 0's diffusion, from scattered states and times; by Python if None."""
    model, rng, results = program.dynamics, np.random.default_rng(0), []
    maturity = float(program.times[-1])
    h = 1e-3 * maturity or 1e-3
    for share, affine in (
        (0.0, False),
        (0.37, bool(program.smoothing)),
        (0.61, False),
        (0.99, False),
    ):
        state = _scattered(np.array(model.start), rng)
        noise, vol = rng.standard_normal((model.factors, PROBE_LANES)), np.empty(PROBE_LANES)
        time = share * maturity
        if compiled is None:
            moved, vol[:] = model.function.advance(time, h, h**0.5 * noise, affine, list(state))
            state = np.array(moved)
        else:
            addresses = (array.ctypes.data for array in (noise, state, vol))
            compiled(time, h, h**0.5, affine, *addresses, PROBE_LANES)
        results += [*state, vol] if _reads_vol(program) else list(state)
    return np.array(results)


def _payoff(program: Program, tracing: bool) -> MachineCode:
    model, user = program.dynamics, program.contract.function
    dates, rng = len(program.contract.dates), np.random.default_rng(0)
    start = np.array(model.start[: model.assets])
    observed = _scattered(np.tile(np.exp(start) if model.logarithmic else start, (dates, 1)), rng)
    discounts = np.linspace(0.99, 0.8, dates + 1)
    expected = user.discounted(observed, discounts)
    if tracing:
        code = _traced_payoff(user, dates, model.assets)
    else:
        shape = (dates, model.assets) if user.several else (dates,)
        cash_flows = np.ndim(user.function(observed.T.reshape(-1, *shape).copy())) == 2
        cfunc = jitted.compile_payoff(user.function, shape, cash_flows)
        code = MachineCode(cfunc.address, cfunc)
    values = np.full(PROBE_LANES, np.nan)
    addresses = (array.ctypes.data for array in (observed, discounts, values))
    callbacks.PAYOFF(code.address)(*addresses, PROBE_LANES)
    _compare(values, expected)
    return code


def _traced_payoff(user: UserPayoff, dates: int, assets: int) -> MachineCode:
    graph, source = Graph(), replace(user, function=traceable(user.function))
    rows = [assembly.row(graph, "observed", k) for k in range(dates * assets)]
    observed = traced(rows).reshape(dates, assets, 1)
    discounts = traced([assembly.element(graph, "discounts", k) for k in range(dates + 1)])
    (value,) = graph.explore(lambda: [source.discounted(observed, discounts).item()])
    return assembly.assemble(graph, assembly.PAYOFF_PARAMETERS, {("values", 0): value})


def _scattered(centre: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Points near and far, on a new last axis."""
    spreads = np.linspace(0, PROBE_SPREAD, PROBE_LANES)
    factors = np.exp(spreads * rng.standard_normal((*centre.shape, PROBE_LANES)))
    return np.asarray(np.where(centre, centre, 0.01)[..., None] * factors)


def _compare(found: FloatArray, expected: FloatArray) -> None:
    size = np.abs(np.where(np.isfinite(expected), expected, 0.0)).mean(axis=-1, keepdims=True)
    if not np.isclose(found, expected, TOLERANCE, TOLERANCE * size, equal_nan=True).all():
        raise TypeError("the compiled code and Python gave different values")
