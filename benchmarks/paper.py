"""Regenerate the eight figures of Li and Ware (2024), and compare our gains with theirs."""

import dataclasses
import functools
import math
import statistics
from pathlib import Path

import harness
import numpy as np
import paper_figures

import wmlmc
from wmlmc.problems.paper import CASES

FIGURES = {
    "gbm": (3, "GBM call, Euler"),
    "asian": (4, "GBM Asian call, Milstein"),
    "igbm": (5, "IGBM call, Milstein"),
    "cir": (6, "CIR call, Milstein"),
    "digital": (7, "GBM digital, Euler"),
}
TOLERANCE = 0.05
MUST_MATCH = ("igbm", "cir", "digital")
PARTS = 8
"""Independent parts of each level's samples, whose spread gives the error of a gain."""
HISTOGRAM_RMSE = 1e-3
PAPER_RUNS = {"mlmc": (4.785e8, 1.11e-6), "wmlmc": (2.831e8, 1.06e-6)}
"""Mean cost and MSE of the paper's adaptive runs."""


class Study:
    """Every level of one case, sampled heavily enough to treat its moments as known."""

    def __init__(self, case, steps_a_level, rng, threads):
        hierarchy = case.hierarchy()
        self.costs = [hierarchy.cost((level,)) for level in range(case.finest_level + 1)]
        self.bias_decay = hierarchy.bias_decay[0]
        if not case.payoff.continuous:
            steps_a_level *= 6  # on fine levels, few samples see the jump
        # The gain is decided on the coarse levels, where samples are cheap.
        counts = [math.ceil(steps_a_level / max(cost, 64) / PARTS) for cost in self.costs]
        parts = [
            [
                wmlmc.sample_level(hierarchy, level, count, rng=rng, threads=threads)
                for level, count in enumerate(counts)
            ]
            for _ in range(PARTS)
        ]
        self.moments = [functools.reduce(wmlmc.Moments.merge, x) for x in zip(*parts, strict=True)]
        self.weighted, self.plain = self.allocations(self.moments)
        self.gain = gain(self.moments, self.costs)
        gains = [gain(part, self.costs) for part in parts]
        self.gain_error = statistics.stdev(gains) / math.sqrt(PARTS)

    def allocations(self, moments):
        costs = self.costs[: len(moments)]
        return wmlmc.optimal_weights(moments, costs), wmlmc.unit_weights(moments, costs)

    def works(self):
        """Cost times variance of weighted MLMC, MLMC and one level, for each finest level."""
        return np.array(
            [
                [*(each.work for each in self.allocations(self.moments[: level + 1])), single]
                for level, moments in enumerate(self.moments)
                for single in [moments.cov[0, 0] * self.costs[level]]
            ]
        ).T

    def biases(self):
        """Sums of the corrections above each level. The weak order extends those lost in noise."""
        corrections = []
        for moments in self.moments[1:]:
            mean, variance = moments.basis_mean[0, -1], moments.basis_cov[0, -1, -1]
            clear = not corrections or mean**2 > 25 * variance / moments.count
            corrections.append(mean if clear else corrections[-1] / self.bias_decay)
        corrections.append(corrections[-1] / (self.bias_decay - 1))
        return np.abs(np.cumsum(corrections[::-1])[::-1])

    def correlations(self):
        covariances = [moments.cov for moments in self.moments[1:]]
        return np.array([cov[0, 1] / math.sqrt(cov[0, 0] * cov[1, 1]) for cov in covariances])


def gain(covariances, costs):
    return (
        wmlmc.unit_weights(covariances, costs).work / wmlmc.optimal_weights(covariances, costs).work
    )


def equal_variances(*correlations):
    """The paper's model problem: unit variances, and a cost that doubles with each level."""
    covariances = [[[1.0]], *([[1.0, rho], [rho, 1.0]] for rho in correlations)]
    return covariances, [2.0**level for level in range(len(covariances))]


def model_problems():
    """Figures 1 and 2, and their greatest gains."""
    peak = 2**-0.5 + 0.25
    rhos = np.union1d(np.linspace(2**-0.5, 1, 200), [peak])
    weighted, plain = (
        np.array([weights(*equal_variances(rho)).normalised_costs[-1] ** 2 for rho in rhos])
        for weights in (wmlmc.optimal_weights, wmlmc.unit_weights)
    )
    save(paper_figures.two_levels(rhos, weighted, plain), 1, "two-levels")
    grid = np.union1d(np.linspace(2**-0.5, 1, 80), [peak])
    gains = np.array([[gain(*equal_variances(low, high)) for low in grid] for high in grid])
    save(paper_figures.three_levels(grid, gains), 2, "three-levels")
    harness.print_table(
        "Greatest gain with equal variances",
        ["levels", "ours", "paper"],
        [[2, f"{max(plain / weighted):.4f}", "1.2865"], [3, f"{gains.max():.4f}", "1.4752"]],
    )


def gain_row(label, case, study, must_match):
    off = study.gain / case.printed_gain - 1
    verdict = "met" if abs(off) <= TOLERANCE else "MISSED"
    return [
        label,
        f"{study.gain:.3f} +/- {study.gain_error:.4f}",
        f"{case.printed_gain:.2f}",
        f"{off:+.1%}",
        f"within {TOLERANCE:.0%}: {verdict}" if must_match else "",
        f"{study.weighted.work:.4g} / {study.plain.work:.4g}",
        f"{study.weighted.coarsest_level} / {study.plain.coarsest_level}",
    ]


def ideal_runs(options, rng):
    """Figures 3 to 7, and the table of gains."""
    steps = 4e6 if options.quick else 5e7
    rows = {}
    for name, (number, title) in FIGURES.items():
        case = CASES[name]
        study = Study(case, steps, rng, options.threads)
        label = "asian, right" if name == "asian" else name
        rows[label] = gain_row(label, case, study, name in MUST_MATCH)
        figure = paper_figures.case(f"{title}, M = {case.refinement}", study)
        if name == "igbm" and options.picture:
            figure.savefig(options.picture, dpi=100)
        save(figure, number, name)
    asian = CASES["asian"]
    for rule in ("trapezoid", "bridge"):
        case = asian._replace(payoff=dataclasses.replace(asian.payoff, rule=rule))
        label = f"asian, {rule}"
        rows[label] = gain_row(label, case, Study(case, steps, rng, options.threads), False)
    harness.print_table(
        "Gain of weighted MLMC over MLMC from its best coarsest level; pairs are weighted / plain",
        ["case", "our gain", "paper", "off by", "target", "work", "coarsest level"],
        [rows[label] for label in sorted(rows, key=lambda label: label.startswith("asian"))],
    )


def adaptive_runs(options, rng):
    """Figure 8."""
    case = CASES["igbm"]
    count = options.runs or (3 if options.quick else 100)
    settings = {"rmse": HISTOGRAM_RMSE, "sampling": "random", "threads": options.threads}
    errors, costs = {}, {}
    for method in PAPER_RUNS:
        results = [
            wmlmc.estimate(case.hierarchy(), method=method, rng=rng, **settings)
            for _ in range(count)
        ]
        errors[method] = np.array([result.value - case.exact_price for result in results])
        costs[method] = np.array([result.cost for result in results])
    paper_costs = {method: cost for method, (cost, _) in PAPER_RUNS.items()}
    save(paper_figures.histograms(errors, costs, paper_costs, HISTOGRAM_RMSE), 8, "histograms")
    harness.print_table(
        f"{count} adaptive runs of the IGBM call at MSE {HISTOGRAM_RMSE**2:g}: "
        f"MLMC costs {costs['mlmc'].mean() / costs['wmlmc'].mean():.2f} times as much "
        f"(paper: {paper_costs['mlmc'] / paper_costs['wmlmc']:.2f})",
        ["method", "mean cost", "paper", "MSE", "+/-", "paper"],
        [
            [method, costs[method].mean(), cost, squares.mean(), squares.std() / count**0.5, mse]
            for method, (cost, mse) in PAPER_RUNS.items()
            for squares in [errors[method] ** 2]
        ],
    )


def save(figure, number, name):
    figure.savefig(harness.output_path(f"figure-{number}-{name}.png"), dpi=130)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--runs", type=int, help="adaptive runs of each method (default: 100)")
    parser.add_argument("--threads", type=int, help="default: every core")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--picture", type=Path, help="also save a small IGBM figure to this file")
    options = parser.parse_args()
    if options.runs is not None and options.runs < 2:
        parser.error(f"--runs must be at least 2, got {options.runs}")
    rng = np.random.default_rng(options.seed)
    model_problems()
    ideal_runs(options, rng)
    adaptive_runs(options, rng)
    print(f"The figures are in {harness.OUTPUT}")


if __name__ == "__main__":
    main()
