"""What the samples say about an output, corrected for the ways in which samples mislead.

The same code serves one output, on floats, and many, on arrays: see `elementwise`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from operator import mul
from typing import NamedTuple

from wmlmc.multilevel.box import Index, directions, shifted
from wmlmc.multilevel.error.elementwise import Arithmetic, Chosen, Floats, Number
from wmlmc.multilevel.error.small_samples import INFLATION, SMALL_SAMPLE, shrunk_covariance
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.multilevel.weights.one_index import Matrix, variance_of

FEW_EVENTS = 10.0
"""A variance that rests on fewer samples than this may have missed the ones that matter."""
HEAVY_KURTOSIS, FASTEST_RARE_DECAY = 30.0, 1.25
"""Above a level of this kurtosis, as at a barrier, a variance that rests on few events and falls
faster than this power of the cost has probably missed the large ones."""
SLOWEST_RARE_DECAY = 0.5
"""On a budget, rare corrections are expected to thin out as this power of the cost."""
UNSEEN_EVENTS = 2.0
"""The error bar allows for about this many events that no sample hit."""
SEVERAL_EVENTS = 3.0
"""That allowance fades once the squares of the samples add up to `FEW_EVENTS` such events, or to
this many of Sobol points. Beside their smaller variance it would otherwise set the count."""
JUMP = 4.0
"""Where no `scale` is known, a value's jumps are taken to be this many standard deviations."""
NEGLIGIBLE_SQUARES = 1e-4
"""Values whose squares add up to less than this share of a rare outcome's have not shown one."""
ROUNDING = 1e-12
"""A correction this small beside the value is rounding error, and not an event."""


class NodeSummary(NamedTuple):
    """One output at one node, in the difference basis."""

    index: Index  # type: ignore[assignment]
    count: int  # type: ignore[assignment]
    cost: float
    mean: list[Number]
    cov: Matrix
    """`count` times the covariance of `mean`."""
    point_cov: Matrix | None
    """The covariance of single samples, under Sobol sampling."""
    allowances: Sequence[Number] = ()
    """The part of the diagonal of `cov` that allows for unseen events. More samples shrink it."""
    mostly_zero: Number = False
    """Whether the correction, or at the origin the value, is zero in all but a few samples."""

    @property
    def correction_variance(self) -> Number:
        return self.cov[-1][-1] / self.count


def events(moments: Moments, output: Chosen, ops: Arithmetic = Floats) -> Number:
    """Return the effective number of samples behind the correction's variance: count / kurtosis."""
    item, comoment = ops.item, moments.comoment
    second, fourth = item(comoment, (output, -1, -1)), item(moments.fourth, output)
    varied = (fourth > 0) & (second > ROUNDING**2 * _sum_of_squares(moments, output, ops))
    return second / ops.where(varied, fourth, math.inf) * second


def _sum_of_squares(moments: Moments, output: Chosen, ops: Arithmetic) -> Number:
    mean = ops.item(moments.basis_mean, (output, 0))
    return ops.item(moments.comoment, (output, 0, 0)) + moments.count * mean * mean


def summarise(
    nodes: Mapping[Index, Moments],
    whole: Mapping[Index, Moments],
    costs: Mapping[Index, float],
    output: Chosen,
    scale: Number,
    jumps: Number,
    fitted: bool,
    budgeted: bool,
    ops: Arithmetic = Floats,
) -> list[NodeSummary]:
    """Return one output's mean and guarded covariance at each node.

    `scale` is the size of a rare outcome, which a correction can have too if the output `jumps`.
    `fitted` says that weights come from these samples. A `budgeted` run cannot buy the samples that
    would rule out rare events on its costly levels, so it also judges their rate from below.

    `nodes` may be a part of `whole`, which then judges what was missed: a half that allowed for
    more unseen events than the plan did would choose weights that the counts cannot carry.
    """
    summarised = []
    counted: dict[Index, _Events] = {}
    variances: dict[Index, list[Number]] = {}  # of single samples, raised to their floors
    allowed: dict[Index, list[Number]] = {}  # what the floors added
    for index, moments in nodes.items():
        sobol = moments.replicate_means is not None
        points, mean = ops.nested(moments.basis_cov[output]), ops.nested(moments.basis_mean[output])
        neighbours = [shifted(index, axis, -1) for axis in directions(index)]
        below = [counted[at] for at in neighbours]
        here = counted[index] = _event_counts(whole[index], output, scale, below, ops)
        if budgeted and not below:  # The origin has the most samples, and shows an outcome's size.
            scale = ops.where(scale > 0, scale, here.heavy * ops.sqrt(here.square))
        few, unseen = here.seen < FEW_EVENTS, UNSEEN_EVENTS / here.taken
        mostly_zero = few & (mean[-1] ** 2 <= points[-1][-1])
        if here.taken < SMALL_SAMPLE:
            # So few samples always look like rare events, and are taken so only if none varied.
            few = mostly_zero = few & (events(whole[index], output, ops) == 0)
            mostly_zero = mostly_zero & (mean[-1] == 0)
            points = shrunk_covariance(index, moments.kept, points, variances, costs, ops)
            inflation = moments.count / moments.kept * (1 + 1 / moments.kept)
            cov = [[inflation * entry for entry in row] for row in points]
        else:
            independent = REPLICATES if sobol else moments.count // 2
            inflation = overfit(independent, len(mean) - 1) if fitted else 1.0
            cov = ops.nested(inflation * moments.replicate_cov[output])

        # What a node with fewer samples may have missed, this one has had more chances to see.
        lowers = []
        for lower in neighbours:
            excess = max(0.0, 1 - counted[lower].taken / here.taken)
            pairs = zip(variances[lower], allowed[lower], strict=True)
            lowers.append([variance - excess * allowance for variance, allowance in pairs])
        floors = _implied_variances(points, lowers, ops)
        if below and ops.any(few):
            square = ops.min(here.expected_square, here.square)
            floor = unseen * square
            if budgeted and len(index) == 1:
                (lower,) = neighbours
                decay = min(1.0, costs[lower] / costs[index]) ** SLOWEST_RARE_DECAY
                predicted = variances[lower][-1] * (decay if index[0] > 1 else 1.0)
                # The posterior mean, under a gamma prior on the rate that is worth as many events.
                floor = floor * predicted / (floor + predicted + (floor == 0))
            if len(index) == 1 and index[0] > 1:
                (lower,) = neighbours
                decay = min(0.5, (costs[lower] / costs[index]) ** FASTEST_RARE_DECAY)
                floor = ops.max(floor, below[0].heavy * decay * variances[lower][-1])
            floors[-1] = few * floor
        allowances = [ops.max(0.0, floor - points[at][at]) for at, floor in enumerate(floors)]
        # A rare outcome of the size given is allowed for until the variance could hold several.
        squares = {0: scale * scale}
        if below and ops.any(jumps):
            squares[-1] = jumps * ops.where(scale > 0, scale * scale, JUMP**2 * points[0][0])
        for at, square in squares.items():
            held = here.taken * points[at][at] / (square + (square == 0))
            held = held / (SEVERAL_EVENTS if sobol else FEW_EVENTS)
            allowances[at] = ops.max(allowances[at], unseen * square / (1 + held * held))
        # The largest events decide a skewed mean, and a run that is short of them looks precise.
        # Sobol replicates that differ by more than such an event, and often, have shown it already.
        largest = here.largest_square / here.taken
        if sobol:
            largest = ops.max(0.0, largest - (here.seen >= FEW_EVENTS) * cov[-1][-1])
        allowances[-1] += largest
        if below:  # the value may rest on the same few events
            allowances[0] += largest * points[0][0] / (points[-1][-1] + (points[-1][-1] == 0))
        for at, allowance in enumerate(allowances):
            cov[at][at] += allowance
        variances[index] = [points[at][at] + allowance for at, allowance in enumerate(allowances)]
        allowed[index] = allowances

        fields = mean, cov, points if sobol else None, allowances, mostly_zero
        summarised.append(NodeSummary(index, moments.count, costs[index], *fields))
    if any(each.taken < SMALL_SAMPLE for each in counted.values()):
        for at, node in enumerate(summarised):
            summarised[at] = node._replace(cov=[[INFLATION * x for x in row] for row in node.cov])
    return summarised


class _Events(NamedTuple):
    """The events behind one node's correction."""

    taken: int
    seen: Number
    square: Number
    """The square of a typical event."""
    largest_square: Number
    """The square of the largest events seen."""
    expected_square: Number
    """The square of a typical event, as the nodes below suggest."""

    @property
    def heavy(self) -> Number:
        return (self.taken > HEAVY_KURTOSIS * self.seen) & (self.seen > 0)


def _event_counts(
    moments: Moments, output: Chosen, scale: Number, below: Sequence[_Events], ops: Arithmetic
) -> _Events:
    """Count the events. The pilot of a digital or of a far strike often shows none at all."""
    seen, expected = events(moments, output, ops), scale * scale
    if below:
        # A smoothed payoff varies on every path, even where none has come near to being paid.
        negligible = _sum_of_squares(moments, output, ops) < NEGLIGIBLE_SQUARES * expected
        seen = ops.where(negligible, 0.0, seen)
    taken, divisor = moments.count - moments.failed, ops.where(seen > 0, seen, math.inf)
    square = ops.item(moments.comoment, (output, -1, -1)) / divisor
    # The heavier the tail, the more the largest events exceed a typical one.
    largest = square * ops.sqrt(ops.min(seen, taken / (3 * divisor)))
    if below:
        # Events that were missed are taken to be as large as those seen one level down.
        expected, share = below[0].square, below[0].seen / below[0].taken
        for node in below[1:]:
            expected, share = ops.min(expected, node.square), ops.max(share, node.seen / node.taken)
        expected = ops.where(negligible, ops.max(expected, scale * scale), expected)
        # Many small events can hide the lack of large ones, if those were rare one level down.
        due = taken * share
        seen = ops.where((due > 0) & (due < FEW_EVENTS), ops.min(seen, due), seen)
    # The more events there are, the more their own size counts.
    square = ops.max(square, (seen < FEW_EVENTS) * expected / (1 + seen) ** 2)
    return _Events(taken, seen, square, largest, expected)


def overfit(samples: int, weights: int) -> float:
    """Return the factor by which a regression's residual understates its intercept's variance."""
    spare = max(1, samples - 2 - weights)
    return (spare + weights + 1) / (spare + 1) * (spare + weights) / spare


def _implied_variances(
    points: Matrix, lowers: Sequence[list[Number]], ops: Arithmetic
) -> list[Number]:
    """Return half the least variances that the triangle inequality and the nodes below allow.

    Otherwise a pilot whose values all happen to be equal would pass for a free, exact origin.
    """
    floors = [0.0] * len(points)
    for rank, below in enumerate(lowers):
        bit = 1 << rank
        for at in range(len(points)):
            if not at & bit:
                # A node on the edge of the set has no bit for this direction.
                same = at if len(below) == len(points) else (at >> rank + 1 << rank) | at % bit
                least = ops.sqrt(below[same]) - ops.sqrt(points[at | bit][at | bit])
                floors[at] = ops.max(floors[at], 0.5 * least * abs(least))
    return floors


def decay_rate(node: NodeSummary, weights: Sequence[float], variance: float) -> float:
    """Return the power of the count by which the `variance` of a weighted mean should fall."""
    allowed = sum(map(mul, map(mul, weights, weights), node.allowances))
    if 2 * allowed > variance:
        return 2.0
    points = node.count / REPLICATES
    if node.point_cov is None or points < 4 or not variance > 0:
        return 1.0
    # The average slope from one point to here. The local one is steeper, but too noisy to use.
    reduction = max(1.0, variance_of(weights, node.point_cov) / variance)
    return min(2.0, 1 + math.log(reduction) / math.log(points))
