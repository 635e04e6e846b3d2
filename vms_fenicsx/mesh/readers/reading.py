"""Opening a mesh file of any format."""

import codecs
import logging
import math
from dataclasses import replace
from numbers import Real
from pathlib import Path
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from vms_fenicsx.exceptions import InputError
from vms_fenicsx.foreign.grid import Request
from vms_fenicsx.foreign.process import read_apart
from vms_fenicsx.foreign.text import marked_encoding
from vms_fenicsx.mesh.distribution import check_comm
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.mesh.readers import formats
from vms_fenicsx.mesh.readers.contents import BadMesh, Contents
from vms_fenicsx.mesh.readers.formats import PathLike, blamed
from vms_fenicsx.mesh.readers.grids import contents_of
from vms_fenicsx.mesh.readers.msh import read_msh
from vms_fenicsx.mesh.readers.sharing import shared_domain
from vms_fenicsx.mesh.readers.tidying import TidyMesh, tidied
from vms_fenicsx.mesh.readers.xdmf import read_xdmf
from vms_fenicsx.parallel import on_root
from vms_fenicsx.progress import progress

_log = logging.getLogger(__name__)
_scales: WeakKeyDictionary[Mesh, float] = WeakKeyDictionary()


def read_mesh(
    path: PathLike,
    scale: float = 1,
    *,
    facet_file: PathLike | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh with its boundaries and regions. Collective.

    The elements of the highest dimension are the cells. Prisms, pyramids, polyhedra and mixed
    cells are split into simplices. Rank 0 reads and checks the whole file, and logs anything that
    it had to change.

    Args:
        path: A file of Gmsh, XDMF, VTK, Exodus, MED, Abaqus, Medit, Nastran, SU2, UNV or DOLFIN
            XML, or an OpenFOAM case.
        scale: Multiplies the coordinates; 1e-3 turns millimetres into metres.
        facet_file: A second file on the same points whose tagged facets are the boundaries,
            as is usual for XDMF written by meshio.
        comm: The ranks that share the mesh.

    Raises:
        InputError: If a file is missing, damaged or holds no supported mesh.
    """
    check_comm(comm)
    check_scale(scale)
    with progress(comm, "Reading the mesh"):
        domain = shared_domain(comm, on_root(comm, lambda: _load(path, facet_file, float(scale))))
    _scales[domain.mesh] = float(scale)
    return domain


def check_scale(scale: object) -> None:
    """Refuse what is no factor for coordinates."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(
            f"`scale` must be a positive number, such as 1e-3 for millimetres, not {scale!r}."
        )


def scale_of(mesh: Mesh) -> float:
    """The `scale` with which a mesh was read; 1 for any other mesh."""
    return _scales.get(mesh, 1.0)


def pass_scale_on(mesh: Mesh, finer: Mesh) -> None:
    """Let a mesh that was made of another count as read with the same `scale`."""
    if mesh in _scales:
        _scales[finer] = _scales[mesh]


def _load(path: PathLike, facet_file: PathLike | None, scale: float) -> TidyMesh:
    with blamed(path) as file:
        contents = _contents(file)
    if facet_file is not None:
        with blamed(facet_file) as file:
            _add_facets(contents, _contents(file))
    with blamed(path) as file:
        tidy = tidied(contents)
    for level, lines in ((logging.WARNING, contents.warnings), (logging.INFO, contents.notes)):
        for line in lines:
            _log.log(level, "Mesh %r: %s", str(file), line)
    return replace(tidy, points=scale * tidy.points)


def _contents(path: Path) -> Contents:
    kind = formats.format_of(path)
    if kind.reader:
        return contents_of(read_apart(kind.reader, Request(path)))
    if kind is formats.XDMF:
        return read_xdmf(path)
    if kind is formats.CSV:
        raise BadMesh("a table of points has no cells. Read a field from it, onto another mesh.")
    data = path.read_bytes()
    if (encoding := marked_encoding(data)).startswith(("utf-16", "utf-32")):
        data = data.decode(encoding).encode()
    if b"\n" not in data[:4096].strip():
        data = data.replace(b"\r", b"\n")
    return read_msh(data.removeprefix(codecs.BOM_UTF8))


def _add_facets(contents: Contents, extra: Contents) -> None:
    dim = max((block.layout.dim for block in contents.elements), default=0) - 1
    # One of the two files may have had its constant z removed.
    if not np.array_equal(contents.points[:, : dim + 1], extra.points[:, : dim + 1]):
        raise BadMesh("its points are not those of the mesh. Write both files from one mesh.")
    if not (marks := [marks for marks in extra.marks if marks.dim == dim]):
        raise BadMesh(f"it has no tagged facets, which here are elements of dimension {dim}.")
    contents.marks = [old for old in contents.marks if old.dim != dim] + marks
    contents.names |= extra.names
    contents.warnings += extra.warnings
