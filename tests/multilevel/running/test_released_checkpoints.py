"""Files that a release has written must open in every later one. Never regenerate them.

Later releases may plan and round differently, so only the
stored samples and the final answer are checked.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from checkpoint_bodies import body_of
from embedding_cases import bits, igbm_call, product
from oracles import assert_within_error, black_scholes, call, merton
from released_calls import BASE, CALLS, DAYS, RECIPE_CALLS, fitted, own_put
from scipy import stats
from toy_simulators import stored_runs

import wmlmc
from wmlmc.multilevel.checkpoints import sealed_file

DATA = Path(__file__).parents[2] / "data"
IGBM_CALL = 3.7567189
LOCAL_DIGITAL = 0.44024


def moments_in(path):
    nodes = body_of(path)["nodes"]
    return {tuple(node["index"]): node["moments"] for node in nodes if node["moments"]}


@pytest.mark.filterwarnings("ignore:cannot confirm")  # NumPy may change its random streams
@pytest.mark.parametrize(
    ("name", "hierarchy", "sampling", "exact"),
    [
        ("v1-igbm-random.ckpt", igbm_call(), "random", IGBM_CALL),
        ("v1-igbm-sobol.ckpt", igbm_call(), "sobol", IGBM_CALL),
        ("v1-function-two-indices.ckpt", product(2), "random", 1.0),
    ],
)
def test_version_1(name, hierarchy, sampling, exact):
    estimator = opened_whole(DATA / name, hierarchy)
    before = estimator.cost
    result = estimator.run(rmse=0.004)
    assert (result.converged, result.sampling) == (True, sampling)
    assert result.cost > before
    assert 0 < result.rmse <= 0.004
    assert result.value == pytest.approx(exact, abs=4 * 0.004)


def two_date_barrier():
    """Up and out at 125: the first date by quadrature, the second by Black and Scholes."""

    def second_half(spot):
        low, high = (call(spot, strike, maturity=0.5) for strike in (100, 125))
        d2 = (np.log(spot / 125) + 0.03 * 0.5) / (0.2 * 0.5**0.5)
        return low - high - 25 * np.exp(-0.025) * stats.norm.cdf(d2)

    law = stats.lognorm(0.2 * 0.5**0.5, scale=100 * np.exp(0.03 * 0.5))
    return np.exp(-0.025) * law.expect(second_half, ub=125)


TRUTHS = {
    "stiff-igbm": (1.72516, 1.7e-3),  # by a PDE, as are the next and the local volatility
    "heston-asian": (22.50131, 6e-3),
    "dated-barrier": (two_date_barrier(), 1.5e-3),
    "local-vol-digital": (LOCAL_DIGITAL, 3e-4),
    "basket-greeks": (black_scholes(100, 95, 0.04 + 0.09 - 2 * 0.4 * 0.06, 1, 1), 2e-3),
    "heston-call": (57.7687, 0.1),
    "rare-jump": (
        merton(100, 100, 0.2, 0.01, -5, 0, 0.05, 1 / 365) - 100 + 100 * np.exp(-0.05 / 365),
        3e-4,
    ),
    "long-call": (call(sigma=0.3, maturity=30), 0.05),
    "controlled-asian": (5.7630879, 2e-4),
    "user-sde": (IGBM_CALL, 6e-3),
    "user-payoff": (black_scholes(100, 100, 0.025, np.exp(-0.05), np.exp(0.0225 + 0.0125)), 5e-4),
}


@pytest.mark.filterwarnings("ignore:cannot confirm")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_that_relies_on_defaults_goes_on_to_the_right_answer(name, tmp_path):
    goes_on(Path(shutil.copy(DATA / f"v1-{name}.ckpt", tmp_path)), *CALLS[name], *TRUTHS[name])


def daily_geometric_call():
    variance = 0.04 * np.minimum.outer(DAYS, DAYS).mean()
    growth = np.exp(0.03 * DAYS.mean() + variance / 2)
    return black_scholes(100, 100, variance, np.exp(-0.05), growth)


RECIPE_TRUTHS = {
    "preintegration": (two_date_barrier(), 1e-5),
    "controls": (TRUTHS["heston-asian"][0], 5e-4),
    "importance": (call(strike=300), 5e-10),
    "skipping": (daily_geometric_call(), 5e-4),
}


@pytest.mark.parametrize("name", RECIPE_CALLS)
def test_version_2_goes_on_under_its_recipe(name, tmp_path):
    path = Path(shutil.copy(DATA / f"v2-{name}.ckpt", tmp_path))
    assert path.read_bytes().startswith(b"wmlmc-checkpoint 2 ")
    recipe = body_of(path)["recipe"]
    assert name in recipe
    goes_on(path, *RECIPE_CALLS[name], *RECIPE_TRUTHS[name])
    assert body_of(path)["recipe"] == recipe


def test_version_3_goes_on_under_a_statistic_and_a_technique(tmp_path):
    path = Path(shutil.copy(DATA / "v3-statistic-importance.ckpt", tmp_path))
    recipe, stored = body_of(path)["recipe"], moments_in(path)[0,]
    assert set(recipe) == {"statistic", "importance"}
    law = stats.lognorm(0.2, scale=100 * np.exp(0.03))
    first, second = (law.expect(lambda x, k=k: (x - 220) ** k, lb=220) for k in (1, 2))
    options = {"statistic": wmlmc.Variance(), "rmse": 2e-7, "rng": 1, "checkpoint": path}
    result = wmlmc.price(wmlmc.GBM(100, 0.2, 0.05), wmlmc.European(220), maturity=1, **options)
    assert_within_error(result, np.exp(-0.1) * (second - first**2), 2e-7)
    assert result.levels[0].samples > stored["count"]
    assert body_of(path)["recipe"] == recipe


def test_version_2_keeps_its_sensitivities(tmp_path):
    path = Path(shutil.copy(DATA / "v2-sensitivities.ckpt", tmp_path))
    flat = wmlmc.LocalVol(100, [0, 1], [80, 100, 120], np.full((2, 3), 0.2), rate=0.05)
    options = {"maturity": 1.0, "sensitivities": ["s0", "vols"]}
    goes_on(path, flat, wmlmc.European(100), options, call(), 1e-3)
    result = wmlmc.price(flat, wmlmc.European(100), rmse=1e-3, rng=1, checkpoint=path, **options)
    assert_within_error(result.sensitivities["s0"], 0.636831, 2e-3)
    assert result.sensitivities["vols"].value.sum() == pytest.approx(37.524, abs=0.1)


@pytest.mark.filterwarnings("ignore::wmlmc.FailureWarning")
@pytest.mark.parametrize("name", stored_runs())
def test_version_2_goes_on_from_the_middle_of_a_queue(name):
    hierarchy, _, rmse, exact = stored_runs()[name]
    path = DATA / f"v2-{name}.ckpt"
    body, estimator = body_of(path), wmlmc.Estimator.load(path, hierarchy)
    assert body["asked"]
    told = {(tuple(index), start) for index, start, _ in body.get("early", ())}
    tasks = estimator.ask(rmse=rmse)
    assert tasks
    assert not told & {(task.index, task.start) for task in tasks}
    result = estimator.run(rmse=rmse)
    assert_within_error(result, exact, rmse)
    assert sum(level.samples + level.failures for level in result.levels) >= sum(
        node["ordered"] for node in body["nodes"]
    )


def goes_on(path, model, payoff, options, exact, rmse):
    opened_whole(path, wmlmc.PathHierarchy(model, payoff, **options))
    stored = moments_in(path)

    result = wmlmc.price(model, payoff, rmse=rmse, rng=1, checkpoint=path, **options)
    assert result.converged
    assert_within_error(result, exact, rmse)
    counts = {(level.index,): level.samples for level in result.levels}
    assert all(counts[index] >= saved["count"] for index, saved in stored.items())
    # The file is now this release's, and the same call still opens it.
    again = wmlmc.price(model, payoff, rmse=rmse, rng=1, checkpoint=path, **options)
    assert bits(again) == bits(result)


def opened_whole(path, hierarchy):
    stored = moments_in(path)
    estimator = wmlmc.Estimator.load(path, hierarchy)
    loaded = estimator._state.sampled()
    assert list(loaded) == list(stored)
    for index, moments in loaded.items():
        saved = stored[index]
        assert moments.count == saved["count"]
        assert moments.basis_mean.tolist() == saved["mean"]
        for field in ("comoment", "third", "fourth", "replicate_means"):
            assert np.asarray(getattr(moments, field)).tolist() == saved[field]
    cost = (hierarchy.following(r) if (r := body_of(path).get("recipe")) else hierarchy).cost
    sampled = sum(each["count"] * cost(at) for at, each in stored.items())
    assert estimator.cost == sampled + body_of(path).get("trial_cost", 0)
    return estimator


def test_a_subclass_keeps_its_released_name_and_defaults(tmp_path):
    class Call(wmlmc.PathHierarchy):
        def __init__(self, **options):
            model = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7)
            super().__init__(model, wmlmc.European(100), maturity=1, **options)

    class Average(wmlmc.Asian):
        pass

    assert repr(Call()).endswith("control_variate=False, greeks=(), engine='compiled')")
    options = {"rmse": 0.5, "rng": 1, "checkpoint": tmp_path / "call.ckpt"}
    first = wmlmc.estimate(Call(scheme=wmlmc.Heston.earlier_scheme), **options)
    assert wmlmc.estimate(Call(), **options).value == first.value
    assert wmlmc.PathHierarchy(wmlmc.GBM(100, 0.2), Average(100), maturity=1).control_variate


OWN_RIGHT = wmlmc.Bermudan(own_put, [0.5, 1])
OTHER_PATHS = {
    "own-rights": (
        BASE,
        [OWN_RIGHT, wmlmc.Bermudan(wmlmc.European(100, "put"), [0.3, 1])],
        [5.83581045, 5.75718974],
        [5.8378, 5.7668],  # by the release, to 0.002, as is the next
    ),
    "fitted-own-right": (fitted(), OWN_RIGHT, 6.57575912, 6.5746),
}


@pytest.mark.parametrize("name", OTHER_PATHS)
def test_rights_whose_paths_cannot_be_drawn_again_keep_their_result(name, tmp_path):
    model, payoff, stored, exact = OTHER_PATHS[name]
    path = Path(shutil.copy(DATA / f"v2-{name}.ckpt", tmp_path))
    options = {"maturity": 1, "rng": 1, "checkpoint": path}
    with pytest.warns(UserWarning, match="cannot confirm"):
        result = wmlmc.price(model, payoff, rmse=0.1, **options)
    assert result.value == pytest.approx(stored, abs=1e-7)
    assert wmlmc.price(model, payoff, rmse=0.1, **options).value == pytest.approx(stored, abs=1e-7)
    assert "layout" not in body_of(path)["recipe"]["rules"][0][0]
    needed = np.min(result.rmse) / 1.5  # More samples must not join those of the other paths.
    tight = wmlmc.price(model, payoff, rmse=needed, **options)
    assert "layout" in body_of(path)["recipe"]["rules"][0][0]
    assert tight.value == pytest.approx(exact, abs=4 * needed + 0.004)


def test_a_risk_that_is_only_rounding_does_not_change_the_problem(tmp_path):
    payoff = wmlmc.PathPayoff(lambda prices: 100 * prices[:, 1] / prices[:, 0], [0.5, 1])
    hierarchy, path = wmlmc.PathHierarchy(BASE, payoff, maturity=1, greeks="delta"), tmp_path / "a"
    first = wmlmc.estimate(hierarchy, rmse=0.1, rng=1, checkpoint=path)
    body = body_of(path)
    body["probe"]["mean"][1][0] += 1e-14
    sealed_file.write(path, json.dumps(body).encode(), 2)
    assert wmlmc.Estimator.load(path, hierarchy).cost == first.cost
    body["probe"]["mean"][1][0] += 1e-3
    sealed_file.write(path, json.dumps(body).encode(), 2)
    with pytest.raises(wmlmc.CheckpointError, match="other values"):
        wmlmc.Estimator.load(path, hierarchy)
