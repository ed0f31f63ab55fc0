"""Books on shared paths, the arithmetic of payoffs, and payoffs that users define."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from user_cases import BASE, CALL, RATE, final_call, level, own_gbm

import wmlmc
from wmlmc import Asian, Barrier, Digital, European, Lookback, PathPayoff, SamplingError

HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.03)
QUARTERS = [0.25, 0.5, 0.75, 1.0]
BOOK = [
    (European(95, kind="put"), 0.5),
    (Digital(105), 0.75),
    (Asian(100, fixings=QUARTERS), 1.25),
    (Asian(100), 0.5),
    (Barrier(100, 90, rebate=2), 1.0),
    (Barrier(100, 125, "up-out", monitoring=QUARTERS), 1.0),
    (Lookback(), 0.25),
    (European(90), 0.0),
    (2 * Digital(100) - PathPayoff(final_call, [0.3], jit=False) / 4 + 1, 0.5),
]


def black_scholes(strike, maturity):
    """A call's value, delta and gamma, and a digital's value and delta."""
    spread, discount = 0.2 * math.sqrt(maturity), math.exp(-RATE * maturity)
    d = math.log(100 / strike / discount) / spread - spread / 2
    digital = discount * norm.cdf(d), discount * norm.pdf(d) / (100 * spread)
    delta = norm.cdf(d + spread)
    return (100 * delta - strike * digital[0], delta, norm.pdf(d + spread) / 100 / spread), digital


def assert_near(estimate, truth, truth_error=0.0):
    error = np.hypot(estimate.rmse, truth_error)
    np.testing.assert_array_less(abs(estimate.value - truth), 4 * error + 1e-6)


@pytest.mark.parametrize("model", [BASE, HESTON, own_gbm()], ids=lambda x: type(x).__name__)
def test_each_trade_has_its_own_price_and_target(model):
    trades, maturities = zip(*BOOK, strict=True)
    targets = [0.01, 0.001, *[0.02] * 7]
    result = wmlmc.price(model, trades, maturity=maturities, rmse=targets, rng=1)
    alone = [wmlmc.price(model, trade, maturity=t, rmse=0.01, rng=2) for trade, t in BOOK]
    assert result.converged
    assert (result.rmse <= targets).all()
    assert_near(result, [each.value for each in alone], [each.rmse for each in alone])
    assert (result.value[7], result.rmse[7]) == (10, pytest.approx(0, abs=1e-12))


def test_greeks_of_a_book():
    book, maturities = [CALL, European(110), Digital(100), European(99.9)], [1, 0.25, 0.5, 0]
    result = wmlmc.price(
        BASE, book, maturity=maturities, greeks=["delta", "gamma"], rmse=1e-3, rng=1
    )
    first, second = black_scholes(100, 1)[0], black_scholes(110, 0.25)[0]
    digital = black_scholes(100, 0.5)[1]
    assert_near(result, [first[0], second[0], digital[0], 0.1])
    assert_near(result.greeks["delta"], [first[1], second[1], digital[1], 1])
    assert_allclose(result.greeks["gamma"].value[[0, 1, 3]], [first[2], second[2], 0], atol=4e-3)


@pytest.mark.parametrize("model", [wmlmc.CEV(100, 2, 0.5), HESTON], ids=["CEV", "Heston"])
def test_a_digital_among_other_trades_keeps_its_smoothing(model):
    def variance(payoff, maturity, **options):
        hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=maturity, **options)
        cov = np.atleast_3d(wmlmc.sample_level(hierarchy, 3, 4096, rng=1).cov)[..., 0]
        return np.array([1, -1]) @ cov @ [1, -1]

    book = [Digital(108), Asian(100)]
    in_book = variance(book, [0.5, 1], base_steps=4)
    assert in_book == pytest.approx(variance(Digital(108), 0.5, base_steps=2), rel=0.3)
    assert in_book < 0.1 * variance(book, [0.5, 1], base_steps=4, smoothing=False)


def test_equal_observations_are_made_once():
    book = [Asian(k, fixings=QUARTERS) for k in (90, 100)] + [CALL, Digital(100), Lookback()] * 2
    program = wmlmc.PathHierarchy(HESTON, book, maturity=1).program
    kinds = sorted(type(watch.observation).__name__ for watch in program.watches)
    assert kinds == ["Extremum", "Forecast", "Price", "Sum"]


@pytest.mark.parametrize(
    ("holder", "labels"),
    [
        (np.array, ["0 European", "1 Digital"]),
        (iter, ["0 European", "1 Digital"]),
        (lambda trades: pd.Series(trades, ["a", "b"]), ["a", "b"]),
        (lambda trades: dict(zip("ab", trades, strict=True)), ["a", "b"]),
    ],
)
def test_the_table_has_a_row_a_trade(holder, labels):
    result = wmlmc.price(BASE, holder([CALL, Digital(100)]), maturity=1, rmse=0.01, greeks="delta")
    heading, *rows = str(result).split("\n\n")[1].splitlines()
    assert heading.split()[:2] == ["trade", "value"]
    assert "delta" in heading
    assert all(row.strip().startswith(label) for row, label in zip(rows, labels, strict=True))
    assert result.to_dict()["labels"] == labels


@pytest.mark.parametrize(
    ("book", "options", "error", "message"),
    [
        ([], {}, ValueError, "at least one payoff"),
        ({CALL}, {}, TypeError, "or a list of them"),
        ([CALL, "put"], {}, TypeError, "trade 1: payoff must be .*'put'"),
        ([CALL, wmlmc.BestOf(100)], {}, ValueError, "trade 1: BestOf cannot be priced under GBM"),
        ([CALL, Asian(1, fixings=[2])], {"maturity": [3, 1]}, ValueError, "trade 1: .*at most"),
        ([European([1, 2])], {}, ValueError, "trade 0: .*one strike, got 2"),
        ([CALL, CALL], {"maturity": [1]}, ValueError, "maturity must be one number or 2"),
        ([CALL, CALL], {"maturity": [1, -1]}, ValueError, r"maturity\[1\] .*got -1"),
        ([CALL, CALL], {"rmse": [1, 1, 1]}, ValueError, "rmse must be a number or fit"),
        ([CALL, PathPayoff(lambda s: np.log(s - 99), [1])], {}, SamplingError, "trade 1 .* nan"),
        ([CALL, CALL], {"maturity": [1, 0], "greeks": "delta"}, ValueError, "for trade 1"),
        (European([1, 2]) + European([1, 2, 3]), {}, ValueError, "as many strikes"),
    ],
)
def test_a_bad_trade_is_named(book, options, error, message):
    with pytest.raises(error, match=message):
        wmlmc.price(BASE, book, **{"maturity": 1, "rmse": 0.1, **options})


def test_series_are_matched_by_their_index():
    book = pd.Series({"long": CALL, "short": CALL})
    maturity, rmse = pd.Series({"short": 0.01, "long": 2}), pd.Series({"short": 1e-3, "long": 1})
    result = wmlmc.price(BASE, book, maturity=maturity, rmse=rmse, sampling="random", rng=1)
    assert_near(result, [black_scholes(100, time)[0][0] for time in (2, 0.01)])
    assert result.rmse[1] <= 1e-3 < result.rmse[0]


def test_arithmetic_holds_path_by_path():
    a, b, c = Asian(100, fixings=QUARTERS), Barrier(100, 90), PathPayoff(final_call, [0.5])
    combined = [a + b, a - b, -a, np.float64(2) * a, b * np.int64(3), c / 4, 5 - a, sum([a, b, c])]
    hierarchy = wmlmc.PathHierarchy(BASE, [a, b, c, *combined], maturity=1)
    x, y, z, *found = wmlmc.sample_level(hierarchy, 0, 64, rng=1).mean[0]
    cash = 5 * math.exp(-RATE)
    assert_allclose(found, [x + y, x - y, -x, 2 * x, 3 * y, z / 4, cash - x, x + y + z])


def test_a_combination_has_one_error_bar():
    parity = wmlmc.price(BASE, CALL - European(100, kind="put"), maturity=1, rmse=1e-3, rng=1)
    assert isinstance(parity.value, float)
    assert_near(parity, 100 * (1 - math.exp(-RATE)))
    spreads = wmlmc.price(BASE, European([90, 100]) - European(110), maturity=1, rmse=1e-3, rng=1)
    calls = np.array([black_scholes(strike, 1)[0][0] for strike in (90, 100, 110)])
    assert_near(spreads, calls[:2] - calls[2])


def test_repr_and_bad_operands():
    assert repr(2 * CALL - Digital(5) - 3) == f"2.0 * {CALL!r} - {Digital(5)!r} - 3.0"
    assert eval(repr(-CALL / 4), vars(wmlmc).copy() | {"European": European}) == -0.25 * CALL
    for bad in (lambda: CALL * CALL, lambda: CALL + "1", lambda: 1 / CALL):
        with pytest.raises(TypeError):
            bad()
    with pytest.raises(ValueError, match="weight must be finite"):
        CALL * math.nan


def test_a_book_pickles_and_resumes(tmp_path):
    def hierarchy(weight):
        return wmlmc.PathHierarchy(HESTON, {"x": weight * CALL + 1, "y": CALL}, maturity=[1, 2])

    first = wmlmc.estimate(hierarchy(2), rmse=0.1, rng=1, checkpoint=tmp_path / "run")
    copy = pickle.loads(pickle.dumps(hierarchy(2)))
    again = wmlmc.Estimator.load(tmp_path / "run", copy).run(rmse=0.1)
    assert (again.value.tolist(), again.labels) == (first.value.tolist(), ("x", "y"))
    with pytest.raises(wmlmc.CheckpointError, match=r"payoff\[0\]\.terms\[0\]\[0\] was 2"):
        wmlmc.Estimator.load(tmp_path / "run", hierarchy(3))


@dataclass(frozen=True)
class Own(wmlmc.Payoff):
    payment: object

    def value(self, path):
        return self.payment(path) * path.discount()


def test_a_users_payoff_is_the_built_in_one():
    own = Own(lambda path: np.maximum(path.price() - 100, 0) * path.survival(90, "down"))
    options = {"greeks": ["delta", "vega"], "scheme": "milstein"}
    assert_allclose(level(BASE, own, **options), level(BASE, Barrier(100, 90), **options), 1e-6)


def test_a_jump_in_the_expression_gets_wide_bumps():
    own = Own(lambda path: path.price(0.5) > 100)
    result = wmlmc.price(BASE, own, maturity=0.5, greeks="delta", rmse=2e-4, rng=1)
    assert_near(result.greeks["delta"], black_scholes(100, 0.5)[1][1])
    assert result.cost < 1e6


@pytest.mark.parametrize(
    ("payment", "exact"),
    [
        (lambda path: path.price() * (1 - path.survival(90, "down")), True),
        (lambda path: path.survival(90, "down") * path.survival(110, "up"), False),
        (lambda path: np.maximum(path.survival(90, "down") * path.price() - 100, 0), False),
        (lambda path: path.maximum() * path.minimum(), False),
    ],
)
def test_bridges_serve_only_where_their_law_is_enough(payment, exact):
    hierarchy = wmlmc.PathHierarchy(BASE, Own(payment), maturity=1)
    assert (hierarchy.exact, hierarchy.program.bridges) == (exact, exact)


@pytest.mark.parametrize(
    ("payment", "error", "message"),
    [
        (lambda path: max(path.price(), 1), TypeError, "neither true nor false"),
        (lambda path: path.price(asset=1), ValueError, "asset must be .* 0 to 0, got 1"),
        (lambda path: path.price(2), ValueError, "at most maturity"),
        (lambda path: path.sum([0.5], [1, 2]), ValueError, "weights must number 1"),
        (lambda path: np.log(path.price() - 100), SamplingError, "payoff is undefined"),
    ],
)
def test_faults_in_a_users_payoff(payment, error, message):
    with pytest.raises(error, match=message):
        wmlmc.price(BASE, Own(payment), maturity=1, rmse=0.1)


def test_maturities_are_matched_to_a_mappings_keys():
    book, options = {"a": European(100), "b": European(110)}, {"rmse": 0.05, "rng": 1}
    result = wmlmc.price(BASE, book, maturity=pd.Series({"b": 2.0, "a": 1.0}), **options)
    assert (result.value == wmlmc.price(BASE, book, maturity=[1.0, 2.0], **options).value).all()


def test_each_trade_of_a_long_book_meets_its_own_target():
    strikes = np.linspace(70, 130, 40)
    book = [Asian(strike, "geometric", QUARTERS) for strike in strikes]
    targets, options = np.geomspace(3e-3, 3e-2, 40), {"maturity": 1, "rng": 1}
    exact = wmlmc.price(BASE, book, rmse=3e-4, **options).value
    result = wmlmc.price(BASE, book, rmse=targets, scheme="euler", **options)
    assert (result.rmse <= targets).all()
    assert (abs(result.value - exact) < 4 * targets).all()


def test_a_lognormal_price_never_touches_zero():
    class PaidAtZero(wmlmc.Payoff):
        def value(self, path):
            return path.discount_at_hit(0.0, "down") + path.price() * path.discount()

    result = wmlmc.price(BASE, PaidAtZero(), maturity=1, rmse=0.01, rng=1)
    assert abs(result.value - 100) < 0.04


def test_an_expired_trade_has_sensitivities_beside_a_live_one():
    options = {"maturity": [1, 0], "rmse": 0.01, "sensitivities": ["s0"], "rng": 1}
    slopes = wmlmc.price(BASE, [European(100), European(90)], **options).sensitivities["s0"]
    assert_allclose(slopes.value, [norm.cdf(0.35), 1.0], atol=5e-3)


def test_a_position_of_zero_is_worth_exactly_that():
    book = [European(100), 0 * PathPayoff(final_call, [0.5, 1])]
    result = wmlmc.price(BASE, book, maturity=1, rmse=0.01, rng=1)
    assert result.converged
    assert result.value[1] == result.rmse[1] == 0


def test_results_with_arrays_of_risks_can_be_compared():
    def run(seed):
        book = [European(100), European(90)]
        return wmlmc.price(BASE, book, maturity=1, greeks=["delta"], rmse=0.1, rng=seed)

    assert run(1) == run(1) != run(2)


def test_a_pickled_hierarchy_remembers_which_options_were_given():
    hierarchy = wmlmc.PathHierarchy(BASE, European(100), maturity=1)
    options = {"statistic": wmlmc.Variance(), "rmse": 1, "rng": 1}
    again = pickle.loads(pickle.dumps(hierarchy))
    assert wmlmc.estimate(again, **options) == wmlmc.estimate(hierarchy, **options)
