"""How good one solution of the loop is, and which cells are to blame. All of it is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vms_fenicsx.adaptivity.adjoint import adjoint_problem
from vms_fenicsx.adaptivity.goals import Goal
from vms_fenicsx.adaptivity.tangent import tangent_problem
from vms_fenicsx.cellwise import owned_cells
from vms_fenicsx.problem.advection_diffusion import AdvectionDiffusion, is_nonlinear
from vms_fenicsx.results.solution import Solution
from vms_fenicsx.solver.indicators import Indicators
from vms_fenicsx.solver.solved_problem import SolvedProblem

# The products ignore signs, and so overstate. They were fitted to benchmarks/estimates.py.
_NOT_CANCELLED, _AT_CORNERS = 0.05, 0.4
_NOUGHT = 1e-11

type Solve = Callable[[AdvectionDiffusion, int], Solution]


@dataclass(frozen=True)
class Assessment:
    """A solution with its error.

    Attributes:
        error: What `accuracy` limits.
        shares: Each owned cell's part of error^power.
        power: 2 for the root mean square error, and 1 for a goal's.
        doubt: Why `error` cannot be trusted, or `None`.
        skipped: Like `shares`, for the error of `resolved` at layers that the total skips.
        goal: The goal's value, and its absolute error.
        is_nought: Whether the goal is zero, to round-off.
    """

    solution: Solution
    error: float
    shares: np.ndarray
    power: int
    doubt: str | None = None
    skipped: np.ndarray | None = None
    goal: tuple[float, float] | None = None
    is_nought: bool = False


def assess(solution: Solution) -> Assessment:
    """By the solution's own estimate."""
    estimate, mesh = solution.error_estimate(), solution.domain.mesh
    dofs = estimate.cells.function_space.dofmap.list[owned_cells(mesh), 0]
    skipped = None if solution.report.formulation == "custom" else _indicators(solution).skipped
    shares = estimate.cells.x.array[dofs] ** 2
    return Assessment(solution, estimate.value, shares, 2, estimate.doubt, skipped)


def assess_goal(
    solution: Solution, problem: AdvectionDiffusion, goal: Goal, accuracy: float, solve: Solve
) -> Assessment:
    """By each cell's residual, weighted with the error of the adjoint solution there.

    Before `accuracy` counts as met, a solve of one more degree must confirm it. `solve` takes a
    problem and the enrichment.
    """
    value, own = goal.value(solution), _indicators(solution)
    linear = tangent_problem(problem, solution.total) if is_nonlinear(problem) else problem
    dual = _indicators(solve(adjoint_problem(linear, goal.load(solution)), solution.enrichment))
    weights = np.where(own.corners, _AT_CORNERS * own.unseen, _NOT_CANCELLED)
    products = weights * np.sqrt(own.local * dual.local) * own.rates + own.missed_by(dual)
    error = summed = solution.domain.mesh.comm.allreduce(float(products.sum()))
    if error <= accuracy * abs(value):
        richer = goal.value(solve(problem, solution.enrichment + 1))
        # At a singular corner one more degree takes only 2 / (d + 1) off the error.
        saturation = max(3, 0.6 * (solution.degree + solution.enrichment + 1))
        error = max(error, saturation * abs(richer - value))
    size = max(abs(value), error, np.finfo(float).tiny)
    shares = products * (error / summed / size) if summed else own.local
    # What the goal would be if phi were off by its range wherever the adjoint is at its greatest.
    usual = own.span * dual.span * own.exchange
    is_nought = abs(value) <= error <= _NOUGHT * usual
    return Assessment(solution, error / size, shares, 1, goal=(value, error), is_nought=is_nought)


def doubted_if_drifting(found: Assessment, before: tuple[float, float] | None) -> Assessment:
    """With a doubt, if the goal has moved by more than its error, and that has not fallen.

    So behaves a number that is infinite, such as the flux beside a jump of Dirichlet data.
    """
    if found.goal is None or before is None:
        return found
    (value, error), (earlier_value, earlier_error) = found.goal, before
    if abs(value - earlier_value) > error > 0.7 * earlier_error:
        return replace(found, doubt="the goal moves further than that from mesh to mesh")
    return found


def _indicators(solution: Solution) -> Indicators:
    assert isinstance(solution.origin, SolvedProblem)
    return solution.origin.indicators
