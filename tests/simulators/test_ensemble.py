"""A finite set of models, against known means and an independent optimum."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ensemble_problems import covariance, monomials, optimum, taylor, tunable, twelve
from hypothesis import given, settings, strategies as st
from scipy import optimize, stats
from toy_simulators import judged

import wmlmc
from wmlmc.multilevel.groups.allocation import Allocator, candidates

NORMAL = [stats.norm()]


def first(x):
    return x[:, 0]


def sine(x):
    return np.sin(x[:, 0])


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([2.0, 50.0]))
def test_the_allocation_matches_a_minimiser(seed, budget):
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([np.ones(3), rng.normal(size=(3, 3)) * rng.uniform(0.05, 1)])
    cov, costs = loadings @ loadings.T, 10 ** -np.array([0, *rng.uniform(0.3, 2, 2)])
    groups = candidates(costs.tolist())
    information = np.zeros((7, 3, 3))
    for each, flags in zip(information, groups, strict=True):
        each[np.ix_(flags, flags)] = np.linalg.inv(cov[np.ix_(flags, flags)]) / costs[flags].sum()
    pilot = 1.0 * groups.all(axis=1)

    def variance(spending):
        return np.linalg.inv(np.tensordot(spending, information, 1))[0, 0]

    best = optimize.minimize(
        lambda logs: np.log(variance(pilot + (budget - 1) * np.exp(logs) / np.exp(logs).sum())),
        np.zeros(7),
    )
    found = Allocator(information[None], pilot, np.ones(1), False).solve(budget)
    assert found.sum() == pytest.approx(budget)
    assert (found >= pilot).all()
    assert variance(found) == pytest.approx(np.exp(best.fun), rel=0.04)


def test_the_monomials_come_close_to_the_optimum_over_all_groups():
    problem = monomials()
    result = wmlmc.estimate(wmlmc.Ensemble(*problem[:3]), budget=1000, rng=1)
    assert optimum(problem) / (1 / 11 - 1 / 36) == pytest.approx(0.0043, rel=0.01)
    assert 0.9 < result.cost * result.rmse**2 / optimum(problem) < 1.5
    assert abs(result.value - problem.mean) < 4 * result.rmse
    assert 999 < result.cost <= 1000
    assert result.bias == 0


@pytest.mark.parametrize(
    ("problem", "goal"), [(tunable(), {"rmse": 0.06}), (taylor(), {"budget": 30})]
)
def test_the_error_bar_holds(problem, goal):
    ensemble = wmlmc.Ensemble(*problem[:3])
    results = [wmlmc.estimate(ensemble, rng=seed, **goal) for seed in range(25)]
    ratio, coverage = judged(results, problem.mean)
    assert 0.4 < ratio < 1.45
    assert coverage >= 0.8
    assert all(x.rmse <= goal.get("rmse", 1) and x.cost <= goal.get("budget", 1e3) for x in results)


def test_useless_models_are_left_out():
    problem = twelve()
    result = wmlmc.estimate(wmlmc.Ensemble(*problem[:3]), budget=300, rng=1)
    assert abs(result.value - problem.mean) < 4 * result.rmse
    assert result.cost * result.rmse**2 < covariance(problem)[0, 0] / 15
    chosen = [level for level in result.levels if len(level.index) < 12]  # all but the pilot
    wasted = [x.samples * problem.costs[k] for x in chosen for k in (2, 4, 11) if k in x.index]
    assert sum(wasted) < 0.1 * result.cost


@pytest.mark.parametrize("goal", [{"rmse": 0.01}, {"budget": 100}])
def test_each_method_does_better_than_the_last(goal):
    ensemble = wmlmc.Ensemble(*monomials()[:3])
    results = [wmlmc.estimate(ensemble, method=x, rng=1, **goal) for x in ("mc", "mlmc", "wmlmc")]
    works = [each.cost * each.rmse**2 for each in results]
    assert works[0] > 5 * works[1] > 7 * works[2]
    assert all(abs(each.value - 1 / 6) < 4 * each.rmse for each in results)
    assert all(each.cost <= goal.get("budget", 2e3) for each in results)


def test_timed_costs_are_frozen_reported_and_repeat_the_run(tmp_path):
    solves = []

    def slow(x):
        solves.append(len(x))
        time.sleep(1.5e-3 * len(x))
        return first(x)

    timed, path = wmlmc.Ensemble([slow, sine], NORMAL), tmp_path / "run"
    result = wmlmc.estimate(timed, budget=100, rng=1)
    assert sum(solves) == sum(x.samples for x in result.levels if 0 in x.index)
    assert timed.costs[0] == 1 > timed.costs[1]
    assert f"costs={list(timed.costs)}" in str(result)
    again = wmlmc.estimate(wmlmc.Ensemble([first, sine], NORMAL, timed.costs), budget=100, rng=1)
    assert (again.value, again.levels) == (result.value, result.levels)

    saved = wmlmc.estimate(wmlmc.Ensemble([first, sine], NORMAL), rmse=0.2, checkpoint=path)
    assert wmlmc.estimate(wmlmc.Ensemble([first, sine], NORMAL), rmse=0.2, checkpoint=path) == saved
    with pytest.raises(wmlmc.CheckpointError, match="another problem"):
        wmlmc.Estimator.load(path, wmlmc.Ensemble([first, sine], NORMAL, [7, 1]))


@pytest.mark.parametrize(
    "cheap",
    [[], [first], [lambda x: 0 * first(x)], [sine, sine], [lambda x: 1e9 - 1e-3 * first(x)]],
    ids=["none", "the truth", "constant", "twins", "rescaled"],
)
def test_degenerate_models_do_no_harm(cheap):
    ensemble = wmlmc.Ensemble([first, *cheap], NORMAL, [1] + [0.01] * len(cheap))
    result = wmlmc.estimate(ensemble, rmse=0.03, rng=1)
    assert 0.02 < result.rmse <= 0.03
    assert abs(result.value) < 0.12
    assert result.cost < 1.4 / 0.03**2


def test_indicators_that_agree_in_the_pilot_are_not_believed():
    ensemble = wmlmc.Ensemble(
        [lambda x: first(x) > 0, lambda x: first(x) > 0.03], NORMAL, [1, 1e-2]
    )
    results = [wmlmc.estimate(ensemble, rmse=4e-3, rng=seed) for seed in range(8)]
    assert np.sqrt(np.mean([(result.value - 0.5) ** 2 for result in results])) < 7e-3


def test_a_truth_that_is_always_zero_is_not_believed():
    ensemble = wmlmc.Ensemble([lambda x: 0 * first(x), sine], NORMAL, [1, 0.1])
    with pytest.warns(wmlmc.ConvergenceWarning, match="was zero"):
        assert wmlmc.estimate(ensemble, budget=500, rng=1).standard_error == np.inf


@pytest.mark.parametrize(
    ("outputs", "rmse"), [(2, [0.02, 0.2]), (600, 0.1), (600, wmlmc.RMS(0.06))]
)
def test_several_outputs_meet_their_targets(outputs, rmse):
    sizes = np.linspace(1, 2, outputs)
    models = [lambda x: sizes * (1 + x), lambda x: np.sin(x * sizes / 2)]
    result = wmlmc.estimate(wmlmc.Ensemble(models, NORMAL, [1, 0.05]), rmse=rmse, rng=1)
    overall = isinstance(rmse, wmlmc.RMS)
    reached = np.sqrt(np.mean(result.rmse**2)) / 0.06 if overall else max(result.rmse / rmse)
    assert 0.7 < reached <= 1
    assert (abs(result.value - sizes) < 4 * result.rmse).all()


def test_workers_and_copies_give_the_same_bits():
    ensemble = wmlmc.Ensemble(*tunable()[:3], pilot=[5, 9, 20])
    alone = wmlmc.estimate(ensemble, budget=50, rng=1)
    with ThreadPoolExecutor(2) as pool:
        copy = pickle.loads(pickle.dumps(ensemble))
        assert wmlmc.estimate(copy, budget=50, rng=1, executor=pool) == alone
    pilot = wmlmc.estimate(ensemble, rmse=100, rng=1)
    assert {x.index: x.samples for x in pilot.levels} == {(0, 1, 2): 5, (1, 2): 4, (2,): 11}


def test_failures_name_the_model_or_are_skipped():
    def fragile(x):
        x[x[:, 1] > 1.5] = np.nan  # in place, which must not reach the other models
        return sine(x)

    arguments = [first, fragile], NORMAL * 2, [1, 0.1]
    with pytest.raises(wmlmc.SamplingError, match=r"models\[1\] must return finite"):
        wmlmc.estimate(wmlmc.Ensemble(*arguments), rmse=0.03, rng=1)
    with pytest.warns(wmlmc.FailureWarning, match=r"at models \[1\]"):
        result = wmlmc.estimate(wmlmc.Ensemble(*arguments, on_failure="skip"), rmse=0.03, rng=1)
    assert abs(result.value) < 4 * result.rmse < 0.12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": first}, "models must be a list"),
        ({"models": [first, 3]}, r"models\[1\] must be a function"),
        ({"inputs": stats.norm()}, "inputs must be a list"),
        ({"inputs": [0.5]}, r"inputs\[0\] must be a SciPy"),
        ({"inputs": [stats.norm(0, -1)]}, r"inputs\[0\] must be a SciPy"),
        ({"inputs": [stats.multivariate_normal([0, 0])]}, r"inputs\[0\] must be a SciPy"),
        ({"costs": [1]}, "costs must have 2 entries"),
        ({"costs": [1, 0]}, r"costs\[1\] must be"),
        ({"pilot": [4, 4, 4]}, "pilot must have 2 entries"),
        ({"models": [first, lambda x: x[1:]]}, r"models\[1\] must return shape"),
        ({"models": [first, lambda x: x * [1, 2]]}, "must return the same outputs"),
        ({"models": [first, lambda x: 1 / 0]}, r"models\[1\] raised ZeroDivisionError"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"models": [first, sine], "inputs": NORMAL, "costs": [1, 0.1]} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        wmlmc.estimate(wmlmc.Ensemble(**arguments), rmse=0.1)


def test_what_cannot_be_done_is_refused_promptly():
    ensemble = wmlmc.Ensemble([first, sine], NORMAL, [1, 0.1])
    for options in ({"levels": 1}, {"sampling": "sobol"}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must .*Ensemble"):
            wmlmc.estimate(ensemble, rmse=0.1, **options)
    with pytest.raises(ValueError, match=r"budget must be at least 2\.2"):
        wmlmc.estimate(ensemble, budget=2)
    with pytest.raises(wmlmc.BudgetError) as caught:
        wmlmc.estimate(ensemble, rmse=1e-12, rng=1)
    assert caught.value.result.cost < 100 < 1e20 < caught.value.projected_cost


def test_an_indicator_in_other_units_may_differ_where_no_sample_has_looked():
    def cheap(x):
        return 1.7 * (x[:, 0] + 0.06 * x[:, 1] > 0.53)

    ensemble = wmlmc.Ensemble([lambda x: x[:, 0] > 0.46, cheap], [stats.norm()] * 2, [1, 0.05])
    values = np.array([wmlmc.estimate(ensemble, rmse=3e-3, rng=seed).value for seed in range(60)])
    assert 0.6 < np.sqrt(np.mean((values - stats.norm.sf(0.46)) ** 2)) / 3e-3 < 1.35
