"""What each part of the estimator asks of a hierarchy. `Hierarchy` has all of these interfaces.

Indices are tuples here, even in one dimension.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from wmlmc.multilevel.box import Index, box, describe
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.processors import available_processors
from wmlmc.multilevel.recipe import FittedRules, Needs, Recipe, Request, Technique

MAX_LEVEL = 40

Conclusion = TypeVar("Conclusion")


class Task(NamedTuple):
    """A run of samples at one node. Its moments are a pure function of these fields."""

    key: tuple[int, int]
    """Two 64-bit words, drawn once from the user's `rng`."""
    index: Index  # type: ignore[assignment]
    start: int
    """The number of samples that the node has had before. No two starts share a random stream."""
    count: int  # type: ignore[assignment]
    sobol: bool = False
    """If this is set, `start` and `count` are multiples of `REPLICATES`."""


class Output(NamedTuple):
    """A named group of consecutive outputs."""

    name: str
    shape: tuple[int, ...]
    scale: float | tuple[float | None, ...] | None = None
    """The size of a rare outcome that the samples may have missed, if one is known.

    A tuple has one for each entry of the last axis.
    """
    binding: bool = True
    """Whether the group has a target. Those with none, such as sensitivities, come last."""


class Sampler(ABC):
    """What the runner and its workers need to do a task."""

    moments_type: type[Moments] = Moments
    threaded: bool = False
    """Whether `sample` spreads one task over `threads` itself."""
    reproducible: bool = True
    """False if `sample` draws from a generator of its own and ignores the task's key."""

    @abstractmethod
    def cost(self, index: Index) -> float:
        """Return the cost of one sample of all the node's coupled values."""

    @abstractmethod
    def task_size(self, index: Index, count: int) -> int:
        """Return the samples in a task when `count` are wanted, whatever the threads or time."""

    @abstractmethod
    def sample(self, task: Task, threads: int) -> Moments:
        """Run one task."""

    def default_threads(self) -> int:
        """Return how many threads a `threaded` sampler gets if the user does not say."""
        return available_processors()

    def values_at(self, index: Index) -> int:
        """Return how many coupled values a sample of the node has."""
        return len(box(index))

    def describe(self, index: Index) -> str:
        """Return the node's name in messages."""
        return describe(index)


class Outputs:
    """What targets and results need to know of the sampled values."""

    outputs: tuple[Output, ...] | None = None
    """The value, then any Greeks, then any sensitivities. If None, the samples show the shape."""
    scale: float | None = None
    """This is every output's `Output.scale`, where `outputs` is None."""
    deterministic: bool = False
    """Every sample is known to be the same, so a variance of zero can be believed."""
    labels: tuple[str, ...] = ()
    """The names of the value's entries, if they are separate things such as a book's trades."""
    keys: tuple[tuple[Any, ...], ...] = ()
    """The labels that a pandas Series of targets may have, one tuple for each kind of entry."""
    techniques: tuple[Technique, ...] = ()
    """The techniques in use, for the result to list."""

    def known_doubts(self) -> list[str]:
        """Return any known reasons why the limit may not be what the user meant."""
        return []

    def annotated(self, result: Conclusion) -> Conclusion:
        """Return a run's `Result`, with whatever only the hierarchy can add to it."""
        return result


class LevelRange:
    """Which nodes exist, and which of them every run must reach."""

    dims: int = 1
    model_count: int = 0
    """If this is not 0, a node is a group of this many models and not a level: see `groups`."""
    first_real_level: int = 0
    """The levels below this one are cheaper proxies of the problem, in one dimension. A run always
    reaches it, and the corrections up to it say nothing about the bias."""
    exact: bool = False
    """The first real level has no bias, so no finer one is needed."""
    first_corrections: int = 2
    """A run with a bias to judge starts with this many more levels. Two can show a trend."""

    @property
    def max_level(self) -> int:
        """The finest level that can be sampled, in any direction."""
        return MAX_LEVEL

    @property
    def first_finest_level(self) -> int:
        """The level that a run starts with, in every direction, if it chooses its own."""
        if self.exact:
            return self.first_real_level
        return min(self.first_real_level + self.first_corrections, self.max_level)

    def check_index(self, name: str, index: Index) -> None:
        if len(index) != self.dims:
            raise ValueError(f"{name} must have the hierarchy's dims={self.dims}, got {index}")
        if max(index) > self.max_level:
            raise ValueError(
                f"{name} must be at most {self.max_level}, this hierarchy's finest level, "
                f"got {max(index)}"
            )


class Convergence(LevelRange):
    """What the error model may assume about the corrections between levels."""

    bias_decay: tuple[float, ...] | None = None
    """The factor by which the bias falls with each level, by direction, where theory gives it."""
    regular: bool = False
    """The bias is known to fall by `bias_decay` or more from the start. A run that chooses its own
    levels then extrapolates, whether or not it is asked to."""
    min_level: int = 0
    """The least finest level, in every direction. No decay is believed before its correction and
    the one below, because levels that miss a feature of the problem can agree, and be wrong."""
    rare_depth: float = 32.0
    """Coarse steps have thin tails. An outcome that is rare at the origin is followed to nodes this
    many times costlier before small corrections are believed."""
    jumping: Sequence[int] = ()
    """The outputs whose corrections can be as large as a rare outcome, however small most are."""
    truncated: Sequence[int] = ()
    """The outputs that a finite difference or a density window biases. The last group of `outputs`
    does not bind, and holds a residual for each, whose mean is about as large as that bias."""
    loosely_coupled: bool = False
    """The corrections' means are known to fall even while their variances do not."""
    verified: bool = False
    """Coarse means are known to match the fine means below, so a run need not check."""

    @property
    def wide_levels(self) -> bool:
        """Whether each level does the work of two halvings of a step, with the bias to match."""
        return False

    def completed(self, nodes: dict[Index, Moments]) -> dict[Index, Moments]:
        """Return a run's moments, with what a node's samples omit filled in from its neighbours."""
        return nodes


class SamplingDefaults:
    """How the planner samples, unless the user says otherwise."""

    supports_sobol: bool = False
    prefers_sobol: bool = False
    """Whether `sampling="auto"` takes Sobol points."""
    pilot: int = 128
    """The first round's samples at the origin. Other nodes get as much cost, or a minimum."""
    sobol_pilot: int = 128
    first_samples: tuple[int, ...] = ()
    """The user's own pilot, by level or model. The last count serves every finer one."""
    fewest_samples: int = 32
    """Every node gets this many, however small the budget."""
    parts: int = 2
    """A node's samples are also kept in this many parts, which swap their fitted weights."""


class RecipeSource:
    """What the estimator calls for the parts of a recipe: see `wmlmc.multilevel.recipe`."""

    improvable: bool = False
    """A long run should call `improve`."""
    has_own_controls: bool = False
    """A short run should call `improve` too, because the user has named controls to use."""
    fits: bool = False
    """The samples follow something fitted, such as an exercise rule, so a run calls `fit`."""

    def improve(self, request: Request) -> tuple[Recipe, float]:
        """Return the techniques that would pay, if any, and the cost of trying them.

        The answer must depend on the request alone, and on its `threads` not at all.
        """
        return {}, 0.0

    def fit(self, needs: Needs) -> FittedRules | None:
        """Return rules that meet the `needs`, or None if there is no more to be done for them."""
        return None

    def least_fit_cost(self, index: Index) -> float:
        """Return the least cost of fitting a node's rules, or 0 if it has them."""
        return 0.0

    def own_bias(self, nodes: Mapping[Index, Moments], extrapolated: bool) -> list[float]:
        """Bound the bias that the rules leave in each binding output, which no level removes."""
        return []

    def narrowed(self, halvings: int) -> Recipe:
        """Return a recipe's part that does as much for `truncated` as halving widths so often.

        It is empty if no more can be done.
        """
        return {}


class Memory:
    """What a hierarchy learns as it is sampled, which a checkpoint must keep."""

    def time(self, pilot: Sequence[Task]) -> None:
        """If the models' costs are not known, learn them for good from a run's first tasks."""
        return

    def learnt(self) -> dict[str, Any]:
        """Return, as plain data, whatever sampling has shown and plans rest on."""
        return {}

    def recall(self, learnt: dict[str, Any]) -> None:
        """Take up what `learnt` gave."""
        raise ValueError(f"{self!r} learns nothing, got {learnt!r:.200}")


def output_count(groups: Sequence[Output]) -> int:
    return sum(math.prod(group.shape) for group in groups)
