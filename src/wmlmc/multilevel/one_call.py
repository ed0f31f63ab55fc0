"""One-call forms of the estimator and of sampling."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from functools import reduce
from typing import Any

from wmlmc import _checks
from wmlmc.multilevel.estimator import Estimator
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.index_set import as_index
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.result import Result
from wmlmc.multilevel.running.execution import Runner, draw_key, split
from wmlmc.multilevel.running.settings import check_index

ESTIMATE_OPTIONS = ("rmse", "budget", *(Estimator.__init__.__kwdefaults__ or ()))


def estimate(
    hierarchy: Hierarchy, *, rmse: Any = None, budget: float | None = None, **options: Any
) -> Result:
    """Estimate the hierarchy's limit to `rmse`, or as well as `budget` allows.

    `options` are those of `Estimator`: `method`, `sampling`, `levels`, `extrapolate`, `rng`,
    `threads`, `executor`, `max_cost`, `progress`, `checkpoint` and `checkpoint_seconds`.
    """
    return Estimator(hierarchy, **options).run(rmse=rmse, budget=budget)


def sample_level(
    hierarchy: Hierarchy,
    index: int | Sequence[int],
    n: int,
    *,
    rng: Any = None,
    threads: int | None = None,
    executor: Any = None,
) -> Moments:
    """The moments of `n` pseudo-random samples of one node's coupled values, finest first."""
    runner = Runner(hierarchy, threads, executor)
    node = as_index("index", index)
    check_index(hierarchy, "index", node)
    n = _checks.integer("n", n, at_least=1, at_most=1 << 62)
    tasks = split(draw_key(rng), node, 0, n, hierarchy.task_size(node, n), sobol=False)
    with closing(runner.run(tasks)) as results:
        return reduce(Moments.merge, (moments for _, moments in results))
