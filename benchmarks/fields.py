"""The time of a run with many outputs, over the time that its simulator takes."""

import time

import numpy as np
from harness import parser, print_table, timed

import wmlmc

MODES = 16


class Series:
    """A random sine series on a grid: one small matrix product a level, about as cheap as any."""

    def __init__(self, points):
        self.x = np.linspace(0, 1, points)
        self.modes = np.sin(np.pi * np.outer(np.arange(1, MODES + 1), self.x))
        self.modes /= np.arange(1, MODES + 1)[:, None]
        self.seconds = 0.0

    def field(self, level, normals):
        h = 0.25**level
        return (normals[0] + h * (0.5 + normals[1])) @ self.modes

    def __call__(self, levels, n, rng):
        start = time.perf_counter()
        normals = rng.standard_normal((2, n, MODES))
        values = np.stack([self.field(level, normals) for level in levels], axis=1)
        self.seconds += time.perf_counter() - start
        return values


class Lognormal(Series):
    def field(self, level, normals):
        return np.exp(0.3 * super().field(level, normals))


def row(kind, points, rmse, seeds):
    ratios = []
    for seed in range(seeds):
        simulator = kind(points)
        hierarchy = wmlmc.FunctionHierarchy(simulator, lambda level: 4.0**level)
        seconds, result = timed(lambda: wmlmc.estimate(hierarchy, rmse=rmse, rng=seed))  # noqa: B023
        ratios.append(seconds / simulator.seconds)
    samples = sum(level.samples for level in result.levels)
    return [kind.__name__, points, rmse, samples, simulator.seconds, float(np.median(ratios))]


def main():
    options = parser(__doc__)
    options.add_argument("--million", action="store_true", help="a million outputs, once")
    given = options.parse_args()
    row(Series, 100, 0.1, 1)
    cases = [
        (kind, 1000 if given.quick else 10_000, target(size * rmse), 3)
        for kind, size in ((Series, 1), (Lognormal, 0.3))
        for rmse in (0.04, 0.01)
        for target in (float, wmlmc.RMS)
    ]
    cases = [(Lognormal, 1_000_000, 0.015, 1)] if given.million else cases
    headings = ["simulator", "outputs", "rmse", "samples", "its seconds", "run / simulator"]
    print_table("A field's run against its simulator", headings, [row(*case) for case in cases])


if __name__ == "__main__":
    main()
