"""MED, Medit, Nastran and SU2, through meshio. Each gets the checks that meshio leaves out."""

import re
from collections import defaultdict
from typing import Any

import h5py
import meshio
import numpy as np

from vms_fenicsx.foreign.grid import CUT_SHORT, BadMesh, Grid, Request, block_of, in_space
from vms_fenicsx.foreign.process import limit_time
from vms_fenicsx.foreign.text import read_text, scratch_copy

# meshio reads these kinds, and then fails for want of their dimension.
meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
meshio.med._med.med_to_meshio_type.update(QU9="quad9")

_MED_STEP = re.compile(r"(.*)\[\d+\] - (\S+)")
_NASTRAN_CELL = re.compile(r"^C(TRIA|TRAX|QUAD|SHEAR|TETRA|PYRA|PENTA|HEXA)", re.MULTILINE)


def parsed(module: Any, content: str | bytes, name: str) -> tuple[Any, Grid]:
    """What one of meshio's modules reads from a file of this content, and its elements."""
    limit_time(len(content))
    with scratch_copy(content, name) as path:
        mesh = module.read(path)
    return mesh, Grid(in_space(mesh.points), [block_of(b.type, b.data) for b in mesh.cells])


def read_medit(request: Request) -> Grid:
    """A `.mesh` or `.meshb` file, whose references are the tags."""
    request.step([])
    if request.path.suffix.lower() == ".meshb":
        data = request.path.read_bytes()
        if b"\x36" not in data[-12:]:  # The code of the keyword End.
            raise BadMesh(f"it lacks the keyword End, {CUT_SHORT}")
        mesh, grid = parsed(meshio.medit, data, "mesh.meshb")
    else:
        text = re.sub("#.*", "", read_text(request.path))
        if not (end := re.search(r"^\s*End\b", text, re.MULTILINE | re.IGNORECASE)):
            raise BadMesh(f"it lacks the keyword End, {CUT_SHORT}")
        # meshio wants each count on a line of its own, and rounds version 1 to single precision.
        text = re.sub(r"([A-Za-z]{4,})\s+(\d+)[ \t]*", "\n\\1\n\\2\n", text[: end.start()])
        text = re.sub(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2", text)
        mesh, grid = parsed(meshio.medit, text + "\nEnd\n", "mesh.mesh")
    for block, tags in zip(grid.blocks, mesh.cell_data["medit:ref"], strict=True):
        kept = (tags != 0) | (block.dim == grid.dim)
        grid.mark(block.dim, block.corners[kept], tags[kept])
    return grid


def read_nastran(request: Request) -> Grid:
    """Bulk data, whose property numbers are the tags."""
    request.step([])
    text = re.sub(r"\$.*", "", read_text(request.path)).upper().expandtabs(8)
    text = text.rpartition("BEGIN BULK")[2].partition("\n")[2] if "BEGIN BULK" in text else text
    text, end, _ = text.partition("ENDDATA")
    if not end:
        raise BadMesh(f"it lacks the line ENDDATA, {CUT_SHORT}")
    if re.search(r"^INCLUDE", text, re.MULTILINE):
        raise BadMesh("it includes other files. Export the mesh into one file.")
    lines = "\n".join(line.rstrip() for line in text.splitlines() if line.strip())
    lines = re.sub(r"(?m)^( (?= {7})|(?=,))", "+", lines)  # meshio needs continuations marked.
    mesh, grid = parsed(meshio.nastran, f"BEGIN BULK\n{lines}\nENDDATA\n", "mesh.nas")
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise BadMesh("it has points in local coordinates. Export them in the basic system.")
    if len(_NASTRAN_CELL.findall(text)) != sum(len(b.nodes) for b in grid.blocks if b.dim > 1):
        raise BadMesh("some elements are of a kind that is not read. Export with small fields.")
    for block, tags in zip(grid.blocks, mesh.cell_data.get("nastran:ref", []), strict=False):
        grid.mark(block.dim, block.corners, tags)
    return grid


def read_su2(request: Request) -> Grid:
    """One zone, whose markers are the boundaries, numbered from 1."""
    request.step([])
    text = re.sub("%.*", "", read_text(request.path))
    # Its keywords with their values, and the lines below each.
    _, *parts = re.split(r"^[ \t]*(\w+)[ \t]*=(.*)$", text, flags=re.MULTILINE)
    kept, names = [], []
    counts: dict[str, list[int]] = {}
    for key, value, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        rows = [line for line in body.splitlines() if line.strip()]
        if key == "MARKER_TAG":
            names.append(value.strip())
        elif key in ("NDIME", "NZONE", "NMARK", "NPOIN", "NELEM", "MARKER_ELEMS"):
            if key in counts and key != "MARKER_ELEMS":
                raise BadMesh("it holds several zones. Write each to a file of its own.")
            counts.setdefault(key, []).append(count := int(value.split()[0]))
            if key in ("NPOIN", "NELEM", "MARKER_ELEMS") and len(rows) != count:
                raise BadMesh(f"its {key} is {count}, and {len(rows)} lines follow, {CUT_SHORT}")
            if key == "MARKER_ELEMS" and count:
                kept.append(f"MARKER_TAG= {len(names)}")  # meshio would drop the name.
            kept += [f"{key}= {count}", *rows] if count else []
    if "NELEM" not in counts or counts.get("NMARK") != [len(counts.get("MARKER_ELEMS", ()))]:
        raise BadMesh(f"it lacks its cells or some markers, {CUT_SHORT}")
    mesh, grid = parsed(meshio.su2, "\n".join(kept) + "\n", "mesh.su2")
    for block, tags in zip(grid.blocks, mesh.cell_data["su2:tag"], strict=True):
        if block.dim < grid.dim:
            grid.mark(block.dim, block.corners, tags)
    if grid.marks and not text.endswith("\n") and parts[-3] == "MARKER_ELEMS":
        last = np.array(kept[-1].split()[1:], np.int64)
        cells = [block.nodes for block in grid.blocks if block.dim == grid.dim]
        if not any((np.isin(nodes, last).sum(axis=1) == len(last)).any() for nodes in cells):
            raise BadMesh(f"its last line is no side of a cell, {CUT_SHORT}")
    used = [tag for tag, count in enumerate(counts.get("MARKER_ELEMS", ()), 1) if count]
    grid.names = {(grid.dim - 1, tag): names[tag - 1] for tag in used}
    return grid


def read_med(request: Request) -> Grid:
    """A Salome file. Its groups, which it stores as families, are numbered from 1."""
    with scratch_copy(request.path.read_bytes(), "mesh.med") as path:
        with h5py.File(path, "r+") as file:
            _complete_med(file, with_fields=request.fields != ())
        mesh = meshio.med.read(path)
    grid = Grid(in_space(mesh.points), [block_of(b.type, b.data) for b in mesh.cells])
    for name, families in _families_by_group(mesh.cell_tags).items():
        pairs = zip(grid.blocks, mesh.cell_data["cell_tags"], strict=True)
        grid.add_group(name, [(b.dim, b.corners[np.isin(tags, families)]) for b, tags in pairs])
    for name, families in _families_by_group(mesh.point_tags).items():
        members = np.isin(mesh.point_data.get("point_tags", []), families)
        grid.node_sets.append((None, name, np.flatnonzero(members)))

    arrays = [(name, False, values) for name, values in mesh.point_data.items()]
    arrays += [(name, True, np.concatenate(values)) for name, values in mesh.cell_data.items()]
    stamps = [_MED_STEP.fullmatch(name) for name, _, _ in arrays]
    grid.times = sorted({float(stamp[2]) for stamp in stamps if stamp})
    step = request.step(grid.times)
    for (name, on_cells, values), stamp in zip(arrays, stamps, strict=True):
        current = not stamp or float(stamp[2]) == grid.times[step]
        if current and name not in ("point_tags", "cell_tags") and values.ndim < 3:
            grid.add_field(request, stamp[1] if stamp else name, on_cells, values)
    return grid


def _complete_med(file: Any, with_fields: bool) -> None:
    """Fill in or drop what MED leaves optional and meshio needs."""
    if "ENS_MAA" not in file:
        raise BadMesh("it is an HDF5 file, but holds no MED mesh. Check its suffix.")
    if not with_fields:
        file.pop("CHA", None)
    paths: list[str] = []
    file.visit(paths.append)
    for path in paths:
        if re.search(r"/MAI/\w+$", path) and "FAM" not in file[path] and "NOD" in file[path]:
            file[path]["FAM"] = np.zeros(file[path]["NOD"].attrs["NBR"], np.int64)
        if re.search(r"FAS/.*(ELEME|NOEUD)/[^/]+$", path) and "GRO" not in file[path]:
            del file[path]
        if path.endswith("/GRO/NOM"):  # meshio takes a letter beyond ASCII for a negative one.
            letters = np.frombuffer(file[path][()].tobytes(), np.uint8).reshape(-1, 80)
            del file[path]
            file[path] = letters


def _families_by_group(families: dict[int, list[str]]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for family in sorted(families, key=abs):
        for name in families[family]:
            groups[name.encode("latin-1").decode(errors="replace").strip("\0 ")].append(family)
    return groups
