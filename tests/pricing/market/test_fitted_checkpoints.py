"""A checkpoint never mixes the samples of two surfaces, and keeps those of an earlier fit."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_within_error, call
from released_calls import quantlib_model

import wmlmc
from wmlmc import LocalVol

DATA = Path(__file__).parents[2] / "data"
RELEASED = DATA / "v2-fitted-surface.ckpt"
VOLS = np.array([[0.26, 0.23, 0.2, 0.18, np.nan], [0.245, 0.22, 0.2, 0.185, 0.175]])
BARRIER, CALL = wmlmc.Barrier(100, 85), wmlmc.European(100)


def fitted(vols=VOLS, rate=0.03, **options):
    return LocalVol.from_implied(100, [0.5, 1], [80, 90, 100, 110, 120], vols, rate=rate, **options)


def nudged(model, share):
    """The model as another BLAS, or another release, might have fitted it."""
    times, spots, vols = model.fit.table
    return LocalVol._from_fit(replace(model.fit, table=(times, spots, vols * (1 + share))))


def problem(model, payoff=BARRIER, **options):
    return wmlmc.PathHierarchy(model, payoff, maturity=1, **options)


def test_a_released_file_goes_on_with_its_own_surface(tmp_path):
    path, model = shutil.copy(RELEASED, tmp_path), fitted()
    with pytest.warns(UserWarning, match="earlier fit"):
        estimator = wmlmc.Estimator.load(path, problem(model))
    assert estimator.cost == 81920
    assert estimator.run(rmse=0.03).value == pytest.approx(8.669756080858104, abs=0.01)
    earlier = estimator.hierarchy.model
    assert earlier.spots != model.spots
    for _ in range(2):  # the second run opens what the first has saved
        with pytest.warns(UserWarning, match="earlier fit"):
            result = wmlmc.price(model, BARRIER, maturity=1, rmse=0.01, rng=1, checkpoint=path)
        assert result.cost > 81920
        assert_within_error(result, 8.6034, 0.01, precision=0.004)  # by the release, to 0.002


def test_a_released_file_with_early_exercise_does_too():
    put = wmlmc.Bermudan(wmlmc.European(100, "put"), [0.5, 1])
    with pytest.warns(UserWarning, match="earlier fit"):
        estimator = wmlmc.Estimator.load(DATA / "v2-fitted-bermudan.ckpt", problem(fitted(), put))
    assert estimator.cost > 0
    assert_within_error(estimator.run(rmse=0.03), 6.578, 0.03)  # by the release, to 0.004


@pytest.mark.parametrize(
    "change", [{"vols": VOLS + 0.001}, {"vols": VOLS + 0.003 * np.eye(2, 5, 2)}, {"rate": 0.0301}]
)
def test_a_released_file_is_refused_for_other_quotes(change):
    with pytest.raises(wmlmc.CheckpointError, match=r"another problem: hierarchy\.model\."):
        wmlmc.Estimator.load(RELEASED, problem(fitted(**change)))


def test_a_new_file_knows_its_quotes_and_its_nodes(tmp_path):
    model, path = fitted(), tmp_path / "run"
    wmlmc.Estimator(problem(model), rng=1).save(path)
    assert wmlmc.Estimator.load(path, problem(nudged(model, 1e-9))).cost == 0
    with pytest.warns(UserWarning, match="earlier fit"):
        assert wmlmc.Estimator.load(path, problem(nudged(model, 1e-3))).hierarchy.model == model
    for other in (fitted(VOLS + 1e-5), fitted(noise=0.002), replace(model, fit=None)):
        with pytest.raises(wmlmc.CheckpointError, match=r"model\.(vols|spots|quotes)"):
            wmlmc.Estimator.load(path, problem(other))


def test_each_of_several_assets_keeps_its_surface(tmp_path):
    def pair(first):
        models = wmlmc.MultiAsset({"A": first, "B": fitted(VOLS + 0.05)}, 0.5)
        return problem(models, wmlmc.WorstOf(100))

    model = fitted()
    wmlmc.Estimator(pair(model), rng=1).save(tmp_path / "run")
    with pytest.warns(UserWarning, match="earlier fit"):
        loaded = wmlmc.Estimator.load(tmp_path / "run", pair(nudged(model, 1e-3))).hierarchy.model
    assert (loaded.models[0], loaded.labels) == (model, ("A", "B"))


def test_a_foreign_asset_keeps_its_surface(tmp_path):
    model, path = wmlmc.Quanto(fitted(), 0.01, 0.1, 0.5), tmp_path / "run"
    wmlmc.Estimator(problem(model), rng=1).save(path)
    later = replace(model, model=nudged(model.model, 1e-3))
    with pytest.warns(UserWarning, match="earlier fit"):
        assert wmlmc.Estimator.load(path, problem(later)).hierarchy.model == model


def test_vegas_through_an_earlier_fit_keep_their_result_but_take_no_more_samples(tmp_path):
    path = shutil.copy(DATA / "v1-fitted-vegas.ckpt", tmp_path)
    options = {"maturity": 1, "sensitivities": "vols", "rng": 1, "checkpoint": path}
    for _ in range(2):
        with pytest.warns(UserWarning, match="earlier fit"):
            result = wmlmc.price(fitted(), CALL, rmse=0.1, **options)
        stored = 9.415349013730841, 38.69358618856347, 49152
        vega = result.sensitivities["vols"].value.sum()
        assert (result.value, vega, result.cost) == pytest.approx(stored, rel=1e-9)
        refused = pytest.raises(wmlmc.CheckpointError, match="no more samples")
        with pytest.warns(UserWarning, match="earlier fit"), refused:
            wmlmc.price(fitted(), CALL, rmse=1e-3, **options)


@pytest.mark.parametrize(
    ("name", "level", "rate"), [("curve", None, 0.03 + 0.005 * 325 / 360), ("surface", 0.2, 0.03)]
)
def test_a_released_reading_of_quantlib_goes_on(name, level, rate, tmp_path):
    model = quantlib_model(pytest.importorskip("QuantLib"), level)
    path = shutil.copy(DATA / f"v1-quantlib-{name}.ckpt", tmp_path)
    with pytest.warns(UserWarning, match="file's model"):
        stored = wmlmc.Estimator.load(path, problem(model, CALL)).cost
    for _ in range(2):
        with pytest.warns(UserWarning, match="file's model"):
            result = wmlmc.price(model, CALL, maturity=1, rmse=2e-3, rng=1, checkpoint=path)
        assert result.cost > stored > 0
        assert_within_error(result, call(rate=rate), 2e-3)


def test_another_quantlib_market_is_refused():
    ql = pytest.importorskip("QuantLib")
    with pytest.raises(wmlmc.CheckpointError, match=r"another surface.*repr\(model\)"):
        wmlmc.Estimator.load(
            DATA / "v1-quantlib-surface.ckpt", problem(quantlib_model(ql, 0.203), CALL)
        )
    model = quantlib_model(ql)
    shifted = replace(model, rate=model.rate + 1e-6)
    with pytest.raises(wmlmc.CheckpointError, match=r"model\.rate"):
        wmlmc.Estimator.load(DATA / "v1-quantlib-curve.ckpt", problem(shifted, CALL))
