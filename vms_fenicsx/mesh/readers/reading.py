"""Opening a mesh file, whose format is told by its content."""

import codecs
import difflib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from vms_fenicsx.exceptions import InputError
from vms_fenicsx.mesh.distribution import check_comm
from vms_fenicsx.mesh.domain import Domain
from vms_fenicsx.mesh.readers.contents import BadMesh, Contents
from vms_fenicsx.mesh.readers.msh import read_msh
from vms_fenicsx.mesh.readers.sharing import shared_domain
from vms_fenicsx.mesh.readers.tidying import TidyMesh, tidied
from vms_fenicsx.mesh.readers.xdmf import read_xdmf
from vms_fenicsx.parallel import on_root
from vms_fenicsx.progress import progress

type PathLike = str | os.PathLike[str]

_HEAD_BYTES = 4096
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
    b"$\0": "utf-16-le",
    b"\0$": "utf-16-be",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
_ADVICE_BY_SUFFIX = {
    ".geo": "Mesh the geometry first, with `gmsh -2` or `gmsh -3`, and read the .msh file.",
    ".h5": "Read the .xdmf file that goes with it.",
    ".gz": "Unpack it first.",
    ".zip": "Unpack it first.",
}

_log = logging.getLogger(__name__)


def read_mesh(
    path: PathLike, *, facet_file: PathLike | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """Read a mesh with its boundaries and regions. Collective.

    The elements of the highest dimension are the cells. Rank 0 reads and checks the whole file,
    and logs a warning for anything that it had to change.

    Args:
        path: A Gmsh file (MSH 2.2 or 4.1, text or binary) or an XDMF file.
        facet_file: A second file on the same points whose tagged facets are the boundaries,
            as is usual for XDMF written by meshio.
        comm: The ranks that share the mesh.

    Raises:
        InputError: If a file is missing, damaged or holds no supported mesh.
    """
    check_comm(comm)
    with progress(comm, "Reading the mesh"):
        return shared_domain(comm, on_root(comm, lambda: _load(path, facet_file)))


def _load(path: PathLike, facet_file: PathLike | None) -> TidyMesh:
    with _blamed(path) as file:
        contents = _contents(file)
    if facet_file is not None:
        with _blamed(facet_file) as file:
            _add_facets(contents, _contents(file))
    with _blamed(path) as file:
        tidy = tidied(contents)
    for warning in contents.warnings:
        _log.warning("Mesh %r: %s", str(file), warning)
    return tidy


@contextmanager
def _blamed(path: PathLike) -> Iterator[Path]:
    """Yield the path, and turn the faults met in the block into errors that name it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a mesh file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(os.fsdecode(path)))
    try:
        yield file
    except (BadMesh, OSError, UnicodeError, MemoryError, RecursionError) as error:
        raise InputError(f"Cannot read the mesh {str(file)!r}: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "it does not fit in the memory of rank 0."
    if isinstance(error, OSError):
        return f"{error.strerror or error}."
    return str(error) if isinstance(error, BadMesh) else f"it is damaged ({error})."


def _contents(path: Path) -> Contents:
    if not path.exists():
        raise BadMesh(f"there is no such file.{_neighbour_hint(path)}")
    if not path.is_file():
        raise BadMesh("it is a folder or a device, not a file.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = next((name for mark, name in _MARKED_ENCODINGS.items() if head.startswith(mark)), "")
    start = head.decode(encoding or "ascii", errors="replace").lstrip()
    if not start:
        raise BadMesh("it is empty.")
    if start[0] not in "$<":
        advice = _ADVICE_BY_SUFFIX.get(path.suffix.lower(), "Convert it with Gmsh or meshio.")
        raise BadMesh(f"it is neither a Gmsh mesh nor XDMF. {advice}")
    data = path.read_bytes()
    if start[0] == "<":
        return read_xdmf(data.decode(encoding) if encoding else data, path.parent)
    if encoding.startswith(("utf-16", "utf-32")):
        data = data.decode(encoding).encode()
    if "\n" not in start:
        data = data.replace(b"\r", b"\n")
    return read_msh(data.removeprefix(codecs.BOM_UTF8))


def _neighbour_hint(path: Path) -> str:
    if path.name and (geometry := path.with_suffix(".geo")).exists():
        return f" Mesh {geometry.name!r} first, with gmsh -2 or gmsh -3."
    meshes = sorted(file.name for kind in ("msh", "xdmf") for file in path.parent.glob(f"*.{kind}"))
    nearest = difflib.get_close_matches(path.name, meshes, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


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
