"""Everything that a run has done and has decided to do. A checkpoint is this, written out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from wmlmc.multilevel.box import Index, describe
from wmlmc.multilevel.exceptions import SamplingError
from wmlmc.multilevel.interfaces import SamplingDefaults
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.recipe import Recipe


class Settings(NamedTuple):
    """The options that decide which samples are taken."""

    key: tuple[int, int]
    method: str
    sampling: str
    levels: tuple[Index, ...] | None
    extrapolate: bool
    statistic: Any = None

    @property
    def trial_key(self) -> tuple[int, int]:
        """The key of trial samples, which are in no node."""
        return self.key[0], self.key[1] ^ 0x9E3779B97F4A7C15

    def parts(self, hierarchy: SamplingDefaults) -> int:
        """Return in how many parts each node's samples are kept for cross-fitting, or 0."""
        return hierarchy.parts if self.method == "wmlmc" and self.sampling == "random" else 0


class Node(NamedTuple):
    """A node is replaced whole, so that an interrupt never finds it half updated."""

    moments: Moments | None
    ordered: int
    """The count that the current round will bring the node to."""
    task_size: int
    parts: tuple[Moments, ...] = ()
    """The same samples in parts, if the run is cross-fitted. A task joins the smallest."""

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
    recipe: Recipe = field(default_factory=dict)
    techniques_chosen: bool = False
    """The run has decided which techniques to add to the recipe, if any."""
    trial_cost: float = 0.0
    """The cost of finding the recipe, which is in no node."""
    equal_columns: int = 0
    """The distinct samples whose coupled values were all equal, or -1 once some have differed."""
    asked: bool = False
    """The current round's tasks have been handed out."""
    early: dict[tuple[Index, int], Moments] = field(default_factory=dict)
    """By node and first sample, the tasks that were told before those that they follow."""

    def add(self, index: Index, moments: Moments, parts: int) -> None:
        """Merge the node's next task, and those after it that came early."""
        self.check_outputs(index, moments)
        while True:
            node = self.nodes[index]
            merged = node.moments.merge(moments) if node.moments else moments
            kept = node.parts
            if len(kept) == parts > 0:
                smallest, *others = sorted(kept, key=lambda part: part.count)
                kept = smallest.merge(moments), *others
            elif parts:
                kept += (moments,)
            self.nodes[index] = node._replace(moments=merged, parts=kept)
            if not self.early:
                return
            self.early.pop((index, node.taken), None)
            if (index, merged.count) not in self.early:
                return
            moments = self.early[index, merged.count]

    @property
    def outputs(self) -> int:
        """The number of outputs in a sample, or 0 until one has succeeded."""
        for node in self.nodes.values():
            if node.moments and node.moments.count > node.moments.failed:
                return len(node.moments.basis_mean)
        return next((len(each.basis_mean) for each in self.early.values() if each.kept), 0)

    def check_outputs(self, index: Index, moments: Moments) -> None:
        if 0 < self.outputs != len(moments.basis_mean) and moments.kept:
            raise SamplingError(
                f"{describe(index)} must have {self.outputs} outputs, as earlier "
                f"samples had, got {len(moments.basis_mean)}"
            )

    def sampled(self) -> dict[Index, Moments]:
        return {index: node.moments for index, node in self.nodes.items() if node.moments}

    def parts(self) -> dict[Index, tuple[Moments, ...]]:
        return {index: node.parts for index, node in self.nodes.items()}
