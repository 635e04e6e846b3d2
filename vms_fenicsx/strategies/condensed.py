"""The same answer by the identity: solve on the fine space, then project.

Resolved plus fine scales are the Galerkin solution of degree p + k, and the resolved scales are
its projection. Both systems are condensed, and only their skeletons are factorised.
"""

from typing import NamedTuple

import numpy as np

from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.multiscale.linear import LinearSolver, PetscOptions, factorization
from vms_fenicsx.multiscale.snapshot import Kept
from vms_fenicsx.multiscale.toolbox import Toolbox
from vms_fenicsx.progress import progress
from vms_fenicsx.strategies.hybridization import condense
from vms_fenicsx.strategies.protocol import Cost, Outcome
from vms_fenicsx.strategies.sizes import Sizes, SpaceSize
from vms_fenicsx.strategies.skeleton import Skeleton
from vms_fenicsx.strategies.subdomains import subdomain_solver

_ADVICE = (
    "The problem may be singular, for instance through a negative reaction, or too large for the "
    'memory (use strategy="iterative"); or check `petsc_options`.'
)


class _System(NamedTuple):
    skeleton: Skeleton
    solver: LinearSolver


class Condensed:
    """`strategy="condensed"`."""

    def __init__(self, toolbox: Toolbox) -> None:
        self.discretization, self.options = toolbox.discretization, toolbox.options
        # The user's options are meant for the matrix of the whole skeleton.
        self._split = not self.options.names()
        self.forget()

    def forget(self) -> None:
        """Drop the condensed systems."""
        self._fine: Kept[_System] = Kept()
        self._coarse: Kept[_System] = Kept()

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
            if skeleton.subdomain:
                return subdomain_solver(skeleton.subdomain, skeleton.matrix, settings, _ADVICE)
            return LinearSolver(skeleton.matrix, options, settings, _ADVICE)

    def solve(self) -> Outcome:
        try:
            return self._solve()
        except SolverError:
            if not self.try_harder():
                raise
        self.forget()
        return self._solve()

    def try_harder(self) -> bool:
        """After a failure, switch to a sturdier solver if there is one."""
        # Pivoting cannot cross the border of a subdomain.
        was_split, self._split = self._split, False
        return was_split and self.discretization.comm.size > 1

    def _solve(self) -> Outcome:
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
        return Outcome(resolved, total, fine.solver.iterations, fine.solver.residual)

    def _fine_system(self) -> _System:
        discretization = self.discretization
        form = discretization.operators.symmetric + discretization.operators.remainder
        fixed = discretization.fine_constraints.fixed
        with discretization.stopwatch("condensation"):
            skeleton = condense(
                discretization.formulation,
                form,
                discretization.fine,
                fixed,
                any_load=False,
                split=self._split,
            )
        with discretization.stopwatch("factorization"):
            return _System(skeleton, self.linear_solver(skeleton, self.options, symmetric=False))

    def _coarse_system(self) -> _System:
        discretization = self.discretization
        form, fixed = discretization.operators.norm, discretization.coarse_constraints.fixed
        skeleton = condense(
            discretization.formulation,
            form,
            discretization.coarse,
            fixed,
            any_load=True,
            split=self._split,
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
