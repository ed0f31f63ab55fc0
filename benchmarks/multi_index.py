"""Weighted multi-index Monte Carlo on the Zakai equation and Kuramoto's oscillators.

Times the kernels against their twins, checks the error bar, measures the gain from the weights,
and draws cost against accuracy.
"""

import dataclasses
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from harness import interleaved, median_ratio, output_path, parser, print_table

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc.multilevel.box import box
from wmlmc.problems import Kuramoto, Zakai

PROBLEMS = {"Zakai": Zakai(), "Kuramoto": Kuramoto()}
CALIBRATION_TARGETS = (2e-4, 5e-5)
# The tensor set's top, the standard error of the runs, and the gain that is wanted.
GAIN_CASES = {"Zakai": ((2, 2), 2e-5, ">= 1.65"), "Kuramoto": ((3, 3), 1e-4, "")}
ACCURACIES = {"Zakai": 4e-4 / 2.0 ** np.arange(6), "Kuramoto": 2e-3 / 2.0 ** np.arange(5)}
SINGLE_LEVEL_ACCURACIES = 3
"""One level is too dear for the tighter ones."""


class Diagonal(wmlmc.Hierarchy):
    """Ordinary MLMC on a problem with two indices: level l is the index (l, l)."""

    verified = threaded = True

    def __init__(self, problem):
        self.problem, self.scale, self.pilot = problem, problem.scale, problem.pilot
        self.bias_decay = (min(problem.bias_decay),)

    @property
    def max_level(self):
        return self.problem.max_level

    def cost(self, index):
        return self.problem.cost(index * 2)

    def task_size(self, index, count):
        return self.problem.task_size(index * 2, count)

    def sample(self, task, threads):
        kernel = self.problem.kernel([level * 2 for level in box(task.index)])
        return run_task(dispatch.backend(), kernel, task, threads)


def one_run(hierarchy, options, seed):
    return wmlmc.estimate(hierarchy, rng=seed, threads=1, **options)


def repeated(hierarchy, seeds, **options):
    warm_up = partial(one_run, hierarchy, options | {"rmse": 1.0}, 0)  # imports are not timed
    with ProcessPoolExecutor(initializer=warm_up) as pool:
        return list(pool.map(partial(one_run, hierarchy, options), range(seeds)))


def column(results, name):
    return np.array([getattr(result, name) for result in results])


def achieved_rmse(results, exact):
    return math.sqrt(np.mean((column(results, "value") - exact) ** 2))


def speed(quick):
    rows = []
    for name, problem in PROBLEMS.items():
        twin = dataclasses.replace(problem, engine="numpy")
        for index in [(0, 0), (1, 1), (2, 2)]:
            count = twin.batch(index) * (1 if any(index) else 8)
            sample = partial(wmlmc.sample_level, index=index, n=count, rng=1, threads=1)
            contenders = {"kernel": partial(sample, problem), "twin": partial(sample, twin)}
            seconds = interleaved(contenders, 2 if quick else 9)
            unit = 1e9 / (count * problem.cost(index))
            each = [unit * float(np.median(times)) for times in seconds.values()]
            ratio = median_ratio(seconds["twin"], seconds["kernel"])
            rows.append([name, index, *(f"{x:.1f}" for x in (*each, ratio)), ">= 8"])
    print_table(
        f"Nanoseconds a unit of cost, on one thread with {dispatch.backend_name()}",
        ["problem", "index", "kernel", "NumPy twin", "ratio", "target"],
        rows,
    )


def calibration(quick):
    problem, seeds, rows = PROBLEMS["Zakai"], 8 if quick else 200, []
    exact = problem.exact_value
    for extrapolate in (False, True):
        for method in ("wmlmc", "mlmc"):
            for rmse in CALIBRATION_TARGETS:
                results = repeated(
                    problem, seeds, rmse=rmse, method=method, extrapolate=extrapolate
                )
                low, high = np.transpose([result.confidence_interval() for result in results])
                rows.append(
                    [
                        *(method, extrapolate, f"{rmse:.0e}"),
                        f"{column(results, 'value').mean():.6f}",
                        f"{achieved_rmse(results, exact) / rmse:.2f}",
                        f"{np.mean((low <= exact) & (exact <= high)):.1%}",
                        f"{np.mean([len(result.levels) for result in results]):.1f}",
                        f"{column(results, 'cost').mean():.2e}",
                    ]
                )
    print_table(
        f"Zakai, exactly {exact:.8f}, on adaptive sets over {seeds} seeds. Targets: RMSE ratio "
        f"<= 1.05 (noise {1 / math.sqrt(2 * seeds):.2f}), "
        f"coverage >= 93% (noise {math.sqrt(0.95 * 0.05 / seeds):.1%})",
        ["method", "extrapolate", "target", "mean", "RMSE / target", "coverage", "nodes", "cost"],
        rows,
    )


def held_out_work(weights, fitted, fresh, cost):
    """Cost times variance of the weights and counts chosen on one sample, judged on another."""
    allocation = weights(fitted, cost)
    efforts = {index: effort for index, effort in allocation.effort.items() if effort}
    variance = sum(
        allocation.coefficients[index] @ fresh[index].cov @ allocation.coefficients[index] / effort
        for index, effort in efforts.items()
    )
    return variance * sum(effort * cost(index) for index, effort in efforts.items())


def gains(quick):
    count, seeds, rows = (5000, 2, []) if quick else (50_000, 40, [])
    for name, (top, error, target) in GAIN_CASES.items():
        problem, levels = PROBLEMS[name], wmlmc.IndexSet.tensor(top)
        fitted, fresh = (
            {index: wmlmc.sample_level(problem, index, count, rng=seed) for index in levels}
            for seed in (1001, 1002)
        )
        plain, recursive, convex = (
            held_out_work(weights, fitted, fresh, problem.cost)
            for weights in (wmlmc.plain_weights, wmlmc.recursive_weights, wmlmc.convex_weights)
        )
        efforts = wmlmc.plain_weights(fitted, problem.cost).effort
        works, spreads = [], []
        for method in ("mlmc", "wmlmc"):
            results = repeated(problem, seeds, rmse=error, levels=levels, method=method)
            errors = column(results, "standard_error")
            works.append(np.mean(column(results, "cost") * errors**2))
            spreads.append(f"{column(results, 'value').std(ddof=1) / errors.mean():.2f}")
        ratios = plain / recursive, plain / convex, works[0] / works[1]
        origin = min(index for index in levels if efforts[index])
        rows.append([name, top, origin, *(f"{x:.2f}" for x in ratios), target, ", ".join(spreads)])
    print_table(
        "Gain over plain MIMC from its best origin. The recursion's and the optimum's are "
        f"predicted out of sample.\nThe achieved gain is in cost times squared standard error over "
        f"{seeds} runs, pilots included.\nSpread is the plain and weighted runs' deviation over "
        f"their standard error (noise {1 / math.sqrt(2 * seeds - 2):.2f})",
        ["problem", "top", "origin", "recursion", "optimum", "achieved", "target", "spread"],
        rows,
    )


def accuracy(quick):
    seeds, curves = 2 if quick else 4, {}
    for name, problem in PROBLEMS.items():
        targets = ACCURACIES[name][: 2 if quick else None]
        contenders = {
            "single level": (problem, {"method": "mc"}),
            "diagonal MLMC": (Diagonal(problem), {"method": "mlmc"}),
            "MIMC": (problem, {"method": "mlmc"}),
            "weighted MIMC": (problem, {}),
            "weighted, extrapolated": (problem, {"extrapolate": True}),
        }
        rows = []
        for label, (hierarchy, options) in contenders.items():
            reach = targets[: SINGLE_LEVEL_ACCURACIES if label == "single level" else None]
            runs = [repeated(hierarchy, seeds, rmse=rmse, **options) for rmse in reach]
            costs, seconds = (
                np.array([column(results, field).mean() for results in runs])
                for field in ("cost", "seconds")
            )
            curves.setdefault(name, {})[label] = reach, costs, seconds
            cells = [f"{cost:.1e} ({time:.2f})" for cost, time in zip(costs, seconds, strict=True)]
            rows.append([label, *cells, *[""] * (len(targets) - len(reach))])
        print_table(
            f"{name}: mean cost (seconds on one thread) over {seeds} seeds, by target RMSE",
            ["method", *(f"{rmse:.2e}" for rmse in targets)],
            rows,
        )
    draw(curves)


def draw(curves):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    panels = figure.subplots(2, len(curves), sharex="col")
    for (name, by_method), (upper, lower) in zip(curves.items(), panels.T, strict=True):
        for (label, (rmses, costs, seconds)), marker in zip(
            by_method.items(), "s^vod", strict=True
        ):
            upper.loglog(rmses, costs * rmses**2, marker=marker, label=label)
            lower.loglog(rmses, seconds, marker=marker)
        upper.set(title=name, ylabel="cost $\\times$ RMSE$^2$")
        lower.set(xlabel="target RMSE", ylabel="seconds, planning included")
        ticks = ACCURACIES[name]
        lower.set_xticks(ticks, [f"{tick:.2e}" for tick in ticks])
        lower.set_xticks([], minor=True)
        upper.grid(alpha=0.3)
        lower.grid(alpha=0.3)
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path := output_path("multi_index.png"), dpi=130)
    print(f"Wrote {path}")


def main():
    parts = {part.__name__: part for part in (speed, calibration, gains, accuracy)}
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    arguments = options.parse_args()
    for name in arguments.parts:
        parts[name](arguments.quick)


if __name__ == "__main__":
    main()
