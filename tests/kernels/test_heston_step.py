"""The truncated-quadratic draw, and the bridges that bend with the variance."""

import numpy as np
import pytest
from population.spec import Spec
from population.truths import truth
from scipy.stats import norm

import wmlmc
from wmlmc.expressions.graph import Graph
from wmlmc.multilevel.error.consistency import mismatches
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.models.schemes import truncated_quadratic
from wmlmc.pricing.models.schemes.square_root import HestonTruncatedQuadratic

NEAR_ZERO = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=0.03)
RISING = wmlmc.Heston(100, 0.09, 2, 0.09, 0.5, 0.6, rate=0.05)


def sampled(model, payoff, level, count, **options):
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, **options)
    return hierarchy.sample(Task((1, 2), (level,), 0, count, sobol=True), 1)


def moments_of_draw(deviation):
    z = np.linspace(-10, 10, 40_001)
    (heston,) = NEAR_ZERO.discretised_assets("tq", np.zeros(1))
    inputs = {**heston.parameters, **heston.tables, "z0": z, "h": 1.0, "scale": 1.0}
    draw = Graph([HestonTruncatedQuadratic().draw(1.0, deviation**2)])
    (drawn,) = draw.evaluate(lambda symbol: inputs[symbol.name])
    assert drawn.min() >= 0
    assert (np.diff(drawn) >= 0).all()
    weights = norm.pdf(z) * (z[1] - z[0])
    return weights @ drawn, weights @ (drawn - 1) ** 2


def test_the_draw_has_its_mean_and_variance_in_every_cell():
    inside = truncated_quadratic.EDGES[:-1] + np.diff(truncated_quadratic.EDGES) * [[0.15], [0.6]]
    for deviation in (1e-4, *inside.flat):
        mean, variance = moments_of_draw(deviation)
        assert abs(mean - 1) < 4e-6 * deviation**2 + 1e-11
        assert variance == pytest.approx(deviation**2, rel=4e-5)


def test_a_law_past_the_table_keeps_its_mean():
    mean, variance = moments_of_draw(1e3)
    assert mean == pytest.approx(1, abs=1e-6)
    assert variance == pytest.approx(truncated_quadratic.WIDEST**2, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "knock", "level", "kind"),
    [
        (NEAR_ZERO, "down-out", 90, "call"),
        (NEAR_ZERO, "up-in", 106, "put"),
        (RISING, "down-in", 85, "call"),
        (RISING, "up-out", 110, "put"),
    ],
)
def test_a_bent_bridge_is_right_on_steps_where_a_frozen_one_is_not(model, knock, level, kind):
    contract = {"strike": 100, "barrier": level, "knock": knock, "kind": kind}
    exact = truth(Spec("Heston", **vars(model)), Spec("Barrier", **contract), 1.0)
    errors = {}
    for scheme in ("tq", "qe"):
        moments = sampled(
            model, wmlmc.Barrier(**contract), 0, 1 << 18, scheme=scheme, base_steps=32
        )
        noise = np.sqrt(moments.replicate_cov[0, 0, 0] / moments.count)
        assert noise + exact.precision < 0.01
        errors[scheme] = abs(moments.basis_mean[0, 0] - exact.value) / (noise + exact.precision)
    assert errors["tq"] < 4.5 < errors["qe"]


@pytest.mark.parametrize("model", [NEAR_ZERO, RISING])
def test_the_extremum_has_the_law_that_barriers_give_it(model):
    """A put on the minimum is the integral of the chance of touching each level."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    touches = [wmlmc.Barrier(1e9, level, "down-in", rebate=1) for level in 70 + 25 * nodes]
    spread = wmlmc.Lookback(95, kind="put") - wmlmc.Lookback(45, kind="put")
    misses = sum(25 * weight * touch for weight, touch in zip(weights, touches, strict=True))
    moments = sampled(model, spread + misses, 0, 1 << 16, base_steps=2)
    assert moments.basis_mean[0, 0] == pytest.approx(50 * np.exp(-model.rate), abs=0.02)


@pytest.mark.parametrize(("lower", "upper"), [(90, 1e5), (0.1, 110)])
def test_a_corridor_bends_as_its_nearer_barrier_does(lower, upper):
    level, knock = (lower, "down-out") if lower > 1 else (upper, "up-out")
    gap = wmlmc.DoubleBarrier(95, lower, upper) - wmlmc.Barrier(95, level, knock)
    assert abs(sampled(NEAR_ZERO, gap, 2, 1 << 10).basis_mean).max() < 1e-9


@pytest.mark.parametrize(
    "payoff",
    [
        wmlmc.Lookback(),
        wmlmc.Barrier(100, 112, "up-out", rebate=5),
        wmlmc.DoubleBarrier(95, 88, 112),
    ],
)
def test_bent_bridges_telescope_where_they_bend_most(payoff):
    model = wmlmc.Heston(100, 0.04, 0.5, 0.04, 1.0, -0.9, rate=0.05)
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1, refinement=3, coupling="swap")
    nodes = {(k,): wmlmc.sample_level(hierarchy, k, 100_000, rng=2) for k in range(3)}
    assert max(mismatches(nodes).values()) < 4.5


def test_a_lookback_gains_from_the_coarse_twin():
    swapped, plain = (
        sampled(NEAR_ZERO, wmlmc.Lookback(), 5, 1 << 13, coupling=coupling).basis_cov[0, 1, 1]
        for coupling in ("swap", "standard")
    )
    assert 5 * swapped < plain
