"""The tail of the corrections, and the levels that a run must reach before it believes one."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from population.simulators import reversing

import wmlmc
from wmlmc.multilevel.error.bias import Tails, hypotheses, line_tails


def tails_of(means, variances, ratio, growth, extrapolated, fastest=math.inf):
    """Takes a row for each output, and returns one for each."""
    prior = hypotheses(len(means[0]), ratio, growth, extrapolated, False, False)
    tails = line_tails(prior, np.transpose(means), np.transpose(variances), np.array(fastest))
    return [Tails(*(each[..., at] for each in tails)) for at in range(len(means))]


def tail_of(biases, ratio, extrapolated=False):
    corrections = np.diff(biases).tolist()
    return tails_of([corrections], [[0.0] * len(corrections)], ratio, 2.0, extrapolated)[0]


def size(tail):
    return math.hypot(tail.mean, math.sqrt(tail.model_variance))


@settings(derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.sampled_from([2, 4]), st.integers(2, 5), st.integers(-100, 100))
def test_two_orders_of_bias_are_bounded_at_any_scale(second, ratio, levels, power):
    biases = (
        10.0**power * (1 + second * 0.5 ** np.arange(levels + 1)) / ratio ** np.arange(levels + 1)
    )
    tail = tail_of(biases, ratio)
    assert abs(tail.mean + biases[-1]) <= 3 * math.sqrt(tail.model_variance)


@pytest.mark.parametrize("ratio", [2.0, 4.0])
@pytest.mark.parametrize("known", [True, False])
def test_a_decay_that_has_been_seen_is_extrapolated_closely(ratio, known):
    biases = ratio ** -np.arange(6.0)
    assert size(tail_of(biases, ratio if known else None)) == pytest.approx(biases[-1], rel=0.1)


@pytest.mark.parametrize("seen", [1.3, 1.5, 2.0])
def test_a_decay_that_theory_promises_is_not_believed_against_the_corrections(seen):
    biases = seen ** -np.arange(5.0)
    assert 0.6 * biases[-1] < size(tail_of(biases, 4.0)) < 1.6 * biases[-1]


def test_growing_corrections_leave_a_large_bias():
    assert size(tail_of([0.0, 1.0, 3.0, 6.0], 4.0)) > 1.5 * 3.0


@pytest.mark.parametrize("ratio", [None, 2.0, 2**1.5, 4.0])
def test_no_fast_decay_is_believed_while_the_variance_stays_level(ratio):
    usual, stalled = tails_of([[0.5, 0.3]] * 2, [[0.04] * 2] * 2, ratio, 2.0, False, [16.0, 1.0])
    assert size(stalled) > 1.5 * size(usual)


def test_outputs_that_are_fitted_together_do_not_affect_each_other():
    means = [[4.0, 2.1, 0.9], [0.0] * 3, [1e-90, -3e-91, 1e-91]]
    variances = [[0.01] * 3, [0.0] * 3, [1e-182] * 3]
    for tail, mean, variance in zip(
        tails_of(means, variances, 2.0, 2.0, False), means, variances, strict=True
    ):
        (alone,) = tails_of([mean], [variance], 2.0, 2.0, False)
        assert np.hstack(tail) == pytest.approx(np.hstack(alone), rel=1e-9, abs=0)


def test_extrapolation_leaves_little_of_a_clean_decay():
    biases = 2.0 ** -np.arange(6.0)
    assert size(tail_of(biases, 2.0, extrapolated=True)) < 0.3 * biases[-1]


STALLING = 0.01 * np.cumsum([0, 8.2, 0.2, 0.2, 0.2, 4.1, 1, *0.25 ** np.arange(1, 36)])


def stalling(**options):
    def sample(indices, n, rng):
        noise = rng.standard_normal((n, 2))
        return (
            STALLING[indices] + 0.1 * noise[:, :1] + 0.01 * 0.5 ** np.array(indices) * noise[:, 1:]
        )

    return wmlmc.FunctionHierarchy(sample, lambda level: 2.0**level, **options)


def test_min_level_carries_a_run_past_a_stall():
    results = [wmlmc.estimate(stalling(min_level=6), rmse=0.01, rng=seed) for seed in range(30)]
    errors = np.array([result.value - STALLING[-1] for result in results])
    assert np.sqrt(np.mean(errors**2)) < 0.013
    assert all(each.converged and each.rmse <= 0.01 and len(each.levels) > 6 for each in results)


def test_a_budget_that_cannot_reach_min_level_says_so():
    with pytest.warns(wmlmc.ConvergenceWarning, match="before level 12. Raise the budget"):
        result = wmlmc.estimate(stalling(min_level=12), budget=5000, rng=1)
    assert not result.converged
    assert result.cost <= 5000


def test_min_level_must_be_within_reach():
    with pytest.raises(ValueError, match="min_level must be an integer from 0 to 4, got 5"):
        stalling(min_level=5, max_level=4)


@pytest.mark.parametrize("sign", [1, -1])
def test_no_decay_is_believed_across_a_change_of_sign(sign):
    hierarchy = reversing(sign * 0.011, 0.25, 0.32, 0.1, 0.05, bias_decay=4)
    results = [wmlmc.estimate(hierarchy, rmse=3e-3, rng=seed) for seed in range(30)]
    intervals = [result.confidence_interval() for result in results]
    assert sum(low < 1 < high for low, high in intervals) >= 26
    assert np.sqrt(np.mean([(result.value - 1) ** 2 for result in results])) < 1.3 * 3e-3
    assert max(result.rmse for result in results) <= 3e-3


def test_a_change_of_sign_within_the_noise_adds_no_bias():
    kept, changed = tails_of([[0.3, 0.1], [0.3, -0.1]], [[0.01] * 2] * 2, 4.0, 2.0, False)
    assert size(changed) < 1.5 * size(kept)
