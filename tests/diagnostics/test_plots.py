import sys

import numpy as np
import pytest
from product_model import product_hierarchy
from scipy import stats

import wmlmc

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title().startswith(title))
    return axes


@pytest.mark.parametrize("dims", [1, 3])
def test_curves_show_the_run(dims):
    result = wmlmc.estimate(product_hierarchy(dims, outputs=2), rmse=0.3, levels=1, rng=1)
    figure = result.plot()
    figure.draw_without_rendering()
    drawn = panel(figure, "Samples").lines[0].get_xydata().tolist()
    assert drawn == [[np.sum(level.index), level.samples] for level in result.levels]
    weights = panel(figure, "Weight").lines[0].get_ydata().tolist()
    assert weights == [level.weight[0] for level in result.levels]


def test_two_indices_are_drawn_as_the_index_set():
    levels = wmlmc.IndexSet.total_degree(3, weights=(1, 2))
    result = wmlmc.estimate(product_hierarchy(2), rmse=0.1, levels=levels, rng=2)
    figure = result.plot()
    for title, field in (("Samples", "samples"), ("Weight", "weight")):
        cells = {text.get_position(): float(text.get_text()) for text in panel(figure, title).texts}
        expected = {level.index: getattr(level, field) for level in result.levels}
        assert cells == pytest.approx(expected, rel=0.05, abs=0.005)


def test_the_chosen_output_is_drawn():
    report = wmlmc.diagnose(product_hierarchy(outputs=2), levels=3, samples=500, rng=3)
    figure = report.plot(output=1)
    drawn = panel(figure, "Variance").lines[0].get_ydata()[1:].tolist()
    assert drawn == [level.variance[1] for level in report.levels[1:]]
    heights = [bar.get_height() for bar in panel(figure, "Cost").patches]
    assert heights == [report.work[method][1] for method in ("wmlmc", "mlmc", "mc")]
    with pytest.raises(ValueError, match="output must be an integer from 0 to 1"):
        report.plot(output=2)


@pytest.mark.parametrize(("dims", "levels"), [(1, 0), (2, (13, 1))])
def test_a_hierarchy_of_zeros_draws_without_warnings(dims, levels):
    zeros = wmlmc.FunctionHierarchy(lambda at, n, _: np.zeros((n, len(at))), lambda _: 1, dims=dims)
    figure = wmlmc.diagnose(zeros, levels=levels, samples=10).plot()
    figure.draw_without_rendering()
    assert [text.get_text() for text in panel(figure, "Kurtosis").texts] == ["zero or undefined"]


def test_missing_matplotlib_says_what_to_install(monkeypatch):
    report = wmlmc.diagnose(product_hierarchy(), levels=1, samples=10, rng=4)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        report.plot()


def test_a_surfaces_vegas_are_a_heat_map():
    model = wmlmc.LocalVol(100, [0, 1], [80, 100, 120], [[0.3, 0.2, 0.15]] * 2)
    book = {"call": wmlmc.European(100), "put": wmlmc.European(90, kind="put")}
    result = wmlmc.price(model, book, maturity=1, rmse=0.1, sensitivities=("vols", "s0"), rng=1)
    vegas = result.sensitivities["vols"]
    (first,) = panel(result.plot(), "vols, call").images
    second = panel(vegas.plot(), "vols, put")
    np.testing.assert_array_equal(first.get_array(), vegas.value[..., 0])
    np.testing.assert_array_equal(second.images[0].get_array(), vegas.value[..., 1])
    assert [label.get_text() for label in second.get_xticklabels()] == ["80", "100", "120"]
    bars = result.sensitivities["s0"].plot().axes[0].patches
    assert [bar.get_height() for bar in bars] == result.sensitivities["s0"].value.tolist()


def test_an_ensemble_is_plotted_by_its_groups():
    models = [lambda x, power=power: x[:, 0] ** power for power in (5, 4, 3)]
    ensemble = wmlmc.Ensemble(models, [stats.uniform()], costs=[1, 0.01, 1e-4])
    result = wmlmc.estimate(ensemble, budget=200, rng=1)
    names = [label.get_text() for label in result.plot().axes[0].get_xticklabels()]
    assert len(names) == len(result.levels) > 1
    assert "0 1 2" in names


def test_a_result_with_no_samples_says_so():
    with pytest.raises(wmlmc.BudgetError) as caught:
        wmlmc.price(wmlmc.GBM(100, 0.2), wmlmc.European(100), maturity=1, rmse=1, max_cost=2)
    with pytest.raises(ValueError, match="no samples"):
        caught.value.result.plot()
