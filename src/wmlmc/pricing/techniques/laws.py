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
    """Of U, a sum of parts, and of L, the same sum of log prices with the factors `in_logs`."""

    def __init__(self, model: Model, parts: Sequence[Part], in_logs: Sequence[float] = ()) -> None:
        self.model, self.parts, self.in_logs = model, parts, in_logs
        self._points = [_points(part) for part in parts]
        self._spectrum: tuple[float, Any] | None = None

    @lazy
    def shares(self) -> list[FloatArray]:
        """Each price's part in the mean of U."""
        return [
            part.factor * weights * self.model.forwards(dates, part.asset)
            for part, (dates, weights) in zip(self.parts, self._points, strict=True)
        ]

    @property
    def forward(self) -> float:
        return math.fsum(float(share.sum()) for share in self.shares)

    @lazy
    def exposure(self) -> Exposure:
        dates = np.concatenate([[0.0], *(dates for dates, _ in self._points)])
        breaks = self.model.curve_times()
        times = np.union1d(dates, [time for time in breaks if time < dates.max()])
        due = np.zeros((len(times), len(self.model.initial_prices)))
        for part, factor, (dates, weights) in zip(
            self.parts, self.in_logs, self._points, strict=True
        ):
            np.add.at(due[:, part.asset], np.searchsorted(times, dates), factor * weights)
        return Exposure(times, due[:0:-1].cumsum(axis=0)[::-1])

    @lazy
    def centre(self) -> float:
        """L if every price were its forward."""
        return math.fsum(
            factor * float((weights * np.log(self.model.forwards(dates, part.asset))).sum())
            for part, factor, (dates, weights) in zip(
                self.parts, self.in_logs, self._points, strict=True
            )
        )

    @lazy
    def normal(self) -> tuple[float, float, list[FloatArray]] | None:
        """If L is normal: its mean and deviation, and its loading on each log price."""
        times, held = self.exposure
        if (diffusion := self.model.lognormal(times)) is None:
            return None
        sigmas, corr = diffusion
        h = np.diff(times)[:, None]
        covariances = sigmas * h * np.einsum("ka,ab->kb", sigmas * held, corr)
        deviation = math.sqrt(max(1e-300, float((covariances * held).sum())))
        loadings = np.vstack([np.zeros(len(corr)), covariances.cumsum(axis=0)]) / deviation
        mean = self.centre - 0.5 * float((held * sigmas**2 * h).sum())
        pairs = zip(self.parts, self._points, strict=True)
        return (
            mean,
            deviation,
            [loadings[np.searchsorted(times, d), p.asset] for p, (d, _) in pairs],
        )

    def triggered(self, strike: float, sign: float) -> tuple[float, float]:
        """For normal L: a trigger at which U is expected to be the strike, and a mean.

        That is the mean of sign * (U - strike) where sign * L is past the trigger, which is the
        lower bound of Curran, and of Rogers and Shi. Any trigger would leave a price unbiased.
        """
        assert self.normal is not None
        mean, deviation, loadings = self.normal
        shares, loads = np.concatenate(self.shares), np.concatenate(loadings)
        depths = np.linspace(-8, 8, 129)
        expected = np.einsum("dp,p->d", np.exp(loads * (depths[:, None] - loads / 2)), shares)
        depth = float(np.interp(strike, np.maximum.accumulate(expected), depths))
        tilted = math.fsum(shares * [_normal_cdf(sign * (each - depth)) for each in loads.tolist()])
        return mean + depth * deviation, sign * (tilted - strike * _normal_cdf(-sign * depth))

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
