"""What a family draws: a problem with its truth and difficulty, but no target yet."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from population.spec import Spec
from population.targets import Difficulty
from population.truths import Truth, market, truth

WEAK_ORDERS = {
    "exact": math.inf,
    "lognormal": 2.0,
    "tq": 1.5,
    "qe": 1.5,
    "matched": 1.0,
    "milstein": 1.0,
    "euler": 1.0,
}
HEAVY_TAIL = 1.2
"""The lognormal spread from which Sobol points are not counted on."""


@dataclass(frozen=True)
class Case:
    function: str
    """The name in `wmlmc` to call."""
    arguments: tuple
    options: dict
    truth: Callable[[], Truth]
    difficulty: Difficulty
    samplings: tuple = ("sobol", "random")
    extrapolates: bool = False
    """Whether the weak order is known, as `extrapolate=True` needs."""
    price: Callable[[], Truth] | None = None
    """What the target binds, if that is not what `truth` gives."""


@dataclass(frozen=True)
class Setting:
    """A model over a maturity, with what is needed to place strikes and to size payoffs."""

    model: Spec
    maturity: float
    centre: float
    """The mean of the final price."""
    spread: float
    """The deviation of its logarithm."""
    scheme: str
    options: dict = field(default_factory=dict)
    steps: float = 1.0
    order: float | None = None
    """The weak order, where it is below the scheme's usual one and not known exactly."""
    tail: float | None = None
    """The lognormal spread that gives the price's variance, where that is not `spread`."""
    jump: float = 0.0
    """The relative size of a jump."""
    calls: bool = True
    """False where a call has infinite variance, or no agreed value."""
    strong: bool = True
    """False where corrections fall slowly whatever the scheme."""
    equivalent: Spec | None = None
    """A model with the same law, for the truth of a user's own."""


def priced(setting, payoff, *, equivalent=None, steps=1, order=math.inf, smooth=True, **options):
    """The case of a payoff in a setting. `steps`, `order` and `smooth` describe the payoff."""
    model = setting.equivalent or setting.model
    order = min(order, setting.order or WEAK_ORDERS[setting.scheme])
    jumps = payoff.name in ("Digital", "AssetOrNothing", "Barrier")
    difficulty = Difficulty(
        *_sizes(setting, model, equivalent or payoff),
        steps=max(setting.steps, steps) * (2 if jumps else 1),
        order=order,
        strong=setting.strong and setting.scheme != "euler" and order >= 1,
        smooth=smooth and (setting.tail or 0) < HEAVY_TAIL,
    )
    return Case(
        "price",
        (setting.model, payoff),
        {"maturity": setting.maturity, **setting.options, **options},
        partial(truth, model, equivalent or payoff, setting.maturity),
        difficulty,
        extrapolates=setting.order is None and order < math.inf,
    )


def _sizes(setting, model, payoff):
    """The notional, the typical payment and the deviation."""
    if payoff.name == "ZeroCouponBond":
        memory = min(setting.maturity / 2, math.sqrt(setting.maturity / model.kappa))
        return 1.0, 1.0, min(0.5, setting.centre * min(setting.spread, 2) * memory)
    factor = float(market.discount(model, setting.maturity))
    if payoff.name == "Digital":
        cash = factor * payoff.get("cash", 1.0)
        return cash, cash, cash / 2
    notional = payoff.get("notional", setting.centre) * factor
    capped = payoff.get("kind") != "call" or payoff.get("knock") == "up-out"
    if capped and not (payoff.name == "Lookback" and payoff.get("strike") is None):
        deviation = payment = min(setting.spread, 0.7)
    else:
        tail = setting.tail or setting.spread
        deviation, payment = math.sqrt(math.expm1(tail**2)), tail * math.exp(tail**2)
    if payoff.name == "AssetOrNothing":
        deviation, payment = deviation + 0.5, payment + 1
    at_stake = 0.0  # what a touch of the barrier gives or takes
    if payoff.name == "Barrier":
        intrinsic = max(0.0, market.sign(payoff) * (setting.centre - payoff.strike))
        at_stake = factor * intrinsic + payoff.get("rebate", 0.0)
    payment = notional * max(payment, setting.jump) + at_stake
    return notional, payment, notional * deviation + at_stake / 2
