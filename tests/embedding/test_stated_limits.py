"""Each limit in docs/embedding.md admits its own value, and refuses one more before sampling."""

import numpy as np
import pytest
from embedding_cases import CALL, igbm_call, product, product_cost
from scipy import stats

import wmlmc


def assets(count):
    return wmlmc.MultiGBM([100.0] * count, 0.2, 0.0)


def outputs(count):
    hierarchy = wmlmc.FunctionHierarchy(lambda at, n, rng: np.ones((n, 1, count)), product_cost)
    return wmlmc.sample_level(hierarchy, 0, 2)


def jumps(count):
    model = wmlmc.Merton(100, 0.2, count, 0, 0.01)
    return wmlmc.PathHierarchy(model, CALL, maturity=1, base_steps=1)


def strikes(count, **options):
    return igbm_call(payoff=wmlmc.European(np.linspace(50, 150, count)), **options)


LIMITS = {
    "steps": (lambda n: wmlmc.Estimator(igbm_call(), levels=n), 24, "levels must be at most 24"),
    "base steps": (lambda n: igbm_call(base_steps=n), 2**20, "base_steps .* 1048576"),
    "dates": (lambda n: wmlmc.Asian(100, fixings=range(n)), 2**20, "fixings .* 1048576"),
    "maturity": (lambda n: igbm_call(maturity=n), 10_000, "maturity .* 10000"),
    "refinement": (lambda n: igbm_call(refinement=n), 1024, "refinement .* 1024"),
    "levels": (lambda n: wmlmc.Estimator(product(), levels=n), 40, "levels .* 40"),
    "dims": (product, 6, "dims .* 6"),
    "nodes": (lambda n: wmlmc.IndexSet.tensor((9, 9, 9, n)), 9, "at most 10000 indices"),
    "assets": (assets, 1000, "at most 1000 assets"),
    "components": (lambda n: wmlmc.SDE([1.0] * n, lambda x, t: x, lambda x, t: x), 100, "to 100,"),
    "strikes": (strikes, 10_000, "outputs .* 10000"),
    "greeks": (lambda n: strikes(n, greeks=["delta"]), 5000, "outputs .* 10000"),
    "outputs": (outputs, 2**20, "at most 1048576 outputs"),
    "models": (lambda n: wmlmc.Ensemble([np.sum] * n, [stats.norm()]), 32, "models .* 32"),
    "jumps": (jumps, 100, "at most 100 expected jumps"),
    "threads": (lambda n: wmlmc.Estimator(igbm_call(), threads=n), 1024, "threads .* 1024"),
}


@pytest.mark.parametrize(("make", "limit", "message"), LIMITS.values(), ids=LIMITS)
def test_a_limit_is_where_it_is_stated(make, limit, message):
    make(limit)
    with pytest.raises(ValueError, match=message):
        make(limit + 1)


@pytest.mark.parametrize(
    "name", ["steps", "base steps", "dates", "maturity", "refinement", "levels", "dims", "threads"]
)
def test_an_absurd_size_is_refused_before_it_is_allocated(name):
    with pytest.raises(ValueError, match="got 1000000000000"):
        LIMITS[name][0](10**12)


def test_too_much_state_for_one_sample_is_refused():
    dates = np.linspace(0.01, 1, 700)
    payoff = wmlmc.PathPayoff(lambda prices: prices.sum(axis=(1, 2)), dates, jit=False)
    with pytest.raises(ValueError, match=r"numbers held for one sample.* 65536"):
        wmlmc.PathHierarchy(assets(100), payoff, maturity=1)


def test_an_unaffordable_target_is_refused_after_the_pilot():
    with pytest.raises(wmlmc.BudgetError, match=r"max_cost=1e\+11") as caught:
        wmlmc.estimate(igbm_call(), rmse=1e-12, rng=1)
    assert caught.value.result.cost < 1e7
