"""The vector elementary functions against NumPy's and SciPy's."""

import math

import numpy as np
import pytest
from kernel_cases import every_backend
from numpy.testing import assert_allclose
from scipy import special

CLOSE = 2e-14


def spread(low, high):
    """Both ends, and random points between them."""
    return np.append(np.random.default_rng(1).uniform(low, high, 20_000), [low, high])


@every_backend
def test_log(backend):
    near_one = 2.0 ** -np.arange(1.0, 53)
    # Either side of every point at which a range reduction may switch.
    seams = np.append(np.arange(28, 62) / 40, [math.sqrt(0.5), math.sqrt(2)])
    x = np.concatenate(
        [
            np.exp(spread(-708, 709)),
            spread(0.5, 2),
            1 + near_one,
            1 - near_one / 2,
            2.0 ** np.arange(-1022.0, 1023),
            *(np.nextafter(seams, side) for side in (0, seams, 2)),
        ]
    )
    assert_allclose(backend.evaluate("log", x), np.log(x), rtol=CLOSE, atol=0)


@every_backend
def test_exp(backend):
    seams = (np.arange(-400, 1000) + 0.5) * math.log(2)
    x = np.concatenate([spread(-340, 700), spread(-1, 1), seams, [1e-300, -1e-17]])
    assert_allclose(backend.evaluate("exp", x), np.exp(x), rtol=CLOSE, atol=0)
    assert backend.evaluate("exp", [0.0]) == 1


@every_backend
def test_exp_saturates(backend):
    values = backend.evaluate("exp", [-np.inf, -1e300, -341, 701, 1e300, np.inf])
    assert_allclose(values, np.exp([-340.0] * 3 + [700.0] * 3), rtol=CLOSE)


@every_backend
def test_sine_and_cosine(backend):
    turns = np.concatenate([spread(-0.5, 0.5), 2.0 ** -np.arange(1.0, 200), [0.0]])
    assert_allclose(backend.evaluate("sin_pi", turns), np.sin(np.pi * turns), rtol=CLOSE, atol=0)
    assert_allclose(backend.evaluate("cos_pi", turns), np.cos(np.pi * turns), rtol=0, atol=CLOSE)


@every_backend
def test_normal_cdf_keeps_its_relative_accuracy_in_the_tail(backend):
    x = np.concatenate([spread(-15, 15), spread(-1, 1), [0.0]])
    error = abs(backend.evaluate("normal_cdf", x) / special.ndtr(x) - 1)
    # Rounding x^2 alone costs any implementation about x^2 units in the last place.
    assert (error < CLOSE + 4e-16 * x**2).all()


@every_backend
def test_normal_cdf_saturates(backend):
    values = backend.evaluate("normal_cdf", [-np.inf, -1e200, -16, 16, 1e200, np.inf])
    assert ((values[:3] >= 0) & (values[:3] < 1e-50)).all()
    assert (values[3:] == 1).all()


@every_backend
def test_normal_quantile_out_to_the_last_uniform(backend):
    tails = 0.5 - np.append(2.0 ** spread(-53, -2), 2.0**-53)
    centred = np.concatenate([spread(0, 0.499), tails, 2.0 ** -np.arange(2.0, 54)])
    expected = np.where(
        centred < 0.25, math.sqrt(2) * special.erfinv(2 * centred), -special.ndtri(0.5 - centred)
    )
    quantiles = backend.evaluate("normal_quantile", centred)
    assert_allclose(quantiles, expected, rtol=CLOSE, atol=0)
    assert quantiles.max() > 8.2
    assert_allclose(backend.evaluate("normal_quantile", -centred), -expected, rtol=CLOSE, atol=0)


@every_backend
@pytest.mark.parametrize("function", ["exp", "sin_pi", "cos_pi", "normal_cdf"])
def test_nan_comes_through_in_its_own_lane(backend, function):
    for lane in range(8):
        x = np.full(8, 0.25)
        x[lane] = np.nan
        assert np.flatnonzero(np.isnan(backend.evaluate(function, x))).tolist() == [lane]
