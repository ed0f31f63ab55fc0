"""What the estimator asks of anything that it samples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.moments import Moments

MAX_LEVEL = 40
MAX_DIMS = 6
MAX_OUTPUTS = 10_000


class Task(NamedTuple):
    """A run of samples at one node. Its moments are a pure function of these fields."""

    key: tuple[int, int]
    """Two 64-bit words, drawn once from the user's `rng`."""
    index: Index  # type: ignore[assignment]
    start: int
    """Samples that the node has had before. No two starts share a random stream."""
    count: int  # type: ignore[assignment]
    sobol: bool = False
    """If set, `start` and `count` are multiples of `REPLICATES`."""


class Output(NamedTuple):
    """A named group of consecutive outputs."""

    name: str
    shape: tuple[int, ...]
    scale: float | tuple[float | None, ...] | None = None
    """The size of a rare outcome that the samples may have missed, if one is known.

    A tuple has one for each entry of the last axis.
    """
    labels: tuple[str, ...] = ()
    """Of the entries of the last axis, if they are separate things, as the trades of a book are."""


class Hierarchy(ABC):
    """Coupled approximations of one expectation, at every index.

    Indices are tuples here, even in one dimension. Subclasses pickle, so that an executor can
    send them to workers, and a checkpoint knows a user's own by its `repr`.
    """

    dims: int = 1
    outputs: tuple[Output, ...] | None = None
    """The first group is the value and the rest are Greeks. None: whatever the samples hold."""
    scale: float | None = None
    """`Output.scale` for every output, where `outputs` is None."""
    exact: bool = False
    """The origin has no bias, so no other index is needed."""
    deterministic: bool = False
    """Every sample is known to be the same, so a variance of zero can be believed."""
    verified: bool = False
    """Coarse means are known to match the fine means below, so a run need not check."""
    bias_decay: tuple[float, ...] | None = None
    """The factor by which the bias falls with each level, by direction, where theory gives it."""
    min_level: int = 0
    """The least finest level, in every direction. No decay is believed before its correction and
    the one below, because levels that miss a feature of the problem can agree, and be wrong."""
    supports_sobol: bool = False
    prefers_sobol: bool = False
    """What `sampling="auto"` does."""
    threaded: bool = False
    """`sample` spreads one task over `threads` itself."""
    reproducible: bool = True
    """False if `sample` draws from a generator of its own and ignores the task's key."""
    pilot: int = 128
    """The first round's samples at the origin. Dearer nodes get as much cost, or a minimum."""
    sobol_pilot: int = 128

    @property
    def max_level(self) -> int:
        """The finest level that can be sampled, in any direction."""
        return MAX_LEVEL

    @property
    def default_max_cost(self) -> float:
        return 1e11 * self.cost((0,) * self.dims)

    def earlier_forms(self) -> list[Hierarchy]:
        """What the call that made this hierarchy made in earlier releases, where that differs."""
        return []

    def doubts(self) -> list[str]:
        """Known reasons why the limit may not be what the user meant."""
        return []

    @abstractmethod
    def cost(self, index: Index) -> float:
        """The cost of one sample of the node's whole box."""

    @abstractmethod
    def task_size(self, index: Index, count: int) -> int:
        """Samples in each task when `count` are wanted: never a matter of threads or time."""

    @abstractmethod
    def sample(self, task: Task, threads: int) -> Moments:
        """Run one task."""
