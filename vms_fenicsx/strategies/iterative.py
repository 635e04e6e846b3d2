"""The condensed systems by GMRES, with a ladder of preconditioners.

The low rungs have two levels, the continuous space of degree 1 and incomplete factors, and memory
linear in the unknowns. The high ones are MUMPS's factors with blocks of low rank.
"""

from functools import cache, partial
from typing import Any

import numpy as np

from vms_fenicsx.assembly.cell_embedding import assemble_embedding
from vms_fenicsx.assembly.cell_matrices import Numbering
from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.linalg.ladder import Ladder, Rung
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.preconditioners import (
    CoarseSpace,
    Preconditioned,
    coarse_space,
    low_rank,
    to_unit_diagonal,
    two_level,
    weak_entry_limit,
)
from vms_fenicsx.memory import available_memory
from vms_fenicsx.progress import progress
from vms_fenicsx.strategies.condensed import Condensed, skeleton_factorization
from vms_fenicsx.strategies.costs import (
    factorizes_coarse_level,
    iteration_seconds,
    iterative_cost,
    low_rank_cost,
)
from vms_fenicsx.strategies.protocol import Cost, SolutionVectors
from vms_fenicsx.strategies.sizes import Sizes, count
from vms_fenicsx.strategies.skeleton import Skeleton

_ADVICE = 'At a high Péclet number use stabilization="supg". '
_IF_STEERED = "Otherwise check `petsc_options`: with no method or ksp_max_it there, more are tried."
_IF_TOO_LARGE = "A stronger preconditioner would need more memory: use that, or fewer unknowns."
_IF_ALL_FAILED = 'Otherwise the problem may be singular; strategy="condensed" will tell.'
_LEAN_ABOVE = 4e9  # Bytes.
_LEAST_PATIENCE, _MOST_PATIENCE, _LAST_PATIENCE = 40, 400, 2000  # Iterations.


class Iterative(Condensed):
    """`strategy="iterative"`."""

    iterates = True

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        super().__init__(discretization, options)
        # The rungs that failed, for the projection and for the fine system. New data skip them.
        self._failed: dict[bool, set[str]] = {True: set(), False: set()}

    @staticmethod
    def cost(sizes: Sizes) -> Cost:
        return iterative_cost(sizes)

    def solve(self) -> SolutionVectors:
        with progress(self.discretization.comm, "Solving iteratively"):
            return super().solve()

    def linear_solver(
        self, skeleton: Skeleton, options: PetscOptions, *, symmetric: bool
    ) -> Ladder:
        discretization, matrix = self.discretization, skeleton.matrix
        sizes = count(discretization.formulation, discretization.quadrature_degree)
        space = sizes.coarse if symmetric else sizes.fine
        scales = to_unit_diagonal(matrix)
        prolongation = self._prolongation(skeleton)

        @cache
        def coarse() -> CoarseSpace | None:
            if prolongation.getSize()[1] == 0:
                return None
            inverse = scales.copy()
            inverse.reciprocal()
            prolongation.diagonalScale(inverse, None)
            factorize = factorizes_coarse_level(sizes, space)
            return coarse_space(matrix, prolongation, sizes.dim, factorize=factorize)

        def incomplete(**kind: Any) -> Preconditioned:
            return two_level(matrix, coarse(), **kind)

        if options.steer_iteration():
            rungs = [Rung("two levels", partial(incomplete, smooth_twice=True), np.inf)]
            advice = _IF_STEERED
        else:
            spare = 0.85 * available_memory(discretization.comm) - iterative_cost(sizes).memory
            rough, accurate = (low_rank_cost(sizes, space, single=x) for x in (True, False))
            worth = rough.seconds / iteration_seconds(space)
            patience = min(max(worth, _LEAST_PATIENCE), _MOST_PATIENCE)
            factors = partial(low_rank, skeleton_factorization(skeleton, symmetric=symmetric))
            drop = weak_entry_limit(matrix)
            lean = rough.memory > min(_LEAN_ABOVE, spare / 2)
            fill = rough.memory > spare or worth > _MOST_PATIENCE
            candidates = [
                (drop > 0, Rung("thinned ILU(0)", partial(incomplete, drop=drop), _LEAST_PATIENCE)),
                (True, Rung("ILU(0)", incomplete, patience)),
                (
                    fill and 45 * space.entries <= spare,
                    Rung("ILU(1)", partial(incomplete, fill=1), patience),
                ),
                (
                    rough.memory <= spare,
                    Rung(
                        "rough factors",
                        partial(factors, single=True, lean=lean),
                        patience,
                        blind=True,
                    ),
                ),
                (
                    accurate.memory <= spare,
                    Rung("accurate factors", partial(factors, single=False), patience),
                ),
            ]
            rungs = [rung for wanted, rung in candidates if wanted]
            rungs[-1] = rungs[-1]._replace(patience=_LAST_PATIENCE)
            advice = _IF_ALL_FAILED if accurate.memory <= spare else _IF_TOO_LARGE
        failed = self._failed[symmetric]
        return Ladder(matrix, scales.array.copy(), rungs, failed, options, _ADVICE + advice)

    def _prolongation(self, skeleton: Skeleton) -> Any:
        rows = skeleton.numbering
        low, blocks = skeleton.prolongation(self.discretization.formulation)
        # A function that reaches a dof without an unknown would be cut off there.
        reach = np.zeros(low.dofs.shape)
        for cells, block in blocks():
            reach[cells] = np.einsum("cs,csl->cl", rows.cell_rows[cells] < 0, np.abs(block))
        columns = Numbering(low, low.sum_at(low.dofs, reach) == 0, compact=True)
        return assemble_embedding(rows, columns, blocks())
