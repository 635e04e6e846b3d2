"""Fields as plain NumPy arrays, in a file that needs no DOLFINx to read."""

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import ufl

from vms_fenicsx import storage
from vms_fenicsx.cellwise import sample
from vms_fenicsx.cellwise.sampling import owned_cells
from vms_fenicsx.mesh import geometry as shapes
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.parallel import together
from vms_fenicsx.results.fields import Field
from vms_fenicsx.results.files.streams import array_archive, from_root

_FORMAT = 1


def write_npz(path: Path, domain: Domain, fields: Mapping[str, Field], overwrite: bool) -> None:
    """All fields at the Gauss points of each cell, the cells in their input order. Collective."""
    mesh, comm = domain.mesh, domain.mesh.comm
    degree = max(shapes.highest_degree(field.function) for field in fields.values())
    points, weights = basix.make_quadrature(
        mesh.basix_cell(), 2 * degree, basix.QuadratureType.gauss_jacobi
    )
    cells = owned_cells(mesh)
    numbers = np.asarray(mesh.topology.original_cell_index[: len(cells)], dtype=np.int64)
    expressions = {
        "points": ufl.SpatialCoordinate(mesh),
        "weights": abs(ufl.JacobianDeterminant(mesh)),
    } | {name: field.expression for name, field in fields.items()}
    with (
        storage.replacing_file(comm, path, overwrite=overwrite) as staged,
        array_archive(comm, staged) as add,
    ):
        add("format", from_root(comm, np.array([_FORMAT])))
        add("reference_points", from_root(comm, points))
        add("cell_index", _sorted_by(comm, numbers, numbers))
        for name, expression in expressions.items():
            with together(comm):
                values = np.empty((len(cells), len(points), *expression.ufl_shape))
                for run in shapes.batches(cells, len(points)):
                    values[run] = sample(expression, mesh, points, run)
            add(name, _sorted_by(comm, numbers, values * weights if name == "weights" else values))


def _sorted_by(comm: MPI.Comm, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """This rank's share of all `rows`, once they are sorted by `keys` across the ranks."""
    span = comm.allreduce(int(keys.max(initial=0)), op=MPI.MAX) + 1
    homes = keys * comm.size // span
    parts = comm.alltoall([(keys[homes == to], rows[homes == to]) for to in range(comm.size)])
    keys, rows = map(np.concatenate, zip(*parts, strict=True))
    return rows[np.argsort(keys, kind="stable")]
