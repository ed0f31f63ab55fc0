"""Chooses, for each risk of each value, between the adjoint and bumps, and lists the scenarios.

Some scenarios are simulated, as bumps. The others only show how the kernel's inputs move with a
number, which is what carries the adjoint back to it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc import _checks
from wmlmc._lazy import lazy
from wmlmc.pricing import greeks as bumping
from wmlmc.pricing.book import Leg
from wmlmc.pricing.greeks import TINY_BUMP, WIDE_BUMP, Certain, Parameter, Scenarios, Widths
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Setting
from wmlmc.pricing.risk.arguments import Argument, Entry, Way, arguments
from wmlmc.process.observations import Supplied
from wmlmc.process.program import SAME_TIME

FEW_ASSETS = 8
"""More move together in one scenario, or else building the scenarios would outlast the run."""
MOST_BUMPS = 10_000
ACROSS_A_JUMP = 0.5 / WIDE_BUMP
"""How much more than usual a path counts for, if a bump takes it across a jump."""
VARIANCE_ARGUMENTS = ("vega", "v0", "kappa", "theta", "xi")
STICKY_WIDENING = 2.5
"""Where the variance sticks at zero, a bump this much wider has a third of the variance."""


class Wanted(NamedTuple):
    """What the user asked for."""

    greeks: tuple[str, ...]
    sensitivities: tuple[str, ...]
    total: bool
    differentiation: str
    widths: Widths


class Column(NamedTuple):
    """What is known of one value."""

    legs: Sequence[Leg]
    derivatives: int
    """That it has on every path, once it is smoothed."""
    first_date: float
    swept: bool

    @property
    def hedged(self) -> bool:
        """Whether its only rough legs are rights, whose martingales leave little of any jump."""
        return {bool(x.observed(Supplied)) for x in self.legs if not x.derivatives} == {True}

    @property
    def spot_widening(self) -> float:
        """Return the least that any of its roughest legs allows: see `Leg.spot_widening`."""
        return min((leg.spot_widening for leg in self.legs if not leg.derivatives), default=1.0)


class Kind(NamedTuple):
    """Values that take the same bumps."""

    swept: bool
    derivatives: int
    first_date: float
    kinks: list[tuple[float, float]]
    spot_widening: float


class Risk(NamedTuple):
    """A group of outputs: one derivative of every value."""

    name: str
    entry: Entry
    subject: str = ""
    """The Greek whose parameter it moves, if one does."""
    order: int = 1
    other: Entry | None = None
    """The second asset of a cross gamma."""


class Colour(NamedTuple):
    """Scenarios that show how the inputs move with some numbers, each of another asset."""

    scenarios: list[int]
    weights: list[list[float]]
    """By number and scenario."""
    assets: list[int]
    groups: list[list[int]]
    """By number. Those of the same number share its links."""


@dataclass(eq=False)
class Plan:
    setting: Setting
    request: Wanted
    horizon: float
    first_fixed: float
    """The first time after 0 that a payoff or the model names."""
    columns: list[Column]
    certain: Certain
    flipped: frozenset[int]
    """The values whose jumps `discontinuities` handles."""
    sticky: bool
    """Whether a variance sticks at zero, so that a path's derivatives in it have heavy tails."""
    models: list[Model] = field(default_factory=list)
    elapsed: dict[int, float] = field(default_factory=dict)
    """By scenario, the time that has passed."""
    stencils: list[tuple[int, int, int, float]] = field(default_factory=list)
    """A kind, a scenario, a group and a weight."""
    residuals: list[tuple[int, int, int, float]] = field(default_factory=list)
    """The same, for the residuals of the wide stencils."""
    colours: list[Colour] = field(default_factory=list)
    tilts: list[Colour] = field(default_factory=list)
    """Of each asset's loadings as a whole. Their groups are the assets."""
    crossings: list[tuple[bool, int, int, float]] = field(default_factory=list)
    """Whether it is a residual's term, a swept scenario, the asset that it bumps, and its weight
    in that asset's cross gammas."""
    bumped: dict[str, None] = field(default_factory=dict)
    """The sensitivities that no adjoint reaches."""
    _scenario_numbers: dict[Any, int] = field(default_factory=dict)
    _parameters: dict[Any, Parameter] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.models.append(self.model)
        linked = []
        for group, risk in enumerate(self.risks + self.pooled):
            if self._is_linked(risk) and self.sweeps:
                linked.append((group, risk))
            for number, kind in enumerate(self.kinds):
                if not (kind.swept and self._reaches(risk)):
                    self._bump(number, kind, group, risk)
                    self.bumped |= {risk.name: None} if kind.swept and not risk.subject else {}
        self._link(linked)
        if self._sweeps_crossings:
            self._cross()

    @property
    def model(self) -> Model:
        return self.setting.model

    @lazy
    def kinds(self) -> list[Kind]:
        """A bump suits the soonest date of its kind. Wide ones do not serve far later dates."""
        members: dict[int, list[Column]] = {}
        for column, number in zip(self.columns, self.kind_of, strict=True):
            members.setdefault(number, []).append(column)
        return [
            Kind(
                some[0].swept,
                min(column.derivatives for column in some),
                min(column.first_date for column in some),
                [kink for column in some for leg in column.legs for kink in leg.kinks],
                min(column.spot_widening for column in some),
            )
            for some in members.values()
        ]

    @lazy
    def kind_of(self) -> list[int]:
        return kinds_of(self.columns, self.request.greeks)

    @lazy
    def sweeps(self) -> bool:
        return any(column.swept for column in self.columns)

    @lazy
    def coloured(self) -> bool:
        many = len(self.model.initial_prices) > FEW_ASSETS and not self.model.random_rate
        return many and self.sweeps and not self.integrated

    @lazy
    def integrated(self) -> bool:
        return any(x.derivatives > min(leg.derivatives for leg in x.legs) for x in self.columns)

    @lazy
    def freezes_controls(self) -> bool:
        """Whether the adjoint leaves them out, as no scenario shows how their means move."""
        return self.coloured or self._sweeps_crossings or any(x.name == "corr" for x in self.pooled)

    @lazy
    def arguments(self) -> list[Argument]:
        names = self.request.sensitivities
        return [each for name in names for each in arguments(self.model, name, self.horizon)]

    @lazy
    def greeks(self) -> list[Risk]:
        return [risk for name in self.request.greeks for risk in self._greek(name)]

    @lazy
    def risks(self) -> list[Risk]:
        """Those that are recorded for each path: the Greeks, and then sensitivities."""
        return self.greeks + [x for x in self._sensitivities if not self._is_pooled(x)]

    @lazy
    def pooled(self) -> list[Risk]:
        return list(filter(self._is_pooled, self._sensitivities))

    def scenarios(self, passes: Any) -> Scenarios:
        units: dict[str, float] = {}
        for risk in self.greeks:
            unit = min(self._parameter(risk, kind).unit for kind in self.kinds) ** -risk.order
            unit *= ACROSS_A_JUMP if risk.name == "theta" and self.model.has_jumps else 1.0
            units[risk.name] = max(units.get(risk.name, 0.0), unit)
        return Scenarios(self.models, np.zeros((1 + len(self.greeks), 1)), units, self, passes)

    def sensitivity_units(self) -> list[float]:
        """A typical size of each for a price of 1. An argument's entries share one among them."""
        sampled = [*self.risks[len(self.greeks) :], *self.pooled]
        counts = Counter(risk.name for risk in sampled)
        size = 1.0 if all(x.derivatives or x.hedged for x in self.columns) else ACROSS_A_JUMP
        return [size / (x.entry.parameter.unit * math.sqrt(counts[x.name])) for x in sampled]

    @lazy
    def gains(self) -> _checks.FloatArray:
        """How much the value and each Greek magnify an error in a control's mean."""
        gains = np.ones(1 + len(self.greeks))
        if self.request.sensitivities and not self.freezes_controls:
            gains[0] = 1 / TINY_BUMP
        for _, _, group, weight in self.stencils:
            gains[group + 1 if group < len(self.greeks) else 0] += abs(weight)
        for colour in self.colours * (not self.freezes_controls):
            for groups, weights in zip(colour.groups, colour.weights, strict=True):
                gains[[1 + k for k in groups if k < len(self.greeks)]] += sum(map(abs, weights))
        return gains

    @lazy
    def measured(self) -> NDArray[np.bool_]:
        """By risk and column, whether a residual measures its truncation error."""
        risks, kinds = self.risks + self.pooled, np.array(self.kind_of)
        found = np.zeros((len(risks), len(self.columns)), bool)
        for kind, group in {(kind, group) for kind, _, group, _ in self.residuals}:
            found[group, kinds == kind] = True
        if any(residual for residual, *_ in self.crossings):
            found[[risk.other is not None for risk in risks]] = True
        found[:, sorted(self.flipped)] = self.request.widths.measured
        return np.asarray(found.any(axis=1, keepdims=True)) if self.request.total else found

    def times_of(self, scenario: int, times: _checks.FloatArray) -> _checks.FloatArray:
        """Time that passes is taken evenly from the steps before the first fixed time."""
        if scenario not in self.elapsed:
            return times
        return times + self.elapsed[scenario] * np.maximum(1 - times / self.first_fixed, 0.0)

    @lazy
    def _sensitivities(self) -> list[Risk]:
        listed = [(each.name, entry) for each in self.arguments for entry in each.entries]
        subjects = {"s0": "delta"}
        return [
            Risk(name, entry, subjects.get(name, ""))
            for name, entry in listed
            if entry.way is not Way.UNDEFINED
        ]

    @property
    def bumps_jump_counts(self) -> bool:
        """Whether some simulated scenario expects more jumps than the model does, or fewer."""
        risks = self.risks + self.pooled
        names = {risks[group].name for _, _, group, _ in self.stencils}
        return "intensity" in names or bool(self.elapsed and self.model.has_jumps)

    @lazy
    def _sweeps_crossings(self) -> bool:
        """Differences of adjoints take a few prices an asset, and bumps as many a pair."""
        wanted = "cross_gamma" in self.request.greeks and len(self.model.initial_prices) > 2
        return wanted and all(column.swept for column in self.columns)

    def _is_pooled(self, risk: Risk) -> bool:
        """Not if some value needs its bumps, which give a sample of it on each path."""
        return risk.entry.way is Way.POOLED and all(column.swept for column in self.columns)

    def _reaches(self, risk: Risk) -> bool:
        if risk.other:
            return self._sweeps_crossings
        return self._is_linked(risk) or self._is_pooled(risk)

    def _is_linked(self, risk: Risk) -> bool:
        forced = self.request.differentiation == "adjoint"
        tame = forced or not self._is_sticky(risk)
        return risk.entry.way is Way.LINKED and risk.order == 1 and tame

    def _is_sticky(self, risk: Risk) -> bool:
        return self.sticky and risk.name in VARIANCE_ARGUMENTS and risk.subject != "theta"

    def _greek(self, name: str) -> Iterable[Risk]:
        model, assets = self.model, range(len(self.model.initial_prices))
        rough = name.removeprefix("cross_") in model.rough_greeks

        def entry(greek: str, asset: int) -> Entry:
            move = partial(bumping.moved, greek, max(asset, 0))
            way = Way.BUMPED if rough and model.jumps_with(self.setting.scheme) else Way.LINKED
            kin = ("s0", ()) if bumping.MOVES[greek] == "with_spot" else greek
            return Entry(move, Parameter(1.0), way, asset, kin, rough)

        if name == "theta":
            parameter = Parameter(self.first_fixed, 0.0, self.first_fixed)
            # As time passes, a few paths lose one of the model's jumps.
            rough = bool(model.rough_greeks) or model.has_jumps
            return [Risk(name, Entry(_same, parameter, Way.BUMPED, rough=rough), name)]
        if name == "cross_gamma":
            spots = [entry("gamma", asset) for asset in assets]
            return [Risk(name, a, "delta", 2, b) for a, b in product(spots, spots)]
        subject, order = ("delta", 2) if name == "gamma" else (name, 1)
        return [
            Risk(name, entry(name, k), subject, order) for k in ([-1] if name == "rho" else assets)
        ]

    def _parameter(self, risk: Risk, kind: Kind, asset: int | None = None) -> Parameter:
        if risk.subject in ("", "theta"):
            return risk.entry.parameter
        asset = max(risk.entry.asset, 0) if asset is None else asset
        key = risk.subject, asset, id(kind)
        if key not in self._parameters:
            model = self.model
            parameter = bumping.parameter_of(
                risk.subject, model, asset, self.horizon, kind.first_date, kind.kinks
            )
            if self.certain.names and risk.subject != "vega" and model.initial_prices[asset]:
                parameter = bumping.clear_of_kinks(
                    risk.name, risk.subject, parameter, model, asset, self.certain
                )
            self._parameters[key] = parameter
        return self._parameters[key]

    def _scenario(self, *moves: tuple[Entry, float], key: Any = None) -> int:
        key = key or tuple((entry.kin or id(entry), entry.asset, shift) for entry, shift in moves)
        if key not in self._scenario_numbers:
            _checks.integer("the number of bumps", len(self.models), at_most=MOST_BUMPS)
            self._scenario_numbers[key], model = len(self.models), self.model
            for entry, shift in moves:
                model = entry.move(model, shift)
                if entry.move is _same:
                    self.elapsed[len(self.models)] = shift
            self.models.append(model)
        return self._scenario_numbers[key]

    def _is_wide(self, risk: Risk, kind: Kind) -> bool:
        seconds = not {"gamma", "cross_gamma"}.isdisjoint(self.request.greeks)
        # Delta shares gamma's scenarios.
        needed = 2 if risk.subject == "delta" and seconds else 1
        return kind.derivatives < needed or risk.entry.rough

    def _sized(self, risk: Risk, kind: Kind, asset: int | None = None) -> Parameter:
        """The parameter whose unit gives the size of the risk's bumps."""
        parameter = self._parameter(risk, kind, asset)
        if not self._is_wide(risk, kind):
            return parameter
        factor = STICKY_WIDENING if self._is_sticky(risk) else 1.0
        factor *= kind.spot_widening if risk.subject == "delta" else 1.0
        return parameter.widened(self.request.widths, factor)

    def _bump(self, number: int, kind: Kind, group: int, risk: Risk) -> None:
        entry, other, wide = risk.entry, risk.other, self._is_wide(risk, kind)
        gain = wide * self.request.widths.residual_gain
        if not other or other.asset == entry.asset:
            formula = partial(bumping.stencil, self._sized(risk, kind), risk.order, wide)
            terms = [(r, [(entry, x)], w) for r, x, w in bumping.with_residual(formula, gain)]
        else:
            pair = sorted((entry, other), key=lambda each: each.asset)
            first, second = (self._sized(risk, kind, each.asset) for each in pair)
            mixed = partial(bumping.mixed_stencil, first, second, wide)
            terms = [
                (r, [(each, x) for each, x in zip(pair, shifts, strict=True) if x], w)
                for r, shifts, w in bumping.with_residual(mixed, gain)
            ]
        for residual, moves, weight in terms:
            listed = self.residuals if residual else self.stencils
            listed.append((number, self._scenario(*moves), group, weight))

    def _link(self, linked: list[tuple[int, Risk]]) -> None:
        """The inputs are smooth in every number, so no kink of a payoff matters."""
        kins: dict[Any, dict[int, tuple[Entry, list[tuple[float, float]], list[int]]]] = {}
        for group, risk in linked:
            entry = risk.entry
            if self.certain.names:
                self._parameter(risk, self.kinds[0])  # it refuses a derivative at a kink
            if risk.subject:
                where = self.model, max(entry.asset, 0), self.horizon, self.horizon
                parameter = bumping.parameter_of(risk.subject, *where, [])
            else:
                parameter = entry.parameter
            room = min(parameter.room_below, parameter.room_above)
            if TINY_BUMP * parameter.unit < room < parameter.unit / 10:
                # An input can have a root at the bound, as sqrt(1 - rho^2) has.
                parameter = parameter._replace(unit=10 * room)
            stencil = bumping.stencil(parameter, 1, False)
            shared = self.coloured and entry.asset >= 0
            key = (entry.kin, len(stencil)) if shared else (entry.kin or id(entry), entry.asset, 0)
            members = kins.setdefault(key, {})
            members.setdefault(entry.asset if shared else -1, (entry, stencil, []))[2].append(group)
        for key, members in kins.items():
            entries, stencils, groups = zip(*members.values(), strict=True)
            scenarios = [
                self._scenario(*zip(entries, (x for x, _ in row), strict=True), key=(key, k))
                for k, row in enumerate(zip(*stencils, strict=True))
            ]
            weights = [[weight for _, weight in stencil] for stencil in stencils]
            self.colours.append(Colour(scenarios, weights, list(members), list(groups)))
        if any(x.name == "corr" for x in self.pooled) and not self.coloured:
            self._tilt()

    def _tilt(self) -> None:
        """Preintegration's slopes move with the loadings, as the paths do."""
        if self.model.linear_noise(self.model.schemes[0], np.zeros(1)) is None:
            return
        for asset in range(len(self.model.initial_prices)):
            entry = Entry(partial(_tilted, asset), Parameter(1.0), kin="tilt")
            shifts, weights = zip(*bumping.stencil(entry.parameter, 1, False), strict=True)
            scenarios = [self._scenario((entry._replace(asset=asset), x)) for x in shifts]
            self.tilts.append(Colour(scenarios, [list(weights)], [-1], [[asset]]))

    def _cross(self) -> None:
        kind = min(self.kinds, key=lambda each: each.first_date)
        kind = kind._replace(
            derivatives=min(each.derivatives for each in self.kinds),
            kinks=[kink for each in self.kinds for kink in each.kinks],
        )
        self.kinds.append(kind)  # which keeps its identity apart from the others'
        for risk in self.greeks:
            if risk.other is risk.entry:
                wide = self._is_wide(risk, kind)
                formula = partial(bumping.stencil, self._sized(risk, kind), 1, wide)
                # Where there are density windows, theirs is the residual of a swept risk.
                gain = (wide and not self.flipped) * self.request.widths.residual_gain
                terms = bumping.with_residual(formula, gain)
                listed = [(r, self._scenario((risk.entry, x)), weight) for r, x, weight in terms]
                if len({x > 0 for _, x, _ in terms}) == 1:  # it has one side
                    listed += [(residual, 0, -weight) for residual, _, weight in terms]
                self.crossings += [(r, k, risk.entry.asset, weight) for r, k, weight in listed]


def kinds_of(columns: Sequence[Column], greeks: Sequence[str]) -> list[int]:
    needed, numbers = 1 + any("gamma" in name for name in greeks), dict[Any, int]()
    dates = [column.first_date for column in columns]
    latest, kinds = max(dates), []
    for column, date in zip(columns, dates, strict=True):
        wide = column.derivatives < needed
        octave = int(math.log(latest / max(date, SAME_TIME * latest), 16)) if wide and latest else 0
        key = column.swept, min(column.derivatives, needed), octave, column.spot_widening > 1
        kinds.append(numbers.setdefault(key, len(numbers)))
    return kinds


def _same(model: Model, shift: float) -> Model:
    return model


def _tilted(asset: int, model: Model, shift: float) -> Model:
    loadings = model._loadings.copy()
    loadings[asset] *= 1 + shift
    return model._copied(_loadings=loadings)
