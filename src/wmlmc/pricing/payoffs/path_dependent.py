"""Payoffs that watch the path."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.program import Contract
from wmlmc.pricing.model import Model
from wmlmc.pricing.payoff import Payoff, Strike, checked_dates


@dataclass(frozen=True)
class Asian(Payoff):
    """A call or put on the average price, over `fixings` or continuously.

    A fixing at time 0 counts S0. `rule` is how a continuous average is taken between steps:
    "bridge" (the default), "trapezoid", or "right" (the paper's, and the default unsmoothed).
    """

    strike: Strike
    average: str = "arithmetic"
    fixings: Sequence[float] | None = None
    _: KW_ONLY
    kind: str = "call"
    rule: str | None = None

    def __post_init__(self) -> None:
        rule = self.rule
        if rule is not None:
            rule = _checks.choice("rule", rule, ("bridge", "trapezoid", "right"))
            if self.fixings is not None:
                raise ValueError(f"rule must be None when there are fixings, got {self.rule!r}")
        self._settle(
            average=_checks.choice("average", self.average, ("arithmetic", "geometric")),
            fixings=checked_dates("fixings", self.fixings),
            rule=rule,
        )

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        self._need_one_asset(model)
        dates = self.fixings or (() if maturity else (0.0,))
        rule = self.rule or ("bridge" if smoothing else "right")
        return self._pays(
            watch="fixings" if dates else f"integral-{rule}",
            settlement="average",
            dates=dates,
            geometric=self.average == "geometric",
            constant=bool(dates) and dates[-1] == 0,
        )


@dataclass(frozen=True)
class Barrier(Payoff):
    """A call or put that a touch of `barrier` knocks out or in, on `monitoring` or continuously.

    A knock-out pays its rebate at the hit; a knock-in that is never hit pays it at maturity.
    """

    strike: Strike
    barrier: float
    knock: str = "down-out"
    rebate: float = 0.0
    monitoring: Sequence[float] | None = None
    _: KW_ONLY
    kind: str = "call"

    def __post_init__(self) -> None:
        knock = self.knock
        if isinstance(knock, str):
            knock = re.sub(r"[-_ ]and(?=[-_ ])", "", knock, flags=re.IGNORECASE)
        self._settle(
            barrier=_checks.real("barrier", self.barrier, above=0),
            knock=_checks.choice("knock", knock, ("down-out", "down-in", "up-out", "up-in")),
            rebate=_checks.real("rebate", self.rebate),
            monitoring=checked_dates("monitoring", self.monitoring),
        )

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        self._need_one_asset(model)
        side = 1.0 if self.knock.startswith("down") else -1.0
        knock_in = self.knock.endswith("in")
        level, dates = self.barrier, self.monitoring
        hit = side * (model.initial_prices[0] - level) <= 0 and (dates is None or dates[0] == 0)
        if hit and knock_in:
            return self._pays()
        if hit:
            level, dates = side * math.inf, (0.0,)
        return self._pays(
            watch=_watch("barrier", dates, smoothing),
            settlement="barrier",
            dates=dates or (),
            side=side,
            level=level,
            knock_in=knock_in,
            rebate=self.rebate,
            constant=hit,
        )


@dataclass(frozen=True)
class Lookback(Payoff):
    """With a strike, a call on the maximum or a put on the minimum.

    Without one the strike floats: a call pays S - minimum, a put maximum - S. `extremum` is the
    running extremum of a seasoned option. S0 always counts, whatever the `monitoring` dates.
    """

    strike: Strike = None
    extremum: float | None = None
    _: KW_ONLY
    kind: str = "call"
    monitoring: Sequence[float] | None = None

    def __post_init__(self) -> None:
        checked = {"strike": None} if self.strike is None else {}
        seasoned = self.extremum is not None
        self._settle(
            extremum=_checks.real("extremum", self.extremum, above=0) if seasoned else None,
            monitoring=checked_dates("monitoring", self.monitoring),
            **checked,
        )

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        self._need_one_asset(model)
        floating = self.strike is None
        side = self._direction if floating else -self._direction
        spot = model.initial_prices[0]
        if self.extremum is not None and side * (self.extremum - spot) > 1e-6 * spot:
            raise ValueError(
                f"extremum must be at {'most' if side > 0 else 'least'} s0 = {spot:g}, as it is "
                f"this option's running {'minimum' if side > 0 else 'maximum'}, "
                f"got {self.extremum!r}"
            )
        return self._pays(
            watch=_watch("extremum", self.monitoring, smoothing),
            settlement="floating" if floating else "extremum",
            dates=self.monitoring or (),
            side=side,
            level=self.extremum or side * math.inf,
        )


@dataclass(frozen=True)
class ZeroCouponBond(Payoff):
    """Pays `face`, discounted along the path: the process is the short rate, not `rate`."""

    face: float = 1.0

    def __post_init__(self) -> None:
        _checks.settle(self, face=_checks.real("face", self.face))

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        if model.traded:
            raise self._refuse(model, "it needs a short rate, such as CIR, IGBM or an SDE")
        return Contract(
            terms=np.array([[-math.inf, self.face, 0.0]]),
            watch="integral-bridge" if smoothing else "integral-right",
            settlement="bond",
        )


def _watch(subject: str, dates: Sequence[float] | None, smoothing: bool) -> str:
    return f"{subject}-{'dates' if dates else 'bridge' if smoothing else 'steps'}"
