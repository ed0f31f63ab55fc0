"""Welford's update and Chan's merge, against two passes over the same values."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernel_cases import KEY, every_backend, moments_of, program_of, trace
from numpy.testing import assert_allclose

import wmlmc
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.multilevel.running.execution import split

STRIKES = wmlmc.European([90, 100, 110])
MILSTEIN = program_of(payoff=STRIKES, scheme="milstein", base_steps=2)
ONE_TILE_BLOCKS = 6
"""The level of `MILSTEIN` at which a block is a single tile, so that a trace shows all of it."""


def traced_values(backend, program, level, count, *, start=0, sobol=False):
    """A task's raw values. Each tile must begin a block, or use no pseudo-random numbers."""
    lanes, tiles = program.lanes(level), []
    for first in range(0, count, lanes):
        valid = min(lanes, count - first)
        padded = 16 * math.ceil(valid / 16)
        _, values = trace(backend, program, level, padded, start=start + first, sobol=sobol)
        tiles.append(values[:valid])
    return np.concatenate(tiles)


def assert_moments_of(values, moments):
    basis = values.transpose(2, 1, 0).copy()
    basis[:, 1:] = basis[:, :1] - basis[:, 1:]
    mean = basis.mean(axis=-1)
    deviations = basis - mean[..., None]
    size, count = np.sqrt(np.mean(basis**2, axis=-1)), len(values)
    assert moments.count == count
    assert (abs(moments.basis_mean - mean) <= 1e-13 * size).all()
    comoment = deviations @ deviations.swapaxes(1, 2)
    assert (
        abs(moments.comoment - comoment) <= 1e-12 * count * size[:, None] * size[..., None]
    ).all()
    for power, measured in [(3, moments.third), (4, moments.fourth)]:
        error = measured - (deviations[:, -1] ** power).sum(axis=-1)
        assert (abs(error) <= 1e-11 * (abs(basis[:, -1]) ** power).sum(axis=-1)).all()
    if moments.replicate_means is not None:
        means = basis.reshape(*mean.shape, -1, REPLICATES).mean(axis=2)
        assert (abs(moments.replicate_means - means) <= 1e-13 * size[..., None]).all()


@every_backend
@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("count", [1, 2, 7, 16, 17, 101, 255, 256])
def test_a_partial_tile_counts_only_its_own_lanes(backend, level, count):
    moments = moments_of(backend, MILSTEIN, level, count, threads=2)
    assert_moments_of(traced_values(backend, MILSTEIN, level, count), moments)


@every_backend
@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(257, 2000), st.sampled_from([0, 101, (1 << 32) - 300, 1 << 61]))
def test_blocks_merge(backend, count, start):
    level = ONE_TILE_BLOCKS
    assert MILSTEIN.block(level) == MILSTEIN.lanes(level)
    moments = moments_of(backend, MILSTEIN, level, count, start=start, threads=2)
    assert_moments_of(traced_values(backend, MILSTEIN, level, count, start=start), moments)


@every_backend
@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("start", [0, 96, (1 << 32) - 512])
def test_tiles_blocks_and_replicate_means_under_sobol_sampling(backend, level, start):
    count = 2 * MILSTEIN.block(level) + MILSTEIN.lanes(level) + 96
    moments = moments_of(backend, MILSTEIN, level, count, start=start, sobol=True, threads=2)
    assert moments.replicate_means is not None
    values = traced_values(backend, MILSTEIN, level, count, start=start, sobol=True)
    assert_moments_of(values, moments)


@every_backend
def test_a_correlation_within_rounding_of_one_is_resolved(backend):
    model = wmlmc.GBM(100, 1e-4)
    program = program_of(model, wmlmc.European(0), scheme="milstein", antithetic=False)
    values = traced_values(backend, program, 7, 1024)
    fine, correction = values[:, 0, 0], values[:, 0, 0] - values[:, 1, 0]
    assert 0 < correction.var() < 1e-17 * fine.var()
    covariance = moments_of(backend, program, 7, 1024).basis_cov[0]
    assert_allclose(covariance, np.cov(fine, correction), rtol=1e-8)


@every_backend
@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_has_no_variance_at_all(backend, level):
    program = program_of(wmlmc.GBM(100, 0.0, rate=0.05), scheme="euler")
    moments = moments_of(backend, program, level, 2 * program.block(level) + 101, threads=2)
    assert moments.basis_mean[0, 0] > 4
    assert not moments.comoment.any()
    assert not moments.third.any()
    assert not moments.fourth.any()


@every_backend
def test_starts_beyond_32_bits_do_not_wrap(backend):
    starts = [0, 1 << 31, 1 << 32, 1 << 33, 1 << 62]
    means = {moments_of(backend, MILSTEIN, 0, 64, start=s).basis_mean[0, 0] for s in starts}
    assert len(means) == len(starts)


@every_backend
def test_a_count_beyond_32_bits_is_split_and_merged_exactly(backend):
    total, size = (1 << 32) + 101, MILSTEIN.task_size(0)
    tasks = list(split(KEY, (0,), 0, total, size, sobol=False))
    assert sum(task.count for task in tasks) == total
    assert tasks[-1].start + tasks[-1].count == total

    # Copies of one sample have its mean, and sums of powers in proportion to their number.
    one = moments_of(backend, MILSTEIN, 1, 101, start=1 << 32)
    copies = 1 << 26
    many = reduce(lambda half, _: half.merge(half), range(26), one).merge(one)
    assert many.count == 101 * (copies + 1) > 1 << 32
    expected = replace(one, count=many.count, comoment=one.comoment * (copies + 1))
    assert_allclose(many.mean, expected.mean, rtol=1e-14)
    assert_allclose(many.cov, expected.cov, rtol=1e-13)
    assert_allclose(many.kurtosis, one.kurtosis, rtol=1e-13)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.booleans(), st.integers(0, 99))
def test_the_numpy_moments_merge_alike(sizes, replicated, seed):
    counts = np.array(sizes) * (REPLICATES if replicated else 1)
    values = np.random.default_rng(seed).lognormal(size=(counts.sum(), 2, 3))
    parts = np.split(values, counts.cumsum()[:-1])
    moments = (Moments.from_values(part, replicated=replicated) for part in parts)
    assert_moments_of(values, reduce(Moments.merge, moments))


@every_backend
@pytest.mark.parametrize(
    ("start", "count", "sobol"), [(0, 0, False), (0, -1, False), (0, 48, True), (16, 32, True)]
)
def test_a_malformed_task_is_refused(backend, start, count, sobol):
    with pytest.raises(ValueError, match=r"positive count|multiples of 32"):
        moments_of(backend, MILSTEIN, 0, count, start=start, sobol=sobol)
