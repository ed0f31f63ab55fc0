"""Checkpoint files: written atomically, and refused with a reason when they are wrong."""

import hashlib
import json
import os
import stat
import sys
from dataclasses import replace
from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pytest
from checkpoint_bodies import body_of
from embedding_cases import IGBM, bits, igbm_call, product, product_cost, product_values
from hypothesis import given, settings, strategies as st

import wmlmc
from wmlmc import CheckpointError, Estimator

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def saved(path, hierarchy, **options):
    estimator = Estimator(hierarchy, **{"rng": 1, "sampling": "random", "levels": 1} | options)
    estimator.run(rmse=0.1)
    estimator.save(path)
    return estimator


@pytest.fixture
def path(tmp_path):
    saved(tmp_path / "run.ckpt", igbm_call())
    return tmp_path / "run.ckpt"


def assert_refused(path, hierarchy, reason):
    before = path.read_bytes(), path.stat().st_mtime_ns
    with pytest.raises(CheckpointError, match=reason):
        Estimator.load(path, hierarchy)
    with pytest.raises(CheckpointError, match=reason):
        wmlmc.estimate(hierarchy, rmse=0.1, checkpoint=path)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


def rewrite(path, data):
    """Writes the documented format without the library's help."""
    body = json.dumps(data).encode()
    digest = hashlib.sha256(body).hexdigest()
    path.write_bytes(f"wmlmc-checkpoint 1 {len(body)} {digest}\n".encode() + body)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize(
    ("hierarchy", "options"),
    [
        (igbm_call(), {}),
        (igbm_call(), {"method": "mlmc", "levels": 3}),
        (igbm_call(), {"extrapolate": True}),
        (igbm_call(payoff=wmlmc.Asian([90, 110], fixings=[0.5, 1]), greeks=["delta"]), {}),
        (product(2), {"levels": wmlmc.IndexSet([(0, 0), (0, 1), (1, 0)])}),
    ],
)
def test_a_loaded_run_tightens_to_the_same_bits(tmp_path, hierarchy, options, sampling):
    original = saved(tmp_path / "run", hierarchy, **{"levels": None} | options, sampling=sampling)
    loaded = Estimator.load(str(tmp_path / "run"), hierarchy)
    before = original.cost
    assert loaded.cost == before
    assert bits(loaded.run(rmse=0.01)) == bits(original.run(rmse=0.01))
    assert loaded.cost >= before


def test_an_unseeded_run_resumes_with_its_own_key(tmp_path):
    first = wmlmc.estimate(igbm_call(), rmse=0.05, checkpoint=tmp_path / "run")
    again = wmlmc.estimate(igbm_call(), rmse=0.05, checkpoint=tmp_path / "run")
    assert bits(again) == bits(first)


@pytest.mark.parametrize(("seconds", "periodic"), [(0, True), (1e6, False)])
def test_saving_follows_checkpoint_seconds(tmp_path, seconds, periodic):
    path, costs = tmp_path / "run", []

    def look(report):
        costs.append((Estimator.load(path, igbm_call()).cost, report.cost))

    result = wmlmc.estimate(
        igbm_call(), rmse=0.05, rng=1, checkpoint=path, checkpoint_seconds=seconds, progress=look
    )
    assert len(costs) > 2
    assert all(on_disk == (spent if periodic else 0) for on_disk, spent in costs)
    assert Estimator.load(path, igbm_call()).cost == result.cost


def test_every_truncation_is_named(path):
    whole, hierarchy = path.read_bytes(), igbm_call()
    for length in reversed(range(len(whole))):
        os.truncate(path, length)
        assert_refused(path, hierarchy, "is truncated")


def test_any_changed_byte_is_refused(path):
    whole, hierarchy = path.read_bytes(), igbm_call()

    @settings(derandomize=True, deadline=None, database=None)
    @given(st.integers(0, len(whole) - 1), st.integers(1, 255))
    def check(position, flip):
        damaged = bytearray(whole)
        damaged[position] ^= flip
        path.write_bytes(damaged)
        if position > whole.index(b"\n"):
            assert_refused(path, hierarchy, "is corrupt")
        elif damaged.split() != whole.split():
            assert_refused(path, hierarchy, "is corrupt|is truncated|is not a wmlmc|newer than")

    check()


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: data + b"\n", "is corrupt"),
        (lambda data: data.replace(b"checkpoint 1 ", b"checkpoint 0 "), "is corrupt"),
        (lambda data: data.replace(b"checkpoint 1 ", b"checkpoint 4 "), "version 4, newer.*3"),
        (lambda data: b"wmlmc-checkpoint 12\n\xff\x00", "version 12, newer"),
        (lambda data: b"strike,price\n100,3.75\n", "is not a wmlmc checkpoint"),
    ],
)
def test_other_damage_is_named(path, damage, reason):
    path.write_bytes(damage(path.read_bytes()))
    assert_refused(path, igbm_call(), reason)


def test_a_sealed_body_with_a_part_missing_is_corrupt(path):
    data = body_of(path)
    del data["nodes"]
    rewrite(path, data)
    assert_refused(path, igbm_call(), "is corrupt.*nodes")


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (igbm_call(replace(IGBM, sigma=0.25)), r"model\.sigma was 0\.2, and is now 0\.25"),
        (igbm_call(wmlmc.CIR(100, 2, 100, 0.2, 0.05)), "model was IGBM, and is now CIR"),
        (igbm_call(payoff=wmlmc.European(100, kind="put")), "kind was 'call'"),
        (igbm_call(payoff=wmlmc.European([100])), "strike was 100"),
        (igbm_call(maturity=2), "maturity was 1"),
        (igbm_call(scheme="euler"), "scheme was 'milstein'"),
        (igbm_call(greeks=["delta"]), "greeks was"),
        (product(), "was PathHierarchy"),
    ],
)
def test_another_problem_is_named(path, other, reason):
    assert_refused(path, other, f"another problem.*{reason}")


def test_one_entry_of_a_large_grid_makes_another_problem(tmp_path):
    def hierarchy(vols):
        model = wmlmc.LocalVol(100, np.linspace(0.1, 1, 40), np.linspace(50, 150, 40), vols)
        return wmlmc.PathHierarchy(model, wmlmc.European(100), maturity=1)

    vols = np.full((40, 40), 0.2)
    Estimator(hierarchy(vols)).save(tmp_path / "run")
    assert Estimator.load(tmp_path / "run", hierarchy(vols)).cost == 0
    vols[20, 17] = 0.21
    assert_refused(tmp_path / "run", hierarchy(vols), r"vols\[20\]\[17\] was 0\.2,")


def scaled(factor, cost=product_cost):
    return wmlmc.FunctionHierarchy(
        lambda indices, n, rng: factor * product_values(indices, rng.random((n, 1))), cost
    )


def test_changed_user_code_is_another_problem(tmp_path):
    original = saved(tmp_path / "run", scaled(1e-20))
    assert Estimator.load(tmp_path / "run", scaled(1e-20 * (1 + 1e-14))).cost == original.cost
    assert_refused(tmp_path / "run", scaled(1.0001e-20), "another problem.*other values")
    assert_refused(tmp_path / "run", scaled(1e-20, lambda level: 4**level), "another problem")


def test_samples_that_differ_after_an_upgrade_warn(tmp_path):
    path = tmp_path / "run"
    original = saved(path, scaled(1))
    data = body_of(path)
    data["probe"]["releases"] = "wmlmc 0.0 with NumPy 1.0"
    rewrite(path, data)
    assert Estimator.load(path, scaled(1)).cost == original.cost
    with pytest.warns(UserWarning, match="cannot confirm"):
        Estimator.load(path, scaled(2))


class Nameless(wmlmc.Hierarchy):
    def cost(self, index):
        return product_cost(index)

    def task_size(self, index, count):
        return count

    def sample(self, task, threads):
        return scaled(1).sample(task, threads)


def test_a_hierarchy_without_a_repr_resumes(tmp_path):
    original = saved(tmp_path / "run", Nameless())
    assert Estimator.load(tmp_path / "run", Nameless()).cost == original.cost


def test_a_file_from_before_an_option_existed_opens_at_its_default(tmp_path):
    path, plain = tmp_path / "run", replace(IGBM, rate=0)
    original = saved(path, igbm_call(plain))
    data = body_of(path)
    del data["problem"]["arguments"]["refinement"]
    del data["problem"]["arguments"]["model"]["arguments"]["rate"]
    rewrite(path, data)
    usual = wmlmc.PathHierarchy(
        plain, wmlmc.European(100), maturity=1, scheme="milstein"
    ).refinement
    assert Estimator.load(path, igbm_call(plain, refinement=usual)).cost > original.cost / 2
    assert_refused(path, igbm_call(plain, refinement=7), f"refinement was {usual}, and is now 7")
    assert_refused(path, igbm_call(IGBM), r"rate was 0\.0, and is now 0\.05")


def test_a_file_with_an_unknown_option_is_refused(path):
    data = body_of(path)
    data["problem"]["arguments"]["novelty"] = True
    rewrite(path, data)
    assert_refused(path, igbm_call(), "novelty is unknown to this release")


def test_the_back_end_is_no_part_of_the_problem(path):
    for backend in wmlmc.get_config()["available_backends"]:
        assert Estimator.load(path, igbm_call(backend=backend)).cost > 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"rng": 2}, "another rng"),
        ({"method": "mlmc"}, "method='wmlmc', not 'mlmc'"),
        ({"sampling": "sobol"}, "sampling='random', not 'sobol'"),
        ({"levels": None}, "levels="),
        ({"extrapolate": True}, "extrapolate=False, not True"),
    ],
)
def test_another_run_is_named(path, change, reason):
    before = path.read_bytes()
    options = {"rng": 1, "sampling": "random", "levels": 1} | change
    with pytest.raises(CheckpointError, match=f"another run.*{reason}"):
        wmlmc.estimate(igbm_call(), rmse=0.1, checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_no_litter(path, monkeypatch, step, error):
    def fail(*arguments):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        Estimator(igbm_call()).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def refuse_renames(monkeypatch, refusals):
    """As a virus scanner does. `refusals` yields whether to refuse each attempt."""
    rename = os.replace

    def scanned(*names):
        if next(refusals):
            raise PermissionError(13, "Access is denied")
        rename(*names)

    monkeypatch.setattr(os, "replace", scanned)
    monkeypatch.setattr("wmlmc.multilevel.checkpoints.sealed_file.RETRY_SECONDS", (0, 0))


def test_a_refused_rename_is_tried_again(tmp_path, monkeypatch):
    refuse_renames(monkeypatch, cycle([True, True, False]))
    result = wmlmc.estimate(igbm_call(), rmse=0.1, rng=1, checkpoint=tmp_path / "run")
    assert Estimator.load(tmp_path / "run", igbm_call()).cost == result.cost


def test_a_run_that_cannot_save_warns_and_keeps_its_result(tmp_path, monkeypatch):
    refuse_renames(monkeypatch, cycle([True]))
    options = {"checkpoint": tmp_path / "run", "checkpoint_seconds": 0}
    with pytest.warns(UserWarning, match="checkpoint was not saved.*denied") as caught:
        result = wmlmc.estimate(igbm_call(), rmse=0.1, rng=1, **options)
    assert bits(result) == bits(wmlmc.estimate(igbm_call(), rmse=0.1, rng=1))
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.raises(PermissionError, match="denied"):
        Estimator(igbm_call()).save(tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drive_too(path, monkeypatch, supported):
    calls, estimator = [], Estimator(igbm_call())

    def control(descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(45, "Operation not supported")

    monkeypatch.setattr(
        "wmlmc.multilevel.checkpoints.sealed_file.sys", SimpleNamespace(platform="darwin")
    )
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=control, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    estimator.save(path)
    assert calls == (["full"] if supported else ["full", "fsync"])


@posix
def test_permissions_follow_the_umask_and_then_the_file(tmp_path):
    path, umask = tmp_path / "run", os.umask(0o027)
    try:
        estimator = saved(path, igbm_call())
    finally:
        os.umask(umask)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    path.chmod(0o600)
    estimator.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@posix
def test_saving_through_a_link_keeps_the_link(path):
    link = path.with_name("latest")
    link.symlink_to(path)
    Estimator(igbm_call()).save(link)
    assert link.is_symlink()
    assert Estimator.load(path, igbm_call()).cost == 0


def test_bad_paths_fail_before_any_sampling(tmp_path):
    with pytest.raises(FileNotFoundError, match="run'"):
        Estimator(igbm_call(), checkpoint=tmp_path / "absent" / "run")
    with pytest.raises(FileNotFoundError):
        Estimator.load(tmp_path / "absent", igbm_call())
    with pytest.raises(ValueError, match="checkpoint must be the path of a regular file"):
        Estimator(igbm_call(), checkpoint=tmp_path)
    with pytest.raises(TypeError, match="checkpoint must be a path, got True"):
        Estimator(igbm_call(), checkpoint=True)
    with pytest.raises(TypeError, match="checkpoint must be a path, got None"):
        Estimator.load(None, igbm_call())
    assert not list(tmp_path.iterdir())


def test_loading_into_a_new_checkpoint_copies_the_run_at_once(path):
    copy, foreign = path.with_name("copy"), path.with_name("foreign")
    estimator = Estimator.load(path, igbm_call(), checkpoint=copy)
    assert bits(Estimator.load(copy, igbm_call()).run(rmse=0.05)) == bits(estimator.run(rmse=0.05))
    saved(foreign, igbm_call(), rng=2)
    with pytest.raises(CheckpointError, match="another rng"):
        Estimator.load(path, igbm_call(), checkpoint=foreign)


def test_a_wrong_argument_is_not_blamed_on_the_file(path):
    with pytest.raises(TypeError, match="hierarchy must be"):
        wmlmc.Estimator.load(path, wmlmc.GBM(100, 0.2))
