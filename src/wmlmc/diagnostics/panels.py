"""The kinds of panel that the plots are made of. Only `new_figure` imports matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from wmlmc.multilevel.box import Index

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#666666")
"""Colour-blind readers can tell these apart too."""
MOST_LABELS = 12
"""With more cells than this along one side of an index set, their numbers would overlap."""


def new_figure(rows: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    size = (4.0 * columns, 3.1 * rows + 0.3)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    figure.suptitle(title)
    return figure, list(grid.flat)


def by_level(
    axes: Axes,
    title: str,
    indices: Sequence[Index],
    series: Mapping[str, Sequence[float]],
    *,
    log: bool = True,
) -> None:
    """Draw curves against the level, or for several indices points against the levels' sum."""
    levels = np.sum(indices, axis=1)
    joined = len(indices[0]) == 1
    everything = _drawable(np.concatenate(list(series.values())), log)
    drawn = everything[np.isfinite(everything)]
    for (label, numbers), colour, marker in zip(series.items(), COLOURS, "os^", strict=False):
        shown = _drawable(numbers, log)
        style = marker + "-" * joined
        axes.plot(levels, shown, style, color=colour, markersize=4, alpha=0.85, label=label)
    if not drawn.size:
        _say_empty(axes)
    elif log and drawn.max() > 10 * drawn.min():
        axes.set_yscale("log")
    else:
        axes.axhline(0, color="black", linewidth=0.5)  # keeps noise from filling the panel
    axes.set(title=title, xlim=(-0.5, levels.max() + 0.5))
    axes.set_xlabel("level" if joined else "sum of the index's levels")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.25)
    if len(series) > 1:
        axes.legend(frameon=False)


def index_map(
    axes: Axes, title: str, indices: Sequence[Index], numbers: Sequence[float], *, log: bool = True
) -> None:
    """Draw a set of two indices as a grid of cells, each shaded and labelled by its number."""
    shown = _drawable(numbers, log)
    shades = np.log10(shown) if log else shown
    columns, rows = np.max(indices, axis=0) + 1
    reach = np.abs(np.nan_to_num(shades)).max() or 1.0
    scale: dict[str, Any] = {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    members, cells = np.full((2, rows, columns), np.nan)
    first, second = np.transpose(indices)
    members[second, first], cells[second, first] = 0.1, shades
    edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
    axes.pcolormesh(*edges, members, cmap="Greys", vmin=0, vmax=1, edgecolors="white")
    mesh = axes.pcolormesh(*edges, cells, **({"cmap": "Blues"} if log else scale))
    if max(rows, columns) <= MOST_LABELS:
        size = min(9, 44 / columns)
        for (across, up), number, shade in zip(indices, numbers, shades, strict=True):
            dark = np.isfinite(shade) and np.mean(mesh.to_rgba(shade)[:3]) < 0.5
            label = _short(number) if log else f"{number:z.2f}"
            colour = "white" if dark else "black"
            axes.text(across, up, label, ha="center", va="center", size=size, color=colour)
    else:
        axes.figure.colorbar(mesh, ax=axes, label="log10" if log else "")
    axes.set(title=title, xlabel="first index", ylabel="second index")
    axes.locator_params(integer=True, min_n_ticks=1)


def by_node(
    axes: Axes, title: str, indices: Sequence[Index], numbers: Sequence[float], *, log: bool = True
) -> None:
    """Draw one number a node, in the form that suits the number of indices."""
    if len(indices[0]) == 2:
        index_map(axes, title, indices, numbers, log=log)
    else:
        by_level(axes, title, indices, {title: numbers}, log=log)


def bars(axes: Axes, title: str, heights: Mapping[str, float]) -> None:
    shown = {name: height for name, height in heights.items() if height > 0}
    axes.set_title(title)
    if not shown:
        _say_empty(axes)
        return
    colours = [colour for colour, name in zip(COLOURS, heights, strict=False) if name in shown]
    axes.bar_label(axes.bar(list(shown), list(shown.values()), color=colours, log=True), fmt="%.3g")
    axes.set_ylim(min(shown.values()) / 4, max(shown.values()) * 3)


def _drawable(numbers: ArrayLike, log: bool) -> Any:
    """Return sizes for a logarithmic scale, where a zero leaves a gap."""
    values = np.array(numbers, dtype=np.float64)
    return np.where(values != 0, np.abs(values), np.nan) if log else values


def _short(number: float) -> str:
    if number == 0 or 1 <= abs(number) < 1000:
        return f"{abs(number):.3g}"
    mantissa, _, exponent = f"{abs(number):.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}"


def _say_empty(axes: Axes) -> None:
    axes.text(0.5, 0.5, "zero or undefined", ha="center", color="grey", transform=axes.transAxes)
    axes.set_yticks([])
