"""The geometric average as a control variate for the arithmetic one (Kemna and Vorst).

Under exact lognormal steps the geometric average is lognormal on every level, so the control has
one known mean and the sum still telescopes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Control, Program


def can_control(program: Program) -> bool:
    model, contract = program.dynamics, program.contract
    return (
        model.stepper == "brownian"
        and not model.jumps
        and contract.settlement == "average"
        and contract.watch in ("fixings", "integral-bridge")
        and not contract.geometric
    )


def with_control(program: Program) -> Program:
    times = program.times
    lengths = times[1:] - times[:-1]
    # The share of the average that is still to come at each end of each interval.
    if program.contract.dates:
        weights = program.date_weights
        early = late = 1 - weights.cumsum()[:-1]
    else:
        weights = np.convolve(lengths, [0.5, 0.5]) / times[-1]
        early, late = 1 - times[:-1] / times[-1], 1 - times[1:] / times[-1]
    drifts, variances = program.parameters[..., 0], program.parameters[..., 1] ** 2
    variance = (variances * (lengths * (early**2 + early * late + late**2) / 3)).sum(axis=1)
    centre = program.starts[:, 0] + (drifts * (lengths * (early + late) / 2)).sum(axis=1)
    means = np.exp(centre + variance / 2)
    # Scaled to about the arithmetic average's mean, the two are in the money together.
    growth = np.exp(((drifts[0] + variances[0] / 2) * lengths).cumsum())
    scale = math.exp(program.starts[0, 0]) * (weights[0] + (weights[1:] * growth).sum()) / means[0]
    payments = [
        _lognormal_payments(program, scale * mean, math.sqrt(spread))
        for mean, spread in zip(means.tolist(), variance.tolist(), strict=True)
    ]
    return replace(program, control=Control(float(scale), np.array(payments)))


def _lognormal_payments(program: Program, mean: float, deviation: float) -> FloatArray:
    sign, deviation = program.contract.direction, max(deviation, 1e-150)
    payments = []
    for strike, slope, cash in program.contract.terms.tolist():
        depth = math.log(mean / strike) / deviation if strike > 0 else math.inf
        tilted, chance = (
            math.erfc(-sign * (depth + shift * deviation) / math.sqrt(2)) / 2
            for shift in (0.5, -0.5)
        )
        payments.append(slope * mean * tilted + cash * chance)
    return np.array(payments)
