"""Variances, distribution functions, quantiles and tail means, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from population import simulators
from scipy import special, stats
from toy_simulators import coupled, doubling, judged, sample, toy

import wmlmc
from wmlmc import CDF, CVaR, Quantile, Variance

LAW = stats.norm(1.125, np.hypot(1, 0.25))
"""Of the toy's level 2."""


def tail_mean(law, p):
    return law.expect(lambda x: x, lb=law.ppf(p)) / (1 - p)


def one_level(draw, **options):
    return wmlmc.FunctionHierarchy(
        lambda levels, n, rng: draw(rng, (n, 1)), doubling, exact_at=0, **options
    )


@pytest.mark.parametrize(
    ("statistic", "truth", "rmse"),
    [
        (Variance(), LAW.var(), 0.05),
        (CDF(2.0), LAW.cdf(2), 0.015),
        (Quantile(0.8), LAW.ppf(0.8), 0.06),
        (CVaR(0.8), tail_mean(LAW, 0.8), 0.06),
    ],
    ids=repr,
)
def test_the_error_bar_holds(statistic, truth, rmse):
    hierarchy = toy(exact_at=2)
    results = [wmlmc.estimate(hierarchy, statistic=statistic, rmse=rmse, rng=k) for k in range(16)]
    ratio, coverage = judged(results, truth)
    assert 0.4 < ratio < 1.5
    assert coverage >= 0.8
    assert all(each.converged and 0.5 * rmse < each.rmse <= rmse for each in results)


def test_levels_are_added_until_the_bias_of_the_statistic_is_small():
    result = wmlmc.estimate(toy(), statistic=CVaR(0.8), rmse=0.04, rng=1)
    assert result.value == pytest.approx(tail_mean(stats.norm(1), 0.8), abs=0.15)
    assert len(result.levels) > 4


def test_the_linearised_variance_is_that_of_the_centred_squares():
    seen = []

    def recorded(rng, shape):
        seen.append(rng.lognormal(5, 0.5, shape))
        return seen[-1]

    result = wmlmc.estimate(one_level(recorded, pilot=4), statistic=Variance(), budget=3000, rng=1)
    values = np.concatenate(seen[2:])  # after the glance
    assert result.levels[0].samples == len(values)
    assert result.value == pytest.approx(values.var(ddof=1), rel=1e-4)
    assert result.levels[0].variance == pytest.approx(((values - values.mean()) ** 2).var(ddof=1))


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.sampled_from([0.1, 0.5, 0.93]), st.integers(-6, 6), st.sampled_from([0.0, -1e4]))
def test_atoms_are_found_at_any_scale(p, power, shift):
    unit = 10.0**power
    hierarchy = one_level(lambda rng, shape: unit * (shift + rng.poisson(1.2, shape)))
    result = wmlmc.estimate(hierarchy, statistic=Quantile(p), rmse=1e-3 * unit, rng=1)
    low, high = result.confidence_interval()
    assert low <= unit * (shift + stats.poisson(1.2).ppf(p)) <= high <= low + 4e-3 * unit


def test_an_atom_counts_in_part_and_an_empty_tail_is_searched():
    loss = one_level(lambda rng, shape: 100.0 * (rng.random(shape) < 0.003))
    for seed in range(3):
        assert wmlmc.estimate(loss, statistic=Quantile(0.99), rmse=0.1, rng=seed).value == 0
        result = wmlmc.estimate(loss, statistic=CVaR(0.99), rmse=4, rng=seed)
        assert abs(result.value - 30) < 4 * result.rmse <= 16
    shares = wmlmc.estimate(loss, statistic=CDF([100, 0, -1]), rmse=0.002, rng=1)
    assert shares.value == pytest.approx([1, 0.997, 0], abs=0.006)
    assert (shares.rmse > 0).all()


def test_a_budget_that_cannot_reach_the_tail_says_so():
    with pytest.warns(wmlmc.ConvergenceWarning, match="too few samples lie beyond"):
        result = wmlmc.estimate(toy(exact_at=2), statistic=Quantile(0.999), budget=500, rng=1)
    assert (result.standard_error, result.converged) == (np.inf, False)
    assert result.cost <= 500


def test_a_budget_buys_what_the_same_cost_does_toward_a_target():
    options = {"statistic": Quantile(0.7), "rng": 1}
    aimed = wmlmc.estimate(toy(exact_at=2), rmse=0.015, **options)
    spent = wmlmc.estimate(toy(exact_at=2), budget=aimed.cost, **options)
    assert 0.9 * aimed.cost < spent.cost <= aimed.cost
    assert spent.rmse == pytest.approx(0.015, rel=0.5)
    assert abs(spent.value - LAW.ppf(0.7)) < 4 * spent.rmse


def test_several_entries_of_several_outputs_under_sobol_points_and_failures():
    def both(levels, points):
        values = coupled(levels, special.ndtri(points[:, :2]))[..., None] * [1, -2]
        return np.where(points[:, 2:, None] < 0.05, np.nan, values)

    hierarchy = wmlmc.FunctionHierarchy.from_uniforms(
        both, doubling, lambda _: 3, exact_at=2, on_failure="skip"
    )
    p = np.array([0.2, 0.5, 0.9])
    with pytest.warns(wmlmc.FailureWarning):
        result = wmlmc.estimate(hierarchy, statistic=Quantile(p), rmse=[0.05, 0.2], rng=1)
    assert (result.rmse <= [0.05, 0.2]).all()
    truth = np.column_stack([LAW.ppf(p), -2 * LAW.ppf(1 - p)])
    assert (abs(result.value - truth) < 4 * result.rmse).all()


@pytest.mark.parametrize(
    ("statistic", "truth"), [(Variance(), 1.0), (CVaR(0.7), tail_mean(stats.norm(), 0.7))], ids=repr
)
def test_an_ensemble_gains_on_a_statistic_too(statistic, truth):
    models = [lambda x: x[:, 0], lambda x: x[:, 0] + 0.1 * x[:, 1]]
    ensemble = wmlmc.Ensemble(models, [stats.norm()] * 2, [1, 0.01])
    result = wmlmc.estimate(ensemble, statistic=statistic, rmse=0.02, rng=1)
    assert abs(result.value - truth) < 4 * result.rmse <= 0.08
    assert result.cost < 0.3 * 2 / 0.02**2


def test_a_checkpoint_knows_its_statistic_and_can_be_tightened(tmp_path):
    path, hierarchy = tmp_path / "run", toy(exact_at=2)
    wmlmc.estimate(hierarchy, statistic=Quantile(0.5), rmse=0.2, rng=1, checkpoint=path)
    for other in (None, Quantile(0.6)):
        with pytest.raises(wmlmc.CheckpointError, match="statistic=Quantile"):
            wmlmc.estimate(hierarchy, statistic=other, rmse=0.2, rng=1, checkpoint=path)
    result = wmlmc.Estimator.load(path, hierarchy).run(rmse=0.02)
    assert abs(result.value - 1.125) < 4 * result.rmse <= 0.08


def test_bad_statistics_are_named():
    for make, message in [
        (lambda: Quantile(99), "p must be between 0 and 1"),
        (lambda: CVaR([0.5, 1.0]), "p must be between 0 and 1"),
        (lambda: CDF([]), "points must be"),
        (lambda: CDF(np.nan), "points must be finite"),
        (lambda: wmlmc.Estimator(toy(), statistic="variance"), "statistic must be"),
        (lambda: wmlmc.Estimator(toy(), statistic=Variance), "statistic must be"),
        (lambda: wmlmc.Estimator(wmlmc.GilesHierarchy(sample), statistic=CDF(0)), "must be None"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make()
    for statistic, rmse in ((Quantile(0.5), 1e-12), (Quantile(1 - 1e-14), 1.0)):
        with pytest.raises(wmlmc.BudgetError) as caught:
            wmlmc.estimate(toy(exact_at=2), statistic=statistic, rmse=rmse, rng=1)
        assert caught.value.result.cost < 1e6


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_level_that_missed_the_tail_is_not_taken_for_exact(sampling):
    hierarchy = simulators.meshes("linear", 0.0, shift=-0.3, noise=0.1, order=1, exact_at=4)
    options = {"statistic": CVaR(0.99), "rmse": 0.06, "sampling": sampling}
    results = [wmlmc.estimate(hierarchy, rng=seed, **options) for seed in range(12)]
    assert 0.3 < judged(results, tail_mean(stats.norm(), 0.99))[0] < 1.6


def test_an_ensemble_does_not_stop_on_a_pilot_that_missed_a_heavy_tail():
    ensemble = simulators.models("exponential", 0.75, [(0.02, 0.15, -0.2, 1.0, 3)])
    results = [wmlmc.estimate(ensemble, statistic=Variance(), rmse=0.1, rng=k) for k in range(24)]
    errors = np.array([each.value for each in results]) - stats.lognorm(0.75).var()
    assert 0.04 < np.sqrt(np.mean(errors**2)) < 0.17
