"""Payoffs on prices at maturity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from typing import ClassVar, Self

from wmlmc import _checks
from wmlmc._labels import from_mapping, in_order_of, labelled, labels_of
from wmlmc.expressions.expression import operation
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path
from wmlmc.pricing.payment import Payment
from wmlmc.pricing.payoffs.option import Option, Strike, need_one_asset


@dataclass(frozen=True)
class _Struck(Option):
    strike: Strike
    kind: str = "call"

    def __post_init__(self) -> None:
        self._settle()


class European(_Struck):
    """Pays (S - strike)+, or (strike - S)+ for a put."""

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        return self._at_maturity(lambda strike: path.vanilla(strike, self.kind))


@dataclass(frozen=True)
class Digital(Option):
    """Pays `cash` if S ends above the strike, or below it for a put."""

    strike: Strike
    cash: float = 1.0
    _: KW_ONLY
    kind: str = "call"

    continuous = False

    def __post_init__(self) -> None:
        self._settle(cash=_checks.real("cash", self.cash))

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        return self._at_maturity(lambda strike: path.binaries(strike, self.kind)[1] * self.cash)

    def rare_outcome(self, path: Path) -> float:
        return abs(self.cash)


class AssetOrNothing(_Struck):
    """Pays S if it ends above the strike, or below it for a put."""

    continuous = False

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        need_one_asset(self, path)
        return self._at_maturity(lambda strike: path.binaries(strike, self.kind)[0])

    def rare_outcome(self, path: Path) -> float:
        return self._largest_strike + super().rare_outcome(path)


@dataclass(frozen=True)
class Basket(Option):
    """A call or put on the weighted sum of the assets. Weights (1, -1) make a spread.

    A mapping or a pandas Series of weights is matched to the model's labels.
    """

    strike: Strike
    weights: Sequence[float]
    kind: str = "call"

    def __post_init__(self) -> None:
        given = from_mapping(self.weights)
        self._settle(weights=labelled(_checks.reals("weights", given), labels_of(given)))

    def matched_to(self, model: Model) -> Self:
        weights = in_order_of(model.s0, "weights", self.weights)
        return replace(self, weights=weights) if weights else self

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        if len(self.weights) != path.assets:
            raise self.refusal(
                path, f"weights must number {path.assets}, one an asset, got {len(self.weights)}"
            )
        parts = [weight * path.price(asset=asset) for asset, weight in enumerate(self.weights)]
        return self._on(sum(parts[1:], parts[0]))

    def rare_outcome(self, path: Path) -> float:
        unbounded = self.kind == "call" or min(self.weights) < 0
        return math.fsum(map(abs, self.weights)) * self._rare_excess(path, unbounded)


class _Ranked(_Struck):
    _choice: ClassVar[str]

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        if not path.setting.model.several:
            raise self.refusal(path, "it needs several assets, as MultiGBM has")
        prices = [path.price(asset=asset) for asset in range(path.assets)]
        return self._on(reduce(partial(operation, self._choice), prices))


class BestOf(_Ranked):
    """A call or put on the highest price."""

    _choice = "maximum"


class WorstOf(_Ranked):
    """A call or put on the lowest price."""

    _choice = "minimum"
