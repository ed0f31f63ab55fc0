"""The user's own model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc._labels import aligned, labelled
from wmlmc._lazy import lazy
from wmlmc.pricing.market.correlation import correlation_matrix, principal_loadings
from wmlmc.pricing.market.curves import TermStructure
from wmlmc.pricing.market.parameters import Parameter, cash_scale
from wmlmc.pricing.market.rates import DISCOUNT_RATE
from wmlmc.pricing.models import probing
from wmlmc.pricing.models.model import Model, Survey
from wmlmc.pricing.models.parameters import CORRELATIONS
from wmlmc.process.scheme import Diffusion
from wmlmc.process.user.calls import checked_function
from wmlmc.process.user.scheme import UserScheme
from wmlmc.process.user.step import Coefficient, UserStep

MAX_COMPONENTS = 100
USUAL_VOLATILITY = 0.2
"""This sizes the bumps of a component that starts with no noise."""
SMOOTH_STEPS = 32
"""A change in time that this many steps cannot follow is abrupt."""
MAX_STIFFNESS = 1000.0
"""Stiffness is capped at this, since a drift that jumps at `s0` seems infinitely stiff."""


@dataclass(frozen=True, repr=False)
class SDE(Model):
    """dX = drift(X, t) dt + diffusion(X, t) dW, under the pricing measure.

    Both are NumPy-style functions: `t` is a number, and `x` has an entry for each path. If `s0` is
    a sequence, `x[i]` is component `i`, and each returns a number or an array for each component.
    Options on one asset read component 0, and `ZeroCouponBond` takes it for the short rate.

    Parameters
    ----------
    rate
        Discounts the payoff. It is not added to the drift.
    corr
        Between the components' Brownian motions: a matrix, or one number for all pairs.
    factors
        If given, `diffusion` returns a matrix, with a column for each of this many noises.
    breaks
        Times at which a function jumps or a pulse begins and ends. They go on every level's grid.
        Those that last half a day or more are found without help.
    jit
        None compiles the functions if they can be traced, or else if Numba can. True raises the
        reason if neither works, and False always calls them in Python.
    """

    s0: Any
    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    _: KW_ONLY
    rate: TermStructure = 0.0
    corr: Any = None
    factors: int | None = None
    breaks: Sequence[float] = ()
    jit: bool | None = None

    parameters: ClassVar = {"s0": Parameter(shape="assets"), "rate": DISCOUNT_RATE}
    schemes = ("milstein", "euler")
    greeks = ("delta", "gamma")
    traded = conditional = built_in = False
    leading_asset = True

    if TYPE_CHECKING:
        _drift: ClassVar[Coefficient]
        _diffusion: ClassVar[Coefficient]
        _probed: ClassVar[bool]

    def __post_init__(self) -> None:
        labels, (s0, corr) = aligned(s0=self.s0, corr=self.corr)
        s0 = labelled(_checks.reals("s0", s0), labels) if np.ndim(s0) else _checks.real("s0", s0)
        shape, factors = np.shape(s0), self.factors
        _checks.integer("the number of components in s0", np.size(s0), at_most=MAX_COMPONENTS)
        for name, value in (("corr", corr), ("factors", factors)):
            if value is not None and not shape:
                raise ValueError(f"{name} must be None unless s0 is a sequence, got {value!r}")
        if factors is not None:
            factors = _checks.integer("factors", factors, at_least=1, at_most=MAX_COMPONENTS)
            if corr is not None:
                raise ValueError(f"corr must be None if the diffusion is a matrix, got {corr!r}")
        if corr is not None:
            corr = labelled(map(tuple, correlation_matrix(corr, shape[0]).tolist()), labels)
        matrix = () if factors is None else (factors,)
        _checks.settle(
            self,
            s0=s0,
            corr=corr,
            factors=factors,
            breaks=_checks.times("breaks", self.breaks, at_least=0) if np.size(self.breaks) else (),
            _probed=True,
            jit=None if self.jit is None else _checks.flag("jit", self.jit),
            _drift=_coefficient("drift", self.drift, shape),
            _diffusion=_coefficient("diffusion", self.diffusion, shape + matrix),
        )
        if corr is not None:
            _checks.settle(self, parameters={**self.parameters, "corr": CORRELATIONS})
        self._check_parameters()

    def __repr__(self) -> str:
        return (
            f"SDE({self.s0!r}, {function_name(self.drift)}, {function_name(self.diffusion)}, "
            f"rate={self.rate!r}, corr={self.corr!r}, factors={self.factors!r}"
            f"{f', breaks={self.breaks!r}' if self.breaks else ''})"
        )

    @property
    def assets(self) -> Sequence[Model]:
        return [_Component(s0, self.rate, self, k) for k, s0 in enumerate(self.initial_prices)]

    def with_assets(self, changed: Mapping[int, Model]) -> Self:
        s0 = [changed.get(*pair).s0 for pair in enumerate(self.assets)]
        return self._with(s0=labelled(s0, self.labels) if self.several else s0[0])

    @property
    def diffusive(self) -> bool:
        return bool(self._deviations[0])

    def volatility(self, asset: int = 0) -> float:
        size = abs(self.initial_prices[asset]) or 0.01
        return float(self._deviations[asset]) / size or USUAL_VOLATILITY

    def tail_spread(self, time: float, asset: int = 0) -> float:
        """It is known only if the noise stays in proportion to the component far into its tail."""
        start, spread = np.array(self.initial_prices), min(3.0, self.assets[asset].spread(time))
        if start[asset] <= 0 or spread < 0.5:  # a narrower tail changes no scale
            return 0.0
        states, growth = np.column_stack([start, start]), math.exp(spread * (0.5 * spread + 2))
        states[asset, 1] *= growth
        entries = probing.sampled(self._diffusion, states).reshape(len(start), -1, 2)
        near, far = np.hypot.reduce(abs(entries[asset]))
        if not 0.5 * growth * near < far < 2 * growth * near:
            return 0.0
        slope = np.diff(probing.sampled(self._drift, states)[asset]) / np.diff(states[asset])
        return spread / math.sqrt(1 + 2 * time * max(0.0, -slope.item()))

    def base_steps(self, scheme: str, maturity: float) -> float:
        start = np.array(self.initial_prices)
        shifts = 0.01 * np.where(start, np.abs(start), 0.01)
        drifts = probing.sampled(
            self._drift, np.column_stack([start, start[:, None] + np.diag(shifts)])
        )
        # An explicit step is unstable once it outlasts the drift's time scale twice over.
        stiffness = np.abs((drifts[:, 1:].diagonal() - drifts[:, 0]) / shifts).max()
        return maturity * max(
            min(float(stiffness), MAX_STIFFNESS), min(self.volatility() ** 2, 4.0)
        )

    def survey(self, scheme: str, maturity: float) -> Survey:
        start, named = np.array(self.initial_prices), [*self.curve_times(), *self.breaks]
        functions, doubt, longest = [self._drift, self._diffusion], None, math.inf
        found = probing.pulses(functions, start, maturity)
        if found and not self._probed:
            # Such grids take no breaks, but finer levels can follow a smooth change.
            found = probing.pulses(functions, start, maturity, SMOOTH_STEPS)
            longest = maturity / SMOOTH_STEPS
        if found is None and not self.breaks:
            doubt = "the SDE's functions change too often in time to follow: name their `breaks`"
        elif found and not self._probed:
            doubt = (
                f"the SDE's functions change abruptly near t = {found[0]:.6g}, which this "
                "checkpoint's grids step over: start a new file"
            )
        found = [t for t in found or () if all(abs(t - each) > 1e-6 * maturity for each in named)]
        breaks = [*named, *found] if self._probed else named
        inner = [time for time in breaks if time < maturity]
        scale = probing.time_scale(self._drift, self._diffusion, start, [0, *inner, maturity])
        return Survey(breaks, max(min(scale, longest), 1 / MAX_STIFFNESS), doubt)

    def as_first_released(self) -> Self:
        return self._with(_probed=False)

    def _with(self, **fields: Any) -> Self:
        return self._copied(**fields)

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        size = len(self.initial_prices)
        if self.factors is None:
            pattern = [(i, i) for i in range(size)]
        else:
            pattern = list(product(range(size), range(self.factors)))
        user = UserStep(
            drift=self._drift,
            diffusion=self._diffusion,
            pattern=pattern,
            loadings=None if self.corr is None else _triangular(self.corr),
            milstein=scheme == "milstein",
            jit=self.jit,
        )
        identity = id(self._drift), id(self._diffusion), scheme, self.corr
        steps = UserScheme(identity, user, self.initial_prices, float(times[-1]))
        return Diffusion(steps, self.initial_prices, steps.loadings)

    @lazy
    def _deviations(self) -> FloatArray:
        """Each component's total diffusion coefficient at the start."""
        entries = probing.sampled(self._diffusion, np.array(self.initial_prices)[:, None])
        return np.asarray(np.hypot.reduce(np.abs(entries).reshape(np.size(self.s0), -1), axis=1))


@dataclass(frozen=True)
class _Component(Model):
    """One component of an `SDE`, as the asset whose sizes and spot the pricer asks about."""

    s0: float
    rate: TermStructure
    sde: SDE
    number: int

    parameters: ClassVar = {"s0": Parameter(scale=cash_scale), "rate": DISCOUNT_RATE}
    traded = False

    def volatility(self) -> float:
        return self.sde.volatility(self.number)

    def outline(self, scheme: str | None = None) -> list[Diffusion]:
        return self.sde.outline(scheme)

    @property
    def diffusive(self) -> bool:
        return bool(self.sde._deviations[self.number])

    def tail_spread(self, time: float) -> float:
        return self.sde.tail_spread(time, self.number)

    def __post_init__(self) -> None:
        """The `SDE` has checked these."""


def _coefficient(name: str, function: Any, shape: tuple[int, ...]) -> Coefficient:
    names = [each.strip("_").lower() for each in checked_function(name, function, "x", "t")]
    time_first = len(names) == 2 and (names[0] in ("t", "time") or names[1] in ("x", "state"))
    return Coefficient(name, function, shape, time_first)


def _triangular(corr: Any) -> FloatArray:
    """Return Cholesky's factor, even of a singular matrix. Bridges want row 0 on factor 0 alone."""
    _, upper = np.linalg.qr(principal_loadings(np.array(corr)).T)
    return np.asarray(upper.T * np.where(upper.diagonal() < 0, -1.0, 1.0))
