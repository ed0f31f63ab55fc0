"""Pools and clusters give the bits of a local run."""

import multiprocessing
import pickle
import threading
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import pytest
from embedding_cases import (
    Bulky,
    DiesOnce,
    bits,
    fails_at_level_two,
    igbm_call,
    interrupt_after,
    product,
    product_values,
)

import wmlmc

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
    distributed = pytest.importorskip("distributed")
    loopback = "127.0.0.1:0"
    with (
        distributed.LocalCluster(
            n_workers=2,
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
    monkeypatch.setattr("wmlmc.multilevel.execution.IN_FLIGHT", 3)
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
