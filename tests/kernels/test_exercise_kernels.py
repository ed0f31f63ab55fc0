"""The kernels of early exercise against NumPy, on rules that are random and so rather poor."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc._kernels.exercise import Rule
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.exercise import network
from wmlmc.pricing.exercise.contract import Runner

DATES = (0.2, 0.5, 1.0)
RIGHT = wmlmc.Bermudan(wmlmc.European(100, kind="put"), DATES)
BACKENDS = dispatch.available_backends()


def runner_for(model, backend=None, right=RIGHT):
    (contract,) = wmlmc.PathHierarchy(model, right, maturity=1, backend=backend).contracts
    return Runner(contract, None, 1)


def random_rule(runner, level, seed, inner):
    schedule = runner.contract.schedule(level)
    shape = 1, schedule.dates - 1, network.parameter_count(4, schedule.features)
    networks = 0.02 * np.random.default_rng(seed).standard_normal(shape)
    networks[..., 0] += 5
    return Rule(networks, 4, inner, weight=0.8)


def twin(noise, rule):
    """The middle and the gap under GBM(100, 0.2, 0.05), with inner means by quadrature."""
    nodes = np.linspace(-8, 8, 4001)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

    def appraised(date, logs):
        features = np.array([[np.exp(logs).ravel(), logs.ravel()]])
        holds = (
            network.evaluate(rule.networks[0, date : date + 1], features) if date < 2 else 0 * logs
        )
        factor = np.exp(-0.05 * DATES[date])
        return factor * np.maximum(100 - np.exp(logs), 0), factor * holds.reshape(logs.shape)

    logs, martingale = np.full(noise.shape[1], np.log(100)), 0.0
    low, stopped_dual, best, waiting = 0.0, 0.0, -np.inf, np.ones(len(logs), bool)
    for date, step in enumerate(np.diff([0, *DATES])):
        moved = logs + 0.03 * step
        expected = np.maximum(*appraised(date, moved[:, None] + 0.2 * step**0.5 * nodes)) @ weights
        logs = moved + 0.2 * step**0.5 * noise[date]
        pays, holds = appraised(date, logs)
        martingale = martingale + np.maximum(pays, holds) - expected
        counts = (pays > 0) | (date == 2)
        stops = waiting & counts & (pays >= holds)
        low = low + stops * (pays - rule.weight * martingale)
        stopped_dual = stopped_dual + stops * (pays - martingale)
        best, waiting = (
            np.where(counts, np.maximum(best, pays - martingale), best),
            waiting & ~stops,
        )
    return np.column_stack([low + (best - stopped_dual) / 2, best - stopped_dual])


@pytest.mark.parametrize(("seed", "backend"), list(enumerate(BACKENDS)))
def test_the_bounds_match_the_twin(seed, backend):
    runner = runner_for(wmlmc.GBM(100, 0.2, rate=0.05), backend)
    rule = random_rule(runner, 0, seed, inner=2048)
    kernel = runner.backend.BoundsKernel(runner.exerciser(0, rule))
    noise, values = runner.backend.Job(kernel, Task((seed, 1), (0,), 0, 64), 1, False).trace()
    assert values[:, 0, 1].max() > 0.5
    np.testing.assert_allclose(values[:, 0], twin(noise, rule), atol=1e-3)


MODELS = {
    "gbm": wmlmc.GBM(100, 0.3, rate=0.05, dividend=wmlmc.CashDividends([0.3, 0.5], [4, 6])),
    "heston": wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=wmlmc.HullWhite(0.05, 0.1, 0.05)),
    "merton": wmlmc.Merton(100, 0.1, 0.2, -0.9, 0.3, rate=0.05),
}


@pytest.mark.parametrize("name", MODELS)
def test_any_rule_and_any_inner_paths_give_a_martingale(name):
    runner = runner_for(MODELS[name])
    exerciser = runner.exerciser(1, random_rule(runner, 1, 0, inner=2))
    kernel = runner.backend.BoundsKernel(exerciser, trial=True)
    moments = runner.run(kernel, Task((5, 6), (1,), 0, 1 << 16))
    error = np.sqrt(moments.cov[0, 0, 3] / moments.count)
    assert abs(moments.mean[0, 3]) < 4 * error < 0.5


@pytest.mark.parametrize("name", MODELS)
def test_a_coarse_value_has_the_law_of_the_level_below(name):
    runner = runner_for(MODELS[name], right=wmlmc.American(RIGHT.payoff))
    fine, coarse = (runner.exerciser(k, random_rule(runner, k, k, inner=2)) for k in (1, 0))
    task = Task((7, 8), (1,), 0, 1 << 13)
    pair = runner.run(runner.backend.BoundsKernel(fine, coarse), task)
    below = runner.run(runner.backend.BoundsKernel(coarse), task._replace(index=(0,)))
    error = np.sqrt((pair.cov[1, 1] + below.cov[0, 0]) / task.count)
    assert (abs(pair.mean[1] - below.mean[0]) < 4 * error).all()


@pytest.mark.parametrize(("seed", "backend"), list(enumerate(BACKENDS)))
def test_a_step_of_least_squares_matches_numpy(seed, backend):
    rng, runner = np.random.default_rng(seed), runner_for(MODELS["gbm"], backend)
    count, data = network.parameter_count(4, 3), rng.standard_normal((5, 512))
    parameters, sums = (
        rng.standard_normal(count),
        np.zeros((2, count + 4 - count % 4, count + 4 - count % 4)),
    )
    kernel = runner.backend.FitKernel(4, 3, sums, 256)
    kernel.parameters, kernel.data, kernel.linearises = parameters, data, True
    runner.run(kernel, Task((0, 0), (0,), 0, 512))

    def fitted(given):
        return data[4] * network.evaluate(given[None], data[None, :3])[0]

    slopes, residuals = approx_fprime(parameters, fitted), data[4] * data[3] - fitted(parameters)
    normal = slopes.T @ slopes
    step = np.linalg.solve(normal + 0.1 * np.diag(normal.diagonal() + 20), slopes.T @ residuals)
    found, foreseen = runner.backend.damped_step(sums, count, 0.1, 20.0)
    squares, left = residuals @ residuals, residuals - slopes @ step
    assert sums[:, count, count].sum() == pytest.approx(squares)
    assert foreseen == pytest.approx(squares - left @ left, rel=1e-4)
    np.testing.assert_allclose(found, step, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_scaling_keeps_a_networks_function(seed):
    rng = np.random.default_rng(seed)
    scaling = network.Scaling(rng.normal(0, 50, 3), rng.lognormal(0, 2, 3), rng.lognormal())
    parameters, scaled = (
        rng.standard_normal(network.parameter_count(8, 3)),
        rng.standard_normal((3, 9)),
    )
    plain = scaled * scaling.scales[:, None] + scaling.centres[:, None]
    np.testing.assert_allclose(
        network.evaluate(scaling.removed(parameters)[None], plain[None]),
        scaling.unit * network.evaluate(parameters[None], scaled[None]),
    )
    np.testing.assert_allclose(scaling.applied(scaling.removed(parameters)), parameters)
