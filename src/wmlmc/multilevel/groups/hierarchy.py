"""What the estimator asks of a set of models, and the moments of a group of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.moments import Moments

MAX_MODELS = 32


@dataclass(frozen=True, eq=False, repr=False)
class GroupMoments(Moments):
    """These hold the values themselves in reverse, so the higher moments are the first model's."""

    ties: FloatArray | None = None
    """For each output, the samples in which the first value exactly equals another or its
    negative, or in which the two are just as they were in the sample before."""

    @classmethod
    def from_values(cls, values: FloatArray, *, replicated: bool = False) -> GroupMoments:
        moments = super().from_values(values[:, ::-1], replicated=replicated)
        return replace(moments, ties=_ties(values))

    @classmethod
    def from_successes(cls, values: FloatArray, *, replicated: bool = False) -> GroupMoments:
        succeeded = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        moments = super().from_successes(values, replicated=replicated)
        return replace(moments, ties=_ties(values[succeeded]))

    def merge(self, other: Moments) -> GroupMoments:
        if not isinstance(other, GroupMoments):
            raise ValueError(f"other must be of a group of models too, got {other!r:.200}")
        plain = [Moments(*x.fields()) for x in (self, other)]
        ties = sum(x.ties for x in (self, other) if x.kept and x.ties is not None)
        merged = plain[0].merge(plain[1])
        return replace(GroupMoments(*merged.fields()), ties=ties + np.zeros(len(merged.basis_mean)))

    @staticmethod
    def _to_basis(values: FloatArray) -> None:
        pass

    @property
    def _to_values(self) -> FloatArray:
        return np.eye(self.basis_mean.shape[1])[::-1]


def _ties(values: FloatArray) -> FloatArray:
    tied, repeated = abs(values[:, 1:]) == abs(values[:, :1]), values[1:] == values[:-1]
    tied[1:] |= repeated[:, 1:] & repeated[:, :1]
    return np.atleast_1d(tied.any(axis=1).sum(axis=0)).astype(np.float64)


class GroupHierarchy(Hierarchy):
    """An index lists in order the models that run on each input. Model 0 is the truth."""

    exact = True
    fewest_samples = 1
    parts = 8
    moments_type = GroupMoments

    def values_at(self, index: Index) -> int:
        return len(index)

    def describe(self, index: Index) -> str:
        return f"models {list(index)}"

    def check_index(self, name: str, index: Index) -> None:
        if not index or list(index) != sorted(set(index) & set(range(self.model_count))):
            raise ValueError(
                f"{name} must list models from 0 to {self.model_count - 1} in order, got {index}"
            )

    @property
    def default_max_cost(self) -> float:
        return 1e11 * min(self.cost((model,)) for model in range(self.model_count))
