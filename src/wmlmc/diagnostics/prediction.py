"""What each method would do with known moments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights.allocation import optimal_weights, unit_weights
from wmlmc.multilevel.weights.multi_index import convex_weights, plain_weights


class Prediction(NamedTuple):
    """One output's prediction. The lists have an entry a node, and samples give a variance of 1."""

    work: dict[str, float]
    weight: list[float]
    wmlmc_samples: list[float]
    mlmc_samples: list[float]


def predict(nodes: Mapping[Index, Moments], costs: Mapping[Index, float]) -> Prediction:
    """`nodes` are in the order of an `IndexSet`."""
    top = IndexSet(nodes).top
    single = nodes[top].basis_cov.item(0, 0, 0) * costs[top] if top in nodes else math.nan
    if len(top) == 1:
        chain = list(nodes.values()), list(costs.values())
        best, unit = optimal_weights(*chain), unit_weights(*chain)
        return Prediction(
            {"mc": single, "mlmc": unit.work, "wmlmc": best.work},
            (best.Theta + 0.0).tolist(),
            best.effort.tolist(),
            unit.effort.tolist(),
        )
    convex, plain = convex_weights(nodes, costs), plain_weights(nodes, costs)
    return Prediction(
        {"mc": single, "mlmc": plain.work, "wmlmc": convex.work},
        [convex.coefficients[index].item(0) + 0.0 for index in nodes],
        [convex.effort[index] for index in nodes],
        [plain.effort[index] for index in nodes],
    )
