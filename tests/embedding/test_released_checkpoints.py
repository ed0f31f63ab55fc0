"""Files that a release has written must open in every later one. Never regenerate them.

Each was interrupted within a round. Later releases may plan and round differently, so only the
stored samples and the final answer are checked.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from embedding_cases import igbm_call, product

import wmlmc

DATA = Path(__file__).parents[1] / "data"
IGBM_CALL = 3.7567189


def moments_in(path):
    nodes = json.loads(path.read_bytes().partition(b"\n")[2])["nodes"]
    return {tuple(node["index"]): node["moments"] for node in nodes if node["moments"]}


@pytest.mark.filterwarnings("ignore:cannot confirm")  # NumPy may change its random streams
@pytest.mark.parametrize(
    ("name", "hierarchy", "sampling", "exact"),
    [
        ("v1-igbm-random.ckpt", igbm_call(), "random", IGBM_CALL),
        ("v1-igbm-sobol.ckpt", igbm_call(), "sobol", IGBM_CALL),
        ("v1-function-two-indices.ckpt", product(2), "random", 1.0),
    ],
)
def test_version_1(name, hierarchy, sampling, exact):
    stored = moments_in(DATA / name)
    estimator = wmlmc.Estimator.load(DATA / name, hierarchy)

    loaded = estimator._state.sampled()
    assert list(loaded) == list(stored)
    for index, moments in loaded.items():
        saved = stored[index]
        assert moments.count == saved["count"]
        assert moments.basis_mean.tolist() == saved["mean"]
        for field in ("comoment", "third", "fourth", "replicate_means"):
            assert np.asarray(getattr(moments, field)).tolist() == saved[field]
    before = estimator.cost
    assert before == sum(saved["count"] * hierarchy.cost(at) for at, saved in stored.items())

    result = estimator.run(rmse=0.004)
    assert (result.converged, result.sampling) == (True, sampling)
    assert result.cost > before
    assert 0 < result.rmse <= 0.004
    assert result.value == pytest.approx(exact, abs=4 * 0.004)
