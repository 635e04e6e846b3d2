"""One more condensation, with each rank's cells as a single cell.

Each rank factorises the inside of its own part of the skeleton, with no communication, and only
the interfaces between ranks go to a parallel factorisation. On skeletons of moderate size that
scales far better than handing all of it to the parallel one.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.multiscale.linear import LinearSolver, PetscOptions, applied, matrix_free, multiply
from vms_fenicsx.multiscale.sparse import Numbering
from vms_fenicsx.parallel import anywhere, together

_LEAST_INSIDE = 1_000


class Subdomain(Numbering):
    """Rows for the unknowns of this rank's cells alone, the inner ones first. Collective.

    Attributes:
        whole: The numbering over all ranks.
        interface: The numbering of the unknowns that ranks share.
        inner: How many of this rank's rows are not among those.
    """

    def __init__(self, whole: Numbering) -> None:
        space = self.space = whole.space
        self.whole, self.local, self.cell_dofs = whole, whole.local, whole.cell_dofs
        self.active = np.zeros(space.size, dtype=bool)
        self.active[whole.cell_dofs] = whole.active[whole.cell_dofs]
        shared = space.sum_at(space.owned + np.flatnonzero(self.active[space.owned :]), None) > 0
        self.interface = Numbering(space, shared, whole.local, compact=True)
        inside, outside = (np.flatnonzero(self.active & side) for side in (~shared, shared))
        self.comm, self.first, self.inner = MPI.COMM_SELF, 0, len(inside)
        self.dofs = np.concatenate([inside, outside])
        self.sizes = (len(self.dofs), len(self.dofs))
        self.rows = np.full(space.size, -1, dtype=PETSc.IntType)
        self.rows[self.dofs] = np.arange(len(self.dofs))
        self.cell_rows = self.rows[self.cell_dofs]

    def pays(self) -> bool:
        """Whether every rank has an interface, and much more inside it. Collective."""
        if self.space.mesh.topology.dim == 3 and self.space.comm.size > 2:
            return False  # The interfaces' dense blocks would double the memory, and cost time.
        outer = len(self.dofs) - self.inner
        suited = outer > 0 and self.inner >= max(_LEAST_INSIDE, 4 * outer) and _petsc() is not None
        return self.space.comm.allreduce(suited, op=MPI.LAND)


def subdomain_solver(
    rows: Subdomain, matrix: Any, settings: dict[str, Any], advice: str
) -> LinearSolver:
    """The solver for the sum of all ranks' own matrices, on the rows `rows.whole`. Collective."""
    whole, space = rows.whole, rows.space

    def product(x: np.ndarray) -> np.ndarray:
        return space.sum_at(rows.dofs, multiply(matrix, whole.to_array(x)[rows.dofs]))[whole.dofs]

    # Of a symmetric Schur complement MUMPS would return one triangle only.
    inverse = _Inverse(rows, matrix, settings | {"pc_type": "lu"}, advice)

    def configure(ksp: Any) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(inverse)

    operator = matrix_free(space.comm, whole.sizes, whole.sizes, product)
    return LinearSolver(operator, PetscOptions(), {"ksp_type": "preonly"}, advice, configure)


class _Inverse:
    """Block elimination, as the context of a PETSc preconditioner."""

    def __init__(self, rows: Subdomain, matrix: Any, settings: dict[str, Any], advice: str) -> None:
        self._rows, self._matrix = rows, matrix
        space, interface, outer = rows.space, rows.interface, rows.dofs[rows.inner :]
        with together(space.comm):
            self._inner, schur = _partial_factorization(matrix, rows.inner, settings, advice)
        order = np.argsort(interface.rows[outer])  # PETSc inserts sorted columns fastest.
        outer, schur = outer[order], schur.take(order, 0).take(order, 1)
        if anywhere(space.comm, len(outer) < interface.sizes[1]):
            self._solve_interface = _sparse_inverse(interface, outer, schur, settings, advice)
        else:
            self._solve_interface = _dense_inverse(interface, schur, advice)

    def apply(self, _: Any, x: Any, y: Any) -> None:
        rows, space = self._rows, self._rows.space
        load = rows.whole.to_array(x.array_r)
        inside = self._solve_inside(load[rows.dofs])
        reduced = load - space.sum_at(rows.dofs, multiply(self._matrix, inside))
        solution = rows.interface.to_array(self._solve_interface(reduced[rows.interface.dofs]))
        inside -= self._solve_inside(multiply(self._matrix, solution[rows.dofs]))
        solution[rows.dofs[: rows.inner]] = inside[: rows.inner]
        y.array[:] = solution[rows.whole.dofs]

    def _solve_inside(self, load: np.ndarray) -> np.ndarray:
        """With the interface held at zero."""
        solution = applied(self._inner.solve, load, len(load), MPI.COMM_SELF)
        solution[self._rows.inner :] = 0
        return solution


def _sparse_inverse(
    interface: Numbering, dofs: np.ndarray, schur: np.ndarray, settings: dict[str, Any], advice: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the sum of the ranks' Schur complements, each on its own `dofs`. Collective."""
    lengths = interface.space.sum_at(dofs, np.full(len(dofs), len(dofs)))[interface.dofs]
    here, everywhere = interface.sizes
    split = [np.minimum(lengths, most).astype(PETSc.IntType) for most in (here, everywhere - here)]
    matrix = PETSc.Mat().createAIJ((interface.sizes, interface.sizes), comm=interface.comm)
    matrix.setPreallocationNNZ(tuple(split) if here else 0)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setValues(interface.rows[dofs], interface.rows[dofs], schur, addv=True)
    matrix.assemble()
    options = PetscOptions().inner("interface_")
    return LinearSolver(matrix, options, settings | {"mat_mumps_icntl_7": 0}, advice).solve


def _dense_inverse(
    interface: Numbering, schur: np.ndarray, advice: str
) -> Callable[[np.ndarray], np.ndarray]:
    """The same where every rank has the whole interface, as two ranks do. Collective."""
    comm, owned = interface.comm, slice(interface.first, interface.first + len(interface.dofs))
    comm.Allreduce(MPI.IN_PLACE, schur)
    factors, pivots, singular = lapack.dgetrf(schur.T, overwrite_a=True)
    if anywhere(comm, singular):
        raise SolverError(f"The system between the ranks is singular. {advice}")

    def solve(load: np.ndarray) -> np.ndarray:
        whole = np.concatenate(comm.allgather(load))
        return lapack.dgetrs(factors, pivots, whole, trans=1)[0][owned]

    return solve


@cache
def _petsc() -> ctypes.CDLL | None:
    """PETSc's C interface, because petsc4py does not wrap the Schur complement of a factor."""
    try:
        library = ctypes.CDLL(PETSc.__file__)
    except OSError:
        return None
    return library if hasattr(library, "MatFactorSetSchurIS") else None


def _call(name: str, *arguments: Any) -> None:
    handles = (ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if code := getattr(_petsc(), name)(*handles):
        raise PETSc.Error(code)


def _partial_factorization(
    matrix: Any, inner: int, settings: dict[str, Any], advice: str
) -> tuple[Any, np.ndarray]:
    """The factors of the first `inner` rows and columns, and the Schur complement of the rest."""
    outer = matrix.getSize()[0] - inner
    options, pc = PetscOptions().inner("subdomain_"), PETSc.PC().create(MPI.COMM_SELF)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(matrix)
    schur, data = ctypes.c_void_p(), ctypes.POINTER(ctypes.c_double)()
    with options.over(settings | {"mat_mumps_icntl_14": 40}):
        pc.setFromOptions()
        pc.setFactorSetUpSolverType()
        factors = pc.getFactorMatrix()
        _call(
            "MatFactorSetSchurIS", factors, PETSc.IS().createStride(outer, inner, 1, MPI.COMM_SELF)
        )
        pc.setUp()
        if pc.getFailedReason():
            raise SolverError(f"A rank could not factorise its part of the skeleton. {advice}")
        factors.setMumpsIcntl(26, 0)  # Solve with the inner block alone.
        _call("MatFactorGetSchurComplement", factors, ctypes.byref(schur), None)
        _call("MatDenseGetArrayRead", schur, ctypes.byref(data))
        values = np.ctypeslib.as_array(data, (outer, outer)).T.copy()
        _call("MatDenseRestoreArrayRead", schur, ctypes.byref(data))
        _call("MatFactorRestoreSchurComplement", factors, ctypes.byref(schur), 0)
    return factors, values
