"""Each coupling telescopes, and its variance and bias fall at the rates that it should."""

import itertools

import numpy as np
import pytest

import wmlmc
from wmlmc.multilevel.error.consistency import mismatches
from wmlmc.multilevel.hierarchy import Task

GBM = wmlmc.GBM(100, 0.3, rate=0.1)
IGBM = wmlmc.IGBM(90, 1.5, 105, 0.3, rate=0.05)
CIR = wmlmc.CIR(100, 1, 100, 3, rate=0.05)
HESTON = wmlmc.Heston(100, 0.09, 2, 0.09, 0.4, -0.6, rate=0.05)
MODELS = {
    "gbm-euler": (GBM, {"scheme": "euler"}),
    "gbm-milstein": (GBM, {"scheme": "milstein", "refinement": 3}),
    "igbm": (IGBM, {}),
    "cir": (CIR, {}),
    "cev": (wmlmc.CEV(100, 3, 0.5), {"antithetic": False}),
    "heston": (HESTON, {"coupling": "standard"}),
    "heston-swap": (HESTON, {"scheme": "milstein", "coupling": "swap"}),
    "merton": (wmlmc.Merton(100, 0.2, 1.5, -0.1, 0.15, rate=0.1), {}),
    "local": (wmlmc.LocalVol(100, [0], [50, 100, 200], [[0.5, 0.3, 0.2]]), {}),
}
PAYOFFS = {
    "european": wmlmc.European(100),
    "digital": wmlmc.Digital(105),
    "asset": wmlmc.AssetOrNothing(105, "put"),
    "asian": wmlmc.Asian(100),
    "geometric": wmlmc.Asian(100, "geometric"),
    "fixings": wmlmc.Asian(100, fixings=[0, 0.4, 1]),
    "barrier": wmlmc.Barrier(100, 85, rebate=20),
    "knock-in": wmlmc.Barrier(100, 115, "up-in", kind="put"),
    "dates": wmlmc.Barrier(100, 90, monitoring=[0.5]),
    "lookback": wmlmc.Lookback(),
    "fixed": wmlmc.Lookback(105),
}


def sampled(model, payoff, levels, count, **options):
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, **options)
    return {(level,): wmlmc.sample_level(hierarchy, level, count, rng=4) for level in levels}


@pytest.mark.parametrize(("model", "payoff"), list(itertools.product(MODELS, PAYOFFS)))
def test_the_sum_telescopes(model, payoff):
    """On the coarsest levels, where a wrong coupling is most wrong."""
    model, options = MODELS[model]
    nodes = sampled(model, PAYOFFS[payoff], range(3), 150_000, base_steps=1, **options)
    assert max(mismatches(nodes).values()) < 4.7


def test_the_check_catches_levels_that_do_not_telescope():
    nodes = sampled(GBM, wmlmc.Asian(100, rule="trapezoid"), [0], 150_000)
    nodes |= sampled(GBM, wmlmc.Asian(100, rule="bridge"), [1], 150_000)
    assert mismatches(nodes)[1,] > 20


@pytest.mark.parametrize(
    ("model", "payoff", "options", "beta"),
    [
        (GBM, "european", {"scheme": "euler", "antithetic": False}, 1),
        (GBM, "european", {"scheme": "milstein"}, 2),
        (GBM, "digital", {"scheme": "euler", "smoothing": False}, 0.5),
        (GBM, "digital", {"scheme": "milstein", "smoothing": False}, 1),
        (GBM, "digital", {"scheme": "milstein"}, 1.5),
        (GBM, "asset", {"scheme": "milstein"}, 1.5),
        (GBM, "asian", {}, 3),
        (GBM, "geometric", {"scheme": "milstein"}, 2),
        (GBM, "fixings", {"scheme": "milstein"}, 2),
        (GBM, "barrier", {"scheme": "milstein"}, 1.5),
        (GBM, "barrier", {"smoothing": False}, 0.5),
        (GBM, "knock-in", {"scheme": "milstein"}, 1.5),
        (GBM, "dates", {"scheme": "euler"}, 0.5),
        (GBM, "lookback", {"scheme": "milstein"}, 2),
        (GBM, "fixed", {"scheme": "milstein"}, 2),
        (CIR, "european", {"scheme": "milstein"}, 2),
        (wmlmc.CEV(100, 3, 0.5), "european", {}, 2),
        (HESTON, "european", {}, 2),
        (HESTON, "digital", {"coupling": "standard"}, 2),
        (HESTON, "fixings", {"coupling": "standard"}, 1),
        (HESTON, "fixings", {"coupling": "swap"}, 1.7),
    ],
)
def test_variance_decay(model, payoff, options, beta):
    nodes = sampled(model, PAYOFFS[payoff], [3, 6], 60_000, base_steps=2, **options)
    coarse, fine = (moments.basis_cov[0, 1, 1] for moments in nodes.values())
    assert beta - 0.35 < np.log2(coarse / fine) / 3 < beta + 0.45


@pytest.mark.parametrize(
    ("model", "payoff", "options"),
    [
        (IGBM, "european", {"scheme": "milstein"}),
        (IGBM, "european", {"scheme": "lognormal"}),
        (GBM, "asian", {"smoothing": False}),
        (GBM, "lookback", {"smoothing": False}),
        (GBM, "european", {"scheme": "milstein", "refinement": 3}),
    ],
)
def test_bias_falls_as_declared(model, payoff, options):
    hierarchy = wmlmc.PathHierarchy(model, PAYOFFS[payoff], maturity=1, base_steps=2, **options)
    coarse, fine = (
        hierarchy.sample(Task((1, 2), (level,), 0, 1 << 18, sobol=True), 1).basis_mean[0, 1]
        for level in (1, 4)
    )
    assert (coarse / fine) ** (1 / 3) == pytest.approx(hierarchy.bias_decay[0], rel=0.22)


@pytest.mark.parametrize("payoff", sorted(set(PAYOFFS) - {"asian"}))
def test_an_exact_scheme_has_no_corrections(payoff):
    hierarchy = wmlmc.PathHierarchy(GBM, PAYOFFS[payoff], maturity=1)
    assert hierarchy.exact
    moments = wmlmc.sample_level(hierarchy, 2, 400_000, rng=1)
    assert abs(moments.basis_mean[0, 1]) <= 4.5 * np.sqrt(moments.basis_cov[0, 1, 1] / 4e5) + 1e-12
    assert len(wmlmc.estimate(hierarchy, rmse=0.01, rng=1).levels) == 1
