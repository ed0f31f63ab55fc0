"""The controls themselves: what each pays on a path, and its mean."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from wmlmc.expressions.expression import Expression, leaf, operation, where
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Path, excess
from wmlmc.pricing.techniques.laws import Law, Part
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule


class Control(NamedTuple):
    """A control, as a recipe stores it. U is the sum of `parts`, and L that of their logarithms.

    | `pays` | What the control pays |
    | "forward" | U |
    | "forecast" | U, one price, averaged over the noise that smoothing integrates |
    | "option" | The excess of exp(L + shift) over the strike, or under it if `sign` is -1 |
    | "digital" | 1 where that is positive |
    | "triggered" | The excess of U, wherever `sign` times L + shift is positive |
    | "conditioned" | The same on average: see `observations.Conditioned` |
    | "return" | The excess of the second part's price over the first's, as a ratio. Smoothed. |
    | "noise" | The excess of the Brownian motion on the part's date, in its deviations |
    """

    pays: str
    parts: tuple[Part, ...]
    in_logs: tuple[float, ...] = ()
    shift: float = 0.0
    strike: float = 0.0
    sign: float = 1.0
    integrated: bool = False
    """Whether it is preintegrated, as the value that it controls is."""

    @property
    def name(self) -> str:
        subject = "basket" if len(self.parts) > 1 else "price" if self._single else "average"
        if self.pays in ("forward", "forecast"):
            return f"forward of the {subject}"
        kind = f"{'call' if self.sign > 0 else 'put'} at {self.strike:.5g}"
        if self.pays == "return":
            return f"{kind} on the ratio of two prices"
        if self.pays == "noise":
            return f"{kind} on the noise up to {self.parts[0].dates[0]:.3g}"
        if self.pays in ("triggered", "conditioned"):
            return f"{kind}, given the geometric {subject}"
        kind = f"digital {kind}" if self.pays == "digital" else kind
        return f"{kind} on the {'' if self._single else 'geometric '}{subject}"

    def expression(self, path: Path) -> Expression:
        pays, strike, sign, dates = self.pays, self.strike, self.sign, self.parts[0].dates
        if pays == "forward":
            return self._total(path)
        if pays == "forecast":
            return path.until(dates[0]).on(self.parts[0].asset).forecast[3]
        if pays == "return":
            later, kind = Path(path.setting, self.parts[1].dates[0]), "call" if sign > 0 else "put"
            return later.struck_at(dates[0], strike, kind, per_share=True)
        if pays == "noise":
            motion = leaf(Reading(seen.Brownian((dates[0],), Rule.STEPS, 0), "total"))
            return excess(motion * dates[0] ** -0.5, strike, sign)
        if pays == "conditioned":
            paid = leaf(Reading(self._conditioned(path), "value"))
            return paid if sign > 0 else paid - (self._total(path) - strike)
        return self.on(self._total(path), _summed(path, self.parts, self.in_logs, True))

    def on(self, total: Expression, logs: Expression) -> Expression:
        """Return what an option, a digital or a triggered excess pays, given U and L."""
        pays, strike, sign = self.pays, self.strike, self.sign
        if pays == "triggered":
            past = logs > -self.shift if sign > 0 else logs < -self.shift
            paid: Expression = where(past, total - strike if sign > 0 else strike - total, 0.0)
            return paid
        underlying = total if self._single else operation("exp", logs + self.shift)
        if pays == "digital":
            return underlying > strike if sign > 0 else underlying < strike
        if pays != "option":
            raise ValueError(f"no control pays {pays!r}")
        return excess(underlying, strike, sign)

    def jump(self, model: Model) -> float:
        """Return roughly what one of the model's large jumps adds to the control."""
        if self.pays in ("noise", "digital"):
            return float(self.pays == "digital")
        linear = self.pays in ("forward", "forecast")
        size = max(map(model.jump_size, (True, False) if linear else (self.sign > 0,)))
        return size if self.pays == "return" else size * max(model.initial_prices)

    def mean(self, law: Law, error: float) -> float | None:
        """Return the mean of `expression`, or None if it cannot be found to within `error`."""
        strike, sign = self.strike, self.sign
        if self.pays in ("forward", "forecast"):
            return math.fsum(law.shares)
        if self.pays in ("triggered", "conditioned"):
            return law.triggered(-self.shift, strike, sign)
        size = 1.0 if self.pays == "digital" or strike <= 0 else 2 * strike
        level = math.log(strike) - self.shift if strike > 0 else -math.inf
        found = law.binaries(level, sign, error / size)
        if found is None or self.pays == "digital":
            return found and found[1]
        return sign * (math.exp(self.shift) * found[0] - strike * found[1])

    @property
    def noise_mean(self) -> float:
        """The mean of a control on the noise, which needs no law of the model's."""
        depth = self.sign * self.strike
        density = math.exp(-depth * depth / 2) / math.sqrt(2 * math.pi)
        return density - depth * math.erfc(depth / math.sqrt(2)) / 2

    @property
    def _single(self) -> bool:
        return len(self.parts) == len(self.parts[0].weights) == 1

    def _total(self, path: Path) -> Expression:
        return _summed(path, self.parts, [part.factor for part in self.parts], False)

    def _conditioned(self, path: Path) -> seen.Conditioned:
        normal = Law(path.model, self.parts, self.in_logs).normal
        if normal is None:
            raise ValueError("a conditioned control needs lognormal assets")
        mean, deviation, slopes = normal
        columns = [[0.0] * path.assets for _ in range(3)]
        for part, in_log, slope in zip(self.parts, self.in_logs, slopes.tolist(), strict=True):
            for column, entry in zip(
                columns, (part.factor, in_log / deviation, slope), strict=True
            ):
                column[part.asset] = entry
        factors, in_normal, by_asset = map(tuple, columns)
        offset, depth = self.shift / deviation, -(self.shift + mean) / deviation
        when = tuple(self.parts[0].dates), Rule.DATES, 0
        return seen.Conditioned(*when, factors, in_normal, offset, by_asset, depth, self.strike)


def _summed(path: Path, parts: Sequence[Part], factors: Sequence[float], log: bool) -> Expression:
    total: Any = 0
    for (_, asset, dates, weights), factor in zip(parts, factors, strict=True):
        if not weights:
            term = Path(path.setting, dates[0]).integral(asset, log=log)
        elif len(weights) == 1:
            term = path.price(dates[0], asset, log=log) * weights[0]
        else:
            term = path.sum(dates, weights, asset, log=log)
        total = total + factor * term
    return total  # type: ignore[no-any-return]
