"""One right to exercise, under one model: its schedule at each level, and the kernels to run it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels import dispatch
from wmlmc._kernels.exercise import Rule, Schedule, compile_appraisal
from wmlmc._kernels.runner import run_task
from wmlmc.expressions.expression import leaf
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import Moments
from wmlmc.pricing.book import Leg
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.exercise.appraisal import appraisal, on_state, state_prices
from wmlmc.pricing.exercise.bumps import bumped
from wmlmc.pricing.exercise.rights import paid_at_maturity, single_right
from wmlmc.pricing.expectations import observed_range
from wmlmc.pricing.greeks import Scenarios
from wmlmc.pricing.grid import base_grid
from wmlmc.pricing.market.curves import integral_of
from wmlmc.pricing.market.rates import curve_of
from wmlmc.pricing.models.sde import SDE
from wmlmc.pricing.path import Path, Setting
from wmlmc.pricing.payoff import Payoff, terms_of
from wmlmc.pricing.payoffs.option import Option
from wmlmc.pricing.payoffs.path_dependent import ZeroCouponBond
from wmlmc.pricing.payoffs.path_payoff import PathPayoff

FEWEST_DATES, DATES_A_YEAR, MOST_BASE_DATES = 8, 2, 64
"""Of an American's first level."""
AMERICAN_DATES = 256
"""As many as an American counts as having, when its bumps are sized."""
MOST_DATES = 1 << 13

Outcome = TypeVar("Outcome")


class Contract:
    """An American may be exercised after every step, so its dates double with each level."""

    def __init__(
        self,
        leg: Leg,
        dates: tuple[float, ...] | None,
        bumps: Scenarios,
        base_steps: int | None,
        backend: str | None,
    ) -> None:
        """The leg's path ends at the last of the `dates`, and its value is what exercise pays."""
        right: Any = leg.payoff
        path, value, setting = leg.path, leg.value, leg.path.setting
        self.quantity, self.bumps, self.backend = leg.weight, bumps, dispatch.backend(backend)
        self.model, self.horizon, self.dates = path.model, path.maturity, dates
        self.allows_now = self.dates is None or not self.dates[0]
        survey = self.model.survey(setting.scheme, self.horizon)
        steps = base_steps or max(1, math.ceil(self.model.base_steps(setting.scheme, self.horizon)))
        if self.dates is None and not base_steps:
            usual = min(MOST_BASE_DATES, math.ceil(DATES_A_YEAR * self.horizon))
            steps = max(steps, FEWEST_DATES, usual)
        self.draft = Draft(
            setting=setting,
            trades=[[leg]],
            values=[path.price()],
            scales=[None],
            bumps=bumps,
            survey=survey,
            refinement=2,
            base_steps=steps,
            antithetic=False,
            swap=False,
            engine="compiled",
            backend=backend,
            grid=base_grid(self.horizon, steps, (*(self.dates or ()), *survey.breaks)),
        )
        self.program = self.draft.program
        prices = state_prices(self.program.dynamics)
        extra = [
            on_state(_single(paid_at_maturity(each, path)), path, prices, f"features[{k}]")
            for k, each in enumerate(right.features)
        ]
        pays = on_state(value, path, prices, "payoff")
        self.appraisal = appraisal(pays, extra, prices, self.program.dynamics)
        self.code = compile_appraisal(self.appraisal, self.program.starts.shape[1])
        self.in_python = [x for x in self.program.calls + self.code.calls if not x.address]
        known = right.payoff.rare_outcome(path) if isinstance(right.payoff, Payoff) else None
        if known is None:
            known = observed_range(value, path) or max(map(abs, self.model.initial_prices))
        self.rare_outcome: float = known
        self.built_in = not isinstance(self.model, SDE) and all(
            isinstance(each, Option) and type(each).__module__.startswith("wmlmc.")
            for each in (right.payoff, *right.features)
        )
        self._schedules: dict[int, Schedule] = {}
        self._pays = Graph([pays])
        # Through a logarithm and back, a spot might pass a strike that it is at.
        spots = list(map(leaf, range(len(prices))))
        self._pays_now = Graph([on_state(value, path, spots, "payoff")])

    @property
    def weak_order(self) -> float | None:
        """Missing the best moment costs about a step, or its root if the payoff has a peak."""
        order = self.draft.weak_order
        return order if self.dates else order and min(0.5 if self._has_peak() else 1.0, order)

    @property
    def min_level(self) -> int:
        steps = self.draft.min_level
        return steps if self.dates else max(2, steps)

    @property
    def step_work(self) -> float:
        """In units of about 2 ns, with a usual rule."""
        return self.schedule(0).work(8) / self.program.steps(0)

    @property
    def other_laws(self) -> list[int]:
        """The scenarios that bump more than a spot, and so have other best rules."""
        spots = self.program.spots
        return [k for k in range(1, len(spots)) if tuple(spots[k]) == tuple(spots[0])]

    @property
    def max_level(self) -> int:
        return max(0, int(math.log2(MOST_DATES / self.program.steps(0))))

    def schedule(self, level: int) -> Schedule:
        if level not in self._schedules:
            program, parts = self.program, 1 << level
            stops = np.arange(program.steps(level) + 1)
            if self.dates:
                stops = parts * np.unique([0, *map(program.boundary, self.dates)])
            times = np.interp(stops / parts, np.arange(len(program.times)), program.times)
            rates = [integral_of(curve_of(model.rate), times) for model in self.bumps.models]
            self._schedules[level] = Schedule(
                program, level, stops, times, np.exp(-np.array(rates)), self.appraisal, self.code
            )
        return self._schedules[level]

    def immediate(self) -> FloatArray:
        """What exercise would pay now, by scenario."""
        return np.maximum(_evaluated(self._pays_now, np.transpose(self.program.spots)), 0.0)

    def with_kernels(self, job: Callable[[Runner], Outcome], threads: int) -> Outcome:
        if not self.in_python:
            return job(Runner(self, None, threads))
        from wmlmc._kernels.user.callbacks import PythonCallbacks

        return PythonCallbacks(self.in_python).run(lambda calls: job(Runner(self, calls, 1)))

    def _has_peak(self) -> bool:
        """A jump or a concave kink, along a few lines through the start.

        A comparison in the expression proves nothing.
        """
        program, assets = self.program, self.program.dynamics.assets
        slopes = np.random.default_rng(0).uniform(-1, 1, (assets, 4, 1))
        slopes[:, 0] = 1.0
        spreads = [min(1.0, self.model.spread(self.horizon, k)) for k in range(assets)]
        shifts = np.reshape(spreads, (-1, 1, 1)) * slopes * np.linspace(-4, 4, 1025)
        start = program.starts[0, :assets, None, None]
        states = start + shifts if program.dynamics.logarithmic else start * np.exp(shifts)
        paid = _evaluated(self._pays, states.reshape(assets, -1)).reshape(4, -1)
        paid = np.maximum(paid, 0.0)
        bends = np.diff(paid, 2)
        nearby = np.maximum(abs(bends[:, :-6]), abs(bends[:, 6:]))
        return bool((-bends[:, 3:-3] > 4 * nearby + 1e-9 * paid[:, 4:-4]).any())


class Runner:
    """Makes and runs a contract's kernels, while any Python that they call can be called."""

    def __init__(self, contract: Contract, addresses: Any, threads: int) -> None:
        self.contract, self.backend, self.threads = contract, contract.backend, threads
        self._addresses = addresses

    def exerciser(self, level: int, rule: Rule) -> Any:
        return self.backend.Exerciser(self.contract.schedule(level), rule, self._addresses)

    def run(self, kernel: Any, task: Task) -> Moments:
        moments = run_task(self.backend, kernel, task, self.threads, several=True)
        if moments is None or not np.isfinite(moments.comoment).all():
            raise not_finite(self.contract)
        return moments


def not_finite(contract: Contract) -> SamplingError:
    return SamplingError(
        f"a value is not finite: the {contract.draft.setting.scheme!r} scheme overflowed, or the "
        "payoff or a feature is undefined on some path. Check the model's parameters, or raise "
        "base_steps."
    )


def contracts_of(
    trade: Payoff,
    maturity: float,
    name: str,
    setting: Setting,
    base_steps: int | None,
    backend: str | None,
) -> tuple[list[Contract], bool]:
    """One for each strike, and whether the trade lists its strikes."""
    quantity, right = single_right(trade) or (0.0, None)
    assert right is not None
    dates = right.dates(Path(setting, maturity, name))
    path = Path(setting, dates[-1] if dates else maturity, name)
    if not path.maturity:
        raise ValueError(
            "a trade in a book must have a time to exercise after 0, got none: price it apart"
        )
    values = paid_at_maturity(right.payoff, path)
    _check_paid_on_exercise(right.payoff, path, dates[0] if dates else 0.0, maturity)
    listed = isinstance(values, list)
    if name and listed:
        raise ValueError("a trade in a book must have one strike: list a trade for each")
    first = min(filter(None, dates)) if dates else path.maturity / AMERICAN_DATES
    bumps = bumped(path.model, setting.greeks, first, path.maturity)
    return [
        Contract(Leg(quantity, right, path, value), dates, bumps, base_steps, backend)
        for value in (values if isinstance(values, list) else [values])
    ], listed


def _check_paid_on_exercise(payoff: Any, path: Path, first: float, maturity: float) -> None:
    """Refuse a payoff with dates of its own, since exercise would silently move them."""
    earlier = Path(path.setting, first or path.maturity / 2, path.name)

    def formula(term: Payoff, at: Path) -> list[Any]:
        value, prices = term.value(at), list(map(leaf, range(at.assets)))
        values = value if isinstance(value, list) else [value]
        return Graph(on_state(each, at, prices, "payoff") for each in values).nodes

    for _, term in terms_of(payoff) if isinstance(payoff, Payoff) else ():
        if isinstance(term, PathPayoff):
            continue
        last = formula(term, path)
        try:
            dated = formula(term, earlier) != last
        except ValueError:
            dated = True
        if dated or (isinstance(term, ZeroCouponBond) and first < maturity):
            raise ValueError(
                "payoff must be paid on exercise and depend on the prices then alone, got "
                f"{term!r:.200}, which has a date of its own"
            )


def _evaluated(graph: Graph, rows: FloatArray) -> FloatArray:
    return np.broadcast_to(graph.evaluate(rows.__getitem__)[0], rows.shape[1:])


def _single(feature: Any) -> Any:
    if isinstance(feature, list):
        raise ValueError("features must each have one strike: list a feature for each")
    return feature
