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
"""Midpoints that stand for a continuous average. Its law is then good to about 1e-6."""
MAX_FREQUENCIES = 4096


class Part(NamedTuple):
    """`factor` times a sum of one asset's prices over dates.

    With no weights it is the integral of the price up to the one date.
    """

    factor: float
    asset: int
    dates: Sequence[float]
    weights: Sequence[float]


class Law:
    """Of U, a sum of parts, and of L, a sum of the same log prices that follows log U."""

    def __init__(self, model: Model, parts: Sequence[Part], in_logs: Sequence[float] = ()) -> None:
        """`in_logs` are the parts' factors in L. By default, each has its share in U's mean."""
        self.model, self.parts = model, parts
        dates, weights = zip(*map(_points, parts), strict=True)
        forwards = np.concatenate(
            [model.forwards(d, p.asset) for d, p in zip(dates, parts, strict=True)]
        )
        self._owners = np.repeat(np.arange(len(parts)), list(map(len, dates)))
        self._assets = np.array([part.asset for part in parts])[self._owners]
        self._dates, flat = np.concatenate(dates), np.concatenate(weights)
        self.shares = np.array([part.factor for part in parts])[self._owners] * flat * forwards
        """Each price's part in the mean of U."""
        self.size = float(abs(self.shares).sum()) or 1.0
        usual = np.bincount(self._owners, self.shares) / np.bincount(self._owners, flat) / self.size
        self.in_logs = tuple(in_logs or usual.tolist())
        self._logs = np.array(self.in_logs)[self._owners] * flat
        self.centre = math.fsum(self._logs * np.log(np.maximum(forwards, 1e-300)))
        """L if every price were its forward."""
        self._spectrum: tuple[float, Any] | None = None

    @lazy
    def exposure(self) -> Exposure:
        last = self._dates.max()
        times = np.union1d(self._dates, [0.0, *(t for t in self.model.curve_times() if t < last)])
        due = np.zeros((len(times), len(self.model.initial_prices)))
        np.add.at(due, (np.searchsorted(times, self._dates), self._assets), self._logs)
        return Exposure(times, due[:0:-1].cumsum(axis=0)[::-1])

    @lazy
    def normal(self) -> tuple[float, float, FloatArray] | None:
        """If L is normal: its mean and deviation, and each log price's slope on it, as a unit."""
        times, held = self.exposure
        if (diffusion := self.model.lognormal(times)) is None:
            return None
        sigmas, corr = diffusion
        h = np.diff(times)[:, None]
        covariances = sigmas * h * np.einsum("ka,ab->kb", sigmas * held, corr)
        deviation = math.sqrt(max(1e-300, float((covariances * held).sum())))
        slopes = np.vstack([np.zeros(len(corr)), covariances.cumsum(axis=0)]) / deviation
        mean = self.centre - 0.5 * float((held * sigmas**2 * h).sum())
        return mean, deviation, slopes[np.searchsorted(times, self._dates), self._assets]

    def depth(self, strike: float) -> float:
        """For normal L: its deviations at which U is expected to be the strike, roughly."""
        assert self.normal is not None
        slopes, depths = self.normal[2], np.linspace(-8, 8, 65)
        expected = np.einsum(
            "dp,p->d", np.exp(slopes * (depths[:, None] - slopes / 2)), self.shares
        )
        return float(np.interp(strike, np.maximum.accumulate(expected), depths))

    def triggered(self, level: float, strike: float, sign: float) -> float:
        """For normal L: the mean of sign * (U - strike) where sign * L is past `level`.

        At the right level this is the lower bound of Curran, and of Rogers and Shi.
        """
        assert self.normal is not None
        mean, deviation, slopes = self.normal
        depth = (level - mean) / deviation
        chances = [_normal_cdf(sign * (slope - depth)) for slope in slopes.tolist()]
        return sign * (math.fsum(self.shares * chances) - strike * _normal_cdf(-sign * depth))

    def binaries(self, level: float, sign: float, error: float) -> tuple[float, float] | None:
        """The means of exp(L) and of 1, each paid where sign * L is past `level`.

        None unless the second is good to `error`, and the first to that times exp(level).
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


def _points(part: Part) -> tuple[FloatArray, FloatArray]:
    if part.weights:
        return np.array(part.dates), np.array(part.weights)
    h = part.dates[0] / INTEGRAL_POINTS
    return h * (np.arange(INTEGRAL_POINTS) + 0.5), np.full(INTEGRAL_POINTS, h)


def _black(mean: float, deviation: float, level: float, sign: float) -> tuple[float, float]:
    depth = (mean - level) / deviation
    asset = math.exp(mean + deviation**2 / 2) * _normal_cdf(sign * (depth + deviation))
    return asset, _normal_cdf(sign * depth)


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2
