"""Pools and clusters give the bits of a local run."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial
from unittest import mock

import numpy as np
import pytest
from embedding_cases import (
    CALL,
    IGBM,
    PATIENCE,
    SETTINGS,
    Bulky,
    DiesOnce,
    Homesick,
    ReadsGlobal,
    bits,
    fails_at_level_two,
    global_call,
    global_diffusion,
    igbm_call,
    interrupt_after,
    no_drift,
    product,
    product_cost,
    product_values,
    reads_global,
    reads_global_on_fine_levels,
)

import wmlmc
from wmlmc.multilevel.running.process_pool import _shielded

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    yield from dask_client(n_workers=2)


@pytest.fixture(scope="module")
def dask_on_threads():
    yield from dask_client(n_workers=8, processes=False, protocol="tcp")


def dask_client(**options):
    distributed = pytest.importorskip("distributed")
    loopback = "127.0.0.1:0"
    with (
        mock.patch.dict(os.environ),  # Dask sets OMP_NUM_THREADS in this process too
        distributed.LocalCluster(
            **options,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": loopback},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize(
    "hierarchy",
    [igbm_call(payoff=wmlmc.European([90, 100]), greeks=["delta"]), product(2)],
    ids=["paths", "function"],
)
def test_an_executor_gives_the_local_bits(executor, hierarchy, sampling):
    options = {"rmse": 0.06, "sampling": sampling, "rng": 3}
    remote = wmlmc.estimate(hierarchy, executor=executor, **options)
    assert bits(remote) == bits(wmlmc.estimate(hierarchy, **options))


def test_more_tasks_than_are_in_flight(executor, monkeypatch):
    monkeypatch.setattr("wmlmc.multilevel.running.execution.IN_FLIGHT", 3)
    remote = wmlmc.sample_level(product(), 1, 1001, rng=1, executor=executor)
    assert remote.count == 1001
    assert repr(remote) == repr(wmlmc.sample_level(product(), 1, 1001, rng=1))


def test_an_executor_outlives_an_error_and_an_interrupt(executor):
    with pytest.raises(wmlmc.SamplingError, match="ZeroDivisionError at level 2: singular"):
        wmlmc.estimate(product(1, fails_at_level_two), rmse=0.03, levels=3, executor=executor)
    estimator = wmlmc.Estimator(product(), rng=3, executor=executor, progress=interrupt_after(2))
    with pytest.raises(KeyboardInterrupt):
        estimator.run(rmse=0.01)
    assert bits(estimator.run(rmse=0.01)) == bits(wmlmc.estimate(product(), rmse=0.01, rng=3))


def test_a_simulator_that_cannot_be_pickled_says_so(processes):
    hierarchy = product(1, lambda indices, points: product_values(indices, points))
    with pytest.raises((AttributeError, pickle.PicklingError), match="lambda"):
        wmlmc.estimate(hierarchy, rmse=0.03, executor=processes)


def test_dask_serves_as_a_plain_executor_too(dask):
    remote = wmlmc.estimate(igbm_call(), rmse=0.05, rng=3, executor=dask.get_executor())
    assert bits(remote) == bits(wmlmc.estimate(igbm_call(), rmse=0.05, rng=3))


def test_dask_is_not_sent_the_simulator_with_each_task(dask):
    simulator = Bulky()
    moments = wmlmc.sample_level(product(1, simulator), 0, 1 << 19, rng=1, executor=dask)
    assert moments.count == 1 << 19  # in 32 tasks
    assert 1 <= simulator.pickled <= 4


def test_only_dasks_workers_unpickle_the_simulator_or_need_its_data(dask):
    expected = repr(wmlmc.sample_level(product(), 1, 256, rng=1))
    for executor in (dask, dask.get_executor()):
        remote = wmlmc.sample_level(product(1, Homesick()), 1, 256, rng=1, executor=executor)
        assert repr(remote) == expected


MEETING = threading.Barrier(8)


class Meets:
    """Returns on a worker only when eight calls are under way at once."""

    def __init__(self, size):
        self.mesh = bytes(size)

    def __call__(self, indices, n, rng):
        if threading.current_thread() is not threading.main_thread():
            MEETING.wait(20)
        return np.ones((n, 1))


@pytest.mark.parametrize("size", [0, 1 << 17])
@pytest.mark.parametrize("tasks", [8, 16])
def test_a_short_round_reaches_every_dask_worker(dask_on_threads, size, tasks):
    hierarchy = wmlmc.FunctionHierarchy(Meets(size), product_cost, batch=1)
    assert wmlmc.sample_level(hierarchy, 0, tasks, executor=dask_on_threads).count == tasks


READERS = {
    "function": lambda: product(1, reads_global),
    "fine levels": lambda: product(1, reads_global_on_fine_levels),
    "subclass": ReadsGlobal,
    "sde": lambda: igbm_call(wmlmc.SDE(100, no_drift, global_diffusion, jit=False), CALL),
    "payoff": lambda: igbm_call(IGBM, wmlmc.PathPayoff(global_call, [1.0], jit=False)),
}


@pytest.mark.parametrize("remote", ["processes", "dask"])
@pytest.mark.parametrize("reader", READERS)
def test_a_global_that_workers_do_not_see_is_an_error(request, monkeypatch, remote, reader):
    executor = request.getfixturevalue(remote)
    monkeypatch.setattr(
        "wmlmc.multilevel.running.audit.FREE_SECONDS", 60
    )  # however busy the machine is
    monkeypatch.setitem(SETTINGS, "factor", 1 + 1e-12)
    assert wmlmc.estimate(READERS[reader](), rmse=0.3, rng=1, executor=executor).converged
    monkeypatch.setitem(SETTINGS, "factor", 1.01)
    estimator = wmlmc.Estimator(READERS[reader](), rng=1, executor=executor)
    with pytest.raises(wmlmc.SamplingError, match=r"worker must give the same samples.*globals"):
        estimator.run(rmse=0.3)
    assert estimator.cost == 0 or reader == "fine levels"


class Impostors(Executor):
    """Runs each call here, but answers as a worker of its own would. `odd` has another global."""

    def __init__(self, odd=None, **changes):
        self.odd, self.changes, self.calls = odd, changes, 0

    def submit(self, function, /, *arguments):
        self.calls += 1
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(SETTINGS, "factor", 2.0 if self.calls == self.odd else 1.0)
            future, reply = Future(), function(*arguments)
        future.set_result(reply._replace(process=(b"", self.calls), **self.changes))
        return future


def test_one_odd_worker_is_found_if_checks_are_cheap(monkeypatch):
    monkeypatch.setattr("wmlmc.multilevel.running.audit.FREE_SECONDS", 60)
    with pytest.raises(wmlmc.SamplingError, match="worker must give the same samples"):
        wmlmc.sample_level(product(1, reads_global), 1, 256, executor=Impostors(odd=7))


@pytest.mark.parametrize(("level", "n", "extra"), [(1, 256, 32), (1, 8, 1), (5, 1, 2)])
def test_a_costly_simulator_is_checked_once(monkeypatch, level, n, extra):
    monkeypatch.setattr("wmlmc.multilevel.running.audit.FREE_SECONDS", -60)
    counts, executor = [], Impostors()

    def sample(indices, points):
        counts.append(len(points))
        return product_values(indices, points)

    wmlmc.sample_level(product(1, sample), level, n, executor=executor)
    assert len(counts) == executor.calls + 1
    assert sum(counts) <= n + 2 * extra


def test_workers_that_cannot_be_compared_are_a_warning():
    newer = Impostors(odd=1, releases="wmlmc 9 with NumPy 9")
    with pytest.warns(UserWarning, match="cannot confirm.*NumPy 9"):
        wmlmc.sample_level(product(1, reads_global), 1, 256, executor=newer)
    own = np.random.default_rng(1)
    unseeded = wmlmc.FunctionHierarchy(lambda at, n, rng: own.random((n, 2)), product_cost)
    with pytest.warns(UserWarning, match="cannot confirm.*randomness"):
        wmlmc.sample_level(unseeded, 1, 256, executor=Impostors())


def interrupts_workers(workers, indices, n, rng):
    """Does to the workers what a terminal does on Ctrl-C, once the idle ones can bear it."""
    if multiprocessing.parent_process() and indices == [0]:
        while not workers.with_suffix(".go").exists():
            time.sleep(0.01)
        for worker in sorted(map(int, workers.read_text().split()), key=os.getpid().__eq__):
            os.kill(worker, signal.SIGINT)
        time.sleep(PATIENCE)
    return np.ones((n, len(indices)))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_process_pool_with_idle_workers_outlives_ctrl_c(tmp_path):
    workers = tmp_path / "workers"
    hierarchy = wmlmc.FunctionHierarchy(partial(interrupts_workers, workers), product_cost)
    usual = signal.SIGINT, signal.default_int_handler  # a background job inherits none
    with ProcessPoolExecutor(3, SPAWN, signal.signal, usual) as pool:
        while len(pool._processes) < 3:
            list(pool.map(time.sleep, [0.05] * 3))
        workers.write_text(" ".join(map(str, pool._processes)))

        def release():
            deadline = time.monotonic() + 20
            while len(_shielded.get(pool, ())) < 2 and time.monotonic() < deadline:
                time.sleep(0.01)
            workers.with_suffix(".go").touch()

        helper = threading.Thread(target=release)
        helper.start()
        with pytest.raises(KeyboardInterrupt):
            wmlmc.sample_level(hierarchy, 0, 1, executor=pool)
        helper.join()
        assert wmlmc.sample_level(product(), 1, 256, executor=pool).count == 256
        assert all(process.is_alive() for process in pool._processes.values())


def test_dask_survives_a_killed_worker(dask, tmp_path):
    options = {"rmse": 0.01, "sampling": "random", "levels": 3, "rng": 3}
    remote = wmlmc.estimate(product(1, DiesOnce(tmp_path / "died")), executor=dask, **options)
    assert (tmp_path / "died").exists()
    assert bits(remote) == bits(wmlmc.estimate(product(), **options))
    dask.wait_for_workers(2)  # so that the cluster does not close on a worker that is starting


def test_a_broken_process_pool_raises_and_a_new_one_resumes(processes, tmp_path):
    hierarchy = product(1, DiesOnce(tmp_path / "died"))
    options = {"rmse": 0.01, "sampling": "random", "levels": 3, "rng": 3}
    with ProcessPoolExecutor(1, SPAWN) as doomed, pytest.raises(BrokenExecutor):
        wmlmc.estimate(hierarchy, executor=doomed, checkpoint=tmp_path / "run", **options)
    assert wmlmc.Estimator.load(tmp_path / "run", hierarchy).cost > 0
    resumed = wmlmc.estimate(hierarchy, executor=processes, checkpoint=tmp_path / "run", **options)
    assert bits(resumed) == bits(wmlmc.estimate(product(), **options))


class Wire(Executor):
    """Passes every call and result through pickle, and notes the sizes."""

    def __init__(self):
        self.sizes = []

    def submit(self, function, /, *arguments):
        function, arguments = self.carry((function, arguments))
        future = Future()
        future.set_result(self.carry(function(*arguments)))
        return future

    def carry(self, message):
        data = pickle.dumps(message)
        self.sizes.append(len(data))
        return pickle.loads(data)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_only_small_messages_cross_the_wire(sampling):
    wire = Wire()
    result = wmlmc.estimate(igbm_call(), budget=2e7, sampling=sampling, rng=1, executor=wire)
    assert max(level.samples for level in result.levels) > 100_000
    assert max(wire.sizes) < 2000


def test_a_python_simulator_is_threaded_only_on_request():
    callers = set()

    def sample(indices, points):
        callers.add(threading.current_thread())
        return product_values(indices, points)

    alone = wmlmc.estimate(product(1, sample), rmse=0.01, rng=1)
    assert callers == {threading.current_thread()}
    callers.clear()
    assert bits(wmlmc.estimate(product(1, sample), rmse=0.01, rng=1, threads=2)) == bits(alone)
    assert callers
    assert not any(caller.is_alive() for caller in callers)


@pytest.mark.parametrize("wrong", [2, "dask", ProcessPoolExecutor])
def test_what_is_not_an_executor_is_refused(wrong):
    with pytest.raises(TypeError, match="executor must be"):
        wmlmc.estimate(igbm_call(), rmse=0.1, executor=wrong)
