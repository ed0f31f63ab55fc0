"""Fits a mixture to the paths that carry the price, by the cross-entropy method.

The best law has a density in proportion to the model's times the size of the payment. Parts start
at the paying paths that no other part explains. Then each round samples every part equally, and
moves it to the weighted mean of the paths for which it is responsible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.techniques.importance.shifted import Paths, ShiftedSampler

UNSHIFTED_SHARE = 1 / 16
"""The model's own law gets at least this share of the paths, so that no ratio exceeds 16."""
LEAST_SHARE = 1 / 16
"""Every part gets at least this fraction of an equal share."""
MOST_PARTS = 256
MOST_NEW_PARTS = 8
FIRST_ROUNDS = 4
REFINEMENTS = 5
GOOD = 6.0
"""One shift attains this variance, over the squared mean, for a plane far from the origin."""
NEGLIGIBLE = 1e-5
"""A mode that holds less than this share of an output gets no part."""
EXPLAINED = 30.0
"""A part explains a path if its weighted payment is at most this many times its mode's mass."""
SAME = 0.5
"""Two parts are merged if their divergence is below this."""
FEWEST_PATHS = 10
CONTROLLED_SHARE = 0.5
"""A control is taken to leave this share of a payment's largest outcome."""
LONGEST_WAIT = 1e4
"""The error allows for a slight mass in full until a run has about this many samples."""
SLIGHT = 0.05
"""A mass below this share of an output is slight. Masses are overstated 10 times or more."""


class FittedMixture(NamedTuple):
    parts: FloatArray
    shares: FloatArray
    means: FloatArray
    variances: FloatArray
    plain_variances: FloatArray
    scales: FloatArray
    """The largest weighted payment seen for each output, or 0 if that is not known."""


class _PayingPaths(NamedTuple):
    totals: FloatArray
    sizes: FloatArray
    seeds: FloatArray
    """For each path, the part on its ray that makes it likeliest."""
    masses: FloatArray
    """A generous guess, by output, at what the paths like each one are worth."""


def least_count(sampler: ShiftedSampler) -> int:
    return (FIRST_ROUNDS + 2) * _round_size(sampler)


def fit(sampler: ShiftedSampler, paths: Paths, targets: FloatArray) -> FittedMixture | None:
    """Return the fitted mixture, or None if no path paid or there are too many modes."""
    paying = _paying(sampler, paths)
    if not len(paying.totals):
        return None
    worths = paying.masses.max(axis=0)
    # An output far below its target is fitted too, since the run may be tightened later.
    units = np.array([*targets, *targets[: sampler.uncontrolled]])
    units = np.where(worths > 0, np.maximum(np.minimum(units, 0.01 * worths), 1e-200), units)
    seeds = _unexplained(sampler, paying, worths, sampler.unshifted[None][:0])
    parts = np.vstack([sampler.unshifted, seeds])
    if len(parts) > MOST_PARTS:
        return None
    size, spent = _round_size(sampler), 0
    for _ in range(FIRST_ROUNDS):
        parts, _ = _moved(sampler, parts, *_draw(sampler, parts, size), units)
    for refinement in range(REFINEMENTS):
        size *= 2
        drawn, ratios = _draw(sampler, parts, size)
        parts, masses = _moved(sampler, parts, drawn, ratios, units)
        fitted = _judged(sampler, parts, masses, drawn, ratios, paying)
        spent += len(ratios)
        if refinement == REFINEMENTS - 1 or not _is_worth_refining(sampler, fitted, targets, spent):
            break
        seeds = _unexplained(sampler, paying, np.minimum(fitted.means, worths), parts)[
            :MOST_NEW_PARTS
        ]
        if not refinement and len(parts) > 1:
            seeds = np.vstack([seeds, _with_other_corners(sampler, parts[1 + masses[1:].argmax()])])
        parts = np.vstack([parts, seeds])[:MOST_PARTS]
        parts, _ = _moved(sampler, parts, *_draw(sampler, parts, size // 2), units)
        parts, _ = _moved(sampler, parts, *_draw(sampler, parts, size), units)
        spent += size + size // 2
    outputs, scales = len(targets), fitted.scales
    scales[: sampler.uncontrolled] = np.maximum(
        scales[: sampler.uncontrolled], scales[outputs:] * CONTROLLED_SHARE
    )
    return FittedMixture(*fitted[:2], *(each[:outputs] for each in fitted[2:]))


def _is_worth_refining(
    sampler: ShiftedSampler, fitted: FittedMixture, targets: FloatArray, spent: int
) -> bool:
    """Return whether doubling the search would leave it a small part of the run that follows."""
    means, variances, _, scales = (each[: len(targets)] for each in fitted[2:])
    needs = np.maximum(variances / targets**2 * (variances > GOOD * means**2), scales / targets)
    needs[(means > 0) & (scales == 0)] = np.inf
    return bool(min(needs.max(), sampler.trials.projected_cost / sampler.steps) > 16 * spent)


def _judged(
    sampler: ShiftedSampler,
    parts: FloatArray,
    masses: FloatArray,
    drawn: Paths,
    ratios: FloatArray,
    paying: _PayingPaths,
) -> FittedMixture:
    shares = np.maximum(masses, LEAST_SHARE / len(parts))
    shares[0] = max(shares[0], shares[1:].sum() * UNSHIFTED_SHARE / (1 - UNSHIFTED_SHARE))
    shares /= shares.sum()

    def weighted(paths: Paths | _PayingPaths) -> FloatArray:
        log_mixture = _log_sum(sampler.log_densities(parts, paths.totals) + np.log(shares))
        return paths.sizes * np.exp(-log_mixture)[:, None]

    paid, anew = drawn.sizes * ratios[:, None], weighted(drawn)
    means = paid.mean(axis=0)
    variances, plain = ((paid * x).mean(axis=0) - means**2 for x in (anew, drawn.sizes))
    # A path that the mixture misses keeps its full size, unless it is worth next to nothing.
    shown = np.minimum(paying.masses / (SLIGHT * means + 1e-200), 1e10)
    waits = LONGEST_WAIT * (1 + shown**4)
    scales = np.minimum(weighted(paying), waits * paying.masses).max(axis=0)
    scales = np.maximum(scales, np.minimum(anew, paid).max(axis=0))
    # A mean that rests on a few paths belongs to a part that is still far from its mode.
    shown = paid / (paid.max(axis=0) + 1e-300)
    settled = shown.sum(axis=0) ** 2 > FEWEST_PATHS * (shown**2).sum(axis=0)
    if sampler.uncontrolled:
        settled[: sampler.uncontrolled] |= settled[-sampler.uncontrolled :]
    scales = np.where(settled, scales, 0.0)
    return FittedMixture(
        parts, shares, means, np.maximum(variances, 0), np.maximum(plain, 0), scales
    )


def _paying(sampler: ShiftedSampler, paths: Paths) -> _PayingPaths:
    paid = paths.sizes.any(axis=1)
    parts, totals, sizes = (each[paid] for each in paths)
    # Across its ray, a path's noise is mostly chance.
    rays, durations = parts[:, : sampler.drifts], sampler.exposure.durations
    reached = np.einsum("ij,ij->i", rays, totals[:, : sampler.drifts]) / (
        rays**2 @ durations + 1e-300
    )
    seeds = sampler.centred_on(totals)
    seeds[:, : sampler.drifts] = reached[:, None] * rays
    masses = sizes * np.exp(-np.maximum(sampler.own_log_densities(seeds, totals), 0.0))[:, None]
    kept = (masses > NEGLIGIBLE**2 * masses.max(axis=0, initial=0.0)).any(axis=1)
    return _PayingPaths(totals[kept], sizes[kept], seeds[kept], masses[kept])


def _unexplained(
    sampler: ShiftedSampler, paying: _PayingPaths, worths: FloatArray, parts: FloatArray
) -> FloatArray:
    """Return starting points for new parts, the most valuable first."""
    units = np.maximum(worths, 1e-200)
    # A minor mode is judged by its own mass: many of them could add up to more than the error.
    bounds = EXPLAINED * np.clip(3 * paying.masses, 0.003 * units, units)
    with np.errstate(divide="ignore"):
        needs = np.log(paying.sizes / bounds)
    values = paying.masses / units
    best = sampler.log_densities(parts, paying.totals).max(axis=1, initial=-np.inf)
    seeds: list[FloatArray] = []
    while len(seeds) <= MOST_PARTS:
        open_values = (values * (needs > best[:, None])).max(axis=1)
        chosen = open_values.argmax()
        if open_values[chosen] < NEGLIGIBLE:
            break
        seeds.append(paying.seeds[chosen])
        best = np.maximum(best, sampler.log_densities(seeds[-1][None], paying.totals)[:, 0])
        best[chosen] = np.inf
    return np.array(seeds).reshape(-1, parts.shape[1])


def _with_other_corners(sampler: ShiftedSampler, part: FloatArray) -> FloatArray:
    """Return the part with its drift changing at each other break, as a touch can come any time."""
    durations = sampler.exposure.durations[:: sampler.factors, None]
    rises = np.cumsum(part[: sampler.drifts].reshape(len(durations), -1) * durations, axis=0)
    times = durations.cumsum(axis=0)
    knots = np.flatnonzero((times > 0) & (times < times[-1]))
    before, after = times[knots], times[-1] - times[knots]
    sharpness = (rises[knots] - before / times[-1] * rises[-1]) ** 2 / (before * after)
    seeds = np.tile(part, (len(knots), 1))
    for seed, knot, early, late in zip(seeds, knots, before, after, strict=True):
        corner = rises[knots[sharpness.sum(axis=1).argmax()]]
        drifts = seed[: sampler.drifts].reshape(len(durations), -1)
        drifts[: knot + 1], drifts[knot + 1 :] = corner / early, (rises[-1] - corner) / late
    return seeds


def _round_size(sampler: ShiftedSampler) -> int:
    return max(512, min(1024, (1 << 17) // sampler.steps), 16 * sampler.drifts)


def _draw(sampler: ShiftedSampler, parts: FloatArray, size: int) -> tuple[Paths, FloatArray]:
    """Return paths from each part, and their likelihood ratios."""
    counts = np.full(len(parts), max(64, size // max(1, len(parts) - 1)))
    counts[0] = max(32, counts[0] // 8)
    drawn = sampler.sample(parts.repeat(counts, axis=0))
    densities = sampler.log_densities(parts, drawn.totals) + np.log(counts / counts.sum())
    return drawn, np.exp(-_log_sum(densities))


def _moved(
    sampler: ShiftedSampler, parts: FloatArray, drawn: Paths, ratios: FloatArray, units: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the parts after one round, and the share of the mass that each is responsible for."""
    densities = sampler.log_densities(parts, drawn.totals)
    responsibility = np.exp(densities - _log_sum(densities)[:, None])
    paid = drawn.sizes * ratios[:, None] / units
    weights = responsibility * np.linalg.norm(paid, axis=1)[:, None]
    masses = weights.sum(axis=0) / (weights.sum() + 1e-300)
    by_output = responsibility.T @ paid
    matters = (by_output > NEGLIGIBLE**2 * by_output.sum(axis=0)).any(axis=1)

    # Far from its mode one path outweighs all others, and its mean would be that path's chance.
    capped = max(4, int(np.sqrt(len(weights) / len(parts))))
    caps = np.partition(weights, -capped, axis=0)[-capped]
    weights = np.minimum(weights, np.where(caps > 0, caps, np.inf))
    weights /= weights.sum(axis=0) + 1e-300
    new = sampler.centred_on(weights.T @ drawn.totals)

    # Across its own direction, a part moves only as far as noise cannot explain (James and Stein).
    old, durations = parts[:, : sampler.drifts], sampler.exposure.durations
    drifts = new[:, : sampler.drifts]
    along = old * ((drifts * old) @ durations / (old**2 @ durations + 1e-300))[:, None]
    across, noise = drifts - along, (np.count_nonzero(durations) - 1) * (weights**2).sum(axis=0)
    drifts[:] = (
        along + across * np.maximum(0, 1 - noise / (across**2 @ durations + 1e-300))[:, None]
    )
    new[0] = sampler.unshifted

    divergences, kept = sampler.divergences(new), [0]
    divergences[:, 0] *= 4  # that part cannot move to meet another
    for part in np.argsort(-masses, kind="stable").tolist():
        if part and matters[part]:
            nearest = kept[divergences[part, kept].argmin()]
            if divergences[part, nearest] < SAME:
                masses[nearest] += masses[part]
                if nearest:
                    new[nearest] += (new[part] - new[nearest]) * masses[part] / masses[nearest]
            else:
                kept.append(part)
    return new[kept], masses[kept]


def _log_sum(logs: FloatArray) -> FloatArray:
    largest = logs.max(axis=1)
    return np.asarray(largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1)))
