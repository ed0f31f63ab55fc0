"""The user's own payoff."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import function_name
from wmlmc._kernels.user.calls import checked_function
from wmlmc._kernels.user.payoff import UserPayoff
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.pricing.path import Path
from wmlmc.pricing.payoff import Payoff, Value
from wmlmc.process.program import SAME_TIME


@dataclass(frozen=True, repr=False)
class PathPayoff(Payoff):
    """Pays `function(prices)`, a NumPy-style function of the prices on `dates`.

    `prices` has shape `(n, dates)`, or `(n, dates, assets)` for a model of several. The function
    returns shape `(n,)`, paid at maturity, or `(n, dates)`, each column paid on its date.

    Parameters
    ----------
    continuous
        True promises that the payment never jumps as the prices vary. That makes Greeks cheaper
        if the function cannot be traced; a trace shows its own jumps.
    scale
        The size of a rare outcome. With it, a payoff that is zero in every sample gets a finite
        error bar. 0 says that a variance of zero can be believed. Under a model with jumps it is
        raised to what one large jump does to the payment.
    jit
        As for `SDE`.
    """

    function: Callable[..., Any]
    dates: Sequence[float]
    _: KW_ONLY
    continuous: bool = False
    scale: float | None = None
    jit: bool | None = None

    def __post_init__(self) -> None:
        checked_function("function", self.function, "prices")
        # Sorting would silently reorder the function's columns.
        dates = _checks.increasing("dates", _checks.times("dates", self.dates, at_least=0))
        _checks.settle(
            self,
            dates=dates,
            continuous=_checks.flag("continuous", self.continuous),
            scale=None if self.scale is None else _checks.real("scale", self.scale, at_least=0),
            jit=None if self.jit is None else _checks.flag("jit", self.jit),
        )

    def __repr__(self) -> str:
        return (
            f"PathPayoff({function_name(self.function)}, {self.dates!r}, "
            f"continuous={self.continuous!r}, scale={self.scale!r})"
        )

    def value(self, path: Path) -> Value:
        from wmlmc._kernels.user.compilation import payoff_expression

        dates, assets, model = self.dates, range(path.assets), path.model
        prices = [path.price(date, asset) for date in dates for asset in assets]
        gaps = (min(later, path.maturity) - earlier for earlier, later in pairwise(dates))
        if any(gap <= SAME_TIME * path.maturity for gap in gaps):
            raise ValueError(f"dates must differ by more than rounding, got {dates!r}")
        discounts = [*map(path.discount, dates), path.discount()]
        jit = False if path.setting.interpreted else self.jit
        value: Value = payoff_expression(
            self._user(path), prices, discounts, model.initial_prices, jit
        )
        return value

    def rare_outcome(self, path: Path) -> float | None:
        return self.scale and max(self.scale, self._moved_by_a_jump(path))

    def _user(self, path: Path) -> UserPayoff:
        return UserPayoff(
            name=f"the payoff function of {path.name}" if path.name else "the payoff function",
            function=self.function,
            shape=(len(self.dates), path.assets) if path.model.several else (len(self.dates),),
        )

    def _moved_by_a_jump(self, path: Path) -> float:
        """How far one large jump moves the payment on a flat path. `scale` seldom allows for it."""
        up, down = (path.model.jump_size(upward) for upward in (True, False))
        if not (up or down):
            return 0.0
        dates = np.arange(len(self.dates))
        later = dates[:, None] >= dates[:: 1 + len(dates) // 16]
        factors = 1 + np.hstack([0.0 * later[:, :1], up * later, -down * later])
        prices = np.kron(factors, np.array(path.model.initial_prices)[:, None])
        with np.errstate(all="ignore"), suppress(SamplingError):  # sampling will say what failed
            paid = self._user(path).discounted(prices, np.ones(len(dates) + 1))
            return float(abs(paid - paid[0]).max(initial=0.0, where=np.isfinite(paid - paid[0])))
        return 0.0
