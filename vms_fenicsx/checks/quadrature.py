"""Sources too narrow or too sharp for the quadrature."""

from functools import partial

import numpy as np
import ufl
from ufl import classes as nodes
from ufl.core.expr import Expr

from vms_fenicsx.cellwise import CellwiseForm
from vms_fenicsx.checks.evidence import Evidence
from vms_fenicsx.exceptions import ResolutionWarning
from vms_fenicsx.problem.advection_diffusion import patches
from vms_fenicsx.problem.coefficients import may_jump, nodes_in_x
from vms_fenicsx.problem.conditions import Neumann

_POINTS = 200_000  # Of the finer quadrature, on a mesh that has fewer.
_HIGHEST_DEGREE = {1: 400, 2: 200, 3: 50}
_MISSED_SUM, _MISSED_SHARES = 0.05, 0.3
_SHARP = (
    nodes.Condition,
    nodes.Division,
    nodes.MathFunction,
    nodes.MaxValue,
    nodes.MinValue,
    nodes.Power,
)


def may_be_sharp(value: Expr) -> bool:
    """Whether data may have features that fall between the points of a quadrature."""
    return bool(may_jump(value) or nodes_in_x(value, _SHARP))


def finer_degree(used: int, count: int, dim: int) -> int:
    """The degree of a quadrature that is finer, and affordable on `count` cells or facets."""
    return max(used + 2, min(2 * int((_POINTS / count) ** (1 / dim)), _HIGHEST_DEGREE[dim]))


def missed_source(evidence: Evidence) -> ResolutionWarning | None:
    """A source or a boundary flux whose integral a finer quadrature changes. Collective."""
    problem = evidence.problem
    sources: list[tuple[str, Expr, np.ndarray | None]] = [("`source`", problem.source, None)]
    sources += [
        (f"The flux of {p.name}", p.data["flux"], p.owners) for p in patches(problem, Neumann)
    ]
    for name, value, sides in sources:
        if may_be_sharp(value):
            text = evidence.kept(name, partial(_complaint, evidence, name, value, sides), value)
            if text:
                return ResolutionWarning(text)
    return None


def _complaint(evidence: Evidence, name: str, value: Expr, sides: np.ndarray | None) -> str | None:
    used = evidence.discretization.quadrature_degree
    dim = evidence.transport.dim - (sides is not None)
    if dim == 0:
        return None
    count = evidence.comm.allreduce(
        evidence.transport.fine.cell_count if sides is None else len(sides)
    )
    finer = finer_degree(used, count, dim)

    def shares(density: Expr, degree: int) -> np.ndarray:
        if sides is None:
            return evidence.per_cell(density, degree)
        return evidence.per_side(density, sides, degree)

    if sides is None:  # The solve's own measure has more points in cut cells.
        seen = (
            CellwiseForm(value * evidence.transport.dx, evidence.mesh, used).evaluate().per_cell()
        )
    else:
        seen = shares(value, used)
    better = shares(value, finer)
    size = max(evidence.sum(np.abs(seen)), evidence.sum(np.abs(better)))
    cure = "Refine the mesh there, or raise `quadrature_degree`. For a point, use `point_sources`."
    if size == 0:
        # Where a condition on x never changes its answer, the place that it describes was missed.
        for test in nodes_in_x(value, nodes.Condition):
            inside = (
                evidence.sum(shares(ufl.conditional(test, *pair), finer))
                for pair in ((1, 0), (0, 1))
            )
            if 0 in list(inside):
                return f"{name} is zero at every quadrature point, so the solve misses it. {cure}"
        return None
    gaps = seen - better
    if (
        abs(evidence.sum(gaps)) < _MISSED_SUM * size
        and evidence.sum(np.abs(gaps)) < _MISSED_SHARES * size
    ):
        return None
    # Shares that cancel within each cell leave a size of round-off.
    if evidence.sum(np.abs(gaps)) < _MISSED_SUM * evidence.sum(
        shares(ufl.max_value(value, -value), finer)
    ):
        return None
    place = evidence.place(np.abs(gaps), None if sides is None else sides[:, 0])
    return (
        f"{name} is too sharp for the quadrature near {place}: the solve takes its integral as "
        f"{evidence.sum(seen):.4g}, and a finer rule gives {evidence.sum(better):.4g}. {cure}"
    )
