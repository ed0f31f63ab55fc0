"""Faults in the user's code, bad arguments, and embedding."""

import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from user_cases import BASE, final_call, growth, level, own_gbm, proportional

import wmlmc
from wmlmc import SDE, PathPayoff, SamplingError

each_engine = pytest.mark.parametrize("engine", ["compiled", "numpy"])


def missing(*arguments):
    raise KeyError("no such curve")


def undefined_above_150(x, t):

    return 0.2 * x + 0 * np.sqrt(150 - x)


@each_engine
@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize(
    "payoff", [wmlmc.Digital(100), wmlmc.Barrier(100, 90), PathPayoff(lambda s: s[:, 0] > 9, [1])]
)
def test_a_payoff_cannot_swallow_nan(engine, jit, payoff, capfd):
    model = own_gbm(diffusion=undefined_above_150, jit=jit)
    with pytest.raises(SamplingError, match=r"level 2.*diffusion returned nan at x = 1[5-9]\d"):
        level(model, payoff, index=2, count=20_000, threads=2, engine=engine)
    assert capfd.readouterr() == ("", "")


@each_engine
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (own_gbm(missing), "drift raised KeyError: 'no such curve'"),
        (own_gbm(lambda x, t: x[:-1]), "drift must return shape"),
        (own_gbm(lambda x, t: x[:, None]), "drift must return shape"),
        (own_gbm(lambda x, t: None), "drift must return real numbers, got None"),
        (own_gbm(lambda x, t: 1j * x), "drift must return real numbers"),
        (own_gbm(lambda x, t: x / 0), "drift returned inf"),
        (own_gbm(lambda x, t: max(x, 0)), "drift raised ValueError"),
        (own_gbm(lambda x, t: 1e308, lambda x, t: 0, s0=1.5e308), "step from .* is not finite"),
        (own_gbm(lambda x, t: [x[0]], s0=[1, 1]), "drift must return shape .* got 1 entries"),
        (own_gbm(diffusion=lambda x, t: np.eye(2), s0=[1, 1]), "give SDE factors="),
        (own_gbm(s0=[1, 1], factors=2), "diffusion must return shape"),
    ],
)
def test_faults_in_a_model(engine, model, cause, capfd):
    with pytest.raises(SamplingError, match=f"level 1.*{cause}"):
        level(model, engine=engine)
    assert capfd.readouterr() == ("", "")


@each_engine
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (missing, "raised KeyError"),
        (lambda s: s.mean(), r"must return shape .* got shape \(\)"),
        (lambda s: s.T, "must return shape"),
        (lambda s: np.log(s[:, 0] - 100), "returned nan for the prices"),
        (lambda s: np.maximum(0, np.sqrt(s[:, 0] - 100)), "returned nan"),
        (lambda s: np.exp(s * 7), "returned inf"),
    ],
)
def test_faults_in_a_payoff(engine, function, cause, capfd):
    with pytest.raises(SamplingError, match=f"level 1.*payoff function {cause}"):
        level(BASE, PathPayoff(function, [0.5, 1]), engine=engine)
    assert capfd.readouterr() == ("", "")


def test_the_users_exception_is_the_cause():
    with pytest.raises(SamplingError) as caught:
        level(own_gbm(missing))
    assert isinstance(caught.value.__cause__, KeyError)


def press_control_c():
    signal.raise_signal(signal.SIGINT)


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill would end the process")
@pytest.mark.parametrize("interrupt", [press_control_c, raise_interrupt])
def test_control_c_stops_the_callbacks(interrupt, capfd):
    calls = count()

    def drift(x, t):
        if next(calls) == 20:
            interrupt()
        return growth(x, t)

    with pytest.raises(KeyboardInterrupt):
        level(own_gbm(drift, jit=False), index=16, count=10**6)
    for thread in threading.enumerate():
        if thread.name == "wmlmc callbacks":
            thread.join(10)
            assert not thread.is_alive()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("jit", [None, False])
def test_one_threads_failure_is_not_anothers(jit):
    model = own_gbm(diffusion=undefined_above_150, jit=jit)
    hierarchy = wmlmc.PathHierarchy(model, wmlmc.European(100), maturity=0.5, base_steps=2)

    def mean(seed):
        try:
            return wmlmc.sample_level(hierarchy, 2, 256, rng=seed).mean.tolist()
        except SamplingError as error:
            return str(error)

    alone = list(map(mean, range(40)))
    assert {type(each) for each in alone} == {list, str}
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(mean, range(40))) == alone


def test_pickle_and_repr():
    model = own_gbm(s0=[100, 90], corr=0.5)
    hierarchy = wmlmc.PathHierarchy(model, PathPayoff(np.sum, [1]), maturity=1.0)
    assert "SDE((100.0, 90.0), growth, proportional, rate=0.05" in repr(hierarchy)
    assert "0x" not in repr(hierarchy)
    assert pickle.loads(pickle.dumps(model)) == model

    hierarchy = wmlmc.PathHierarchy(own_gbm(), PathPayoff(final_call, [1]), maturity=1.0)
    copy = pickle.loads(pickle.dumps(hierarchy))
    assert repr(copy) == repr(hierarchy)
    means = [wmlmc.sample_level(each, 1, 1000, rng=1).mean for each in (hierarchy, copy)]
    assert np.array_equal(*means)


def test_without_numba():
    script = """
import sys, wmlmc
assert "numba" not in sys.modules and "llvmlite" not in sys.modules
sys.modules["numba"] = sys.modules["llvmlite"] = None
model = wmlmc.SDE(100, lambda x, t: 0.05 * x, lambda x, t: 0.2 * x, rate=0.05, jit=True)
print(wmlmc.price(model, wmlmc.European(100), maturity=1, rmse=0.02, rng=1).value)
wmlmc.PathHierarchy(model, wmlmc.PathPayoff(lambda s: s % 2, [1], jit=True), maturity=1)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert float(done.stdout) == pytest.approx(10.450584, abs=0.08)
    assert "ImportError: jit=True needs Numba" in done.stderr


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: own_gbm(s0=float("nan")), ValueError, "s0 must be finite"),
        (lambda: own_gbm(s0=[]), ValueError, "s0 must be a non-empty"),
        (lambda: own_gbm(s0=[1] * 101), ValueError, "components in s0"),
        (lambda: SDE(1, 0.05, proportional), TypeError, r"drift must be a function of \(x, t\)"),
        (lambda: own_gbm(diffusion=lambda x: x), TypeError, r"diffusion .* a function of \(x\)"),
        (lambda: own_gbm(corr=0.5), ValueError, "corr must be None unless"),
        (lambda: own_gbm(s0=[1, 1, 1], corr=-0.6), ValueError, "positive semidefinite"),
        (lambda: own_gbm(s0=[1, 1], corr=0.5, factors=2), ValueError, "corr must be None if"),
        (lambda: own_gbm(s0=[1, 1], factors=0), ValueError, "factors must be"),
        (lambda: own_gbm(jit="no"), TypeError, "jit must be"),
        (lambda: level(own_gbm(), greeks=["vega"]), ValueError, "for SDE, got 'vega'"),
        (lambda: level(own_gbm(), greeks=["rho"]), ValueError, "for SDE, got 'rho'"),
        (lambda: PathPayoff([1], final_call), TypeError, "function must be a function"),
        (lambda: PathPayoff(final_call, []), ValueError, "dates must be a non-empty"),
        (lambda: PathPayoff(final_call, [1, 0.5]), ValueError, "strictly increasing"),
        (lambda: PathPayoff(final_call, [1], scale=-1), ValueError, "scale must be"),
        (lambda: level(BASE, PathPayoff(final_call, [2])), ValueError, "at most maturity"),
        (lambda: level(BASE, PathPayoff(final_call, [1 - 1e-12, 1])), ValueError, "rounding"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
