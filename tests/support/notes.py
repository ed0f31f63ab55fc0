"""Structured notes, each written in one of the ways that users write them.

Each takes prices of shape `(n, dates, assets)`, which start at 100.
"""

import numpy as np


def redemption(worst):
    return np.where(worst[:, -1] >= 0.7, 100.0, 100 * worst[:, -1])


def by_products(prices):
    worst = prices.min(axis=2) / 100
    flows, alive = np.zeros_like(worst), np.ones_like(worst[:, 0])
    for k in range(worst.shape[1]):
        called = worst[:, k] >= 1
        flows[:, k] = alive * called * (102 + 2 * k)
        alive = alive * ~called
    flows[:, -1] += alive * redemption(worst)
    return flows


def by_subtraction(prices):
    worst = prices.min(axis=2) / 100
    flows, alive = np.zeros_like(worst), np.ones(len(worst))
    for k in range(worst.shape[1]):
        called = alive * (worst[:, k] >= 1 - 0.01 * k)
        flows[:, k] = called * (102 + 2 * k)
        alive = alive - called
    flows[:, -1] += alive * (100 - 100 * (worst[:, -1] < 0.7) * np.maximum(1 - worst[:, -1], 0))
    return flows


def by_addition(prices):
    worst = prices.min(axis=2) / 100
    total, done = np.zeros(len(worst)), np.zeros(len(worst))
    for k in range(worst.shape[1]):
        called = (1 - done) * (worst[:, k] >= 1).astype(float)
        total, done = total + called * (102 + 2 * k), done + called
    return total + np.where(done > 0, 0.0, redemption(worst))


def backwards(prices):
    worst = prices.min(axis=2) / 100
    value = redemption(worst)
    for k in reversed(range(worst.shape[1])):
        value = np.where(worst[:, k] >= (np.inf if k < 1 else 1.0), 102.0 + 2 * k, value)
    return value


def by_masks(prices):
    flows, alive = np.zeros(prices.shape[:2]), np.ones(len(prices), dtype=bool)
    for k in range(prices.shape[1]):
        called = alive & (prices[:, k] >= 100).all(axis=1)
        flows[called, k] = 102 + 2 * k
        alive &= ~called
    flows[alive, -1] = redemption(prices.min(axis=2) / 100)[alive]
    return flows


def by_cumprod(prices):
    worst = prices.min(axis=2) / 100
    alive = np.cumprod(worst < 1, axis=1)
    before = np.concatenate([np.ones_like(worst[:, :1]), alive[:, :-1]], axis=1)
    flows = (before - alive) * (102 + 2 * np.arange(worst.shape[1]))
    flows[:, -1] += alive[:, -1] * redemption(worst)
    return flows


def by_counting(prices):
    worst = prices.min(axis=2) / 100
    called = worst >= 1
    count = np.cumsum(called, axis=1)
    flows = np.where(called & (count == 1), 102.0 + 2 * np.arange(worst.shape[1]), 0.0)
    flows[:, -1] += (count[:, -1] == 0) * redemption(worst)
    return flows


def by_what_is_unpaid(prices):
    worst = prices.min(axis=2) / 100
    paid = np.zeros(len(worst))
    for k in range(worst.shape[1]):
        paid = np.where((paid == 0) & (worst[:, k] >= 1), 102.1 + 2.1 * k, paid)
    return np.where(paid > 0, paid, redemption(worst))


def with_memory(prices):
    """Coupons that were missed are paid later, and a fall on any date knocks in the put."""
    worst = prices.min(axis=2) / 100
    flows, alive, owed = np.zeros_like(worst), np.ones(len(worst), dtype=bool), 0.0
    for k in range(worst.shape[1]):
        earned, called, owed = worst[:, k] >= 0.8, worst[:, k] >= 1, owed + 2.1
        flows[:, k] = alive * (np.where(earned, owed, 0.0) + 100 * called)
        alive, owed = alive & ~called, np.where(earned, 0.0, owed)
    knocked = worst.min(axis=1) < 0.7
    flows[:, -1] += alive * 100 * np.where(knocked, np.minimum(worst[:, -1], 1), 1)
    return flows


def struck_later(prices):
    """The first date sets the strikes, so that some slopes are differences."""
    best = (prices[:, 1:] / prices[:, :1]).max(axis=2)
    inside = ((best > 0.9) & (best < 1.3)).all(axis=1)
    return 100 * inside * np.clip(best[:, -1] - 1, 0.01, 0.2) + (
        prices[:, 0, 0] > prices[:, -1, -1]
    )


def range_accrual(prices):
    inside = abs(prices[:, :, 0] - 100) < 15
    return np.minimum(inside.sum(axis=1), 3) * np.sqrt(prices[:, -1, -1])


def on_a_basket(prices):
    basket = prices.mean(axis=2) / 100
    value = np.where(basket[:, -1] < 0.8, 100 * basket[:, -1], 100.0)
    return np.where(basket[:, 2] >= 1, 104.0, value)


NOTES = (
    *(by_products, by_subtraction, by_addition, backwards, by_masks, by_cumprod, by_counting),
    *(by_what_is_unpaid, with_memory, struck_later, range_accrual, on_a_basket),
)
