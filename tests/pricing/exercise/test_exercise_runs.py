"""Early exercise under the estimator's promises: same bits, checkpoints, caps and refusals."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from embedding_cases import bits, interrupt_after
from oracles import assert_within_error

import wmlmc
from wmlmc import American, Bermudan, European
from wmlmc.multilevel.checkpoints import sealed_file
from wmlmc.pricing.exercise import search

MODEL, PUT = wmlmc.GBM(36, 0.2, rate=0.06), European(40, kind="put")
AMERICAN_PRICE = 4.486674
QUARTERLY = Bermudan(PUT, [0.25, 0.5, 0.75, 1.0])
FIXTURE = Path(__file__).parents[2] / "data" / "v2-american.ckpt"


def american():
    return wmlmc.PathHierarchy(MODEL, American(PUT), maturity=1.0)


class Pickling(ThreadPoolExecutor):
    """Sends everything as a process pool would."""

    def submit(self, function, *arguments):
        return super().submit(function, *pickle.loads(pickle.dumps(arguments)))


def test_threads_and_executors_give_the_same_bits():
    model = wmlmc.MultiGBM([100] * 3, 0.2, 0.2, rate=0.05, dividend=0.1)
    right = Bermudan(wmlmc.BestOf(100), [1, 2, 3])
    options = {"maturity": 3, "rmse": 5e-3, "rng": 4}
    alone = wmlmc.price(model, right, threads=1, **options)
    assert bits(wmlmc.price(model, right, threads=3, **options)) == bits(alone)
    with Pickling(2) as pool:
        assert bits(wmlmc.price(model, right, executor=pool, **options)) == bits(alone)


def test_a_queue_gives_the_bits_of_a_run():
    hierarchy = wmlmc.PathHierarchy(MODEL, QUARTERLY, maturity=1)
    estimator = wmlmc.Estimator(hierarchy, rng=2)
    while tasks := estimator.ask(rmse=1e-3):
        for task in tasks[::-1]:
            estimator.tell(task, hierarchy.sample(task, 1))
    assert bits(estimator.run(rmse=1e-3)) == bits(wmlmc.estimate(hierarchy, rmse=1e-3, rng=2))


def test_a_checkpoint_holds_the_rule(tmp_path, monkeypatch):
    options = {"rmse": 2e-2, "rng": 3, "checkpoint": tmp_path / "put.ckpt"}
    whole = wmlmc.estimate(american(), rmse=2e-2, rng=3)
    with pytest.raises(KeyboardInterrupt):
        wmlmc.estimate(american(), progress=interrupt_after(2), **options)
    assert bits(wmlmc.estimate(american(), **options)) == bits(whole)
    monkeypatch.delattr(search.Search, "run")
    assert bits(wmlmc.estimate(american(), **options)) == bits(whole)


def test_a_stored_rule_opens_and_is_improved_for_a_tighter_target(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path)
    stored = json.loads(sealed_file.read(FIXTURE))
    estimator = wmlmc.Estimator.load(path, american())
    loose = estimator.run(rmse=2e-2)
    assert [x.samples for x in loose.levels] == [x["moments"]["count"] for x in stored["nodes"]]
    # Were the features or the network to change meaning, fresh samples would show a wide gap.
    fresh = wmlmc.sample_level(american().following(stored["recipe"]), 2, 256, rng=1).mean[0]
    assert fresh == pytest.approx([4.473, 0], abs=0.01)
    tight = estimator.run(rmse=1e-3)
    assert tight.converged
    assert_within_error(tight, AMERICAN_PRICE, 1e-3)


def own_put(prices, strike=40):
    return np.maximum(strike - prices, 0)


RELEASED = {
    "bermudan-delta": (Bermudan(own_put, [0.5, 1]), {"maturity": 1, "greeks": ["delta"]}, 4.19844),
    "rights": ([American(PUT), -2 * QUARTERLY], {"maturity": [0.5, 1]}, [4.20883, -8.72312]),
}


@pytest.mark.parametrize("name", RELEASED)
def test_rules_for_other_bumps_or_grids_keep_their_result_and_are_then_fitted_again(name, tmp_path):
    payoff, options, exact = RELEASED[name]
    path = shutil.copy(FIXTURE.with_name(f"v2-{name}.ckpt"), tmp_path)
    stored = [
        node["moments"]["count"] for node in json.loads(sealed_file.read(Path(path)))["nodes"]
    ]
    options = options | {"rng": 1, "checkpoint": path}
    assert [x.samples for x in wmlmc.price(MODEL, payoff, rmse=0.05, **options).levels] == stored
    tight = wmlmc.price(MODEL, payoff, rmse=2e-3, **options)
    assert tight.value == pytest.approx(exact, abs=8e-3)
    assert bits(wmlmc.price(MODEL, payoff, rmse=2e-3, **options)) == bits(tight)


def test_a_released_checkpoint_knows_its_problem():
    other = Bermudan(lambda prices: own_put(prices, 41), [0.5, 1])
    for name, hierarchy in (
        ("bermudan-delta", wmlmc.PathHierarchy(MODEL, other, maturity=1)),
        ("american", wmlmc.PathHierarchy(MODEL, American(PUT), maturity=1, refinement=4)),
    ):
        with pytest.raises(wmlmc.CheckpointError):
            wmlmc.Estimator.load(FIXTURE.with_name(f"v2-{name}.ckpt"), hierarchy)


def test_a_released_pickle_loads():
    """Release 0.2 reduced its hierarchy of rights to this call."""
    from wmlmc.pricing.exercise.hierarchy import _rebuild

    options = {
        "maturity": 1.0,
        "scheme": "exact",
        "base_steps": None,
        "greeks": (),
        "backend": None,
    }
    assert repr(_rebuild(MODEL, American(PUT), options, [[]])) == repr(american())


def test_a_mixed_book_gives_the_same_bits_on_threads_an_executor_and_a_checkpoint(tmp_path):
    book = [QUARTERLY - PUT, European(70)]
    options = {"maturity": 1, "rmse": [1e-2, 1e-6], "rng": 5}
    alone = wmlmc.price(MODEL, book, threads=1, **options)
    assert len(alone.techniques) > 1
    assert bits(wmlmc.price(MODEL, book, threads=3, **options)) == bits(alone)
    with Pickling(2) as pool:
        assert bits(wmlmc.price(MODEL, book, executor=pool, **options)) == bits(alone)
    options["checkpoint"] = tmp_path / "book.ckpt"
    with pytest.raises(KeyboardInterrupt):
        wmlmc.price(MODEL, book, progress=interrupt_after(3), **options)
    assert bits(wmlmc.price(MODEL, book, **options)) == bits(alone)


@pytest.mark.parametrize(
    "damage",
    [
        {"bends": 8},
        {"bends": 3},
        {"inner": 0},
        {"inner": 1 << 40},
        {"networks": [[[1.0]]]},
        {"weight": "one"},
        {"effort": 99},
        {"gave_up": [1]},
    ],
)
def test_a_damaged_rule_is_refused(damage, tmp_path):
    body = json.loads(sealed_file.read(FIXTURE))
    body["recipe"]["rules"][0][1] |= damage
    sealed_file.write(tmp_path / "bad.ckpt", json.dumps(body).encode(), version=2)
    with pytest.raises(wmlmc.CheckpointError, match="corrupt"):
        wmlmc.Estimator.load(tmp_path / "bad.ckpt", american())


def test_a_checkpoint_knows_the_users_payoff(tmp_path):
    def priced(strike):
        right = Bermudan(lambda s: np.maximum(strike - s, 0), [0.5, 1.0])
        return wmlmc.price(MODEL, right, maturity=1, rmse=0.05, checkpoint=tmp_path / "own.ckpt")

    assert priced(40).value == priced(40).value
    with pytest.raises(wmlmc.CheckpointError, match="another problem"):
        priced(41)


def test_a_budget_covers_the_fit():
    result = wmlmc.estimate(american(), budget=6e6, rng=1)
    assert 3e6 < result.cost <= 6e6
    assert_within_error(result, AMERICAN_PRICE, 1e-2)
    with pytest.raises(ValueError, match="budget must be at least"):
        wmlmc.estimate(american(), budget=1e5)


def priced(payoff, **options):
    return wmlmc.price(MODEL, payoff, maturity=1.0, rmse=0.1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Bermudan(PUT, []), "exercise must hold at least one date"),
        (lambda: Bermudan(PUT, None), "exercise must hold at least one date"),
        (lambda: Bermudan(PUT, [-0.1]), "exercise"),
        (lambda: Bermudan(PUT, [0.5, np.nan]), "exercise"),
        (
            lambda: priced(Bermudan(PUT, [0.5, 1.5])),
            "exercise must end by the maturity, 1, got 1.5",
        ),
        (lambda: American(40), "payoff must be a payoff"),
        (lambda: American(European), "payoff must be a payoff"),
        (lambda: American(PUT, features=["price"]), r"features\[0\] must be"),
        (lambda: American(American(PUT)), "no early exercise of its own"),
        (lambda: American(wmlmc.PathPayoff(np.sum, [0.5, 1])), "must have one date"),
        (lambda: priced(American(wmlmc.Asian(40))), "prices at exercise alone"),
        (lambda: priced(PUT, controls=[(QUARTERLY, 4.36)]), "a trade or a term of a sum"),
        (lambda: priced(QUARTERLY, controls=[(PUT, 3.84)]), "controls must be left out"),
        (lambda: priced(QUARTERLY, base_steps=4096), "base_steps must be"),
        (
            lambda: priced([American(PUT), wmlmc.Asian(40, fixings=np.linspace(0, 1, 9000))]),
            "an American's dates",
        ),
        (lambda: priced(QUARTERLY, antithetic=True), "antithetic must be left out"),
        (lambda: priced(QUARTERLY, coupling="swap"), "coupling must be left out"),
        (
            lambda: priced([QUARTERLY, PUT], antithetic=True, statistic=wmlmc.Variance()),
            "antithetic must be left out",
        ),
        (lambda: priced([American(PUT), Bermudan(PUT, [2])]), "trade 1: exercise must end"),
        (lambda: priced(American(PUT), engine="numpy"), "engine must be left out"),
        (lambda: priced(American(PUT), schme="euler"), "schme"),
    ],
)
def test_a_refusal_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


class AccretingCall(wmlmc.Payoff):
    def value(self, path):
        return np.maximum(path.price() - 100 * 1.05**path.maturity, 0) * path.discount()


class CallAtTwo(wmlmc.Payoff):
    def value(self, path):
        return np.maximum(path.price(2.0) - 100, 0) * path.discount(2.0)


@pytest.mark.parametrize(
    "right",
    [
        Bermudan(wmlmc.ZeroCouponBond() - 0.9, [2]),
        American(wmlmc.ZeroCouponBond() - 0.9),
        Bermudan(AccretingCall(), [1, 2]),
        Bermudan(CallAtTwo(), [1, 2]),
    ],
)
def test_exercise_does_not_move_a_payoffs_own_date(right):
    model = wmlmc.GBM(100, 0.2, rate=wmlmc.HullWhite(0.03, 0.05, 0.01))
    with pytest.raises(ValueError, match="has a date of its own"):
        wmlmc.price(model, right, maturity=5, rmse=0.1)


def test_dates_may_be_typed_in_any_order_and_form():
    typed = Bermudan(PUT, np.array([1, 0.5, 0.25, 0.75, 0.5], dtype=np.float32))
    assert typed == QUARTERLY
    assert Bermudan(PUT, range(1, 4)).exercise == (1.0, 2.0, 3.0)
