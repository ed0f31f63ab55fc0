"""The kernels of early exercise against NumPy, on rules that are random and so rather poor."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.exercise.search import Fitted
from wmlmc.pricing.regression import network
from wmlmc.process.exercise import Rule

DATES = (0.2, 0.5, 1.0)
RIGHT = wmlmc.Bermudan(wmlmc.European(100, kind="put"), DATES)
BACKENDS = dispatch.available_backends()


def under_random_rules(model, seed, inner, right=RIGHT, backend=None):
    """Return a hierarchy with rules for two levels, its contract, and those rules."""
    hierarchy = wmlmc.PathHierarchy(model, right, maturity=1, backend=backend)
    (contract,), rules = hierarchy._rights.contracts, []
    for level in range(2):
        shape = 1, contract.schedule(level).dates - 1, network.parameter_count(4, contract.features)
        networks = 0.02 * np.random.default_rng([seed, level]).standard_normal(shape)
        networks[..., 0] += 5
        rules.append(Rule(networks, 4, inner, weight=0.8))
    data = [Fitted(rule).as_data() for rule in rules]
    return hierarchy.following({"rules": [data]}), contract, rules


def twin(noise, rule):
    """Return the middle and the gap under GBM(100, 0.2, 0.05), with inner means by quadrature."""
    nodes = np.linspace(-8, 8, 4001)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

    def evaluated(date, logs):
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
        expected = np.maximum(*evaluated(date, moved[:, None] + 0.2 * step**0.5 * nodes)) @ weights
        logs = moved + 0.2 * step**0.5 * noise[date]
        pays, holds = evaluated(date, logs)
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
    model = wmlmc.GBM(100, 0.2, rate=0.05)
    hierarchy, contract, (rule, _) = under_random_rules(model, seed, 2048, backend=backend)
    job = contract.backend.Job(hierarchy._engine.kernel(0), Task((seed, 1), (0,), 0, 64), 1, False)
    noise, values = job.trace()
    assert values[:, 0, 1].max() > 0.5
    np.testing.assert_allclose(values[:, 0], twin(noise, rule), atol=1e-3)


MODELS = {
    "gbm": wmlmc.GBM(100, 0.3, rate=0.05, dividend=wmlmc.CashDividends([0.3, 0.5], [4, 6])),
    "heston": wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=wmlmc.HullWhite(0.05, 0.1, 0.05)),
    "merton": wmlmc.Merton(100, 0.1, 0.2, -0.9, 0.3, rate=0.05),
}


@pytest.mark.parametrize("name", MODELS)
def test_any_rule_and_any_inner_paths_give_a_martingale(name):
    _, contract, rules = under_random_rules(MODELS[name], 0, inner=2)
    kernel = contract.backend.TrialKernel(contract.exerciser(1, rules[1], None))
    moments = run_task(contract.backend, kernel, Task((5, 6), (1,), 0, 1 << 16), 1, several=True)
    error = np.sqrt(moments.cov[0, 0, 2] / moments.count)
    assert abs(moments.mean[0, 2]) < 4 * error < 0.5


@pytest.mark.parametrize("name", MODELS)
def test_a_coarse_value_has_the_law_of_the_level_below(name):
    hierarchy, *_ = under_random_rules(MODELS[name], 0, 2, wmlmc.American(RIGHT.payoff))
    task = Task((7, 8), (1,), 0, 1 << 13)
    pair, below = hierarchy.sample(task, 1), hierarchy.sample(task._replace(index=(0,)), 1)
    error = np.sqrt((pair.cov[1, 1] + below.cov[0, 0]) / task.count)
    assert (abs(pair.mean[1] - below.mean[0]) < 4 * error).all()


@pytest.mark.parametrize(("seed", "backend"), list(enumerate(BACKENDS)))
def test_a_step_of_least_squares_matches_numpy(seed, backend):
    rng, kernels = np.random.default_rng(seed), dispatch.backend(backend)
    count, data = network.parameter_count(4, 3), rng.standard_normal((5, 512))
    parameters, sums = (
        rng.standard_normal(count),
        np.zeros((2, count + 4 - count % 4, count + 4 - count % 4)),
    )
    kernel = kernels.FitKernel(4, 3, sums, 256)
    kernel.parameters, kernel.data, kernel.linearises = parameters, data, True
    run_task(kernels, kernel, Task((0, 0), (0,), 0, 512), 1)

    def fitted(given):
        return data[4] * network.evaluate(given[None], data[None, :3])[0]

    slopes, residuals = approx_fprime(parameters, fitted), data[4] * data[3] - fitted(parameters)
    normal = slopes.T @ slopes
    step = np.linalg.solve(normal + 0.1 * np.diag(normal.diagonal() + 20), slopes.T @ residuals)
    found, predicted = kernels.damped_step(sums, count, 0.1, 20.0)
    squares, left = residuals @ residuals, residuals - slopes @ step
    assert sums[:, count, count].sum() == pytest.approx(squares)
    assert predicted == pytest.approx(squares - left @ left, rel=1e-4)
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
