"""What a run does about samples that failed and were skipped."""

from __future__ import annotations

from collections.abc import Mapping

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import FailureWarning, SamplingError
from wmlmc.multilevel.interfaces import Sampler
from wmlmc.multilevel.moments import Moments

HOPELESS = 256
"""Attempts after which a node that has no two successes is given up."""


def retries(hierarchy: Sampler, nodes: Mapping[Index, Moments], spare: float) -> dict[Index, int]:
    """The counts for another try, at the nodes that have too few successes to be assessed."""
    starved = {index: moments for index, moments in nodes.items() if moments.kept < 2}
    dear = sum(moments.count * hierarchy.cost(index) for index, moments in starved.items()) > spare
    for index, moments in starved.items():
        if dear or moments.count >= HOPELESS:
            raise SamplingError(
                f"{hierarchy.describe(index)} must have at least 2 samples that succeed, "
                f"got {moments.kept} of {moments.count}" + dear * ", and no more can be afforded"
            )
    return {index: 2 * moments.count for index, moments in starved.items()}


def skipped(hierarchy: Sampler, nodes: Mapping[Index, Moments]) -> FailureWarning:
    counts = ", ".join(
        f"{moments.failed:,} of {moments.count:,} at {hierarchy.describe(index)}"
        for index, moments in nodes.items()
        if moments.failed
    )
    return FailureWarning(
        f"failed samples were skipped: {counts}. The estimate and its error are conditional on "
        "success. Failures often sit in the tail, and then the estimate is biased"
    )
