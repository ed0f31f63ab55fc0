"""The pseudo-random generators: known answers, distribution and independence."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kernel_cases import BACKENDS, KEY, every_backend, program_of, trace
from scipy import special, stats

import wmlmc

GENERATORS = 8
WORD = (1 << 64) - 1
words = st.integers(0, WORD)


def philox(key, counter):
    """Philox4x64-10 by NumPy, which adds one to the counter before it draws."""
    number = sum(word << 64 * place for place, word in enumerate(counter))
    generator = np.random.Philox(key=key[0] | key[1] << 64, counter=(number - 1) % (1 << 256))
    return generator.random_raw(4).tolist()


def xoshiro(state, draws):
    """xoshiro256++ in Python integers."""

    def rotate(x, by):
        return (x << by | x >> 64 - by) & WORD

    a, b, c, d = state
    for _ in range(draws):
        yield (rotate((a + d) & WORD, 23) + a) & WORD
        a, b, c, d = a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 17 & WORD), rotate(b ^ d, 45)


def test_the_oracles_give_the_published_vectors():
    assert philox((0, 0), [0, 0, 0, 0]) == [
        0x16554D9ECA36314C,
        0xDB20FE9D672D0FDC,
        0xD7E772CEE186176B,
        0x7E68B68AEC7BA23B,
    ]
    assert list(xoshiro([1, 2, 3, 4], 5)) == [
        41943041,
        58720359,
        3588806011781223,
        3591011842654386,
        9228616714210784205,
    ]


@every_backend
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.tuples(words, words), st.lists(st.integers(0, 40), min_size=1, max_size=6), words)
def test_every_lane_is_xoshiro_seeded_by_philox(backend, key, index, start):
    node = sum(level << 8 * axis for axis, level in enumerate(index))
    lanes = [list(xoshiro(philox(key, [lane, start, node, 0]), 20)) for lane in range(GENERATORS)]
    assert backend.random_bits(key, index, start, 20).T.tolist() == lanes


@every_backend
def test_normals_are_box_muller_of_the_same_bits(backend):
    pairs = 8192
    bits = backend.random_bits(KEY, (3,), 7, 2 * pairs).reshape(pairs, 2, GENERATORS)
    fractions = (bits % np.uint64(2**52)) * 2.0**-52
    sign = 1.0 - 2.0 * (bits[:, 1] >> np.uint64(63))
    radius = sign * np.sqrt(-2 * np.log(fractions[:, 0] + 2.0**-53))
    angle = math.pi * (fractions[:, 1] - 0.5)
    expected = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    normals = backend.normals(KEY, (3,), 7, expected.size).reshape(expected.shape)
    assert (abs(normals - expected) / abs(radius[:, None])).max() < 3e-14


@every_backend
def test_normals_have_the_right_law_into_the_tails(backend):
    count = 1 << 21
    z = backend.normals(KEY, (0,), 0, count)
    square = z * z
    for sample, mean, variance in [(z, 0, 1), (square, 1, 2), (square * z, 0, 15)]:
        assert abs(sample.mean() - mean) < 4.5 * math.sqrt(variance / count)
    assert abs((square * square).mean() - 3) < 4.5 * math.sqrt(96 / count)
    cells = np.bincount((special.ndtr(z) * 1000).astype(int), minlength=1000)
    assert 1e-5 < stats.chisquare(cells).pvalue < 1 - 1e-5
    for depth in (3.0, 3.5, 4.0, 4.5):
        low, high = stats.poisson.interval(1 - 1e-5, count * special.ndtr(-depth))
        assert low <= np.count_nonzero(z > depth) <= high
        assert low <= np.count_nonzero(z < -depth) <= high
    assert abs(z).max() > 4.5


def assert_independent(rows):
    """No two rows of normals are correlated, in value or in size."""
    for sample in (rows, abs(rows)):
        correlations = np.corrcoef(sample)[np.triu_indices(len(rows), 1)]
        assert abs(correlations).max() < 5.3 / math.sqrt(rows.shape[1])


@every_backend
def test_lanes_and_successive_draws_are_independent(backend):
    assert_independent(backend.normals(KEY, (1,), 0, 1 << 19).reshape(-1, 4 * GENERATORS).T)


NEIGHBOURS = {
    "blocks": [(KEY, (2,), 8192 * block) for block in range(12)],
    "top-ups": [(KEY, (2,), start) for start in (0, 1, 2, 7, 8, 101, 1 << 32, (1 << 32) + 1)],
    "levels": [(KEY, (level,), 0) for level in range(12)],
    "indices": [(KEY, (i, j), 0) for i in range(3) for j in range(3)],
    "keys": [((i, j), (0,), 0) for i in range(3) for j in range(3)],
    "transposed": [((1, 0), (0,), 0), ((0, 1), (0,), 0), ((0, 0), (1,), 0), ((0, 0), (0,), 1)],
}


@every_backend
@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_neighbouring_streams_are_independent_and_never_overlap(backend, kind):
    assert_independent(np.array([backend.normals(*who, 1 << 14) for who in NEIGHBOURS[kind]]))
    bits = np.array([backend.random_bits(*who, 512) for who in NEIGHBOURS[kind]])
    assert len(np.unique(bits)) == bits.size


@every_backend
def test_the_first_draws_of_successive_blocks_are_normal(backend):
    firsts = np.array([backend.normals(KEY, (0,), start, 16) for start in range(2000)])
    assert stats.kstest(firsts.ravel(), "norm").pvalue > 1e-5
    assert_independent(np.concatenate([firsts[:-1].T, firsts[1:].T]))


@every_backend
def test_a_paths_noise_rows_are_independent_normals_and_uniforms(backend):
    program = program_of(wmlmc.Merton(100, 0.2, 1, 0, 0.1), wmlmc.Lookback(), base_steps=2)
    layout = program.noise
    assert (layout.normal_rows, layout.rows) == (2, 4)
    tiles = [trace(backend, program, 1, 256, start=256 * tile)[0] for tile in range(32)]
    noise = np.concatenate(tiles, axis=1).reshape(4, layout.rows, -1)
    assert abs(noise[:, 2:]).max() < 0.5
    noise[:, 2:] = special.ndtri(noise[:, 2:] + 0.5)
    rows = noise.reshape(16, -1)
    assert min(stats.kstest(row, "norm").pvalue for row in rows) > 1e-6
    assert_independent(rows)


def test_a_short_draw_is_the_start_of_a_long_one():
    long = BACKENDS[0].normals(KEY, (0,), 0, 4096)
    for backend in BACKENDS:
        np.testing.assert_allclose(backend.normals(KEY, (0,), 0, 101), long[:101], atol=1e-13)
