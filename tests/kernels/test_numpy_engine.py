"""`engine="numpy"` as a whole: its own random numbers, its batches and its errors."""

from dataclasses import replace

import numpy as np
import pytest
from catalogue import MATURITY, MODELS, payoffs
from kernel_cases import IGBM, KEY, fields, program_of
from numpy.testing import assert_allclose, assert_array_equal

import wmlmc
from wmlmc.multilevel.hierarchy import Task
from wmlmc.reference.engine import BATCH, NumpyEngine

CASES = [
    ("igbm", "call"),
    ("heston", "down-out-rebate-put"),
    ("merton", "lookback"),
    ("three-assets", "best-of"),
    ("cir", "asian"),
]


def on_both_engines(name, payoff, task, strike=1.02, **options):
    model = MODELS[name]
    payoff = payoffs(model, strike)[payoff]
    options = {"maturity": MATURITY, "base_steps": 2, "refinement": 2, **options}
    return [
        wmlmc.PathHierarchy(model, payoff, engine=engine, **options).sample(task, 1)
        for engine in ("numpy", "compiled")
    ]


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_it_prices_the_black_scholes_call(sampling):
    model, call = wmlmc.GBM(100, 0.2, rate=0.05), wmlmc.European(100)
    options = {"scheme": "milstein", "engine": "numpy", "sampling": sampling}
    result = wmlmc.price(model, call, maturity=1, rmse=0.02, rng=1, **options)
    assert 0 < result.rmse <= 0.02
    assert abs(result.value - 10.4505836) < 4 * 0.02


@pytest.mark.parametrize(("name", "payoff"), CASES)
def test_it_samples_the_same_law_as_the_kernel(name, payoff):
    count = BATCH + 4001
    twin, kernel = on_both_engines(name, payoff, Task(KEY, (2,), 0, count))
    assert twin.count == count
    variances = [each.basis_cov[0].diagonal() for each in (twin, kernel)]
    error = np.sqrt(sum(variances) / count)
    assert (abs(twin.basis_mean - kernel.basis_mean) <= 4.5 * error + 1e-12).all()
    assert_allclose(*variances, rtol=0.25, atol=1e-20)


@pytest.mark.parametrize(("name", "payoff"), CASES)
def test_on_short_paths_it_takes_the_kernels_own_sobol_points(name, payoff):
    task = Task(KEY, (1,), 320, BATCH + 96, sobol=True)
    twin, kernel = on_both_engines(name, payoff, task, np.array([0.95, 1.05]), greeks=["rho"])
    assert twin.mean.shape == kernel.mean.shape
    assert_allclose(twin.replicate_means, kernel.replicate_means, rtol=1e-8, atol=1e-8)
    assert_allclose(twin.cov, kernel.cov, rtol=1e-8)


def test_a_task_alone_fixes_its_samples():
    engine = NumpyEngine(program_of(), several=False)
    task = Task(KEY, (2,), 0, 101)
    first = engine.sample(task, 1)
    assert_array_equal(fields(engine.sample(task, 2)), fields(first))
    for other in (task._replace(start=101), task._replace(key=(1, 2))):
        assert engine.sample(other, 1).mean[0] != first.mean[0]


def test_many_outputs_shrink_the_batch():
    program = program_of(payoff=wmlmc.European(np.linspace(80, 120, 5000)))
    engine = NumpyEngine(program, several=True)
    assert engine.batch * len(program.payoffs.outputs) < 1 << 22
    assert engine.batch % 32 == engine.task_size(3) % engine.batch == 0


def test_an_overflow_is_an_error_and_not_a_warning():
    options = {"maturity": 1, "scheme": "euler", "base_steps": 1, "engine": "numpy"}
    hierarchy = wmlmc.PathHierarchy(replace(IGBM, kappa=1e9), wmlmc.Digital(100), **options)
    with pytest.raises(wmlmc.SamplingError, match="level 7 gave a value that is not finite"):
        wmlmc.sample_level(hierarchy, 7, 32, rng=1)


def test_a_fault_in_an_sde_is_reported_once():
    model, call = wmlmc.SDE(100, lambda x, t: {}[t] if t else 0, lambda x, t: x), wmlmc.European(1)
    hierarchy = wmlmc.PathHierarchy(model, call, maturity=1, engine="numpy")
    with pytest.raises(wmlmc.SamplingError, match=r"^at level 1, drift raised KeyError") as caught:
        wmlmc.sample_level(hierarchy, 1, 10, rng=1)
    assert isinstance(caught.value.__cause__, KeyError)
