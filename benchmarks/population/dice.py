"""Random numbers, rounded so that a printed trade is the whole trade."""

import math

import numpy as np

from population.spec import rounded


class Dice:
    def __init__(self, *key):
        self._rng = np.random.default_rng(key)

    def uniform(self, low, high):
        return rounded(self._rng.uniform(low, high))

    def log_uniform(self, low, high):
        return rounded(math.exp(self._rng.uniform(math.log(low), math.log(high))))

    def integer(self, low, high):
        """Both ends included."""
        return int(self._rng.integers(low, high + 1))

    def chance(self, probability):
        return bool(self._rng.random() < probability)

    def pick(self, *choices):
        """Repeat a choice to make it likelier."""
        return choices[self._rng.integers(len(choices))]
