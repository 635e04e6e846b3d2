"""Exodus II, through VTK: blocks are regions, and side sets and node sets are boundaries."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyvista
from scipy.io import netcdf_file
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from vms_fenicsx.foreign.grid import CUT_SHORT, BadMesh, Grid, Request, in_space
from vms_fenicsx.foreign.vtk_files import reported_times
from vms_fenicsx.foreign.vtk_grids import blocks_of, complaints_raised

_READER = vtkExodusIIReader


def read(request: Request) -> Grid:
    """The mesh, and the nodal and element variables at one time."""
    if re.search(r"\.(?!1\.)\d+\.\d+$", request.path.name):
        raise BadMesh("it is one part of a mesh that is split over files. Join them with epu.")
    _check_length(request)
    reader = _READER()
    with complaints_raised():
        reader.SetFileName(str(request.path))
        reader.SetApplyDisplacements(False)
        reader.SetSqueezePoints(False)  # All parts then share one list of points.
        reader.SetGenerateObjectIdCellArray(False)
        reader.UpdateInformation()
        for kind in (_READER.SIDE_SET, _READER.NODE_SET):
            for index in range(reader.GetNumberOfObjects(kind)):
                reader.SetObjectStatus(kind, index, 1)
        for kind in (_READER.NODAL, _READER.ELEM_BLOCK):
            reader.SetAllArrayStatus(kind, request.fields != ())
        times = reported_times(reader)
        step = request.step(times)
        reader.UpdateTimeStep(times[step]) if times else reader.Update()
    output = pyvista.wrap(reader.GetOutput())
    regions = list(_parts(reader, _READER.ELEM_BLOCK, output["Element Blocks"]))
    if not regions:
        raise BadMesh(f"it has no element blocks, {CUT_SHORT}")
    grid = Grid(in_space(regions[0][2].points), [], times=times)
    _add_regions(grid, regions, request)
    for tag, name, data in _parts(reader, _READER.SIDE_SET, output["Side Sets"]):
        for block, _ in blocks_of(data):
            grid.mark(block.dim, block.corners, tag)
            grid.names |= {(block.dim, tag): name} if name else {}
    for tag, name, data in _parts(reader, _READER.NODE_SET, output["Node Sets"]):
        grid.node_sets.append((tag, name, np.array(data.cell_connectivity, np.int64)))
    return grid


def _check_length(request: Request) -> None:
    """The netCDF library reads zeros past the end of a classic file, where SciPy's stops."""
    with request.path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    try:
        netcdf_file(request.path, mmap=True).close()
    except (ValueError, TypeError, IndexError, KeyError):
        raise BadMesh(f"it holds less than it announces, {CUT_SHORT}") from None


def _parts(reader: Any, kind: int, blocks: Any) -> Iterator[tuple[int, str, Any]]:
    """The number, the name or "", and the data of each object of a kind."""
    for index in range(reader.GetNumberOfObjects(kind)):
        name, data = reader.GetObjectName(kind, index), blocks[index]
        if data is not None and data.n_cells:
            yield reader.GetObjectId(kind, index), "" if name.startswith("Unnamed ") else name, data


def _add_regions(grid: Grid, regions: list[tuple[int, str, Any]], request: Request) -> None:
    on_cells, start = defaultdict(list), 0
    for tag, name, data in regions:
        for block, numbers in blocks_of(data):
            grid.blocks.append(block)
            grid.mark(block.dim, block.corners, tag)
            grid.names |= {(block.dim, tag): name} if name else {}
            for field in data.cell_data:
                on_cells[field].append((start, np.asarray(data.cell_data[field])[numbers]))
            start += len(numbers)
    # VTK joins vel_x and vel_y into the vector vel_.
    for field, values in regions[0][2].point_data.items():
        grid.add_field(request, field.rstrip("_") or field, False, values)
    for field, runs in on_cells.items():
        values = np.full((start, *runs[0][1].shape[1:]), np.nan)
        for first, run in runs:
            values[first : first + len(run)] = run
        grid.add_field(request, field.rstrip("_") or field, True, values)
