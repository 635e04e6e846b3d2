"""What a solution can still ask of its equations: fluxes, balances and closure data."""

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from vms_fenicsx import cellwise
from vms_fenicsx.assembly.snapshot import Snapshot
from vms_fenicsx.cellwise import CellwiseForm, Integrals
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.formulations.base import Form, Formulation
from vms_fenicsx.formulations.transport import FluxTerms, Transport
from vms_fenicsx.results.report import Record
from vms_fenicsx.solver.options import SolverOptions
from vms_fenicsx.strategies.protocol import SolutionVectors


@dataclass(frozen=True)
class ClosureData(Record):
    """Cell-wise constant Functions for training subgrid models.

    Attributes:
        energy: Each cell's integral of grad(phi') . kappa grad(phi'), for the fine scales phi'.
        tau: The tau for which the model phi' = tau (f - L resolved) best matches the exact term
            (c . grad(v), phi') of each cell, by least squares over its coarse nodal functions v.
            Zero where the model's term vanishes.
        peclet: The cell Péclet number at each cell's middle.
    """

    energy: fem.Function
    tau: fem.Function
    peclet: fem.Function


@dataclass(frozen=True)
class SolvedProblem:
    """The forms behind a solution, with their inputs as they were at the solve."""

    options: SolverOptions
    formulation: Formulation
    quadrature_degree: int
    snapshot: Snapshot
    vectors: SolutionVectors

    def unknowns(self) -> tuple[fem.Function, fem.Function]:
        """The resolved scales and the total, as Functions of the whole unknown. Collective."""
        coarse, fine = self.formulation.coarse, self.formulation.fine
        return coarse.function(self.vectors.resolved), fine.function(self.vectors.total)

    def facet_fluxes(self) -> np.ndarray:
        """The total outward flux through each of `domain.facets(None)`. Collective."""
        transport, total = self._transport(), self.unknowns()[1]
        mesh = transport.mesh
        with self.snapshot.restored():
            terms = transport.flux_terms(total, ufl.TestFunction(total.function_space))
            fluxes = self._evaluate(terms.functional).per_facet(mesh.ufl_cell().num_facets)
            fluxes[tuple(terms.owners.T)] += self._shares(terms)
        return fluxes[tuple(cellwise.facet_owners(mesh, transport.domain.facets(None)).T)]

    def balance(self) -> dict[str, float]:
        """Outflow, source, reaction and their imbalance. Collective."""
        transport = self._transport()
        mesh, problem = transport.mesh, transport.problem
        outflow = mesh.comm.allreduce(float(self.facet_fluxes().sum()))
        consumed = problem.reaction * transport.scalar(self.unknowns()[1])
        with self.snapshot.restored():
            source = cellwise.integrate(problem.source, mesh, self.quadrature_degree)
            reaction = cellwise.integrate(consumed, mesh, self.quadrature_degree)
        imbalance = outflow + reaction - source
        return {"outflow": outflow, "source": source, "reaction": reaction, "imbalance": imbalance}

    def closure(self) -> ClosureData:
        """The fine-scale energy and the effective tau of each cell. Collective."""
        transport, (resolved, total) = self._transport(), self.unknowns()
        mesh, problem, dx = transport.mesh, transport.problem, transport.dx
        nodal = fem.functionspace(mesh, ("Lagrange", transport.degree))
        along = ufl.dot(problem.velocity, ufl.grad(ufl.TestFunction(nodal)))
        gradient = transport.gradient(total) - transport.gradient(resolved)
        fine = transport.scalar(total) - transport.scalar(resolved)
        with self.snapshot.restored():
            energy = self._evaluate(ufl.dot(gradient, transport.kappa * gradient) * dx).per_cell()
            exact, model = (
                self._evaluate(along * scales * dx).vectors(nodal.ufl_element())
                for scales in (fine, problem.source - transport.strong_operator(resolved))
            )
            middle = cellwise.quadrature(mesh.basix_cell(), 1)
            peclet = cellwise.sample(transport.peclet(), mesh, middle)[:, 0]
        squares = (model**2).sum(axis=1)
        tau = np.divide((exact * model).sum(axis=1), squares, out=0 * squares, where=squares > 0)
        cells = cellwise.Space(fem.functionspace(mesh, ("DG", 0)))
        named = {"energy": energy, "tau": tau, "peclet": peclet}
        return ClosureData(
            **{name: cells.function(cells.sum_at(cells.dofs, x), name) for name, x in named.items()}
        )

    def _shares(self, terms: FluxTerms) -> np.ndarray:
        """Each dof's weighted residual, divided among its facets by their areas."""
        space, (cells, facets) = self.formulation.fine, terms.owners.T
        mesh = space.mesh
        residual = space.assemble(self._evaluate(terms.residual).vectors(space.element))
        count = mesh.ufl_cell().num_facets
        measure = cellwise.facet_measure(mesh, [terms.owners])(0)
        areas = self._evaluate(1.0 * measure).per_facet(count)[cells, facets]
        dim = mesh.topology.dim - 1
        local = np.array([cellwise.closure_dofs(space.element, dim, f) for f in range(count)])
        dofs = space.dofs[cells[:, None], local[facets]]
        area_at_dof = space.sum_at(dofs, np.broadcast_to(areas[:, None], dofs.shape))
        return areas * ((terms.weights * residual)[dofs] / area_at_dof[dofs]).sum(axis=1)

    def _evaluate(self, form: Form) -> Integrals:
        mesh = self.formulation.mesh
        return CellwiseForm(form, mesh, self.quadrature_degree).evaluate()

    def _transport(self) -> Transport:
        if not isinstance(self.formulation, Transport):
            raise InputError(
                "Fluxes, balances and closure data need a solution of AdvectionDiffusion, "
                "not a projection or a solution of your own forms."
            )
        return self.formulation
