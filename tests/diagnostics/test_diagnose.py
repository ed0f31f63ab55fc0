import dataclasses
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from product_model import product_hierarchy
from scipy import stats
from scipy.optimize import minimize

import wmlmc
from wmlmc.diagnostics.rates import growth_rate
from wmlmc.problems.paper import CASES

TOP = 5


def covariance(step, other):
    """Of the product model's values at two step sizes."""
    return (1 + step) * (1 + other) + step * other


def exact_work(theta):
    """Of the estimator with these weights on levels 1 to TOP."""
    root = math.sqrt(covariance(1, 1))
    for level, weight in enumerate(theta, start=1):
        h = 2.0**-level
        variance = (
            covariance(h, h)
            - 2 * weight * covariance(h, 2 * h)
            + weight**2 * covariance(2 * h, 2 * h)
        )
        root = math.sqrt(variance / h) + abs(weight) * root
    return root**2


@pytest.fixture(scope="module")
def report():
    return wmlmc.diagnose(product_hierarchy(), levels=TOP, samples=50_000, rng=1)


def test_levels_match_the_known_moments(report):
    assert report.problems == ()
    for row in report.levels[1:]:
        h = 2.0**-row.index
        rho = covariance(h, 2 * h) / math.sqrt(covariance(h, h) * covariance(2 * h, 2 * h))
        assert (row.samples, row.cost) == (50_000, 1 / h)
        found = row.mean, row.variance, row.fine_mean, row.fine_variance, row.kurtosis
        assert found == pytest.approx((-h, 2 * h * h, 1 + h, covariance(h, h), 3), rel=0.04)
        assert row.correlation == pytest.approx(rho, abs=1e-3)
        assert row.decorrelation == pytest.approx(math.sqrt(1 - rho**2), rel=0.03)
    assert (report.alpha, report.beta, report.gamma) == pytest.approx((1, 2, 1), abs=0.04)


def test_predictions_match_a_numerical_minimum(report):
    best = minimize(exact_work, np.full(TOP, 0.8))
    plain = min(exact_work(np.arange(TOP) >= origin) for origin in range(TOP + 1))
    expected = {"mc": exact_work(np.zeros(TOP)), "mlmc": plain, "wmlmc": best.fun}
    assert report.work == pytest.approx(expected, rel=0.03)
    assert report.gain == pytest.approx(plain / best.fun, rel=0.03)
    weights = [np.prod(best.x[level:]) for level in range(TOP + 1)]
    assert [row.weight for row in report.levels] == pytest.approx(weights, abs=0.02)
    for method in ("mlmc", "wmlmc"):
        cost = sum(getattr(row, f"{method}_samples") * row.cost for row in report.levels)
        assert cost == pytest.approx(report.work[method])


@pytest.mark.parametrize(("name", "levels"), [("igbm", 8), ("cir", 4), ("digital", 6)])
def test_the_papers_gains(name, levels):
    case = CASES[name]
    found = wmlmc.diagnose(
        case.hierarchy(),
        levels=levels,
        samples=lambda level: max(8000, 400_000 // case.refinement**level),
        rng=2,
    )
    assert found.gain == pytest.approx(case.printed_gain, rel=0.08)
    assert sum(row.mean for row in found.levels) == pytest.approx(case.exact_price, rel=0.03)


def test_several_indices_and_outputs():
    levels = wmlmc.IndexSet.total_degree(3)
    found = wmlmc.diagnose(product_hierarchy(2, outputs=3), levels=levels, samples=20_000, rng=3)
    np.testing.assert_allclose(found.alpha, [[1] * 3, [2] * 3], atol=0.15)
    np.testing.assert_allclose(found.beta, 2 * found.alpha, atol=0.3)
    np.testing.assert_allclose(found.gamma, [1, 1])
    np.testing.assert_allclose(found.work["wmlmc"] / found.work["wmlmc"][0], [1, 4, 9], 1e-3)
    assert np.isnan(found.work["mc"]).all()
    assert (found.gain > 1).all()
    alone = wmlmc.diagnose(product_hierarchy(2), levels=levels, samples=20_000, rng=3)
    third = found.output("value[2]")
    assert third.gain == pytest.approx(alone.gain, rel=1e-3)
    assert third.levels[4].mean == pytest.approx(3 * alone.levels[4].mean)
    assert third.moments[1, 1].cov == pytest.approx(9 * alone.moments[1, 1].cov)


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize(("constant", "noise"), [(0, 0), (3, 0), (3, 1)])
def test_exact_and_constant_hierarchies(dims, constant, noise):
    def sample(indices, n, rng):
        return constant + noise * rng.standard_normal((n, 1)) + np.zeros(len(indices))

    hierarchy = wmlmc.FunctionHierarchy(sample, lambda index: 2 ** np.sum(index), dims=dims)
    found = wmlmc.diagnose(hierarchy, levels=2, rng=4)
    assert np.isnan([found.alpha, found.beta]).all()
    assert found.work["wmlmc"] == pytest.approx(noise, rel=0.06)
    assert found.gain == pytest.approx(1, abs=1e-3)
    assert found.problems == ()
    assert "nan" not in str(found)


def test_rounding_is_not_taken_for_a_correction():
    found = wmlmc.diagnose(
        CASES["gbm"].hierarchy(scheme="exact", greeks=["delta"]), levels=3, rng=5
    )
    assert found.outputs == ("value", "delta")
    assert np.isnan([found.alpha, found.beta]).all()


def test_a_broken_coupling_is_named():
    def sample(levels, n, rng):
        return rng.standard_normal((n, 1)) + np.array([0, 0.2 * (levels[0] == 2)])[: len(levels)]

    with pytest.warns(wmlmc.CouplingWarning, match="level 2"):
        found = wmlmc.diagnose(wmlmc.FunctionHierarchy(sample, lambda _: 1), levels=3, rng=6)
    assert len(found.problems) == 1
    assert found.levels[2].check == pytest.approx(0.2 / math.sqrt(2 / 10_000), abs=4)
    assert "PROBLEM: the coarse values at level 2" in str(found)


def test_a_variance_that_rests_on_few_samples_is_named():
    def sample(levels, n, rng):
        rare = rng.permutation(n) < 3
        return rng.standard_normal((n, 1)) + np.outer(rare, levels)

    found = wmlmc.diagnose(
        wmlmc.FunctionHierarchy(sample, lambda _: 1), levels=1, samples=32, rng=7
    )
    assert [problem[:23] for problem in found.problems][-1] == "the kurtosis at level 1"


@settings(derandomize=True, deadline=None)
@given(st.floats(-4, 4), st.floats(1e-9, 1e9), st.integers(2, 12))
def test_a_power_law_is_recovered_despite_a_tail_of_noise(rate, size, levels):
    clear = [(-size * 2 ** (rate * level), 0.0) for level in range(levels)]
    assert growth_rate([*clear, (size, size), (0.0, 0.0)]) == pytest.approx(rate, abs=1e-9)


def test_threads_do_not_change_the_result():
    one, two = (
        wmlmc.diagnose(product_hierarchy(), levels=2, rng=8, threads=threads) for threads in (1, 2)
    )
    assert one.to_dict() == two.to_dict()


def test_display_and_export(report):
    pandas = pytest.importorskip("pandas")
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["gain"] == report.gain
    table = pandas.DataFrame(data["levels"])
    assert table["variance"].tolist() == [row.variance for row in report.levels]
    assert f"{report.gain:.2f}" in str(report)
    assert report._repr_html_().count("<tr>") == 2 + 1 + len(report.levels)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.alpha = 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": -1}, "levels must"),
        ({"levels": (1, 1)}, "dims=1"),
        ({"levels": 2, "samples": 1}, "samples at level 0 must"),
        ({"levels": 2, "samples": lambda level: 100 - 50 * level}, "samples at level 2 must"),
        ({"levels": 2, "threads": 0}, "threads must"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        wmlmc.diagnose(product_hierarchy(), **options)


def test_outputs_that_change_in_number_are_refused():
    def sample(levels, n, rng):
        return rng.random((n, len(levels), 1 + levels[0]))

    with pytest.raises(wmlmc.SamplingError, match="level 1 must have 1 outputs"):
        wmlmc.diagnose(wmlmc.FunctionHierarchy(sample, lambda _: 1), levels=1)


def test_failed_samples_count_for_nothing():
    def half_fail(levels, n, rng):
        values = rng.standard_normal((n, 1)) + 0.5 ** np.array(levels)
        return np.where(rng.random((n, 1)) < 0.5, np.nan, values)

    hierarchy = wmlmc.FunctionHierarchy(half_fail, lambda level: 2.0**level, on_failure="skip")
    with pytest.warns(wmlmc.FailureWarning):
        origin = wmlmc.diagnose(hierarchy, levels=2, rng=1).levels[0]
    assert origin.variance == pytest.approx(1, rel=0.1)
    assert origin.samples == pytest.approx(5000, rel=0.05)


def test_a_routine_tells_its_own_costs():
    rng = np.random.default_rng(0)

    def routine(level, n):
        fine = rng.standard_normal(n)
        change = 0.5**level * rng.standard_normal(n) if level else fine
        sums = [*(np.sum(change**power) for power in (1, 2, 3, 4)), fine.sum(), fine @ fine]
        return np.array(sums), n * (2**level + 100)

    test = wmlmc.diagnose(wmlmc.GilesHierarchy(routine), levels=5, samples=2000)
    assert [each.cost for each in test.levels] == [2**level + 100 for level in range(6)]


def test_an_ensemble_has_no_levels_to_test():
    ensemble = wmlmc.Ensemble([np.ravel, np.ravel], [stats.uniform()], costs=[1, 0.1])
    with pytest.raises(ValueError, match="an Ensemble lacks"):
        wmlmc.diagnose(ensemble, levels=1)
