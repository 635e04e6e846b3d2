"""The condensed systems by a Krylov method, with memory linear in the unknowns.

The preconditioner has two levels: overlapping Schwarz with ILU(0) on each rank's part of the
skeleton, and the continuous space of degree 1, under MUMPS while that is small and else GAMG.
"""

import logging
from typing import Any

import numpy as np

from vms_fenicsx.assembly.cell_embedding import assemble_embedding
from vms_fenicsx.assembly.cell_matrices import Numbering
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.solvers import LinearSolver
from vms_fenicsx.progress import progress
from vms_fenicsx.strategies.condensed import Condensed
from vms_fenicsx.strategies.protocol import Cost, SolutionVectors
from vms_fenicsx.strategies.sizes import Sizes, SpaceSize
from vms_fenicsx.strategies.skeleton import Skeleton

_ADVICE = (
    'At a high Péclet number use stabilization="supg". Otherwise use strategy="condensed", or '
    "raise ksp_max_it or ksp_gmres_restart in `petsc_options`."
)
_KRYLOV = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",  # So that the tolerance is on the true residual.
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
_LARGEST_FACTORIZED = 20_000
_FACTORIZED = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_MULTIGRID = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "asm",
}
# Unstabilised advection has next to no diagonal, and defeats incomplete factors and coarse spaces.
_EXACT_SUBDOMAINS = {
    "ksp_gmres_restart": 500,
    "ksp_max_it": 2000,
    "pc_type": "asm",
    "pc_asm_overlap": 2,
    "sub_pc_type": "lu",
    "sub_pc_factor_mat_solver_type": "mumps",
    "sub_mat_mumps_icntl_14": 200,
}
_log = logging.getLogger(__name__)


class Iterative(Condensed):
    """`strategy="iterative"`."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        super().__init__(discretization, options)
        self._exact_subdomains = False

    @staticmethod
    def skeleton_cost(sizes: Sizes, space: SpaceSize) -> Cost:
        entries = sizes.cells * space.skeleton_per_cell**2
        return Cost(12 * entries + 500 * space.skeleton, 3e-7 * entries + 2e-5 * space.skeleton)

    def solve(self) -> SolutionVectors:
        with progress(self.discretization.comm, "Solving iteratively"):
            try:
                return super().solve()
            except SolverError:
                if not self._try_harder():
                    raise
            self.forget()
            return super().solve()

    def _try_harder(self) -> bool:
        # Exact factors are nearly linear in memory in 2D, but not in 3D.
        mesh = self.discretization.fine.mesh
        if mesh.topology.dim == 3 or self._exact_subdomains or self.options.steer_iteration():
            return False
        if mesh.comm.rank == 0:
            _log.warning("GMRES stalled with ILU, and starts again with exact subdomain solves.")
        self._exact_subdomains = True
        return True

    def linear_solver(
        self, skeleton: Skeleton, options: PetscOptions, *, symmetric: bool
    ) -> LinearSolver:
        matrix = skeleton.matrix
        krylov = _KRYLOV | {"ksp_rtol": _tolerance(matrix)}
        if self._exact_subdomains:
            return LinearSolver(matrix, options, krylov | _EXACT_SUBDOMAINS, _ADVICE)
        prolongation = self._prolongation(skeleton)
        unknowns = prolongation.getSize()[1]
        # Schwarz copies its part of the matrix, which on one rank is all of it for nothing.
        schwarz = "asm" if matrix.comm.size > 1 else "bjacobi"
        if unknowns == 0:
            return LinearSolver(matrix, options, krylov | {"pc_type": schwarz}, _ADVICE)
        coarse = _FACTORIZED if unknowns <= _LARGEST_FACTORIZED else _MULTIGRID
        settings = {
            **krylov,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": schwarz,
            "mg_coarse_ksp_type": "preonly",
            **{f"mg_coarse_{key}": value for key, value in coarse.items()},
        }
        if schwarz == "asm":
            settings["mg_levels_sub_pc_factor_in_place"] = True

        def configure(ksp: Any) -> None:
            galerkin = matrix.ptap(prolongation)
            # The multipliers of degree 0 cannot see a chequerboard, which may then have no energy.
            galerkin.setDiagonal(galerkin.getDiagonal() * (1 + 1e-10))
            pc = ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, prolongation)
            pc.getMGCoarseSolve().setOperators(galerkin.copy())  # A copy holds no work arrays.

        return LinearSolver(matrix, options, settings, _ADVICE, configure)

    def _prolongation(self, skeleton: Skeleton) -> Any:
        rows = skeleton.numbering
        low, blocks = skeleton.prolongation(self.discretization.formulation)
        # A function that reaches a dof without an unknown would be cut off there.
        reach = np.zeros(low.dofs.shape)
        for cells, block in blocks():
            reach[cells] = np.einsum("cs,csl->cl", rows.cell_rows[cells] < 0, np.abs(block))
        columns = Numbering(low, low.sum_at(low.dofs, reach) == 0, compact=True)
        return assemble_embedding(rows, columns, blocks())


def _tolerance(matrix: Any) -> float:
    """1e-10, or less where a contrast lets the strong rows drown the weak in the residual."""
    diagonal = matrix.getDiagonal()
    diagonal.abs()
    least, greatest = diagonal.min()[1], diagonal.max()[1]
    return float(np.clip(1e-7 * least / greatest, 1e-13, 1e-10)) if greatest > 0 else 1e-10
