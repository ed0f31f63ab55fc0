"""What the estimator asks of anything that it samples."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from wmlmc.multilevel.box import Index, box, describe
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.processors import available_processors
from wmlmc.multilevel.recipe import Recipe as Recipe, parts_of

MAX_LEVEL = 40
MAX_DIMS = 6
MAX_OUTPUTS = 1 << 20

Conclusion = TypeVar("Conclusion")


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


class GuidedTask(Task):
    """A task of the hierarchy that a `recipe` makes of the user's, as `Estimator.ask` gives it.

    The user holds only their own hierarchy, so its `sample` must pass the task on with `run`.
    """

    recipe = ""
    """As JSON."""

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and getattr(other, "recipe", "") == self.recipe

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Task.__hash__

    def run(self, hierarchy: Hierarchy, threads: int) -> Moments:
        import json

        return hierarchy.under(json.loads(self.recipe)).sample(Task(*self), threads)


class Output(NamedTuple):
    """A named group of consecutive outputs."""

    name: str
    shape: tuple[int, ...]
    scale: float | tuple[float | None, ...] | None = None
    """The size of a rare outcome that the samples may have missed, if one is known.

    A tuple has one for each entry of the last axis.
    """
    binding: bool = True
    """If not, it has no target, and is a sensitivity of the result. Such groups come last."""


def output_count(groups: Sequence[Output]) -> int:
    return sum(math.prod(group.shape) for group in groups)


class Request(NamedTuple):
    """What a run knows when, after its pilot, it asks for a `Recipe`."""

    key: tuple[int, int]
    """For trial samples. The run's own never use it."""
    sobol: bool
    weighted: bool
    """If not, each weight must be 0 or 1."""
    values: list[float]
    rmses: list[float]
    """Each output's rough value, and the error that it is to reach."""
    projected_cost: float
    """Of going on without a recipe. Trials should take a small share of it."""
    threads: int
    only_own: bool = False
    """The run is short or its levels are fixed, so it wants only the user's own controls."""
    spare: float = math.inf
    """What is left under the run's cap."""
    budgeted: bool = False
    """The user set no target, so `rmses` are only what the budget could buy."""


class Needs(NamedTuple):
    """What a run tells a hierarchy that `fits`, before and after each round."""

    key: tuple[int, int]
    """For the fit's own samples."""
    finest: Index
    """That has been ordered."""
    rmses: list[float] | None
    """The target of each output. None under a budget, and empty under a statistic."""
    spare: float
    """What is left of the budget, or of `max_cost`. Infinite if the user set neither."""
    extrapolated: bool
    threads: int
    nodes: Mapping[Index, Moments]
    """The samples, if a round has just ended."""


class Fit(NamedTuple):
    recipe: Recipe
    """Only the part `"rules"`. The run keeps the others."""
    cost: float
    afresh: bool
    """If so, it changes what the nodes sample. If not, it only provides for more of them."""


class Technique(NamedTuple):
    """Something that a recipe uses, as a result shows it."""

    name: str
    weight: Any = None
    """Of a control: a number, or one for each output."""


class Hierarchy(ABC):
    """Coupled approximations of one expectation, at every index.

    Indices are tuples here, even in one dimension. Subclasses pickle, so that an executor can
    send them to workers, and a checkpoint knows a user's own by its `repr`.
    """

    # What is sampled.
    dims: int = 1
    outputs: tuple[Output, ...] | None = None
    """The value, then any Greeks, then any sensitivities. None: whatever the samples hold."""
    labels: tuple[str, ...] = ()
    """Of the value's entries, if they are separate things, as the trades of a book are."""
    keys: tuple[tuple[Any, ...], ...] = ()
    """The labels that a pandas Series of targets may have, one tuple for each kind of entry."""
    scale: float | None = None
    """`Output.scale` for every output, where `outputs` is None."""
    deterministic: bool = False
    """Every sample is known to be the same, so a variance of zero can be believed."""

    model_count: int = 0
    """If not 0, a node is a group of this many models, and not a level: see `groups`."""
    moments_type: type[Moments] = Moments

    techniques: tuple[Technique, ...] = ()
    """What its recipe uses, if it follows one."""

    # How the levels converge.
    first_real_level: int = 0
    """Those below it, in one dimension, are cheaper stand-ins. A run always reaches it, and the
    corrections up to it say nothing about the bias."""
    exact: bool = False
    """That level has no bias, so no finer one is needed."""
    first_corrections: int = 2
    """Past that level, in any run with a bias to judge. Two are the fewest that show a trend."""
    bias_decay: tuple[float, ...] | None = None
    """The factor by which the bias falls with each level, by direction, where theory gives it."""
    min_level: int = 0
    """The least finest level, in every direction. No decay is believed before its correction and
    the one below, because levels that miss a feature of the problem can agree, and be wrong."""
    rare_depth: float = 32.0
    """Coarse steps have thin tails. An outcome that is rare at the origin is followed to nodes this
    many times dearer before small corrections are believed."""
    jumping: Sequence[int] = ()
    """The outputs whose corrections can be as large as a rare outcome, however small most are."""
    loosely_coupled: bool = False
    """The corrections' means are known to fall even while their variances do not."""
    verified: bool = False
    """Coarse means are known to match the fine means below, so a run need not check."""
    regular: bool = False
    """The bias is known to fall by `bias_decay` or more from the start. A run that chooses its own
    levels then extrapolates, whether or not it is asked to."""

    truncated: Sequence[int] = ()
    """The outputs that a finite difference or a density window biases. The last group of `outputs`
    does not bind, and holds a residual for each, whose mean is about as large as that bias."""

    # How to sample it.
    supports_sobol: bool = False
    prefers_sobol: bool = False
    """What `sampling="auto"` does."""
    pilot: int = 128
    """The first round's samples at the origin. Dearer nodes get as much cost, or a minimum."""
    sobol_pilot: int = 128
    first_samples: tuple[int, ...] = ()
    """The user's own pilot, by level or model. The last count serves every finer one."""
    fewest_samples: int = 32
    """At a node, however small the budget."""
    parts: int = 2
    """In which a node's samples are also kept, each to be averaged with the others' weights."""
    improvable: bool = False
    """A long run should call `improve`."""
    has_own_controls: bool = False
    """So should a short one, because the user has named something to use."""
    fits: bool = False
    """Its samples follow something fitted, such as an exercise rule: see `fit` and `own_bias`."""
    threaded: bool = False
    """`sample` spreads one task over `threads` itself."""
    reproducible: bool = True
    """False if `sample` draws from a generator of its own and ignores the task's key."""

    @property
    def max_level(self) -> int:
        """The finest level that can be sampled, in any direction."""
        return MAX_LEVEL

    @property
    def wide_levels(self) -> bool:
        """Each level does the work of two halvings of a step, and the bias falls to match."""
        return False

    @property
    def first_finest_level(self) -> int:
        """The least that a run reaches, in every direction, if it chooses its own levels."""
        if self.exact:
            return self.first_real_level
        return min(self.first_real_level + self.first_corrections, self.max_level)

    @property
    def default_max_cost(self) -> float:
        return 1e11 * self.cost((0,) * self.dims)

    def values_at(self, index: Index) -> int:
        """How many coupled values a sample of the node has."""
        return len(box(index))

    def describe(self, index: Index) -> str:
        """How messages name a node."""
        return describe(index)

    def check_index(self, name: str, index: Index) -> None:
        if len(index) != self.dims:
            raise ValueError(f"{name} must have the hierarchy's dims={self.dims}, got {index}")
        if max(index) > self.max_level:
            raise ValueError(
                f"{name} must be at most {self.max_level}, this hierarchy's finest level, "
                f"got {max(index)}"
            )

    def time(self, pilot: Sequence[Task]) -> None:
        """If the models' costs are not known, learn them for good from a run's first tasks."""
        return

    def default_threads(self) -> int:
        """For a `threaded` hierarchy."""
        return available_processors()

    def improve(self, request: Request) -> tuple[Recipe, float]:
        """A recipe, empty if nothing would pay, and the cost of the trials that it took.

        It must depend on the request alone, and on its `threads` not at all.
        """
        return {}, 0.0

    def fit(self, needs: Needs) -> Fit | None:
        """A recipe that meets the `needs`, or None if there is no more to be done for them."""
        return None

    def least_fit_cost(self, index: Index) -> float:
        """Of providing for a node, if the recipe does not yet."""
        return 0.0

    def own_bias(self, nodes: Mapping[Index, Moments], extrapolated: bool) -> list[float]:
        """A bound on what the fit leaves in each binding output, which no level removes."""
        return []

    def narrowed(self, halvings: int) -> Recipe:
        """The recipe that halves the widths behind `truncated` so often; empty if none does."""
        return {}

    def for_probing(self) -> Hierarchy:
        """One whose samples depend on the user's code, and on nothing fitted."""
        return self

    def following(self, recipe: Recipe) -> Hierarchy:
        """Return this hierarchy with one more part of a recipe, from `fit` or `improve`."""
        raise ValueError(f"{self!r} follows no recipe, got {recipe!r:.200}")

    def measuring(self, features: dict[str, Any]) -> Hierarchy:
        """Return the hierarchy of the functions of each value that `Features` describes.

        Its own `improve` and `following` must keep the means of those functions.
        """
        raise ValueError(f"statistic must be None for {self!r}, which does not give its values")

    def under(self, recipe: Recipe | None) -> Hierarchy:
        """The hierarchy that a run samples, when the user gave this one."""
        hierarchy = self
        for part in parts_of(recipe) if recipe else ():
            if "statistic" in part:
                hierarchy = hierarchy.measuring(part["statistic"])
            else:
                hierarchy = hierarchy.following(part)
        return hierarchy

    def earlier_forms(self) -> list[Hierarchy]:
        """What the call that made this hierarchy made in earlier releases, where that differs."""
        return []

    def known_doubts(self) -> list[str]:
        """Known reasons why the limit may not be what the user meant."""
        return []

    def annotated(self, result: Conclusion) -> Conclusion:
        """A run's `Result`, with whatever only the hierarchy can add to it."""
        return result

    def completed(self, nodes: dict[Index, Moments]) -> dict[Index, Moments]:
        """A run's moments, with whatever a node's own samples omit and its neighbours' supply."""
        return nodes

    def self_contained(self) -> Hierarchy:
        """A form whose moments omit nothing, for looking at one node."""
        return self

    def learnt(self) -> dict[str, Any]:
        """Plain data that sampling has shown and plans rest on, for a checkpoint to keep."""
        return {}

    def recall(self, learnt: dict[str, Any]) -> None:
        """Take up what `learnt` gave."""
        raise ValueError(f"{self!r} learns nothing, got {learnt!r:.200}")

    @abstractmethod
    def cost(self, index: Index) -> float:
        """The cost of one sample of the node's whole box."""

    @abstractmethod
    def task_size(self, index: Index, count: int) -> int:
        """Samples in each task when `count` are wanted: never a matter of threads or time."""

    @abstractmethod
    def sample(self, task: Task, threads: int) -> Moments:
        """Run one task."""
