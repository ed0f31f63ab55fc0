"""Machine code computes what NumPy does, and never from stale values."""

import math
from bisect import bisect_right
from fractions import Fraction

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erf, ndtr
from user_cases import BASE, final_call, level, own_gbm

import wmlmc
from wmlmc import PathPayoff, SamplingError
from wmlmc._kernels.user import assembly, callbacks, jitted
from wmlmc._kernels.user.symbols import Graph
from wmlmc.expressions.tracing import traced

DATES = [0.25, 0.5, 0.75, 1.0]
VOLATILITY = 0.2
BY_YEAR = np.array([0.2, 0.3])
EDGES = [0.0, 5e-324, 1e-310, 0.5, 1, math.sqrt(2), 2, 709.7, 709.9, 740, 1e300, np.inf, np.nan]


@pytest.fixture
def traced_only(monkeypatch):
    for name in ("compile_coefficient", "compile_payoff"):
        monkeypatch.delattr(jitted, name)


def run_traced(function, x):
    """The values that a function's machine code gives, and whether it calls them finite."""
    graph, x = Graph(), np.resize(np.array(x, dtype=float), 8 * len(x))
    value = function(traced([assembly.row(graph, "observed", 0)])).item()
    code = assembly.assemble(graph, assembly.PAYOFF_PARAMETERS, {("values", 0): value})
    values = np.empty_like(x)
    status = callbacks.PAYOFF(code.address)(x.ctypes.data, None, values.ctypes.data, len(x))
    with np.errstate(all="ignore"):
        return values, np.asarray(function(x), dtype=float), status


ELEMENTWISE = {
    **{f.__name__: f for f in (np.exp, np.log, np.sqrt, np.abs, np.sign, np.floor, np.tanh, erf)},
    **{f.__name__: f for f in (np.arctan, np.log1p, np.isnan, np.isfinite, np.logical_not)},
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "high power": lambda x: x**11,
    "power of two": lambda x: 2**x,
    "own power": lambda x: x**x,
    "maximum": lambda x: np.maximum(1, x) + np.maximum(x, 2 - x),
    "minimum": lambda x: np.minimum(0 * x, np.log(x)),
    "clip": lambda x: np.clip(x, 0.7, 3),
    "heaviside": lambda x: np.heaviside(x - 1, 0.5),
    "flags": lambda x: (
        1.0 * ((x > 1) + (x > 0)) + ((x < 2) & ~(x == 1)) - 3 * ((x <= 0) ^ (x >= 1))
    ),
    "interp": lambda x: np.interp(x, [-1, 1, 3], [5, 2, 4]),
}


@pytest.mark.parametrize("function", ELEMENTWISE.values(), ids=ELEMENTWISE)
def test_edge_values(function):
    found, expected, status = run_traced(function, [*EDGES, *np.negative(EDGES)])
    assert_allclose(found, expected, rtol=1e-12, atol=1e-322)
    assert status == np.isfinite(expected).all()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(-700, 700))
def test_exp_and_log_are_accurate_to_rounding(x):
    for function, argument in ((np.exp, x), (np.log, math.exp(x))):
        assert_allclose(*run_traced(function, [argument])[:2], rtol=1e-15)
    assert_allclose(*run_traced(lambda s: s**0.7, [math.exp(x / 50)])[:2], rtol=1e-14)


def early_redemption(s):
    value, alive = np.zeros(len(s)), np.ones(len(s), dtype=bool)
    for k in range(s.shape[1]):
        called = alive & (s[:, k] > 105)
        value[called] += k + 0.1 * s[called, k]
        alive &= ~called
    return value


def first_hit(s):
    flows = np.zeros_like(s)
    for i in range(len(s)):
        for k in range(s.shape[1]):
            if s[i, k] < 95:
                flows[i, k] = math.sqrt(s[i, k])
                break
    return flows


@pytest.mark.parametrize(
    "function",
    [
        early_redemption,
        first_hit,
        lambda s: s.max(axis=1) - np.min(s, axis=-1) + np.prod(s / 100, axis=1),
        lambda s: np.exp(np.log(s).mean(axis=1)),
        lambda s: (np.diff(np.log(s), axis=1) ** 2).sum(axis=1),
        lambda s: np.std(s, axis=1),
        lambda s: (s > 100).sum(axis=1) + 10 * (s > 110).any(axis=1) - np.all(s > 90, axis=1),
        lambda s: (np.cumsum(s > 105, axis=1) == 1) * s,
        lambda s: (np.maximum.accumulate(s, axis=1) - s).max(axis=1),
        lambda s: np.clip(s[:, 1:] / s[:, :-1] - 1, -0.05, 0.05).sum(axis=1),
        lambda s: np.column_stack([s[:, 0], s[:, 1:] - s[:, :-1]]),
        lambda s: np.asarray(s, dtype=float).dot([1, 2, 3, 4]),
        lambda s: (s[:, 0] > 100).astype(float) + (s[:, 1] / 7).astype(int),
        lambda s: np.sort(s[:, :3], axis=1)[:, 1],
        lambda s: np.full(len(s), 3.0),
    ],
)
def test_numpy_idioms_are_traced(function, traced_only):
    compiled, python = (level(BASE, PathPayoff(function, DATES, jit=j)) for j in (True, False))
    assert_allclose(compiled, python, rtol=1e-10, atol=1e-20)


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda x, t: 0.2 * math.exp(-t) * x * np.cos(t),
        lambda x, t: x * (0.1 if t < 0.3 else 0.2 if t < 0.6 else min(t, 0.8)),
        lambda x, t: x * [0.1, 0.2, 0.3][bisect_right([0.3, 0.6], t)],
        lambda x, t: x * np.interp(x, [80, 120], [0.3, 0.1]),
        lambda x, t: np.where(x > 90, np.sqrt(x - 90), 0) + 10 * np.ones_like(x),
    ],
)
def test_coefficients_are_traced(diffusion, traced_only):
    compiled, python = (level(own_gbm(diffusion=diffusion, jit=j)) for j in (True, False))
    assert_allclose(compiled, python, rtol=1e-10)


def test_a_function_is_compiled_once():
    def price():
        model = own_gbm(diffusion=lambda x, t: 0.2345 * x, jit=True)
        wmlmc.price(model, wmlmc.European(100), maturity=1, rmse=0.05, greeks=["gamma"], rng=1)

    before = assembly._load.cache_info().misses
    price()
    price()
    assert assembly._load.cache_info().misses == before + 1


def as_gbm(sigma):
    return level(wmlmc.GBM(100, sigma, rate=0.05), scheme="milstein")


def test_a_changed_global_is_traced_afresh(monkeypatch):
    model = own_gbm(diffusion=lambda x, t: VOLATILITY * x, jit=True)
    assert_allclose(level(model), as_gbm(0.2))
    monkeypatch.setitem(globals(), "VOLATILITY", 0.3)
    assert_allclose(level(model), as_gbm(0.3))


def test_numba_compiles_what_cannot_be_traced(monkeypatch, capfd):
    model = own_gbm(diffusion=lambda x, t: BY_YEAR[int(t)] * x, jit=True)
    before = jitted._attempt.cache_info().misses
    assert_allclose(level(model, threads=2), as_gbm(0.2))
    assert_allclose(level(model), as_gbm(0.2))
    assert jitted._attempt.cache_info().misses == before + 1

    with pytest.raises(SamplingError, match=r"level 5.*diffusion raised IndexError"):
        level(model, index=5, maturity=2.01, base_steps=16)  # past the probes, and the table
    assert capfd.readouterr() == ("", "")

    # Too small a change for the probes to notice.
    monkeypatch.setitem(globals(), "BY_YEAR", np.array([0.2 + 1e-10, 0.3]))
    assert_allclose(level(model), as_gbm(0.2 + 1e-10), rtol=1e-12)


def test_jitted_functions():
    scalar = numba.njit(lambda x, t: 0.2 * math.sqrt(max(x * x, 0.0)))
    assert_allclose(level(own_gbm(diffusion=scalar, jit=True)), as_gbm(0.2))
    assert_allclose(level(own_gbm(diffusion=scalar, jit=False)), as_gbm(0.2))

    @numba.njit
    def ladder(s):
        flows = s.copy()
        for i in range(len(s)):
            for k in range(s.shape[1]):
                flows[i, k] = int(s[i, k])
        return flows

    expected = level(BASE, PathPayoff(np.floor, DATES))
    assert_allclose(level(BASE, PathPayoff(ladder, DATES, jit=True)), expected)


def test_code_that_disagrees_with_python_is_not_used(traced_only):
    def fickle(s):
        return final_call(s) * (1 if len(s) > 1 else 2)

    assert_allclose(level(BASE, PathPayoff(fickle, [1])), level(BASE))
    with pytest.raises(TypeError, match="gave different values"):
        level(BASE, PathPayoff(fickle, [1], jit=True))


def test_a_mask_that_the_probes_never_see_at_work_is_not_traced(traced_only):
    def rarely_masked(s):
        return np.array([row[row > 1].sum() for row in s])

    with pytest.raises(TypeError, match="selects by a mask"):
        level(BASE, PathPayoff(rarely_masked, DATES, jit=True))


def test_python_runs_what_cannot_be_compiled():
    def exotic(s):
        return float(Fraction(1, 2)) * ndtr(s[:, 0] - 100)

    assert not wmlmc.PathHierarchy(BASE, PathPayoff(exotic, [1]), maturity=1).threaded
    with pytest.raises(TypeError, match=r"(?s)jit=True.*it uses ndtr.*Fraction"):
        level(BASE, PathPayoff(exotic, [1], jit=True))
