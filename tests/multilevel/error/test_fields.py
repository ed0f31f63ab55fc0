"""Many outputs at once, against the same outputs assessed one by one."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from toy_simulators import doubling

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc.multilevel import strategy
from wmlmc.multilevel.hierarchy import Output


def waves(points, dims=1):
    """The limit is x (1 - x), and both ends are fixed at 0."""
    x = np.linspace(0, 1, points)
    modes = np.sin(np.pi * np.outer(np.arange(1, 9), x)) * x * (1 - x)

    def sample(indices, n, rng):
        shared, own = rng.standard_normal((2, n, 8)) @ modes
        steps = [np.sum(0.25 ** np.array(index)) for index in indices]
        return np.stack([x * (1 - x) * (1 + h) + shared + h * own for h in steps], axis=1)

    return wmlmc.FunctionHierarchy(sample, doubling, dims=dims), x * (1 - x)


def mixed(indices, n, rng):
    """Smooth, skewed, rare and constant outputs, with biases of both signs."""
    z, w = rng.standard_normal((2, n, 1, 1))
    x = z + 0.5 ** np.array(indices)[:, None] * (w + np.linspace(-1, 1, 8))
    return np.concatenate([x, np.exp(x), x > 2.5, np.maximum(x - 2, 0), 0 * x + 3], axis=2)


@pytest.mark.parametrize(("budget", "levels"), [(300, 4), (3e4, 1), (3e4, 6)])
def test_arrays_and_floats_give_the_same_figures(budget, levels, monkeypatch):
    estimator = wmlmc.Estimator(
        wmlmc.FunctionHierarchy(mixed, doubling, scale=0.5), levels=levels, rng=1
    )
    together = estimator.run(budget=budget)
    monkeypatch.setattr(strategy, "FIELD", 1000)
    alone = estimator.run(rmse=100)
    assert alone.cost == together.cost
    for name in ("value", "standard_error", "bias", "degrees_of_freedom"):
        np.testing.assert_allclose(getattr(together, name), getattr(alone, name), 1e-7, 1e-12)
    for ours, theirs in zip(together.levels, alone.levels, strict=True):
        np.testing.assert_allclose(ours.weight, theirs.weight, 1e-7, 1e-12)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.sampled_from([1, 2, 4]), st.integers(1, 9), st.integers(32, 700), st.booleans())
def test_moments_across_outputs_match_those_along_samples(box, nets, outputs, sobol):
    values = 1e3 + np.random.default_rng(nets).lognormal(size=(32 * nets, box, outputs))
    values[..., -1] = 0.1
    wide, narrow = (
        wmlmc.Moments.from_values(each, replicated=sobol) for each in (values, values[..., -5:])
    )
    for name in ("basis_mean", "comoment", "third", "fourth", *["replicate_means"] * sobol):
        np.testing.assert_allclose(getattr(wide, name)[-5:], getattr(narrow, name), 1e-7, 1e-9)
    assert not wide.comoment[-1].any()


@pytest.mark.parametrize("backend", dispatch.available_backends())
@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.sampled_from([1, 2]), st.integers(1, 30), st.integers(1, 70))
def test_the_kernel_sums_a_field_as_numpy_does(backend, box, count, outputs):
    values = 1e3 + np.random.default_rng(count).lognormal(size=(count, box, outputs))
    values[..., -1] = 0.1
    totals = dispatch.backend(backend).field_sums(values)
    ours = wmlmc.Moments.from_field_sums(count, values[0], totals)
    theirs = wmlmc.Moments.from_values(values)
    for name in ("basis_mean", "comoment", "third", "fourth"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-9)
    assert not ours.comoment[-1].any()


@pytest.mark.parametrize(("dims", "method"), [(1, "wmlmc"), (1, "mlmc"), (2, "wmlmc")])
def test_every_point_meets_its_target(dims, method):
    hierarchy, limit = waves(300, dims)
    result = wmlmc.estimate(hierarchy, rmse=0.01, method=method, rng=1)
    assert result.converged
    assert 0.008 < result.rmse.max() <= 0.01
    assert (abs(result.value - limit) <= 4.5 * result.rmse).all()
    assert result.value[0] == 0 < result.rmse[0] < 1e-3
    assert "and 290 more" in str(result)


@pytest.mark.parametrize("points", [5, 700])
def test_a_target_on_the_root_mean_square(points):
    hierarchy, limit = waves(points)
    results = [wmlmc.estimate(hierarchy, rmse=wmlmc.RMS(0.02), rng=seed) for seed in range(8)]
    assert all(0.014 < np.sqrt(np.mean(each.rmse**2)) <= 0.02 for each in results)
    assert 0.009 < np.sqrt(np.mean([(each.value - limit) ** 2 for each in results])) < 0.03
    assert results[0].rmse.max() > 0.02
    with pytest.raises(ValueError, match="rmse must be finite and > 0, got -1"):
        wmlmc.RMS(-1)


def test_many_outputs_with_no_target_leave_the_plan_alone(monkeypatch):
    class Sensitive(wmlmc.FunctionHierarchy):
        outputs = Output("value", ()), Output("slopes", (39,), binding=False)

    def first(indices, n, rng):
        return mixed(indices, n, rng)[..., 0]

    result, plain = (
        wmlmc.estimate(hierarchy, rmse=0.03, rng=1)
        for hierarchy in (Sensitive(mixed, doubling), wmlmc.FunctionHierarchy(first, doubling))
    )
    assert (result.cost, result.value) == (plain.cost, pytest.approx(plain.value))
    slopes = result.sensitivities["slopes"]
    assert (abs(slopes.value[7:15] - np.exp(0.5)) < 4 * slopes.rmse[7:15]).all()
    monkeypatch.setattr(strategy, "FIELD", 1000)
    alone = wmlmc.estimate(Sensitive(mixed, doubling), rmse=0.03, rng=1).sensitivities["slopes"]
    np.testing.assert_allclose(slopes.rmse[:31], alone.rmse[:31], 1e-7)
