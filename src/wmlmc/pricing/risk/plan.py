"""Chooses, for each risk of each value, between the adjoint and bumps, and lists the scenarios.

Some scenarios are simulated, as bumps. The others only show how the kernel's inputs move with a
number, which is what carries the adjoint back to it. A value is "swept" if the adjoint takes it.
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
from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.book import Leg
from wmlmc.pricing.greeks import Certain, Widths
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.path import Setting
from wmlmc.pricing.payoff import Kink
from wmlmc.pricing.risk.arguments import (
    Argument,
    Entry,
    Route,
    arguments,
    bumped,
    greek_move,
    greek_size,
)
from wmlmc.pricing.risk.kinks import clear_of_kinks
from wmlmc.pricing.risk.stencils import (
    TINY_BUMP,
    WIDE_BUMP,
    BumpSize,
    mixed_stencil,
    stencil,
    with_residual,
)
from wmlmc.process.observations import Supplied
from wmlmc.process.program import SAME_TIME

FEW_ASSETS = 8
"""More than this move together in one scenario, or building the scenarios would outlast the run."""
MOST_BUMPS = 10_000
ACROSS_A_JUMP = 0.5 / WIDE_BUMP
"""How much more than usual a path counts for, if a bump takes it across a jump."""
STICKY_WIDENING = 2.5
"""Where the variance sticks at zero, a bump this much wider has a third of the variance."""


class RiskRequest(NamedTuple):
    """What the user asked for."""

    greeks: tuple[str, ...]
    sensitivities: tuple[str, ...]
    total: bool
    differentiation: str
    widths: Widths


class Column(NamedTuple):
    """What is known of one value, or of a kind of values, which take the same bumps."""

    legs: Sequence[Leg]
    derivatives: int
    """The number of derivatives that it has on every path, once it is smoothed."""
    first_date: float
    swept: bool

    @property
    def hedged(self) -> bool:
        """Whether its only jumping legs are rights, whose martingales leave little of any jump."""
        return {bool(x.observed(Supplied)) for x in self.legs if not x.derivatives} == {True}

    @property
    def spot_widening(self) -> float:
        """The least `Leg.spot_widening` of its legs that have no derivative."""
        return min((leg.spot_widening for leg in self.legs if not leg.derivatives), default=1.0)

    def kinks(self, asset: int) -> list[Kink]:
        return [kink for leg in self.legs for kink in leg.kinks if asset in leg.assets]


class Derivative(NamedTuple):
    """One derivative of every value. Its outputs are a group."""

    name: str
    entry: Entry
    subject: str = ""
    """The first-order Greek that moves the same number, if one does."""
    order: int = 1
    other: Entry | None = None
    """The second asset of a cross gamma."""


class Term(NamedTuple):
    """For values of one kind, the weight in a group of a scenario's excess over the value."""

    kind: int
    scenario: int
    group: int
    weight: float


class Difference(NamedTuple):
    """Scenarios that show how the kernel's inputs move with some numbers, each of another asset."""

    scenarios: list[int]
    weights: list[list[float]]
    """They are listed by number and then by scenario."""
    assets: list[int]
    """Each number's asset, or -1 if there is only one number, which may move any input."""
    groups: list[list[int]]
    """For each number, the groups that are derivatives in it."""


class CrossTerm(NamedTuple):
    """The weight of a swept scenario's deltas in the cross gammas of the asset that it bumps."""

    residual: bool
    scenario: int
    asset: int
    weight: float


@dataclass(eq=False)
class RiskPlan:
    setting: Setting
    request: RiskRequest
    horizon: float
    first_fixed: float
    """The first time after 0 that a payoff or the model names."""
    columns: list[Column]
    certain: Certain
    windowed: frozenset[int] = frozenset()
    """The values whose jumps are given density windows, by `discontinuities`."""
    sticky: bool = False
    """Whether a variance sticks at zero, so that a path's derivatives in it have heavy tails."""
    models: list[Model] = field(default_factory=list)
    elapsed: dict[int, float] = field(default_factory=dict)
    """The time that has passed in each of theta's scenarios."""
    stencils: list[Term] = field(default_factory=list)
    residuals: list[Term] = field(default_factory=list)
    """The terms of the wide stencils' residuals."""
    differences: list[Difference] = field(default_factory=list)
    loading_differences: list[Difference] = field(default_factory=list)
    """Each scales one asset's loadings as a whole, and has that asset for its group."""
    cross_terms: list[CrossTerm] = field(default_factory=list)
    fallbacks: dict[str, None] = field(default_factory=dict)
    """The names of the sensitivities that the adjoint leaves to bumps."""
    _scenario_numbers: dict[Any, int] = field(default_factory=dict)
    _sizes: dict[Any, BumpSize] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.models.append(self.model)
        by_adjoint = []
        for group, risk in enumerate(self.risks + self.pooled):
            if self.sweeps and self._takes_adjoint(risk):
                by_adjoint.append((group, risk))
            for number, kind in enumerate(self.kinds):
                if not (kind.swept and self._needs_no_bumps(risk)):
                    self._add_bumps(number, kind, group, risk)
                    if kind.swept and not risk.subject:
                        self.fallbacks[risk.name] = None
        self._add_differences(by_adjoint)
        if self._pools_correlations and not self.moves_assets_together:
            self._add_loading_differences()
        if self._sweeps_cross_gammas:
            self._add_cross_terms()

    @property
    def model(self) -> Model:
        return self.setting.model

    @lazy
    def kind_of(self) -> list[int]:
        """Each value's kind. A wide bump suits one date, and so does not serve far later ones."""
        needed = 1 + any("gamma" in name for name in self.request.greeks)
        latest = max(column.first_date for column in self.columns)
        numbers: dict[Any, int] = {}
        kinds = []
        for column in self.columns:
            wide, date = column.derivatives < needed and latest, column.first_date
            period = int(math.log(latest / max(date, SAME_TIME * latest), 16)) if wide else 0
            key = column.swept, min(column.derivatives, needed), period, column.spot_widening > 1
            kinds.append(numbers.setdefault(key, len(numbers)))
        return kinds

    @lazy
    def kinds(self) -> list[Column]:
        members: dict[int, list[Column]] = {}
        for column, number in zip(self.columns, self.kind_of, strict=True):
            members.setdefault(number, []).append(column)
        return list(map(_kind, members.values()))

    @lazy
    def sweeps(self) -> bool:
        return any(column.swept for column in self.columns)

    @lazy
    def moves_assets_together(self) -> bool:
        """Whether one difference serves all the assets. A preintegrated value would mix them up."""
        many = len(self.model.initial_prices) > FEW_ASSETS and not self.model.random_rate
        smoothed = (x.derivatives > min(leg.derivatives for leg in x.legs) for x in self.columns)
        return many and self.sweeps and not any(smoothed)

    @lazy
    def freezes_controls(self) -> bool:
        """Whether the adjoint leaves controls out, as no scenario shows how their means move."""
        return self.moves_assets_together or self._sweeps_cross_gammas or self._pools_correlations

    @property
    def bumps_jump_counts(self) -> bool:
        """Whether some simulated scenario expects more jumps than the model does, or fewer."""
        risks = self.risks + self.pooled
        counted = any(risks[term.group].entry.declared.counts_jumps for term in self.stencils)
        return counted or bool(self.elapsed and self.model.has_jumps)

    @lazy
    def arguments(self) -> list[Argument]:
        names = self.request.sensitivities
        return [each for name in names for each in arguments(self.model, name, self.horizon)]

    @lazy
    def greeks(self) -> list[Derivative]:
        return [risk for name in self.request.greeks for risk in self._greek(name)]

    @lazy
    def risks(self) -> list[Derivative]:
        """Those that are recorded for each path: the Greeks, and then sensitivities."""
        return self.greeks + [x for x in self._sensitivities if not self._is_pooled(x)]

    @lazy
    def pooled(self) -> list[Derivative]:
        return list(filter(self._is_pooled, self._sensitivities))

    @lazy
    def greek_scales(self) -> dict[str, float]:
        """A typical size of each Greek, for a price of 1."""
        scales: dict[str, float] = {}
        for risk in self.greeks:
            scale = min(self._size(risk, x, risk.entry).scale for x in self.kinds) ** -risk.order
            scale *= ACROSS_A_JUMP if risk.name == "theta" and self.model.has_jumps else 1.0
            scales[risk.name] = max(scales.get(risk.name, 0.0), scale)
        return scales

    @lazy
    def sensitivity_scales(self) -> list[float]:
        """The same for each sensitivity. The entries of an argument share one between them."""
        sampled = [*self.risks[len(self.greeks) :], *self.pooled]
        counts = Counter(risk.name for risk in sampled)
        size = 1.0 if all(x.derivatives or x.hedged for x in self.columns) else ACROSS_A_JUMP
        return [size / (x.entry.size.scale * math.sqrt(counts[x.name])) for x in sampled]

    @lazy
    def gains(self) -> FloatArray:
        """How much the value and each Greek magnify an error in a control's mean."""
        gains = np.ones(1 + len(self.greeks))
        if self.request.sensitivities and not self.freezes_controls:
            gains[0] = 1 / TINY_BUMP
        for term in self.stencils:
            gains[term.group + 1 if term.group < len(self.greeks) else 0] += abs(term.weight)
        for difference in () if self.freezes_controls else self.differences:
            for groups, weights in zip(difference.groups, difference.weights, strict=True):
                gains[[1 + k for k in groups if k < len(self.greeks)]] += sum(map(abs, weights))
        return gains

    @lazy
    def has_residuals(self) -> bool:
        crossed = any(term.residual for term in self.cross_terms)
        windows = self.windowed and self.request.widths.measured and (self.risks or self.pooled)
        return bool(self.residuals or crossed or windows)

    def residual_outputs(self) -> tuple[list[int], list[int]]:
        """Return the output that each residual measures, and which of the kernel's are the run's.

        The kernel follows each group by a group of residuals. The run has those in use come last.
        """
        if not self.has_residuals:
            return [], []
        measured, values = self._measured(), len(self.columns)
        places = values + np.arange(2 * measured.size).reshape(len(measured), 2, -1)
        order = [*range(values), *places[:, 0].ravel().tolist(), *places[:, 1][measured].tolist()]
        return (values + np.flatnonzero(measured)).tolist(), order

    def times_of(self, scenario: int, times: FloatArray) -> FloatArray:
        """Return a scenario's grid. Time that passes comes off the steps before `first_fixed`."""
        if scenario not in self.elapsed:
            return times
        return times + self.elapsed[scenario] * np.maximum(1 - times / self.first_fixed, 0.0)

    def _measured(self) -> NDArray[np.bool_]:
        """Return, by risk and column, whether a residual measures its truncation error."""
        risks, kinds = self.risks + self.pooled, np.array(self.kind_of)
        found = np.zeros((len(risks), len(self.columns)), bool)
        for kind, group in {(term.kind, term.group) for term in self.residuals}:
            found[group, kinds == kind] = True
        if any(term.residual for term in self.cross_terms):
            found[[risk.other is not None for risk in risks]] = True
        found[:, sorted(self.windowed)] = self.request.widths.measured
        return np.asarray(found.any(axis=1, keepdims=True)) if self.request.total else found

    @lazy
    def _sensitivities(self) -> list[Derivative]:
        return [
            Derivative(argument.name, entry, "delta" if argument.name == "s0" else "")
            for argument in self.arguments
            for entry in argument.entries
            if entry.route is not Route.UNDEFINED
        ]

    def _greek(self, name: str) -> Iterable[Derivative]:
        model = self.model
        if name == "theta":
            size = BumpSize(self.first_fixed, 0.0, self.first_fixed)
            # As time passes, a few paths lose one of the model's jumps.
            nonsmooth = bool(model.nonsmooth_greeks) or model.has_jumps
            return [Derivative(name, Entry(_later, size, Route.BUMPED, nonsmooth=nonsmooth), name)]
        subject, order = ("delta", 2) if "gamma" in name else (name, 1)
        nonsmooth = name.removeprefix("cross_") in model.nonsmooth_greeks
        route = Route.BUMPED if defeats_adjoint(self.setting, name) else Route.ADJOINT
        key = ("s0", ()) if subject == "delta" else subject
        whole = Entry(greek_move(subject), BumpSize(1.0), route, -1, key, nonsmooth)
        if name == "rho":
            return [Derivative(name, whole, subject)]
        declared = (
            x.parameters[x.vega_parameter if name == "vega" else "s0"] for x in model.assets
        )
        entries = [whole._replace(asset=k, declared=each) for k, each in enumerate(declared)]
        if name == "cross_gamma":
            return [Derivative(name, a, subject, order, b) for a, b in product(entries, entries)]
        return [Derivative(name, entry, subject, order) for entry in entries]

    @lazy
    def _sweeps_cross_gammas(self) -> bool:
        """Differences of adjoints cost a few prices for each asset, and bumps for each pair."""
        wanted = "cross_gamma" in self.request.greeks and len(self.model.initial_prices) > 2
        return wanted and all(column.swept for column in self.columns)

    @property
    def _pools_correlations(self) -> bool:
        return any(risk.name == "corr" for risk in self.pooled)

    def _is_pooled(self, risk: Derivative) -> bool:
        """A risk is not pooled if some value needs its bumps, which give a sample on each path."""
        return risk.entry.route is Route.POOLED and all(column.swept for column in self.columns)

    def _takes_adjoint(self, risk: Derivative) -> bool:
        tame = self.request.differentiation == "adjoint" or not self._is_sticky(risk)
        return risk.entry.route is Route.ADJOINT and risk.order == 1 and tame

    def _needs_no_bumps(self, risk: Derivative) -> bool:
        if risk.other:
            return self._sweeps_cross_gammas
        return self._takes_adjoint(risk) or self._is_pooled(risk)

    def _is_sticky(self, risk: Derivative) -> bool:
        return self.sticky and risk.entry.declared.of_variance

    def _is_wide(self, risk: Derivative, kind: Column) -> bool:
        gammas = not {"gamma", "cross_gamma"}.isdisjoint(self.request.greeks)
        needed = 2 if risk.subject == "delta" and gammas else 1  # Delta shares their scenarios.
        return kind.derivatives < needed or risk.entry.nonsmooth

    def _size(self, risk: Derivative, kind: Column, entry: Entry) -> BumpSize:
        if risk.subject in ("", "theta"):
            return entry.size
        key = risk.subject, entry.asset, id(kind)
        if key not in self._sizes:
            asset = self.model.assets[max(entry.asset, 0)]
            kinks = kind.kinks(entry.asset)
            size = greek_size(risk.subject, asset, self.horizon, kind.first_date, kinks)
            # A volatility or a spot of 0 has only one side anyway.
            if self.certain.names and risk.subject != "vega" and asset.s0:
                size = clear_of_kinks(
                    risk.name, size, self.certain, lambda x: bumped(self.model, [(entry, x)])
                )
            self._sizes[key] = size
        return self._sizes[key]

    def _stencil_size(self, risk: Derivative, kind: Column, entry: Entry) -> BumpSize:
        size = self._size(risk, kind, entry)
        if not self._is_wide(risk, kind):
            return size
        factor = STICKY_WIDENING if self._is_sticky(risk) else 1.0
        factor *= kind.spot_widening if risk.subject == "delta" else 1.0
        return size.widened(self.request.widths, factor)

    def _scenario(self, *moves: tuple[Entry, float], key: Any = None) -> int:
        """Return the number of the scenario with these shifts, which is added if it is new."""
        key = key or tuple((entry.key or id(entry), entry.asset, shift) for entry, shift in moves)
        if key not in self._scenario_numbers:
            number = _checks.integer("the number of bumps", len(self.models), at_most=MOST_BUMPS)
            self._scenario_numbers[key] = number
            if moves[0][0].move is _later:
                self.elapsed[number] = moves[0][1]
            self.models.append(bumped(self.model, moves))
        return self._scenario_numbers[key]

    def _add_bumps(self, number: int, kind: Column, group: int, risk: Derivative) -> None:
        entry, other, wide = risk.entry, risk.other, self._is_wide(risk, kind)
        gain = wide * self.request.widths.residual_gain
        if not other or other.asset == entry.asset:
            formula = partial(stencil, self._stencil_size(risk, kind, entry), risk.order, wide)
            terms = [(r, [(entry, x)], w) for r, x, w in with_residual(formula, gain)]
        else:
            pair = sorted((entry, other), key=lambda each: each.asset)
            first, second = (self._stencil_size(risk, kind, each) for each in pair)
            terms = [
                (r, [(each, x) for each, x in zip(pair, shifts, strict=True) if x], w)
                for r, shifts, w in with_residual(partial(mixed_stencil, first, second, wide), gain)
            ]
        for residual, moves, weight in terms:
            listed = self.residuals if residual else self.stencils
            listed.append(Term(number, self._scenario(*moves), group, weight))

    def _add_differences(self, risks: list[tuple[int, Derivative]]) -> None:
        """The inputs are smooth in every number, so no kink of a payoff matters here."""
        together: dict[Any, dict[int, tuple[Entry, list[tuple[float, float]], list[int]]]] = {}
        for group, risk in risks:
            entry, size = risk.entry, risk.entry.size
            if self.certain.names:
                self._size(risk, self.kinds[0], entry)  # This refuses a derivative at a kink.
            if risk.subject:
                holder = self.model.assets[max(entry.asset, 0)]
                size = greek_size(risk.subject, holder, self.horizon, self.horizon, [])
            if TINY_BUMP * size.scale < size.room < size.scale / 10:
                # An input can have a root at the bound, as sqrt(1 - rho^2) has.
                size = size._replace(scale=10 * size.room)
            terms = stencil(size, 1, False)
            shared = self.moves_assets_together and entry.asset >= 0
            key = (entry.key, len(terms)) if shared else (entry.key or id(entry), entry.asset, 0)
            asset = entry.asset if shared else -1
            together.setdefault(key, {}).setdefault(asset, (entry, terms, []))[2].append(group)
        for key, members in together.items():
            entries, stencils, groups = zip(*members.values(), strict=True)
            scenarios = [
                self._scenario(*zip(entries, (x for x, _ in row), strict=True), key=(key, k))
                for k, row in enumerate(zip(*stencils, strict=True))
            ]
            weights = [[weight for _, weight in terms] for terms in stencils]
            self.differences.append(Difference(scenarios, weights, list(members), list(groups)))

    def _add_loading_differences(self) -> None:
        """Preintegration's slopes move with the loadings, as the paths do."""
        if not all(part.scheme.brownian for part in self.model.outline()):
            return
        shifts, weights = zip(*stencil(BumpSize(1.0), 1, False), strict=True)
        for asset in range(len(self.model.initial_prices)):
            entry = Entry(partial(_scaled_loadings, asset), BumpSize(1.0), key=("loadings", asset))
            scenarios = [self._scenario((entry, shift)) for shift in shifts]
            self.loading_differences.append(Difference(scenarios, [list(weights)], [-1], [[asset]]))

    def _add_cross_terms(self) -> None:
        kind = _kind(self.columns)
        self.kinds.append(kind)  # While it is listed, no other kind can take its `id`.
        for risk in self.greeks:
            if risk.other is risk.entry:
                wide = self._is_wide(risk, kind)
                formula = partial(stencil, self._stencil_size(risk, kind, risk.entry), 1, wide)
                # Where there are density windows, theirs is the residual of a swept risk.
                gain = (wide and not self.windowed) * self.request.widths.residual_gain
                terms, asset = with_residual(formula, gain), risk.entry.asset
                for residual, shift, weight in terms:
                    scenario = self._scenario((risk.entry, shift))
                    self.cross_terms.append(CrossTerm(residual, scenario, asset, weight))
                if len({shift > 0 for _, shift, _ in terms}) == 1:  # The stencil is one-sided.
                    self.cross_terms += [CrossTerm(r, 0, asset, -weight) for r, _, weight in terms]


def defeats_adjoint(setting: Setting, greek: str) -> bool:
    """Return whether a Greek moves paths across a switch between two formulas of a step."""
    model = setting.model
    nonsmooth = greek.removeprefix("cross_") in model.nonsmooth_greeks
    return nonsmooth and any(part.scheme.discontinuous for part in model.outline(setting.scheme))


def moves_variance(model: Model, request: RiskRequest) -> bool:
    """Return whether some risk is in a parameter of a random variance."""
    for asset in model.assets:
        names = [*request.sensitivities, *[asset.vega_parameter] * ("vega" in request.greeks)]
        if any(name in asset.parameters and asset.parameters[name].of_variance for name in names):
            return True
    return False


def _kind(columns: Sequence[Column]) -> Column:
    """Return the kind whose bumps suit the least smooth and the soonest of these values."""
    legs = {id(leg): leg for column in columns for leg in column.legs}  # Strikes share theirs.
    derivatives, date = min(x.derivatives for x in columns), min(x.first_date for x in columns)
    return Column(list(legs.values()), derivatives, date, columns[0].swept)


def _later(model: Model, elapsed: float) -> Model:
    """Theta's move leaves the model alone. It is the grid that changes."""
    return model


def _scaled_loadings(asset: int, model: Any, shift: float) -> Any:
    loadings = model.loadings.copy()
    loadings[asset] *= 1 + shift
    return model._copied(loadings=loadings)
