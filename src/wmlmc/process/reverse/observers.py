"""What each observer does at each moment, as a formula to differentiate. See `observers.pyx`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from wmlmc.expressions.derivatives import frozen
from wmlmc.expressions.expression import where
from wmlmc.process import observations as seen
from wmlmc.process.observations import Rule
from wmlmc.process.program import TINY, Dynamics, Noise, Watch
from wmlmc.process.reverse.formula import (
    ELAPSED,
    FIRST_DISCOUNT,
    LAST_DISCOUNT,
    ORDER,
    SCALE,
    SIGN,
    WEIGHT,
    Formula,
    H,
    Row,
    Source,
    Written,
    dial,
    undoing,
)
from wmlmc.process.reverse.steps import DRAWN, UNSEEN, VOL, X

BEGIN, ON_DATE, FINISH, WITHIN_STEP, AFTER_STEP = range(5)
MOST_IMAGES = 13
BEFORE = Row(Source.BEFORE)


class Scene(NamedTuple):
    """All that the formulas take from the program."""

    logarithmic: bool
    jumps: bool
    pays: bool
    bent: bool
    random_rate: bool
    drawn: bool
    noise: Noise
    angle_dial: int
    """Of the loading, or -1 if the first factor alone moves the price."""
    discount_dial: int
    dials: frozenset[int]


class Sight(NamedTuple):
    """All that they take from an observation. Levels are in the coordinate that is stepped."""

    kind: type
    rule: Rule
    rows: tuple[str, ...]
    log: bool
    side: float
    level: float
    upper: float
    clocked: bool
    images: int


def sight_of(watch: Watch, model: Dynamics, deviation: float) -> Sight:
    """`deviation` is the most that a step is likely to have."""
    given = vars(watch.observation)
    level, upper = (model.stepped(given[x]) if x in given else 0.0 for x in ("level", "upper"))
    images = min(MOST_IMAGES, math.ceil(4 * deviation / (upper - level))) if "upper" in given else 0
    return Sight(
        type(watch.observation),
        watch.observation.rule,
        tuple(watch.rows),
        given.get("log", False),
        given.get("side", 1.0),
        max(level, -1e100),
        upper,
        given.get("clocked", False),
        max(images, "upper" in given),
    )


@lru_cache(maxsize=512)
def hook_formulas(sight: Sight, scene: Scene, parts: int) -> dict[int, Formula]:
    """By moment, for a step that spans so many fine ones."""
    hooks = _HOOKS.get(sight.kind, lambda _: {})(_Looker(sight, scene, parts))
    careful = sight.rule is Rule.BRIDGE and issubclass(sight.kind, seen.Barrier)
    careful |= sight.kind is seen.Forecast
    return {moment: undoing(each, scene.dials, careful=careful) for moment, each in hooks.items()}


class _Looker:
    def __init__(self, sight: Sight, scene: Scene, parts: int) -> None:
        self.sight, self.scene, self.parts = sight, scene, parts
        self.own = {name: Row(Source.OWN, number) for number, name in enumerate(sight.rows)}
        self.half = 0.5 * (X.value - BEFORE.value)
        self.middle = BEFORE.value + self.half
        self.skew = dial(2) * dial(3)
        self.stiffness = np.maximum(4.0 * VOL.value**2 + 1e-100, abs(2.0 * self.skew * self.half))

    def read(self, log: bool) -> Any:
        if self.scene.logarithmic == log:
            return X.value
        return np.log(np.maximum(X.value, TINY)) if log else np.exp(X.value)

    def discount(self, at_end: bool, before: float = 0.0) -> Any:
        """At one end of the step, and with a short rate's share `before` its end."""
        log, rate = (dial(self.scene.discount_dial + k) for k in range(2))
        exponent = log - rate * (ELAPSED + H if at_end else ELAPSED)
        known = (LAST_DISCOUNT if at_end else FIRST_DISCOUNT) * (exponent - frozen(exponent) + 1.0)
        if not self.scene.random_rate:
            return known
        return known * np.exp(before * Row(Source.RATE, 2).value - Row(Source.RATE, 1).value)

    def draw(self, part: int, row: int) -> Any:
        return Row(Source.DRAW, part * self.scene.noise.rows + row).value

    def driver(self, part: int | None) -> Any:
        """The noise that moves the price over a fine step, or over the whole step."""
        z = [Row(Source.NOISE, k).value if part is None else self.draw(part, k) for k in range(2)]
        if self.scene.angle_dial < 0:
            return z[0]
        angle = dial(self.scene.angle_dial)
        return np.sin(angle) * z[0] + np.cos(angle) * z[1]

    def area(self) -> Any:
        """Under the bridge, as a standard normal. A coarse one moves with the loading."""
        row, parts = self.scene.noise.area_row, self.parts
        if parts == 1 or self.scene.angle_dial not in self.scene.dials:
            return Row(Source.NOISE, row).value
        levers = [3**0.5 * (parts - 1 - 2 * part) for part in range(parts)]
        turned = sum(lever * parts**-1.5 * self.driver(k) for k, lever in enumerate(levers))
        return Row(Source.NOISE, row).value + (turned - frozen(turned)) * ORDER

    def pieces(self) -> Iterator[tuple[int, Any, Any]]:
        """Each fine step's number, and the bridge's two ends over it."""
        left, share = BEFORE.value, 1 / self.parts
        for part in range(self.parts - 1):
            shock = self.driver(part) - share * self.driver(None)
            right = left + 2 * share * self.half + SCALE * shock * VOL.value
            yield part, left, right
            left = right
        yield self.parts - 1, left, X.value

    def straightened(self, level: float) -> Any:
        if not self.scene.bent or level <= -1e100:
            return level
        stiff = self.stiffness
        height = (level - self.middle) * stiff + self.skew * self.half * self.half
        root = np.sqrt(np.maximum(stiff * stiff + 4.0 * self.skew * height, 0.0))
        return self.middle + 2.0 * height / (stiff + root)

    def watching(self, check: Written, bridge: Callable[[], Written]) -> dict[int, Written]:
        """The moments at which `catalogue.pyx` has a barrier or an extremum look."""
        rule, hooks = self.sight.rule, dict[int, Written]()
        if rule is Rule.DATES or self.scene.pays:
            hooks[ON_DATE] = check
        if rule is Rule.BRIDGE:
            hooks[WITHIN_STEP] = bridge()
        if rule is Rule.STEPS or (rule is Rule.BRIDGE and self.scene.jumps):
            hooks[AFTER_STEP] = check
        return hooks


def _forecast(at: _Looker) -> dict[int, Written]:
    centre = X.value - DRAWN.value if at.scene.drawn else X.value
    mean = np.exp(centre + 0.5 * UNSEEN.value) if at.scene.logarithmic else centre
    rows = at.own["centre"], at.own["deviation"], at.own["mean"]
    return {ON_DATE: dict(zip(rows, (centre, np.sqrt(UNSEEN.value), mean), strict=True))}


def _sum(at: _Looker) -> dict[int, Written]:
    total = at.own["total"]
    return {ON_DATE: {total: total.value + WEIGHT * at.read(at.sight.log)}}


def _squared_returns(at: _Looker) -> dict[int, Written]:
    total, last, log = at.own["total"], at.own["last"], at.read(True)
    return {ON_DATE: {total: total.value + WEIGHT * (log - last.value) ** 2, last: log}}


def _margin(at: _Looker) -> dict[int, Written]:
    least, distance = at.own["value"], at.sight.side * WEIGHT * (X.value - at.sight.level)
    if at.sight.clocked:
        distance = distance / (UNSEEN.value + 1e-100)
    return {ON_DATE: {least: np.minimum(least.value, distance)}}


def _integral(at: _Looker) -> dict[int, Written]:
    total, last, end = at.own["total"], at.own["last"], at.read(at.sight.log)
    height, kept = 0.5 * (last.value + end), {last: end}
    if at.sight.rule is Rule.STEPS:
        height, kept = end, {}
    elif at.sight.rule is Rule.BRIDGE:
        x, before, vol = X.value, BEFORE.value, VOL.value
        bulge = SIGN * (H / 12.0) ** 0.5 * at.area() * vol
        if at.scene.logarithmic == at.sight.log:
            height, kept = 0.5 * (before + x) + bulge, {}
        elif at.sight.log:
            height += 2.0 * bulge / (np.maximum(abs(before) + abs(x), H**0.5 * abs(vol)) + TINY)
        else:
            height *= (12.0 + 12.0 * bulge + H * vol * vol) / (12.0 + (x - before) ** 2)
    added = {total: total.value + H * height, **kept}
    return {BEGIN: {last: end}, ON_DATE: {last: end}, AFTER_STEP: added}


def _barrier(at: _Looker) -> dict[int, Written]:
    side, alive, hit = at.sight.side, at.own["alive"], at.own.get("discount")
    lost = where(side * (X.value - at.sight.level) <= 0.0, alive.value, 0.0)
    check = {alive: alive.value - lost}
    if hit:
        check[hit] = hit.value + lost * at.discount(True)

    def bridge() -> Written:
        level, variance = at.straightened(at.sight.level), H / at.parts * VOL.value**2 + 1e-100
        living, paid = alive.value, hit.value if hit else 0.0
        if hit:
            first = at.discount(False, 1.0)
            rate = np.log((first + TINY) / (at.discount(True) + TINY)) / at.parts
        for part, left, right in at.pieces():
            a, b = np.maximum(side * (left - level), 0.0), side * (right - level)
            crossed = living * np.exp(np.maximum(-2.0 * a * np.maximum(b, 0.0) / variance, -60.0))
            if hit:
                z = at.draw(part, at.scene.noise.passage_row)
                wait = _discount_to_hit(a, abs(b), variance, z, rate)
                paid = paid + first * np.exp(-part * rate) * crossed * wait
            living = living - crossed
        return {alive: living, **({hit: paid} if hit else {})}

    return at.watching(check, bridge)


def _discount_to_hit(a: Any, b: Any, variance: Any, z: Any, rate: Any) -> Any:
    k = 0.5 * z * z * variance / (a * b + 1e-30 * variance)
    ratio = 1.0 + k + np.sqrt(k * (k + 2.0))
    early, late = a / (a + b * ratio + TINY), a * ratio / (a * ratio + b + TINY)
    return (ratio * np.exp(-rate * early) + np.exp(-rate * late)) / (ratio + 1.0)


def _corridor(at: _Looker) -> dict[int, Written]:
    alive, sight = at.own["alive"], at.sight
    inside = np.minimum(X.value - sight.level, sight.upper - X.value) > 0.0

    def bridge() -> Written:
        lower, living = at.straightened(sight.level), alive.value
        width = at.straightened(sight.upper) - lower
        rate = -2.0 / (np.minimum(H / at.parts * VOL.value**2, 8.0 * width * width) + 1e-100)

        def image(product: Any) -> Any:
            return np.exp(np.maximum(rate * product, -60.0))

        for _, left, right in at.pieces():
            a, b = (np.minimum(np.maximum(end - lower, 0.0), width) for end in (left, right))
            c, d = width - a, width - b
            chance = 1.0 - image(a * b) - image(c * d)
            for shift in (width * (k + 1.0) for k in range(sight.images)):
                chance += image(shift * (shift + (a - b))) + image(shift * (shift - (a - b)))
                chance -= image((shift + a) * (shift + b)) + image((shift + c) * (shift + d))
            living = where(np.minimum(a * b, c * d) > 0.0, living * np.maximum(chance, 0.0), 0.0)
        return {alive: living}

    return at.watching({alive: where(inside, alive.value, 0.0)}, bridge)


def _extremum(at: _Looker) -> dict[int, Written]:
    side, least = at.sight.side, at.own["value"]

    def bridge() -> Written:
        lowest: Any = None
        for part, left, right in at.pieces():
            log = np.log(0.5 + SIGN * at.draw(part, at.scene.noise.extremum_row))
            reach = np.sqrt((right - left) ** 2 + TINY - 2.0 * H / at.parts * log * VOL.value**2)
            own = 0.5 * (side * (left + right) - reach)
            lowest = own if lowest is None else np.minimum(lowest, own)
        if at.scene.bent:
            bend, depth = -side * at.skew / at.stiffness, side * at.middle - lowest
            lowest = (
                side * at.middle + bend * at.half**2 - depth * np.maximum(1.0 + bend * depth, 0.5)
            )
        return {least: np.minimum(least.value, lowest)}

    hooks = at.watching({least: np.minimum(least.value, side * X.value)}, bridge)
    hooks[FINISH] = {
        least: np.exp(side * least.value) if at.scene.logarithmic else side * least.value
    }
    return hooks if at.sight.rule is Rule.DATES else hooks | {BEGIN: {least: side * X.value}}


_HOOKS: dict[type, Callable[[_Looker], dict[int, Written]]] = {
    seen.Price: lambda at: {ON_DATE: {at.own["value"]: at.read(at.sight.log)}},
    seen.Deflator: lambda at: {ON_DATE: {at.own["value"]: at.discount(True)}},
    seen.Forecast: _forecast,
    seen.Sum: _sum,
    seen.SquaredReturns: _squared_returns,
    seen.Margin: _margin,
    seen.Integral: _integral,
    seen.Barrier: _barrier,
    seen.Corridor: _corridor,
    seen.Extremum: _extremum,
}


def moves(label: Any) -> bool:
    """Whether a leaf is a reading that has a derivative. The noise and its likelihood have none."""
    return type(label) is seen.Reading and type(label.observation) not in (
        seen.Brownian,
        seen.Ratio,
    )


def can_undo(label: Any) -> bool:
    return not moves(label) or type(label.observation) in _HOOKS
