"""Solves that fail: an error by default, and otherwise counted and owned up to."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special, stats
from toy_simulators import coupled, doubling, judged

import wmlmc

pytestmark = pytest.mark.filterwarnings("ignore::wmlmc.FailureWarning")


def failing(share, **options):
    """Fails in the upper tail, which lowers the mean."""

    def sample(levels, points):
        return np.where(points[:, :1] > 1 - share, np.nan, coupled(levels, special.ndtri(points)))

    return wmlmc.FunctionHierarchy.from_uniforms(sample, doubling, lambda _: 2, **options)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=6), min_size=1, max_size=4))
def test_merged_moments_are_those_of_the_successes(tasks):
    failed = np.concatenate([*tasks, [False] * 3])
    values = np.random.default_rng(len(failed)).lognormal(size=(len(failed), 2, 3))
    values[failed, 1, 2] = np.inf
    parts = np.split(values, np.cumsum(list(map(len, tasks))))
    found = reduce(wmlmc.Moments.merge, map(wmlmc.Moments.from_successes, parts))
    assert (found.count, found.failed) == (len(failed), failed.sum())
    for name in ("mean", "cov", "kurtosis"):
        expected = getattr(wmlmc.Moments.from_values(values[~failed]), name)
        np.testing.assert_allclose(getattr(found, name), expected, 1e-9)


@pytest.mark.parametrize(("share", "sampling"), [(0.4, "random"), (0.01, "sobol")])
def test_the_error_bar_holds_for_the_conditional_mean(share, sampling):
    hierarchy = failing(share, exact_at=2, on_failure="skip")
    results = [wmlmc.estimate(hierarchy, rmse=0.03, sampling=sampling, rng=k) for k in range(30)]
    ratio, coverage = judged(results, 1.125 - stats.norm.pdf(special.ndtri(share)) / (1 - share))
    assert 0.55 < ratio < 1.4
    assert coverage > 0.8
    assert all(each.converged and each.rmse <= 0.03 for each in results)


def test_failures_are_counted_paid_for_and_shown():
    with pytest.warns(wmlmc.FailureWarning, match="at level 0.*conditional on success"):
        result = wmlmc.estimate(failing(0.1, on_failure="skip"), budget=2e4, rng=1)
    origin = result.levels[0]
    assert result.failures[0] == origin.failures == pytest.approx(origin.samples / 9, rel=0.1)
    assert origin.cost == origin.samples + origin.failures
    assert result.cost <= 2e4
    assert "failures" in str(result)
    assert result.to_dict()["levels"][0]["failures"] == origin.failures


def test_a_run_that_died_goes_on_from_its_checkpoint(tmp_path):
    options = {"rmse": 0.01, "rng": 1, "sampling": "random", "checkpoint": tmp_path / "run"}
    with pytest.raises(wmlmc.SamplingError, match=r"level \d must return finite .*on_failure"):
        wmlmc.estimate(failing(0.002), **options)
    result = wmlmc.estimate(failing(0.002, on_failure="skip"), **options)
    assert result.converged
    assert result.failures
    assert wmlmc.estimate(failing(0.002, on_failure="skip"), **options) == result


def test_an_exception_is_a_failure_only_if_it_is_of_one_sample():
    def fragile(levels, n, rng):
        if rng.random() < 0.3:
            raise ArithmeticError("diverged")
        return coupled(levels, rng.standard_normal((n, 2)))[..., None] * [1, 2]

    options = {"exact_at": 2, "on_failure": "skip", "pilot": 2}
    for seed in range(5):
        hierarchy = wmlmc.FunctionHierarchy(fragile, doubling, batch=1, **options)
        result = wmlmc.estimate(hierarchy, rmse=0.2, rng=seed)
        assert result.value == pytest.approx([1.125, 2.25], abs=0.8)
        assert result.failures
    with pytest.raises(wmlmc.SamplingError, match="raised ArithmeticError"):
        wmlmc.estimate(wmlmc.FunctionHierarchy(fragile, doubling, **options), rmse=0.02, rng=1)


def test_a_level_that_always_fails_is_an_error():
    with pytest.raises(wmlmc.SamplingError, match=r"level \d must have at least 2 .* got 0 of 256"):
        wmlmc.estimate(failing(1.0, on_failure="skip"), rmse=0.1, rng=1)


def fragile_with_a_control(levels, n, rng):
    if rng.random() < 0.05:
        raise RuntimeError("diverged")
    x = rng.standard_normal((n, 1)) + 0.01 ** np.add(levels, 1)
    return np.stack([2 + x + 0.1 * x * x, x], axis=2) * (np.nan if rng.random() < 0.05 else 1)


@pytest.mark.parametrize(("statistic", "exact"), [(None, 2.1), (wmlmc.Variance(), 1.02)])
def test_a_simulator_with_controls_may_fail(statistic, exact):
    options = {"controls": [0.0], "on_failure": "skip", "batch": 1}
    hierarchy = wmlmc.FunctionHierarchy(fragile_with_a_control, doubling, **options)
    with pytest.warns(wmlmc.FailureWarning):
        result = wmlmc.estimate(hierarchy, statistic=statistic, rmse=0.05, rng=1)
    assert abs(result.value - exact) < 4 * result.rmse <= 0.2
