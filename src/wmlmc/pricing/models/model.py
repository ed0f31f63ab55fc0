"""What the pricer asks of a model, in five parts that are grouped by who asks.

A model of one asset declares its `parameters` and writes `discretised`. The rest has defaults, most
of which are read from those two. What is true of a way of stepping belongs to its `Scheme`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import Labels, labels_of
from wmlmc._lazy import lazy
from wmlmc.pricing.grid import MAX_MATURITY
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import (
    PiecewiseConstant,
    TermStructure,
    columns,
    integral_of,
    levels_of,
    on_intervals,
)
from wmlmc.pricing.market.dividends import CashDividends, Dividend, yield_of
from wmlmc.pricing.market.parameters import Parameter, check_parameters
from wmlmc.pricing.market.rates import HullWhite, Rate, curve_of
from wmlmc.pricing.models import market
from wmlmc.pricing.models.transforms import Cumulant, Exposure
from wmlmc.process.dynamics import Dynamics
from wmlmc.process.program import SAME_TIME
from wmlmc.process.scheme import Diffusion

GREEKS = ("delta", "gamma", "vega", "rho")
DEFAULT_SCHEME = "default"
_NO_STEPS = np.zeros(1)


class Survey(NamedTuple):
    """What the grids and the estimator must know of a model, up to a maturity."""

    breaks: list[float]
    """The times at which a parameter changes. Every level's grid holds them."""
    time_scale: float
    """The longest step that sees all that the model does. Only shorter ones show a decay."""
    doubt: str | None = None
    """Why the grids may miss something."""
    bridge_scale: float = math.inf
    """The same as `time_scale` for a Brownian bridge, which holds the volatility still."""


class Simulated:
    """What drafts and payoffs ask, in order to simulate the paths."""

    s0: Any
    rate: Rate
    dividend: Any = None
    """It is None if the price does not grow at `rate`, which then only discounts."""
    loadings: FloatArray | None = None
    """With several assets, the noise of each as a combination of independent factors."""

    parameters: ClassVar[Mapping[str, Parameter]]
    """The numeric arguments, by name."""
    schemes: ClassVar[tuple[str, ...]] = (DEFAULT_SCHEME,)
    """The names that `scheme=` may take. The default comes first."""
    traded: ClassVar[bool] = True
    """It is False if the process can be a short rate."""
    homogeneous: ClassVar[bool] = False
    """Whether returns ignore the level of the price, so that only the carry's integral matters."""
    leading_asset: ClassVar[bool] = False
    """Whether an option on one asset may take the first of several."""

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        """Return the scheme of that name, with its start and its parameters on each interval.

        It leaves out cash dividends and a short rate, which `dynamics` adds.
        """
        raise NotImplementedError(f"{type(self).__name__} must define discretised")

    def discretised_assets(self, scheme: str, times: FloatArray) -> list[Diffusion]:
        return [self.discretised(scheme, times)]

    def carry(self, times: FloatArray) -> float | FloatArray:
        """Return the mean of the rate less the dividend yield, on each interval."""
        if len(times) < 2:
            return 0.0
        paid = on_intervals(yield_of(self.dividend), times)
        return on_intervals(curve_of(self.rate), times) - paid

    def dynamics(self, scheme: str, times: FloatArray, watched: bool = True) -> Dynamics:
        """Return the model in its market. Paths are `watched` if anything looks between `times`."""
        parts, dividends = self.discretised_assets(scheme, times), self.dividends
        mixing, rate, curves = self.loadings if len(parts) > 1 else None, None, None
        if self.random_rate:
            rate = market.short_rate([each.rate for each in self.assets], parts, mixing)
        if watched or not self.homogeneous:
            growth = [curve_of(each.underlying.rate) for each in self.assets]
            curves = market.curves_within(curve_of(self.rate), growth, dividends, times)
        return Dynamics(parts, mixing, rate, curves, market.cash_amounts(dividends, times))

    def outline(self, scheme: str | None = None) -> list[Diffusion]:
        """Return `discretised_assets` with no steps, for questions that need no grid."""
        scheme = scheme or self.schemes[0]
        if scheme not in self._outlines:
            self._outlines[scheme] = self.discretised_assets(scheme, _NO_STEPS)
        return self._outlines[scheme]

    @lazy
    def _outlines(self) -> dict[str, list[Diffusion]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be given other parameters, and a scheme may not pickle."""
        return {name: value for name, value in vars(self).items() if name != "_outlines"}

    @property
    def assets(self) -> Sequence[Model]:
        """Each asset's own model."""
        return (cast("Model", self),)

    @property
    def underlying(self) -> Model:
        """The model of one asset in that asset's own currency."""
        return cast("Model", self)

    @property
    def several(self) -> bool:
        """Whether there is an axis of assets, even one of length 1."""
        return isinstance(self.s0, tuple)

    @property
    def initial_prices(self) -> tuple[float, ...]:
        return tuple(self.s0) if isinstance(self.s0, tuple) else (self.s0,)

    @property
    def labels(self) -> Labels | None:
        """The assets' labels, if the arguments gave any."""
        return labels_of(self.s0)

    @property
    def dividends(self) -> list[Dividend | None]:
        return [each.dividend for each in self.assets]

    @property
    def ex_dates(self) -> list[float]:
        """The dates of every asset's cash dividends."""
        return [t for each in self.dividends if isinstance(each, CashDividends) for t in each.times]

    def drops_at(self, time: float) -> bool:
        """Return whether `time` is an ex-date, on a grid of any length."""
        return any(abs(date - time) <= SAME_TIME * MAX_MATURITY for date in self.ex_dates)

    @property
    def random_rate(self) -> bool:
        """Whether the discount, and so the carry, differs from path to path."""
        return isinstance(self.rate, HullWhite) and self.rate.sigma > 0

    @property
    def conditional(self) -> bool:
        """See `Scheme.conditional`. All of a model's schemes must agree on it."""
        return self.outline()[0].scheme.conditional

    def forecastable(self, time: float) -> bool:
        """Return whether the first price at `time` has a `Forecast`, with a known discount."""
        return not (self.drops_at(time) or self.random_rate)


class Scaled(Simulated):
    """The rough sizes by which grids, bumps and the guards against rare outcomes are chosen."""

    vega_parameter: ClassVar[str] = "sigma"
    """The parameter that sets the volatility, and in which vega is the derivative."""

    def volatility(self) -> float:
        """Return a typical volatility of the log price."""
        return max(self._volatilities())

    def _volatilities(self) -> Sequence[float]:
        levels = levels_of(getattr(self, self.vega_parameter))
        return [*map(math.sqrt, levels)] if self.parameters[self.vega_parameter].squared else levels

    def spread(self, time: float) -> float:
        """Return roughly the deviation of the log price at `time`."""
        return self.volatility() * math.sqrt(time)

    def tail_spread(self, time: float) -> float:
        """Return the `spread` of a lognormal with as heavy an upper tail, or 0 if it is light."""
        return self.spread(time) if self.traded else 0.0

    @property
    def deterministic(self) -> bool:
        return self.volatility() == 0 and not self.random_rate

    @property
    def has_jumps(self) -> bool:
        return bool(self.jump_size(True) or self.jump_size(False))

    def jump_size(self, upward: bool) -> float:
        """Return a large jump's relative size, which no volatility shows if jumps are rare."""
        size, sign = 0.0, 1 if upward else -1
        for part in self.outline():
            if jumps := part.jumps:
                size = max(size, sign * math.expm1(jumps.mean + sign * 1.5 * jumps.deviation))
        return size

    def curve_times(self) -> list[float]:
        """Return the times at which a parameter changes or a price drops."""
        return self.ex_dates + self._curve_times(self.parameters)

    def _curve_times(self, names: Iterable[str]) -> list[float]:
        times: list[float] = []
        for name in names:
            if isinstance(value := curve_of(yield_of(getattr(self, name))), PiecewiseConstant):
                times += value.times
        return times

    def time_scale(self) -> float:
        """Return `Survey.time_scale`, for a model in which it does not depend on the maturity."""
        return 0.5 / (self.volatility() ** 2 + 1e-300)

    def survey(self, scheme: str, maturity: float) -> Survey:
        return Survey(self.curve_times(), self.time_scale())

    def base_steps(self, scheme: str, maturity: float) -> float:
        """Return the fewest steps on which the scheme is a useful guide to the finer levels."""
        exact = self.outline(scheme)[0].scheme.weak_order == math.inf
        return 1 if exact else self.volatility() ** 2 * maturity


class Bumpable(Scaled):
    """What Greeks and sensitivities ask. `parameters` tells them the rest."""

    greeks: ClassVar[tuple[str, ...]] = GREEKS
    nonsmooth_greeks: ClassVar[tuple[str, ...]] = ()
    """The Greeks whose bumps can move a path abruptly, and so must not be tiny."""
    inherited: ClassVar[Mapping[str, str]] = {}
    """The `parameters` that are those of `underlying`, with the names that they have there."""

    def changed(self, name: str, change: Callable[[Any], Any]) -> Self:
        """Return a copy in which the argument `name` has been passed through `change`."""
        return self._with(**{name: change(getattr(self, name))})

    def with_assets(self, changed: Mapping[int, Model]) -> Model:
        """Return a copy in which some of `assets` are replaced by bumps of themselves."""
        return changed[0]

    def with_volatility(self, shift: float) -> Self:
        """Return a copy of a one-asset model, bumped for vega."""
        if self.parameters[self.vega_parameter].squared:
            return self.changed(self.vega_parameter, lambda x: (math.sqrt(x) + shift) ** 2)
        return self.changed(self.vega_parameter, lambda x: x + shift)

    def vega_levels(self) -> tuple[float, float]:
        """Return the least value of what vega bumps: at today's price, and at any price."""
        least = min(self._volatilities())
        return least, least

    @property
    def diffusive(self) -> bool:
        """Whether the noise that smoothing integrates has any variance."""
        return self.vega_levels()[0] > 0

    def _with(self, **fields: Any) -> Self:
        with units.already_judged():
            return cast("Self", replace(cast("Any", self), **fields))

    def _copied(self, **fields: Any) -> Self:
        """Return `_with` unchecked, so that the copy shares what the model has worked out."""
        changed = object.__new__(type(self))
        vars(changed).update(self.__getstate__(), **fields)
        return changed


class Tractable(Scaled):
    """The closed forms that techniques may use. None is assumed until a model says so."""

    @property
    def martingale(self) -> bool:
        """Whether the price is a true martingale once its carry is taken out."""
        return False

    @property
    def knows_forwards(self) -> bool:
        plain = all(isinstance(each, TermStructure | None) for each in (self.rate, self.dividend))
        return plain and self.martingale

    def forwards(self, times: FloatArray) -> FloatArray:
        """Return one asset's mean price at each time."""
        if self.dividend is None:
            return np.full(len(times), self.s0)
        paid = integral_of(yield_of(self.dividend), times)
        return np.asarray(self.s0 * np.exp(integral_of(curve_of(self.rate), times) - paid))

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Return the volatilities by asset and interval, and the loadings by asset and factor.

        The result is None unless the stepped log prices are linear in the Brownian factors. Cash
        dividends and a short rate are left out of account.
        """
        if not all(part.scheme.brownian for part in self.outline(scheme)):
            return None
        sigmas = [part.parameters["sigma"] for part in self.discretised_assets(scheme, times)]
        return columns(times, *sigmas).T, np.ones(
            (1, 1)
        ) if self.loadings is None else self.loadings

    def lognormal(self, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Return volatilities by interval and asset, and correlations, if log prices are normal."""
        if self.has_jumps or not (linear := self.linear_noise(self.schemes[0], times)):
            return None
        sigmas, loadings = linear
        # Not the model's `corr`: the means must be those of what the kernel simulates.
        return sigmas.T, np.einsum("af,bf->ab", loadings, loadings)

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        """Return the cumulant function of log returns that are not normal, less their carry."""
        return None


class Resumable(Simulated):
    """What a checkpoint asks, so that its run goes on with the same law."""

    earlier_scheme: ClassVar[str | None] = None
    """The default of release 0.1, if that was another."""

    @property
    def built_in(self) -> bool:
        """Whether its arguments tell all about it. If not, a checkpoint compares some samples."""
        return type(self).__module__.startswith("wmlmc.")

    def as_first_released(self) -> Self:
        """Return the model without whatever it has since learnt to put on the time grid."""
        return self


class Model(Bumpable, Tractable, Resumable):
    """A process under the pricing measure. Payoffs are discounted at `rate`.

    A subclass is a frozen dataclass, with the fields `s0` and `rate` at least.
    """

    def __post_init__(self) -> None:
        self._check_parameters()
        for scheme in () if self.built_in else self.schemes:
            self.outline(scheme)[0].check()
        self._check_short_rate()

    def _check_parameters(self) -> None:
        check_parameters(self, self.parameters)
        if isinstance(self.dividend, CashDividends) and self.dividend.times:
            # The drop stops at 0, which is a kink.
            _checks.settle(self, nonsmooth_greeks=(*type(self).nonsmooth_greeks, "gamma"))

    def _check_short_rate(self) -> None:
        """Refuse a short rate whose correlations contradict the model's own."""
        if self.random_rate and (self.several or self.outline()[0].scheme.factors > 1):
            self.dynamics(self.schemes[0], _NO_STEPS)
