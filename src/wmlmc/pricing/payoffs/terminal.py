"""Payoffs on prices at maturity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.program import Contract
from wmlmc.pricing.model import Model
from wmlmc.pricing.payoff import Payoff, Strike


@dataclass(frozen=True)
class _Struck(Payoff):
    strike: Strike
    kind: str = "call"

    def __post_init__(self) -> None:
        self._settle()


class European(_Struck):
    """Pays (S - strike)+, or (strike - S)+ for a put."""

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        self._need_one_asset(model)
        return self._pays()


@dataclass(frozen=True)
class Digital(Payoff):
    """Pays `cash` if S ends above the strike, or below it for a put."""

    strike: Strike
    cash: float = 1.0
    _: KW_ONLY
    kind: str = "call"

    continuous = False

    def __post_init__(self) -> None:
        self._settle(cash=_checks.real("cash", self.cash))

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        self._need_one_asset(model)
        return self._pays(0.0, self.cash)


class AssetOrNothing(_Struck):
    """Pays S if it ends above the strike, or below it for a put."""

    continuous = False

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        self._need_one_asset(model)
        return self._pays(1.0)


@dataclass(frozen=True)
class Basket(Payoff):
    """A call or put on the weighted sum of the assets. Weights (1, -1) make a spread."""

    strike: Strike
    weights: Sequence[float]
    kind: str = "call"

    def __post_init__(self) -> None:
        self._settle(weights=_checks.reals("weights", self.weights))

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        assets = len(model.initial_prices)
        if len(self.weights) != assets:
            raise self._refuse(
                model, f"weights must number {assets}, one an asset, got {len(self.weights)}"
            )
        return self._pays(settlement="basket", weights=np.array(self.weights))


class _Ranked(_Struck):
    side: ClassVar[float]

    def contract(self, model: Model, maturity: float, smoothing: bool) -> Contract:
        if not model.several:
            raise self._refuse(model, "it needs several assets, as MultiGBM has")
        return self._pays(settlement="ranked", side=self.side)


class BestOf(_Ranked):
    """A call or put on the highest price."""

    side = -1.0


class WorstOf(_Ranked):
    """A call or put on the lowest price."""

    side = 1.0
