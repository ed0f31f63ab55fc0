"""Looks for paying paths along rays from the unshifted law, so that no mode is left to luck."""

from __future__ import annotations

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import leaf
from wmlmc.pricing.techniques.importance.shifted import Paths, ShiftedSampler
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule

REACH = 12.0
"""Rays reach this many deviations, as one seldom points straight at a mode and meets it far out."""
RADII = 12
"""Each straight ray is sampled at this many distances."""
STRAIGHT = 128
"""This many paths compare a mixture that reflects with one that does not."""
SCATTERED_STEPS = 1 << 18
"""Rays of two legs take this many steps in all. More would find a narrower paying window."""
MOST_JUMPS = 6.0
"""A path expects up to this many jumps beyond the model's own."""


def count(sampler: ShiftedSampler) -> int:
    """Return roughly how many paths `explore` takes."""
    return _scattered(sampler) + 4 * RADII * sampler.draft.dynamics[0].assets


def explore(sampler: ShiftedSampler) -> Paths:
    rng, directions = sampler.rng, _directions(sampler)
    durations = sampler.exposure.durations[:: sampler.factors]
    spans, scattered = len(durations), _scattered(sampler)
    straight, radii = _straight(sampler, directions, RADII)

    # On its second leg a ray speeds up, slows, stops, reverses, or takes another direction.
    first = directions[rng.integers(len(directions), size=scattered)]
    other = directions[rng.integers(len(directions), size=scattered)]
    second = np.where(rng.random((scattered, 1)) < 0.5, first, other)
    angles = rng.uniform(-0.5 * np.pi, 0.5 * np.pi, (scattered, 1, 1))
    early = np.arange(spans)[:, None] <= rng.integers(spans, size=(scattered, 1, 1))
    two_legged = np.where(early, np.cos(angles) * first[:, None], np.sin(angles) * second[:, None])
    if spans == 1:
        two_legged += np.sin(angles) * other[:, None]

    drifts = np.concatenate([straight, two_legged.reshape(scattered, -1)])
    radii = np.concatenate([radii, rng.uniform(0, REACH, scattered)])
    jumps = np.tile(sampler.unshifted[sampler.drifts :], (len(drifts), 1))
    if sampler.exposure.intensity:
        jumpy = len(straight) + np.arange(0, scattered, 2)
        radii[jumpy] *= rng.random(len(jumpy)) ** 2
        jumps[jumpy, 0] += MOST_JUMPS * rng.random(len(jumpy)) ** 2 / sampler.exposure.horizon
        jumps[jumpy, 1] = rng.normal(0, 2, len(jumpy))
    return _along_rays(sampler, drifts, radii, jumps)


def paid_straight(sampler: ShiftedSampler) -> FloatArray:
    """Count the paying paths on straight rays, by direction and output."""
    directions = _directions(sampler)
    drifts, radii = _straight(sampler, directions, max(RADII, STRAIGHT // len(directions)))
    jumps = np.tile(sampler.unshifted[sampler.drifts :], (len(drifts), 1))
    sizes = _along_rays(sampler, drifts, radii, jumps).sizes
    return np.asarray(np.count_nonzero(sizes.reshape(len(directions), -1, sizes.shape[1]), axis=1))


def _straight(
    sampler: ShiftedSampler, directions: FloatArray, each: int
) -> tuple[FloatArray, FloatArray]:
    """Return the drifts and radii of `each` paths in every direction."""
    drifts = np.tile(np.repeat(directions, each, axis=0), len(sampler.breaks) + 1)
    return drifts, np.tile(np.arange(1, each + 1) * REACH / each, len(directions))


def _along_rays(
    sampler: ShiftedSampler, drifts: FloatArray, radii: FloatArray, jumps: FloatArray
) -> Paths:
    drifts = drifts * (sampler.per_time > 0)
    drifts *= (radii / (np.sqrt(drifts**2 @ sampler.exposure.durations) + 1e-300))[:, None]
    return sampler.sample(np.hstack([drifts, jumps]))


def _scattered(sampler: ShiftedSampler) -> int:
    return min(8192, max(1024, SCATTERED_STEPS // sampler.steps))


def _directions(sampler: ShiftedSampler) -> FloatArray:
    """Return unit vectors of the factors, each with its opposite."""
    factors, found = sampler.factors, []
    if sampler.draft.dynamics[0].assets > 1:
        loadings = _loadings(sampler)
        deviations, alone = np.linalg.norm(loadings, axis=1), np.linalg.pinv(loadings, 1e-6).T
        # Each asset by its likeliest way, and with the others still; then all, in three ways.
        found += [*loadings, *alone, loadings.sum(axis=0), alone.sum(axis=0), deviations @ alone]
    if not found or factors > sampler.draft.dynamics[0].assets:
        found += [*np.eye(factors)]
    if factors == 2:
        found += [np.array([1.0, 1.0]), np.array([1.0, -1.0])]
    directions = np.array([each / np.linalg.norm(each) for each in found if each.any()])
    return np.concatenate([directions, -directions])


def _loadings(sampler: ShiftedSampler) -> FloatArray:
    """Return how each asset's last log price moves with each factor, as the kernel itself shows."""
    draft, factors, paths = sampler.draft, sampler.factors, 4
    prices = [
        leaf(Reading(seen.Price((draft.horizon,), Rule.DATES, asset, True), "value"))
        for asset in range(draft.dynamics[0].assets)
    ]
    engine = sampler.engine(draft.prices_of(prices))
    still = np.tile(sampler.unshifted, (paths * factors, 1))
    moved = still.copy()
    nudges = np.eye(factors).repeat(paths, axis=0) * 0.1 / np.sqrt(draft.horizon)
    moved[:, : sampler.drifts] = np.tile(nudges, len(sampler.breaks) + 1)
    before, after = (sampler.run(engine, parts, 0)[1][:, 0] for parts in (still, moved))
    return np.asarray(np.nan_to_num(after - before).reshape(factors, paths, -1).mean(axis=1).T)
