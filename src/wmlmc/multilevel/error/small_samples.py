"""The covariance of a node with so few samples that it must borrow from the nodes below."""

from __future__ import annotations

from collections.abc import Mapping

from wmlmc.multilevel.box import Index, directions, shifted
from wmlmc.multilevel.error.elementwise import Arithmetic, Number

SMALL_SAMPLE = 24
"""A node with fewer samples than this is small. Only a small budget or `pilot=` leaves one."""
PRIOR_SAMPLES = 3
"""The prediction from the nodes below is worth this many samples."""
FASTEST_DECAY = 1 / 16
INFLATION = 1.25
"""This multiplies every variance of a run with a small node, whose counts follow its luck."""


def shrunk_covariance(
    index: Index,
    count: int,
    points: list[list[Number]],
    variances: Mapping[Index, list[Number]],
    costs: Mapping[Index, float],
    ops: Arithmetic,
) -> list[list[Number]]:
    """Shrink `points`, the covariance of `count` samples, toward what lower `variances` imply.

    The correlations fade too, and with them the weights that would be fitted to chance.
    """
    size, axes = len(points), directions(index)
    if not axes:
        return points
    own = [points[at][at] for at in range(size)]
    blended, share = list(own), PRIOR_SAMPLES / (PRIOR_SAMPLES + count - 1)
    # Skewed samples fall this far short of their variance about once in fifty times.
    understatement = 3 * 10 ** (3 / max(1, count - 1))
    value = variances[shifted(index, axes[0], -1)][0]
    for at, predicted in ((0, value), (-1, _predicted(index, variances, costs, ops))):
        blended[at] = own[at] + share * (ops.min(predicted, understatement * own[at]) - own[at])
    stretch = [ops.sqrt(new / (old + (old == 0))) for new, old in zip(blended, own, strict=True)]
    trust = max(0, count - size - 2) / (count + 4)
    cov = [
        [trust * stretch[i] * stretch[j] * points[i][j] for j in range(size)] for i in range(size)
    ]
    # If the box's values had equal variances, this would be the value's with the correction.
    usual = (1 - trust) * ops.min(blended[-1] / size, ops.sqrt(blended[0]) * ops.sqrt(blended[-1]))
    cov[0][-1] = cov[-1][0] = cov[0][-1] + usual
    for at, variance in enumerate(blended):
        cov[at][at] = variance
    return cov


def _predicted(
    index: Index,
    variances: Mapping[Index, list[Number]],
    costs: Mapping[Index, float],
    ops: Arithmetic,
) -> Number:
    """Predict the correction's variance, from its decay so far or else from the growth in cost."""
    axis = max(directions(index), key=index.__getitem__)
    parent = shifted(index, axis, -1)
    last, decay = variances[parent][-1], min(1.0, costs[parent] / costs[index])
    if index[axis] > 2:
        earlier = variances[shifted(index, axis, -2)][-1]
        decay = ops.min(1.0, last / (earlier + (earlier == 0)))
    return last * ops.max(FASTEST_DECAY, decay)
