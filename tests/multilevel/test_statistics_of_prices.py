"""Statistics of a discounted payoff, against the lognormal law."""

import pickle

import numpy as np
import pytest
from scipy import stats

import wmlmc
from wmlmc import CDF, CVaR, Quantile, Variance

MODEL = wmlmc.GBM(100, 0.2, rate=0.05)
FINAL = stats.lognorm(0.2, scale=100 * np.exp(0.03))
DISCOUNT = np.exp(-0.05)
DRIFTING = wmlmc.GBM(100, 0.2, rate=0.0, dividend=-0.05)
CRASH = wmlmc.PathPayoff(lambda prices: 100.0 * (prices[:, -1] < 60), [1.0])


@pytest.mark.parametrize(
    ("payoff", "statistic", "truth"),
    [
        (wmlmc.PathPayoff(lambda prices: 100 - prices[:, -1], [1.0]), Quantile(0.99), 35.290980),
        (wmlmc.PathPayoff(lambda prices: 100 - prices[:, -1], [1.0]), CVaR(0.99), 39.417721),
        (CRASH, Quantile(0.99), 0.0),
        (CRASH, CVaR(0.99), 34.241939),
    ],
)
def test_the_tails_of_a_loss(payoff, statistic, truth):
    for seed in range(3):
        result = wmlmc.price(DRIFTING, payoff, maturity=1, statistic=statistic, rmse=0.1, rng=seed)
        assert result.converged
        assert abs(result.value - truth) <= 4 * result.rmse <= 0.4


@pytest.mark.parametrize("options", [{}, {"scheme": "milstein"}, {"engine": "numpy"}])
def test_a_digital_keeps_its_own_law(options):
    """Smoothing, or the mean of an antithetic pair, would lower its variance."""
    paying = FINAL.sf(100)
    result = wmlmc.price(
        MODEL, wmlmc.Digital(100), maturity=1, statistic=Variance(), rmse=1e-3, rng=1, **options
    )
    assert abs(result.value - DISCOUNT**2 * paying * (1 - paying)) < 4 * result.rmse <= 4e-3


def test_each_trade_of_a_book_has_its_distribution():
    book, points = {"call": wmlmc.European(100), "put": wmlmc.European(90, kind="put")}, [0, 5]
    result = wmlmc.price(MODEL, book, maturity=1, statistic=CDF(points), rmse=1e-3, rng=1)
    gains = np.array(points) / DISCOUNT
    truth = np.column_stack([FINAL.cdf(100 + gains), FINAL.sf(90 - gains)])
    assert (abs(result.value - truth) < 4 * result.rmse).all()
    assert result.rmse.max() <= 1e-3
    assert "put" in str(result)


def test_a_certain_payment_has_no_spread():
    model, options = wmlmc.GBM(110, 0.0), {"maturity": 1, "rmse": 1e-6, "rng": 1}
    for statistic, truth in ((Variance(), 0), (Quantile(0.9), 10), (CVaR(0.9), 10), (CDF(11), 1)):
        result = wmlmc.price(model, wmlmc.European(100), statistic=statistic, **options)
        assert result.value == pytest.approx(truth, abs=2e-6)


@pytest.mark.parametrize("options", [{"statistic": CVaR(0.99), "rmse": 0.003}, {"rmse": 1e-4}])
def test_a_queue_and_a_copy_follow_the_run(options):
    asian = wmlmc.Asian(100, fixings=[0.25, 0.5, 0.75, 1.0])
    hierarchy = wmlmc.PathHierarchy(
        MODEL, asian, maturity=1, control_variate=False, techniques=True
    )
    estimator = wmlmc.Estimator(hierarchy, statistic=options.get("statistic"), rng=1)
    while tasks := estimator.ask(rmse=options["rmse"]):
        for task in tasks[::-1]:
            estimator.tell(task, hierarchy.sample(task, 1))
        last = wmlmc.Task(*tasks[0])
    assert estimator._sampled.techniques
    assert estimator.run(rmse=options["rmse"]) == wmlmc.estimate(hierarchy, rng=1, **options)
    sampled = estimator._sampled
    copied = pickle.loads(pickle.dumps(sampled))
    assert np.array_equal(copied.sample(last, 1).mean, sampled.sample(last, 1).mean)


DAYS = np.arange(1, 253) / 252
DAILY = wmlmc.Asian(100, fixings=DAYS, average="geometric")
AVERAGE = stats.lognorm(
    0.2 * np.minimum.outer(DAYS, DAYS).mean() ** 0.5, scale=100 * np.exp(0.03 * DAYS.mean())
)
TWO_DATES = wmlmc.PathPayoff(lambda x: np.maximum(np.sqrt(x[:, 0] * x[:, 1]) - 100, 0), [0.5, 1.0])
ROOT = stats.lognorm(0.1 * 2.5**0.5, scale=100 * np.exp(0.0225))
OWN = {"controls": [(wmlmc.European(100), 10.450584)], "techniques": False, "sampling": "random"}


def of_a_call(statistic, law, strike):
    """The statistic of a discounted call on a variable of this law."""
    if isinstance(statistic, CDF):
        return law.cdf(strike + np.array(statistic.points) / DISCOUNT)
    if isinstance(statistic, Variance):
        first, second = (law.expect(lambda x, k=k: (x - strike) ** k, lb=strike) for k in (1, 2))
        return DISCOUNT**2 * (second - first**2)
    quantile = max(strike, law.ppf(statistic.p))
    if isinstance(statistic, Quantile):
        return DISCOUNT * (quantile - strike)
    return DISCOUNT * law.expect(lambda x: x - strike, lb=quantile) / (1 - statistic.p)


@pytest.mark.parametrize(
    ("technique", "payoff", "law", "statistic", "rmse", "options"),
    [
        ("importance", wmlmc.European(100), FINAL, CDF(200), 1e-9, {}),
        ("importance", wmlmc.European(100), FINAL, CVaR(0.999), 0.02, {}),
        ("importance", wmlmc.European(220), FINAL, Variance(), 1e-5, {}),
        ("preintegration", TWO_DATES, ROOT, CDF([0, 10]), 1e-5, {}),
        ("preintegration", TWO_DATES, ROOT, Quantile(0.7), 0.003, {"sampling": "random"}),
        ("preintegration", TWO_DATES, ROOT, Variance(), 0.1, {"sampling": "random"}),
        ("skipped", DAILY, AVERAGE, Quantile(0.9), 0.007, {}),
        ("skipped", DAILY, AVERAGE, Variance(), 0.1, {}),
        ("control", wmlmc.European(102), FINAL, Variance(), 1.0, OWN),
        ("control", wmlmc.European(102), FINAL, CVaR(0.7), 0.03, OWN),
    ],
)
def test_techniques_act_on_the_features(technique, payoff, law, statistic, rmse, options):
    """Applied to the payment, any of them would give the statistic of another law."""
    truth, errors, used = of_a_call(statistic, law, getattr(payoff, "strike", 100)), [], 0
    for seed in range(4):
        result = wmlmc.price(
            MODEL, payoff, maturity=1, statistic=statistic, rmse=rmse, rng=seed, **options
        )
        assert result.converged
        assert np.max(result.rmse) <= rmse
        errors.append((result.value - truth) / result.rmse)
        used += technique in str(result)
    assert used >= 3
    assert np.sqrt(np.mean(np.square(errors))) < 2.3


def test_an_atom_is_found_exactly_under_preintegration():
    options = {"maturity": 1, "statistic": Quantile([0.2, 0.7]), "sampling": "random"}
    result = wmlmc.price(MODEL, TWO_DATES, rmse=0.003, rng=1, **options)
    assert "preintegration" in str(result)
    assert result.value[0] == 0
    assert abs(result.value[1] - of_a_call(Quantile(0.7), ROOT, 100)) < 0.012


def test_the_variance_keeps_the_covariance_of_its_features():
    """The third feature is sampled only to give that covariance, and no technique may part them."""
    hierarchy = wmlmc.PathHierarchy(
        MODEL, wmlmc.European(102), maturity=1, controls=OWN["controls"]
    )
    estimator = wmlmc.Estimator(hierarchy, statistic=Variance(), sampling="random", rng=1)
    assert estimator.run(rmse=1.0).techniques
    (unit,) = estimator._state.recipe["statistic"]["units"]
    gap, square, shifted = estimator._state.sampled()[0,].mean[0]
    assert shifted == pytest.approx(square + 2 * unit * gap + unit**2, rel=1e-12)


@pytest.mark.parametrize("option", [{"smoothing": True}, {"greeks": ["delta"]}])
def test_options_that_change_the_law_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be left out with a statistic"):
        wmlmc.price(MODEL, wmlmc.European(100), maturity=1, statistic=Variance(), rmse=1, **option)
