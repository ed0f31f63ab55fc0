"""Fits a mixture to the paths that carry the price, by the cross-entropy method.

The best law has a density in proportion to the model's times the size of the payment. Parts start
at the probes that no other part explains. Then each round samples every part equally, and moves it
to the weighted mean of the paths for which it is responsible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.pricing.techniques.importance.probing import Prober, Probes

UNSHIFTED_SHARE = 1 / 16
"""At least. So no ratio exceeds 16."""
LEAST_SHARE = 1 / 16
"""Of an equal share, for any part."""
MOST_PARTS = 256
MOST_NEW_PARTS = 8
FIRST_ROUNDS = 4
REFINEMENTS = 5
GOOD = 6.0
"""A variance, over the squared mean, that one shift attains at a plane far from the origin."""
NEGLIGIBLE = 1e-5
"""The share of an output that a mode may hold and yet have no part."""
EXPLAINED = 30.0
"""A part explains a path if its weighted payment is at most this many times its mode's mass."""
SAME = 0.5
"""The divergence below which two parts are one."""
FEWEST_PATHS = 10
GUIDE_SHARE = 0.5
"""Of a payment's largest outcome, that its control is taken to leave."""
LONGEST_WAIT = 1e4
"""Samples. The error allows for a slight mass in full until a run has about this many."""
SLIGHT = 0.05
"""Of an output. Masses are overstated by a factor of 10 or more."""


class Fit(NamedTuple):
    parts: FloatArray
    shares: FloatArray
    means: FloatArray
    variances: FloatArray
    plain_variances: FloatArray
    scales: FloatArray
    """By output, the largest weighted payment that any probe has shown. 0 if that is not known."""


class _Finds(NamedTuple):
    """Paying probes."""

    totals: FloatArray
    sizes: FloatArray
    seeds: FloatArray
    """The part on each one's ray that makes it likeliest."""
    masses: FloatArray
    """By output, a generous guess at what the paths like it are worth."""


def least_count(prober: Prober) -> int:
    return (FIRST_ROUNDS + 2) * _round_size(prober)


def fit(prober: Prober, probes: Probes, targets: FloatArray) -> Fit | None:
    """None if no probe was paid, or there are too many modes."""
    finds = _paying(prober, probes)
    if not len(finds.totals):
        return None
    worths = finds.masses.max(axis=0)
    # An output far below its target is fitted too, since the run may be tightened later.
    units = np.array([*targets, *targets[: prober.guides]])
    units = np.where(worths > 0, np.maximum(np.minimum(units, 0.01 * worths), 1e-200), units)
    seeds = _unexplained(prober, finds, worths, prober.unshifted[None][:0])
    parts = np.vstack([prober.unshifted, seeds])
    if len(parts) > MOST_PARTS:
        return None
    size, spent = _round_size(prober), 0
    for _ in range(FIRST_ROUNDS):
        parts, _ = _moved(prober, parts, *_draw(prober, parts, size), units)
    for refinement in range(REFINEMENTS):
        size *= 2
        drawn, ratios = _draw(prober, parts, size)
        parts, masses = _moved(prober, parts, drawn, ratios, units)
        fitted = _judged(prober, parts, masses, drawn, ratios, finds)
        spent += len(ratios)
        if refinement == REFINEMENTS - 1 or not _is_worth_refining(prober, fitted, targets, spent):
            break
        seeds = _unexplained(prober, finds, np.minimum(fitted.means, worths), parts)[
            :MOST_NEW_PARTS
        ]
        if not refinement and len(parts) > 1:
            seeds = np.vstack([seeds, _turning_elsewhere(prober, parts[1 + masses[1:].argmax()])])
        parts = np.vstack([parts, seeds])[:MOST_PARTS]
        parts, _ = _moved(prober, parts, *_draw(prober, parts, size // 2), units)
        parts, _ = _moved(prober, parts, *_draw(prober, parts, size), units)
        spent += size + size // 2
    outputs, scales = len(targets), fitted.scales
    scales[: prober.guides] = np.maximum(scales[: prober.guides], scales[outputs:] * GUIDE_SHARE)
    return Fit(*fitted[:2], *(each[:outputs] for each in fitted[2:]))


def _is_worth_refining(prober: Prober, fitted: Fit, targets: FloatArray, spent: int) -> bool:
    """Each refinement doubles the search, which must stay a small part of the run that follows."""
    means, variances, _, scales = (each[: len(targets)] for each in fitted[2:])
    needs = np.maximum(variances / targets**2 * (variances > GOOD * means**2), scales / targets)
    needs[(means > 0) & (scales == 0)] = np.inf
    return bool(min(needs.max(), prober.trials.projected_cost / prober.steps) > 16 * spent)


def _judged(
    prober: Prober,
    parts: FloatArray,
    masses: FloatArray,
    drawn: Probes,
    ratios: FloatArray,
    finds: _Finds,
) -> Fit:
    shares = np.maximum(masses, LEAST_SHARE / len(parts))
    shares[0] = max(shares[0], shares[1:].sum() * UNSHIFTED_SHARE / (1 - UNSHIFTED_SHARE))
    shares /= shares.sum()

    def weighted(paths: Probes | _Finds) -> FloatArray:
        log_mixture = _log_sum(prober.log_densities(parts, paths.totals) + np.log(shares))
        return paths.sizes * np.exp(-log_mixture)[:, None]

    paid, anew = drawn.sizes * ratios[:, None], weighted(drawn)
    means = paid.mean(axis=0)
    variances, plain = ((paid * x).mean(axis=0) - means**2 for x in (anew, drawn.sizes))
    # A probe that the mixture misses keeps its full size, unless it is worth next to nothing.
    shown = np.minimum(finds.masses / (SLIGHT * means + 1e-200), 1e10)
    waits = LONGEST_WAIT * (1 + shown**4)
    scales = np.minimum(weighted(finds), waits * finds.masses).max(axis=0)
    scales = np.maximum(scales, np.minimum(anew, paid).max(axis=0))
    # A mean that rests on a few paths belongs to a part that is still far from its mode.
    shown = paid / (paid.max(axis=0) + 1e-300)
    settled = shown.sum(axis=0) ** 2 > FEWEST_PATHS * (shown**2).sum(axis=0)
    if prober.guides:
        settled[: prober.guides] |= settled[-prober.guides :]
    scales = np.where(settled, scales, 0.0)
    return Fit(parts, shares, means, np.maximum(variances, 0), np.maximum(plain, 0), scales)


def _paying(prober: Prober, probes: Probes) -> _Finds:
    paid = probes.sizes.any(axis=1)
    parts, totals, sizes = (each[paid] for each in probes)
    # Across its ray, a path's noise is mostly chance.
    rays, durations = parts[:, : prober.drifts], prober.exposure.durations
    reached = np.einsum("ij,ij->i", rays, totals[:, : prober.drifts]) / (
        rays**2 @ durations + 1e-300
    )
    seeds = prober.centred_on(totals)
    seeds[:, : prober.drifts] = reached[:, None] * rays
    masses = sizes * np.exp(-np.maximum(prober.own_log_densities(seeds, totals), 0.0))[:, None]
    kept = (masses > NEGLIGIBLE**2 * masses.max(axis=0, initial=0.0)).any(axis=1)
    return _Finds(totals[kept], sizes[kept], seeds[kept], masses[kept])


def _unexplained(
    prober: Prober, finds: _Finds, worths: FloatArray, parts: FloatArray
) -> FloatArray:
    """Seeds for new parts, the most valuable first."""
    units = np.maximum(worths, 1e-200)
    # A minor mode is judged by its own mass: many of them could add up to more than the error.
    bounds = EXPLAINED * np.clip(3 * finds.masses, 0.003 * units, units)
    with np.errstate(divide="ignore"):
        needs = np.log(finds.sizes / bounds)
    values = finds.masses / units
    best = prober.log_densities(parts, finds.totals).max(axis=1, initial=-np.inf)
    seeds: list[FloatArray] = []
    while len(seeds) <= MOST_PARTS:
        open_values = (values * (needs > best[:, None])).max(axis=1)
        chosen = open_values.argmax()
        if open_values[chosen] < NEGLIGIBLE:
            break
        seeds.append(finds.seeds[chosen])
        best = np.maximum(best, prober.log_densities(seeds[-1][None], finds.totals)[:, 0])
        best[chosen] = np.inf
    return np.array(seeds).reshape(-1, parts.shape[1])


def _turning_elsewhere(prober: Prober, part: FloatArray) -> FloatArray:
    """The part's two legs, joined at each other break. A barrier can be hit at any time."""
    durations = prober.exposure.durations[:: prober.factors, None]
    rises = np.cumsum(part[: prober.drifts].reshape(len(durations), -1) * durations, axis=0)
    times = durations.cumsum(axis=0)
    knots = np.flatnonzero((times > 0) & (times < times[-1]))
    before, after = times[knots], times[-1] - times[knots]
    bends = (rises[knots] - before / times[-1] * rises[-1]) ** 2 / (before * after)
    seeds = np.tile(part, (len(knots), 1))
    for seed, knot, early, late in zip(seeds, knots, before, after, strict=True):
        turn = rises[knots[bends.sum(axis=1).argmax()]]
        drifts = seed[: prober.drifts].reshape(len(durations), -1)
        drifts[: knot + 1], drifts[knot + 1 :] = turn / early, (rises[-1] - turn) / late
    return seeds


def _round_size(prober: Prober) -> int:
    return max(512, min(1024, (1 << 17) // prober.steps), 16 * prober.drifts)


def _draw(prober: Prober, parts: FloatArray, size: int) -> tuple[Probes, FloatArray]:
    """Paths from each part, and their likelihood ratios."""
    counts = np.full(len(parts), max(64, size // max(1, len(parts) - 1)))
    counts[0] = max(32, counts[0] // 8)
    drawn = prober.probe(parts.repeat(counts, axis=0))
    densities = prober.log_densities(parts, drawn.totals) + np.log(counts / counts.sum())
    return drawn, np.exp(-_log_sum(densities))


def _moved(
    prober: Prober, parts: FloatArray, drawn: Probes, ratios: FloatArray, units: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The parts after one round, and the share of the mass for which each is responsible."""
    densities = prober.log_densities(parts, drawn.totals)
    duties = np.exp(densities - _log_sum(densities)[:, None])
    paid = drawn.sizes * ratios[:, None] / units
    weights = duties * np.linalg.norm(paid, axis=1)[:, None]
    masses = weights.sum(axis=0) / (weights.sum() + 1e-300)
    by_output = duties.T @ paid
    matters = (by_output > NEGLIGIBLE**2 * by_output.sum(axis=0)).any(axis=1)

    # Far from its mode one path outweighs all others, and its mean would be that path's chance.
    capped = max(4, int(np.sqrt(len(weights) / len(parts))))
    caps = np.partition(weights, -capped, axis=0)[-capped]
    weights = np.minimum(weights, np.where(caps > 0, caps, np.inf))
    weights /= weights.sum(axis=0) + 1e-300
    new = prober.centred_on(weights.T @ drawn.totals)

    # Across its own direction, a part moves only as far as noise cannot explain (James and Stein).
    old, durations = parts[:, : prober.drifts], prober.exposure.durations
    drifts = new[:, : prober.drifts]
    along = old * ((drifts * old) @ durations / (old**2 @ durations + 1e-300))[:, None]
    across, noise = drifts - along, (np.count_nonzero(durations) - 1) * (weights**2).sum(axis=0)
    drifts[:] = (
        along + across * np.maximum(0, 1 - noise / (across**2 @ durations + 1e-300))[:, None]
    )
    new[0] = prober.unshifted

    divergences, kept = prober.divergences(new), [0]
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
