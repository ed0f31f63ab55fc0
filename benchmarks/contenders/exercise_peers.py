"""The regression engines of QuantLib and dal-python. They count days, so time is rescaled."""

import math

import dal
import QuantLib as ql
from frontier import Variant

PATHS = tuple(2**power for power in range(10, 23, 2))
DAYS_APART = 5
TODAY = ql.Date(1, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY


def variants(trade):
    """For a put on one asset, or a max-call on several alike."""
    model, speed = trade.model, trade.maturity * 365 / (DAYS_APART * trade.dates)
    spots = model.initial_prices
    market = spots, model.volatility() * math.sqrt(speed), model.rate * speed
    market += (model.dividends[0] * speed,)

    def variant(library, settings, value):
        return Variant(library, settings, lambda *run: value(*run) - trade.truth, PATHS)

    orders, degrees = ((4,), (3, 6)) if len(spots) == 1 else ((3,), (3,))
    return [
        *(variant("QuantLib", f"order {k}", _quantlib(trade, market, k)) for k in orders),
        *(variant("dal-python", f"degree {k}", _dal(trade, market, k)) for k in degrees),
    ]


def _quantlib(trade, market, order):
    """Antithetic, with the European as a control where the engine has one."""
    spots, sigma, rate, dividend = market
    basis = ql.Actual365Fixed()
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, basis)) for x in (dividend, rate)
    ]
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, basis)
    )
    processes = [
        ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vol)
        for spot in spots
    ]
    exercise = ql.AmericanExercise(TODAY, TODAY + DAYS_APART * trade.dates)

    def value(paths, seed):
        options = {
            "timeSteps": trade.dates,
            "antitheticVariate": True,
            "requiredSamples": paths,
            "nCalibrationSamples": paths // 4,
            "polynomOrder": order,
            "seed": seed,
        }
        if len(spots) == 1:
            payoff = ql.PlainVanillaPayoff(ql.Option.Put, trade.payoff.strike)
            option = ql.VanillaOption(payoff, exercise)
            engine = ql.MCAmericanEngine(processes[0], "pr", controlVariate=True, **options)
        else:
            payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, trade.payoff.strike))
            corr = ql.Matrix([list(row) for row in trade.model.corr])
            option = ql.BasketOption(payoff, exercise)
            process = ql.StochasticProcessArray(processes, corr)
            engine = ql.MCAmericanBasketEngine(process, "pr", **options)
        option.setPricingEngine(engine)
        return option.NPV()

    return value


def _dal(trade, market, degree):
    """Shifted Sobol points on a bridge. It takes three features: here the highest prices."""
    spots, sigma, rate, dividend = market
    today, strike = dal.Date_(2025, 1, 1), trade.payoff.strike
    dal.EvaluationDate_Set(today)
    dates = [today.AddDays(DAYS_APART * (k + 1)) for k in range(trade.dates)]
    if len(spots) == 1:
        model = dal.BSModelData_New(spots[0], sigma, rate, dividend)
        product = dal.Product_New(dates, [f"EXERCISE MAX({strike} - spot(), 0)"] * len(dates))
    else:
        names, count = [f"EQ[A{k}]" for k in range(len(spots))], len(spots)
        corr = dal.DoubleMatrix_([list(row) for row in trade.model.corr])
        model = dal.CorrelatedBSModelData_New(
            names, spots, [sigma] * count, [dividend] * count, rate, corr
        )
        ranks = ["first", "second", "third"][:count]
        event = "first = 0 second = 0 third = 0 "
        for name in names:
            event += (
                f"x = FIX({name}) third = MAX(third, MIN(second, x)) "
                "second = MAX(second, MIN(first, x)) first = MAX(first, x) "
            )
        settings = dal.ScriptProductSettings_(regression_features=[f"VAR[{x}]" for x in ranks])
        events = [f"{event} EXERCISE MAX(first - {strike}, 0)"] * len(dates)
        product = dal.Product_New(dates, events, settings=settings)

    def value(paths, seed):
        simulation = dal.MonteCarloSettings_(
            use_bb=True,
            compiled=True,
            lsmc_basis_degree=degree,
            lsmc_training_paths=paths,
            lsmc_rqmc_replicates=2,
            lsmc_training_seed=seed,
            lsmc_pricing_seed=seed,
        )
        return dal.MonteCarlo_ValueWithSettings(product, model, paths // 2, simulation=simulation)[
            "PV"
        ]

    return value
