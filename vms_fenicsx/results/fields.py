"""One field of a solution."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem


@dataclass(frozen=True, eq=False)
class Field:
    """A finite element function, and how to read it.

    Attributes:
        function: The coefficients and their space.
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
