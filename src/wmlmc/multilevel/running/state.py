"""Everything that a run has done and has decided to do. A checkpoint is this, written out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from wmlmc.multilevel.box import Index, describe
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.hierarchy import Hierarchy, Recipe
from wmlmc.multilevel.moments import Moments


class Settings(NamedTuple):
    """The options that decide which samples are taken."""

    key: tuple[int, int]
    method: str
    sampling: str
    levels: tuple[Index, ...] | None
    extrapolate: bool

    @property
    def cross_fitted(self) -> bool:
        """Whether each half of the samples is averaged with weights fitted to the other half."""
        return self.method == "wmlmc" and self.sampling == "random"


class Node(NamedTuple):
    """Replaced whole, so that an interrupt never finds a node half updated."""

    moments: Moments | None
    ordered: int
    """The count that the current round will bring the node to."""
    task_size: int
    halves: tuple[Moments, ...] = ()
    """The same samples in two parts, if the run is cross-fitted. A task joins the smaller."""

    @property
    def taken(self) -> int:
        return self.moments.count if self.moments else 0


@dataclass
class State:
    settings: Settings
    nodes: dict[Index, Node] = field(default_factory=dict)
    """Lower neighbours come first."""
    goal: str = ""
    """The target that the current round serves."""
    seconds: float = 0.0
    probe: dict[str, Any] | None = None
    """What a checkpoint knows the user's code by, once one has been written or read."""
    recipe: Recipe | None = None
    """What the samples follow. None until the pilot has been judged."""
    trial_cost: float = 0.0
    """Spent on finding the recipe, and in no node."""

    def followed(self, hierarchy: Hierarchy) -> Hierarchy:
        """The hierarchy that is sampled, when the user gave this one."""
        return hierarchy.following(self.recipe) if self.recipe else hierarchy

    def add(self, index: Index, moments: Moments) -> None:
        node = self.nodes[index]
        origin = next(iter(self.nodes.values())).moments
        if origin and len(origin.basis_mean) != len(moments.basis_mean):
            raise SamplingError(
                f"{describe(index)} must have {len(origin.basis_mean)} outputs, as earlier "
                f"samples had, got {len(moments.basis_mean)}"
            )
        merged = node.moments.merge(moments) if node.moments else moments
        halves = node.halves
        if len(halves) == 2:
            smaller, larger = sorted(halves, key=lambda half: half.count)
            halves = smaller.merge(moments), larger
        elif self.settings.cross_fitted:
            halves += (moments,)
        self.nodes[index] = node._replace(moments=merged, halves=halves)

    def halves(self) -> list[dict[Index, Moments]]:
        """The two halves of every node, or nothing if some node has no two."""
        if not self.settings.cross_fitted or any(len(x.halves) < 2 for x in self.nodes.values()):
            return []
        return [{index: node.halves[half] for index, node in self.nodes.items()} for half in (0, 1)]

    def sampled(self) -> dict[Index, Moments]:
        return {index: node.moments for index, node in self.nodes.items() if node.moments}
