"""The nearest velocity without divergence.

Among the Raviart-Thomas fields u with div(u) = 0 and u.n = 0 on the walls, this is the one of least
L2 distance to the given c. It solves the mixed Poisson problem (u, v) - (p, div v) = (c, v).

That is hybridised. Each cell takes its nearest field without divergence, and multipliers on the
facets, from one symmetric positive definite system, make the normal components agree.
"""

import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.assembly.cell_matrices import Numbering, assemble
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.linalg.options import PetscOptions, factorization
from vms_fenicsx.linalg.solvers import LinearSolver
from vms_fenicsx.mesh.checks import check_mapping, location, unreachable_cells
from vms_fenicsx.mesh.domain import Domain, Selection, as_domain
from vms_fenicsx.mesh.geometry import highest_degree, is_affine
from vms_fenicsx.mesh.groups import is_integer
from vms_fenicsx.parallel import anywhere, one_blas_thread, together
from vms_fenicsx.problem.coefficients import Coefficient, as_expression
from vms_fenicsx.progress import progress

_SWEEPS = 3
_SUSPICIOUS_CHANGE = 0.5

_log = logging.getLogger(__name__)


def divergence_free(
    velocity: Coefficient, domain: Domain, *, walls: Selection = None, degree: int | None = None
) -> fem.Function:
    """The nearest Raviart-Thomas field with no divergence and no flow through `walls`. Collective.

    A velocity from another solver conserves mass in that solver's sense only, and so makes or
    destroys what it carries here. The result conserves it exactly.

        flow = divergence_free(read_field("flow.foam", "U", domain), domain, walls=["pipe"])

    Args:
        velocity: In any form that a problem takes.
        domain: Where it is defined.
        walls: The boundaries that nothing may cross; by default none. The flow through the others
            is free, and changes as little as it can.
        degree: Of the result. By default 1 for a velocity that is constant in each cell, its own
            for a Raviart-Thomas Function, and otherwise 2, which holds linear fields.

    Returns:
        A Function whose attribute `relative_change` is its L2 distance to `velocity`, over the
        norm of that. The figure is also logged.
    """
    domain = as_domain(domain)
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    if degree is not None and not (is_integer(degree) and degree >= 1):
        raise InputError(f"`degree` must be an integer of at least 1, not {degree!r}.")
    given = as_expression(velocity, domain, "velocity", (dim,))
    no_walls = walls is None or (isinstance(walls, list | tuple | set) and not walls)
    closed = np.empty(0, np.int32) if no_walls else domain.facets(walls, argument="walls")
    check_mapping(mesh)
    with progress(mesh.comm, "Removing the divergence"), one_blas_thread():
        fitting = _fitting_degree(given, mesh)
        degree = fitting if degree is None else int(degree)
        element = (
            basix.ufl.element("RT", mesh.basix_cell(), degree)
            if dim > 1
            else basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
        )
        space = cellwise.Space(fem.functionspace(mesh, element))
        rule = 2 * max(degree, highest_degree(given)) + 2 * mesh.geometry.cmaps[0].degree
        array = _projected(space, given, np.setdiff1d(domain.facets(), closed), rule)
        PETSc.garbage_cleanup(mesh.comm)
        result = space.function(array, "velocity")
        squares = [ufl.dot(part, part) for part in (result - given, given)]
        moved, size = cellwise.integrate(ufl.as_vector(squares), mesh, rule)
    result.relative_change = float(np.sqrt(moved / size)) if size else 0.0
    if mesh.comm.rank == 0:
        _report(result.relative_change)
    return result


def _report(change: float) -> None:
    message = "Removing its divergence changed the velocity by %.3g %%, in the L2 norm."
    if change <= _SUSPICIOUS_CHANGE:
        _log.info(message, 100 * change)
    else:
        advice = (
            " That is much: check that `walls` names no inlet or outlet, and the field's units."
        )
        _log.warning(message + advice, 100 * change)


def _fitting_degree(velocity: Expr, mesh: Mesh) -> int:
    """The default degree, for a velocity that must be finite. Collective."""
    rule, sampler = cellwise.quadrature(mesh.basix_cell(), 3), cellwise.Sampler(velocity, mesh)
    cells, varies = cellwise.owned_cells(mesh), False
    with together(mesh.comm):
        for span in cellwise.batches(len(cells), len(rule.points)):
            values = sampler(rule, cells[span])
            if not (finite := np.isfinite(values).all(axis=(1, 2))).all():
                place = location(mesh, int(cells[span][finite.argmin()]))
                raise InputError(f"`velocity` is not finite near {place}. Give it a value there.")
            varies |= bool(np.ptp(values, axis=1).max() > 1e-12 * abs(values).max())
    element = velocity.ufl_element() if isinstance(velocity, fem.Function) else None
    if element and element.element_family == basix.ElementFamily.RT:
        return int(element.degree)
    # On other hexahedra than parallelepipeds the lowest degree does not hold a uniform flow.
    warped = mesh.basix_cell() == basix.CellType.hexahedron and not is_affine(mesh)
    return 2 if anywhere(mesh.comm, varies) or warped else 1


def _projected(
    space: cellwise.Space, velocity: Expr, openings: np.ndarray, rule: int
) -> np.ndarray:
    """The array of the projection. Collective."""
    mesh, element, dim = space.mesh, space.element, space.mesh.topology.dim
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    mass = cellwise.CellwiseForm(ufl.dot(u, v) * ufl.dx(mesh), mesh, rule).evaluate()
    load = cellwise.CellwiseForm(ufl.dot(velocity, v) * ufl.dx(mesh), mesh, rule).evaluate()
    # The Piola map scales the divergence, so one reference basis without it serves every cell.
    quadrature = cellwise.quadrature(mesh.basix_cell(), 2 * element.degree)
    divergence = np.einsum("xpdx->pd", element.basix_element.tabulate(1, quadrature.points)[1:])
    basis = scipy.linalg.null_space(divergence, rcond=1e-10)
    bases = np.empty((space.cell_count, *basis.shape))
    with together(mesh.comm):
        for cells, matrices in mass.matrices(element, element):
            # Orthonormal in each cell. An inverse of the matrix would lose digits on thin cells.
            factors = np.linalg.cholesky(basis.T @ matrices @ basis)
            bases[cells] = basis @ np.linalg.inv(factors).transpose(0, 2, 1)
    weights = np.einsum("cdi,cd->ci", bases, load.vectors(element))

    sides = np.array(element.entity_dofs[dim - 1])
    dofs = space.dofs[:, sides.ravel()]
    # Each of the two cells at a facet adds to the jump with its own sign.
    first = mesh.topology.index_map(dim).local_range[0]
    numbers = np.broadcast_to(first + np.arange(len(dofs))[:, None], dofs.shape)
    signs = np.where(2 * numbers < space.sum_at(dofs, numbers)[dofs], -1.0, 1.0)
    jumps = signs[:, :, None] * space.transform("Tt_inv", bases)[:, sides.ravel()]
    outflows = abs(quadrature.weights @ divergence)[sides]
    free, walls = _free_multipliers(space, sides, outflows, openings)
    rows = Numbering(space, ~free, sides.ravel(), compact=True)
    spans = cellwise.batches(space.cell_count, sides.size**2)
    blocks = ((s, jumps[s] @ jumps[s].transpose(0, 2, 1)) for s in spans)
    solver = LinearSolver(
        assemble(rows, rows, blocks),
        PetscOptions("vms_divergence_free_"),
        factorization(dim, symmetric=True),
        "Look for cells of the mesh that are nearly flat.",
    )
    # Further sweeps remove what round-off leaves on thin cells.
    for _ in range(_SWEEPS):
        residual = space.sum_at(dofs, np.einsum("cdi,ci->cd", jumps, weights))
        multipliers = rows.to_array(solver.solve(residual[rows.dofs]))[dofs]
        weights -= np.einsum("cdi,cd->ci", jumps, multipliers)
    solver.destroy()
    return np.where(walls, 0.0, space.from_coefficients(np.einsum("cdi,ci->cd", bases, weights)))


def _free_multipliers(
    space: cellwise.Space, sides: np.ndarray, outflows: np.ndarray, openings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the dofs that have no multiplier, and of those on walls. Collective.

    The multiplier is a pressure, which is zero on the openings. A piece of the mesh without one
    has its level fixed on one facet, through which the balance of the piece then lets nothing pass.
    """
    mesh, comm = space.mesh, space.comm
    is_open = np.isin(cellwise.cell_facets(mesh)[: space.cell_count], openings)
    on_facets = space.sum_at(space.dofs[:, sides], None)
    free = (on_facets == 0) | (space.sum_at(space.dofs[:, sides][is_open], None) > 0)
    walls, seeds = (on_facets == 1) & ~free, is_open.any(axis=1)
    pinned: list[int] = []
    while True:
        sealed = unreachable_cells(mesh, seeds)
        first = comm.allreduce(comm.rank if len(sealed) else comm.size, op=MPI.MIN)
        if first == comm.size:
            return free | (space.sum_at(np.array(pinned, np.int32), None) > 0), walls
        if comm.rank == first:
            seeds[sealed[0]] = True
            pinned.append(space.dofs[sealed[0], sides[0, outflows[0].argmax()]])
