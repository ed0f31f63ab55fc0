"""pandas arguments are matched by label."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import wmlmc

pd = pytest.importorskip("pandas")

NAMES = ["A", "B", "C"]
SPOTS = pd.Series([100, 50, 20], NAMES)
VOLS = pd.Series([0.1, 0.3, 0.6], NAMES)
YIELDS = pd.Series([0.01, 0.02, 0.03], NAMES)
WEIGHTS = pd.Series([0.5, 0.6, 1], NAMES)
CORR = pd.DataFrame([[1, 0.8, 0.1], [0.8, 1, -0.2], [0.1, -0.2, 1]], NAMES, NAMES)
PLAIN = wmlmc.MultiGBM(SPOTS.values, VOLS.values, CORR.values, rate=0.05)
MIXED_CORR = CORR.loc[["B", "C", "A"], ["C", "B", "A"]]
MIXED = wmlmc.MultiGBM(SPOTS, VOLS[["C", "A", "B"]], MIXED_CORR, rate=0.05)
SURFACE = pd.DataFrame([[0.3, 0.2, 0.1], [0.35, 0.25, 0.15], [0.4, 0.3, 0.2]])
TIMES, LEVELS = [0.1, 0.5, 1.0], [80, 100, 120]


def basket(model, weights, **options):
    return wmlmc.PathHierarchy(model, wmlmc.Basket(100, weights), maturity=1, **options)


def test_a_basket_in_four_orders():
    mixed, plain = (
        wmlmc.estimate(basket(model, weights, greeks="delta"), rmse=3e-3, rng=1)
        for model, weights in ((MIXED, WEIGHTS[::-1]), (PLAIN, WEIGHTS.values))
    )
    assert mixed.value == plain.value == pytest.approx(9.42, abs=0.015)
    assert mixed.greeks["delta"].value.tolist() == plain.greeks["delta"].value.tolist()


def test_labels_survive_pickles_bumps_and_replace():
    assert PLAIN.labels is None
    for model in (
        pickle.loads(pickle.dumps(MIXED)),
        MIXED.with_spot(1, 1).with_volatility(0.1, 2).with_rate(0.1),
        replace(MIXED, rate=0),
    ):
        assert model.labels == ("A", "B", "C")
    assert replace(MIXED, dividend=YIELDS[::-1]).dividend == (0.01, 0.02, 0.03)
    turned = replace(MIXED, s0=SPOTS[::-1])
    assert (turned.sigma, turned.corr[0]) == ((0.6, 0.3, 0.1), (1, -0.2, 0.1))
    payoff = pickle.loads(pickle.dumps(replace(wmlmc.Basket(100, WEIGHTS[::-1]), strike=90)))
    assert payoff.matched_to(MIXED).weights == (0.5, 0.6, 1)


def test_an_sde_matches_its_correlations():
    model = wmlmc.SDE(SPOTS, lambda x, t: x, lambda x, t: x, corr=MIXED_CORR)
    assert model.corr == PLAIN.corr
    assert model.with_spot(1, 2).labels == ("A", "B", "C")


def test_what_has_no_labels_is_read_by_position():
    numbered = pd.DataFrame(CORR.values), pd.DataFrame(CORR.values[::-1, ::-1], columns=NAMES[::-1])
    for corr in numbered:
        assert wmlmc.MultiGBM(SPOTS, pd.Series(VOLS.values), corr, rate=0.05) == PLAIN
    by_number = pd.Series(SPOTS.values), pd.Series(VOLS.values)[::-1]
    model = wmlmc.MultiGBM(*by_number, CORR.values, rate=0.05)
    assert model == PLAIN
    for each in (model, PLAIN):
        assert basket(each, WEIGHTS[::-1]).payoff.weights == (1, 0.6, 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: replace(MIXED, sigma=VOLS.rename({"C": "D"})),
            r"sigma .*\['C'\] and adds \['D'\]",
        ),
        (lambda: replace(MIXED, corr=CORR.iloc[:, :2]), r"corr .*labels as s0.*lacks \['C'\]"),
        (lambda: basket(MIXED, WEIGHTS[:2]), r"weights .*labels as s0.*lacks \['C'\]"),
        (lambda: basket(MIXED, WEIGHTS[[*NAMES, "A"]]), "must not repeat a label"),
    ],
)
def test_labels_that_differ_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_checkpoint_tells_the_same_numbers_under_other_labels_apart(tmp_path):
    wmlmc.Estimator(basket(MIXED, WEIGHTS)).save(tmp_path / "run")
    assert wmlmc.Estimator.load(tmp_path / "run", basket(MIXED, WEIGHTS[::-1])).cost == 0
    relabelled = WEIGHTS.set_axis(NAMES[::-1])
    assert wmlmc.Basket(100, relabelled) != wmlmc.Basket(100, WEIGHTS)
    other_model = wmlmc.MultiGBM(SPOTS.set_axis(NAMES[::-1]), VOLS.values, CORR.values, rate=0.05)
    for other in (basket(MIXED, relabelled), basket(other_model, WEIGHTS)):
        with pytest.raises(wmlmc.CheckpointError, match=r"another problem.*weights"):
            wmlmc.Estimator.load(tmp_path / "run", other)


@pytest.mark.parametrize("rows", [TIMES, np.float32(TIMES), ["1M", "6M", "1Y"], range(3)])
@pytest.mark.parametrize("columns", [LEVELS, list(map(str, LEVELS))])
def test_a_surface_is_read_by_its_labels(rows, columns):
    table = SURFACE.set_axis(rows).set_axis(columns, axis=1).iloc[:, [2, 0, 1]]
    if isinstance(rows[0], float | np.floating):
        table = table.iloc[::-1]
    expected = wmlmc.LocalVol(100, TIMES, LEVELS, SURFACE.values)
    assert wmlmc.LocalVol(100, TIMES, LEVELS, table) == expected
    assert wmlmc.LocalVol(100, TIMES, LEVELS, table.T) == expected


def test_a_surface_in_other_units_and_out_of_order_is_questioned():
    with pytest.warns(wmlmc.InputWarning, match="by position.*not the times"):
        wmlmc.LocalVol(100, TIMES, LEVELS, SURFACE.set_axis([365, 182, 36]))


def test_a_curve_is_read_by_its_labels():
    rates = pd.Series([0.03, 0.02, 0.01], TIMES[::-1])
    assert wmlmc.PiecewiseConstant(TIMES, rates).values == (0.01, 0.02, 0.03)
