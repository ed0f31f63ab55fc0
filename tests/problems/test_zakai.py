import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import wmlmc
from wmlmc import IndexSet, convex_weights, estimate, plain_weights, recursive_weights, sample_level
from wmlmc.multilevel.box import box
from wmlmc.problems import Zakai

LIMIT = norm.cdf(-(5 + 0.081 * 5) / math.sqrt(5))


def scheme_mean(problem, index):
    """The noise terms have mean zero, which leaves implicit Euler steps of the heat equation."""
    h, steps = 2.0 ** -index[0], problem.steps(index[1])
    x = np.arange(-10 + h, 20, h)
    up, identity = np.eye(len(x), k=1), np.eye(len(x))
    operator = (up - 2 * identity + up.T) / (2 * h * h) - problem.mu * (up - up.T) / (2 * h)
    propagator = np.linalg.matrix_power(identity - problem.maturity / steps * operator, -steps)
    return np.heaviside(-x, 0.5) @ propagator @ (x == problem.start)


def test_the_default_limit_is_that_of_the_whole_line():
    assert Zakai().exact_value == pytest.approx(LIMIT, abs=1e-10)
    assert f"{Zakai().exact_value:.8f}" == "0.00782044"


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(-0.4, 0.4), st.floats(2, 100), st.integers(-9, 19))
def test_the_limit_allows_for_the_boundaries(mu, maturity, start):
    waves = np.arange(1, 100) * math.pi / 30

    def density(x):
        modes = np.sin(waves * (x + 10)) * np.sin(waves * (start + 10)) / 15
        return modes @ np.exp(mu * (x - start) - (mu * mu + waves * waves) * maturity / 2)

    expected = quad(density, -10, 0, epsabs=1e-10)[0]
    problem = Zakai(mu=mu, maturity=maturity, start=start)
    assert problem.exact_value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("engine", "count"), [("compiled", 20_000), ("numpy", 2000)])
def test_every_corner_has_the_schemes_mean(engine, count):
    problem = Zakai(engine=engine)
    moments = sample_level(problem, (1, 1), count, rng=1)
    means = np.array([scheme_mean(problem, corner) for corner in box((1, 1))])
    expected = [means[0], means[0] - means[1], means[0] - means[2], means @ [1, -1, -1, 1]]
    errors = np.sqrt(moments.basis_cov[0].diagonal() / count)
    assert (abs(moments.basis_mean[0] - expected) < 4.5 * errors).all()
    assert (errors < 0.12 * np.abs(expected)).all()


@pytest.mark.parametrize("axis", [0, 1])
def test_the_bias_decays_as_declared(axis):
    problem = Zakai(rho=0)
    indices = [(level, 0) if axis == 0 else (0, level) for level in (3, 4)]
    coarse, fine = (sample_level(problem, index, 1).basis_mean[0, -1] for index in indices)
    assert coarse / fine == pytest.approx(problem.bias_decay[axis], rel=0.01)


def test_without_noise_the_run_meets_a_tight_target():
    problem = Zakai(rho=0, mu=-0.3, start=3)
    result = estimate(problem, rmse=1e-5, rng=1)
    assert result.converged
    assert result.standard_error < 1e-12
    assert abs(result.value - problem.exact_value) < 1.5e-5


@pytest.mark.parametrize(
    "options", [{}, {"method": "mlmc"}, {"method": "mc"}, {"extrapolate": True}], ids=str
)
def test_an_adaptive_run_reaches_the_limit(options):
    rmse = 4e-4 if options.get("method") == "mc" else 5e-5
    result = estimate(Zakai(), rmse=rmse, rng=1, **options)
    assert result.converged
    assert 0.4 * rmse < result.rmse <= rmse
    assert abs(result.value - LIMIT) < 4 * rmse


def test_a_fixed_set_estimates_its_combination():
    problem, levels = Zakai(), IndexSet.total_degree(2)
    combination = levels.combination_coefficients()
    expected = sum(c * scheme_mean(problem, index) for index, c in combination.items())
    result = estimate(problem, rmse=3e-5, levels=levels, rng=1)
    assert result.standard_error <= 3e-5
    assert abs(result.value - expected) < 4 * 3e-5


def test_weights_save_two_fifths_of_the_work():
    problem = Zakai()
    moments = {
        index: sample_level(problem, index, 4000, rng=1) for index in IndexSet.tensor((2, 2))
    }
    plain, recursive, convex = (
        weights(moments, problem.cost).work
        for weights in (plain_weights, recursive_weights, convex_weights)
    )
    assert convex <= recursive
    assert 1.6 < plain / convex < 1.9


def test_with_no_noise_the_variance_is_known_to_be_zero():
    result = wmlmc.estimate(Zakai(rho=0), statistic=wmlmc.Variance(), rmse=1e-3, rng=1)
    assert result.converged
    assert abs(result.value) < 1e-3
