"""What a solve gets wrong of data that jump, or are sharp, inside a cell or a facet.

Residuals do not show it: they are small, while a wrong net source is felt in the whole domain.
Each result is a signed flux for each owned cell. Everything here is collective.
"""

from typing import Any

import numpy as np
import ufl
from ufl import dot
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.checks.quadrature import finer_degree, may_be_sharp
from vms_fenicsx.formulations.cut_cells import cut_cells
from vms_fenicsx.formulations.mixed import Mixed
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.problem.advection_diffusion import exchange, patches
from vms_fenicsx.problem.coefficients import may_jump
from vms_fenicsx.problem.conditions import Dirichlet, Inflow, Neumann, Patch, Robin

_SUSPECTS = 2000  # Cells. Data that do not jump are checked only where the residual is greatest.


class MissedData:
    """What finer quadratures than that of degree `used` change, for the unknown `total`."""

    def __init__(self, transport: Transport, total: Expr, used: int) -> None:
        self._transport, self._total, self._used = transport, total, used
        self._mesh, self._cells = transport.mesh, cellwise.owned_cells(transport.mesh)

    def sources(self, residuals: np.ndarray) -> np.ndarray:
        """What is missing from the balance of each cell. `residuals` rank the cells."""
        transport, n = self._transport, self._transport.normal
        found = self._in_cells(residuals)
        for patch in patches(transport.problem, Neumann):
            if may_be_sharp(patch.data["flux"]):
                flux = dot(transport.kappa * transport.gradient(self._total), n)
                interpolated = isinstance(transport, Mixed)
                found += self._on_facets(patch, patch.data["flux"] - flux, interpolated)
        for patch in patches(transport.problem, Robin, Inflow):
            if any(map(may_be_sharp, patch.data.values())):
                beta, ambient = exchange(patch, transport.velocity, n)
                found += self._on_facets(patch, beta * self._gap(ambient), interpolated=False)
        for patch in patches(transport.problem, Dirichlet):
            if may_jump(patch.data["value"]):
                found += self._through(patch, ufl.max_value(-dot(transport.velocity, n), 0))
        return np.nan_to_num(found, posinf=0, neginf=0)

    def leaks(self) -> np.ndarray:
        """What diffuses between each cell and its boundary, since Dirichlet data are missed."""
        transport, n = self._transport, self._transport.normal
        conductance = dot(n, transport.kappa * n) * ufl.sqrt(dot(n, transport.metric * n)) / 2
        found = np.zeros(len(self._cells))
        for patch in patches(transport.problem, Dirichlet):
            found += self._through(patch, conductance)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _gap(self, value: Expr) -> Expr:
        return self._transport.relative(value) - self._transport.scalar(self._total)

    def _through(self, patch: Patch, conductance: Expr) -> np.ndarray | float:
        interpolated = not (isinstance(self._transport, Mixed) or self._transport.has_weak_data)
        return self._on_facets(patch, conductance * self._gap(patch.data["value"]), interpolated)

    def _on_facets(self, patch: Patch, density: Expr, interpolated: bool) -> np.ndarray | float:
        dim, count = self._transport.dim - 1, self._mesh.comm.allreduce(len(patch.owners))
        if dim == 0 or count == 0:
            return 0.0
        better = self._integrals(density * patch.ds, finer_degree(self._used, count, dim))
        return better if interpolated else better - self._integrals(density * patch.ds, self._used)

    def _in_cells(self, residuals: np.ndarray) -> np.ndarray:
        transport, problem, comm = self._transport, self._transport.problem, self._mesh.comm
        terms: list[tuple[Expr, Expr]] = []
        if may_be_sharp(problem.source):
            terms.append((problem.source, ufl.as_ufl(1)))
        if may_be_sharp(problem.reaction):
            phi = transport.scalar(self._total) + transport.level_constant
            terms.append((problem.reaction, -phi))
        if may_jump(transport.velocity):
            terms.append((transport.velocity, -transport.gradient(self._total)))
        if not terms:
            return np.zeros(len(self._cells))
        density, used = sum(ufl.inner(*factors) for factors in terms), self._used

        def finer(chosen: np.ndarray) -> int:
            return finer_degree(used, max(comm.allreduce(int(chosen.sum())), 1), transport.dim)

        greatest = np.sort(np.concatenate(comm.allgather(np.sort(residuals)[-_SUSPECTS:])))
        suspect = residuals >= greatest[-_SUSPECTS:][0]
        seen = self._integrals(density * self._over(suspect), used)
        gaps = self._integrals(density * self._over(suspect), finer(suspect)) - seen
        cut = cut_cells(self._mesh, [data for data, _ in terms], used)
        if comm.allreduce(int(cut.sum())):
            # There the solve's own rule is fine too, and one other may agree with it by chance.
            seen, degree = self._integrals(density * transport.dx, used), finer(cut)
            first, second = (
                self._integrals(density * self._over(cut), degree + more) - seen
                for more in (2, 4 + degree // 8)
            )
            gaps[cut] = np.where(np.abs(first) > np.abs(second), first, second)[cut]
        return gaps

    def _over(self, chosen: np.ndarray) -> Any:
        dx = ufl.Measure("dx", domain=self._mesh, subdomain_data=[(0, self._cells[chosen])])
        return self._transport.body.measure(dx(0))

    def _integrals(self, form: ufl.Form, degree: int) -> np.ndarray:
        return cellwise.CellwiseForm(form, self._mesh, degree).evaluate().per_cell()
