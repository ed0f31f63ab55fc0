"""What a run does about samples that failed and were skipped."""

from __future__ import annotations

from collections.abc import Mapping

from wmlmc.multilevel.box import Index
from wmlmc.multilevel.exceptions import FailureWarning, SamplingError
from wmlmc.multilevel.interfaces import Sampler
from wmlmc.multilevel.moments import Moments

MOST_ATTEMPTS = 256
"""A node that has fewer than two successes after this many attempts is given up."""


def retries(hierarchy: Sampler, nodes: Mapping[Index, Moments], spare: float) -> dict[Index, int]:
    """Return the counts for another try, at the nodes with too few successes to be assessed."""
    lacking = {index: moments for index, moments in nodes.items() if moments.kept < 2}
    needed = sum(moments.count * hierarchy.cost(index) for index, moments in lacking.items())
    unaffordable = needed > spare
    for index, moments in lacking.items():
        if unaffordable or moments.count >= MOST_ATTEMPTS:
            raise SamplingError(
                f"{hierarchy.describe(index)} must have at least 2 samples that succeed, "
                f"got {moments.kept} of {moments.count}"
                + unaffordable
                * ", and no more can be afforded"
            )
    return {index: 2 * moments.count for index, moments in lacking.items()}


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
