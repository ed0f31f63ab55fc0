"""Threads and back ends change no answer, and Ctrl-C stops any of them."""

import faulthandler
import os
import signal
import sys
import threading

import numpy as np
import pytest
from catalogue import MODELS
from kernel_cases import BACKENDS, IGBM, KEY, every_backend, fields, moments_of, program_of
from numpy.testing import assert_allclose, assert_array_equal

import wmlmc
from wmlmc._kernels import dispatch, runner
from wmlmc.multilevel.hierarchy import Task

CASES = {
    "call": (program_of(scheme="milstein"), 2),
    "barrier with Greeks": (
        program_of(MODELS["heston"], wmlmc.Barrier([95, 105], 85, rebate=1), greeks=["delta"]),
        3,
    ),
    "jumps past the skeleton": (program_of(MODELS["merton"], wmlmc.Lookback()), 7),
}
both_samplings = pytest.mark.parametrize("sobol", [False, True], ids=["random", "sobol"])


@pytest.fixture(params=["openmp", "plain"])
def threading_layer(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(runner, "openmp_is_safe", lambda: False)
    elif not runner.openmp_is_safe():
        pytest.skip("OpenMP is not in use")


@pytest.mark.skipif(
    sys.platform != "linux" or os.environ.get("WMLMC_OPENMP") == "0",
    reason="OpenMP is optional in this build",
)
@every_backend
def test_a_linux_build_has_openmp(backend):
    assert backend.HAS_OPENMP, "built without OpenMP; set WMLMC_OPENMP=0 if that was meant"
    assert backend.openmp_limit() >= 1


@every_backend
@both_samplings
@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("threading_layer")
def test_any_number_of_threads_gives_the_same_bits(backend, case, sobol):
    program, level = CASES[case]
    count = 8 * program.block(level) + (96 if sobol else 101)
    alone, *shared = (
        fields(moments_of(backend, program, level, count, start=64, sobol=sobol, threads=threads))
        for threads in (1, 2, 3, 7)
    )
    assert alone[0] == count
    for numbers in shared:
        assert_array_equal(numbers, alone)


@pytest.mark.skipif(len(BACKENDS) == 1, reason="this processor runs one back end")
@both_samplings
@pytest.mark.parametrize("case", CASES)
def test_back_ends_agree_to_rounding(case, sobol):
    program, level = CASES[case]
    count = 3 * program.block(level) + 96
    first, *others = (moments_of(each, program, level, count, sobol=sobol) for each in BACKENDS)
    for other in others:
        assert_allclose(other.mean, first.mean, rtol=1e-11)
        assert_allclose(other.cov, first.cov, rtol=1e-10)
        assert_allclose(other.kurtosis, first.kurtosis, rtol=1e-9)


def test_a_back_end_can_be_forced(monkeypatch):
    monkeypatch.delenv(dispatch.BACKEND_VARIABLE, raising=False)
    assert dispatch.backend() is BACKENDS[-1]
    monkeypatch.setenv(dispatch.BACKEND_VARIABLE, "baseline")
    assert dispatch.backend() is BACKENDS[0]
    assert dispatch.backend(dispatch.available_backends()[-1]) is BACKENDS[-1]
    monkeypatch.setenv(dispatch.BACKEND_VARIABLE, "mmx")
    with pytest.raises(ValueError, match=r"WMLMC_BACKEND must be one of 'baseline'.*got 'mmx'"):
        dispatch.backend()


def assert_interrupted(run):
    """`run` would take hours, so a watchdog ends the process if it is deaf to the signal."""
    running = set(threading.enumerate())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            run()
    finally:
        faulthandler.cancel_dump_traceback_later()
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, previous)
    for thread in set(threading.enumerate()) - running:
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_ctrl_c_stops_a_run_of_many_tasks(engine):
    hierarchy = wmlmc.PathHierarchy(IGBM, wmlmc.European(100), maturity=1, engine=engine)
    assert_interrupted(lambda: wmlmc.sample_level(hierarchy, 6, 10**12, rng=1))


@every_backend
@pytest.mark.parametrize(
    ("level", "count", "threads"),
    [(36, 32, 1), (36, 96, 2), (13, 1 << 23, 2)],
    ids=["one tile", "long tiles on two threads", "many blocks on two threads"],
)
@pytest.mark.usefixtures("threading_layer")
def test_ctrl_c_stops_a_single_task(backend, level, count, threads):
    program = program_of(MODELS["heston"], wmlmc.Lookback(), base_steps=1, greeks=["gamma", "vega"])
    kernel, task = backend.PathKernel(program, level), Task(KEY, (level,), 0, count)
    assert_interrupted(lambda: runner.run_task(backend, kernel, task, threads))
    assert np.isfinite(fields(moments_of(backend, program, 1, 64, threads=threads))).all()
