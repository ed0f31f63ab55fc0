"""Every action of a program, and the order in which the time loop takes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process import events
from wmlmc.process.action import (
    BEFORE,
    FOREVER,
    JUMPS,
    LOG_DISCOUNTS,
    OTHER_VOL,
    RATE_SHOCK,
    ROTATED,
    SHARED,
    VOL,
    Action,
    Bank,
    Binding,
    Parameter,
    Row,
    Table,
)
from wmlmc.process.dynamics import MARKET, Dynamics, Key
from wmlmc.process.formula import Formula, tuned
from wmlmc.process.layout import Noise, Watch
from wmlmc.process.observations import Deflator, Rule
from wmlmc.process.observers import OBSERVERS, Observer, Surroundings
from wmlmc.process.scheme import Mode

Bindings = dict[str, Binding]
Watcher = tuple[Observer, Action, int]
"""An observer of steps, the pattern of its actions, and the number of intervals that it watches."""
_DISCOUNT_ROWS: Bindings = dict(
    zip(("first_log_discount", "last_log_discount"), LOG_DISCOUNTS, strict=True)
)


class Options(NamedTuple):
    """What a program asks of its timeline, besides its dynamics and its watches."""

    noise: Noise
    columns: tuple[Key, ...]
    """The parameters, in the order of their columns."""
    refinement: int
    forecast_assets: tuple[int, ...]
    forecast_rows: int
    conditional: bool
    counted: bool
    """Whether the noise holds the count of the jumps, in place of a uniform."""
    taped: bool
    interpreted: bool


class Timeline:
    """The lists hold numbers of `actions`. Action `k` is what watch `k` does on its dates."""

    def __init__(self, dynamics: Dynamics, watches: Sequence[Watch], options: Options) -> None:
        self.dynamics, self.watches, self.options = dynamics, watches, options
        self.actions: list[Action | None] = [None] * len(watches)
        self.begin: list[int] = []
        self.finish: list[int] = []
        self.loaded: dict[str, Any] = {}
        """What each back end has made of it. All the levels share that."""
        self._names = self._named()
        self._shared: dict[tuple[Formula, int], int] = {}
        self._drawn = options.conditional and options.forecast_rows == 2
        """Whether the factor that a forecast leaves out is drawn all the same."""
        watchers: list[list[Watcher]] = [[] for _ in dynamics.parts]
        for number, (observation, _, until) in enumerate(watches):
            observer, pattern = self._observer(number)
            if until:
                watchers[self._part(observation.asset)].append((observer, pattern, until))
        moves = self._short_rate() if dynamics.short_rate else []
        self.fine = moves + self._log_discounts()
        self.coarse = [*self.fine]
        """A whole step of a fine path, and of a coarse one."""
        # An asset's watchers follow its move at once, so all the bridges share their working rows.
        for part, own in enumerate(watchers):
            watched = (watches[pattern.watch] for _, pattern, _ in own)
            bridged = max([x.until for x in watched if x.observation.rule is Rule.BRIDGE] or [0])
            own_moves = self._moves(part, False, bridged)
            moves += own_moves
            for step, parts in ((self.fine, 1), (self.coarse, options.refinement)):
                step += own_moves + self._watch(part, own, bool(bridged), parts)
        self.affine: list[int] = []
        """A step of the forecast assets that leaves their last noise unseen, fine and coarse."""
        self.coarse_affine: list[int] = []
        if options.forecast_rows and not options.conditional:
            self._plan_affine_steps()
        self.dividends = self._dividends()
        """By interval, what happens at its end before the observers of that date look."""
        self.twins = self._twins(moves)
        """Actions that each step a whole bundle while nothing watches, if the schemes have them."""

    def _add(self, formula: Formula, bindings: Mapping[str, Binding], **rest: Any) -> int:
        self.actions.append(Action(formula, bindings, **rest))
        return len(self.actions) - 1

    def _named(self) -> dict[int, Bindings]:
        """By owner, the rows, parameters and tables that go by their own names."""
        dynamics, state = self.dynamics, len(self.dynamics.state)
        names: dict[int, Bindings] = {k: {} for k in range(MARKET, len(dynamics.parts))}
        for number, (owner, name) in enumerate(dynamics.state):
            names[owner][name] = Row(Bank.STATE, number)
        for number, (owner, name) in enumerate(self.options.columns):
            names[owner][name] = Parameter(number)
        for number, (owner, name) in enumerate(dynamics.tables):
            names[owner][name] = Table(number)
        forecast = [(asset, "unseen") for asset in self.options.forecast_assets] + [(0, "drawn")]
        for number, (owner, name) in enumerate(forecast[: self.options.forecast_rows]):
            names[owner][name] = Row(Bank.STATE, state + number)
        return names

    def _of_asset(self, asset: int) -> Bindings:
        return {**self._names[MARKET], **self._names[asset], "x": Row(Bank.STATE, asset)}

    def _part(self, asset: int) -> int:
        """One part may move several assets. A `Brownian` names a factor, and any part suits it."""
        return min(asset, len(self.dynamics.parts) - 1)

    def _moves(self, part: int, affine: bool, bridged: int = 0) -> list[int]:
        """Half of the carry comes before the step, and half after. `bridged` counts intervals."""
        moves, scheme = [], self.dynamics.parts[part].scheme
        vol: Bindings = {"vol": VOL} if affine or bridged else {}
        watched = vol.copy()
        if bridged and (scheme.tuned or scheme.user_defined or any(self._carried(part))):
            copied = {"source": Row(Bank.STATE, part), "target": BEFORE}
            moves.append(self._add(events.copy(), copied, until=bridged))
        elif bridged:
            watched["before"] = BEFORE
        moves += self._carry(part, {}) + self._diffuse(part, affine, watched)
        return moves + self._carry(part, vol)

    def _log_discounts(self) -> list[int]:
        if self.options.noise.passage_row < 0:
            return []
        formula = events.log_discounts(bool(self.dynamics.curves), bool(self.dynamics.short_rate))
        return [self._add(formula, self._names[MARKET] | _DISCOUNT_ROWS)]

    def _short_rate(self) -> list[int]:
        market, last, moves = self._names[MARKET], self.dynamics.factors - 1, []
        for k in range(last):
            loading = market[f"rate_loading{k}"]
            bindings = {"shock": RATE_SHOCK, "loading": loading, "z": Row(Bank.NOISE, k)}
            moves.append(self._add(events.add_rate_factor(k == 0), bindings))
        bindings = market | {"shock": RATE_SHOCK, "z": Row(Bank.NOISE, last)}
        return [*moves, self._add(events.short_rate(), bindings)]

    def _carried(self, asset: int) -> tuple[bool, bool]:
        """Whether a curve adds to the asset's mean carry, and whether a short rate does."""
        random = self.dynamics.short_rate and not self.dynamics.parts[asset].foreign
        return "carry_curve" in self._names[asset], bool(random)

    def _carry(self, asset: int, vol: Bindings) -> list[int]:
        kind = self._carried(asset)
        if not any(kind):
            return []
        formula = events.half_carry(self.dynamics.schemes[asset].logarithmic, *kind)
        return [self._add(formula, self._of_asset(asset) | vol)]

    def _diffuse(self, number: int, affine: bool, watched: Bindings) -> list[int]:
        dynamics, options, moves = self.dynamics, self.options, []
        scheme, names = dynamics.parts[number].scheme, self._names[number]
        noise = [Row(Bank.NOISE, k) for k in range(min(scheme.factors, options.noise.factors))]
        if dynamics.mixing is not None:
            noise = [Row(Bank.CORRELATED, number)]
        if dynamics.mixing is not None and scheme.factors > 1:
            first = dynamics.mixing.shape[1] + sum(x.factors - 1 for x in dynamics.schemes[:number])
            own, *others = (Row(Bank.NOISE, first + k) for k in range(scheme.factors - 1))
            rotation = {"driver": noise[0], "own": own, "z0": ROTATED[0], "z1": ROTATED[1]}
            moves.append(self._add(events.rotate(), names | rotation))
            noise = [*ROTATED, *others]
        mode = Mode(affine, options.forecast_rows * options.conditional, options.interpreted)
        bindings = names | watched | {f"z{k}": z for k, z in enumerate(noise)}
        if scheme.tuned or scheme.tuned_twins:
            bindings |= {"affine": float(affine), **vars(scheme)}
        if "quanto" in names:
            bindings = {"vol": OTHER_VOL, "x": Row(Bank.STATE, number)} | bindings
        formula, plain = scheme.formula(mode), lambda _: scheme.differentiable(mode)
        moves.append(self._add(formula, bindings, differentiable=plain))
        return [*moves, self._add(events.quanto_drift(), bindings)] if "quanto" in names else moves

    def _jumps(self, asset: int, parts: int) -> list[int]:
        if asset not in self.dynamics.jumps:
            return []
        noise, k = self.options.noise, list(self.dynamics.jumps).index(asset)
        rows = {"count": noise.jump_count_row + k, "size": noise.jump_size_row + k}
        bindings = self._of_asset(asset) | self._draws(rows, parts)
        bindings["counted"] = float(self.options.counted)
        if self.options.taped:
            score = Row(Bank.OBSERVED, sum(len(watch.rows) for watch in self.watches))
            bindings |= {"count": JUMPS[0], "spread": JUMPS[1], "score": score}
        return [self._add(events.jumps(parts, self.options.counted), bindings)]

    def _draws(self, rows: Mapping[str, int], parts: int) -> Bindings:
        return {
            f"{name}_{part}": Row(Bank.DRAWS, part * self.options.noise.rows + number)
            for name, number in rows.items()
            for part in range(parts * (number >= 0))
        }

    def _observer(self, number: int) -> tuple[Observer, Action]:
        """Add what it does apart from the steps. The action is a pattern for what it does there."""
        (observation, rows, _), dynamics = self.watches[number], self.dynamics
        asset = min(observation.asset, dynamics.assets - 1)  # A `Brownian` names a factor instead.
        scheme, own = dynamics.schemes[asset], self._names[self._part(asset)]
        mixed = 2 * ("loading0" in own) if dynamics.mixing is None else dynamics.mixing.shape[1]
        traits = scheme.logarithmic, scheme.skewed, "discount" in rows, mixed, self._drawn
        observer = OBSERVERS[type(observation)](observation, Surroundings(dynamics, *traits))
        bindings = self._names[MARKET] | {x: Row(Bank.OBSERVED, k) for x, k in rows.items()}
        bindings |= {x: own[x] for x in ("dividend", "unseen", "drawn") if x in own}
        bindings["x"] = bindings["fixing"] = Row(Bank.STATE, asset)
        needs = -1
        if observer.shares:
            name, formula = observer.shares
            if (formula, asset) not in self._shared:
                self._shared[formula, asset] = self._add(formula, bindings | {"value": SHARED})
            bindings[name], needs = SHARED, self._shared[formula, asset]
        bindings |= observer.bindings
        for name, value in observer.starts.items():
            start = {"target": bindings[name], "value": value}
            self.begin.append(self._add(events.assign(), start, watch=number))
        if observer.begin:
            self.begin.append(self._add(observer.begin, bindings, watch=number))
        if observer.finish:
            self.finish.append(self._add(observer.finish, bindings, watch=number))
        pattern = Action(observer.on_date or events.assign(), bindings, FOREVER, needs, number)
        self.actions[number] = pattern if observer.on_date else None
        return observer, pattern

    def _watch(
        self, part: int, watchers: Sequence[Watcher], bridged: bool, parts: int
    ) -> list[int]:
        """Return the jumps of one part, between the watchers that precede and follow them."""
        within, after = list[int](), list[int]()
        bridge = self._bridge_names(part, parts) if bridged else {}
        for observer, pattern, until in watchers:
            bindings = {**bridge, **pattern.bindings}
            exact = observer.differentiable and partial(observer.differentiable, parts)
            shared: dict[str, Any] = {"until": until, "watch": pattern.watch}
            if observer.within_step:
                formula = observer.within_step(parts)
                within.append(self._add(formula, bindings, differentiable=exact, **shared))
                exact = None
            if observer.after_step:
                shared |= {"needs": pattern.needs, "differentiable": exact}
                coarse = observer.after_coarse_step
                formula = coarse(parts) if coarse else observer.after_step
                after.append(self._add(formula, bindings, **shared))
        return within + self._jumps(part, parts) + after

    def _bridge_names(self, asset: int, parts: int) -> Bindings:
        noise, own, mixing = self.options.noise, self._names[asset], self.dynamics.mixing
        # Any fixed loadings cut a coarse bridge with the right law, so these need no derivative.
        loadings = [] if mixing is None else mixing[asset].tolist()
        factors = {f"z{k}": k for k in range(len(loadings) or min(2, noise.factors))}
        others = {"passage": noise.passage_row, "extremum": noise.extremum_row}
        names: Bindings = {"before": BEFORE, "vol": VOL, **self._draws(factors | others, parts)}
        names |= {x: Row(Bank.NOISE, k) for x, k in (*factors.items(), ("area", noise.area_row))}
        names |= {x: own[x] for x in ("loading0", "loading1") if x in own}
        names |= {f"loading{k}": loading for k, loading in enumerate(loadings)}
        names |= {"mixed": float(len(loadings)), "loadings": np.array([*loadings, 0.0, 0.0])}
        names["skew"] = own["skew"] if self.dynamics.schemes[asset].skewed else 0.0
        return names | _DISCOUNT_ROWS

    def _plan_affine_steps(self) -> None:
        for asset in self.options.forecast_assets:
            moves = self._moves(asset, True)
            moves.append(self._add(events.leave_unseen(), self._names[asset] | {"vol": VOL}))
            self.affine += moves + self._jumps(asset, 1)
            self.coarse_affine += moves + self._jumps(asset, self.options.refinement)

    def _dividends(self) -> dict[int, list[int]]:
        """An observer of every step has seen the price before the drop, and now looks again."""
        due: dict[int, list[int]] = {}
        for asset, amounts in self.dynamics.dividends.items():
            formula = events.pay_dividend(self.dynamics.schemes[asset].logarithmic)
            drop = self._add(formula, self._of_asset(asset))
            for interval in np.flatnonzero(amounts).tolist():
                due.setdefault(interval, []).append(drop)
        restarts = []
        if due and self._drawn:  # The log price is normal only from here on.
            for name in ("unseen", "drawn"):
                cleared = {"target": self._names[0][name], "value": 0.0}
                restarts.append(self._add(events.assign(), cleared))
        watching = [(k, x.until) for k, x in enumerate(self.watches) if x.until and self.actions[k]]
        for interval, listed in due.items():
            listed += restarts + [number for number, until in watching if interval < until]
        return due

    def _twins(self, moves: list[int]) -> list[int]:
        schemes = self.dynamics.schemes
        if (
            self.dynamics.jumps
            or len(moves) > len(schemes)
            or not all(x.tuned_twins for x in schemes)
        ):
            return []
        steps = [action.bindings for number in moves if (action := self.actions[number])]
        return [self._add(tuned(x.tuned_twins), y) for x, y in zip(schemes, steps, strict=True)]


def timeline_of(
    dynamics: Dynamics, watches: Sequence[Watch], options: Options, times: FloatArray
) -> Timeline:
    """A trade is often priced again in another market, and then takes the same actions."""
    if dynamics.schemes[0].user_defined:  # The user's functions may have changed since.
        return Timeline(dynamics, watches, options)
    observed = [(watch.observation, *watch.rows.values()) for watch in watches]
    bridged = any(watch.observation.rule is Rule.BRIDGE for watch in watches)
    loadings = dynamics.mixing.tobytes() if bridged and dynamics.mixing is not None else None
    slot = _recent(dynamics.structure, options, times.tobytes(), loadings, *observed)
    if not slot:
        slot.append(Timeline(dynamics, watches, options))
    return slot[0]


@lru_cache(maxsize=16)
def _recent(*key: Any) -> list[Timeline]:
    return []


def discounts(watches: Sequence[Watch]) -> bool:
    """Whether any observer reads the discount, which then needs parameters of its own."""
    return any(type(each.observation) is Deflator or "discount" in each.rows for each in watches)
