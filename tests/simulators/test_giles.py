import math
from functools import reduce

import giles
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import wmlmc
from wmlmc.simulators.batch_sums import moments_from_sums

LIMIT = 1.0


def power_sums(y, fine):
    return np.array([x.sum() for x in (y, y**2, y**3, y**4, fine, fine**2)])


class Routine:
    """P_l = offset + LIMIT + Z + 2^-l (1/4 + Z + W) for standard normals Z and W."""

    def __init__(self, seed, offset=0.0, dtype=np.float64):
        self.rng, self.offset, self.dtype = np.random.default_rng(seed), offset, dtype
        self.calls, self.values = [], []

    def __call__(self, level, n):
        z, w = self.rng.standard_normal((2, n))
        fine, coarse = (
            self.offset + LIMIT + z + 2.0**-at * (0.25 + z + w) for at in (level, level - 1)
        )
        self.calls.append((level, n))
        self.values.append(np.column_stack([fine, coarse] if level else [fine]))
        y = fine - coarse if level else fine
        return power_sums(y, fine).astype(self.dtype), n * 2**level

    def moments(self):
        return wmlmc.Moments.from_values(np.concatenate(self.values))


@pytest.mark.parametrize("level", [0, 1, 12])
def test_single_samples_give_exact_moments(level):
    routine = Routine(1)
    found = wmlmc.sample_level(wmlmc.GilesHierarchy(routine, calls=32, batch=1), level, 101)
    for name in ("count", "basis_mean", "comoment", "third", "fourth"):
        np.testing.assert_allclose(getattr(found, name), getattr(routine.moments(), name), 1e-9)


def test_batches_keep_all_but_the_cross_moment_exactly():
    routine = Routine(2)
    found = wmlmc.sample_level(wmlmc.GilesHierarchy(routine, batch=20), 2, 20_011)
    truth = routine.moments()
    assert found.count == truth.count == 20_011
    assert max(n for _, n in routine.calls) <= 20
    np.testing.assert_allclose(found.mean, truth.mean, 1e-12)
    np.testing.assert_allclose(found.comoment[0].diagonal(), truth.comoment[0].diagonal(), 1e-10)
    np.testing.assert_allclose([found.third, found.fourth], [truth.third, truth.fourth], 1e-9)
    np.testing.assert_allclose(found.comoment, truth.comoment, 0.06)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(0, 1000),
    st.lists(st.lists(st.integers(1, 9), min_size=1, max_size=6), min_size=1, max_size=3),
    st.sampled_from([0.0, 1e-9, 1.0]),
    st.sampled_from([0.0, -1.0, 1.0]),
    st.sampled_from([0.0, 1e9]),
)
def test_covariance_is_semidefinite(seed, tasks, noise, slope, offset):
    rng = np.random.default_rng(seed)

    def batch(n):
        z, w = rng.standard_normal((2, n))
        return power_sums(slope * z + noise * w, offset + z)

    parts = [
        moments_from_sums(np.array([batch(n) for n in counts]), np.array(counts, float), True)
        for counts in tasks
    ]
    (fine, cross), (_, correction) = reduce(wmlmc.Moments.merge, parts).comoment[0]
    assert min(fine, correction) >= 0
    assert cross**2 <= fine * correction * (1 + 1e-9)


@pytest.mark.parametrize(("offset", "dtype"), [(1e9, np.float64), (1e4, np.float32)])
def test_variance_survives_cancellation(offset, dtype):
    hierarchy = wmlmc.GilesHierarchy(Routine(3, offset, dtype), calls=1024)
    origin = wmlmc.sample_level(hierarchy, 0, 20_000)
    assert origin.cov[0, 0] == pytest.approx(5, rel=0.2)
    assert origin.kurtosis == pytest.approx(3, abs=0.3)
    exact = np.array([[2.5, 3.5], [3.5, 5.0]])
    assert wmlmc.sample_level(hierarchy, 1, 20_000).cov == pytest.approx(exact, rel=0.2)


def test_error_bar_matches_the_spread():
    results = [
        wmlmc.estimate(wmlmc.GilesHierarchy(Routine(seed), calls=32), rmse=0.03, levels=1)
        for seed in range(120)
    ]
    errors = np.array([result.value for result in results]) - (LIMIT + 0.25 / 2)
    reported = np.array([result.standard_error for result in results])
    assert reported.max() <= 0.03
    assert 0.78 < math.sqrt(np.mean((errors / reported) ** 2)) < 1.25
    assert abs(errors.mean()) < 4 * 0.03 / math.sqrt(len(errors))


def test_adaptive_run_reaches_the_limit_and_weights_pay():
    plain, weighted = (
        wmlmc.estimate(wmlmc.GilesHierarchy(Routine(4), bias_decay=2), rmse=5e-3, method=method)
        for method in ("mlmc", "wmlmc")
    )
    assert weighted.converged
    assert abs(weighted.value - LIMIT) < 4 * 5e-3
    assert 2.5e-3 < weighted.rmse <= 5e-3
    assert weighted.cost < plain.cost


def test_a_constant_has_no_variance():
    def constant(level, n):
        return power_sums(np.full(n, 0.0 if level else 0.1), np.full(n, 0.1)), n

    result = wmlmc.estimate(wmlmc.GilesHierarchy(constant, scale=0), rmse=1e-9)
    assert result.value == pytest.approx(0.1, rel=1e-14)
    assert result.standard_error < 1e-15


def test_cost_is_learnt_once():
    routine = Routine(5)
    hierarchy = wmlmc.GilesHierarchy(routine)
    assert [hierarchy.cost((3,)), hierarchy.cost((3,))] == [8, 8]
    assert len(routine.calls) == 1


def test_a_reused_array_and_further_sums_are_accepted():
    routine, shared = Routine(6), np.zeros((1, 8))

    def refilling(level, n):
        shared[0, :6], cost = routine(level, n)
        return shared, cost

    found = wmlmc.sample_level(wmlmc.GilesHierarchy(refilling), 1, 50)
    np.testing.assert_allclose(found.cov, routine.moments().cov)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda sums, cost: sums, r"must return \(sums, cost\), or else .* needs cost="),
        (lambda sums, cost: (sums[:2], sums[4:]), r"must return \(sums, cost\)"),
        (lambda sums, cost: (sums[:2], cost), r"must return \(sums, cost\)"),
        (lambda sums, cost: None, r"must return \(sums, cost\)"),
        (lambda sums, cost: (sums * np.nan, cost), "finite sums"),
        (lambda sums, cost: (sums[::-1], cost), "in that order"),
        (lambda sums, cost: (sums, 0), "cost at level 2 must be finite and > 0"),
        (lambda sums, cost: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_faults_name_the_level(spoil, message):
    routine = Routine(7)

    def faulty(level, n):
        return spoil(*routine(level, n)) if level == 2 else routine(level, n)

    with pytest.raises(ValueError, match=message) as caught:
        wmlmc.estimate(wmlmc.GilesHierarchy(faulty), rmse=0.1)
    assert "level 2" in str(caught.value)


@pytest.mark.parametrize(
    "option", [{"calls": 2}, {"batch": 0}, {"bias_decay": 1}, {"max_level": 0}, {"scale": -1}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        wmlmc.GilesHierarchy(Routine(0), **option)


def test_max_level_is_never_passed():
    routine = Routine(8)
    with pytest.warns(wmlmc.ConvergenceWarning, match="no finer level"):
        wmlmc.estimate(wmlmc.GilesHierarchy(routine, max_level=2), rmse=0.02)
    assert max(level for level, _ in routine.calls) == 2


@pytest.mark.parametrize(
    ("form", "cost"),
    [
        (lambda sums, cost: (sums[:4], sums[4:]), lambda level: 2**level),
        (lambda sums, cost: sums.tolist(), lambda level: 2**level),
        (lambda sums, cost: (sums[:4], sums[4:], cost), None),
        (lambda sums, cost: (sums, np.array([cost])), None),
        (lambda sums, cost: (sums, 1e-3), lambda level: 2**level),
    ],
)
def test_every_form_of_routine_gives_the_same_run(form, cost):
    routine = Routine(9)
    other = wmlmc.GilesHierarchy(lambda level, n: form(*routine(level, n)), cost=cost)
    usual = wmlmc.GilesHierarchy(Routine(9), cost=cost)
    assert wmlmc.estimate(other, rmse=0.05) == wmlmc.estimate(usual, rmse=0.05)


def test_a_run_makes_few_calls_and_counts_nearly_all_their_steps():
    routine = Routine(10)
    result = wmlmc.estimate(wmlmc.GilesHierarchy(routine), rmse=0.02)
    tight = [level for level, _ in routine.calls if level >= 4]  # where no weight could pay
    assert 0 < len(tight) < 8 * len(set(tight))
    assert len(routine.calls) < 256 * 3
    assert sum(n * 2**level for level, n in routine.calls) == result.cost + 2 * (1 + 2 + 4)
    assert max(level for level, _ in routine.calls) == result.levels[-1].index


def test_a_run_finds_the_cross_moment_from_its_calls():
    result = wmlmc.estimate(wmlmc.GilesHierarchy(Routine(11)), rmse=0.004, levels=1)
    best = wmlmc.optimal_weights([[[5.0]], [[2.5, 3.5], [3.5, 5.0]]], [1, 2])
    assert result.levels[0].weight == pytest.approx(best.Theta[0], abs=0.03)
    assert result.cost * result.standard_error**2 == pytest.approx(best.work, rel=0.1)


def test_a_run_survives_cancellation():
    result = wmlmc.estimate(wmlmc.GilesHierarchy(Routine(12, 1e9), calls=64), rmse=0.05, levels=1)
    assert result.value - 1e9 == pytest.approx(1.125, abs=0.2)
    assert result.levels[0].variance == pytest.approx(5, rel=0.5)


def nested(seed):
    """Pc is the mean over two halves of the inner samples, so it varies less than Pf below."""
    rng = np.random.default_rng(seed)

    def f(level, n):
        halves = 0.3 * rng.standard_normal(n) + rng.normal(0, 2 ** (0.5 - level / 2), (2, n))
        fine = np.maximum(halves.mean(axis=0), 0)
        y = fine - np.maximum(halves, 0).mean(axis=0) if level else fine
        return power_sums(y, fine), n * 2**level

    return wmlmc.GilesHierarchy(f, calls=64)


def test_the_error_bar_holds_when_the_coarse_value_has_another_variance():
    def variance(level, weight, below):
        """Of one sample of weight Pf - below Pc, from a long run of single values."""
        rng, n = np.random.default_rng(level), 200_000
        halves = 0.3 * rng.standard_normal(n) + rng.normal(0, 2 ** (0.5 - level / 2), (2, n))
        fine, coarse = np.maximum(halves.mean(axis=0), 0), np.maximum(halves, 0).mean(axis=0)
        return np.var(weight * fine - below * coarse)

    result = wmlmc.estimate(nested(1), rmse=0.002, levels=3)
    weights = [0.0, *(level.weight for level in result.levels)]
    true = sum(
        variance(at, level.weight, weights[at]) / level.samples
        for at, level in enumerate(result.levels)
    )
    assert 0.9 < result.standard_error / math.sqrt(true) < 1.15
    assert result.value == pytest.approx(math.sqrt((0.09 + 1 / 8) / (2 * math.pi)), abs=0.008)


def test_a_finished_run_resumes_with_the_correlations_that_it_measured(tmp_path):
    first, again = (
        wmlmc.estimate(nested(seed), rmse=0.005, levels=2, checkpoint=tmp_path / "run.ckpt")
        for seed in (1, 2)
    )
    assert again == first


def test_a_level_whose_correlation_was_not_measured_keeps_a_weight_of_one():
    """The coarse levels gain much from their weights, and the fine ones take few calls."""
    *routine, _, rmse = giles.CASES["mean-reverting call, M = 2"]
    result = wmlmc.estimate(wmlmc.GilesHierarchy(giles.Routine(*routine, seed=1)), rmse=rmse)
    weights = [level.weight for level in result.levels]
    assert weights[1] < 0.6
    assert weights[4:] == pytest.approx([1.0] * len(weights[4:]), abs=0.005)
