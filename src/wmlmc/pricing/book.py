"""The trades of a run: their arguments, their expressions, and what those imply."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from wmlmc import _checks
from wmlmc._labels import Labels, RowNumbers, aligned, by_key, from_mapping, labelled, labels_of
from wmlmc._lazy import lazy
from wmlmc.expressions.expression import JUMPS
from wmlmc.pricing.expectations import bridges_are_sound, graph_of
from wmlmc.pricing.grid import MAX_MATURITY
from wmlmc.pricing.market.horizon import check_maturity
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path, Setting
from wmlmc.pricing.payment import is_value
from wmlmc.pricing.payoff import Combination, Kink, Payoff, as_seen, terms_of, unwrapped
from wmlmc.process import observations as seen
from wmlmc.process.observations import Rule

Book: TypeAlias = Iterable[Payoff] | Mapping[Any, Payoff]


@dataclass
class Leg:
    """One term of a trade, which is a weighted sum of payoffs."""

    weight: float
    payoff: Payoff
    path: Path
    value: Any
    remainder: float = 1.0
    """The share of a rare outcome's size that the leg's control variate leaves."""

    @property
    def spot_widening(self) -> float:
        """How many times wider than usual a wide bump of the spot should be."""
        return 1.0

    def observed(self, kind: type[seen.Observation]) -> list[Any]:
        return [each for each in self.path.observations if isinstance(each, kind)]

    @property
    def rare_outcome(self) -> float | None:
        if not (self.path.observations and self.weight):
            return 0.0
        size = self.payoff.rare_outcome(self.path)
        return None if size is None else abs(self.weight) * self.remainder * size

    @lazy
    def derivatives(self) -> int:
        """How many derivatives the payment has. `continuous` decides if the code is opaque."""
        return self._derivatives(trusting=False)

    @property
    def jumps(self) -> bool:
        """Whether two paths that are close can be paid far apart."""
        promised = self.payoff.continuous and not self.observed(seen.Barrier)
        return not (promised or self.derivatives)

    @property
    def promised_derivatives(self) -> int:
        """The derivatives as release 0.1 counted them, which took `continuous` at its word."""
        return self._derivatives(trusting=True)

    def _derivatives(self, trusting: bool) -> int:
        forecasts, model = self.observed(seen.Forecast), self.path.model
        graph, promise = graph_of(self.value), self.payoff.continuous
        operations = {op for op, _, _ in graph.nodes}
        if promise is False and not forecasts and (trusting or "call" in operations):
            return 0
        if any(is_sharp(each, model) for each in self.observed(seen.Barrier)):
            return 0
        if not any(isinstance(each, seen.Reading | seen.Spot) for each in graph.leaves()):
            return 2
        jumps = (promise is None or not trusting) and bool(operations & JUMPS)
        if self.smoothed_in_vain:
            return int(bool(promise) and not jumps)
        return 0 if jumps else 1 + (0 < len(forecasts) == len(self.path.observations))

    @property
    def smoothed_in_vain(self) -> bool:
        """Whether it reads a forecast that has no variance, and so keeps its kinks and jumps."""
        forecasts = self.observed(seen.Forecast)
        return any(not self.path.model.assets[each.asset].diffusive for each in forecasts)

    @lazy
    def assets(self) -> Sequence[int]:
        """The positions of those that it is on."""
        return as_seen(self.payoff, self.path)[1].positions

    @lazy
    def kinks(self) -> list[Kink]:
        """The price's kinks in the spot. A barrier makes one if it is watched from the start."""
        barriers = self.observed(seen.Barrier)
        watched = [each for each in barriers if each.rule is not Rule.DATES or not min(each.dates)]
        levels = [(each.level, each.side) for each in watched]
        levels += [(each.upper, -1.0) for each in self.observed(seen.Corridor)]
        return [*self.payoff.kinks(self.path), *levels]

    @property
    def reads_spot(self) -> bool:
        return any(isinstance(each, seen.Spot) for each in graph_of(self.value).leaves())

    @lazy
    def first_date(self) -> float:
        """The first date on which the payoff can have a kink. A sum over dates smooths its own."""
        if not self.path.observations:
            return 0.0 if self.reads_spot else self.path.maturity
        spread = seen.Sum | seen.SquaredReturns
        sharp = (each for each in self.path.observations if not isinstance(each, spread))
        dates = (date for each in sharp for date in each.dates if date > 0)
        watched = any(each.rule is not Rule.DATES for each in self.path.observations)
        return min([self.path.maturity, *dates, *(self.path.model.ex_dates if watched else ())])


def first_in_reach(leg: Leg) -> float:
    """Return `Leg.first_date`, counting a barrier only once it is within one deviation."""
    model, dates = leg.path.model, [leg.path.maturity]
    for each in leg.path.observations:
        later = sorted({date for date in each.dates if date > 0})
        if type(each) is seen.Barrier and later:
            gap = abs(math.log(max(each.level, 1e-300) / model.initial_prices[each.asset]))
            later = (
                later[bisect_left(later, gap, key=model.assets[each.asset].spread) :] or later[-1:]
            )
        dates += later[:1]
    return min(dates)


def checked_trades(model: Any, payoff: Any, maturity: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """Return one payoff or a book of them, the maturity or maturities, and a book's labels."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a wmlmc model, such as GBM(...), got {model!r}")
    if isinstance(payoff, Payoff):
        maturity = _checked_maturity(maturity)
        check_maturity(model, maturity)
        return payoff.matched_to(model), maturity, ()
    trades, labels = _checked_book(payoff, model)
    maturity = _checked_maturities(maturity, payoff, len(labels))
    check_maturity(model, np.max(maturity))
    return trades, maturity, labels


def output_keys(model: Model, payoff: Any, maturity: Any, trades: int) -> tuple[Labels, ...]:
    """Return what the outputs can be listed by: trades, strikes or assets. See `Hierarchy.keys`."""
    names = tuple(payoff) if isinstance(payoff, Mapping) else labels_of(payoff)
    found = (
        names or labels_of(maturity) or RowNumbers(range(trades)),
        listed_strikes(payoff),
        model.labels,
    )
    return tuple(filter(None, found))


def listed_strikes(payoff: Any) -> tuple[float, ...]:
    """Return the strikes that a payoff lists, if all of its parts that list any agree."""
    if not isinstance(payoff, Payoff):
        return ()
    if isinstance(strikes := getattr(payoff, "strike", None), tuple):
        return strikes
    if isinstance(payoff, Combination):
        found = set(filter(None, (listed_strikes(each) for _, each in payoff.terms)))
        return found.pop() if len(found) == 1 else ()
    return listed_strikes(getattr(payoff, "payoff", None))


def _checked_book(book: Any, model: Model) -> tuple[tuple[Payoff, ...], tuple[str, ...]]:
    """Return the trades and their labels: each one's key, or else its position and kind."""
    if not isinstance(book, Iterable) or isinstance(book, str | bytes | Set):
        raise TypeError(
            f"payoff must be a wmlmc payoff, such as European(...), or a list of them, got {book!r}"
        )
    keyed = hasattr(book, "items")
    entries = list(book.items() if keyed else enumerate(book))  # type: ignore[attr-defined]
    if not entries:
        raise ValueError(f"a book must hold at least one payoff, got {book!r}")
    trades = []
    for position, (_, trade) in enumerate(entries):
        with naming(f"trade {position}"):
            if not isinstance(trade, Payoff):
                raise TypeError(
                    f"payoff must be a wmlmc payoff, such as European(...), got {trade!r}"
                )
            trades.append(trade.matched_to(model))
    labels = (
        str(key) if keyed else f"{key} {type(unwrapped(trade)).__name__}" for key, trade in entries
    )
    return tuple(trades), tuple(labels)


def checked_controls(controls: Any, model: Model) -> tuple[tuple[Payoff, float], ...]:
    try:
        pairs = [(payoff.matched_to, mean) for payoff, mean in controls]
    except (AttributeError, TypeError, ValueError):
        raise TypeError(
            f"controls must be pairs of a payoff and its known price, got {controls!r}"
        ) from None
    return tuple(
        (matched_to(model), _checks.real(f"the price of controls[{k}]", mean))
        for k, (matched_to, mean) in enumerate(pairs)
    )


def _checked_maturity(maturity: Any, name: str = "maturity") -> float:
    return _checks.years(name, maturity, at_least=0, at_most=MAX_MATURITY)


def _checked_maturities(maturity: Any, book: Any, trades: int) -> float | tuple[float, ...]:
    """A mapping or a pandas Series is matched to the book's index or keys, if it has any."""
    if isinstance(maturity, Mapping):
        keys = labels_of(from_mapping(book)) or tuple(range(trades))
        maturity = by_key("maturity", from_mapping(maturity), "the trades", keys)
    if isinstance(maturity, str) or not (isinstance(maturity, Sequence) or np.ndim(maturity)):
        return _checked_maturity(maturity)
    if len(maturity) != trades:
        raise ValueError(
            f"maturity must be one number or {trades}, one a trade, got {len(maturity)}"
        )
    if isinstance(book, Mapping):
        book = labelled(book.values(), tuple(book))
    _, (_, ordered) = aligned(payoff=book, maturity=maturity)
    return tuple(_checked_maturity(each, f"maturity[{k}]") for k, each in enumerate(ordered))


def named_trades(book: Any, maturity: Any) -> Iterator[tuple[str, Payoff, float]]:
    """Yield each of `checked_trades` with its name in messages and its maturity."""
    for position, trade in enumerate(book):
        yield (
            f"trade {position}",
            trade,
            maturity if isinstance(maturity, float) else maturity[position],
        )


def is_sharp(barrier: seen.Barrier, model: Model) -> bool:
    """Return whether a barrier makes a payment jump. A bridge is smooth but for a last dividend."""
    return barrier.rule is not Rule.BRIDGE or model.drops_at(*barrier.dates)


def is_certain(trade: Sequence[Leg]) -> bool:
    """Return whether no noise smooths the trade's kinks, as when its barrier has been hit."""
    path = trade[0].path
    if not path.maturity or path.model.deterministic:
        return True
    return not any(leg.path.observations for leg in trade) and any(x.reads_spot for x in trade)


def legs_of(trade: Payoff, setting: Setting, maturity: float, name: str = "") -> list[Leg]:
    legs = []
    for weight, payoff in terms_of(trade):
        path = Path(setting, maturity, name)
        value = _checked_value(payoff, path)
        if not bridges_are_sound(value, path):
            path = Path(setting._replace(bridged=()), maturity, name)
            value = _checked_value(payoff, path)
        if name and isinstance(value, list):
            raise ValueError(
                f"a trade in a book must have one strike, got {len(value)}: list a trade for each, "
                "which costs no more"
            )
        legs.append(Leg(weight, payoff, path, value))
    return legs


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Begin an argument error's message with the trade's name, if it has one."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not name:
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}: {error}") from error


def _checked_value(payoff: Payoff, path: Path) -> Any:
    value = payoff.value(path)
    if not is_value(value):
        raise TypeError(
            f"{type(payoff).__name__}.value must return an expression of the path, or a list of "
            f"them, got {value!r:.200}"
        )
    return value
