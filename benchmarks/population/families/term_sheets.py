"""A trade that names its underlying among several."""

from dataclasses import replace

from population.families import built_in, exercise, markets
from population.spec import Code, Spec, rounded

ONE_ASSET = (
    built_in.gbm_continuous,
    built_in.gbm_dated,
    built_in.gbm_asian,
    built_in.merton,
    built_in.cev,
    built_in.local_vol,
    built_in.heston_barrier,
    exercise.bermudan,
    markets.cash_and_borrow,
)


def named_asset(dice):
    """Another family's trade keeps its truth, beside assets that differ from its own in price."""
    case = dice.pick(*ONE_ASSET)(dice)
    model, payoff = case.arguments
    if isinstance(model.s0, list):
        return named_asset(dice)
    names = "ABCD"[: dice.pick(2, 3, 4)]
    own = dice.pick(*names)
    assets = {
        name: model if name == own else model.but(s0=rounded(model.s0 * dice.uniform(1.1, 1.3)))
        for name in names
    }
    whole = Spec("MultiAsset", models=assets, corr=dice.uniform(-0.3, 0.9))
    steps = case.difficulty.steps * len(names)
    return replace(
        case,
        arguments=(whole, Code(f"{payoff!r}.on({own!r})")),
        difficulty=replace(case.difficulty, steps=steps),
    )
