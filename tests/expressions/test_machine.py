"""The register machine computes what NumPy does, on any graph and any numbers."""

import math
import operator

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernel_cases import every_backend
from numpy.testing import assert_allclose
from scipy.special import erf, ndtr

from wmlmc.expressions.code import compile_graph, row, scalar
from wmlmc.expressions.expression import LIBRARY, leaf, normal_cdf, operation
from wmlmc.expressions.graph import Graph
from wmlmc.expressions.tracing import on_expressions

EDGES = [0.0, 5e-324, 1e-310, 0.5, 1, math.sqrt(2), 2, 709.7, 709.9, 740, 1e300, 1.7e308, np.inf]
EDGES = np.array([*EDGES, *np.negative(EDGES), np.nan])
X, Y, Z, A = map(leaf, "xyza")
PLACES = {"x": row(0), "y": row(1), "z": row(2), "a": scalar(0)}


def compiled(*outputs):
    return compile_graph(Graph(outputs), PLACES, 3)


def run_traced(backend, function, *inputs):
    """The machine's values, and NumPy's."""
    value = on_expressions(function)(*(np.array([each]) for each in (X, Y)[: len(inputs)])).item()
    with np.errstate(all="ignore"):
        expected = np.asarray(function(*map(np.array, inputs)), dtype=float)
    return backend.run_code(compiled(value), inputs)[0], expected


ELEMENTWISE = {
    **{f.__name__: f for f in (np.exp, np.log, np.sqrt, np.abs, np.sign, np.negative, erf, ndtr)},
    **{f.__name__: f for f in (np.isnan, np.isfinite, np.logical_not)},
    **{name: getattr(np, name) for name in LIBRARY if hasattr(np, name)},
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "high power": lambda x: x**11,
    "fractional power": lambda x: x**0.7,
    "power of two": lambda x: 2**x,
    "clip": lambda x: np.clip(x, 0.7, 3),
    "heaviside": lambda x: np.heaviside(x - 1, 0.5),
    "flags": lambda x: (
        1.0 * ((x > 1) + (x > 0)) + ((x < 2) & ~(x == 1)) - 3 * ((x <= 0) ^ (x >= 1))
    ),
    "interp": lambda x: np.interp(x, [-1, 1, 3], [5, 2, 4]),
}


@every_backend
def test_edge_values(backend):
    for name, function in ELEMENTWISE.items():
        assert_allclose(*run_traced(backend, function, EDGES), 1e-12, 1e-309, err_msg=name)


@every_backend
def test_every_pair_of_edge_values(backend):
    pairs = [each.ravel() for each in np.meshgrid(EDGES, EDGES)]
    for function in (
        *(np.add, np.subtract, np.multiply, np.divide, np.power, np.maximum, np.minimum),
        *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
        *(np.logical_and, np.logical_or, np.logical_xor),
        lambda x, y: np.maximum(x - y, 0) * 2,
        lambda x, y: np.where(x, y, 3),
    ):
        assert_allclose(*run_traced(backend, function, *pairs), 1e-13, err_msg=str(function))


@every_backend
def test_elementary_functions_are_accurate_on_their_whole_range(backend):
    x = np.random.default_rng(1).uniform(-708, 709, 20_000)
    assert_allclose(*run_traced(backend, np.exp, x), rtol=1e-15)
    for argument in (np.exp(x), 1 + 1e-3 * x, 1 + 1e-12 * x):
        assert_allclose(*run_traced(backend, np.log, argument), rtol=3e-15)  # the fit's error
    assert_allclose(*run_traced(backend, lambda s: s**0.7, np.exp(x / 50)), rtol=1e-14)
    found = backend.run_code(compiled(normal_cdf(X)), [x / 50])[0]
    assert_allclose(found, ndtr(x / 50), rtol=1e-12)


BINARY = [
    *(operator.add, operator.sub, operator.mul) * 3,
    np.maximum,
    np.minimum,
    lambda a, b: a * a * b,
    lambda a, b: a / (1 + abs(b)),
    lambda a, b: np.maximum(a - b, 0),
    lambda a, b: np.where(X > Y, a, b),
    lambda a, b: np.exp(-abs(a)) * np.tanh(b),
]


@every_backend
@settings(derandomize=True, deadline=None, max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_any_graph(backend, seed):
    """Shared nodes, scalars, fused operations and outputs that are ready at different times."""
    rng = np.random.default_rng(seed)
    made = [X, Y, Z, A, A * 0.5, 0.0, 1.0, 0.75]
    for _ in range(rng.integers(1, 40)):
        a, b = (made[k] for k in rng.integers(-min(len(made), 10), 4, 2))
        made.append(BINARY[rng.integers(len(BINARY))](a, b))
    outputs = [made[k] for k in rng.integers(len(made), size=5)]
    inputs = rng.uniform(-1, 1, (3, 40))
    leaves = dict(zip("xyza", [*inputs, 0.3], strict=True))
    expected = [np.broadcast_to(x, 40) for x in Graph(outputs).evaluate(leaves.get)]
    assert_allclose(backend.run_code(compiled(*outputs), inputs, [0.3]), expected, 1e-10, 1e-13)


@every_backend
def test_a_deep_chain_needs_no_recursion_and_few_rows(backend):
    total = X
    for k in range(20_000):
        total = total + operation("minimum", Y, k)
    code = compiled(total)
    assert code.rows == 3 + 2  # the inputs, and two terms that are added at once
    assert backend.run_code(code, [[1.0], [2.0]]).item() == 1 + 1 + 2 * 19_998


def test_equal_expressions_are_worked_out_once_and_scalars_apart():
    code = compiled(np.exp(X) * np.sqrt(A), np.exp(leaf("x")) + np.sqrt(A))
    assert [each[0] for each in code.prologue] == ["sqrt"]
    assert [each[0] for each in code.body] == ["exp", "multiply", "add"]


def test_an_expression_is_neither_true_nor_false():
    with pytest.raises(TypeError, match=r"np\.maximum"):
        max(X, 0)
