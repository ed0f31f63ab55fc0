"""Builds a `Result` from the figures of a run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wmlmc.multilevel.box import Index, public
from wmlmc.multilevel.interfaces import Output, Outputs
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.result import Estimate, Level, Number, Result

Table: TypeAlias = Any
"""A row for each output: a list of tuples, or an array."""


class Figures(NamedTuple):
    estimates: Table
    """The fields of `Estimate`."""
    levels: Sequence[Table]
    """For each node, the fields of `Level` from `mean` to `standard_error`."""
    others: Table = ()
    """The same as `estimates`, for the outputs that have no target."""


def build_result(
    hierarchy: Outputs,
    groups: Sequence[Output],
    nodes: Mapping[Index, Moments],
    costs: Sequence[float],
    figures: Figures,
    **run: Any,
) -> Result:
    """`run` holds the fields of `Result` that the samples do not determine."""
    estimates: list[dict[str, Estimate]] = [{}, {}]
    firsts = [0, 0]
    for name, shape, _, binding in groups:
        table, first = figures.estimates if binding else figures.others, firsts[binding]
        firsts[binding] += math.prod(shape)
        estimates[binding][name] = Estimate(*_shaped(table[first : firsts[binding]], shape))

    shape, levels = groups[0].shape, []
    for (index, moments), cost, table in zip(nodes.items(), costs, figures.levels, strict=True):
        level = public(index)
        mean, variance, weight, error = _shaped(table[: math.prod(shape)], shape)
        spent, failed = moments.count * cost, moments.failed
        levels.append(Level(level, moments.kept, spent, mean, variance, weight, error, failed))
    return Result(
        **vars(estimates[True].pop("value")),
        techniques=hierarchy.techniques,
        levels=tuple(levels),
        greeks=estimates[True],
        sensitivities=estimates[False],
        labels=hierarchy.labels,
        **run,
    )


def empty_result(**run: Any) -> Result:
    """Return the result of a run that has no estimate yet."""
    return Result(math.nan, math.inf, math.nan, math.inf, levels=(), greeks={}, **run)


def _shaped(rows: Table, shape: tuple[int, ...]) -> Sequence[Number]:
    """Return each column of a table."""
    if not shape:
        return rows[0] if type(rows) is list else rows[0].tolist()  # type: ignore[no-any-return]
    columns = np.ascontiguousarray(np.transpose(rows)).reshape(-1, *shape)
    columns.flags.writeable = False
    return list(columns)
