"""The adaptive loop and its controls, on simulators whose answers are known."""

import dataclasses
import json
import math

import numpy as np
import pytest
from oracles import assert_within_error
from scipy import optimize, special
from toy_simulators import doubling

import wmlmc
from wmlmc.multilevel.planning.counts import VarianceCurve, cheapest_counts, total_cost
from wmlmc.problems.paper import CASES

IGBM = CASES["igbm"]


def toy(bias=lambda level: 0.5**level, **options):
    """Its limit is 1. Corrections have variance 4 ** -level."""

    def sample(indices, n, rng):
        shared, own = rng.standard_normal((2, n))
        return np.column_stack([1 + bias(i) + shared + 0.5**i * own for i in indices])

    return wmlmc.FunctionHierarchy(sample, doubling, **options)


def returning(function, **options):
    """A sampler that is `function(shape, rng)` on every level."""
    return wmlmc.FunctionHierarchy(
        lambda indices, n, rng: function((n, len(indices)), rng), doubling, **options
    )


def calibrate(hierarchy, exact, rmse, seeds=60, **options):
    results = [wmlmc.estimate(hierarchy, rmse=rmse, rng=seed, **options) for seed in range(seeds)]
    achieved = math.sqrt(np.mean([(result.value - exact) ** 2 for result in results]))
    intervals = [result.confidence_interval() for result in results]
    assert 0.35 < achieved / rmse < 1.05 + 2.5 / math.sqrt(2 * seeds)
    assert np.mean([low <= exact <= high for low, high in intervals]) > 0.95 - 0.7 / math.sqrt(
        seeds
    )
    return np.mean([result.cost for result in results])


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("name", ["igbm", "digital"])
def test_the_error_bar_holds(name, sampling):
    case = CASES[name]
    calibrate(case.hierarchy(), case.exact_price, 5e-3 * case.exact_price, sampling=sampling)


@pytest.mark.parametrize(
    "bias",
    [
        lambda level: 0.5**level,
        lambda level: 0.25**level,
        lambda level: 0.3 * 0.7**level,
        lambda level: 0.5**level - 4 / 3 * 0.25**level,
    ],
    ids=["first order", "second order", "half order", "level 2 cancels"],
)
def test_the_error_bar_holds_for_an_undeclared_order(bias):
    calibrate(toy(bias), 1.0, 0.02, seeds=30)


def test_weights_save_what_theory_says():
    costs = [
        wmlmc.estimate(IGBM.hierarchy(), rmse=3e-3, method=method, sampling="random", rng=1).cost
        for method in ("mlmc", "wmlmc")
    ]
    assert costs[1] * 3e-3**2 == pytest.approx(137, rel=0.1)
    assert 1.55 < costs[0] / costs[1] < 1.9


@pytest.mark.parametrize(
    ("method", "weights"), [("mlmc", [0, 0, 0, 1, 1, 1]), ("mc", [0, 0, 0, 0, 0, 1])]
)
def test_unweighted_methods_start_from_the_right_level(method, weights):
    options = {"method": method, "sampling": "random", "levels": 5, "rng": 1}
    result = wmlmc.estimate(IGBM.hierarchy(), rmse=0.01, **options)
    assert [level.weight for level in result.levels] == weights


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_tightening_keeps_the_samples(sampling):
    estimator = wmlmc.Estimator(IGBM.hierarchy(), sampling=sampling, rng=2)
    loose, tight = estimator.run(rmse=8e-3), estimator.run(rmse=4e-3)
    direct = wmlmc.estimate(IGBM.hierarchy(), rmse=4e-3, sampling=sampling, rng=2)
    assert all(a.samples <= b.samples for a, b in zip(loose.levels, tight.levels, strict=False))
    assert loose.cost < tight.cost < (1.1 if sampling == "random" else 2) * direct.cost
    assert_within_error(tight, IGBM.exact_price, 4e-3)
    assert estimator.run(rmse=8e-3) == tight


@pytest.mark.parametrize("method", ["wmlmc", "mlmc", "mc"])
@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("budget", [2e3, 1e5, 4e6])
def test_a_budget_is_spent_and_never_exceeded(budget, sampling, method):
    options = {"sampling": sampling, "method": method, "rng": 3}
    result = wmlmc.estimate(IGBM.hierarchy(), budget=budget, **options)
    assert (0.95 if sampling == "random" else 0.5) * budget < result.cost <= budget
    assert abs(result.value - IGBM.exact_price) < 5 * result.rmse
    if budget > 1e6:
        assert wmlmc.estimate(IGBM.hierarchy(), rmse=result.rmse, **options).cost > budget / 5


def test_a_barriers_rare_corrections_are_not_undersampled():
    model, barrier = wmlmc.GBM(50, 0.3, rate=0.01), wmlmc.Barrier(50, 65, "up-out")
    hierarchy = wmlmc.PathHierarchy(model, barrier, maturity=1, scheme="milstein")
    variance = wmlmc.sample_level(hierarchy, 6, 100_000, rng=0).basis_cov[0, 1, 1]
    options = {"rmse": 0.01, "levels": 6, "sampling": "random", "method": "mlmc"}
    finest = [wmlmc.estimate(hierarchy, rng=seed, **options).levels[-1] for seed in range(40)]
    shares = [level.standard_error**2 * level.samples / variance for level in finest]
    assert np.quantile(shares, 0.2) > 0.5
    assert np.median(shares) < 3


def test_a_budget_below_the_pilot_is_refused():
    with pytest.raises(ValueError, match=r"budget must be at least \d+.*got 10"):
        wmlmc.estimate(IGBM.hierarchy(), budget=10)


def test_fixed_levels_bound_the_standard_error_alone():
    result = wmlmc.estimate(toy(), rmse=0.01, levels=3, rng=1)
    assert result.converged
    assert [level.index for level in result.levels] == [0, 1, 2, 3]
    assert 0.009 < result.standard_error <= 0.01
    assert result.value == pytest.approx(1.125, abs=0.045)
    assert result.bias == pytest.approx(0.125, rel=0.3)
    assert math.isnan(wmlmc.estimate(toy(), rmse=0.1, levels=0, rng=1).bias)


def test_max_cost_stops_after_the_pilot_and_loses_nothing():
    estimator = wmlmc.Estimator(IGBM.hierarchy(), sampling="random", max_cost=1e6, rng=1)
    with pytest.raises(wmlmc.BudgetError, match=r"max_cost=1e\+06") as caught:
        estimator.run(rmse=1e-3)
    error = caught.value
    assert 1e7 < error.projected_cost < 1e10  # 1.4e8, foreseen from a pilot of 1e4
    assert not error.result.converged
    assert 0 < error.result.cost == estimator.cost < 1e5
    assert estimator.run(rmse=0.03).converged


def test_running_out_of_levels_is_reported():
    with pytest.warns(wmlmc.ConvergenceWarning, match="bias remains at level 3") as caught:
        result = wmlmc.estimate(toy(max_level=3), rmse=0.02, rng=1)
    assert not result.converged
    assert result.bias > 0.05
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["wmlmc", "mlmc", "mc"])
def test_extrapolation_needs_fewer_levels(method):
    hierarchy = toy(lambda level: 0.5**level + 0.25**level, bias_decay=2)
    plain, extrapolated = (
        wmlmc.estimate(hierarchy, rmse=0.01, method=method, extrapolate=flag, rng=1)
        for flag in (False, True)
    )
    assert len(extrapolated.levels) < len(plain.levels)
    assert_within_error(extrapolated, 1, 0.01)


def test_extrapolation_needs_a_known_order():
    with pytest.raises(ValueError, match=r"extrapolate.*bias_decay"):
        wmlmc.estimate(toy(), rmse=0.1, extrapolate=True)


def test_an_exact_simulator_gets_no_needless_levels():
    hierarchy = returning(lambda shape, rng: np.broadcast_to(rng.random((shape[0], 1)), shape))
    result = wmlmc.estimate(hierarchy, rmse=2e-4, rng=1)
    assert len(result.levels) == 3
    assert result.cost < 1.3 / 12 / 2e-4**2
    assert_within_error(result, 0.5, 2e-4)


@pytest.mark.parametrize("unit", [1e-100])
def test_tiny_values_get_weights(unit):
    def sample(levels, n, rng):
        noise = rng.standard_normal((n, 2))
        return unit * (1 + noise[:, :1] + 0.5 ** np.array(levels) * (1 + noise[:, 1:]))

    result = wmlmc.estimate(wmlmc.FunctionHierarchy(sample, doubling), rmse=0.02 * unit, rng=0)
    assert_within_error(result, unit, 0.02 * unit)


def test_a_run_adds_levels_while_it_samples():
    class Rounds(wmlmc.Estimator):
        rounds = 0

        def _order(self, counts):
            self.rounds += 1
            super()._order(counts)

    runs = [Rounds(IGBM.hierarchy(), sampling="random", rng=seed) for seed in range(4)]
    levels = [len(run.run(rmse=8e-3).levels) for run in runs]
    assert min(levels) >= 11
    assert np.mean([run.rounds for run in runs]) <= 9


def test_a_constant_converges():
    result = wmlmc.estimate(returning(lambda shape, _: np.full(shape, 0.3)), rmse=1e-3, rng=1)
    assert result.converged
    assert result.value == pytest.approx(0.3, abs=1e-15)


def test_zeros_are_not_believed_without_a_scale():
    def zeros(shape, _):
        return np.zeros(shape)

    with pytest.warns(wmlmc.ConvergenceWarning, match="every sample .* was zero"):
        result = wmlmc.estimate(returning(zeros), rmse=0.1, rng=1)
    assert (result.converged, result.standard_error) == (False, math.inf)
    assert 0 < wmlmc.estimate(returning(zeros, scale=5), rmse=0.1, rng=1).rmse <= 0.1


def test_a_rare_event_that_the_pilot_misses_is_found():
    def rare(shape, rng):
        return np.broadcast_to(rng.random((shape[0], 1)) < 3e-4, shape)

    assert_within_error(wmlmc.estimate(returning(rare), rmse=3e-5, rng=1), 3e-4, 3e-5)


def test_each_of_several_outputs_meets_its_target():
    def sample(indices, n, rng):
        z = rng.standard_normal((n, 1, 1))
        return (z + 0.5 ** np.array(indices)[:, None] * (1 + z * z)) * [1, 10, -0.1]

    hierarchy = wmlmc.FunctionHierarchy(sample, doubling)
    for rmse in (0.1, [0.01, 1, 1]):
        result = wmlmc.estimate(hierarchy, rmse=rmse, rng=1)
        assert_within_error(result, np.zeros(3), np.array(rmse))
        assert max(result.rmse / rmse) > 0.9


def test_a_simulator_of_uniforms_gains_from_sobol_points():
    def sample(indices, points):
        z = special.ndtri(points)
        return np.column_stack([np.exp(0.3 * z[:, 0]) + 0.25**i * z[:, 1] ** 2 for i in indices])

    hierarchy = wmlmc.FunctionHierarchy.from_uniforms(sample, doubling, lambda level: 2)
    random, auto = (
        wmlmc.estimate(hierarchy, rmse=1e-3, sampling=way, rng=1) for way in ("random", "auto")
    )
    for result in (random, auto):
        assert_within_error(result, math.exp(0.045), 1e-3)
    assert auto.sampling == "sobol"
    assert auto.cost < random.cost / 3
    with pytest.raises(ValueError, match="from_uniforms"):
        wmlmc.estimate(toy(), rmse=0.1, sampling="sobol")


@pytest.mark.parametrize("method", ["wmlmc", "mlmc", "mc"])
@pytest.mark.parametrize("dims", [2, 3])
def test_several_indices_grow_where_the_bias_is(dims, method):
    def sample(indices, n, rng):
        z = rng.standard_normal((n, 1, dims))
        sizes = np.array([1, 0.02, 0.02][:dims]) * 0.4 ** np.array(indices)
        return (1 + sizes * (1 + z)).prod(axis=2) + rng.standard_normal((n, 1))

    result = wmlmc.estimate(
        wmlmc.FunctionHierarchy(sample, doubling, dims=dims), rmse=0.01, method=method, rng=1
    )
    top = wmlmc.IndexSet(level.index for level in result.levels).top
    assert top[0] > max(top[1:])
    assert_within_error(result, 1, 0.01)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda values: values * np.nan, "level 2 must return finite values"),
        (lambda values: values.T, r"level 2 must return shape \(\d+, 2\)"),
        (lambda values: values[1:], "level 2 must return shape"),
        (lambda values: None, "level 2 must return an array"),
        (lambda values: np.stack([values] * 2, axis=2), "level 2 must have 1 outputs"),
        (lambda values: 1 / 0, "raised ZeroDivisionError at level 2"),
    ],
)
def test_a_broken_sampler_is_an_error_that_names_the_level(fault, message):
    def sample(indices, n, rng):
        values = rng.random((n, len(indices)))
        return fault(values) if indices[0] == 2 else values

    with pytest.raises(wmlmc.SamplingError, match=message):
        wmlmc.estimate(wmlmc.FunctionHierarchy(sample, doubling), rmse=0.1, rng=1)


def test_a_broken_coupling_is_a_warning_that_names_the_level():
    def sample(indices, n, rng):
        values = rng.standard_normal((n, 1)) + 0.1 * rng.standard_normal((n, len(indices)))
        return values + (indices[0] == 1)

    with pytest.warns(wmlmc.CouplingWarning, match="at level 1"):
        result = wmlmc.estimate(
            wmlmc.FunctionHierarchy(sample, doubling), rmse=0.01, levels=1, rng=1
        )
    assert not result.converged


def test_no_stream_is_shared_by_levels_or_rounds():
    first_draws = []

    def recording(shape, rng):
        first_draws.append(rng.random())
        return rng.standard_normal((shape[0], 1)) + 0.01 * rng.standard_normal(shape)

    for seed in range(3):
        wmlmc.estimate(returning(recording), rmse=0.01, rng=seed)
    assert len(set(first_draws)) == len(first_draws) > 60


def test_a_result_prints_exports_and_is_frozen(capsys):
    payoff = wmlmc.European([90, 110])
    result = wmlmc.price(IGBM.model, payoff, maturity=1, rmse=0.01, greeks="delta", rng=1)
    assert capsys.readouterr() == ("", "")
    assert "delta[1]" in str(result)
    assert "<table>" in result._repr_html_()
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data["greeks"]["delta"]["value"] == result.greeks["delta"].value.tolist()
    assert sum(level["cost"] for level in data["levels"]) == result.cost
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0


def test_the_interval_is_students_plus_the_bias():
    estimate = wmlmc.Estimate(value=1.0, standard_error=0.1, bias=0.02, degrees_of_freedom=10)
    assert estimate.confidence_interval() == pytest.approx((0.7571861, 1.2428139))
    with pytest.raises(ValueError, match=r"confidence_level .*got 95"):
        estimate.confidence_interval(95)


@pytest.mark.parametrize("seed", range(10))
def test_counts_match_a_minimiser(seed):
    rng = np.random.default_rng(seed)
    curve = VarianceCurve(list(rng.lognormal(0, 2, 5)), list(rng.uniform(1, 2, 5)))
    today, costs = rng.uniform(1, 10, 5), rng.lognormal(0, 1, 5)
    target = 0.05 * sum(curve.variances)
    counts = cheapest_counts(curve, today, costs, target)
    found = optimize.minimize(
        lambda logs: math.log(total_cost(today * np.exp(logs), costs)),
        np.full(5, 3.0),
        bounds=[(0, 20)] * 5,
        constraints={
            "type": "ineq",
            "fun": lambda logs: 1 - curve.variance_at(today, today * np.exp(logs)) / target,
        },
    )
    assert curve.variance_at(today, counts) == pytest.approx(target, rel=1e-3)
    assert math.log(total_cost(counts, costs)) == pytest.approx(found.fun, abs=1e-3)


@pytest.mark.parametrize("method", ["wmlmc", "mlmc", "mc"])
def test_a_pilot_of_equal_values_is_not_taken_for_a_free_origin(method):
    calls = []

    def sample(indices, n, rng):
        calls.append(indices[0])
        unlucky = indices[0] == 3 and calls.count(3) <= 2
        hits = (rng.random((n, 1)) < 0.2) & (not unlucky)
        return np.broadcast_to(hits, (n, len(indices)))

    hierarchy = wmlmc.FunctionHierarchy(sample, lambda level: 4.0**level)
    result = wmlmc.estimate(hierarchy, rmse=0.01, levels=3, method=method, rng=1)
    assert 0.005 < result.standard_error <= 0.01
    assert result.value == pytest.approx(0.2, abs=0.045)
