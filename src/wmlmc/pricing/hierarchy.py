"""A model and its payoffs, on time grids of increasing refinement."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.random.directions import MAX_DIMENSIONS
from wmlmc._kernels.threads import default_threads
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import CheckpointError, SamplingError
from wmlmc.multilevel.hierarchy import GuidedTask, Hierarchy, Output, Recipe, Request, Task
from wmlmc.multilevel.interfaces import output_count
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.recipe import FittedRules, Needs
from wmlmc.pricing import defaults
from wmlmc.pricing.book import (
    Book,
    Leg,
    checked_controls,
    checked_trades,
    listed_strikes,
    output_keys,
)
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.drafting import Drafter, certain_outputs, trades_of
from wmlmc.pricing.exercise.legs import RightLeg, add_american_dates
from wmlmc.pricing.greeks import Widths, checked_greeks
from wmlmc.pricing.models.model import GREEKS, Model
from wmlmc.pricing.path import Setting
from wmlmc.pricing.payoff import Payoff, unwrapped
from wmlmc.pricing.payoffs.path_dependent import Barrier
from wmlmc.pricing.payoffs.path_payoff import PathPayoff
from wmlmc.pricing.techniques import recipes
from wmlmc.pricing.techniques.recipes import checked_techniques
from wmlmc.process.proxies import programs_at

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping, Sequence

    from wmlmc.pricing.exercise.book import Rights
    from wmlmc.pricing.exercise.engine import SplitEngine
    from wmlmc.process.program import Program
    from wmlmc.reference.engine import NumpyEngine

MAX_STEPS = 1 << 24
MAX_BASE_STEPS = 1 << 20
MAX_EXERCISE_STEPS = 1 << 11
MAX_REFINEMENT = 1024
MAX_HALVINGS = 8
"""So many halvings make a wide bump as small as a tiny one."""


class PathHierarchy(Hierarchy):
    """Level `l` simulates `base_steps * refinement ** l` steps, and more if dates demand it.

    Options left as None are chosen for the model and payoff, and can be read back as attributes.

    Parameters
    ----------
    payoff
        One, or a book of them to price on the same paths: a sequence, mapping or pandas Series.
    maturity
        In years. For a book, one number or one a trade.
    scheme
        One of `model.schemes`.
    antithetic
        Whether a sample averages a path and its mirror image.
    smoothing
        Brownian bridges and conditional expectations. False gives the paper's plain payoffs.
    coupling
        "standard", or "swap" for the antithetic coupling of Giles and Szpruch.
    control_variate
        Whether an arithmetic Asian on exact GBM steps is controlled by the geometric average.
    controls
        Pairs of a payoff and its known price, to use as control variates.
    techniques
        Those among which a long run may choose: all if `smoothing` is on, and none if False.
    greeks
        Any of "delta", "gamma", "vega", "rho", "theta" and "cross_gamma". They have targets.
    sensitivities
        Names of the model's arguments, or "all". They have errors, but no targets.
    risk_of
        "trades" for the risks of each trade or strike, or "total" for those of their sum.
    differentiation
        "auto" takes the adjoint where it is valid and quicker than "bumps". "adjoint" takes it
        wherever it is valid.
    engine
        "compiled", or "numpy" for the reference implementation.
    backend
        Forces the compiled engine's instruction set: "baseline", "avx2" or "avx512".
    """

    _as_released = ""
    """The earlier release whose risks it takes, for a checkpoint that shows the difference."""
    _lacks_fit = False
    """Whether its vegas by quote went through a checkpoint's fit, which left only its nodes."""
    _rights: Rights | None = None
    """The rights to exercise early among its trades, if there are any."""

    def __init__(
        self,
        model: Model,
        payoff: Payoff | Book,
        *,
        maturity: float | Sequence[float],
        scheme: str | None = None,
        refinement: int | None = None,
        base_steps: int | None = None,
        antithetic: bool | None = None,
        smoothing: bool | None = None,
        coupling: str | None = None,
        control_variate: bool | None = None,
        controls: Iterable[tuple[Payoff, float]] = (),
        techniques: Iterable[str] | bool | None = None,
        greeks: Iterable[str] | None = (),
        sensitivities: Iterable[str] | None = None,
        risk_of: str | None = None,
        differentiation: str | None = None,
        engine: str | None = None,
        backend: str | None = None,
    ) -> None:
        self._given = {name: value for name, value in locals().items() if name in OPTIONS}
        self.payoff, self.maturity, self.labels = checked_trades(model, payoff, maturity)
        self.keys = output_keys(model, payoff, maturity, len(self.labels))
        self.model, self.backend = model, backend
        self.scheme = _checks.choice(
            f"scheme for {type(model).__name__}", _or(scheme, model.schemes[0]), model.schemes
        )
        self.refinement = _checks.integer(
            "refinement", _or(refinement, 2), at_least=2, at_most=MAX_REFINEMENT
        )
        self.antithetic = _checks.flag("antithetic", _or(antithetic, True))
        self.smoothing = _checks.flag("smoothing", _or(smoothing, True))
        self.greeks = checked_greeks(greeks, model)
        self.sensitivities: tuple[str, ...] = ()
        if sensitivities is not None:
            from wmlmc.pricing.risk.arguments import checked_sensitivities

            self.sensitivities = checked_sensitivities(sensitivities, model)
        self.risk_of = _checks.choice("risk_of", _or(risk_of, "trades"), ("trades", "total"))
        self.differentiation = _checks.choice(
            "differentiation", _or(differentiation, "auto"), ("auto", "adjoint", "bumps")
        )
        self._risks = (*self.greeks, *["sensitivities"] * bool(self.sensitivities))
        self.engine = _checks.choice("engine", _or(engine, "compiled"), ("compiled", "numpy"))

        self.controls = checked_controls(controls, model)
        if self.controls and (self._risks or self.engine == "numpy"):
            raise ValueError(
                "controls must be empty with greeks or sensitivities, since only their prices are "
                f"known, and on engine='numpy'; got {self.controls!r}"
            )
        self.allowed = checked_techniques(_or(techniques, self.smoothing))
        if techniques is None and control_variate is False:
            self.allowed = tuple(name for name in self.allowed if name != "controls")
        # Iterators are spent by now.
        self._given |= {
            "greeks": self.greeks,
            "sensitivities": self.sensitivities or None,
            "controls": self.controls,
            "techniques": self.allowed,
        }

        trades = self._trades(interpreted=self.engine == "numpy")
        legs = [leg for trade in trades for leg in trade]
        self._horizon = max([leg.path.maturity for leg in legs])
        observed = any(leg.path.observations for leg in legs)
        self.deterministic = not observed or (model.deterministic and not self._risks)
        rights = [leg for leg in legs if isinstance(leg, RightLeg)]
        others = [leg for leg in legs if not isinstance(leg, RightLeg)]
        if rights:
            self._check_options_with_rights(alone=not others)
            self.deterministic, self.antithetic = False, self.antithetic and bool(others)
        if coupling is None:
            coupling = defaults.coupling(model, self.scheme, others) if others else "standard"
        self.coupling = _checks.choice("coupling", coupling, ("standard", "swap"))
        if base_steps is None:
            base_steps = defaults.base_steps(model, self.scheme, legs, self._horizon)
            base_steps = max([base_steps, *(leg.usual_steps for leg in rights)])
        self.base_steps = _checks.integer(
            "base_steps", base_steps, at_least=1, at_most=MAX_BASE_STEPS
        )
        self._drafter = Drafter(
            survey=model.survey(self.scheme, self._horizon),
            refinement=self.refinement,
            base_steps=self.base_steps,
            antithetic=self.antithetic,
            swap=self.coupling == "swap",
            engine=self.engine,
            backend=backend,
            controls=self.controls,
            deterministic=self.deterministic,
            control_variate=control_variate,
        )
        self._listed = bool(self.labels) or any(isinstance(x.value, list) for x in trades[0])
        self.verified = model.built_in and all(map(_is_built_in, legs))
        self._recipe: Recipe = {}
        self._total = self._listed and self.risk_of == "total"
        self._notes: list[str] = []
        self._adopt(self._drafted(trades, Widths(measured=not self._as_released)))
        self.control_variate = self._drafter.control_variate
        self._proposed = self._recipe, self._draft  # the last one, to save making it twice

    @property
    def max_level(self) -> int:
        if self._rights:
            return self._rights.max_level
        level, steps = self.first_real_level, self.program.steps(1)
        while 0 < steps <= MAX_STEPS:
            level, steps = level + 1, steps * self.refinement
        return level

    @property
    def default_max_cost(self) -> float:
        return 1e11

    def earlier_forms(self) -> list[Hierarchy]:
        model, options = self.model.as_first_released(), self._given
        if options["scheme"] is None and model.earlier_scheme:
            options = options | {"scheme": model.earlier_scheme}
        if options["coupling"] is None and self.coupling == "swap" and type(self.payoff) is Barrier:
            options = options | {"coupling": "standard"}  # even once it has been touched
        forms: list[Hierarchy] = []
        if self.truncated:
            forms.append(self._earlier_form("0.2", self.model, self._given))
        unchanged = model is self.model and options is self._given and not self.greeks
        newer = self.sensitivities or self._total or self._rights or set(self.greeks) - set(GREEKS)
        if not (unchanged or newer):
            forms.append(self._earlier_form("0.1", model, options))
        return forms

    def earlier_text(self) -> str | None:
        """Release 0.2 priced rights on their own, with few options, and knew them by this text."""
        if not self._rights or self.refinement != 2 or self.sensitivities or self._total:
            return None
        text = (
            f"PathHierarchy({self.model!r}, {self.payoff!r}, maturity={self.maturity!r}, "
            f"scheme={self.scheme!r}, base_steps={self._given['base_steps']}, greeks={self.greeks})"
        )
        return "ExerciseHierarchy" if " at 0x" in text else text  # An address would not last.

    def had_other_paths(self) -> bool:
        return self._rights is not None and self._rights.had_other_paths()

    def as_saved(self, problem: Any) -> Hierarchy:
        from wmlmc.pricing.saved_surfaces import is_fitted, on_saved_surfaces

        rebuilt = partial(self._earlier_form, "", options=self._given)
        by_quote = "vols" in self.sensitivities and is_fitted(self.model)
        saved = on_saved_surfaces(self.model, problem, self._horizon, by_quote, rebuilt)
        return saved._copy(_lacks_fit=by_quote) if saved else self

    def _earlier_form(self, release: str, model: Model, options: dict[str, Any]) -> PathHierarchy:
        earlier = self._copy(_as_released=release)  # A subclass may take other arguments.
        PathHierarchy.__init__(earlier, model, self.payoff, maturity=self.maturity, **options)
        earlier.labels, earlier.keys = self.labels, self.keys
        return earlier

    def default_threads(self) -> int:
        return default_threads()

    def improve(self, request: Request) -> tuple[Recipe, float]:
        allowed = () if request.only_own else self.allowed
        if self.controls:
            allowed = checked_techniques([*allowed, "controls"])
            request = request._replace(only_own=request.only_own or "controls" not in self.allowed)
        if self._rights:  # A rule cannot run on a grid that skips its dates.
            allowed = tuple(name for name in allowed if name != "skipping")
        recipe, cost, draft = recipes.propose(self._draft, allowed, request)
        self._proposed = recipe, draft
        return recipe, cost

    def fit(self, needs: Needs) -> FittedRules | None:
        return self._rights.fit(needs) if self._rights else None

    def least_fit_cost(self, index: Index) -> float:
        return self._rights.least_fit_cost(index[0]) if self._rights else 0.0

    def own_bias(self, nodes: Mapping[Index, Moments], extrapolated: bool) -> list[float]:
        return self._rights.bias(nodes, extrapolated) if self._rights else []

    def for_probing(self) -> PathHierarchy:
        if not self._rights:
            return self._copy(_lacks_fit=False)
        plain = self._copy(_rights=self._rights.for_probing(), _lacks_fit=False)
        plain._adopt(self._draft)
        return plain

    def following(self, recipe: Recipe) -> PathHierarchy:
        better, (proposed, draft) = self._copy(_recipe=self._recipe | recipe), self._proposed
        if self.truncated and "halvings" in recipe:
            halvings = _checks.integer("halvings", recipe["halvings"], at_most=MAX_HALVINGS)
            trades = self._trades(interpreted=self.engine == "numpy")
            draft = better._drafted(trades, Widths(0.5**halvings, reach=3))
        elif self._rights and "rules" in recipe:
            draft, better._rights = self._draft, self._rights.following(recipe["rules"])
        elif proposed != recipe:
            draft = recipes.apply(self._draft, recipe)
        better._adopt(draft)
        return better

    def narrowed(self, halvings: int) -> Recipe:
        plan, done = self._draft.bumps.plan, self._recipe.get("halvings", 0)
        if "halvings" not in self._recipe and plan.residuals:
            # Under this key stencils have a higher order, which adds less noise than narrowing.
            return {"halvings": 0}
        return {"halvings": min(done + halvings, MAX_HALVINGS)} if done < MAX_HALVINGS else {}

    def measuring(self, features: dict[str, Any]) -> PathHierarchy:
        from wmlmc.pricing import statistics

        options = statistics.plain_options(self._given, bool(self._rights))
        plain = PathHierarchy(self.model, self.payoff, maturity=self.maturity, **options)
        plain.labels, draft = self.labels, plain._draft
        if plain._rights:
            plain._rights.bounded, draft = False, plain._rights.draft
            if "rules" in self._recipe:
                plain = plain.following({"rules": self._recipe["rules"]})
        plain._recipe = plain._recipe | {"statistic": features}
        draft = statistics.paying_features(draft, features)
        plain._listed |= bool(draft.features)
        plain._adopt(draft)
        return plain

    def known_doubts(self) -> list[str]:
        return [doubt] if (doubt := self._drafter.survey.doubt) else []

    def annotated(self, result: Any) -> Any:
        result = self._rights.concluded(result) if self._rights else result
        if not self._draft.features and (strikes := listed_strikes(self.payoff)):
            result = replace(result, strikes=strikes)
        if not self._risks:
            return result
        from wmlmc.pricing.risk.report import reported

        return reported(result, self._draft.bumps.plan, self.model.labels, self._total, self._notes)

    def cost(self, index: Index) -> float:
        """Count the fine steps, as the paper does: mirror images and the coarse path are free."""
        return self._rights.cost(index[0]) if self._rights else max(1, self._steps(index[0]))

    def task_size(self, index: Index, count: int) -> int:
        return self._engine.task_size(index[0])

    def sample(self, task: Task, threads: int) -> Moments:
        if self._lacks_fit:
            raise CheckpointError(
                'the checkpoint can take no more samples, as its sensitivities to "vols" went '
                "through an earlier fit. Ask for the target that it met, or start another one."
            )
        if isinstance(task, GuidedTask):
            return task.run(self, threads)
        moments = self._engine.sample(task, threads)
        if moments is not None and all(map(math.isfinite, moments.comoment.flat)):
            return moments.of_outputs(self._order) if self._order else moments
        if not (self.verified or self.first_real_level) and self.engine == "compiled":
            # Compiled code cannot say why it failed. Python, on the same paths, can.
            program = self._drafter.draft(self._trades(interpreted=True)).program
            program = replace(program, tile_lanes=self.program.tile_lanes)
            CompiledEngine(program, self._several, self.backend).sample(task, 1)
        subject = "a value"
        if moments is not None and isinstance(self.payoff, tuple):
            output = np.isfinite(moments.comoment).all(axis=(1, 2)).argmin()
            subject = f"trade {output % len(self.payoff)} a value"
        raise SamplingError(
            f"level {task.index[0]} gave {subject} that is not finite: the {self.scheme!r} scheme "
            f"overflowed on {self._steps(task.index[0])} steps, or the payoff is undefined "
            "on some path, as a VarianceSwap with no cap is once the price reaches 0. "
            "Check the model's parameters, or raise base_steps."
        )

    def __repr__(self) -> str:
        options = self._options()
        del options["backend"]  # back ends agree to rounding
        # A checkpoint knows a subclass by this text, so newer options show only if they are set.
        if not self.controls:
            del options["controls"]
        if self.allowed == checked_techniques(self.smoothing):
            del options["techniques"]
        for name, usual in _NEWER_OPTIONS.items():
            if options[name] == usual:
                del options[name]
        listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
        return f"PathHierarchy({self.model!r}, {self.payoff!r}, {listed})"

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._given | {"maturity": self.maturity}
        arguments = self.model, self.payoff, options, self._recipe, self._as_released
        state = {"labels": self.labels, "keys": self.keys, "_lacks_fit": self._lacks_fit}
        return _rebuild, arguments, state

    def _copy(self, **changes: Any) -> PathHierarchy:
        same = object.__new__(type(self))
        vars(same).update(vars(self), **changes)
        return same

    def _check_options_with_rights(self, alone: bool) -> None:
        if self._given["base_steps"] is not None:
            _checks.integer("base_steps", self._given["base_steps"], at_most=MAX_EXERCISE_STEPS)
        refused = {"engine": self.engine == "numpy", "controls": self.controls}
        if alone:  # A rule runs on one path of each sample. Only other trades use its twins.
            refused["antithetic"] = self._given["antithetic"]
            refused["coupling"] = self._given["coupling"] == "swap"
        for name in filter(refused.get, refused):
            raise ValueError(
                f"{name} must be left out under early exercise, got {self._given[name]!r:.200}"
            )

    def _steps(self, level: int) -> int:
        return programs_at(level, self.program, self._draft.cheaper).steps

    def _options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in ("maturity", *OPTIONS)}
        return options | {"techniques": self.allowed}

    def _trades(self, interpreted: bool) -> list[list[Leg]]:
        setting = Setting(self.model, self.scheme, self.smoothing, self._risks, interpreted)
        return trades_of(self.payoff, self.maturity, setting)

    def _certain_values(self, payoff: Any, maturity: Any, model: Model) -> _checks.FloatArray:
        one = PathHierarchy(model, payoff, maturity=maturity, scheme=self.scheme, engine="numpy")
        return one.sample(Task((0, 0), (0,), 0, 1), 1).basis_mean[:, 0]

    def _drafted(self, trades: list[list[Leg]], widths: Widths) -> Draft:
        """Return the draft before any recipe. Its rights are taken out, and sampled apart."""
        rights = [leg for trade in trades for leg in trade if isinstance(leg, RightLeg)]
        add_american_dates(rights, self.base_steps, self._horizon)
        draft = self._with_risks(trades, widths) if self._risks else self._drafter.draft(trades)
        if rights:
            from wmlmc.pricing.exercise.book import Rights

            self._rights = Rights(draft, widths, partial(self._outputs, draft))
            return self._rights.others()
        return draft

    def _outputs(self, draft: Draft, scales: list[float | None]) -> tuple[Output, ...]:
        """Return the values and their risks, given the size of a rare outcome of each value."""
        shape = (len(scales),) if self._listed else ()
        outputs = (Output("value", shape, tuple(scales) if shape else scales[0]),)
        if not self._risks:
            return outputs
        from wmlmc.pricing.risk.report import outputs_of

        sized = draft.on_same_paths(scales=scales)
        return outputs + outputs_of(sized, () if self._total else shape, self._total)

    def _with_risks(self, trades: list[list[Leg]], widths: Widths) -> Draft:
        from wmlmc.pricing.risk.choice import chosen, first_released
        from wmlmc.pricing.risk.plan import RiskRequest

        request = RiskRequest(
            self.greeks, self.sensitivities, self._total, self.differentiation, widths
        )
        plain, drafter = (
            self._drafter.draft(trades, bare=True),
            partial(self._drafter.draft, trades),
        )
        certain = certain_outputs(trades, self.payoff, self.maturity, self._certain_values)
        if self._as_released == "0.1":
            return self._drafter.draft(trades, first_released(plain, request, certain))
        integrating = "preintegration" in self.allowed
        draft, self._notes = chosen(drafter, plain, request, certain, integrating)
        return draft

    def _adopt(self, draft: Draft) -> None:
        """Start the engine, and set the attributes that `Hierarchy` declares."""
        plan, cheaper, self.program = draft.bumps.plan, draft.cheaper, draft.program
        self.truncated, places = plan.residual_outputs() if plan else ((), ())
        self._order: Sequence[int] = places
        self._draft, self.techniques, rights = draft, draft.used, self._rights
        scales = rights.scales(draft.scales) if rights and not draft.features else draft.scales
        self.outputs = self._outputs(draft, scales)
        if rights and rights.bounded:  # The kernel gives the gaps last, after any residuals.
            first, gaps = output_count(self.outputs), len(rights.contracts)
            others = self._order or range(first + len(self.truncated))
            self._order = [*others[:first], *range(-gaps, 0), *others[first:]]
            self.outputs += (Output("gap", (gaps,), 0.0, binding=False),)
            self.techniques += (rights.technique,)
        if self.truncated:
            self.outputs += (Output("residuals", (len(self.truncated),), 0.0, binding=False),)
        self._several = bool(self._listed or self._risks or (rights and rights.bounded))
        self._engine = self._start_engine(cheaper)
        self.threaded = self._engine.threaded

        whole = rights.draft if rights else draft
        order, self.first_real_level = whole.weak_order, len(draft.cheaper)
        least = max(whole.min_level, 2 if rights and rights.american else 0)
        self.min_level, self.first_corrections = self.first_real_level + least, min(2, least)
        self.exact = order == math.inf
        if not self.exact and draft.horizon:  # dates may have made level 0 fine already
            longest = np.diff(draft.times).max() * draft.base_steps / draft.horizon
            self.rare_depth = Hierarchy.rare_depth * min(1.0, 2 * float(longest))
        self.jumping = draft.jumping if draft.cheaper or not self.exact else []
        self.loosely_coupled = draft.dynamics[0].loosely_coupled(draft.sharp)
        self.bias_decay = None if order is None or self.exact else (self.refinement**order,)
        self.supports_sobol = self.program.noise.factors < MAX_DIMENSIONS
        plain = self.engine == "numpy" or self.deterministic
        self.prefers_sobol = self.supports_sobol and not plain
        # Trials cannot say why untraced code failed, and the twin is there to be plain.
        self.improvable = bool(self.allowed) and not (plain or self.program.calls)
        self.improvable &= not (self._total and self.greeks)  # trials judge trade by trade
        self.has_own_controls = bool(self.controls)
        # A Sobol run is often so short that a larger pilot takes less time than a second round.
        moves = self.cost((0,)) * len(self.model.initial_prices)
        self.pilot, self.sobol_pilot = max(128, int(4096 / moves)), max(128, int(16384 / moves))
        if rights:
            self.fits = self.loosely_coupled = True  # Two levels share no inner paths.
            self.pilot = self.sobol_pilot = rights.pilot
            self.improvable &= rights.bounded and not rights.alone
            # Without extrapolation an American would need thousands of dates.
            self.regular = bool(order and rights.american and rights.bounded)

    def _start_engine(
        self, cheaper: Sequence[Program]
    ) -> CompiledEngine | NumpyEngine | SplitEngine:
        if self._rights:
            return self._rights.engine(self._draft, self._several)
        if self.engine == "compiled":
            return CompiledEngine(self.program, self._several, self.backend, cheaper, True)
        from wmlmc.reference.engine import NumpyEngine

        return NumpyEngine(self.program, self._several, cheaper)


OPTIONS = (
    "scheme",
    "refinement",
    "base_steps",
    "antithetic",
    "smoothing",
    "coupling",
    "control_variate",
    "controls",
    "techniques",
    "greeks",
    "sensitivities",
    "risk_of",
    "differentiation",
    "engine",
    "backend",
)
_NEWER_OPTIONS = {"sensitivities": (), "risk_of": "trades", "differentiation": "auto"}


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _is_built_in(leg: Leg) -> bool:
    if isinstance(leg, RightLeg):
        return leg.built_in
    kind = type(unwrapped(leg.payoff))
    return kind.__module__.startswith("wmlmc.") and PathPayoff not in kind.__mro__


def _rebuild(
    model: Model, payoff: Payoff | Book, options: dict[str, Any], recipe: Recipe, released: str
) -> Hierarchy:
    hierarchy = object.__new__(PathHierarchy)
    hierarchy._as_released = released
    PathHierarchy.__init__(hierarchy, model, payoff, **options)
    return hierarchy.under(recipe)
