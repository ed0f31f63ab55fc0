"""A `MultiAsset` of different kinds, against each asset's own prices and Margrabe's with jumps."""

import pickle

import numpy as np
import pytest
from oracles import assert_price, built
from population.spec import Spec
from population.truths import markets, risks, truth

import wmlmc
from wmlmc import Basket, MultiAsset

JUMPS = {"intensity": 0.8, "log_jump_mean": -0.15, "log_jump_std": 0.1}
VARIANCE = {"v0": 0.05, "kappa": 2.0, "theta": 0.06, "xi": 0.3, "rho": -0.6}
GBM = Spec("GBM", s0=100.0, sigma=0.25, rate=0.03)
MERTON = Spec("Merton", s0=95.0, sigma=0.2, rate=0.03, dividend=0.02, **JUMPS)
RALLY = Spec("Merton", **GBM.fields, intensity=2.0, log_jump_mean=0.05, log_jump_std=0.08)
HESTON = Spec("Heston", s0=105.0, rate=0.03, **VARIANCE)
KINDS = {
    "merton": MERTON,
    "heston": HESTON,
    "cev": Spec("CEV", s0=100.0, sigma=1.0, beta=0.7, rate=0.03),
    "bates": Spec("Bates", **HESTON.fields, **JUMPS),
    "sabr": Spec("SABR", s0=100.0, alpha=2.0, beta=0.5, nu=0.4, rho=0.0, rate=0.03),
    "local": Spec("LocalVol", s0=100.0, times=[0], spots=[70, 130], vols=[[0.3, 0.2]], rate=0.03),
}
CALL = Spec("European", strike=100.0, kind="call")
EXCHANGE = Basket(0, [1, -1])


def joined(*specs, corr=0.4):
    return MultiAsset([built(each) for each in specs], corr)


def price(model, payoff, **options):
    return wmlmc.price(model, payoff, maturity=1.0, rng=1, threads=1, **options)


def assert_right(risk, exact, error):
    assert np.all(risk.rmse <= error)
    assert np.all(abs(risk.value - exact) <= 4.5 * risk.rmse + 1e-6)


def margrabe(first=MERTON, second=RALLY, corr=0.4, ratio=1.0):
    return markets.exchange(first, second, corr, ratio, 1.0).value


def slope(spec, name, value_of, step=1e-3):
    up, down = (spec.but(**{name: spec.get(name) + shift}) for shift in (step, -step))
    return (value_of(up) - value_of(down)) / (2 * step)


def test_each_asset_keeps_its_own_law_in_one_book():
    book = [Basket(100, weights) for weights in np.eye(len(KINDS))]
    exact = [truth(each, CALL, 1.0).value for each in KINDS.values()]
    assert_price(joined(*KINDS.values()), book, exact, 0.05)


@pytest.mark.parametrize(("engine", "rmse"), [("compiled", 5e-3), ("numpy", 0.05)])
@pytest.mark.parametrize("first", [GBM, MERTON], ids=["one jumps", "both jump"])
def test_an_exchange_with_jumps(first, engine, rmse):
    assert_price(joined(first, RALLY), EXCHANGE, margrabe(first), rmse, engine=engine)


@pytest.mark.parametrize("differentiation", ["adjoint", "bumps"])
def test_every_sensitivity_of_that_exchange(differentiation):
    options = {"sensitivities": "all", "differentiation": differentiation, "rmse": 4e-3}
    found = price(joined(MERTON, RALLY), EXCHANGE, **options).sensitivities
    for name in ("s0", "sigma", *JUMPS):
        exact = slope(MERTON, name, margrabe), slope(RALLY, name, lambda x: margrabe(second=x))
        assert_right(found[name], exact, 0.1 * np.abs(exact).max())
    exact = (margrabe(corr=0.401) - margrabe(corr=0.399)) / 0.002
    assert_right(found["corr"], [[0, exact], [exact, 0]], 0.02 * abs(exact))


def test_greeks_of_that_exchange():
    rmse = {"value": 0.02, "delta": 1e-3, "cross_gamma": 2e-4, "vega": 0.1, "theta": 0.1}
    found = price(joined(MERTON, RALLY), EXCHANGE, greeks=list(rmse)[1:], rmse=rmse).greeks
    gamma = slope(MERTON, "s0", lambda x: slope(x, "s0", margrabe, 0.1), 0.1)
    ends = (markets.exchange(MERTON, RALLY, 0.4, 1.0, time).value for time in (0.999, 1.001))
    exact = {"theta": np.subtract(*ends) / 0.002}
    exact["cross_gamma"] = gamma * np.outer([1, -0.95], [1, -0.95])  # The price is homogeneous.
    for greek, name in (("delta", "s0"), ("vega", "sigma")):
        exact[greek] = (
            slope(MERTON, name, margrabe),
            slope(RALLY, name, lambda x: margrabe(second=x)),
        )
    for name, value in exact.items():
        assert_right(found[name], value, rmse[name])


def test_an_argument_that_only_some_assets_have():
    model = MultiAsset({"a": built(MERTON), "b": built(HESTON), "c": built(KINDS["local"])}, 0.3)
    names = ["xi", "intensity", "vols"]
    result = price(model, Basket(100, [0, 1, 0]), sensitivities=names, rmse=0.02)
    xi = result.sensitivities["xi"]
    assert xi.axes == (("a", "b", "c"),)
    assert_right(xi, [0, risks.sensitivity(HESTON, CALL, 1.0, "xi").value, 0], [0, 0.3, 0])
    assert_right(result.sensitivities["intensity"], 0, [0.3, 0, 0])
    assert result.sensitivities["vols"].value.shape == (3, 1, 2)
    with pytest.raises(ValueError, match=r"sensitivities must be one of 's0', 'sigma', .*got 'nu'"):
        price(model, Basket(100, [0, 1, 0]), sensitivities="nu", rmse=1)


def test_many_assets_of_several_kinds_move_together():
    specs = [MERTON, HESTON, GBM] * 3
    weights = np.eye(len(specs))
    options = {"sensitivities": ["s0", "intensity", "v0"], "budget": 1e6}
    found = price(
        joined(*specs), [Basket(100, weights[k]) for k in (3, 7)], **options
    ).sensitivities
    for trade, (asset, name) in enumerate([(3, "intensity"), (7, "v0")]):
        for each in ("s0", name):
            exact = np.zeros(len(specs))
            exact[asset] = risks.sensitivity(specs[asset], CALL, 1.0, each).value
            risk = found[each]
            assert risk.rmse[asset, trade] < 0.15 * exact[asset]
            assert np.all(abs(risk.value[:, trade] - exact) <= 4.5 * risk.rmse[:, trade] + 1e-9)


@pytest.mark.parametrize("first", [GBM, MERTON], ids=["one jumps", "both jump"])
def test_a_far_exchange_takes_techniques(first):
    exact = margrabe(first, ratio=3.5)
    result = assert_price(joined(first, RALLY), Basket(0, [1, -3.5]), exact, 1e-2 * exact)
    assert "importance" in [each.name for each in result.techniques]


def test_a_note_is_worth_the_same_with_every_technique_and_none():
    dates = [0.25, 0.5, 0.75, 1.0]
    model, note = joined(MERTON, GBM), wmlmc.Autocallable(dates, 1.0, 0.02, knock_in=0.7)
    plain, chosen = (price(model, note, rmse=5e-3, techniques=x) for x in (False, True))
    assert chosen.techniques
    assert abs(plain.value - chosen.value) < 4 * np.hypot(plain.rmse, chosen.rmse)


def test_it_pickles_once_it_has_been_used():
    model = joined(*KINDS.values())
    wmlmc.PathHierarchy(model, wmlmc.BestOf(100), maturity=1, sensitivities="all")
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_scheme_must_be_one_that_every_asset_has():
    with pytest.raises(
        ValueError, match=r"scheme for MultiAsset .*'default', 'milstein', 'euler', got"
    ):
        price(joined(GBM, HESTON), EXCHANGE, scheme="tq", rmse=1)
