"""Which file format a path asks for."""

import os
from collections.abc import Mapping
from pathlib import Path

from vms_fenicsx import storage
from vms_fenicsx.exceptions import InputError
from vms_fenicsx.problem.domain import Domain
from vms_fenicsx.results import arrays, paraview
from vms_fenicsx.results.fields import Field

_WRITERS = {
    ".vtu": paraview.write_vtu,
    ".pvtu": paraview.write_pieces,
    ".pvd": paraview.write_pieces,
    ".bp": paraview.write_vtx,
    ".npz": arrays.write_npz,
}


def write_fields(
    path: storage.PathLike, domain: Domain, fields: Mapping[str, Field], overwrite: bool
) -> Path:
    """Write `fields` in the format of the suffix, and return the path to open. Collective."""
    target, comm = storage.as_path(path), domain.mesh.comm
    if target.suffix.lower() not in _WRITERS:
        if comm.bcast(os.fspath(path).endswith(os.sep) or os.path.isdir(target)):
            target /= "solution.vtu"
        elif not target.suffix:
            target = target.with_name(f"{target.name}.vtu")
        else:
            raise InputError(
                f"Cannot write {target}: the suffix {target.suffix!r} names no format. Use one "
                f"of {', '.join(_WRITERS)}, or save() for a checkpoint."
            )
    _WRITERS[target.suffix.lower()](target, domain, fields, overwrite)
    return target
