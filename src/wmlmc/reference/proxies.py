"""A level whose coarse partner is a cheaper contract, on noise that the fine steps make."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process.program import Program
from wmlmc.process.proxies import plan_coarsening
from wmlmc.reference.paths import simulate


def simulate_with_proxy(
    fine: Program, cheap: Program, noise: Iterable[FloatArray], fresh: FloatArray
) -> FloatArray:
    """Raw values `(count, 2, outputs)` from each fine step's noise `(rows, count)`.

    `fresh`, of shape `(cheap steps, rows, count)`, is for the rows that the fine steps leave open.
    """
    coarsening, made, count = plan_coarsening(fine, cheap), fresh.copy(), fresh.shape[2]
    factors, area_row, own_row = cheap.noise.factors, cheap.noise.area_row, fine.noise.area_row
    loading = np.array(fine.dynamics.loading if factors > 1 else (1.0,))
    made[:, :factors] = 0.0
    if area_row >= 0:
        made[:, area_row] *= coarsening.fresh_area[:, None]

    def coarsened() -> Iterator[FloatArray]:
        for draws, holder, weights in zip(
            noise, coarsening.holders, coarsening.weights, strict=True
        ):
            share, lever, own = weights
            made[holder, :factors] += share * draws[:factors]
            if area_row >= 0:
                driver = np.einsum("f,fn->n", loading, draws[: len(loading)])
                made[holder, area_row] += lever * driver + own * draws[own_row]
            yield draws

    values = simulate(fine, 0, count, coarsened())
    return np.concatenate([values, simulate(cheap, 0, count, made)], axis=1)
