"""A slice of the population study: random trades of every family, against independent truths."""

import population
import pytest
from population.families import FAMILIES


@pytest.mark.parametrize("seed", [101, 102])
def test_the_error_bar_holds_on_random_trades(seed):
    trades = [population.draw(seed, number) for number in range(3 * len(FAMILIES))]
    # The cap on the cost keeps this quick, so giving up is left to the whole study.
    outcomes = [population.run(trade, 2, max_cost=4e6, cpu_cap=float("inf")) for trade in trades]
    assert not [
        text for text in population.failures(outcomes, noise=4) if "trades gave up" not in text
    ]
    whole = population.summary(outcomes)["all"]
    assert 0.35 < whole.rmse < 1.05
    assert whole.coverage > 0.88
    assert whole.gave_up < 0.4
