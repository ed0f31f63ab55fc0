"""Figures of a run and of a convergence test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc.diagnostics import panels
from wmlmc.diagnostics.report import Diagnostics
from wmlmc.diagnostics.risks import heat_map, plot_risk, tables_of
from wmlmc.diagnostics.surfaces import plot_surface
from wmlmc.multilevel import display
from wmlmc.multilevel.box import Group, Index
from wmlmc.multilevel.error.consistency import MISMATCH
from wmlmc.multilevel.result import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(subject: Any) -> Figure:
    if isinstance(subject, Result):
        return plot_result(subject)
    if isinstance(subject, Estimate):
        return plot_risk(subject)
    return plot_diagnostics(subject) if isinstance(subject, Diagnostics) else plot_surface(subject)


def plot_result(result: Result) -> Figure:
    """Plot samples, the first output's weights and costs by node; and any surface's vegas."""
    if not result.levels:
        raise ValueError("this result holds no samples to plot")
    value, rmse = _first(result.value), _first(result.rmse)
    name = "first output " if np.ndim(result.value) else ""
    status = "" if result.converged else ", not converged"
    title = f"{result.method}: {name}{display.to_error(value, rmse)} ± {rmse:.2g}{status}"
    early = result.boundary is not None
    vegas = tables_of(result.sensitivities["vols"])[:1] if "vols" in result.sensitivities else []
    figure, (*first, samples, weights, costs) = panels.new_figure(1, 3 + early + len(vegas), title)
    for axes, table in zip(first[early:], vegas, strict=True):
        heat_map(axes, *table)
    for axes in first[:early]:
        axes.plot(*result.boundary.T, "o", color=panels.COLOURS[0], markersize=3)
        heading = "Exercise boundary" if len(result.boundary) else "No exercise boundary in reach"
        axes.set(title=heading, xlabel="years", ylabel="price")
        axes.grid(alpha=0.25)
    levels = result.levels
    grouped = isinstance(levels[0].index, Group)
    indices = [(k,) for k in range(len(levels))] if grouped else _indices(levels)
    panels.by_node(samples, "Samples", indices, _column(levels, "samples"))
    panels.by_node(weights, "Weight", indices, _column(levels, "weight"), log=False)
    panels.by_node(costs, f"Cost, {result.cost:.3g} in all", indices, _column(levels, "cost"))
    for axes in (samples, weights, costs) if grouped else ():
        names = [" ".join(map(str, np.ravel(level.index))) for level in levels]
        axes.set_xticks(range(len(levels)), names, rotation=90)
        axes.set_xlabel("models")
    return figure


def plot_diagnostics(test: Diagnostics) -> Figure:
    """Plot one output's convergence on the top row, and what weights would do on the bottom one."""
    title = f"{test.outputs[0]}: weights gain {test.gain:.2f} over MLMC from its best origin"
    figure, axes = panels.new_figure(2, 4, title)
    means, variances, kurtosis, check, correlation, weights, samples, work = axes
    levels = test.levels
    indices = _indices(levels)

    for panel, field, rate in ((means, "mean", "alpha"), (variances, "variance", "beta")):
        heading = f"{field.capitalize()}{_rate(rate, getattr(test, rate))}"
        corrections = _column(levels, field)
        if len(indices[0]) == 2:
            panels.index_map(panel, heading, indices, corrections)
        else:
            series = {
                "correction": [math.nan, *corrections[1:]],
                "fine value": _column(levels, f"fine_{field}"),
            }
            panels.by_level(panel, heading, indices, series)
    panels.by_level(kurtosis, "Kurtosis", indices, {"": _column(levels, "kurtosis")})
    checks = {"": _column(levels, "check")}
    panels.by_level(check, "Telescoping gap, in standard errors", indices, checks, log=False)
    check.axhline(MISMATCH, color=panels.COLOURS[1], linestyle="--")

    spreads = {"": _column(levels, "decorrelation")}
    panels.by_level(correlation, r"Decorrelation, $\sqrt{1-\rho^2}$", indices, spreads)
    panels.by_node(weights, "Optimal weight", indices, _column(levels, "weight"), log=False)
    counts = {method: _column(levels, f"{method}_samples") for method in ("wmlmc", "mlmc")}
    if len(indices[0]) == 2:
        panels.index_map(samples, "Weighted samples for variance 1", indices, counts["wmlmc"])
    else:
        panels.by_level(samples, "Samples for variance 1", indices, counts)
    ordered = {method: test.work[method] for method in ("wmlmc", "mlmc", "mc")}
    panels.bars(work, f"Cost times variance{_rate('gamma', test.gamma)}", ordered)
    return figure


def _first(numbers: Any) -> float:
    return float(np.ravel(numbers)[0])


def _indices(levels: Sequence[Any]) -> list[Index]:
    return [tuple(np.ravel(level.index).tolist()) for level in levels]


def _column(levels: Sequence[Any], field: str) -> list[float]:
    return [_first(getattr(level, field)) for level in levels]


def _rate(name: str, values: Any) -> str:
    if np.isnan(values).all():
        return ""
    listed = ", ".join("?" if math.isnan(value) else f"{value:z.2f}" for value in np.ravel(values))
    return f", $\\{name}$ = {listed}"
