"""The library as a guest: it changes nothing in its process, and survives threads and forks."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from embedding_cases import bits, igbm_call, product, run_python

import wmlmc

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")


def test_importing_and_pricing_change_nothing_in_the_process():
    printed = run_python("""
import os, random, signal, sys, threading, warnings
import numpy as np

def snapshot():
    tiny, one = float("5e-324"), float("1")
    return {
        "subnormals": [(tiny * 3).hex(), (sys.float_info.min / (4 * one)).hex()],
        "rounding": [(one + 2**-60).hex(), (one - 2**-60).hex(), (-one + 2**-60).hex()],
        "environment": dict(os.environ),
        "numpy errors": np.geterr(),
        "generators": [random.getstate(), np.random.get_state()[1].tolist()],
        "signals": [signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)],
        "warnings": list(warnings.filters),
        "threads": threading.active_count(),
        "affinity": hasattr(os, "sched_getaffinity") and os.sched_getaffinity(0),
    }

before = snapshot()
import wmlmc
from embedding_cases import igbm_call
for backend in wmlmc.get_config()["available_backends"]:
    for sampling in ("random", "sobol"):
        wmlmc.estimate(igbm_call(backend=backend), budget=1e6, sampling=sampling, threads=2)
print([name for name, value in snapshot().items() if value != before[name]])
""")
    assert printed == "[]"


def test_import_loads_no_heavy_package():
    printed = run_python("import sys, wmlmc; print(*sys.modules)")
    loaded = {name.partition(".")[0] for name in printed.split()}
    assert "wmlmc" in loaded
    assert not loaded & {"scipy", "matplotlib", "numba", "tqdm", "pandas", "dask", "distributed"}


def test_concurrent_calls_give_what_they_give_alone():
    shared = igbm_call()
    calls = [
        (hierarchy, {"rng": seed, "sampling": sampling, "threads": 1 + seed % 2})
        for seed, hierarchy in enumerate([shared, shared, igbm_call(scheme="euler"), product(2)])
        for sampling in ("random", "sobol")
    ]
    together = threading.Barrier(len(calls))

    def run(hierarchy, options, wait=together.wait):
        wait()
        return bits(wmlmc.estimate(hierarchy, rmse=0.02, **options))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(calls)) as pool:
            concurrent = list(pool.map(run, *zip(*calls, strict=True)))
    finally:
        sys.setswitchinterval(interval)
    assert concurrent == [run(*call, wait=lambda: None) for call in calls]
    assert len(set(concurrent)) == len(calls)


PRICING = """
import os, signal

def priced(_=None):
    signal.alarm(60)  # a process that hangs must not outlive the test
    import wmlmc
    from embedding_cases import bits, igbm_call
    return bits(wmlmc.estimate(igbm_call(), rmse=0.01, rng=1, sampling="random", threads=2))

def in_child():
    if not os.fork():
        print(priced(), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0
"""


@pytest.fixture(scope="module")
def expected():
    return bits(wmlmc.estimate(igbm_call(), rmse=0.01, rng=1, sampling="random", threads=1))


@needs_fork
def test_forked_children_price_after_the_parent_has_used_openmp(expected):
    printed = run_python(f"""{PRICING}
print(priced(), flush=True)
in_child()
import multiprocessing
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(priced, range(2)), sep="\\n")
print(priced())
""")
    assert printed.splitlines() == [expected] * 5


@needs_fork
def test_a_child_may_import_after_another_library_has_used_openmp(expected):
    if not wmlmc.get_config()["openmp"]:
        pytest.skip("built without OpenMP")
    with open("/proc/self/maps", encoding="utf-8") as maps:
        runtime = next((line.split()[-1] for line in maps if "libgomp" in line), None)
    if runtime is None:
        pytest.skip("only libgomp has the fault")
    printed = run_python(f"""{PRICING}
import ctypes
region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda data: None)
ctypes.CDLL({runtime!r}).GOMP_parallel(region, None, 2, 0)
in_child()
""")
    assert printed == expected


def test_calls_leave_no_objects_behind():
    printed = run_python("""
import gc, sys, wmlmc
from embedding_cases import CALL

def blocks_after(seeds):
    for seed in seeds:
        model = wmlmc.GBM(100 + seed / 100, 0.2)
        wmlmc.price(model, CALL, maturity=1, rmse=0.5, rng=seed, scheme="euler", levels=2)
    gc.collect()
    return sys.getallocatedblocks()

print(-blocks_after(range(100)) + blocks_after(range(100, 400)))
""")
    assert int(printed) < 200  # one object a call would make 300


def test_show_config_prints_what_get_config_holds(capsys):
    wmlmc.show_config()
    shown = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    config = wmlmc.get_config()
    assert list(shown) == list(config)
    assert shown["wmlmc"].strip() == wmlmc.__version__
    assert shown["backend"].strip() in config["available_backends"]
    assert 1 <= int(shown["threads"]) <= os.cpu_count()


def test_the_environment_can_force_a_back_end(monkeypatch):
    monkeypatch.delenv("WMLMC_BACKEND", raising=False)
    available = wmlmc.get_config()["available_backends"]
    assert wmlmc.get_config()["backend"] == available[-1]
    chosen = {
        name: repr(wmlmc.sample_level(igbm_call(backend=name), 3, 999, rng=1)) for name in available
    }
    for name in available:
        monkeypatch.setenv("WMLMC_BACKEND", name)
        assert wmlmc.get_config()["backend"] == name
        assert repr(wmlmc.sample_level(igbm_call(), 3, 999, rng=1)) == chosen[name]
    monkeypatch.setenv("WMLMC_BACKEND", "sse9")
    with pytest.raises(ValueError, match=r"WMLMC_BACKEND must be one of .*'sse9'"):
        wmlmc.sample_level(igbm_call(), 3, 999)
