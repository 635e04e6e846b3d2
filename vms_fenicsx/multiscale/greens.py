"""The Green's operators of the symmetric part, and the projector that goes with them.

    P  = inv(Q E) Q,  with Q = E' M for the projector's matrix M
    G  = inv(A)
    G' = G - G P' inv(P G P') P G,  which for M = A is  G - E inv(E' A E) E'

All act on the owned rows of a vector or of some columns, in DOLFINx's numbering. They ignore
entries at dofs that essential data fix, and return zero there.
"""

from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.multiscale.discretization import Discretization
from vms_fenicsx.multiscale.embedding import assemble_embedding, embedding_blocks
from vms_fenicsx.multiscale.linear import LinearSolver, PetscOptions, factorization, multiply, norm
from vms_fenicsx.multiscale.sparse import Numbering, assemble, assemble_form

_ADVICE = "The symmetric part or the projector's form may be singular; or check `petsc_options`."


class SymmetricInverses:
    """Sparse factorisations of symmetric matrices only. Collective."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self._operators, self._options = discretization.operators, options
        self._optimal = discretization.optimal
        fine, coarse = discretization.fine, discretization.coarse
        self._settings = factorization(fine.mesh.topology.dim, symmetric=True)
        self.fine = Numbering(fine, ~discretization.fine_constraints.fixed)
        self.coarse = Numbering(coarse, ~discretization.coarse_constraints.fixed)
        self.symmetric = assemble_form(
            self._operators.symmetric, self.fine, self.fine, unit_diagonal=True
        )
        blocks = embedding_blocks(discretization.embedding, self.fine, coarse)
        self.embedding = assemble_embedding(self.fine, self.coarse, blocks)
        self.restriction = self.embedding.transpose(PETSc.Mat())
        self.has_fine_scales = fine is not coarse

    def classic(self, load: np.ndarray) -> np.ndarray:
        """G."""
        return self._symmetric_solver.solve(_free(self.fine, load))

    def fine_scale(self, load: np.ndarray) -> np.ndarray:
        """G'."""
        if not self.has_fine_scales:
            return np.zeros_like(load)
        if self._optimal:
            resolved = self.coarse_inverse(multiply(self.restriction, load))
            return self.classic(load) - multiply(self.embedding, resolved)
        # The same as the paper's formula, with inv(P G P') left inside a sparse saddle point.
        multipliers = np.zeros((len(self.coarse.dofs), *load.shape[1:]))
        padded = np.concatenate([_free(self.fine, load), multipliers])
        return self._constrained_solver.solve(padded)[: len(load)]

    def project(self, values: np.ndarray) -> np.ndarray:
        """P."""
        return self.coarse_inverse(multiply(self.constraint, values))

    def coarse_inverse(self, load: np.ndarray) -> np.ndarray:
        """inv(E' M E), whose columns are the dual basis functions."""
        return self._coarse_solver.solve(_free(self.coarse, load))

    @cached_property
    def constraint(self) -> Any:
        """Q, whose null space is the fine scales."""
        return assemble_form(self._operators.norm + self._operators.weak, self.coarse, self.fine)

    @cached_property
    def _symmetric_solver(self) -> LinearSolver:
        return LinearSolver(self.symmetric, self._options, self._settings, _ADVICE)

    @cached_property
    def _coarse_solver(self) -> LinearSolver:
        matrix = assemble_form(self._operators.norm, self.coarse, self.coarse, unit_diagonal=True)
        return LinearSolver(matrix, self._options.inner("projection_"), self._settings, _ADVICE)

    @cached_property
    def _constrained_solver(self) -> LinearSolver:
        # Constraints of the size of A keep the pivoting independent of the units.
        diagonal = _free(self.fine, self.symmetric.getDiagonal().array)
        constraint = self.constraint.copy()
        constraint.scale((norm(self.fine.space.comm, diagonal) or 1.0) / (constraint.norm() or 1.0))
        idle = assemble(self.coarse, self.coarse, [], unit_diagonal=True)
        blocks = [[self.symmetric, constraint.transpose(PETSc.Mat())], [constraint, idle]]
        saddle = PETSc.Mat().createNest(blocks, comm=self.symmetric.comm).convert("aij")
        return LinearSolver(saddle, self._options, self._settings, _ADVICE)


def _free(numbering: Numbering, values: np.ndarray) -> np.ndarray:
    return (values.T * numbering.active[numbering.dofs]).T
