"""How the table of a matched step moves with the shapes that its surface is made of."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.alignment import aligned_zeros
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.models.schemes.matching import QUADRATURE, Surface, interpolated

BAND_STEP = 8
BAND_DEVIATIONS = 2.5
"""A step feels 99.8% of a surface within this many deviations. Bands suit paths within as many."""

MANY_CELLS = 400
"""With this many, every second node is enough, which keeps the slopes in cache."""

ShapesOf = Callable[[float], tuple[int, FloatArray]]
"""Given a time, it returns a number for the shapes then, and their values `(shapes, spots)`."""


def slopes_of(
    surface: Surface, draft: Draft, level: int, shapes_of: ShapesOf | None, shifts: bool
) -> dict[str, Any]:
    """Return a matched step's fields of `SurfaceSlopes`. `shifts` asks for `parallel`."""
    _, matched = surface.matched(draft.times, draft.refinement**level, draft.backend)
    if matched is None:
        return {"firsts": np.zeros((1, 8), np.int64), "slopes": np.zeros((1, 8, 2, BAND_STEP))}
    densities, cells = matched.densities, matched.densities.shape[1]
    spacing = 1 if shifts or cells < MANY_CELLS else 2
    steps, kept = matched.steps[..., ::spacing], matched.kept[:, ::spacing, None].clip(0.01)
    points = np.exp(matched.x0 + matched.dx * (np.arange(4 * cells) + 0.5) / 4)
    means, chosen = dict[int, FloatArray](), []
    for time in matched.times.tolist():
        number, shapes = shapes_of(time) if shapes_of else (0, np.ones((1, len(surface.spots))))
        if number not in means:
            own = interpolated(shapes, surface.spots, points).reshape(-1, cells, 4).mean(axis=2)
            means[number] = np.ascontiguousarray(np.vstack([own, own.sum(axis=0)]).T)
        chosen.append(means[number])
    firsts, band = np.zeros(steps[:, 0].shape, np.int64), 0
    if shapes_of:
        usual = np.subtract(surface.reach(draft.horizon, BAND_DEVIATIONS), matched.x0) / matched.dx
        firsts, band = _bands(chosen, steps[:, 0] / matched.dx, spacing, usual)
    slopes, parallel = aligned_zeros((*firsts.shape, 2, band)), np.empty((*firsts.shape, 2))
    pulls = -densities * np.sqrt(densities * np.maximum(2 - matched.floor**2 * densities, 0.0))
    for k, row in enumerate(np.ascontiguousarray(matched.steps.swapaxes(1, 2))):
        given = row, densities[k], pulls[k], matched.dx, *QUADRATURE, chosen[k], spacing, firsts[k]
        dispatch.backend(draft.backend).differentiate_steps(*given, slopes[k], parallel[k])
    for each in (slopes, parallel[..., None]) if matched.floor else ():
        skews = (steps[:, 1] / steps[:, 0])[..., None]
        each[:, :, 1] = kept * each[:, :, 1] + skews * (1 / kept - kept) * each[:, :, 0]
        each[:, :, 0] /= kept
    fields = {"spacing": spacing, "firsts": firsts, "slopes": slopes}
    return fields | ({"parallel": parallel} if shifts else {})


def _bands(
    means: Sequence[FloatArray], deviations: FloatArray, spacing: int, usual: FloatArray
) -> tuple[NDArray[np.int64], int]:
    """Return the first shape that each node feels, and the most that a `usual` node feels.

    `means` are each row's shapes by cell, and `deviations` are in cells.
    """
    nodes, width = spacing * np.arange(deviations.shape[1]), means[0].shape[1] - 1
    ends, spans = np.empty((2, *deviations.shape), np.int64), dict[int, Any]()
    for row, cells in enumerate(means):
        if id(cells) not in spans:
            felt = cells[:, :-1] != 0
            spans[id(cells)] = felt.argmax(axis=1), width - felt[:, ::-1].argmax(axis=1)
        for side, (span, way) in enumerate(zip(spans[id(cells)], (-1, 1), strict=True)):
            reached = (nodes + way * BAND_DEVIATIONS * deviations[row]).astype(np.intp)
            ends[side, row] = span.take(reached, mode="clip")
    counts = (ends[1] - ends[0])[:, (nodes >= usual[0] - 2) & (nodes <= usual[1] + 2)]
    band = BAND_STEP * math.ceil(counts.max(initial=1) / BAND_STEP)
    return ((ends[0] + ends[1] - band) // 2).clip(0, width - band), band
