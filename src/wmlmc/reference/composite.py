"""The stepper that is made of others. `wmlmc.process.composite` lays it out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process.composite import ABSORBED, ShortRate
from wmlmc.process.program import Dynamics
from wmlmc.reference.noise import Step
from wmlmc.reference.steppers import STEPPERS, TINY, Moved

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def composite(
    model: Dynamics, parameters: Sequence[float], step: Step, state: FloatArray, origin: float = 0.0
) -> Moved:
    """Half of the market's carry beyond its mean, each part's own step, and the other half."""
    whole, assets, state = model.composite, model.assets, state.copy()
    assert whole is not None
    rises = [
        bend(model, 2 + k, step.time + step.h) - bend(model, 2 + k, step.time)
        for k in range(assets)
    ]
    half = 0.5 * np.reshape(rises, (-1, 1))
    if whole.short_rate:
        state[-3:] = _short_rate(
            whole.short_rate, replace(step, time=step.time - origin), state[-3], state[-2]
        )
        half = half + 0.5 * state[-1]
    growth = 1.0 if model.logarithmic else np.exp(half[0])
    _carry(model, state, half)
    vols = []
    for number, (part, place) in enumerate(zip(whole.parts, whole.places, strict=True)):
        if len(whole.parts) == 1:
            rows, z = list(range(len(state) - 3 * bool(whole.short_rate))), step.z[: part.factors]
        else:
            rows = [place.asset, *range(place.other_row, place.other_row + len(part.start) - 1)]
            z = np.einsum("rf,fn->rn", whole.mixing[place.noise :][: part.factors], step.z)
        own = replace(part, table=_table_of(model, number)) if part.tabulate else part
        given = parameters[place.parameter :][: part.parameters.shape[1]]
        state[rows], vol = STEPPERS[part.stepper](own, given, replace(step, z=z), state[rows])
        vols.append(vol)
    _carry(model, state, half)
    return state, lambda: vols[0]() * growth


def bend(model: Dynamics, row: int, time: float) -> float:
    return 0.0 if model.bends is None else float(np.interp(time, model.bends[0], model.bends[row]))


def after_dividends(model: Dynamics, amounts: FloatArray, state: FloatArray) -> FloatArray:
    state = state.copy()
    for asset in np.flatnonzero(amounts):
        if model.logarithmic:
            left = np.exp(state[asset]) - amounts[asset]
            state[asset] = np.where(left <= TINY, ABSORBED, np.log(abs(left) + TINY))
        else:
            state[asset] = np.maximum(state[asset] - amounts[asset], 0.0)
    state[len(model.start) :] = 0.0  # a conditional forecast starts again
    return state


def _table_of(model: Dynamics, part: int) -> FloatArray:
    offsets = model.table[: int(model.table[0])].astype(int)
    return model.table[
        offsets[part] : offsets[offsets > offsets[part]].min(initial=len(model.table))
    ]


def _carry(model: Dynamics, state: FloatArray, exponents: FloatArray) -> None:
    if model.logarithmic:
        state[: model.assets] += exponents
    else:
        state[: model.assets] *= np.exp(exponents)


def _short_rate(rate: ShortRate, step: Step, y: FloatArray, total: FloatArray) -> list[FloatArray]:
    """Hull-White's excess over its mean, with its integral, exactly."""
    (a, sigma, loadings), h = rate, step.h
    growth, first, second = _rate_integrals(a, h)
    db = np.einsum("f,fn->n", loadings, step.dw[:-1])
    free = math.sqrt(max(0.0, second - first**2 / h) / h)
    integral = growth * y + sigma * (first / h * db + free * step.dw[-1])
    variance = _rate_integrals(a, step.time + h)[2] - _rate_integrals(a, step.time)[2]
    rise = integral + 0.5 * sigma**2 * variance
    return [y + sigma * db - a * integral, total + rise, rise]


def _rate_integrals(a: float, t: float) -> tuple[float, float, float]:
    """B(t) = (1 - exp(-a t)) / a, and the integrals of B and of its square."""
    if a * t > 1:
        b = -math.expm1(-a * t) / a
        return b, (t - b) / a, (t - b - 0.5 * a * b * b) / a**2
    times = np.append(0.5 * t * (_NODES + 1), t)
    *inner, b = -np.expm1(-a * times) / a if a * t > 1e-30 else times
    first, second = (0.5 * t * float(_WEIGHTS @ np.power(inner, k)) for k in (1, 2))
    return b, first, second
