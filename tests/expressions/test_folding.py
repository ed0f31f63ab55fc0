"""Folding scalars keeps a graph's values, and shortens its code."""

import operator

import numpy as np
from hypothesis import given, settings, strategies as st

from wmlmc.expressions.code import compile_graph, row, scalar
from wmlmc.expressions.expression import leaf
from wmlmc.expressions.folding import folded
from wmlmc.expressions.graph import Graph

X, Y, A = map(leaf, "xya")
OPERATIONS = operator.add, operator.sub, operator.mul, lambda a, b: a * np.tanh(b + X)


def fold(*outputs):
    return folded(Graph(outputs), "a".__eq__)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), *[st.integers(0, 99)] * 2), max_size=9))
def test_values_are_kept(steps):
    terms = [X, Y, A, 0.7, -1.5]
    for operation, first, second in steps:
        terms.append(operation(terms[first % len(terms)], terms[second % len(terms)]))
    read = {"x": np.linspace(-1, 1, 7), "y": np.linspace(0.9, 0.2, 7), "a": 0.3}.get
    for ours, theirs in zip(fold(*terms).evaluate(read), Graph(terms).evaluate(read), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-11, 1e-12)


def test_a_reverting_drift_takes_one_instruction():
    code = compile_graph(fold(X + 2 * (100 - X) * A), {"x": row(0), "a": scalar(0)}, 1)
    assert len(code.body) == 1


def test_the_operand_of_a_root_is_left_as_written():
    root = np.sqrt((0.3 - X) * A)
    assert fold(root).nodes == Graph([root]).nodes
