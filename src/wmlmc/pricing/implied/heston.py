"""Fits Heston's model to quotes, by least squares in volatility on Fourier prices.

Lewis's integral gives a price less Black's at the same expiry. Without Black's part the integrand
has no pole, so the trapezoidal rule converges fast. Its derivatives are in closed form.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from wmlmc._checks import FloatArray
from wmlmc.multilevel.weights.dense import product
from wmlmc.pricing.implied.black import implied_deviation, log_vega, time_value
from wmlmc.pricing.implied.fit import Fit, select_quotes
from wmlmc.pricing.implied.smiles import Smiles

LOWEST, HIGHEST = (1e-6, 1e-3, 1e-6, 1e-2, -0.999), (25.0, 500.0, 25.0, 50.0, 0.999)
"""Of v0, kappa, theta, xi and rho, which is the order of the parameters throughout."""
MODEL_ERROR = 0.002
"""In volatility. Five parameters miss a market by more, so a tighter spread counts as this."""
ANCHOR = 1e-3
"""A faint pull to the first guess, which settles any parameter that the quotes leave open."""
TRUNCATION = 25.0
"""The integral stops where the characteristic function has fallen by so many factors of e."""
MOST_NODES = 1 << 12
LEAST_VALUE = 1e-11
"""A smaller time value is lost in the integral's error."""
MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False, repr=False)
class HestonFit(Fit):
    parameters: tuple[float, ...]

    def _implied(self, options: Smiles) -> FloatArray:
        values = _Fourier(options).values(np.array(self.parameters))[:, 0]
        deviations = implied_deviation(options.moneyness, np.maximum(values, LEAST_VALUE))
        return np.where(values > LEAST_VALUE, deviations / np.sqrt(options.times), np.nan)


def fit_heston(s0: Any, quotes: Any, rate: Any, dividend: Any, tolerance: Any) -> HestonFit:
    """Check the arguments of `Heston.from_quotes`, and fit them."""
    selection = select_quotes(s0, quotes, rate, dividend, tolerance)
    if selection.market.cash.times:
        raise TypeError(
            "dividend must be a yield or None, got CashDividends: Heston's Fourier prices do not "
            "hold under them. With None, the quotes' forwards imply a yield."
        )
    smiles = selection.smiles
    fourier, scales, latest = _Fourier(smiles), smiles.uncertainties(MODEL_ERROR), dict[str, Any]()

    def misses(point: FloatArray) -> FloatArray:
        parameters = _parameters(point)
        latest["vols"], slopes = fourier.implied(parameters)
        slopes *= np.append(parameters[:4], 1.0) / scales[:, None]
        latest["slopes"] = np.vstack([slopes, ANCHOR * np.eye(5)])
        return np.append((latest["vols"] - smiles.vols) / scales, ANCHOR * (point - guess))

    def slopes_at(point: FloatArray) -> Any:
        return latest["slopes"]  # the optimiser asks only at the point that it has just tried

    def search(start: FloatArray, **options: Any) -> Any:
        options |= {"bounds": bounds, "ftol": 1e-9, "xtol": 1e-7, "max_nfev": MOST_ROUNDS}
        return least_squares(misses, start, slopes_at, **options)

    bounds = _point(LOWEST), _point(HIGHEST)
    guess = _point(_first_guess(smiles)).clip(*bounds)
    found = search(guess)
    if smiles.has_spread.any():  # a chain has stale rows, which must not pull as hard as they miss
        found = search(found.x, loss="cauchy", f_scale=max(2.0, 6 * np.median(abs(found.fun))))
    misses(found.x)
    parameters, converged = tuple(_parameters(found.x).tolist()), bool(found.success)
    fit = HestonFit(
        **vars(selection), vols=latest["vols"], converged=converged, parameters=parameters
    )
    fit.warn_of_doubts()
    return fit


def _point(parameters: Any) -> FloatArray:
    """The search moves the logarithms of all but rho."""
    return np.append(np.log(parameters[:4]), parameters[4])


def _parameters(point: FloatArray) -> FloatArray:
    return np.append(np.exp(point[:4]), point[4])


def _first_guess(smiles: Smiles) -> list[float]:
    """Take the variances from the first and last expiries, and rho from the middle one's skew."""
    variances, middle = smiles.widths**2 / smiles.expiries, len(smiles.expiries) // 2
    width, time = smiles.widths[middle], smiles.expiries[middle]
    low, high = smiles.smile(middle, [-width, width])
    kappa = max(1.0, 1 / time)
    xi = 1.5 * math.sqrt(kappa * variances[middle])
    return [variances[0], kappa, variances[-1], xi, 0.8 * math.tanh(3 * (high - low) / width)]


class _Fourier:
    """Prices some options again and again. Each expiry has its own nodes."""

    def __init__(self, options: Smiles) -> None:
        self.options = options
        reaches = [abs(options.moneyness[own]).max() for own in options.slices]
        self._spacings = 2 * math.pi / (reaches + 16 * options.widths)
        self._waves = [np.empty((own.stop - own.start, 0), complex) for own in options.slices]
        widths = options.by_quote(options.widths)
        self._black = time_value(options.moneyness, widths)

    def implied(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the implied volatilities, and their derivatives in the parameters."""
        options, values = self.options, self.values(parameters)
        x, roots = options.moneyness, np.sqrt(options.times)
        deviations = implied_deviation(x, values[:, 0].clip(LEAST_VALUE), options.deviations)
        scales = (values[:, 0] > LEAST_VALUE) / (np.exp(log_vega(x, deviations)) * roots + 1e-300)
        return deviations / roots, values[:, 1:] * scales[:, None]

    def values(self, parameters: FloatArray) -> FloatArray:
        """Return a row an option: its time value, and then that value's five derivatives."""
        options, counts = self.options, self._counts(parameters)
        expiry, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        # Nodes are dense near 0, where a heavy tail makes the integrand sharp.
        steps = np.arange(len(expiry)) - starts[expiry] + 0.5
        bend = np.tanh(steps / 10)
        u = self._spacings[expiry] * (steps - 9 * bend)
        squares = u * u + 0.25
        weights = self._spacings[expiry] * (0.1 + 0.9 * bend**2) / (math.pi * squares)
        terms = _transform(parameters, options.expiries[expiry], u)
        terms[0] -= np.exp(-0.5 * options.widths[expiry] ** 2 * squares)
        # Pairs of real numbers give the real part of a product, and skip the rest.
        pairs = np.ascontiguousarray((-weights * terms.conj()).view(float).T)
        values = np.empty((len(options), 6))
        for k, (own, start, count) in enumerate(zip(options.slices, starts, counts, strict=True)):
            if (known := self._waves[k].shape[1]) < count:
                powers = 0.5 - 1j * u[start + known : start + count]
                waves = np.exp(np.outer(options.moneyness[own], powers))
                self._waves[k] = np.hstack([self._waves[k], waves])
            waves = self._waves[k].view(float)[:, : 2 * count]
            values[own] = product(waves, pairs[2 * start : 2 * (start + count)])
        values[:, 0] += self._black
        return values

    def _counts(self, parameters: FloatArray) -> Any:
        """The characteristic function falls as a normal's at first, and exponentially later."""
        v0, kappa, theta, xi, rho = parameters.tolist()
        times = self.options.expiries
        variances = theta * times - (v0 - theta) * np.expm1(-kappa * times) / kappa
        normal = np.sqrt(2 * TRUNCATION / np.minimum(variances, self.options.widths**2))
        exponential = TRUNCATION * xi / (math.sqrt(1 - rho**2) * (v0 + kappa * theta * times))
        counts = 10 + np.hypot(1.2 * normal, exponential) / self._spacings
        return counts.clip(max=MOST_NODES).astype(int)


def _transform(parameters: FloatArray, times: FloatArray, u: FloatArray) -> Any:
    """Return E[(S / F)^(1/2 + iu)], and below it its five derivatives.

    It is in the form of Albrecher et al., whose logarithm stays on its principal branch.
    """
    v0, kappa, theta, xi, rho = parameters.tolist()
    z, squares = 0.5 + 1j * u, u * u + 0.25
    beta = kappa - rho * xi * z
    d = np.sqrt(beta * beta + xi**2 * squares)
    root, decay = -squares / (beta + d), np.exp(-d * times)
    spread = (1 - decay) / (2 * d)
    divisor = 1 + xi**2 * spread * root
    logs, ratio = np.log(divisor), decay / divisor
    level, slope = root * times - 2 / xi**2 * logs, root * (1 - ratio)

    def derivative(of_beta: float, of_square: float) -> Any:
        """Of the exponent, as beta and the square of xi move at these rates."""
        of_d = (beta * of_beta + 0.5 * squares * of_square) / d
        of_root = -root * (of_beta + of_d) / (beta + d)
        of_spread = (0.5 * times * decay - spread) * of_d / d
        of_logs = (
            xi**2 * (of_spread * root + spread * of_root) + of_square * spread * root
        ) / divisor
        of_level = of_root * times - 2 / xi**2 * (of_logs - of_square * logs / xi**2)
        of_slope = of_root * (1 - ratio) + root * ratio * (times * of_d + of_logs)
        return kappa * theta * of_level + v0 * of_slope

    in_beta, in_square = derivative(1.0, 0.0), derivative(0.0, 1.0)
    in_xi, in_rho = 2 * xi * in_square - rho * z * in_beta, -xi * z * in_beta
    rows = [np.ones_like(z), slope, theta * level + in_beta, kappa * level, in_xi, in_rho]
    return np.exp(kappa * theta * level + v0 * slope) * np.array(rows)
