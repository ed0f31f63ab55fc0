"""Importance sampling: rare payments come cheaply, and a shift that misses is not believed."""

import json
import pickle

import numpy as np
import pytest
from catalogue import MATURITY, MODELS
from kernel_cases import BACKENDS, KEY, trace
from oracles import assert_within_error, built, call
from population.spec import Spec
from population.truths import truth
from scipy.special import ndtr

import wmlmc
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.techniques.importance import fitting
from wmlmc.reference.paths import values_from_noise

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
GBM = Spec("GBM", s0=100, sigma=0.2, rate=0.05)
FIVE = Spec("MultiGBM", s0=[100] * 5, sigma=[0.2, 0.2, 0.21, 0.21, 0.22], corr=0.2, rate=0.05)
MERTON = Spec(
    "Merton", s0=100, sigma=0.2, intensity=0.1, log_jump_mean=-0.1, log_jump_std=0.15, rate=0.05
)
MONTHS = (np.arange(1, 13) / 12).tolist()
DAYS = (np.arange(1, 253) / 252).tolist()
ALONE = {"techniques": ["importance"], "threads": 1}


def chance_above(strike):
    """Discounted, under `BASE`."""
    return np.exp(-0.05) * ndtr((np.log(100 / strike) + 0.03) / 0.2)


def is_shifted(result):
    return "importance" in str(result)


RARE = {
    "call": (GBM, Spec("European", strike=300, kind="call")),
    "put": (GBM, Spec("European", strike=37, kind="put")),
    "digital": (GBM, Spec("Digital", strike=270, kind="call")),
    "Asian": (GBM, Spec("Asian", strike=55, average="geometric", fixings=MONTHS, kind="put")),
    "knock-in": (GBM, Spec("Barrier", strike=100, barrier=34, knock="down-in", kind="put")),
    "dated knock-in": (
        GBM,
        Spec("Barrier", strike=100, barrier=310, knock="up-in", kind="call", monitoring=MONTHS),
    ),
    "daily knock-in that must come back": (
        GBM,
        Spec("Barrier", strike=100, barrier=61, knock="down-in", kind="call", monitoring=DAYS),
    ),
    "another, which preintegration would take": (
        GBM,
        Spec("Barrier", strike=190, barrier=235, knock="up-in", kind="put", monitoring=DAYS[3::4]),
    ),
    "lookback": (GBM, Spec("Lookback", strike=300, kind="call")),
    "basket": (
        FIVE.but(s0=[100, 90], sigma=[0.2, 0.25]),
        Spec("Basket", strike=250, weights=[0.5, 0.5], kind="call"),
    ),
    "best-of": (FIVE, Spec("BestOf", strike=340, kind="call")),
    "worst-of": (FIVE, Spec("WorstOf", strike=165, kind="call")),
    "jumps": (MERTON, Spec("European", strike=25, kind="put")),
    "CEV": (
        Spec("CEV", s0=100, sigma=2, beta=0.5, rate=0.05),
        Spec("Digital", strike=28, kind="put"),
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_a_payoff_worth_a_hundred_millionth_of_the_spot(name):
    model, payoff = RARE[name]
    exact = truth(model, payoff, 1.0).value
    assert 1e-8 < exact < 1e-5
    sampling = ("sobol", "random")[list(RARE).index(name) % 2]
    options = {"maturity": 1, "sampling": sampling, "max_cost": 1e7, "rng": 1, "threads": 1}
    result = wmlmc.price(built(model), built(payoff), rmse=0.01 * exact, **options)
    assert result.converged
    assert_within_error(result, exact, 0.01 * exact)


def test_a_far_heston_call():
    model = wmlmc.Heston(100, 0.04, 1.5, 0.05, 0.6, -0.7, rate=0.03, dividend=0.01)
    options = {"maturity": 0.5, "max_cost": 1e7, "rng": 2, **ALONE}
    result = wmlmc.price(model, wmlmc.European(215), rmse=1.9e-9, **options)
    assert_within_error(result, 1.8843683e-07, 1.9e-9)


def test_neither_a_control_nor_smoothing_hides_that_a_payment_is_rare():
    heston = Spec(
        "Heston",
        s0=68.48,
        v0=0.06527,
        kappa=5.658,
        theta=0.02332,
        xi=0.4339,
        rho=0.1377,
        rate=0.0255,
    )
    slow = Spec("GBM", s0=104.3, sigma=0.05669, rate=0.002399, dividend=0.04181)
    plain = {"scheme": "euler", "sampling": "random", "method": "mlmc"}
    for model, payoff, maturity, options in [
        (heston, Spec("European", strike=494.9, kind="call"), 5.842, {"rng": 330002410008}),
        (slow, Spec("Digital", strike=127.4, kind="call"), 1.573, {"rng": 330009540008, **plain}),
    ]:
        exact = truth(model, payoff, maturity).value
        options |= {"maturity": maturity, "rmse": 0.016 * exact, "max_cost": 1e8}
        result = wmlmc.price(built(model), built(payoff), **options)
        assert_within_error(result, exact, 0.016 * exact)


def test_paths_do_not_turn_at_one_barrier_of_a_book_that_has_two():
    weeks = (np.arange(1, 53) / 52).tolist()
    deep = Spec("Barrier", strike=100, barrier=65, knock="down-in", kind="call", monitoring=weeks)
    book = [wmlmc.Barrier(110, 80, "down-in", monitoring=weeks[:26]), built(deep)]
    exact = truth(GBM, deep, 1.0).value
    for seed in range(4):
        try:
            options = {"maturity": [0.5, 1], "rmse": [3e-6, 5e-7], "max_cost": 1e7, "rng": seed}
            result = wmlmc.price(BASE, book, **options)
        except wmlmc.BudgetError as error:
            result = error.result
        assert abs(result.value[1] - exact) < 5 * result.rmse[1]


def test_the_error_bar_matches_the_spread_over_seeds():
    model, payoff = RARE["best-of"]
    exact, arguments = truth(model, payoff, 1.0).value, (built(model), built(payoff))
    results = [
        wmlmc.price(*arguments, maturity=1, rmse=0.02 * exact, rng=seed, **ALONE)
        for seed in range(16)
    ]
    scores = np.array([(each.value - exact) / each.rmse for each in results])
    assert abs(scores.mean()) < 1.0
    assert 0.4 < scores.std() < 1.7


def test_an_asian_keeps_its_control():
    """What the control leaves is rarer still, and must not lead the search astray."""
    asian, options = wmlmc.Asian(55, fixings=MONTHS, kind="put"), {"maturity": 1, **ALONE}
    plain = wmlmc.price(BASE, asian, rmse=3e-10, control_variate=False, rng=0, **options)
    for seed in range(3):
        result = wmlmc.price(BASE, asian, rmse=7e-10, max_cost=1e7, rng=seed, **options)
        assert_within_error(result, plain.value, 7e-10, 3 * plain.rmse)


def test_a_book_with_both_tails_and_a_common_trade():
    book = [wmlmc.European(100), wmlmc.European(300), 5 - wmlmc.Digital(40, kind="put")]
    rare = np.exp(-0.05) - chance_above(40)
    exact = np.array([call(), 4.749631e-7, 5 * np.exp(-0.05) - rare])
    targets = np.array([0.02, 5e-9, 0.01 * rare])
    result = wmlmc.price(BASE, book, maturity=1, rmse=targets, max_cost=1e7, rng=3, **ALONE)
    assert_within_error(result, exact, targets)


def test_greeks_of_several_strikes():
    strikes = np.array([200.0, 250.0, 300.0])
    values, deltas = call(strike=strikes), ndtr((np.log(100 / strikes) + 0.07) / 0.2)
    rmse = {"value": 0.01 * values, "delta": 0.01 * deltas}
    options = {"maturity": 1, "greeks": ["delta"], "max_cost": 1e7, "rng": 4, **ALONE}
    result = wmlmc.price(BASE, wmlmc.European(strikes), rmse=rmse, **options)
    assert_within_error(result, values, 0.01 * values)
    assert_within_error(result.greeks["delta"], deltas, 0.01 * deltas)


def test_a_users_payoff_that_no_pilot_sees_has_both_its_modes_found():
    model = wmlmc.SDE(100, lambda x, t: 0.05 * x, lambda x, t: 0.2 * x, rate=0.05)
    payoff = wmlmc.PathPayoff(lambda s: (s[:, 0] > 280) | (abs(s[:, 0] - 39.5) < 0.5), [1.0])
    exact = chance_above(280) + chance_above(39) - chance_above(40)
    result = wmlmc.price(model, payoff, maturity=1, rmse=0.03 * exact, rng=5, **ALONE)
    assert result.converged
    assert_within_error(result, exact, 0.03 * exact)


def test_rare_jumps_and_long_calls_are_cheap_too():
    crash = wmlmc.Merton(100, 0.2, 0.01, -5, 0, rate=0.05), wmlmc.European(100, "put")
    result = wmlmc.price(*crash, maturity=1 / 365, rmse=1e-5, max_cost=2e7, rng=6, **ALONE)
    assert is_shifted(result)
    assert_within_error(result, 0.412159, 1e-5, 1e-6)
    long = wmlmc.GBM(100, 0.3, rate=0.05), wmlmc.European(100)
    result = wmlmc.price(*long, maturity=30, rmse=2e-3, max_cost=2e7, rng=6, **ALONE)
    assert_within_error(result, 83.890146, 2e-3)


@pytest.mark.parametrize("spoil", [lambda x: x[:2], lambda x: 2 * x], ids=["missed", "overshot"])
def test_a_shift_that_misses_gives_no_confident_value(monkeypatch, spoil):
    moved = fitting._moved

    def spoilt(*arguments):
        parts, masses = moved(*arguments)
        return spoil(parts), masses[: len(spoil(parts))]

    monkeypatch.setattr(fitting, "_moved", spoilt)
    model, payoff = RARE["best-of"]
    exact, options = truth(model, payoff, 1.0).value, {"max_cost": 1e7, "rng": 7, **ALONE}
    with pytest.raises(wmlmc.BudgetError) as caught:
        wmlmc.price(built(model), built(payoff), maturity=1, rmse=0.01 * exact, **options)
    assert abs(caught.value.result.value - exact) < 3 * caught.value.result.rmse


def test_a_search_that_is_cut_short_is_not_believed(monkeypatch):
    """This call is worth the spot, all of it from paths 22 deviations out."""
    trade = wmlmc.GBM(100, 3.0), wmlmc.European(100)
    options = {"maturity": 54, "rmse": 0.5, "max_cost": 1e7, "rng": 0, **ALONE}
    assert_within_error(wmlmc.price(*trade, **options), 100, 0.5)
    monkeypatch.setattr(fitting, "FIRST_ROUNDS", 0)
    monkeypatch.setattr(fitting, "REFINEMENTS", 1)
    with pytest.raises(wmlmc.BudgetError):
        wmlmc.price(*trade, **options)


def test_it_declines_where_nothing_is_rare_or_nothing_pays():
    barrier = wmlmc.Barrier(100, 80, monitoring=MONTHS)
    assert not is_shifted(wmlmc.price(BASE, barrier, maturity=1, rmse=2e-3, rng=8, **ALONE))
    options = {"maturity": 1, "rmse": 1e-9, "max_cost": 1e7, "rng": 8}
    with pytest.raises(wmlmc.BudgetError):
        wmlmc.price(BASE, wmlmc.European(1e5), **options, **ALONE)
    with pytest.raises(wmlmc.BudgetError):
        wmlmc.price(BASE, wmlmc.European(300), techniques=False, **options)


def test_a_checkpoint_resumes_on_the_same_mixture(tmp_path):
    def estimator(**options):
        hierarchy = wmlmc.PathHierarchy(
            BASE, wmlmc.European(300), maturity=1, techniques="importance"
        )
        return wmlmc.Estimator(hierarchy, rng=9, **options)

    whole = estimator(threads=1)
    assert is_shifted(whole.run(rmse=5e-9))
    estimator(checkpoint=tmp_path / "run", threads=2).run(rmse=5e-9)
    resumed = estimator(checkpoint=tmp_path / "run").run(rmse=2e-10)
    assert resumed.value == whole.run(rmse=2e-10).value
    assert_within_error(resumed, 4.749631e-7, 2e-10)


def some_recipe(hierarchy, turns=False):
    """Three arbitrary parts, on two spans."""
    program = hierarchy.program
    parts = np.random.default_rng(0).normal(0, 0.6, (3, 2 * program.noise.factors))
    parts[0] = 0
    if program.dynamics.intensity:
        intensities = program.dynamics.intensity * np.array([1, 2, 0.5])
        parts = np.column_stack([parts, intensities, [0, -0.5, 0.3]])
    entry = {"breaks": [0.4 * MATURITY], "parts": parts.tolist(), "shares": [0.25, 0.25, 0.5]}
    base_steps = max(3, hierarchy.base_steps)
    entry |= {"base_steps": base_steps, "usual": [0.5], "scales": [1.0], "turns": turns}
    return {"importance": entry}


def hierarchies(name, **options):
    model = MODELS[name]
    spot = model.initial_prices[0]
    dates = np.arange(1, 5) * MATURITY / 4
    single = [
        wmlmc.Digital(spot),
        wmlmc.Lookback(spot),
        wmlmc.Barrier(0.9 * spot, 0.95 * spot, "down-in"),
        wmlmc.DoubleBarrier(spot, 0.9 * spot, 1.1 * spot, "in", monitoring=dates),
    ]
    for payoff in [wmlmc.BestOf(spot)] if model.several else single:
        yield wmlmc.PathHierarchy(model, payoff, maturity=MATURITY, **options)


@pytest.mark.parametrize("name", MODELS)
def test_the_twin_agrees_and_every_level_keeps_its_mean(name):
    for plain in hierarchies(name):
        recipe = some_recipe(plain, turns=hasattr(plain.payoff, "knock"))
        shifted = pickle.loads(pickle.dumps(plain.following(recipe)))
        base_steps = recipe["importance"]["base_steps"]
        plain = wmlmc.PathHierarchy(
            plain.model, plain.payoff, maturity=MATURITY, base_steps=base_steps
        )
        for level in (0, 1):
            noise, values = trace(BACKENDS[0], shifted.program, level, 32, sobol=not level)
            expected = values_from_noise(shifted.program, level, noise)
            np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9)
            task = Task(KEY, (level,), 0, 1 << 14, bool(level))
            first, second = (each.sample(task, 1) for each in (plain, shifted))
            variance = (first.basis_cov[0] + second.basis_cov[0]).diagonal() / task.count
            gap = abs(first.basis_mean[0] - second.basis_mean[0])
            assert (gap <= 4.5 * np.sqrt(variance) + 1e-12).all()


def test_the_numpy_engine_follows_a_recipe():
    model, payoff = built(MERTON.but(intensity=1.0)), wmlmc.European(100, "put")
    plain = wmlmc.PathHierarchy(model, payoff, maturity=MATURITY, engine="numpy")
    moments = plain.following(some_recipe(plain)).sample(Task(KEY, (0,), 0, 1 << 14), 1)
    exact = truth(MERTON.but(intensity=1.0), Spec("European", strike=100, kind="put"), MATURITY)
    error = np.sqrt(moments.basis_cov.item() / moments.count)
    assert abs(moments.basis_mean.item() - exact.value) < 4.5 * error < 0.1 * exact.value


@pytest.mark.parametrize(
    "damage",
    [
        {"shares": [0.5, 0.25, 0.5]},
        {"shares": [-0.25, 0.75, 0.5]},
        {"parts": [[0.0], [1.0], [2.0]]},
        {"parts": [[0.0, 0.0], [1.0, float("nan")], [2.0, 0.0]]},
        {"breaks": "soon"},
        {"usual": []},
        {"base_steps": 10**9},
        {"scales": None},
        {"turns": True},
    ],
    ids=json.dumps,
)
def test_a_damaged_recipe_is_refused(damage):
    plain = wmlmc.PathHierarchy(BASE, wmlmc.European(300), maturity=MATURITY)
    recipe = some_recipe(plain)
    recipe["importance"] |= damage
    with pytest.raises(ValueError, match="importance sampling does not fit"):
        plain.following(recipe)
