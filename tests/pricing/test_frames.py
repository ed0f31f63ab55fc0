"""Results as pandas tables."""

import sys

import numpy as np
import pandas as pd
import pytest

import wmlmc
from wmlmc import GBM, Basket, European

MODEL = GBM(100, 0.2, rate=0.05)
PAIR = wmlmc.MultiGBM(pd.Series({"SPX": 100.0, "XYZ": 50.0}), [0.2, 0.3], 0.5)
BOOK = {"007": Basket(150, (1, 1)), "=1+1": Basket(50, (1, -1))}


def price(model, payoff, **options):
    return wmlmc.price(model, payoff, maturity=1, rmse=0.05, rng=1, threads=1, **options)


def test_one_price_is_one_row_and_heston_s_rho_is_not_the_greek():
    model = wmlmc.Heston(100, 0.04, 2, 0.04, 0.3, -0.5)
    result = wmlmc.price(
        model, European(100), maturity=1, rmse=0.5, rng=1, greeks="rho", sensitivities="rho"
    )
    (row,) = result.to_frame().to_dict("records")
    estimates = {"": result, "rho": result.greeks["rho"], "d_rho": result.sensitivities["rho"]}
    assert len(row) == 9
    for name, each in estimates.items():
        assert row[name or "value"] == each.value
        assert row[f"{name}_standard_error".lstrip("_")] == each.standard_error
        assert row[f"{name}_bias".lstrip("_")] == each.bias


@pytest.mark.parametrize(
    "payoff",
    [
        European([110, 90]),
        European([110, 90]) - European(120),
        wmlmc.Bermudan(European([110, 90], kind="put"), [0.5, 1]),
    ],
)
def test_strikes_are_the_index(payoff):
    result = price(MODEL, payoff)
    frame = result.to_frame()
    assert frame.index.name == "strike"
    assert frame["value"].to_dict() == dict(zip((110.0, 90.0), result.value, strict=True))


def test_a_book_keeps_its_labels_as_text_and_has_a_column_for_each_asset():
    result = price(PAIR, BOOK, greeks="delta", sensitivities="corr")
    frame, delta = result.to_frame(), result.greeks["delta"]
    assert frame.index.tolist() == ["007", "=1+1"]
    assert frame.loc["=1+1", "delta[XYZ]"] == delta.value[1, 1] < 0
    assert frame.loc["007", "delta[XYZ]_standard_error"] == delta.standard_error[1, 0]
    assert frame.loc["007", "d_corr[SPX, XYZ]"] > 0 > frame.loc["=1+1", "d_corr[SPX, XYZ]"]
    assert delta.to_frame().loc[("XYZ", "007"), "value"] == delta.value[1, 0]


def test_risks_of_the_total_are_not_taken_for_those_of_as_many_trades():
    result = price(PAIR, BOOK, greeks="delta", risk_of="total")
    frame = result.to_frame()
    assert frame.index.tolist() == ["007", "=1+1", "total"]
    assert frame["delta[XYZ]"].dropna().to_dict() == {"total": result.greeks["delta"].value[1]}
    assert frame["value"].sum() == result.value.sum()
    assert "delta[XYZ]" in str(result)


def test_a_curve_s_sensitivity_has_a_row_for_each_pillar():
    model = GBM(100, 0.2, wmlmc.Curve.from_zero_rates([0.5, 1], [0.02, 0.03]))
    risk = price(model, European(100), sensitivities="rate").sensitivities["rate"]
    assert risk.to_frame()["value"].to_dict() == dict(zip((0.5, 1), risk.value, strict=True))


def test_a_statistic_has_a_row_for_each_entry():
    result = price(MODEL, European(100), statistic=wmlmc.CDF([5, 10, 20]))
    np.testing.assert_array_equal(result.to_frame()["value"], result.value)


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    result = price(MODEL, European(100))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="to_frame needs pandas: pip install pandas"):
        result.to_frame()
