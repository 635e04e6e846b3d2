"""PETSc's linear solvers, with options merged over safe ones and every answer checked."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.parallel import anywhere

_REFINE_ABOVE = 1e-11
_REFINEMENTS = 3
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


@dataclass(frozen=True)
class PetscOptions:
    """A prefix, and the user's options without it.

    Attributes:
        used: The options that PETSc has read, with their prefix. Inner solvers add to it too.
    """

    prefix: str = "vms_"
    given: Mapping[str, Any] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def inner(self, name: str) -> "PetscOptions":
        """The options of an inner solver, whose keys start with `name`."""
        given = {k.removeprefix(name): v for k, v in self.given.items() if k.startswith(name)}
        return PetscOptions(self.prefix + name, given, self.used)

    def unused(self, comm: MPI.Comm) -> list[str]:
        """The given options that PETSc has read on no rank. Collective."""
        return [key for key in self.given if not anywhere(comm, self.prefix + key in self.used)]

    def names(self) -> list[str]:
        """The options that the user set, here or under this prefix in PETSc's database."""
        return [*self.given, *(k for k in PETSc.Options().getAll() if k.startswith(self.prefix))]

    def steer_iteration(self) -> bool:
        """Whether the user chose a method or its limits, which nothing may then replace."""
        return any(name.endswith(("_type", "_max_it", "tol")) for name in self.names())

    @contextmanager
    def over(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """For a block, put `defaults` under PETSc's database and the given options over it."""
        database = PETSc.Options(self.prefix)
        settings = {k: v for k, v in defaults.items() if not database.hasName(k)} | dict(self.given)
        before = {key: database.getString(key) for key in settings if database.hasName(key)}
        for key, value in settings.items():
            database.setValue(key, value)
        try:
            yield
        except PETSc.Error as error:
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            cause = " ".join([line for line in lines[1:] if "() at " not in line] or lines[:1])
            raise SolverError(
                f"PETSc failed in the solver {self.prefix!r}: {cause}. Check `petsc_options`."
            ) from error
        finally:
            self.used.update(filter(PETSc.Options().used, (self.prefix + k for k in self.given)))
            for key in settings:
                database.delValue(key)
            for key, value in before.items():
                database.setValue(key, value or None)


def factorization(dim: int, *, symmetric: bool = False) -> dict[str, Any]:
    """Options for a sparse direct solve on a mesh of dimension `dim`."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 5 if dim == 3 else 2,  # Nested dissection, or minimum fill.
    }


@contextmanager
def wrapped(values: np.ndarray, comm: Any) -> Iterator[Any]:
    """The owned rows `values` as a PETSc vector, or as a dense matrix if they have columns."""
    rows = (len(values), PETSc.DECIDE)
    if values.ndim == 1:
        view = PETSc.Vec().createWithArray(values, rows, comm=comm)
    else:
        sizes = (rows, (PETSc.DECIDE, values.shape[1]))
        view = PETSc.Mat().createDense(sizes, array=values.ravel(order="F"), comm=comm)
        view.assemble()
    try:
        yield view
    finally:
        view.destroy()


def applied(action: Callable[[Any, Any], Any], x: np.ndarray, rows: int, comm: Any) -> np.ndarray:
    """What `action(source, target)` writes to `rows` owned rows, for the owned rows `x`."""
    result = np.zeros((rows, *x.shape[1:]), order="F")
    with wrapped(np.asfortranarray(x), comm) as source, wrapped(result, comm) as target:
        action(source, target)
    return result


def multiply(matrix: Any, x: np.ndarray) -> np.ndarray:
    """The owned rows of a product with a vector or with some columns. Collective."""
    rows = matrix.getLocalSize()[0]
    if x.ndim == 1:
        return applied(matrix.mult, x, rows, matrix.comm)
    if not np.diff(matrix.getOwnershipRangesColumn()).all():
        # PETSc 3.25's block product crashes on a rank that needs rows of x but owns none.
        return np.array([multiply(matrix, column) for column in x.T]).T
    with wrapped(x, matrix.comm) as source:
        product = matrix.matMult(source)
    result = np.array(product.getDenseArray(readonly=True), order="F").reshape(rows, x.shape[1])
    product.destroy()
    return result


class _Shell:
    def __init__(self, action: Callable[[np.ndarray], np.ndarray]) -> None:
        self._action = action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._action(x.array_r.copy())


class _SymmetricShell(_Shell):
    multTranspose = _Shell.mult


def matrix_free(
    comm: MPI.Comm,
    rows: tuple[int, int],
    columns: tuple[int, int],
    action: Callable[[np.ndarray], np.ndarray],
    *,
    symmetric: bool = False,
) -> Any:
    """The PETSc matrix that applies `action` to owned rows. Sizes are (owned, global)."""
    context = (_SymmetricShell if symmetric else _Shell)(action)
    return PETSc.Mat().createPython((rows, columns), context, comm=comm).setUp()


def norm(comm: MPI.Comm, owned: np.ndarray) -> float:
    """The Euclidean norm of a distributed array. Collective."""
    return float(np.sqrt(comm.allreduce(np.vdot(owned, owned))))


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
