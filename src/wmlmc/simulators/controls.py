"""A simulator's last outputs as controls of the others."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Hierarchy, Recipe, Request, Task, Technique
from wmlmc.multilevel.running.execution import split
from wmlmc.multilevel.weights.controls import fit_controls, terms_of

TRIAL_SHARE = 1 / 100
"""The trial takes about this share of the projected cost."""
FEWEST, MOST = 64, 4096


def subtracted(
    values: FloatArray, means: Sequence[float], weights: FloatArray | None
) -> FloatArray:
    """Subtract `weights` times the controls' errors from the other outputs."""
    outputs = values.shape[2] - len(means) if values.ndim == 3 else 0
    if outputs < 1 or (weights is not None and weights.shape[1] != outputs):
        raise SamplingError(
            f"the sampler must return its own outputs and then {len(means)} for `controls`, "
            f"on a third axis, got shape {values.shape}"
        )
    own = values[..., :outputs]
    if weights is not None:
        own = own - np.einsum("nbc,co->nbo", values[..., outputs:] - means, weights)
    return own[..., 0] if outputs == 1 else own


def fitted(
    hierarchy: Hierarchy, sample: Callable[[Task], FloatArray], controls: int, request: Request
) -> tuple[Recipe, float]:
    """Fit the weights to one trial of the first correction, whose box holds the origin too."""
    origin = (0,) * hierarchy.dims
    index = (min(1, hierarchy.max_level), *origin[1:])
    cost = hierarchy.cost(index)
    count = 1 << int(np.log2(np.clip(TRIAL_SHARE * request.projected_cost / cost, FEWEST, MOST)))
    if 4 * count * cost > request.spare:
        return {}, 0.0
    tasks = split(request.key, index, 0, count, hierarchy.task_size(index, count), request.sobol)
    parts = [sample(task).copy() for task in tasks]
    shape = max((part.shape[1:] for part in parts), key=len)  # a task that failed has no outputs
    values = np.concatenate(
        [x if x.ndim > len(shape) else np.full((len(x), *shape), np.nan) for x in parts]
    )
    succeeded = np.isfinite(values.reshape(count, -1)).all(axis=1)
    if not succeeded.any():
        return {}, count * cost
    values[~succeeded] = values[succeeded].mean(axis=0)
    terms = terms_of(values, request.sobol, (hierarchy.cost(origin), cost))
    outputs = values.shape[2] - controls
    weights = [
        fit_controls(terms, [output, *range(outputs, values.shape[2])], request.weighted)[0]
        for output in range(outputs)
    ]
    return {"controls": np.transpose(weights).tolist()} if np.any(weights) else {}, count * cost


def read(recipe: Recipe, controls: int) -> tuple[FloatArray, tuple[Technique, ...]]:
    weights = _checks.array("the controls' weights", recipe["controls"], ndim=2)
    if len(weights) != controls:
        raise ValueError(f"the weights must be of {controls} controls, got {len(weights)}")
    return weights, tuple(
        Technique(f"control: controls[{position}]", row if len(row) > 1 else row.item())
        for position, row in enumerate(weights)
    )
