"""Time the optimal multi-index weights on sets of about 20 and 200 nodes."""

import timeit
from functools import partial

import numpy as np

from wmlmc.multilevel.box import box
from wmlmc.multilevel.index_set import IndexSet
from wmlmc.multilevel.weights.multi_index import convex_weights, plain_weights

SETS = {
    "tensor (4, 3)": IndexSet.tensor((4, 3)),
    "tensor (13, 14)": IndexSet.tensor((13, 14)),
    "total degree 19, 2-D": IndexSet.total_degree(19),
    "tensor (5, 5, 5)": IndexSet.tensor((5, 5, 5)),
    "total degree 9, 3-D": IndexSet.total_degree(9, 3),
}


def covariances_of(nodes: IndexSet) -> dict:
    """Each mixed difference is a random mix of common factors, and shrinks by 0.6 a level."""
    levels = np.array(nodes.indices)
    loadings = np.random.default_rng(0).normal(size=(len(nodes), 12))
    loadings *= 0.6 ** levels.sum(axis=1, keepdims=True)
    values = {index: loadings[(levels <= index).all(axis=1)].sum(axis=0) for index in nodes}
    factors = {index: np.array([values[corner] for corner in box(index)]) for index in nodes}
    return {index: factor @ factor.T for index, factor in factors.items()}


def cost(index: tuple[int, ...]) -> float:
    return 2.0 ** sum(index)


def main() -> None:
    print(f"{'set':22}{'nodes':>6}{'used':>6}{'seconds':>9}{'gain over plain':>17}")
    for name, nodes in SETS.items():
        covariances = covariances_of(nodes)
        solve = partial(convex_weights, covariances, cost)
        best = solve()
        seconds = min(timeit.repeat(solve, number=1, repeat=3))
        used = sum(count > 0 for count in best.samples(1.0).values())
        gain = plain_weights(covariances, cost).work / best.work
        print(f"{name:22}{len(nodes):6}{used:6}{seconds:9.3f}{gain:17.2f}")


if __name__ == "__main__":
    main()
