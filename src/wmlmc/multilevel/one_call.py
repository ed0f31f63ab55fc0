"""One-call forms of the estimator and of sampling."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from functools import reduce

from wmlmc import _checks
from wmlmc.multilevel.estimator import Estimator
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.index_set import as_index
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.options import Executor, Levels, Path, Seed, Target
from wmlmc.multilevel.result import Result
from wmlmc.multilevel.running.execution import Runner, split
from wmlmc.multilevel.running.progress import Listener
from wmlmc.multilevel.running.seeds import draw_key
from wmlmc.multilevel.statistics.kinds import Statistic


@_checks.named_options
def estimate(
    hierarchy: Hierarchy,
    *,
    rmse: Target = None,
    budget: float | None = None,
    statistic: Statistic | None = None,
    method: str = "wmlmc",
    sampling: str = "auto",
    levels: Levels = None,
    extrapolate: bool = False,
    rng: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
    max_cost: float | None = None,
    progress: bool | Listener = False,
    checkpoint: Path | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Estimate the hierarchy's limit to `rmse`, or as well as `budget` allows.

    `Estimator` explains the other options.
    """
    options = dict(locals())
    del options["rmse"], options["budget"]
    return Estimator(**options).run(rmse=rmse, budget=budget)


def sample_level(
    hierarchy: Hierarchy,
    index: int | Sequence[int],
    n: int,
    *,
    rng: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Moments:
    """Return the moments of `n` pseudo-random samples of a node's coupled values, finest first."""
    runner = Runner(hierarchy, threads, executor)
    hierarchy = runner.hierarchy = hierarchy.self_contained()
    node = as_index("index", index)
    hierarchy.check_index("index", node)
    n = _checks.integer("n", n, at_least=1, at_most=1 << 62)
    tasks = split(draw_key(rng), node, 0, n, hierarchy.task_size(node, n), sobol=False)
    with closing(runner.run(tasks)) as results:
        merged = reduce(Moments.merge, (moments for _, moments in results))
    residuals = len(hierarchy.truncated)  # which only an estimator reads
    return merged.of_outputs(range(len(merged.basis_mean) - residuals)) if residuals else merged
