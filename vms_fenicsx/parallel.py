"""Keeping the ranks in step when one of them fails."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from mpi4py import MPI

from threadpoolctl import ThreadpoolController


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective.

    The block itself must not communicate.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if failure is not None and comm.rank == first else shared


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, and raise its error on every rank. Collective.

    Returns:
        The result on rank 0, `None` elsewhere.
    """
    with together(comm):
        result = work() if comm.rank == 0 else None
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on any rank. Collective."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def one_blas_thread() -> AbstractContextManager[object]:
    """One BLAS thread for a block: the ranks fill the cores, and the products are small."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
