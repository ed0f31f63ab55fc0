import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import solve_ivp

from wmlmc import estimate, sample_level
from wmlmc.problems import Kuramoto


def mean_field_limit(problem):
    """Solves the Fokker-Planck equation for the modes E[exp(i k X) | frequency]."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    k = np.arange(1, 31)[:, None]
    rates = 1j * k * problem.max_frequency * nodes - (k * problem.sigma) ** 2 / 2

    def slope(_, flat):
        modes = flat.reshape(rates.shape)
        order = modes[0] @ weights / 2
        padded = np.vstack([np.ones(8), modes, np.zeros(8)])
        pull = problem.coupling * k / 2 * (order * padded[:-2] - order.conj() * padded[2:])
        return (rates * modes + pull).ravel()

    start = np.exp(-((k * problem.initial_std) ** 2) / 2) * np.ones(8, complex)
    end = solve_ivp(slope, (0, problem.maturity), start.ravel(), rtol=1e-8, atol=1e-10).y[:8, -1]
    return abs(end @ weights / 2) ** 2


@pytest.mark.parametrize("options", [{}, {"method": "mlmc"}, {"extrapolate": True}], ids=str)
def test_an_adaptive_run_reaches_the_mean_field_limit(options):
    result = estimate(Kuramoto(), rmse=1e-3, rng=1, **options)
    assert result.converged
    assert 4e-4 < result.rmse <= 1e-3
    assert abs(result.value - mean_field_limit(Kuramoto())) < 4e-3


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.floats(0.1, 2), st.floats(0, 2), st.floats(0, 3), st.sampled_from(["compiled", "numpy"]))
def test_free_oscillators_have_a_known_coherence(sigma, initial_std, max_frequency, engine):
    problem = Kuramoto(
        coupling=0, sigma=sigma, initial_std=initial_std, max_frequency=max_frequency, engine=engine
    )
    limit = math.exp(-(sigma**2) - initial_std**2) * np.sinc(max_frequency / math.pi) ** 2
    moments = sample_level(problem, (1, 1), 4000, rng=1)
    errors = np.sqrt(moments.cov.diagonal() / moments.count)
    expected = limit + (1 - limit) / np.array([10, 5, 10, 5])
    assert (abs(moments.mean - expected) < 4.5 * errors).all()
    assert (errors < 0.004).all()


def test_coarse_values_have_the_mean_of_the_node_below():
    problem, count = Kuramoto(), 200_000
    top = sample_level(problem, (1, 1), count, rng=1)
    for position, index in enumerate([(0, 1), (1, 0), (0, 0)], start=1):
        below = sample_level(problem, index, count, rng=1)
        error = math.sqrt((top.cov[position, position] + below.cov[0, 0]) / count)
        assert abs(top.mean[position] - below.mean[0]) < 4.5 * error < 1.2e-3


@pytest.mark.parametrize("axis", [0, 1])
def test_the_bias_decays_as_declared_and_the_variance_twice_as_fast(axis):
    problem = Kuramoto()
    indices = [(level, 0) if axis == 0 else (0, level) for level in (2, 3)]
    coarse, fine = (sample_level(problem, index, 40_000, rng=1) for index in indices)
    ratio = problem.bias_decay[axis]
    assert coarse.basis_mean[0, -1] / fine.basis_mean[0, -1] == pytest.approx(ratio, rel=0.06)
    assert coarse.basis_cov[0, -1, -1] / fine.basis_cov[0, -1, -1] == pytest.approx(4, rel=0.15)
