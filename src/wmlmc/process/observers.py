"""What each kind of observation does to its rows, and when.

The row "x" is the state of the asset that it watches, and "fixing" is that asset's price or log
price, whichever the observation asks for. Its own rows have the names that it gives them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Call, where
from wmlmc.process import bridges, observations as seen
from wmlmc.process.action import Bank, Binding, Row
from wmlmc.process.bridges import LEVEL, SIDE, UPPER, X
from wmlmc.process.dynamics import Dynamics
from wmlmc.process.events import log_discount
from wmlmc.process.formula import (
    ORIGIN,
    SCALE,
    TINY,
    WEIGHT,
    Formula,
    H,
    Written,
    formula,
    row,
    scalar,
)
from wmlmc.process.observations import Rule

FIXING, TOTAL, LAST, VALUE, ALIVE = map(row, ("fixing", "total", "last", "value", "alive"))
NO_LEVEL = -1e100
"""Stands for the logarithm of a barrier at or below 0."""


class Surroundings(NamedTuple):
    """What an observer's formulas depend on, besides its observation."""

    dynamics: Dynamics
    logarithmic: bool
    """Whether the watched asset is stepped in its logarithm."""
    skewed: bool
    """Whether its scheme gives a skew for its bridges."""
    timed: bool
    """Whether a payoff reads the discount at which a barrier is touched."""
    mixed: int
    """How many factors are mixed to move the price. It is 0 if the first moves it alone."""
    drawn: bool
    """Whether the factor that a forecast leaves out is drawn all the same, for other observers."""

    @property
    def market(self) -> tuple[bool, bool]:
        """Whether the discount follows a curve, and whether it is random."""
        return bool(self.dynamics.curves), bool(self.dynamics.short_rate)


class Observer(NamedTuple):
    """The formulas of one observation. Any of them may be missing."""

    on_date: Formula | None = None
    """An observer that watches every step also looks after each cash dividend."""
    starts: Mapping[str, float] = MappingProxyType({})
    """The values at which its rows begin, unless `begin` works them out."""
    begin: Formula | None = None
    within_step: Callable[[int], Formula] | None = None
    """It acts before the step's jumps, and depends on how many fine steps that step spans."""
    after_step: Formula | None = None
    after_coarse_step: Callable[[int], Formula] | None = None
    """It replaces `after_step` on a step that spans so many fine steps."""
    finish: Formula | None = None
    bindings: Mapping[str, Binding] = MappingProxyType({})
    shares: tuple[str, Formula] | None = None
    """A row that its formulas read, and how to work it out for all that read the same."""
    differentiable: Callable[[int, float], Formula] | None = None
    """What to differentiate in place of its formula for a step. See `Action.differentiable`."""


def _converted(logarithmic: bool, log: bool) -> Any:
    """The price or its logarithm. An Euler step can leave a price below zero."""
    if logarithmic == log:
        return X
    return np.log(np.maximum(X, TINY)) if log else np.exp(X)


@formula()
def convert(logarithmic: bool, log: bool) -> Written:
    return {"value": _converted(logarithmic, log)}


def _fixings(at: Surroundings, log: bool) -> tuple[str, Formula] | None:
    return None if at.logarithmic == log else ("fixing", convert(at.logarithmic, log))


@formula()
def keep_deflator() -> Written:
    return {"value": np.exp(log_discount(True, False, True))}


@formula(careful=True)
def keep_forecast(logarithmic: bool, drawn: bool) -> Written:
    centre, variance = X - row("drawn") if drawn else X, row("unseen")
    mean = np.exp(centre + 0.5 * variance) if logarithmic else centre
    return {"centre": centre, "deviation": np.sqrt(variance) + TINY, "mean": mean}


@formula()
def keep_dividend() -> Written:
    return {"value": scalar("dividend")}


def _dividend(observation: seen.Dividend, at: Surroundings) -> Observer:
    paying = observation.asset in at.dynamics.dividends
    return Observer(keep_dividend(), bindings={} if paying else {"dividend": 0.0})


@formula()
def keep_ratio() -> Written:
    return {"value": row("likelihood")}


@formula()
def add_fixing() -> Written:
    return {"total": TOTAL + WEIGHT * FIXING}


@formula()
def add_increment() -> Written:
    return {"total": TOTAL + SCALE * row("z")}


@formula()
def add_squared_return() -> Written:
    return {"total": TOTAL + WEIGHT * (FIXING - LAST) ** 2, "last": FIXING}


@formula()
def invert_variance() -> Written:
    return {"value": 1.0 / (row("unseen") + 1e-100)}


@formula()
def check_margin(clocked: bool) -> Written:
    distance = SIDE * WEIGHT * (X - LEVEL)
    return {"value": np.minimum(VALUE, distance * row("precision") if clocked else distance)}


def _margin(observation: seen.Margin, at: Surroundings) -> Observer:
    level = at.dynamics.stepped(observation.level, observation.asset)
    return Observer(
        check_margin(observation.clocked),
        {"value": math.inf},
        bindings={"side": observation.side, "level": level},
        shares=("precision", invert_variance()) if observation.clocked else None,
    )


@formula(uniform=True)
def begin_integral(logarithmic: bool, log: bool) -> Written:
    """Under theta the path starts late, and the price is taken to have stood still until then."""
    start = _converted(logarithmic, log)
    return {"total": ORIGIN * start, "last": start}


@formula()
def restart_integrand() -> Written:
    return {"last": FIXING}


@formula()
def integrate(trapezoid: bool) -> Written:
    if not trapezoid:
        return {"total": TOTAL + H * FIXING}
    return {"total": TOTAL + 0.5 * H * (LAST + FIXING), "last": FIXING}


def _integral(observation: seen.Integral, at: Surroundings) -> Observer:
    kind, bridged = (at.logarithmic, observation.log), observation.rule is Rule.BRIDGE
    step = bridges.integrate_bridge(*kind) if bridged else integrate(observation.rule > Rule.STEPS)

    several = at.dynamics.mixing is not None

    def spanning(parts: int, _: float = 0.0) -> Formula:
        coarse = bridges.integrate_coarse_bridge
        return coarse(*kind, parts, at.mixed, several) if parts > 1 else step

    return Observer(
        restart_integrand(),
        begin=begin_integral(*kind),
        after_step=step,
        after_coarse_step=spanning if bridged and several else None,
        shares=_fixings(at, observation.log),
        differentiable=spanning if bridged and at.mixed else None,
    )


@formula(uniform=True, optional=("discount",))
def begin_barrier() -> Written:
    alive = where(SIDE * (X - LEVEL) <= 0.0, 0.0, 1.0)
    return {"alive": alive, "discount": 1.0 - alive}


@formula()
def check_barrier() -> Written:
    return {"alive": where(SIDE * (X - LEVEL) <= 0.0, 0.0, ALIVE)}


@formula()
def check_timed_barrier(curve: bool, random_rate: bool) -> Written:
    lost = where(SIDE * (X - LEVEL) <= 0.0, ALIVE, 0.0)
    discount = np.exp(log_discount(True, curve, random_rate))
    return {"alive": ALIVE - lost, "discount": row("discount") + lost * discount}


def _watching(
    observation: seen.Observation, at: Surroundings, dated: Observer, begin: Formula, bridge: Any
) -> Observer:
    """An observer of dates, made to watch every step if the observation's rule says so."""
    if observation.rule is Rule.DATES:
        return dated
    bridged = observation.rule is Rule.BRIDGE
    # A bridge has seen the end of the step, unless a jump follows it.
    checks = not bridged or observation.asset in at.dynamics.jumps
    return dated._replace(
        starts={},
        begin=begin,
        within_step=bridge if bridged else None,
        after_step=dated.on_date if checks else None,
    )


def _barrier(observation: seen.Barrier, at: Surroundings) -> Observer:
    level = max(at.dynamics.stepped(observation.level, observation.asset), NO_LEVEL)
    skewed = at.skewed and level > NO_LEVEL
    dated = Observer(
        check_timed_barrier(*at.market) if at.timed else check_barrier(),
        {"alive": 1.0, "discount": 0.0} if at.timed else {"alive": 1.0},
        bindings={"side": observation.side, "level": level, **({} if skewed else {"skew": 0.0})},
    )

    def bridge(parts: int) -> Formula:
        return bridges.bridge_barrier(parts, at.mixed, skewed, at.timed)

    return _watching(observation, at, dated, begin_barrier(), bridge)


@formula()
def check_corridor() -> Written:
    return {"alive": where(np.minimum(X - LEVEL, UPPER - X) <= 0.0, 0.0, ALIVE)}


def _corridor(observation: seen.Corridor, at: Surroundings) -> Observer:
    levels = observation.level, observation.upper
    lower, upper = (at.dynamics.stepped(level, observation.asset) for level in levels)

    def bridge(parts: int, deviation: float = math.inf) -> Formula:
        images = max(1, math.ceil(min(bridges.MOST_IMAGES, 4 * deviation / (upper - lower))))
        return bridges.bridge_corridor(parts, at.mixed, at.skewed, images)

    bindings = {"side": 1.0, "level": lower, "upper": upper}
    dated = Observer(check_corridor(), bindings=bindings, differentiable=bridge)
    return _watching(observation, at, dated, begin_barrier(), bridge)


@formula(uniform=True)
def begin_extremum() -> Written:
    return {"value": SIDE * X}


@formula()
def check_extremum() -> Written:
    """Until the path ends, the row holds the least of side times the state."""
    return {"value": np.minimum(VALUE, SIDE * X)}


@formula()
def finish_extremum(logarithmic: bool) -> Written:
    return {"value": np.exp(SIDE * VALUE) if logarithmic else SIDE * VALUE}


def _extremum(observation: seen.Extremum, at: Surroundings) -> Observer:
    dated = Observer(
        check_extremum(),
        {"value": math.inf},
        finish=finish_extremum(at.logarithmic),
        bindings={"side": observation.side},
    )

    def bridge(parts: int) -> Formula:
        return bridges.bridge_extremum(parts, at.mixed, at.skewed)

    return _watching(observation, at, dated, begin_extremum(), bridge)


def _conditioned_call(given: seen.Conditioned, x: FloatArray, _: Any) -> list[FloatArray]:
    from scipy.special import ndtr

    (factors, slopes), depth = np.array([given.factors, given.slopes])[..., None], given.depth
    past = given.offset + np.einsum("a,an->n", given.in_normal, x)
    parts = factors * np.exp(x - slopes * past)
    rate = np.maximum((slopes * parts).sum(axis=0), TINY)
    # This is one step of Newton's method. A rough root costs some variance, and no bias.
    root = np.clip((given.strike - parts.sum(axis=0)) / rate, -3, 3)
    means = parts * np.exp(slopes * (slopes / 2 - depth))
    added = (means * (ndtr(slopes - depth - root) - ndtr(slopes - depth))).sum(axis=0)
    added -= given.strike * (ndtr(-depth - root) - ndtr(-depth))
    return [((factors * np.exp(x)).sum(axis=0) - given.strike) * (past > root) - added]


def _conditioned(observation: seen.Conditioned, at: Surroundings) -> Observer:
    """It reads every asset. As a graph it would be slow, and nothing needs its derivative."""
    prices = {f"x{asset}": Row(Bank.STATE, asset) for asset in range(at.dynamics.assets)}

    def write() -> Written:
        call = Call(partial(_conditioned_call, observation), len(prices), 0, 1)
        return {"value": call(list(map(row, prices)), [])[0]}

    bindings: dict[str, Binding] = {**prices, "table": observation.table}
    return Observer(Formula("conditioned", write, tuned="conditioned"), bindings=bindings)


OBSERVERS: dict[type[seen.Observation], Callable[[Any, Surroundings], Observer]] = {
    seen.Price: lambda x, at: Observer(convert(at.logarithmic, x.log)),
    seen.Deflator: lambda x, at: Observer(keep_deflator()),
    seen.Forecast: lambda x, at: Observer(keep_forecast(at.logarithmic, at.drawn)),
    seen.Ratio: lambda x, at: Observer(
        finish=keep_ratio(), bindings={"likelihood": Row(Bank.LIKELIHOOD, 0)}
    ),
    seen.Sum: lambda x, at: Observer(add_fixing(), {"total": 0.0}, shares=_fixings(at, x.log)),
    seen.SquaredReturns: lambda x, at: Observer(
        add_squared_return(), {"total": 0.0, "last": 0.0}, shares=_fixings(at, True)
    ),
    seen.Brownian: lambda x, at: Observer(
        starts={"total": 0.0}, after_step=add_increment(), bindings={"z": Row(Bank.NOISE, x.asset)}
    ),
    seen.Supplied: lambda x, at: Observer(),
    seen.Dividend: _dividend,
    seen.Margin: _margin,
    seen.Integral: _integral,
    seen.Barrier: _barrier,
    seen.Corridor: _corridor,
    seen.Extremum: _extremum,
    seen.Conditioned: _conditioned,
}
