"""The best approximation within bounds, in the projector's norm.

A polynomial lies between its least and its greatest Bernstein coefficient, so bounds on those
hold at every point. Bernstein and Lagrange dofs sit on the same entities, and share a dofmap.
"""

from math import factorial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from petsc4py import PETSc

from vms_fenicsx.cellwise import Element
from vms_fenicsx.exceptions import InputError, SolverError
from vms_fenicsx.multiscale.discretization import Discretization
from vms_fenicsx.multiscale.linear import PetscOptions, multiply, norm
from vms_fenicsx.multiscale.sparse import Numbering, assemble
from vms_fenicsx.parallel import anywhere

_SETTINGS = {
    "tao_type": "gpcg",
    "tao_gatol": 1e-11,
    "tao_grtol": 0.0,
    "tao_gttol": 0.0,
    "tao_max_it": 5000,
    "tao_max_funcs": 10**7,
}


class Bounded(NamedTuple):
    """The coarse array within the bounds, and its relative distance from the unbounded one."""

    values: np.ndarray
    distance: float


def bernstein_basis(element: Element) -> np.ndarray:
    """The Bernstein polynomials (columns) at the nodes of a Lagrange element (rows)."""
    cell, degree = element.cell_type, element.degree
    variant = basix.LagrangeVariant.equispaced
    lattice = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    nodes, dim = element.basix_element.points, lattice.shape[1]
    # A simplex has one set of barycentric coordinates; other cells have one for each axis.
    factors = [list(range(dim))] if element.cell.is_simplex else [[axis] for axis in range(dim)]
    basis = np.ones((len(nodes), len(lattice)))
    for axes in factors:
        at, where = (np.column_stack([x[:, axes], 1 - x[:, axes].sum(1)]) for x in (nodes, lattice))
        powers = np.rint(degree * where).astype(int)
        ways = [factorial(degree) / np.prod([float(factorial(n)) for n in row]) for row in powers]
        basis *= ways * np.prod(at[:, None] ** powers, axis=2)
    return basis


def within_bounds(
    discretization: Discretization,
    resolved: np.ndarray,
    low: float,
    high: float,
    options: PetscOptions,
) -> Bounded:
    """The coarse function nearest to `resolved` with low <= value <= high. Collective."""
    space, comm = discretization.coarse, discretization.comm
    fixed = discretization.coarse_constraints.fixed
    _check_essential_data(comm, resolved, fixed, low, high)
    basis = bernstein_basis(space.element)
    start = space.from_coefficients(np.linalg.solve(basis, space.coefficients(resolved).T).T)
    start, fixed = start[: space.owned], fixed[: space.owned]
    clipped = np.clip(start, low, high)
    if not anywhere(comm, (clipped != start).any()):
        return Bounded(resolved, 0.0)

    numbering = Numbering(space, np.ones(space.size, dtype=bool))
    matrices = discretization.operators.norm.matrices(space.element, space.element)
    matrix = assemble(numbering, numbering, ((cells, basis.T @ m @ basis) for cells, m in matrices))
    # Fixed dofs move only as far as the bounds demand, as at a jump in the Dirichlet data.
    lower, upper = np.where(fixed, clipped, low), np.where(fixed, clipped, high)
    step = _least_step(comm, matrix, lower - start, upper - start, options)
    moved, size = (comm.allreduce(x @ multiply(matrix, x)) for x in (step, start))
    bounded = space.with_ghosts(np.clip(start + step, low, high))
    values = space.from_coefficients(space.coefficients(bounded) @ basis.T)
    return Bounded(values, float(np.sqrt(abs(moved) / max(size, abs(moved), np.finfo(float).tiny))))


def _check_essential_data(
    comm: MPI.Comm, resolved: np.ndarray, fixed: np.ndarray, low: float, high: float
) -> None:
    data = resolved[fixed]
    least = comm.allreduce(data.min(initial=np.inf), op=MPI.MIN)
    greatest = comm.allreduce(data.max(initial=-np.inf), op=MPI.MAX)
    slack = 1e-8 * comm.allreduce(np.abs(resolved).max(initial=0.0), op=MPI.MAX)
    if least < low - slack or greatest > high + slack:
        raise InputError(
            f"The Dirichlet data range from {least:.6g} to {greatest:.6g}, outside "
            f"`bounds` ({low:g}, {high:g}). Widen the bounds."
        )


def _least_step(
    comm: MPI.Comm, matrix: Any, lower: np.ndarray, upper: np.ndarray, options: PetscOptions
) -> np.ndarray:
    """The x of least x' matrix x with lower <= x <= upper, by TAO."""
    # A unit diagonal and a first guess of norm one make the tolerance independent of the units.
    weights = matrix.getDiagonal()
    weights.sqrtabs()
    scale = weights.array / norm(comm, weights.array * np.clip(0.0, lower, upper))
    weights.reciprocal()
    hessian = matrix.copy()
    hessian.diagonalScale(weights, weights)
    x, floor, ceiling = (hessian.createVecRight() for _ in range(3))
    floor.array[:] = np.maximum(lower * scale, PETSc.NINFINITY)
    ceiling.array[:] = np.minimum(upper * scale, PETSc.INFINITY)
    x.array[:] = np.clip(0.0, floor.array, ceiling.array)

    def objective(_: Any, point: Any, gradient: Any) -> float:
        hessian.mult(point, gradient)
        return 0.5 * point.dot(gradient)

    tao = PETSc.TAO().create(matrix.comm)
    tao.setOptionsPrefix(options.prefix)
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setHessian(lambda *_: None, hessian)
    tao.setVariableBounds(floor, ceiling)
    with options.over(_SETTINGS):
        tao.setFromOptions()
        tao.solve(x)
    iterations = tao.getIterationNumber()
    tao.destroy()
    # TAO's line search can give up at round-off, so the optimality conditions have the last word.
    point = x.array.copy()
    defect = norm(
        comm, point - np.clip(point - multiply(hessian, point), floor.array, ceiling.array)
    )
    if not defect <= 1e-6:
        raise SolverError(
            f"The solve for `bounds` stopped {defect:.1e} short of the optimum after {iterations} "
            "iterations. Raise bounds_tao_max_it, or set bounds_tao_type, in `petsc_options`."
        )
    return point / scale
