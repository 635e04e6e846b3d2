"""The same answer by the identity: solve on the fine space, then project.

Resolved plus fine scales are the Galerkin solution of degree p + k, and the resolved scales are
its projection. Both systems are condensed, and only their skeletons are factorised.
"""

from typing import NamedTuple

import numpy as np

from vms_fenicsx.assembly.discretization import Discretization
from vms_fenicsx.caching import Cached
from vms_fenicsx.linalg.options import PetscOptions, factorization
from vms_fenicsx.linalg.solvers import LinearSolver
from vms_fenicsx.progress import progress
from vms_fenicsx.strategies.hybridization import condense
from vms_fenicsx.strategies.protocol import Cost, SolutionVectors
from vms_fenicsx.strategies.sizes import Sizes, SpaceSize
from vms_fenicsx.strategies.skeleton import Skeleton

_ADVICE = (
    "The problem may be singular, for instance through a negative reaction, or too large for the "
    'memory (use strategy="iterative"); or check `petsc_options`.'
)


class _System(NamedTuple):
    skeleton: Skeleton
    solver: LinearSolver


class Condensed:
    """`strategy="condensed"`."""

    def __init__(self, discretization: Discretization, options: PetscOptions) -> None:
        self.discretization, self.options = discretization, options
        self.forget()

    def forget(self) -> None:
        """Drop the condensed systems."""
        self._fine: Cached[_System] = Cached()
        self._coarse: Cached[_System] = Cached()

    @classmethod
    def cost(cls, sizes: Sizes) -> Cost:
        spaces = {sizes.fine, sizes.coarse}
        costs = [f(sizes, space) for space in spaces for f in (_cell_cost, cls.skeleton_cost)]
        return Cost(sum(cost.memory for cost in costs), sum(cost.seconds for cost in costs))

    @staticmethod
    def skeleton_cost(sizes: Sizes, space: SpaceSize) -> Cost:
        """Nested dissection's fill and work, from the unknowns on the largest separator."""
        if sizes.dim == 1:
            return Cost(200 * space.skeleton, 1e-6 * space.skeleton)
        pieces = sizes.slenderness**sizes.dim  # So many squares or cubes, end to end.
        cells = max(1.0, sizes.cells / pieces)
        separator = space.skeleton / pieces / (sizes.dim * cells ** (1 / sizes.dim))
        fill, work = (5 * np.log2(4 * cells), 25) if sizes.dim == 2 else (25, 12)
        fill *= 1 + np.log2(min(sizes.ranks, 16)) / 4  # Ranks hold copies of shared fronts.
        return Cost(10 * pieces * fill * separator**2, 4e-11 * pieces * work * separator**3)

    def linear_solver(
        self, skeleton: Skeleton, options: PetscOptions, *, symmetric: bool
    ) -> LinearSolver:
        """The solver for a skeleton's matrix. Collective."""
        settings = factorization(skeleton.space.mesh.topology.dim, symmetric=symmetric)
        # A skeleton has a full diagonal: no need to search for one, and it serves as the scaling.
        settings |= {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 1}
        large = skeleton.numbering.sizes[1] > 10**5
        with progress(skeleton.space.comm, "Factorising the skeleton", expect_long=large):
            return LinearSolver(skeleton.matrix, options, settings, _ADVICE)

    def solve(self) -> SolutionVectors:
        discretization = self.discretization
        forms, data, stopwatch = (
            discretization.operators,
            discretization.data,
            discretization.stopwatch,
        )
        fine = self._fine.get(self._fine_system, forms.symmetric, forms.remainder)
        with stopwatch("solve"):
            resolved = total = fine.skeleton.solve(data.load, data.fine_values, fine.solver.solve)
        if discretization.fine is not discretization.coarse:
            with stopwatch("projection"):
                coarse = self._coarse.get(self._coarse_system, forms.norm)
                load = discretization.projection_load(total)
                resolved = coarse.skeleton.solve(load, data.coarse_values, coarse.solver.solve)
        return SolutionVectors(resolved, total, fine.solver.iterations, fine.solver.residual)

    def _fine_system(self) -> _System:
        discretization = self.discretization
        form = discretization.operators.symmetric + discretization.operators.remainder
        fixed = discretization.fine_constraints.fixed
        with discretization.stopwatch("condensation"):
            skeleton = condense(
                discretization.formulation, form, discretization.fine, fixed, any_load=False
            )
        with discretization.stopwatch("factorization"):
            return _System(skeleton, self.linear_solver(skeleton, self.options, symmetric=False))

    def _coarse_system(self) -> _System:
        discretization = self.discretization
        form, fixed = discretization.operators.norm, discretization.coarse_constraints.fixed
        skeleton = condense(
            discretization.formulation, form, discretization.coarse, fixed, any_load=True
        )
        options = self.options.inner("projection_")
        return _System(skeleton, self.linear_solver(skeleton, options, symmetric=True))


def _cell_cost(sizes: Sizes, space: SpaceSize) -> Cost:
    """The cells' factors and coefficients, and the skeleton's matrix."""
    whole, outer = space.per_cell, space.skeleton_per_cell
    kept = whole * (outer + whole / (sizes.dim + 1)) if sizes.hybridize else whole**2 - outer**2
    per_cell = 8 * (kept + 12 * whole + 3 * sizes.dim * sizes.points) + 12 * outer**2
    seconds = 1e-10 * whole**3 + 2e-8 * outer**2 + 1e-7 * sizes.points
    return Cost(sizes.cells * per_cell + 400 * whole * sizes.points, sizes.cells * seconds)
