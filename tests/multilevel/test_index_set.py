import itertools
import math
import pickle

import numpy as np
import pytest

from wmlmc.multilevel.box import box
from wmlmc.multilevel.index_set import IndexSet


@pytest.mark.parametrize("weights", [(1,), (1, 1), (2, 1), (1, 3, 2)])
@pytest.mark.parametrize("degree", [0, 5, 7, 11])
def test_families_match_their_definitions(degree, weights):
    dims = len(weights)
    grid = list(itertools.product(range(degree + 1), repeat=dims))
    total = {k for k in grid if np.dot(k, weights) <= degree}
    cross = {k for k in grid if math.prod((np.array(k) + 1) ** weights) <= degree + 1}
    assert set(IndexSet.total_degree(degree, dims, weights=weights)) == total
    assert set(IndexSet.hyperbolic_cross(degree, dims, weights=weights)) == cross


def test_an_index_on_the_boundary_survives_rounding():
    assert (3, 0) in IndexSet.total_degree(0.3, weights=(0.1, 0.2))


def test_lower_neighbours_come_first():
    indices = IndexSet.tensor((2, 1, 3)).indices
    assert len(indices) == 24
    assert all(set(box(index)[1:]) <= set(indices[:n]) for n, index in enumerate(indices))


def test_shape_of_a_staircase():
    nodes = IndexSet([(1, 0), (0, 0), [0, 1], np.array([2, 0]), (0, 0)])
    assert (nodes.dims, len(nodes), nodes.top) == (2, 4, (2, 1))
    assert nodes.maximal == ((0, 1), (2, 0))
    assert nodes.combination_coefficients() == {(0, 0): -1, (0, 1): 1, (2, 0): 1}
    assert [2, 0] in nodes
    assert (1, 1) not in nodes


def test_combination_coefficients_of_total_degree_are_binomial():
    nodes = IndexSet.total_degree(4, 3)
    expected = {k: (-1) ** (4 - sum(k)) * math.comb(2, 4 - sum(k)) for k in nodes if sum(k) >= 2}
    assert nodes.combination_coefficients() == expected


@pytest.mark.parametrize(
    "nodes", [IndexSet(range(4)), IndexSet.tensor((1, 2)), IndexSet.hyperbolic_cross(4)], ids=repr
)
def test_sets_are_values(nodes):
    for copy in (pickle.loads(pickle.dumps(nodes)), eval(repr(nodes))):
        assert copy == nodes
        assert hash(copy) == hash(nodes)
        assert nodes.indices[-1] in copy
    assert nodes != IndexSet.tensor(2)
    with pytest.raises(AttributeError):
        nodes.indices = ()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: IndexSet([(0, 0), (1, 0), (1, 1)]), ValueError, r"\(1, 1\) without .*\(0, 1\)"),
        (lambda: IndexSet([0, 1, 3]), ValueError, "level 3 without level 2"),
        (lambda: IndexSet([]), ValueError, "origin"),
        (lambda: IndexSet([0, (0, 1)]), ValueError, "one length"),
        (lambda: IndexSet([(0, -1)]), ValueError, r"\(0, -1\)"),
        (lambda: IndexSet([0.5]), ValueError, "0.5"),
        (lambda: IndexSet(3), TypeError, "iterable"),
        (lambda: IndexSet(["0"]), TypeError, "'0'"),
        (lambda: IndexSet(itertools.count()), ValueError, "0 to 40"),
        (lambda: IndexSet.tensor((1,) * 7), ValueError, "1 to 6"),
        (lambda: IndexSet.tensor((40,) * 6), ValueError, "at most 10000"),
        (lambda: IndexSet.total_degree(1e9), ValueError, "degree must keep"),
        (lambda: IndexSet.total_degree(3, weights=(1, 0)), ValueError, r"weights\[1\]"),
        (lambda: IndexSet.hyperbolic_cross(3, 3, weights=(1, 1)), ValueError, "dims=3"),
    ],
)
def test_bad_sets_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()
