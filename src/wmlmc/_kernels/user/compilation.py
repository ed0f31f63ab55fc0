"""Turns the user's functions into expressions, which are trusted only if they agree with Python.

A function is traced if it can be. Otherwise it becomes a `Call`: of Numba's code, or of Python.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.user import jitted
from wmlmc._kernels.user.calls import is_installed, is_jitted
from wmlmc._kernels.user.payoff import UserPayoff
from wmlmc._kernels.user.step import Coefficient, Rows, UserStep
from wmlmc.expressions.code import Code, compile_graph, row, scalar
from wmlmc.expressions.expression import Call, Expression, leaf, real
from wmlmc.expressions.folding import folded
from wmlmc.expressions.graph import Graph
from wmlmc.expressions.tracing import explore, traceable, traced
from wmlmc.process.observations import Reading
from wmlmc.process.program import Dynamics

PROBE_LANES = 256
PROBE_SPREAD = 0.4
"""The largest standard deviation of a probe's log price."""
PROBE_TIMES = (0.0, 0.37, 0.61, 0.99)
"""Shares of the maturity."""
TOLERANCE = 1e-9
MAX_NODES = 300_000
"""A longer trace would take seconds to compile."""
STATE, NOISE, VOL = 1, 2, 3
TIME, H, SCALE = map(scalar, range(3))
"""The banks and scalars of `step_user`."""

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
        observed = _scattered(np.tile(spots, user.shape[0]), np.random.default_rng(0))
        factors = np.linspace(0.99, 0.8, len(discounts))
        if discounts[-1].label == discounts[-2].label:
            factors[-1] = factors[-2]
        expected = user.discounted(observed, factors)
        if tracing:
            source = replace(user, function=traceable(user.function))
            symbols = traced(prices)[:, None], traced(discounts)
            (value,) = explore(lambda: [source.discounted(*symbols).item()], Graph())
        else:
            flows = np.ndim(user.function(observed.T.reshape(-1, *user.shape).copy())) == 2
            (value,) = jitted.compile_payoff(user.function, user.shape, flows, random)(
                inputs, scalars
            )
        labels = [each.label for each in (*prices, *discounts)]
        given = dict(zip(labels, (*observed, *factors), strict=True))
        _compare(Graph([value]), given, [expected])
        return value

    def interpreted() -> Any:
        return Call(user.evaluate, len(inputs), len(scalars), 1)(inputs, scalars)[0]

    return _first_to_work(user.name, jit, compiled, interpreted)


def step_code(model: Dynamics, maturity: float, affine: bool, vol: bool, jit: bool | None) -> Code:
    """One step of an SDE, which also writes row 0's diffusion coefficient if `vol` is set."""
    user, size = model.function, len(model.start)
    targets = [row(k, STATE) for k in range(size)] + [row(0, VOL)] * vol
    places = [*targets[:size], *(row(k, NOISE) for k in range(model.factors)), TIME, H, SCALE]
    inputs = list(map(leaf, places))

    def advance(step: Any, given: Sequence[Any]) -> list[Any]:
        *noise, time, h, scale = given[size:]
        moved, diffusion = step(time, h, [scale * z for z in noise], affine, given[:size])
        return [*moved, diffusion][: len(targets)]

    def compiled(tracing: bool) -> Graph:
        rng, h = np.random.default_rng(0), 1e-3 * maturity or 1e-3
        probes = [
            [
                *_scattered(np.array(model.start), rng),
                *rng.standard_normal((model.factors, PROBE_LANES)),
                *(share * maturity, h, h**0.5),
            ]
            for share in PROBE_TIMES
        ]
        # First, so that a broken function costs no compilation.
        expected = [advance(user.advance, probe) for probe in probes]
        graph = Graph(advance(traced_step(user, user.loadings, tracing).advance, inputs))
        for probe, values in zip(probes, expected, strict=True):
            _compare(graph, dict(zip(places, probe, strict=True)), values)
        return graph

    def in_python(rows: FloatArray, scalars: FloatArray) -> list[FloatArray]:
        time, h, scale = scalars.tolist()
        moved, diffusion = user.step(time, h, scale * rows[size:], affine, rows[:size])
        return [*moved, diffusion][: len(targets)]

    def interpreted() -> Graph:
        return Graph(Call(in_python, len(inputs) - 3, 3, len(targets))(inputs[:-3], inputs[-3:]))

    graph = _first_to_work("the SDE", jit, compiled, interpreted)
    graphs = graph, folded(graph, (TIME, H, SCALE).__contains__)
    codes = (compile_graph(each, {x: x for x in places}, targets=targets) for each in graphs)
    return min(codes, key=lambda code: len(code.body))


def traced_step(user: Any, loadings: Any, tracing: bool = True) -> UserStep:
    """The same step, for expressions. The `loadings` may be some too."""
    known = Graph()
    drift, diffusion = (partial(_entries, f, tracing, known) for f in (user.drift, user.diffusion))
    symbolic: UserStep = replace(user, drift=drift, diffusion=diffusion, loadings=loadings)
    return symbolic


def _first_to_work(
    name: str, jit: bool | None, compiled: Callable[[bool], T], interpreted: Callable[[], T]
) -> T:
    reasons: list[Exception] = []
    for tracing in () if jit is False else (True, False):
        if tracing or is_installed("numba"):
            try:
                with np.errstate(all="ignore"):
                    return compiled(tracing)
            except Exception as error:
                reasons.append(error)
    if not jit:
        return interpreted()
    if len(reasons) == 1:
        raise ImportError(
            f"jit=True needs Numba (pip install numba), as {name} cannot be traced: {reasons[0]}"
        ) from reasons[0]
    raise TypeError(
        f"jit=True, but {name} cannot be compiled.\nTraced: {reasons[0]}\nBy Numba: {reasons[1]}"
    ) from reasons[0]


def _entries(coefficient: Coefficient, tracing: bool, known: Graph, x: Rows, time: Any) -> Rows:
    """A coefficient's entries as expressions. Often only one of the two needs Numba."""
    source = replace(coefficient, function=traceable(coefficient.function))

    def run() -> list[Any]:
        return [real(each.item()) for each in source([traced([k]) for k in x], traced(time))]

    with suppress(*[] if tracing else [Exception]):
        if tracing or not is_jitted(coefficient.function):
            # Equal entries become one object, so that Milstein's step can skip their difference.
            return [known.sources[known.add(entry)] for entry in explore(run, known)]
    return jitted.compile_coefficient(coefficient)(x, [time])


def _scattered(centre: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Points near and far, on a new last axis."""
    spreads = np.linspace(0, PROBE_SPREAD, PROBE_LANES)
    factors = np.exp(spreads * rng.standard_normal((*centre.shape, PROBE_LANES)))
    return np.asarray(np.where(centre, centre, 0.01)[..., None] * factors)


def _compare(graph: Graph, leaves: dict[Any, Any], expected: Sequence[Any]) -> None:
    if len(graph.nodes) > MAX_NODES:
        raise TypeError(f"it takes more than {MAX_NODES} operations a path")
    for found, wanted in zip(graph.evaluate(leaves.__getitem__), expected, strict=True):
        size = np.mean(np.abs(np.where(np.isfinite(wanted), wanted, 0.0)))
        slack = TOLERANCE * size if math.isfinite(size) else 0.0
        if not np.isclose(found, wanted, TOLERANCE, slack, equal_nan=True).all():
            raise TypeError("the compiled code and Python gave different values")
