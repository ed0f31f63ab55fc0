"""What the pricer asks of a payoff."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.program import Contract
from wmlmc.pricing.model import Model

Strike: TypeAlias = Any
"""A number, or a sequence of them to price from the same paths."""


@dataclass(frozen=True)
class Payoff(ABC):
    """A payment at maturity. The defaults here suit a call or put with `strike` and `kind`."""

    continuous: ClassVar[bool] = True
    """False if the payment jumps as the path varies."""

    if TYPE_CHECKING:

        def __getattr__(self, field: str) -> Any: ...

    @abstractmethod
    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        """Describe the payoff to the kernels, or refuse a model that it does not fit."""

    def matched_to(self, model: Model) -> Self:
        """The same payoff, with anything that it holds by label in the model's order of assets."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the price: `()` for one strike."""
        strike = getattr(self, "strike", None)
        return (len(strike),) if isinstance(strike, tuple) else ()

    def _settle(self, **checked: Any) -> None:
        """Store the checked fields, along with the strike and the kind."""
        if "strike" not in checked:
            single = type(self.strike) in (float, int) or np.ndim(self.strike) == 0
            checked["strike"] = (_checks.real if single else _checks.reals)("strike", self.strike)
        _checks.settle(self, kind=_checks.choice("kind", self.kind, ("call", "put")), **checked)

    @property
    def _direction(self) -> float:
        return 1.0 if self.kind == "call" else -1.0

    def _pays(self, slope: float | None = None, cash: float = 0.0, **description: Any) -> Contract:
        """A contract that pays `slope * underlying + cash` in the money; by default, the excess."""
        sign = self._direction
        strikes = self.strike if self.shape else (self.strike or 0.0,)
        terms = [(k, sign, -sign * k) if slope is None else (k, slope, cash) for k in strikes]
        return Contract(terms=np.array(terms), direction=sign, **description)

    def _refuse(self, model: Model, reason: str) -> ValueError:
        return ValueError(
            f"{type(self).__name__} cannot be priced under {type(model).__name__}: {reason}"
        )

    def _need_one_asset(self, model: Model) -> None:
        if model.several and len(model.initial_prices) > 1 and not model.leading_asset:
            raise self._refuse(
                model, "it is an option on one asset; use Basket, BestOf or WorstOf for several"
            )


def checked_dates(name: str, value: Any) -> tuple[float, ...] | None:
    """Sorted times in years, or None for continuous observation."""
    if value is None:
        return None
    return tuple(sorted(_checks.times(name, value, at_least=0)))
