"""Fits to quotes: real chains and tables, synthetic chains of known truth, and Heston's model.

Targets: the raw SPX chain is read and fitted in under 3 s, with 98% of its quotes within two
deviations inside bid and ask; a barrier on a real surface takes about a second; and
`Heston.from_quotes` is at least as fast as QuantLib's calibration.
"""

import statistics
from functools import partial

import chains
import numpy as np
import real_quotes
from harness import interleaved, parser, print_table, timed

import wmlmc


def synthetic(first_seed, count):
    rows = []
    for kind in chains.KINDS:
        found = []
        for seed in range(first_seed, first_seed + count):
            rng = np.random.default_rng(seed)
            exchange = chains.draw_exchange(kind, rng)
            chain = exchange.chain(rng)
            seconds, model = timed(partial(exchange.fitted, chain))
            found.append([*chains.judged(model, chain), seconds])
        inside, errors, seconds = np.transpose(found)
        shares = f"{inside.mean():.2%}", f"{inside.min():.2%}"
        rows.append([kind, *shares, errors.mean(), errors.max(), np.median(seconds)])
    headings = ["chain", "inside", "least", "error, half spreads", "most", "seconds"]
    print_table(f"{count} synthetic chains of each kind", headings, rows)


def real(repeats):
    runs = [timed(real_quotes.spx) for _ in range(repeats)]
    chain, model = runs[0][1]
    near, seconds = chains.repriced(model, chain), statistics.median(x for x, _ in runs)
    print(f"SPX chain: {seconds:.2f} s; {near.inside.mean():.2%} of {len(near)} near quotes inside")
    print(model.fit, end="\n\n")
    makers = {name: partial(real_quotes.table_model, name) for name in real_quotes.read("tables")}
    for name in real_quotes.read("fx"):
        for kind in ("smile", "market"):
            makers[f"{name}, {kind} strangles"] = partial(real_quotes.currency_model, name, kind)
    rows = []
    for name, make in makers.items():
        seconds, fitted = timed(make)
        fit = fitted.fit
        rows.append([name, fit.used.sum(), seconds, 1e4 * fit.rms_error, np.max(fitted.vols)])
    print_table("Tables", ["quotes", "used", "seconds", "rms, bp", "highest local vol"], rows)
    trades(model)


def trades(spx):
    """Each is also priced on a smooth surface of the same level, expiries and strikes."""
    month, rows = real_quotes.table_model("spx_1m_2018"), []
    for name, model, payoff, maturity, options in (
        ("30-day down-and-out", month, wmlmc.Barrier(2630, 2479.94), 30 / 365, {"rmse": 0.0718}),
        ("SPX 6-month down-and-out", spx, wmlmc.Barrier(7000, 6300), 0.5, {"rmse": 0.3}),
        ("SPX put", spx, wmlmc.European(6000, "put"), 322 / 365, {"rmse": 0.17}),
        (
            "SPX put, vegas by quote",
            spx,
            wmlmc.European(6000, "put"),
            322 / 365,
            {"rmse": 0.5, "sensitivities": "vols"},
        ),
    ):
        run = partial(wmlmc.price, payoff=payoff, maturity=maturity, rng=1, threads=1, **options)
        (seconds, result), (smooth, _) = (timed(partial(run, x)) for x in (model, smoothed(model)))
        rows.append([name, f"{result.value:.2f}", seconds, smooth])
    print_table("Trades", ["trade", "value", "seconds", "on a smooth surface"], rows)


def smoothed(model):
    smiles = model.fit.smiles
    totals = chains.ssvi_variance(smiles.by_quote(smiles.widths) ** 2, smiles.moneyness, -0.7, 1.0)
    strikes = model.fit.market.forwards(smiles.times) * np.exp(smiles.moneyness)
    quotes = wmlmc.Quotes(smiles.times, strikes, np.sqrt(totals / smiles.times))
    return wmlmc.LocalVol.from_quotes(model.s0, quotes, rate=model.rate, dividend=model.dividend)


def quantlib_heston(ql, s0, quotes, rate, dividend):
    """Its root-mean-square error, after the calibration of QuantLib's own examples."""
    today, counter = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, counter)) for x in (rate, dividend)
    ]
    variance = float(np.median(quotes.vols)) ** 2
    spot = ql.QuoteHandle(ql.SimpleQuote(s0))
    model = ql.HestonModel(ql.HestonProcess(*curves, spot, variance, 1.0, variance, 0.5, -0.5))
    engine, helpers = ql.AnalyticHestonEngine(model), []
    for time, strike, vol in zip(quotes.times, quotes.strikes, quotes.vols, strict=True):
        term, quote = ql.Period(round(365 * time), ql.Days), ql.QuoteHandle(ql.SimpleQuote(vol))
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(
            ql.HestonModelHelper(term, ql.NullCalendar(), s0, strike, quote, *curves, error)
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))


def heston(repeats):
    import QuantLib

    def own(s0, quotes, rate, dividend):
        return wmlmc.Heston.from_quotes(s0, quotes, rate=rate, dividend=dividend).fit.rms_error

    cases, rows = {"35 smooth": (100, chains.power_law_quotes(), 0.03, 0.01)}, []
    if real_quotes.FOLDER.exists():
        table = real_quotes.read("tables")["spx_2021"]
        times, strikes = np.meshgrid(table["times"], table["strikes"], indexing="ij")
        quotes = wmlmc.Quotes(times.ravel(), strikes.ravel(), np.ravel(table["vols"]))
        cases["63 of SPX"] = table["spot"], quotes, table["rate"], table["dividend"]
    for name, case in cases.items():
        fits = {"wmlmc": partial(own, *case), "QuantLib": partial(quantlib_heston, QuantLib, *case)}
        seconds = interleaved(fits, repeats)
        rows += [[name, x, statistics.median(seconds[x]), 1e4 * fit()] for x, fit in fits.items()]
    print_table("Heston", ["quotes", "by", "seconds", "rms, bp"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=2000, help="the first synthetic chain's")
    given = options.parse_args()
    synthetic(given.seed, 2 if given.quick else 20)
    if real_quotes.FOLDER.exists():
        real(1 if given.quick else 5)
    else:
        print(f"There are no real quotes in {real_quotes.FOLDER}.\n")
    heston(1 if given.quick else 9)
