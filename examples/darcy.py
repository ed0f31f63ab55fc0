"""Flow through a random rock, by finite elements on four meshes. Needs scikit-fem.

The pressure is 1 on the left of a unit square and 0 on the right, and div(k grad p) = 0, where
log k is a Gaussian field. The quantity is the flow across. The finest mesh is taken for the truth.
"""

import itertools

import numpy as np
import skfem
from scipy import stats
from skfem.helpers import dot, grad

import wmlmc

WAVES = list(itertools.product(range(4), repeat=2))


@skfem.BilinearForm
def conduction(u, v, w):
    return w.permeability * dot(grad(u), grad(v))


class Flow:
    """Maps rows of standard normals to flows, with one solve for each."""

    def __init__(self, refinements):
        self.basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
        self.ends = self.basis.get_dofs(lambda x: (x[0] == 0) | (x[0] == 1))
        self.start = 1 - self.basis.doflocs[0]
        x, y = np.pi * np.asarray(self.basis.global_coordinates())
        self.modes = np.array([np.cos(i * x) * np.cos(j * y) / (3 + i + j) for i, j in WAVES])

    def __call__(self, normals):
        return np.array([self.solve(row) for row in normals])

    def solve(self, normals):
        permeability = np.exp(np.tensordot(normals, self.modes, 1))
        matrix = conduction.assemble(self.basis, permeability=permeability)
        pressure = skfem.solve(*skfem.condense(matrix, x=self.start, D=self.ends))
        return pressure @ matrix @ pressure


def main():
    # No costs are given, so the pilot is timed, and a budget counts solves on the finest mesh.
    meshes = wmlmc.Ensemble([Flow(n) for n in (6, 4, 3, 2)], [stats.norm()] * len(WAVES))
    result = wmlmc.estimate(meshes, budget=40, rng=1)
    print(result, end="\n\n")
    cheapest = max(result.levels, key=lambda group: group.samples)
    alone = cheapest.variance / result.rmse**2
    print(f"The finest mesh alone would need about {alone:.0f} solves for that error, and not 40.")


if __name__ == "__main__":
    main()
