"""`Solver.greens`: the paper's operators, for experiments."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from vms_fenicsx.cellwise import Space
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.formulations.base import Formulation
from vms_fenicsx.multiscale.dense import dense_matrix
from vms_fenicsx.multiscale.linear import matrix_free
from vms_fenicsx.multiscale.toolbox import Toolbox
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.problem.coefficients import Coefficient
from vms_fenicsx.results.fields import Field
from vms_fenicsx.solver.loads import as_source, assemble_load, point_load
from vms_fenicsx.strategies.assembled import MAX_FINE_UNKNOWNS

type Action = Callable[[Toolbox, np.ndarray], np.ndarray]


def _shell(toolbox: Toolbox, rows: Space, action: Action, *, symmetric: bool = False) -> Any:
    sizes = [(space.owned, space.global_size) for space in (rows, toolbox.discretization.fine)]
    return matrix_free(rows.comm, sizes[0], sizes[1], partial(action, toolbox), symmetric=symmetric)


def _field(formulation: Formulation, space: Space, owned: np.ndarray, flux: bool) -> Expr:
    layout = formulation.fields().get("_flux" if flux else "")
    if layout is None:
        raise InputError('`flux` needs formulation="mixed". Take ufl.grad of the result instead.')
    function = space.function(space.with_ghosts(owned), sub_element=layout.sub_element)
    return Field(function, layout.piola).expression


class GreensOperator:
    """A linear operator on loads of the fine space. Everything here is collective."""

    def __init__(
        self, toolbox: Callable[[], Toolbox], action: Action, *, gives_load: bool = False
    ) -> None:
        self._toolbox, self._action, self._gives_load = toolbox, action, gives_load

    def __call__(self, load: Coefficient, *, flux: bool = False) -> Any:
        """Apply it.

        Args:
            load: A source, given like any coefficient; a linear UFL form on `fine_space`; or an
                assembled `PETSc.Vec`.
            flux: In the mixed formulation, return the flux and not the scalar.

        Returns:
            A `Function` (of sigma: the source that has the resulting load), or for a `Vec` a `Vec`.
        """
        toolbox = self._toolbox()
        if not isinstance(load, PETSc.Vec):
            return self._as_field(toolbox, assemble_load(toolbox.discretization, load), flux)
        fine = toolbox.discretization.fine
        if anywhere(fine.comm, load.getLocalSize() != fine.owned):
            raise InputError("`load` must be a vector of the solver's `fine_space`.")
        result = load.duplicate()
        result.array[:] = self._action(toolbox, load.array_r.copy())
        return result

    def kernel(self, point: ArrayLike, *, flux: bool = False, component: int = 0) -> Any:
        """The response to a unit source at `point`, as a `Function` of the first argument.

        Args:
            point: The source point s.
            flux: In the mixed formulation, return the flux and not the scalar.
            component: For a vector unknown, the direction of the source.
        """
        toolbox = self._toolbox()
        return self._as_field(toolbox, point_load(toolbox.discretization, point, component), flux)

    def matrix(self, *, dense: bool = False) -> Any:
        """The operator as a `PETSc.Mat` on `fine_space`: matrix-free, unless `dense`."""
        toolbox = self._toolbox()
        fine = toolbox.discretization.fine
        if not dense:
            return _shell(toolbox, fine, self._action, symmetric=not self._gives_load)
        if fine.global_size > MAX_FINE_UNKNOWNS:
            raise InputError(
                f"A `dense` operator takes at most {MAX_FINE_UNKNOWNS:,} fine unknowns, not "
                f"{fine.global_size:,}. Use the matrix-free one."
            )
        return dense_matrix(
            fine.comm, fine.owned, fine.owned, partial(self._action, toolbox), "the operator"
        )

    def _as_field(self, toolbox: Toolbox, load: np.ndarray, flux: bool) -> Expr:
        discretization, values = toolbox.discretization, self._action(toolbox, load)
        if self._gives_load:
            values = as_source(toolbox, values)
        return _field(discretization.formulation, discretization.fine, values, flux)


def _sigma(toolbox: Toolbox, load: np.ndarray) -> np.ndarray:
    closure = toolbox.closure()
    if load.ndim > 1:
        return closure.sigma(load)
    return closure.sigma_by_iteration(load, toolbox.options.inner("sigma_"))


class Greens:
    """The operators of the paper, on the solver's spaces. Everything here is collective.

    They factorise symmetric matrices only. Dofs that essential data fix count as zero.

    Attributes:
        classic: G, the inverse of the symmetric part.
        fine_scale: G', whose results have no part in the coarse space.
        sigma: The Suyash-Greens' operator inv(I + C G') C G', applied by GMRES.
    """

    def __init__(self, toolbox: Callable[[], Toolbox]) -> None:
        self._toolbox = toolbox
        self.classic = GreensOperator(toolbox, lambda tools, x: tools.inverses().classic(x))
        self.fine_scale = GreensOperator(toolbox, lambda tools, x: tools.inverses().fine_scale(x))
        self.sigma = GreensOperator(toolbox, _sigma, gives_load=True)

    @property
    def symmetric(self) -> Any:
        """A, as a sparse `PETSc.Mat` with a unit diagonal at fixed dofs."""
        return self._toolbox().inverses().symmetric

    @property
    def remainder(self) -> Any:
        """C, as a sparse `PETSc.Mat`."""
        return self._toolbox().closure().remainder

    @property
    def embedding(self) -> Any:
        """E, as a sparse `PETSc.Mat` from the coarse space to the fine one."""
        return self._toolbox().inverses().embedding

    @property
    def projector(self) -> Any:
        """P, as a matrix-free `PETSc.Mat` from the fine space to the coarse one."""
        toolbox = self._toolbox()
        return _shell(
            toolbox, toolbox.discretization.coarse, lambda tools, x: tools.inverses().project(x)
        )

    def dual_basis(self, dof: int) -> Any:
        """The `Function` mu of `coarse_space` whose product with basis function j is delta(dof, j).

        The product is the projector's, so coefficient `dof` of a projection is that with mu.

        Args:
            dof: A global dof number that no essential data fix.
        """
        toolbox = self._toolbox()
        inverses, coarse = toolbox.inverses(), toolbox.discretization.coarse
        numbers = inverses.coarse.first + inverses.coarse.dofs
        unit = (
            (numbers == dof) & inverses.coarse.active[: coarse.owned]
            if isinstance(dof, Integral)
            else numbers < 0
        )
        if not anywhere(coarse.comm, unit.any()):
            raise InputError(
                f"`dof` must be a free dof of the coarse space, below {coarse.global_size}, "
                f"not {dof!r}."
            )
        return coarse.function(coarse.with_ghosts(inverses.coarse_inverse(unit.astype(float))))
