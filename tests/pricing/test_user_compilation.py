"""Compiled user code computes what NumPy does, and never from stale values."""

import math
import threading
import warnings
from bisect import bisect_right
from fractions import Fraction

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from user_cases import BASE, final_call, level, own_gbm

import wmlmc
from wmlmc import PathPayoff, SamplingError
from wmlmc._kernels import native
from wmlmc.process.user import compilation, jitted

DATES = [0.25, 0.5, 0.75, 1.0]
VOLATILITY = 0.2
BY_YEAR = np.array([0.2, 0.3])


@pytest.fixture
def traced_only(monkeypatch):
    for name in ("compile_coefficient", "compile_payoff"):
        monkeypatch.delattr(jitted, name)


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
        lambda s: s.var(axis=1, ddof=1),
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


def test_thousands_of_dates_are_traced(traced_only):
    dates = np.arange(1, 3001) / 3000
    own = PathPayoff(lambda s: np.maximum(s.mean(axis=1) - 100, 0), dates, jit=True)
    options = {"index": 0, "count": 32, "control_variate": False}
    built_in = level(BASE, wmlmc.Asian(100, fixings=dates), **options)
    assert_allclose(level(BASE, own, **options), built_in, rtol=1e-9)


def test_a_diffusion_that_is_the_state_itself():
    built_in = wmlmc.GBM(100, 1.0, rate=0.05)
    for payoff in (wmlmc.Digital(100), wmlmc.Lookback()):
        own = level(own_gbm(diffusion=lambda x, t: x, jit=True), payoff, scheme="euler")
        assert_allclose(own, level(built_in, payoff, scheme="euler"), rtol=1e-9)


def by_year(x, t):
    return BY_YEAR[int(t)] * x


def as_gbm(sigma):
    return level(wmlmc.GBM(100, sigma, rate=0.05), scheme="milstein")


def test_a_changed_global_is_traced_afresh(monkeypatch):
    model = own_gbm(diffusion=lambda x, t: VOLATILITY * x, jit=True)
    assert_allclose(level(model), as_gbm(0.2))
    monkeypatch.setitem(globals(), "VOLATILITY", 0.3)
    assert_allclose(level(model), as_gbm(0.3))


def test_numba_compiles_what_cannot_be_traced(monkeypatch, capfd):
    model = own_gbm(diffusion=by_year, jit=True)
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


def every_light_operation(x, t):
    capped = np.minimum(np.maximum(x - 90, 0) * 0.1, np.sqrt(np.abs(x))) + np.maximum(x - 99, 0)
    return np.where(x < 100, capped, x / 7) + (x <= 95) + (x == 100) + np.maximum(x * x * 1e-4, 1)


def test_numba_does_not_change_the_samples(monkeypatch):
    models = [own_gbm(diffusion=each) for each in (every_light_operation, by_year)]
    before = [level(model, wmlmc.Digital(100), count=5000) for model in models]
    monkeypatch.setattr(compilation, "is_installed", lambda _: False)
    monkeypatch.setattr(native, "is_installed", lambda _: False)
    assert not wmlmc.PathHierarchy(models[1], wmlmc.European(100), maturity=1).threaded
    after = [level(model, wmlmc.Digital(100), count=5000) for model in models]
    assert np.array_equal(after[0], before[0])
    assert_allclose(after[1], before[1], rtol=1e-10)


def test_concurrent_compilations_leave_the_warning_filters_alone(monkeypatch):
    inside = {name: threading.Event() for name in ("first", "second")}

    def njit(function, **options):
        """Has the first thread in leave first, if the two can overlap at all."""
        inside[function].set()
        if function == "first":
            inside["second"].wait(0.2)
        else:
            threads["first"].join()
        raise TypeError("not compiled")

    def attempt(name):
        jitted._attempt.__wrapped__("", jitted._Frozen(name))

    monkeypatch.setattr(numba, "njit", njit)
    threads = {name: threading.Thread(target=attempt, args=(name,)) for name in inside}
    before = list(warnings.filters)
    for name, thread in threads.items():
        thread.start()
        assert inside[name].wait(20)
    threads["second"].join()
    assert warnings.filters == before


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
        return float(Fraction(1, 2)) * expit(s[:, 0] - 100)

    assert not wmlmc.PathHierarchy(BASE, PathPayoff(exotic, [1]), maturity=1).threaded
    with pytest.raises(TypeError, match=r"(?s)jit=True.*it uses expit.*Fraction"):
        level(BASE, PathPayoff(exotic, [1], jit=True))
