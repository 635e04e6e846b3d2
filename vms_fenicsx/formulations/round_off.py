"""Keeping round-off small, and foreseeing where it will not be."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.parallel import together
from vms_fenicsx.problem.advection_diffusion import (
    AdvectionDiffusion,
    exchange,
    flow,
    interior_patches,
    patches,
)
from vms_fenicsx.problem.coefficients import is_zero
from vms_fenicsx.problem.conditions import Dirichlet, Inflow, Robin
from vms_fenicsx.problem.validation import inputs_of


class Anchors:
    """The conditions that tie phi to a value, and how firmly. Collective.

    Attributes:
        inputs: The Constants and Functions that `survey` depends on.
    """

    def __init__(self, problem: AdvectionDiffusion, kappa: Expr, length: float) -> None:
        self._problem, mesh = problem, problem.domain.mesh
        normal = ufl.FacetNormal(mesh)
        conductivity = ufl.dot(normal, kappa * normal)
        ties = [(conductivity, p.data["value"], p.owners) for p in patches(problem, Dirichlet)]
        for patch in patches(problem, Robin, Inflow):
            beta, ambient = exchange(patch, flow(problem), normal)
            ties.append(
                (
                    ufl.min_value(ufl.max_value(beta, 0) * length, conductivity),
                    ambient,
                    patch.owners,
                )
            )
        for held in interior_patches(problem):
            ties.append((ufl.tr(kappa), held.value, np.maximum(held.owners, 0)))
        pairs = [ufl.as_vector([weight, value]) for weight, value, _ in ties]
        self._samplers = [
            (cellwise.Sampler(pair, mesh), tie[2]) for pair, tie in zip(pairs, ties, strict=True)
        ]
        self.inputs = inputs_of(*pairs)

    def survey(self) -> tuple[float, float]:
        """The level of the solution, and the greatest conductivity that ties it there.

        The level is the mean of the boundary values, weighted by conductivity. The unknown is phi
        less the level. So a solve in kelvin is the very solve in Celsius, and the tiny gradients
        in a good conductor keep their digits.
        """
        comm = self._problem.domain.mesh.comm
        with together(comm):
            parts = [
                sampler.on_facets(owners, 1).reshape(-1, 2) for sampler, owners in self._samplers
            ]
        samples = np.concatenate([np.empty((0, 2)), *parts])
        weights, values = samples[np.isfinite(samples).all(axis=1)].T
        total, moment = comm.allreduce(np.array([weights.sum(), weights @ values]))
        level = float(moment / total) if total > 0 else 0.0
        # One more pass makes the level of equal values that very value.
        level += comm.allreduce(float(weights @ (values - level))) / (total or 1.0)
        return level, comm.allreduce(weights.max(initial=0.0), op=MPI.MAX)


def decays_to_zero(problem: AdvectionDiffusion) -> bool:
    """Whether zero is the natural level, from which the tail of a decay keeps its digits."""
    return is_zero(problem.source) and not is_zero(problem.reaction)


def condition_estimate(
    problem: AdvectionDiffusion, kappa: Expr, metric: Expr, length: float, degree: int, tie: float
) -> float:
    """The fastest rate of diffusion in the fine space over the slowest, roughly. Collective.

    Contrasts, thin cells, weak conditions and a high degree all raise it.

    Args:
        problem: The problem.
        kappa: Its diffusivity, as a tensor.
        metric: That of its cells.
        length: The extent of the domain.
        degree: Of the fine space.
        tie: The greatest conductivity that ties the solution to a value.
    """
    mesh = problem.domain.mesh
    diagonal = [kappa[axis, axis] for axis in range(mesh.topology.dim)]
    rates = ufl.as_vector([ufl.inner(kappa, metric), problem.reaction, *diagonal])
    with together(mesh.comm):
        values = cellwise.sample(rates, mesh, cellwise.quadrature(mesh.basix_cell(), 1))[:, 0]
    greatest = np.array(
        [*values[:, :2].max(axis=0, initial=0.0), -values[:, 2:].min(initial=np.inf)]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, greatest, op=MPI.MAX)
    fastest, reaction, weakest = np.abs(greatest)
    slowest = min(weakest / length**2, tie / length**2 + reaction)
    with np.errstate(all="ignore"):
        return float(
            fastest / slowest * degree**4 * _lebesgue_constant(mesh.basix_cell(), degree) ** 2
        )


def _lebesgue_constant(cell: basix.CellType, degree: int) -> float:
    """How far the nodal basis magnifies round-off. It matters on simplices of high degree only."""
    if degree < 10 or cell not in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return 1.0
    element = basix.ufl.element("Lagrange", cell, degree).basix_element
    table = element.tabulate(0, cellwise.quadrature(cell, 2 * degree).points)[0, :, :, 0]
    return float(np.abs(table).sum(axis=1).max())
