"""Paths of a model's prices, for the user's own analysis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc._kernels.threads import default_threads
from wmlmc._warnings import warn
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.exceptions import ConvergenceWarning, SamplingError
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.options import Seed
from wmlmc.multilevel.processors import MAX_THREADS
from wmlmc.multilevel.running.seeds import draw_key
from wmlmc.pricing.compiled import with_callbacks
from wmlmc.pricing.grid import MAX_MATURITY
from wmlmc.pricing.hierarchy import MAX_BASE_STEPS, PathHierarchy
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path
from wmlmc.pricing.payoff import Payoff
from wmlmc.pricing.regression.features import state_prices
from wmlmc.pricing.regression.states import states_kernel
from wmlmc.process.program import Program

FEWEST_STEPS, STEPS_A_YEAR, STEPS_A_TIME_SCALE, MOST_STEPS = 128, 64, 16, 1 << 13
"""These set the default number of steps of a scheme that is not exact."""
MAX_PRICES = 1 << 30
BLOCK = 256
"""So many paths share a random stream."""
BATCH_NUMBERS = 1 << 17
"""The kernel fills about this many numbers at a time, so that they stay in cache."""


@dataclass(frozen=True)
class _OnGrid(Payoff):
    """Pays nothing, and puts its dates on the time grid."""

    dates: tuple[float, ...]

    def value(self, path: Path) -> float:
        path.dates += self.dates
        return 0.0


@_checks.named_options
def simulate(
    model: Model,
    dates: Sequence[float],
    n: int,
    *,
    rng: Seed = None,
    scheme: str | None = None,
    steps: int | None = None,
    threads: int | None = None,
) -> FloatArray:
    """Return the prices on `dates` of `n` independent paths, under the pricing measure.

    The shape is `(n, dates)`, or `(n, dates, assets)` for a model of several. The price on an
    ex-date is the one after the dividend. A seed gives the same paths on any number of threads, and
    a larger `n` only adds paths.

    Parameters
    ----------
    dates
        In years, in any order.
    scheme
        One of `model.schemes`.
    steps
        No time step is longer than the last date divided by this. By default an exact scheme goes
        from date to date, and any other takes at least 128 steps, and 64 a year.
    """
    times = _checks.times("dates", dates, at_least=0, at_most=MAX_MATURITY)
    n = _checks.integer("n", n, at_least=1)
    if steps is not None:
        steps = _checks.integer("steps", steps, at_least=1, at_most=MAX_BASE_STEPS)
    threads = default_threads() if threads is None else threads
    threads = _checks.integer("threads", threads, at_least=1, at_most=MAX_THREADS)
    key, program = draw_key(rng), _program(model, times, scheme, steps)
    shape = n, len(times), program.dynamics.assets
    _checks.integer("the prices (n times dates times assets)", math.prod(shape), at_most=MAX_PRICES)
    prices = np.empty(shape)

    def fill(addresses: Any, threads: int) -> bool:
        return _fill(prices, program, times, key, addresses, threads)

    if not with_callbacks(program.calls, fill, threads):
        raise SamplingError(
            f"a price is not finite: the scheme overflowed on {program.steps(0)} steps, or the "
            "model is undefined on some path. Check the model's parameters, or raise steps."
        )
    prices[:, np.equal(times, 0)] = model.initial_prices  # A logarithm would have rounded them.
    return prices if model.several else prices[..., 0]


def _program(model: Model, dates: tuple[float, ...], scheme: Any, steps: int | None) -> Program:
    def laid_out(steps: int | None) -> PathHierarchy:
        options: Any = {"scheme": scheme, "base_steps": steps, "antithetic": False}
        return PathHierarchy(model, _OnGrid(dates), maturity=max(dates), **options)

    hierarchy, horizon = laid_out(steps), max(dates)
    for doubt in hierarchy.known_doubts():
        warn(ConvergenceWarning(doubt))
    dynamics = hierarchy.program.dynamics
    if steps or dynamics.weak_order == math.inf:
        return hierarchy.program
    scale = min(model.survey(hierarchy.scheme, horizon).time_scale, dynamics.time_scale)
    rate = max(STEPS_A_YEAR, STEPS_A_TIME_SCALE / (scale or 1e-300))
    usual = max(FEWEST_STEPS, math.ceil(min(MOST_STEPS, rate * horizon)))
    return laid_out(max(usual, hierarchy.base_steps)).program


def _fill(
    prices: FloatArray,
    program: Program,
    dates: tuple[float, ...],
    key: tuple[int, int],
    addresses: Any,
    threads: int,
) -> bool:
    """Fill `prices` in batches of paths, and return whether they are all finite."""
    backend, n, rows = dispatch.backend(None), len(prices), program.starts.shape[1]
    stops, columns = np.unique([0, *map(program.boundary, dates)], return_inverse=True)
    blocks = max(threads, BATCH_NUMBERS // (BLOCK * len(stops) * rows))
    batch = BLOCK * min(blocks, -(-n // BLOCK))
    starts = np.broadcast_to(program.starts[0][:, None], (rows, batch))
    paths = backend.PathKernel(program, 0, addresses)
    kernel, states = states_kernel(backend, paths, stops, starts, widths=1.0)
    graph = Graph(state_prices(program.dynamics))
    for first in range(0, n, batch):
        part = prices[first : first + batch]
        task = Task(key, (0,), first, -(-len(part) // BLOCK) * BLOCK)
        if run_task(backend, kernel, task, threads) is None:
            return False
        for asset, own in enumerate(graph.evaluate(states.swapaxes(0, 1).__getitem__)):
            part[..., asset] = own[columns[1:], : len(part)].T
        if not np.isfinite(part).all():
            return False
    return True
