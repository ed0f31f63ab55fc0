"""How paper.py draws its results."""

import numpy as np
from matplotlib.figure import Figure

from wmlmc.diagnostics.panels import COLOURS

WEIGHTED, PLAIN, SINGLE = COLOURS
METHODS = {"wmlmc": ("weighted MLMC", WEIGHTED), "mlmc": ("MLMC", PLAIN)}
VARIANCE = 0.5e-6
"""At which the paper shows the cost of each level."""


def new_figure(title, size, rows=1, columns=1, **options):
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid.ravel()


def two_levels(rhos, weighted, plain):
    figure, (axes,) = new_figure("Two levels of equal variance, M = 2", (6.5, 4.2))
    axes.plot(rhos, plain, color=PLAIN, label=r"MLMC, $\delta_1^2$")
    axes.plot(rhos, weighted, color=WEIGHTED, label=r"weighted MLMC, $\tilde\delta_1^2$")
    peak = np.argmax(plain / weighted)
    ends = weighted[peak], plain[peak]
    axes.vlines(rhos[peak], *ends, color=SINGLE, linestyle=":")
    axes.text(rhos[peak] - 0.003, 0.95, f"ratio {ends[1] / ends[0]:.4f}", ha="right")
    axes.set(xlabel=r"correlation $\rho$", ylabel="cost, relative to a single level")
    axes.legend(frameon=False, loc="lower left")
    return figure


def three_levels(rhos, gains):
    figure, (axes,) = new_figure("Three levels of equal variance, M = 2", (6.5, 5.2))
    bands = np.arange(1, gains.max() + 0.05, 0.05)
    filled = axes.contourf(rhos, rhos, np.maximum(gains, 1), levels=bands, cmap="Blues")
    figure.colorbar(filled, label="cost of MLMC over weighted MLMC")
    row, column = np.unravel_index(gains.argmax(), gains.shape)
    peak = rhos[column], rhos[row]
    axes.plot(*peak, "o", color=PLAIN)
    axes.annotate(
        f"{gains.max():.4f}",
        peak,
        (-8, 0),
        textcoords="offset points",
        ha="right",
        va="center",
        color="white",
    )
    axes.set(xlabel=r"$\rho_1$", ylabel=r"$\rho_2$", aspect="equal")
    return figure


def case(title, study):
    figure, (cost, shares, ratio, weights) = new_figure(
        f"{title}: MLMC costs {study.gain:.2f} times as much as weighted MLMC",
        (10, 6.2),
        rows=2,
        columns=2,
        sharex="col",
        height_ratios=(3, 2),
    )
    _against_accuracy(cost, ratio, study)
    _cost_by_level(shares, study)
    _weights_by_level(weights, study)
    return figure


def _against_accuracy(cost, ratio, study):
    """One point for each finest level, whose squared bias is half the MSE."""
    mse = 2 * study.biases() ** 2
    # A bias that happens to be small as it changes sign says nothing about the accuracy in reach.
    shown = mse >= np.maximum.accumulate(mse[::-1])[::-1]
    mse, (weighted, plain, single) = mse[shown], 2 * study.works()[:, shown]
    cost.loglog(mse, single, "^-", color=SINGLE, markersize=5, label="single level")
    cost.loglog(mse, plain, "s-", color=PLAIN, markersize=5, label="MLMC")
    cost.loglog(mse, weighted, "o-", color=WEIGHTED, markersize=4, label="weighted MLMC")
    cost.set(title="Cost of an accuracy", ylabel=r"cost $\times$ MSE")
    cost.set_ylim(weighted.min() / 1.5, min(1.5 * single.max(), 12 * plain.max()))
    cost.legend(frameon=False)
    ratio.semilogx(mse, weighted / plain, "o-", color=WEIGHTED, markersize=4)
    ratio.axhline(1, color=PLAIN, linewidth=1)
    ratio.set(xlabel="mean square error", ylabel="weighted cost / MLMC cost", ylim=(0.45, 1.05))


def _cost_by_level(axes, study):
    levels = np.arange(len(study.costs))
    for method, allocation, side in (("mlmc", study.plain, -1), ("wmlmc", study.weighted, 1)):
        label, colour = METHODS[method]
        costs = allocation.samples(VARIANCE) * study.costs
        totals = np.cumsum(costs)
        used = costs > 0
        axes.bar(levels + 0.2 * side, costs, 0.4, color=colour, label=label)
        axes.plot(levels[used], totals[used], "^:", color=colour, markersize=4)
        axes.plot(levels[-1], totals[-1], "o", color=colour)
        offset = (6, -7 * side)
        place = {"textcoords": "offset points", "va": "center", "color": colour}
        axes.annotate(f"{totals[-1]:.2e}", (levels[-1], totals[-1]), offset, **place)
    axes.plot([], [], "^:", color=SINGLE, markersize=4, label="running total")
    axes.set(title=f"Cost by level, at variance {VARIANCE:g}", ylabel="steps")
    axes.set_ylim(0, 1.3 * study.plain.work / VARIANCE)
    axes.legend(frameon=False, loc="upper left", ncols=3, columnspacing=1, fontsize=9)


def _weights_by_level(axes, study):
    levels = np.arange(len(study.costs))
    spread = np.sqrt(1 - study.correlations() ** 2)
    axes.plot(levels, study.weighted.Theta, "o-", color=WEIGHTED, ms=4, label=r"weight $\Theta_l$")
    axes.plot(levels[1:], spread, "d-", color=SINGLE, ms=4, label=r"$\sqrt{1-\rho_l^2}$")
    axes.set(xlabel="level", xticks=levels, ylim=(-0.05, 1.08))
    axes.legend(frameon=False, loc="center right")


def histograms(errors, costs, paper_costs, rmse):
    runs = len(errors["wmlmc"])
    title = f"{runs} adaptive runs of each method on the IGBM call, target MSE {rmse**2:g}"
    figure, (left, right) = new_figure(title, (10, 4), columns=2)
    error_bins = np.histogram_bin_edges(np.concatenate(list(errors.values())), "sqrt")
    cost_bins = np.histogram_bin_edges(np.concatenate(list(costs.values())), 40)
    for method, (label, colour) in METHODS.items():
        style = {"color": colour, "alpha": 0.6}
        mse, cost = np.mean(errors[method] ** 2), costs[method].mean()
        left.hist(errors[method], error_bins, label=f"{label}, MSE {mse:.2e}", **style)
        right.hist(costs[method], cost_bins, label=f"{label}, mean {cost:.2e}", **style)
        right.axvline(paper_costs[method], ymax=0.72, color=colour, linestyle="--")
    right.plot([], [], "--", color=SINGLE, label="the paper's means")
    left.set(xlabel="estimate minus exact price", ylabel="runs")
    left.ticklabel_format(axis="x", scilimits=(0, 0))
    right.set(xlabel="cost in steps, pilots included", xlim=(0, None))
    for axes in (left, right):
        axes.margins(y=0.4)
        axes.locator_params(axis="y", integer=True)
        axes.legend(frameon=False, loc="upper left")
    return figure
