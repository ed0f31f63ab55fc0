"""The NumPy engine: runs a `Program` in batches that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from wmlmc.multilevel.hierarchy import Task
from wmlmc.multilevel.moments import REPLICATES, Moments
from wmlmc.process.program import Program
from wmlmc.process.proxies import programs_at
from wmlmc.reference.noise import random_noise, sobol_noise
from wmlmc.reference.paths import simulate
from wmlmc.reference.proxies import simulate_with_proxy
from wmlmc.reference.shifts import shifted
from wmlmc.simulators.simulator import task_generator, uniform_points

BATCH = 16384
"""Samples stepped together: enough to hide NumPy's cost of a call, few enough for the cache."""
BATCH_NUMBERS = 1 << 22
"""The most that a batch holds. Only very many strikes, assets or dates come near it."""
TASK_STEPS = 1 << 22


class NumpyEngine:
    threaded = False

    def __init__(self, program: Program, several: bool, cheaper: Sequence[Program] = ()) -> None:
        risks = program.risks and program.risks(True)
        self.program, self.several, self.cheaper = program, several, cheaper
        each_path = len(program.dynamics.start) + program.code.rows + len(program.payoffs.outputs)
        held = program.paths * each_path + 2 * program.refinement * program.noise.rows
        held += sum(2 * each.steps(0) * each.noise.rows for each in cheaper)
        if risks:
            held = (
                held * max(len(each.program.starts) for each in risks.passes) + 4 * risks.recorded
            )
            if not risks.one_pass:  # Each pass reads the same noise, which is therefore kept.
                held += 16 * program.steps(0) * program.noise.rows
        self.batch = min(BATCH, REPLICATES * max(1, BATCH_NUMBERS // (held * REPLICATES)))
        # Until it has freed one large block, glibc hands each batch's arrays back to the system,
        # and faulting them in again would take a third of the time on short paths.
        np.empty(64 * BATCH)

    def task_size(self, level: int) -> int:
        steps = max(4, programs_at(level, self.program, self.cheaper).steps)
        return self.batch * max(1, TASK_STEPS // (steps * BATCH))

    def sample(self, task: Task, threads: int) -> Moments:
        rng, end = task_generator(task), task.start + task.count
        batches = (
            task._replace(start=start, count=min(self.batch, end - start))
            for start in range(task.start, end, self.batch)
        )
        # An overflow is left in the moments, for the hierarchy to report.
        with np.errstate(all="ignore"):
            return reduce(Moments.merge, (self._sample_batch(batch, rng) for batch in batches))

    def _sample_batch(self, batch: Task, rng: np.random.Generator) -> Moments:
        program, level, cheap = programs_at(batch.index[0], self.program, self.cheaper)
        if batch.sobol:
            points = uniform_points(batch, program.skeleton(level).dimensions)
            noise = sobol_noise(program, level, points, rng)
        else:
            noise = random_noise(program, level, batch.count, rng)
        if program.mixture:
            noise = shifted(program, level, noise, rng.random(batch.count))
        if cheap:
            fresh = np.array(list(random_noise(cheap, 0, batch.count, rng)))
            values = simulate_with_proxy(program, cheap, noise, fresh)
        else:
            values = simulate(program, level, batch.count, noise)
        return Moments.from_values(
            values if self.several else values[..., 0], replicated=batch.sobol
        )
