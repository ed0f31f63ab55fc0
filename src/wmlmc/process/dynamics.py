"""The assets of one scenario in their market, with a name for every row and parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.process.scheme import Diffusion, Jumps, Scheme, Tabulate

MARKET = -1
Key: TypeAlias = tuple[int, str]
"""The number of the part that owns a row, a parameter or a table, or `MARKET`; and its name."""
RATE_ROWS = ("excess_rate", "rate_integral", "rate_increment")
"""A short rate's excess over its mean, what that has added to the exponent of the discount, and
the last step's share of this."""


class ShortRate(NamedTuple):
    """The random part of a Hull-White rate. It takes two factors, after those of the assets."""

    reversion: float
    sigma: float
    loadings: FloatArray
    """Its Brownian motion as a mix of every factor but the last, which its integral takes."""
    correlated: bool


class Curves(NamedTuple):
    """What curves do within the intervals: their integrals, less each interval's chord."""

    knots: FloatArray
    rate: FloatArray
    carries: Mapping[int, FloatArray]
    """By asset, for those that grow at the rate less a yield."""
    time_scale: float
    """On steps shorter than this, what a step misses of the curves falls steadily."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    parts: Sequence[Diffusion]
    """If there are several, each is one asset."""
    mixing: FloatArray | None = None
    """The noise that drives each of several assets, as a mix of the first factors. A part's other
    factors, such as that of its variance, follow those and are its own."""
    short_rate: ShortRate | None = None
    curves: Curves | None = None
    dividends: Mapping[int, FloatArray] = field(default_factory=dict)
    """By asset, the cash that it pays at the end of each interval."""

    @lazy
    def schemes(self) -> list[Scheme]:
        """The scheme that moves each asset."""
        return [part.scheme for part in self.parts for _ in range(part.scheme.assets)]

    @property
    def assets(self) -> int:
        return len(self.schemes)

    @lazy
    def factors(self) -> int:
        own = sum([part.scheme.factors for part in self.parts])
        if self.mixing is not None:
            own += self.mixing.shape[1] - len(self.parts)
        return own + (2 if self.short_rate else 0)

    @lazy
    def state(self) -> dict[Key, float]:
        """The value at which each row starts. The prices come first, in the order of the assets."""
        prices, others = dict[Key, float](), dict[Key, float]()
        for number, part in enumerate(self.parts):
            for k, (name, value) in enumerate(zip(part.scheme.rows, part.start, strict=True)):
                (prices if k < part.scheme.assets else others)[number, name] = value
        if self.short_rate:
            others |= {(MARKET, name): 0.0 for name in RATE_ROWS}
        return prices | others

    @property
    def start(self) -> tuple[float, ...]:
        return tuple(self.state.values())

    @lazy
    def parameters(self) -> dict[Key, float | FloatArray]:
        named: dict[Key, float | FloatArray] = {}
        for number, part in enumerate(self.parts):
            for name, value in part.parameters.items():
                named[number, name] = value
            if part.scheme.factors > 1 and not part.scheme.user_defined:
                named[number, "loading0"], named[number, "loading1"] = part.loading
            if part.jumps:
                named |= {(number, f"jump_{x}"): y for x, y in part.jumps._asdict().items()}
        named |= {(asset, "dividend"): amounts for asset, amounts in self.dividends.items()}
        if rate := self.short_rate:
            named[MARKET, "rate_reversion"], named[MARKET, "rate_sigma"] = rate[:2]
            named |= {(MARKET, f"rate_loading{k}"): x for k, x in enumerate(rate.loadings.tolist())}
        return named

    @lazy
    def tables(self) -> dict[Key, FloatArray | Tabulate]:
        named: dict[Key, FloatArray | Tabulate] = {}
        for number, part in enumerate(self.parts):
            for name, table in part.tables.items():
                named[number, name] = table
        if self.curves:
            named[MARKET, "knots"], named[MARKET, "rate_curve"] = self.curves[:2]
            named |= {(asset, "carry_curve"): x for asset, x in self.curves.carries.items()}
        return named

    @lazy
    def structure(self) -> tuple[Any, ...]:
        """Two scenarios take the same actions if this is equal."""
        dates = [tuple(np.flatnonzero(amounts).tolist()) for amounts in self.dividends.values()]
        names = tuple(self.parameters), tuple(self.tables), *[x.foreign for x in self.parts]
        return *self.schemes, self.factors, self.mixing is None, *names, *dates

    def shares_noise_with(self, other: Dynamics) -> bool:
        """Whether one kernel can run both, on noise that it mixes and coarsens only once."""
        if self.structure != other.structure or self.intensity != other.intensity:
            return False
        mixed_alike = self.mixing is other.mixing or np.array_equal(self.mixing, other.mixing)  # type: ignore[arg-type]
        return mixed_alike and (self.loading, self.reversion) == (other.loading, other.reversion)

    @lazy
    def jumps(self) -> dict[int, Jumps]:
        """By asset, for those that jump."""
        return {number: part.jumps for number, part in enumerate(self.parts) if part.jumps}

    @property
    def intensity(self) -> float:
        """The intensity that importance sampling may change. It is 0 unless one asset jumps."""
        return next(iter(self.jumps.values())).intensity if len(self.jumps) == 1 else 0.0

    @property
    def loading(self) -> tuple[float, float]:
        """The mix of the first two factors whose polygon a coarse step's area holds."""
        return self.parts[0].loading if self.mixing is None else (1.0, 0.0)

    @property
    def reversion(self) -> float:
        """The speed at which the steps forget their noise. It is 0 for most schemes."""
        part = self.parts[0]
        alone = self.mixing is None and part.scheme.reversion
        return float(part.parameters[part.scheme.reversion]) if alone else 0.0

    @property
    def weak_order(self) -> float | None:
        return self._accuracy[0]

    @property
    def time_scale(self) -> float:
        """The longest step on which the weak order shows, as far as the schemes and market know."""
        return self._accuracy[1]

    @property
    def exact_bridges(self) -> bool:
        """Whether the path between two steps is exactly a Brownian bridge."""
        return self.weak_order == math.inf and not (self.jumps or self.curves or self.short_rate)

    def loosely_coupled(self, sharp: bool) -> bool:
        """See `Hierarchy.loosely_coupled`. It holds if every inexact step has the right moments.

        A `sharp` output, such as a digital or a Greek, sees features that such a step averages.
        """
        inexact = [each for each in self.schemes if each.weak_order != math.inf]
        matched = (x.matches_moments and not (sharp and x.averages_volatility) for x in inexact)
        return bool(inexact) and all(matched)

    @lazy
    def work(self) -> float:
        """The time that one step of one path takes, in units of about 2 ns."""
        work = sum([part.scheme.work for part in self.parts]) + len(self.jumps)
        if self.mixing is not None:
            work += 0.3 * len(self.parts) + 0.05 * self.mixing.size
        return work + (0.6 if self.short_rate else 0.0)

    def stepped(self, price: float, asset: int = 0) -> float:
        """A price in the coordinate that the asset is stepped in."""
        if not self.schemes[asset].logarithmic:
            return price
        return math.log(price) if price > 0 else -math.inf

    @lazy
    def _accuracy(self) -> tuple[float | None, float]:
        own, rate = [part.scheme.accuracy(part) for part in self.parts], self.short_rate
        orders, scales = [x.weak_order for x in own], [x.time_scale for x in own]
        joint = self.mixing is not None or "quanto" in self.parts[0].parameters
        if (rate or joint) and set(orders) != {math.inf}:
            # No inexact step is matched to how its asset moves with anything else.
            orders.append(1.0)
            if joint or (rate and rate.correlated):
                orders += [x.joint_order for x in own]
                scales += [x.joint_scale for x in own]
        if rate:
            scales.append(1 / (rate.reversion + 1e-300))
        if self.curves:
            scales.append(self.curves.time_scale)
        return None if None in orders else min(filter(None, orders)), min(scales)
