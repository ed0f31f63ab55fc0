"""Trades whose first levels mislead: stiff, bumpy, pulsed, heavy-tailed, or with rare jumps."""

import numpy as np
import pytest
from oracles import assert_within_error, call

import wmlmc
from wmlmc import CIR, GBM, IGBM, SDE, European, Heston, LocalVol, Merton, PathHierarchy

DAY = 1 / 365
DIP = LocalVol(100, [0], [97.1125, 101.903, 106.694], [[0.231, 0.198, 0.231]], 0.05641, 0.04626)
STEEP = LocalVol(
    100,
    [0],
    [41.47, 75.5633, 137.685, 250.879, 457.131],
    [[0.987, 0.481, 0.219, 0.11, 0.0987]],
    0.01713,
)
MILD = LocalVol(
    11.19,
    [0],
    [7.54191, 9.22442, 11.2823, 13.7992, 16.8777],
    [[0.123, 0.108, 0.0975, 0.0909, 0.0875]],
    0.04727,
)


def assert_calibrated(model, payoff, maturity, exact, rmse, seeds):
    """The bounds are about four deviations of a calibrated run's figures."""
    results = [
        wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=seed) for seed in range(seeds)
    ]
    assert all(result.converged and result.rmse <= rmse for result in results)
    errors = np.array([result.value - exact for result in results])
    assert np.sqrt(np.mean(errors**2)) < rmse * (1 + 2.5 / seeds**0.5)
    intervals = np.array([result.confidence_interval() for result in results])
    missed = np.count_nonzero((exact < intervals[:, 0]) | (intervals[:, 1] < exact))
    assert missed <= 0.05 * seeds + 0.7 * seeds**0.5


@pytest.mark.parametrize(
    ("model", "payoff", "maturity", "exact", "rmse", "seeds"),
    [
        (IGBM(74.84, 2.962, 100, 0.1727), European(107.3), 3.77, 0.64101, 6.4e-4, 6),
        (IGBM(67.056, 7.3142, 100, 0.44105, 0.03), European(108.16), 1.737, 1.72516, 1.7e-3, 6),
        (CIR(26.174, 7.3142, 50, 3.3667, 0.03), European(54.604), 1.737, 0.840770, 8.4e-4, 6),
        (Merton(100, 0.2, 0.01, -5, 0, rate=0.05), European(100, "put"), DAY, 0.412159, 1e-3, 80),
        (Heston(659.37, 0.01, 0.2, 0.02, 0.5, -0.75, 0.01), European(659.37), 5, 57.7687, 0.1, 12),
        (DIP, wmlmc.Digital(103.213, kind="put"), 0.4526, 0.591756, 1.32e-3, 12),
        (GBM(100, 0.3, rate=0.05), European(100), 30, 83.890146, 0.1, 80),
        (STEEP, wmlmc.Barrier(141.428, 107.57453, "up-out", kind="put"), 5.164, 8.65414, 0.3, 6),
        (MILD, wmlmc.Barrier(11.1734, 10.636874, "down-in"), 1.884, 0.317518, 2e-3, 6),
    ],
)
def test_the_error_bar_holds(model, payoff, maturity, exact, rmse, seeds):
    assert_calibrated(model, payoff, maturity, exact, rmse, seeds)


def bump(height):
    return LocalVol(100, [0], [109, 110, 111], [[0.2, height, 0.2]], rate=0.03)


@pytest.mark.parametrize(
    ("height", "exact", "rmse"), [(0.05, 9.042, 0.04), (0.25, 9.4438, 0.01), (0.4, 9.4911, 0.015)]
)
def test_a_narrow_bump_in_the_volatility(height, exact, rmse):
    result = wmlmc.price(bump(height), European(100), maturity=1, rmse=rmse, rng=2)
    assert result.converged
    assert_within_error(result, exact, rmse)


def test_long_matched_steps_feel_a_spike_that_milstein_steps_over():
    options = {"maturity": 1, "rmse": 5e-3, "levels": 0, "base_steps": 32, "rng": 1}
    matched = wmlmc.price(bump(0.05), European(100), **options)
    plain = wmlmc.price(bump(0.05), European(100), scheme="milstein", **options)
    assert abs(matched.value - 9.042) < 0.03 < 0.25 < abs(plain.value - 9.042)


@pytest.mark.parametrize("sigma", [0.0, 1e-4, 0.2, 1.0])
def test_matched_steps_are_exact_on_a_flat_surface(sigma):
    model = LocalVol(100, [0, 0.4], [80, 120], [[sigma] * 2] * 2, rate=0.05)
    hierarchy = PathHierarchy(model, European(100), maturity=1)
    moments = wmlmc.sample_level(hierarchy, 2, 1000, rng=1)
    assert abs(moments.mean[0] - moments.mean[1]) < 1e-6
    result = wmlmc.estimate(hierarchy, rmse=0.02, rng=1)
    assert_within_error(result, call(sigma=max(sigma, 1e-9)), 0.02)


def test_a_price_that_starts_where_there_is_no_volatility_stays_there():
    model = LocalVol(100, [0], [80, 90, 110, 120], [[0.3, 0, 0, 0.3]])
    result = wmlmc.price(model, European(100), maturity=1, rmse=1e-3, levels=3, rng=1)
    assert result.value < 1e-4


def test_a_smooth_surface_needs_no_fine_level_but_a_bump_does_even_in_an_sde():
    def least(model, **options):
        return PathHierarchy(model, European(100), maturity=1, **options).min_level

    def own(spots, vols):
        return SDE(100, lambda x, t: 0.03 * x, lambda x, t: x * np.interp(x, spots, vols))

    skew = [60, 100, 150], [0.45, 0.2, 0.15]
    assert least(LocalVol(100, [0], skew[0], [skew[1]])) <= 4
    assert least(own(*skew)) <= 4
    assert least(bump(0.25)) + 2 == least(bump(0.25), scheme="euler") >= 9
    assert least(own([109, 110, 111], [0.2, 0.25, 0.2])) >= 9


def paying(rate_of_payment, **options):
    def drift(x, t):
        return 0.03 * x - rate_of_payment(t)

    return SDE(100, drift, lambda x, t: 0.25 * x, rate=0.03, **options)


@pytest.mark.parametrize(
    "model",
    [
        paying(lambda t: 5 / DAY if 0.3 <= t < 0.3 + DAY else 0.0),
        paying(lambda t: np.where((t > 0.3) & (t <= 0.3 + DAY), 5 / DAY, 0.0)),
        paying(lambda t: 5 / DAY / np.pi**0.5 * np.exp(-(((t - 0.3) / DAY) ** 2))),
        paying(lambda t: 5e6 * (0.3 <= t < 0.300001), breaks=[0.3, 0.300001]),
    ],
    ids=["branch", "open at the start", "smooth", "too short to find, but named"],
)
def test_a_pulse_in_time(model):
    result = wmlmc.price(model, European(95), maturity=1, rmse=0.02, rng=1)
    assert result.converged
    assert_within_error(result, 10.956, 0.02)


def test_functions_that_change_too_often_are_doubted():
    model = paying(lambda t: 50.0 * (np.sin(2000 * t) > 0))
    with pytest.warns(wmlmc.ConvergenceWarning, match="name their `breaks`"):
        assert not wmlmc.price(model, European(95), maturity=1, rmse=1, levels=1, rng=1).converged


def test_a_smooth_dependence_on_time_adds_no_steps():
    assert PathHierarchy(paying(lambda t: 3 * t * t), European(95), maturity=1).cost((0,)) == 1


def test_a_checkpoint_whose_grid_misses_a_pulse_opens_and_says_so(tmp_path):
    model, path = paying(lambda t: 5 / DAY * (0.3 <= t < 0.3 + DAY)), tmp_path / "pulse.ckpt"
    options = {"maturity": 1, "rmse": 0.5, "rng": 1, "checkpoint": path}
    for each in (model.as_first_released(), model):
        with pytest.warns(wmlmc.ConvergenceWarning, match="near t = 0.3, .*start a new file"):
            wmlmc.price(each, European(95), **options)


def test_a_checkpoint_whose_drift_is_smooth_in_time_goes_on_to_converge(tmp_path):
    model, path = paying(lambda t: 5 * np.sin(6 * t)), tmp_path / "wave.ckpt"
    options = {"maturity": 1, "rmse": 0.1, "rng": 1}
    wmlmc.price(model.as_first_released(), European(95), checkpoint=path, **options)
    resumed = wmlmc.price(model, European(95), checkpoint=path, **options)
    assert resumed.converged
    assert abs(resumed.value - wmlmc.price(model, European(95), **options).value) < 0.4


@pytest.mark.parametrize("trigger", [lambda x: x > 110, lambda x: x < 90])
def test_a_pulse_with_a_trigger_is_found(trigger):
    def drift(x, t):
        return np.where(trigger(x), -5 / DAY * (t >= 0.3) * (t < 0.3 + DAY), 0.0)

    model = wmlmc.SDE(100, drift, lambda x, t: 0.25 * x)
    assert model.survey("euler", 1.0).breaks == pytest.approx([0.3, 0.3 + DAY])


@pytest.mark.parametrize(
    ("spots", "vols", "truth"),  # by finite differences
    [([100, 120], [0.3, 0], 7.4181), ([60, 80], [0, 0.3], 11.0451)],
)
def test_a_surface_that_falls_to_zero(spots, vols, truth):
    model = wmlmc.LocalVol(100, [0], spots, [vols], rate=0.03)
    result = wmlmc.price(model, European(105), maturity=1, rmse=0.02, rng=1, max_cost=5e6)
    assert result.converged
    assert_within_error(result, truth, 0.02)


def test_a_control_that_an_unseen_jump_would_magnify_is_left_out():
    model, payoff = Merton(100, 0.14, 0.02, -0.53, 0.07), wmlmc.AssetOrNothing([99, 100.7], "put")
    options = {"maturity": DAY, "sampling": "random", "rmse": 0.03, "max_cost": 1e8}
    for seed in range(3):
        assert wmlmc.price(model, payoff, rng=seed, **options).converged


def test_an_sde_has_a_heavy_tail_only_if_its_noise_grows_unchecked():
    def tail(drift, diffusion):
        return SDE(100, drift, diffusion).tail_spread(9.0)

    assert tail(lambda x, t: 0.05 * x, lambda x, t: 0.7 * x) == pytest.approx(2.1)
    assert tail(lambda x, t: 2 * (100 - x), lambda x, t: 0.7 * x) == pytest.approx(0.35, abs=0.01)
    assert tail(lambda x, t: x * (1 - x / 200), lambda x, t: 0.7 * x) < 0.1
    assert tail(lambda x, t: 0.0, lambda x, t: 7 * np.sqrt(abs(x))) == 0


def test_a_smoothed_digital_that_no_path_came_near_has_shown_no_event():
    model, digital = IGBM(5389, 3.467, 8050, 0.6586, 0.03843), wmlmc.Digital(20549.4)
    options = {"maturity": 3.626, "sampling": "random", "rmse": 4e-5}
    values = np.array(
        [wmlmc.price(model, digital, rng=seed, **options).value for seed in range(16)]
    )
    assert 1e-5 < np.sqrt(np.mean((values - 2.5094e-4) ** 2)) < 6e-5


QUARTERS = [0.25, 0.5, 0.75, 1.0]


@pytest.mark.parametrize(
    "payoff",
    [
        wmlmc.Barrier(100, 70, kind="put", monitoring=QUARTERS),
        wmlmc.PathPayoff(lambda s: (s.min(axis=1) > 70) * np.maximum(100 - s[:, -1], 0), QUARTERS),
    ],
    ids=["built in", "traced"],
)
def test_small_corrections_do_not_hide_a_rare_flip_of_a_barrier(payoff):
    """The truth is by quadrature on the noncentral chi-square. Three seeds' pilots see no flip."""
    model = wmlmc.CEV(100, 2.0, 0.5, rate=0.03)
    results = [wmlmc.price(model, payoff, maturity=1, rmse=4e-3, rng=seed) for seed in (13, 35, 62)]
    for result in results:
        assert_within_error(result, 4.71345, 4e-3)


@pytest.mark.parametrize(
    ("model", "barrier", "maturity", "rmse", "exact"),
    [
        (wmlmc.CEV(100, 2.0, 0.5, rate=0.02), wmlmc.Barrier(85, 95), 2, 0.02, 7.4774),  # by a PDE
        (
            SDE(100, lambda x, t: 0.02 * x, lambda x, t: 0.2 * x, rate=0.02),
            wmlmc.Barrier(80, 96),
            1,
            0.04,
            7.082,
        ),
        (Merton(100, 0.25, 0.3, -0.05, 0.2, rate=0.02), wmlmc.Barrier(90, 97), 1, 0.017, 4.1702),
    ],
    ids=["CEV", "SDE", "Merton"],
)
def test_a_run_reaches_steps_that_resolve_a_near_barrier(model, barrier, maturity, rmse, exact):
    options = {"maturity": maturity, "rmse": rmse}
    values = np.array(
        [wmlmc.price(model, barrier, rng=seed, **options).value for seed in range(16)]
    )
    assert 0.2 < np.sqrt(np.mean((values - exact) ** 2)) / rmse < 1.3


def test_early_dates_already_resolve_a_near_barrier():
    model, barrier = wmlmc.CEV(100, 2.0, 0.5), wmlmc.Barrier(100, 99)
    asian = wmlmc.Asian(100, fixings=np.arange(1, 22) / 252)
    alone = wmlmc.PathHierarchy(model, barrier, maturity=1)
    beside = wmlmc.PathHierarchy(model, [barrier, asian], maturity=[1, 1 / 12])
    assert beside.min_level <= 4 < alone.min_level


def test_a_pointwise_step_goes_past_the_levels_at_which_its_bias_changes_sign():
    """The corrections at levels 4 to 6 are near zero, and those after them add up to 0.009."""
    model = LocalVol(100, [0], [97.8528, 100.032, 102.212], [[0.103, 0.0523, 0.103]], 0.02438)
    options = {"maturity": 0.545, "scheme": "milstein", "sampling": "random", "rmse": 0.006}
    results = [wmlmc.price(model, European(96.6474, "put"), rng=k, **options) for k in range(6)]
    assert all(len(result.levels) > 7 for result in results)
    assert abs(np.mean([result.value for result in results]) - 0.784945) < 0.008
