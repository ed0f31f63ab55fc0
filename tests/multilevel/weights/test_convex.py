import itertools

import numpy as np
import pytest
from box_models import KINDS, hierarchy, model, root_work, totals
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from wmlmc.multilevel.box import box, difference_matrix
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.weights.convex import BoxProblem

SETS = [
    IndexSet.tensor(5),
    IndexSet.tensor((2, 2)),
    IndexSet.total_degree(3),
    IndexSet.hyperbolic_cross(3, 3),
    IndexSet.tensor((2, 1, 1)),
]


def on_values(indices, coefficients):
    """Coefficients in the difference basis, added up on the value at each index."""
    vectors = [vector @ difference_matrix(len(vector)) for vector in coefficients]
    sums = totals(dict(zip(indices, vectors, strict=True)))
    return np.array([sums[index] for index in indices])


def combination(nodes):
    return np.array([nodes.combination_coefficients().get(index, 0) for index in nodes])


def free_directions(nodes):
    """Raw coefficients that meet the target, and the directions in which they may move."""
    corners = [corner for index in nodes for corner in box(index)]
    adds = np.array([[corner == index for corner in corners] for index in nodes], dtype=float)
    to_basis = block_diag(*(difference_matrix(len(box(index))).T for index in nodes))
    return to_basis @ np.linalg.pinv(adds) @ combination(nodes), to_basis @ null_space(adds)


def quasi_newton_root_work(nodes, covariances, costs):
    start, free = free_directions(nodes)
    matrix = block_diag(*(cost * c for cost, c in zip(costs, covariances, strict=True)))
    owner = np.repeat(np.arange(len(nodes)), [len(c) for c in covariances])
    curvatures, axes = np.linalg.eigh(free.T @ matrix @ free)
    free = free @ axes / np.sqrt(np.maximum(curvatures, 1e-12))

    def objective(move, smoothing):
        vector = start + free @ move
        pull = matrix @ vector
        norms = np.sqrt(np.maximum(np.bincount(owner, vector * pull), 0) + smoothing**2)
        return norms.sum(), (pull / norms[owner]) @ free

    move = np.zeros(free.shape[1])
    for smoothing in (1e-2, 1e-4, 1e-7):
        move = minimize(objective, move, args=(smoothing,), jac=True, method="BFGS", tol=1e-8).x
    return objective(move, 1e-20)[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nodes", SETS[:4], ids=len)
def test_optimum_matches_an_independent_optimiser(nodes, kind):
    covariances, costs = model(kind, nodes.indices, np.random.default_rng(1))
    problem = BoxProblem(nodes.indices)
    plain = root_work(covariances, costs, problem.best_plain(covariances, costs)[1])
    truth = quasi_newton_root_work(nodes, covariances, costs)
    ours = root_work(covariances, costs, problem.optimum(covariances, costs))
    assert ours == pytest.approx(truth, abs=1e-5 * plain + 1e-15)
    loose = root_work(covariances, costs, problem.optimum(covariances, costs, tolerance=1e-3))
    assert loose <= truth * 1.001 + 1e-5 * plain


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(SETS), st.sampled_from(KINDS), st.integers(0, 999), st.integers(-12, 16))
def test_weights_are_unbiased_and_never_worse_than_plain(nodes, kind, seed, exponent):
    rng = np.random.default_rng(seed)
    covariances, costs = model(kind, nodes.indices, rng)
    covariances = [10.0**exponent * matrix for matrix in covariances]
    problem = BoxProblem(nodes.indices)
    best = problem.optimum(covariances, costs)
    fixed = problem.best_for_counts(covariances, 10 ** rng.uniform(0, 9, len(nodes)))
    _, plain = problem.best_plain(covariances, costs)
    for coefficients in (best, fixed, plain):
        rounding = 1e-13 * max(np.abs(vector).max() for vector in coefficients)
        assert on_values(nodes.indices, coefficients) == pytest.approx(
            combination(nodes), abs=rounding
        )
    assert root_work(covariances, costs, best) <= root_work(covariances, costs, plain)


@pytest.mark.parametrize("scale", [1e-100, 1e-12, 1e16, 1e100])
def test_scale_does_not_move_the_weights(scale):
    nodes = SETS[2]
    covariances, costs = model("noisy", nodes.indices, np.random.default_rng(2))
    problem = BoxProblem(nodes.indices)
    expected = np.concatenate(problem.optimum(covariances, costs))
    scaled = problem.optimum([scale * matrix for matrix in covariances], costs * 1e6)
    assert np.concatenate(scaled) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("nodes", SETS, ids=len)
def test_fixed_counts_give_generalised_least_squares(nodes):
    rng = np.random.default_rng(3)
    covariances, _ = hierarchy(nodes.indices, rng)
    counts = 10 ** rng.uniform(1, 5, len(nodes))
    start, free = free_directions(nodes)
    matrix = block_diag(*(c / count for c, count in zip(covariances, counts, strict=True)))
    expected = start - free @ np.linalg.solve(free.T @ matrix @ free, free.T @ matrix @ start)
    found = BoxProblem(nodes.indices).best_for_counts(covariances, counts)
    assert np.concatenate(found) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
def test_useless_nodes_get_exact_zeros(tolerance):
    nodes = IndexSet.tensor((2, 2))
    covariances, costs = hierarchy(nodes.indices, np.random.default_rng(5), noise=0.1)
    useless = [0 in index for index in nodes]
    costs = np.where(useless, 1e6, costs)
    found = BoxProblem(nodes.indices).optimum(covariances, costs, tolerance=tolerance)
    assert [not vector.any() for vector in found] == useless
    assert on_values(nodes.indices, found) == pytest.approx(combination(nodes), abs=1e-14)


def test_exact_dependence_is_exploited():
    """The fine value is twice the coarse one, so one fine sample is enough."""
    covariances = [np.array([[1.0]]), np.array([[4.0, 2.0], [2.0, 1.0]])]
    found = BoxProblem([(0,), (1,)]).optimum(covariances, [1, 9])
    assert np.concatenate(found) == pytest.approx([2, -1, 2], abs=1e-5)


@pytest.mark.parametrize("variance", [0.0, 3.0])
def test_an_exact_scheme_needs_only_the_origin(variance):
    nodes = IndexSet.tensor((2, 2))
    covariances = [np.diag([variance] + [0.0] * (len(box(index)) - 1)) for index in nodes]
    costs = [2.0 ** sum(index) for index in nodes]
    found = BoxProblem(nodes.indices).optimum(covariances, costs)
    assert root_work(covariances, costs, found) ** 2 == pytest.approx(variance)


def test_the_order_of_nodes_does_not_matter():
    indices = SETS[2].indices
    covariances, costs = model("noisy", indices, np.random.default_rng(6))
    forward = BoxProblem(indices).optimum(covariances, costs)
    backward = BoxProblem(indices[::-1]).optimum(covariances[::-1], costs[::-1])
    assert np.concatenate(backward[::-1]) == pytest.approx(np.concatenate(forward), abs=1e-8)


def test_every_origin_is_unbiased_and_the_best_is_found():
    nodes = IndexSet({*IndexSet.tensor((3, 1)), *IndexSet.tensor((2, 3))})
    covariances, costs = model("noisy", nodes.indices, np.random.default_rng(7))
    problem = BoxProblem(nodes.indices)
    assert problem.origins() == list(itertools.product(range(3), range(2)))
    works = {}
    for origin in problem.origins():
        assert (on_values(nodes.indices, problem.plain(origin)) == combination(nodes)).all()
        works[origin] = root_work(covariances, costs, problem.plain(origin))
    assert problem.best_plain(covariances, costs)[0] == min(works, key=works.get)
    with pytest.raises(ValueError, match=r"origin .* to \(2, 1\), got \(3, 0\)"):
        problem.plain((3, 0))


def test_extrapolation_changes_the_target_and_the_origins():
    indices = IndexSet.tensor(3).indices
    covariances, costs = hierarchy(indices, np.random.default_rng(8))
    problem = BoxProblem(indices, [1, 1, 1, 2])
    assert problem.origins() == [(0,), (1,), (2,)]
    for found in (problem.plain((2,)), problem.optimum(covariances, costs)):
        assert on_values(indices, found) == pytest.approx([0, 0, -1, 2], abs=1e-14)


def test_a_large_set_gives_the_same_bits_on_any_number_of_threads():
    nodes = IndexSet.total_degree(9, 3)
    covariances, costs = model("noisy", nodes.indices, np.random.default_rng(9))
    problem = BoxProblem(nodes.indices)
    runs = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            runs.append(problem.optimum(covariances, costs, tolerance=1e-3))
    assert np.array_equal(*map(np.concatenate, runs))
    assert on_values(nodes.indices, runs[0]) == pytest.approx(combination(nodes), abs=1e-13)
    plain = problem.best_plain(covariances, costs)[1]
    assert root_work(covariances, costs, runs[0]) < 0.95 * root_work(covariances, costs, plain)


def test_a_set_too_large_for_dense_algebra_is_refused():
    with pytest.raises(ValueError, match=r"at most 1581 indices .* got 2197"):
        BoxProblem(IndexSet.tensor((12, 12, 12)).indices)
