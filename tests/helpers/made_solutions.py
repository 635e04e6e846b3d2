"""Solutions put together from interpolated functions, whose exact values are known."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.results import Solution
from vms_fenicsx.results.fields import Field
from vms_fenicsx.results.numbers.fluxes import FacetFluxes
from vms_fenicsx.results.report import Report


def quadratic(x):
    return 1 + x[0] - 2 * x[0] ** 2 + 3 * x[0] * x[1] - x[1] * x[2] + 0.5 * x[2]


def wavy(x):
    return np.sin(3 * x[0] + 1) * np.cos(2 * x[1]) + np.exp(x[2] * x[0])


def padded(points):
    """Rows of points as the (3, n) array that DOLFINx callables take."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T


def interpolated(domain, element, formula):
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.interpolate(formula)
    function.x.scatter_forward()
    return function


def solution_of(domain, origin=None, **functions):
    fields = {n: f if isinstance(f, Field) else Field(f) for n, f in functions.items()}
    report = Report(degree=2, enrichment=2, timings={"solve": 0.25}, peclet=3.5)
    return Solution(domain, fields, report, degree=2, enrichment=2, origin=origin)


def direct_solution(domain, degree=4, formula=quadratic):
    return solution_of(domain, resolved=interpolated(domain, ("Lagrange", degree), formula))


class MidpointFluxes:
    """Stands in for the equations: the flux through a facet is `quadratic` at its midpoint."""

    def __init__(self, domain):
        self.domain = domain

    def error_shares(self):
        return None

    def facet_fluxes(self):
        grid = self.domain.mesh
        facets = self.domain.facets(None)
        middles = mesh.compute_midpoints(grid, grid.topology.dim - 1, facets).T
        return FacetFluxes(quadratic(middles), None)


def mixed_solution(domain):
    """Every kind of field: discontinuous, Piola-mapped, continuous and Raviart-Thomas."""
    dim = domain.mesh.topology.dim
    flux = ("RT", 3) if dim > 1 else basix.ufl.element("Lagrange", "interval", 3, shape=(1,))
    steps = basix.ufl.element("DG", domain.mesh.basix_cell(), 1, basix.LagrangeVariant.legendre)
    return solution_of(
        domain,
        MidpointFluxes(domain),
        resolved=interpolated(domain, steps, wavy),
        fine=Field(interpolated(domain, ("DG", 2), wavy), piola=True),
        total=interpolated(domain, ("Lagrange", 4), quadratic),
        resolved_flux=interpolated(domain, flux, lambda x: np.cos(x + x[[1, 2, 0]])[:dim]),
    )


def shuffled(domain):
    """The same straight cells with their vertices renumbered, so that orientations vary."""
    grid, comm = domain.mesh, MPI.COMM_SELF
    order = np.random.default_rng(1).permutation(len(grid.geometry.x))
    nodes = grid.geometry.x[np.argsort(order), : grid.geometry.dim]
    cells = order[grid.geometry.dofmaps[0]]
    if grid.topology.cell_name() in ("triangle", "tetrahedron"):
        cells = np.random.default_rng(2).permuted(cells, axis=1)
    elif grid.topology.dim > 1:
        turn = [1, 3, 0, 2, 5, 7, 4, 6][: cells.shape[1]]
        cells[::2] = cells[::2][:, turn]
    element = grid.ufl_domain().ufl_coordinate_element()
    return Domain(mesh.create_mesh(comm, cells, element, nodes))


def inner_points(domain, count=40):
    """Random points in a serial mesh, with their cells, by DOLFINx's own map."""
    grid, random = domain.mesh, np.random.default_rng(3)
    corners = basix.geometry(grid.basix_cell())
    reference = random.dirichlet(np.ones(len(corners)), count) @ corners
    cells = random.integers(len(grid.geometry.dofmaps[0]), size=count).astype(np.int32)
    nodes = grid.geometry.x[grid.geometry.dofmaps[0][cells], : grid.geometry.dim]
    forward = grid.geometry.cmaps[0].push_forward
    return np.vstack([forward(r[None], n) for r, n in zip(reference, nodes, strict=True)]), cells
