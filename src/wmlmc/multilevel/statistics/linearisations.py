"""Each statistic as a mean, to first order, for the estimator of means to plan and judge."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.error.outputs import ENOUGH_EVENTS
from wmlmc.multilevel.error.small_samples import SMALL_SAMPLE
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.statistics.features import WIDTHS, Features
from wmlmc.multilevel.statistics.grids import REACH, Crossing

TAIL_DEPTH = 2.0
"""A tail's rare outcome is this many root-mean-square excesses. The large ones decide its mean."""

Projection = Callable[[Moments], Moments]
"""Maps the features' moments to those of one output for each number of the statistic."""
Means = Callable[[Projection, FloatArray], tuple[FloatArray, FloatArray]]
"""Returns values and errors of those outputs, given the size of a rare outcome of each."""


class Linearisation:
    """A statistic to first order. Its arrays have an entry for each number of the statistic."""

    projection: Projection
    scales: FloatArray
    """The size of a rare outcome, or NaN where that is unknown."""
    grid_bias: Any = 0.0
    """The bias that the knots leave."""
    crossing: Crossing | None = None

    def value(self, means: FloatArray) -> FloatArray:
        """Return the statistic, given the estimated `means` of the projection's outputs."""
        raise NotImplementedError

    def freedoms(self, of_means: FloatArray) -> FloatArray:
        return of_means

    def feature_targets(self, rmses: FloatArray) -> FloatArray:
        """Return the error that each feature may have, if the statistic is to reach `rmses`."""
        return rmses


class LinearVariance(Linearisation):
    """The mean of (d - a)^2, where a is the estimated mean of d."""

    def __init__(self, features: Features, means: Means, scales: FloatArray) -> None:
        self._gap = np.arange(0, features.count, 3)
        self._unit = features.units + (features.units == 0)
        self._shift, error = means(picking(self._gap), scales[self._gap])
        # A mean that is fitted to the samples makes them look this much closer to it.
        self._offset = self._shift**2 + np.nan_to_num(error, posinf=0) ** 2
        self.scales, self.projection = scales[self._gap + 1], self._centred

    def value(self, means: FloatArray) -> FloatArray:
        return np.maximum(means + self._offset, 0)

    def feature_targets(self, rmses: FloatArray) -> FloatArray:
        """The third feature only serves to find the covariance of the other two."""
        of_gaps = rmses / (2 * np.maximum(abs(self._shift), 0.1 * self._unit))
        return np.column_stack([of_gaps, rmses, np.full_like(rmses, np.inf)]).ravel()

    def _centred(self, moments: Moments) -> Moments:
        gap, square, shifted = (picking(self._gap + at)(moments) for at in range(3))
        if not moments.kept:
            return square
        a, unit = self._shift[:, None, None], self._unit[:, None, None]
        cross = (shifted.comoment - square.comoment - 4 * unit**2 * gap.comoment) / (2 * unit)
        comoment = square.comoment - 2 * a * cross + 4 * a * a * gap.comoment
        diagonal = (slice(None), *np.diag_indices(comoment.shape[1]))
        comoment[diagonal] = abs(comoment[diagonal])
        if moments.kept < SMALL_SAMPLE:  # so few are taken to be normal at best
            values = np.arange(comoment.shape[1] if hasattr(moments, "ties") else 1)
            normal = 2 * (moments.kept - 1) * gap.basis_cov[:, values, values] ** 2
            comoment[:, values, values] = np.maximum(comoment[:, values, values], normal)
        before = square.comoment[:, -1, -1]
        nets: list[Any] = [each.replicate_means for each in (square, gap)]
        growth = comoment[:, -1, -1] / np.where(before > 0, before, np.inf)
        return replace(
            square,
            basis_mean=square.basis_mean - 2 * a[:, 0] * gap.basis_mean,
            comoment=comoment,
            third=square.third * growth**1.5,
            fourth=square.fourth * growth**2,
            replicate_means=None if nets[0] is None else nets[0] - 2 * a * nets[1],
        )


class LinearCDF(Linearisation):
    def __init__(self, features: Features, scales: FloatArray) -> None:
        self._points = features.knots[..., 0]
        self.projection, self.scales = picking(np.arange(features.count)), scales

    def value(self, means: FloatArray) -> FloatArray:
        """Sorting an estimate of an increasing function never takes it further from it."""
        shares, ranks = (
            np.clip(means, 0, 1).reshape(self._points.shape),
            self._points[:, 0].argsort(),
        )
        shares[ranks] = np.sort(shares, axis=0)
        return shares.ravel()


class LinearQuantile(Linearisation):
    """The distribution function at the quantile, times the quantile's slope in it."""

    half = 20
    """The number of even knots on each side, once the quantile has been located."""

    def __init__(self, features: Features, means: Means, scales: FloatArray, p: FloatArray) -> None:
        knots, step = features.knots.reshape(len(p), -1), WIDTHS[features.kind]
        self.indicators = np.arange(0, features.count, step).reshape(knots.shape)
        shares, errors = means(picking(self.indicators.ravel()), scales[::step])
        self.crossing = self.found = found = Crossing(
            knots, shares.reshape(knots.shape), errors.reshape(knots.shape), p
        )
        nearest = found.at(self.indicators, found.noisier).astype(int)
        slopes = found.slope * ~(found.exact & found.inside)
        self.probability, self.probability_scales = picking(nearest), scales[nearest]
        self.projection, self.scales = picking(nearest, -slopes), slopes * scales[nearest]
        self.grid_bias = found.width * np.where(found.inside, 0.5, 0.3) * ~found.exact

    def value(self, means: FloatArray) -> FloatArray:
        found = self.found
        middle = found.at(found.knots, found.upper) - found.width / 2 * ~found.exact
        return np.where(found.inside | found.exact, middle, found.value)

    def freedoms(self, of_means: FloatArray) -> FloatArray:
        """The slope rests on the samples within the window, and is noisy too."""
        found = self.found
        events = 2 * REACH * found.p * (1 - found.p) / np.maximum(found.error, 1e-100)
        return 1 / (1 / of_means + 2 / np.maximum(events, 6))

    def feature_targets(self, rmses: FloatArray) -> FloatArray:
        return self.found.allowed_errors(rmses / np.maximum(self.found.slope, 1e-150)).ravel()

    def spacing(self, rmses: FloatArray) -> FloatArray:
        """Return a spacing of the knots that would leave little bias beside these targets."""
        return 0.7 * rmses


class LinearCVaR(Linearisation):
    """CVaR is the least q + E[(X - q)+] / (1 - p), so a knot near the quantile will do for q."""

    half = 5

    def __init__(
        self,
        features: Features,
        quantile: LinearQuantile,
        nodes: Iterable[Moments],
        scales: FloatArray,
        pooled: bool,
    ) -> None:
        """`pooled` says that the `nodes` already share what they know of the variances."""
        self.crossing = self.found = found = quantile.found
        ends = np.array([found.upper - 1, found.upper])
        slopes = np.array([abs(found.at(found.shares, end) - found.p) for end in ends])
        slopes /= 1 - found.p
        excesses = slopes * abs([found.at(found.knots, end) for end in ends] - found.value) / 2
        nearer = (excesses[1] <= excesses[0]) | found.exact
        end, slope, excess = (np.where(nearer, x[1], x[0]) for x in (ends, slopes, excesses))
        self._offset = found.at(found.knots, end) - excess * ~found.exact
        # The function is convex, so its slope at the knot bounds what the knot is short by.
        self.grid_bias = slope * found.width / 2 * ~found.exact
        output = found.at(quantile.indicators, end).astype(int) + 1
        self.projection = picking(output, 1 / (1 - found.p))
        units = np.broadcast_to(features.units, features.knots.shape[:2]).ravel()
        beyond, squares = np.zeros((2, len(output)))
        for each in (moments for moments in nodes if moments.kept):
            beyond += each.kept * (1 - each.basis_mean[output - 1, 0])
            squares += each.comoment[output, 0, 0] + each.kept * each.basis_mean[output, 0] ** 2
        # An empty tail may be a cap on the value, or a rare outcome that is still to be seen.
        sizes = np.where((squares > 0) | (units == 0), np.nan, units)
        sizes = np.where(np.isnan(scales[output]), sizes, scales[output])
        if not pooled:  # a node with few samples may miss the tail, but the others show its depth
            depth = TAIL_DEPTH * np.sqrt(squares / np.maximum(beyond, 1))
            sizes = np.where(beyond >= ENOUGH_EVENTS, np.fmax(sizes, depth), sizes)
        self.scales = sizes / (1 - found.p)

    def value(self, means: FloatArray) -> FloatArray:
        return np.asarray(self._offset + means)

    def feature_targets(self, rmses: FloatArray) -> FloatArray:
        """Any of the knots near the quantile may turn out to be the nearest."""
        found = self.found
        of_shares = self.spacing(rmses) / np.maximum(found.slope, 1e-150)
        allowed = found.allowed_errors(of_shares)
        near = allowed <= of_shares[:, None]
        of_excesses = np.where(near, (rmses * (1 - found.p))[:, None], np.inf)
        return np.stack([allowed, of_excesses], axis=-1).ravel()

    def spacing(self, rmses: FloatArray) -> FloatArray:
        return np.asarray(np.sqrt(0.6 * rmses * (1 - self.found.p) * self.found.slope))


def picking(outputs: Any, factors: Any = 1.0) -> Projection:
    """Return the projection onto some of the outputs, each times a factor."""
    times = np.broadcast_to(factors, len(outputs))

    def picked(moments: Moments) -> Moments:
        at = outputs if moments.kept else np.zeros_like(outputs)
        nets, ties = moments.replicate_means, getattr(moments, "ties", None)
        return replace(
            moments,
            basis_mean=moments.basis_mean[at] * times[:, None],
            comoment=moments.comoment[at] * times[:, None, None] ** 2,
            third=moments.third[at] * times**3,
            fourth=moments.fourth[at] * times**4,
            replicate_means=None if nets is None else nets[at] * times[:, None, None],
            **({} if ties is None else {"ties": ties[at]}),
        )

    return picked
