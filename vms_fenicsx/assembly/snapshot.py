"""Copies of the Constants, Functions and geometry behind a solve, to tell what changed since."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from vms_fenicsx.cellwise import update_ghosts


def _live(item: Any) -> np.ndarray:
    if isinstance(item, Mesh):
        return item.geometry.x
    return item.value if isinstance(item, fem.Constant) else item.x.array


class Snapshot:
    """The values of some inputs at one moment. Collective.

    Attributes:
        changed: The inputs that differ, on any rank, from those of the snapshot `before`.
    """

    _copies: dict[Any, np.ndarray]

    def __init__(self, mesh: Mesh, items: Iterable[Any], before: "Snapshot | None") -> None:
        watched = [mesh, *(x for x in items if isinstance(x, fem.Constant | fem.Function))]
        update_ghosts(watched)
        old = before._copies if before else {}
        same = np.array([x in old and np.array_equal(old[x], _live(x)) for x in watched])
        mesh.comm.Allreduce(MPI.IN_PLACE, same, op=MPI.LAND)
        self._mesh = mesh
        self.changed = {item for item, kept in zip(watched, same, strict=True) if not kept}
        self._copies = {x: _live(x).copy() if x in self.changed else old[x] for x in watched}

    def stamp(self, items: Iterable[Any]) -> list[np.ndarray]:
        """Objects that stay identical from snapshot to snapshot while `items` do not change."""
        return [self._copies[item] for item in (self._mesh, *items) if item in self._copies]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the inputs these values for the length of a block."""
        now = {
            x: _live(x).copy() for x, c in self._copies.items() if not np.array_equal(c, _live(x))
        }
        try:
            for item in now:
                _live(item)[...] = self._copies[item]
            yield
        finally:
            for item, values in now.items():
                _live(item)[...] = values
