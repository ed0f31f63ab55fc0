"""Turns a `PathHierarchy`'s trades into their first draft, before any technique."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.pricing.book import Leg, is_certain, listed_strikes, named_trades, naming
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.exercise.legs import RightLeg, legs_with_rights
from wmlmc.pricing.greeks import Certain, Scenarios
from wmlmc.pricing.models.model import Survey
from wmlmc.pricing.path import Setting
from wmlmc.pricing.payoff import Payoff, weighted_sum
from wmlmc.pricing.techniques.asian import can_control, control


def trades_of(payoff: Any, maturity: Any, setting: Setting) -> list[list[Leg]]:
    """Return the legs of each trade in a book, or of a lone payoff as a book of one."""
    numbers, trades = count(), []
    if isinstance(payoff, Payoff):
        return [legs_with_rights(payoff, setting, maturity, "", numbers)]
    for name, trade, end in named_trades(payoff, maturity):
        with naming(name):
            trades.append(legs_with_rights(trade, setting, end, name, numbers))
    return trades


def certain_outputs(
    trades: list[list[Leg]], payoff: Any, maturity: Any, values: Callable[..., FloatArray]
) -> Certain:
    """Find the trades in which nothing is random. `values(payoff, maturity, model)` prices them."""
    ruled = [any(isinstance(leg, RightLeg) for leg in trade) for trade in trades]
    chosen = [k for k, trade in enumerate(trades) if is_certain(trade) and not ruled[k]]
    names = [f" for trade {k}" for k in chosen]
    if isinstance(payoff, tuple):
        payoff = [payoff[k] for k in chosen]
        maturity = [trades[k][0].path.maturity for k in chosen]
    elif chosen:
        names = [""]
        for leg in filter(lambda leg: isinstance(leg.value, list), trades[0]):
            names = [f" for entry {k}" for k in range(len(leg.value))]
            if strikes := listed_strikes(leg.payoff):
                names = [f" for strike {strike:g}" for strike in strikes]
    return Certain(names, partial(values, payoff, maturity))


@dataclass
class Drafter:
    """The options that all of a hierarchy's drafts share."""

    survey: Survey
    refinement: int
    base_steps: int
    antithetic: bool
    swap: bool
    engine: str
    backend: str | None
    controls: tuple[tuple[Payoff, float], ...]
    deterministic: bool
    control_variate: bool | None
    """If it is None, the first draft that is not bare decides it."""

    def draft(
        self,
        trades: list[list[Leg]],
        bumps: Scenarios | None = None,
        survey: Survey | None = None,
        bare: bool = False,
    ) -> Draft:
        """Return the draft of the trades as they are written. A `bare` one has no control."""
        setting = trades[0][0].path.setting
        draft = Draft(
            setting=setting,
            trades=trades,
            values=[],
            scales=[],
            bumps=bumps or Scenarios([setting.model]),
            survey=survey or self.survey,
            refinement=self.refinement,
            base_steps=self.base_steps,
            antithetic=self.antithetic,
            swap=self.swap,
            engine=self.engine,
            backend=self.backend,
            own_controls=self.controls,
        )
        if not bare:
            self._control_asians(draft)
        for trade in trades:
            value = weighted_sum([(leg.weight, leg.value) for leg in trade])
            sizes = [leg.rare_outcome for leg in trade]
            for each in value if isinstance(value, list) else [value]:
                draft.values.append(each)
                draft.scales.append(None if None in sizes else sum(filter(None, sizes), 0.0))
        return draft

    def _control_asians(self, draft: Draft) -> None:
        legs, models = draft.legs, draft.bumps.models
        fitting = [x for x in legs if can_control(x, draft.dynamics[0]) and not self.deterministic]
        if self.control_variate is None:
            self.control_variate = bool(fitting) and draft.setting.smoothing
        wanted = self.control_variate = _checks.flag("control_variate", self.control_variate)
        if wanted and not fitting:
            raise ValueError(
                "control_variate must be False except for an arithmetic Asian on exact GBM steps, "
                "got True"
            )
        for leg in fitting if wanted else ():
            with naming(leg.path.name):
                control(leg, [draft.times_of(k).tolist() for k in range(len(models))], models)
