"""`GilesHierarchy` against the standard driver of such routines, in CPU time and in steps.

The driver follows Algorithm 1 and section 3.4 of Giles, Multilevel Monte Carlo methods, Acta
Numerica 24 (2015). The routines are vectorised over samples and loop over steps.
"""

import math
import time

import numpy as np
from harness import parser, print_table
from scipy.special import ndtr

import wmlmc
from wmlmc.problems.paper import CASES

RATE, SIGMA, SPOT = 0.05, 0.2, 100.0
D2 = (RATE - SIGMA**2 / 2) / SIGMA
CALL = SPOT * (ndtr(D2 + SIGMA) - math.exp(-RATE) * ndtr(D2))
DIGITAL = 10 * math.exp(-RATE) * ndtr(D2)
REVERTING_CALL = CASES["igbm"].exact_price


def euler(x, h, dw):
    return x * (1 + RATE * h + SIGMA * dw)


def milstein(x, h, dw):
    return x * (1 + RATE * h + SIGMA * dw + SIGMA**2 / 2 * (dw * dw - h))


def reverting(x, h, dw):
    return x + 2 * (SPOT - x) * h + x * (SIGMA * dw + SIGMA**2 / 2 * (dw * dw - h))


def call(x):
    return math.exp(-RATE) * np.maximum(x - SPOT, 0)


def digital(x):
    return 10 * math.exp(-RATE) * (x > SPOT)


CASES = {
    "Euler call, M = 4": (euler, call, 4, CALL, 0.02),
    "Euler call, M = 2": (euler, call, 2, CALL, 0.02),
    "Milstein call, M = 2": (milstein, call, 2, CALL, 0.01),
    "Euler digital, M = 4": (euler, digital, 4, DIGITAL, 0.02),
    "mean-reverting call, M = 2": (reverting, call, 2, REVERTING_CALL, 0.02),
}


class Routine:
    def __init__(self, step, payoff, refinement, seed):
        self.step, self.payoff, self.refinement = step, payoff, refinement
        self.rng, self.calls, self.steps = np.random.default_rng(seed), 0, 0

    def __call__(self, level, count):
        steps, sums = self.refinement**level, np.zeros(6)
        self.calls, self.steps = self.calls + 1, self.steps + count * steps
        for start in range(0, count, 10_000):
            fine, coarse = self.paths(steps, min(10_000, count - start))
            y = fine - coarse if level else fine
            squares = y * y
            sums += [x.sum() for x in (y, squares, squares * y, squares**2, fine, fine**2)]
        return sums, count * steps

    def paths(self, steps, count):
        group = min(steps, self.refinement)
        fine = coarse = np.full(count, SPOT)
        for _ in range(steps // group):
            increments = self.rng.standard_normal((group, count)) / math.sqrt(steps)
            for dw in increments:
                fine = self.step(fine, 1 / steps, dw)
            if steps > 1:
                coarse = self.step(coarse, group / steps, increments.sum(axis=0))
        return self.payoff(fine), self.payoff(coarse)


def standard_driver(f, rmse, first=1000, bias_share=0.25):
    def rate(sizes):
        return max(0.5, -np.polyfit(np.arange(1, len(sizes)), np.log2(sizes[1:]), 1)[0])

    def lacking():
        wanted = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
        return np.maximum(0, np.ceil(wanted / ((1 - bias_share) * rmse**2)) - totals[:, 0])

    totals, due, alpha, beta = np.zeros((3, 4)), np.full(3, first), 0.0, 0.0
    while due.any():
        for level in np.flatnonzero(due).tolist():
            sums, cost = f(level, int(due[level]))
            totals[level] += due[level], sums[0], sums[1], cost
        means, variances, costs = abs(totals[:, 1:] / totals[:, :1]).T
        variances = np.maximum(variances - means**2, 1e-30)
        for level in range(3, len(means)):
            means[level] = max(means[level], means[level - 1] / 2 ** (alpha + 1))
            variances[level] = max(variances[level], variances[level - 1] / 2 ** (beta + 1))
        alpha, beta, due = rate(means + 1e-30), rate(variances), lacking()
        if (due <= 0.01 * totals[:, 0]).all():
            back = np.arange(min(3, len(means) - 1))
            bias = (means[-1 - back] / 2 ** (alpha * back)).max() / (2**alpha - 1)
            if bias > math.sqrt(bias_share) * rmse and len(means) <= 10:
                variances = np.append(variances, variances[-1] / 2**beta)
                costs = np.append(costs, costs[-1] ** 2 / costs[-2])
                totals = np.vstack([totals, np.zeros(4)])
                due = lacking()
    return (totals[:, 1] / totals[:, 0]).sum()


def ours(f, rmse):
    return wmlmc.estimate(wmlmc.GilesHierarchy(f), rmse=rmse).value


def row(name, seeds, tighter):
    *routine, exact, rmse = CASES[name]
    rmse /= tighter
    runs = {ours: [], standard_driver: []}
    ours(Routine(*routine, 0), 10 * rmse)
    for seed in seeds:
        for driver, records in runs.items():
            f, start = Routine(*routine, seed), time.process_time()
            error = driver(f, rmse) - exact
            records.append([time.process_time() - start, f.steps, f.calls, (error / rmse) ** 2])
    mine, theirs = (np.mean(records, axis=0).tolist() for records in runs.values())
    steps = mine[1] / theirs[1]
    errors = math.sqrt(mine[3]), math.sqrt(theirs[3])
    return [
        name,
        mine[2],
        theirs[2],
        mine[0] / theirs[0],
        steps,
        *errors,
        steps * mine[3] / theirs[3],
    ]


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=100)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--tighter", type=float, default=1, help="divides every target")
    given = options.parse_args()
    seeds = range(given.first_seed, given.first_seed + (2 if given.quick else given.seeds))
    headings = ["routine", "calls", "its calls", "CPU", "steps", "RMSE / target", "its RMSE"]
    rows = [row(name, seeds, given.tighter) for name in CASES]
    print_table("Ours over the standard driver's", [*headings, "steps x MSE"], rows)


if __name__ == "__main__":
    main()
