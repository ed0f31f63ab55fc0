"""Models whose volatility is a function of the price."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._warnings import InputWarning, warn
from wmlmc.multilevel import drawing
from wmlmc.pricing.market import units
from wmlmc.pricing.market.axes import Axis, along
from wmlmc.pricing.market.curves import TermStructure, levels_of
from wmlmc.pricing.market.dividends import CashDividends, Dividend, yield_of
from wmlmc.pricing.market.horizon import Horizon
from wmlmc.pricing.market.parameters import Parameter
from wmlmc.pricing.market.rates import HullWhite, Rate, curve_of
from wmlmc.pricing.models.model import GREEKS, Model, Survey
from wmlmc.pricing.models.parameters import MARKET, SPOT, VOLATILITY, exponent_scale
from wmlmc.pricing.models.scales import PROFILE, pointwise_share, resolving_share, steady_share
from wmlmc.pricing.models.schemes import local
from wmlmc.pricing.models.schemes.matching import Surface
from wmlmc.process.scheme import Diffusion, Scheme

if TYPE_CHECKING:
    from wmlmc.pricing.implied.quotes import Quotes
    from wmlmc.pricing.implied.surface import SurfaceFit

_TABLE = ("times", "spots", "vols")


@dataclass(frozen=True)
class CEV(Model):
    """Constant elasticity of variance: dS = (rate - dividend) S dt + sigma S^beta dW.

    For beta < 1 the price is absorbed at zero.
    """

    s0: float
    sigma: float
    beta: float
    rate: Rate = 0.0
    dividend: Dividend = 0.0

    parameters: ClassVar = {
        "s0": SPOT,
        "sigma": Parameter(at_least=0),
        "beta": Parameter(at_least=-10, at_most=10, scale=exponent_scale, breaks=(0.5, 1.0)),
        **MARKET,
    }
    schemes = ("milstein", "euler")

    def __post_init__(self) -> None:
        super().__post_init__()
        units.judge_scaled_sigma(self.sigma, self.s0, self.beta, doubtful=10)

    def volatility(self) -> float:
        return self.sigma * math.pow(self.s0, self.beta - 1)

    @property
    def martingale(self) -> bool:
        return self.beta <= 1

    def tail_spread(self, time: float) -> float:
        return min(1.0, max(0.0, self.beta)) * self.spread(time)

    def time_scale(self) -> float:
        # The volatility changes by its own size within a move of 1 / (beta - 1).
        return super().time_scale() / max(1.0, 2 * abs(self.beta - 1)) ** 2

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        milstein = scheme == "milstein"
        steps: Scheme = local.Cev(milstein, square_root=self.beta == 0.5)
        if not 0.5 <= self.beta < 1:
            steps = (local.SteepCev if self.beta < 1 else local.LogCev)(milstein)
        parameters = {"drift": self.carry(times), "sigma": self.sigma, "beta": self.beta}
        return Diffusion(steps, (math.log(self.s0) if steps.logarithmic else self.s0,), parameters)


@dataclass(frozen=True)
class LocalVol(Model):
    """dS = (rate - dividend) S dt + vol(t, S) S dW, with `vols[i][j]` at `times[i]`, `spots[j]`.

    Volatility is bilinear within the grid and flat outside it. Vega shifts the whole surface.
    """

    s0: float
    times: Sequence[float]
    spots: Sequence[float]
    vols: Any
    rate: Rate = 0.0
    dividend: Dividend = 0.0
    fit: SurfaceFit | None = field(default=None, kw_only=True, repr=False, compare=False)
    """The quotes that a surface was fitted to, and how well it matches them."""
    horizon: Horizon | None = field(default=None, kw_only=True, repr=False, compare=False)
    """Where a surface from `from_quantlib` ends."""

    parameters: ClassVar = {"s0": SPOT, "vols": VOLATILITY._replace(shape="surface"), **MARKET}
    schemes = ("matched", "milstein", "euler")
    earlier_scheme = "milstein"
    vega_parameter = "vols"
    nonsmooth_greeks = GREEKS
    martingale = True

    if TYPE_CHECKING:
        surface: ClassVar[Surface]
        _table: ClassVar[dict[str, FloatArray]]
        _shift: ClassVar[float]

    @classmethod
    def from_quotes(
        cls,
        s0: float,
        quotes: Quotes,
        *,
        rate: TermStructure,
        dividend: Dividend | None = None,
        noise: float | None = None,
        tolerance: float = 0.006,
    ) -> Self:
        """The surface that reprices `quotes`. With no `dividend`, their forwards imply it.

        `noise` is a typical quote's standard error, by default judged from the quotes. Arbitrage
        is refused unless moving each quote by up to `tolerance` would remove it.
        """
        # SciPy's linear algebra is slow to import, and nothing else here needs it.
        from wmlmc.pricing.implied.surface import fit_quotes

        return cls._from_fit(fit_quotes(s0, quotes, rate, dividend, noise, tolerance))

    @classmethod
    def from_implied(
        cls,
        s0: float,
        times: Sequence[float],
        strikes: Any,
        vols: Any,
        *,
        rate: TermStructure = 0.0,
        dividend: Dividend = 0.0,
        noise: float | None = None,
        tolerance: float = 0.006,
    ) -> Self:
        """`from_quotes` for a table of Black volatilities, with `vols[i][j]` at `times[i]`.

        Its strike is `strikes[j]`, or `strikes[i][j]` if each expiry has its own. NaN marks a gap.
        """
        from wmlmc.pricing.implied.surface import fit_grid

        return cls._from_fit(fit_grid(s0, times, strikes, vols, rate, dividend, noise, tolerance))

    @classmethod
    def _from_fit(cls, fit: SurfaceFit, horizon: Horizon | None = None) -> Self:
        (times, spots, vols), market = fit.table, fit.market
        arguments = market.s0, times.tolist(), spots.tolist(), vols, market.rate, market.dividend
        return cls(*arguments, fit=fit, horizon=horizon)

    def __post_init__(self) -> None:
        times = _checks.increasing("times", _checks.times("times", self.times, at_least=0))
        spots = _checks.increasing("spots", _checks.reals("spots", self.spots, at_least=0))
        s0 = SPOT.checked("s0", self.s0)
        axes = Axis("times", times, self.times), Axis("spots", spots, self.spots, s0)
        vols = _checks.array("vols", along("vols", self.vols, *axes), ndim=2)
        if vols.shape != (len(times), len(spots)):
            raise ValueError(
                f"vols must have shape (times, spots) = {len(times), len(spots)}, got {vols.shape}"
            )
        _checks.refuse_any("vols", vols, vols < 0, "hold numbers >= 0")
        _checks.settle(
            self,
            times=times,
            spots=spots,
            vols=tuple(map(tuple, vols.tolist())),
            _table=_surface_table(times, spots, vols),
            _shift=0.0,
        )
        with units.already_judged() if self.fit else nullcontext():  # a fit's nodes are no slip
            self._check_parameters()
        carry = sum(
            max(map(abs, levels_of(x))) for x in (curve_of(self.rate), yield_of(self.dividend))
        )
        surface = Surface(np.array(times), np.array(spots), vols, math.log(self.s0), carry)
        if isinstance(self.dividend, CashDividends):
            surface = replace(surface, dividends=self.dividend)
        if isinstance(self.rate, HullWhite):
            surface = replace(surface, rate_sigma=self.rate.sigma)
        _checks.settle(self, surface=surface)
        if self.fit is not None:
            self._drop_stale_fit(self.fit)

    def _drop_stale_fit(self, fit: SurfaceFit) -> None:
        """`dataclasses.replace` passes the fit on, whatever else it changes."""
        market, table = ("s0", "rate", "dividend"), zip(_TABLE, fit.table, strict=True)
        changed = [name for name in market if getattr(self, name) != getattr(fit.market, name)]
        changed += [name for name, was in table if not np.array_equal(getattr(self, name), was)]
        if changed:
            _checks.settle(self, fit=None)
            warn(
                InputWarning(
                    f"with another {' and '.join(changed)} the surface no longer reprices its "
                    'quotes, so its fit is dropped, and sensitivities to "vols" are to its nodes. '
                    "Give fit=None to accept that, or fit it again to keep the quotes."
                )
            )

    def checkpoint_arguments(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return what a checkpoint knows the model by, in the form of the file's `saved` ones."""
        own = {name: getattr(self, name) for name in ("s0", *_TABLE, "rate", "dividend")}
        if self.fit:
            return own | self.fit.checkpoint_arguments(saved)
        return own | ({"quotes": None} if "quotes" in saved else {})

    def at(self, times: Sequence[float], spots: Sequence[float]) -> FloatArray:
        """Return the volatility, in the shape `(times, spots)`."""
        vols: FloatArray = self.surface.at(np.array(times, ndmin=1), np.array(spots, ndmin=1))
        return vols

    def plot(self) -> Any:
        """A matplotlib figure of the surface, and of any quotes beside their fit."""
        return drawing.plotter(self)

    def volatility(self) -> float:
        return max(self._vols_at_spot())

    def vega_levels(self) -> tuple[float, float]:
        return min(self._vols_at_spot()), min(map(min, self.vols))

    @property
    def deterministic(self) -> bool:
        return not (self.random_rate or np.any(self.vols))

    def with_volatility(self, shift: float) -> Self:
        vols = np.maximum(self.surface.vols + shift, 0.0)
        return self._with(_shift=shift, surface=replace(self.surface, vols=vols))

    def with_vols(self, vols: FloatArray) -> Self:
        """Return a copy with nearby volatilities, which are tabulated on the same nodes."""
        return self._with(
            vols=tuple(map(tuple, vols.tolist())),
            _table=_surface_table(self.times, self.spots, vols),
            surface=replace(self.surface, vols=vols, layout=self.surface),
        )

    def _with(self, **fields: Any) -> Self:
        # Bumps share the surface, and so its tables.
        return self._copied(**fields)

    def survey(self, scheme: str, maturity: float) -> Survey:
        surface, spread = self.surface, min(4.0, self.spread(maturity))
        times = np.unique(surface.times.clip(0, maturity))
        vols = surface.at(times[:: -(-len(times) // 8)], self.s0 * np.exp(spread * PROFILE))
        # A matched step need not resolve a feature, only come within its width.
        matched = self.outline(scheme)[0].scheme.averages_volatility
        share = 2 * resolving_share(vols) if matched else pointwise_share(vols)
        scale = min(self.time_scale(), (maturity or 1.0) * share)
        # Coarse levels that all stepped over a feature in time would agree, and be wrong.
        steady = (maturity or 1.0) * steady_share(vols)
        return Survey([*self.curve_times(), *self.times], scale, bridge_scale=steady)

    def spread(self, time: float) -> float:
        vols = np.interp(time * (np.arange(64) + 0.5) / 64, self.times, self._vols_at_spot())
        return math.sqrt(time * np.mean(vols**2))

    def tail_spread(self, time: float) -> float:
        # A call's mean comes from paths two deviations up, on the volatility that they find there.
        spot, squares = float(self.s0), []
        for row in self.at([time * (k + 0.5) / 8 for k in range(8)], self.spots):
            deviation = math.sqrt(time) * float(np.interp(spot, self.spots, row))
            spot *= math.exp(min(50.0, deviation * (0.5 * deviation + 2) / 8))
            squares.append(deviation**2)
        return max(self.spread(time), math.sqrt(sum(squares[4:]) / 4))

    def discretised(self, scheme: str, times: FloatArray) -> Diffusion:
        start, parameters = (
            (math.log(self.s0),),
            {"drift": self.carry(times), "shift": self._shift},
        )
        if scheme == "matched":  # Its table holds the shift already, but the adjoint needs it.
            return Diffusion(local.Matched(), start, parameters, {"table": self.surface})
        parameters["width"] = float(len(self._table["spots"]))
        return Diffusion(local.Bilinear(scheme == "milstein"), start, parameters, self._table)

    def _vols_at_spot(self) -> list[float]:
        """Return the volatility at today's price, for each of `times`."""
        return [float(np.interp(self.s0, self.spots, row)) for row in self.vols]


def _surface_table(
    times: Sequence[float], spots: Sequence[float], vols: FloatArray
) -> dict[str, FloatArray]:
    """The kernel interpolates, so an axis with one point gets a flat second one."""
    axes = [np.array(x if len(x) > 1 else (x[0], 2 * x[0] + 1)) for x in (times, spots)]
    nodes = np.broadcast_to(vols, [len(axis) for axis in axes]).flatten()
    return dict(zip(_TABLE, (*axes, nodes), strict=True))
