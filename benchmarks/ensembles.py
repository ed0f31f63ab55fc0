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


def mxmc_variance(problem, budget, believed, true):
    """Of the algorithm that looks best on the `believed` covariance."""
    import torch
    from mxmc import Optimizer

    # MXMCPy 1.0 calls a function that PyTorch has since renamed.
    torch.solve = lambda right, matrix: (torch.linalg.solve(matrix, right), None)
    optimizer, found = Optimizer(np.array(problem.costs), believed), []
    for name in ALGORITHMS:
        # Model selection tries every subset, which only the closed forms can afford.
        select = name in ("mfmc", "mlmc")
        found.append(optimizer.optimize(name, budget, auto_model_selection=select))
    best = min(found, key=lambda result: result.variance).allocation
    if not hasattr(best, "get_k_matrix"):
        from mxmc.sample_allocations.acv_sample_allocation import ACVSampleAllocation

        best = ACVSampleAllocation(best.compressed_allocation)
    among, with_truth = best.get_k_matrix(), best.get_k0_matrix()
    weights = -np.linalg.pinv(among * believed[1:, 1:]) @ (with_truth * believed[0, 1:])
    plain = true[0, 0] / best.get_number_of_samples_per_model()[0]
    return plain + weights @ (among * true[1:, 1:] @ weights + 2 * with_truth * true[0, 1:])


def race_row(problem, budget, repeats):
    true, rng, row = problems.covariance(problem), np.random.default_rng(0), []
    for pilot in PILOTS:
        variances = []
        for _ in range(repeats):
            x = np.column_stack([law.rvs(size=pilot, random_state=rng) for law in problem.inputs])
            believed = np.cov([model(x) for model in problem.models])
            left = budget - pilot * sum(problem.costs)
            variances.append(mxmc_variance(problem, left, believed, true))
        row.append(np.mean(variances))
    return [*row, mxmc_variance(problem, budget, true, true)]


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
    add("--pilots", type=int, default=0, help="of each size, for MXMCPy; by default it is not run")
    given = options.parse_args()
    rows, races = [], []
    for name in given.problems:
        problem = getattr(problems, name)()
        best = problems.optimum(problem) / given.budget
        if seeds := 3 if given.quick else given.seeds:
            mse, reported, coverage = ours(problem, given.budget, seeds)
            plain = problems.covariance(problem)[0, 0] / given.budget
            rows.append([name, plain / best, mse / best, reported / best, f"{coverage:.1%}"])
        if given.pilots:
            with warnings.catch_warnings(action="ignore"):
                variances = race_row(problem, given.budget, given.pilots)
            races.append([name, *(float(variance / best) for variance in variances)])
    headings = ["problem", "plain Monte Carlo", "ours", "as reported", "coverage"]
    print_table("Mean square error over the optimum's", headings, rows)
    headings = ["problem", *(f"pilot of {pilot}" for pilot in PILOTS), "told the covariance"]
    print_table("The same for MXMCPy", headings, races)
    print(f"Twelve models plan in {planning_seconds(problems.twelve()):.2f} s.")


if __name__ == "__main__":
    main()
