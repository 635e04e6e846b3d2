"""A Dirichlet inlet that ends on a much better conductor.

The solution then grows from the corner like r^a, with a = (2 / pi) atan(1 / sqrt(contrast)). For
water on copper a is 0.025: the corner drains the solid, by an amount that depends on the mesh.
"""

import basix
import numpy as np
import ufl
from dolfinx import la

from vms_fenicsx.checks.evidence import Evidence
from vms_fenicsx.exceptions import AccuracyWarning
from vms_fenicsx.problem.advection_diffusion import patches
from vms_fenicsx.problem.coefficients import is_zero
from vms_fenicsx.problem.conditions import Dirichlet

_CONTRAST = 10.0
_VISIBLE = 0.02  # Of the solution's range.


def drained_corner(evidence: Evidence) -> AccuracyWarning | None:
    """The warning, if there is such a corner and the solution rises from it. Collective."""
    problem, transport = evidence.problem, evidence.transport
    if transport.dim == 1 or is_zero(problem.velocity) or not patches(problem, Dirichlet):
        return None
    found = evidence.kept(
        "corners", lambda: _corners(evidence), transport.kappa, transport.velocity
    )
    for patch, contrasts in zip(patches(problem, Dirichlet), found, strict=False):
        if not evidence.greatest(contrasts) > 0:
            continue
        cells = np.flatnonzero(contrasts).astype(np.int32)
        inlet = evidence.on_facets(transport.relative(patch.data["value"]), patch.owners, 3)
        values = evidence.in_cells(transport.scalar(evidence.total), 3, cells)
        gap = max(
            evidence.greatest(values) - evidence.greatest(inlet),
            evidence.greatest(-values) - evidence.greatest(-inlet),
        )
        if gap > _VISIBLE * evidence.span:
            return AccuracyWarning(
                f"The inlet {patch.name} touches a material that conducts "
                f"{evidence.greatest(contrasts):.3g} times better, near "
                f"{evidence.place(contrasts)}. The fixed value drains that material through the "
                "corner, by an amount that depends on the mesh. Use `Inflow` for the inlet."
            )
    return None


def _corners(evidence: Evidence) -> list[np.ndarray]:
    """For each Dirichlet patch and each cell, the contrast if the cell is at such a corner."""
    transport, topology = evidence.transport, evidence.mesh.topology
    kappa = evidence.conductivities
    if evidence.contrast < _CONTRAST:
        return []
    of_facet = np.array(basix.topology(evidence.mesh.basix_cell())[-2])
    vertices = topology.connectivity(transport.dim, 0).array.reshape(-1, of_facet.max() + 1)

    def mean_at_vertices(sides: np.ndarray) -> np.ndarray:
        """Of kappa behind these facets; NaN at other vertices."""
        corners, sums = (
            vertices[sides[:, :1], of_facet[sides[:, 1]]],
            la.vector(topology.index_map(0), 2),
        )
        np.add.at(
            sums.array.reshape(-1, 2),
            corners,
            np.column_stack([kappa[sides[:, 0]], np.ones(len(sides))])[:, None],
        )
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        with np.errstate(invalid="ignore"):
            return sums.array[::2] / sums.array[1::2]

    held = patches(evidence.problem, Dirichlet)
    # A conductor that has a value of its own at the corner is drained by design.
    fixed = mean_at_vertices(np.concatenate([patch.owners for patch in held]))
    found, own = [], vertices[: len(kappa)]
    for patch in held:
        across = evidence.on_facets(ufl.dot(transport.velocity, transport.normal), patch.owners, 3)
        enters = (across < -1e-6 * evidence.greatest(np.abs(across))).any(axis=1)
        at_inlet = np.isfinite(mean_at_vertices(patch.owners[enters]))
        ratios = np.where(at_inlet[own], kappa[:, None] / fixed[own], 0.0).max(axis=1)
        found.append(np.where(ratios > _CONTRAST, ratios, 0.0))
    return found
