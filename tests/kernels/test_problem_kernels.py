"""The Zakai and Kuramoto kernels against their twins, and against the schemes written out."""

import dataclasses
import math

import numpy as np
import pytest

from wmlmc import sample_level
from wmlmc._kernels import dispatch
from wmlmc.multilevel.box import box
from wmlmc.multilevel.hierarchy import Task
from wmlmc.problems import Kuramoto, Zakai

BACKENDS = dispatch.available_backends()
INDICES = [(0, 0), (1, 0), (0, 1), (1, 1), (3, 0), (2, 2)]
ODD_ZAKAI = Zakai(mu=-0.6, rho=0.55, maturity=3.0, start=2, base_steps=17)
# Angles wind many times round the circle, in both directions.
ODD_KURAMOTO = Kuramoto(
    coupling=0.9, sigma=2.0, initial_std=5.0, max_frequency=9.0, base_particles=3, base_steps=7
)
PROBLEMS = pytest.mark.parametrize(
    "problem",
    [Zakai(), ODD_ZAKAI, Kuramoto(), ODD_KURAMOTO],
    ids=["zakai", "odd-zakai", "kuramoto", "odd-kuramoto"],
)


def trace(problem, index, backend, count=32):
    """One tile's noise, (rows, count), and values, (count, box)."""
    kernel = dataclasses.replace(problem, backend=backend).kernel(box(index))
    job = dispatch.backend(backend).Job(kernel, Task((3, 4), index, 0, count), 1, True)
    noise, values = job.trace()
    return noise, values[..., 0]


class Replay:
    """A generator that hands out a kernel's noise, row by row."""

    def __init__(self, noise):
        self.unused = noise

    def standard_normal(self, shape):
        rows, self.unused = np.split(self.unused, [math.prod(shape[:-1])])
        return rows.reshape(shape).copy()

    def random(self, shape):
        return self.standard_normal(shape) + 0.5


def assert_close(values, expected):
    np.testing.assert_allclose(values, expected, rtol=1e-11, atol=1e-13 * np.abs(expected).max())


def zakai_by_dense_solves(problem, level, increments):
    h, k = 2.0**-level, problem.maturity / len(increments)
    x = np.arange(-10 + h, 20, h)
    up, identity = np.eye(len(x), k=1), np.eye(len(x))
    first, second = (up - up.T) / (2 * h), (up - 2 * identity + up.T) / h**2
    implicit = identity + k * (problem.mu * first - second / 2)
    v = (x == problem.start) / h
    for dm in increments:
        noise = -math.sqrt(problem.rho) * dm * first + problem.rho / 2 * (dm * dm - k) * second
        v = np.linalg.solve(implicit, v + noise @ v)
    return h * np.heaviside(-x, 0.5) @ v


def kuramoto_by_pairs(problem, x, frequencies, increments):
    h = problem.maturity / len(increments)
    for dw in increments:
        attraction = np.sin(x - x[:, None]).mean(axis=1)
        x = x + (frequencies + problem.coupling * attraction) * h + problem.sigma * dw
    return abs(np.exp(1j * x).mean()) ** 2


def increments_on(problem, level, normals):
    """Brownian increments on a level's steps, from the normals of that level or a finer one."""
    fine = math.sqrt(problem.maturity / len(normals)) * normals
    return fine.reshape(problem.steps(level), -1, *normals.shape[1:]).sum(axis=1)


@PROBLEMS
@pytest.mark.parametrize("index", INDICES, ids=str)
def test_every_back_end_agrees_with_the_twin(problem, index):
    noise, _ = trace(problem, index, BACKENDS[0])
    replay = Replay(noise)
    expected = problem.simulate(index, 32, replay)
    assert len(replay.unused) == 0
    for backend in BACKENDS:
        assert_close(trace(problem, index, backend)[1], expected)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("problem", [Zakai(), ODD_ZAKAI])
def test_zakai_is_the_semi_implicit_milstein_scheme(problem, backend):
    noise, values = trace(problem, (1, 1), backend, count=16)
    expected = [
        zakai_by_dense_solves(problem, space, increments_on(problem, time, noise[:, -1]))
        for space, time in box((1, 1))
    ]
    assert_close(values[-1], expected)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("problem", [Kuramoto(), ODD_KURAMOTO])
def test_kuramoto_is_eulers_scheme_on_every_pair(problem, backend):
    noise, values = trace(problem, (1, 1), backend, count=16)
    rows = noise[:, -1].reshape(-1, problem.particles(1))
    x, frequencies = problem.initial_std * rows[0], 2 * problem.max_frequency * rows[1]
    expected = []
    for crowd, time in box((1, 1)):
        dw = increments_on(problem, time, rows[2:])
        systems = np.arange(len(x)).reshape(-1, problem.particles(crowd))
        each = [kuramoto_by_pairs(problem, x[at], frequencies[at], dw[:, at]) for at in systems]
        expected.append(np.mean(each))
    assert_close(values[-1], expected)


@pytest.mark.parametrize("index", [(6, 0), (0, 4)], ids=str)
def test_zakai_stays_clear_of_subnormal_numbers(index):
    """The true mass is far below 1e-308 here, so the result shows the far field's floor."""
    problem = Zakai(start=19, maturity=1e-30, base_steps=1)
    for backend in BACKENDS:
        values = trace(problem, index, backend, count=16)[1]
        assert ((values > 1e-200) & (values < 1e-100)).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("problem", [Zakai(), Kuramoto()], ids=["zakai", "kuramoto"])
@pytest.mark.parametrize("count", [1, 7, 1001])
def test_threads_keep_the_bits_and_back_ends_the_values(problem, backend, count):
    def sample(on, threads):
        forced = dataclasses.replace(problem, backend=on)
        return sample_level(forced, (1, 1), count, rng=5, threads=threads)

    alone, shared, baseline = sample(backend, 1), sample(backend, 3), sample(BACKENDS[0], 1)
    assert alone.count == count
    assert (alone.basis_mean == shared.basis_mean).all()
    assert (alone.comoment == shared.comoment).all()
    assert_close(alone.mean, baseline.mean)
    np.testing.assert_allclose(alone.cov, baseline.cov, rtol=1e-9)
