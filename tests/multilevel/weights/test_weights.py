"""The one-index recursion, against a numerical minimiser and the paper's figures."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import optimize

import wmlmc
from wmlmc.multilevel.weights import one_index

BEST_RHO = 1 / math.sqrt(2) + 1 / 4


def covariances(deviations, correlations):
    pairs = zip(deviations[1:], deviations[:-1], correlations, strict=True)
    upper = [np.array([[f * f, r * f * c], [r * f * c, c * c]]) for f, c, r in pairs]
    return [np.array([[deviations[0] ** 2]]), *upper]


def root_work(theta, matrices, costs):
    total = math.sqrt(matrices[0][0, 0] * costs[0])
    for weight, cov, cost in zip(theta, matrices[1:], costs[1:], strict=True):
        row = np.array([1, -weight])
        total = math.sqrt(max(0, row @ cov @ row) * cost) + abs(weight) * total
    return total


@st.composite
def problems(draw):
    levels = draw(st.integers(1, 5))
    deviation = st.floats(0.1, 10) | st.just(0.0)
    correlation = st.floats(-1, 1) | st.floats(0.9, 1) | st.sampled_from([-1.0, 0.0, 1.0])
    matrices = covariances(
        draw(st.lists(deviation, min_size=levels + 1, max_size=levels + 1)),
        draw(st.lists(correlation, min_size=levels, max_size=levels)),
    )
    growth = draw(st.lists(st.floats(0.5, 8), min_size=levels + 1, max_size=levels + 1))
    return matrices, np.cumprod(growth)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(problems())
def test_no_minimiser_does_better(problem):
    matrices, costs = problem
    allocation = wmlmc.optimal_weights(matrices, costs)
    achieved = root_work(allocation.theta[1:], matrices, costs)
    assert math.sqrt(allocation.work) == pytest.approx(achieved, rel=1e-6, abs=1e-4)
    for start in (np.ones(len(costs) - 1), allocation.theta[1:] + 0.05):
        found = optimize.minimize(root_work, start, (matrices, costs), method="Powell")
        assert achieved <= found.fun * (1 + 1e-6) + 1e-4
    assert allocation.work <= wmlmc.unit_weights(matrices, costs).work * (1 + 1e-9) + 1e-9


@settings(derandomize=True, deadline=None, max_examples=60)
@given(problems(), st.floats(0, 1))
def test_the_mean_is_unchanged_and_counts_reach_the_variance(problem, extrapolation):
    matrices, costs = problem
    allocation = wmlmc.optimal_weights(matrices, costs)
    counts = allocation.samples(1e-3)
    rows = [
        np.array([1, -t])[: len(c)] * w
        for t, w, c in zip(allocation.theta, allocation.Theta, matrices, strict=True)
    ]
    variance = sum(r @ c @ r / n for r, c, n in zip(rows, matrices, counts, strict=True) if n)
    assert variance <= 1e-3 * (1 + 1e-6)

    means = np.linspace(3, 5, len(costs)) ** 2
    rows = one_index.coefficients(1 - allocation.theta, extrapolation)
    total = rows[0][0] * means[0] + np.sum(rows[1:] * np.column_stack([means[1:], np.diff(means)]))
    assert total == pytest.approx(means[-1] + extrapolation * (means[-1] - means[-2]))


@pytest.mark.parametrize(("levels", "gain"), [(1, 1.2865), (2, 1.4756)])
def test_greatest_gains(levels, gain):
    problem = covariances([1] * (levels + 1), [BEST_RHO] * levels), 2.0 ** np.arange(levels + 1)
    ratio = wmlmc.unit_weights(*problem).work / wmlmc.optimal_weights(*problem).work
    assert ratio == pytest.approx(gain, abs=1e-4)


def test_normalised_costs_follow_the_papers_corollary():
    correlations, costs = [0.5, -0.9, 0.97, 0.999], 2.0 ** np.arange(5)
    expected = [1.0]
    for rho in correlations:
        below = expected[-1] / math.sqrt(2)
        gain = below * abs(rho) + math.sqrt((1 - rho**2) * (1 - below**2))
        expected.append(gain if abs(rho) > below else 1.0)
    allocation = wmlmc.optimal_weights(covariances([3, 1, 2, 5, 4], correlations), costs)
    np.testing.assert_allclose(allocation.normalised_costs, expected)
    assert allocation.coarsest_level == 1
    assert allocation.theta[2] < 0
    assert allocation.samples(0.1)[0] == 0


def test_weights_for_given_counts_match_a_minimiser():
    basis = [[[2.0]], [[3.0, 0.4], [0.4, 0.7]], [[2.5, -0.1], [-0.1, 0.2]]]
    counts = [500, 40, 90]

    def variance(complements):
        rows = one_index.coefficients([1, *complements], 0.5)
        return sum(map(np.divide, map(one_index.variance_of, rows, basis), counts))

    found = optimize.minimize(variance, [0, 0], method="Nelder-Mead", tol=1e-12)
    np.testing.assert_allclose(
        one_index.complements_for_counts(basis, counts, 0.5)[1:], found.x, 1e-5
    )


@pytest.mark.parametrize(
    ("matrices", "costs", "message"),
    [
        ([[[1]], [[1, 2], [2, 1]]], [1, 2], "level 1 must be positive semi-definite"),
        ([[[1]], [[1]]], [1, 2], r"level 1 must have shape \(2, 2\)"),
        ([[[1]]], [1, 2], "covariances must number 2"),
        ([[[1]]], [0], r"costs\[0\] must be finite and > 0"),
    ],
)
def test_refusals(matrices, costs, message):
    with pytest.raises(ValueError, match=message):
        wmlmc.optimal_weights(matrices, costs)
