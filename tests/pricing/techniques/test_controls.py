"""Controls whose means are known: each mean against plain simulation, and whole runs."""

import pickle

import numpy as np
import pytest
from embedding_cases import bits
from oracles import assert_within_error, call

import wmlmc
from wmlmc import GBM, Asian, Barrier, Basket, European, Heston, Lookback, PathHierarchy
from wmlmc.multilevel.weights.controls import Term, fit_controls
from wmlmc.pricing.expectations import graph_of
from wmlmc.pricing.techniques.candidates import candidates, noise_candidates
from wmlmc.pricing.techniques.known import Control
from wmlmc.pricing.techniques.laws import Law, Part

STEPPED = wmlmc.PiecewiseConstant([0.4], [0.3, 0.2])
HESTON = Heston(100, 0.05, 2, 0.04, 0.5, -0.6, rate=wmlmc.PiecewiseConstant([0.5], [0.01, 0.05]))
BALLESTRA = Heston(120, 0.09, 11.35, 0.022, 0.618, -0.5, rate=0.05)
MONTHLY = np.arange(1, 13) / 12
DATES = (0.0, 0.15, 0.5, 0.9)
ONE_ASSET = [
    Asian(102, fixings=DATES, kind="put"),
    Asian(98),
    Barrier(100, 120, "up-out"),
    Lookback(),
]
THREE = wmlmc.MultiGBM([100, 50, 20], [0.1, STEPPED, 0.6], 0.3, rate=0.02, dividend=[0, 0.04, 0])
CASES = [
    (GBM(100, STEPPED, rate=0.03, dividend=0.05), ONE_ASSET),
    (HESTON, ONE_ASSET),
    (wmlmc.Merton(100, STEPPED, 1.5, -0.1, 0.15, rate=0.04), ONE_ASSET),
    (THREE, [Basket(100, [0.5, 0.6, 1]), Basket(40, [1, -1, -0.3], "put")]),
    (wmlmc.CEV(100, 2, 0.5, rate=0.05), ONE_ASSET[:2]),
    (wmlmc.LocalVol(100, [0], [70, 130], [[0.3, 0.15]], dividend=0.04), ONE_ASSET[:2]),
    (wmlmc.IGBM(90, 1.5, 110, 0.3), ONE_ASSET[:2]),
    (wmlmc.CIR(90, 1.5, 110, 3), ONE_ASSET[:2]),
]


class Paying(wmlmc.Payoff):
    """A control as a trade, undiscounted."""

    def __init__(self, control):
        self.control = control

    def value(self, path):
        path.dates += [date for part in self.control.parts for date in part.dates]
        path.integral()
        return self.control.expression(path) * 1.0


@pytest.mark.parametrize(("model", "payoffs"), CASES, ids=lambda each: type(each).__name__)
def test_every_known_mean_against_plain_simulation(model, payoffs):
    draft = PathHierarchy(model, payoffs, maturity=1, control_variate=False)._draft
    found = [each for value in draft.values for each in candidates(graph_of(value), model, False)]
    found = list(dict.fromkeys(found))
    means = [each.mean(Law(model, each.parts, each.in_logs), 1e-5) for each in found]
    assert len(found) >= 2
    assert None not in means
    options = {"levels": 0, "base_steps": 24, "budget": 1e6, "rng": 1}
    result = wmlmc.price(model, list(map(Paying, found)), maturity=1, **options)
    assert (result.standard_error < 0.08).all()  # jumps gain little from Sobol points
    # The second term is for the bias of these steps.
    np.testing.assert_array_less(abs(result.value - means), 4.5 * result.standard_error + 4e-3)


@pytest.mark.parametrize(
    ("model", "dates", "strike", "sign", "exact"),
    [
        (Heston(659.37, 0.01, 0.2, 0.02, 0.5, -0.75, rate=0.01), (5.0,), 659.37, 1, 57.7687),
        (Heston(100, 0.03, 0.8, 0.06, 0.9, -0.55, 0.02), np.arange(1, 37) / 12, 90, -1, 3.1726927),
    ],
)
def test_fourier_means_where_the_feller_condition_fails(model, dates, strike, sign, exact):
    parts = (Part(1.0, 0, tuple(dates), (1 / len(dates),) * len(dates)),)
    control = Control("option", parts, (1.0,), 0.0, strike, sign)
    mean = control.mean(Law(model, parts, (1.0,)), 1e-5)
    assert mean * np.exp(-model.rate * dates[-1]) == pytest.approx(exact, abs=6e-5)


def test_the_means_of_controls_on_the_noise():
    found = noise_candidates([0.0, 0.5, 1.0])
    result = wmlmc.price(
        GBM(100, 0.2), list(map(Paying, found)), maturity=1, levels=0, rmse=2e-4, rng=1
    )
    assert_within_error(result, [each.noise_mean for each in found], 2e-4)


def test_a_users_model_gains_from_controls_on_its_noise():
    model = wmlmc.SDE(100, lambda x, t: 0.05 * x, lambda x, t: 0.2 * x, rate=0.05)
    options = {"maturity": 1, "rmse": 8e-3, "sampling": "random", "rng": 1}
    fast, plain = (
        wmlmc.price(model, European(100), techniques=x, **options) for x in (True, False)
    )
    assert_within_error(fast, call(), 8e-3)
    assert fast.cost < plain.cost / 3


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_basket_is_conditioned_on_its_geometric_mean(kind):
    model = wmlmc.MultiGBM(np.linspace(80, 120, 12), np.linspace(0.15, 0.4, 12), 0.4, rate=0.03)
    payoff = Basket(105, [1 / 12] * 12, kind)
    fast = wmlmc.price(model, payoff, maturity=1, rmse=2e-4, rng=1)
    plain = wmlmc.price(model, payoff, maturity=1, rmse=5e-4, techniques=False, rng=2)
    assert "given the geometric basket" in str(fast)
    assert_within_error(fast, plain.value, 2e-4, precision=4 * 5e-4)
    assert fast.cost < plain.cost / 2


def test_weights_match_least_squares_and_a_useless_control_gets_none():
    z = np.random.default_rng(1).standard_normal((2000, 4))
    columns = np.column_stack(
        [3 * z[:, 0] - 0.5 * z[:, 1] + 0.2 * z[:, 3], 1e6 * z[:, 0], z[:, 1:3]]
    )
    weights, share = fit_controls([Term(columns, 1.0)], range(4), weighted=True)
    best = np.linalg.lstsq(np.column_stack([columns[:, 1:3], np.ones(2000)]), columns[:, 0], None)[
        0
    ]
    assert weights == pytest.approx([*best[:2], 0.0], rel=1e-6)
    assert share == pytest.approx(0.04 / 9.29, rel=0.15)
    columns[:, 1] *= 2.5e-6
    assert fit_controls([Term(columns, 1.0)], range(4), weighted=False)[0] == pytest.approx(
        [1, 0, 0]
    )


def averaged(prices):
    return np.maximum(prices.mean(axis=1) - 100, 0)


@pytest.mark.parametrize("sampling", ["sobol", "random"])
@pytest.mark.parametrize(
    "payoff", [Asian(100, fixings=MONTHLY), wmlmc.PathPayoff(averaged, MONTHLY)]
)
def test_a_heston_asian_is_right_and_cheap(payoff, sampling):
    result = wmlmc.price(BALLESTRA, payoff, maturity=1, rmse=1e-3, sampling=sampling, rng=2)
    assert_within_error(result, 22.50131, 1e-3, precision=1e-4)
    assert result.cost < 2e7
    assert "control: " in str(result)
    assert result.to_dict()["techniques"][0]["weight"] == result.techniques[0].weight


@pytest.mark.parametrize("off", [{"techniques": False}, {"control_variate": False}, {"levels": 1}])
def test_controls_can_be_switched_off(off):
    payoff = Asian(100, fixings=MONTHLY)
    result = wmlmc.price(
        BALLESTRA, payoff, maturity=1, rmse=1.2e-2, sampling="random", rng=1, **off
    )
    assert "control" not in str(result)


def test_a_book_with_greeks_agrees_with_plain_simulation():
    book = [Asian(100, fixings=MONTHLY), Asian(90, fixings=MONTHLY[:6], kind="put")]
    options = {"maturity": [1, 0.5], "greeks": ["delta"], "sampling": "random", "rng": 1}
    fast = wmlmc.price(HESTON, book, rmse={"value": 5e-3, "delta": 5e-4}, **options)
    plain = wmlmc.price(
        HESTON, book, rmse={"value": 3e-2, "delta": 3e-3}, techniques=False, **options
    )
    assert fast.techniques
    assert_within_error(plain, fast.value, 3e-2)
    assert_within_error(plain.greeks["delta"], fast.greeks["delta"].value, 3e-3)


def test_a_recipe_survives_a_checkpoint_a_pickle_and_threads(tmp_path):
    hierarchy = PathHierarchy(BALLESTRA, Asian(100, fixings=MONTHLY), maturity=1)
    estimator = wmlmc.Estimator(hierarchy, rng=1, threads=1)
    first = estimator.run(rmse=2e-3)
    assert bits(wmlmc.estimate(hierarchy, rmse=2e-3, rng=1, threads=2)) == bits(first)
    estimator.save(tmp_path / "run")
    assert (tmp_path / "run").read_bytes().startswith(b"wmlmc-checkpoint 2 ")
    later = wmlmc.Estimator.load(tmp_path / "run", hierarchy)
    assert bits(later.run(rmse=5e-4)) == bits(estimator.run(rmse=5e-4))
    assert pickle.loads(pickle.dumps(later._sampled)).techniques == first.techniques


@pytest.mark.parametrize("jit", [None, False])
def test_the_users_own_control_on_the_users_own_model(jit):
    model = wmlmc.SDE(100, lambda x, t: 0.05 * x, lambda x, t: 0.2 * x, rate=0.05, jit=jit)
    own = [
        (European(100), call()),
        (wmlmc.PathPayoff(lambda p: p[:, 0], [0.3]), 100 * np.exp(-0.035)),
    ]
    result = wmlmc.price(model, European(101), maturity=1, rmse=3e-3, controls=own, rng=1)
    assert_within_error(result, call(strike=101), 3e-3)
    assert result.techniques[0].name == "control: controls[0]"
    assert result.techniques[0].weight == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": [European(100)]}, "controls must be pairs"),
        ({"controls": [(European(100), np.nan)]}, r"the price of controls\[0\] must be finite"),
        ({"controls": [(European([1, 2]), 1.0)]}, r"controls\[0\].*one strike"),
        ({"controls": [(European(1), 1.0)], "greeks": ["delta"]}, "controls must be empty with"),
        ({"techniques": ["magic"]}, "techniques must be one of .*'controls'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        wmlmc.price(GBM(100, 0.2), European(100), maturity=1, rmse=0.1, **options)


def with_controls(indices, n, rng):
    """exp(z), then z and noise. Each has a bias that quarters with the level."""
    z, noise = rng.standard_normal((2, n, 1))
    shifted = 0.1 * (z + 0.25 ** np.array(indices))
    return np.stack([np.exp(shifted), shifted, noise + 0 * shifted], axis=2)


def test_a_simulators_controls():
    hierarchy = wmlmc.FunctionHierarchy(with_controls, lambda level: 2.0**level, controls=[0, 0])
    result = wmlmc.estimate(hierarchy, rmse=1e-4, rng=1)
    assert np.ndim(result.value) == 0
    assert_within_error(result, np.exp(0.005), 1e-4)
    assert result.cost < 1e5  # and over 1e6 without them
    assert [each.weight for each in result.techniques] == pytest.approx([1.05, 0], abs=0.1)
    too_many = wmlmc.FunctionHierarchy(with_controls, lambda level: 1.0, controls=[0, 0, 0])
    with pytest.raises(wmlmc.SamplingError, match="its own outputs and then 3"):
        wmlmc.estimate(too_many, rmse=1)
