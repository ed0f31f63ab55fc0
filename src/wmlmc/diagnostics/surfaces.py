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
"""A larger miss, in half spreads, is drawn at the panel's edge, unless many are larger."""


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
        axes[-1].locator_params(axis="x", nbins=4)
    return figure


def _summary(fit: Any) -> str:
    text = f"{len(fit.smiles)} quotes fitted to {1e4 * fit.rms_error:.1f} bp (rms)"
    if fit.smiles.has_spread.any():
        text += f", {fit.outside.sum()} outside bid and ask"
    text += "" if fit.converged else ", not converged"
    left_out = ", ".join(f"{count} {reason}" for reason, count in fit.left_out.items())
    return f"{text}\nLeft out: {left_out}" if left_out else text


def _misses(rows: Any, vols: Any, spreads: bool) -> Any:
    """From the middle of each spread in half spreads, or else from each quote in basis points."""
    if not spreads:
        return 1e4 * (vols - rows.vols)
    quoted = (2 * vols - rows.ask - rows.bid) / (rows.ask - rows.bid)
    return np.where(rows.has_spread, quoted, (vols - rows.vols) / rows.uncertainties(1e-4))


def _quotes(smiles: Axes, errors: Axes, fit: Any) -> None:
    from matplotlib import colormaps

    used, count = fit.smiles, len(fit.smiles.expiries)
    shown = np.linspace(0, count - 1, MOST_SMILES).round()
    colours, spreads = colormaps["plasma"](np.linspace(0, 0.85, count)), used.has_spread.any()
    edge = max(SHOWN_SPREADS, np.quantile(abs(_misses(used, fit.vols, spreads)), 0.9))
    if spreads:
        errors.axhspan(-1, 1, color="0.9", zorder=0)
    else:
        edge = 1e4 * fit.max_error
    for rows, vols in [(used, fit.vols), *fit._dropped()]:
        expiry = np.searchsorted(used.expiries[:-1], rows.times)
        x = rows.moneyness / (used.widths / np.sqrt(used.expiries))[expiry] / np.sqrt(rows.times)
        style: Any = {"s": 4} if rows is used else {"s": 16, "marker": "x", "linewidths": 1}
        errors.scatter(
            x, _misses(rows, vols, spreads).clip(-edge, edge), c=colours[expiry], **style
        )
        near = np.isin(expiry, shown) & (rows.depths < SHOWN_DEVIATIONS)
        tints = colours[expiry[near]]
        smiles.vlines(x[near], 100 * rows.bid[near], 100 * rows.ask[near], tints, alpha=0.5)
        smiles.scatter(x[near], 100 * rows.vols[near], c=tints, **style)
        for k in np.unique(expiry[near]) if rows is used else ():
            own, label = near & (expiry == k), f"T = {used.expiries[k]:.3g}"
            smiles.plot(x[own], 100 * vols[own], color=colours[k], linewidth=1, label=label)
    smiles.set(title="Quotes (x if left out) and fit", ylabel="implied, %")
    smiles.legend(fontsize="small")
    errors.set(title="Fit less quote", ylabel="half spreads" if spreads else "basis points")
    errors.axhline(0, color="black", linewidth=0.5)
    for each in (smiles, errors):
        each.set_xlabel("log(strike / forward), in deviations")
        each.grid(alpha=0.25)
