"""The best linear unbiased estimate from groups of models, and an error that allows for its fit.

This is the estimator of Schaden and Ullmann. With covariances `C` and counts `n`, the models' means
have the information `sum(n * inverse(C))` over the groups, each placed on its own models.

Cheap models are often so nearly collinear that weights fitted to a pilot explain its noise. So
each part of the samples is averaged with the weights of the other parts, and the variance comes
from those same held-out residuals.

Arrays have a row and a column for every model, and the outputs last.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.error.outputs import ENOUGH_EVENTS
from wmlmc.multilevel.error.variances import FEW_EVENTS, UNSEEN_EVENTS
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights.dense import eliminate

RIDGE = 1e-9
"""This share of each variance is added to it, which keeps the information invertible."""
UNSEEN_VARIANCE = 0.01
"""A group that shows less than this share of a model's variance has missed its events."""
TAIL_POWER, MOST_UNDERSTATEMENT = 1.5, 30.0
"""A larger group's residual has heavier tails still, so its understatement is raised to a power."""
SKEW = 2.0
"""Residuals are skewed, so a variance from n samples is raised by SKEW / n, and is given the
degrees of freedom of n / (1 + SKEW) normal ones."""


class Estimates(NamedTuple):
    value: FloatArray
    variances: FloatArray
    """Each node's share of the variance of `value`."""
    freedoms: FloatArray
    """The degrees of freedom of each share."""
    weights: FloatArray
    """The weight of each model at each node."""


class GroupCovariances:
    """Pools the `chosen` outputs, in units of each model's deviation. An unknown scale is NaN."""

    def __init__(
        self, nodes: Mapping[Index, Moments], models: int, chosen: Any, scales: FloatArray
    ) -> None:
        self.groups, self._chosen = list(nodes), chosen
        self.members = np.array([[model in group for model in range(models)] for group in nodes])
        self.counts, self.means, scatter = self._placed(list(nodes.values()), len(scales))
        self._freedoms = np.maximum(self.counts - 1, 0)
        seen = (
            np.einsum("kiio->io", scatter) / np.maximum(self._freedoms @ self.members, 1)[:, None]
        )
        self._centre = self.means[self.members.sum(axis=1).argmax()].copy()
        scale = self._rare_scale(nodes, scales, seen[0])
        fallback = np.where(seen[0] > 0, np.sqrt(seen[0]), np.where(scale > 0, scale, 1.0))
        self.units = np.where(seen > 0, np.sqrt(seen), fallback)
        self._varied = seen > 0
        self._rare = UNSEEN_EVENTS * (scale / self.units[0]) ** 2
        self.scatter = scatter / self.units / self.units[:, None]
        self.means = self._standard(self.means)

    def information(self, members: Any) -> FloatArray:
        """Return one sample's information for each group, by (group, model, model, output)."""
        return (self._pooled_inverses(members) / self._understatement(members)).transpose(
            2, 0, 1, 3
        )

    def trusted(self, members: Any) -> Any:
        """Return which of the groups have been seen often enough to fit their weights."""
        return members.sum(axis=1) <= np.maximum(2, self._covering(members) @ self._freedoms / 2)

    def cross_fitted(self, parts: Sequence[Sequence[Moments]]) -> Estimates:
        """Average part f of every node with weights that were fitted without it."""
        folds, outputs = max(map(len, parts)), self.means.shape[-1]
        split = [
            self._placed([each[fold] if fold < len(each) else None for each in parts], outputs)
            for fold in range(folds)
        ]
        counts, means, scatter = (np.stack(arrays, axis=1) for arrays in zip(*split, strict=True))
        means = self._standard(means.swapaxes(0, 1)).swapaxes(0, 1)
        gaps = (means - self.means[:, None]) * (counts > 0)[..., None, None]
        between = counts[..., None, None, None] * gaps[:, :, None] * gaps[:, :, :, None]
        held = scatter / self.units / self.units[:, None] + between
        others = self.counts[:, None] - counts
        rest = (
            self.scatter[:, None] - held - between * _ratio(counts, others)[..., None, None, None]
        )
        # A last fold leaves nothing out.
        rest = np.concatenate(
            [rest * (others > 1)[..., None, None, None], self.scatter[:, None]], 1
        )
        freedoms = np.column_stack([np.maximum(others - 1, 0), self._freedoms])

        covering = self._covering(self.members)
        pooled = np.einsum("gk,kfijo->ijgfo", covering, rest)
        inverses = self._inverses(self.members, pooled, (covering @ freedoms)[..., None])
        inverses *= (self.counts[:, None] / self._understatement(self.members))[:, None]
        size = len(inverses)
        system = np.zeros((size, size + 2, folds + 1, outputs))
        system[:, :size], system[0, size] = inverses.sum(axis=2), 1.0
        system[:, size + 1] = np.einsum("ijgfo,gjo->ifo", inverses, self.means)
        eliminate(system)
        weights = np.einsum("ijgfo,jfo->gfio", inverses, system[:, size])
        # Rounding must not leave a bias.
        missing = np.eye(size)[:, :1] - weights.sum(axis=0)
        weights[self.members.sum(axis=1).argmax()] += missing

        best, swapped = system[:, size + 1, -1], weights[:, :-1]
        shares = _ratio(counts, self.counts[:, None])
        value = best[0] + np.einsum("gf,gfio,gfio->o", shares, swapped, means - best)
        held = np.einsum("gk,kfijo->gfijo", covering, held)
        squares = np.einsum("gfio,gfio->go", swapped, np.einsum("gfijo,gfjo->gfio", held, swapped))
        squares *= self._understatement(self.members)
        return self._estimates(value, squares, weights[:, -1])

    def fixed(self, coefficients: FloatArray) -> Estimates:
        """Estimate with `coefficients` by node and model, on the values as the models give them."""
        weights = coefficients[..., None] * self.units / self.units[0]
        scatter = np.einsum("gk,kijo->gijo", self._covering(self.members), self.scatter)
        squares = np.einsum("gio,gijo,gjo->go", weights, scatter, weights)
        return self._estimates(np.einsum("gio,gio->o", weights, self.means), squares, weights)

    @lazy
    def spread(self) -> FloatArray:
        """The sample variance of each model in each node's own samples, in the model's units."""
        own = np.einsum("kiio->kio", self.scatter) / np.maximum(self._freedoms, 1)[:, None, None]
        return np.asarray(own * self.units**2)

    def original(self, means: FloatArray) -> FloatArray:
        return np.asarray(self._centre + self.units * means)

    def _estimates(self, value: FloatArray, squares: FloatArray, weights: FloatArray) -> Estimates:
        freedoms = np.maximum(self._covering(self.members) @ self._freedoms, 1)[:, None]
        unseen = self._unseen(freedoms) * (weights * weights).sum(axis=1)
        each = np.maximum(squares, 0) / freedoms * (1 + SKEW / freedoms) + unseen
        return Estimates(
            self._centre[0] + self.units[0] * value,
            each * _ratio(1.0, self.counts)[:, None] * self.units[0] ** 2,
            np.maximum(freedoms / (1 + SKEW), np.minimum(freedoms, 3)),
            weights * self.units[0] / self.units,
        )

    def _covering(self, members: Any) -> FloatArray:
        """Flag the nodes that hold all of each group. The group's covariance pools those."""
        return np.asarray((members[:, None] <= self.members).all(axis=2), dtype=np.float64)

    def _pooled_inverses(self, members: Any) -> FloatArray:
        covering = self._covering(members)
        scatter = np.einsum("gk,kijo->ijgo", covering, self.scatter)
        return self._inverses(members, scatter, (covering @ self._freedoms)[:, None])

    @lazy
    def _overlaps(self) -> Any:
        """The groups that have more samples than some node that holds them."""
        size = self.members.shape[1]
        shared = (self.members[:, None] & self.members).reshape(-1, size)
        groups = np.concatenate([shared[shared.any(axis=1)], np.eye(size, dtype=bool)])
        return groups[np.unique(groups @ (1 << np.arange(size)), return_index=True)[1]]

    @lazy
    def _residuals(self) -> FloatArray:
        """Each node's squared residuals of the first model of each overlap, given its others."""
        leads = self._overlaps.argmax(axis=1)
        rows = self._pooled_inverses(self._overlaps)[leads, :, range(len(leads))]
        rows /= abs(rows).max(axis=1, keepdims=True)
        squares = np.einsum("hio,hkio->hko", rows, np.einsum("kijo,hjo->hkio", self.scatter, rows))
        return np.asarray(np.maximum(squares, 0) + 1e3 * RIDGE * self._freedoms[:, None])

    def _understatement(self, members: Any) -> FloatArray:
        """Return the factor by which each group's samples understate its residuals.

        Few samples miss the tails of the inputs, which is where cheap models go wrong. A smaller
        group within it has more samples, and shows how much of its own residual they missed.
        """
        own, covering = self._covering(self._overlaps), self._covering(members)
        known = np.einsum("hk,hko->ho", own, self._residuals)
        known = _ratio(known, (own @ self._freedoms)[:, None])
        shown = np.einsum("gk,hko->gho", covering, self._residuals)
        shown = _ratio(shown, (covering @ self._freedoms)[:, None, None])
        within = (self._overlaps <= members[:, None]).all(axis=2)[..., None]
        ratios = np.clip(_ratio(known * within, shown).max(axis=1), 1.0, MOST_UNDERSTATEMENT)
        return np.asarray(ratios**TAIL_POWER)

    def _inverses(self, members: Any, scatter: FloatArray, freedoms: FloatArray) -> FloatArray:
        """Invert the covariances, given `scatter` by (model, model, group, ..., output)."""
        size, extra = len(scatter), [None] * (scatter.ndim - 3)
        inside, sizes = members.T[:, :, *extra], members.sum(axis=1)[:, *extra]
        pairs, diagonal = inside & inside[:, None], (range(size), range(size))
        system = np.zeros((size, 2 * size, *scatter.shape[2:]))
        cov = np.divide(scatter * pairs, np.maximum(freedoms, 1), out=system[:, :size])
        varied = self._varied[:, *extra]
        missed = (cov[diagonal] < UNSEEN_VARIANCE) & varied | ~inside
        ridge = RIDGE + self._unseen(np.maximum(freedoms, 1)) + _shrinkage(cov, freedoms, sizes)
        cov[diagonal] += missed + ridge
        system[range(size), range(size, 2 * size)] = 1.0
        eliminate(system)
        # As a regression's residual understates the variance of its intercept.
        spare = np.maximum(freedoms - sizes, 2)
        return np.asarray(system[:, size:] * pairs * (spare / (spare + sizes - 1)) ** 2)

    def _unseen(self, freedoms: FloatArray) -> FloatArray:
        """Return each model's own variance from events that none of so many samples hit."""
        return np.asarray((self._rare + self._disagreement) / (freedoms + 1))

    def _rare_scale(
        self, nodes: Mapping[Index, Moments], scales: FloatArray, variance: FloatArray
    ) -> FloatArray:
        """Return the size of an outcome not yet seen. Also set `events` and `unscaled`."""
        true: list[Any] = [each for group, each in nodes.items() if group[0] == 0 and each.kept]
        count = sum(each.kept for each in true)
        second = variance * max(1, count - len(true))
        fourth = sum(each.fourth[self._chosen] for each in true)
        events = self.events = _ratio(second, fourth) * second
        shared = [each for each in true if each.basis_mean.shape[1] > 1]
        ties = sum(each.ties[self._chosen] for each in shared)
        compared = max(1, sum(each.kept for each in shared))
        # Where values are smooth, the cheaper models see a heavy tail as well as the truth does.
        few = (events < min(ENOUGH_EVENTS, count / 10)) & (
            (ties > 0) | (second == 0) | (not shared)
        )
        usual = abs(self._centre[0])
        self.unscaled = np.isnan(scales) & few & (usual**2 <= second)
        scale = np.where(np.isnan(scales), few * np.maximum(usual, np.sqrt(second)), scales)
        # Models that often agree exactly, as indicators do, may differ where no sample has looked.
        agreeing = sum(_agreeing(each, self._chosen) for each in shared)
        probability = agreeing / compared / (1 + (compared - agreeing) / self.members.shape[1]) ** 2
        self._disagreement = probability * (_ratio(count, events) + 3) * (variance > 0)
        return np.asarray(scale / np.hypot(1, _ratio(second, scale * scale) / FEW_EVENTS))

    def _standard(self, means: FloatArray) -> FloatArray:
        return np.asarray((means - self._centre) / self.units * self.members[..., None])

    def _placed(
        self, moments: Sequence[Moments | None], outputs: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return counts, means and scatter, with an entry for each node."""
        nodes, size = self.members.shape
        counts, means = np.zeros(nodes), np.zeros((nodes, size, outputs))
        scatter = np.zeros((nodes, size, size, outputs))
        for node, (group, each) in enumerate(zip(self.groups, moments, strict=True)):
            if each and each.kept:
                at = np.array(group[::-1])
                counts[node], means[node, at] = each.kept, each.basis_mean[self._chosen].T
                scatter[node, at[:, None], at] = each.comoment[self._chosen].T
        return counts, means, scatter


def _agreeing(node: Any, chosen: Any) -> FloatArray:
    """Count the samples in which some model equals model 0, up to a factor and a shift."""
    comoment, count, ties = node.comoment[chosen], node.kept, node.ties[chosen]
    second = comoment[:, -1, -1]
    kurtosis = count * _ratio(_ratio(node.fourth[chosen], second), second)
    skew_squared = count * _ratio(_ratio(node.third[chosen], second) ** 2, second)
    # A law has two values only if this is 0. Its correlation then counts the disagreements.
    two_valued = (abs(kurtosis - skew_squared - 1) < 1e-6 * kurtosis) & (ties > 0)
    squares = _ratio(comoment[:, -1, :-1] ** 2, np.einsum("oii->oi", comoment)[:, :-1])
    differing = count * (1 - _ratio(squares.max(axis=1), second)).clip(0) / (kurtosis + 3)
    return np.asarray(np.where(two_valued, np.maximum(ties, count - differing), ties))


def _shrinkage(cov: FloatArray, freedoms: FloatArray, sizes: Any) -> FloatArray | float:
    """Return a ridge that leaves the weights only as many directions as half the samples."""
    trusted = np.minimum(freedoms // 2 + 1, np.maximum(freedoms - 1, 0)).astype(int)
    if not (deficient := np.broadcast_to((trusted < sizes) & (sizes > 1), cov.shape[2:])).any():
        return 0.0
    spectra = np.linalg.eigvalsh(cov[:, :, deficient].T)[:, ::-1]
    ridge = np.zeros(deficient.shape)
    ridge[deficient] = spectra[
        np.arange(len(spectra)), np.broadcast_to(trusted, deficient.shape)[deficient]
    ]
    return np.maximum(ridge, 0)


def _ratio(above: Any, below: Any) -> FloatArray:
    return np.asarray(above / np.where(below > 0, below, np.inf))
