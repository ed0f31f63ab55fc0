"""Payments add up to the value, and each is known by its date."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from catalogue import DATES, MATURITY, MODELS, payoffs
from oracles import assert_price
from scipy import stats

import wmlmc
from wmlmc import FirstTouch, Payment
from wmlmc.pricing.path import Path, Setting
from wmlmc.pricing.payoff import payments_of, terms_of

GBM = wmlmc.GBM(100, 0.2, rate=0.05)


@dataclass(frozen=True)
class Some(wmlmc.Payoff):
    """The chosen payments of another payoff. It discounts them itself, as a check on `value`."""

    payoff: wmlmc.Payoff
    chosen: slice

    def value(self, path):
        total = 0
        for amount, paid, discount in payments_of(self.payoff, path)[self.chosen]:
            if discount is not None:
                total += amount * discount
            elif isinstance(paid, FirstTouch):
                total += amount * path.discount_at_hit(*paid)
            else:
                total += amount * path.discount(paid)
        return total


def dates_of(payoff, model=GBM, maturity=MATURITY):
    path = Path(Setting(model, model.schemes[0], False, (), False), maturity)
    return [(each.known, each.paid) for each in payments_of(payoff, path)]


def assert_they_add_up(model, payoff):
    book = [payoff, Some(payoff, slice(1)), Some(payoff, slice(1, None))]
    hierarchy = wmlmc.PathHierarchy(model, book, maturity=MATURITY, control_variate=False)
    whole, first, rest = wmlmc.sample_level(hierarchy, 1, 64, rng=1).mean[0]
    assert first + rest == pytest.approx(whole, rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("name", ["gbm", "heston", "cir", "three-assets", "cev-short-rate"])
def test_the_payments_of_every_built_in_payoff_add_up_to_its_value(name):
    # A sum is taken term by term, since one value cannot follow the bridges of two assets.
    for payoff in (term for each in payoffs(MODELS[name]).values() for _, term in terms_of(each)):
        if type(payoff).__module__.startswith("wmlmc."):
            assert_they_add_up(MODELS[name], 2 * payoff - 3)
            assert_they_add_up(MODELS[name], payoff)


def gains(prices):
    return np.maximum(prices - 100, 0).reshape(len(prices), len(DATES), -1).sum(axis=2)


def until_the_first_gain(prices):
    """Every column reads every price, and depends on none after its date."""
    paid = gains(prices)
    return paid * (paid.sum(axis=1, keepdims=True) > 0) * (np.cumsum(paid > 0, axis=1) == 1)


def best_gain(prices):
    return gains(prices).max(axis=1)


def with_hindsight(prices):
    return gains(prices)[:, ::-1]


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize("name", ["gbm", "three-assets", "cev-short-rate"])
@pytest.mark.parametrize("function", [gains, until_the_first_gain, best_gain])
def test_a_path_payoff_pays_each_column_on_its_date(function, name, jit):
    payoff = wmlmc.PathPayoff(function, DATES, jit=jit)
    assert_they_add_up(MODELS[name], payoff)
    paid = [2.0] if function is best_gain else DATES
    assert dates_of(payoff, MODELS[name], 2.0) == [(min(at, DATES[-1]), at) for at in paid]


@pytest.mark.parametrize("jit", [None, False])
def test_a_column_that_looks_ahead_has_a_value_but_no_date(jit):
    payoff = wmlmc.PathPayoff(with_hindsight, DATES, jit=jit)
    assert wmlmc.price(GBM, payoff, maturity=MATURITY, rmse=0.1, rng=1).value > 20
    with pytest.raises(ValueError, match=r"must be known by .* 0\.2, got .* at 1\.25"):
        dates_of(payoff)


@pytest.mark.parametrize(
    ("payoff", "dates"),
    [
        (wmlmc.European(100) + 1, [(1.25, 1.25), (0, 1.25)]),
        (wmlmc.Asian([90, 100], fixings=[0.2, 0.7]), [(0.7, 1.25)]),
        (wmlmc.Cliquet([0, 0.5, 1], 0, 0.1, None, None), [(1, 1.25)]),
        (wmlmc.Barrier(100, 90, "down-in", 2, [0.5]), [(1.25, 1.25), (0.5, 1.25)]),
        (wmlmc.Barrier(100, 90, rebate=2), [(1.25, 1.25), (0, FirstTouch(90, "down"))]),
        (wmlmc.Barrier(100, 110, rebate=2), [(0, 0)]),
        (
            wmlmc.Autocallable([0.5, 1], knock_in=0.7, monitoring=[0.8], payments=[0.6, 1.1]),
            [(0.5, 0.6), (1, 1.1)],
        ),
    ],
)
def test_when_payments_are_known_and_paid(payoff, dates):
    assert dates_of(payoff) == dates


def test_the_first_payment_of_a_note_is_a_digital():
    note = wmlmc.Autocallable([0.5, 1.0], 1.0, 0.04, payments=[0.75, 1.0])
    exact = 104 * math.exp(-0.05 * 0.75) * stats.norm.cdf(0.03 * 0.5**0.5 / 0.2)
    assert_price(GBM, Some(note, slice(1)), exact, 0.01)


class Capped(wmlmc.European):
    def value(self, path):
        return np.minimum(super().value(path), 5.0)


def test_a_payoff_that_gives_only_a_sum_has_a_price_and_no_dates():
    assert 2 < wmlmc.price(GBM, Capped(100), maturity=1, rmse=0.01, rng=1).value < 3
    for payoff in (Capped(100), wmlmc.European(100) - Capped(100)):
        with pytest.raises(ValueError, match="dates of Capped's payments are unknown: define"):
            dates_of(payoff)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, r"must define cash_flows\(path\) or value"),
        ({"cash_flows": lambda _, path: Payment(path.price())}, "must return a list"),
        ({"cash_flows": lambda _, path: [path.price()]}, "must return a list"),
        ({"cash_flows": lambda *_: [Payment("1")]}, "amount must be"),
        ({"cash_flows": lambda *_: [Payment(np.ones(2))]}, "amount must be"),
    ],
)
def test_a_faulty_subclass_is_told_what_to_define(members, message):
    with pytest.raises(TypeError, match=message):
        wmlmc.price(GBM, type("Own", (wmlmc.Payoff,), members)(), maturity=1, rmse=1)
