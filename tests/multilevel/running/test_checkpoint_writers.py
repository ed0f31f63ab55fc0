"""A checkpoint stays where it was named, and no run erases another's work."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import wmlmc
from wmlmc.multilevel.checkpoints import sealed_file


def sample(levels, n, rng):
    z, w = rng.standard_normal((2, n, 1))
    return z + 0.25 ** np.array(levels) * w


HIERARCHY = wmlmc.FunctionHierarchy(sample, lambda level: 2**level, exact_at=2)


def opened(path):
    return wmlmc.Estimator(HIERARCHY, rng=1, checkpoint=path)


def test_a_relative_path_is_resolved_once(tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()

    def wandering(levels, n, rng):
        os.chdir(elsewhere)
        return sample(levels, n, rng)

    hierarchy = wmlmc.FunctionHierarchy(wandering, lambda level: 2**level, exact_at=2)
    monkeypatch.chdir(tmp_path)
    result = wmlmc.estimate(hierarchy, rmse=0.1, rng=1, checkpoint="run.ckpt")
    os.chdir(tmp_path)
    loaded = wmlmc.Estimator.load("run.ckpt", hierarchy, checkpoint="run.ckpt")
    assert loaded.cost == result.cost
    loaded.run(rmse=0.05)
    assert not list(elsewhere.iterdir())


def test_the_later_writer_is_refused_and_keeps_its_samples(tmp_path):
    path = tmp_path / "run.ckpt"
    first, second = opened(path), opened(path)
    first.run(rmse=0.02)
    with pytest.raises(wmlmc.CheckpointError, match="another writer"):
        second.run(rmse=0.1)
    assert opened(path).cost == first.cost
    second.save(tmp_path / "other.ckpt")
    assert opened(tmp_path / "other.ckpt").cost == second.cost > 0


def test_saving_by_hand_does_not_erase_work_either(tmp_path):
    path = tmp_path / "run.ckpt"
    opened(path).run(rmse=0.1)
    first, second = (wmlmc.Estimator.load(path, HIERARCHY) for _ in range(2))
    first.run(rmse=0.02)
    first.save(path)
    with pytest.raises(wmlmc.CheckpointError, match="another writer"):
        second.save(path)


def test_own_saves_onlookers_and_deletion_are_no_conflict(tmp_path):
    path = tmp_path / "run.ckpt"
    estimator = opened(path)
    estimator.run(rmse=0.1)
    opened(path).run(rmse=0.1)
    estimator.run(rmse=0.05)
    estimator.save(tmp_path / ".." / tmp_path.name / "run.ckpt")
    path.unlink()
    estimator.run(rmse=0.02)
    assert opened(path).cost == estimator.cost


@pytest.mark.skipif(sys.platform == "win32", reason="saves are not locked on Windows")
@pytest.mark.parametrize("attempt", range(5))
def test_of_simultaneous_saves_exactly_one_succeeds(tmp_path, attempt):
    path, barrier = tmp_path / "run.ckpt", threading.Barrier(4)
    opened(path).run(rmse=0.2)

    def tighten(rmse):
        estimator = wmlmc.Estimator.load(path, HIERARCHY)
        estimator.run(rmse=rmse)
        barrier.wait(60)
        try:
            estimator.save(path)
        except wmlmc.CheckpointError:
            return None
        return estimator.cost

    with ThreadPoolExecutor(4) as pool:
        saved = list(filter(None, pool.map(tighten, [0.05, 0.04, 0.03, 0.02])))
    assert saved == [opened(path).cost]


def test_a_save_survives_a_run_that_starts_during_it(tmp_path, monkeypatch):
    path, flush = tmp_path / "run.ckpt", sealed_file._flush_to_disk
    estimator = opened(path)

    def interrupted(descriptor):
        monkeypatch.setattr(sealed_file, "_flush_to_disk", flush)
        opened(path)

    monkeypatch.setattr(sealed_file, "_flush_to_disk", interrupted)
    estimator.run(rmse=0.1)
    assert opened(path).cost == estimator.cost


def test_a_process_killed_during_a_save_does_not_block_the_restart(tmp_path):
    path = tmp_path / "run.ckpt"
    opened(path).run(rmse=0.1)
    script = (
        "import sys; from wmlmc.multilevel.checkpoints.sealed_file import locked\n"
        "with locked(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as holder:
        assert holder.stdout.readline()
        holder.kill()
    assert opened(path).run(rmse=0.05).cost == opened(path).cost
