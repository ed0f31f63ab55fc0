"""Pricing in one call."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from wmlmc import _checks
from wmlmc.multilevel.estimator import Estimator
from wmlmc.multilevel.options import Executor, Levels, Path, Seed, Target
from wmlmc.multilevel.result import Result
from wmlmc.multilevel.running.progress import Listener
from wmlmc.multilevel.statistics.kinds import Statistic
from wmlmc.pricing.book import Book
from wmlmc.pricing.hierarchy import OPTIONS, PathHierarchy
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.payoff import Payoff


@_checks.named_options
def price(
    model: Model,
    payoff: Payoff | Book,
    *,
    maturity: float | Sequence[float],
    rmse: Target = None,
    budget: float | None = None,
    greeks: Iterable[str] | None = (),
    sensitivities: Iterable[str] | None = None,
    risk_of: str | None = None,
    differentiation: str | None = None,
    rng: Seed = None,
    statistic: Statistic | None = None,
    scheme: str | None = None,
    refinement: int | None = None,
    base_steps: int | None = None,
    antithetic: bool | None = None,
    smoothing: bool | None = None,
    coupling: str | None = None,
    control_variate: bool | None = None,
    controls: Iterable[tuple[Payoff, float]] = (),
    techniques: Iterable[str] | bool | None = None,
    engine: str | None = None,
    backend: str | None = None,
    method: str = "wmlmc",
    sampling: str = "auto",
    levels: Levels = None,
    extrapolate: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    max_cost: float | None = None,
    progress: bool | Listener = False,
    checkpoint: Path | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """`estimate(PathHierarchy(model, payoff, maturity=maturity))`, with the options of both.

    Give either `rmse`, the root-mean-square error to reach, or a `budget` of time steps. A list of
    payoffs is priced on the same paths; `maturity` and `rmse` are then one number or one a trade.
    A `statistic` is of the discounted payoff. `PathHierarchy` and `Estimator` explain the rest.
    """
    options = dict(locals())
    described = {name: options.pop(name) for name in ("model", "payoff", "maturity", *OPTIONS)}
    del options["rmse"], options["budget"]
    return Estimator(PathHierarchy(**described), **options).run(rmse=rmse, budget=budget)
