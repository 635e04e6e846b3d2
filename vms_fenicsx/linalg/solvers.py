"""PETSc's linear solvers, with options merged over safe ones and every answer checked."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.linalg.options import PetscOptions
from vms_fenicsx.linalg.products import applied, multiply, norm
from vms_fenicsx.parallel import anywhere

_REFINE_ABOVE = 1e-11
_REFINEMENTS = 3
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class LinearSolver:
    """A KSP that either solves or raises `SolverError`. Collective.

    Attributes:
        iterations: Of the last solve; 0 for a factorisation.
        residual: Of the last solve, relative to its right-hand side.
    """

    def __init__(
        self,
        matrix: Any,
        options: PetscOptions,
        defaults: Mapping[str, Any],
        advice: str,
        configure: Callable[[Any], None] | None = None,
    ) -> None:
        """Set up, which for a direct solver is to factorise.

        Args:
            matrix: The operator.
            options: The user's options.
            defaults: Ours.
            advice: What to tell the user on failure.
            configure: Called on the KSP before the options are read.
        """
        self.matrix, self._options, self._advice = matrix, options, advice
        self._defaults = dict(defaults)
        self._comm = matrix.comm.tompi4py()
        self.iterations, self.residual = 0, 0.0
        self._ksp: Any = None
        if matrix.getSize()[0] == 0:
            return
        # Pivoting can outgrow the work space that MUMPS reserved, in per cent of its estimate.
        for margin in (40, 400, 4000):
            if self._defaults.get("pc_factor_mat_solver_type") == "mumps":
                self._defaults["mat_mumps_icntl_14"] = margin
            if self._set_up(configure) != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                break

    def _set_up(self, configure: Callable[[Any], None] | None) -> int:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self.matrix.comm)
        self._ksp.setOptionsPrefix(self._options.prefix or None)
        self._ksp.setOperators(self.matrix)
        with self._options.over(self._defaults):
            if configure:
                configure(self._ksp)
            self._ksp.setFromOptions()
            self._ksp.setUp()
        return self._comm.allreduce(self._ksp.getPC().getFailedReason(), op=MPI.MAX)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The owned rows of the solution, for a vector or for some columns. Collective."""
        self.iterations, self.residual = 0, 0.0
        if not anywhere(self._comm, load.any()):
            return np.zeros_like(load)
        direct = self._ksp.getType() == PETSc.KSP.Type.PREONLY
        size, solution = norm(self._comm, load), self._apply(load)
        self.iterations = 0 if direct else self._ksp.getIterationNumber()
        for step in range(_REFINEMENTS + 1):
            residual = load - multiply(self.matrix, solution)
            previous, self.residual = self.residual, norm(self._comm, residual) / size
            stalled = step == _REFINEMENTS or 0 < previous < 2 * self.residual
            if not direct or stalled or not self.residual > _REFINE_ABOVE:
                break
            solution += self._apply(residual)
        # An iteration's own measure of the residual can drift from the true one.
        allowed = 1e-8 if direct else max(1e-6, 1e3 * self._ksp.rtol, 1e3 * self._ksp.atol / size)
        if not self.residual <= allowed and not self._is_round_off(solution, size):
            raise self._failure(f"did not converge: the relative residual is {self.residual:.1e}")
        return solution

    def _apply(self, load: np.ndarray) -> np.ndarray:
        action = self._ksp.solve if load.ndim == 1 else self._ksp.matSolve
        with self._options.over(self._defaults):
            solution = applied(action, load, len(load), self.matrix.comm)
        reason = self._ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            raise self._failure("could not factorise its matrix")
        if reason < 0:
            iterations = self._ksp.getIterationNumber()
            raise self._failure(
                f"did not converge: {_REASONS[reason]} after {iterations} iterations"
            )
        return solution

    def _is_round_off(self, solution: np.ndarray, size: float) -> bool:
        """Whether the residual is what an ill-conditioned matrix leaves at best."""
        if self.matrix.getType() == PETSc.Mat.Type.PYTHON:
            return False
        scale = self.matrix.norm(PETSc.NormType.INFINITY) * norm(self._comm, solution) / size
        return self.residual <= min(1e-13 * scale, 1e-3)

    def _failure(self, what: str) -> SolverError:
        return SolverError(f"The linear solver {self._options.prefix!r} {what}. {self._advice}")
