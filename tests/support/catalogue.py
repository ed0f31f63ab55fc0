"""Models and payoffs that between them reach every stepper, observer and settlement."""

from dataclasses import dataclass, replace

import numpy as np

import wmlmc
from wmlmc import PiecewiseConstant
from wmlmc.expressions.expression import leaf
from wmlmc.process.observations import Brownian, Conditioned, Margin, Reading, Rule

MATURITY = 1.25
DATES = (0.2, 0.7, MATURITY)
RATES = PiecewiseConstant([0.3, 0.9], [0.01, 0.07, -0.02])

MODELS = {
    "gbm": wmlmc.GBM(100, 0.25, rate=0.05, dividend=0.02),
    "gbm-piecewise": wmlmc.GBM(
        100, PiecewiseConstant([0.5], [0.15, 0.35]), RATES, PiecewiseConstant([1.0], [0.0, 0.04])
    ),
    "igbm": wmlmc.IGBM(100, 2, 105, 0.3, rate=0.05),
    "cir": wmlmc.CIR(100, 1.5, 95, 2.5, rate=0.03),
    "cir-reaching-zero": wmlmc.CIR(0.1, 0.3, 0.08, 0.6),
    "cev": wmlmc.CEV(100, 1.0, 0.7, rate=0.05, dividend=0.01),
    "cev-absorbed": wmlmc.CEV(1, 0.8, 0.5, rate=0.02),
    "cev-steep": wmlmc.CEV(1, 0.7, 0.2, rate=0.02),
    "cev-convex": wmlmc.CEV(100, 0.025, 1.5, rate=0.05),
    "local-vol": wmlmc.LocalVol(
        100,
        times=[0.1, 0.6, 1.0],
        spots=[75, 90, 104, 110, 135],
        vols=[
            [0.4, 0.3, 0.22, 0.2, 0.25],
            [0.35, 0.3, 0.25, 0.22, 0.2],
            [0.3, 0.26, 0.2, 0.2, 0.22],
        ],
        rate=RATES,
    ),
    "heston": wmlmc.Heston(100, 0.05, 2, 0.06, 0.3, -0.6, rate=0.04, dividend=0.01),
    "heston-reaching-zero": wmlmc.Heston(100, 0.04, 0.5, 0.04, 1.0, -0.9, rate=RATES),
    "merton": wmlmc.Merton(100, 0.2, 2.5, -0.05, 0.12, rate=0.05),
    "one-of-several": wmlmc.MultiGBM([100], 0.25, 1.0, rate=0.05),
    "three-assets": wmlmc.MultiGBM(
        [100, 95, 108],
        [0.2, PiecewiseConstant([0.5], [0.3, 0.2]), 0.35],
        [[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]],
        rate=0.05,
        dividend=[0.0, 0.02, 0.04],
    ),
    "twin-assets": wmlmc.MultiGBM([100, 102], [0.2, 0.3], 1.0, rate=0.05),
}

CURVE = wmlmc.Curve.from_zero_rates([0.1, 0.45, 0.8, 1.1], [0.01, 0.06, 0.02, 0.05])
CASH = wmlmc.CashDividends([0.2, 0.55], [3, 6])
SHORT_RATE = wmlmc.HullWhite(CURVE, 0.2, 0.03, rho=0.3)
IN_A_MARKET = {
    "cev-short-rate": wmlmc.CEV(100, 1.0, 0.7, SHORT_RATE, CASH),
    "bates-cash": wmlmc.Bates(100, 0.05, 2, 0.06, 0.3, -0.6, 1.5, -0.05, 0.12, CURVE, CASH),
    "sabr": wmlmc.SABR(1, 0.7, 0.4, 0.5, -0.4, rate=CURVE),
    "local-vols": wmlmc.MultiAsset(
        [
            replace(MODELS["local-vol"], rate=CURVE, dividend=CASH),
            wmlmc.LocalVol(95, [0], [80, 120], [[0.3, 0.2]], CURVE, CURVE + 0.01),
        ],
        0.6,
    ),
    "mixed-kinds": wmlmc.MultiAsset(
        [
            wmlmc.Merton(100, 0.2, 2.5, -0.05, 0.12, CURVE, CASH),
            wmlmc.CEV(98, 1.0, 0.7, CURVE, 0.01),
            wmlmc.Bates(103, 0.05, 2, 0.06, 0.3, -0.6, 1.5, -0.05, 0.12, CURVE),
            wmlmc.SABR(101, 2, 0.5, 0.4, -0.3, CURVE),
        ],
        0.4,
    ),
    "quanto-heston": wmlmc.Quanto(replace(MODELS["heston"], rate=CURVE), 0.02, 0.15, -0.4),
    "quantos": wmlmc.MultiAsset(
        [
            wmlmc.Quanto(wmlmc.CEV(100, 1.0, 0.7, CURVE, CASH), SHORT_RATE, 0.15, 0.5),
            wmlmc.Quanto(
                MODELS["local-vol"], SHORT_RATE, PiecewiseConstant([0.5], [0.1, 0.2]), -0.6
            ),
            wmlmc.GBM(97, 0.2, SHORT_RATE),
        ],
        0.3,
    ),
    "hestons": wmlmc.MultiAsset(
        [replace(MODELS["heston"], kappa=kappa, rate=SHORT_RATE) for kappa in (2, 1)], 0.5
    ),
}
"""The market's actions do not depend on the scheme, so these take only their default."""

MODEL_SCHEMES = [(name, scheme) for name, model in MODELS.items() for scheme in model.schemes]
MODEL_SCHEMES += [(name, model.schemes[0]) for name, model in IN_A_MARKET.items()]
MODELS |= IN_A_MARKET


@dataclass(frozen=True)
class ConditionedSum(wmlmc.Payoff):
    """What a basket's control reads. Its numbers need fit no model."""

    strike: float

    def value(self, path):
        assets = np.arange(path.assets)
        factors, in_normal, slopes = 0.5 - 0.1 * assets, 1.0 + assets, 0.15 + 0.03 * assets
        offset = -in_normal @ np.log(path.model.initial_prices)
        numbers = tuple(factors), tuple(in_normal), offset, tuple(slopes), 0.3, self.strike
        observation = Conditioned((path.maturity,), Rule.DATES, 0, *numbers)
        return leaf(Reading(observation, "value")) + 1e-3 * path.price()


@dataclass(frozen=True)
class MarginAndMotion(wmlmc.Payoff):
    """What a preintegrated barrier and a control on the noise read."""

    def value(self, path):
        margin = Margin(DATES, Rule.DATES, 0, 1.0, 90.0, (2.0, 1.3, 1.0), False)
        motion = Brownian((0.7,), Rule.STEPS, 0)
        return leaf(Reading(margin, "value")) + leaf(Reading(motion, "total"))


def payoffs(model, strike=1.02):
    """By name, the payoffs that fit `model`. `strike`, one or an array, is a share of the spot."""
    spot, assets = model.initial_prices[0], len(model.initial_prices)
    strike = strike * spot
    weights = [(-1) ** asset * (1 + 0.1 * asset) for asset in range(assets)]
    fitting = {"basket": wmlmc.Basket(strike, weights)}
    if model.several:
        fitting |= {
            "best-of": wmlmc.BestOf(strike),
            "worst-of-put": wmlmc.WorstOf(strike, kind="put"),
        }
    fitting["autocallable"] = wmlmc.Autocallable(
        DATES, 1.03, 0.02, coupon_level=0.9, memory=True, knock_in=0.8, monitoring=(0.5, 1.0)
    )
    if assets > 1:  # Two assets are bridged in one program, and two are forecast.
        share, first, last = strike / spot, *model.initial_prices[-2:]
        barrier = wmlmc.Barrier(share * last, 0.88 * last, rebate=0.03 * last)
        fitting |= {
            "bridges-on": barrier.on(assets - 1) + wmlmc.Asian(share * first).on(assets - 2),
            "digitals-on": wmlmc.Digital(share * first).on(assets - 2)
            + wmlmc.Digital(share * last).on(assets - 1),
        }
    if type(model) is wmlmc.MultiGBM and not model.random_rate:
        fitting["conditioned"] = ConditionedSum(1.1 * spot)
    if model is MODELS["gbm"]:
        fitting["margin-and-motion"] = MarginAndMotion()
    if not model.traded or model.random_rate:
        fitting["bond"] = wmlmc.ZeroCouponBond(face=100)
    if assets == 1:
        fitting |= _on_one_asset(spot, strike)
    return fitting


def _on_one_asset(spot, strike):
    low, high, rebate = 0.88 * spot, 1.17 * spot, 0.03 * spot
    return {
        "call": wmlmc.European(strike),
        "put": wmlmc.European(strike, kind="put"),
        "digital": wmlmc.Digital(strike, cash=3),
        "digital-put": wmlmc.Digital(strike, kind="put"),
        "asset-or-nothing": wmlmc.AssetOrNothing(strike),
        "asset-or-nothing-put": wmlmc.AssetOrNothing(strike, kind="put"),
        "asian": wmlmc.Asian(strike),
        "asian-trapezoid-put": wmlmc.Asian(strike, kind="put", rule="trapezoid"),
        "asian-geometric": wmlmc.Asian(strike, "geometric"),
        "asian-fixings": wmlmc.Asian(strike, fixings=(0, 0.2, 0.7, 0.7)),
        "asian-geometric-fixings": wmlmc.Asian(strike, "geometric", DATES),
        "down-out": wmlmc.Barrier(strike, low),
        "down-out-rebate-put": wmlmc.Barrier(strike, low, "down-out", rebate, kind="put"),
        "down-in-rebate": wmlmc.Barrier(strike, low, "down-in", rebate),
        "up-out-rebate": wmlmc.Barrier(strike, high, "up-out", rebate),
        "up-in": wmlmc.Barrier(strike, high, "up-in"),
        "up-out-dates": wmlmc.Barrier(strike, high, "up-out", rebate, DATES),
        "down-in-dates-put": wmlmc.Barrier(strike, low, "down-in", rebate, DATES, kind="put"),
        "asian-seasoned": wmlmc.Asian(strike, fixings=DATES, past=(low, spot)),
        "double-out": wmlmc.DoubleBarrier(strike, low, high),
        "double-in-dates-put": wmlmc.DoubleBarrier(strike, low, high, "in", DATES, "put"),
        "forward-start": wmlmc.ForwardStart(0.7, strike / spot),
        "cliquet": wmlmc.Cliquet((0, *DATES), -0.05, 0.08, 0.0, 0.15, spot),
        "variance-swap": wmlmc.VarianceSwap(0.04, (0, *DATES), cap=1.0),
        "adjusted-variance": wmlmc.VarianceSwap(0, (0, *DATES), cap=1, adjust_for_dividends=True),
        "lookback-floating": wmlmc.Lookback(),
        "lookback-floating-seasoned-put": wmlmc.Lookback(extremum=high, kind="put"),
        "lookback": wmlmc.Lookback(strike),
        "lookback-dates-put": wmlmc.Lookback(strike, 0.97 * spot, kind="put", monitoring=DATES),
    }
