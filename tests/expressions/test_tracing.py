"""A trace means what NumPy does. Nothing here has the help of the check that follows a trace."""

import random
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from idioms import COEFFICIENTS, OTHER_PAYOFFS, PAYOFFS, written
from numpy.testing import assert_allclose

from wmlmc.expressions.expression import leaf
from wmlmc.expressions.graph import Graph
from wmlmc.expressions.tracing import explore, on_expressions

PRICES = 100 * np.exp(np.linspace(0.05, 1, 200) * np.random.default_rng(1).normal(size=(5, 200))).T
STATES = np.linspace(-50.3, 250.1, 40)
TIMES = (0.0, 0.2, 0.35, 0.55, 0.65, 0.8, 0.95)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def trace(function, *arguments):
    def run():
        given = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
        return list(np.asarray(on_expressions(function)(*given), dtype=object).flat)

    return Graph(explore(run, Graph()))


def trace_payoff(function):
    return trace(function, np.array([list(map(leaf, range(5)))]))


def trace_coefficient(function):
    return trace(function, np.array([leaf("x")]), leaf("t"))


def assert_payoff(graph, function, idiom=""):
    expected = np.asarray(function(PRICES.copy()), dtype=float).reshape(len(PRICES), -1)
    *found, _ = np.broadcast_arrays(*graph.evaluate(PRICES.T.__getitem__), PRICES[:, 0])
    assert_allclose(np.transpose(found), expected, 1e-9, 1e-9, err_msg=idiom)


def assert_coefficient(graph, function, idiom=""):
    for t in TIMES:
        (found,) = graph.evaluate({"x": STATES, "t": t}.__getitem__)
        found, expected, _ = np.broadcast_arrays(found, function(STATES.copy(), t), STATES)
        assert_allclose(found, expected.astype(float), 1e-9, 1e-9, err_msg=idiom)


@pytest.mark.parametrize("idiom", PAYOFFS)
def test_payoff_idioms_are_traced_to_what_numpy_gives(idiom):
    function = written(idiom, "p")
    assert_payoff(trace_payoff(function), function)


@pytest.mark.parametrize("idiom", COEFFICIENTS)
def test_coefficient_idioms_are_traced_to_what_numpy_gives(idiom):
    function = written(idiom, "x, t")
    assert_coefficient(trace_coefficient(function), function)


@pytest.mark.parametrize("idiom", OTHER_PAYOFFS)
def test_other_idioms_are_right_or_refused(idiom):
    function, graph = written(idiom, "p"), None
    function(PRICES.copy())
    with suppress(Exception):
        graph = trace_payoff(function)
    if graph:
        assert_payoff(graph, function)


@pytest.mark.parametrize(
    "idiom",
    [
        "(p[:, 0] > 100) - (p[:, 1] > 100)",
        "-(p > 100)",
        "paid = np.zeros(len(p), int); paid += p[:, 0]; paid",
        "hit = p > 100; hit *= 2.0; hit",
        "(p > 100) * 1.0 & (p > 90)",
    ],
)
def test_what_numpy_refuses_is_refused(idiom):
    function = written(idiom, "p")
    with pytest.raises(TypeError) as numpys:
        function(PRICES.copy())
    with pytest.raises(numpys.type):
        trace_payoff(function)


def test_methods_partials_and_callable_objects_are_traced():
    note = written("Note()", "")()
    scaled = partial(written("out = np.zeros(len(p)); out += by * p[:, 0]; out", "p, by"), by=2)
    for function in (note, note.__call__, scaled):
        assert_payoff(trace_payoff(function), function)


EXPRESSIONS = (
    *("{a} + {b}", "{a} - {b}", "{a} * {b}", "{a} + {c}", "{a} * {c}", "{a} / 4", "-{a}", "{a}"),
    *("{a} > {level}", "{a} < {level}", "{a} <= {b}", "{a} == {b}", "abs({a})", "{a} ** 2"),
    *("{m} & {n}", "{m} | {n}", "~{m}", "{m} + {n}", "{m} * {a}", "{a} + {m}"),
    *("np.where({m}, {a}, {b})", "np.where({a}, {c}, {n})", "np.clip({a}, {c}, 90)"),
    *("np.maximum({a}, {b})", "np.minimum({a}, {c})", "np.fmax({a}, {b})", "np.isnan({a})"),
    *("np.sqrt({a} - 90.0)", "np.nan_to_num({a}, posinf=3, neginf=-3)", "np.sign({a})"),
    *("np.array({a})", "np.asarray({a})", "np.nan_to_num({a}).astype({type})"),
    *("np.zeros_like({a})", "np.full_like({a}, {c})", "np.full(len({a}), {c})"),
    *("np.stack([{a}, {b}]).{reduce}(axis=0)", "np.diff(np.stack([{a}, {b}]), axis=0)[0]"),
    *("np.column_stack([{a}, {b}]) @ np.array([{c}, {c}])", "np.stack([{a}, {b}]).cumsum(0)[1]"),
)
STATEMENTS = (
    *("{a} += {b}", "{a} *= {c}", "{a} -= {m}", "{a} += {m}", "{m} |= {n}", "{a}[{m}] = {c}"),
    *("{a}[{m}] += {c}", "{a}[{m}] = {m}[{m}]", "{a}[:] = {m}", "np.maximum({a}, {b}, out={a})"),
)
ON_TIME = (
    *("s = t", "s -= 0.25", "s = s * {c}", "s = (t > 0.3) + (s > 0.6)", "{a} = {a} * s"),
    *("if 0.6 < t < 0.9: s += 1", "if t < 0.4: {a} *= {c}", "{a} = {a} + (t - s)"),
)


def random_idiom(rng, opening, statements, arguments):
    """Lines are kept only if NumPy accepts them, and leaves no number too large to be exact."""
    lines = [opening, "m = a > 100", "n = b < 70", "c = np.zeros_like(m)"]
    names = {"np": np, **arguments}
    while len(lines) < 14:
        line = rng.choice([f"{rng.choice('abcmn')} = {rng.choice(EXPRESSIONS)}"] * 2 + [None])
        line = (line or rng.choice(statements)).format(
            **dict(zip("ab", rng.choices("abcmn", k=2), strict=True)),
            **dict(zip("mn", rng.choices("mn", k=2), strict=True)),
            c=rng.choice(["0", "1", "2", "0.5", "1.0", "True", "False"]),
            level=rng.choice([0.3, 1, 45.1, 101.3]),
            type=rng.choice(["int", "float", "bool"]),
            reduce=rng.choice(["sum", "max", "min", "mean", "any", "all", "prod", "argmax"]),
        )
        with suppress(TypeError, IndexError, ValueError):
            state = {name: np.copy(x) if type(x) is np.ndarray else x for name, x in names.items()}
            exec("\n".join([*lines, line]).replace("; ", "\n"), state)
            modest = not any((np.abs(state[name] * 1.0) > 1e9).any() for name in "abcmn")
            if modest and state["m"].dtype == state["n"].dtype == bool:
                lines.append(line)
    return "; ".join([*lines, "1.0 * a + 2.0 * b + 3.0 * c + 5.0 * m + 7.0 * n"])


@pytest.mark.parametrize("seed", range(4))
def test_random_payoffs_and_drifts_are_traced_to_what_numpy_gives(seed):
    rng = random.Random(seed)
    payoff = "a = p[:, 0]; b = p[:, 1]", STATEMENTS, {"p": PRICES}
    drift = "a = x; b = 200 - x; s = t", STATEMENTS + 2 * ON_TIME, {"x": STATES, "t": 0.8}
    for (opening, statements, arguments), tracer, check in 20 * [
        (payoff, trace_payoff, assert_payoff),
        (drift, trace_coefficient, assert_coefficient),
    ]:
        idiom = random_idiom(rng, opening, statements, arguments)
        function = written(idiom, ", ".join(arguments))
        try:
            graph = tracer(function)
        except TypeError:
            # A drift's lines were tried at one time only, and NumPy must refuse them at another.
            with pytest.raises(TypeError):
                [function(STATES.copy(), t) for t in TIMES]
            assert "t" in arguments, idiom
        else:
            check(graph, function, idiom)
