"""A finer quadrature in the cells that a jump of a coefficient cuts through."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from vms_fenicsx import cellwise
from vms_fenicsx.parallel import together
from vms_fenicsx.problem.coefficients import may_jump

_DISAGREEMENT = 1e-4
_FINER = {1: 12, 2: 4, 3: 2}  # Times the degree.
_HIGHEST = {1: 400, 2: 80, 3: 30}
_SPARE_POINTS = 1_000_000


def cut_cells(mesh: Mesh, coefficients: Iterable[Expr], degree: int) -> np.ndarray:
    """For each owned cell, whether rules disagree about a coefficient's integral. Collective."""
    cells = cellwise.owned_cells(mesh)
    rules = [cellwise.quadrature(mesh.basix_cell(), degree + more) for more in (0, 2, 4)]
    cut = np.zeros(len(cells), dtype=bool)
    with together(mesh.comm):
        for coefficient in filter(may_jump, coefficients):
            sampler = cellwise.Sampler(coefficient, mesh)
            for span in cellwise.batches(len(cells), len(rules[-1].points)):
                values = [
                    sampler(rule, cells[span]).reshape(len(cells[span]), len(rule.points), -1)
                    for rule in rules
                ]
                integrals = [
                    rule.weights @ v / rule.weights.sum()
                    for rule, v in zip(rules, values, strict=True)
                ]
                variation = np.ptp(np.concatenate(values, axis=1), axis=1) + 1e-8 * np.abs(
                    integrals[0]
                )
                cut[span] |= (np.ptp(integrals, axis=0) > _DISAGREEMENT * variation).any(axis=1)
    return cut


def cell_measures(mesh: Mesh, coefficients: Iterable[Expr], degree: int) -> list[ufl.Measure]:
    """Measures that together cover the mesh: `dx`, or one for the cut cells and one for the rest.

    A Gauss rule moves a jump to halfway between two of its points. Collective.
    """
    dim, cells, cut = (
        mesh.topology.dim,
        cellwise.owned_cells(mesh),
        cut_cells(mesh, coefficients, degree),
    )
    count, total = mesh.comm.allreduce(np.array([cut.sum(), len(cut)]))
    # Rough data cut every cell, and must not multiply the work.
    affordable = max(
        _SPARE_POINTS, total * len(cellwise.quadrature(mesh.basix_cell(), degree).points)
    ) / max(count, 1)
    finer = min(_FINER[dim] * degree, _HIGHEST[dim], 2 * int(affordable ** (1 / dim)) - 1)
    if count == 0 or finer <= degree + 2:
        return [ufl.Measure("dx", domain=mesh)]
    dx = ufl.Measure("dx", domain=mesh, subdomain_data=[(0, cells[~cut]), (1, cells[cut])])
    return [dx(0), dx(1, degree=int(finer))]
