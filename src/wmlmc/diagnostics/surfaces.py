"""The figures of a local volatility, and of a model's fit to its quotes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc.diagnostics import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SMILES = 5
SHOWN_DEVIATIONS = 5.0
"""Quotes that are farther from the money would squeeze the rest of a figure."""
SHOWN_SPREADS = 3.0
"""A larger miss, in half spreads, is drawn at the edge of its panel."""


def plot_surface(subject: Any) -> Figure:
    """Of a `LocalVol` or of any model's fit, neither of which this layer may import."""
    model = subject if hasattr(subject, "spots") else None
    fit = model.fit if model else subject
    count = 2 * bool(fit) + bool(model)
    figure, axes = panels.new_figure(1, count, _summary(fit) if fit else "Local volatility")
    if fit:
        _quotes(axes[0], axes[1], fit)
    if model:
        strikes = fit.market.forwards(fit.smiles.times) * np.exp(fit.smiles.moneyness) if fit else 0
        low, high = np.quantile(strikes, [0.02, 0.98]) if fit else np.array(model.spots)[[0, -1]]
        spots = np.linspace(min(low, 0.9 * model.s0), max(high, 1.1 * model.s0), 201)
        times = np.linspace(0, model.times[-1] or 1.0, 401)
        mesh = axes[-1].pcolormesh(spots, times, 100 * model.at(times, spots), rasterized=True)
        figure.colorbar(mesh, ax=axes[-1], label="%")
        axes[-1].set(title="Local volatility" if fit else "", xlabel="spot", ylabel="years")
        axes[-1].set_ylim(times[0], times[-1])
    return figure


def _summary(fit: Any) -> str:
    text = f"{len(fit.smiles)} quotes fitted to {1e4 * fit.rms_error:.1f} bp (rms)"
    if fit.smiles.has_spread.any():
        text += f", {fit.outside.sum()} outside bid and ask"
    text += "" if fit.converged else ", not converged"
    left_out = ", ".join(f"{count} {reason}" for reason, count in fit.left_out.items())
    return f"{text}\nLeft out: {left_out}" if left_out else text


def _quotes(smiles: Axes, errors: Axes, fit: Any) -> None:
    from matplotlib import colormaps

    used, every = fit.smiles, fit.quotes.smiles(fit.market)
    dropped = every[~np.isin(every.places, used.places)]
    count, spreads = len(used.expiries), used.has_spread.any()
    shown = set(np.linspace(0, count - 1, MOST_SMILES).round().tolist())
    misses = 1e4 * (fit.vols - used.vols)
    if spreads:
        halves = np.where(used.has_spread, (used.ask - used.bid) / 2, used.uncertainties(0.0))
        misses = fit.vols - np.where(used.has_spread, (used.ask + used.bid) / 2, used.vols)
        misses = np.clip(misses / halves, -SHOWN_SPREADS, SHOWN_SPREADS)
        errors.axhspan(-1, 1, color="0.9", label="bid to ask")
    for k, colour in enumerate(colormaps["plasma"](np.linspace(0, 0.85, count))):
        own, time, width = used.slices[k], used.expiries[k], used.widths[k]
        x = used.moneyness[own] / width
        errors.plot(x, misses[own], "o", color=colour, markersize=2)
        if k not in shown:
            continue
        near, left = used.depths[own] < SHOWN_DEVIATIONS, dropped[dropped.times == time]
        left = left[left.depths < SHOWN_DEVIATIONS]
        quotes = used[own][near]
        smiles.vlines(x[near], 100 * quotes.bid, 100 * quotes.ask, color=colour, alpha=0.5)
        smiles.plot(x[near], 100 * quotes.vols, "o", color=colour, markersize=2)
        smiles.plot(left.moneyness / width, 100 * left.vols, "x", color=colour, markersize=4)
        smiles.plot(x[near], 100 * fit.vols[own][near], color=colour, lw=1, label=f"T = {time:.3g}")
    smiles.set(title="Quotes (dots; left out: x) and fit", ylabel="implied, %")
    smiles.legend(fontsize="small")
    errors.set(title="Fit less quote", ylabel="half spreads" if spreads else "basis points")
    errors.axhline(0, color="black", linewidth=0.5)
    for each in (smiles, errors):
        each.set_xlabel("log(strike / forward), in deviations")
        each.grid(alpha=0.25)
