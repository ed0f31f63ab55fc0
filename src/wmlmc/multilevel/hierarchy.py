"""The base class of everything that the estimator samples, and the names that subclasses use."""

from __future__ import annotations

from typing import Any

from wmlmc.multilevel import interfaces
from wmlmc.multilevel.interfaces import MAX_LEVEL, Output, Task, output_count
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.recipe import FittedRules, Needs, Recipe, Request, Technique, parts_of

# Subclasses have always found these names here.
__all__ = ["MAX_DIMS", "MAX_LEVEL", "MAX_OUTPUTS", "FittedRules", "GuidedTask", "Hierarchy"]
__all__ += ["Needs", "Output", "Recipe", "Request", "Task", "Technique", "output_count"]

MAX_DIMS = 6
MAX_OUTPUTS = 1 << 20


class Hierarchy(
    interfaces.Sampler,
    interfaces.Outputs,
    interfaces.Convergence,
    interfaces.SamplingDefaults,
    interfaces.RecipeSource,
    interfaces.Memory,
):
    """Coupled approximations of one expectation, at every index.

    A subclass must define `cost`, `task_size` and `sample`. Every other member of the interfaces
    has a default. The methods here give other forms of the same hierarchy.

    Subclasses pickle, so that an executor can send them to workers. A checkpoint knows a user's
    own hierarchy by its `repr`.
    """

    @property
    def default_max_cost(self) -> float:
        return 1e11 * self.cost((0,) * self.dims)

    def under(self, recipe: Recipe | None) -> Hierarchy:
        """Return the hierarchy that a run with this recipe samples."""
        hierarchy = self
        for part in parts_of(recipe) if recipe else ():
            if "statistic" in part:
                hierarchy = hierarchy.measuring(part["statistic"])
            else:
                hierarchy = hierarchy.following(part)
        return hierarchy

    def following(self, recipe: Recipe) -> Hierarchy:
        """Return this hierarchy with one more part of a recipe, which it gave itself."""
        raise ValueError(f"{self!r} follows no recipe, got {recipe!r:.200}")

    def measuring(self, features: dict[str, Any]) -> Hierarchy:
        """Return the hierarchy of the functions of each value that `Features` describes.

        Its own `improve` and `following` must keep the means of those functions.
        """
        raise ValueError(f"statistic must be None for {self!r}, which does not give its values")

    def earlier_forms(self) -> list[Hierarchy]:
        """Return what the same call made in earlier releases, where that differs."""
        return []

    def earlier_text(self) -> str | None:
        """Return the text by which an earlier release's checkpoints know it, if it had another."""
        return None

    def had_other_paths(self) -> bool:
        """Return whether the release of `earlier_text` drew paths that cannot be drawn again."""
        return False

    def as_saved(self, problem: Any) -> Hierarchy:
        """Return the form that keeps what a checkpoint's `problem` had fitted, if that differs."""
        return self

    def for_probing(self) -> Hierarchy:
        """Return a form whose samples depend on the user's code, and on nothing fitted."""
        return self

    def self_contained(self) -> Hierarchy:
        """Return a form whose moments omit nothing, for looking at one node."""
        return self


class GuidedTask(Task):
    """A task that carries the run's recipe, as `Estimator.ask` gives it.

    The user holds only their own hierarchy, so its `sample` must pass the task on with `run`.
    """

    recipe = ""
    """The recipe, as JSON."""

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and getattr(other, "recipe", "") == self.recipe

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Task.__hash__

    def run(self, hierarchy: Hierarchy, threads: int) -> Moments:
        import json

        return hierarchy.under(json.loads(self.recipe)).sample(Task(*self), threads)
