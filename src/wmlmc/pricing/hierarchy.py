"""A model and a payoff, on time grids of increasing refinement."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc import _checks
from wmlmc._kernels.program import Contract, Dynamics, Program
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.errors import SamplingError
from wmlmc.multilevel.hierarchy import MAX_OUTPUTS, Hierarchy, Output, Task
from wmlmc.multilevel.moments import Moments
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.controls.geometric import can_control, control_for
from wmlmc.pricing.curves import columns, on_intervals
from wmlmc.pricing.expectations import rare_outcome, weak_order
from wmlmc.pricing.greeks import checked_greeks, scenarios
from wmlmc.pricing.grid import base_grid
from wmlmc.pricing.model import Model
from wmlmc.pricing.payoff import Payoff

if TYPE_CHECKING:
    from collections.abc import Iterable

    from wmlmc.reference.engine import NumpyEngine

MAX_STEPS = 1 << 24
MAX_BASE_STEPS = 1 << 20
MAX_REFINEMENT = 1024
MAX_PATH_ROWS = 1 << 16
"""Prices held for one path, over all the bumps that Greeks need."""


class PathHierarchy(Hierarchy):
    """Level `l` simulates `base_steps * refinement ** l` steps, and more if dates demand it.

    Options left as None are chosen for the model and payoff, and can be read back as attributes.

    Parameters
    ----------
    maturity
        In years.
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
    greeks
        Any of "delta", "gamma", "vega" and "rho".
    engine
        "compiled", or "numpy" for the reference implementation.
    backend
        Forces the compiled engine's instruction set: "baseline", "avx2" or "avx512".
    """

    supports_sobol = True

    def __init__(
        self,
        model: Model,
        payoff: Payoff,
        *,
        maturity: float,
        scheme: str | None = None,
        refinement: int | None = None,
        base_steps: int | None = None,
        antithetic: bool | None = None,
        smoothing: bool | None = None,
        coupling: str | None = None,
        control_variate: bool | None = None,
        greeks: Iterable[str] | None = (),
        engine: str | None = None,
        backend: str | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a wmlmc model, such as GBM(...), got {model!r}")
        if not isinstance(payoff, Payoff):
            raise TypeError(f"payoff must be a wmlmc payoff, such as European(...), got {payoff!r}")
        self.model, self.payoff, self.backend = model, payoff, backend
        self.maturity = _checks.real("maturity", maturity, at_least=0)
        self.scheme = _checks.choice(
            f"scheme for {type(model).__name__}", _or(scheme, model.schemes[0]), model.schemes
        )
        self.refinement = _checks.integer(
            "refinement", _or(refinement, 2), at_least=2, at_most=MAX_REFINEMENT
        )
        self.antithetic = _checks.flag("antithetic", _or(antithetic, True))
        self.smoothing = _checks.flag("smoothing", _or(smoothing, True))
        self.greeks = checked_greeks(greeks, model)
        self.engine = _checks.choice("engine", _or(engine, "compiled"), ("compiled", "numpy"))

        contract = payoff.contract(model, self.maturity, self.smoothing)
        self.deterministic = (
            contract.constant or not self.maturity or (model.deterministic and not self.greeks)
        )
        integrated = self._integrated_part(contract)
        self.coupling = _checks.choice(
            "coupling", _or(coupling, self._usual_coupling(contract)), ("standard", "swap")
        )
        base_steps = _or(base_steps, self._fewest_steps(contract, integrated))
        self.base_steps = _checks.integer(
            "base_steps", base_steps, at_least=1, at_most=MAX_BASE_STEPS
        )
        self.program, units = self._describe(contract, integrated)
        self.control_variate = self._checked_control(control_variate)
        if self.control_variate:
            self.program = replace(self.program, control=control_for(self.program))
        self.outputs = self._name_outputs(units)
        self._engine = self._start_engine()
        self._advise_estimator()

    @property
    def max_level(self) -> int:
        level = 0
        while 0 < self.program.steps(level + 1) <= MAX_STEPS:
            level += 1
        return level

    @property
    def default_max_cost(self) -> float:
        return 1e11

    def cost(self, index: Index) -> float:
        """Fine steps, as the paper counts: mirror images and the coarse path are free."""
        return max(1, self.program.steps(index[0]))

    def task_size(self, index: Index, count: int) -> int:
        return self._engine.task_size(index[0])

    def sample(self, task: Task, threads: int) -> Moments:
        moments = self._engine.sample(task, threads)
        if not all(map(math.isfinite, moments.comoment.flat)):
            raise SamplingError(
                f"level {task.index[0]} gave a value that is not finite: the {self.scheme!r} "
                f"scheme overflowed on {self.program.steps(task.index[0])} steps. "
                "Check the model's parameters, or raise base_steps."
            )
        return moments

    def __repr__(self) -> str:
        options = self._options()
        del options["backend"]  # back ends agree to rounding
        listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
        return f"PathHierarchy({self.model!r}, {self.payoff!r}, {listed})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.model, self.payoff, self._options())

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("maturity", *OPTIONS)}

    def _integrated_part(self, contract: Contract) -> str:
        """Which noise a payoff on the final price integrates exactly; see `Program.smoothing`."""
        if not self.smoothing or self.deterministic or contract.settlement != "terminal":
            return ""
        if self.model.conditional:
            return "conditional"
        return "last-step" if not self.payoff.continuous or "gamma" in self.greeks else ""

    def _usual_coupling(self, contract: Contract) -> str:
        """Swapping cancels missing Levy areas. At a barrier that does not repay its extra paths."""
        swap = self.model.lacks_levy_areas(self.scheme) and contract.settlement != "barrier"
        return "swap" if swap else "standard"

    def _fewest_steps(self, contract: Contract, integrated: str) -> int:
        fewest = 1
        if integrated == "last-step":
            fewest = 2  # one step, all integrated, would be a formula with nothing to check it
        elif contract.watch == "barrier-steps":
            fewest = 32  # on fewer, the corrections have not yet begun to decay
        return max(fewest, math.ceil(self.model.base_steps(self.scheme, self.maturity)))

    def _checked_control(self, wanted: bool | None) -> bool:
        possible = can_control(self.program) and not self.deterministic
        wanted = _checks.flag("control_variate", _or(wanted, possible and self.smoothing))
        if wanted and not possible:
            raise ValueError(
                "control_variate must be False except for an arithmetic Asian on exact GBM steps, "
                "got True"
            )
        return wanted

    def _describe(self, contract: Contract, integrated: str) -> tuple[Program, dict[str, float]]:
        """The program, and a typical size of each Greek for a price of 1."""
        model = self.model
        times, date_counts = base_grid(
            self.maturity, self.base_steps, contract.dates, model.breaks()
        )
        continuous = self.payoff.continuous and contract.watch not in _DISCONTINUOUS_WATCHES
        derivatives = 2 if integrated and model.diffusive else int(continuous)
        bumps = scenarios(model, contract, self.maturity, self.greeks, derivatives)
        outputs = len(bumps.mix) * len(contract.terms)
        _checks.integer("outputs (strikes times Greeks)", outputs, at_most=MAX_OUTPUTS)
        remembered = len(contract.dates) if contract.watch == "prices" else 0
        _checks.integer(
            "numbers held for one sample (bumps times assets times dates)",
            len(bumps.models) * len(model.initial_prices) * (1 + remembered),
            at_most=MAX_PATH_ROWS,
        )
        dynamics = [scenario.dynamics(self.scheme, times) for scenario in bumps.models]
        if not self.maturity:  # through a logarithm and back, S0 might end past a strike it is at
            dynamics = list(map(_unlogged, dynamics, bumps.models))
        rates = [0.0 if contract.settlement == "bond" else each.rate for each in bumps.models]
        program = Program(
            dynamics=dynamics[0],
            contract=contract,
            times=times,
            date_counts=date_counts,
            starts=np.array([each.start for each in dynamics]),
            parameters=np.array([each.parameters for each in dynamics]),
            rates=columns(times, *[on_intervals(rate, times) for rate in rates]).T.copy(),
            mix=bumps.mix,
            refinement=self.refinement,
            antithetic=self.antithetic,
            swap=self.coupling == "swap",
            smoothing=integrated,
        )
        return program, bumps.units

    def _name_outputs(self, greek_units: dict[str, float]) -> tuple[Output, ...]:
        model, shape = self.model, self.payoff.shape
        scale = rare_outcome(model, self.program, self.maturity)
        assets = (len(model.initial_prices),) if model.several else ()
        greeks = (
            Output(name, shape if name == "rho" else assets + shape, scale and scale * unit)
            for name, unit in greek_units.items()
        )
        return Output("value", shape, scale), *greeks

    def _start_engine(self) -> CompiledEngine | NumpyEngine:
        several = bool(self.payoff.shape or self.greeks)
        if self.engine == "compiled":
            return CompiledEngine(self.program, several, self.backend)
        from wmlmc.reference.engine import NumpyEngine

        return NumpyEngine(self.program, several)

    def _advise_estimator(self) -> None:
        """Set the attributes that `Hierarchy` declares."""
        dynamics, contract = self.program.dynamics, self.program.contract
        order = weak_order(dynamics, contract) if self.maturity else math.inf
        self.exact = order == math.inf
        if order is not None and not self.exact:
            self.bias_decay = (self.refinement**order,)
        self.verified = dynamics.function is None and contract.function is None
        self.threaded = self._engine.threaded
        self.prefers_sobol = self.engine == "compiled" and not self.deterministic
        # A Sobol run is often so short that a larger pilot takes less time than a second round.
        steps = self.cost((0,))
        self.pilot, self.sobol_pilot = max(128, int(4096 / steps)), max(128, int(16384 / steps))


OPTIONS = (
    "scheme",
    "refinement",
    "base_steps",
    "antithetic",
    "smoothing",
    "coupling",
    "control_variate",
    "greeks",
    "engine",
    "backend",
)
_DISCONTINUOUS_WATCHES = ("barrier-dates", "barrier-steps")


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _unlogged(dynamics: Dynamics, model: Model) -> Dynamics:
    start = *model.initial_prices, *dynamics.start[dynamics.assets :]
    return replace(dynamics, logarithmic=False, start=start)


def _rebuild(model: Model, payoff: Payoff, options: dict[str, Any]) -> PathHierarchy:
    return PathHierarchy(model, payoff, **options)
