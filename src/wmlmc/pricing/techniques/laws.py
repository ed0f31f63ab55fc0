"""The means of controls: forwards, and options on the exponential of a sum of log prices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._lazy import lazy
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.transforms import Exposure

INTEGRAL_POINTS = 512
"""This many midpoints stand for a continuous average, whose law is then good to about 1e-6."""
MAX_FREQUENCIES = 4096
FARTHEST_TRIGGER = 40.0
"""No path gets this many deviations from the mean."""


class Part(NamedTuple):
    """`factor` times a sum of one asset's prices over dates.

    With no weights it is the integral of the price up to the one date.
    """

    factor: float
    asset: int
    dates: Sequence[float]
    weights: Sequence[float]


class Normal(NamedTuple):
    """The law of a sum of log prices, where that is normal."""

    mean: float
    deviation: float
    slopes: FloatArray
    """How far each log price is expected to move when the sum moves by one deviation."""


class Law:
    """The law of U, a sum of parts, and of L, a sum of the same log prices that follows log U."""

    def __init__(
        self,
        model: Model,
        parts: tuple[Part, ...],
        in_logs: Sequence[float] = (),
        start: float = 0.0,
    ) -> None:
        """`in_logs` are the parts' factors in L. By default, each has its share in U's mean.

        Paths leave today's prices at `start`, which is later than 0 in theta's scenarios.
        """
        self.model, self.parts, self._start = model, parts, start
        points = [_points(model, part, start) for part in parts]
        self._dates, weights, self.forwards = points[0] if len(parts) == 1 else np.hstack(points)
        counts = [each.shape[1] for each in points]
        self._assets = np.array([part.asset for part in parts]).repeat(counts)
        factors = np.array([part.factor for part in parts]).repeat(counts)
        self.shares = factors * weights * self.forwards
        """Each price's part in the mean of U."""
        self.size = float(abs(self.shares).sum()) or 1.0
        self.in_logs = tuple(in_logs) or tuple(
            float(part.factor * np.average(forwards, weights=weights) / self.size)
            for part, (_, weights, forwards) in zip(parts, points, strict=True)
        )
        self._logs = np.array(self.in_logs).repeat(counts) * weights
        self.centre = math.fsum(self._logs * np.log(np.maximum(self.forwards, 1e-300)))
        """The value of L if every price were its forward."""
        self._spectrum: tuple[float, Any] | None = None

    @lazy
    def exposure(self) -> Exposure:
        dates = self._dates.tolist()
        breaks = filter(lambda time: self._start < time < max(dates), self.model.curve_times())
        times = np.array(sorted({self._start, *dates, *breaks}))
        due = np.zeros((len(times), len(self.model.initial_prices)))
        np.add.at(due, (times.searchsorted(self._dates), self._assets), self._logs)
        return Exposure(times, due[:0:-1].cumsum(axis=0)[::-1])

    @lazy
    def normal(self) -> Normal | None:
        """The law of L, if it is normal."""
        times, held = self.exposure
        if (diffusion := self.model.lognormal(times)) is None:
            return None
        sigmas, corr = diffusion
        exposed, spreads = sigmas * held, sigmas * (times[1:] - times[:-1])[:, None]
        covariances = spreads * np.einsum("ka,ab->kb", exposed, corr)
        deviation = math.sqrt(max(1e-300, float((covariances * held).sum())))
        slopes = np.zeros((len(times), len(corr)))
        slopes[1:] = covariances.cumsum(axis=0) / deviation
        mean = self.centre - 0.5 * float((exposed * spreads).sum())
        return Normal(mean, deviation, slopes[times.searchsorted(self._dates), self._assets])

    def depth(self, strike: float) -> float:
        """Return roughly how many deviations of a normal L make U's expected value the strike.

        Any number would leave a price unbiased. Newton's method works on the logarithm of that
        expectation, which is convex and nearly straight unless a share or a slope is negative.
        """
        assert self.normal is not None
        slopes, depth = self.normal.slopes, 0.0
        if min(self.shares.min(), slopes.min()) < 0:
            depths = np.linspace(-8, 8, 65)
            expected = (np.exp(slopes * (depths[:, None] - slopes / 2)) * self.shares).sum(axis=1)
            return float(np.interp(strike, np.maximum.accumulate(expected), depths))
        for _ in range(20):
            expected = self.shares * np.exp(slopes * (depth - slopes / 2))
            total, slope = float(expected.sum()), float((expected * slopes).sum())
            if strike <= 0 or not slope > 0:
                return math.copysign(FARTHEST_TRIGGER, strike - total)
            step = (math.log(strike) - math.log(total)) * total / slope
            depth = max(-FARTHEST_TRIGGER, min(FARTHEST_TRIGGER, depth + step))
            if abs(step) < 0.02 or depth == -FARTHEST_TRIGGER:
                break
        return depth

    def triggered(self, level: float, strike: float, sign: float) -> float:
        """Return the mean of sign * (U - strike) where a normal L is past `level` on that side.

        At the right level this is the lower bound of Curran, and of Rogers and Shi.
        """
        assert self.normal is not None
        mean, deviation, slopes = self.normal
        depth = (level - mean) / deviation
        chances = [_normal_cdf(sign * (slope - depth)) for slope in slopes.tolist()]
        return sign * (math.fsum(self.shares * chances) - strike * _normal_cdf(-sign * depth))

    def binaries(self, level: float, sign: float, error: float) -> tuple[float, float] | None:
        """Return the means of exp(L) and of 1, each paid where L is past `level` on `sign`'s side.

        The result is None unless the second is good to `error`, and the first to `error` times
        exp(level).
        """
        if self.normal is not None:
            return _black(*self.normal[:2], level, sign)
        if (cumulant := self.model.cumulant(self.exposure)) is None:
            return None
        half, whole = cumulant(np.array([0.5, 1.0], dtype=complex)).real.tolist()
        variance = 4 * (whole - 2 * half)
        if not 0 < variance < math.inf:
            return None
        # Less a normal law of the same mean price, the integrands have no pole near the path.
        mean, offset = whole - variance / 2, level - self.centre
        step, gaps = self._spectrum or (0.2 / variance**0.5, np.zeros(0))
        count = max(96, len(gaps))
        while count <= MAX_FREQUENCIES:
            z = 0.5 + 1j * step * np.arange(count)
            new = z[len(gaps) :]
            if len(new):
                normal = np.exp(new * (mean + new * variance / 2))
                gaps = np.concatenate([gaps, np.exp(cumulant(new)) - normal])
            terms = gaps * np.exp(-z * offset) * (step / math.pi) / np.array([z - 1, z])
            terms[:, 0] /= 2
            sums = terms.real.sum(axis=1)
            aliased = abs(sums - 2 * terms.real[:, ::2].sum(axis=1)).max()
            cut_off = abs(terms[:, -count // 4 :]).sum(axis=1).max()
            if not math.isfinite(aliased + cut_off):
                return None
            # The first doubt is of a rule half as fine, whose error is about the root of ours.
            if cut_off > error:
                count += count // 2
            elif aliased > max(error, min(1e-5, 0.01 * math.sqrt(error))):
                step, gaps, count = step / 2, np.zeros(0), 2 * count
            else:
                self._spectrum = step, gaps
                asset, cash = _black(self.centre + mean, variance**0.5, level, sign)
                return asset + sign * math.exp(level) * sums[0], cash + sign * sums[1]
        return None


def _points(model: Model, part: Part, start: float) -> FloatArray:
    """Return three rows: the part's dates, their weights, and the forwards to them."""
    dates, weights = np.array(part.dates), part.weights
    if not weights:
        h = part.dates[0] / INTEGRAL_POINTS
        dates, weights = h * (np.arange(INTEGRAL_POINTS) + 0.5), [h] * INTEGRAL_POINTS
    asset = model.assets[part.asset]
    forwards = asset.forwards(dates)
    if start:
        forwards = forwards * (asset.s0 / asset.forwards(np.array([start])))
    return np.array([dates, weights, forwards])


def _black(mean: float, deviation: float, level: float, sign: float) -> tuple[float, float]:
    depth = (mean - level) / deviation
    asset = math.exp(mean + deviation**2 / 2) * _normal_cdf(sign * (depth + deviation))
    return asset, _normal_cdf(sign * depth)


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2
