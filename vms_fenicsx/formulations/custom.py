"""The formulation of a `VariationalProblem`: the user's own forms."""

from typing import Any

import ufl
from ufl.core.expr import Expr

from vms_fenicsx.cellwise import Element
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.formulations.base import Essential, Form, Formulation
from vms_fenicsx.problem.conditions import Dirichlet, boundary_patches
from vms_fenicsx.problem.variational import VariationalProblem


class Custom(Formulation):
    """Passes the user's callables on."""

    name = "custom"

    def __init__(self, problem: VariationalProblem, degree: int, enrichment: int) -> None:
        super().__init__(problem.domain, degree, enrichment)
        self.problem = problem
        shape = ufl.FunctionSpace(self.mesh.ufl_domain(), self.element(degree)).value_shape
        self._patches = boundary_patches(self.domain, problem.bcs, shape)

    def element(self, degree: int) -> Element:
        element = self.problem.element(degree)
        if getattr(element, "cell_type", None) != self.mesh.basix_cell():
            raise InputError(
                f"`element` must return a basix.ufl element on {self.mesh.basix_cell().name} cells."
            )
        return element

    def symmetric(self, u: Expr, v: Expr) -> Form:
        return checked_form(self.problem.symmetric(u, v), "symmetric", u, v)

    def remainder(self, u: Expr, v: Expr) -> Form:
        return checked_form(self.problem.remainder(u, v), "remainder", u, v)

    def load(self, v: Expr) -> Form:
        return checked_form(self.problem.load(v), "load", v)

    def essential(self, unknown: Expr | None = None) -> list[Essential]:
        return [
            Essential(patch.owners, patch.data["value"] if unknown is None else unknown)
            for patch in self._patches
            if issubclass(patch.kind, Dirichlet)
        ]


def checked_form(form: Any, name: str, *operands: Expr) -> Form:
    """A user's form, if it holds just the test and trial functions among `operands`."""
    if form is None or (isinstance(form, int | float) and form == 0):
        return 0
    if not isinstance(form, ufl.Form):
        raise InputError(f"`{name}` must return a UFL form: multiply the integrand by ufl.dx.")
    expected = {a for operand in operands for a in ufl.algorithms.extract_arguments(operand)}
    for integral in form.integrals():
        if set(ufl.algorithms.extract_arguments(integral)) != expected:
            raise InputError(f"Every term of `{name}` must hold just the functions it is given.")
    return form
