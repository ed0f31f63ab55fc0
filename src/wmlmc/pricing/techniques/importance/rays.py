"""Looks for paying paths along rays from the unshifted law, so that no mode is left to luck."""

from __future__ import annotations

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import leaf
from wmlmc.pricing.techniques.importance.probing import Prober, Probes
from wmlmc.process import observations as seen
from wmlmc.process.observations import Reading, Rule

REACH = 12.0
"""In deviations. A ray seldom points straight at a mode, and meets its payments farther out."""
RADII = 12
"""On each straight ray."""
STRAIGHT = 128
"""Paths that compare a mixture that turns with one that does not."""
SCATTERED_STEPS = 1 << 18
"""For the bent rays. The more there are, the narrower a paying window they find."""
MOST_JUMPS = 6.0
"""Expected on a probe, beyond the model's own."""


def count(prober: Prober) -> int:
    """Roughly how many paths `explore` takes."""
    return _scattered(prober) + 4 * RADII * prober.draft.dynamics[0].assets


def explore(prober: Prober) -> Probes:
    rng, directions = prober.rng, _directions(prober)
    durations = prober.exposure.durations[:: prober.factors]
    spans, scattered = len(durations), _scattered(prober)
    straight, radii = _straight(prober, directions, RADII)

    # A bent ray turns once: it speeds up, slows, stops, reverses, or takes another direction.
    first = directions[rng.integers(len(directions), size=scattered)]
    other = directions[rng.integers(len(directions), size=scattered)]
    second = np.where(rng.random((scattered, 1)) < 0.5, first, other)
    angles = rng.uniform(-0.5 * np.pi, 0.5 * np.pi, (scattered, 1, 1))
    early = np.arange(spans)[:, None] <= rng.integers(spans, size=(scattered, 1, 1))
    bent = np.where(early, np.cos(angles) * first[:, None], np.sin(angles) * second[:, None])
    if spans == 1:
        bent += np.sin(angles) * other[:, None]

    drifts = np.concatenate([straight, bent.reshape(scattered, -1)])
    radii = np.concatenate([radii, rng.uniform(0, REACH, scattered)])
    jumps = np.tile(prober.unshifted[prober.drifts :], (len(drifts), 1))
    if prober.exposure.intensity:
        jumpy = len(straight) + np.arange(0, scattered, 2)
        radii[jumpy] *= rng.random(len(jumpy)) ** 2
        jumps[jumpy, 0] += MOST_JUMPS * rng.random(len(jumpy)) ** 2 / prober.exposure.horizon
        jumps[jumpy, 1] = rng.normal(0, 2, len(jumpy))
    return _probe(prober, drifts, radii, jumps)


def paid_straight(prober: Prober) -> FloatArray:
    """By direction and output, how many paths on straight rays are paid."""
    directions = _directions(prober)
    drifts, radii = _straight(prober, directions, max(RADII, STRAIGHT // len(directions)))
    jumps = np.tile(prober.unshifted[prober.drifts :], (len(drifts), 1))
    sizes = _probe(prober, drifts, radii, jumps).sizes
    return np.asarray(np.count_nonzero(sizes.reshape(len(directions), -1, sizes.shape[1]), axis=1))


def _straight(prober: Prober, directions: FloatArray, each: int) -> tuple[FloatArray, FloatArray]:
    """The drifts and radii of `each` probes in each direction."""
    drifts = np.tile(np.repeat(directions, each, axis=0), len(prober.breaks) + 1)
    return drifts, np.tile(np.arange(1, each + 1) * REACH / each, len(directions))


def _probe(prober: Prober, drifts: FloatArray, radii: FloatArray, jumps: FloatArray) -> Probes:
    drifts = drifts * (prober.per_time > 0)
    drifts *= (radii / (np.sqrt(drifts**2 @ prober.exposure.durations) + 1e-300))[:, None]
    return prober.probe(np.hstack([drifts, jumps]))


def _scattered(prober: Prober) -> int:
    return min(8192, max(1024, SCATTERED_STEPS // prober.steps))


def _directions(prober: Prober) -> FloatArray:
    """Unit mixes of the factors, each with its opposite."""
    factors, found = prober.factors, []
    if prober.draft.dynamics[0].assets > 1:
        loadings = _loadings(prober)
        deviations, alone = np.linalg.norm(loadings, axis=1), np.linalg.pinv(loadings, 1e-6).T
        # Each asset by its likeliest way, and with the others still; then all, in three ways.
        found += [*loadings, *alone, loadings.sum(axis=0), alone.sum(axis=0), deviations @ alone]
    if not found or factors > prober.draft.dynamics[0].assets:
        found += [*np.eye(factors)]
    if factors == 2:
        found += [np.array([1.0, 1.0]), np.array([1.0, -1.0])]
    directions = np.array([each / np.linalg.norm(each) for each in found if each.any()])
    return np.concatenate([directions, -directions])


def _loadings(prober: Prober) -> FloatArray:
    """How each asset's last log price moves with each factor, as the kernel itself shows."""
    draft, factors, paths = prober.draft, prober.factors, 4
    prices = [
        leaf(Reading(seen.Price((draft.horizon,), Rule.DATES, asset, True), "value"))
        for asset in range(draft.dynamics[0].assets)
    ]
    engine = prober.engine(draft.prices_of(prices))
    still = np.tile(prober.unshifted, (paths * factors, 1))
    moved = still.copy()
    nudges = np.eye(factors).repeat(paths, axis=0) * 0.1 / np.sqrt(draft.horizon)
    moved[:, : prober.drifts] = np.tile(nudges, len(prober.breaks) + 1)
    before, after = (prober.run(engine, parts, 0)[1][:, 0] for parts in (still, moved))
    return np.asarray(np.nan_to_num(after - before).reshape(factors, paths, -1).mean(axis=1).T)
