"""QuantLib and dal-python on the desk trades that they can price, given their steps and paths.

Both count whole days, so a year of 252 fixings becomes 252 days with time rescaled. Their Sobol
points are not scrambled, so a seed picks one of `STRIKES`, and the RMSE is over those.
"""

import math
from functools import cache

import dal
import numpy as np
import QuantLib as ql
from desk_trades import HESTON, SKEW, SUITE, THREE, TWENTY, autocallable
from frontier import Variant

import wmlmc

STRIKES = (1.0, 0.97, 1.03, 0.94, 1.06)
"""Times the trade's own; for the autocallable, times its prices."""
PATHS = tuple(2**power - 1 for power in range(8, 23, 2))
DAYS = 252
SPEED = 365 / DAYS
TODAY = ql.Date(1, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY
EXPIRY = ql.EuropeanExercise(TODAY + DAYS)


@cache
def truths(name):
    """By wmlmc, to half the trade's target, which is far beyond what a peer reaches."""
    trade = SUITE[name]
    if isinstance(trade.payoff, wmlmc.PathPayoff):
        payoffs = [
            wmlmc.PathPayoff(lambda prices, by=by: autocallable(by * prices), trade.payoff.dates)
            for by in STRIKES
        ]
    else:
        fields = vars(trade.payoff)
        payoffs = [
            type(trade.payoff)(**fields | {"strike": by * fields["strike"]}) for by in STRIKES
        ]
    options = {"rmse": trade.rmse / 2, "rng": 0}
    return [trade._replace(payoff=each).price(**options).value for each in payoffs]


def variants(name):
    def variant(library, settings, value):
        def error(paths, seed):
            which = seed % len(STRIKES)
            return value(STRIKES[which], paths) - truths(name)[which]

        return Variant(library, settings, error, PATHS, distinct_seeds=len(STRIKES))

    return [variant(*each) for each in ENTRIES.get(name, list)()]


def _flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, SPEED * rate, ql.Actual365Fixed()))


def _quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(float(value)))


def _black_scholes(spot, sigma, local=()):
    flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma * SPEED**0.5, ql.Actual365Fixed())
    volatility = ql.BlackVolTermStructureHandle(flat)
    return ql.GeneralizedBlackScholesProcess(
        _quote(spot), _flat(0), _flat(0.03), volatility, *local
    )


def heston_process():
    v0, kappa, theta, xi = (SPEED * getattr(HESTON, x) for x in ("v0", "kappa", "theta", "xi"))
    return ql.HestonProcess(_flat(0.03), _flat(0), _quote(100), v0, kappa, theta, xi, HESTON.rho)


def _call(strike):
    return ql.PlainVanillaPayoff(ql.Option.Call, strike)


def _quantlib(option, engine, process, **options):
    def value(by, paths):
        priced = option(by)
        priced.setPricingEngine(engine(process, "ld", requiredSamples=paths, seed=1, **options))
        return priced.NPV()

    return "QuantLib", ", ".join(["Sobol", *(f"{k}={v}" for k, v in options.items())]), value


def _asian(fixings):
    dates = [TODAY + DAYS // fixings * (k + 1) for k in range(fixings)]
    arithmetic = ql.Average.Arithmetic
    return lambda by: ql.DiscreteAveragingAsianOption(
        arithmetic, 0.0, 0, dates, _call(100 * by), EXPIRY
    )


def _heston_asian(fixings, steps):
    """The engine has no bridge. Its control's own formula takes seconds on daily fixings."""
    problem = _asian(fixings), ql.MCDiscreteArithmeticAPHestonEngine, heston_process()
    controls = (False, True) if fixings < 50 else (False,)
    return [
        _quantlib(*problem, timeSteps=steps, antitheticVariate=True, controlVariate=controlled)
        for controlled in controls
    ]


def _far_call():
    problem = (
        lambda by: ql.VanillaOption(_call(200 * by), EXPIRY),
        ql.MCEuropeanHestonEngine,
        heston_process(),
    )
    return [_quantlib(*problem, timeSteps=16, antitheticVariate=True)]


def up_and_out(by):
    return ql.BarrierOption(ql.Barrier.UpOut, 125, 0.0, _call(100 * by), EXPIRY)


def _dal(model, days, script):
    """`script(by)` has the text of each day's event."""
    today = dal.Date_(2025, 1, 1)
    dal.EvaluationDate_Set(today)

    def value(by, paths):
        product = dal.Product_New([today.AddDays(day) for day in days], script(by))
        return dal.MonteCarlo_Value(product, model, paths, "sobol", True, compiled=True)["PV"]

    return "dal-python", "Sobol, bridge, compiled script", value


def _daily_barrier():
    def script(by):
        watch = "IF spot() >= 125 THEN dead = 1 END"
        return [
            *[watch] * (DAYS - 1),
            f"{watch} call PAYS (1 - dead) * MAX(spot() - {100 * by}, 0)",
        ]

    problem = up_and_out, ql.MCBarrierEngine, _black_scholes(100, 0.2)
    model = dal.BSModelData_New(100, 0.2 * SPEED**0.5, 0.03 * SPEED, 0)
    return [
        _quantlib(*problem, timeSteps=DAYS, brownianBridge=True, isBiased=True),
        _dal(model, range(1, DAYS + 1), script),
    ]


def _local_asian():
    def script(by):
        add = "total = total + spot()"
        return [*[add] * (DAYS - 1), f"{add} call PAYS MAX(total / {DAYS} - {100 * by}, 0)"]

    # Dense, since dal interpolates in the log price.
    spots = np.arange(SKEW.spots[0], SKEW.spots[-1] + 1, 2.5).tolist()
    vols = (
        SPEED**0.5 * np.array([np.interp(spots, SKEW.spots, row) for row in SKEW.vols]).T
    ).tolist()
    times = [1e-9, 1 / SPEED]
    surface = ql.FixedLocalVolSurface(TODAY, times, spots, ql.Matrix(vols), ql.Actual365Fixed())
    surface.enableExtrapolation()
    process = _black_scholes(100, 0.2, [ql.LocalVolTermStructureHandle(surface)])
    base = dal.BSModelData_New(100, 0.2, 0.03 * SPEED, 0)
    grid = dal.LocalVolSurfaceData_New("skew", spots, times, dal.DoubleMatrix_(vols))
    return [
        _quantlib(_asian(DAYS), ql.MCDiscreteArithmeticAPEngine, process, brownianBridge=True),
        _dal(
            dal.BSLocalVolModelData_New("skew", "EQ[A]", "USD", "W", base, grid),
            range(1, DAYS + 1),
            script,
        ),
    ]


def _several(model, speed):
    names = [f"EQ[A{k}]" for k in range(len(model.s0))]
    vols = [sigma * math.sqrt(speed) for sigma in model.sigma]
    corr = dal.DoubleMatrix_([list(row) for row in model.corr])
    made = dal.CorrelatedBSModelData_New(names, model.s0, vols, [0] * len(vols), 0.03 * speed, corr)
    return made, [f"FIX({name})" for name in names]


def _basket():
    assets = [_black_scholes(*each) for each in zip(TWENTY.s0, TWENTY.sigma, strict=True)]
    process = ql.StochasticProcessArray(assets, ql.Matrix([list(row) for row in TWENTY.corr]))
    problem = (
        lambda by: ql.BasketOption(ql.AverageBasketPayoff(_call(100 * by), 20), EXPIRY),
        ql.MCEuropeanBasketEngine,
        process,
    )
    model, prices = _several(TWENTY, SPEED)
    total = " + ".join(prices)
    return [
        _quantlib(*problem, timeSteps=1, antitheticVariate=True),
        _dal(model, [DAYS], lambda by: [f"call PAYS MAX(({total}) / 20 - {100 * by}, 0)"]),
    ]


def _note():
    model, prices = _several(THREE, 365 / 360)

    def script(by):
        events = [
            f"worst = {by / 100} * MIN({', '.join(prices)}) "
            f"IF worst >= 1 THEN note PAYS (1 - dead) * {100 + 2 * quarter} dead = 1 END"
            for quarter in range(1, 13)
        ]
        events[0] = f"dead = 0 {events[0]}"  # the last variable to appear is the one priced
        last = " IF worst >= 0.7 THEN worst = 1 END note PAYS (1 - dead) * 100 * worst"
        return [*events[:-1], events[-1] + last]

    return [_dal(model, range(90, 1081, 90), script)]


ENTRIES = {
    "Heston Asian, 252 fixings": lambda: _heston_asian(252, 252),
    "Heston Asian, 12 fixings": lambda: _heston_asian(12, 48),
    "Heston call at 200": _far_call,
    "GBM up-and-out, daily": _daily_barrier,
    "Local volatility Asian, 252 fixings": _local_asian,
    "Basket of 20": _basket,
    "Worst-of autocallable": _note,
}


def formulas():
    """Where QuantLib needs no simulation: by trade, the method and a function that prices."""

    def by(option, engine):
        option.setPricingEngine(engine)
        return option.NPV()

    model = ql.HestonModel(heston_process())
    return {
        "Heston call at 200": (
            "Fourier integral",
            lambda: by(ql.VanillaOption(_call(200), EXPIRY), ql.AnalyticHestonEngine(model)),
        ),
        "Heston up-and-out, continuous": (
            "PDE, 100 x 400 x 100",
            lambda: by(up_and_out(1.0), ql.FdHestonBarrierEngine(model, 100, 400, 100, 10)),
        ),
    }
