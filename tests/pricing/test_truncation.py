"""What a density window, a bump or a bound costs a risk is removed, or is in its error bar."""

import math
import pickle

import numpy as np
import pytest
from oracles import built
from population.spec import EvenDates, Spec
from population.truths import risks, truth
from scipy.stats import norm

import wmlmc
from wmlmc.pricing import hierarchy

GBM = Spec("GBM", s0=100.0, sigma=0.3, rate=0.03)
CALL = Spec("European", strike=100, kind="call")
WILD_HESTON = Spec("Heston", s0=100.0, v0=0.04, kappa=1.0, theta=0.04, xi=1.0, rho=-0.7, rate=0.02)
TWINS, SPREAD = wmlmc.MultiGBM([100, 100], [0.3, 0.3], 0.9999), 0.3 * math.sqrt(2e-4)
EXCHANGE = wmlmc.PathPayoff(lambda p: np.maximum(p[:, 0, 0] - p[:, 0, 1], 0), dates=[1])
EXCHANGE_GAMMA = norm.pdf(SPREAD / 2) / (100 * SPREAD)


def price(model, payoff, **options):
    return wmlmc.price(model, payoff, **{"maturity": 1.0, "rng": 5, "threads": 1, **options})


def assert_right(risk, exact, most_error):
    np.testing.assert_array_less(risk.rmse, most_error)
    np.testing.assert_array_less(abs(risk.value - exact), 4 * risk.rmse)


def adjoint_delta(payoff, model=GBM, budget=1e6):
    result = price(built(model), payoff, sensitivities="s0", techniques=False, budget=budget)
    assert "comparisons" in result.notes[0]
    return result.sensitivities["s0"]


def digital_delta(strike, model=GBM):
    return risks.sensitivity(model, Spec("Digital", strike=strike, kind="call"), 1, "s0").value


def up_and_out(strike, barrier, dates):
    fields = {"knock": "up-out", "kind": "call", "monitoring": EvenDates(1, dates)}
    return Spec("Barrier", strike=strike, barrier=barrier, **fields)


def test_a_strike_inside_a_barriers_window():
    flat, payoff = wmlmc.LocalVol(100, [0], [100], [[0.3]], rate=0.03), up_and_out(100, 105, 1)
    rmse = {"value": 1e-2, "delta": 5e-5, "vega": 2e-3}
    options = {"greeks": ["delta", "vega"], "differentiation": "adjoint", "rmse": rmse}
    for name, greek in price(flat, built(payoff), **options).greeks.items():
        assert_right(greek, truth(GBM, payoff, 1, name).value, 1.01 * rmse[name])


@pytest.mark.parametrize(("strike", "barrier", "dates"), [(119, 120, 2), (100, 101, 4)])
def test_a_kink_beside_the_extremum_of_several_dates(strike, barrier, dates):
    payoff = up_and_out(strike, barrier, dates)
    assert_right(adjoint_delta(built(payoff)), risks.sensitivity(GBM, payoff, 1, "s0").value, 1e-4)


@pytest.mark.parametrize("scale", [np.positive, np.log, np.square])
def test_a_jump_beside_another(scale):
    def corridor(p):
        return 1.0 * (scale(p[:, 0]) > scale(100.0)) * (p[:, 0] < 101)

    exact = digital_delta(100) - digital_delta(101)
    assert_right(adjoint_delta(wmlmc.PathPayoff(corridor, dates=[1])), exact, 0.15 * exact)


@pytest.mark.parametrize(
    "alive",
    [
        lambda p: (p < 120).all(axis=1),
        lambda p: ~(p >= 120).any(axis=1),
        lambda p: np.prod(-p > -120, axis=1),
    ],
)
def test_a_barrier_that_is_written_date_by_date(alive):
    barrier = up_and_out(90, 120, 52)
    payoff = wmlmc.PathPayoff(
        lambda p: alive(p) * np.maximum(p[:, -1] - 90, 0), dates=barrier.monitoring
    )
    exact = risks.sensitivity(GBM, barrier, 1, "s0").value
    assert_right(adjoint_delta(payoff, budget=1e7), exact, 0.1 * abs(exact))


def test_one_jump_that_is_written_twice():
    twice = wmlmc.PathPayoff(lambda p: 1.0 * (p[:, 0] ** 2 > 1e4) * (p[:, 0] > 100), dates=[1])
    assert_right(adjoint_delta(twice), digital_delta(100), 1e-4)


def test_a_density_with_a_peak_narrower_than_the_window():
    jumps = {"intensity": 0.5, "log_jump_mean": -0.2, "log_jump_std": 0.2}
    model = Spec("Merton", s0=100.0, sigma=0.01, **jumps, rate=0.0)
    digital = wmlmc.PathPayoff(lambda p: 1.0 * (p[:, 0] > 108), dates=[1])
    assert_right(adjoint_delta(digital, model), digital_delta(108, model), 2e-3)


def test_pooled_risks_and_totals_have_residuals_too():
    """The sum of a flat surface's vegas is the Black-Scholes vega."""
    flat = wmlmc.LocalVol(100, [0], [100], [[0.3]], rate=0.03)
    book = [up_and_out(100, 105, 1), CALL]
    exact = np.array([truth(GBM, each, 1, "vega").value for each in book])
    options = {"sensitivities": ["vols"], "budget": 1e6}
    each = price(flat, list(map(built, book)), **options).sensitivities["vols"]
    assert_right(each, exact.reshape(1, 1, 2), np.array([[[0.01, 0.1]]]))
    total = price(flat, list(map(built, book)), risk_of="total", **options).sensitivities["vols"]
    assert_right(total, exact.sum(), 0.1)


@pytest.mark.parametrize("differentiation", ["bumps", "adjoint"])
def test_vega_of_a_surface_that_touches_zero(differentiation):
    fields = {"times": [0], "spots": [0, 200], "vols": [[0.4, 0]]}
    model = Spec("LocalVol", s0=100.0, **fields, rate=0.0)
    result = price(
        built(model), built(CALL), greeks="vega", differentiation=differentiation, rmse=0.03
    )
    assert_right(result.greeks["vega"], 39.33, 0.031)


def test_vega_of_a_right_to_exercise_on_such_a_surface():
    """With no carry, a put is never exercised early."""
    model = wmlmc.LocalVol(100, [0], [0, 200], [[0.4, 0]])
    right = wmlmc.Bermudan(wmlmc.European(100, kind="put"), [0.5, 1])
    assert_right(price(model, right, greeks="vega", rmse=0.5).greeks["vega"], 39.33, 0.51)


@pytest.mark.parametrize(
    ("greek", "signs"), [("gamma", [1, 1]), ("cross_gamma", [[1, -1], [-1, 1]])]
)
def test_bumps_narrow_where_the_price_bends_sooner_than_any_asset(greek, signs):
    result = price(TWINS, EXCHANGE, greeks=greek, rmse={"value": 1, greek: 5e-3})
    assert_right(result.greeks[greek], EXCHANGE_GAMMA * np.array(signs), 5.1e-3)


def test_so_do_the_bumps_between_adjoints():
    model = wmlmc.MultiGBM([100] * 3, [0.3] * 3, 0.9999)
    options = {"greeks": "cross_gamma", "differentiation": "adjoint"}
    square = wmlmc.PathPayoff(lambda p: p[:, 0, 2] ** 2 / 2, dates=[1])
    exact = EXCHANGE_GAMMA * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    exact[2, 2] = math.exp(0.3**2)
    options["rmse"] = {"value": 10, "cross_gamma": 2e-2}
    assert_right(price(model, EXCHANGE + square, **options).greeks["cross_gamma"], exact, 2.1e-2)


def test_so_do_the_bumps_of_a_sensitivity():
    digital = wmlmc.PathPayoff(lambda p: 1.0 * (p[:, 0, 0] > p[:, 0, 1]), dates=[1])
    options = {"sensitivities": "s0", "differentiation": "bumps", "techniques": False}
    deltas = price(TWINS, digital, **options, budget=1e6).sensitivities["s0"]
    assert_right(deltas, EXCHANGE_GAMMA * np.array([1, -1]), 1e-2)


def test_a_bump_that_cannot_be_narrowed_is_bias_and_a_warning(monkeypatch):
    monkeypatch.setattr(hierarchy, "MAX_HALVINGS", 0)
    with pytest.warns(wmlmc.ConvergenceWarning, match="a bump or a density window leaves a bias"):
        result = price(TWINS, EXCHANGE, greeks="gamma", rmse={"value": 1, "gamma": 5e-3})
    assert not result.converged
    assert_right(result.greeks["gamma"], EXCHANGE_GAMMA, EXCHANGE_GAMMA)


def test_a_narrowed_run_resumes_and_travels(tmp_path):
    options = {"greeks": "gamma", "rmse": 5e-3, "checkpoint": tmp_path / "run"}
    first, again = (price(TWINS, EXCHANGE, **options) for _ in range(2))
    assert again.cost == first.cost
    np.testing.assert_array_equal(again.greeks["gamma"].value, first.greeks["gamma"].value)
    usual = wmlmc.PathHierarchy(built(GBM), wmlmc.Lookback(), maturity=1, greeks="gamma")
    wide, narrow = (usual.under({"halvings": count}) for count in (0, 2))
    weights = [
        each.program.risks(True).passes[0].stencils.weights
        for each in (wide, pickle.loads(pickle.dumps(narrow)))
    ]
    np.testing.assert_allclose(weights[1], 16 * weights[0])


def test_a_smooth_greek_gets_a_higher_order_and_no_narrower_bumps():
    """Narrower ones would make gamma several times dearer."""
    asian = wmlmc.Asian(100, fixings=EvenDates(1, 12))
    rmse = {"value": 1e-2, "delta": 1e-4, "gamma": 1e-4}
    result = price(wmlmc.GBM(100, 0.2, rate=0.05), asian, greeks=["delta", "gamma"], rmse=rmse)
    assert result.cost < 2e7
    assert result.greeks["delta"].bias < 2e-5


def test_a_checkpoint_without_residuals_goes_on(tmp_path):
    usual = wmlmc.PathHierarchy(built(WILD_HESTON), built(CALL), maturity=1, greeks="vega")
    released = usual.earlier_forms()[0]
    assert usual.truncated
    assert not released.truncated
    options = {"rmse": 0.5, "rng": 1, "checkpoint": tmp_path / "run"}
    first, again = (wmlmc.estimate(each, **options) for each in (released, usual))
    assert again.greeks["vega"].value == first.greeks["vega"].value


def test_such_a_checkpoint_keeps_its_windows_and_says_so():
    options = {"maturity": 1, "sensitivities": "s0", "techniques": False}
    usual = wmlmc.PathHierarchy(built(GBM), built(up_and_out(100, 105, 1)), **options)
    result = wmlmc.estimate(usual.earlier_forms()[0], budget=1e5, rng=1)
    assert result.sensitivities["s0"].value == pytest.approx(-0.00124, abs=1e-4)
    assert "Start a new one" in result.notes[-1]


def test_residuals_are_no_outputs_of_the_users():
    usual = wmlmc.PathHierarchy(built(WILD_HESTON), built(CALL), maturity=1, greeks="vega")
    assert not wmlmc.estimate(usual, rmse=1.0, rng=1).sensitivities
    assert wmlmc.sample_level(usual, 1, 64, rng=1).mean.shape == (2, 2)
    assert wmlmc.diagnose(usual, levels=2, rng=1).outputs == ("value", "vega")


def test_hestons_vega_with_a_large_xi():
    exact, rmse = truth(WILD_HESTON, CALL, 1, "vega").value, {"value": 0.02, "vega": 0.15}
    model, call = built(WILD_HESTON), built(CALL)
    runs = [price(model, call, greeks="vega", rmse=rmse, rng=seed) for seed in range(500, 540)]
    vegas, costs = [run.greeks["vega"] for run in runs], [run.cost for run in runs]
    assert np.sqrt(np.mean([(vega.value - exact) ** 2 for vega in vegas])) < 0.165
    assert sum(low < exact < high for low, high in (x.confidence_interval() for x in vegas)) >= 36
    assert max(costs) < 30 * np.median(costs)


def test_hestons_sensitivities_with_a_large_xi():
    result = price(built(WILD_HESTON), built(CALL), sensitivities=["v0", "xi", "s0"], budget=1e6)
    assert result.notes == ("Sensitivities to v0, xi fell back to bumps.",)
    for name, risk in result.sensitivities.items():
        exact = risks.sensitivity(WILD_HESTON, CALL, 1, name).value
        assert_right(risk, exact, 0.03 * abs(exact))
