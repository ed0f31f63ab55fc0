"""A trade: one call of the library, with its truth and its target."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import wmlmc
from population import simulators
from population.dice import Dice
from population.families import FAMILIES, family_of
from population.spec import keywords
from population.targets import draw_target
from population.truths.cache import cached

ENORMOUS = 1e30
"""A target that binds nothing."""


@dataclass(frozen=True)
class Trade:
    seed: int
    number: int
    family: str
    function: str
    arguments: str
    options: dict
    truth: Any
    """A number, or a list with one for each strike; so are the next two."""
    precision: Any
    target: Any

    @property
    def greek(self):
        """The name of the Greek that is judged in place of the value, if any."""
        return self.options.get("greeks", [None])[0]

    @property
    def sensitivity(self):
        """The same of a sensitivity. The target binds the price, so its own error bar judges it."""
        return self.options.get("sensitivities", [None])[0]

    def rng(self, repeat):
        """No two trades share a stream, or their errors would not be independent."""
        return (self.seed * 10**6 + self.number) * 10**4 + repeat

    def call(self, target=None, **options):
        """Source text. It needs `wmlmc`, `np` and, for one family, `population.simulators`."""
        target = self.target if target is None else target
        rmse = {"value": ENORMOUS, self.greek: target} if self.greek else target
        options = self.options | {"rmse": rmse} | options
        return f"wmlmc.{self.function}({self.arguments}, {keywords(options)})"

    def evaluate(self, target=None, **options):
        return eval(
            self.call(target, **options), {"wmlmc": wmlmc, "np": np, "simulators": simulators}
        )


def draw(seed, number):
    """The same trade for the same two numbers, whatever else has been drawn."""
    dice, family = Dice(seed, number), family_of(number)
    case = FAMILIES[family](dice)
    arguments, options = ", ".join(map(repr, case.arguments)), dict(case.options)
    truth = cached(f"{arguments}, {keywords(options)}", case.truth)
    options["sampling"] = case.samplings[0 if dice.chance(0.6) else -1]
    if dice.chance(0.1):
        options["method"] = "mlmc"
    if dice.chance(0.08) and case.extrapolates:
        options["extrapolate"] = True
    name = f"price: {arguments}, {keywords(case.options)}"
    bound = cached(name, case.price) if case.price else truth
    target = draw_target(dice, bound, case.difficulty, options["sampling"])
    return Trade(seed, number, family, case.function, arguments, options, *truth, target)
