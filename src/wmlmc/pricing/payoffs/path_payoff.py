"""The user's own payoff."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray, function_name
from wmlmc.expressions.derivatives import Reversal, moving
from wmlmc.expressions.expression import Expression, leaf
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.pricing.path import Path
from wmlmc.pricing.payment import Payment, Value
from wmlmc.pricing.payoff import Payoff
from wmlmc.process.observations import Discount, Reading, Spot
from wmlmc.process.program import SAME_TIME
from wmlmc.process.user.calls import checked_function
from wmlmc.process.user.payoff import UserPayoff

TEST_PATHS = 512
"""A column is tested on this many paths for any dependence on the prices after its date."""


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
        """The function is compiled together with its discounts, so that it is called only once."""
        value: Value = self._discounted(path, [*map(path.discount, self.dates), path.discount()])
        return value

    def cash_flows(self, path: Path) -> Sequence[Payment]:
        """The value is linear in the discount factors, and each amount is its slope in one."""
        dates = [*map(path.date, self.dates), path.maturity]
        graph = Graph([self._discounted(path, [leaf(Discount(date)) for date in dates])])
        if any(op == "call" for op, _, _ in graph.nodes):
            columns = np.ndim(self.function(self._test_prices(path))) == 2
            paid = dates[:-1] if columns else dates[-1:]
            amounts = {date: _with_one_discount(graph, date) for date in paid}
        else:
            reversal = Reversal(graph, moving(graph, lambda x: type(x) is Discount), careful=False)
            slopes = reversal.adjoints({graph.outputs[0]: 1.0})
            amounts = {graph.nodes[node][2].time: slope for node, slope in slopes.items()}
        payments = [self._without_foresight(amounts[at], at, path) for at in sorted(amounts)]
        return payments or [Payment(0.0)]

    def rare_outcome(self, path: Path) -> float | None:
        return self.scale and max(self.scale, self._moved_by_a_jump(path))

    def _discounted(self, path: Path, discounts: Sequence[Expression]) -> Any:
        from wmlmc.process.user.compilation import payoff_expression

        dates, assets = self.dates, range(path.assets)
        prices = [path.price(date, asset) for date in dates for asset in assets]
        gaps = (min(later, path.maturity) - earlier for earlier, later in pairwise(dates))
        if any(gap <= SAME_TIME * path.maturity for gap in gaps):
            raise ValueError(f"dates must differ by more than rounding, got {dates!r}")
        jit = False if path.setting.interpreted else self.jit
        spots = path.model.initial_prices
        return payoff_expression(self._user(path), prices, discounts, spots, jit)

    def _without_foresight(self, amount: Any, date: float, path: Path) -> Payment:
        """Return the payment with later prices held at those of its date, if that changes nothing.

        A column can read later prices without depending on them, as all do in an untraced function.
        """
        payment = Payment(amount, date)
        if payment.known <= date:
            return payment

        own = path.positions.index

        def held(label: Any) -> Expression | None:
            late = type(label) is Reading and label.observation.dates[0] > date
            return path.price(date, own(label.observation.asset)) if late else None

        prices = self._test_prices(path).reshape(TEST_PATHS, len(self.dates), -1)
        columns = {path.date(each): at for at, each in enumerate(self.dates)}

        def tested(label: Any) -> Any:
            if type(label) is Spot:
                return path.model.initial_prices[own(label.asset)]
            return prices[:, columns[label.observation.dates[0]], own(label.observation.asset)]

        (blind,) = Graph([amount]).rewritten(held)
        before, after = Graph([amount, blind]).evaluate(tested)
        return Payment(blind, date) if np.allclose(before, after, rtol=1e-12, atol=0) else payment

    def _test_prices(self, path: Path) -> FloatArray:
        """Return arguments for the function: random walks of every size, from calm to wild."""
        shape, rng = self._user(path).shape, np.random.default_rng(0)
        moves = rng.standard_normal((TEST_PATHS, shape[0], path.assets)) / shape[0] ** 0.5
        logs = np.geomspace(0.01, 2, TEST_PATHS)[:, None, None] * moves.cumsum(axis=1)
        return np.reshape(path.model.initial_prices * np.exp(logs), (TEST_PATHS, *shape))

    def _user(self, path: Path) -> UserPayoff:
        return UserPayoff(
            name=f"the payoff function of {path.name}" if path.name else "the payoff function",
            function=self.function,
            shape=(len(self.dates), path.assets) if path.model.several else (len(self.dates),),
        )

    def _moved_by_a_jump(self, path: Path) -> float:
        """Return how far one large jump moves the payment on a flat path. `scale` may omit it."""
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


def _with_one_discount(graph: Graph, date: float) -> Any:
    """Return the graph's output, with a discount factor of 1 on `date` and 0 on all others."""
    return graph.rewritten(lambda x: float(x.time == date) if type(x) is Discount else None)[0]
