"""What the pricer asks of a model."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import Labels, labels_of
from wmlmc.pricing.grid import MAX_MATURITY
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import (
    Curve,
    PiecewiseConstant,
    TermStructure,
    curve,
    integral_of,
    levels_of,
    on_intervals,
)
from wmlmc.pricing.market.dividends import CashDividends, Dividend, yield_of
from wmlmc.pricing.market.rates import HullWhite, curve_of
from wmlmc.pricing.models import market
from wmlmc.pricing.models.transforms import Cumulant, Exposure
from wmlmc.process.dynamics import Dynamics
from wmlmc.process.program import SAME_TIME
from wmlmc.process.scheme import Diffusion

GREEKS = ("delta", "gamma", "vega", "rho")
_MARKET_UNITS = (("rate", units.RATE), ("dividend", units.YIELD))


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


@dataclass(frozen=True)
class Model:
    """A process under the pricing measure. Payoffs are discounted at `rate`.

    The defaults here suit one asset with fields `s0`, `sigma` and `rate`.
    """

    schemes: ClassVar[tuple[str, ...]]
    """The default comes first."""
    earlier_scheme: ClassVar[str | None] = None
    """The default of release 0.1, if it was another. Its checkpoints go on with it."""
    greeks: ClassVar[tuple[str, ...]] = GREEKS
    rough_greeks: ClassVar[tuple[str, ...]] = ()
    """Greeks whose bumps can move a path discontinuously, and so must not be tiny."""
    traded: ClassVar[bool] = True
    """False if the process can be a short rate."""
    conditional: ClassVar[bool] = False
    """Whether the log price is normal given all factors but the last, as the stepper can use."""
    homogeneous: ClassVar[bool] = False
    """Whether returns ignore the level of the price, so that only the carry's integral matters."""
    leading_asset: ClassVar[bool] = False
    """Whether an option on one asset may take the first of several."""
    argument_units: ClassVar[tuple[tuple[str, units.Unit], ...]] = (("sigma", units.VOLATILITY),)
    """The arguments, besides `rate` and `dividend`, that a user might type in percent."""

    if TYPE_CHECKING:

        def __getattr__(self, field: str) -> Any: ...

    def dynamics(self, scheme: str, times: FloatArray, watched: bool = True) -> Dynamics:
        """The model in its market, with its parameters on each interval of `times`.

        `watched` is False if nothing looks at the paths between those times.
        """
        parts, dividends = self.discretised_assets(scheme, times), self.dividends
        mixing, rate, curves = self._loadings if len(parts) > 1 else None, None, None
        if self.random_rate:
            rate = market.short_rate(self.rate, self._rate_correlations(), parts, mixing)
        if watched or not self.homogeneous:
            curves = market.curves_within(curve_of(self.rate), dividends, times)
        return Dynamics(parts, mixing, rate, curves, market.cash_amounts(dividends, times))

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        """Its steps, with each interval's mean carry and without cash dividends or a short rate."""
        raise NotImplementedError(f"{type(self).__name__} must say how it is discretised")

    def discretised_assets(self, scheme: str, times: FloatArray) -> list[Diffusion]:
        """A model of several correlated assets gives one for each."""
        return [self.discretised(scheme, times)]

    @property
    def dividends(self) -> tuple[Dividend | None, ...]:
        """Each asset's dividend, or None if `rate` only discounts and is no part of its drift."""
        return (vars(self).get("dividend"),)

    @property
    def random_rate(self) -> bool:
        """Whether the discount, and so the carry, differs from path to path."""
        return isinstance(self.rate, HullWhite) and self.rate.sigma > 0

    @property
    def ex_dates(self) -> list[float]:
        """Of all cash dividends."""
        dates: list[float] = []
        for each in self.dividends:
            if isinstance(each, CashDividends):
                dates += each.times
        return dates

    def drops_at(self, time: float) -> bool:
        """Whether it is an ex-date, on a grid of any length."""
        return any(abs(date - time) <= SAME_TIME * MAX_MATURITY for date in self.ex_dates)

    def forecastable(self, time: float) -> bool:
        """Whether some of the noise sets the discount to `time`, and a `Forecast` of the price."""
        return not (self.drops_at(time) or self.random_rate)

    @property
    def initial_prices(self) -> tuple[float, ...]:
        return (self.s0,)

    @property
    def labels(self) -> Labels | None:
        """Of the assets, in their order, if the arguments came from pandas."""
        return labels_of(self.s0)

    @property
    def several(self) -> bool:
        """Whether there is an axis of assets, even one of length 1."""
        return False

    def volatility(self, asset: int = 0) -> float:
        """A typical relative volatility. It sizes bumps, and guesses at rare outcomes."""
        return max(levels_of(self.sigma))

    def spread(self, time: float, asset: int = 0) -> float:
        """Roughly the deviation of the log price at `time`."""
        sigma = vars(self).get("sigma")
        sigma = sigma[asset] if isinstance(sigma, tuple) else sigma
        if isinstance(sigma, PiecewiseConstant):
            grid = np.array([0.0, *(end for end in sigma.times if end < time), time])
            return math.sqrt(np.sum(on_intervals(sigma, grid) ** 2 * np.diff(grid)))
        return self.volatility(asset) * math.sqrt(time)

    def tail_spread(self, time: float, asset: int = 0) -> float:
        """The `spread` of a lognormal with as heavy an upper tail; 0 if light or unknown."""
        return self.spread(time, asset) if self.traded else 0.0

    def vega_base(self, asset: int = 0) -> float:
        """The least value of the parameter that vega bumps."""
        return min(levels_of(self.sigma))

    @property
    def deterministic(self) -> bool:
        return self._still and not self.random_rate

    @property
    def _still(self) -> bool:
        """Whether the assets have no noise of their own."""
        return self.volatility() == 0

    @property
    def diffusive(self) -> bool:
        """Whether the noise that smoothing integrates has any variance."""
        return self.vega_base() > 0

    def jumps_with(self, scheme: str) -> bool:
        """Whether one of `rough_greeks` is better bumped: a step switches between two formulas."""
        return scheme == "qe"

    def has_tame_slopes(self, scheme: str, maturity: float) -> bool:
        """False if a path's derivatives can grow without bound, so that only wide bumps will do."""
        return True

    def lacks_levy_areas(self, scheme: str) -> bool:
        """Whether they are all that keeps the scheme from strong order 1."""
        return False

    def loosely_coupled(self, scheme: str, sharp: bool) -> bool:
        """See `Hierarchy.loosely_coupled`. It holds of steps that have the right moments.

        A `sharp` output, such as a digital or a Greek, sees features that those steps average.
        """
        return scheme not in ("euler", "milstein", "exact") and not (sharp and scheme == "matched")

    def linear_noise(self, scheme: str, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """If the stepped log prices are linear in the Brownian factors, with known slopes.

        The volatilities, by asset and interval of `times`, and the loadings, by asset and factor.
        Cash dividends and a short rate are left out of account.
        """
        return None

    def jump_size(self, upward: bool) -> float:
        """A large jump's relative size, which no volatility shows if jumps are rare."""
        return 0.0

    @property
    def has_jumps(self) -> bool:
        return bool(self.jump_size(True) or self.jump_size(False))

    # What controls may rely on. Each answer is "no" until a model says otherwise.

    @property
    def knows_forwards(self) -> bool:
        return False

    def forwards(self, times: FloatArray, asset: int) -> FloatArray:
        """The mean price at each time."""
        paid = yield_of(self.dividends[asset] or 0.0)
        growth = integral_of(curve_of(self.rate), times) - integral_of(paid, times)
        return np.asarray(self.initial_prices[asset] * np.exp(growth))

    def lognormal(self, times: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """If log prices are normal: volatilities by interval and asset, and correlations."""
        return None

    def cumulant(self, exposure: Exposure) -> Cumulant | None:
        """Of log returns that are not normal, less their carry."""
        return None

    @property
    def _plain_carry(self) -> bool:
        """Whether a martingale price has `forwards` as they are worked out here."""
        return all(
            isinstance(each, TermStructure) for each in (self.rate, *filter(None, self.dividends))
        )

    def as_first_released(self) -> Self:
        """The model, without whatever it has since learnt to put on the time grid."""
        return self

    def survey(self, scheme: str, maturity: float) -> Survey:
        return Survey(self.curve_times(), self._time_scale())

    def _time_scale(self) -> float:
        return 0.5 / (self.volatility() ** 2 + 1e-300)

    def curve_times(self) -> list[float]:
        times: list[float] = []
        for value in (*vars(self).values(), curve_of(self.rate)):
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, PiecewiseConstant):
                    times += part.times
        return times + self.ex_dates

    def base_steps(self, scheme: str, maturity: float) -> float:
        """The fewest steps on which the scheme is a useful guide to the finer levels."""
        return self.volatility() ** 2 * maturity if scheme != "exact" else 1

    def with_spot(self, shift: float, asset: int = 0) -> Self:
        return self._with(s0=self.s0 + shift)

    def with_volatility(self, shift: float, asset: int = 0) -> Self:
        return self._with(sigma=self.sigma + shift)

    def with_rate(self, shift: float, asset: int = 0) -> Self:
        return self._with(rate=self.rate + shift)

    def _with(self, **fields: Any) -> Self:
        with units.already_judged():
            return replace(self, **fields)

    def _copied(self, **fields: Any) -> Self:
        """`_with`, unchecked, and sharing all that the model has worked out."""
        changed = copy.copy(self)
        _checks.settle(changed, **fields)
        return changed

    def _settle(self, **checked: Any) -> None:
        """Store the checked fields, along with the rate and any dividend."""
        if "dividend" in vars(self) and "dividend" not in checked:
            checked["dividend"] = curve("dividend", self.dividend, Curve, CashDividends)
        # A short rate needs an asset that grows at it.
        kinds = (Curve, HullWhite) if "dividend" in checked else (Curve,)
        checked["rate"] = curve("rate", self.rate, *kinds)
        _checks.settle(self, **checked)
        for name, unit in (*self.argument_units, *_MARKET_UNITS):
            if name in checked:
                units.judge(name, checked[name], unit)
        if self.ex_dates:  # the drop stops at 0, which is a kink
            _checks.settle(self, rough_greeks=(*type(self).rough_greeks, "gamma"))
        self._check_short_rate()

    def _rate_correlations(self) -> list[float]:
        return [self.rate.rho] * len(self.initial_prices)

    def _check_short_rate(self) -> None:
        if self.random_rate and (self.several or self.conditional):
            self.dynamics(self.schemes[0], np.zeros(1))

    def _carry(self, times: FloatArray, dividend: Dividend | None = None) -> float | FloatArray:
        paid = self.dividend if dividend is None else dividend
        return on_intervals(curve_of(self.rate), times) - on_intervals(yield_of(paid), times)
