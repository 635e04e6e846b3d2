"""The vertices at which the operator itself may make solutions singular."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from vms_fenicsx import cellwise
from vms_fenicsx.checks.residuals import held_sides
from vms_fenicsx.formulations.transport import Transport
from vms_fenicsx.mesh.geometry import positions
from vms_fenicsx.mesh.point_search import PointSearch
from vms_fenicsx.parallel import together
from vms_fenicsx.problem.advection_diffusion import interior_patches, patches
from vms_fenicsx.problem.coefficients import may_jump
from vms_fenicsx.problem.conditions import Dirichlet

_BENT = 0.02  # The variance of the normals at a corner of 16 degrees.
_CONTRAST = 0.01  # That of log(kappa) at a jump by a fifth.
_FULL_CONTRAST = 5.0  # The same on a checkerboard of contrast 100.
_CUT, _FULL_CUT, _STRONGEST_CUT = 0.2, 2.5, 2.0  # The range of log(kappa) within a cell.
_BALANCED = 0.25  # The mean offset into half of space has a square of about 0.7.
_STEP = 1e-4  # That of the Dirichlet data at a jump, over the square of their range.


def at_singular_corners(transport: Transport, span: float) -> tuple[np.ndarray, np.ndarray]:
    """For each owned cell, whether it touches such a vertex. Collective.

    They lie where the boundary bends, where a Dirichlet condition ends and where materials meet.
    A cell that a jump of kappa crosses counts too, since no polynomial has its kink.
    Point sources, and jumps of Dirichlet data that are large beside `span`, are left out. Their
    errors stay near them, and their energy is infinite on any mesh.

    Returns:
        That mask, and how strongly materials cross there: 1 is a checkerboard of contrast 100.
    """
    mesh, problem = transport.mesh, transport.problem
    cell, cells = mesh.basix_cell(), cellwise.owned_cells(mesh)
    vertices = cellwise.Space(fem.functionspace(mesh, ("Lagrange", 1)))
    of_facet = np.array(basix.topology(cell)[-2])

    def corners(sides: np.ndarray) -> np.ndarray:
        return vertices.dofs[sides[:, :1], of_facet[sides[:, 1]]]

    def touched(dofs: np.ndarray) -> np.ndarray:
        return vertices.sum_at(dofs, None) > 0

    def mean(dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        return vertices.sum_at(dofs, values) / vertices.sum_at(dofs, None).clip(1)

    def variance(dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        return mean(dofs, (values - mean(dofs, values)[dofs]) ** 2)

    def at_corners(expression: ufl.core.expr.Expr, sides: np.ndarray) -> np.ndarray:
        sampler = cellwise.Sampler(expression, mesh)
        values = np.zeros((len(sides), of_facet.shape[1], *expression.ufl_shape))
        with together(mesh.comm):
            for facet, ends in enumerate(basix.geometry(cell)[of_facet]):
                # Just inside the facet, where data that jump at its end have its own value.
                rule = cellwise.Rule(cell, ends + 1e-6 * (ends.mean(axis=0) - ends), facet=facet)
                values[sides[:, 1] == facet] = sampler(rule, sides[sides[:, 1] == facet, 0])
        return values

    outer = cellwise.facet_owners(mesh, transport.domain.facets(None))
    normals = np.moveaxis(at_corners(transport.normal, outer), 2, 0)
    singular = sum(variance(corners(outer), part) for part in normals) > _BENT
    inset = 0.999 * basix.geometry(cell) + 0.001 * basix.geometry(cell).mean(axis=0)
    with together(mesh.comm):
        kappa = cellwise.sample(ufl.tr(transport.kappa), mesh, inset, cells)
    nodes = positions(mesh, basix.geometry(cell), cells)
    offsets = nodes.mean(axis=1, keepdims=True) - nodes
    contrast = variance(vertices.dofs, np.log(kappa))
    singular |= contrast > _CONTRAST
    # Where materials cross, each lies on opposite sides of the vertex.
    # Lengths are measured by the spread of the cells there, or thin cells would fake it.
    parts = np.moveaxis(offsets, 2, 0)
    spread = np.array([[mean(vertices.dofs, a * b) for a in parts] for b in parts]).T
    better = np.log(kappa) > mean(vertices.dofs, np.log(kappa))[vertices.dofs]
    crossing = np.minimum(contrast / _FULL_CONTRAST, 1) * (contrast > _CONTRAST)
    meeting = np.flatnonzero(crossing)
    metric = np.linalg.pinv(spread[meeting])
    for side in (better, ~better):
        lean = np.array([mean(vertices.dofs[side], part[side]) for part in parts]).T[meeting]
        crossing[meeting] *= np.einsum("vi,vij,vj->v", lean, metric, lean) < _BALANCED
    held = np.argwhere(held_sides(transport)) if interior_patches(problem) else outer[:0]
    singular |= touched(corners(held))

    if fixed := patches(problem, Dirichlet):
        free = [patch.owners for patch in patches(problem) if patch not in fixed]
        dofs = corners(np.concatenate([patch.owners for patch in fixed]))
        singular |= touched(dofs) & touched(corners(np.concatenate([outer[:0], *free])))
        data = np.concatenate([at_corners(patch.data["value"], patch.owners) for patch in fixed])
        singular &= ~(variance(dofs, data) > _STEP * span**2)
    if problem.point_sources:
        points = np.array([source.point for source in problem.point_sources])
        singular &= ~touched(vertices.dofs[PointSearch(mesh).locate(points).cell])
    jump = np.ptp(np.log(kappa), axis=1) * may_jump(transport.kappa)
    strength = (singular * crossing)[vertices.dofs].max(axis=1)
    return (
        singular[vertices.dofs].any(axis=1) | (jump > _CUT),
        np.maximum(strength, np.minimum(jump / _FULL_CUT, _STRONGEST_CUT)),
    )
