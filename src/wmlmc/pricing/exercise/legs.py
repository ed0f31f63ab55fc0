"""A right as a leg of a trade. Its value on each path is supplied by the kernels of exercise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Expression, leaf, operation
from wmlmc.expressions.graph import Graph
from wmlmc.pricing.book import Leg, legs_of
from wmlmc.pricing.exercise.rights import Exercisable, OfPrices, paid_at_maturity
from wmlmc.pricing.expectations import observed_range
from wmlmc.pricing.grid import base_grid
from wmlmc.pricing.path import Path, Setting
from wmlmc.pricing.payoff import Combination, On, Payoff, as_seen, terms_of, unwrapped
from wmlmc.pricing.payoffs.option import Option
from wmlmc.pricing.payoffs.path_dependent import ZeroCouponBond
from wmlmc.pricing.payoffs.path_payoff import PathPayoff
from wmlmc.process import observations as seen

FEWEST_DATES, DATES_A_YEAR, MOST_BASE_DATES = 8, 2, 64
"""These set how many dates an American has on level 0."""
AMERICAN_DATES = 256
"""An American counts as having this many dates when its bumps are sized."""
SPOT_WIDENING = 6.0
"""The spot's bumps are this many times those of a digital that expires on the first date."""


@dataclass(kw_only=True)
class RightLeg(Leg):
    """Its path ends on the last exercise date. In its expressions, leaf `k` is asset k's price."""

    dates: tuple[float, ...] | None
    """An American has none. It may be exercised after every step, so each level adds dates."""
    payments: list[Any]
    """What exercise pays, for each strike."""
    features: list[Any]
    size: float
    """The size of a rare payment."""
    watched: Sequence[int]
    """The assets whose state its rule may look at."""

    @property
    def derivatives(self) -> int:
        """A bump changes the date on which some paths stop, so it must be wide."""
        return 0

    @property
    def jumps(self) -> bool:
        """A path that stops on another date is paid about the same, once it is hedged."""
        return False

    @property
    def first_date(self) -> float:
        """The price curves most near the exercise boundary, but less than on the first date."""
        return math.sqrt(self.path.maturity * self._first_choice)

    @property
    def spot_widening(self) -> float:
        """A path whose date changes is off by the rule's error, so narrow bumps are noisy."""
        return max(1.0, SPOT_WIDENING * math.sqrt(self._first_choice / self.first_date))

    @property
    def _first_choice(self) -> float:
        return min(filter(None, self.dates or [self.path.maturity / AMERICAN_DATES]))

    @property
    def built_in(self) -> bool:
        """Whether the library wrote all that the rule reads."""
        right: Any = self.payoff
        kinds = map(type, map(unwrapped, (right.payoff, *right.features)))
        return all(issubclass(x, Option) and x.__module__.startswith("wmlmc.") for x in kinds)

    @property
    def usual_steps(self) -> int:
        dates = min(MOST_BASE_DATES, math.ceil(DATES_A_YEAR * self.path.maturity))
        return 1 if self.dates else max(FEWEST_DATES, dates)


def legs_with_rights(
    trade: Payoff, setting: Setting, maturity: float, name: str, numbers: Iterator[int]
) -> list[Leg]:
    """Split a trade as `legs_of` does. Each strike of a right takes the next of `numbers`."""
    legs, terms = list[Leg](), terms_of(trade)
    if not any(isinstance(unwrapped(term), Exercisable) for _, term in terms):
        return legs_of(trade, setting, maturity, name)
    for weight, term in terms:
        right, path = as_seen(term, Path(setting, maturity, name))
        if isinstance(right, Exercisable) and right.last_date(path):
            legs.append(_right_leg(weight, right, path, numbers))
        else:
            legs += legs_of(Combination(((weight, term),)), setting, maturity, name)
    return legs


def add_american_dates(rights: Sequence[RightLeg], base_steps: int, horizon: float) -> None:
    """Give the base grid enough steps within the life of each American that ends early."""
    dates = [date for leg in rights for date in leg.path.dates]
    for leg in sorted(rights, key=lambda leg: leg.path.maturity):
        if not leg.dates and leg.path.maturity < horizon:
            added = base_grid(leg.path.maturity, min(base_steps, leg.usual_steps), dates).tolist()
            leg.path.dates += added
            dates += added


def paid_at(payment: Any, prices: FloatArray) -> FloatArray:
    """Return what exercise pays at `prices`, whose first axis is of the assets."""
    paid = Graph([payment]).evaluate(prices.reshape(len(prices), -1).__getitem__)[0]
    return np.reshape(np.maximum(paid, np.zeros(prices[0].size)), prices.shape[1:])


def _right_leg(weight: float, right: Exercisable, whole: Path, numbers: Iterator[int]) -> RightLeg:
    dates, last = right.dates(whole), right.last_date(whole)
    plain = Path(whole.setting._replace(smoothing=False), last, whole.name)
    value = paid_at_maturity(right.payoff, plain)
    if whole.name and isinstance(value, list):
        raise ValueError("a trade in a book must have one strike: list a trade for each")
    payments = _of_prices(value, plain, "payoff")
    _check_paid_on_exercise(right.payoff, plain, dates[0] if dates else 0.0, whole.maturity)
    features = []
    for k, feature in enumerate(right.features):
        features += _of_prices(paid_at_maturity(feature, plain), plain, f"features[{k}]")
    if len(features) > len(right.features):
        raise ValueError("features must each have one strike: list a feature for each")
    size = right.payoff.rare_outcome(plain) if isinstance(right.payoff, Payoff) else None
    if size is None:
        size = observed_range(value, plain) or max(map(abs, plain.model.initial_prices))

    path, supplied = Path(whole.setting._replace(bridged=(0,), subset=None), last, whole.name), []
    path.dates += dates or (last,)
    for payment in payments:
        # Missing the best moment costs about a step, or its root if the payoff has a peak.
        order = math.inf if dates else 0.5 if _has_peak(payment, path) else 1.0
        observation = seen.Supplied((last,), seen.Rule.STEPS, 0, next(numbers), order)
        supplied.append(path._read(observation, "value"))
    value = supplied if isinstance(value, list) else supplied[0]
    terms = terms_of(right.payoff) if isinstance(right.payoff, Payoff) else ()
    named = whole.setting.subset or any(isinstance(term, On) for _, term in terms)
    watched: Sequence[int] = path.positions
    if named and path.model.loadings is not None:  # An asset's future depends on no other's state.
        watched = sorted(Graph([*payments, *features]).leaves()) or whole.positions
    return RightLeg(
        *(weight, right, path, value),
        dates=dates,
        payments=payments,
        features=features,
        size=size,
        watched=watched,
    )


def _of_prices(value: Any, path: Path, name: str) -> list[Any]:
    """Rewrite what is paid at the path's maturity as undiscounted functions of the prices then."""
    graph, built = Graph(value if isinstance(value, list) else [value]), list[Any]()
    for op, operands, label in graph.nodes:
        given = [built[operand] for operand in operands]
        if op == "leaf":
            built.append(_read(label, path, name))
        elif op == "multiply":
            built.append(given[0] * given[1])  # This drops a factor of 1.
        else:
            built.append(label if op == "constant" else Expression(op, tuple(given), label))
    return [built[output] for output in graph.outputs]


def _read(label: Any, path: Path, name: str) -> Any:
    observation: Any = getattr(label, "observation", None)
    if isinstance(label, seen.Discount) and label.time == path.maturity:
        return 1.0
    if type(observation) in (seen.Price, seen.Deflator) and observation.dates == (path.maturity,):
        if type(observation) is seen.Deflator:
            return 1.0
        price = leaf(observation.asset)
        return operation("log", price) if observation.log else price
    raise ValueError(
        f"{name} must depend on the prices at exercise alone, as European, Digital, Basket, BestOf "
        f"and WorstOf do, got one that reads a {type(observation or label).__name__} of the path"
    )


def _check_paid_on_exercise(payoff: OfPrices, path: Path, first: float, maturity: float) -> None:
    """Refuse a payoff with dates of its own, since exercise would silently move them."""
    earlier = Path(path.setting, first or path.maturity / 2, path.name)

    def formula(term: Payoff, at: Path) -> list[Any]:
        return Graph(_of_prices(term.value(at), at, "payoff")).nodes

    for _, term in terms_of(payoff) if isinstance(payoff, Payoff) else ():
        if isinstance(unwrapped(term), PathPayoff):  # Its date is known to be ignored.
            continue
        try:
            dated = formula(term, earlier) != formula(term, path)
        except ValueError:
            dated = True
        if dated or (isinstance(unwrapped(term), ZeroCouponBond) and first < maturity):
            raise ValueError(
                "payoff must be paid on exercise and depend on the prices then alone, got "
                f"{term!r:.200}, which has a date of its own"
            )


def _has_peak(payment: Any, path: Path) -> bool:
    """Look for a jump or a concave kink along a few lines through the spot.

    A comparison in the expression would prove nothing.
    """
    slopes = np.random.default_rng(0).uniform(-1, 1, (path.assets, 4, 1))
    slopes[:, 0] = 1.0
    spreads = [min(1.0, each.spread(path.maturity)) for each in path.model.assets]
    shifts = np.reshape(spreads, (-1, 1, 1)) * slopes * np.linspace(-4, 4, 1025)
    paid = paid_at(payment, np.reshape(path.model.initial_prices, (-1, 1, 1)) * np.exp(shifts))
    curvature = np.diff(paid, 2)
    nearby = np.maximum(abs(curvature[:, :-6]), abs(curvature[:, 6:]))
    return bool((-curvature[:, 3:-3] > 4 * nearby + 1e-9 * paid[:, 4:-4]).any())
