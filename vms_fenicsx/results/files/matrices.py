"""A PETSc matrix as a file for SciPy."""

from pathlib import Path
from typing import Any

import numpy as np

from vms_fenicsx import storage
from vms_fenicsx.results.files.streams import array_archive, from_root


def write_matrix(
    path: str | Path, matrix: Any, rows: dict[str, np.ndarray], overwrite: bool
) -> None:
    """Write what `scipy.sparse.load_npz` reads, and more arrays with an entry for each row.

    Collective.
    """
    comm = matrix.comm.tompi4py()
    offsets, columns, values = matrix.getValuesCSR()
    kept = np.flatnonzero(values)
    ends = np.searchsorted(kept, offsets[1:]) + (comm.exscan(len(kept)) or 0)
    arrays = {
        "format": from_root(comm, np.array([b"csr"])),
        "_is_array": from_root(comm, np.array([True])),
        "shape": from_root(comm, np.array(matrix.getSize())),
        "data": values[kept],
        "indices": columns[kept],
        "indptr": np.concatenate([from_root(comm, np.zeros(1, dtype=np.int64)), ends]),
    }
    with (
        storage.replacing_file(comm, path, overwrite=overwrite) as staged,
        array_archive(comm, staged) as add,
    ):
        for name, array in (arrays | rows).items():
            add(name, array)
