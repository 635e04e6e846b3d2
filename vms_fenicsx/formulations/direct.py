"""The direct formulation: phi in continuous Lagrange elements.

    a(v, phi) = (grad v, kappa grad phi) + (v, r phi) + <v, beta phi>
    c(v, phi) = (v, c . grad phi)
    f(v)      = (v, f) + <v, h> + <v, beta ambient>

A negative reaction r or Robin coefficient beta goes into c, so that a stays positive.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, max_value, min_value
from ufl.core.expr import Expr

from vms_fenicsx.cellwise import Element, facet_measure, owned_cells
from vms_fenicsx.formulations.base import Essential, Form
from vms_fenicsx.formulations.transport import ErrorDensities, FluxTerms, Transport
from vms_fenicsx.problem.advection_diffusion import exchange, patches
from vms_fenicsx.problem.conditions import Dirichlet, Inflow, Neumann, Robin


class Direct(Transport):
    """The paper's direct formulation."""

    name = "direct"
    cure: str | None = 'stabilization="supg"'

    def element(self, degree: int) -> Element:
        return basix.ufl.element("Lagrange", self.mesh.basix_cell(), degree)

    def symmetric(self, u: Expr, v: Expr) -> Form:
        return self.energy(u, v)

    def energy(self, u: Expr, v: Expr) -> Form:
        return dot(grad(v), self.kappa * grad(u)) * self.dx + self._sinks(u, v)

    def energy_by_parts(self, u: Expr, v: Expr) -> Form:
        """The same with no derivative on `u`, whose layers a quadrature then need not find."""
        inside = -div(self.kappa * grad(v)) * u * self.dx
        return inside + self._normal_flux(v) * u * self.around_cells() + self._sinks(u, v)

    def around_cells(self) -> ufl.Measure:
        """The measure over the boundary of every cell."""
        cells, facets = owned_cells(self.mesh), np.arange(self.mesh.ufl_cell().num_facets)
        pairs = np.column_stack([np.repeat(cells, len(facets)), np.tile(facets, len(cells))])
        return facet_measure(self.mesh, [pairs])(0)

    def remainder(self, u: Expr, v: Expr) -> Form:
        c = self.problem.velocity
        if self.problem.conservative:
            # By parts, so that v = 1 gives the exact balance whatever the quadrature.
            form = -dot(c, grad(v)) * u * self.dx + dot(c, self.normal) * u * v * self.ds
        else:
            form = v * dot(c, grad(u)) * self.dx
        form += min_value(self.problem.reaction, 0) * u * v * self.dx
        for beta, _, ds in self._exchanges():
            form += min_value(beta, 0) * u * v * ds
        return form

    def load(self, v: Expr) -> Form:
        form = self.problem.source * v * self.dx
        for patch in patches(self.problem, Neumann):
            form += patch.data["flux"] * v * patch.ds
        for beta, ambient, ds in self._exchanges():
            form += beta * ambient * v * ds
        return form

    def essential(self, unknown: Expr | None = None) -> list[Essential]:
        return [
            Essential(patch.owners, patch.data["value"] if unknown is None else unknown)
            for patch in patches(self.problem, Dirichlet)
        ]

    def scalar(self, u: Expr) -> Expr:
        return u

    def gradient(self, u: Expr) -> Expr:
        return grad(u)

    def distance(self, u: Expr) -> Expr:
        return u**2 + self.length**2 * dot(grad(u), grad(u))

    def error_densities(self, error: Expr) -> ErrorDensities:
        h1 = error**2 + dot(grad(error), grad(error))
        return ErrorDensities(h1, h1, h1)

    def flux_terms(self, total: fem.Function, v: Expr) -> FluxTerms:
        functional = self._natural_flux(total)
        residual = self.symmetric(total, v) + self.remainder(total, v) - self.load(v)
        held = patches(self.problem, Dirichlet)
        # The pointwise flux says where the heat goes; the residual makes the sum exact.
        for patch in held:
            functional -= self._normal_flux(total) * patch.ds
            residual -= self._normal_flux(total) * v * patch.ds
        owners = np.concatenate([np.empty((0, 2), np.int32), *(patch.owners for patch in held)])
        return FluxTerms(functional, residual, np.full(self.fine.size, -1.0), owners)

    def _natural_flux(self, u: Expr) -> Form:
        """The advective flux, and the diffusive flux where a condition states it."""
        functional = dot(self.problem.velocity, self.normal) * u * self.ds
        for patch in patches(self.problem, Neumann):
            functional += -patch.data["flux"] * patch.ds
        for beta, ambient, ds in self._exchanges():
            functional += beta * (u - ambient) * ds
        return functional

    def _normal_flux(self, u: Expr) -> Expr:
        return dot(self.kappa * grad(u), self.normal)

    def _sinks(self, u: Expr, v: Expr) -> Form:
        form = max_value(self.problem.reaction, 0) * u * v * self.dx
        for beta, _, ds in self._exchanges():
            form += max_value(beta, 0) * u * v * ds
        return form

    def _exchanges(self) -> list[tuple[Expr, Expr, ufl.Measure]]:
        robin = patches(self.problem, Robin, Inflow)
        return [(*exchange(patch, self.problem.velocity), patch.ds) for patch in robin]
