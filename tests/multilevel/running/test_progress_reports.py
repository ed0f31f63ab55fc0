"""Progress goes to a callback or a tqdm bar, and otherwise nowhere."""

import sys
from itertools import pairwise

import pytest
from embedding_cases import bits, igbm_call, run_python

import wmlmc


def test_a_callback_follows_the_run_without_changing_it(capfd):
    reports = []
    result = wmlmc.estimate(igbm_call(), rmse=0.01, rng=1, progress=reports.append)
    assert len(reports) > 3
    assert all(a.cost < b.cost and a.seconds <= b.seconds for a, b in pairwise(reports))
    assert all(report.cost <= report.projected_cost for report in reports)
    assert reports[-1].cost == result.cost
    assert bits(result) == bits(wmlmc.estimate(igbm_call(), rmse=0.01, rng=1))
    assert capfd.readouterr() == ("", "")


def test_the_bar_ends_full():
    pytest.importorskip("tqdm")
    # In a child, because tqdm leaves a monitoring thread behind.
    printed = run_python("""
import sys, warnings, wmlmc
from embedding_cases import igbm_call
warnings.simplefilter("error")
sys.stderr = sys.stdout
wmlmc.estimate(igbm_call(), rmse=0.01, rng=1, progress=True)
""")
    assert printed.splitlines()[-1].startswith("wmlmc: 100%")


def test_a_bar_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="progress=True needs tqdm"):
        wmlmc.estimate(igbm_call(), rmse=0.1, progress=True)


def test_other_values_are_refused():
    with pytest.raises(TypeError, match="progress must be True, False or a callable, got 'yes'"):
        wmlmc.estimate(igbm_call(), rmse=0.1, progress="yes")
