"""Minimise the sum of `|z[k]|` subject to the sum of `z[k] @ blocks[k]` being `target`.

`|z|` is the least value of `(|z|^2 / share + share) / 2`, and for fixed shares the best `z`
solves one linear system the size of `target`. What remains is smooth and convex in the shares,
which must not be negative. Alternating the two steps takes thousands of rounds when a block is
close to dropping out, so a primal-dual interior-point method finds the shares instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.weights.dense import apply, gram, inverse_root, product

_MAX_STEPS = 80
_REFINEMENTS = 3
_FAR = 2.0
_PATIENCE = 8
"""After this many steps without progress, rounding is taken to have won."""


class Iterate(NamedTuple):
    shares: FloatArray
    kept: FloatArray
    """The shares, with zeros for the blocks that seem to be dropping out."""
    objective: float
    """The sum of norms that `shares` achieve."""
    error: float
    """The larger of the relative duality gap and the barrier parameter."""
    bound: float
    """No solution has a smaller sum of norms."""


def least_squares(
    blocks: FloatArray, target: FloatArray, shares: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the `z` that minimises the sum of `|z[k]|^2 / shares[k]`, and the system's root."""
    weights = np.sqrt(shares)[:, None]
    rows = (blocks * weights[..., None]).reshape(-1, len(target))
    root = inverse_root(gram(rows))
    solution = apply(rows, _solve(root, target))
    # Singular covariances make the system stiff enough to need refinement.
    for _ in range(_REFINEMENTS):
        correction = apply(rows, _solve(root, target - apply(rows.T, solution)))
        solution += correction
        if np.abs(correction).max() <= 1e-10 * np.abs(solution).max():
            break
    return solution.reshape(blocks.shape[:2]) * weights, root


def iterates(blocks: FloatArray, target: FloatArray, sizes: FloatArray) -> Iterator[Iterate]:
    """Yield ever better shares, until no more progress is possible.

    `sizes` are rough, positive guesses of the norms. They weight the barrier, so that small
    blocks are solved to the same relative accuracy as large ones.
    """
    shares, slack = sizes, np.ones(len(sizes))
    least_error, least_objective, stalled = np.inf, np.inf, 0
    for _ in range(_MAX_STEPS):
        solution, root = least_squares(blocks, target, shares)
        slopes = solution / shares[:, None]
        # At the optimum a block's gain is 1 if it is used, and less if it drops out.
        gains = np.sqrt(np.einsum("kp,kp->k", slopes, slopes))
        highest, objective = float(gains.max()), float((shares * gains).sum())
        bound = float((shares * gains**2).sum()) / highest
        barrier = float((shares * slack / sizes).sum()) / len(sizes)
        error = max(objective / bound - 1, barrier)
        yield Iterate(shares, np.where(shares > slack * sizes, shares, 0), objective, error, bound)
        progress = error < 0.9 * least_error or objective < least_objective * (1 - 1e-7)
        stalled = 0 if progress else stalled + 1
        least_error, least_objective = min(error, least_error), min(objective, least_objective)
        if stalled == _PATIENCE:
            return
        # Newton's method crawls across orders of magnitude, where rescaling leaps.
        if highest > _FAR:
            shares = shares * np.maximum(gains, 1)
            sizes = np.maximum(sizes, shares)
            continue
        if highest < 1 / _FAR**2:
            shares, sizes = shares * highest, sizes * highest
            continue

        response = product(root, np.einsum("kp,kpj->jk", slopes, blocks))
        newton = inverse_root(2 * gram(response) + np.diag(slack / shares))
        # One step returns to the central path and one follows it. They compose as factors, since
        # gains depend on the ratios among vanishing shares, however small those become.
        centre = barrier * sizes
        step = _solve(newton, gains**2 - 1 + centre / shares) / shares
        centring = _factors(step, centre / (shares * slack) - 1 - step, 0.1)
        cut = min(0.1, error**0.5) if error < 30 * barrier else 0.5
        step = _solve(newton, (cut - 1) * slack) / shares
        following = _factors(step, cut - 1 - step, cut / 2)
        shares, slack = np.array([shares, slack]) * centring * following


def _solve(root: FloatArray, right: FloatArray) -> FloatArray:
    return apply(root.T, apply(root, right))


def _factors(shares: FloatArray, slack: FloatArray, least: float) -> FloatArray:
    """Return one plus the relative steps, shortened so that no factor is below `least`."""
    steps = np.array([shares, slack])
    return 1 + steps / max(1.0, float(-steps.min()) / (1 - least))
