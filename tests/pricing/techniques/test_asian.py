"""The Asian's control variates leave its price alone, and remove most of its variance."""

import math

import numpy as np
import pytest
from contenders.cases import discrete_asian
from hypothesis import given, settings, strategies as st
from oracles import assert_within_error

import wmlmc
from wmlmc import PiecewiseConstant

BASE = wmlmc.GBM(100, 0.2, rate=0.05)
MONTHLY = [month / 12 for month in range(1, 13)]


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("greeks", [(), ("delta",)], ids=["triggered average", "geometric option"])
def test_prices_match_quadrature(greeks, sampling):
    strikes = [60.0, 80.0, 100.0, 130.0, 180.0]
    target = 2e-3 if greeks else 2e-4
    rmse = {"value": target, "delta": 1.0} if greeks else target
    asian = wmlmc.Asian(strikes, fixings=MONTHLY)
    result = wmlmc.price(
        BASE, asian, maturity=1, rmse=rmse, greeks=greeks, sampling=sampling, rng=1
    )
    assert_within_error(result, list(map(discrete_asian, strikes)), target)


@pytest.mark.parametrize(("fixings", "least_gain"), [(MONTHLY, 50_000), (None, 200)])
def test_variance_falls(fixings, least_gain):
    def variance(control_variate):
        options = {"maturity": 1, "base_steps": 12, "control_variate": control_variate}
        hierarchy = wmlmc.PathHierarchy(BASE, wmlmc.Asian(100, fixings=fixings), **options)
        return wmlmc.sample_level(hierarchy, 0, 100_000, rng=1).cov[0, 0]

    assert variance(False) > least_gain * variance(True)


sigmas = st.sampled_from([0.0, 1e-9, 0.05, 0.3, 0.8])


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.tuples(sigmas, sigmas).filter(any),
    st.floats(-0.1, 0.3),
    st.none() | st.lists(st.sampled_from([0.0, 0.1, 0.5, 0.6, 1.3, 2.0]), min_size=2, max_size=6),
    st.sampled_from(["call", "put"]),
)
def test_any_contract_has_its_uncontrolled_price(sigma, rate, fixings, kind):
    model = wmlmc.GBM(100, PiecewiseConstant([0.55], sigma), rate, dividend=0.02)
    asian = wmlmc.Asian([-5, 0, 70, 100, 104, 140, 1e4], fixings=fixings, kind=kind)
    plain, controlled = (
        wmlmc.price(model, asian, maturity=2, levels=0, budget=4e5, control_variate=flag, rng=1)
        for flag in (False, None)
    )
    error = np.hypot(plain.standard_error, controlled.standard_error)
    np.testing.assert_array_less(abs(plain.value - controlled.value), 6 * error + 1e-9)


def test_the_error_bar_covers_the_rare_remainder():
    hierarchy = wmlmc.PathHierarchy(BASE, wmlmc.Asian(100, fixings=MONTHLY), maturity=1)
    results = [wmlmc.estimate(hierarchy, rmse=1.5e-4, rng=seed) for seed in range(200)]
    exact = discrete_asian(100.0)
    achieved = math.sqrt(np.mean([(result.value - exact) ** 2 for result in results]))
    assert 0.3 * 1.5e-4 < achieved < 1.15 * 1.5e-4
    intervals = [result.confidence_interval() for result in results]
    assert sum(low <= exact <= high for low, high in intervals) >= 178


@pytest.mark.parametrize("fixings", [MONTHLY, None])
def test_an_average_that_overflows_is_refused(fixings):
    with pytest.warns(wmlmc.InputWarning):
        model = wmlmc.GBM(100, 0.2, 900)
    with pytest.raises(ValueError, match="floating-point range"):
        wmlmc.PathHierarchy(model, wmlmc.Asian(100, fixings=fixings), maturity=1)
