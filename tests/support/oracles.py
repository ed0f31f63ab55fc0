"""Independent prices, from closed forms and QuantLib, and checks against them."""

import math

import numpy as np
import pytest
from scipy import stats

import wmlmc

DAYS = 360


def black_scholes(s0, strike, variance, discount, forward_factor, kind="call"):
    """For total `variance`, and a forward of `s0 * forward_factor`."""
    sign, deviation = 1 if kind == "call" else -1, math.sqrt(variance)
    forward = s0 * forward_factor
    d1 = np.log(forward / strike) / deviation + deviation / 2
    cdf = stats.norm.cdf
    return discount * sign * (forward * cdf(sign * d1) - strike * cdf(sign * (d1 - deviation)))


def call(s0=100.0, strike=100.0, sigma=0.2, rate=0.05, maturity=1.0):
    growth = math.exp(rate * maturity)
    return black_scholes(s0, strike, sigma**2 * maturity, 1 / growth, growth)


def cir_bond(r0, kappa, theta, sigma, maturity):
    gamma = math.sqrt(kappa**2 + 2 * sigma**2)
    growth = math.expm1(gamma * maturity)
    denominator = (gamma + kappa) * growth + 2 * gamma
    base = 2 * gamma * math.exp((gamma + kappa) * maturity / 2) / denominator
    return base ** (2 * kappa * theta / sigma**2) * math.exp(-2 * growth / denominator * r0)


def merton(s0, strike, sigma, intensity, mean, deviation, rate, maturity):
    jump = mean + deviation**2 / 2
    drift = (rate - intensity * math.expm1(jump)) * maturity
    return sum(
        stats.poisson.pmf(n, intensity * maturity)
        * black_scholes(
            s0,
            strike,
            sigma**2 * maturity + n * deviation**2,
            math.exp(-rate * maturity),
            math.exp(drift + n * jump),
        )
        for n in range(int(3 * intensity * maturity) + 60)
    )


class Market:
    """QuantLib objects for flat curves, with times as whole days of a 360-day year."""

    def __init__(self, s0=100.0, sigma=0.2, rate=0.05, dividend=0.0):
        ql = self.ql = pytest.importorskip("QuantLib")
        self.today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
        self.spot = ql.QuoteHandle(ql.SimpleQuote(s0))
        self.rate, self.dividend = (
            ql.YieldTermStructureHandle(ql.FlatForward(self.today, level, ql.Actual360()))
            for level in (rate, dividend)
        )
        surface = ql.BlackConstantVol(self.today, ql.NullCalendar(), sigma, ql.Actual360())
        self.process = ql.BlackScholesMertonProcess(
            self.spot, self.dividend, self.rate, ql.BlackVolTermStructureHandle(surface)
        )

    def date(self, time):
        return self.today + round(time * DAYS)

    def exercise(self, maturity):
        return self.ql.EuropeanExercise(self.date(maturity))

    def side(self, kind):
        return self.ql.Option.Call if kind == "call" else self.ql.Option.Put

    def vanilla(self, strike, kind):
        return self.ql.PlainVanillaPayoff(self.side(kind), strike)

    def heston(self, model):
        parameters = model.v0, model.kappa, model.theta, model.xi, model.rho
        process = self.ql.HestonProcess(self.rate, self.dividend, self.spot, *parameters)
        return self.ql.HestonModel(process)

    def barrier(self, payoff, maturity, engine=None):
        kind = getattr(self.ql.Barrier, payoff.knock.title().replace("-", ""))
        vanilla = self.vanilla(payoff.strike, payoff.kind)
        option = self.ql.BarrierOption(
            kind, payoff.barrier, payoff.rebate, vanilla, self.exercise(maturity)
        )
        return value(option, engine or self.ql.AnalyticBarrierEngine(self.process))


def value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def assert_within_error(estimate, exact, rmse, precision=0.0):
    """Bounds the error, and the error bar."""
    np.testing.assert_array_less(estimate.rmse, rmse * (1 + 1e-9))
    np.testing.assert_array_less(np.abs(estimate.value - exact), 4.5 * rmse + precision)


def assert_price(model, payoff, exact, rmse, maturity=1.0, **options):
    result = wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=3, threads=1, **options)
    assert result.converged
    assert np.all(abs(result.value - exact) < 4 * rmse)
    return result


def built(spec):
    """The model or payoff that a population's `Spec` describes."""
    names = {name: getattr(wmlmc, name) for name in wmlmc.__all__}
    return eval(repr(spec), names | {"wmlmc": wmlmc, "np": np})
