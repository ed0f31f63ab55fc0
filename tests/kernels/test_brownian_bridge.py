"""Under Sobol sampling, the steps' noise must still be independent and standard."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernel_cases import BACKENDS, KEY, every_backend, program_of, trace
from numpy.testing import assert_allclose
from scipy import special

import wmlmc
from wmlmc.process.skeleton import SOBOL_DIMENSIONS, plan_skeleton
from wmlmc.reference.noise import sobol_noise

GBM = wmlmc.GBM(100, 0.2)
UNEVEN = wmlmc.Asian(100, fixings=(0.01, 0.3, 0.35, 1.0))
UNEVEN_GBM = wmlmc.GBM(100, wmlmc.PiecewiseConstant([0.02, 0.7], [0.1, 0.2, 0.3]))
HESTON = wmlmc.Heston(100, 0.04, 1, 0.04, 0.3, -0.5)
MERTON = wmlmc.Merton(100, UNEVEN_GBM.sigma, 1, 0, 0.1)

COVERED = {
    "one step": (program_of(GBM), 0),
    "even": (program_of(GBM), 5),
    "uneven": (program_of(GBM, UNEVEN, refinement=3), 2),
    "two factors": (program_of(HESTON, UNEVEN), 2),
    "extra rows": (program_of(MERTON, wmlmc.Lookback()), 2),
}
PADDED = {
    "uneven": (program_of(UNEVEN_GBM, refinement=7), 2),
    "two factors": (program_of(HESTON, UNEVEN, refinement=5), 2),
    "many factors": (
        program_of(wmlmc.MultiGBM([100] * 20, UNEVEN_GBM.sigma, 0.3), wmlmc.BestOf(100)),
        1,
    ),
    "extra rows": (program_of(MERTON, wmlmc.Lookback(), refinement=3), 2),
}


def as_normals(program, noise):
    """Shape `(steps, rows, count)`, with the uniform rows mapped to normals."""
    rows = np.array(noise).reshape(-1, program.noise.rows, np.shape(noise)[-1])
    uniform = slice(program.noise.normal_rows, None)
    rows[:, uniform] = special.ndtri(rows[:, uniform] + 0.5)
    return rows


def kernel_noise(backend, program, level, count):
    lanes = program.lanes(level)
    starts = range(0, count, lanes)
    tiles = [trace(backend, program, level, lanes, start=start, sobol=True)[0] for start in starts]
    return as_normals(program, np.concatenate(tiles, axis=1))


def twin_noise(program, level, count):
    draws = sobol_noise(program, level, points_of(program, level, count), np.random.default_rng(1))
    return as_normals(program, list(draws))


def points_of(program, level, count):
    return BACKENDS[0].sobol_points(KEY, (level,), 0, count, program.skeleton(level).dimensions)


def brownian_motion(program, level, noise):
    """Its times, and its values `(times, factors, count)`."""
    parts = program.refinement**level
    steps = np.repeat(np.diff(program.times) / parts, parts)
    increments = np.sqrt(steps)[:, None, None] * noise[:, : program.noise.factors]
    return steps.cumsum(), increments.cumsum(axis=0)


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 5000), st.integers(1, 80), st.integers(0, 3))
def test_each_knot_is_drawn_once_between_its_nearest_known_neighbours(steps, factors, extras):
    bridge = plan_skeleton(steps, factors, factors + extras)
    assert bridge.positions[[0, -1]].tolist() == [0, steps]
    assert bridge.dimensions <= max(SOBOL_DIMENSIONS, factors)
    known = [0, len(bridge.positions) - 1]
    assert bridge.order[0, 0] == known[1]
    for knot, left, right in bridge.order[1:].tolist():
        assert left == max(other for other in known if other < knot)
        assert right == min(other for other in known if other > knot)
        known.append(knot)
    assert sorted(known) == list(range(len(bridge.positions)))


@every_backend
@pytest.mark.parametrize("case", COVERED)
def test_a_covered_paths_noise_is_a_rotation_of_its_coordinates(backend, case):
    program, level = COVERED[case]
    noise = kernel_noise(backend, program, level, 256)
    assert_allclose(noise, twin_noise(program, level, 256), atol=1e-10)
    # A rotation keeps every inner product, and takes white noise to white noise.
    rotated, normals = noise.reshape(-1, 256), special.ndtri(points_of(program, level, 256))
    assert_allclose(rotated.T @ rotated, normals @ normals.T, atol=1e-9)


@every_backend
@pytest.mark.parametrize("case", PADDED)
def test_a_padded_path_passes_through_its_skeleton(backend, case):
    program, level = PADDED[case]
    times, path = brownian_motion(program, level, kernel_noise(backend, program, level, 256))
    _, twin = brownian_motion(program, level, twin_noise(program, level, 256))
    knots = program.skeleton(level).positions[1:] - 1
    assert_allclose(path[knots], twin[knots], atol=1e-11)
    leading = points_of(program, level, 256)[:, : program.noise.factors]
    assert_allclose(path[-1], math.sqrt(times[-1]) * special.ndtri(leading.T), atol=1e-11)


@pytest.mark.parametrize("source", [*BACKENDS, None], ids=lambda b: b.__name__ if b else "twin")
@pytest.mark.parametrize("case", PADDED)
def test_padded_noise_is_white(source, case):
    program, level = PADDED[case]
    assert program.skeleton(level).dimensions < program.steps(level) * program.noise.rows
    count = 8192
    noise = (
        kernel_noise(source, program, level, count) if source else twin_noise(program, level, count)
    )
    rows = noise.reshape(-1, count)
    excess = (rows @ rows.T / count - np.eye(len(rows))) * math.sqrt(count)
    assert abs(rows.mean(axis=1)).max() < 5.3 / math.sqrt(count)
    assert abs(excess.diagonal()).max() < 5.3 * math.sqrt(2)
    assert abs(excess.trace()) < 5.3 * math.sqrt(2 * len(rows))
    # At this size a few pairs of Sobol coordinates are less even than random points would be.
    assert abs(np.triu(excess, 1)).max() < 9
    assert np.sqrt(np.mean(excess**2)) < 1.15
