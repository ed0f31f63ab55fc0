import numpy as np
import pytest

from wmlmc.multilevel.running.seeds import draw_key


@pytest.mark.parametrize("bits", [0, 1, 8, 31, 32, 33, 64, 65, 96, 127, 128, 129, 200])
def test_an_integer_gives_the_key_of_numpys_generator(bits):
    for seed in {(1 << bits) - 1, 1 << bits, 3**130 % (1 << bits)}:
        expected = tuple(np.random.PCG64(seed).random_raw(2).tolist())
        assert draw_key(seed) == draw_key(np.random.default_rng(seed)) == expected
