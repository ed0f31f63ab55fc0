"""Option quotes, in the forms in which markets publish them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._warnings import InputWarning, warn
from wmlmc.pricing.implied.chain import Chain, implied_quotes
from wmlmc.pricing.implied.columns import check_expiries, check_vols, read_columns
from wmlmc.pricing.implied.deltas import DeltaQuotes
from wmlmc.pricing.implied.forwards import Market, checked_rate
from wmlmc.pricing.implied.smiles import Indices, Smiles
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import TermStructure, integral_of

SAME_FORWARD = 0.01
"""An expiry's rows may give forwards that differ by this share, as they are not read at once."""
OTHER_FORWARD = 0.02
"""In deviations: a model whose forward is so far from the quotes' misses their prices by 2.5%."""


@dataclass(frozen=True, eq=False, repr=False)
class Quotes:
    """A long table of Black volatilities, with an entry a quote, in any order.

    Parameters
    ----------
    times, strikes
        Expiries are in years. Any column may be one value that serves every quote.
    vols
        By default, halfway between `bid` and `ask`. NaN marks a gap.
    bid, ask
        Volatilities too. A quote with a wider spread matters less to a fit.
    forwards
        The forward price at each quote's expiry.
    """

    times: Any
    strikes: Any
    vols: Any = None
    _: KW_ONLY
    bid: Any = None
    ask: Any = None
    forwards: Any = None

    _stale: ClassVar[Smiles | None] = None
    """The rows of a chain that were left out for arbitrage, which a figure shows."""

    if TYPE_CHECKING:
        left_out: ClassVar[dict[str, int]]
        """How many rows of the source gave no quote, by reason."""
        rows: ClassVar[Indices]
        """Each quote's position in the source, such as the chain of `from_prices`."""
        _names: ClassVar[Sequence[str]]
        """Each quote in the source's own numbers, unless those are the volatilities."""

    def __post_init__(self) -> None:
        if (self.bid is None) != (self.ask is None) or (self.vols is None and self.bid is None):
            given = [name for name in ("vols", "bid", "ask") if getattr(self, name) is not None]
            raise TypeError(f"Quotes needs vols, or both bid and ask, or all three, got {given}")
        columns = read_columns(**vars(self))
        times = columns["times"]
        _checks.refuse_any("times", times, times <= 0, "hold numbers > 0")
        check_expiries(times)
        left_out, names = dict[str, int](), list[str]()
        if "bid" in columns:
            bid, ask = columns["bid"], columns["ask"]
            for name, side in (("bid", bid), ("ask", ask)):
                side[side == 0] = np.nan  # this is how exchanges show that a side is missing
                check_vols(name, side)
            if "vols" not in columns:
                columns["vols"] = np.where(bid <= ask, (bid + ask) / 2, np.nan)
                faults = {
                    "one-sided": np.isfinite(times) & np.isnan(bid + ask),
                    "crossed": bid > ask,
                }
                left_out = {reason: int(x.sum()) for reason, x in faults.items() if x.any()}
                names = [
                    f"bid[{k}] / ask[{k}] = {bid[k]:.4g} / {ask[k]:.4g}" for k in range(len(bid))
                ]
        check_vols("vols", columns["vols"])
        if "forwards" in columns:
            columns["forwards"] = _by_expiry(times, columns["forwards"])
        for column in columns.values():
            column.flags.writeable = False
        _checks.settle(self, **columns, left_out=left_out, rows=np.arange(len(times)), _names=names)

    @classmethod
    def from_prices(
        cls,
        times: Any,
        strikes: Any,
        kinds: Any,
        bid: Any,
        ask: Any,
        *,
        rate: TermStructure,
        forwards: Any = None,
    ) -> Self:
        """Read a chain of European options as an exchange lists it, with a row an option.

        `kinds` holds "call" or "put". Forwards come from put-call parity unless they are given.
        Each strike keeps the option that is out of the money. One-sided, crossed and stale rows are
        left out, and counted in `left_out`.
        """
        given = {"times": times, "strikes": strikes, "kinds": kinds, "bid": bid, "ask": ask}
        for name in (name for name, column in given.items() if column is None):
            raise TypeError(f"{name} must be a column with an entry an option, got None")
        columns = read_columns(**given, forwards=forwards)
        times, strikes, calls, bid, ask = (columns[name] for name in given)
        check_expiries(times)
        growth = np.exp(integral_of(checked_rate("rate", rate), np.nan_to_num(times)))
        if forwards is not None:
            forwards = _by_expiry(times, columns["forwards"])
        chain = Chain(times, strikes, calls, bid * growth, ask * growth)
        rows, forwards, (mids, low, high), left_out, stale = implied_quotes(chain, forwards)
        if not len(rows):
            raise ValueError(
                f"bid and ask must hold a usable quote, got only {counted(left_out)}. "
                "An expiry needs a two-sided call and put at one strike, unless forwards are given."
            )
        if np.median(high) >= units.VOLATILITY.doubtful:
            raise ValueError(
                f"bid and ask must mostly imply volatilities below {units.VOLATILITY.doubtful:.0%}"
                f", got prices such as {ask[rows[0]]:g} at T = {times[rows[0]]:.4g} and "
                f"K = {strikes[rows[0]]:g}. Are the times in years?"
            )
        quotes = cls(times[rows], strikes[rows], mids, bid=low, ask=high, forwards=forwards)
        names = [
            f"row {k}, a {'call' if calls[k] else 'put'} at {bid[k]:g} / {ask[k]:g}" for k in rows
        ]
        _checks.settle(quotes, left_out=left_out, rows=rows, _names=names, _stale=stale)
        return quotes

    @classmethod
    def from_deltas(
        cls,
        s0: float,
        times: Sequence[float],
        atm: Sequence[float],
        risk_reversals: Any,
        strangles: Any,
        *,
        deltas: Sequence[float],
        rate: TermStructure,
        foreign_rate: TermStructure,
        strangle: str,
        premium_adjusted: bool = False,
        delta_type: str | Sequence[str] = "spot",
        atm_type: str | Sequence[str] = "delta-neutral",
    ) -> Self:
        """Read a currency pair's smiles. The quotes are in order of expiry and then of strike.

        Parameters
        ----------
        risk_reversals, strangles
            Entry `[i][j]` is at `times[i]` and `deltas[j]`, such as 0.25. NaN marks a gap.
        strangle
            A "smile" strangle is the mean of the call's and the put's volatilities, less `atm`. A
            "market" strangle is added to `atm` to strike and to price both options.
        premium_adjusted
            Whether deltas include the premium.
        delta_type, atm_type
            "spot" or "forward"; and "delta-neutral", "forward" or "spot". Either may have an entry
            an expiry.
        """
        strangle = _checks.choice("strangle", strangle, ("smile", "market"))
        foreign_rate = checked_rate("foreign_rate", foreign_rate)
        market = Market(_checks.real("s0", s0, above=0), checked_rate("rate", rate), foreign_rate)
        table = DeltaQuotes.checked(
            market,
            times,
            deltas,
            {"atm": atm, "risk_reversals": risk_reversals, "strangles": strangles},
            foreign_rate=foreign_rate,
            premium_adjusted=premium_adjusted,
            delta_type=delta_type,
            atm_type=atm_type,
        )
        x, vols = table.options(
            table.smile_strangles() if strangle == "market" else table.strangles
        )
        smiles, names = Smiles.of(table.times[:, None], x, vols), table.names()
        forwards = market.forwards(smiles.times)
        strikes = forwards * np.exp(smiles.moneyness)
        quotes = cls(smiles.times, strikes, smiles.vols, forwards=forwards)
        named = [f"the {names[k % len(names)]} at {vols.flat[k]:.4g}" for k in smiles.places]
        _checks.settle(quotes, _names=named)
        return quotes

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        times = self.times[np.isfinite(self.vols)]
        text = f"{len(times)} quotes at {len(np.unique(times))} expiries"
        return text + (f"; left out: {counted(self.left_out)}" if self.left_out else "")

    @property
    def axes(self) -> tuple[Any, ...]:
        """The labels along `vols`: each quote's time and strike."""
        pairs = zip(self.times.tolist(), self.strikes.tolist(), strict=True)
        return (tuple(f"T={time:.4g} K={strike:g}" for time, strike in pairs),)

    def market(self, s0: Any, rate: Any, dividend: Any) -> Market:
        """Return the checked market. Where `dividend` is None, any forwards imply it."""
        market = Market.checked(s0, rate, 0.0 if dividend is None else dividend)
        if self.forwards is None or not (known := np.isfinite(self.forwards + self.vols)).any():
            return market
        times, first = np.unique(self.times[known], return_index=True)
        forwards = self.forwards[known][first]
        implied = market.with_forwards(times, forwards)
        own, widths = market.forwards(times), self.smiles(implied)
        gaps = abs(np.log(own / forwards)) / widths.widths[np.isin(widths.expiries, times)]
        if dividend is None:
            if gaps[0] > 2 and abs(np.log(own[0] / forwards[0])) > 0.1 + times[0] / 2:
                raise ValueError(
                    f"s0 must be the spot of the quotes' asset, got {s0!r} beside a forward of "
                    f"{forwards[0]:g} at T = {times[0]:.4g}"
                )
            return implied
        if gaps[worst := gaps.argmax()] > OTHER_FORWARD:
            text = (
                f"rate and dividend give a forward of {own[worst]:g} at T = {times[worst]:.4g}, "
                f"where the quotes' is {forwards[worst]:g}. The model will match the volatilities, "
                "and so miss the prices. Give dividend=None to match both."
            )
            warn(InputWarning(text))
        return market

    def smiles(self, market: Market) -> Smiles:
        moneyness = np.log(self.strikes / market.forwards(np.nan_to_num(self.times)))
        sides = () if self.bid is None else (self.bid, self.ask)
        return Smiles.of(self.times, moneyness, self.vols, *sides)

    def describe(self, place: int) -> str:
        name = self._names[place] if self._names else f"vols[{place}] = {self.vols[place]:.4g}"
        return f"{name} (T = {self.times[place]:.4g}, K = {self.strikes[place]:g})"


def counted(reasons: dict[str, int]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in reasons.items())


def _by_expiry(times: FloatArray, forwards: FloatArray) -> FloatArray:
    """Return the median of the forwards of each row's expiry."""
    _checks.refuse_any("forwards", forwards, forwards <= 0, "hold numbers > 0")
    medians = np.full(len(times), np.nan)
    for time in np.unique(times[np.isfinite(forwards)]):
        medians[times == time] = np.nanmedian(forwards[times == time])
    apart = abs(forwards / medians - 1) > SAME_FORWARD
    _checks.refuse_any("forwards", forwards, apart, f"agree to {SAME_FORWARD:.0%} within an expiry")
    return medians
