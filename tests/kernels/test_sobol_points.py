"""Direction numbers, and what scrambling must keep and must break."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernel_cases import BACKENDS, KEY, every_backend
from numpy.testing import assert_array_equal
from scipy import stats
from scipy.stats import qmc

from wmlmc._kernels.random.directions import BITS, MAX_DIMENSIONS, reversed_directions
from wmlmc.multilevel.moments import REPLICATES


def replicates(backend, points, dimensions, *, first=0, key=KEY, index=(2,)):
    """Shape `(REPLICATES, points, dimensions)`."""
    flat = backend.sobol_points(key, index, first * REPLICATES, points * REPLICATES, dimensions)
    return flat.reshape(points, REPLICATES, dimensions).swapaxes(0, 1)


def box_counts(points, digits):
    """Points in each box of a grid with `2 ** digits[d]` cells along axis `d`."""
    shape = [1 << digit for digit in digits]
    cells = np.ravel_multi_index(tuple((points * shape).astype(int).T), shape)
    return np.bincount(cells, minlength=math.prod(shape))


@pytest.mark.parametrize(("dimensions", "bits"), [(MAX_DIMENSIONS, 15), (32, 21)])
def test_direction_numbers_are_scipys(dimensions, bits):
    table = reversed_directions(dimensions)[:dimensions]
    directions = sum((table >> bit & 1) * 0.5 ** (bit + 1) for bit in range(BITS))
    engine = qmc.Sobol(dimensions, scramble=False)
    engine.random(1)
    for bit in range(bits):
        # In Gray-code order, point 2^(bit + 1) - 1 is that bit's direction number alone.
        if bit:
            engine.fast_forward(2**bit - 1)
        assert_array_equal(directions[:, bit], engine.random(1)[0])


def test_every_generator_matrix_is_triangular_with_a_full_diagonal():
    assert (reversed_directions(MAX_DIMENSIONS) >> np.arange(BITS, dtype=np.uint32) == 1).all()


@every_backend
@pytest.mark.parametrize("first", [0, 256, 1 << 27, (1 << 32) - 256])
def test_every_coordinate_of_every_replicate_is_stratified(backend, first):
    points = replicates(backend, 256, 70, first=first)
    assert points.min() > 0
    assert points.max() < 1
    cells = np.sort((points * 256).astype(int), axis=1)
    assert (cells == np.arange(256)[:, None]).all()


@every_backend
def test_the_first_two_coordinates_stay_a_perfect_net(backend):
    for points in replicates(backend, 512, 2):
        for digits in range(10):
            assert (box_counts(points, (digits, 9 - digits)) == 1).all()


@every_backend
@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(st.integers(0, 63), min_size=3, max_size=3, unique=True),
    st.tuples(*[st.integers(0, 4)] * 3),
    st.integers(0, REPLICATES - 1),
)
def test_scrambling_only_permutes_elementary_boxes(backend, axes, digits, replicate):
    plain = qmc.Sobol(64, scramble=False).random(128)[:, axes]
    scrambled = replicates(backend, 128, 64)[replicate][:, axes]
    assert sorted(box_counts(scrambled, digits)) == sorted(box_counts(plain, digits))


@every_backend
def test_each_single_point_is_uniform_in_the_cube(backend):
    draws = np.concatenate([replicates(backend, 4, 3, key=(seed, 0)) for seed in range(256)])
    for point in draws.swapaxes(0, 1):
        assert stats.chisquare(box_counts(point, (3, 3, 3))).pvalue > 1e-6
        for shift in (0, 12, 24, 36):
            assert stats.kstest((point * 2.0**shift % 1).ravel(), "uniform").pvalue > 1e-6


@every_backend
def test_replicates_are_independent_so_their_spread_is_the_error(backend):
    def errors(seed):
        points = replicates(backend, 32, 3, key=(1, seed))
        return np.exp(points.sum(axis=-1)).mean(axis=-1) - (math.e - 1) ** 3

    runs = 1000
    error = np.array([errors(seed) for seed in range(runs)])
    assert abs(error.mean()) < 4.5 * error.std() / math.sqrt(error.size)
    correlations = np.corrcoef(error.T)[np.triu_indices(REPLICATES, 1)]
    assert abs(correlations).max() < 5.3 / math.sqrt(runs)
    assert error.mean(axis=1).var() * REPLICATES == pytest.approx(error.var(), rel=0.2)


@every_backend
def test_a_smooth_integrands_error_falls_at_the_rate_of_owens_scrambling(backend):
    points = replicates(backend, 4096, 2)
    values = np.exp(points.sum(axis=-1)) - (math.e - 1) ** 2
    sizes = 2 ** np.arange(5, 13)
    errors = [np.sqrt(np.mean(values[:, :size].mean(axis=1) ** 2)) for size in sizes]
    # A mere digital shift would give -1, and pseudo-random points -0.5.
    assert -1.6 < np.polyfit(np.log(sizes), np.log(errors), 1)[0] < -1.25


@every_backend
def test_nodes_and_keys_are_scrambled_independently(backend):
    others = [{}, {"index": (3,)}, {"index": (2, 1)}, {"key": (KEY[0], 0)}, {"key": (0, KEY[1])}]
    firsts = np.array([replicates(backend, 1, 256, **other).ravel() for other in others])
    correlations = np.corrcoef(firsts)[np.triu_indices(len(others), 1)]
    assert abs(correlations).max() < 5 / math.sqrt(firsts.shape[1])


@every_backend
@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.sampled_from([0, 1000, (1 << 27) - 20, (1 << 31) - 20]), st.integers(1, 39))
def test_a_later_start_continues_the_same_sequence(backend, first, cut):
    whole = replicates(BACKENDS[0], 40, 9, first=first)
    assert_array_equal(replicates(backend, 40 - cut, 5, first=first + cut), whole[:, cut:, :5])


@every_backend
@pytest.mark.parametrize(("start", "count"), [(1, 32), (0, 33), (0, 0), (1 << 37, 32)])
def test_partial_points_and_points_past_the_last_are_refused(backend, start, count):
    with pytest.raises(ValueError, match=r"multiples of 32|at most 2\^37"):
        backend.sobol_points(KEY, (0,), start, count, 2)


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match=f"at most {MAX_DIMENSIONS}, got {MAX_DIMENSIONS + 1}"):
        BACKENDS[0].sobol_points(KEY, (0,), 0, 32, MAX_DIMENSIONS + 1)
