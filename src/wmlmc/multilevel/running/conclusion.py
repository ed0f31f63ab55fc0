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
    **run: Any,
) -> Result:
    """`run` holds the fields of `Result` that the samples do not determine."""
    estimates, first = {}, 0
    groups = output_groups(hierarchy, nodes)
    for name, shape, *_ in groups:
        members = slice(first, first + math.prod(shape))
        first = members.stop
        columns = values[members], *zip(*map(_errors, outputs[members]), strict=True)
        estimates[name] = Estimate(*(_shaped(column, shape) for column in columns))

    shape = groups[0].shape
    leading = outputs[: math.prod(shape)]
    levels = tuple(
        Level(
            index[0] if len(index) == 1 else index,
            moments.count,
            moments.count * leading[0].costs[node],
            _shaped([each.evidence[node].mean[-1] for each in leading], shape),
            _shaped(moments.basis_cov[: len(leading), -1, -1].tolist(), shape),
            _shaped([sum(each.coefficients[node]) for each in leading], shape),
            _shaped([math.sqrt(each.variances[node]) for each in leading], shape),
        )
        for node, (index, moments) in enumerate(nodes.items())
    )
    return Result(
        **vars(estimates.pop("value")),
        techniques=hierarchy.techniques,
        levels=levels,
        greeks=estimates,
        labels=hierarchy.labels,
        **run,
    )


def never_varied(output: Assessment) -> bool:
    """Every sample was zero, and nothing says how large a rare one might be."""
    return output.blind and output.variance == 0


def _errors(output: Assessment) -> tuple[float, float, float]:
    bias = 0.0
    if output.bias:
        finest = map(max, zip(*(node.index for node in output.evidence), strict=True))
        bias = math.sqrt(output.squared_bias) if all(finest) else math.nan
    error = math.inf if never_varied(output) else math.sqrt(output.variance)
    return error, bias, output.degrees_of_freedom


def _shaped(numbers: Sequence[float], shape: tuple[int, ...]) -> Number:
    if not shape:
        return numbers[0]
    array = np.array(numbers).reshape(shape)
    array.flags.writeable = False
    return array
