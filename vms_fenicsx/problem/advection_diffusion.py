"""The steady advection-diffusion-reaction problem."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from vms_fenicsx.exceptions import InputError
from vms_fenicsx.mesh.checks import check_mapping
from vms_fenicsx.mesh.domain import Domain, as_domain
from vms_fenicsx.problem import validation
from vms_fenicsx.problem.coefficients import Coefficient, as_expression
from vms_fenicsx.problem.conditions import (
    Condition,
    Dirichlet,
    Inflow,
    Patch,
    Robin,
    boundary_patches,
)

_FIRST_CHECK_DEGREE = 4


@dataclass(frozen=True, init=False, eq=False, repr=False)
class AdvectionDiffusion:
    """c . grad(phi) - div(kappa grad(phi)) + r phi = f, with boundary conditions.

    A coefficient is a number, a sequence, a UFL expression, a `Constant`, a `Function`, a NumPy
    callable of x, or a dict of these by region. The attributes hold them as UFL expressions.
    To change the problem between solves, change the values of its Constants and Functions.
    """

    domain: Domain
    velocity: Expr
    diffusivity: Expr
    source: Expr
    reaction: Expr
    conservative: bool
    bcs: tuple[Condition, ...]
    _patches: list[Patch]

    def __init__(
        self,
        domain: Domain | Mesh | MeshData,
        *,
        velocity: Coefficient,
        diffusivity: Coefficient,
        bcs: Sequence[Condition],
        source: Coefficient = 0,
        reaction: Coefficient = 0,
        conservative: bool = False,
    ) -> None:
        """State and check the problem. Collective.

        Args:
            domain: A `Domain`, or a DOLFINx `Mesh` or `MeshData`.
            velocity: The vector c; in 1D also a scalar.
            diffusivity: kappa, a positive scalar or a symmetric positive definite tensor.
            bcs: Later conditions win. Facets left out get zero diffusive flux.
            source: f.
            reaction: r.
            conservative: Whether div(c phi) replaces c . grad(phi).

        Raises:
            InputError: Naming the argument at fault.
        """
        domain = as_domain(domain)
        dim = domain.mesh.topology.dim
        if conservative not in (True, False):
            raise InputError(f"`conservative` must be True or False, not {conservative!r}.")
        if isinstance(velocity, int | float) and velocity == 0:
            velocity = (0.0,) * dim
        vars(self).update(
            domain=domain,
            velocity=as_expression(velocity, domain, "velocity", (dim,)),
            diffusivity=as_expression(diffusivity, domain, "diffusivity", (), (dim, dim)),
            source=as_expression(source, domain, "source", ()),
            reaction=as_expression(reaction, domain, "reaction", ()),
            conservative=bool(conservative),
            _patches=boundary_patches(domain, bcs),
            bcs=tuple(bcs) if isinstance(bcs, Sequence) else (bcs,),
        )
        check_mapping(domain.mesh)
        check_finite(self, _FIRST_CHECK_DEGREE)
        check_solvable(self, _FIRST_CHECK_DEGREE)


def patches(problem: AdvectionDiffusion, *kinds: type) -> list[Patch]:
    """The parts of the boundary with these kinds of condition; by default all."""
    return [patch for patch in problem._patches if not kinds or issubclass(patch.kind, kinds)]


def exchange(patch: Patch, velocity: Expr) -> tuple[Expr, Expr]:
    """The coefficient and the ambient value of a Robin condition, or of `Inflow` read as one."""
    if issubclass(patch.kind, Inflow):
        normal = ufl.FacetNormal(patch.ds.ufl_domain())
        return -ufl.dot(velocity, normal), patch.data["value"]
    return patch.data["coefficient"], patch.data["ambient"]


def check_finite(problem: AdvectionDiffusion, degree: int) -> None:
    """Raise an `InputError` naming any data that are NaN or infinite somewhere. Collective."""
    mesh = problem.domain.mesh
    for name in ("velocity", "diffusivity", "source", "reaction"):
        validation.check_finite(getattr(problem, name), name, mesh, degree)
    for patch in patches(problem):
        for name, value in patch.data.items():
            validation.check_finite(value, f"{patch.name} {name}", mesh, degree, patch.owners)


def check_solvable(
    problem: AdvectionDiffusion, degree: int, changed: Collection[Any] | None = None
) -> None:
    """Raise an `InputError` unless the symmetric part is positive definite. Collective.

    Args:
        problem: The problem.
        degree: Of the quadrature at whose points to check.
        changed: If given, skip the checks that involve none of these Constants and Functions.
    """

    def affected(*expressions: Expr) -> bool:
        return changed is None or any(x in changed for x in validation.inputs_of(*expressions))

    mesh = problem.domain.mesh
    if affected(problem.diffusivity):
        validation.check_positive_definite(problem.diffusivity, "diffusivity", mesh, degree)
    held = [patch.owners for patch in patches(problem, Dirichlet)]
    robin = [(exchange(p, problem.velocity)[0], p.owners) for p in patches(problem, Robin, Inflow)]
    if affected(problem.reaction, *(coefficient for coefficient, _ in robin)):
        validation.check_anchored(mesh, degree, held, [*robin, (problem.reaction, None)])
