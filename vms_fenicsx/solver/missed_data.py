"""What a solve gets wrong of data that jump, or are sharp, inside a cell or a facet.

Residuals do not show it: they are small, while a wrong net source is felt in the whole domain.
Everything here is collective.
"""

from typing import Any, NamedTuple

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
from vms_fenicsx.problem.conditions import Dirichlet, Neumann, Patch


class MissedData(NamedTuple):
    """Signed rates for each owned cell, in the units of a flux.

    Attributes:
        sources: What is missing from its balance.
        leaks: What diffuses between it and its boundary, since the Dirichlet data are missed.
    """

    sources: np.ndarray
    leaks: np.ndarray


def missed_data(transport: Transport, total: Expr, used: int) -> MissedData:
    """What a finer quadrature than that of degree `used` changes, for the unknown `total`."""
    sources = _in_cells(transport, total, used)
    leaks, n = np.zeros_like(sources), transport.normal
    mixed, phi = isinstance(transport, Mixed), transport.scalar(total)
    for patch in patches(transport.problem) if transport.dim > 1 else ():
        fixed = issubclass(patch.kind, Dirichlet)
        if mixed:
            interpolated = issubclass(patch.kind, Neumann)
        else:
            interpolated = fixed and not transport.has_weak_data
        # Interpolation also errs where two conditions with smooth data meet.
        if not (interpolated and fixed) and not any(map(may_be_sharp, patch.data.values())):
            continue
        seen = None if interpolated else used
        if fixed:
            gap = transport.relative(patch.data["value"]) - phi
            conductance = dot(n, transport.kappa * n) * ufl.sqrt(dot(n, transport.metric * n)) / 2
            leaks += _on_facets(transport, patch, gap * conductance, seen, used)
            missing = gap * ufl.max_value(-dot(transport.velocity, n), 0)
        elif issubclass(patch.kind, Neumann):
            missing = patch.data["flux"] - dot(transport.kappa * transport.gradient(total), n)
        else:
            beta, ambient = exchange(patch, transport.velocity, n)
            missing = beta * (transport.relative(ambient) - phi)
        sources += _on_facets(transport, patch, missing, seen, used)
    return MissedData(*(np.nan_to_num(x, posinf=0, neginf=0) for x in (sources, leaks)))


def _in_cells(transport: Transport, total: Expr, used: int) -> np.ndarray:
    mesh, problem, cells = transport.mesh, transport.problem, cellwise.owned_cells(transport.mesh)
    terms: list[tuple[Expr, Expr]] = []
    if may_be_sharp(problem.source):
        terms.append((problem.source, ufl.as_ufl(1)))
    if may_be_sharp(problem.reaction):
        terms.append((problem.reaction, -transport.scalar(total) - transport.level_constant))
    if may_jump(transport.velocity):
        terms.append((transport.velocity, -transport.gradient(total)))
    if not terms:
        return np.zeros(len(cells))
    density = sum(ufl.inner(*factors) for factors in terms)

    def integrals(dx: Any, degree: int) -> np.ndarray:
        return cellwise.CellwiseForm(density * dx, mesh, degree).evaluate().per_cell()

    seen = integrals(transport.dx, used)
    finer = finer_degree(used, mesh.topology.index_map(transport.dim).size_global, transport.dim)
    gaps = integrals(transport.body.measure(ufl.dx(mesh)), finer) - seen
    cut = cut_cells(mesh, [data for data, _ in terms], used)
    if count := mesh.comm.allreduce(int(cut.sum())):
        # There the solve's own rule is fine too, and one other rule may agree with it by chance.
        dx = transport.body.measure(ufl.dx(0, domain=mesh, subdomain_data=[(0, cells[cut])]))
        finer = finer_degree(used, count, transport.dim)
        first, second = (integrals(dx, finer + more) - seen for more in (2, 4 + finer // 8))
        gaps[cut] = np.where(np.abs(first) > np.abs(second), first, second)[cut]
    return gaps


def _on_facets(
    transport: Transport, patch: Patch, density: Expr, seen: int | None, used: int
) -> np.ndarray:
    """For each owned cell, a fine integral over the patch, less that of degree `seen`."""
    mesh = transport.mesh
    finer = finer_degree(used, max(mesh.comm.allreduce(len(patch.owners)), 1), transport.dim - 1)

    def integrals(degree: int) -> np.ndarray:
        return cellwise.CellwiseForm(density * patch.ds, mesh, degree).evaluate().per_cell()

    return integrals(finer) - (0 if seen is None else integrals(seen))
