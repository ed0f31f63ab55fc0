"""Long tables and chains of prices, against the smiles that they were drawn from."""

import io
import pickle
from dataclasses import replace

import chains
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import wmlmc
from wmlmc import LocalVol, Quotes

TIMES, STRIKES = (x.ravel() for x in np.meshgrid([0.25, 1.0, 2.0], np.arange(80.0, 121, 5)))
FORWARDS = 100 * np.exp(0.02 * TIMES)
VOLS = np.sqrt(chains.ssvi_variance(0.04 * TIMES, np.log(STRIKES / FORWARDS), -0.6, 0.8) / TIMES)
MIDDLE = 13
"""The quote at one year and 100."""


def fitted(quotes, **options):
    return LocalVol.from_quotes(100, quotes, rate=0.03, **options)


def clean_chain():
    frames = []
    for kind, side in (("call", 1), ("put", -1)):
        prices = np.exp(-0.03 * TIMES) * chains.black(FORWARDS, STRIKES, VOLS * TIMES**0.5, side)
        columns = {"time": TIMES, "strike": STRIKES, "kind": kind}
        frames.append(pd.DataFrame({**columns, "bid": prices - 0.01, "ask": prices + 0.01}))
    return pd.concat(frames, ignore_index=True)


def from_prices(chain, **options):
    return Quotes.from_prices(*(chain[name] for name in chain.columns[:5]), rate=0.03, **options)


@pytest.mark.parametrize("kind", chains.KINDS)
def test_a_noisy_chain_gives_back_its_smiles(kind):
    rng = np.random.default_rng(7)
    exchange = chains.draw_exchange(kind, rng)
    chain = exchange.chain(rng)
    model = exchange.fitted(chain)
    inside, error = chains.judged(model, chain)
    assert inside >= 0.98
    assert error < 0.45  # a mid's own error is 0.46 half spreads
    assert sum(model.fit.left_out.values()) + model.fit.used.sum() == len(chain)
    rows = chains.repriced(model, chain[chain.fresh]).sort_values(["time", "price"])
    for row in rows.groupby("time").tail(1).iloc[[0, -1]].itertuples():
        option, rmse = wmlmc.European(row.strike, row.kind), (row.ask - row.bid) / 10
        result = wmlmc.price(model, option, maturity=row.time, rmse=rmse, rng=1, threads=1)
        assert result.value == pytest.approx(row.price, abs=4 * rmse)


def test_clean_smiles_of_jumps_are_not_tamed_away():
    price = chains.with_event(chains.merton(0.25, 1.0, -0.1, 0.15), 0.02, 0.06)
    exchange = chains.Exchange(100, 0.03, 0.03, price, (4, 11, 32), 15, 1e-12, 1e-9)
    chain = exchange.chain(np.random.default_rng(3), stale=0)
    fit = exchange.fitted(chain.assign(bid=chain.value, ask=chain.value)).fit
    assert abs(fit.vols - fit.smiles.vols)[fit.smiles.depths < 2].max() < 2e-4


def test_high_volatilities_raise_no_question_of_percent():
    vols = np.sqrt(chains.ssvi_variance(9 * TIMES / 50, np.log(STRIKES / 100), 0, 1.3) * 50 / TIMES)
    model = fitted(Quotes(TIMES / 50, STRIKES, vols))
    assert np.max(model.vols) > 5
    assert replace(model, rate=0.03).fit is model.fit


def test_other_expiries_settle_a_forward_that_two_pairs_dispute():
    chain = clean_chain()
    chain = chain[(chain.time != 1) | chain.strike.isin([100, 110])].copy()
    chain.loc[MIDDLE, ["bid", "ask"]] += 1.5
    quotes = from_prices(chain)
    np.testing.assert_allclose(quotes.forwards, 100 * np.exp(0.02 * quotes.times))


def test_times_that_differ_by_row_are_refused_quickly():
    with pytest.raises(ValueError, match="at most 200 expiries, got 5000"):
        Quotes(np.linspace(1, 1.001, 5000), 100, 0.2)
    assert len(np.unique(Quotes([0.1 + 0.2, 0.3], [90, 100], 0.2).times)) == 1


def test_faulty_rows_are_left_out_and_counted():
    chain, puts = clean_chain(), len(TIMES)
    chain.loc[[0, 1], "bid"] = 0.0, np.nan
    chain.loc[2, ["bid", "ask"]] = chain.ask[2], chain.bid[2]
    chain.loc[[4, 7, puts + 8], ["bid", "ask"]] += (
        3.0  # two calls in the money, and a put out of it
    )
    chain.loc[len(chain)] = 0.0, 100.0, "call", 1.0, 2.0
    chain.loc[len(chain)] = 3.0, 100.0, "call", 15.0, 16.0
    quotes = from_prices(chain)
    faults = {"one-sided": 2, "crossed": 1, "stale": 4, "expired": 1, "with no forward": 1}
    assert quotes.left_out == faults | {"in the money": 21}  # the stale put takes its call along
    np.testing.assert_allclose(quotes.forwards, FORWARDS[quotes.rows % puts], rtol=1e-12)
    np.testing.assert_allclose(quotes.vols, VOLS[quotes.rows % puts], rtol=1e-9)
    report = str(pickle.loads(pickle.dumps(fitted(quotes))).fit)
    assert "100.0% inside bid and ask" in report
    assert "2 one-sided, 1 crossed" in report
    assert "the worst is row " in report


def test_settlement_prices_and_given_forwards():
    chain = clean_chain()
    chain["bid"] = chain["ask"] = (chain.bid + 0.01).round(3)
    calls = from_prices(chain[chain.kind == "call"], forwards=FORWARDS)
    for quotes in (from_prices(chain), calls):
        found = fitted(quotes).fit.implied(TIMES, STRIKES)
        np.testing.assert_allclose(found[9:18], VOLS[9:18], atol=3e-4)
    assert len(from_prices(chain)) == len(TIMES)
    with pytest.raises(ValueError, match="27 with no forward"):
        from_prices(chain[chain.kind == "call"])


def test_a_file_as_a_spreadsheet_saves_it():
    chain = clean_chain().astype(object)
    chain.loc[3, "bid"], chain["kind"] = "-", chain.kind.map({"call": " C", "put": "Put "})
    saved = pd.read_csv(io.StringIO(chain.to_csv(index=False) + ",,,,\n"))
    quotes = from_prices(saved)
    assert quotes.left_out == {"empty": 1, "one-sided": 1, "in the money": 26}
    np.testing.assert_allclose(quotes.vols, VOLS[quotes.rows % len(TIMES)], rtol=1e-9)
    saved.loc[5, "bid"] = "1,234.5"
    with pytest.raises(TypeError, match=r"bid\[5\].*'1,234.5'.*thousands"):
        from_prices(saved)


def test_columns_are_paired_by_their_labels():
    chain = clean_chain().rename(index=lambda row: f"option {row}")
    expected = from_prices(chain).vols
    columns = {"times": chain.time, "strikes": chain.strike, "kinds": chain.kind}
    columns |= {"bid": chain.bid, "ask": chain.ask}
    for name in list(columns)[1:]:
        reflected = columns | {name: columns[name][::-1]}
        np.testing.assert_array_equal(Quotes.from_prices(**reflected, rate=0.03).vols, expected)
    table = pd.DataFrame({"t": TIMES, "k": STRIKES, "v": VOLS, "f": FORWARDS}, chain.index[:27])
    quotes = Quotes(table.t, table.k, table.v[::-1], forwards=table.f[::-1])
    np.testing.assert_array_equal([quotes.vols, quotes.forwards], [VOLS, FORWARDS])
    with pytest.raises(ValueError, match="same labels"):
        Quotes(table.t[1:], table.k[1:], table.v[:-1])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"kind": "future"}, ValueError, r"'future' at kinds\[0\]"),
        ({"kind": lambda x: x.kind[::-1].to_numpy()}, ValueError, "parity.*kinds right"),
        ({"bid": lambda x: x.bid / 100, "ask": lambda x: x.ask / 100}, ValueError, "currency"),
        ({"time": lambda x: 365 * x.time}, ValueError, "times must be in years"),
        ({"time": pd.Timestamp("2030-01-01")}, TypeError, "Give times in years"),
        ({"time": pd.Timedelta(days=30)}, TypeError, "Give times in years"),
        ({"time": "2030-01-01"}, TypeError, "Give times in years"),
        ({"strike": lambda x: x.strike.where(x.index != 4)}, ValueError, r"nan at strikes\[4\]"),
        ({"strike": -1.0}, ValueError, "strikes must hold numbers > 0"),
        ({"time": lambda x: x.time / 3650}, ValueError, "prices such as.*Are the times in years"),
        ({"bid": 0.0}, ValueError, "54 one-sided"),
        ({"ask": np.inf}, ValueError, "ask must hold finite"),
    ],
)
def test_chains_that_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        from_prices(clean_chain().assign(**change))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({}, TypeError, "needs vols"),
        ({"vols": VOLS, "bid": VOLS}, TypeError, "both bid and ask"),
        ({"vols": VOLS[1:]}, ValueError, "lengths.*'vols': 26"),
        ({"vols": VOLS.reshape(9, 3)}, ValueError, "vols must be a column"),
        ({"bid": 100 * VOLS, "ask": 101 * VOLS}, ValueError, "bid must.*percent"),
        ({"vols": VOLS, "forwards": STRIKES}, ValueError, "forwards must agree"),
        ({"vols": VOLS, "forwards": 100 * FORWARDS}, ValueError, "s0 must be the spot"),
    ],
)
def test_tables_that_are_refused(given, error, message):
    with pytest.raises(error, match=message):
        fitted(Quotes(TIMES, STRIKES, **given))


def test_order_and_form_do_not_matter():
    order = np.random.default_rng(1).permutation(len(TIMES))
    long = fitted(Quotes(TIMES[order], STRIKES[order], VOLS[order]), dividend=0.01)
    grid = TIMES[:3], STRIKES[::3], VOLS.reshape(9, 3).T
    assert long == LocalVol.from_implied(100, *grid, rate=0.03, dividend=0.01)
    np.testing.assert_allclose(long.fit.fitted, VOLS[order], atol=1e-4)


def test_forwards_imply_the_dividend_or_question_it():
    quotes = Quotes(TIMES, STRIKES, VOLS, forwards=FORWARDS)
    assert fitted(quotes).dividend.forwards == pytest.approx([0.01] * 3)
    assert fitted(quotes, dividend=0.01).dividend == 0.01
    with pytest.warns(wmlmc.InputWarning, match="forward of 106.184 at T = 2.*104.081"):
        fitted(quotes, dividend=0.0)


def test_a_quote_matters_by_its_spread():
    vols, halves = VOLS.copy(), np.full(len(VOLS), 5e-4)
    vols[MIDDLE], halves[MIDDLE] = VOLS[MIDDLE] + 0.02, 0.03
    fit = fitted(Quotes(TIMES, STRIKES, bid=vols - halves, ask=vols + halves), dividend=0.01).fit
    np.testing.assert_allclose(fit.fitted, VOLS, atol=2e-4)
    assert not fit.outside.any()


@pytest.mark.parametrize(("shift", "left_out"), [(0.003, {}), (0.05, {"stale": 1})])
def test_a_stale_quote_is_counted_and_bends_nothing(shift, left_out):
    vols = VOLS + shift * (np.arange(len(VOLS)) == MIDDLE)
    fit = fitted(Quotes(TIMES, STRIKES, bid=vols - 3e-4, ask=vols + 3e-4), dividend=0.01).fit
    assert fit.left_out == left_out
    assert np.flatnonzero(fit.outside | ~fit.used).tolist() == [MIDDLE]
    np.testing.assert_allclose(fit.fitted, VOLS, atol=3e-4)


def test_arbitrage_in_much_of_a_table_is_refused_in_its_own_numbers():
    quotes = Quotes(1.0, [95, 100, 105], bid=[0.19, 0.25, 0.19], ask=[0.2, 0.26, 0.2])
    with pytest.raises(ValueError, match=r"butterfly.*bid\[1\] / ask\[1\] = 0.25 / 0.26"):
        fitted(quotes)


def test_a_long_table_has_a_vega_a_quote():
    order = np.random.default_rng(2).permutation(len(TIMES))
    vols = np.where(order == 0, np.nan, VOLS[order])
    model = fitted(Quotes(TIMES[order], STRIKES[order], vols), dividend=0.01, noise=1e-3)
    options = {"maturity": 1, "sensitivities": "vols", "rmse": 3e-3, "rng": 1, "threads": 1}
    found = wmlmc.price(model, wmlmc.European(100), **options).sensitivities["vols"]
    vega = 100 * np.exp(-0.01) * norm.pdf(0.02 / VOLS[MIDDLE] + VOLS[MIDDLE] / 2)
    assert found.value[order == 0] == 0
    assert order[found.value.argmax()] == MIDDLE
    by_expiry = [found.value[TIMES[order] == time].sum() for time in TIMES[:3]]
    assert by_expiry == pytest.approx([0, vega, 0], abs=0.6)  # their deviation over seeds is 0.12
    assert found.to_dict()["labels"][0][found.value.argmax()] == "T=1 K=100"


def test_the_surface_moves_with_a_quote_as_a_new_fit_would():
    def surface(shift):
        vols = VOLS + shift * (np.arange(len(VOLS)) == MIDDLE)
        return fitted(Quotes(TIMES, STRIKES, vols), dividend=0.01, noise=1e-3)

    model, places = surface(0.0), (TIMES[:3], STRIKES[::3])
    moved = np.log(surface(1e-4).at(*places) / surface(-1e-4).at(*places)) / 2e-4
    expected = [np.interp(places[1], model.spots, row) for row in model.fit.change(MIDDLE)]
    np.testing.assert_allclose(moved, expected, atol=0.1 * abs(moved).max())


def test_the_figure_shows_spreads_and_what_was_left_out():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    chain = clean_chain()
    chain.loc[len(TIMES) + 8, ["bid", "ask"]] += 3.0
    model = fitted(from_prices(chain))
    figure = model.plot()
    assert "2 stale, 26 in the money" in figure.get_suptitle()
    bars, dots, stale_bars, crosses = figure.axes[0].collections
    assert len(bars.get_segments()) == len(dots.get_offsets()) == 26
    assert len(stale_bars.get_segments()) == len(crosses.get_offsets()) == 1
    assert len(model.fit.plot().axes) == 2
    pyplot.close("all")
