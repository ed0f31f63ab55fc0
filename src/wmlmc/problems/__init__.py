"""Test problems with two indices."""

from wmlmc.problems.kuramoto import Kuramoto
from wmlmc.problems.zakai import Zakai

__all__ = ["Kuramoto", "Zakai"]
