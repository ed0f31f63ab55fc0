"""Least squares for the network of `exercise_network.pyx`, by Levenberg's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.exercise.contract import Runner

PADDING = 16
"""Samples after each row, so that rows do not share cache sets."""
FIRST_DAMPING, LEAST_DAMPING = 1e-4, 1e-9
"""For each sample. Without it, features that the samples never part would get huge slopes."""
LEAST_SCALE = 1e-3
"""Damping is in proportion to a parameter's own effect, so that a small, sharp bend moves as freely
as a large one. This much is added for each sample, for one that has no effect."""
GUESS_SAMPLES = 256
PLACES = {0.3: 12, 1.0: 12, 3.0: 10, 9.0: 24, 27.0: 32}
"""By its sharpness, where a bend in the first feature is tried, as a number of quantiles."""
SHARED_WORK = 1 << 20
"""Products, below which a second thread would only wait."""


def parameter_count(bends: int, features: int) -> int:
    return 1 + features + bends * (features + 2)


def evaluate(networks: FloatArray, features: FloatArray) -> FloatArray:
    """By NumPy: each row of `networks` on its own `features`, of shape `(rows, features, n)`."""
    count = features.shape[1]
    own = networks[:, 1 + count :].reshape(len(networks), -1, count + 2)
    t = own[..., 1:2] + own[..., 2:] @ features
    linear = networks[:, :1] + (networks[:, None, 1 : 1 + count] @ features)[:, 0]
    return np.asarray(linear + (own[..., :1] * _bend(t)).sum(axis=1))


class Regression:
    """The caller fills `data` with features, targets and weights, each of about unit size."""

    def __init__(self, runner: Runner, bends: int, features: int, samples: int) -> None:
        self.runner, self.bends, self.features, self.samples = runner, bends, features, samples
        self.count = parameter_count(bends, features)
        self.data = np.zeros((features + 2, samples + PADDING))
        rows = self.count + 4 - self.count % 4
        blocks = min(8, samples // 512)
        self._sums = np.zeros((blocks, rows, rows))
        self._kernel = runner.backend.FitKernel(bends, features, self._sums, samples // blocks)
        self._kernel.data = self.data
        self._task = Task((0, 0), (0,), 0, samples)
        self._small_job = runner.backend.Job(self._kernel, self._task, 1, False)
        self._damping = FIRST_DAMPING
        self.products = 0.0
        """Made so far."""

    def first_guess(self, rng: np.random.Generator) -> FloatArray:
        """Bends are picked one by one, each the candidate that explains most of what is left.

        From a smooth start, least squares would take many steps to sharpen a bend to a kink.
        """
        # Far out of the money, the kink is among the few samples that are worth anything.
        ranked = np.argsort(self.data[-2, : self.samples], kind="stable")[::-1]
        dearest = ranked[
            np.unique(np.geomspace(1, self.samples / 8, GUESS_SAMPLES // 3).astype(int))
        ]
        *_, target, weights = data = self.data[:, [*range(GUESS_SAMPLES), *dearest]]
        features, count = data[:-2], self.features
        candidates = _candidates(features, rng)
        places = candidates[:, :1] + np.einsum("cf,fn->cn", candidates[:, 1:], features)
        columns = np.vstack([np.ones_like(target), features, _bend(places)]) * weights
        chosen = _greedy(columns, target * weights, 1 + count, self.bends)
        bends = np.pad(candidates[np.subtract(chosen, 1 + count)], ((0, 0), (1, 0)))
        return np.concatenate([np.zeros(1 + count), bends.ravel()])

    def improved(
        self, parameters: FloatArray, most_steps: int, least_gain: float
    ) -> tuple[FloatArray, float]:
        """With the mean squared error. It stops once a step removes under `least_gain` of that."""
        for _ in range(most_steps):
            parameters, before, after = self._step(parameters)
            if after >= before or (after > (1 - least_gain) * before and self._damping < 1e-5):
                break
        return parameters, after / self.samples

    def _step(self, parameters: FloatArray) -> tuple[FloatArray, float, float]:
        """With the sums of squares before and after."""
        self._sums[...] = 0.0
        before = self._squares(parameters, linearises=True)
        for _ in range(8):
            step, foreseen = self.runner.backend.damped_step(
                self._sums, self.count, self._damping, LEAST_SCALE * self.samples
            )
            tried = parameters + step
            after = self._squares(tried, linearises=False)
            if before - after > 0.3 * foreseen > 0:
                if before - after > 0.6 * foreseen:
                    self._damping = max(LEAST_DAMPING, self._damping / 4)
                return tried, before, after
            self._damping = min(1.0, 6 * self._damping)
        self._damping = FIRST_DAMPING
        return parameters, before, before

    def _squares(self, parameters: FloatArray, linearises: bool) -> float:
        """The residuals' sum of squares. If it `linearises`, the other sums grow as well."""
        kernel, count, squares = self._kernel, self.count, self._sums[:, self.count, self.count]
        kernel.parameters, kernel.linearises, squares[...] = parameters, linearises, 0.0
        products = self.samples * count * (count / 2 if linearises else 4)
        self.products += products
        if products < SHARED_WORK:  # making a job would take longer than running it
            self._small_job.run_share(0)
        else:
            self.runner.run(kernel, self._task)
        return float(sum(squares.tolist()))


class Scaling(NamedTuple):
    """A network is fitted to `(features - centres) / scales` and `target / unit`."""

    centres: FloatArray
    scales: FloatArray
    unit: float

    def removed(self, parameters: FloatArray) -> FloatArray:
        """The same function, of the plain features and in plain units."""
        count, plain = len(self.centres), parameters.copy()
        linear, own = plain[: 1 + count], plain[1 + count :].reshape(-1, count + 2)
        for affine in (linear, own[:, 1:]):
            affine[..., 1:] /= self.scales
            affine[..., 0] -= (affine[..., 1:] * self.centres).sum(axis=-1)
        linear *= self.unit
        own[:, 0] *= self.unit
        return plain

    def applied(self, plain: FloatArray) -> FloatArray:
        return Scaling(-self.centres / self.scales, 1 / self.scales, 1 / self.unit).removed(plain)


def _bend(t: FloatArray) -> FloatArray:
    square = np.minimum(1.0, t * t)
    return np.maximum(1.0, abs(t)) + square * (0.9375 + square * (0.0625 * square - 0.3125))


def _candidates(features: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Rows of a constant and slopes: in the first feature, in others, and in their differences."""
    count, samples = features.shape
    sharpness = np.repeat(list(PLACES), list(PLACES.values()))
    shares = np.concatenate([(np.arange(places) + 0.5) / places for places in PLACES.values()])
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
    """Orthogonal least squares, after the first `given` columns. No BLAS, so the same bits."""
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
