"""Small budgets, the user's own pilot, and a level that is the truth."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.special import ndtri
from toy_simulators import Metered, coupled, doubling, judged, toy

import wmlmc


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 3000), st.sampled_from([None, 4]), st.sampled_from(["budget", "max_cost"]))
@pytest.mark.filterwarnings("ignore::wmlmc.ConvergenceWarning")
def test_no_cap_is_ever_passed(cap, exact_at, kind):
    sample = Metered()
    hierarchy = wmlmc.FunctionHierarchy(sample, doubling, exact_at=exact_at)
    options = {"budget": cap} if kind == "budget" else {"rmse": 0.05, "max_cost": cap}
    try:
        cost = wmlmc.estimate(hierarchy, rng=cap, **options).cost
    except wmlmc.BudgetError as error:
        cost = error.result.cost
    except ValueError:
        cost = 0
        assert cap < 2 * (31 if exact_at else 7)
    assert cost == sample.cost <= cap


def test_a_pilot_that_cannot_fit_is_refused_before_it_starts():
    sample = Metered()
    hierarchy = wmlmc.FunctionHierarchy(sample, doubling, exact_at=4, pilot=10)
    with pytest.raises(
        wmlmc.BudgetError, match=r"pilot alone .* 310, above max_cost=300"
    ) as caught:
        wmlmc.estimate(hierarchy, rmse=0.1, max_cost=300)
    assert not sample.calls
    assert "NOT CONVERGED" in str(caught.value.result)


def test_twenty_true_solves_give_an_honest_error_near_the_best():
    results = [wmlmc.estimate(toy(exact_at=4), budget=20 * 16, rng=seed) for seed in range(100)]
    truth = 1 + 0.5 / 16
    ratio, coverage = judged(results, truth)
    assert 0.6 < ratio < 1.15
    assert coverage > 0.89
    steps = 0.5 ** np.arange(5)
    pairs = [[[1 + h * h, 1 + 2 * h * h], [1 + 2 * h * h, 1 + 4 * h * h]] for h in steps[1:]]
    ideal = wmlmc.optimal_weights([[[2.0]], *pairs], 1 / steps).work / 320
    assert np.mean([(result.value - truth) ** 2 for result in results]) < 1.5**2 * ideal


@pytest.mark.parametrize(("pilot", "counts"), [(3, [3] * 4), ([50, 9, 2], [50, 9, 2, 2])])
def test_the_pilot_is_the_users(pilot, counts):
    result = wmlmc.estimate(toy(exact_at=3, pilot=pilot), rmse=100, rng=1)
    assert [level.samples for level in result.levels] == counts


def test_a_small_budget_does_without_sobol_points(tmp_path):
    hierarchy = wmlmc.FunctionHierarchy.from_uniforms(
        lambda levels, points: coupled(levels, ndtri(points)), doubling, lambda _: 2, exact_at=4
    )
    small = wmlmc.estimate(hierarchy, budget=320, rng=1, checkpoint=tmp_path / "run")
    assert small.sampling == "random"
    assert wmlmc.estimate(hierarchy, budget=320, rng=1, checkpoint=tmp_path / "run") == small
    assert wmlmc.estimate(hierarchy, budget=3e4, rng=1).sampling == "sobol"
    with pytest.raises(ValueError, match="budget must be at least 992"):
        wmlmc.estimate(hierarchy, budget=320, sampling="sobol")


def test_the_true_level_is_always_run():
    def sample(levels, n, rng):
        noise = rng.standard_normal((n, 1)) + 0.05 * rng.standard_normal((n, len(levels)))
        return np.array([0.1, 0.02, 0.0, 0.5])[levels] + 0.3 * noise

    hierarchy = wmlmc.FunctionHierarchy(sample, lambda level: 4.0**level, exact_at=3)
    results = [wmlmc.estimate(hierarchy, rmse=0.03, rng=seed) for seed in range(50)]
    assert all(each.converged and each.bias == 0 and each.rmse <= 0.03 for each in results)
    ratio, coverage = judged(results, 0.5)
    assert 0.6 < ratio < 1.3
    assert coverage > 0.85
    assert np.isnan(wmlmc.estimate(hierarchy, rmse=0.03, levels=2, rng=1).bias)


def test_one_sample_a_call_under_sobol_points():
    sizes = set()

    def sample(levels, points):
        sizes.add(len(points))
        return coupled(levels, ndtri(points))

    hierarchy = wmlmc.FunctionHierarchy.from_uniforms(sample, doubling, lambda _: 2, batch=1)
    result = wmlmc.estimate(hierarchy, rmse=0.05, rng=1)
    assert (sizes, result.sampling) == ({1}, "sobol")
    assert abs(result.value - 1) < 0.2


@pytest.mark.parametrize(
    "options",
    [
        {"pilot": 1},
        {"pilot": []},
        {"pilot": [8, 2.5]},
        {"exact_at": -1},
        {"exact_at": 1, "dims": 2},
        {"exact_at": 5, "max_level": 4},
        {"min_level": 3, "exact_at": 2},
        {"on_failure": "ignore"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* must .* got"):
        toy(**options)


def test_a_sampler_of_one_point_at_a_time_may_refill_one_array():
    arrays = {size: np.empty((1, size)) for size in (1, 2)}

    def fresh(levels, points):
        return points[:, :1] + 0.5 ** np.array(levels)

    def refilled(levels, points):
        arrays[len(levels)][:] = fresh(levels, points)
        return arrays[len(levels)]

    first, second = (
        wmlmc.FunctionHierarchy.from_uniforms(each, lambda level: 2.0**level, lambda _: 1, batch=1)
        for each in (fresh, refilled)
    )
    options = {"levels": 2, "rmse": 0.01, "sampling": "sobol", "rng": 1}
    assert wmlmc.estimate(second, **options).value == wmlmc.estimate(first, **options).value


@pytest.mark.parametrize("form", ["indicator", "scale", "cdf"])
def test_a_small_probability_gains_from_the_levels_on_a_small_budget(form):
    mark, plain = (
        2.3263478740408408,
        (0.01 * 0.99 / 200) ** 0.5,
    )  # The mark is passed 1% of the time.

    def sample(levels, n, rng):
        z, w = rng.standard_normal((2, n, 1))
        values = z + np.array([0.4 * 0.25**level * (level < 4) for level in levels]) * w
        return values if form == "cdf" else 1.0 * (values <= -mark)

    hierarchy = wmlmc.FunctionHierarchy(
        sample, lambda level: 4.0 ** (level - 4), exact_at=4, scale=1 if form == "scale" else None
    )
    statistic = wmlmc.CDF(-mark) if form == "cdf" else None
    results = [wmlmc.estimate(hierarchy, statistic=statistic, budget=200, rng=k) for k in range(25)]
    errors, stated = np.array([(result.value - 0.01, result.rmse) for result in results]).T
    assert np.sqrt(np.mean(errors**2)) < np.median(stated) < 0.75 * plain
    assert max(result.cost for result in results) <= 200
