"""The user's payoff, from observed prices to a discounted value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.user.calls import call, is_jitted, numbers
from wmlmc.multilevel.exceptions import SamplingError

NAME = "the payoff function"


@dataclass(frozen=True, eq=False, kw_only=True)
class UserPayoff:
    """What `Contract.function` holds."""

    function: Any
    several: bool
    """Whether the function's prices have an axis of assets."""
    scale: float | None
    jit: bool | None

    def evaluate(self, observed: FloatArray, discounts: FloatArray) -> FloatArray:
        """Values at time 0, from prices `(dates, assets, n)` and `Program.date_discounts`."""
        with np.errstate(all="ignore"):
            values: FloatArray = self.discounted(observed, discounts)
        if not np.isfinite(values).all():
            lane = np.isfinite(values).argmin()
            prices = np.array2string(observed[..., lane].squeeze(), threshold=24, separator=", ")
            raise SamplingError(f"{NAME} returned {values[lane]} for the prices {prices}")
        return values

    def discounted(self, observed: Any, discounts: Any) -> Any:
        """`evaluate`, unchecked, for numbers or symbols."""
        dates, _, paths = observed.shape
        prices = observed.transpose(2, 0, 1) if self.several else observed[:, 0].T
        # A copy, which the function may write to. NumPy is fastest with each date contiguous.
        prices = prices.copy("C" if is_jitted(self.function) else "K")
        paid = numbers(NAME, call(NAME, self.function, prices), prices)
        if paid.shape == (paths,):
            return paid * discounts[-1:]
        if paid.shape == (paths, dates):
            return (paid * discounts[:-1]).sum(axis=1)
        raise SamplingError(
            f"{NAME} must return shape {(paths,)}, or {(paths, dates)} for cash flows on the "
            f"dates, for prices of shape {prices.shape}, got shape {paid.shape}"
        )
