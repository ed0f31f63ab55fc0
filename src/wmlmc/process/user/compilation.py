"""Turns the user's functions into expressions, which are trusted only if they agree with Python.

A function is traced if it can be. Otherwise it becomes a `Call`: of Numba's code, or of Python.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._warnings import InputWarning, warn
from wmlmc.expressions.elements import objects
from wmlmc.expressions.expression import Call, Expression, real
from wmlmc.expressions.graph import Graph
from wmlmc.expressions.tracing import explore, on_expressions
from wmlmc.process.formula import SCALE, TIME, H, row
from wmlmc.process.observations import Reading
from wmlmc.process.user import checking, jitted
from wmlmc.process.user.calls import is_installed, is_jitted
from wmlmc.process.user.payoff import UserPayoff
from wmlmc.process.user.step import Coefficient, Rows, UserStep

FAR_PROBES = 96
NUMBA_PROBES, NUMBA_TIMES = 1024, 128
"""Numba's code shows no comparisons, so it gets more probes, some at the numbers that it names."""
PROBE_TIMES = (0.0, 0.37, 0.61, 0.99)
"""Shares of the maturity."""
MAX_NODES = 300_000
"""A longer trace would take seconds to compile."""

T = TypeVar("T")


def payoff_expression(
    user: UserPayoff,
    prices: Sequence[Expression],
    discounts: Sequence[Expression],
    spots: Sequence[float],
    jit: bool | None,
) -> Any:
    """The discounted value."""
    random = isinstance(discounts[-1].label, Reading)
    inputs, scalars = ([*prices, *discounts], []) if random else (prices, discounts)

    def compiled(tracing: bool) -> Any:
        start = np.array(list(spots) * user.shape[0])
        observed = checking.scattered(start, FAR_PROBES)
        if not tracing:
            observed = _for_numba(start, jitted.numbers_in(user.function))
        factors = np.linspace(0.99, 0.8, len(discounts))
        if discounts[-1].label == discounts[-2].label:
            factors[-1] = factors[-2]
        check = checking.Check(
            lambda probes: [user.discounted(probes, factors)],
            observed,
            [each.label for each in prices],
            {each.label: factor for each, factor in zip(discounts, factors, strict=True)},
        )
        if tracing:
            source = replace(user, function=on_expressions(user.function))
            symbols = objects(prices)[:, None], objects(discounts)
            (value,) = explore(lambda: [source.discounted(*symbols).item()], Graph())
        else:
            near = observed[:, : checking.NEAR_PROBES]
            flows = np.ndim(user.function(near.T.reshape(-1, *user.shape).copy())) == 2
            (value,) = jitted.compile_payoff(user.function, user.shape, flows, random)(
                inputs, scalars
            )
        check.run(_not_too_long(Graph([value])))
        return value

    def interpreted() -> Any:
        return Call(user.evaluate, len(inputs), len(scalars), 1)(inputs, scalars)[0]

    return _first_to_work(user.name, [user.function], jit, compiled, interpreted)


def step_graph(
    user: Any,
    rows: Sequence[str],
    factors: int,
    spots: Sequence[float],
    maturity: float,
    affine: bool,
) -> Graph:
    """One step of an SDE: its `rows` afterward, and then the first one's diffusion coefficient."""
    size, functions = len(rows), [user.drift.function, user.diffusion.function]
    inputs = [*map(row, rows), *(row(f"z{k}") for k in range(factors)), TIME, H, SCALE]
    places = [each.label for each in inputs]

    def advance(step: Any, given: Sequence[Any]) -> list[Any]:
        *noise, time, h, scale = given[size:]
        moved, diffusion = step(time, h, [scale * z for z in noise], affine, given[:size])
        return [*moved, diffusion]

    def compiled(tracing: bool) -> Graph:
        rng, h = np.random.default_rng(0), 1e-3 * maturity or 1e-3
        start, times = np.array(spots), maturity * np.array(PROBE_TIMES)
        if tracing:
            states = checking.scattered(start, 2 * FAR_PROBES)
            times = rng.choice(times, states.shape[1])
        else:
            named = jitted.numbers_in(*functions)
            states = _for_numba(start, named)
            sides = np.outer(named, [1 - checking.MARGIN, 1, 1 + checking.MARGIN])
            more = np.union1d(sides, np.linspace(0, maturity, NUMBA_TIMES))
            more = rng.permutation(more[(more >= 0) & (more < (maturity or h))])
            times = np.resize(times, checking.NEAR_PROBES)
            times = np.append(times, np.resize(more, states.shape[1] - len(times)))
        noise = rng.standard_normal((factors, len(times)))
        # First, so that a broken function costs no compilation.
        check = checking.Check(
            lambda rows: advance(user.advance, [*rows[:-1], float(rows[-1, 0]), h, h**0.5]),
            np.vstack([states, noise, times]),
            places[:-2],
            {H.label: h, SCALE.label: h**0.5},
            maturity,
        )
        graph = Graph(advance(traced_step(user, user.loadings, tracing).advance, inputs))
        check.run(_not_too_long(graph))
        return graph

    def in_python(rows: FloatArray, scalars: FloatArray) -> list[FloatArray]:
        time, h, scale = scalars.tolist()
        moved, diffusion = user.step(time, h, scale * rows[size:], affine, rows[:size])
        return [*moved, diffusion]

    def interpreted() -> Graph:
        return Graph(Call(in_python, len(inputs) - 3, 3, size + 1)(inputs[:-3], inputs[-3:]))

    return _first_to_work("the SDE", functions, user.jit, compiled, interpreted)


def traced_step(user: Any, loadings: Any, tracing: bool = True) -> UserStep:
    """The same step, for expressions. The `loadings` may be some too."""
    known = Graph()
    drift, diffusion = (partial(_entries, f, tracing, known) for f in (user.drift, user.diffusion))
    symbolic: UserStep = replace(user, drift=drift, diffusion=diffusion, loadings=loadings)
    return symbolic


def _first_to_work(
    name: str,
    functions: Sequence[Any],
    jit: bool | None,
    compiled: Callable[[bool], T],
    interpreted: Callable[[], T],
) -> T:
    reasons: list[Exception] = []
    for tracing in () if jit is False else (True, False):
        if tracing or is_installed("numba"):
            try:
                with np.errstate(all="ignore"):
                    return compiled(tracing)
            except Exception as error:
                reasons.append(error)
        if tracing and isinstance(reasons[0], checking.MismatchError):
            _warn_if_frozen(name, functions)
    if not jit:
        return interpreted()
    if len(reasons) == 1:
        raise ImportError(
            f"jit=True needs Numba (pip install numba), as {name} cannot be traced: {reasons[0]}"
        ) from reasons[0]
    raise TypeError(
        f"jit=True, but {name} cannot be compiled.\nTraced: {reasons[0]}\nBy Numba: {reasons[1]}"
    ) from reasons[0]


def _warn_if_frozen(name: str, functions: Sequence[Any]) -> None:
    if any(map(is_jitted, functions)):
        warn(
            InputWarning(
                f"{name} uses numba.njit, and its compiled code disagrees with its source. The "
                "compiled code is used. It keeps the values that its globals had when it was "
                "compiled: if one has changed, call its recompile(), or remove the decorator"
            )
        )


def _entries(coefficient: Coefficient, tracing: bool, known: Graph, x: Rows, time: Any) -> Rows:
    """A coefficient's entries as expressions. Often only one of the two needs Numba."""
    source = replace(coefficient, function=on_expressions(coefficient.function))

    def run() -> list[Any]:
        return [real(each.item()) for each in source([objects([k]) for k in x], time)]

    with suppress(*[] if tracing else [Exception]):
        if tracing or not is_jitted(coefficient.function):
            # Equal entries become one object, so that Milstein's step can skip their difference.
            return [known.sources[known.add(entry)] for entry in explore(run, known)]
    return jitted.compile_coefficient(coefficient)(x, [time])


def _for_numba(start: FloatArray, named: FloatArray) -> FloatArray:
    # A threshold is often written as a share of the spot.
    levels = np.union1d(named, np.outer(named, np.unique(start)[:4]))
    levels = levels[np.abs(levels) <= checking.REACH * (np.abs(start).max() or 1.0)]
    at_levels = checking.around(levels, start, NUMBA_PROBES)
    return np.hstack([checking.scattered(start, NUMBA_PROBES), at_levels])


def _not_too_long(graph: Graph) -> Graph:
    if len(graph.nodes) > MAX_NODES:
        raise TypeError(f"it takes more than {MAX_NODES} operations a path")
    return graph
