"""Builds a `Result` from a run's assessments."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.error.assessment import Assessment
from wmlmc.multilevel.hierarchy import Hierarchy, Output
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.result import Estimate, Level, Number, Result


def output_groups(hierarchy: Hierarchy, nodes: Mapping[Index, Moments]) -> tuple[Output, ...]:
    origin = next(iter(nodes.values()))
    return hierarchy.outputs or (
        Output("value", (len(origin.basis_mean),) if origin.several else ()),
    )


def build_result(
    hierarchy: Hierarchy,
    nodes: Mapping[Index, Moments],
    outputs: Sequence[Assessment],
    values: Sequence[float],
    own_bias: Sequence[float],
    **run: Any,
) -> Result:
    """`run` holds the fields of `Result` that the samples do not determine."""
    estimates: dict[str, Estimate] = {}
    sensitivities: dict[str, Estimate] = {}
    groups, first = output_groups(hierarchy, nodes), 0
    for name, shape, _, binding in groups:
        members = slice(first, first + math.prod(shape))
        first = members.stop
        estimated = list(map(_estimated, values[members], outputs[members]))
        for at, more in enumerate(own_bias[members]):
            value, error, bias, freedom = estimated[at]
            estimated[at] = value, error, bias + more, freedom
        (estimates if binding else sensitivities)[name] = Estimate(*_shaped(estimated, shape))

    shape = groups[0].shape
    leading = outputs[: math.prod(shape)]
    levels = []
    for node, (index, moments) in enumerate(nodes.items()):
        rows = [
            (
                each.evidence[node].mean[-1],
                moments.basis_cov.item(output, -1, -1),
                sum(each.coefficients[node]),
                math.sqrt(each.variances[node]),
            )
            for output, each in enumerate(leading)
        ]
        level, cost = index[0] if len(index) == 1 else index, moments.count * leading[0].costs[node]
        levels.append(Level(level, moments.count, cost, *_shaped(rows, shape)))
    return Result(
        **vars(estimates.pop("value")),
        techniques=hierarchy.techniques,
        levels=tuple(levels),
        greeks=estimates,
        sensitivities=sensitivities,
        labels=hierarchy.labels,
        **run,
    )


def never_varied(output: Assessment) -> bool:
    """Every sample was zero, and nothing says how large a rare one might be."""
    return output.blind and output.variance == 0


def _estimated(value: float, output: Assessment) -> tuple[float, float, float, float]:
    bias = 0.0
    if output.bias:
        finest = map(max, zip(*(node.index for node in output.evidence), strict=True))
        bias = math.sqrt(output.squared_bias) if all(finest) else math.nan
    error = math.inf if never_varied(output) else math.sqrt(output.variance)
    return value, error, bias, output.degrees_of_freedom


def _shaped(rows: Sequence[Sequence[float]], shape: tuple[int, ...]) -> Sequence[Number]:
    """Each column of a table that has a row for each output."""
    if not shape:
        return rows[0]
    columns = np.array(rows).T.copy().reshape(-1, *shape)
    columns.flags.writeable = False
    return list(columns)
