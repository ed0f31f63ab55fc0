"""Random numbers for each fine step, and the fine and coarse steps that they drive."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.process.program import Program

_SIGNS = ((1.0,), (-1.0,))


@dataclass
class Step:
    """One time step of a batch of paths. Its numbers are those of `Step` in `step.pyx`."""

    time: float
    h: float
    scale: float
    noise: FloatArray
    draws: Sequence[FloatArray]
    """The noise of each fine step that this one spans, in the rows of `Program.noise`."""
    weight: float = 0.0
    """The variance that `noise` lacks, for the payoff to integrate. The step is then affine."""
    order: float = 1.0
    _correlated: FloatArray | None = None

    def correlated(self, program: Program) -> FloatArray:
        mixing = program.dynamics.mixing
        assert mixing is not None
        if self._correlated is None:
            # This is not matmul, since BLAS may sum in an order that depends on its threads.
            self._correlated = np.einsum("af,fn->an", mixing, self.noise[: mixing.shape[1]])
        return self._correlated


def random_noise(
    program: Program, level: int, count: int, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Each fine step's `(rows, count)` draws: standard normals, then centred uniforms."""
    for _ in range(program.steps(level)):
        yield _draw(program, count, rng, first_row=0)


def sobol_noise(
    program: Program, level: int, points: FloatArray, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """As `random_noise`, with the path's skeleton set by `points`, shape `(count, dimensions)`."""
    from scipy.special import ndtri

    layout, bridge, count = program.noise, program.skeleton(level), len(points)
    knots = len(bridge.positions) - 1
    if not knots:
        return
    leading, extras = np.split(points.T, [knots * layout.factors])
    skeleton = _skeleton(program, level, ndtri(leading).reshape(knots, layout.factors, count))
    other_rows, other_normals = layout.rows - layout.factors, layout.normal_rows - layout.factors
    for position, brownian in enumerate(_along_skeleton(program, level, skeleton, rng)):
        if bridge.covers_extras:
            uniforms = extras[position * other_rows : (position + 1) * other_rows]
            others = [ndtri(uniforms[:other_normals]), uniforms[other_normals:] - 0.5]
        else:
            others = [_draw(program, count, rng, first_row=layout.factors)]
        yield np.concatenate([brownian, *others])


def mirrored(noise: FloatArray) -> FloatArray:
    """`noise`, then its antithetic image: normals and centred uniforms are both symmetric."""
    return (noise[:, None] * _SIGNS).reshape(len(noise), -1)


def fine_steps(time: float, h: float, draws: Sequence[FloatArray], smooth: bool) -> list[Step]:
    """A step for each draw. If `smooth`, all of the last one's increment is left unseen."""
    steps = [Step(time + k * h, h, math.sqrt(h), draw, [draw]) for k, draw in enumerate(draws)]
    if smooth:
        steps[-1].noise, steps[-1].weight = np.zeros_like(draws[-1]), h
    return steps


def coarse_step(program: Program, fine: Sequence[Step]) -> Step:
    """One step over all of `fine`, on the sum of their increments.

    Under mean reversion the earlier increments matter less to the fine path, so they may weigh
    less here too. The weights' squares average 1, which keeps the coarse increment's law.
    """
    time, h, parts = fine[0].time, fine[0].h, len(fine)
    normals, last_weight = [step.noise for step in fine], 1.0
    if program.tilted:
        weights = np.exp(-program.dynamics.reversion * h * np.arange(parts)[::-1])
        weights /= math.sqrt(np.mean(weights**2))
        normals = [weight * z for weight, z in zip(weights, normals, strict=True)]
        last_weight = weights[-1]
    total = sum(normals[1:], start=normals[0])
    draws = [step.draws[0] for step in fine]
    if (row := program.noise.area_row) >= 0:
        # Above the chord lie the fine bridges' own areas, and the polygon through their ends.
        loading = program.dynamics.loading[: program.noise.factors]
        total[row] = parts**-1.5 * sum(
            draw[row] + 3**0.5 * (parts - 1 - 2 * k) * sum(map(np.multiply, loading, draw))
            for k, draw in enumerate(draws)
        )
    return Step(time, parts * h, math.sqrt(h), total, draws, last_weight**2 * fine[-1].weight)


def _draw(program: Program, count: int, rng: np.random.Generator, first_row: int) -> FloatArray:
    layout = program.noise
    normals = rng.standard_normal((layout.normal_rows - first_row, count))
    if layout.rows == layout.normal_rows:
        return normals
    # Mid-points of cells, so that neither a uniform nor its mirror image is ever 0.
    uniforms = rng.random((layout.rows - layout.normal_rows, count)) - 0.5 + 2.0**-54
    return np.concatenate([normals, uniforms])


def _time_at(program: Program, level: int, position: int) -> float:
    interval, steps = divmod(position, program.refinement**level)
    start, end = program.times.take([interval, interval + 1], mode="clip")
    return float(start + (end - start) * steps / program.refinement**level)


def _skeleton(program: Program, level: int, normals: FloatArray) -> FloatArray:
    """The Brownian motion at the knots: the end first, then each knot given its neighbours."""
    bridge = program.skeleton(level)
    times = [_time_at(program, level, position) for position in bridge.positions.tolist()]
    w = np.zeros((len(times), *normals.shape[1:]))
    w[-1] = math.sqrt(times[-1]) * normals[0]
    for (knot, left, right), z in zip(bridge.order[1:], normals[1:], strict=True):
        before, after = times[knot] - times[left], times[right] - times[knot]
        mean = (after * w[left] + before * w[right]) / (before + after)
        w[knot] = mean + math.sqrt(before * after / (before + after)) * z
    return w


def _along_skeleton(
    program: Program, level: int, skeleton: FloatArray, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Each step's increment over its deviation, given the Brownian motion at the next knot."""
    spans = pairwise(program.skeleton(level).positions.tolist())
    for (first, last), rise in zip(spans, np.diff(skeleton, axis=0), strict=True):
        end = _time_at(program, level, last)
        for position in range(first, last):
            now = _time_at(program, level, position)
            h = _time_at(program, level, position + 1) - now
            share = h / (end - now)
            dw = share * rise
            if position + 1 < last:
                dw += math.sqrt(h * (1 - share)) * rng.standard_normal(rise.shape)
                rise -= dw
            yield dw / math.sqrt(h)
