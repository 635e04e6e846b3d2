"""The direct formulation with SUPG terms, and Nitsche's terms for the fine space.

Both are consistent, and touch the fine space alone. The coarse space keeps its Dirichlet data
strongly, so an outflow layer that no polynomial resolves counts as a jump at the boundary:

    a(v, resolved) = a(v, total) - <kappa grad(v) . n, total - g>
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner, min_value
from ufl.core.expr import Expr

from vms_fenicsx.formulations.base import Form
from vms_fenicsx.formulations.direct import Direct
from vms_fenicsx.formulations.transport import FluxTerms
from vms_fenicsx.problem.advection_diffusion import patches
from vms_fenicsx.problem.conditions import Dirichlet


class Supg(Direct):
    """Classical SUPG, with strong Dirichlet data."""

    cure = None

    def remainder(self, u: Expr, v: Expr) -> Form:
        return super().remainder(u, v) + self._upwind(v) * self.strong_operator(u) * self.dx

    def load(self, v: Expr) -> Form:
        return super().load(v) + self._upwind(v) * self.problem.source * self.dx

    def tau(self) -> Expr:
        """The time scale: h / (2 d |c|) where advection rules, and finite where c = 0."""
        c, d, metric = self.problem.velocity, self.fine_degree, self.metric
        diffusion = self.kappa * metric
        advective = d**2 * dot(c, metric * c)
        diffusive = 9 * d**4 * inner(diffusion, diffusion.T)
        return 1 / ufl.sqrt(advective + diffusive + self.problem.reaction**2)

    def _upwind(self, v: Expr) -> Expr:
        return self.tau() * dot(self.problem.velocity, grad(v))


class SupgNitsche(Supg):
    """SUPG with weak Dirichlet data on the fine space."""

    strong_on_fine_space = False

    def symmetric(self, u: Expr, v: Expr) -> Form:
        form = self.energy(u, v)
        for _, ds in self._dirichlet():
            form += (
                (self._penalty() * v - self._normal_flux(v)) * u - self._normal_flux(u) * v
            ) * ds
        return form

    def remainder(self, u: Expr, v: Expr) -> Form:
        return super().remainder(u, v) + sum(
            self._inflow() * u * v * ds for _, ds in self._dirichlet()
        )

    def load(self, v: Expr) -> Form:
        test = (self._penalty() + self._inflow()) * v - self._normal_flux(v)
        return super().load(v) + sum(test * g * ds for g, ds in self._dirichlet())

    def weak_essential(self, u: Expr, v: Expr) -> tuple[Form, Form]:
        return (
            sum(-self._normal_flux(v) * u * ds for _, ds in self._dirichlet()),
            sum(self._normal_flux(v) * g * ds for g, ds in self._dirichlet()),
        )

    def flux_terms(self, total: fem.Function, v: Expr) -> FluxTerms:
        functional = self._natural_flux(total)
        for g, ds in self._dirichlet():
            leak = (self._penalty() + self._inflow()) * (total - g)
            functional += (leak - self._normal_flux(total)) * ds
        return FluxTerms(functional, 0, np.zeros(self.fine.size), np.empty((0, 2), np.int32))

    def _penalty(self) -> Expr:
        n, d = self.normal, self.fine_degree
        return 2 * d * (d + 1) * dot(n, self.kappa * n) * ufl.sqrt(dot(n, self.metric * n))

    def _inflow(self) -> Expr:
        return -min_value(dot(self.problem.velocity, self.normal), 0)

    def _dirichlet(self) -> list[tuple[Expr, ufl.Measure]]:
        return [(patch.data["value"], patch.ds) for patch in patches(self.problem, Dirichlet)]
