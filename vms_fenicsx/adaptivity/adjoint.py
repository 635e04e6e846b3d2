"""The adjoint problem, whose solution says how much an error in each place changes a number.

It is advection-diffusion against the flow, so every formulation and strategy solves it:

    -div(m c z) - div(kappa grad(z)) + r z = load        conservative: -m c . grad(z)
    kappa grad(z) . n + (beta + m c . n) z = load        where phi has a Robin coefficient beta
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from vms_fenicsx.cellwise import cell_facets
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.mesh.geometry import bounding_box
from vms_fenicsx.parallel import anywhere
from vms_fenicsx.problem.advection_diffusion import (
    AdvectionDiffusion,
    exchange,
    flow,
    interior_patches,
    patches,
    revolution,
)
from vms_fenicsx.problem.coefficients import Coefficient
from vms_fenicsx.problem.conditions import Condition, Dirichlet, Neumann, Robin

_LEAST_BIOT_NUMBER = 1e-9


@dataclass(frozen=True)
class Load:
    """What drives the adjoint problem.

    Attributes:
        source: In the cells.
        point: Of a unit point source.
        facets: The owned exterior facets to which the next two apply.
        value: What z is held at, or tends to.
        flux: A source on those that hold no Dirichlet data.
    """

    source: Coefficient = 0.0
    point: np.ndarray | None = None
    facets: np.ndarray | tuple[()] = ()
    value: float = 0.0
    flux: float = 0.0


def adjoint_problem(problem: AdvectionDiffusion, load: Load) -> AdvectionDiffusion:
    """The adjoint of a problem, on the same mesh. Collective."""
    domain, mesh = problem.domain, problem.domain.mesh
    normal, of_cell = ufl.FacetNormal(mesh), cell_facets(mesh)
    regions, groups = domain.groups()
    conditions: list[Condition] = [
        Dirichlet(0.0, bc.on, region=bc.region)
        for bc in (problem.bcs[patch.order] for patch in interior_patches(problem))
        if isinstance(bc, Dirichlet)
    ]
    for patch in patches(problem):
        facets = of_cell[tuple(patch.owners.T)]
        facets = facets[~revolution(problem).on_axis(facets)]
        coefficient = ufl.dot(flow(problem), normal)
        if not issubclass(patch.kind, Dirichlet | Neumann):
            coefficient += exchange(patch, flow(problem), normal)[0]
        for loaded in (False, True):
            chosen = facets[np.isin(facets, load.facets) == loaded]
            if not anywhere(mesh.comm, len(chosen)):
                continue
            tag = max([0, *groups]) + 1
            groups[tag], value = chosen, fem.Constant(mesh, loaded * load.value)
            if issubclass(patch.kind, Dirichlet):
                conditions.append(Dirichlet(value, tag))
            elif loaded and load.flux:
                nonzero = _nonzero(problem, coefficient)
                conditions.append(Robin(nonzero, value + load.flux / nonzero, tag))
            else:
                conditions.append(Robin(coefficient, value, tag))
    return AdvectionDiffusion(
        Domain(mesh, regions, groups, domain.boundaries, domain.regions),
        velocity=-flow(problem),
        diffusivity=problem.diffusivity,
        reaction=problem.reaction,
        conservative=not problem.conservative,
        axisymmetric=problem.axisymmetric,
        source=load.source,
        point_sources=[] if load.point is None else [(load.point, 1.0)],
        bcs=conditions,
    )


def _nonzero(problem: AdvectionDiffusion, coefficient: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """A Robin coefficient, kept just far enough from zero to carry a flux as its ambient value."""
    kappa = problem.diffusivity
    length = float(np.ptp(bounding_box(problem.domain.mesh), axis=0).max())
    least = _LEAST_BIOT_NUMBER * (ufl.tr(kappa) if kappa.ufl_shape else kappa) / length
    return ufl.conditional(ufl.lt(abs(coefficient), least), least, coefficient)
