"""The contracts, and true prices that owe nothing to Monte Carlo. All are one-year calls."""

import math
from functools import cache

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

SPOT = STRIKE = 100.0
SIGMA, RATE = 0.2, 0.05
BARRIER = 90.0
"""Down and out, watched continuously."""
FIXINGS = 12
HESTON = {"v0": 0.010201, "kappa": 6.21, "theta": 0.019, "xi": 0.61, "rho": -0.7}
"""The first case of Broadie and Kaya (2006)."""
HESTON_RATE = 0.0319
CONTINUOUS_ASIAN = 5.7630879
"""From a PDE."""


def lognormal_call(mean, variance, strike):
    """The mean of (e^X - strike)+ for a normal X."""
    deviation = math.sqrt(variance)
    d = (mean - np.log(strike)) / deviation
    return np.exp(mean + variance / 2) * norm.cdf(d + deviation) - strike * norm.cdf(d)


@cache
def barrier(strike):
    """By reflection, for a strike at or above the barrier."""
    drift = RATE - SIGMA**2 / 2
    call, image = (
        lognormal_call(math.log(spot) + drift, SIGMA**2, strike)
        for spot in (SPOT, BARRIER**2 / SPOT)
    )
    return math.exp(-RATE) * float(call - (BARRIER / SPOT) ** (2 * drift / SIGMA**2) * image)


@cache
def discrete_asian(strike):
    """By quadrature: the fixings sum to S0 R1 (1 + R2 (1 + ...)), with independent returns R."""
    variance = SIGMA**2 / FIXINGS
    mean = RATE / FIXINGS - variance / 2
    grid, spacing = np.linspace(-1, 5, 601, retstep=True)
    log_return, plus_one = norm(mean, math.sqrt(variance)), np.logaddexp(0, grid)
    step = spacing * log_return.pdf(grid[:, None] - plus_one)
    mass = np.linalg.matrix_power(step, FIXINGS - 2) @ (spacing * log_return.pdf(grid))
    calls = lognormal_call(math.log(SPOT / FIXINGS) + mean + plus_one, variance, strike)
    return math.exp(-RATE) * float(mass @ calls)


def geometric_asian(strike):
    """On the same fixings: the usual control variate."""
    times = np.arange(1, FIXINGS + 1) / FIXINGS
    mean = math.log(SPOT) + (RATE - SIGMA**2 / 2) * times.mean()
    variance = SIGMA**2 * np.minimum.outer(times, times).mean()
    return math.exp(-RATE) * float(lognormal_call(mean, variance, strike))


@cache
def heston(strike):
    """By Lewis's Fourier integral."""
    v0, kappa, theta, xi, rho = HESTON.values()
    moneyness = math.log(SPOT / strike) + HESTON_RATE

    def integrand(u):
        b = kappa - rho * xi * (0.5 + 1j * u)
        d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d)
        from_mean = kappa * theta * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        from_start = v0 * (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * u * moneyness + (from_mean + from_start) / xi**2).real / (u * u + 0.25)

    integral = quad(integrand, 0, np.inf, epsabs=1e-11, epsrel=1e-11, limit=500)[0]
    return SPOT - math.sqrt(SPOT * strike * math.exp(-HESTON_RATE)) * integral / math.pi
