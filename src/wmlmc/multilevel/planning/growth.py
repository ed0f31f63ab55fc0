"""Which nodes to add next, and what their samples would probably show."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from wmlmc.multilevel.box import Index, box, directions, in_order, shifted, up_to
from wmlmc.multilevel.error.variances import NodeSummary

MAX_GROWN_NODES = 600
NEARLY_AS_GOOD = 0.5
"""Candidates that remove at least this share of the best one's bias per cost are added with it."""


def first_nodes(dims: int, finest: int, tensor: bool) -> list[Index]:
    """Return the first round's nodes, which reach level `finest` in every direction."""
    grid = up_to((finest,) * dims)
    return in_order(grid if tensor or dims <= 2 else {index for index in grid if sum(index) <= 3})


def best_additions(
    summaries: Sequence[NodeSummary],
    next_means: dict[Index, float],
    floor: Index,
    max_level: int,
    outlay: Callable[[Index, float], float],
) -> list[Index]:
    """Return the new nodes that remove most bias for their `outlay(index, variance)`.

    Each candidate is raised to at least `floor`, so that the estimator can still start there.
    """
    known = {node.index: node for node in summaries}
    profits: dict[Index, float] = {}
    additions: dict[Index, set[Index]] = {}
    for candidate in next_means:
        top = tuple(map(max, candidate, floor))
        admissible = all(lower in known for lower in box(candidate)[1:])
        if admissible and max(top) <= max_level and top not in additions:
            new = additions[top] = up_to(top) - known.keys()
            work = sum(outlay(index, _variance_guess(index, known)) for index in new)
            profits[top] = sum(_size_guess(index, next_means, known) for index in new) / work
    if not profits or len(known) >= MAX_GROWN_NODES:
        return []
    bar = NEARLY_AS_GOOD * max(profits.values())
    return in_order(set().union(*(additions[top] for top in profits if profits[top] >= bar)))


def with_predicted(
    summaries: Sequence[NodeSummary],
    next_means: dict[Index, float],
    pilots: dict[Index, int],
    cost: Callable[[Index], float],
) -> list[NodeSummary]:
    """Return `summaries`, with the pilots of new nodes as they are expected to turn out."""
    known = {node.index: node for node in summaries}
    for index, count in pilots.items():
        axis = max(directions(index), key=index.__getitem__)
        parent = known[shifted(index, axis, -1)]
        size, fine = len(box(index)), parent.cov[0][0]
        correction = _variance_guess(index, known)
        cov = [[0.0] * size for _ in range(size)]
        for position in range(size):
            cov[position][position] = max(fine, correction)
        cov[-1][-1] = correction
        cov[0][-1] = cov[-1][0] = correction / size  # the box's values have equal variances
        mean = [*[0.0] * (size - 1), next_means.get(index, 0.5 * parent.mean[-1])]
        known[index] = NodeSummary(index, count, cost(index), mean, cov, None)
    return list(known.values())


def _size_guess(
    index: Index, next_means: dict[Index, float], known: dict[Index, NodeSummary]
) -> float:
    """Predict the size of a new correction. A value near 0 from noisy parents is not believed."""
    parents = (known.get(shifted(index, axis, -1)) for axis in directions(index))
    noise = min((parent.correction_variance for parent in parents if parent), default=0.0)
    return math.hypot(next_means.get(index, 0.0), 0.5 * math.sqrt(noise))


def _variance_guess(index: Index, known: dict[Index, NodeSummary]) -> float:
    """Predict the variance of a new correction, from the decay of the two below it."""
    guesses = []
    for axis in directions(index):
        parent = known.get(shifted(index, axis, -1))
        if parent is not None:
            variance = (parent.point_cov or parent.cov)[-1][-1]
            decay = 0.5
            if index[axis] > 2:
                before = known[shifted(index, axis, -2)]
                earlier = (before.point_cov or before.cov)[-1][-1]
                decay = min(1.0, max(1 / 64, variance / earlier)) if earlier else 1.0
            guesses.append(parent.cov[-1][-1] * decay)
    return min(guesses, default=0.0)
