"""The elliptic example on five meshes, with a budget of a few solves on the finest.

The ideal allocation knows the covariances, has no pilot, may take fractions of a sample, and serves
each output alone.
"""

import runpy
from pathlib import Path

import numpy as np
from harness import parser, print_table

import wmlmc

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "elliptic.py"))
FINEST = 4


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=400)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--solves", type=int, nargs="+", default=[10, 20, 100])
    given = options.parse_args()
    seeds = range(given.first_seed, given.first_seed + (5 if given.quick else given.seeds))
    hierarchy = wmlmc.FunctionHierarchy(EXAMPLE["sample"], EXAMPLE["cells"], exact_at=FINEST)
    truth = wmlmc.estimate(hierarchy, rmse=2e-4, rng=10**6).value
    work = wmlmc.diagnose(hierarchy, levels=FINEST, samples=40_000, rng=0).work["wmlmc"]
    rows = []
    for solves in given.solves:
        budget = solves * hierarchy.cost((FINEST,))
        results = [wmlmc.estimate(hierarchy, budget=budget, rng=seed) for seed in seeds]
        ideal = np.sqrt(work / budget)
        achieved = np.sqrt(np.mean([(each.value - truth) ** 2 for each in results], axis=0))
        reported = np.sqrt(np.mean([each.rmse**2 for each in results], axis=0))
        low, high = np.moveaxis([each.confidence_interval() for each in results], 1, 0)
        covered = np.mean((low <= truth) & (truth <= high), axis=0)
        for row in zip(
            EXAMPLE["OUTPUTS"], achieved / ideal, reported / ideal, covered, strict=True
        ):
            rows.append([solves, row[0], float(row[1]), float(row[2]), f"{row[3]:.1%}"])
    headings = ["finest solves", "output", "RMSE", "as reported", "coverage"]
    print_table("Errors over the ideal allocation's", headings, rows)


if __name__ == "__main__":
    main()
