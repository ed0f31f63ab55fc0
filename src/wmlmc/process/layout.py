"""Where a program keeps the rows of its observations and of its noise."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from wmlmc.process import observations as seen
from wmlmc.process.observations import Observation, Reading, Rule


class Watch(NamedTuple):
    """An observation's place in a run."""

    observation: Observation
    rows: dict[str, int]
    until: int
    """It watches the steps of this many base intervals."""


class Noise(NamedTuple):
    """The rows of one fine step's noise: Brownian factors, other normals, then centred uniforms.

    A row that nothing needs has the number -1.
    """

    factors: int
    normal_rows: int
    rows: int
    area_row: int
    """It sets the area under a bridge."""
    passage_row: int
    """It sets when a bridge first touches a barrier."""
    extremum_row: int
    jump_size_row: int
    jump_count_row: int
    """These two are the first of as many as there are assets that jump."""


def watches_of(leaves: Iterable[Any], boundary: Callable[[float], int]) -> list[Watch]:
    """Those that watch longest lead. The rest go by asset, so that they share its price."""
    rows: dict[Observation, dict[str, int]] = {}
    for label in leaves:
        if type(label) is Reading:
            observation = label.observation
            rows.setdefault(observation, dict.fromkeys(observation.rows, 0))[label.row] = 0
    watches, taken = [], 0
    for observation, own in rows.items():
        for name in own:
            own[name], taken = taken, taken + 1
        stepwise = observation.rule is not Rule.DATES
        watches.append(Watch(observation, own, stepwise and boundary(*observation.dates)))
    return sorted(watches, key=lambda watch: (-watch.until, watch.observation.asset))


def noise_of(watches: Sequence[Watch], factors: int, jumping: int) -> Noise:
    area = passage = extremum = False
    for observation, own, _ in watches:
        if observation.rule is Rule.BRIDGE:
            area |= type(observation) is seen.Integral
            passage |= "discount" in own
            extremum |= type(observation) is seen.Extremum
    normal_rows = factors + area + passage + jumping
    rows = normal_rows + extremum + jumping
    return Noise(
        factors,
        normal_rows,
        rows,
        factors if area else -1,
        factors + area if passage else -1,
        normal_rows if extremum else -1,
        normal_rows - jumping if jumping else -1,
        rows - jumping if jumping else -1,
    )
