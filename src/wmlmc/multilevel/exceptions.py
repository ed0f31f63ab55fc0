"""Errors and warnings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wmlmc.multilevel.result import Result


class BudgetError(RuntimeError):
    """The target would cost more than `max_cost`. `result` is the estimate so far."""

    def __init__(self, message: str, projected_cost: float, result: Result) -> None:
        super().__init__(message)
        self.projected_cost = projected_cost
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.projected_cost, self.result)


class SamplingError(ValueError):
    """A simulator raised, or returned something other than finite values of the right shape."""


class CheckpointError(ValueError):
    """A checkpoint is damaged, too new, another problem's, or being written by another run."""


class ConvergenceWarning(UserWarning):
    """The target was not met, or the error bar cannot be trusted."""


class FailureWarning(UserWarning):
    """Failed samples were skipped, so the estimate is conditional on success."""


class CouplingWarning(ConvergenceWarning):
    """A level's coarse values and the fine values below it have different means."""
