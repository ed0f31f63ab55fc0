"""pandas arguments are matched by label."""

import inspect
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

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
        MIXED.with_assets({2: MIXED.assets[2].with_volatility(0.1)}).changed("rate", abs),
        replace(MIXED, rate=0),
    ):
        assert model.labels == ("A", "B", "C")
    assert replace(MIXED, dividend=YIELDS[::-1]).dividend == (0.01, 0.02, 0.03)
    reflected = replace(MIXED, s0=SPOTS[::-1])
    assert (reflected.sigma, reflected.corr[0]) == ((0.6, 0.3, 0.1), (1, -0.2, 0.1))
    payoff = pickle.loads(pickle.dumps(replace(wmlmc.Basket(100, WEIGHTS[::-1]), strike=90)))
    assert payoff.matched_to(MIXED).weights == (0.5, 0.6, 1)


def test_an_sde_matches_its_correlations():
    model = wmlmc.SDE(SPOTS, lambda x, t: x, lambda x, t: x, corr=MIXED_CORR)
    assert model.corr == PLAIN.corr
    assert model.with_assets({2: model.assets[0]}).labels == ("A", "B", "C")


def test_what_has_no_labels_is_read_by_position():
    numbered = pd.DataFrame(CORR.values), pd.DataFrame(CORR.values[::-1, ::-1], columns=NAMES[::-1])
    for corr in numbered:
        assert wmlmc.MultiGBM(SPOTS, pd.Series(VOLS.values), corr, rate=0.05) == PLAIN
    by_number = pd.Series(SPOTS.values), pd.Series(VOLS.values)[::-1]
    with pytest.warns(wmlmc.InputWarning, match="sigma and s0 have the same row numbers"):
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


@pytest.mark.parametrize("columns", [[0.8, 1.0, 1.2], [("vol", level) for level in LEVELS]])
def test_a_surface_may_be_labelled_in_other_units(columns):
    table = SURFACE.set_axis([36, 182, 365]).set_axis(pd.Index(columns), axis=1).iloc[::-1, ::-1]
    expected = wmlmc.LocalVol(100, TIMES, LEVELS, SURFACE.values)
    assert wmlmc.LocalVol(100, TIMES, LEVELS, table) == expected


@pytest.mark.parametrize("columns", [[90, 110, 130], [80.0, 100.0, 121.0], ["70", "100", "120"]])
@pytest.mark.parametrize("build", [wmlmc.LocalVol, wmlmc.LocalVol.from_implied])
def test_prices_that_contradict_the_call_are_refused(build, columns):
    table = SURFACE.set_axis(TIMES).set_axis(columns, axis=1)
    for given in (table, table.T):
        with pytest.raises(ValueError, match=r"vols must have labels that agree with s"):
            build(100, TIMES, LEVELS, given)


def test_a_sorted_frame_does_not_reverse_a_curve():
    frame = pd.DataFrame({"t": [3.0, 2, 1, 0], "r": [0.04, 0.03, 0.02, 0.01]}).sort_values("t")
    model = wmlmc.GBM(100, 0.2, rate=wmlmc.Curve.from_zero_rates(frame.t, frame.r))
    result = wmlmc.price(model, wmlmc.European(100), maturity=3, rmse=0.01, rng=1)
    assert result.value == pytest.approx(19.390, abs=0.04)
    with pytest.warns(wmlmc.InputWarning, match="may be row numbers or times.*by position"):
        assert wmlmc.Curve.from_zero_rates(frame.t.values, frame.r) == model.rate
    with pytest.raises(ValueError, match="row numbers in the same order"):
        wmlmc.Curve.from_zero_rates(frame.t, frame.r.sort_index())


def surface_by_time(build):
    def built(times, values):
        table = pd.concat([values] * 3, axis=1) if hasattr(values, "iloc") else np.c_[(values,) * 3]
        return build(100, times, LEVELS, 0.2 + table / 100).vols

    return built


def summed(dates, weights):
    class Weighted(wmlmc.Payoff):
        def value(self, path):
            return path.sum(dates, weights)

    model = wmlmc.GBM(100, 0.0, rate=0.1)
    return wmlmc.price(model, Weighted(), maturity=2, rmse=1, rng=1).value


YEARS, VALUES = [0.25, 1.0, 2.0], np.array([0.7, 0.8, 0.9])
BY_TIME = {
    "Curve.factors": wmlmc.Curve,
    "Curve.from_discount_factors.factors": wmlmc.Curve.from_discount_factors,
    "Curve.from_zero_rates.rates": wmlmc.Curve.from_zero_rates,
    "PiecewiseConstant.values": wmlmc.PiecewiseConstant,
    "CashDividends.amounts": wmlmc.CashDividends,
    "LocalVol.vols": surface_by_time(wmlmc.LocalVol),
    "LocalVol.from_implied.vols": surface_by_time(wmlmc.LocalVol.from_implied),
    "Autocallable.call_level": wmlmc.Autocallable,
    "Autocallable.coupon": lambda t, x: wmlmc.Autocallable(t, coupon=x),
    "Autocallable.coupon_level": lambda t, x: wmlmc.Autocallable(t, coupon_level=x),
    "Autocallable.knock_in": lambda t, x: wmlmc.Autocallable(t, knock_in=x),
    "Autocallable.payments": lambda t, x: wmlmc.Autocallable(t, payments=x + 2),
    "Path.sum.weights": summed,
}
DATES = pd.to_datetime(["2030-04-01", "2031-01-02", "2032-01-02"])
MEANINGFUL = [
    YEARS,
    ["3M", "1Y", "2Y"],
    pd.Index([3, 12, 24], name="months"),
    DATES,
    DATES.date,
    DATES.strftime("%Y-%m-%d"),
    DATES.to_period("M"),
    DATES - pd.Timestamp("2030-01-01"),
]


@pytest.mark.parametrize("build", BY_TIME.values(), ids=BY_TIME)
def test_the_rule_holds_for_values_by_time(build):
    expected = build(YEARS, VALUES)
    for index in MEANINGFUL:
        assert build(YEARS, pd.Series(VALUES, index).iloc[[2, 0, 1]]) == expected
    names = ["front", "middle", "back"]
    assert build(pd.Series(YEARS, names), pd.Series(VALUES, names).sort_index()) == expected
    for rows in ([2, 1, 0], [1, 2, 0], [7, 3, 4]):
        assert build(YEARS, pd.Series(VALUES, rows)) == expected
        assert build(pd.Series(YEARS, rows), pd.Series(VALUES, rows)) == expected
    for index in ([0.5, 1.0, 2.0], ["3M", "1Y", "5Y"], pd.date_range("2030", periods=3)):
        with pytest.raises(ValueError, match="labels that agree with"):
            build(YEARS, pd.Series(VALUES, index))
    with pytest.raises(ValueError, match=r"lacks \['back'\]"):
        build(pd.Series(YEARS, names), pd.Series(VALUES, [*names[:2], "bakc"]))


def test_random_sorts_and_filters_never_move_a_value():
    rng = np.random.default_rng(1)
    for _ in range(200):
        times = rng.permutation(6) + rng.integers(2)
        frame = pd.DataFrame({"t": times, "r": times / 100})
        frame = frame[frame.t != rng.integers(8)].sort_values("t")
        curve = wmlmc.Curve.from_zero_rates(frame.t, frame.r)
        assert curve == wmlmc.Curve.from_zero_rates(frame.t.values, frame.r.values)


def named(values):
    return pd.Series(values, NAMES)


def priced(model, payoff, maturity=1.0, **options):
    options = {"rmse": 1.0, "sampling": "random", "rng": 1, "threads": 1, **options}
    return wmlmc.price(model, payoff, maturity=maturity, **options).to_dict()["value"]


def ensemble(**options):
    return wmlmc.Ensemble(named([np.sin, np.cos, np.tan]), [stats.norm()], **options)


ONE, CALLS = (
    wmlmc.GBM(100, 0.2),
    {name: wmlmc.European(50 + 40 * k) for k, name in enumerate(NAMES)},
)
NOTE = wmlmc.Autocallable([1.0])
BY_NAME = {
    "MultiGBM.sigma": lambda x: replace(MIXED, sigma=x),
    "MultiGBM.dividend": lambda x: replace(MIXED, dividend=x),
    "Basket.weights": lambda x: priced(MIXED, wmlmc.Basket(100, x)),
    "Autocallable.initial": lambda x: priced(MIXED, replace(NOTE, initial=x * 100, knock_in=0.9)),
    "price.maturity": lambda x: priced(ONE, CALLS, x),
    "price.rmse": lambda x: priced(ONE, CALLS, rmse=x**9 / 2),
    "price.rmse of a list": lambda x: priced(ONE, [*CALLS.values()], named(YEARS), rmse=x**9 / 2),
    "price.rmse of a Greek": lambda x: priced(
        MIXED, wmlmc.BestOf(100), greeks="delta", rmse={"value": 9, "delta": x**16}
    ),
    "Ensemble.costs": lambda x: ensemble(costs=x).costs,
    "Ensemble.pilot": lambda x: ensemble(pilot=(x * 100).round()).first_samples,
}


@pytest.mark.parametrize("build", BY_NAME.values(), ids=BY_NAME)
def test_the_rule_holds_for_values_by_name(build):
    expected = build(VALUES)
    assert build(VALUES[::-1]) != expected
    assert build(named(VALUES)[::-1]) == expected
    for rows in ([2, 1, 0], [7, 3, 4]):
        assert build(pd.Series(VALUES, rows)) == expected
    with pytest.raises(ValueError, match=r"lacks \['C'\] and adds \['c'\]"):
        build(named(VALUES).rename({"C": "c"}))


def test_targets_are_matched_to_strikes_probabilities_and_greeks():
    ladder, targets = wmlmc.European([50, 150]), pd.Series([1, 0.1], [150, 50])
    assert priced(ONE, ladder, rmse=targets) == priced(ONE, ladder, rmse=[0.1, 1])
    with pytest.raises(ValueError, match="rmse must have the same labels"):
        priced(ONE, ladder, rmse=targets.set_axis([150.0, 60.0]))
    call, by_greek = CALLS["B"], {"delta": 0.01, "value": 1.0}
    tails = {"statistic": wmlmc.Quantile([0.6, 0.9])}
    assert priced(ONE, call, rmse=pd.Series([2, 0.3], [0.9, 0.6]), **tails) == priced(
        ONE, call, rmse=[0.3, 2], **tails
    )
    assert priced(ONE, call, greeks="delta", rmse=pd.Series(by_greek)) == priced(
        ONE, call, greeks="delta", rmse=by_greek
    )


def test_an_ensemble_knows_its_functions_by_name():
    costs = pd.Series({"cos": 1.0, "sin": 5.0})
    assert wmlmc.Ensemble([np.sin, np.cos], [stats.norm()], costs).costs == (5, 1)


LEVEL_COVARIANCES = [[[1.0]], [[1, 0.99], [0.99, 1]], [[1, 0.999], [0.999, 1]]]
IN_SEQUENCE = {
    "Cliquet.past": lambda x: wmlmc.Cliquet([1.0], None, 0.1, None, None, past=x),
    "VarianceSwap.past": lambda x: wmlmc.VarianceSwap(0.04, [1.0], past=x, elapsed=1),
    "PiecewiseConstant.values": lambda x: wmlmc.PiecewiseConstant([1, 2], x),
    "FunctionHierarchy.pilot": lambda x: (
        wmlmc.FunctionHierarchy(max, abs, pilot=(x * 100).round()).first_samples
    ),
    "GilesHierarchy.pilot": lambda x: (
        wmlmc.GilesHierarchy(max, pilot=(x * 1000).round()).first_samples
    ),
    "Autocallable.past": lambda x: wmlmc.Autocallable([-3, -2, -1, 1], past=x, initial=1),
    "optimal_weights.costs": lambda x: repr(wmlmc.optimal_weights(LEVEL_COVARIANCES, x)),
    "unit_weights.costs": lambda x: repr(wmlmc.unit_weights(LEVEL_COVARIANCES, x)),
}


@pytest.mark.parametrize("build", IN_SEQUENCE.values(), ids=IN_SEQUENCE)
def test_the_rule_holds_for_values_in_sequence(build):
    expected = build(VALUES)
    assert build(VALUES[::-1]) != expected
    assert build(pd.Series(VALUES, DATES)[::-1]) == build(pd.Series(VALUES, [2, 1, 0])) == expected
    with pytest.raises(ValueError, match="labels in increasing order"):
        build(pd.Series(VALUES, pd.Index([2, 1, 0], name="level")))


# These lead: they are taken in their own order, and other arguments are matched to them.
LEADING = {
    "s0", "models", "payoff", "times", "dates", "spots", "strikes", "expiries", "strike",
    "moneyness", "points", "p", "covariances", "fixings", "resets", "monitoring", "exercise",
    "breaks", "time",
}  # fmt: skip
# Nothing else in the call has labels for these to agree with, or their order does not matter.
UNMATCHED = {
    "features", "inputs", "controls", "bias_decay", "indices", "index", "top", "origin", "levels",
    "greeks", "sensitivities", "techniques", "Asian.past", "IndexSet.total_degree.weights",
    "IndexSet.hyperbolic_cross.weights",
}  # fmt: skip
NOT_TABLES = {"process", "rng", "executor", "options", "weight"}
TESTED_ABOVE = {"corr", "PathHierarchy.maturity", *BY_TIME, *BY_NAME, *IN_SEQUENCE}
# These are in market/test_quotes.py and market/test_deltas.py.
OF_QUOTES = {
    "Quotes.vols", "kinds", "bid", "ask", "forwards", "atm", "risk_reversals", "strangles",
    "deltas", "delta_type", "atm_type",
}  # fmt: skip


def test_every_public_argument_that_can_be_a_series_is_accounted_for():
    callables = {name: getattr(wmlmc, name) for name in wmlmc.__all__}
    returned = ("Result", "Level", "Diagnostics", "Progress", "Allocation", "Moments")
    callables = {name: x for name, x in callables.items() if not name.endswith(returned)}
    for name, owner in list(callables.items()):
        makers = inspect.getmembers(owner, inspect.ismethod) if inspect.isclass(owner) else []
        callables |= {f"{name}.{key}": maker for key, maker in makers if key[0] != "_"}
    listed = re.compile(r"(Any|ArrayLike|(int \| |float \| |str \| )?(Sequence|Iterable)\[)")
    found = {
        (f"{name}.{argument.name}", argument.name)
        for name, function in callables.items()
        if callable(function) and not name.endswith(("Error", "Warning"))
        for argument in inspect.signature(function).parameters.values()
        if listed.match(str(argument.annotation))
    }
    known = LEADING | UNMATCHED | NOT_TABLES | TESTED_ABOVE | OF_QUOTES
    assert len(found) > 60
    assert not [names for names in found if known.isdisjoint(names)]
