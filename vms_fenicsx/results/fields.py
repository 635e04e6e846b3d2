"""The fields of a solution."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from vms_fenicsx.cellwise import update_ghosts
from vms_fenicsx.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Field:
    """A finite element function, and how to read it.

    Attributes:
        function: The coefficients and their space. Only for writing, it may be any expression.
        piola: Whether the field is `function / |det J|`, the paper's scalar on curved cells.
    """

    function: fem.Function
    piola: bool = False

    @cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """The field in UFL: the function itself, unless `piola`."""
        if not self.piola:
            return self.function
        return self.function / abs(ufl.JacobianDeterminant(self.function.function_space.mesh))


def as_expression(field: object, mesh: Mesh, argument: str) -> ufl.core.expr.Expr:
    """A `Field`, a `Function`, a UFL expression or a number, as one on `mesh`. Collective."""
    if isinstance(field, Field):
        field = field.expression
    if isinstance(field, Real):
        field = ufl.as_ufl(float(field))
    if not isinstance(field, ufl.core.expr.Expr) or field.ufl_free_indices:
        raise InputError(
            f"{argument} must be a Function or a UFL expression, such as solution.resolved, "
            f"not a {type(field).__name__}."
        )
    if any(other != mesh.ufl_domain() for other in ufl.domain.extract_domains(field)):
        raise InputError(f"{argument} lives on another mesh. Build it on the mesh of this domain.")
    update_ghosts(ufl.algorithms.extract_coefficients(field))
    return field
