"""The linear problem that a small change of a nonlinear solution obeys, for its adjoint."""

from dataclasses import replace

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from vms_fenicsx.problem.advection_diffusion import (
    AdvectionDiffusion,
    exchange,
    flow,
    revolution,
    rewritten,
)
from vms_fenicsx.problem.coefficients import differentiable
from vms_fenicsx.problem.conditions import Dirichlet, Neumann, Patch, Robin
from vms_fenicsx.problem.unknown import at_value, unknowns_in


def tangent_problem(problem: AdvectionDiffusion, total: Expr) -> AdvectionDiffusion:
    """Its operator, with no meaningful data on the right. grad(phi) in the data stays fixed."""
    phi, gradient = ufl.variable(total), ufl.grad(total)
    normal, carrier = ufl.FacetNormal(problem.domain.mesh), flow(problem)

    def held(data: Expr) -> Expr:
        return at_value(data, total, gradient)

    def slope(data: Expr) -> Expr:
        return expand_derivatives(ufl.diff(differentiable(at_value(data, phi, gradient)), phi))

    # A conductivity that follows phi acts on the change as a flow does.
    drift = -slope(problem.diffusivity) * gradient

    def condition(patch: Patch) -> Patch:
        if issubclass(patch.kind, Dirichlet):
            return patch
        if issubclass(patch.kind, Neumann):
            inflow = patch.data["flux"]
        else:
            coefficient, ambient = exchange(patch, carrier, normal)
            inflow = coefficient * (ambient - phi)
        data = {"coefficient": -slope(inflow) - ufl.dot(drift, normal), "ambient": ufl.zero()}
        return replace(patch, kind=Robin, data=data)

    tangent, conservative = rewritten(problem, held, condition), problem.conservative
    velocity, rate = held(carrier), slope(problem.reaction * phi - problem.source)
    if conservative:
        velocity = slope(carrier * phi)
    else:
        rate += ufl.dot(slope(carrier), gradient)
        if conservative := bool(unknowns_in(problem.diffusivity)):
            rate -= revolution(problem).div(velocity)
    vars(tangent).update(_flow=velocity + drift, reaction=rate, conservative=conservative)
    return tangent
