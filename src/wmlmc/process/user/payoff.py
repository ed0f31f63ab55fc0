"""The user's payoff, from observed prices to a discounted value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.process.user.calls import call, is_jitted, numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class UserPayoff:
    """Its prices have a row for each date and asset. Its discounts end with the maturity's."""

    name: str
    function: Any
    shape: tuple[int, ...]
    """Of one path's prices, as the function takes them."""

    def evaluate(self, observed: FloatArray, discounts: FloatArray) -> list[FloatArray]:
        """As the function of a `Call`. Random discounts are no scalars, and follow the prices."""
        if not len(discounts):
            observed, discounts = np.split(observed, [-self.shape[0] - 1])
        with np.errstate(all="ignore"):
            values: FloatArray = self.discounted(observed, discounts)
        if not np.isfinite(values).all():
            lane = np.isfinite(values).argmin()
            path = observed[:, lane].reshape(self.shape).squeeze()
            prices = np.array2string(path, threshold=24, separator=", ")
            raise SamplingError(f"{self.name} returned {values[lane]} for the prices {prices}")
        return [values]

    def discounted(self, observed: Any, discounts: Any) -> Any:
        """The values at time 0, unchecked, for numbers or expressions."""
        dates, paths = self.shape[0], observed.shape[1]
        # A copy, which the function may write to. NumPy is fastest with each date contiguous.
        prices = observed.T.reshape(paths, *self.shape)
        prices = prices.copy("C" if is_jitted(self.function) else "K")
        paid = numbers(self.name, call(self.name, self.function, prices), prices)
        if paid.shape == (paths,):
            return paid * (discounts[-1:] if discounts.ndim == 1 else discounts[-1])
        if paid.shape == (paths, dates):
            return (paid * discounts[:-1].T).sum(axis=1)
        raise SamplingError(
            f"{self.name} must return shape {(paths,)}, or {(paths, dates)} for cash flows on the "
            f"dates, for prices of shape {prices.shape}, got shape {paid.shape}"
        )
