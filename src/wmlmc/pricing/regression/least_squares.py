"""Fits a network by weighted least squares, with the method of Levenberg and Marquardt."""

from __future__ import annotations

from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.runner import run_task
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.regression.network import Scaling, activation, parameter_count
from wmlmc.pricing.regression.states import WIDTHS

PADDING = 16
"""Unused samples follow each row, so that rows do not share cache sets."""
FIRST_DAMPING, LEAST_DAMPING = 1e-4, 1e-9
"""Without damping, features that the samples never tell apart would get huge slopes."""
LEAST_SCALE = 1e-3
"""Damping is in proportion to a parameter's own effect, so that a small, sharp neuron moves as
freely as a large one. This much is added for each sample, for a parameter that has no effect."""
GUESS_SAMPLES = 256
QUANTILES = {0.3: 12, 1.0: 12, 3.0: 10, 9.0: 24, 27.0: 32}
"""By its slope, at how many quantiles of the first feature a neuron's corner is tried."""
SHARED_WORK = 1 << 20
"""With fewer products than this, a second thread would only wait."""
OUTLIER = 5.0
"""A sample counts for less once a feature is this many deviations from its mean."""


class Regression:
    """The caller fills the rows of `data` with the features and the target, and calls `rescale`.

    The samples are the paths of `states`, in order, and their number is a power of two.
    """

    def __init__(
        self, backend: Any, threads: int, neurons: int, features: int, samples: int
    ) -> None:
        self.backend, self.threads = backend, threads
        self.neurons, self.features, self.samples = neurons, features, samples
        self.count = parameter_count(neurons, features)
        self.data = np.zeros((features + 2, samples + PADDING))
        rows = self.count + 4 - self.count % 4
        blocks = min(8, samples // 512)
        self._sums = np.zeros((blocks, rows, rows))
        self._kernel = backend.FitKernel(neurons, features, self._sums, samples // blocks)
        self._kernel.data = self.data
        self._task = Task((0, 0), (0,), 0, samples)
        self._small_job = backend.Job(self._kernel, self._task, 1, False)
        self._damping = FIRST_DAMPING
        self.products = 0.0
        """The number of products that it has worked out, as a measure of its cost."""
        self._widths = np.resize(WIDTHS, samples)

    def scaling(self) -> Scaling:
        """Return the scaling that suits the usual paths, or the wide ones if only they vary."""
        data = self.data[:-1, : min(1024, self.samples)]
        usual = data[:, :: len(WIDTHS)]
        centres, scales, ranges = usual.mean(axis=1), usual.std(axis=1), np.ptp(data, axis=1)
        scales = np.where(scales > 1e-6 * ranges, scales, ranges / 100)
        scales = np.maximum(scales, 1e-9 * abs(centres))
        scales[scales < 1e-100] = 1.0
        return Scaling(centres[:-1], scales[:-1], float(scales[-1]))

    def rescale(self, scaling: Scaling) -> None:
        """Bring `data` to about unit size, and fill its last row with the weights."""
        data = self.data[:, : self.samples]
        features = data[:-2]
        features -= scaling.centres[:, None]
        features /= scaling.scales[:, None]
        data[-2] /= scaling.unit
        # Far out the relative error counts, or an outlier would decide the fit.
        data[-1] = 1 / np.hypot(self._widths, abs(features).max(axis=0) / OUTLIER)

    def first_guess(self, rng: np.random.Generator) -> FloatArray:
        """Pick neurons one by one, each the candidate that explains most of what is left.

        From a smooth start, least squares would take many steps to sharpen a neuron to a kink.
        """
        # Far out of the money, the kink is among the few samples that are worth anything.
        ranked = np.argsort(self.data[-2, : self.samples], kind="stable")[::-1]
        largest = ranked[
            np.unique(np.geomspace(1, self.samples / 8, GUESS_SAMPLES // 3).astype(int))
        ]
        *_, target, weights = data = self.data[:, [*range(GUESS_SAMPLES), *largest]]
        features, count = data[:-2], self.features
        candidates = _candidates(features, rng)
        places = candidates[:, :1] + np.einsum("cf,fn->cn", candidates[:, 1:], features)
        columns = np.vstack([np.ones_like(target), features, activation(places)]) * weights
        chosen = _greedy(columns, target * weights, 1 + count, self.neurons)
        neurons = np.pad(candidates[np.subtract(chosen, 1 + count)], ((0, 0), (1, 0)))
        return np.concatenate([np.zeros(1 + count), neurons.ravel()])

    def improved(
        self, parameters: FloatArray, most_steps: int, least_gain: float
    ) -> tuple[FloatArray, float]:
        """Return better parameters and their mean squared error.

        It stops once a step removes less than the share `least_gain` of that error.
        """
        for _ in range(most_steps):
            parameters, before, after = self._step(parameters)
            if after >= before or (after > (1 - least_gain) * before and self._damping < 1e-5):
                break
        return parameters, after / self.samples

    def _step(self, parameters: FloatArray) -> tuple[FloatArray, float, float]:
        """Return the next parameters, and the sums of squares before and after."""
        self._sums[...] = 0.0
        before = self._squares(parameters, linearises=True)
        for _ in range(8):
            step, predicted = self.backend.damped_step(
                self._sums, self.count, self._damping, LEAST_SCALE * self.samples
            )
            tried = parameters + step
            after = self._squares(tried, linearises=False)
            if before - after > 0.3 * predicted > 0:
                if before - after > 0.6 * predicted:
                    self._damping = max(LEAST_DAMPING, self._damping / 4)
                return tried, before, after
            self._damping = min(1.0, 6 * self._damping)
        self._damping = FIRST_DAMPING
        return parameters, before, before

    def _squares(self, parameters: FloatArray, linearises: bool) -> float:
        """Return the sum of squared residuals. If it `linearises`, add to the other sums too."""
        kernel, count, squares = self._kernel, self.count, self._sums[:, self.count, self.count]
        kernel.parameters, kernel.linearises, squares[...] = parameters, linearises, 0.0
        products = self.samples * count * (count / 2 if linearises else 4)
        self.products += products
        if products < SHARED_WORK:  # making a job would take longer than running it
            self._small_job.run_share(0)
        else:
            run_task(self.backend, kernel, self._task, self.threads)
        return float(sum(squares.tolist()))


def _candidates(features: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return constants and slopes of neurons in the first feature, in others, and in pairs."""
    count, samples = features.shape
    sharpness = np.repeat(list(QUANTILES), list(QUANTILES.values()))
    shares = np.concatenate([(np.arange(places) + 0.5) / places for places in QUANTILES.values()])
    centres = np.sort(features[0])[(shares * samples).astype(int)]
    own = np.zeros((len(shares), 1 + count))
    own[:, 0], own[:, 1] = -sharpness * centres, sharpness
    rows = min(256, 16 * count)
    first, second = np.eye(count)[rng.integers(0, count, (2, rows))]
    slopes = (first + rng.choice([-1.0, 0.0, 1.0], (rows, 1)) * second + 0.01) * rng.uniform(
        0.7, 2.5, (rows, 1)
    )
    through = features[:, rng.integers(0, samples, rows)].T
    return np.vstack([own, np.column_stack([-(slopes * through).sum(axis=1), slopes])])


def _greedy(columns: FloatArray, target: FloatArray, given: int, wanted: int) -> list[int]:
    """Choose columns after the first `given` by orthogonal least squares.

    It avoids BLAS, whose rounding depends on its number of threads.
    """
    sizes = np.einsum("cn,cn->c", columns, columns)
    least, products = 1e-9 * sizes + 1e-300, np.einsum("cn,n->c", columns, target)
    chosen, basis = list[int](), np.zeros((given + wanted, len(target)))
    for turn in range(given + wanted):
        gains = products * products / (abs(sizes) + least)
        gains[chosen] = -1.0
        chosen.append(turn if turn < given else int(gains.argmax()))
        column = columns[chosen[-1]]
        column = column - np.einsum("bn,b->n", basis, np.einsum("bn,n->b", basis, column))
        basis[turn] = column / np.sqrt((column * column).sum() + least[chosen[-1]])
        shares = np.einsum("cn,n->c", columns, basis[turn])
        sizes -= shares * shares
        products -= shares * (basis[turn] * target).sum()
    return chosen[given:]
