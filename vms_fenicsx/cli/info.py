"""List the cells, extent, boundaries, regions, fields and times of a file."""

import argparse
import json
import logging
from typing import Any

from mpi4py import MPI

import vms_fenicsx as vms
from vms_fenicsx.cli.console import show, table
from vms_fenicsx.fields.stored import catalogue
from vms_fenicsx.mesh.readers import formats
from vms_fenicsx.parallel import on_root

_MEASURES = ("count", "length", "area", "volume")
_MOST_TIMES = 8

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `vms-fenicsx info`."""
    parser.add_argument(
        "mesh", metavar="MESH", help="a mesh or result file, an OpenFOAM case or a CSV table"
    )
    parser.add_argument(
        "--scale", type=float, default=1, help="multiply the coordinates, as by 1e-3 for mm"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")


def run(arguments: argparse.Namespace) -> int:
    """Print the summary of the file. Collective."""
    comm, path = MPI.COMM_WORLD, arguments.mesh
    is_table = comm.bcast(on_root(comm, lambda: _is_table(path)))
    summary = {} if is_table else vms.read_mesh(path, arguments.scale).summary()
    summary |= comm.bcast(on_root(comm, lambda: _catalogue(path, required=is_table)))
    parts = [] if is_table else [_overview, _boundaries, _regions]
    parts += [_fields] if is_table or summary["fields"] else []
    text = "\n\n".join(part(summary) for part in parts)
    show(json.dumps(summary, indent=2) if arguments.json else text)
    return 0


def _is_table(path: str) -> bool:
    with formats.blamed(path) as file:
        return formats.format_of(file, tables=True) is formats.CSV


def _catalogue(path: str, required: bool) -> dict[str, Any]:
    try:
        with formats.blamed(path, "the fields of") as file:
            return catalogue(file)
    except vms.InputError as error:
        if required:
            raise
        _log.warning("%s", error)  # The mesh is of use without them.
        return {"fields": [], "times": []}


def _fields(summary: dict[str, Any]) -> str:
    rows = [(field["name"], field["on"], field["components"]) for field in summary["fields"]]
    times = [f"{time:.7g}" for time in summary["times"]]
    if len(times) > _MOST_TIMES:
        times = [*times[:3], "...", times[-2], f"{times[-1]} ({len(times)} in all)"]
    listed = table([("Field", "on", "components"), *rows])
    return f"{listed}\n\nTimes: {', '.join(times)}" if times else listed


def _overview(summary: dict[str, Any]) -> str:
    spans = zip("xyz", summary["extent"], strict=False)
    cells = "{cells:,} ({cell_type}, {dimension}D, geometry of degree {geometry_degree})"
    return table(
        [
            ("Cells", cells.format(**summary)),
            ("Extent", ", ".join(f"{x} from {low:.7g} to {high:.7g}" for x, (low, high) in spans)),
            (_MEASURES[summary["dimension"]].capitalize(), summary["measure"]),
        ]
    )


def _boundaries(summary: dict[str, Any]) -> str:
    rows: list[tuple[object, ...]] = [
        ("Boundary", "tag", "facets", _MEASURES[summary["dimension"] - 1])
    ]
    for group in summary["boundaries"]:
        inside = group["interior_facets"]
        remark = "interior" if group["interior"] else f"{inside} interior" if inside else ""
        rows.append((_name(group), group["tag"], group["facets"], group["measure"], remark))
    if summary["untagged_facets"]:
        rows.append(("(in no group)", "", summary["untagged_facets"]))
    return table(rows)


def _regions(summary: dict[str, Any]) -> str:
    if not summary["regions"]:
        return "No regions."
    rows = [(_name(g), g["tag"], g["cells"], g["measure"]) for g in summary["regions"]]
    return table([("Region", "tag", "cells", _MEASURES[summary["dimension"]]), *rows])


def _name(group: dict[str, Any]) -> str:
    return group["name"] or "(no name)"
