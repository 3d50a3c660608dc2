"""Does a heated plate get too hot in the middle, when its conductivity varies from place to place?

The model is in scikit-fem. The conductivity is a lognormal field at 144 points, cut to 40 terms.
A fine mesh of 2,048 triangles gives the answer. It is helped once by its adjoint, and once by a
coarse mesh of 128 triangles.
"""

import jax
import numpy as np
import skfem
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu

import mppca_jax as mj

LIMIT = 0.135
GRID = np.linspace(0, 1, 12)
POINTS = np.array([(x, y) for x in GRID for y in GRID])
FIELD = mj.inputs.field(POINTS, lambda r: 0.3**2 * np.exp(-((r / 0.25) ** 2)), terms=40)
inputs = mj.Inputs({"log_conductivity": FIELD})


class Plate:
    """-div(k grad T) = 1 on the unit square, with T = 0 on its edges."""

    def __init__(self, refinements):
        mesh = skfem.MeshTri().refined(refinements)
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        inner = basis.complement_dofs(basis.get_dofs())
        self.heat = skfem.LinearForm(lambda v, _: v).assemble(basis)[inner]
        self.middle = basis.probes(np.full((2, 1), 0.5)).toarray()[0, inner]
        # The stiffness is S^T diag(k) S, where S gives each element's two weighted slopes.
        slopes = np.array([function.grad[..., 0] for (function,) in basis.basis])
        slopes *= np.sqrt(basis.dx.sum(axis=1))
        rows = np.broadcast_to(np.arange(slopes[0].size).reshape(2, -1), slopes.shape)
        columns = np.broadcast_to(basis.element_dofs[:, None], slopes.shape)
        self.slopes = sparse.csc_array((slopes.ravel(), (rows.ravel(), columns.ravel())))[:, inner]
        # From the field's points to the elements' centres, once for each of the two slopes.
        each = interpolate.RegularGridInterpolator((GRID, GRID), np.eye(144).reshape(12, 12, -1))
        self.spread = sparse.csr_array(np.tile(each(mesh.p[:, mesh.t].mean(axis=1).T), (2, 1)))

    def _solver(self, x):
        k = np.exp(self.spread @ x["log_conductivity"])
        return k, splu(sparse.csc_array(self.slopes.T @ (self.slopes * k[:, None])))

    def margin(self, x):
        return LIMIT - self.middle @ self._solver(x)[1].solve(self.heat)

    def gradient(self, x):
        """By the adjoint, which is one more solve with the same factors."""
        k, solver = self._solver(x)
        temperature, adjoint = solver.solve(self.heat), solver.solve(self.middle)
        by_element = k * (self.slopes @ temperature) * (self.slopes @ adjoint)
        return {"log_conductivity": self.spread.T @ by_element}


fine, coarse = Plate(5), Plate(3)

if __name__ == "__main__":
    key = jax.random.key(0)
    print(FIELD, end="\n\n")
    with_adjoint = mj.blackbox(fine.margin, gradient=fine.gradient)
    by_adjoint = mj.estimate(with_adjoint, inputs, key=key, max_evaluations=300)
    print(by_adjoint, end="\n\n")
    cheap = mj.blackbox(coarse.margin)
    result = mj.estimate(
        mj.blackbox(fine.margin), inputs, key=key, max_evaluations=200, coarse=cheap
    )
    print(result)
