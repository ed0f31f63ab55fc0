"""The figure of a local volatility, and of the quotes that it was fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc.diagnostics import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SMILES = 6


def plot_surface(model: Any) -> Figure:
    """Of a `LocalVol`, which this layer may not import."""
    fit, title = model.fit, "Local volatility"
    if fit:
        title += f", fitted to {1e4 * fit.rms_error:.1f} bp (rms)"
    figure, axes = panels.new_figure(1, 3 if fit else 1, title)
    ends = (fit.quotes.strikes if fit else np.array(model.spots))[[0, -1]]
    spots = np.linspace(min(ends[0], 0.9 * model.s0), max(ends[1], 1.1 * model.s0), 201)
    times = np.linspace(0, fit.quotes.times[-1] if fit else model.times[-1] or 1.0, 401)
    mesh = axes[-1].pcolormesh(spots, times, 100 * model.at(times, spots), rasterized=True)
    figure.colorbar(mesh, ax=axes[-1], label="%")
    axes[-1].set(title="Local volatility" if fit else "", xlabel="spot", ylabel="years")
    axes[-1].set_ylim(times[0], times[-1])
    if fit:
        _smiles(axes[0], axes[1], fit)
    return figure


def _smiles(smiles: Axes, errors: Axes, fit: Any) -> None:
    from matplotlib import colormaps

    quotes, rows = fit.quotes, fit.quotes.rows
    shown = {rows[round(k)] for k in np.linspace(0, len(rows) - 1, MOST_SMILES)}
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(rows)))
    for row, colour in zip(rows, colours, strict=True):
        used = quotes.used[row]
        strikes = quotes.strikes[used]
        errors.plot(strikes, 1e4 * fit.errors[row, used], "o", color=colour, markersize=3)
        if row in shown:
            label = f"T = {quotes.times[row]:.3g}"
            smiles.plot(quotes.strikes, 100 * quotes.vols[row], "o", color=colour, markersize=3)
            smiles.plot(strikes, 100 * fit.fitted[row, used], color=colour, label=label)
    smiles.set(title="Quotes (dots) and fit (lines)", xlabel="strike", ylabel="implied, %")
    smiles.legend(fontsize="small", ncols=2)
    errors.set(title="Fit less quote, all expiries", xlabel="strike", ylabel="basis points")
    errors.axhline(0, color="black", linewidth=0.5)
    for each in (smiles, errors):
        each.grid(alpha=0.25)
