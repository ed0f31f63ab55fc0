"""Every public object survives pickle, and behaves afterwards as it did before."""

import pickle

import numpy as np
import pytest
from embedding_cases import CALL, IGBM, bits, igbm_call, product

import wmlmc
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.payoff import Payoff


def drift(x, t):
    return 0.05 * x


def diffusion(x, t):
    return 0.2 * x


def spread(prices):
    return prices[:, 1] - prices[:, 0]


def level_sums(level, count):
    return np.full(6, float(count)), count * 2**level


GBM = wmlmc.GBM(100, wmlmc.PiecewiseConstant([0.5], [0.2, 0.3]), rate=0.05)
PAIR = wmlmc.MultiGBM([100, 90], [0.2, 0.3], 0.5)
CURVE = wmlmc.Curve([0.5, 2], [0.99, 0.94])
MARKET = wmlmc.GBM(100, 0.2, rate=CURVE, dividend=wmlmc.CashDividends([0.4], [2.0]))
PAIRINGS = [
    (IGBM, CALL),
    (GBM, wmlmc.Digital(100)),
    (GBM, wmlmc.Barrier(100, 90, rebate=1)),
    (wmlmc.CIR(0.1, 0.5, 0.1, 0.2), wmlmc.ZeroCouponBond()),
    (wmlmc.CEV(100, 2, 0.5), wmlmc.AssetOrNothing(100)),
    (wmlmc.Heston(100, 0.04, 2, 0.04, 0.3, -0.5), wmlmc.Asian([90, 100], fixings=[0.5, 1])),
    (wmlmc.Merton(100, 0.2, 1, -0.1, 0.1), wmlmc.European(100, kind="put")),
    (wmlmc.LocalVol(100, [0.5, 1], [80, 120], [[0.2, 0.3], [0.3, 0.2]]), wmlmc.Lookback()),
    (PAIR, wmlmc.Basket(100, [0.5, 0.5])),
    (PAIR, wmlmc.BestOf(100)),
    (PAIR, wmlmc.WorstOf(100)),
    (wmlmc.Bates(100, 0.04, 2, 0.04, 0.3, -0.5, 1, -0.1, 0.1), wmlmc.ForwardStart(0.5, 1.0)),
    (wmlmc.SABR(100, 2, 0.5, 0.4, -0.3), wmlmc.DoubleBarrier(100, 80, 130)),
    (wmlmc.MultiAsset([MARKET, MARKET], 0.5), wmlmc.Autocallable([0.5, 1], coupon=0.02)),
    (wmlmc.GBM(100, 0.2, wmlmc.HullWhite(CURVE, 0.1, 0.01)), wmlmc.VarianceSwap(0.04, [0, 0.5, 1])),
    (MARKET, wmlmc.Cliquet([0, 0.5, 1], -0.05, 0.05, 0.0, None)),
    (wmlmc.Quanto(wmlmc.Heston(100, 0.04, 2, 0.04, 0.3, -0.5), CURVE, 0.1, 0.5), CALL),
    (GBM, wmlmc.Bermudan(CALL, [0.5, 1])),
    (MARKET, wmlmc.American(CALL)),
    (wmlmc.SDE(100, drift, diffusion, jit=False), wmlmc.PathPayoff(spread, [0.5, 1], jit=False)),
]


def copied(value):
    return pickle.loads(pickle.dumps(value))


def samples(hierarchy):
    return repr(wmlmc.sample_level(hierarchy, (1,) * hierarchy.dims, 50, rng=1))


def test_the_pairings_cover_every_model_and_payoff():
    public = [getattr(wmlmc, name) for name in wmlmc.__all__]
    kinds = {each for each in public if isinstance(each, type) and issubclass(each, Model | Payoff)}
    assert kinds - {Model, Payoff} == {type(part) for pairing in PAIRINGS for part in pairing}


@pytest.mark.parametrize(("model", "payoff"), PAIRINGS, ids=lambda part: type(part).__name__)
def test_models_payoffs_and_their_hierarchies(model, payoff, tmp_path):
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1)
    expected = samples(hierarchy)
    assert (copied(model), copied(payoff)) == (model, payoff)
    assert samples(wmlmc.PathHierarchy(copied(model), copied(payoff), maturity=1)) == expected
    assert_stands_in(copied(hierarchy), hierarchy, tmp_path / "run")


@pytest.mark.parametrize(
    "make",
    [
        lambda: igbm_call(engine="numpy"),
        lambda: igbm_call(greeks=["delta"], refinement=4, backend="baseline"),
        lambda: product(2),
        lambda: wmlmc.problems.Zakai(),
        lambda: wmlmc.problems.Kuramoto(),
    ],
    ids=["numpy", "options", "function", "zakai", "kuramoto"],
)
def test_other_hierarchies(make, tmp_path):
    hierarchy = make()
    samples(hierarchy)  # so that it holds whatever it caches
    assert_stands_in(copied(hierarchy), hierarchy, tmp_path / "run")


def assert_stands_in(copy, original, path):
    assert samples(copy) == samples(original)
    wmlmc.Estimator(original).save(path)
    assert b" at 0x" not in path.read_bytes()
    wmlmc.Estimator.load(path, copy)


def test_a_giles_hierarchy():
    assert copied(wmlmc.GilesHierarchy(level_sums)).cost((3,)) == 8


@pytest.mark.parametrize("hierarchy", [igbm_call(greeks=["delta"]), product(2)])
def test_results(hierarchy):
    result = wmlmc.estimate(hierarchy, rmse=0.1, rng=1)
    assert bits(copied(result)) == bits(result)
    assert str(copied(result)) == str(result)


def test_diagnostics():
    report = wmlmc.diagnose(igbm_call(), levels=3, samples=1000, rng=1)
    assert str(copied(report)) == str(report)


def test_moments_still_merge():
    first, second = (wmlmc.sample_level(igbm_call(), 2, 100, rng=seed) for seed in (1, 2))
    assert repr(copied(first).merge(second)) == repr(first.merge(second))


def test_index_sets_and_allocations():
    indices = wmlmc.IndexSet.tensor((2, 1))
    assert copied(indices) == indices
    allocation = wmlmc.optimal_weights([[[1.0]], [[1.0, 0.9], [0.9, 1.0]]], [1, 2])
    assert list(copied(allocation).samples(1e-4)) == list(allocation.samples(1e-4))


def test_a_budget_error_keeps_its_result():
    with pytest.raises(wmlmc.BudgetError) as caught:
        wmlmc.estimate(igbm_call(), rmse=1e-6, max_cost=1e6, rng=1)
    error, copy = caught.value, copied(caught.value)
    assert (str(copy), copy.projected_cost) == (str(error), error.projected_cost)
    assert bits(copy.result) == bits(error.result)


@pytest.mark.parametrize(
    "kind",
    [wmlmc.SamplingError, wmlmc.CheckpointError, wmlmc.ConvergenceWarning, wmlmc.CouplingWarning],
)
def test_other_errors(kind):
    copy = copied(kind("the reason"))
    assert (type(copy), str(copy)) == (kind, "the reason")
