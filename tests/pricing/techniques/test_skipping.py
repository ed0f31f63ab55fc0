"""Levels that skip dates: they telescope, reach the real contract, and leave its price alone."""

import json
import math
import pickle

import numpy as np
import pytest
from catalogue import MODELS
from kernel_cases import BACKENDS, KEY, kernel_of
from oracles import assert_within_error, black_scholes

import wmlmc
from wmlmc.multilevel.error.consistency import mismatches
from wmlmc.multilevel.hierarchy import Request, Task
from wmlmc.process.proxies import plan_coarsening
from wmlmc.reference.proxies import simulate_with_proxy

WEEKDAYS = np.array([day for day in range(1, 181) if day % 7 not in (0, 6)]) / 180
LATE = WEEKDAYS[60:]
GBM = wmlmc.GBM(100, 0.25, rate=0.03)
FLAT = wmlmc.LocalVol(100, [0], [100], [[0.25]], rate=0.03)
SKEW = wmlmc.LocalVol(100, [0], [70, 100, 130], [[0.35, 0.22, 0.17]], rate=0.03)
HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=0.03)
ONLY = {"maturity": 1, "techniques": ["skipping"]}
# The first step of the cheaper grids is a single fine one, which says nothing of its area.
RECIPE = {"skipping": {"base_steps": 2, "grids": [[0, 1, 61, 130], [0, 1, 20, 61, 70, 100, 130]]}}
BOOK = [
    wmlmc.Asian(100, fixings=WEEKDAYS),
    wmlmc.Asian(95, "geometric", LATE, kind="put"),
    wmlmc.Barrier(100, 130, "up-out", 2.0, WEEKDAYS),
    wmlmc.Barrier(100, 85, "down-in", monitoring=LATE, kind="put"),
    wmlmc.Lookback(monitoring=WEEKDAYS),
    wmlmc.Lookback(),
    wmlmc.Digital(105),
]


def laddered(model, payoff=BOOK, **options):
    return wmlmc.PathHierarchy(model, payoff, **ONLY, **options).following(RECIPE)


def geometric_asian(dates, strike, kind):
    variance = 0.25**2 * np.minimum.outer(dates, dates).mean()
    growth = math.exp((0.03 - 0.25**2 / 2) * dates.mean() + variance / 2)
    return black_scholes(100, strike, variance, math.exp(-0.03), growth, kind)


def skipped(result):
    return any(name.startswith("skipped dates") for name, _ in result.techniques)


@pytest.mark.parametrize(
    ("model", "options"),
    [(GBM, {"greeks": ["delta"]}), (SKEW, {"antithetic": False}), (HESTON, {})],
)
@pytest.mark.parametrize("level", [1, 2])
def test_the_kernel_and_its_twin_agree(model, options, level):
    hierarchy = laddered(model, **options)
    cheap, fine = (*hierarchy._draft.cheaper, hierarchy.program)[level - 1 : level + 1]
    for backend in BACKENDS:
        kernels = kernel_of(backend, fine, 0), kernel_of(backend, cheap, 0)
        rung = backend.ProxyKernel(*kernels, plan_coarsening(fine, cheap))
        noise, values = backend.Job(rung, Task(KEY, (level,), 0, 32, level == 2), 1, True).trace()
        drawn, relayed = np.split(noise, [kernels[0].noise_rows])
        drawn, relayed = (
            drawn.reshape(fine.steps(0), -1, 32),
            relayed.reshape(cheap.steps(0), -1, 32),
        )
        assert values == pytest.approx(simulate_with_proxy(fine, cheap, drawn, relayed), abs=1e-7)


@pytest.mark.parametrize("name", ["cev-short-rate", "sabr", "local-vols", "hestons", "igbm"])
def test_composed_models_telescope(name):
    class Average(wmlmc.Payoff):
        def value(self, path):
            last = path.assets - 1
            best = path.maximum(WEEKDAYS, last)
            return (path.average(WEEKDAYS) + path.average(WEEKDAYS, last) + best) * path.discount()

    plain = wmlmc.PathHierarchy(MODELS[name], Average(), **ONLY)
    request = Request(KEY, False, True, [0.0], [1e-4], 1e9, 1)
    hierarchy = plain.following(plain.improve(request)[0])
    levels = range(hierarchy.first_real_level + 1)
    nodes = {(at,): hierarchy.sample(Task(KEY, (at,), 0, 2048), 1) for at in levels}
    assert max(mismatches(nodes).values()) < 4.5
    cov = nodes[levels[-1],].basis_cov[0]
    assert cov[1, 1] < 0.1 * cov[0, 0]


@pytest.mark.parametrize("level", [1, 2])
def test_relayed_noise_is_standard_and_independent(level):
    hierarchy = laddered(GBM, BOOK[:2])
    cheap, fine = (*hierarchy._draft.cheaper, hierarchy.program)[level - 1 : level + 1]
    holders, weights, fresh = plan_coarsening(fine, cheap)
    share, lever, own = weights.T
    assert np.bincount(holders, share**2) == pytest.approx(1)
    assert np.bincount(holders, lever**2 + own**2) + fresh == pytest.approx(1)
    assert np.bincount(holders, share * lever) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "engine", "sobol"),
    [(SKEW, "compiled", True), (HESTON, "compiled", False), (GBM, "numpy", False)],
)
def test_the_levels_telescope_and_end_in_the_real_contract(model, engine, sobol):
    hierarchy = laddered(model, engine=engine)
    nodes = {(at,): hierarchy.sample(Task(KEY, (at,), 0, 2048, sobol), 1) for at in range(3)}
    real = wmlmc.PathHierarchy(model, BOOK, maturity=1, techniques=False, engine=engine)
    assert max(mismatches(nodes).values()) < 4.5
    task = Task(KEY, (0,), 0, 2048)
    plain, top = real.sample(task, 1), nodes[2,]
    assert (abs(plain.mean[0] - top.mean[0]) < 4.5 * np.sqrt(plain.cov[0, 0] / 1024)).all()
    assert [hierarchy.cost((at,)) for at in range(4)] == [3, 6, 130, 260]


@pytest.mark.parametrize(("sampling", "rmse"), [("sobol", 4e-4), ("random", 1e-2)])
def test_an_exact_scheme_stops_at_the_real_contract_with_no_bias(sampling, rmse):
    payoff = wmlmc.Asian(102, "geometric", WEEKDAYS)
    result = wmlmc.price(GBM, payoff, **ONLY, rmse=rmse, sampling=sampling, rng=0)
    assert_within_error(result, geometric_asian(WEEKDAYS, 102, "call"), rmse)
    finest = result.levels[-1]
    assert skipped(result)
    assert result.bias == 0
    assert finest.cost == finest.samples * len(WEEKDAYS)
    assert result.cost < 0.4 * len(WEEKDAYS) * result.levels[0].samples


@pytest.mark.parametrize("options", [{}, {"extrapolate": True}, {"method": "mlmc"}])
def test_a_late_average_is_right_on_time_steps(options):
    payoff = wmlmc.Asian(95, "geometric", LATE, kind="put")
    result = wmlmc.price(GBM, payoff, **ONLY, scheme="milstein", rmse=1e-3, rng=1, **options)
    assert_within_error(result, geometric_asian(LATE, 95, "put"), 1e-3)
    assert skipped(result)
    assert result.cost < 6e6


def test_a_weak_control_does_not_stand_in_the_way():
    model = wmlmc.LocalVol(100, [0], [70, 100, 130], [[0.32, 0.2, 0.16]], rate=0.03)
    daily = wmlmc.Asian(100, fixings=np.arange(1, 253) / 252)
    result = wmlmc.price(model, daily, maturity=1, rmse=2e-3, rng=1)
    assert skipped(result)
    assert result.cost < 2.5e6


def test_a_budget_is_kept_and_buys_more():
    payoff, budget = wmlmc.Asian(100, "geometric", WEEKDAYS), 1.5e6
    result = wmlmc.price(FLAT, payoff, **ONLY, budget=budget, rng=2)
    plain = wmlmc.price(FLAT, payoff, maturity=1, techniques=False, budget=budget, rng=2)
    assert skipped(result)
    assert 0.7 * budget < result.cost <= budget
    assert_within_error(result, geometric_asian(WEEKDAYS, 100, "call"), 0.5 * plain.rmse)


def test_a_checkpoint_and_a_pickle_keep_the_levels(tmp_path):
    hierarchy = wmlmc.PathHierarchy(GBM, BOOK[1], **ONLY, scheme="milstein")
    first = wmlmc.Estimator(hierarchy, rng=3)
    assert skipped(first.run(rmse=2e-3))
    first.save(tmp_path / "run")
    assert wmlmc.Estimator.load(tmp_path / "run", hierarchy).run(rmse=1e-3) == first.run(rmse=1e-3)
    task, ladder = Task(KEY, (2,), 0, 64), laddered(GBM)
    assert (
        pickle.loads(pickle.dumps(ladder)).sample(task, 1).mean == ladder.sample(task, 2).mean
    ).all()


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (wmlmc.Merton(100, 0.2, 1.0, -0.1, 0.1), BOOK[0]),
        (GBM, wmlmc.PathPayoff(lambda prices: prices.mean(axis=1), WEEKDAYS)),
        (GBM, wmlmc.Asian(100, "geometric", WEEKDAYS[::16])),
    ],
)
def test_it_declines_jumps_single_prices_and_few_dates(model, payoff):
    assert not skipped(wmlmc.price(model, payoff, **ONLY, budget=1e6, rng=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grids": []}, "one or more"),
        ({"grids": [[0, 130]]}, r"grids\[0\]"),
        ({"grids": [[0, 61, 131]]}, r"grids\[0\]"),
        ({"grids": [[0, 5, 61, 130], [0, 6, 61, 130]]}, r"grids\[0\]"),
        ({"grids": [[0, 61.0, 130]]}, r"grids\[0\]"),
        ({"base_steps": 10**9}, "base_steps"),
        ({"other": 1}, "must give"),
    ],
)
def test_a_bad_recipe_is_refused(change, message):
    recipe = json.loads(json.dumps({"skipping": RECIPE["skipping"] | change}))
    with pytest.raises(ValueError, match=message):
        wmlmc.PathHierarchy(GBM, BOOK, **ONLY).following(recipe)


def test_a_run_reaches_the_real_level_however_small_the_corrections_below():
    def sample(levels, count, rng):
        return rng.normal(size=(count, 1)) + np.array([0.1, 0.02, 0.0, 0.5])[list(levels)]

    hierarchy = wmlmc.FunctionHierarchy(sample, cost=lambda level: 4.0**level)
    hierarchy.first_real_level, hierarchy.exact = 3, True
    result = wmlmc.estimate(hierarchy, rmse=0.03, rng=0)
    assert_within_error(result, 0.5, 0.03)
    assert len(result.levels) == 4
    assert result.bias == 0
