"""Weights and sample counts for multi-index Monte Carlo, from known covariances.

Every function takes `covariances`, which maps each index of a downward-closed set to the
covariance of the values on its box (itself, then its lower neighbours, with the first direction
lowered first) or to their `Moments`. `costs` maps an index to the cost of one sample of its box,
or is a function that does. An index in one dimension may be an int.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.multilevel.box import Index, describe, difference_matrix, public
from wmlmc.multilevel.index_set import IndexSet, as_index
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.weights.convex import BoxProblem, variances
from wmlmc.multilevel.weights.covariance import basis_covariance
from wmlmc.multilevel.weights.node_by_node import recurse

Covariances: TypeAlias = Mapping[Any, ArrayLike | Moments]
Costs: TypeAlias = Mapping[Any, float] | Callable[[Any], float]


@dataclass(frozen=True, eq=False)
class MultiIndexAllocation:
    """An estimator: the sum over indices of `coefficients[index] @` the box's sample means."""

    coefficients: Mapping[Index, FloatArray]
    """The coefficients at each node, finest first. They are all zero where a node drops out."""
    work: float
    """Cost times variance."""
    effort: Mapping[Index, float] = field(repr=False)
    """The number of samples that gives a variance of 1, before rounding."""

    def samples(self, variance: float) -> dict[Index, int]:
        """Return the counts that reach `variance`: 0 at a node that drops out, else at least 1."""
        variance = _checks.real("variance", variance, above=0)
        if not math.isfinite(max(self.effort.values()) / variance):
            raise ValueError(f"variance must be large enough for finite counts, got {variance!r}")
        return {
            index: max(math.ceil(effort / variance), int(self.coefficients[index].any()))
            for index, effort in self.effort.items()
        }


@dataclass(frozen=True, eq=False)
class RecursiveAllocation(MultiIndexAllocation):
    """The result of `recursive_weights`: `coefficients` is `Theta * (1, -theta)` at each index."""

    theta: Mapping[Index, FloatArray]
    """The local weights of each index's lower neighbours."""
    Theta: Mapping[Index, float]
    """The sum of the products of `theta` along every path from an index to the top."""


def recursive_weights(covariances: Covariances, costs: Costs) -> RecursiveAllocation:
    """Return Li and Ware's node-by-node weights and counts, for the top of a tensor grid."""
    nodes, matrices, unit_costs = _read(covariances, costs)
    if nodes.top not in nodes:
        raise ValueError(
            "covariances must cover a tensor grid (convex_weights takes any set), "
            f"got no {describe(nodes.top)}"
        )
    thetas, path_sums, deviations, counts = recurse(nodes.indices, matrices, unit_costs)
    terms = (path_sums * deviations) ** 2
    counts = np.where(terms > 0, counts, 0)
    effort = counts * (terms / np.where(terms > 0, counts, 1)).sum()
    return RecursiveAllocation(
        coefficients={
            index: path_sum * np.concatenate([[1.0], -theta]) + 0.0
            for index, path_sum, theta in zip(nodes, path_sums, thetas, strict=True)
        },
        work=float(effort @ unit_costs),
        effort=dict(zip(nodes, effort.tolist(), strict=True)),
        theta=dict(zip(nodes, thetas, strict=True)),
        Theta=dict(zip(nodes, path_sums.tolist(), strict=True)),
    )


def convex_weights(
    covariances: Covariances, costs: Costs, *, target: Mapping[Any, float] | None = None
) -> MultiIndexAllocation:
    """Return the weights of least work, on any downward-closed set.

    `target` maps indices to the coefficients of their means in the quantity to estimate, such as
    `{3: -1, 4: 2}` to extrapolate. The default is the set's `combination_coefficients()`.
    """
    nodes, matrices, unit_costs = _read(covariances, costs)
    problem = BoxProblem(nodes.indices, None if target is None else _on_differences(target, nodes))
    return _allocate(nodes, matrices, unit_costs, problem.optimum(matrices, unit_costs))


def plain_weights(
    covariances: Covariances, costs: Costs, *, origin: int | Sequence[int] | None = None
) -> MultiIndexAllocation:
    """Return unweighted MIMC that starts from `origin`, by default the origin of least work."""
    nodes, matrices, unit_costs = _read(covariances, costs)
    problem = BoxProblem(nodes.indices)
    if origin is None:
        _, coefficients = problem.best_plain(matrices, unit_costs)
    else:
        coefficients = problem.plain(as_index("origin", origin))
    return _allocate(nodes, matrices, unit_costs, coefficients)


def _read(covariances: Covariances, costs: Costs) -> tuple[IndexSet, list[FloatArray], FloatArray]:
    given = _by_index("covariances", covariances)
    nodes = IndexSet(given)
    matrices = [basis_covariance(index, given[index]) for index in nodes]
    if callable(costs):
        costs = {index: costs(public(index)) for index in nodes}
    listed = _by_index("costs", costs)
    unit_costs = []
    for index in nodes:
        if index not in listed:
            raise ValueError(f"costs must cover every index, got none for {describe(index)}")
        unit_costs.append(_checks.real(f"the cost at {describe(index)}", listed[index], above=0))
    return nodes, matrices, np.array(unit_costs)


def _by_index(name: str, given: Mapping[Any, Any]) -> dict[Index, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must be a mapping with indices as keys, got {given!r}")
    by_index = {as_index(f"a key of {name}", key): value for key, value in given.items()}
    if not by_index or len(by_index) < len(given):
        raise ValueError(f"{name} must have one or more distinct indices, got {list(given)}")
    return by_index


def _on_differences(target: Mapping[Any, float], nodes: IndexSet) -> FloatArray:
    """The mean at an index is the sum of the mixed differences up to it."""
    levels = np.array(nodes.indices)
    weights = np.zeros(len(nodes))
    for index, coefficient in _by_index("target", target).items():
        if index not in nodes:
            raise ValueError(f"target must use indices of covariances, got {describe(index)}")
        number = _checks.real(f"the target at {describe(index)}", coefficient)
        weights[(levels <= index).all(axis=1)] += number
    return weights


def _allocate(
    nodes: IndexSet, matrices: list[FloatArray], unit_costs: FloatArray, in_basis: list[FloatArray]
) -> MultiIndexAllocation:
    deviations = np.sqrt(list(map(variances, matrices, in_basis)))
    root_work = float(deviations @ np.sqrt(unit_costs))
    return MultiIndexAllocation(
        coefficients={
            index: vector @ difference_matrix(len(vector))
            for index, vector in zip(nodes, in_basis, strict=True)
        },
        work=root_work**2,
        effort=dict(
            zip(nodes, (root_work * deviations / np.sqrt(unit_costs)).tolist(), strict=True)
        ),
    )
