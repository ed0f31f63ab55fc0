"""The figure of one Greek or sensitivity, and the heat map of a surface's vegas."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc.diagnostics import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS, MOST_TICKS = 4, 12


def plot_risk(risk: Any) -> Figure:
    """Plot a `Risk`, which this layer may not import. Further axes get a panel for each entry."""
    tables = tables_of(risk)
    figure, axes = panels.new_figure(1, max(1, len(tables)), risk.name)
    for each, table in zip(axes, tables, strict=False):
        heat_map(each, *table)
    if not tables:
        values, places = np.atleast_1d(risk.value), np.arange(np.size(risk.value))
        axes[0].bar(places, values, yerr=2 * np.atleast_1d(risk.rmse), color=panels.COLOURS[0])
        _label(axes[0].xaxis, risk.axes[0] if risk.axes else [risk.name], len(values))
    return figure


def tables_of(risk: Any) -> list[tuple[str, Any, Any, bool]]:
    """Return a risk's first few tables: title, values, labels, and whether each is a surface."""
    values, labels = np.asarray(risk.value), list(risk.axes)
    if values.ndim < 2:
        return []
    surface = risk.name.startswith("vols")
    # A surface's two axes hold numbers. Those of assets and trades hold names, or nothing.
    numeric = [k for k, axis in enumerate(labels) if axis and isinstance(axis[0], float)]
    shown = numeric[-2:] if surface and len(numeric) > 1 else [0, 1]
    values, tables = np.moveaxis(values, shown, [-2, -1]), []
    others = [axis for k, axis in enumerate(labels) if k not in shown]
    for at in list(np.ndindex(values.shape[:-2]))[:MOST_PANELS]:
        names = [str(axis[k] if axis else k) for axis, k in zip(others, at, strict=True)]
        tables.append(
            (", ".join([risk.name, *names]), values[at], [labels[k] for k in shown], surface)
        )
    return tables


def heat_map(axes: Axes, title: str, values: Any, labels: Any, surface: bool) -> None:
    """Draw a cell for each entry, white at 0. A surface's times run upward."""
    reach = float(np.nan_to_num(abs(values)).max()) or 1.0
    origin: Any = "lower" if surface else "upper"
    image = axes.imshow(values, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", origin=origin)
    axes.figure.colorbar(image, ax=axes)
    axes.set_title(title)
    if surface:
        axes.set(xlabel="spot or strike", ylabel="years")
    _label(axes.yaxis, labels[0], len(values))
    _label(axes.xaxis, labels[1], values.shape[1])
    axes.tick_params(axis="x", labelrotation=45)


def _label(axis: Any, labels: Any, count: int) -> None:
    places = range(0, count, -(-count // MOST_TICKS))
    names = [labels[k] if labels else k for k in places]
    axis.set_ticks(list(places), [f"{x:.3g}" if isinstance(x, float) else str(x) for x in names])
