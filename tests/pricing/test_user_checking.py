"""Compiled code that is not the user's function is never run, however rarely the two differ."""

import numba
import numpy as np
import pytest
from idioms import written
from numpy.testing import assert_allclose
from scipy.stats import norm
from user_cases import BASE, level, own_gbm

import wmlmc
from wmlmc import PathPayoff
from wmlmc.process.user import compilation

WIDE = wmlmc.GBM(100, 0.35)
BARRIER = 50.0


@pytest.fixture
def without_numba(monkeypatch):
    monkeypatch.setattr(compilation, "is_installed", lambda _: False)


def assert_price(result, truth, rmse):
    assert result.converged
    assert result.standard_error <= rmse
    assert abs(result.value - truth) < 4 * rmse


def test_a_count_of_fixings():
    idiom = "hit = np.zeros(p.shape); for k in range(3): hit[:, k] = p[:, k] < 55;"
    function = written(idiom + "hit[:, 0] + hit[:, 1] + hit[:, 2]", "p")
    deviations = 0.35 * np.sqrt([3, 4, 5])
    truth = norm.cdf(np.log(0.55) / deviations + deviations / 2).sum()
    payoff = PathPayoff(function, [3, 4, 5], jit=True)
    assert_price(wmlmc.price(WIDE, payoff, maturity=5, rmse=0.01, rng=1, threads=1), truth, 0.01)


def test_a_drift_that_changes_a_copy_of_the_time():
    drift = written("left = t; if 0.7 < t < 0.9: left -= 0.7; x * (t - left)", "x, t")
    model = wmlmc.SDE(100, drift, lambda x, t: 0.2 * x, jit=True)
    truth = 100 * (np.exp(0.14) * norm.cdf(0.8) - norm.cdf(0.6))
    result = wmlmc.price(model, wmlmc.European(100), maturity=1, rmse=0.1, rng=1, threads=1)
    assert_price(result, truth, 0.1)


def test_a_diffusion_that_replaces_nan():
    def cir(jit):
        return own_gbm(lambda x, t: 0.04 - x, lambda x, t: np.nan_to_num(np.sqrt(x)), 0.04, jit=jit)

    assert_allclose(*(level(cir(jit), wmlmc.European(0.04)) for jit in (True, False)), rtol=1e-9)


# A trace has one path, so `len(p) > 1` stands for any fault of the tracer's.
@pytest.mark.parametrize(
    "region",
    [
        "p[:, 0] < 3",
        "p[:, 1] > 5e4",
        "p[:, 0] < -1",
        "(p[:, 0] > 61.3) & (p[:, 0] < 61.31)",
        "abs(p.mean(axis=1) - 140) < 0.001",
        "p[:, 1] / p[:, 0] > 500",
        "np.maximum(p[:, 0] - 1e5, 0)",
    ],
)
def test_a_payoff_is_checked_across_its_comparisons(region, without_numba):
    right, wrong = (written(f"p[:, 0] + ({region}) * {size}", "p") for size in (1, "(len(p) > 1)"))
    level(BASE, PathPayoff(right, [0.5, 1], jit=True))
    with pytest.raises(ImportError, match="gave different values"):
        level(BASE, PathPayoff(wrong, [0.5, 1], jit=True))


@pytest.mark.parametrize(
    "region",
    ["0.7 < t < 0.7001", "abs(t - 0.123) < 1e-4", "np.exp(-t) < 0.369", "x < 2", "x > 1e5"],
)
def test_a_drift_is_checked_across_its_comparisons(region, without_numba):
    sizes = 1, "(type(t) is float)"
    right, wrong = (written(f"0.01 * x * ({region}) * {size}", "x, t") for size in sizes)
    level(own_gbm(right, jit=True))
    with pytest.raises(ImportError, match="gave different values"):
        level(own_gbm(wrong, jit=True))


def test_a_function_may_refuse_values_that_no_path_reaches(without_numba):
    function = written("np.array([math.log(row[0]) for row in p])", "p")
    assert_allclose(*(level(BASE, PathPayoff(function, [1], jit=jit))[:2] for jit in (True, False)))


@pytest.mark.parametrize(
    "idiom",
    [
        "0.2 * x * (1 + 0 * int(t)) + ((x < 12) + (x < 11))",
        "y = x; if 0.7 < t % 1 < 0.701: y *= 2; 0.2 * x",
    ],
)
def test_numba_is_dropped_where_a_number_does_not_act_as_an_array(idiom):
    with pytest.raises(TypeError, match="By Numba: the compiled code and Python gave different"):
        level(own_gbm(diffusion=written(idiom, "x, t"), jit=True))


def test_a_jitted_function_keeps_its_globals_and_says_so(monkeypatch):
    def below(barrier):
        return level(WIDE, PathPayoff(lambda p: 1.0 * (p[:, 0] < barrier), [1]))

    function = numba.njit(lambda p: 1.0 * (p[:, 0] < BARRIER))
    payoff = PathPayoff(function, [1])
    assert_allclose(level(WIDE, payoff), below(50))
    monkeypatch.setitem(globals(), "BARRIER", 50.001)
    with pytest.warns(wmlmc.InputWarning, match="recompile"):
        level(WIDE, payoff)
    monkeypatch.setitem(globals(), "BARRIER", 70.0)
    with pytest.warns(wmlmc.InputWarning, match="recompile"):
        assert_allclose(level(WIDE, payoff), below(50))
    function.recompile()
    assert_allclose(level(WIDE, payoff), below(70))
