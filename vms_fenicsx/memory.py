"""How much memory there is: on the machines, in their containers, and under `ulimit`."""

import math
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SAFE_SHARE = 0.95
_LIBRARY_RESERVE = 300e6  # What threads and the BLAS libraries map at their first use.


def machine_memory() -> float:
    """The bytes of this machine, or of its container if that has fewer."""
    limit = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        with suppress(OSError, ValueError):
            limit = min(limit, int(path.read_text()))
    return float(limit)


def address_space_left() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` still let this process map; often infinite."""
    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = getattr(psutil.Process().memory_info(), field, 0)
            # Small jobs need no reserve, so it never takes more than half of what is left.
            left = min(left, max(limit - used - _LIBRARY_RESERVE, (limit - used) / 2, 0.0))
    return left


def available_memory(comm: MPI.Comm, *, mapped_per_byte: float = 1.0) -> float:
    """The bytes that the ranks of `comm` can fill together. Collective.

    Args:
        comm: The ranks.
        mapped_per_byte: The address space that the work maps for each byte that it fills.
    """
    own = min(machine_memory() / _neighbours(comm), address_space_left() / mapped_per_byte)
    return _sum(comm, own)


def spare_memory(comm: MPI.Comm) -> float:
    """The bytes that the ranks can safely fill besides what they hold now. Collective."""
    free = _SAFE_SHARE * machine_memory() / _neighbours(comm) - psutil.Process().memory_info().rss
    return _sum(comm, min(free, address_space_left()))


def describe_memory(size: float) -> str:
    """What `available_memory` found, as a clause for a message."""
    if address_space_left() < machine_memory():
        return f"the limit of this process (`ulimit`) leaves room for {size / 1e9:,.1f} GB"
    return f"the memory is {size / 1e9:,.1f} GB"


def _neighbours(comm: MPI.Comm) -> int:
    """The number of ranks on this machine. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = machine.size
    machine.Free()
    return count


def _sum(comm: MPI.Comm, value: float) -> float:
    total = np.array([value])
    comm.Allreduce(MPI.IN_PLACE, total)
    return float(total[0])
