"""A three-year autocallable note on the worse of two shares, with its deltas.

Each half year the note is repaid early, with its coupons, if both shares are at or above where they
began. If that never happens it repays 100, unless the worse share has ended below 60% of its start,
when the holder takes that share's loss.
"""

import numpy as np

import wmlmc

SPOTS = np.array([100.0, 40.0])
DATES = np.arange(1, 7) / 2
RATE, COUPON, PROTECTION = 0.03, 0.08, 0.6


def autocallable(prices):
    """From prices of shape (paths, dates, shares) to cash flows of shape (paths, dates)."""
    worst = (prices / SPOTS).min(axis=2)
    flows = np.zeros(worst.shape)
    alive = np.ones(len(worst), dtype=bool)
    for k, date in enumerate(DATES):
        called = alive & (worst[:, k] >= 1)
        flows[called, k] = 100 * (1 + COUPON * date)
        alive &= ~called
    flows[:, -1] += alive * np.where(worst[:, -1] < PROTECTION, 100 * worst[:, -1], 100)
    return flows


def drift(x, t):
    return RATE * x


def diffusion(x, t):
    """Volatilities of 20% and 30% at today's prices, which rise as the shares fall."""
    moneyness = np.maximum(x, 0) / SPOTS[:, None]
    return [0.2 * SPOTS[0] * moneyness[0] ** 0.6, 0.3 * SPOTS[1] * moneyness[1] ** 0.6]


def main():
    note = wmlmc.PathPayoff(autocallable, DATES)
    flat = wmlmc.MultiGBM(SPOTS, sigma=[0.2, 0.3], corr=0.5, rate=RATE)
    skewed = wmlmc.SDE(SPOTS, drift, diffusion, corr=0.5, rate=RATE)

    print("Flat volatilities")
    print(wmlmc.price(flat, note, maturity=3.0, rmse=0.02, greeks=["delta"], rng=1))
    print("\nSkewed volatilities")
    print(wmlmc.price(skewed, note, maturity=3.0, rmse=0.05, rng=1))


if __name__ == "__main__":
    main()
