"""The convergence test: sample every node, fit the rates, check, and predict each method's work."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._warnings import warn
from wmlmc.diagnostics.prediction import predict
from wmlmc.diagnostics.rates import growth_rate
from wmlmc.diagnostics.report import Diagnostics, LevelDiagnostics, one_output
from wmlmc.multilevel import display
from wmlmc.multilevel.box import Index, box, describe, public, shifted
from wmlmc.multilevel.error import consistency
from wmlmc.multilevel.error.outputs import output_groups
from wmlmc.multilevel.error.variances import FEW_EVENTS
from wmlmc.multilevel.exceptions import CouplingWarning, SamplingError
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.one_call import sample_level
from wmlmc.multilevel.result import Number
from wmlmc.multilevel.running import failures
from wmlmc.multilevel.running.execution import Runner
from wmlmc.multilevel.running.seeds import draw_key
from wmlmc.multilevel.running.settings import checked_levels

__all__ = ["Diagnostics", "diagnose"]

ROUNDING = 1e-11
"""A correction this small beside the value is rounding error, and counts as zero."""


def diagnose(
    hierarchy: Hierarchy,
    *,
    levels: int | Sequence[int] | IndexSet,
    samples: int | Callable[[Any], int] = 10_000,
    rng: Any = None,
    threads: int | None = None,
    executor: Any = None,
) -> Diagnostics:
    """Test a hierarchy on pseudo-random samples, and predict whether weights will help.

    `levels` is a finest level or an `IndexSet`. `samples` is the count at each node, or a function
    of the index that gives it. A failed telescoping check also issues a `CouplingWarning`.
    """
    Runner(hierarchy, threads, executor)  # refuses bad options before `levels` is read
    if hierarchy.model_count:
        raise ValueError(f"hierarchy must have levels, which an Ensemble lacks, got {hierarchy!r}")
    indices = checked_levels(hierarchy, levels)
    counts = {index: _count(samples, index) for index in indices}
    key = draw_key(rng)  # one serves all: every node has streams of its own
    nodes: dict[Index, Moments] = {}
    for index, count in counts.items():
        nodes[index] = sample_level(
            hierarchy, index, count, rng=key, threads=threads, executor=executor
        )
        wanted, found = (len(nodes[at].basis_mean) for at in (indices.indices[0], index))
        if found != wanted:
            raise SamplingError(
                f"{describe(index)} must have {wanted} outputs, as the origin has, got {found}"
            )
    # Only now, since a routine of Giles' tells its costs as it goes.
    costs = {
        index: _checks.real(f"the cost at {describe(index)}", hierarchy.cost(index), above=0)
        for index in indices
    }
    if any(moments.failed for moments in nodes.values()):
        warn(failures.skipped(hierarchy, nodes))
    checks = consistency.mismatches(nodes)
    mismatches = [
        f"{message}, so the sum does not telescope"
        for message in consistency.mismatch_messages(checks, wanted)
    ]
    for mismatch in mismatches:
        warn(CouplingWarning(mismatch))
    return _summarise(nodes, costs, checks, mismatches, _output_names(hierarchy, nodes)[:wanted])


def _count(samples: Any, index: Index) -> int:
    # With no more samples than values in the box, some weighting has no variance at all.
    least = len(box(index)) + 2
    given = samples(public(index)) if callable(samples) else samples
    return _checks.integer(f"samples at {describe(index)}", given, at_least=least)


def _output_names(hierarchy: Hierarchy, nodes: Mapping[Index, Moments]) -> tuple[str, ...]:
    return tuple(
        f"{group.name}{list(at) if at else ''}"
        for group in output_groups(hierarchy, nodes)
        for at in np.ndindex(group.shape)
    )


def _summarise(
    nodes: Mapping[Index, Moments],
    costs: Mapping[Index, float],
    checks: Mapping[Index, float],
    mismatches: Sequence[str],
    names: tuple[str, ...],
) -> Diagnostics:
    several = next(iter(nodes.values())).several

    def by_output(numbers: Sequence[Any]) -> Number:
        stacked = np.stack(numbers, axis=-1)
        stacked.flags.writeable = False
        return stacked if several else display.plain(stacked[..., 0])

    tables, works = [], []
    for output in range(len(names)):
        own = {index: one_output(moments, output) for index, moments in nodes.items()}
        work, *allocation = predict(own, costs)
        works.append(work)
        tables.append(
            {
                index: LevelDiagnostics(
                    public(index),
                    moments.kept,
                    costs[index],
                    checks.get(index, math.nan),
                    *_statistics(moments),
                    *planned,
                )
                for (index, moments), *planned in zip(own.items(), *allocation, strict=True)
            }
        )
    alphas, betas, gammas = zip(*map(_rates, tables), strict=True)
    levels = []
    for index in nodes:
        columns = list(zip(*(vars(table[index]).values() for table in tables), strict=True))
        shared, separate = columns[:4], columns[4:]
        levels.append(LevelDiagnostics(*(same[0] for same in shared), *map(by_output, separate)))
    return Diagnostics(
        levels=tuple(levels),
        alpha=by_output(alphas),
        beta=by_output(betas),
        gamma=gammas[0],
        work={method: by_output([work[method] for work in works]) for method in works[0]},
        problems=(*mismatches, *_heavy_tails(levels)),
        outputs=names,
        moments=nodes,
    )


def _statistics(moments: Moments) -> tuple[float, float, float, float, float, float, float]:
    """Return the fields of `LevelDiagnostics` from `mean` to `decorrelation`."""
    fine_mean, mean = moments.basis_mean[0, [0, -1]].tolist()
    fine, cross, variance = moments.basis_cov[0, [0, 0, -1], [0, -1, -1]].tolist()
    rounding = ROUNDING * math.hypot(fine_mean, math.sqrt(fine))
    if math.sqrt(variance) <= rounding:
        variance = cross = 0.0
        mean = mean if abs(mean) > rounding else 0.0
    kurtosis = float(moments.kurtosis) if variance else math.nan
    coarse = fine - 2 * cross + variance
    correlation = decorrelation = math.nan
    if fine > 0 and coarse > 0 and moments.basis_mean.shape[1] > 1:
        correlation = max(-1.0, min(1.0, (fine - cross) / math.sqrt(fine) / math.sqrt(coarse)))
        decorrelation = math.sqrt(min(1.0, max(0.0, variance - cross / fine * cross) / coarse))
    return mean, variance, kurtosis, fine_mean, fine, correlation, decorrelation


def _rates(table: Mapping[Index, LevelDiagnostics]) -> list[Number]:
    """Return alpha, beta and gamma along each axis, the only lines that every index set has."""
    origin = next(iter(table))
    by_axis = []
    for axis in range(len(origin)):
        steps = (shifted(origin, axis, level) for level in range(1, len(table)))
        line = [table[index] for index in steps if index in table]
        means = [(row.mean, math.sqrt(row.variance / row.samples)) for row in line]
        variances = [
            (row.variance, row.variance * math.sqrt(row.kurtosis / row.samples)) for row in line
        ]
        costs = [(row.cost, 0.0) for row in line]
        by_axis.append((-growth_rate(means), -growth_rate(variances), growth_rate(costs)))
    return list(by_axis[0] if len(origin) == 1 else np.array(by_axis).T)


def _heavy_tails(levels: Sequence[LevelDiagnostics]) -> Iterator[str]:
    for level in levels:
        kurtosis = np.nan_to_num(level.kurtosis).max()
        if kurtosis * FEW_EVENTS > level.samples:
            where = describe(level.index if isinstance(level.index, tuple) else (level.index,))
            yield (
                f"the kurtosis at {where} is {kurtosis:.3g}, too high for {level.samples:,} "
                "samples to give its variance"
            )
