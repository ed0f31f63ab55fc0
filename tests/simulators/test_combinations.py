"""Features that are tested apart elsewhere, used together."""

import numpy as np
import pytest
from scipy import stats
from toy_simulators import doubling

import wmlmc


def smooth(levels, n, rng):
    """Its limit is a standard normal."""
    z, y = rng.standard_normal((2, n, 1))
    return z + np.array([np.sum(0.25 ** np.array(level)) for level in levels]) * (0.3 + y)


@pytest.mark.parametrize("seed", range(4))
def test_edges_that_show_only_noise_are_sampled_and_not_widened(seed):
    below = wmlmc.FunctionHierarchy(lambda *given: 1.0 * (smooth(*given) <= 0), doubling, dims=2)
    result = wmlmc.estimate(below, rmse=0.1, max_cost=1e6, rng=seed)
    assert result.converged
    assert abs(result.value - 0.5) < 0.3


@pytest.mark.parametrize("method", ["mlmc", "mc"])
def test_a_root_mean_square_on_several_indices_without_weights(method):
    pair = wmlmc.FunctionHierarchy(lambda *x: smooth(*x)[..., None] * [1, 2], doubling, dims=2)
    result = wmlmc.estimate(pair, rmse=wmlmc.RMS(0.1), method=method, rng=0)
    assert np.sqrt(np.mean(result.rmse**2)) <= 0.1
    assert (abs(result.value) < 4 * result.rmse).all()


def test_a_variance_never_rests_on_two_samples():
    models = [lambda x: x[:, 0], lambda x: x[:, 0] + 0.3 * x[:, 1]]
    ensemble = wmlmc.Ensemble(models, [stats.norm()] * 2, [1, 0.1], pilot=2)
    results = [
        wmlmc.estimate(ensemble, statistic=wmlmc.Variance(), rmse=0.05, rng=seed)
        for seed in range(20)
    ]
    assert min(result.rmse for result in results) > 0
    assert np.mean([abs(result.value - 1) < 0.15 for result in results]) >= 0.85


def test_a_field_of_sobol_points_is_loaded_to_the_bit(tmp_path):
    def field(levels, points):
        values = points[:, :1] + points[:, 1:] * 0.25 ** np.array(levels)
        return values[..., None] * np.linspace(1, 2, 40)

    hierarchy = wmlmc.FunctionHierarchy.from_uniforms(field, doubling, lambda _: 2)
    estimator = wmlmc.Estimator(hierarchy, rng=0)
    result = estimator.run(rmse=0.01)
    estimator.save(tmp_path / "run")
    assert wmlmc.Estimator.load(tmp_path / "run", hierarchy).run(rmse=0.01) == result
    assert wmlmc.estimate(hierarchy, rmse=0.01, rng=1) != result


def test_a_reply_that_ignores_the_statistic_is_refused_and_loses_nothing():
    hierarchy = wmlmc.FunctionHierarchy(smooth, doubling, exact_at=2)
    options = {"statistic": wmlmc.Quantile(0.9), "rng": 0}
    estimator = wmlmc.Estimator(hierarchy, **options)
    for task in estimator.ask(budget=5000):
        estimator.tell(task, hierarchy.sample(task, 1))
    first = estimator.ask(budget=5000)[0]
    with pytest.raises(ValueError, match="moments must have"):
        estimator.tell(first, hierarchy.sample(wmlmc.Task(*first), 1))
    assert estimator.run(budget=5000) == wmlmc.estimate(hierarchy, budget=5000, **options)


@pytest.mark.parametrize("unit", [1.0, 1.1, 1.3, 2.7])
@pytest.mark.parametrize("pilot", [None, 8])
def test_the_least_budget_that_a_refusal_names_is_enough(pilot, unit):
    options = {"exact_at": 4, "pilot": pilot}
    hierarchy = wmlmc.FunctionHierarchy(smooth, lambda level: unit * 4.0 ** (level - 4), **options)
    with pytest.raises(ValueError, match="budget must be at least") as caught:
        wmlmc.estimate(hierarchy, budget=2, rng=0)
    least = float(str(caught.value).split()[5].rstrip(","))
    assert wmlmc.estimate(hierarchy, budget=least, rng=0).cost <= least
