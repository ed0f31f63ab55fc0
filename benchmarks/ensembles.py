"""Ensembles against the optimum over all groups, and against MXMCPy on the same budget.

Ours is the mean square error over seeds. MXMCPy's pilot is charged to its budget and is independent
of its estimate, so its error is worked out exactly for each pilot, from the true covariance.
"""

import time
import warnings

import ensemble_problems as problems
import numpy as np
from harness import parser, print_table

import wmlmc

ALGORITHMS = ("mfmc", "mlmc", "acvmf", "acvis", "wrdiff", "acvkl", "gmfsr", "grdsr")
PILOTS = (30, 100)


def ours(problem, budget, seeds):
    """Mean square error, mean squared reported error, and coverage."""
    ensemble = wmlmc.Ensemble(problem.models, problem.inputs, problem.costs)
    results = [wmlmc.estimate(ensemble, budget=budget, rng=seed) for seed in range(seeds)]
    errors = np.array([result.value - problem.mean for result in results])
    low, high = np.transpose([result.confidence_interval() for result in results])
    covered = (low <= problem.mean) & (problem.mean <= high)
    return np.mean(errors**2), np.mean([each.rmse**2 for each in results]), covered.mean()


def mxmc_variance(problem, budget, algorithm, believed, true):
    """Of the allocation and the weights that it chooses on the `believed` covariance."""
    import torch
    from mxmc import Optimizer

    # MXMCPy 1.0 calls a function that PyTorch has since renamed.
    torch.solve = lambda right, matrix: (torch.linalg.solve(matrix, right), None)
    # Model selection tries every subset, which only the closed forms can afford.
    select = algorithm in ("mfmc", "mlmc")
    optimizer = Optimizer(np.array(problem.costs), believed)
    best = optimizer.optimize(algorithm, budget, auto_model_selection=select).allocation
    if not hasattr(best, "get_k_matrix"):
        from mxmc.sample_allocations.acv_sample_allocation import ACVSampleAllocation

        best = ACVSampleAllocation(best.compressed_allocation)
    among, with_truth = best.get_k_matrix(), best.get_k0_matrix()
    weights = -np.linalg.pinv(among * believed[1:, 1:]) @ (with_truth * believed[0, 1:])
    plain = true[0, 0] / best.get_number_of_samples_per_model()[0]
    return plain + weights @ (among * true[1:, 1:] @ weights + 2 * with_truth * true[0, 1:])


def race_row(problem, budget, algorithms, repeats):
    """Its best algorithm; the variance when told the covariance; and with each size of pilot."""
    true, rng = problems.covariance(problem), np.random.default_rng(0)
    told = {name: mxmc_variance(problem, budget, name, true, true) for name in algorithms}
    # Ties go to the first, which are the quicker.
    algorithm = next(name for name in told if told[name] < 1.002 * min(told.values()))
    row = [told[algorithm]]
    for pilot in PILOTS:
        variances, left = [], budget - pilot * sum(problem.costs)
        for _ in range(repeats):
            x = np.column_stack([law.rvs(size=pilot, random_state=rng) for law in problem.inputs])
            believed = np.cov([model(x) for model in problem.models])
            variances.append(mxmc_variance(problem, left, algorithm, believed, true))
        row.append(np.mean(variances) if variances else np.nan)
    return algorithm, row


def planning_seconds(problem):
    """Of a whole run's `ask` calls, which plan and do nothing else."""
    ensemble = wmlmc.Ensemble(problem.models, problem.inputs, problem.costs)
    estimator, seconds = wmlmc.Estimator(ensemble, rng=0), 0.0
    while True:
        start = time.perf_counter()
        tasks = estimator.ask(budget=1000)
        seconds += time.perf_counter() - start
        if not tasks:
            return seconds
        for task in tasks:
            estimator.tell(task, ensemble.sample(task, 1))


def main():
    options = parser(__doc__)
    add = options.add_argument
    add(
        "--problems", nargs="*", default=["monomials", "tunable", "ishigami", "diffusion", "taylor"]
    )
    add("--budget", type=float, default=1000, help="in true solves")
    add("--seeds", type=int, default=200)
    add("--race", nargs="*", metavar="ALGORITHM", help="run MXMCPy too; by default, eight of them")
    add("--pilots", type=int, default=8, help="of each size, in the race")
    given = options.parse_args()
    rows, races = [], []
    for name in given.problems:
        problem = getattr(problems, name)()
        best = problems.optimum(problem) / given.budget
        if seeds := 3 if given.quick else given.seeds:
            mse, reported, coverage = ours(problem, given.budget, seeds)
            plain = problems.covariance(problem)[0, 0] / given.budget
            rows.append([name, plain / best, mse / best, reported / best, f"{coverage:.1%}"])
        if given.race is not None:
            with warnings.catch_warnings(action="ignore"):
                algorithm, row = race_row(
                    problem, given.budget, given.race or ALGORITHMS, given.pilots
                )
            races.append([name, algorithm, *(float(variance / best) for variance in row)])
    headings = ["problem", "plain Monte Carlo", "ours", "as reported", "coverage"]
    print_table("Mean square error over the optimum's", headings, rows)
    headings = ["problem", "algorithm", "told the covariance", *(f"pilot of {n}" for n in PILOTS)]
    if races:
        print_table("The same for MXMCPy", headings, races)
    print(f"Twelve models plan in {planning_seconds(problems.twelve()):.2f} s.")


if __name__ == "__main__":
    main()
