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

from vms_fenicsx.assembly.cell_embedding import assemble_embedding, embedding_blocks
from vms_fenicsx.assembly.cell_matrices import Numbering, assemble, assemble_form
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.products import multiply
from vms_fenicsx.linalg.scaling import (
    ScaledFactorization,
    inverse_root,
    row_sizes,
    scale_rows,
    unit_scales,
)


class GreensOperators:
    """Sparse factorisations of symmetric matrices only. Collective."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self._operators, self._options = discretization.operators, options
        self._optimal = discretization.optimal
        fine, coarse = discretization.fine, discretization.coarse
        self._dim = fine.mesh.topology.dim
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
    def scales(self) -> np.ndarray:
        """What makes the fine rows of a load comparable, though their units differ."""
        return unit_scales(self.symmetric)

    @cached_property
    def _symmetric_solver(self) -> ScaledFactorization:
        return ScaledFactorization(self.symmetric, self.scales, self._options, self._dim)

    @cached_property
    def _coarse_solver(self) -> ScaledFactorization:
        matrix = assemble_form(self._operators.norm, self.coarse, self.coarse, unit_diagonal=True)
        options = self._options.inner("projection_")
        return ScaledFactorization(matrix, unit_scales(matrix), options, self._dim)

    @cached_property
    def _constrained_solver(self) -> ScaledFactorization:
        idle = assemble(self.coarse, self.coarse, [], unit_diagonal=True)
        blocks = [[self.symmetric, self.constraint.transpose(PETSc.Mat())], [self.constraint, idle]]
        saddle = PETSc.Mat().createNest(blocks, comm=self.symmetric.comm).convert("aij")
        scales = np.concatenate(
            [self.scales, inverse_root(row_sizes(self.constraint, self.scales))]
        )
        return ScaledFactorization(saddle, scales, self._options, self._dim)


def _free(numbering: Numbering, values: np.ndarray) -> np.ndarray:
    return scale_rows(numbering.active[numbering.dofs], values)
