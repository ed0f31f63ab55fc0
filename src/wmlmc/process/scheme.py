"""A scheme moves one model's state over one time step."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import operation
from wmlmc.expressions.graph import Graph
from wmlmc.process.formula import STEP_SCALARS, Formula, H, Symbol, Written, dw, row, scalars

Tabulate: TypeAlias = Callable[[FloatArray, int, str | None], FloatArray]
"""Makes a table from the base grid, the steps in each of its intervals, and the back end."""
_RESERVED = (
    r"x|vol|last_vol|before|unseen|drawn|dividend|rate|log_discount|knots|carry_curve|excess_rate"
    r"|(z|loading)\d+|(jump|rate)_\w+"
)
"""The names by which the time loop and the market's events bind what a step shares with them."""


class Accuracy(NamedTuple):
    """How fast a scheme's bias falls as its steps shrink."""

    weak_order: float | None
    """It is infinite if the steps are exact, and None if no order is assured."""
    time_scale: float = math.inf
    """On steps longer than this, the order does not show yet."""
    joint_order: float = 1.0
    joint_scale: float = math.inf
    """The same two, for how the price moves with something else that is correlated with it."""


class Mode(NamedTuple):
    """What a program wants of a step."""

    affine: bool = False
    """The price must be linear in the noise, so that a payoff can integrate over that noise."""
    forecast_rows: int = 0
    """With 1, a conditional scheme only sums the variance of its last factor, in the row "unseen".
    With 2 it draws that factor as well, and sums it in the row "drawn"."""
    interpreted: bool = False
    """Whether the user's functions must be called in Python."""


class Scheme(ABC):
    """A subclass is a frozen dataclass that names its rows and writes `step`.

    Its fields, if it has any, are flags that choose among variants of the formula.
    """

    rows: Sequence[str] = ("price",)
    """The names of the state. The first `assets` of them are prices."""
    assets = 1
    logarithmic = False
    """Whether the state holds the logarithms of the prices."""
    factors = 1
    """The number of independent Brownian motions."""
    weak_order: float | None = 1.0
    work = 1.0
    """The time that one step of one path takes, in units of about 2 ns."""
    conditional = False
    """Whether the log price is normal given every factor but the last. `step` then leaves that
    factor out, and gives its coefficient as "last_vol"."""
    brownian = False
    """Whether the log price is a Brownian motion with drift, whose volatility is "sigma"."""
    matches_moments = False
    """Whether a step has the right moments at any length, rather than being a Taylor expansion."""
    averages_volatility = False
    """Whether those moments average the volatility over the prices that the step may reach."""
    swaps_at_dated_barriers = False
    """Whether the swapped coupling is the default even for a barrier that is watched on dates."""
    skewed = False
    """Whether bridges should allow for the parameter "skew", the slope of the variance in the
    first row."""
    reversion = ""
    """The parameter by which a step forgets its earlier noise, if it has one. A coarse step then
    weighs the noise of its fine steps in the same way."""
    careful = True
    """Whether a branch of `step` that is not taken may be undefined."""
    user_defined = False
    """Whether `step` runs the user's functions, which may fail or give NaN."""
    tuned = ""
    """The name of a hand-written kernel that replaces the generated one."""
    tuned_twins = ""
    """The name of one that moves a whole bundle of antithetic fine and coarse paths at once."""

    @abstractmethod
    def step(self) -> Written:
        """The state after the step, and as "vol" the diffusion coefficient of its first row."""

    def affine_step(self) -> Written:
        """A step whose first row is linear in the noise. Only the last step of a path is one."""
        written, noise = self.step(), {Symbol(f"z{k}", True) for k in range(self.factors)}
        still = operation("multiply", 0.0, H)
        graph = Graph([written[self.rows[0]], written["vol"]])
        centre, vol = graph.rewritten(lambda symbol: still if symbol in noise else None)
        first, second = scalars("loading0 loading1")
        shock = dw() if self.factors == 1 else first * dw(0) + second * dw(1)
        return {self.rows[0]: centre + vol * shock, "vol": vol}

    def accuracy(self, diffusion: Diffusion) -> Accuracy:
        """A scheme overrides this if its order depends on the parameters."""
        return Accuracy(self.weak_order)

    @property
    def discontinuous(self) -> bool:
        """Whether a step switches between two formulas, so that a bump can make a path jump."""
        return False

    def has_tame_derivatives(self, diffusion: Diffusion, maturity: float) -> bool:
        """Return False if a path's derivatives can grow without bound, and so need wide bumps."""
        return True

    def lacks_levy_areas(self, diffusion: Diffusion) -> bool:
        """Return whether they are all that keeps the scheme from strong order 1."""
        return self.factors > 1

    def formula(self, mode: Mode) -> Formula:
        return _formula(self, mode.affine, mode.forecast_rows)

    def differentiable(self, mode: Mode) -> Formula:
        """A scheme overrides this if `formula` takes a short cut that hides a parameter."""
        return self.formula(mode)


class Jumps(NamedTuple):
    """Normal jumps of a log price, at Poisson times."""

    intensity: float
    mean: float
    deviation: float


class Diffusion(NamedTuple):
    """A model under one scheme on one grid, apart from the market around it."""

    scheme: Scheme
    start: tuple[float, ...]
    """A number for each of the scheme's rows."""
    parameters: Mapping[str, float | FloatArray]
    """Each is one number, or one for each interval of the grid."""
    tables: Mapping[str, FloatArray | Tabulate] = MappingProxyType({})
    loading: tuple[float, float] = (1.0, 0.0)
    """The unit mix of the first two factors that moves the price."""
    jumps: Jumps | None = None
    foreign: bool = False
    """Whether the asset grows at another currency's rate, and so not at the market's. If it has a
    parameter "quanto", that times its own volatility comes off its drift."""

    def check(self) -> None:
        """Refuse names and sizes that do not fit the scheme. They share one space of names."""
        scheme, owner = self.scheme, type(self.scheme).__name__
        names = [*scheme.rows, *self.parameters, *self.tables]
        for name in names:
            if re.fullmatch(_RESERVED, name) or name in STEP_SCALARS or names.count(name) > 1:
                raise ValueError(
                    f"the rows, parameters and tables of {owner} must have names of their own, "
                    f"got {name!r}, which is taken"
                )
        if len(self.start) != len(scheme.rows):
            raise ValueError(
                f"start must have a number for each of {scheme.rows} in {owner}, got {self.start}"
            )
        formula = scheme.formula(Mode())
        written = formula.outputs(["vol"])
        if set(written) != {*scheme.rows, "vol"}:
            raise ValueError(f"{owner}.step must return {(*scheme.rows, 'vol')}, got {written}")
        known = {Symbol(x, True) for x in (*scheme.rows, *(f"z{k}" for k in range(scheme.factors)))}
        known |= {Symbol(x, False) for x in (*self.parameters, *self.tables, *STEP_SCALARS)}
        for symbol in formula.graph(written).leaves():
            if symbol not in known:
                raise ValueError(
                    f"{owner}.step must read only its rows, factors, parameters and tables, got "
                    f"the {'row' if symbol.is_row else 'scalar'} {symbol.name!r}"
                )


@lru_cache(maxsize=256)
def _formula(scheme: Scheme, affine: bool, forecast_rows: int) -> Formula:
    module = type(scheme).__module__.removeprefix("wmlmc.pricing.models.")
    return Formula(
        f"{module}.{scheme!r}{', affine' * affine}{', forecast' * forecast_rows}",
        partial(_step, scheme, affine, forecast_rows),
        tuned=scheme.tuned,
        optional=("vol", "before"),
        careful=scheme.careful,
    )


def _step(scheme: Scheme, affine: bool, forecast_rows: int) -> Written:
    written: dict[str, Any] = dict(scheme.affine_step() if affine else scheme.step())
    written["before"] = row(scheme.rows[0])  # This spares a bridge a copy of its own.
    if "last_vol" in written:
        vol = written.pop("last_vol")
        shock = vol * dw(scheme.factors - 1)
        if forecast_rows != 1:
            written[scheme.rows[0]] += shock
        if forecast_rows:
            written["unseen"] = row("unseen") + H * vol * vol
        if forecast_rows == 2:
            written["drawn"] = row("drawn") + shock
    return written
