"""The condensed systems by a Krylov method, with memory linear in the unknowns.

The preconditioner has two levels: incomplete factors on each rank's part of the skeleton, and a
continuous space of degree 1.
"""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.multiscale.embedding import assemble_embedding
from vms_fenicsx.multiscale.linear import LinearSolver, PetscOptions
from vms_fenicsx.multiscale.sparse import Numbering
from vms_fenicsx.strategies.condensed import Condensed
from vms_fenicsx.strategies.protocol import Cost
from vms_fenicsx.strategies.sizes import Sizes, SpaceSize
from vms_fenicsx.strategies.skeleton import Skeleton

_ADVICE = (
    'At a high Péclet number use stabilization="supg". Otherwise use strategy="condensed", or '
    "raise ksp_max_it or ksp_gmres_restart in `petsc_options`."
)
_SETTINGS = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-10,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "pc_mg_distinct_smoothup": None,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
}
del _SETTINGS["pc_mg_distinct_smoothup"]


class Iterative(Condensed):
    """`strategy="iterative"`."""

    @staticmethod
    def skeleton_cost(sizes: Sizes, space: SpaceSize) -> Cost:
        entries = sizes.cells * space.skeleton_per_cell**2
        return Cost(12 * entries + 500 * space.skeleton, 3e-7 * entries + 2e-5 * space.skeleton)

    def linear_solver(
        self, skeleton: Skeleton, options: PetscOptions, *, symmetric: bool
    ) -> LinearSolver:
        prolongation = self._prolongation(skeleton)

        def configure(ksp: Any) -> None:
            pc = ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, prolongation)
            pc.getMGCoarseSolve().setOperators(skeleton.matrix.ptap(prolongation))

        return LinearSolver(skeleton.matrix, options, _SETTINGS, _ADVICE, configure)

    def _prolongation(self, skeleton: Skeleton) -> Any:
        rows = skeleton.numbering
        low, blocks = skeleton.prolongation(self.discretization.formulation)
        # A function that reaches a dof without an unknown would be cut off there.
        reach = np.zeros(low.dofs.shape)
        for cells, block in blocks():
            reach[cells] = np.einsum("cs,csl->cl", rows.cell_rows[cells] < 0, np.abs(block))
        columns = Numbering(low, low.sum_at(low.dofs, reach) == 0, compact=True)
        return assemble_embedding(rows, columns, blocks())
