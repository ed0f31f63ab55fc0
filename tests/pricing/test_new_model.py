"""A model that the library has never seen gets everything from its parameters and its step."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from catalogue import CASH, CURVE, MATURITY, MODELS, SHORT_RATE, payoffs

import wmlmc
from wmlmc.pricing.market.parameters import CORRELATION, Parameter
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.parameters import MARKET, SPOT, VOLATILITY
from wmlmc.process.formula import H, dw, row, rows, scalars
from wmlmc.process.scheme import Diffusion, Scheme


@dataclass(frozen=True)
class PriceStep(Scheme):
    def step(self):
        price, (carry, vol) = row("price"), scalars("carry sigma")
        shock = dw() + 0.5 * vol * (dw() ** 2 - H)
        return {"price": price * (1 + carry * H + vol * shock), "vol": vol * price}


@dataclass(frozen=True)
class Disguised(Model):
    """GBM, under other names."""

    s0: float
    vol: float
    rate: float = 0.0
    dividend: float = 0.0

    parameters = {"s0": SPOT, "vol": VOLATILITY} | MARKET
    vega_parameter = "vol"

    def discretised(self, scheme, times):
        return Diffusion(PriceStep(), (self.s0,), {"carry": self.carry(times), "sigma": self.vol})


@dataclass(frozen=True)
class TwoFactorStep(Scheme):
    rows = ("log_price", "alpha")
    logarithmic = True
    factors = 2

    def step(self):
        (x, alpha), (nu, rho) = rows("log_price alpha"), scalars("nu rho")
        shock = rho * dw(0) + np.sqrt(1 - rho * rho) * dw(1)
        after = alpha * np.exp(nu * dw(0) - 0.5 * nu * nu * H)
        return {"log_price": x + alpha * (shock - 0.5 * alpha * H), "alpha": after, "vol": alpha}


@dataclass(frozen=True)
class TwoFactor(Model):
    """SABR with a beta of 1, by Euler's step."""

    s0: float
    alpha: float
    nu: float
    rho: float
    rate: float = 0.0

    parameters = {"s0": SPOT, "alpha": VOLATILITY, "nu": Parameter(at_least=0)} | {
        "rho": CORRELATION,
        "rate": wmlmc.SABR.parameters["rate"],
    }
    vega_parameter = "alpha"

    def discretised(self, scheme, times):
        start, loading = (math.log(self.s0), self.alpha), (self.rho, math.sqrt(1 - self.rho**2))
        return Diffusion(TwoFactorStep(), start, {"nu": self.nu, "rho": self.rho}, loading=loading)


def price(model, payoff, **options):
    return wmlmc.price(model, payoff, maturity=MATURITY, rng=1, threads=1, **options)


def assert_agree(ours, theirs, share):
    error = np.hypot(ours.rmse, theirs.rmse)
    assert np.all(error <= share * np.abs(theirs.value).max())
    assert np.all(abs(ours.value - theirs.value) <= 4.5 * error + 1e-9)


MARKETS = {"flat": (0.05, 0.02), "curves": (CURVE, CURVE + 0.01), "hybrid": (SHORT_RATE, CASH)}


@pytest.mark.parametrize("market", MARKETS)
def test_every_payoff_in_every_market(market):
    models = [kind(100, 0.25, *MARKETS[market]) for kind in (Disguised, wmlmc.GBM)]
    book = list(payoffs(models[0]).values())
    assert_agree(*(price(each, book, rmse=0.15) for each in models), 0.01)


@pytest.mark.parametrize("market", MARKETS)
def test_its_risks(market):
    options = {"greeks": ("delta", "gamma", "vega", "rho"), "sensitivities": "all", "budget": 3e6}
    models = [kind(100, 0.25, *MARKETS[market]) for kind in (Disguised, wmlmc.GBM)]
    ours, theirs = (price(each, wmlmc.European(100), **options) for each in models)
    assert not ours.notes
    for name, risk in (ours.greeks | ours.sensitivities).items():
        assert_agree(
            risk, (theirs.greeks | theirs.sensitivities)[name.replace("vol", "sigma")], 0.2
        )


def test_two_factors_alone_and_among_other_assets():
    models = TwoFactor(100, 0.2, 0.5, -0.5), wmlmc.SABR(100, 0.2, 1, 0.5, -0.5)
    options = {"sensitivities": ("alpha", "nu", "rho"), "rmse": 0.02}
    for ours, theirs in [
        [price(x, wmlmc.European(85, kind="put"), **options) for x in models],
        [price(x, wmlmc.Digital(85, cash=10), **options) for x in models],
    ]:
        assert_agree(ours, theirs, 0.02)
        assert_agree(ours.sensitivities["alpha"], theirs.sensitivities["alpha"], 0.2)
    pairs = [wmlmc.MultiAsset([wmlmc.GBM(100, 0.3), each], 0.6) for each in models]
    assert_agree(*(price(each, wmlmc.WorstOf(90, kind="put"), rmse=0.03) for each in pairs), 0.01)


def test_a_right_to_exercise():
    put = wmlmc.Bermudan(wmlmc.European(100, kind="put"), [0.4, 0.8, MATURITY])
    assert_agree(*(price(x(100, 0.25, 0.05), put, rmse=0.03) for x in (Disguised, wmlmc.GBM)), 0.01)


def test_its_declarations_check_its_arguments():
    with pytest.raises(ValueError, match=r"vol must be finite and >= 0, got -0.2"):
        Disguised(100, -0.2)
    with pytest.raises(
        TypeError, match="rate must be a real number or a PiecewiseConstant or a Curve,"
    ):
        TwoFactor(100, 0.2, 0.5, 0, SHORT_RATE)
    with pytest.warns(wmlmc.InputWarning, match="vol = 20 is very large"):
        Disguised(100, 20)


@pytest.mark.parametrize(
    ("start", "names", "message"),
    [
        ((100,), "carry sigma vol", "names of their own, got 'vol'"),
        ((100,), "carry sigma scale", "names of their own, got 'scale'"),
        ((100,), "carry sigma price", "names of their own, got 'price'"),
        ((100,), "carry", "must read only .* got the scalar 'sigma'"),
        ((100, 1), "carry sigma", r"start must have a number for each of \('price',\)"),
    ],
)
def test_a_step_that_does_not_fit_is_refused(start, names, message, monkeypatch):
    faulty = Diffusion(PriceStep(), start, dict.fromkeys(names.split(), 0.1))
    monkeypatch.setattr(Disguised, "discretised", lambda *_: faulty)
    with pytest.raises(ValueError, match=message):
        Disguised(100, 0.2)


def test_a_checkpoint_notices_that_its_code_has_changed(tmp_path, monkeypatch):
    model, options = Disguised(100, 0.25), {"rmse": 0.1, "checkpoint": tmp_path / "run"}
    first = price(model, wmlmc.European(100), **options)
    again = price(pickle.loads(pickle.dumps(model)), wmlmc.European(100), **options)
    assert again.value == first.value
    monkeypatch.setattr(Disguised, "carry", lambda *_: 0.01)
    with pytest.raises(wmlmc.CheckpointError):
        price(Disguised(100, 0.25), wmlmc.European(100), **options)


@pytest.mark.parametrize(
    ("value", "allowed"), [(0.2, (-10, 0.5)), (0.5, (0.5, 1)), (0.99, (0.5, 1)), (1.0, (1, 10))]
)
def test_no_bump_crosses_a_change_of_scheme(value, allowed):
    low, high = wmlmc.CEV.parameters["beta"].range_around(value)
    assert (low, high) == pytest.approx(allowed)
    schemes = {type(wmlmc.CEV(1, 0.2, beta).outline()[0].scheme) for beta in (low, value, high)}
    assert len(schemes) == 1


@pytest.mark.parametrize("name", ["gbm", "cir", "cev", "heston", "merton", "bates-cash", "sabr"])
def test_a_subclass_of_a_shipped_model_passes_those_checks(name):
    model = MODELS[name]
    own = type("Own", (type(model),), {})(**{x: getattr(model, x) for x in model.parameters})
    call = wmlmc.European(model.s0)
    assert not own.built_in
    assert price(own, call, budget=1e4).value == price(model, call, budget=1e4).value
