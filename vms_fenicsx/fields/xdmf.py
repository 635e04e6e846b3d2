"""The attributes of an XDMF file, also in time series."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from vms_fenicsx.foreign.grid import BadMesh, Block, Grid, Request
from vms_fenicsx.mesh.readers import xdmf
from vms_fenicsx.mesh.readers.streams import parse_numbers


def read_fields(request: Request) -> Grid:
    """The values on nodes and cells at one time, on the mesh that they were written with."""
    root, folder = xdmf.xdmf_root(request.path), request.path.parent
    stamps = _stamps(root)
    times = sorted(set(stamps.values()))
    step = request.step(times)
    if (first := root.find(".//Grid[Topology][Geometry]")) is None:
        raise BadMesh("it has no grid with both a Topology and a Geometry.")
    grid, order, base = Grid(np.empty((0, 3)), [], times=times), np.empty(0, np.int64), None
    for holder in root.iterfind(".//Grid[Attribute]"):
        # A grid that only refers to the first one's points, with elements of its own, holds tags.
        whole = holder.find("Topology") is not None
        tags = whole and holder.find("Geometry[DataItem]") is None
        if tags or (holder in stamps and stamps[holder] != times[step]):
            continue
        for attribute in holder.iterfind("Attribute[DataItem]"):
            name, centre = attribute.get("Name", ""), xdmf.setting(attribute, "Center") or "node"
            if centre not in ("node", "cell") or "ElementFamily" in attribute.attrib:
                continue
            if not request.wants(name):
                grid.field_names.append(name)
                continue
            if base is None:
                base = holder if whole else first
                order = _add_mesh(grid, base, folder)
            values = xdmf.data_array(attribute.findall("DataItem")[0], folder)
            count = len(order) if centre == "cell" else len(grid.points)
            if not count or values.size % count or (values.ndim > 1 and len(values) != count):
                raise BadMesh(f"its field {name!r} does not have a value for each {centre}.")
            rows = values.reshape(count, -1)
            if xdmf.setting(attribute, "AttributeType") == "tensor6" and rows.shape[1] == 6:
                rows = rows[:, [0, 3, 5, 1, 4, 2]]  # From row by row to VTK's order.
            grid.add_field(
                request, name, centre == "cell", rows[order] if centre == "cell" else rows
            )
    return grid


def _stamps(root: Element) -> dict[Element, float]:
    """The time of each grid that has one, given by itself or in a list for its whole series."""
    stamps: dict[Element, float] = {}
    for grid in root.iterfind(".//Grid[Time]"):
        time = grid.findall("Time")[0]
        text = time.get("Value") or "".join(time.itertext())
        values = parse_numbers(text, np.float64, "a Time").tolist()
        if xdmf.setting(time, "TimeType", "Type") == "hyperslab" and len(values) == 3:
            values = [values[0] + values[1] * step for step in range(len(grid.findall("Grid")))]
        steps = grid.findall("Grid") or [grid]
        stamps |= dict(
            zip(steps, values * len(steps) if len(values) == 1 else values, strict=False)
        )
    return stamps


def _add_mesh(grid: Grid, holder: Element, folder: Path) -> np.ndarray:
    """Fill in the points and blocks, and return the file's number of each element."""
    grid.points = xdmf.geometry_points(holder.findall("Geometry")[0], folder)
    parts = xdmf.topology_elements(holder.findall("Topology")[0], folder, grid.points)
    for elements, _ in parts:
        layout = elements.layout
        reference = np.array(layout.lattice, np.float64) / layout.degree
        grid.blocks.append(Block(layout.cell, reference, elements.nodes))
    return np.concatenate([np.empty(0, np.int64), *(positions for _, positions in parts)])
