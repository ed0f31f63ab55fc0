"""Problems that are not prices: Zakai's equation, and synthetic simulators."""

import math

import wmlmc
from population.families.case import Case
from population.spec import Spec, rounded
from population.targets import Difficulty
from population.truths.market import formula

ZAKAI_WORK = 20
"""Of a time step on the coarsest mesh, in steps of a path."""
NUMPY_WORK = 10
"""Of a synthetic sample in one direction, in steps of a path."""


def zakai(dice):
    """The mass that ends below zero is between a half and a thousandth, or so."""
    maturity = dice.log_uniform(1, 20)
    problem = Spec(
        "Zakai",
        "wmlmc.problems",
        mu=rounded(dice.uniform(-0.7, 0.7) / math.sqrt(maturity)),
        rho=dice.uniform(0.02, 0.7),
        maturity=maturity,
        start=max(1, round(dice.uniform(0.3, 2.5) * math.sqrt(maturity))),
        base_steps=dice.pick(4, 8, 20),
    )
    exact = wmlmc.problems.Zakai(**problem.fields).exact_value
    steps = ZAKAI_WORK * problem.base_steps
    difficulty = Difficulty(1.0, problem.rho / 3, math.sqrt(problem.rho) / 2, steps, order=1.0)
    return Case(
        "estimate", (problem,), {}, lambda: formula(exact, 0), difficulty, ("random",), True
    )


def _direction(dice, dims):
    """See `simulators.product`. The second term of the bias can change the corrections' sign."""
    deviation = dice.log_uniform(0.1, 1.5 / dims)
    growth = dice.pick(1, 1, 2)
    order = dice.pick(1, 1, 1.5, 2) if growth == 1 else 2
    first = rounded(deviation * dice.log_uniform(0.02, 0.5) * dice.pick(1, -1))
    second = rounded(first * dice.uniform(-2.5, 1.5))
    noise = rounded(deviation * dice.log_uniform(0.05, 0.7))
    return deviation, first, second, order, noise, growth * dice.pick(0.5, 0.75, 1.0), growth


def simulator(dice):
    dims, limit = dice.pick(1, 1, 1, 2, 2), dice.log_uniform(0.01, 100) * dice.pick(1, 1, -1)
    directions = [_direction(dice, dims) for _ in range(dims)]
    uniforms, state_decay = dice.chance(0.6), dice.chance(0.5)
    problem = Spec(
        "product",
        "simulators",
        limit=limit,
        directions=directions,
        skew=dice.pick(0.0, 0.5, 1.0),
        uniforms=uniforms,
        state_decay=state_decay,
    )
    deviation = abs(limit) * math.hypot(*(each[0] for each in directions))
    difficulty = Difficulty(
        abs(limit),
        deviation,
        deviation,
        steps=NUMPY_WORK * dims**4,
        order=min(each[3] / each[6] for each in directions),
        strong=all(2 * each[5] > each[6] for each in directions),
    )
    samplings = ("sobol" if uniforms else "random",)
    return Case(
        "estimate", (problem,), {}, lambda: formula(limit, 0), difficulty, samplings, state_decay
    )


def sign_change(dice):
    """The second correction is small only because the corrections are changing sign."""
    deviation, state_decay = dice.log_uniform(0.03, 1), dice.chance(0.7)
    problem = Spec(
        "reversing",
        "simulators",
        first=rounded(deviation * dice.log_uniform(0.02, 0.3) * dice.pick(1, -1)),
        dip=dice.uniform(0.1, 0.35),
        crest=dice.uniform(0.2, 0.4),
        deviation=deviation,
        noise=rounded(deviation * dice.log_uniform(0.05, 0.7)),
        bias_decay=4 if state_decay else None,
    )
    difficulty = Difficulty(1.0, deviation, deviation, steps=NUMPY_WORK, order=1.0)
    return Case("estimate", (problem,), {}, lambda: formula(1.0, 0), difficulty, ("random",))
