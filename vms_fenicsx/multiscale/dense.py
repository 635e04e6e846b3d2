"""A dense matrix, distributed over the ranks and factorised in place."""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from vms_fenicsx.exceptions import SolverError
from vms_fenicsx.multiscale.linear import applied
from vms_fenicsx.progress import progress

_COLUMNS_AT_ONCE = 256


def unit_columns(
    comm: MPI.Intracomm, owned: int, description: str
) -> Iterator[tuple[slice, np.ndarray]]:
    """The identity, some columns at a time: their range and their `owned` rows. Collective."""
    first, size = comm.exscan(owned) or 0, comm.allreduce(owned)
    starts = range(0, size, _COLUMNS_AT_ONCE)
    with progress(comm, description, len(starts)) as advance:
        for start in starts:
            columns = slice(start, min(start + _COLUMNS_AT_ONCE, size))
            yield columns, np.eye(owned, columns.stop - start, first - start, order="F")
            advance()


def dense_matrix(
    comm: MPI.Intracomm,
    rows: int,
    columns: int,
    action: Callable[[np.ndarray], np.ndarray],
    name: str,
) -> Any:
    """The PETSc matrix of a linear map, given its owned `rows` and `columns`. Collective."""
    matrix = PETSc.Mat().createDense(((rows, PETSc.DECIDE), (columns, PETSc.DECIDE)), comm=comm)
    matrix.setUp()
    for span, units in unit_columns(comm, columns, f"Forming {name}"):
        values = action(units)
        if rows:
            matrix.getDenseArray()[:, span] = values
    matrix.assemble()
    return matrix


class DenseInverse:
    """The LU factors of a square matrix, by LAPACK or ScaLAPACK. Collective.

    Args:
        comm: The communicator.
        owned: The number of rows on this rank.
        columns: Gives the owned rows of some columns, from their range and the identity's.
        name: What the progress bar and messages call the matrix.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        owned: int,
        columns: Callable[[slice, np.ndarray], np.ndarray],
        name: str,
    ) -> None:
        self._comm = comm
        self._factors: Any = None
        first, size = comm.exscan(owned) or 0, comm.allreduce(owned)
        if size == 0:
            return
        # ScaLAPACK wants equal shares of the rows, which the mesh's partition does not give.
        self._ours = np.array([*comm.allgather(first), size])
        self._theirs = np.minimum(-(-size // comm.size) * np.arange(comm.size + 1), size)
        share = int(np.diff(self._theirs)[comm.rank])
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes(((share, size), (share, size)))
        matrix.setType("seqdense" if comm.size == 1 else "scalapack")
        matrix.setUp()
        rows = np.arange(first, first + owned, dtype=PETSc.IntType)
        for span, units in unit_columns(comm, owned, f"Forming {name}"):
            values = columns(span, units)
            if comm.size == 1:
                matrix.getDenseArray()[:, span] = values
            else:
                # PETSc reads the buffer row by row, whatever its layout.
                values = np.ascontiguousarray(values)
                matrix.setValues(rows, np.arange(span.start, span.stop, dtype=rows.dtype), values)
            matrix.assemble()
        order = PETSc.IS().createStride(owned, first, 1, comm=comm)
        with progress(comm, f"Factorising {name}", expect_long=size > 5000):
            try:
                matrix.factorLU(order, order)
            except PETSc.Error as error:
                raise SolverError(
                    f"{name} is singular, so the discrete problem has no unique solution. "
                    "Check the boundary conditions and any negative reaction."
                ) from error
        self._factors = matrix

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The owned rows of the solution, for a vector or for some columns. Collective."""
        if self._factors is None:
            return load.copy()
        action = self._factors.solve if load.ndim == 1 else self._factors.matSolve
        shares = _redistributed(self._comm, load, self._ours, self._theirs)
        solution = applied(action, shares, len(shares), self._comm)
        return _redistributed(self._comm, solution, self._theirs, self._ours)


def _redistributed(
    comm: MPI.Intracomm, rows: np.ndarray, old: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """This rank's rows, when the ranks' first rows change from `old` to `new`. Collective."""
    if comm.size == 1:
        return rows
    cuts = np.clip(new[1:-1] - old[comm.rank], 0, len(rows))
    return np.concatenate(comm.alltoall(np.split(rows, cuts)))
