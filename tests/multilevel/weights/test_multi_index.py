import itertools
import math

import numpy as np
import pytest
from box_models import KINDS, hierarchy, model, raw, totals
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize

from wmlmc.multilevel.box import box
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights.multi_index import convex_weights, plain_weights, recursive_weights

METHODS = [recursive_weights, convex_weights, plain_weights]


def problem(kind, nodes, seed):
    covariances, costs = model(kind, nodes.indices, np.random.default_rng(seed))
    return raw(nodes, covariances), dict(zip(nodes, costs, strict=True))


def closed_form(levels):
    """Weights and work for one index, from each level's fine and coarse deviations, correlation,
    `1 - correlation^2` and cost."""
    thetas, root_work = [], 0.0
    for fine, coarse, rho, unexplained, cost in levels:
        ratio = root_work / (coarse * math.sqrt(cost)) if coarse else math.inf
        if abs(rho) > ratio:
            deviation = fine * math.sqrt(unexplained / (1 - ratio**2))
            theta = (rho * fine - math.copysign(ratio * deviation, rho)) / coarse
        else:
            deviation, theta = fine, 0.0
        root_work = deviation * math.sqrt(cost) + abs(theta) * root_work
        thetas.append(theta)
    return np.array(thetas), root_work**2


def one_index_levels(covariances, costs):
    """The arguments of `closed_form`, from covariances of the fine value and the difference."""
    yield math.sqrt(covariances[0][0, 0]), 0, 0, 1, costs[0]
    for ((fine, both), (_, difference)), cost in zip(covariances[1:], costs[1:], strict=True):
        coarse = fine - 2 * both + difference
        rho = (fine - both) / math.sqrt(fine * coarse)
        unexplained = (fine * difference - both**2) / (fine * coarse)
        yield math.sqrt(fine), math.sqrt(coarse), rho, unexplained, cost


def as_moments(covariance):
    return Moments(2, np.zeros((1, len(covariance))), covariance[None], np.zeros(1), np.zeros(1))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.sampled_from([(0,), (5,), (3, 2), (0, 3), (1, 1, 2)]),
    st.sampled_from(KINDS),
    st.integers(0, 999),
)
def test_means_are_unchanged_and_the_optimum_is_least(top, kind, seed):
    nodes = IndexSet.tensor(top)
    covariances, costs = problem(kind, nodes, seed)
    recursive, convex, plain = (method(covariances, costs) for method in METHODS)
    for found in (recursive, convex, plain):
        largest = max(np.abs(vector).max() for vector in found.coefficients.values())
        expected = {index: float(index == top) for index in nodes}
        assert totals(found.coefficients) == pytest.approx(expected, abs=1e-12 * largest)
    assert convex.work <= plain.work
    # Dependent values leave a variance of rounding errors, which no method controls.
    rounding = 1e-5 if kind in ("singular", "zeros") else 1e-9
    assert convex.work**0.5 <= recursive.work**0.5 + rounding * plain.work**0.5


@pytest.mark.parametrize("kind", ["smooth", "noisy", "unrelated", "graded"])
@pytest.mark.parametrize("seed", range(5))
def test_one_index_equals_the_closed_form(kind, seed):
    nodes = IndexSet.tensor(12)
    covariances, costs = model(kind, nodes.indices, np.random.default_rng(seed))
    thetas, work = closed_form(one_index_levels(covariances, costs))
    path_sums = np.append(np.cumprod(thetas[:0:-1])[::-1], 1)
    moments = dict(enumerate(map(as_moments, covariances)))
    for method in (convex_weights, recursive_weights):
        found = method(moments, lambda level: costs[level])
        assert found.work == pytest.approx(work, rel=1e-10)
        fine_weights = np.array([vector[0] for vector in found.coefficients.values()])
        assert fine_weights == pytest.approx(path_sums, abs=1e-9)
        assert list(fine_weights == 0) == list(path_sums == 0)
    assert np.concatenate(list(found.theta.values())) == pytest.approx(thetas[1:], abs=1e-9)


def printed_recursion(nodes, covariances, costs):
    """The paper's steps as printed, less their slips, with a general-purpose minimiser."""
    origin, *rest = nodes
    delta = {origin: math.sqrt(covariances[origin][0, 0])}
    alpha, beta = {origin: delta[origin] ** 2}, {origin: delta[origin] ** 2}
    paths = {origin: {origin: 1.0}}
    for index in rest:
        below = [k for k in nodes if k != index and all(np.less_equal(k, index))]
        through = np.array([[paths[at].get(k, 0) for k in below] for at in box(index)[1:]])
        r = (through * [delta[k] ** 2 * beta[k] / alpha[k] for k in below]) @ through.T
        eta_hat = math.sqrt(sum(alpha[k] / beta[k] * costs[k] for k in below))
        etas = np.array([math.sqrt(costs[index]), eta_hat])

        def deviations(theta, matrix=covariances[index], r=r):
            vector = np.append(1, -theta)
            return np.sqrt([vector @ matrix @ vector, theta @ r @ theta])

        best = minimize(
            lambda t, w=etas: w @ deviations(t), np.ones(len(r)), jac="3-point", tol=1e-9
        )
        delta[index] = deviations(best.x)[0]
        alpha[index], beta[index] = deviations(best.x) * best.fun / etas
        paths[index] = {**dict(zip(below, best.x @ through, strict=True)), index: 1.0}
    return paths[index], best.fun**2, {k: alpha[k] * beta[index] / beta[k] for k in nodes}


@pytest.mark.parametrize("top", [(3,), (2, 2), (1, 2, 1)])
def test_recursion_follows_the_paper(top):
    nodes = IndexSet.tensor(top)
    basis, _ = hierarchy(nodes.indices, np.random.default_rng(0), noise=0.1)
    covariances, costs = raw(nodes, basis), {index: 4.0 ** sum(index) for index in nodes}
    path_sums, work, counts = printed_recursion(nodes, covariances, costs)
    found = recursive_weights(covariances, costs)
    assert found.Theta == pytest.approx(path_sums, abs=1e-5)
    assert found.work == pytest.approx(work, rel=1e-6)
    assert found.effort == pytest.approx(counts, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["noisy", "unrelated"])
def test_counts_reach_the_variance_at_the_stated_work(method, kind):
    covariances, costs = problem(kind, IndexSet.tensor((3, 2)), 1)
    found = method(covariances, costs)
    counts = found.samples(1e-8)
    used = {index: b for index, b in found.coefficients.items() if b.any()}
    assert {index for index, count in counts.items() if count} == set(used)
    variance = sum(b @ covariances[index] @ b / counts[index] for index, b in used.items())
    assert 0.9999e-8 < variance <= 1e-8
    assert sum(counts[k] * costs[k] for k in counts) * 1e-8 == pytest.approx(found.work, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_constants_need_one_sample(method):
    found = method({0: [[0]], 1: np.zeros((2, 2))}, {0: 1, 1: 2})
    assert (found.work, found.samples(1e-9)[1,]) == (0, 1)
    for variance in (0, -1, math.nan):
        with pytest.raises(ValueError, match="variance"):
            found.samples(variance)


@pytest.mark.parametrize("method", METHODS)
def test_moments_resolve_what_raw_covariances_cannot(method):
    base, noise = np.random.default_rng(2).normal(size=(2, 1000))
    values = [base[:, None], np.column_stack([base + 1e-10 * noise, base])]
    found = method(dict(enumerate(map(Moments.from_values, values))), {0: 1, 1: 1e20})
    assert found.work == pytest.approx((base.std(ddof=1) + noise.std(ddof=1)) ** 2, rel=0.01)


def test_plain_work_is_the_textbook_sum():
    covariances, costs = {0: [[4]], 1: [[5, 4], [4, 4]]}, {0: 1, 1: 9}
    assert plain_weights(covariances, costs, origin=0).work == pytest.approx((2 + 3) ** 2)
    assert plain_weights(covariances, costs, origin=1).work == pytest.approx(5 * 9)
    assert plain_weights(covariances, costs).work == pytest.approx(25)


@pytest.mark.parametrize(
    "target", [{(2, 1): -1, (2, 2): 2}, {(1, 1): 1e-9}, {(0, 2): 3e7, (2, 0): -3e7}, {(0, 0): 0}]
)
def test_coefficients_add_up_to_any_target(target):
    nodes = IndexSet.tensor((2, 2))
    covariances, costs = problem("noisy", nodes, 3)
    found = convex_weights(covariances, costs, target=target)
    size = max(map(abs, target.values()))
    expected = {index: target.get(index, 0) for index in nodes}
    assert totals(found.coefficients) == pytest.approx(expected, abs=1e-14 * size)
    larger = convex_weights(covariances, costs, target={k: 1e9 * c for k, c in target.items()})
    assert larger.work == pytest.approx(1e18 * found.work, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_dependence_is_accepted(method):
    factor = np.array([1.1, 0.7])
    found = method({0: [[0.49]], 1: np.outer(factor, factor).astype(np.float32)}, {0: 1, 1: 100})
    assert 1.2 < found.work < 27


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(2), "shape"),
        (np.ones(4), "2-dimensional"),
        (np.triu(np.ones((4, 4))), "symmetric"),
        (np.full((4, 4), np.nan), "finite"),
        (np.diag([1, 1, 1, -1e-20]), "semi-definite"),
        (1.6 * np.eye(4) - 0.6, "semi-definite"),
        (1 - np.eye(4), "semi-definite"),
        (Moments.from_values(np.ones((1, 4))), "2 samples"),
        (Moments.from_values(np.ones((5, 4, 2))), "one output"),
        (Moments.from_values(np.ones((5, 2))), "shape"),
    ],
)
def test_a_bad_covariance_is_named(method, matrix, message):
    covariances = {k: np.eye(len(box(k))) for k in itertools.product(range(2), repeat=2)}
    with pytest.raises(ValueError, match=rf"index \(1, 1\) must .*{message}"):
        method({**covariances, (1, 1): matrix}, lambda index: 1)


def test_other_bad_arguments_are_named():
    covariances, costs = problem("smooth", IndexSet.total_degree(1), 4)
    with pytest.raises(ValueError, match=r"tensor grid.*\(1, 1\)"):
        recursive_weights(covariances, costs)
    with pytest.raises(ValueError, match=r"\(0, 1\) without index \(0, 0\)"):
        convex_weights({(0, 1): np.eye(2)}, costs)
    with pytest.raises(ValueError, match=r"costs .* \(0, 1\)"):
        convex_weights(covariances, {(0, 0): 1})
    with pytest.raises(ValueError, match=r"cost at index \(1, 0\) .* > 0, got 0"):
        convex_weights(covariances, {**costs, (1, 0): 0})
    with pytest.raises(ValueError, match=r"target .* \(2, 0\)"):
        convex_weights(covariances, costs, target={(2, 0): 1})
    with pytest.raises(ValueError, match=r"origin .* got \(1, 0\)"):
        plain_weights(covariances, costs, origin=(1, 0))
    with pytest.raises(TypeError, match="covariances must be a mapping"):
        convex_weights([[[1]]], costs)
