"""The default thread count respects every limit that a host can set."""

import os

import pytest
from embedding_cases import igbm_call, run_python

import wmlmc
from wmlmc._kernels import threads
from wmlmc.multilevel import processors

several = pytest.mark.skipif(threads.default_threads() < 2, reason="needs two processors")
openmp = pytest.mark.skipif(not wmlmc.get_config()["openmp"], reason="built without OpenMP")


def threads_used(**options):
    hierarchy, used = igbm_call(), set()
    sample = hierarchy.sample
    hierarchy.sample = lambda task, count: used.add(count) or sample(task, count)
    wmlmc.sample_level(hierarchy, 0, 10, **options)
    return used.pop()


@several
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinity masks")
def test_affinity():
    mask = os.sched_getaffinity(0)
    assert 2 <= threads_used() <= len(mask)
    os.sched_setaffinity(0, [min(mask)])
    try:
        assert threads_used() == 1
    finally:
        os.sched_setaffinity(0, mask)


@several
@pytest.mark.parametrize(("value", "limit"), [("1", 1), ("1,4", 1), ("9999", None), ("x", None)])
def test_omp_num_threads(monkeypatch, value, limit):
    usual = threads_used()
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert threads_used() == (limit or usual)
    assert threads_used(threads=3) == 3


@several
@pytest.mark.parametrize(("value", "limit"), [("1", 1), ("9999", None), ("default", None)])
def test_python_cpu_count(monkeypatch, value, limit):
    usual = threads_used()
    monkeypatch.setenv("PYTHON_CPU_COUNT", value)
    assert threads_used() == (limit or usual)


@several
@openmp
def test_binding_threads_does_not_cut_their_number():
    code = "import wmlmc; print(wmlmc.get_config()['threads'])"
    assert int(run_python(code, OMP_PROC_BIND="true")) >= 2


@several
@openmp
def test_threadpoolctl_before_the_first_call():
    pytest.importorskip("threadpoolctl")
    printed = run_python("""
import threadpoolctl, wmlmc
with threadpoolctl.threadpool_limits(1):
    print(wmlmc.get_config()["threads"])
print(wmlmc.get_config()["threads"] > 1)
""")
    assert printed.split() == ["1", "True"]


V1 = "5:memory:/other\n4:cpu,cpuacct:/pod\n3:cpuset:/other\n"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "100000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "5000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, None),
        ("0::/\n", {"cpu.max": "100000 0\n"}, None),
        ("0::/a/b\n", {"a/cpu.max": "100000 100000", "a/b/cpu.max": "400000 100000"}, 1),
        ("0::/a/b\n", {"a/b/cpu.max": "400000 100000", "a/c/cpu.max": "100000 100000"}, 4),
        (V1, v1("cpu,cpuacct/pod", 100000), 1),
        (V1, v1("cpu,cpuacct", 200000), 2),  # a container sees its own group at the root
        (V1, v1("cpu,cpuacct/pod", -1) | v1("cpuset/other", 100000), None),
        ("4:cpuacct,cpu:/pod\n", v1("cpu,cpuacct/pod", 100000), 1),
        ("4:cpu:/pod\n", v1("cpu,cpuacct", 100000), 1),
        (V1, v1("cpu/pod", 100000), 1),
        ("", {}, None),
    ],
)
def test_container_quota(tmp_path, monkeypatch, membership, files, expected):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    quota = processors.cgroup_quota(str(tmp_path / "membership"), str(tmp_path))
    assert quota == expected
    monkeypatch.setattr(processors, "_quota", lambda: None)
    unlimited = threads_used()
    monkeypatch.setattr(processors, "_quota", lambda: quota)
    assert threads_used() == min(unlimited, expected or unlimited)
