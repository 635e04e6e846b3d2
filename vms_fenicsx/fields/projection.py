"""The L2 projection onto Raviart-Thomas fields without divergence.

It solves the mixed Poisson problem (u, v) - (p, div v) = (c, v), div(u) = 0, by hybridisation. Each
cell takes its nearest field without divergence, and multipliers on the facets, from one symmetric
positive definite system, make the normal components agree.
"""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.assembly.cell_matrices import Numbering, assemble
from vms_fenicsx.linalg.options import PetscOptions, factorization
from vms_fenicsx.linalg.solvers import LinearSolver
from vms_fenicsx.mesh.checks import unreachable_cells
from vms_fenicsx.parallel import together

_SWEEPS = 3


def projected(
    space: cellwise.Space,
    velocity: Expr,
    weight: Expr,
    fluid: np.ndarray,
    openings: np.ndarray,
    rule: int,
) -> np.ndarray:
    """The array of the u without divergence for which u / weight is nearest. Collective.

    Args:
        space: Of Raviart-Thomas elements.
        velocity: What u / weight is to approximate.
        weight: Of the L2 norm.
        fluid: A mask of the owned cells. In the others u is zero.
        openings: The facets of the boundary that u may cross.
        rule: The degree of the quadrature.
    """
    mesh, element, dim = space.mesh, space.element, space.mesh.topology.dim
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    mass = cellwise.CellwiseForm(ufl.dot(u, v) / weight * ufl.dx(mesh), mesh, rule).evaluate()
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
    bases[~fluid] = 0
    amounts = np.einsum("cdi,cd->ci", bases, np.where(fluid[:, None], load.vectors(element), 0))

    sides = np.array(element.entity_dofs[dim - 1])
    dofs = space.dofs[:, sides.ravel()]
    # Each of the two cells at a facet adds to the jump with its own sign.
    first = mesh.topology.index_map(dim).local_range[0]
    numbers = np.broadcast_to(first + np.arange(len(dofs))[:, None], dofs.shape)
    signs = np.where(2 * numbers < space.sum_at(dofs, numbers)[dofs], -1.0, 1.0)
    jumps = signs[:, :, None] * space.transform("Tt_inv", bases)[:, sides.ravel()]
    outflows = abs(quadrature.weights @ divergence)[sides]
    free, walls = _free_multipliers(space, sides, outflows, fluid, openings)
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
        residual = space.sum_at(dofs, np.einsum("cdi,ci->cd", jumps, amounts))
        multipliers = rows.to_array(solver.solve(residual[rows.dofs]))[dofs]
        amounts -= np.einsum("cdi,cd->ci", jumps, multipliers)
    solver.destroy()
    return np.where(walls, 0.0, space.from_coefficients(np.einsum("cdi,ci->cd", bases, amounts)))


def _free_multipliers(
    space: cellwise.Space,
    sides: np.ndarray,
    outflows: np.ndarray,
    fluid: np.ndarray,
    openings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the dofs that have no multiplier, and of those on walls. Collective.

    The multiplier is a pressure, which is zero on the openings. A piece of the mesh without one
    has its level fixed on one facet, through which the balance of the piece then lets nothing pass.
    """
    mesh, comm = space.mesh, space.comm
    is_open = np.isin(cellwise.cell_facets(mesh)[: space.cell_count], openings) & fluid[:, None]
    on_facets = space.sum_at(space.dofs[fluid][:, sides], None)
    free = (on_facets == 0) | (space.sum_at(space.dofs[:, sides][is_open], None) > 0)
    walls, seeds = (on_facets == 1) & ~free, is_open.any(axis=1)
    pinned: list[int] = []
    while True:
        sealed = unreachable_cells(mesh, seeds, fluid)
        first = comm.allreduce(comm.rank if len(sealed) else comm.size, op=MPI.MIN)
        if first == comm.size:
            return free | (space.sum_at(np.array(pinned, np.int32), None) > 0), walls
        if comm.rank == first:
            seeds[sealed[0]] = True
            pinned.append(space.dofs[sealed[0], sides[0, outflows[0].argmax()]])
