"""The linear system of a stage in time, or of a step of Newton's method."""

from contextlib import nullcontext

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.caching import Cached
from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.formulations.shifted import Shifted
from vms_fenicsx.linalg.solvers import provisional_solves
from vms_fenicsx.solver.equations import Equations
from vms_fenicsx.solver.fixed_degree import FixedDegreeSolver

_SAME_SHIFT = 1e-11  # Steps that are meant to be equal differ by round-off.
_CORRECTIONS, _SETTLED, _LARGEST_ERROR = 12, 1e-11, 1e-6


class JacobianSystem:
    """shift storage + symmetric + remainder + tangent, inverted by one of the strategies.

    Its factors last while the shift stays. Those of linear equations also follow the operator,
    whatever the other data do. Nonlinear ones are linearised at the state that they hold, and
    again only after `outdate`. Everything here is collective.

    Args:
        equations: The equations.
        solves: How often a matrix is expected to serve.
    """

    def __init__(self, equations: Equations, solves: int) -> None:
        self._equations = equations
        self.formulation = Shifted(equations.formulation, equations.tangent)
        self.solver = FixedDegreeSolver(
            equations.options,
            self.formulation,
            None,
            equations.degree,
            equations.stopwatch,
            solves=solves,
        )
        self._matrix: Cached[None] = Cached()
        self._shift, self._doubtful, self._is_new = 0.0, False, False

    def solve(self, shift: float, residual: np.ndarray) -> np.ndarray:
        """The change of the state that would cause a change `residual` of `Equations.residual`."""
        equations = self._equations
        self.prepare(shift)
        with provisional_solves() if self._doubtful else nullcontext():
            change = self._inverse(residual)
            if self._doubtful and equations.is_linear:  # Newton's method corrects itself.
                change = self._corrected(change, residual)
        if self._is_new:  # In parallel, the old factors wait for this.
            self._is_new = False
            PETSc.garbage_cleanup(equations.comm)
        return change

    def stage(self, shift: float, state: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """`solve` for the residual of linear equations at a state and its time derivative."""
        equations = self._equations
        self.prepare(shift)
        # A correction keeps more digits, and an iteration needs fewer. Exact factors can solve
        # for the new state itself, which spares applying the operator.
        if self._doubtful or self._is_new or self.solver.strategy != "condensed":
            return self.solve(shift, equations.residual(state, rate))
        loads = equations.stage_loads(shift * state - rate)
        return state - self.solver.solve_fine(loads, equations.discretization.fine_values)

    def prepare(self, shift: float) -> None:
        """Take the present inputs, unless the factors serve as they are."""
        equations = self._equations
        if abs(shift - self._shift) > _SAME_SHIFT * shift:
            self._shift = shift
            self.outdate()
        self._matrix.get(
            self._refresh, *(equations.operator_stamp() if equations.is_linear else ())
        )

    def outdate(self) -> None:
        """Have the next solve take the present inputs."""
        self._matrix = Cached()

    def release(self) -> None:
        """Free the factors."""
        self.solver.release()
        self.outdate()
        PETSc.garbage_cleanup(self._equations.comm)

    def _refresh(self) -> None:
        self.formulation.shift.value = self._shift
        self.solver.discretization.refresh()
        self._equations.factorizations += 1
        self._doubtful = self.formulation.is_sensitive or self.formulation.has_own_forms
        self._is_new = True

    def _inverse(self, residual: np.ndarray) -> np.ndarray:
        fixed, space = self._equations.fixed, self._equations.space
        values = residual * fixed
        return self.solver.solve_fine(space.split(residual - values), values)

    def _corrected(self, change: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Correct round-off, until a solve shows that these factors do not need it."""
        equations, error = self._equations, np.inf
        for count in range(_CORRECTIONS):
            defect = residual - equations.operator(change, self._shift * change)
            correction = self._inverse(defect * ~equations.fixed)
            change = change + correction
            if not (size := equations.peak(change)):
                return change
            before, error = error, equations.peak(correction) / size
            if error <= _SETTLED or not error < before / 2:
                self._doubtful = count > 0
                break
        if _LARGEST_ERROR < error < np.inf and count == _CORRECTIONS - 1:
            raise SolverError(
                f"Round-off leaves an error of {min(error, 1.0):.0e} of the change in a step. "
                "Soften the largest contrast in the data, or mend cells that are nearly flat."
            )
        return change
