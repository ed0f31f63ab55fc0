"""Flow through a random medium: -(a u')' = 1 on (0, 1), with u = 0 at both ends.

log a is a Gaussian field with a short correlation length. Coarse meshes cannot resolve it, so they
correlate poorly with fine ones, which is where weights help. Three outputs share the samples.
"""

import numpy as np

import wmlmc

MODES = 32
CORRELATION_LENGTH = 0.05
OUTPUTS = ("u(1/2)", "mean of u", "outflow at 0")

FREQUENCIES = np.pi * np.arange(MODES)
SPECTRUM = 1 / (1 + (CORRELATION_LENGTH * FREQUENCIES) ** 2) ** 2
AMPLITUDES = np.sqrt(2 * SPECTRUM / SPECTRUM.sum())


def cells(level):
    return 4 * 2**level


def solve(level, normals):
    """Linear finite elements, with the coefficient taken at each cell's midpoint."""
    count = cells(level)
    x = (np.arange(count) + 0.5) / count
    resistance = np.exp(-normals @ (AMPLITUDES[:, None] * np.cos(np.outer(FREQUENCIES, x))))
    # In one dimension the system can be integrated: a u' = outflow - x, and u(1) = 0.
    outflow = resistance @ x / resistance.sum(axis=1)
    u = np.cumsum((outflow[:, None] - x) * resistance, axis=1) / count
    return np.column_stack([u[:, count // 2 - 1], u.mean(axis=1), outflow])


def sample(levels, n, rng):
    """Every level solves for the same `n` fields. The shape is (n, levels, outputs)."""
    normals = rng.standard_normal((n, MODES))
    return np.stack([solve(level, normals) for level in levels], axis=1)


def main():
    hierarchy = wmlmc.FunctionHierarchy(sample, cost=cells, bias_decay=4)
    print(wmlmc.diagnose(hierarchy, levels=5, samples=10_000, rng=1), end="\n\n")

    plain, weighted = (
        wmlmc.estimate(hierarchy, rmse=3e-4, method=method, rng=2) for method in ("mlmc", "wmlmc")
    )
    print(weighted, end="\n\n")
    for name, value, rmse in zip(OUTPUTS, weighted.value, weighted.rmse, strict=True):
        print(f"{name:>12} = {value:.5f} +/- {rmse:.5f}")
    print(f"Plain MLMC cost {plain.cost / weighted.cost:.2f} times as much.")


if __name__ == "__main__":
    main()
