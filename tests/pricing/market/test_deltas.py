"""Currency smiles by delta, against QuantLib's strikes and the definitions of the quotes."""

import itertools

import chains
import numpy as np
import pandas as pd
import pytest

from wmlmc import LocalVol, Quotes

SMILES = {
    "s0": 150.0,
    "times": [0.1, 0.5, 2.0],
    "atm": [0.12, 0.11, 0.1],
    "risk_reversals": [[-0.02, -0.04], [-0.025, -0.048], [-0.03, -0.058]],
    "strangles": [[0.003, 0.011], [0.0035, 0.013], [0.004, 0.016]],
    "deltas": [0.25, 0.1],
    "rate": 0.005,
    "foreign_rate": 0.045,
    "strangle": "smile",
}


def quotes_of(**changes):
    return Quotes.from_deltas(**SMILES | changes)


@pytest.mark.parametrize(("adjusted", "strike"), [(False, 155.546232), (True, 154.618013)])
def test_the_strike_of_a_call(adjusted, strike):
    flat = {"times": [1], "atm": [0.11], "risk_reversals": [0], "strangles": [0], "deltas": [0.25]}
    assert quotes_of(**flat, premium_adjusted=adjusted).strikes[2] == pytest.approx(
        strike, abs=1e-6
    )


@pytest.mark.parametrize(
    ("adjusted", "delta_type", "atm_type"),
    list(
        itertools.product([False, True], ["spot", "forward"], ["delta-neutral", "forward", "spot"])
    ),
)
def test_every_convention_has_quantlibs_strikes(adjusted, delta_type, atm_type):
    ql = pytest.importorskip("QuantLib")
    quotes = quotes_of(premium_adjusted=adjusted, delta_type=delta_type, atm_type=atm_type)
    kind = getattr(
        ql.DeltaVolQuote, "Pa" * adjusted + {"spot": "Spot", "forward": "Fwd"}[delta_type]
    )
    middle = {"delta-neutral": "AtmDeltaNeutral", "forward": "AtmFwd", "spot": "AtmSpot"}[atm_type]
    assert quotes.vols[:5] == pytest.approx([0.151, 0.133, 0.12, 0.113, 0.111])
    for time, strikes, vols in zip(
        SMILES["times"], quotes.strikes.reshape(3, 5), quotes.vols.reshape(3, 5), strict=True
    ):
        expected, discounts = [], np.exp([-0.005 * time, -0.045 * time]).tolist()
        for delta in (-0.1, -0.25, 0, 0.25, 0.1):
            row = SMILES["times"].index(time)
            wing = [SMILES[x][row][abs(delta) == 0.1] for x in ("strangles", "risk_reversals")]
            vol = SMILES["atm"][row] + bool(delta) * (wing[0] + np.sign(delta) * wing[1] / 2)
            side = ql.Option.Put if delta < 0 else ql.Option.Call
            own = ql.BlackDeltaCalculator(side, kind, 150, *discounts, vol * time**0.5)
            at_the_money = getattr(ql.DeltaVolQuote, middle)
            expected.append(
                (own.strikeFromDelta(delta) if delta else own.atmStrike(at_the_money), vol)
            )
        np.testing.assert_allclose(np.column_stack([strikes, vols]), sorted(expected), rtol=1e-7)


def test_a_few_clean_quotes_are_taken_at_their_word():
    fit = LocalVol.from_quotes(150, quotes_of(), rate=0.005).fit
    assert fit.max_error < 2e-5
    assert "-delta" in fit.worst or "at-the-money" in fit.worst


def test_the_model_reprices_market_strangles():
    quotes = quotes_of(strangle="market")
    vols = quotes.vols.reshape(3, 5)
    np.testing.assert_allclose(vols[:, 3:] - vols[:, 1::-1], SMILES["risk_reversals"])
    fit = LocalVol.from_quotes(150, quotes, rate=0.005).fit
    # With no risk reversal, a smile's own options are the legs of the market strangles.
    legs = quotes_of(risk_reversals=np.zeros((3, 2)))
    sides, roots = np.tile([-1, -1, 0, 1, 1], 3), np.sqrt(legs.times)
    quoted, found = (
        chains.black(legs.forwards, legs.strikes, each * roots, sides).reshape(3, 5)
        for each in (legs.vols, fit.implied(legs.times, legs.strikes))
    )
    np.testing.assert_allclose(found + found[:, ::-1], quoted + quoted[:, ::-1], rtol=1e-3)
    assert abs(quotes.vols - quotes_of().vols).max() > 1e-3


def test_labels_gaps_and_conventions_by_expiry():
    tenors, expected = ["5W", "6M", "2Y"], quotes_of()
    frames = {
        name: pd.DataFrame(SMILES[name], tenors, columns).iloc[::-1, ::-1]
        for name, columns in (("risk_reversals", [25, 10]), ("strangles", [0.25, 0.1]))
    }
    labelled = quotes_of(atm=pd.Series(SMILES["atm"], tenors)[::-1], **frames)
    np.testing.assert_array_equal(labelled.strikes, expected.strikes)
    mixed = quotes_of(delta_type=pd.Series(["forward", "spot", "spot"], tenors[::-1]))
    np.testing.assert_array_equal(mixed.strikes[:10], expected.strikes[:10])
    np.testing.assert_array_equal(mixed.strikes[10:], quotes_of(delta_type="forward").strikes[10:])
    gap = np.where([[0, 1], [0, 0], [0, 0]], np.nan, SMILES["strangles"])
    for kind in ("smile", "market"):
        assert len(quotes_of(strangles=gap, strangle=kind, premium_adjusted=True)) == 13


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"deltas": [25, 10]}, "deltas must hold sizes between 0 and 0.5"),
        ({"atm": [12, 11, 10]}, "atm must.*percent"),
        (
            {"risk_reversals": np.full((3, 2), -2.0)},
            r"25-delta call.*risk_reversals\[0\]\[0\] = -2",
        ),
        ({"strangles": np.zeros((2, 3))}, r"strangles must have shape \(times, deltas\)"),
        ({"strangle": "broker"}, "strangle must be one of 'smile', 'market'"),
        ({"delta_type": ["spot"]}, "one for each of 3 times"),
        ({"atm": [0.12, 0.11, 1.5], "premium_adjusted": True}, "call at T = 2 has no strike"),
        ({"foreign_rate": 0.9}, "at T = 2 has no strike"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        quotes_of(**change)
