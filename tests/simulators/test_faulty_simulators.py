"""Mistakes in a simulator that would otherwise give a confident wrong answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import wmlmc

OUTPUTS = {
    "continuous": lambda u: u,
    "coin": lambda u: 1.0 * (u < 0.5),
    "die": lambda u: np.pi * np.floor(8 * u),
    "rare": lambda u: 1.0 * (u < 0.02),
    "constant": lambda u: 0 * u + 0.1,
}
KINDS = ["function", "uniforms", "giles", "ensemble"]


def cost(level):
    return 2.0**level


def simulator(kind, output, seed, reseeding):
    generator, options = np.random.default_rng(seed), {"scale": 1}

    def values(uniforms):
        own = np.random.default_rng(seed).random(len(uniforms))
        return OUTPUTS[output](own if reseeding else uniforms)

    def columns(levels, uniforms):
        return values(uniforms)[:, None] * (1 + 0.25 ** np.array(levels))

    def routine(level, n):
        fine, coarse = columns([level, level - 1], generator.random(n)).T
        y = fine - coarse if level else fine
        return [x.sum() for x in (y, y**2, y**3, y**4, fine, fine**2)], n * cost(level)

    if kind == "giles":
        return wmlmc.GilesHierarchy(routine, **options)
    if kind == "ensemble":
        models = [lambda x: values(x[:, 0]), lambda x: values(x[:, 0]) ** 2]
        return wmlmc.Ensemble(models, [stats.uniform()], [1, 0.1], **options)
    if kind == "uniforms":
        return wmlmc.FunctionHierarchy.from_uniforms(
            lambda levels, points: columns(levels, points[:, 0]), cost, lambda level: 1, **options
        )
    return wmlmc.FunctionHierarchy(
        lambda levels, n, rng: columns(levels, rng.random(n)), cost, **options
    )


@pytest.mark.parametrize("method", ["wmlmc", "mlmc"])
@pytest.mark.parametrize(
    ("kind", "output"),
    [(kind, "continuous") for kind in KINDS]
    + [(kind, "coin") for kind in KINDS if kind != "uniforms"],
)
def test_a_simulator_that_seeds_itself_is_refused(kind, output, method):
    with pytest.raises(wmlmc.SamplingError, match="must give new samples on every call"):
        wmlmc.estimate(simulator(kind, output, 1, True), rmse=0.01, method=method, rng=1)


def test_it_is_refused_on_workers_in_a_queue_and_under_a_statistic():
    hierarchy = simulator("function", "continuous", 1, True)
    with ThreadPoolExecutor(1) as pool, pytest.raises(wmlmc.SamplingError, match="new samples"):
        wmlmc.estimate(hierarchy, rmse=0.01, executor=pool, rng=1)
    with pytest.raises(wmlmc.SamplingError, match="new samples"):
        wmlmc.estimate(hierarchy, rmse=0.01, statistic=wmlmc.Quantile(0.9), rng=1)
    estimator = wmlmc.Estimator(hierarchy, rng=1)
    first, second, *_ = estimator.ask(rmse=0.01)
    estimator.tell(second, hierarchy.sample(second, 1))
    with pytest.raises(wmlmc.SamplingError, match="new samples"):
        estimator.tell(first, hierarchy.sample(first, 1))


@pytest.mark.parametrize("output", ["coin", "die", "rare", "constant"])
@pytest.mark.parametrize("kind", KINDS)
def test_discrete_and_constant_outputs_raise_no_alarm(kind, output):
    mean = {"coin": 0.5, "die": 3.5 * np.pi, "rare": 0.02, "constant": 0.1}[output]
    rmse = 0.3 if output == "die" else 0.03
    for seed in range(4):
        result = wmlmc.estimate(simulator(kind, output, seed, False), rmse=rmse, rng=seed)
        assert result.value == pytest.approx(mean, abs=4 * rmse)


def equal_columns(levels, n, rng):
    fine = rng.standard_normal((n, 1)) * (1 + 0.2 * 0.5 ** levels[0])
    return np.repeat(fine, len(levels), axis=1)


@pytest.mark.parametrize("statistic", [wmlmc.Quantile(0.95), wmlmc.CDF(1.0), wmlmc.Variance()])
def test_equal_columns_are_reported_under_a_statistic_and_after_a_restart(statistic, tmp_path):
    hierarchy = wmlmc.FunctionHierarchy(equal_columns, cost)
    options = {"statistic": statistic, "rmse": 0.1, "rng": 1, "checkpoint": tmp_path / "run.ckpt"}
    for _ in range(2):
        with pytest.warns(wmlmc.CouplingWarning, match="every correction is 0"):
            assert not wmlmc.estimate(hierarchy, **options).converged


def test_indicators_that_happen_to_agree_are_not_reported():
    def close(levels, n, rng):
        return rng.standard_normal((n, 1)) + 1e-9 * 0.5 ** np.array(levels)

    hierarchy = wmlmc.FunctionHierarchy(close, cost)
    result = wmlmc.estimate(hierarchy, statistic=wmlmc.CDF(0.0), rmse=0.03, rng=1)
    assert result.converged
    assert not any(level.mean for level in result.levels[1:])
