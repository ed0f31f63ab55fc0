"""Finds the scales of a user's SDE, by calling its functions where paths are likely to go."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.pricing.models.scales import PROFILE, find_breaks, pointwise_share
from wmlmc.process.user.step import Coefficient

PROBES_A_YEAR = 1000
"""This many find a pulse of half a day, until there are `MAX_PROBES` in all."""
MAX_PROBES = 1 << 15
PROBED_STATES = (1.05, 0.6, 1.6)
"""These multiply the start. Few functions vanish at the first; the others find triggered pulses."""
PILOT_PATHS = 32
PILOT_STEPS = 12
PROFILED_COMPONENTS = 4


def sampled(coefficient: Coefficient, states: FloatArray, time: Any = 0.0) -> FloatArray:
    """Return entries by state. A failure gives zeros here, and is reported by the sampling."""
    with suppress(SamplingError):
        return _evaluated(coefficient, states, time)
    return np.zeros((math.prod(coefficient.shape), states.shape[1]))


def _evaluated(coefficient: Coefficient, states: FloatArray, time: Any) -> FloatArray:
    values = np.empty((math.prod(coefficient.shape), states.shape[1]))
    with np.errstate(all="ignore"):
        for row, entry in zip(values, coefficient(list(states), time), strict=True):
            row[:] = entry
    return np.where(np.isfinite(values), values, 0.0)


def pulses(
    coefficients: Sequence[Coefficient], start: FloatArray, maturity: float, steps: int = 4
) -> list[float] | None:
    """See `find_breaks`."""
    with np.errstate(over="ignore"):
        state = np.outer(start + 0.01 * (start == 0), PROBED_STATES)
    plain = list(map(_uncompiled, coefficients))
    if not all(_accepts(each, state, 0.0) for each in plain):
        state = state[:, :1]
    timed = [each for each in plain if not _accepts(each, state, object())]
    if not (timed and maturity):
        return []
    count = min(MAX_PROBES, max(512, math.ceil(PROBES_A_YEAR * maturity)))
    times = np.linspace(0, maturity * (1 - 1e-9), count)

    def at(time: float) -> FloatArray:
        return np.concatenate([sampled(each, state, time).ravel() for each in timed])

    return find_breaks(times, _on_times(timed, state, times, at), at, steps)


def _uncompiled(coefficient: Coefficient) -> Coefficient:
    """Numba would compile afresh for each odd argument that a probe tries."""
    return replace(
        coefficient, function=getattr(coefficient.function, "py_func", coefficient.function)
    )


def _accepts(coefficient: Coefficient, state: FloatArray, time: Any) -> bool:
    with suppress(SamplingError):
        _evaluated(coefficient, state, time)
        return True
    return False


def _on_times(
    timed: Sequence[Coefficient],
    state: FloatArray,
    times: FloatArray,
    at: Callable[[float], FloatArray],
) -> FloatArray:
    """Many functions take an array of times, though none is asked to."""
    with suppress(SamplingError):
        states = state.repeat(len(times), axis=1)
        rows = [_evaluated(each, states, np.tile(times, state.shape[1])) for each in timed]
        values = np.concatenate(rows).reshape(-1, len(times)).T
        if all(np.allclose(values[k], at(float(times[k]))) for k in (0, len(times) // 3, -1)):
            return values
    return np.array(list(map(at, times.tolist())))


def time_scale(
    drift: Coefficient, diffusion: Coefficient, start: FloatArray, times: Sequence[float]
) -> float:
    """Return the longest step that sees how the coefficients change along a few pilot paths.

    `times` run from 0 to the maturity, and hold the breaks.
    """
    size, maturity = len(start), times[-1]
    if not maturity:
        return math.inf
    grid = np.union1d(times, np.linspace(0, maturity, PILOT_STEPS + 1))
    rng, x = np.random.default_rng(0), start[:, None].repeat(PILOT_PATHS, axis=1)
    shortest, visited = math.inf, list[FloatArray]()

    def deviations(states: FloatArray, time: float) -> FloatArray:
        entries = sampled(diffusion, states, time).reshape(size, -1, states.shape[1])
        return np.asarray(np.sqrt((entries * entries).sum(axis=1)))

    with np.errstate(all="ignore"):
        for time, h in zip(grid[:-1].tolist(), np.diff(grid).tolist(), strict=True):
            # Each path is nudged along one component, and the components take turns.
            nudged = np.eye(size).take(
                np.arange(PILOT_PATHS) + len(visited) * PILOT_PATHS, 1, mode="wrap"
            )
            nudge = 0.01 * (abs(x) + 1e-3 * abs(start[:, None]) + 1e-12)
            both = np.hstack([x, x + nudged * nudge])
            (pull, pulled), (noise, noised) = (
                np.hsplit(each, 2)
                for each in (sampled(drift, both, time + h / 2), deviations(both, time + h / 2))
            )
            rates = nudged * np.maximum(
                abs(pulled - pull) / nudge, 2 * ((noised - noise) / nudge) ** 2
            )
            rate = np.nan_to_num(nudged * abs(pulled - pull) / nudge).max(axis=1)
            # The median ignores the few paths that sit on a jump or a root.
            typical = float(np.sort(rates.sum(axis=0))[-max(1, PILOT_PATHS // (2 * size))])
            # Within a short pulse the steps are short too, so a rate counts by its step's length.
            if typical > 0:
                shortest = min(shortest, max(1.0, maturity / (PILOT_STEPS * h)) / typical)
            # Damped as an implicit step is, so that no stiffness can make a path blow up.
            move = pull * h + noise * math.sqrt(h) * rng.standard_normal(x.shape)
            x = x + move / (1 + rate[:, None] * h)
            visited.append(x)
        cloud = np.hstack(visited)
        for component in range(min(size, PROFILED_COMPONENTS)):
            states = np.median(cloud, axis=1)[:, None].repeat(len(PROFILE), axis=1)
            states[component] = _span(cloud[component])
            vols = np.array(
                [deviations(states, share * maturity)[component] for share in (0.25, 0.75)]
            )
            shortest = min(shortest, maturity * pointwise_share(vols))
    return shortest


def _span(values: FloatArray) -> FloatArray:
    """Spread `PROFILE` over the values, or over their logarithms if they are positive."""
    positive = values.min() > 0
    values = np.log(values) if positive else values
    span = values.mean() + math.sqrt(2) * values.std() * PROFILE
    return np.asarray(np.exp(span) if positive else span)
