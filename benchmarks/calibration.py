"""Does the error bar hold, and at what cost? Repeats adaptive runs over many seeds.

Targets: achieved RMSE at most 1.05 times the target; 95% intervals that cover at least 93% of the
time; no bias from fitting the weights; and at the tight target, pseudo-random cost at most 1.15
times the ideal allocation's, with WMLMC at most 1.02 times MLMC.
"""

import math
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from contenders.cases import discrete_asian
from harness import parser, print_table

import wmlmc
from wmlmc.problems.paper import CASES

BASE = wmlmc.GBM(100, 0.2, rate=0.05)


class Study(NamedTuple):
    hierarchy: wmlmc.Hierarchy
    exact: float
    targets: tuple[float, float]
    """Loose and tight."""
    single_level_targets: tuple[float, float] | None = None
    """One level costs the cube of the accuracy, so it gets targets of about the same cost."""
    greek: str | None = None


def paper(name, targets, single_level_targets):
    return Study(CASES[name].hierarchy(), CASES[name].exact_price, targets, single_level_targets)


def desk(model, payoff, exact, targets, greek=None, **options):
    greeks = [greek] if greek else []
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, greeks=greeks, **options)
    return Study(hierarchy, exact, targets, greek=greek)


IGBM = CASES["igbm"]
HESTON = wmlmc.Heston(100, 0.010201, 6.21, 0.019, 0.61, -0.7, rate=0.0319)
UP_AND_OUT = wmlmc.GBM(50, 0.3, rate=0.01), wmlmc.Barrier(50, 65, "up-out"), 0.731529
LOOKBACK = wmlmc.GBM(100, 0.3, rate=0.05), wmlmc.Lookback(), 23.788436
MONTHLY_ASIAN = wmlmc.Asian(100, fixings=np.arange(1, 13) / 12)
STUDIES = {
    "gbm": paper("gbm", (5e-2, 6e-3), (5e-2, 1.2e-2)),
    "igbm": paper("igbm", (3e-2, 3e-3), (5e-2, 1.5e-2)),
    "cir": paper("cir", (3e-3, 3e-4), (5e-3, 1.8e-3)),
    "digital": paper("digital", (3e-3, 5e-4), (3e-3, 5e-4)),
    "asian": paper("asian", (3e-2, 4e-3), (8e-2, 2.5e-2)),
    "heston": desk(HESTON, wmlmc.European(100), 6.80611331, (3e-2, 6e-3)),
    "barrier": desk(*UP_AND_OUT, (1e-2, 1e-3)),
    "barrier-milstein": desk(*UP_AND_OUT, (1e-2, 2e-3), scheme="milstein"),
    "lookback": desk(*LOOKBACK, (1e-1, 1e-2)),
    "lookback-milstein": desk(*LOOKBACK, (1e-1, 2e-2), scheme="milstein"),
    "digital-delta": desk(BASE, wmlmc.Digital(100), 0.018762017, (1e-4, 1e-5), "delta"),
    "delta-euler": desk(
        BASE, wmlmc.European(100), 0.63683065, (3e-3, 3e-4), "delta", scheme="euler"
    ),
    "igbm-default": desk(IGBM.model, IGBM.payoff, IGBM.exact_price, (1e-2, 2e-3)),
    "asian-fixings": desk(BASE, MONTHLY_ASIAN, discrete_asian(100.0), (1e-3, 1.5e-4)),
    "asian-default": desk(BASE, wmlmc.Asian(100), CASES["asian"].exact_price, (2e-2, 3e-3)),
}
SOBOL_TIGHTENING = 3
"""Sobol points are cheaper, so their tight target is this much tighter."""
ROUGH = ("digital", "heston", "delta-euler")
"""These gain too little from Sobol points to afford that."""


class Run(NamedTuple):
    value: float
    covered: bool
    cost: float
    finest: int
    means: np.ndarray
    weights: np.ndarray


def one_run(name, rmse, options, seed):
    study = STUDIES[name]
    estimator = wmlmc.Estimator(study.hierarchy, rng=seed, threads=1, **options)
    result = estimator.run(rmse={"value": 1e3, study.greek: rmse} if study.greek else rmse)
    estimate = result.greeks[study.greek] if study.greek else result
    low, high = estimate.confidence_interval()
    output = estimator._assessor.assess(estimator._state.sampled())[-1]
    return Run(
        estimate.value,
        low <= study.exact <= high,
        result.cost,
        result.levels[-1].index,
        np.concatenate([node.mean for node in output.summaries]),
        np.concatenate(output.coefficients),
    )


def fitting_bias(runs):
    """The mean and standard error of what a run's own weights add to its value.

    Each run's samples are combined again with the weights of another run on the same levels,
    which are independent of them and so cannot be biased.
    """
    alike = defaultdict(list)
    for run in runs:
        alike[run.finest].append(run)
    shifts = [
        (a.value + b.value - a.weights @ b.means - b.weights @ a.means) / 2
        for group in alike.values()
        for a, b in zip(group[::2], group[1::2], strict=False)
    ]
    return np.mean(shifts), np.std(shifts) / math.sqrt(len(shifts))


@cache
def true_levels(name):
    """Moments and biases by level, from runs far more accurate than the study's."""
    study, case = STUDIES[name], CASES[name]
    moments, biases = [], []
    for level in range(round(math.log(2**14, case.refinement)) + 1):
        steps = case.refinement**level
        count = min(2**21, 2**26 // steps)
        moments.append(wmlmc.sample_level(study.hierarchy, level, count, rng=10**6))
        if steps <= 64:
            accuracy = study.targets[1] / 15
            value = wmlmc.estimate(study.hierarchy, rmse=accuracy, levels=level, rng=10**6).value
            biases.append(abs(value - study.exact))
        else:
            biases.append(biases[-1] / case.refinement)
    return moments, biases


def ideal_cost(name, method, rmse):
    """With every variance and bias known, on the best finest level, and with no pilot."""
    moments, biases = true_levels(name)
    costs = [STUDIES[name].hierarchy.cost((level,)) for level in range(len(moments))]

    def work(finest):
        if method == "mc":
            return moments[finest].cov[0, 0] * costs[finest]
        weights = wmlmc.optimal_weights if method == "wmlmc" else wmlmc.unit_weights
        return weights(moments[: finest + 1], costs[: finest + 1]).work

    return min(
        work(level) / (rmse**2 - bias**2) for level, bias in enumerate(biases) if bias < rmse
    )


def configurations(names, samplings, methods):
    for name in names:
        study = STUDIES[name]
        for sampling in samplings:
            for method in methods if name in CASES else ["wmlmc"]:
                loose, tight = study.single_level_targets if method == "mc" else study.targets
                if sampling == "sobol" and method != "mc" and name not in ROUGH:
                    tight /= SOBOL_TIGHTENING
                yield name, sampling, method, loose, False
                yield name, sampling, method, tight, True


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=500)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--cases", nargs="+", default=list(STUDIES), choices=STUDIES)
    options.add_argument("--sampling", nargs="+", default=["random", "sobol"])
    options.add_argument("--methods", nargs="+", default=["wmlmc", "mlmc", "mc"])
    options.add_argument("--extrapolate", action="store_true")
    arguments = options.parse_args()
    count = 20 if arguments.quick else arguments.seeds
    seeds = range(arguments.first_seed, arguments.first_seed + count)

    rows = []
    with ProcessPoolExecutor() as pool:
        for name, sampling, method, rmse, tight in configurations(
            arguments.cases, arguments.sampling, arguments.methods
        ):
            settings = {
                "method": method,
                "sampling": sampling,
                "extrapolate": arguments.extrapolate,
            }
            runs = list(pool.map(partial(one_run, name, rmse, settings), seeds, chunksize=5))
            achieved = math.sqrt(np.mean([(run.value - STUDIES[name].exact) ** 2 for run in runs]))
            cost = float(np.mean([run.cost for run in runs]))
            judged = tight and sampling == "random" and name in CASES and not arguments.extrapolate
            shift, noise = fitting_bias(runs) if method == "wmlmc" else (0.0, 0.0)
            rows.append(
                [
                    *(name, sampling, method, f"{rmse:.2g}", f"{achieved / rmse:.2f}"),
                    f"{np.mean([run.covered for run in runs]):.1%}",
                    f"{np.mean([run.finest for run in runs]):.1f}",
                    f"{cost:.3g}",
                    f"{cost / ideal_cost(name, method, rmse):.2f}" if judged else "",
                    f"{shift / rmse:+.3f} +/- {noise / rmse:.3f}" if noise else "",
                ]
            )
            print(*rows[-1], file=sys.stderr, flush=True)
    print_table(
        f"{count} seeds. Sampling noise: {1 / math.sqrt(2 * count):.3f} in the RMSE ratio, "
        f"{math.sqrt(0.95 * 0.05 / count):.1%} in the coverage.",
        [
            *("case", "sampling", "method", "target", "RMSE / target", "coverage"),
            *("finest", "cost", "cost / ideal", "fitting bias / target"),
        ],
        rows,
    )


if __name__ == "__main__":
    main()
