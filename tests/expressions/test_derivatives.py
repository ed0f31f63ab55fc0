"""A graph's derivatives against central differences, on NumPy and on the machine."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernel_cases import BACKENDS

from wmlmc.expressions.code import compile_graph, row
from wmlmc.expressions.derivatives import _SLOPES, Reversal, frozen, moving
from wmlmc.expressions.expression import LIBRARY, leaf, operation, where
from wmlmc.expressions.graph import Graph

X, Y = leaf(0), leaf(1)
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 32))
BINARY = ("add", "subtract", "multiply", "divide", "power", "maximum", "minimum")


def gradient(value, points=POINTS):
    graph = Graph([value])
    reversal = Reversal(graph, moving(graph, lambda _: True), True)
    found = {graph.nodes[k][2]: x for k, x in reversal.adjoints({graph.outputs[0]: 1.0}).items()}
    slopes = Graph([found.get(label, 0.0) + 0.0 * (X + Y) for label in range(2)])
    on_machine = BACKENDS[0].run_code(compile_graph(slopes, {0: row(0), 1: row(1)}, 2), points)
    np.testing.assert_allclose(on_machine, slopes.evaluate(points.__getitem__), 1e-9, 1e-12)
    return on_machine


def assert_like_differences(value):
    def at(shift):
        return Graph([value]).evaluate((POINTS + shift[:, None]).__getitem__)[0]

    expected = np.array([(at(shift) - at(-shift)) / 2e-6 for shift in 1e-6 * np.eye(2)])
    close = np.isclose(gradient(value), expected, rtol=1e-5, atol=1e-7)
    assert close.mean() > 0.95  # a kink may lie within the shift


@pytest.mark.parametrize("op", [*_SLOPES, *BINARY])
def test_every_operation(op):
    assert set(LIBRARY) - set(_SLOPES) == {"floor", "ceil", "trunc"}
    assert_like_differences(Y * (operation(op, X, Y) if op in BINARY else operation(op, X)))


def _grown(children):
    pairs = st.tuples(children, children)
    return st.one_of(
        st.builds(operation, st.sampled_from(["tanh", "normal_cdf", "absolute", "sin"]), children),
        st.builds(lambda op, pair: operation(op, *pair), st.sampled_from(BINARY[:3]), pairs),
        st.builds(lambda pair: where(X < Y, *pair) / (1 + pair[0] * pair[0]), pairs),
        st.builds(lambda pair: np.maximum(*pair), pairs),
    )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.recursive(st.sampled_from([X, Y, X * 2.0, Y - 0.5]), _grown, max_leaves=12))
def test_any_expression(value):
    assert_like_differences(value)


def test_a_branch_that_is_not_taken_may_be_undefined():
    points = np.array([[-1.0, 0.0, 4.0], [1.0, 1.0, 1.0]])
    assert gradient(where(X > 0, np.sqrt(X) * Y, 0.0), points).tolist() == [[0, 0, 0.25], [0, 0, 2]]
    assert gradient(np.sqrt(np.maximum(X, 0.0)), points)[0].tolist() == [0, 0, 0.25]


def test_equal_operands_share_a_maximum_and_a_frozen_value_has_no_slope():
    ties = np.ones((2, 1))
    assert gradient(np.maximum(X, Y), ties).tolist() == [[0.5], [0.5]]
    assert gradient(frozen(X) * Y, ties).tolist() == [[0], [1]]
