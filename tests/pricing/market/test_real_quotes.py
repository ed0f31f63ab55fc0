"""Real chains and tables fit with the defaults, and with no warning."""

import chains
import numpy as np
import pytest
import real_quotes
from oracles import assert_within_error

import wmlmc

pytestmark = pytest.mark.skipif(not real_quotes.FOLDER.exists(), reason="needs the real quotes")


def price(model, payoff, maturity, rmse):
    return wmlmc.price(model, payoff, maturity=maturity, rmse=rmse, rng=1, threads=1)


def test_the_raw_spx_chain():
    chain, model = real_quotes.spx()
    assert chains.repriced(model, chain).inside.mean() >= 0.98
    assert np.max(model.vols) < 20 * np.min(model.vols)
    assert 173.2 < price(model, wmlmc.European(6000, "put"), 322 / 365, 0.25).value < 175.8
    assert 197.0 < price(model, wmlmc.European(7600), 322 / 365, 0.25).value < 200.3


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("spx_1m_2018", 0.004),
        ("spx_vendor_2021", 0.001),
        ("dax_2002", 0.004),
        ("spx_2021", 1e-4),
        ("aapl_4d_2013", 0.003),
    ],
)
def test_published_tables(name, error):
    model = real_quotes.table_model(name)
    smiles = model.fit.smiles
    assert np.std((model.fit.vols - smiles.vols)[smiles.depths < 2]) < error
    assert np.max(model.vols) < 3
    assert ("worth too little" in model.fit.left_out) == (name == "spx_vendor_2021")


def test_a_barrier_on_a_steep_smile():
    model = real_quotes.table_model("spx_1m_2018")
    assert_within_error(
        price(model, wmlmc.Barrier(2630, 2479.94), 30 / 365, 0.0718), 71.817, 0.0718
    )


@pytest.mark.parametrize("strangle", ["smile", "market"])
@pytest.mark.parametrize("name", ["eurjpy", "audnzd"])
def test_currency_smiles(name, strangle):
    model = real_quotes.currency_model(name, strangle)
    assert model.fit.max_error < 1e-4
    if (name, strangle) == ("eurjpy", "smile"):
        call = wmlmc.European(model.fit.quotes.strikes[18])
        assert_within_error(price(model, call, 0.5, 2e-3), 1.344924, 2e-3)
